"""Accelerated failure times: log T = location + scale * error, the textbook errors, and a share that never fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax
import numpy as np

from jaxsurv.core.backend import Array, PyTree, add_arrays, is_on_host, xp
from jaxsurv.core.likelihood import Lifetime, Rows, as_points
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.derivatives import Levels, RowDerivatives
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.core.special import log1mexp, log_sigmoid, normal_log_density, normal_log_survival, safe_log

Base = TypeVar("Base", bound=Kernel)
End: TypeAlias = tuple[Array, Array, Array]  # an end of a span, and the chance's two derivatives by it over the chance


def log_time_moments(rows: Rows) -> tuple[Array, Array]:
    """A location and a log scale that put every row within six deviations."""
    time = xp.where(xp.isfinite(rows.upper), (rows.lower + rows.upper) / 2, rows.lower)
    log_time = xp.log(xp.where(time > 0, time, 1))
    if rows.offset is not None:
        log_time = log_time - rows.offset
    weights = xp.where(time > 0, rows.weights, 0)
    centre = weights @ log_time / weights.sum()
    deviation = xp.where(weights > 0, log_time - centre, 0)
    spread = xp.maximum(xp.sqrt(weights @ deviation**2 / weights.sum()), xp.abs(deviation).max() / 6)
    return centre, xp.log(xp.where(spread > 1e-6, spread, 1))


class LogTimes(NamedTuple):
    """Rows in log time. `upper` is None if no row is an interval."""

    lower: Array
    point: Array
    upper: Array | None
    constant: Array  # what turns a point's density in log time into its likelihood

    @classmethod
    def of(cls, rows: Rows) -> Self:
        point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
        lower, is_open = safe_log(lower), point | xp.isinf(rows.upper)
        upper = xp.where(is_open, xp.inf, xp.log(xp.where(is_open, 1, rows.upper))) if rows.intervals else None
        return cls(lower, point, upper, xp.where(point, log_width - lower, 0))


class Span(NamedTuple):
    """Rows whose standardized error lies in (a, b], or at a for a point. An absent end is given as 0.

    All have the axes (nodes or 1, rows).
    """

    a: Array
    b: Array | None
    has_a: Array
    has_b: Array
    point: Array
    precision: Array
    constant: Array  # what turns the log of the error's chance into the log-likelihood

    @classmethod
    def of(cls, location: Array, log_scale: Array, times: LogTimes) -> Self:
        precision, point = xp.exp(-log_scale), times.point[None]

        def standardize(end: Array) -> tuple[Array, Array]:
            is_present = xp.isfinite(end)[None]
            return (xp.where(is_present, end[None], 0) - location) * (
                precision * is_present.astype(end.dtype)
            ), is_present

        a, has_a = standardize(times.lower)
        b, has_b = (None, xp.zeros_like(has_a)) if times.upper is None else standardize(times.upper)
        return cls(a, b, has_a, has_b, point, precision, times.constant[None] - point.astype(a.dtype) * log_scale)

    def derivatives(self, log_chance: Array, ends: list[End]) -> RowDerivatives:
        """Those of the log-likelihood by the location and the log scale."""
        # Derivatives as the ends are shifted (d) or stretched (s) together. The two ends' terms are added
        # before anything is squared, or a narrow interval would lose twice the digits.
        d, s = add_arrays(one for _, one, _ in ends), add_arrays(z * one for z, one, _ in ends)
        stretched = [(z, z * two) for z, _, two in ends]
        dd, ds = add_arrays(two for *_, two in ends), add_arrays(two for _, two in stretched)
        ss = add_arrays(z * two for z, two in stretched)
        return self.chain(log_chance, d, s, dd - d * d, ds - d * s, ss - s * s)

    def derivatives_at_a(self, log_chance: Array, slope: Array, bend: Array) -> RowDerivatives:
        """The same where there is no b, from the two derivatives of `log_chance` by a."""
        stretched = self.a * bend
        return self.chain(log_chance, slope, self.a * slope, bend, stretched, self.a * stretched)

    def chain(self, log_chance: Array, d: Array, s: Array, dd: Array, ds: Array, ss: Array) -> RowDerivatives:
        """The same from the derivatives of `log_chance` as the ends are shifted (d) and stretched (s)."""
        precision = self.precision
        slopes = [-d * precision, -s - self.point.astype(s.dtype)]
        return RowDerivatives(log_chance + self.constant, slopes, [[dd * precision**2], [(ds + d) * precision, ss + s]])


class Error(Protocol):
    """A distribution on the real line."""

    def log_tails(self, z: Array, /) -> tuple[Array, Array]:
        """log P(error <= z) and log P(error > z)."""

    def log_density(self, z: Array, /) -> Array:
        """The log-density at z."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Family:
    """An `Error` without parameters, with its mean and standard deviation."""

    log_tails: Callable[[Array], tuple[Array, Array]]
    log_density: Callable[[Array], Array]
    mean: float
    sd: float


