"""Mixtures of fixed normal densities, and the tilt that gives them a chosen mean and variance."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import factorial, ndtr

from jaxsurv.core.backend import Array, PyTree, is_on_host, select, while_loop, xp
from jaxsurv.core.special import (
    LOG_ROOT_2PI,
    flushed_exp,
    in_pieces,
    log1mexp,
    mills_ratio,
    normal_log_density,
    normal_log_survival,
)

_NODES_PER_SD, _MARGIN, _TERMS = 8, 12, 12  # of the table of Taylor series; the margin is in standard deviations
_NARROWINGS = np.array([0, 0.1, 0.2, 0.4, 0.8, 1.5, 3])
_LEAST_TABLED = 1e-25  # a smaller sum may come from components too far away for those series


class GaussianMixture(NamedTuple):
    """An `Error` made of normal densities with one standard deviation. Its mean should be near 0."""

    log_weights: Array
    means: Array
    sd: Array | float

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        left, outer = z < 0, self._log_sum(z, is_density=False)
        inner = log1mexp(outer)
        return xp.where(left, outer, inner), xp.where(left, inner, outer)

    def log_density(self, z: Array) -> Array:
        return self._log_sum(z, is_density=True)

    def _log_sum(self, z: Array, is_density: bool) -> Array:
        """The density, or the tail on the far side from 0. The log-weights may have leading axes of draws."""
        if not is_on_host():
            first = jnp.moveaxis(self.log_weights, -1, 0)
            return self._by_components(first.reshape(*first.shape, *[1] * (z.ndim + 1 - first.ndim)), z, is_density)
        log_weights = self.log_weights.reshape(-1, len(self.means))
        z = np.broadcast_to(z, (len(log_weights), *z.shape[1:])) if len(log_weights) > 1 else np.asarray(z)
        flat = z.reshape(len(log_weights), -1)
        nodes = (np.ptp(self.means) / self.sd + 2 * _MARGIN) * _NODES_PER_SD
        sums = np.zeros(flat.shape)
        if 32 * flat.shape[1] > nodes and flat.size > nodes:
            sums = _by_table(np.exp(log_weights), tuple(self.means.tolist()), float(self.sd), flat, is_density)
        values, rest = np.log(sums), np.nonzero(~(sums > _LEAST_TABLED))

        def exactly(draws: Array, errors: Array) -> Array:
            return self._by_components(log_weights.T.take(draws, axis=1), errors, is_density)

        values[rest] = in_pieces(exactly, 400, rest[0], flat[rest])
        return values.reshape(z.shape)

    def _by_components(self, log_weights: Array, z: Array, is_density: bool) -> Array:
        """The log-weights have the components along their first axis."""
        u = (z[None] - self.means.reshape(-1, *[1] * z.ndim)) * (1 / self.sd)
        if not is_density:
            return (_log_tail if is_on_host() else _traced_log_tail)(log_weights, xp.where((z < 0)[None], -u, u))
        terms = log_weights + normal_log_density(u)
        largest = _largest(terms)
        return xp.log(flushed_exp(terms - largest[None]).sum(axis=0)) + largest - xp.log(self.sd)


@lru_cache(maxsize=4)
def _taylor_series(means: tuple[float, ...], sd: float, is_density: bool) -> tuple[int, np.ndarray]:
    """The number of the first cell, and each component's series around each cell's middle: (terms, components, cells).

    Cell 0 starts at 0, where the outer tail changes sides. The series are in units of a cell.
    """
    first, last = (
        round((end / sd + side * _MARGIN) * _NODES_PER_SD) for end, side in ((min(means), -1), (max(means), 1))
    )
    middles = (np.arange(first, last) + 0.5) / _NODES_PER_SD
    u = middles - np.array(means)[:, None] / sd
    slopes = [np.zeros_like(u), np.exp(normal_log_density(u))]
    for order in range(_TERMS - 1):
        slopes.append(-u * slopes[-1] - order * slopes[-2])
    side = np.sign(middles)
    series = np.array(slopes[1:]) / sd if is_density else np.array([ndtr(-side * u), *(-side * slopes[1:-1])])
    orders = np.arange(_TERMS)[:, None, None]
    return first, np.where(np.abs(u) < 30, series / factorial(orders) / float(_NODES_PER_SD) ** orders, 0)


def _by_table(weights: np.ndarray, means: tuple[float, ...], sd: float, z: np.ndarray, is_density: bool) -> np.ndarray:
    """For many errors `z`, shape (draws, points), the components are added up once on a grid. Beyond it, about 0."""
    first, series = _taylor_series(means, sd, is_density)
    cells, sums = series.shape[2], np.empty(z.shape)
    height = max(1, 8192 // max(z.shape[1], cells // 4))
    for top in range(0, len(z), height):
        table = (weights[top : top + height] @ series).reshape(_TERMS, -1)
        starts = np.arange(0, table.shape[1], cells)[:, None] - first
        for left in range(0, z.shape[1], 8192):
            piece = slice(top, top + height), slice(left, left + 8192)
            position = np.clip(z[piece] * (_NODES_PER_SD / sd), first, first + cells - 1)
            cell = np.floor(position)
            t, index = position - cell - 0.5, cell.astype(np.intp) + starts
            total = table[-1].take(index, mode="clip")
            for coefficients in table[-2::-1]:
                total *= t
                total += coefficients.take(index, mode="clip")
            sums[piece] = total
    return sums


def _largest(terms: Array) -> Array:
    """A finite level by which to scale exp(terms) along the first axis. On a CPU, XLA halves far quicker than `max`."""
    terms = terms.max(axis=0, keepdims=True) if is_on_host() else jax.lax.stop_gradient(terms)
    while len(terms) > 1:
        half = (len(terms) + 1) // 2
        terms = jnp.maximum(terms[:half], terms[-half:])
    return xp.where(xp.isfinite(terms[0]), terms[0], 0)


def _log_tail(log_weights: Array, u: Array) -> Array:
    """The log of the weighted sum of the normal tails beyond u, with one logarithm for all components."""
    level = _largest(log_weights - xp.maximum(u, 0) ** 2 / 2)
    scaled = xp.minimum(log_weights - u**2 / 2 - level[None], 0)  # far out, round-off could make it huge
    beyond = flushed_exp(scaled - LOG_ROOT_2PI) * mills_ratio(xp.abs(u))
    return xp.log(xp.where(u > 0, beyond, xp.exp(log_weights - level[None]) - beyond).sum(axis=0)) + level


_traced_log_tail = jax.custom_jvp(jax.jit(_log_tail))


@_traced_log_tail.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda w, u: jax.nn.logsumexp(w + normal_log_survival(u), axis=0), primals, tangents)


class Tilt(NamedTuple):
    """Normalized log-weights, shape (components, draws), under which two moments have expectation 0.

    `powers` has the rows 1, the two moments, and their three products.
    """

    log_weights: Array
    powers: Array

    def project(self, change: Array) -> Array:
        """How the log-weights follow small changes in the untilted ones: a column for each draw, or many for one."""
        weights = xp.exp(self.log_weights)
        return change - self._regressed(weights * change, weights)

    def curvature(self, gradient: Array) -> Array:
        """The diagonal that the constraints' own curvature adds to a Hessian by the log-weights of one draw."""
        weights = xp.exp(self.log_weights[:, 0])
        return -weights * self._regressed(gradient, weights)

    def _regressed(self, weighted: Array, weights: Array) -> Array:
        """The least-squares fit on 1 and the moments of a function, which is given times the weights."""
        (total, a, b), (aa, ab, bb) = self.powers[:3] @ weighted, self.powers[3:] @ weights
        return self.powers[:3].T @ xp.array([total, *_solve(aa, ab, bb, a, b)])


