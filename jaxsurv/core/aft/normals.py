"""Mixtures of fixed normal densities, and the tilt that gives them a chosen mean and variance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.backend import Array, PyTree, is_on_host, on_tiles, select, xp
from jaxsurv.core.special import LOG_ROOT_2PI, log1mexp, mills_ratio, normal_log_density, normal_log_survival

_STRIP = 16  # the errors that share one copy of the log-weights in a tile


class GaussianMixture(NamedTuple):
    """An `Error` made of normal densities with one standard deviation. Its mean should be near 0."""

    log_weights: Array
    means: Array
    sd: Array | float

    def _terms(self, z: Array) -> tuple[Array, Array]:
        """Log-weights and standardized distances, with the components along a new first axis."""
        log_weights = jnp.moveaxis(self.log_weights, -1, 0)
        log_weights = log_weights.reshape(*log_weights.shape, *[1] * (z.ndim + 1 - log_weights.ndim))
        return log_weights, (z[None] - self.means.reshape(-1, *[1] * z.ndim)) * (1 / self.sd)

    def _on_tiles(self, kernel: Callable[..., list[Array]], z: Array) -> Array:
        """The log-weights may have a leading axis of draws, which is then the first of `z`."""
        log_weights = self.log_weights.reshape(-1, len(self.means))
        z = np.broadcast_to(z, (len(log_weights), *z.shape[1:])) if len(log_weights) > 1 else z
        flat = z.reshape(len(log_weights), -1)
        strips = np.zeros((len(flat), -(-flat.shape[1] // _STRIP), _STRIP))
        strips.reshape(len(flat), -1)[:, : flat.shape[1]] = flat
        copies = np.broadcast_to(log_weights.T[..., None], (len(self.means), *strips.shape[:2]))
        (values,) = on_tiles(
            kernel, (32, 256), np.concatenate([copies, strips.transpose(2, 0, 1)]), self.means, self.sd
        )
        return values.transpose(1, 2, 0).reshape(len(flat), -1)[:, : flat.shape[1]].reshape(z.shape)

    def _log_outer_tail(self, z: Array) -> Array:
        log_weights, u = self._terms(z)
        return _log_tail(log_weights, jnp.where((z < 0)[None], -u, u))

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        left = z < 0
        outer = self._on_tiles(_tail_kernel, z) if is_on_host() else self._log_outer_tail(z)
        inner = log1mexp(outer)
        return xp.where(left, outer, inner), xp.where(left, inner, outer)

    def log_density(self, z: Array) -> Array:
        if is_on_host():
            return self._on_tiles(_density_kernel, z)
        log_weights, u = self._terms(z)
        terms = log_weights + normal_log_density(u)
        largest = _largest(terms)
        return jnp.log(jnp.exp(terms - largest[None]).sum(axis=0)) + largest - jnp.log(self.sd)


def _tail_kernel(inputs: Array, means: Array, sd: Array) -> list[Array]:
    return [GaussianMixture(inputs[: len(means)].T[None], means, sd)._log_outer_tail(inputs[len(means) :])]  # noqa: SLF001


def _density_kernel(inputs: Array, means: Array, sd: Array) -> list[Array]:
    return [GaussianMixture(inputs[: len(means)].T[None], means, sd).log_density(inputs[len(means) :])]


def _largest(terms: Array) -> Array:
    """A finite level by which to scale exp(terms) along the first axis. On a CPU, halving is far quicker than `max`."""
    terms = jax.lax.stop_gradient(terms)
    while len(terms) > 1:
        half = (len(terms) + 1) // 2
        terms = jnp.maximum(terms[:half], terms[-half:])
    return jnp.where(jnp.isfinite(terms[0]), terms[0], 0)


@jax.custom_jvp
@jax.jit
def _log_tail(log_weights: Array, u: Array) -> Array:
    """The log of the weighted sum of the normal tails beyond u, with one logarithm for all components."""
    level = _largest(log_weights - jnp.maximum(u, 0) ** 2 / 2)
    scaled = jnp.minimum(log_weights - u**2 / 2 - level[None], 0)  # far out, round-off could make it huge
    beyond = jnp.exp(scaled - LOG_ROOT_2PI) * mills_ratio(jnp.abs(u))
    return jnp.log(jnp.where(u > 0, beyond, jnp.exp(log_weights - level[None]) - beyond).sum(axis=0)) + level


@_log_tail.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda w, u: jax.nn.logsumexp(w + normal_log_survival(u), axis=0), primals, tangents)


class Tilt(NamedTuple):
    """Normalized log-weights, shape (components, draws), under which two `moments` have expectation 0."""

    log_weights: Array
    moments: Array

    def project(self, change: Array) -> Array:
        """How the log-weights follow small changes in the untilted ones: a column for each draw, or many for one."""
        weighted = xp.exp(self.log_weights) * change
        return change - weighted.sum(axis=0, keepdims=True) - self._regressed(weighted)

    def curvature(self, gradient: Array) -> Array:
        """The diagonal that the constraints' own curvature adds to a Hessian by the log-weights of one draw."""
        return -(xp.exp(self.log_weights) * (gradient.sum() + self._regressed(gradient[:, None])))[:, 0]

    def _regressed(self, weighted: Array) -> Array:
        """The least-squares fit on the moments of a function, which is given times the weights."""
        products = _powers(self.moments)[3:] @ xp.exp(self.log_weights)
        return self.moments.T @ xp.array(_solve(*products, *(self.moments @ weighted)))


