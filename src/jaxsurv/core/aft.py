"""Accelerated failure times: log T = location + scale * error, and the textbook errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.likelihood import log_likelihood
from jaxsurv.core.model import Model
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.rows import Rows, sum_chunks
from jaxsurv.core.special import log1mexp, normal_log_density, normal_log_survival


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


class Predictors(NamedTuple):
    """The designs of the location and of the log scale, intercepts included."""

    location: Array
    scale: Array

    @classmethod
    def of(cls, x: Array, scale_columns: int) -> "Predictors":
        """The last `scale_columns` of x act on the log scale, and the others on the location."""
        ones, split = jnp.ones((*x.shape[:-1], 1), x.dtype), x.shape[-1] - scale_columns
        return cls(jnp.concatenate([ones, x[..., :split]], -1), jnp.concatenate([ones, x[..., split:]], -1))

    def apply(self, params: Array) -> tuple[Array, Array]:
        """Location and log scale, from the leading parameters."""
        p, k = self.location.shape[-1], self.scale.shape[-1]
        return self.location @ params[:p], self.scale @ params[p : p + k]

    def pull(self, by_location: Array, by_scale: Array) -> Array:
        """Chain derivatives by each row's location and log scale, shape (..., n), to the coefficients."""
        return jnp.concatenate([by_location @ self.location, by_scale @ self.scale], -1)

    def chain(self, value: Array, first: tuple[Array, Array], second: tuple[Array, Array, Array]) -> Derivatives:
        """Sum rows. `second` is by location twice, by both, and by log scale twice."""
        twice, both, scale_twice = (part[None] for part in second)
        top = self.pull(self.location.T * twice, self.location.T * both)
        bottom = self.pull(self.scale.T * both, self.scale.T * scale_twice)
        return Derivatives(value.sum(), self.pull(*first), jnp.concatenate([top, bottom]))


def start_coefficients(rows: Rows, scale_columns: int) -> Array:
    """No effects, and a location and scale that put every row within six deviations."""
    time = jnp.where(jnp.isfinite(rows.upper), (rows.lower + rows.upper) / 2, rows.lower)
    log_time = jnp.log(jnp.where(time > 0, time, 1))
    weights = jnp.where(time > 0, rows.weights, 0)
    centre = weights @ log_time / weights.sum()
    deviation = jnp.where(weights > 0, log_time - centre, 0)
    spread = jnp.maximum(jnp.sqrt(weights @ deviation**2 / weights.sum()), jnp.abs(deviation).max() / 6)
    start = jnp.zeros(rows.x.shape[1] + 2, log_time.dtype).at[0].set(centre)
    return start.at[-1 - scale_columns].set(jnp.log(jnp.where(spread > 1e-6, spread, 1)))


@jax.tree_util.register_static
@dataclass(frozen=True)
class ParametricAFT(Model):
    """A textbook AFT model. Its parameters are the intercept, the coefficients and the log scale.

    Attributes:
        family: A key of `FAMILIES`. The exponential has no log scale among its parameters.
    """

    family: str = "weibull"

    def _full(self, params: Array) -> Array:
        return jnp.pad(params, (0, int(self.family == "exponential")))

    def lifetime(self, params: Array, x: Array) -> AcceleratedLifetime:
        return AcceleratedLifetime(FAMILIES[self.family], *Predictors.of(x, 0).apply(self._full(params)))

    def start(self, rows: Rows) -> Array:
        return start_coefficients(rows, 0)[: -1 if self.family == "exponential" else None]

    def derivatives(self, params: Array, data: Rows) -> Derivatives:
        def chunk(rows: Rows) -> Derivatives:
            def values(location: Array, log_scale: Array) -> Array:
                lifetime = AcceleratedLifetime(FAMILIES[self.family], location, log_scale)
                return rows.weights * log_likelihood(lifetime, rows.lower, rows.upper, rows.entry)

            # Rows are independent, so one tangent of ones gives every row's derivative at once.
            predictors = Predictors.of(rows.x, 0)
            at = predictors.apply(self._full(params))
            one, zero = jnp.ones_like(at[0]), jnp.zeros_like(at[0])

            def first(*point: Array) -> tuple[Array, Array, Array]:
                value, linear = jax.linearize(values, *point)
                return value, linear(one, zero), linear(zero, one)

            (value, *slopes), linear = jax.linearize(first, *at)
            second = (linear(one, zero)[1], *linear(zero, one)[1:])
            return predictors.chain(value, (slopes[0], slopes[1]), second)

        value, gradient, hessian = sum_chunks(chunk, data, 4096, data.mesh)
        return Derivatives(value, gradient[: len(params)], hessian[: len(params), : len(params)])
