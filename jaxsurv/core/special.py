"""Logarithms and normal tails that keep their precision, and a finite gradient, at the extremes."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import erfcx

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

_MILLS_CENTRE = 5.0


def safe_log(x: Array) -> Array:
    """log(x), which at 0 is -inf with gradient 0, so that a branch not taken cannot spread NaN."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def log1mexp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    near = x > -math.log(2)
    gap = -jnp.expm1(jnp.where(near, jnp.minimum(x, 0), -1))
    return jnp.where(near, safe_log(gap), jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


@cache
def _mills_polynomial(degree: int) -> list[float]:
    """(u + c) times the Mills ratio is smooth in (u - c) / (u + c), so a Chebyshev interpolant fits it."""

    def target(t: Any) -> Any:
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


@jax.custom_jvp
def normal_log_survival(z: Array) -> Array:
    """log P(Z > z) for a standard normal Z."""
    ratio = mills_ratio(jnp.abs(z))
    density = normal_log_density(z)
    return jnp.where(z > 0, density + jnp.log(ratio), jnp.log1p(-jnp.exp(density) * ratio))


@normal_log_survival.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = normal_log_survival(primals[0])
    return value, -jnp.exp(normal_log_density(primals[0]) - value) * tangents[0]