def _exp(z: Array) -> Array:
    """exp, continued as a line before its square could overflow in a second derivative."""
    limit = 0.4 * math.log(xp.finfo(z.dtype).max)
    if is_on_host() and np.max(z, initial=0) <= limit:
        return np.exp(z)
    return xp.exp(xp.minimum(z, limit)) * (1 + xp.where(z > limit, z - limit, 0))


def _extreme_tails(z: Array) -> tuple[Array, Array]:
    return xp.where(z < -40, z, log1mexp(-_exp(xp.maximum(z, -41)))), -_exp(z)


_EXTREME_VALUE = Family(_extreme_tails, lambda z: z - _exp(z), -0.5772156649015329, math.pi / math.sqrt(6))

FAMILIES = {
    "weibull": _EXTREME_VALUE,
    "exponential": _EXTREME_VALUE,
    "lognormal": Family(lambda z: (normal_log_survival(-z), normal_log_survival(z)), normal_log_density, 0, 1),
    "loglogistic": Family(
        lambda z: (log_sigmoid(z), log_sigmoid(-z)),
        lambda z: log_sigmoid(z) + log_sigmoid(-z),
        0,
        math.pi / math.sqrt(3),
    ),
}
"""The error of each named lifetime distribution."""


class AcceleratedLifetime(NamedTuple):
    """The `Lifetime` whose logarithm is `location + exp(log_scale) * error`."""

    error: Error
    location: Array
    log_scale: Array

    def standardize(self, log_time: Array) -> Array:
        return (log_time - self.location) * xp.exp(-self.log_scale)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        return self.error.log_tails(self.standardize(_log(time)))

    def log_survival(self, time: Array) -> Array:
        z = self.standardize(_log(time))
        return -_exp(z) if self.error is _EXTREME_VALUE else self.error.log_tails(z)[1]

    def log_density(self, time: Array) -> Array:
        return self.error.log_density(self.standardize(_log(time))) - self.log_scale - _log(time)

    def hazard(self, time: Array) -> Array:
        if self.error == _EXTREME_VALUE:  # the two logarithms below would cancel in its light tail
            return xp.exp(self.standardize(_log(time)) - self.log_scale - _log(time))
        return xp.exp(self.log_density(time) - self.log_tails(time)[1])


def _log(time: Array) -> Array:
    """At time 0 a very negative number stands for the limit, which -inf would turn into NaN."""
    return xp.where(time == 0, -1e6, xp.log(xp.where(time == 0, 1, time)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class ParametricAFT(Kernel):
    """A textbook AFT model. Its parameters are the intercept, the coefficients and the log scale.

    Attributes:
        family: A key of `FAMILIES`. The exponential has no log scale among its parameters.
    """

    family: str = "weibull"

    @property
    def predictors(self) -> tuple[str, ...]:
        return ("location",) if self.family == "exponential" else ("location", "log_scale")

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array]) -> AcceleratedLifetime:
        return AcceleratedLifetime(FAMILIES[self.family], *_with_scale(predictors))

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        mean, log_sd = log_time_moments(rows)
        error = FAMILIES[self.family]
        both = [mean - error.mean * xp.exp(log_sd) / error.sd, log_sd - math.log(error.sd)]
        return [mean] if self.family == "exponential" else both, xp.zeros(0, mean.dtype)

    def prepare_times(self, rows: Rows) -> LogTimes:
        return LogTimes.of(rows)

    def row_derivatives(self, levels: None, predictors: Sequence[Array], times: LogTimes) -> RowDerivatives:
        location, log_scale = _with_scale(predictors)
        span = Span.of(location, log_scale, times)
        rows = _symmetric_rows(span, self.family) if self.family in _SYMMETRIC else _extreme_rows(span)
        return rows._replace(slopes=rows.slopes[: len(predictors)], curvatures=rows.curvatures[: len(predictors)])


