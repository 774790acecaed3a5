"""B-splines and their exact integrals."""

from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BSpline:
    """The clamped B-splines on increasing `breaks`, both ends included.

    A spline is 0 before the first break and keeps its last value after the last one. Coefficients have
    shape (size, ...), so the identity matrix gives the basis itself.
    """

    breaks: Array
    degree: int = field(default=3, metadata={"static": True})

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.breaks.shape[-1] - 1 + self.degree

    @property
    def centres(self) -> Array:
        """The centre of mass of each basis function."""
        knots = jnp.pad(self.breaks, self.degree, mode="edge")
        return jnp.stack([knots[r : r + self.size] for r in range(self.degree + 2)]).mean(axis=0)

    def value(self, time: Array, coefficients: Array) -> Array:
        """The spline at `time`."""
        inside = _de_boor(self.breaks, self.degree, time, coefficients)
        return jnp.where(_widen(time < self.breaks[0], coefficients), 0, inside)

    def integral(self, time: Array, coefficients: Array) -> Array:
        """The spline's integral up to `time`, which is a spline of one degree more."""
        knots, order = jnp.pad(self.breaks, self.degree, mode="edge"), self.degree + 1
        areas = coefficients * _widen((knots[order:] - knots[:-order]) / order, coefficients)
        sums = jnp.concatenate([jnp.zeros_like(areas[:1]), jnp.cumsum(areas, axis=0)])
        beyond = _widen(jnp.maximum(time - self.breaks[-1], 0), coefficients)
        last = jnp.broadcast_to(coefficients[-1], jnp.shape(time) + coefficients.shape[1:])
        return _de_boor(self.breaks, order, time, sums) + beyond * last


def _widen(values: Array, coefficients: Array) -> Array:
    return jnp.reshape(values, jnp.shape(values) + (1,) * (coefficients.ndim - 1))


def _de_boor(breaks: Array, degree: int, time: Array, coefficients: Array) -> Array:
    """Combine the degree + 1 coefficients whose B-splines are not 0 at each time."""
    time = jnp.clip(time, breaks[0], breaks[-1])
    piece = jnp.minimum(jnp.searchsorted(breaks[1:], time, side="right", method="compare_all"), len(breaks) - 2)
    knots = jnp.pad(breaks, degree, mode="edge")
    before = [time - knots[piece + degree - r] for r in range(degree)]
    after = [knots[piece + degree + 1 + r] - time for r in range(degree)]
    basis = [jnp.ones_like(time)]
    for level in range(degree):
        shares = [value / (after[r] + before[level - r]) for r, value in enumerate(basis)]
        falling = [share * after[r] for r, share in enumerate(shares)]
        rising = [share * before[level - r] for r, share in enumerate(shares)]
        basis = [falling[0], *map(jnp.add, falling[1:], rising), rising[-1]]
    return reduce(jnp.add, (_widen(value, coefficients) * coefficients[piece + r] for r, value in enumerate(basis)))
