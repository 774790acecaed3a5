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

from jaxsurv.core.backend import Array, PyTree, reverse_cumsum, xp
from jaxsurv.core.nonparametric.laplacian import LARGE, Edges, Quadratic, best_jumps
from jaxsurv.core.nonparametric.stacks import add_at, falls, greatest_at, read, repeat, running
from jaxsurv.core.special import log1mexp

_KEPT = 0.02
_STRIDE = 16
_LEAST_DAMPING = 1e-18  # curvatures can differ by the square of the weights' range

_TOLERANCE = 0.03  # of the deviance; the last step, along the tangent, leaves about an eighth of its square
_ROUGH = 1e-5  # of the gradient in the search for a limit, whose error is of the second order in it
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
    library = lower.__array_namespace__()
    lower = library.where(
        lower == upper, library.nextafter(lower, library.zeros_like(lower)), library.maximum(lower, entry)
    )
    opens, closes = library.sort(lower), library.sort(library.concat([upper, entry]))
    next_close = closes[library.searchsorted(closes, opens, side="right")]
    innermost = library.concat([opens[1:], library.full_like(opens[:1], library.inf)]) >= next_close
    left, right = (library.sort(library.where(innermost, end, library.inf)) for end in (opens, next_close))
    first = library.searchsorted(left, lower)
    stop = library.where(library.isfinite(upper), library.searchsorted(right, upper, side="right"), first)
    return Innermost(left, right, Cover(library.searchsorted(left, entry), first, stop))


class _Problem(NamedTuple):
    """Maximise sum(weights * log(1 - exp(-covered(jumps)))) - exposure @ jumps over jumps >= 0."""

    first: Array
    stop: Array
    weights: Array
    exposure: Array

    def covered(self, jumps: Array) -> Array:
        total = running(jumps)
        return read(total, self.stop) - read(total, self.first)

    def hazards(self, jumps: Array) -> Array:
        return xp.where(self.weights > 0, xp.maximum(self.covered(jumps), 0), 1)

    def odds(self, jumps: Array) -> Array:
        """Against each row's failing in its interval."""
        return 1 / xp.expm1(self.hazards(jumps))

    def spread(self, values: Array) -> Array:
        """The transpose of `covered`."""
        return _sum_ranges(self.first, self.stop, values, self.exposure.shape[-1])

    def touched(self, rows: Array) -> Array:
        return self.spread(rows.astype(xp.int32)) > 0


def _sum_ranges(start: Array, stop: Array, values: Array, size: int) -> Array:
    """`risk_sets.sum_ranges`, where each problem of a stack has its own ranges."""
    return reverse_cumsum((add_at(stop, values, size + 1) - add_at(start, values, size + 1))[..., 1:])


def _problem(cover: Cover, weights: Array, size: int) -> tuple[_Problem, Array]:
    """The smooth part of the problem, and where the jump is infinite because nobody survives it."""
    start, first, stop = cover
    used = (weights > 0).astype(xp.int32)
    fatal = (_sum_ranges(start, first, used, size) == 0) & (_sum_ranges(first, stop, used, size) > 0)
    passed = running(fatal)
    failing = xp.where((stop > first) & (read(passed, stop) == read(passed, first)), weights, 0)
    least = xp.where(weights > 0, weights, weights.max(axis=-1, keepdims=True)).min(axis=-1, keepdims=True)
    return _Problem(first, stop, failing, xp.maximum(_sum_ranges(start, first, weights, size), least)), fatal


class _Slopes(NamedTuple):
    """The gradient, each row's and each position's curvature, and where the KKT condition fails."""

    gradient: Array
    bend: Array
    diagonal: Array
    violated: Array


def _slopes(problem: _Problem, jumps: Array, odds: Array, tolerance: float = 0.0) -> _Slopes:
    eps = float(xp.finfo(jumps.dtype).eps)
    pull = problem.weights * odds
    gradient, bend = problem.spread(pull) - problem.exposure, pull * (1 + odds)
    diagonal = xp.abs(problem.spread(bend))
    round_off = 8 * eps * jumps.sum(axis=-1, keepdims=True) * diagonal
    round_off += eps**0.85 * problem.exposure.max(axis=-1, keepdims=True)
    excess = xp.where(jumps > 0, xp.abs(gradient), gradient)
    return _Slopes(gradient, bend, diagonal, ~(excess <= max(tolerance, eps**0.55) * problem.exposure + round_off))


def _em_step(problem: _Problem, jumps: Array, odds: Array) -> Array:
    """Never lowers the likelihood, and brings a small jump to its order of magnitude at once."""
    expected = problem.spread(problem.weights * (1 + odds))
    return jumps * xp.maximum(expected, 0) / (problem.exposure + xp.maximum(problem.spread(problem.weights), 0))


def _best_in_gaps(jumps: Array, score: Array) -> Array:
    """Mark, between each two jumps, the position with the highest positive score."""
    gap, score = running(jumps > 0)[..., 1:], xp.where(jumps > 0, 0, score)
    return (score > 0) & (score == read(greatest_at(gap, score, score.shape[-1] + 1), gap))