@lru_cache(maxsize=8)
def _tilting(means: tuple[float, ...], variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The normal's log-weights, as a column, and the `powers` of a `Tilt`."""
    first = np.array(means)
    second = first**2 - variance
    powers = np.array([np.ones_like(first), first, second, first**2, first * second, second**2])
    return -(first[:, None] ** 2) / (2 * variance), powers


def _solve(aa: Array, ab: Array, bb: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Symmetric systems of two equations."""
    determinant = aa * bb - ab * ab
    return (bb * a - ab * b) / determinant, (aa * b - ab * a) / determinant


def tilt(departure: Array, means: np.ndarray, variance: float) -> Tilt:
    """Add to log-weights, shape (components, draws), the quadratic that gives them mean 0 and this variance.

    They are NaN if the departure is so wild that the quadratic is not found.
    """
    normal, powers = (xp.asarray(part, departure.dtype) for part in _tilting(tuple(means.tolist()), variance))
    base = departure + normal
    if base.shape[1] == 1:
        return Tilt((_tilted if is_on_host() else _traced_tilted)(base[:, 0], powers)[:, None], powers)
    if is_on_host():
        pieces = [_tilted(base[:, at : at + 512], powers) for at in range(0, base.shape[1], 512)]
        return Tilt(np.hstack(pieces), powers)
    return Tilt(jax.lax.map(lambda column: _traced_tilted(column, powers), base.T).T, powers)


def _tilted(base: Array, powers: Array) -> Array:
    """The quadratic minimises the log of the weights' sum, which is convex: Newton with halving.

    The host may give `base` a second axis, of draws.
    """
    eps, moments = float(xp.finfo(base.dtype).eps), powers[1:3]

    def advance(carry: PyTree) -> PyTree:
        current, step, residual, count = carry
        trial = current + step
        top = trial.max(axis=0)
        total, a, b, aa, ab, bb = powers @ xp.exp(trial - top)
        a, b, gain = a / total, b / total, top + xp.log(total)
        square = a * a + b * b
        ridge = eps**0.5 * square
        p, q = _solve(aa / total - a * a + ridge, ab / total - a * b, bb / total - b * b + ridge, -a, -b)
        is_gain, onward = (gain <= 64 * eps) | (count == 0), (trial - gain, moments.T @ xp.array([p, q]), square)
        if base.ndim == 1:
            return *select(is_gain, onward, (current, step / 4, residual)), count + 1
        return *(
            np.where(is_gain, *pair) for pair in zip(onward, (current, step / 4, residual), strict=True)
        ), count + 1

    def goes_on(carry: PyTree) -> Array:
        is_far = carry[2] > eps**1.2
        return (is_far.any() if base.ndim > 1 else is_far) & (carry[3] < 200)

    # From heavy outer weights Newton's method creeps, so it starts at the best of a few narrowings.
    narrowed = xp.asarray(_NARROWINGS, base.dtype)[:, None] * moments[1][None]
    tried = base[None] - narrowed.reshape(*narrowed.shape, *[1] * (base.ndim - 1))
    top = tried.max(axis=1)
    best = (top + xp.log(xp.exp(tried - top[:, None]).sum(axis=1))).argmin(axis=0)
    start = (base - narrowed[best].T, xp.zeros_like(base), xp.full(base.shape[1:], np.inf, base.dtype), 0)
    current, step, residual, _ = while_loop(goes_on, advance, start)
    last = current + step  # which is all but normalized
    return xp.where(residual <= eps**1.2, last - xp.log(xp.exp(last).sum(axis=0)), np.nan)


_traced_tilted = jax.custom_jvp(jax.jit(_tilted))


@_traced_tilted.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    log_weights = _traced_tilted(*primals)
    return log_weights, Tilt(log_weights[:, None], primals[1]).project(tangents[0][:, None])[:, 0]
