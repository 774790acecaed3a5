"""Logarithms and normal tails that keep their precision, and a finite gradient, at the extremes."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx, log_ndtr

from jaxsurv.core.backend import Array, is_on_host, xp

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

_MILLS_CENTRE = 5.0


def safe_log(x: Array) -> Array:
    """log(x), which at 0 is -inf with gradient 0, so that a branch not taken cannot spread NaN."""
    return xp.where(x == 0, -xp.inf, xp.log(xp.where(x == 0, 1, x)))


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > -math.log(2)
    gap = -xp.expm1(xp.where(near, xp.minimum(x, 0), -1))
    return xp.where(near, safe_log(gap), xp.log1p(-xp.exp(xp.where(near, -1, x))))


def log_sigmoid(x: Array) -> Array:
    return -xp.logaddexp(0.0, -x)


def log_sum_exp(terms: Array) -> Array:
    """Along the last axis."""
    if not is_on_host():
        return jax.nn.logsumexp(terms, axis=-1)
    level = np.nan_to_num(terms.max(axis=-1), neginf=0)
    return xp.log(np.exp(terms - level[..., None]).sum(axis=-1)) + level


@cache
def _mills_polynomial(degree: int) -> list[float]:
    """(u + c) times the Mills ratio is smooth in (u - c) / (u + c), so a Chebyshev interpolant fits it."""

    def target(t: np.ndarray) -> Any:  # NumPy's types want a scalar here, but it takes an array
        u = _MILLS_CENTRE * (1 + t) / (1 - t)
        return math.sqrt(math.pi / 2) * erfcx(u / math.sqrt(2)) * (u + _MILLS_CENTRE)

    chebyshev = np.polynomial.chebyshev
    return list(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(target, degree))[::-1]))


@jax.jit
def mills_ratio(u: Array) -> Array:
    """The normal tail beyond u >= 0 over the density at u, to 14 digits (6 in float32) and without an `exp`."""
    inverse = 1 / (u + _MILLS_CENTRE)
    t = 1 - 2 * _MILLS_CENTRE * inverse
    total = jnp.zeros_like(t)
    for coefficient in _mills_polynomial(20 if t.dtype == jnp.float64 else 10):
        total = total * t + coefficient
    return total * inverse


def normal_log_density(z: Array) -> Array:
    return -0.5 * z**2 - LOG_ROOT_2PI


def normal_log_survival(z: Array) -> Array:
    """log P(Z > z) for a standard normal Z."""
    return log_ndtr(-z) if is_on_host() else _normal_log_survival(z)


@jax.custom_jvp
def _normal_log_survival(z: Array) -> Array:
    ratio = mills_ratio(jnp.abs(z))
    density = normal_log_density(z)
    return jnp.where(z > 0, density + jnp.log(ratio), jnp.log1p(-jnp.exp(density) * ratio))


@_normal_log_survival.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _normal_log_survival(primals[0])
    return value, -jnp.exp(normal_log_density(primals[0]) - value) * tangents[0]