def _newton_target(problem: _Problem, jumps: Array, odds: Array, damping: Array) -> Array:
    """Maximise the damped quadratic model: admit promising positions, then pool those sent below 0.

    The damping holds the cumulative hazard in place, so under heavy damping this is the convex
    minorant algorithm, and under none it is Newton's method on an active set.
    """
    gradient, bend, diagonal, violated = _slopes(problem, jumps, odds)
    edges = Edges(problem.first, problem.stop, bend)
    by_node = edges.totals(jumps.shape[-1], lambda first, stop, bend: (bend, bend))
    # Where rows only enter or are censored the likelihood is linear, and its slope must bound the step.
    anchor = damping[..., None] * (by_node + xp.abs(falls(problem.exposure)))
    # Light rows are invisible in the residual's norm unless the solve is that much more precise.
    lightest = xp.where(problem.weights > 0, problem.weights, xp.inf).min(axis=-1) / problem.weights.max(axis=-1)
    precision = 1e-4 * xp.maximum(lightest, xp.finfo(jumps.dtype).eps ** 0.35)
    free = (jumps > 0) | _best_in_gaps(jumps, xp.where(violated, gradient, 0))
    target = best_jumps(Quadratic(edges, anchor, diagonal, gradient), jumps, free, precision)
    # The model does not see that a row left without mass has likelihood 0: such rows keep some.
    starved = (problem.weights > 0) & (problem.covered(target - _KEPT * jumps) < 0)
    return xp.where(problem.touched(starved), xp.maximum(target, _KEPT * jumps), target)


def _line_search(problem: _Problem, odds: Array, step: Array) -> Array:
    """The share of the step, halved as needed, that raises the likelihood; 0 if none does."""

    def halve(carry: PyTree, given: PyTree) -> PyTree:
        fraction, (weights, odds, change, loss) = carry[0] / 2, given
        # The gain is one ratio, which keeps its precision however small it is.
        ratio = xp.where(weights > 0, -odds * xp.expm1(-fraction[..., None] * change), 0)
        return fraction, xp.vecdot(weights, xp.log1p(ratio)) - fraction * loss > 0

    loss = xp.vecdot(problem.exposure, step)
    start, given = (
        (xp.full_like(loss, 2), xp.zeros_like(loss, bool)),
        (problem.weights, odds, problem.covered(step), loss),
    )
    fraction, _ = repeat(lambda carry: ~carry[1] & (carry[0] > 1e-3), halve, start, given)
    return xp.where(fraction > 1e-3, fraction, 0)


def usable_weights(cover: Cover, weights: Array) -> Array:
    """The weights, with 0 for those that `turnbull` cannot resolve."""
    closed_form = (xp.where(weights > 0, cover.stop - cover.first, 0) <= 1).all(axis=-1, keepdims=True)
    least = xp.finfo(weights.dtype).eps ** 0.55 * weights.max(axis=-1, keepdims=True)
    return xp.where(closed_form | (weights > least), weights, 0)


@jax.jit(static_argnames=("size", "max_steps"))
def turnbull(cover: Cover, weights: Array, size: int, max_steps: int = 500, near: Array | None = None) -> Estimate:
    """Maximise the likelihood over the jumps at `size` positions, until the KKT condition holds.

    When some row spans several positions, weights below about 1e-9 of the largest count as 0: the
    jumps that they claim would drown in the round-off of the prefix sums. `near` may hold the
    jumps of a similar problem, to start from.
    """
    return solve_jumps(cover, usable_weights(cover, weights), size, max_steps, near)


def solve_jumps(
    cover: Cover, weights: Array, size: int, max_steps: int = 500, near: Array | None = None, tolerance: float = 0.0
) -> Estimate:
    """`turnbull`, with every weight as it is. The gradient may miss 0 by `tolerance` times the exposure."""
    cover = Cover(*(xp.broadcast_to(part, weights.shape) for part in cover))
    width = cover.stop - cover.first
    closed_form = (xp.where(weights > 0, width, 0) <= 1).all(axis=-1)
    problem, fatal = _problem(cover, weights, size)
    # Each row is shared evenly over its positions. With one position a row, that is the product-limit estimate.
    single = add_at(cover.first, xp.where(width == 1, problem.weights, 0), size + 1)[..., :-1]
    shared = problem.spread(xp.where(width > 1, problem.weights / xp.maximum(width, 1).astype(weights.dtype), 0))
    start = xp.where(problem.touched(problem.weights > 0), xp.log1p((single + xp.abs(shared)) / problem.exposure), 0)
    damping = xp.full(closed_form.shape, 1 if near is None else 1e-3, start.dtype)
    if near is None and size > LARGE:  # few of so many positions will hold mass, and steps on few are cheap
        near = xp.where(xp.arange(size) % _STRIDE == 0, _STRIDE * start, 0)
    if near is not None:
        near = xp.where(xp.isfinite(near) & (start > 0), near, 0)
        bare = problem.touched((problem.weights > 0) & (problem.covered(near > 0) == 0))
        start = xp.where(closed_form[..., None], start, near + xp.where(bare, start, 0))

    def advance(carry: PyTree, problem: _Problem) -> PyTree:
        jumps, odds, _, damping, steps = carry
        jumps = _em_step(problem, jumps, odds)
        odds = problem.odds(jumps)
        step = _newton_target(problem, jumps, odds, damping) - jumps
        fraction = _line_search(problem, odds, step)
        jumps = xp.where(fraction[..., None] > 0, jumps + fraction[..., None] * step, jumps)
        damping = xp.clip(xp.where(fraction >= 0.5, damping / 10, damping * 20), _LEAST_DAMPING, 100)
        # Steps so damped that their gain drowns in round-off keep failing, and would never get less damping.
        damping = xp.where(steps % 50 == 49, _LEAST_DAMPING, damping)
        odds = problem.odds(jumps)
        return jumps, odds, ~_slopes(problem, jumps, odds, tolerance).violated.any(axis=-1), damping, steps + 1

    is_solved = closed_form | (problem.weights == 0).all(axis=-1)
    first = (start, problem.odds(start), is_solved, damping, xp.zeros((), xp.int32))
    jumps, _, converged, _, steps = repeat(lambda carry: ~carry[2] & (carry[4] < max_steps), advance, first, problem)
    alone = read(jumps, xp.minimum(cover.first, size - 1))
    hazards = xp.where((width == 1) & (problem.weights > 0), alone, problem.hazards(jumps))
    loglik = xp.vecdot(problem.weights, log1mexp(-hazards)) - xp.vecdot(problem.exposure, jumps)
    return Estimate(xp.where(fatal, xp.inf, jumps), loglik, converged, steps)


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


