"""Logarithms and normal tails that keep their precision, and a finite gradient, at the extremes."""

import math
from collections.abc import Callable, Sequence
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
    if is_on_host():  # NumPy's `logaddexp` takes five times as long
        return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))
    return -jnp.logaddexp(0.0, -x)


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


def polynomial(coefficients: Sequence[float], t: Array) -> Array:
    """With the highest power first. NumPy takes five terms in one matrix product, and so reads `t` far less often."""
    if not is_on_host():
        total = jnp.zeros_like(t)
        for coefficient in coefficients:
            total = total * t + coefficient
        return total
    flat, powers = t.reshape(-1), np.empty((6, t.size))
    powers[5], powers[4] = 1, flat
    for row in (3, 2, 1, 0):
        np.multiply(powers[row + 1], flat, out=powers[row])
    whole, *others = np.reshape([*[0] * (-len(coefficients) % 5), *coefficients], (-1, 5)) @ powers[1:]
    for part in others:
        whole *= powers[0]
        whole += part
    return whole.reshape(t.shape)


def mills_ratio(u: Array) -> Array:
    """The normal tail beyond u >= 0 over the density at u, to 14 digits (6 in float32) and without an `exp`."""
    return in_pieces(_mills_ratio, 8192, u) if is_on_host() else _traced_mills_ratio(u)


def _mills_ratio(u: Array) -> Array:
    inverse = 1 / (u + _MILLS_CENTRE)
    t = 1 - 2 * _MILLS_CENTRE * inverse
    return polynomial(_mills_polynomial(20 if t.dtype == np.float64 else 10), t) * inverse


_traced_mills_ratio = jax.jit(_mills_ratio)


def signed_mills_ratio(u: Array) -> Array:
    """That of |u|, with the sign of u."""
    if is_on_host():
        return in_pieces(lambda piece: np.copysign(_mills_ratio(np.abs(piece)), piece), 8192, u)
    return jnp.where(u < 0, -1, 1) * mills_ratio(jnp.where(u < 0, -u, u))


def flushed_exp(x: Array) -> Array:
    """exp. NumPy's is slow where it underflows, and so is arithmetic just short of that, so the host gives 0 sooner."""
    if not is_on_host():
        return jnp.exp(x)
    values = np.maximum(x, -600.0)
    np.exp(values, out=values)
    values -= np.exp(-600.0)
    return values


def in_pieces(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """An elementwise function of arrays of one shape, which may add leading axes.

    The host takes `size` elements at a time, so that the working arrays stay in the cache.
    """
    if not is_on_host() or arrays[0].size <= size:
        return function(*arrays)
    flat = [array.reshape(-1) for array in arrays]
    pieces = [function(*(each[at : at + size] for each in flat)) for at in range(0, len(flat[0]), size)]
    return np.concatenate(pieces, axis=-1).reshape(*pieces[0].shape[:-1], *arrays[0].shape)


def normal_log_density(z: Array) -> Array:
    return -0.5 * z**2 - LOG_ROOT_2PI


def normal_log_survival(z: Array) -> Array:
    """log P(Z > z) for a standard normal Z."""
    if is_on_host():
        return log_ndtr(-z) if np.size(z) < 2000 else _log_survival(z)  # SciPy's starts sooner, and runs slower
    return _normal_log_survival(z)


def _log_survival(z: Array) -> Array:
    ratio = mills_ratio(xp.abs(z))
    density = normal_log_density(z)
    return xp.where(z > 0, density + xp.log(ratio), xp.log1p(-xp.exp(density) * ratio))


_normal_log_survival = jax.custom_jvp(_log_survival)


@_normal_log_survival.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _normal_log_survival(primals[0])
    return value, -jnp.exp(normal_log_density(primals[0]) - value) * tangents[0]
