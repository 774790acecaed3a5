"""Turnbull's nonparametric maximum likelihood estimate under weights, and its likelihood-ratio limits.

The unknowns are the jumps of the cumulative hazard in the innermost intervals. In them the
log-likelihood is concave even with delayed entry, and every row covers a run of positions, so each
pass is a prefix sum: time and memory are linear in the rows.

A limit is sought for the cumulative hazard between two ages. An imagined unit that enters at the first age and is last
seen at the second pulls that hazard down if it survives, and up if it fails. Whatever its weight, the estimate is the
best fit to the real rows among the curves with its hazard. So the usual solver traces the profile likelihood, and
only the weight is searched for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.nonparametric.laplacian import LARGE, Edges, Quadratic, best_jumps
from jaxsurv.core.risk_sets import sum_ranges
from jaxsurv.core.special import log1mexp

_KEPT = 0.02
_STRIDE = 16
_LEAST_DAMPING = 1e-18  # curvatures can differ by the square of the weights' range

_TOLERANCE = 0.03  # of the deviance; the last step, along the tangent, leaves about an eighth of its square
_MOST_FITS = 40
_HEAVIEST = 1e4  # the imagined unit's weight over that of all rows


class Cover(NamedTuple):
    """How rows lie on m positions. A row survives [start, first) and fails in [first, stop).

    Attributes:
        start: The first position after each row's entry.
        first: The first position inside its interval.
        stop: One past the last position inside. For a right-censored row it equals `first`.
    """

    start: Array
    first: Array
    stop: Array


class Innermost(NamedTuple):
    """The intervals (left, right] that can hold mass, in order and padded with infinity to one for each row.

    For an exact time, `left` is the floating-point number just below it.
    """

    left: Array
    right: Array
    cover: Cover


class Estimate(NamedTuple):
    """A solution of `turnbull`.

    Attributes:
        jumps: The cumulative hazard's jump in each interval. It is infinite where all at risk fail.
        loglik: The weighted log-likelihood.
        converged: Whether the KKT condition holds.
        steps: The iterations taken.
    """

    jumps: Array
    loglik: Array
    converged: Array
    steps: Array


def innermost_intervals(lower: Array, upper: Array, entry: Array) -> Innermost:
    """Turnbull's intervals, cut at the entries as Frydman showed they must be. Sorts NumPy arrays with NumPy."""
    xp = lower.__array_namespace__()
    lower = xp.where(lower == upper, xp.nextafter(lower, xp.zeros_like(lower)), xp.maximum(lower, entry))
    opens, closes = xp.sort(lower), xp.sort(xp.concat([upper, entry]))
    next_close = closes[xp.searchsorted(closes, opens, side="right")]
    innermost = xp.concat([opens[1:], xp.full_like(opens[:1], xp.inf)]) >= next_close
    left, right = (xp.sort(xp.where(innermost, end, xp.inf)) for end in (opens, next_close))
    first = xp.searchsorted(left, lower)
    stop = xp.where(xp.isfinite(upper), xp.searchsorted(right, upper, side="right"), first)
    return Innermost(left, right, Cover(xp.searchsorted(left, entry), first, stop))


class _Problem(NamedTuple):
    """Maximise sum(weights * log(1 - exp(-covered(jumps)))) - exposure @ jumps over jumps >= 0."""

    first: Array
    stop: Array
    weights: Array
    exposure: Array

    def covered(self, jumps: Array) -> Array:
        total = jnp.pad(jnp.cumsum(jumps), (1, 0))
        return total[self.stop] - total[self.first]

    def hazards(self, jumps: Array) -> Array:
        return jnp.where(self.weights > 0, jnp.maximum(self.covered(jumps), 0), 1)

    def spread(self, values: Array) -> Array:
        """The transpose of `covered`."""
        return sum_ranges(self.first, self.stop, values, len(self.exposure))

    def touched(self, rows: Array) -> Array:
        return self.spread(rows.astype(jnp.int32)) > 0