def _with_scale(predictors: Sequence[Array]) -> Sequence[Array]:
    return predictors if len(predictors) > 1 else [predictors[0], xp.zeros_like(predictors[0])]


def _extreme_rows(span: Span) -> RowDerivatives:
    """Here the cumulative hazard is exp(z), and all follows from that."""
    a, b, point = span.a, span.b, span.point.astype(span.a.dtype)
    before = _exp(a) * span.has_a.astype(a.dtype)
    if b is None:
        return span.derivatives_at_a(point * a - before, point - before, -before)
    # The chance is that of reaching a, times 1 - exp(-gap). Far to the left it is exp(b) - exp(a), which could
    # underflow, so there both ends are moved up.
    lift = xp.maximum(-40 - b, 0)
    low, high = _exp(a + lift) * span.has_a.astype(a.dtype), _exp(b + lift)
    gap = xp.where(span.has_b, xp.maximum(high - low, 0), 1)
    within, has_b = -xp.expm1(-gap), span.has_b.astype(a.dtype)
    odds = has_b * xp.exp(-gap) / within
    d, s = odds * (high - low), odds * (b * high - a * low)  # of log(within), as in `Span.derivatives`
    by_d, by_s = (high - low) / within, (b * high - a * low) / within
    slope = point - before
    return span.chain(
        point * a - before + has_b * (safe_log(within) - lift),
        slope + d,
        a * slope + s,
        d - d * by_d - before,
        s - d * by_s - a * before,
        odds * (b * b * high - a * a * low) - s * by_s - a * a * before,
    )


def _logistic_scores(z: Array) -> tuple[Array, Array]:
    slope = -xp.tanh(z / 2)
    return slope, (slope**2 - 1) / 2


# For each symmetric error: the log of its upper tail, and the first two derivatives of its log-density.
_SYMMETRIC: dict[str, tuple[Callable[[Array], Array], Callable[[Array], tuple[Array, Array | float]]]] = {
    "lognormal": (normal_log_survival, lambda z: (-z, -1.0)),
    "loglogistic": (lambda z: log_sigmoid(-z), _logistic_scores),
}


def _symmetric_rows(span: Span, family: str) -> RowDerivatives:
    error, (log_above, scores) = FAMILIES[family], _SYMMETRIC[family]
    a, b, point = span.a, span.b, span.point
    log_density, (slope, bend) = error.log_density(a), scores(a)
    if b is None:
        beyond = xp.where(span.has_a, log_above(a), 0)
    else:  # a span is mirrored to the right, where its chance is a difference of small tails
        is_left = span.has_b & ((a + b < 0) | ~span.has_a)
        near, far = log_above(xp.where(is_left, -b, a)), log_above(xp.where(is_left, -a, b))
        gap = xp.where(span.has_a & span.has_b, xp.minimum(far - near, 0), -800)
        beyond = xp.where(span.has_a | span.has_b, near + safe_log(-xp.expm1(gap)), 0)
    log_chance = xp.where(point, log_density, beyond)
    at_a = xp.exp(xp.where(span.has_a, log_density - log_chance, -np.inf))
    first = xp.where(point, slope, -at_a)
    if b is None:
        return span.derivatives_at_a(log_chance, first, xp.where(point, bend, first * (slope + at_a)))
    at_b = xp.exp(xp.where(span.has_b, error.log_density(b) - log_chance, -np.inf))
    ends = [(a, first, first * slope + point.astype(a.dtype) * bend), (b, at_b, at_b * scores(b)[0])]
    return span.derivatives(log_chance, ends)


class CureLifetime(NamedTuple):
    """The `Lifetime` that is infinite with these log odds, and otherwise that of the `susceptible`."""

    susceptible: Lifetime
    log_odds: Array

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        below, above = self.susceptible.log_tails(time)
        below, odds = below + log_sigmoid(-self.log_odds), xp.broadcast_to(self.log_odds, above.shape)
        late = xp.logaddexp(odds, above) + log_sigmoid(-self.log_odds)
        return below, xp.where(below < -1, xp.log1p(-xp.exp(xp.minimum(below, -1))), late)

    def log_density(self, time: Array) -> Array:
        return self.susceptible.log_density(time) + log_sigmoid(-self.log_odds)

    def hazard(self, time: Array) -> Array:
        return xp.exp(self.log_density(time) - self.log_tails(time)[1])