def _powers(moments: Array) -> Array:
    first, second = moments
    return xp.array([xp.ones_like(first), first, second, first**2, first * second, second**2])


def _solve(aa: Array, ab: Array, bb: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Symmetric systems of two equations."""
    determinant = aa * bb - ab * ab
    return (bb * a - ab * b) / determinant, (aa * b - ab * a) / determinant


def tilt(departure: Array, means: Array, variance: float) -> Tilt:
    """Add to log-weights, shape (components, draws), the quadratic that gives them mean 0 and this variance.

    They are NaN if the departure is so wild that the quadratic is not found.
    """
    moments, base = xp.array([means, means**2 - variance]), departure - means[:, None] ** 2 / (2 * variance)
    return Tilt(on_tiles(_tilt_kernel, (1, 64), base, moments)[0], moments)


def _tilt_kernel(bases: Array, moments: Array) -> list[Array]:
    if bases.shape[1] == 1:
        return [_tilted(bases[:, 0], moments)[:, None]]
    return [jax.lax.map(lambda base: _tilted(base, moments), bases.T).T]


@jax.custom_jvp
@jax.jit
def _tilted(base: Array, moments: Array) -> Array:
    """The quadratic minimises the log of the weights' sum, which is convex: Newton with halving."""
    eps, powers = float(jnp.finfo(base.dtype).eps), _powers(moments)

    def advance(carry: PyTree) -> PyTree:
        current, step, _, count = carry
        top = (current + step).max()
        sums = powers @ jnp.exp(current + step - top)
        gain = top + jnp.log(sums[0])
        a, b, aa, ab, bb = (total / sums[0] for total in sums[1:])
        ridge = math.sqrt(eps) * (a * a + b * b)
        p, q = _solve(aa - a * a + ridge, ab - a * b, bb - b * b + ridge, -a, -b)
        onward = (current + step - gain, p * moments[0] + q * moments[1], jnp.maximum(jnp.abs(a), jnp.abs(b)))
        return *select(gain <= 64 * eps, onward, (current, step / 4, carry[2])), count + 1

    start = (jax.nn.log_softmax(base), jnp.zeros_like(base), jnp.asarray(jnp.inf, base.dtype), 0)
    current, step, residual, _ = jax.lax.while_loop(lambda c: (c[2] > eps**0.6) & (c[3] < 200), advance, start)
    return jnp.where(residual <= eps**0.6, jax.nn.log_softmax(current + step), jnp.nan)


@_tilted.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    log_weights = _tilted(*primals)
    return log_weights, Tilt(log_weights[:, None], primals[1]).project(tangents[0][:, None])[:, 0]