def _problem(cover: Cover, weights: Array, size: int) -> tuple[_Problem, Array]:
    """The smooth part of the problem, and where the jump is infinite because nobody survives it."""
    start, first, stop = cover
    used = (weights > 0).astype(jnp.int32)
    fatal = (sum_ranges(start, first, used, size) == 0) & (sum_ranges(first, stop, used, size) > 0)
    passed = jnp.pad(jnp.cumsum(fatal), (1, 0))
    failing = jnp.where((stop > first) & (passed[stop] == passed[first]), weights, 0)
    least = jnp.where(weights > 0, weights, weights.max()).min()
    return _Problem(first, stop, failing, jnp.maximum(sum_ranges(start, first, weights, size), least)), fatal


class _Slopes(NamedTuple):
    """The gradient, each row's and each position's curvature, and where the KKT condition fails."""

    gradient: Array
    bend: Array
    diagonal: Array
    violated: Array


def _slopes(problem: _Problem, jumps: Array) -> _Slopes:
    eps = float(jnp.finfo(jumps.dtype).eps)
    odds = 1 / jnp.expm1(problem.hazards(jumps))
    gradient, bend = problem.spread(problem.weights * odds) - problem.exposure, problem.weights * odds * (1 + odds)
    diagonal = jnp.abs(problem.spread(bend))
    round_off = 8 * eps * jumps.sum() * diagonal + eps**0.85 * problem.exposure.max()
    excess = jnp.where(jumps > 0, jnp.abs(gradient), gradient)
    return _Slopes(gradient, bend, diagonal, ~(excess <= eps**0.55 * problem.exposure + round_off))


def _em_step(problem: _Problem, jumps: Array) -> Array:
    """Never lowers the likelihood, and brings a small jump to its order of magnitude at once."""
    expected = problem.spread(problem.weights / -jnp.expm1(-problem.hazards(jumps)))
    return jumps * jnp.maximum(expected, 0) / (problem.exposure + jnp.maximum(problem.spread(problem.weights), 0))


def _best_in_gaps(jumps: Array, score: Array) -> Array:
    """Mark, between each two jumps, the position with the highest positive score."""
    gap, score = jnp.cumsum(jumps > 0), jnp.where(jumps > 0, 0, score)
    return (score > 0) & (score == jnp.zeros(len(score) + 1, score.dtype).at[gap].max(score)[gap])


def _newton_target(problem: _Problem, jumps: Array, damping: Array) -> Array:
    """Maximise the damped quadratic model: admit promising positions, then pool those sent below 0.

    The damping holds the cumulative hazard in place, so under heavy damping this is the convex
    minorant algorithm, and under none it is Newton's method on an active set.
    """
    gradient, bend, diagonal, violated = _slopes(problem, jumps)
    by_node = jnp.zeros(len(jumps) + 1, bend.dtype).at[problem.first].add(bend).at[problem.stop].add(bend)[1:]
    # Where rows only enter or are censored the likelihood is linear, and its slope must bound the step.
    anchor = damping * (by_node + jnp.abs(jnp.diff(problem.exposure, append=0)))
    # Light rows are invisible in the residual's norm unless the solve is that much more precise.
    lightest = jnp.where(problem.weights > 0, problem.weights, jnp.inf).min() / problem.weights.max()
    precision = 1e-4 * jnp.maximum(lightest, jnp.finfo(jumps.dtype).eps ** 0.35)
    free = (jumps > 0) | _best_in_gaps(jumps, jnp.where(violated, gradient, 0))
    model = Quadratic(Edges(problem.first, problem.stop, bend), anchor, diagonal, gradient)
    target = best_jumps(model, jumps, free, precision)
    # The model does not see that a row left without mass has likelihood 0: such rows keep some.
    starved = (problem.weights > 0) & (problem.covered(target) < _KEPT * problem.covered(jumps))
    return jnp.where(problem.touched(starved), jnp.maximum(target, _KEPT * jumps), target)