def turnbull_limit(cover: Cover, weights: Array, jumps: Array, loglik: Array | float, cutoff: Array) -> Array:
    """The hazard over the imagined unit's ages at which the deviance reaches `cutoff`; NaN if the solver fails.

    A stack of limits shares the `weights` and the `loglik`.

    Args:
        cover: The rows, with the imagined unit first. If it fails the limit is the upper one.
        weights: Their `usable_weights`. The first is not used.
        jumps: The estimate from the real rows, on the positions of `cover`.
        loglik: Its log-likelihood.
        cutoff: Twice the log-likelihood that may be lost.
    """
    size = jumps.shape[-1]
    window = (xp.arange(size) >= cover.start[..., :1]) & (xp.arange(size) < cover.stop[..., :1])
    most = xp.log(_HEAVIEST * xp.maximum(weights[1:].sum(), 1))

    def advance(last: _Search, given: tuple[Cover, Array, Array]) -> _Search:
        cover, window, cutoff = given
        fails = cover.stop[..., 0] > cover.first[..., 0]
        log_weight = xp.minimum(last.proposal, most)
        weight = xp.exp(log_weight)
        pulled = xp.where(xp.arange(len(weights)) == 0, weight[..., None], weights)
        fit = solve_jumps(cover, pulled, size, near=last.jumps, tolerance=_ROUGH)
        hazard = xp.where(window, fit.jumps, 0).sum(axis=-1)
        deviance = 2 * (loglik - fit.loglik + weight * xp.where(fails, log1mexp(-hazard), -hazard))
        slope = 2 * weight * xp.where(fails, 1 / xp.expm1(hazard), -1)
        miss = xp.log(xp.maximum(deviance / cutoff, 1e-3))
        light, heavy = xp.where(miss < 0, log_weight, last.light), xp.where(miss < 0, last.heavy, log_weight)
        # The deviance grows about as a power of the weight: the square, unless the last two fits say otherwise.
        power = xp.where(last.fits > 0, xp.clip((miss - last.miss) / (log_weight - last.log_weight), 0.5, 8), 2)
        proposal = log_weight - xp.clip(miss / power, -2, 2)
        stalls = (last.fits > 5) & xp.isfinite(light + heavy)
        proposal = xp.where((light < proposal) & (proposal < heavy) & ~stalls, proposal, (light + heavy) / 2)
        # Nothing may hold the hazard back from 0 or infinity. Where the profile is straight, the bracket closes.
        is_free = xp.isinf(hazard) | ((hazard == 0) & (miss < 0))
        # Where only light rows hold it back, the deviance grows as the log of the weight, and the tangent must do.
        is_exhausted = (miss < 0) & (log_weight >= most)
        done = is_free | is_exhausted | (xp.abs(miss) < _TOLERANCE) | (heavy - light < 1e-3) | ~fit.converged
        limit = xp.where(is_free, hazard, xp.maximum(hazard + (cutoff - deviance) / slope, 0))
        limit = xp.where(fit.converged, limit, xp.nan)
        return _Search(fit.jumps, limit, log_weight, miss, light, heavy, proposal, last.fits + 1, done)

    # The first weight would be right for a binomial share near a half.
    zero, guess = xp.zeros_like(cutoff), xp.log(cutoff * weights[1:].sum() / 4) / 2
    start = _Search(jumps, zero, zero, zero, zero - xp.inf, zero + xp.inf, guess, xp.array(0), xp.array(False))
    return repeat(lambda last: ~last.done & (last.fits < _MOST_FITS), advance, start, (cover, window, cutoff)).limit
