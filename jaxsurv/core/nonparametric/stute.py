"""Stute's regression for censored and truncated lifetimes: least squares under product-limit weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxsurv.core.backend import Array, reverse_cumsum
from jaxsurv.core.risk_sets import RiskSets, event_counts, hazard_jumps, kaplan_meier

_CELLS = 64  # of the residuals' life table
_MOST_STEPS = 200
_LEAST_OVERLAP = 0.05  # the share of the covariates' variance among the events that must lie within risk sets


def stute_weights(sets: RiskSets, weights: Array) -> Array:
    """Each row's share of the product-limit jump at its time. A censored row has none."""
    before = jnp.exp(jnp.pad(kaplan_meier(sets, weights)[:-1], (1, 0)))
    at_risk = event_counts(sets, weights)[1]
    return jnp.where(sets.event, weights * (before / jnp.where(at_risk > 0, at_risk, 1))[sets.stop], 0)


def stute(sets: RiskSets, x: Array, weights: Array, offset: Array | float = 0.0) -> Array:
    """The intercept and the coefficients of log time less `offset` on `x`; NaN if the events do not determine them."""
    return _least_squares(x, stute_weights(sets, weights))(jnp.log(sets.times[sets.stop]) - offset)


def completed_stute(
    sets: RiskSets,
    entry: Array,
    x: Array,
    weights: Array,
    ages: Array,
    offset: Array | float = 0.0,
    start: Array | None = None,
    tolerance: Array | float = 1e-10,
) -> Array:
    """`stute` without the bias from lifetimes that end outside the two `ages`, between which its weights are sound.

    The units at risk at the second age share all the weight that is left. A censored one counts with its mean log
    time under the weighted residuals' distribution, as in Buckley and James's regression. If the first age is above 0,
    each residual is measured from its mean among units that reach that age. Both means follow the coefficients, so the
    estimate is a fixed point, which is sought from the slopes `start`.
    """
    shares = _completed_weights(sets, entry, weights, ages)
    regress, log_exit = _least_squares(x, shares), jnp.log(sets.times[sets.stop]) - offset
    log_first = jnp.log(ages[0]) - offset

    def update(slopes: Array) -> Array:
        fitted = x @ slopes
        residuals, reached = log_exit - fitted, log_first - fitted
        nodes = _Nodes.around(residuals, shares > 0)
        means = _means_past(nodes, reached, residuals, sets.event, shares)
        completed = jnp.where(sets.event, residuals, nodes.read(means, residuals))
        selection = nodes.read(means, reached) - means[0]
        return regress(fitted + completed - selection)

    slopes = regress(log_exit)[1:] if start is None else start
    coef = _fixed_point(update, slopes, jnp.maximum(tolerance, 100 * jnp.finfo(x.dtype).eps))
    failing = jnp.where(sets.event, weights, 0)
    is_determined = ~jnp.isnan(_least_squares(x, failing)(log_exit)[0])
    fitted = x @ coef[1:]
    return jnp.where(
        is_determined & _is_compared(log_first - fitted, log_exit - fitted, sets.event, x, shares), coef, jnp.nan
    )


def _completed_weights(sets: RiskSets, entry: Array, weights: Array, ages: Array) -> Array:
    """The jumps of the product-limit curve from the first age on. Those at risk at the second share the rest."""
    exit, is_inside = sets.times[sets.stop], (sets.times > ages[0]) & (sets.times < ages[1])
    survival = jnp.cumprod(jnp.pad(1 - jnp.where(is_inside, hazard_jumps(sets, weights), 0), (1, 0), constant_values=1))
    at_risk = event_counts(sets, weights)[1]
    each = jnp.where(is_inside & (at_risk > 0), survival[:-1] / at_risk, 0)
    jumps = jnp.where(sets.event, weights * each[sets.stop], 0)
    remaining = jnp.where((entry < ages[1]) & (exit >= ages[1]), weights, 0)
    return jumps + survival[-1] * remaining / jnp.where(remaining.any(), remaining.sum(), 1)


