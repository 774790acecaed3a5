"""The default spline hazard: its slope on logarithmic axes is a random walk, on a clock that follows the failures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxsurv.core.backend import Array, add_arrays, constant, gather, is_on_host, pad, reverse_cumsum, sum_by, xp
from jaxsurv.core.likelihood import Lifetime, Rows
from jaxsurv.core.models import WALK_PRIOR, PenaltyPrior
from jaxsurv.core.special import log1mexp, log_sum_exp, safe_log
from jaxsurv.core.splines.basis import BSpline
from jaxsurv.core.splines.hazard import SplineKernel, SplineLifetime

WALK_GRID = np.arange(6.0, -8, -1.5)  # of log λ: the slope's walk has a standard deviation from 0.05 to 43

# Past the data the walk takes one step in the middle of each of these stretches of log age.
_STRETCHES = np.array([0, 0.08, 0.25, 0.6, 1.3, 3])
_TURNS = np.r_[0, (_STRETCHES[:-1] + _STRETCHES[1:]) / 2]
LEAST_POWER = -0.5  # of a "mortal" tail

KNOTS = 24  # under a penalty their number matters little
_CELLS = 4096  # of the grid of log ages, on which the events are added up
_LEAD = 0.5  # the clock starts this far before the first event, in log age
_HEAD = 0.25  # before that, knots are graded towards age 0 over this much of a clock
_HEAD_PACE = 0.1  # and the walk all but stops


class _PowerTailLifetime(NamedTuple):
    """A `SplineLifetime` that goes on past its last knot as powers of age, one for each stretch."""

    body: SplineLifetime
    powers: Array

    def _past(self, time: Array) -> tuple[Array | float, Array | float]:
        """The hazard and its integral from the last knot, for a hazard of 1 there."""
        last, turns = self.body.spline.breaks[-1], xp.asarray(_TURNS, self.powers.dtype)
        if is_on_host() and not (time > last).any():
            return 1.0, 0.0
        most = 0.4 * math.log(xp.finfo(turns.dtype).max)

        def area(level: Array, start: Array, power: Array, length: Array) -> Array:
            growth = xp.minimum((power + 1) * length, most)
            is_small = xp.abs(growth) < 1e-6
            mean = xp.where(is_small, 1 + growth / 2, xp.expm1(growth) / xp.where(is_small, 1, growth))
            return xp.exp(xp.minimum(level + start, most)) * length * mean

        def so_far(rises: Array) -> Array:
            return xp.concatenate([xp.zeros_like(rises[..., :1]), xp.cumsum(rises, axis=-1)], axis=-1)

        powers = self.powers[..., :-1]
        starts, lengths = (xp.broadcast_to(each, powers.shape) for each in (turns[:-1], xp.diff(turns)))
        levels = so_far(powers * lengths)
        areas = so_far(area(levels[..., :-1], starts, powers, lengths))
        age = xp.log(xp.clip(time / last, 1, xp.finfo(turns.dtype).max))
        piece = add_arrays((age > turn).astype(np.int32) for turn in turns[1:])
        level, start, power = gather(levels, piece), turns[piece], gather(self.powers, piece)
        hazard = xp.exp(xp.minimum(level + power * (age - start), 2 * most))
        return hazard, last * (gather(areas, piece) + area(level, start, power, age - start))

    def hazard(self, time: Array) -> Array:
        return self.body.hazard(time) * self._past(time)[0]

    def log_survival(self, time: Array) -> Array:
        spline, coefficients, log_risk = self.body
        within = spline.up_to(xp.minimum(time, spline.breaks[-1]), coefficients)
        return -xp.exp(log_risk) * (within + coefficients[..., -1] * self._past(time)[1])

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = self.log_survival(time)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_survival(time)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AgeingHazard(SplineKernel):
    """A spline baseline hazard, drawn towards a Weibull's, on which covariates act proportionally.

    The parameters are the covariates' log hazard ratios, the log of the middle coefficient, and the slopes of the
    log coefficients against log age. With a power tail the slopes past the data come last. The likelihood does not
    depend on those, so the penalty alone gives their estimate and their variance. A penalty λ is the prior that
    the slope is a random walk, with variance 1/λ for each unit of its clock and then of log age.

    Attributes:
        spline: The basis.
        log_ages: Where each coefficient stands, rising.
        steps: The time on the walk's clock from each slope between two coefficients to the next.
        restraint: The weight in the roughness of the squared slope itself, for data that do not bound it.
        shape: With "increasing" the slopes are not negative. With "decreasing" they are not positive, and the
            parameters hold them with the sign changed.
        tail: Past the last knot the hazard is a "power" of age, or "constant". With "mortal" it is a power of
            -1/2 or more, so that every unit fails and the mean life is finite.
    """

    spline: BSpline
    log_ages: Array
    steps: Array
    restraint: Array | float = 0.0
    shape: str | None = field(default=None, metadata={"static": True})
    tail: str = field(default="power", metadata={"static": True})

    logarithmic = True

    @property
    def baseline_size(self) -> int:
        return self.spline.size + (len(_TURNS) - 1 if self.tail != "constant" else 0)

    @property
    def has_onset(self) -> bool:
        """Whether some steps were lengthened for a sharp early bend, so that they outlast the clock."""
        return bool(self.steps.sum() > 1 + _HEAD)

    @property
    def _sign(self) -> int:
        return -1 if self.shape == "decreasing" else 1

    @constant
    def to_levels(self) -> Array:
        size, gaps = self.spline.size, self._sign * xp.diff(self.log_ages)
        rises = xp.tril(xp.ones((size, size - 1), gaps.dtype), -1) * gaps[None]
        beyond = xp.zeros((size, self.baseline_size - size), gaps.dtype)
        return xp.concatenate([xp.ones((size, 1), gaps.dtype), rises - rises[size // 2][None], beyond], axis=1)

    @constant
    def differences(self) -> Array:
        slopes = xp.eye(self.baseline_size, dtype=self.steps.dtype)[1:]
        steps = xp.concatenate([self.steps, xp.asarray(np.diff(_STRETCHES), slopes.dtype)])[: len(slopes) - 1]
        middle = xp.sqrt(self.restraint) * slopes[(self.spline.size - 1) // 2]
        return xp.concatenate([xp.diff(slopes, axis=0) / xp.sqrt(steps)[:, None], middle[None]])

    def penalty_prior(self) -> PenaltyPrior:
        """The roughness as a prior."""
        return PenaltyPrior(self.baseline_size - 1 - xp.where(self.restraint > 0, 0.0, 1.0), WALK_PRIOR)

    def penalties(self, rows: Rows) -> Array:
        """The usual ones to choose from."""
        return xp.exp(xp.asarray(WALK_GRID, rows.weights.dtype))

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array], log_factors: Array | None = None) -> Lifetime:
        body = self._spline_lifetime(baseline, predictors, log_factors)
        if self.tail == "constant":
            return body
        powers = self._sign * xp.asarray(baseline[..., -len(_TURNS) :])
        return _PowerTailLifetime(body, xp.maximum(powers, LEAST_POWER) if self.tail == "mortal" else powers)

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        return (), pad(xp.log(self.constant_rate(rows))[None], (0, self.baseline_size - 1))

    def lower_bounds(self, params: Array) -> Array | None:
        if self.shape is None:
            return None
        is_free = xp.broadcast_to(xp.arange(params.shape[-1]) <= params.shape[-1] - self.baseline_size, params.shape)
        return xp.where(is_free, -xp.inf, xp.zeros_like(params))

    def displace(self, params: Array, change: Array) -> Array:
        # Early slopes add up over many units of log age, and a normal step in them can raise the first coefficients
        # far beyond what the failures seen allow. So past a factor of e they grow linearly, not exponentially.
        first, middle = params.shape[-1] - self.baseline_size + 1, self.spline.size // 2
        early = change[..., first : first + middle]
        gaps = xp.broadcast_to(self._sign * xp.diff(self.log_ages)[:middle], early.shape)
        rises = -reverse_cumsum(early * gaps)
        slopes = xp.diff(xp.minimum(rises, 1) + xp.log(xp.maximum(rises, 1)), append=0.0) / gaps
        return super().displace(
            params, xp.concatenate([change[..., :first], slopes, change[..., first + middle :]], axis=-1)
        )


class Clock(NamedTuple):
    """It runs from 0 to 1: half by the share of events so far, a quarter by age and a quarter by log age.

    Attributes:
        first: The least entry.
        last: The last time seen.
        log_ages: A grid from the start of the clock to `last`.
        readings: The clock on that grid.
        weibull_shape: A rough one, from the early events.
    """

    first: Array
    last: Array
    log_ages: Array
    readings: Array
    weibull_shape: Array

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """An event in an interval counts at its middle."""
        used, entry = rows.weights > 0, rows.seen().lower
        failed = used & xp.isfinite(rows.upper)
        first = xp.where(used, entry, xp.inf).min()
        last = xp.where(failed, rows.upper, xp.where(used, rows.lower, 0)).max()
        events = xp.log(xp.where(failed, (xp.maximum(rows.lower, entry) + rows.upper) / 2, last))
        origin, end, weights = events.min() - _LEAD, xp.log(last), xp.where(failed, rows.weights, 0)
        cells = xp.minimum((events - origin) / (end - origin) * _CELLS, _CELLS - 1).astype(int)
        counts, sums = sum_by(cells, xp.stack([weights, weights * events]), _CELLS)
        # An empty cell repeats the one before it, and the first of all is empty.
        places = xp.maximum.accumulate(xp.where(counts > 0, sums / xp.where(counts > 0, counts, 1), origin))
        shares = xp.maximum.accumulate(xp.where(counts > 0, xp.cumsum(counts) - counts / 2, 0)) / counts.sum()

        log_ages = xp.linspace(xp.log(xp.maximum(first, xp.exp(origin))), end, _CELLS)
        hands = [xp.interp(log_ages, places, shares), xp.exp(log_ages - end), log_ages]
        readings = add_arrays(w * (h - h[0]) / (h[-1] - h[0]) for w, h in zip((0.5, 0.25, 0.25), hands, strict=True))
        early, middle = xp.interp(xp.asarray([0.1, 0.5], shares.dtype), shares, places)
        return cls(first, last, log_ages, readings, xp.clip(float(np.log(5)) / (middle - early), 0.25, 10))

    @property
    def _grading(self) -> Array:
        """Before the clock starts, knots are even in this power of age."""
        return xp.minimum(self.weibull_shape / 3, 0.6)

    def _before_start(self, log_ages: Array) -> Array:
        return _HEAD * xp.expm1(self._grading * xp.minimum(log_ages - self.log_ages[0], 0))

    def knots(self, count: int) -> Array:
        """`count` inner knots, between the least entry and the last time."""
        readings = xp.linspace(self._before_start(safe_log(self.first)), 1, count + 2)[1:-1]
        graded = xp.log1p(xp.minimum(readings, 0) / _HEAD) / self._grading
        return xp.hstack([self.first, xp.exp(xp.interp(readings, self.readings, self.log_ages) + graded), self.last])

    def hazard(self, spline: BSpline, shape: str | None = None, tail: str = "power") -> AgeingHazard:
        """The kernel whose walk goes by this clock."""
        centres = self._centres(spline.breaks, spline.degree)
        middles = (centres[:-1] + centres[1:]) / 2
        walked = xp.interp(middles, self.log_ages, self.readings) + _HEAD_PACE * self._before_start(middles)
        return AgeingHazard(spline, centres, xp.diff(walked), xp.zeros((), walked.dtype), shape, tail)

    def _centres(self, breaks: Array, degree: int) -> Array:
        """The log ages at which the B-splines' coefficients stand.

        A power p of age has, very nearly, the coefficients m^p, with m this power mean of each B-spline's
        inner knots. For the cubic that is exact when p is 0, 1 or 3.
        """
        start = xp.where(breaks[0] > 0, breaks[0], breaks[1] * (breaks[1] / breaks[2] if len(breaks) > 2 else 0.1))
        knots = xp.log(xp.pad(xp.hstack([start, breaks[1:]]), max(degree - 1, 0), mode="edge"))
        width = degree if degree > 0 else 2
        windows = knots[np.arange(len(knots) - width + 1)[:, None] + np.arange(width)]
        order = (degree + 1 - self.weibull_shape) / (degree - 1) if degree > 1 else 1.0
        order = xp.where(xp.abs(order) < 1e-6, 1e-6, order)
        return (log_sum_exp(order * windows) - float(np.log(width))) / order


def default_spline(rows: Rows, knots: int | Array | Sequence[float] = KNOTS, degree: int = 3) -> AgeingHazard:
    """The model that `spline_hazard` fits to these rows. `knots` is the number of inner knots, or their ages."""
    clock = Clock.of(rows)
    inner = clock.knots(knots)[1:-1] if isinstance(knots, int) else xp.asarray(knots, rows.lower.dtype)
    return clock.hazard(BSpline(xp.hstack([clock.first, inner, clock.last]), degree))
