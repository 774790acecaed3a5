"""AFT families with a shape besides or in place of the scale, such as the generalized gamma.

In that family q = 1 is the Weibull, q = 0 the lognormal, and q equal to the scale the gamma.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.aft.families import AcceleratedLifetime, log_time_moments, stacked, unstacked
from jaxsurv.core.backend import Array, is_on_host, on_tiles, xp
from jaxsurv.core.likelihood import Lifetime, Rows, log_likelihood
from jaxsurv.core.regression.derivatives import RowDerivatives
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.core.special import LOG_ROOT_2PI, log1mexp, log_sigmoid, safe_log

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_SHARES = (1 + _NODES) / 2
_DEPTH = 34.0  # a tail is integrated until the log-density has fallen by this much

SHAPED = {
    "gengamma": ("location", "log_scale", "q"),
    "gamma": ("location", "log_scale"),
    "gompertz": ("location", "shape"),
}
"""The predictors of each family."""


def _bend(u: Array) -> Array:
    """(exp(u) - 1 - u) / u², held level before a second derivative could overflow."""
    is_small = jnp.abs(u) < 0.1
    near, far = jnp.where(is_small, u, 0), jnp.where(is_small, 1, jnp.minimum(u, 80))
    series = jnp.zeros_like(u)
    for order in range(10, 1, -1):
        series = (1 + near * series) / order
    return jnp.where(is_small, series, (jnp.expm1(far) - far) / far**2)


def _stirling_error(q: Array) -> Array:
    """What Stirling's formula lacks of log Γ(k), at k = 1 / q²."""
    is_small = jnp.abs(q) < 0.25
    k, v = 1 / jnp.where(is_small, 1, q) ** 2, jnp.where(is_small, q, 0) ** 2
    series = v * (1 / 12 - v**2 * (1 / 360 - v**2 * (1 / 1260 - v**2 / 1680)))
    return jnp.where(is_small, series, jax.lax.lgamma(k) - (k - 0.5) * jnp.log(k) + k - LOG_ROOT_2PI)


def _tail_ratio(z: Array, q: Array) -> Array:
    """The mass above z >= 0 over the density at z.

    By quadrature, because the incomplete gamma function has no second derivative by its shape in JAX, and
    loses its digits near q = 0.
    """
    slope, curvature = z * (1 + q * z * _bend(q * z)), jnp.exp(jnp.minimum(q * z, 80))

    def fall(step: Array) -> Array:
        return slope[None] * step + curvature[None] * step**2 * _bend(q[None] * step)

    def halve(count: Array, low: Array) -> Array:
        middle = low + 50 * 0.5 ** jnp.asarray(count, low.dtype)
        return jnp.where(fall(jnp.exp(middle)[None])[0] < _DEPTH, middle, low)

    reach = jnp.exp(jax.lax.stop_gradient(jax.lax.fori_loop(0, 13, halve, jnp.full_like(z, -90))))
    shares, weights = (jnp.asarray(v, z.dtype).reshape(-1, *[1] * z.ndim) for v in (_SHARES, _WEIGHTS))
    return reach * (weights * shares * jnp.exp(-fall(reach[None] * shares**2))).sum(axis=0)


def _log_density(z: Array, q: Array) -> Array:
    return -(z**2) * _bend(q * z) - _stirling_error(q) - LOG_ROOT_2PI


def _density_and_ratio(inputs: Array) -> list[Array]:
    """The logs of the density at z, and of the tail on the far side of z from the mode over that."""
    z, q = inputs
    return [_log_density(z, q), jnp.log(_tail_ratio(*jnp.where((z < 0)[None], -inputs, inputs)))]


class GammaError(NamedTuple):
    """An `Error` with its mode at 0: the logarithm of a gamma variable of mean 1 and shape 1 / q², over q."""

    q: Array

    def log_density(self, z: Array) -> Array:
        return self._parts(z)[0] if is_on_host() else _log_density(z, self.q)

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        outer = xp.add(*self._parts(z))
        inner = log1mexp(outer)
        return xp.where(z < 0, outer, inner), xp.where(z < 0, inner, outer)

    def log_hazard(self, z: Array) -> Array:
        log_density, log_ratio = self._parts(z)
        return xp.where(z < 0, log_density - log1mexp(log_density + log_ratio), -log_ratio)

    def _parts(self, z: Array) -> list[Array]:
        return on_tiles(_density_and_ratio, (256, 4096), xp.stack(xp.broadcast_arrays(z, self.q)))