class _Nodes(NamedTuple):
    """Evenly spaced residuals, between the nearest two of which each row is split. The first takes all that is lower.

    A table on them is continuous in the coefficients, so there is a fixed point, which the jumps of the exact
    product-limit estimate would often step over. Nothing is sorted.
    """

    values: Array

    @classmethod
    def around(cls, residuals: Array, counts: Array) -> "_Nodes":
        """From the least of those that count to the greatest."""
        lowest, highest = jnp.where(counts, residuals, jnp.inf).min(), jnp.where(counts, residuals, -jnp.inf).max()
        return cls(
            lowest + jnp.maximum(highest - lowest, 1e-9) / _CELLS * jnp.arange(-1, _CELLS + 1, dtype=lowest.dtype)
        )

    def place(self, residuals: Array) -> tuple[Array, Array]:
        """The node below each, and its share of the way to the next."""
        first, last = self.values[0], self.values[-1]
        position = jnp.clip((residuals - first) / (last - first), 0, 1) * (_CELLS + 1)
        below = jnp.minimum(position.astype(int), _CELLS)
        return below, position - below.astype(position.dtype)

    def table(self, residuals: Array, amounts: Array) -> jax.Array:
        below, rest = self.place(residuals)
        return jnp.zeros_like(self.values).at[below].add(amounts * (1 - rest)).at[below + 1].add(amounts * rest)

    def failing_and_at_risk(self, entry: Array, exit: Array, event: Array, amounts: Array) -> tuple[jax.Array, Array]:
        failing = self.table(exit, jnp.where(event, amounts, 0))
        leaving = self.table(exit, jnp.where(event, 0, amounts)) - self.table(entry, amounts)
        return failing, reverse_cumsum(failing + leaving) - leaving / 2

    def read(self, column: Array, residuals: Array) -> Array:
        below, rest = self.place(residuals)
        return column[below] * (1 - rest) + column[below + 1] * rest


def _means_past(nodes: _Nodes, entry: Array, exit: Array, event: Array, weights: Array) -> Array:
    """The mean residual among those above each node, by their life table. All that are left end at the last."""
    failing, at_risk = nodes.failing_and_at_risk(entry, exit, event, weights)
    hazard = (failing / jnp.maximum(jnp.maximum(at_risk, failing), 1e-9 * weights.max())).at[-1].set(1)

    def one_lower(later: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        value, fails = node
        mean = fails * value + (1 - fails) * later
        return mean, (mean + later) / 2  # half of what falls on a node lies above it

    return jax.lax.scan(one_lower, nodes.values[-1], (nodes.values, hazard), reverse=True)[1]


def _is_compared(entry: Array, exit: Array, event: Array, x: Array, weights: Array) -> Array:
    """Whether units that differ are at risk together, on the scale of the residuals.

    If each is watched only briefly, large slopes move the groups' stretches apart, and are then all fixed points.
    """
    if not x.shape[1]:
        return jnp.array(True)
    failing = jnp.where(event, weights, 0)
    nodes = _Nodes.around(exit, failing > 0)

    def at_risk(amounts: Array) -> Array:
        return nodes.read(nodes.failing_and_at_risk(entry, exit, event, amounts)[1], exit)

    peers = jax.vmap(at_risk, 1, 1)(weights[:, None] * x) / jnp.maximum(at_risk(weights), 1e-9 * weights.max())[:, None]
    centred = x - (failing @ x / failing.sum())[None]
    from_peers, from_all = ((each.T * failing[None]) @ each for each in (x - peers, centred))
    return jnp.linalg.eigvalsh(from_peers - _LEAST_OVERLAP * from_all)[0] > 0


class _Search(NamedTuple):
    slopes: Array
    coef: Array  # what those slopes lead to
    stride: Array  # how many times that change the next step takes
    steps: Array


def _fixed_point(update: Callable[[Array], Array], slopes: Array, tolerance: Array) -> Array:
    """The coefficients that `update` gives for their own slopes, or NaN.

    Plain iteration crawls when most units are censored. Barzilai and Borwein's secant stride does not.
    """

    def is_far(search: _Search) -> Array:
        return jnp.linalg.norm(search.coef[1:] - search.slopes) > tolerance

    def advance(search: _Search) -> _Search:
        change = search.coef[1:] - search.slopes
        slopes = search.slopes + search.stride * change
        coef = update(slopes)
        lessened = change - (coef[1:] - slopes)
        stride = search.stride * (change @ lessened) / (lessened @ lessened)
        stride = jnp.clip(jnp.where(stride > 0, stride, 2 * search.stride), 0.05, 3 * search.stride)
        return _Search(slopes, coef, jnp.minimum(stride, 30), search.steps + 1)

    first = _Search(slopes, update(slopes), jnp.ones((), slopes.dtype), jnp.zeros((), int))
    last = jax.lax.while_loop(lambda search: is_far(search) & (search.steps < _MOST_STEPS), advance, first)
    return jnp.where(is_far(last), jnp.nan, last.coef)


def _least_squares(x: Array, shares: Array) -> Callable[[Array], Array]:
    """From values to their intercept and slopes on `x`, which are NaN unless the rows with a share determine them."""
    design = jnp.pad(x, ((0, 0), (1, 0)), constant_values=1)
    weighted = design.T * shares[None]
    gram = weighted @ design
    factor = jnp.linalg.cholesky(gram)
    is_determined = (jnp.diagonal(factor) ** 2 / jnp.diagonal(gram)).min() > jnp.finfo(x.dtype).eps ** 0.7
    return lambda values: jnp.where(is_determined, cho_solve((factor, True), weighted @ values), jnp.nan)
