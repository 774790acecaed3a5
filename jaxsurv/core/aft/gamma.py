"""The generalized gamma's error, with the derivatives of its density and tails by the error z and the shape q.

A function's `parts` are its value f alone, or f, f_z, f_q, f_zz, f_zq and f_qq.
"""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxsurv.core.backend import Array, is_on_host, special, xp
from jaxsurv.core.special import LOG_ROOT_2PI, in_pieces, log1mexp, polynomial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_SHARES = (1 + _NODES) / 2
_DEPTH = 34.0  # a tail is integrated until the log-density has fallen by this much
_MOST = 80.0  # of q z: the density is held level there, before a second derivative could overflow

_BEND = np.array([1 / math.factorial(order) for order in range(11, 1, -1)])
_BENDS = [np.polyder(_BEND, order).tolist() for order in range(3)]
_STIRLING = np.kron([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], [1, 0, 0, 0])[:-1]  # from q^18 to q^2
_STIRLINGS = [np.polyder(_STIRLING, order).tolist() for order in range(3)]

_PANELS = 4  # for each unit of asinh(z)
_POINTS = np.cos(np.linspace(0, np.pi, 12))  # in a panel. They include its ends, so neighbours meet
_TO_POWERS = np.linalg.inv(np.vander(_POINTS))


def _bend(u: Array) -> Array:
    """(exp(u) - 1 - u) / u²."""
    is_small = xp.abs(u) < 0.1
    near, far = xp.where(is_small, u, 0), xp.where(is_small, 1, xp.minimum(u, _MOST))
    return xp.where(is_small, polynomial(_BENDS[0], near), (xp.expm1(far) - far) / far**2)


def _excess(step: Array, q: Array) -> Array:
    """(exp(q step) - 1 - q step) / q², to some 1e-13 times the step."""
    if not is_on_host() or np.abs(q).min(initial=1) < 1e-3:
        return step**2 * _bend(q * step)
    u = np.minimum(q * step, _MOST)
    return (np.expm1(u) - u) * q**-2


def exp_remainders(u: Array, most: float = _MOST) -> tuple[list[Array], list[Array]]:
    """(exp(u) - 1) / u and (exp(u) - 1 - u) / u², each with its two derivatives."""
    is_small = xp.abs(u) < 0.1
    near, far = xp.where(is_small, u, 0), xp.where(is_small, 1, xp.minimum(u, most))
    inverse, power = 1 / far, xp.exp(far)
    series = [polynomial(coefficients, near) for coefficients in _BENDS]
    rises = [xp.expm1(far) * inverse]
    bends = [(rises[0] - 1) * inverse]
    for order in (1, 2):
        rises.append((power - order * rises[-1]) * inverse)
        bends.append((rises[-1] - order * bends[-1]) * inverse)
    small = [1 + near * series[0], series[0] + near * series[1], 2 * series[1] + near * series[2]]
    return (
        [xp.where(is_small, *pair) for pair in zip(small, rises, strict=True)],
        [xp.where(is_small, *pair) for pair in zip(series, bends, strict=True)],
    )


def _stirling_error(q: Array, order: int = 0) -> Array:
    """What Stirling's formula lacks of log Γ(k), at k = 1 / q²; or its first or second derivative by q."""
    is_small = xp.abs(q) < 0.25
    near, far = xp.where(is_small, q, 0), xp.where(is_small, 1, q)
    k = 1 / far**2
    if order == 0:
        exact = special.gammaln(k) - (k - 0.5) * xp.log(k) + k - LOG_ROOT_2PI
    else:
        slope = special.digamma(k) - xp.log(k) + 0.5 / k
        exact = -2 * k / far * slope if order == 1 else k**2 * (6 * slope + 4 * k * special.zeta(2.0, k) - 4 - 2 / k)
    return xp.where(is_small, polynomial(_STIRLINGS[order], near), exact)