class _GammaLifetime(AcceleratedLifetime):
    """Its hazard keeps its digits far in the tail."""

    def hazard(self, time: Array) -> Array:
        log_time = xp.log(xp.maximum(time, xp.finfo(time.dtype).tiny))
        assert isinstance(self.error, GammaError)
        return xp.exp(self.error.log_hazard(self.standardize(log_time)) - self.log_scale - log_time)


class _GompertzLifetime(NamedTuple):
    """The `Lifetime` whose hazard is exp(shape * t) / (1 + exp(shape)) when time is counted in units of exp(location).

    The divisor keeps that unit near a typical life, however steeply the hazard rises.
    """

    location: Array
    shape: Array

    def _growth(self, time: Array) -> tuple[Array, Array]:
        age = xp.minimum(time * xp.exp(-self.location), xp.finfo(time.dtype).max ** 0.4)
        return age, xp.minimum(self.shape * age, 0.4 * math.log(xp.finfo(time.dtype).max))

    def hazard(self, time: Array) -> Array:
        return xp.exp(self._growth(time)[1] - self.location + log_sigmoid(-self.shape))

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        age, growth = self._growth(time)
        is_small = xp.abs(growth) < 1e-3
        series = 1 + growth / 2 * (1 + growth / 3 * (1 + growth / 4 * (1 + growth / 5)))
        log_survival = -xp.where(is_small, age * series, xp.expm1(growth) / xp.where(is_small, 1, self.shape))
        log_survival = log_survival * xp.exp(log_sigmoid(-self.shape))
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_tails(time)[1]


@jax.tree_util.register_static
@dataclass(frozen=True)
class ShapedAFT(Kernel):
    """A family of `SHAPED`. The gamma is the generalized gamma whose q equals its scale."""

    family: str = "gengamma"

    @property
    def predictors(self) -> tuple[str, ...]:
        return SHAPED[self.family]

    def lifetime_at(self, baseline: Array | None, predictors: Sequence[Array]) -> Lifetime:
        if self.family == "gompertz":
            return _GompertzLifetime(*predictors)
        location, log_scale, *q = predictors
        return _GammaLifetime(GammaError(q[0] if q else xp.exp(log_scale)), location, log_scale)

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        mean, log_sd = log_time_moments(rows)
        start = [mean, xp.minimum(xp.exp(-log_sd), 20)] if self.family == "gompertz" else [mean, log_sd, 0 * mean + 0.5]
        return start[: len(self.predictors)], xp.zeros(0, mean.dtype)

    def prepare_times(self, rows: Rows) -> tuple[Array, Array]:
        return rows.lower if rows.entry is None else xp.maximum(rows.lower, rows.entry), rows.upper

    def row_derivatives(self, levels: None, predictors: Sequence[Array], times: Sequence[Array]) -> RowDerivatives:
        return unstacked(on_tiles(_row_kernel, (256, 4096), stacked(predictors, times), self), len(predictors))


def _row_kernel(inputs: Array, kernel: ShapedAFT) -> list[Array]:
    predictors, (lower, upper) = inputs[:-2], inputs[-2:]

    def values(at: Array) -> Array:
        return log_likelihood(kernel.lifetime_at(None, list(at)), lower, upper)

    def with_slopes(at: Array) -> tuple[Array, Array]:
        value, pull = jax.vjp(values, at)
        return value, pull(jnp.ones_like(value))[0]

    # Each row depends on its own predictors only, so one direction for each gives all rows' second derivatives.
    count = len(predictors)
    (value, slopes), linearized = jax.linearize(with_slopes, predictors)
    seconds = jax.vmap(linearized)(jnp.eye(count, dtype=inputs.dtype)[..., None] * jnp.ones_like(lower)[None, None])[1]
    return [value, *slopes, *(seconds[i, j] for i in range(count) for j in range(i + 1))]
