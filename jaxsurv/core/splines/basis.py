"""B-splines and their exact integrals."""

from dataclasses import dataclass, field

import jax
import numpy as np

from jaxsurv.core.backend import Array, add_arrays, gather, is_on_host, xp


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
        knots = _clamped(self.breaks, self.degree)
        return xp.stack([knots[r : r + self.size] for r in range(self.degree + 2)]).mean(axis=0)

    def value(self, time: Array, coefficients: Array) -> Array:
        """The spline at `time`."""
        if coefficients.ndim > 1:
            return xp.tensordot(self.table(time), coefficients, (0, 0))
        return self.at(time, coefficients)

    def integral(self, time: Array, coefficients: Array) -> Array:
        """The spline's integral up to `time`, which is a spline of one degree more."""
        if coefficients.ndim == 1:
            return self.up_to(time, coefficients)
        return xp.tensordot(self.integral_table(time), coefficients, (0, 0))

    def at(self, time: Array, coefficients: Array) -> Array:
        """`value` for coefficients of shape (..., size), whose other axes broadcast against the times."""
        return xp.where(time < self.breaks[0], 0, _combine(*_de_boor(self.breaks, self.degree, time), coefficients))

    def up_to(self, time: Array, coefficients: Array) -> Array:
        """`integral` for such coefficients."""
        if is_on_host() and coefficients.ndim == 4 and coefficients.shape[2] == 1 and np.shape(time)[:-2] == (1,):
            draws, rows = coefficients.shape[:2]
            if min(draws, rows) > 1:  # each row's draws at the same times make one matrix product
                table = self.integral_table(time[0]).swapaxes(0, 1)
                return (coefficients[:, :, 0].swapaxes(0, 1) @ table).swapaxes(0, 1)
        areas = xp.cumsum(coefficients * self._areas.reshape(*[1] * (coefficients.ndim - 1), -1), axis=-1)
        sums = xp.concatenate([xp.zeros_like(areas[..., :1]), areas], axis=-1)
        beyond = xp.maximum(time - self.breaks[-1], 0) * coefficients[..., -1]
        return _combine(*_de_boor(self.breaks, self.degree + 1, time), sums) + beyond

    def table(self, time: Array) -> Array:
        """Each basis function at `time`, along a new first axis."""
        piece, basis = _de_boor(self.breaks, self.degree, time)
        return _spread(piece, [xp.where(time < self.breaks[0], 0, value) for value in basis], self.size)

    def integral_table(self, time: Array) -> Array:
        """The same for their integrals."""
        higher = _spread(*_de_boor(self.breaks, self.degree + 1, time), self.size + 1)
        sums = xp.triu(xp.ones((self.size, self.size + 1), higher.dtype), 1) * self._areas[:, None]
        within, beyond = xp.tensordot(sums, higher, 1), xp.maximum(time - self.breaks[-1], 0)
        return xp.concatenate([within[:-1], within[-1:] + beyond[None]])

    @property
    def _areas(self) -> Array:
        knots, order = _clamped(self.breaks, self.degree), self.degree + 1
        return (knots[order:] - knots[:-order]) / order


def _clamped(breaks: Array, degree: int) -> Array:
    return xp.asarray(breaks)[np.arange(-degree, len(breaks) + degree).clip(0, len(breaks) - 1)]


def _de_boor(breaks: Array, degree: int, time: Array) -> tuple[Array, list[Array]]:
    """The first of the degree + 1 B-splines that are not 0 at each time, and their values."""
    time = xp.minimum(xp.maximum(time, breaks[0]), breaks[-1])
    options = {} if is_on_host() else {"method": "compare_all"}
    piece = xp.minimum(xp.searchsorted(breaks[1:], time, side="right", **options), len(breaks) - 2)
    knots = _clamped(breaks, degree)
    before = [time - knots[degree - r :][piece] for r in range(degree)]
    after = [knots[degree + 1 + r :][piece] - time for r in range(degree)]
    basis = [xp.ones_like(time)]
    for level in range(degree):
        shares = [value / (after[r] + before[level - r]) for r, value in enumerate(basis)]
        falling = [share * after[r] for r, share in enumerate(shares)]
        rising = [share * before[level - r] for r, share in enumerate(shares)]
        basis = [falling[0], *map(xp.add, falling[1:], rising), rising[-1]]
    return piece, basis


def _combine(piece: Array, basis: list[Array], coefficients: Array) -> Array:
    if is_on_host() and piece.ndim > 1 and len(piece) == 1 and coefficients[0].size == coefficients.shape[-1]:
        # Many draws at the same times make one matrix product.
        table = _spread(piece[0], [value[0] for value in basis], coefficients.shape[-1])
        return np.tensordot(coefficients.reshape(len(coefficients), -1), table, 1)
    return add_arrays(value * gather(coefficients, piece + r) for r, value in enumerate(basis))


def _spread(piece: Array, basis: list[Array], size: int) -> Array:
    """A table with a first axis for all `size` B-splines."""
    if not is_on_host():
        position = xp.arange(size, dtype=piece.dtype).reshape(-1, *[1] * piece.ndim) - piece[None]
        return add_arrays(xp.where(position == r, value[None], 0) for r, value in enumerate(basis))
    table, places = np.zeros(size * piece.size), piece.ravel() * piece.size + np.arange(piece.size)
    for r, value in enumerate(basis):
        table[r * piece.size :][places] = value.ravel()
    return table.reshape(size, *piece.shape)
