"""Accelerated failure times: log T = location + scale * error, and the textbook errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxsurv.core.aft.location_scale import LogTimes, Span, log_time_moments, unstacked
from jaxsurv.core.backend import Array, on_tiles, xp
from jaxsurv.core.likelihood import log_between
from jaxsurv.core.regression.chain import RowDerivatives
from jaxsurv.core.regression.kernel_regression import Kernel
from jaxsurv.core.rows import Rows
from jaxsurv.core.special import log1mexp, log_sigmoid, normal_log_density, normal_log_survival, safe_log

TILES = (1024, 16384)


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

    def start_at(self, rows: Rows, offset: Array | float) -> tuple[Sequence[Array], Array]:
        (mean, log_sd), error = log_time_moments(rows, offset), FAMILIES[self.family]
        both = [mean - error.mean * xp.exp(log_sd) / error.sd, log_sd - math.log(error.sd)]
        return [mean] if self.family == "exponential" else both, xp.zeros(0, mean.dtype)

    def prepare_times(self, rows: Rows) -> LogTimes:
        return LogTimes.of(rows)

    def row_derivatives(self, levels: None, predictors: Sequence[Array], times: LogTimes) -> RowDerivatives:
        parts = on_tiles(_row_kernel, TILES, times.with_predictors(_with_scale(predictors)), FAMILIES[self.family])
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

    (slope, bend), at_a = jax.jvp(score, (a,), (jnp.ones_like(a),)), relative_density(a, span.has_a)
    ends = [(a, jnp.where(span.point, slope, -at_a), jnp.where(span.point, bend + slope**2, -at_a * slope))]
    if span.b is not None:
        at_b = relative_density(span.b, span.has_b)
        ends.append((span.b, at_b, at_b * score(span.b)))
    return span.derivatives(log_chance, ends)
