"""Test statistics for the equality of groups' hazards."""

from typing import NamedTuple

import jax

from jaxsurv.core.backend import Array, is_on_host, reverse_cumsum, xp
from jaxsurv.core.likelihood import Rows
from jaxsurv.core.models import maximize
from jaxsurv.core.newton import Status
from jaxsurv.core.nonparametric.many_splines import maximize_stack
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
    entry = xp.zeros_like(rows.lower) if rows.entry is None else rows.entry
    # Each entry joins the grid as a row without weight.
    sets = risk_sets(xp.tile(entry, 2), xp.concatenate([rows.lower, entry]), xp.tile(xp.isfinite(rows.upper), 2))
    events, at_risk = event_counts(sets, xp.pad(weights, ((0, 0), (0, len(entry)))))
    events, at_risk = events[:, 1:], at_risk[:, 1:]
    fewest = at_risk.min(0)
    # Where a group has dwindled, its few units would dominate the variance and spoil the normal approximation.
    enough = xp.minimum(xp.maximum(_LEAST_AT_RISK, fewest.max() / 10), fewest.max() / 2)
    compared = (fewest > 0) & (fewest >= enough)
    both, each = at_risk.sum(0) / weights.sum(), at_risk / weights.sum(1)[:, None]
    emphasis = xp.stack([xp.ones_like(both), both, each.prod(0) / xp.where(compared, both, 1), 1 - both])
    return _Cells(sets.times, events, at_risk, compared, xp.where(compared[None], emphasis, 0))


def weighted_kaplan_meier(rows: Rows, weights: Array) -> Array:
    """The weighted area between two groups' curves over its standard error, for each of the four weights.

    It is positive when the first group fails sooner.
    """
    edges, events, at_risk, compared, emphasis = _cells(rows, weights)
    events, at_risk = xp.where(compared[None], events, 0), xp.where(compared[None], at_risk, 1)

    def curve(jumps: Array) -> Array:
        return xp.cumprod(xp.pad(1 - jumps[:-1], (1, 0), constant_values=1))

    pooled, area = events.sum(0) / at_risk.sum(0), emphasis * xp.diff(edges)[None]
    difference = area @ (curve(events[1] / at_risk[1]) - curve(events[0] / at_risk[0]))
    weighted = area * curve(pooled)[None]
    later = reverse_cumsum(weighted) - weighted
    return difference / xp.sqrt(later**2 @ (pooled / xp.where(pooled < 1, 1 - pooled, 1) * (1 / at_risk).sum(0)))


def spline_statistic(rows: Rows, weights: Array, knots: int) -> Array:
    """The weighted difference of two groups' spline hazards over its standard error, for the four weights.

    It is positive when the first group fails sooner, and NaN if a fit fails.
    """
    edges, _, at_risk, compared, emphasis = _cells(rows, weights)
    used = compared & (xp.diff(edges) > 0)
    start, stop = xp.where(used, edges[:-1], xp.inf).min(), xp.where(used, edges[1:], 0).max()
    spline = BSpline(xp.linspace(start, stop, knots + 2))
    entry = xp.clip(0 * rows.lower if rows.entry is None else rows.entry, start, stop)
    exit = xp.clip(rows.lower, start, stop)
    window = Rows(exit, xp.where(rows.upper <= stop, exit, xp.inf), rows.x[:, :0], rows.weights, entry, False)
    members = xp.where((exit > entry)[None], xp.concatenate([weights, weights.sum(0)[None]]), 0)
    params, logliks = _maxima(spline, window, members)

    # The paper integrates over the pooled events. Their fitted intensity takes their place here: at its
    # own events a group's spline is too high, and that bias does not cancel under unequal follow-up.
    first, second, pooled = spline.value((edges[1:] + edges[:-1]) / 2, params.T).T
    measure = emphasis * (pooled * at_risk.sum(0) * xp.diff(edges))[None]
    noise = pooled * xp.diff(edges) * (1 / xp.where(compared[None], at_risk, 1)).sum(0)
    spread = (emphasis * (pooled * at_risk.sum(0))[None]) ** 2 @ noise
    return xp.where(xp.isfinite(logliks).all(), measure @ (first - second) / xp.sqrt(spread), xp.nan)


def likelihood_ratio(spline: BSpline, rows: Rows, weights: Array) -> Array:
    """Twice the log-likelihood gained by a spline hazard for each group, for each assignment to groups.

    `weights` has shape (assignments, groups, n). The result is NaN where a fit fails.
    """
    params, pooled = _maxima(spline, rows, rows.weights[None])
    logliks = _maxima(spline, rows, weights.reshape(-1, weights.shape[-1]), params[0])[1]
    return xp.maximum(2 * (logliks.reshape(weights.shape[:-1]).sum(1) - pooled), 0)


def _maxima(spline: BSpline, rows: Rows, weights: Array, start: Array | None = None) -> tuple[Array, Array]:
    """A spline hazard's parameters and log-likelihood for each row of `weights`. That is NaN if the fit fails."""
    if is_on_host():
        return maximize_stack(spline, rows, weights, start)
    fits = jax.vmap(lambda each: maximize(SplineHazard(spline), rows.with_weights(each), start=start))(weights)
    return fits.params, xp.where(fits.status == Status.CONVERGED, fits.loglik, xp.nan)
