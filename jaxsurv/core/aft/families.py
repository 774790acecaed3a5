"""Accelerated failure times: log T = location + scale * error, and the textbook errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.aft.location_scale import Predictors, Span, split_offset, start_coefficients, sum_spans, take_logs
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.likelihood import log_between
from jaxsurv.core.rows import Prepared, Rows
from jaxsurv.core.special import log1mexp, normal_log_density, normal_log_survival, safe_log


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
    limit = 0.4 * math.log(jnp.finfo(z.dtype).max)
    return jnp.exp(jnp.minimum(z, limit)) * (1 + jax.nn.relu(z - limit))


def _extreme_tails(z: Array) -> tuple[Array, Array]:
    return jnp.where(z < -40, z, log1mexp(-_exp(jnp.maximum(z, -41)))), -_exp(z)


def _extreme_between(a: Array, b: Array, has_a: Array, has_b: Array) -> Array:
    """`log_between` for this error, with one logarithm in place of five."""
    before, is_tiny = jnp.where(has_a, _exp(a), 0), has_b & (b < -40)  # there the distribution function is exp
    gap = jnp.where(is_tiny, a - b, before - _exp(b))
    is_open = jnp.where(is_tiny, ~has_a, ~has_b)
    return jnp.where(is_tiny, b, -before) + safe_log(jnp.where(is_open, 1, -jnp.expm1(jnp.minimum(gap, 0))))


_EXTREME_VALUE = Family(_extreme_tails, lambda z: z - _exp(z), -0.5772156649015329, math.pi / math.sqrt(6))

FAMILIES = {
    "weibull": _EXTREME_VALUE,
    "exponential": _EXTREME_VALUE,
    "lognormal": Family(lambda z: (normal_log_survival(-z), normal_log_survival(z)), normal_log_density, 0, 1),
    "loglogistic": Family(
        lambda z: (jax.nn.log_sigmoid(z), jax.nn.log_sigmoid(-z)),
        lambda z: jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z),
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
        return (log_time - self.location) * jnp.exp(-self.log_scale)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        return self.error.log_tails(self.standardize(_log(time)))

    def log_density(self, time: Array) -> Array:
        return self.error.log_density(self.standardize(_log(time))) - self.log_scale - _log(time)

    def hazard(self, time: Array) -> Array:
        if self.error == _EXTREME_VALUE:  # the two logarithms below would cancel in its light tail
            return jnp.exp(self.standardize(_log(time)) - self.log_scale - _log(time))
        return jnp.exp(self.log_density(time) - self.log_tails(time)[1])


def _log(time: Array) -> Array:
    """At time 0 a very negative number stands for the limit, which -inf would turn into NaN."""
    return jnp.where(time == 0, -1e6, jnp.log(jnp.where(time == 0, 1, time)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class ParametricAFT(Model):
    """A textbook AFT model. Its parameters are the intercept, the coefficients and the log scale.

    Attributes:
        family: A key of `FAMILIES`. The exponential has no log scale among its parameters.
        scale_columns: How many of the last covariates act on the log scale. Their coefficients come last.
        has_offset: Whether one more column, after all the covariates, is added to the location.
    """

    family: str = "weibull"
    scale_columns: int = 0
    has_offset: bool = False

    def _full(self, params: Array) -> Array:
        return jnp.pad(params, (0, int(self.family == "exponential")))

    def lifetime(self, params: Array, x: Array) -> AcceleratedLifetime:
        x, offset = split_offset(x, self.has_offset)
        location, log_scale = Predictors.of(x, self.scale_columns).apply(self._full(params))
        return AcceleratedLifetime(FAMILIES[self.family], location + offset, log_scale)

    def start(self, rows: Rows) -> Array:
        start, error = start_coefficients(rows, self.scale_columns, self.has_offset), FAMILIES[self.family]
        if self.family == "exponential":
            return start[:-1]
        scale = -1 - self.scale_columns
        return start.at[0].add(-error.mean * jnp.exp(start[scale]) / error.sd).at[scale].add(-math.log(error.sd))

    def prepare(self, rows: Rows) -> Prepared:
        return take_logs(rows, self.has_offset)

    def derivatives(self, params: Array, data: Prepared) -> Derivatives:
        value, gradient, hessian = sum_spans(self._span, self._full(params), data, self.scale_columns, 4096)
        return Derivatives(value, gradient[: len(params)], hessian[: len(params), : len(params)])

    def _span(self, span: Span) -> Derivatives:
        error, a = FAMILIES[self.family], span.a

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
        return span.derivatives(log_chance, ends)[0]