@jax.tree_util.register_static
@dataclass(frozen=True)
class CureAFT(Kernel, Generic[Base]):
    """The mixture cure model on any AFT kernel as its `base`, with the log odds of cure as a last predictor."""

    base: Base

    @property
    def family(self) -> str:
        return self.base.family  # type: ignore[attr-defined]  # a mixture has none, with a cure or without

    @property
    def predictors(self) -> tuple[str, ...]:
        return (*self.base.predictors, "cure")

    @property
    def baseline_size(self) -> int:
        return self.base.baseline_size

    @property
    def chunk(self) -> int:
        return self.base.chunk

    @property
    def is_quicker_on_host(self) -> bool:
        return self.base.is_quicker_on_host

    @property
    def has_bins(self) -> bool:
        return self.base.has_bins

    def levels(self, baseline: Array) -> Levels | None:
        return self.base.levels(baseline)

    def bins(self, predictors: Sequence[Array], times: tuple[PyTree, Array]) -> np.ndarray:
        return self.base.bins(predictors[:-1], times[0])

    def log_spread(self, baseline: Array) -> Derivatives:
        return self.base.log_spread(baseline)

    def roughness(self, params: Array) -> Derivatives:
        return self.base.roughness(params)

    def displace(self, params: Array, change: Array) -> Array:
        return self.base.displace(params, change)

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array]) -> CureLifetime:
        return CureLifetime(self.base.lifetime_at(baseline, predictors[:-1]), predictors[-1])

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        failures = xp.where(xp.isfinite(rows.upper), rows.weights, 0)
        intercepts, baseline = self.base.start_at(rows.with_weights(failures + 0.05 * rows.weights))
        cured = xp.clip(0.8 * (1 - failures.sum() / rows.weights.sum()), 0.02, 0.98)
        return [*intercepts, xp.log(cured / (1 - cured))], baseline

    def prepare_times(self, rows: Rows) -> tuple[PyTree, Array]:
        return self.base.prepare_times(rows), xp.isinf(rows.upper)

    def row_derivatives(
        self, levels: PyTree, predictors: Sequence[Array], times: tuple[PyTree, Array]
    ) -> RowDerivatives:
        """Those of the base, each times the chance that the unit is susceptible, given what was seen of it."""
        base_times, is_censored = times
        rows = self.base.row_derivatives(levels, predictors[:-1], base_times)
        log_odds = predictors[-1]
        log_rest = log_sigmoid(-log_odds)
        gain = xp.where(is_censored[None], -log_sigmoid(rows.value - log_odds), 0)
        rest, share = xp.exp(log_rest), xp.exp(-gain)
        varied = [share * (1 - share) * slope for slope in rows.slopes]
        curvatures = [
            [share * second + varied[i] * rows.slopes[j] for j, second in enumerate(seconds)]
            for i, seconds in enumerate(rows.curvatures)
        ]
        cured = RowDerivatives(
            log_rest + xp.where(gain > 30, log_odds + xp.log1p(share), rows.value + gain),
            [*(share * slope for slope in rows.slopes), rest - share],
            [*curvatures, [*(-each for each in varied), share * (1 - share) - rest * (1 - rest)]],
        )
        if not rows.tables:
            return cured
        (gradient, *crosses), *others = rows.factors  # in a mixture, only the first table enters the gradient
        assert gradient is not None
        first = [share * cross + each * gradient for cross, each in zip(crosses, varied, strict=True)]
        factors = [
            [share * gradient, *first, -share * (1 - share) * gradient],
            *([None, *(share * cross for cross in table[1:]), None] for table in others),
        ]
        bend = share * rows.bend + share * (1 - share) * gradient**2
        return cured._replace(tables=rows.tables, factors=factors, bend=bend)


def without_cure(kernel: Base | CureAFT[Base]) -> Base:
    """The kernel of the units that can fail."""
    return kernel.base if isinstance(kernel, CureAFT) else kernel
