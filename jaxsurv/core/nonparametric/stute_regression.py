"""Stute's regression for censored and truncated lifetimes: least squares under product-limit weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxsurv.core.risk_sets import RiskSets, event_counts, hazard_jumps, kaplan_meier

_CELLS = 64  # of the residuals' life table
_MOST_STEPS = 200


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
    time under the distribution of the residuals, as in Buckley and James's regression. If the first age is above 0,
    each residual is measured from its mean among units that reach that age. Both means follow the coefficients, so the
    estimate is a fixed point, which is sought from the slopes `start`.
    """
    shares = _completed_weights(sets, entry, weights, ages)
    regress, log_exit = _least_squares(x, shares), jnp.log(sets.times[sets.stop]) - offset
    log_entry, log_first = jnp.log(entry) - offset, jnp.log(ages[0]) - offset
    is_open = (shares > 0) & ~sets.event

    def update(slopes: Array) -> Array:
        fitted = x @ slopes
        residuals, reached = log_exit - fitted, log_first - fitted
        highest = jnp.where(weights > 0, residuals, -jnp.inf).max()
        needed = jnp.where(ages[0] > 0, reached, jnp.where(is_open, residuals, highest))
        lowest = jnp.where(shares > 0, needed, highest).min()
        lowest = jnp.maximum(lowest, jnp.where(weights > 0, residuals, highest).min())
        mean_past = _means_past(log_entry - fitted, residuals, sets.event, weights, lowest, highest)
        completed = jnp.where(is_open, mean_past(residuals), residuals)
        selection = jnp.where(ages[0] > 0, mean_past(reached) - mean_past(lowest), 0)
        return regress(fitted + completed - selection)

    slopes = regress(log_exit)[1:] if start is None else start
    is_determined = ~jnp.isnan(_least_squares(x, weights * sets.event)(log_exit)[0])
    tolerance = jnp.maximum(tolerance, 100 * jnp.finfo(x.dtype).eps)
    return jnp.where(is_determined, _fixed_point(update, slopes, tolerance), jnp.nan)


def _completed_weights(sets: RiskSets, entry: Array, weights: Array, ages: Array) -> Array:
    """The jumps of the product-limit curve from the first age on. Those at risk at the second share the rest."""
    exit, is_inside = sets.times[sets.stop], (sets.times > ages[0]) & (sets.times < ages[1])
    survival = jnp.cumprod(jnp.pad(1 - jnp.where(is_inside, hazard_jumps(sets, weights), 0), (1, 0), constant_values=1))
    at_risk = event_counts(sets, weights)[1]
    jumps = jnp.where(is_inside & (at_risk > 0), survival[:-1] / at_risk, 0)[sets.stop] * weights * sets.event
    remaining = jnp.where((entry < ages[1]) & (exit >= ages[1]), weights, 0)
    return jumps + survival[-1] * remaining / jnp.where(remaining.any(), remaining.sum(), 1)


def _means_past(
    entry: Array, exit: Array, event: Array, weights: Array, lowest: Array, highest: Array
) -> Callable[[Array], Array]:
    """The mean residual among those above a value, by their life table from `lowest` to `highest`, where it ends.

    Each row is split between the two nearest nodes. The means are then continuous in the coefficients, so there is
    a fixed point, which the jumps of the exact product-limit estimate would often step over. Nothing is sorted.
    """
    width = jnp.maximum(highest - lowest, 1e-9) / _CELLS
    nodes = lowest + width * jnp.arange(-1, _CELLS + 1)  # the first takes all that lies lower

    def place(values: Array) -> tuple[Array, Array]:
        position = jnp.clip((values - nodes[0]) / width, 0, _CELLS + 1)
        below = jnp.minimum(position.astype(int), _CELLS)
        return below, position - below

    def table(values: Array, amounts: Array) -> Array:
        below, rest = place(values)
        return jnp.zeros_like(nodes).at[below].add(amounts * (1 - rest)).at[below + 1].add(amounts * rest)

    failing = table(exit, weights * event)
    leaving = table(exit, weights * ~event) - table(entry, weights)
    at_risk = jax.lax.cumsum(failing + leaving, reverse=True) - leaving / 2
    hazard = (failing / jnp.maximum(jnp.maximum(at_risk, failing), 1e-9 * weights.max())).at[-1].set(1)

    def one_lower(later: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        value, fails = node
        mean = fails * value + (1 - fails) * later
        return mean, (mean + later) / 2  # half of what falls on a node lies above it

    means = jax.lax.scan(one_lower, nodes[-1], (nodes, hazard), reverse=True)[1]

    def mean_past(values: Array) -> Array:
        below, rest = place(values)
        return means[below] * (1 - rest) + means[below + 1] * rest

    return mean_past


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