def _line_search(problem: _Problem, jumps: Array, step: Array) -> Array:
    """The share of the step, halved as needed, that raises the likelihood; 0 if none does."""
    change, odds = problem.covered(step), 1 / jnp.expm1(problem.hazards(jumps))

    def gain(fraction: Array) -> Array:  # as one ratio, which keeps its precision however small the gain
        ratio = jnp.where(problem.weights > 0, -odds * jnp.expm1(-fraction * change), 0)
        return problem.weights @ jnp.log1p(ratio) - fraction * (problem.exposure @ step)

    fraction = jax.lax.while_loop(lambda t: ~(gain(t) > 0) & (t > 1e-3), lambda t: t / 2, jnp.ones((), step.dtype))
    return jnp.where(fraction > 1e-3, fraction, 0)


def usable_weights(cover: Cover, weights: Array) -> Array:
    """The weights, with 0 for those that `turnbull` cannot resolve. NumPy arrays stay NumPy's."""
    xp = weights.__array_namespace__()
    closed_form = (xp.where(weights > 0, cover.stop - cover.first, 0) <= 1).all()
    return xp.where(closed_form | (weights > jnp.finfo(weights.dtype).eps ** 0.55 * weights.max()), weights, 0)


@jax.jit(static_argnames=("size", "max_steps"))
def turnbull(cover: Cover, weights: Array, size: int, max_steps: int = 500, near: Array | None = None) -> Estimate:
    """Maximise the likelihood over the jumps at `size` positions, until the KKT condition holds.

    When some row spans several positions, weights below about 1e-9 of the largest count as 0: the
    jumps that they claim would drown in the round-off of the prefix sums. `near` may hold the
    jumps of a similar problem, to start from.
    """
    return _solve_jumps(cover, usable_weights(cover, weights), size, max_steps, near)


def _solve_jumps(cover: Cover, weights: Array, size: int, max_steps: int = 500, near: Array | None = None) -> Estimate:
    """`turnbull`, with every weight as it is."""
    width = cover.stop - cover.first
    closed_form = (jnp.where(weights > 0, width, 0) <= 1).all()
    problem, fatal = _problem(cover, weights, size)
    # Each row is shared evenly over its positions. With one position a row, that is the product-limit estimate.
    single = jnp.zeros(size, weights.dtype).at[cover.first].add(jnp.where(width == 1, problem.weights, 0), mode="drop")
    shared = problem.spread(jnp.where(width > 1, problem.weights / jnp.maximum(width, 1).astype(weights.dtype), 0))
    start = jnp.where(problem.touched(problem.weights > 0), jnp.log1p((single + jnp.abs(shared)) / problem.exposure), 0)
    damping = jnp.asarray(1 if near is None else 1e-3, start.dtype)
    if near is None and size > LARGE:  # few of so many positions will hold mass, and steps on few are cheap
        near = jnp.where(jnp.arange(size) % _STRIDE == 0, _STRIDE * start, 0)
    if near is not None:
        near = jnp.where(jnp.isfinite(near) & (start > 0), near, 0)
        bare = problem.touched((problem.weights > 0) & (problem.covered((near > 0).astype(jnp.int32)) == 0))
        start = jnp.where(closed_form, start, near + jnp.where(bare, start, 0))

    def advance(carry: PyTree) -> PyTree:
        jumps, _, damping, steps = carry
        jumps = _em_step(problem, jumps)
        step = _newton_target(problem, jumps, damping) - jumps
        fraction = _line_search(problem, jumps, step)
        jumps = jnp.where(fraction > 0, jumps + fraction * step, jumps)
        damping = jnp.clip(jnp.where(fraction >= 0.5, damping / 10, damping * 20), _LEAST_DAMPING, 100)
        # Steps so damped that their gain drowns in round-off keep failing, and would never get less damping.
        damping = jnp.where(steps % 50 == 49, _LEAST_DAMPING, damping)
        return jumps, ~_slopes(problem, jumps).violated.any(), damping, steps + 1

    first = (start, closed_form | (problem.weights == 0).all(), damping, jnp.zeros((), jnp.int32))
    jumps, converged, _, steps = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[3] < max_steps), advance, first)
    hazards = jnp.where((width == 1) & (problem.weights > 0), jumps[cover.first], problem.hazards(jumps))
    loglik = problem.weights @ log1mexp(-hazards) - problem.exposure @ jumps
    return Estimate(jnp.where(fatal, jnp.inf, jumps), loglik, converged, steps)


