"""Test statistics for the equality of groups' hazards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.likelihood import Rows
from jaxsurv.core.models import maximize
from jaxsurv.core.newton import Status
from jaxsurv.core.risk_sets import RiskSets, event_counts, risk_sets
from jaxsurv.core.splines.basis import BSpline
from jaxsurv.core.splines.hazard import SplineHazard

_LEAST_AT_RISK = 5  # in each group, for an age to count in a two-sample statistic


def log_rank(sets: RiskSets, weights: Array, emphasis: Array | float = 1.0) -> tuple[Array, Array]:
    """The chi-square statistic and its degrees of freedom.

    `weights` has one row for each group, and `emphasis` weights the grid's positions.
    """
    events, at_risk = event_counts(sets, weights)
    failed, total = events.sum(0), at_risk.sum(0)
    share = at_risk / xp.where(total > 0, total, 1)[None]
    spread = failed * xp.where(total > 1, xp.minimum((total - failed) / xp.where(total > 1, total - 1, 1), 1), 1)
    excess, spread = (events - share * failed[None]) @ (emphasis * xp.ones_like(failed)), emphasis**2 * spread
    values, vectors = xp.linalg.eigh(xp.diag(share @ spread) - (share * spread[None]) @ share.T)
    real = values > xp.finfo(values.dtype).eps ** 0.7 * (emphasis**2 * failed).sum()
    return xp.where(real, (excess @ vectors) ** 2 / xp.where(real, values, 1), 0).sum(), real.sum()


class _Cells(NamedTuple):
    """Two groups on the cells (edges[k], edges[k + 1]], within which nobody enters or leaves."""

    edges: Array
    events: Array  # at the right edge, shape (2, cells)
    at_risk: Array
    compared: Array  # whether both groups have enough units at risk
    emphasis: Array  # the paper's four weights, shape (4, cells), and 0 where not compared


def _cells(rows: Rows, weights: Array) -> _Cells:
    entry = jnp.zeros_like(rows.lower) if rows.entry is None else rows.entry
    # Each entry joins the grid as a row without weight.
    sets = risk_sets(jnp.tile(entry, 2), jnp.concatenate([rows.lower, entry]), jnp.tile(jnp.isfinite(rows.upper), 2))
    events, at_risk = event_counts(sets, jnp.pad(weights, ((0, 0), (0, len(entry)))))
    events, at_risk = events[:, 1:], at_risk[:, 1:]
    fewest = at_risk.min(0)
    # Where a group has dwindled, its few units would dominate the variance and spoil the normal approximation.
    enough = jnp.minimum(jnp.maximum(_LEAST_AT_RISK, fewest.max() / 10), fewest.max() / 2)
    compared = (fewest > 0) & (fewest >= enough)
    both, each = at_risk.sum(0) / weights.sum(), at_risk / weights.sum(1)[:, None]
    emphasis = jnp.stack([jnp.ones_like(both), both, each.prod(0) / jnp.where(compared, both, 1), 1 - both])
    return _Cells(sets.times, events, at_risk, compared, jnp.where(compared[None], emphasis, 0))


def weighted_kaplan_meier(rows: Rows, weights: Array) -> Array:
    """The weighted area between two groups' curves over its standard error, for each of the four weights.

    It is positive when the first group fails sooner.
    """
    edges, events, at_risk, compared, emphasis = _cells(rows, weights)
    events, at_risk = jnp.where(compared[None], events, 0), jnp.where(compared[None], at_risk, 1)

    def curve(jumps: Array) -> Array:
        return jnp.cumprod(jnp.pad(1 - jumps[:-1], (1, 0), constant_values=1))

    pooled, area = events.sum(0) / at_risk.sum(0), emphasis * jnp.diff(edges)[None]
    difference = area @ (curve(events[1] / at_risk[1]) - curve(events[0] / at_risk[0]))
    weighted = area * curve(pooled)[None]
    later = jax.lax.cumsum(weighted, axis=1, reverse=True) - weighted
    return difference / jnp.sqrt(later**2 @ (pooled / jnp.where(pooled < 1, 1 - pooled, 1) * (1 / at_risk).sum(0)))


def spline_statistic(rows: Rows, weights: Array, knots: int) -> Array:
    """The weighted difference of two groups' spline hazards over its standard error, for the four weights.

    It is positive when the first group fails sooner, and NaN if a fit fails.
    """
    edges, _, at_risk, compared, emphasis = _cells(rows, weights)
    used = compared & (jnp.diff(edges) > 0)
    start, stop = jnp.where(used, edges[:-1], jnp.inf).min(), jnp.where(used, edges[1:], 0).max()
    model = SplineHazard(BSpline(jnp.linspace(start, stop, knots + 2)))
    entry = jnp.clip(0 * rows.lower if rows.entry is None else rows.entry, start, stop)
    exit = jnp.clip(rows.lower, start, stop)
    window = Rows(exit, jnp.where(rows.upper <= stop, exit, jnp.inf), rows.x[:, :0], rows.weights, entry, False)
    members = jnp.where((exit > entry)[None], jnp.concatenate([weights, weights.sum(0)[None]]), 0)
    fits = jax.vmap(lambda w: maximize(model, window.with_weights(w)))(members)

    # The paper integrates over the pooled events. Their fitted intensity takes their place here: at its
    # own events a group's spline is too high, and that bias does not cancel under unequal follow-up.
    first, second, pooled = jax.vmap(model.spline.value, (None, 0))((edges[1:] + edges[:-1]) / 2, fits.params)
    measure = emphasis * (pooled * at_risk.sum(0) * jnp.diff(edges))[None]
    noise = pooled * jnp.diff(edges) * (1 / jnp.where(compared[None], at_risk, 1)).sum(0)
    spread = (emphasis * (pooled * at_risk.sum(0))[None]) ** 2 @ noise
    return jnp.where((fits.status == Status.CONVERGED).all(), measure @ (first - second) / jnp.sqrt(spread), jnp.nan)


def likelihood_ratio(spline: BSpline, rows: Rows, weights: Array) -> Array:
    """Twice the log-likelihood gained by a spline hazard for each group, for each assignment to groups.

    `weights` has shape (assignments, groups, n). The result is NaN where a fit fails.
    """
    model = SplineHazard(spline)
    pooled = maximize(model, rows)

    def loglik(members: Array) -> Array:
        fit = maximize(model, rows.with_weights(members), start=pooled.params)
        return jnp.where((fit.status == Status.CONVERGED) & (pooled.status == Status.CONVERGED), fit.loglik, jnp.nan)

    return jnp.maximum(2 * (jax.vmap(jax.vmap(loglik))(weights).sum(1) - pooled.loglik), 0)