def log_density(z: Array, q: Array) -> Array:
    return -(z**2) * _bend(q * z) - _stirling_error(q) - LOG_ROOT_2PI


def log_density_parts(z: Array, q: Array) -> Array:
    (rise, rise_slope, _), bends = exp_remainders(q * z)
    if is_on_host():  # most rows share their shape, and SciPy's gamma functions are slow
        shapes, which = _distinct(q)
        constants = [_stirling_error(shapes, order)[which] for order in range(3)]
    else:
        constants = [_stirling_error(q, order) for order in range(3)]
    square = z * z
    value, by_q = square * bends[0] + constants[0] + LOG_ROOT_2PI, square * z * bends[1] + constants[1]
    by_zz, by_qq = xp.exp(xp.minimum(q * z, _MOST)), square**2 * bends[2] + constants[2]
    return -xp.stack([value, z * rise, by_q, by_zz, square * rise_slope, by_qq])


def _distinct(values: Array) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and the number of each entry among them."""
    if values.size and values.min() == values.max():
        return np.ravel(values)[:1], np.zeros(values.shape, np.intp)
    return np.unique(values, return_inverse=True)


def _integrate(z: Array, q: Array, side: Array, has_derivatives: bool) -> Array:
    """The parts of the log of the mass beyond z over the density at z. `side` is 1 for z >= 0 and -1 for z <= 0.

    By quadrature, because the incomplete gamma function has no second derivative by its shape in JAX or SciPy, and
    loses its digits near q = 0. The derivatives are moments of those of the integrand.
    """
    z, q = side * z, side * q
    slope, curvature = z + q * z**2 * _bend(q * z), xp.exp(xp.minimum(q * z, _MOST))
    reach = _reach(slope, curvature, q)
    shares, weights = (xp.asarray(v, z.dtype).reshape(-1, *[1] * z.ndim) for v in (_SHARES, _WEIGHTS))
    step = reach[None] * shares**3
    terms = 1.5 * weights * shares**2 * xp.exp(-slope[None] * step - curvature[None] * _excess(step, q[None]))
    total = terms.sum(axis=0)
    value = xp.log(reach * total)
    if not has_derivatives:
        return value[None]

    def mean(values: Array) -> Array:
        return (terms * values).sum(axis=0) / total

    # Those of the fall in the log-density. By z it is exp(q z) (exp(q step) - 1) / q.
    (rises, _), (_, bends) = exp_remainders(q * z), exp_remainders(q[None] * step)
    at, grown = z[None], curvature[None] * step
    scaled = [grown * step * bends[0], grown * step**2 * bends[1]]
    by_z, inner = grown + q[None] * scaled[0], at * scaled[0] + scaled[1]
    by_q = (z**2 * rises[1])[None] * step + inner
    by_qq = (z**2 * z * rises[2])[None] * step + at * (inner + scaled[1]) + grown * step**2 * step * bends[2]
    mean_z, mean_q = mean(by_z), mean(by_q)
    off_z, off_q = by_z - mean_z[None], by_q - mean_q[None]
    cross = mean(off_z * off_q - scaled[0] - q[None] * scaled[1]) - z * mean_z
    seconds = mean(off_z**2) - q * mean_z, cross, mean(off_q**2 - by_qq)
    return xp.stack([value, -side * mean_z, -side * mean_q, *seconds])


def _reach(slope: Array, curvature: Array, q: Array) -> Array:
    """The step in which the log-density falls by `_DEPTH`, or a little more.

    The fall is convex, so Newton's method stays above that step once it starts from a bound.
    """
    if not is_on_host():
        slope, curvature, q = jax.lax.stop_gradient((slope, curvature, q))
    depth, size = _DEPTH / xp.maximum(curvature, 1e-20), xp.maximum(xp.abs(q), 1e-6)
    root = xp.sqrt(2 * depth)
    step = xp.where(q > 0, xp.log1p(size * root + size**2 * depth) / size, root + size * depth)
    step = xp.minimum(step, _DEPTH / slope.clip(1e-30))
    for _ in range(3):
        excess = curvature * _excess(step, q)
        step = step - (step * slope + excess - _DEPTH) / (slope + step * curvature + q * excess)
    return step


def log_ratio_parts(z: Array, q: Array, has_derivatives: bool = True) -> Array:
    """Those of the log of the tail on the far side of z from the mode, over the density at z.

    Where many rows share a shape, the host integrates only at a few points, and interpolates between them.
    """
    integrate = partial(_integrate, has_derivatives=has_derivatives)
    panels = _Panels.of(z, q) if is_on_host() and z.size > 20 * len(_POINTS) else None
    if panels is None:
        return in_pieces(integrate, 256 if has_derivatives else 1024, z, q, xp.where(z < 0, -1, 1).astype(z.dtype))
    parts = in_pieces(integrate, 256, *np.broadcast_arrays(panels.z, panels.q, panels.side))
    first = parts[:, :1]  # taken off, since the powers would magnify its round-off
    powers = _TO_POWERS @ (parts - first)
    powers[:, -1:] += first
    return in_pieces(partial(_interpolate, powers), 4096, panels.number, panels.position)


class _Panels(NamedTuple):
    """Stretches of z, each for one shape, that hold some rows.

    Attributes:
        z: Their points, shape (points, panels).
        q: Their shapes.
        side: The sign of z in each.
        number: The panel of each row.
        position: Where it lies in that, from -1 to 1.
    """

    z: np.ndarray
    q: np.ndarray
    side: np.ndarray
    number: np.ndarray
    position: np.ndarray

    @classmethod
    def of(cls, z: Array, q: Array) -> Self | None:
        """None if they would have more points than there are rows."""
        shapes, which = _distinct(q)
        stretches = np.maximum(np.abs(shapes), 1)
        position = np.arcsinh(z * stretches[which]) * _PANELS
        cell = np.floor(np.nan_to_num(position, posinf=0, neginf=0))
        least, count = cell.min(), int(np.ptp(cell)) + 1
        if len(shapes) * count > 4 * z.size:
            return None
        keys = which * count + (cell - least).astype(np.intp)
        is_used = np.bincount(keys.ravel()) > 0
        shape, start = np.divmod(np.flatnonzero(is_used), count)
        if len(shape) * len(_POINTS) > z.size:
            return None
        points = np.sinh((start + least + (1 + _POINTS[:, None]) / 2) / _PANELS) / stretches[shape]
        sides = np.where(start + least < 0, -1.0, 1.0)
        return cls(points, shapes[shape], sides, (np.cumsum(is_used) - 1)[keys], 2 * (position - cell) - 1)


def _interpolate(powers: Array, panel: Array, t: Array) -> Array:
    """`powers` holds polynomials, shape (parts, terms, panels)."""
    total = powers[:, 0].take(panel, axis=1, mode="clip")
    for order in range(1, len(_POINTS)):
        total *= t
        total += powers[:, order].take(panel, axis=1, mode="clip")
    return total


class GammaError(NamedTuple):
    """An `Error` with its mode at 0: the logarithm of a gamma variable of mean 1 and shape 1 / q², over q."""

    q: Array

    def log_density(self, z: Array) -> Array:
        return log_density(z, self.q)

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        outer = self.log_density(z) + self._log_ratio(z)
        inner = log1mexp(outer)
        return xp.where(z < 0, outer, inner), xp.where(z < 0, inner, outer)

    def log_hazard(self, z: Array) -> Array:
        density, ratio = self.log_density(z), self._log_ratio(z)
        return xp.where(z < 0, density - log1mexp(density + ratio), -ratio)

    def _log_ratio(self, z: Array) -> Array:
        z, q = xp.broadcast_arrays(z, self.q)
        return log_ratio_parts(z, q, has_derivatives=False)[0]