class _Search(NamedTuple):
    """The last fit, the log weights known to pull too little and too much, and the next to try."""

    jumps: Array
    limit: Array
    log_weight: Array
    miss: Array  # the log of the deviance over the cutoff
    light: Array
    heavy: Array
    proposal: Array
    fits: Array
    done: Array


def turnbull_limit(cover: Cover, weights: jax.Array, jumps: Array, loglik: Array, cutoff: Array) -> Array:
    """The hazard over the imagined unit's ages at which the deviance reaches `cutoff`; NaN if the solver fails.

    Args:
        cover: The rows, with the imagined unit first. If it fails the limit is the upper one.
        weights: Their `usable_weights`. The first is not used.
        jumps: The estimate from the real rows, on the positions of `cover`.
        loglik: Its log-likelihood.
        cutoff: Twice the log-likelihood that may be lost.
    """
    position, fails = jnp.arange(len(jumps)), cover.stop[0] > cover.first[0]
    window = (position >= cover.start[0]) & (position < cover.stop[0])
    most = jnp.log(_HEAVIEST * jnp.maximum(weights[1:].sum(), 1))

    def advance(last: _Search) -> _Search:
        log_weight = jnp.minimum(last.proposal, most)
        weight = jnp.exp(log_weight)
        fit = _solve_jumps(cover, weights.at[0].set(weight), len(jumps), near=last.jumps)
        hazard = jnp.where(window, fit.jumps, 0).sum()
        deviance = 2 * (loglik - fit.loglik + weight * jnp.where(fails, log1mexp(-hazard), -hazard))
        slope = 2 * weight * jnp.where(fails, 1 / jnp.expm1(hazard), -1)
        miss = jnp.log(jnp.maximum(deviance / cutoff, 1e-3))
        light, heavy = jnp.where(miss < 0, log_weight, last.light), jnp.where(miss < 0, last.heavy, log_weight)
        # The deviance grows about as a power of the weight: the square, unless the last two fits say otherwise.
        power = jnp.where(last.fits > 0, jnp.clip((miss - last.miss) / (log_weight - last.log_weight), 0.5, 8), 2)
        proposal = log_weight - jnp.clip(miss / power, -2, 2)
        stalls = (last.fits > 5) & jnp.isfinite(light + heavy)
        proposal = jnp.where((light < proposal) & (proposal < heavy) & ~stalls, proposal, (light + heavy) / 2)
        # Nothing may hold the hazard back from 0 or infinity. Where the profile is straight, the bracket closes.
        is_free = jnp.isinf(hazard) | ((hazard == 0) & (miss < 0))
        # Where only light rows hold it back, the deviance grows as the log of the weight, and the tangent must do.
        is_exhausted = (miss < 0) & (log_weight >= most)
        done = is_free | is_exhausted | (jnp.abs(miss) < _TOLERANCE) | (heavy - light < 1e-3) | ~fit.converged
        limit = jnp.where(is_free, hazard, jnp.maximum(hazard + (cutoff - deviance) / slope, 0))
        limit = jnp.where(fit.converged, limit, jnp.nan)
        return _Search(fit.jumps, limit, log_weight, miss, light, heavy, proposal, last.fits + 1, done)

    # The first weight would be right for a binomial share near a half.
    zero, guess = jnp.zeros_like(loglik), jnp.log(cutoff * weights[1:].sum() / 4) / 2
    start = _Search(jumps, zero, zero, zero, zero - jnp.inf, zero + jnp.inf, guess, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda search: ~search.done & (search.fits < _MOST_FITS), advance, start).limit
