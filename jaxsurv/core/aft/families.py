"""Accelerated failure times: log T = location + scale * error, the textbook errors, and a share that never fails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from jaxsurv.core.backend import Array, PyTree, add_arrays, on_tiles, xp
from jaxsurv.core.likelihood import Lifetime, Rows, as_points, log_between
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.derivatives import Levels, RowDerivatives
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.core.special import log1mexp, log_sigmoid, normal_log_density, normal_log_survival, safe_log

Base = TypeVar("Base", bound=Kernel)
End: TypeAlias = tuple[Array, Array, Array]  # an end of a span, and the chance's two derivatives by it over the chance

_TILES = (1024, 16384)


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

    def with_predictors(self, predictors: Sequence[Array]) -> Array:
        """The input of a row kernel."""
        times = [self.lower, self.point]
        if self.upper is not None:
            times.append(self.upper)
        return stacked(predictors, times)


def stacked(predictors: Sequence[Array], times: Sequence[Array]) -> Array:
    shape, dtype = predictors[0].shape, predictors[0].dtype
    if shape[0] == 1:
        return xp.concatenate([*predictors, *(time[None].astype(dtype) for time in times)])[:, None]
    return xp.stack([*predictors, *(xp.broadcast_to(time.astype(dtype), shape) for time in times)])


class Span(NamedTuple):
    """Rows whose standardized error lies in (a, b], or at a for a point. An absent end is given as 0."""

    a: Array
    b: Array | None
    has_a: Array
    has_b: Array
    point: Array
    log_scale: Array

    @classmethod
    def of(cls, inputs: Array) -> Self:
        """From `LogTimes.with_predictors`."""
        location, log_scale, lower, point, *upper = inputs

        def standardize(end: Array) -> Array:
            return (jnp.where(jnp.isfinite(end), end, location) - location) * jnp.exp(-log_scale)

        b, has_b = (standardize(upper[0]), jnp.isfinite(upper[0])) if upper else (None, jnp.zeros(len(lower), bool))
        return cls(standardize(lower), b, jnp.isfinite(lower), has_b, point > 0, log_scale)

    def derivatives(self, log_chance: Array, ends: list[End]) -> list[Array]:
        """The log-likelihood with its two first and three second derivatives, for `unstacked`."""
        # Derivatives as the ends are shifted (d) or stretched (s) together. The two ends' terms are added
        # before anything is squared, or a narrow interval would lose twice the digits.
        d, s = add_arrays(one for _, one, _ in ends), add_arrays(z * one for z, one, _ in ends)
        dd, ds, ss = (add_arrays(z**power * two for z, _, two in ends) for power in range(3))
        precision, point = jnp.exp(-self.log_scale), self.point.astype(log_chance.dtype)
        first = -d * precision, -s - point
        second = (dd - d * d) * precision**2, (ds - d * s + d) * precision, ss - s * s + s
        return [log_chance - point * self.log_scale, *first, *second]  # stacked, XLA would work out each afresh


def unstacked(parts: Sequence[Array], predictors: int, constant: Array | float = 0.0) -> RowDerivatives:
    """From a value, the slopes, and the lower triangle of the second derivatives."""
    starts = [1 + predictors + i * (i + 1) // 2 for i in range(predictors)]
    curvatures = [list(parts[start : start + i + 1]) for i, start in enumerate(starts)]
    return RowDerivatives(parts[0] + constant, list(parts[1 : 1 + predictors]), curvatures)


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
    return xp.exp(xp.minimum(z, limit)) * (1 + xp.where(z > limit, z - limit, 0))


def _extreme_tails(z: Array) -> tuple[Array, Array]:
    return xp.where(z < -40, z, log1mexp(-_exp(xp.maximum(z, -41)))), -_exp(z)


def _extreme_between(a: Array, b: Array, has_a: Array, has_b: Array) -> Array:
    """`log_between` for this error, with one logarithm in place of five."""
    before, is_tiny = xp.where(has_a, _exp(a), 0), has_b & (b < -40)  # there the distribution function is exp
    gap = xp.where(is_tiny, a - b, before - _exp(b))
    is_open = xp.where(is_tiny, ~has_a, ~has_b)
    return xp.where(is_tiny, b, -before) + safe_log(xp.where(is_open, 1, -xp.expm1(xp.minimum(gap, 0))))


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
        parts = on_tiles(_row_kernel, _TILES, times.with_predictors(_with_scale(predictors)), FAMILIES[self.family])
        rows = unstacked(parts, 2, times.constant[None])
        return rows._replace(slopes=rows.slopes[: len(predictors)], curvatures=rows.curvatures[: len(predictors)])


def _with_scale(predictors: Sequence[Array]) -> Sequence[Array]:
    return predictors if len(predictors) > 1 else [predictors[0], xp.zeros_like(predictors[0])]


def _row_kernel(inputs: Array, error: Family) -> list[Array]:
    span = Span.of(inputs)
    a = span.a

    def score(z: Array) -> Array:
        return jax.jvp(error.log_density, (z,), (jnp.ones_like(z),))[1]

    if error == _EXTREME_VALUE:
        between = _extreme_between(a, a if span.b is None else span.b, span.has_a, span.has_b)
    else:
        tails = error.log_tails(a)
        between = log_between(tails, tails if span.b is None else error.log_tails(span.b), span.has_a, span.has_b)
    log_chance = jnp.where(span.point, error.log_density(a), between)

    def relative_density(z: Array, present: Array) -> Array:
        return jnp.exp(jnp.where(present, error.log_density(z) - log_chance, -jnp.inf))

    slope, bend = jax.jvp(score, (a,), (jnp.ones_like(a),))
    at_a = relative_density(a, span.has_a)
    ends: list[End] = [(a, jnp.where(span.point, slope, -at_a), jnp.where(span.point, bend + slope**2, -at_a * slope))]
    if span.b is not None:
        at_b = relative_density(span.b, span.has_b)
        ends.append((span.b, at_b, at_b * score(span.b)))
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
    def sketch_rows(self) -> float:
        return self.base.sketch_rows

    def levels(self, baseline: Array) -> Levels | None:
        return self.base.levels(baseline)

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
