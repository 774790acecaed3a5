"""The chance of each row's span under each normal component of a mixture.

Traced code, and the host on a few rows, work out every component at every end. On more rows the host cuts the line into
cells, in which all components are polynomials. One matrix product then serves all the ends in a cell.
"""

import math
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxsurv.core.aft.families import Span
from jaxsurv.core.backend import Array, is_on_host, xp
from jaxsurv.core.regression.derivatives import ImplicitTable
from jaxsurv.core.special import LOG_ROOT_2PI, flushed_exp, signed_mills_ratio

_FAR = 1e3  # an absent end is put this many deviations out, where every density is 0

_TERMS = 16  # of the polynomials. A cell is one standard deviation of a component wide
_MARGIN = 12  # cells beyond the outermost components
_LEAST_CHANCE = 1e-13  # a smaller one may come from components so far away that the polynomials lose digits
_ROWS_PER_CELL = 2  # from which they save time
_MOST_SIZE = 30_000  # cells times components


class Chances(NamedTuple):
    """For a point, read density for chance. All are multiplied by exp(`shift`), so that none underflows.

    Attributes:
        components: The chance under each, shape (components, nodes, rows).
        mixture: That under the mixture.
        shift: See above.
        ends: For each end, the first and the second derivative of `mixture` by it.
        slopes: For each end, the derivative of `components` by it.
    """

    components: Array
    mixture: Array
    shift: Array | float
    ends: list[tuple[Array, Array]]
    slopes: list[Array | ImplicitTable]


def chances(span: Span, weights: Array, means: np.ndarray, sd: float) -> Chances:
    cells = (means[-1] - means[0]) / sd + 2 * _MARGIN
    if is_on_host() and span.a.size > _ROWS_PER_CELL * cells and cells * len(means) < _MOST_SIZE:
        return _by_cells(span, weights, means, sd)
    return _by_components(span, weights, means, sd)


def _by_components(span: Span, weights: Array, centres: np.ndarray, sd: float) -> Chances:
    means, point = xp.asarray(centres, weights.dtype), span.point
    b = xp.where(span.has_b, span.a if span.b is None else span.b, xp.maximum(span.a, 0) + _FAR)
    a = xp.where(span.has_a, span.a, xp.minimum(b, 0) - _FAR)
    shift = (xp.maximum(0, xp.maximum(a - means[-1], means[0] - xp.where(point, a, b))) / sd) ** 2 / 2
    level = shift - (LOG_ROOT_2PI + math.log(sd))
    # For each end and component: the distance, the density, and the tail beyond over sd, negative if it is the left.
    z = a[None] if span.b is None else xp.array([a, b])
    u = (z * (1 / sd))[:, None] - (means * (1 / sd))[None, :, None, None]
    density = flushed_exp(level[None, None] - 0.5 * u * u)
    tails, falling = density * signed_mills_ratio(u), density * u * (1 / sd)

    def mixed(table: Array) -> Array:
        return (weights @ table.reshape(len(weights), -1)).reshape(a.shape)

    # A component counts whole, less its two tails, when its mean lies inside the span.
    outer, is_inside, slopes, bends = tails[0], u[0] < 0, [-density[0]], [mixed(falling[0])]
    if span.b is not None:
        outer, is_inside = outer - tails[1], is_inside & (u[1] >= 0)
        slopes, bends = [*slopes, density[1]], [*bends, -mixed(falling[1])]
    components = outer * sd + is_inside.astype(weights.dtype)
    if not is_on_host() or point.any():
        components = xp.where(point[None], density[0], components)
        slopes[0] = -xp.where(point[None], falling[0], density[0])
        bends[0] = xp.where(point, (mixed(falling[0] * u[0]) - mixed(density[0]) / sd) / sd, bends[0])
    ends = [(mixed(slope), bend) for slope, bend in zip(slopes, bends, strict=True)]
    return Chances(components, mixed(components), shift, ends, list(slopes))


@lru_cache(maxsize=2)
def _polynomials(means: tuple[float, ...], sd: float) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of the first cell; the polynomials, (kinds * cells, terms, components); and what takes their slopes.

    Cell 0 starts at 0, and each runs from -1 to 1. The kinds are what an end adds to a chance: the upper tail, less 1
    left of 0 so that it keeps its digits; that plus 1, for a span across 0; the density; and minus the first.
    """
    first, last = math.floor(means[0] / sd) - _MARGIN, math.ceil(means[-1] / sd) + _MARGIN
    points = np.cos(np.linspace(0, np.pi, _TERMS))  # these include the ends, so neighbours meet
    middles = np.arange(first, last)[:, None, None] + 0.5
    u, side = middles + points[:, None] / 2 - np.array(means) / sd, np.sign(middles)
    tails = side * ndtr(-side * u)
    values = np.concatenate([tails, ndtr(-u), np.exp(-(u**2) / 2 - LOG_ROOT_2PI) / sd, -tails])
    values[np.abs(values) < 1e-100] = 0  # products of such are slow
    return first, np.linalg.solve(np.vander(points, increasing=True), values), np.diag(np.arange(1, _TERMS) * 2 / sd, 1)


class _Cells(NamedTuple):
    """Some ends, sorted by cell.

    Attributes:
        order: The ends in that order.
        used: The cells that have any.
        members: Where those of each are.
        powers: Those of each end's position in its cell, shape (terms, ends).
    """

    order: np.ndarray
    used: np.ndarray
    members: list[slice]
    powers: np.ndarray

    @classmethod
    def of(cls, cell: np.ndarray, position: np.ndarray) -> "_Cells":
        order, counts = np.argsort(cell.astype(np.uint16), kind="stable"), np.bincount(cell)
        used = np.flatnonzero(counts)
        stops = counts[used].cumsum().tolist()
        powers = np.empty((_TERMS, len(cell)))
        powers[0], powers[1] = 1, position[order]
        for known in (1, 2, 4, 8):
            more = powers[known + 1 : 2 * known + 1]
            np.multiply(powers[1 : len(more) + 1], powers[known], out=more)
        return cls(order, used, list(map(slice, [0, *stops], stops)), powers)

    def evaluate(self, polynomials: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
        """Those of the cells that are used, into `out`, which has a row for each end as they were given."""
        powers = self.powers.T
        for members, coefficients in zip(self.members, polynomials, strict=True):
            np.matmul(powers[members], coefficients, out=work[members])
        out[self.order] = work

    def products(self, polynomials: np.ndarray, slope: np.ndarray, matrix: Array) -> np.ndarray:
        """`matrix` times the polynomials' slopes at the ends."""
        ordered, powers = matrix.take(self.order, axis=1), self.powers.T
        moments = np.array([ordered[:, members] @ powers[members] for members in self.members]) @ slope
        return moments.transpose(1, 0, 2).reshape(len(matrix), -1) @ polynomials.reshape(-1, polynomials.shape[2])


def _by_cells(span: Span, weights: Array, means: np.ndarray, sd: float) -> Chances:
    first, polynomials, slope = _polynomials(tuple(means.tolist()), sd)
    shape, size, cells = span.a.shape, len(means), len(polynomials) // 4
    a = np.where(span.has_a, span.a, -np.inf)
    b = np.inf if span.b is None else np.where(span.has_b, span.b, np.inf)
    kinds = np.where(span.point, 2, (a < 0) & (b >= 0)).ravel(), np.array(3)
    sorted_ends = []
    for end, kind in zip([a] if span.b is None else [a, b], kinds, strict=False):
        position = np.fmin(np.fmax(np.ravel(end) / sd, first), first + cells - 1)
        cell = np.floor(position)
        sorted_ends.append(_Cells.of(cell.astype(np.intp) + (kind * cells - first), 2 * (position - cell) - 1))

    # After the components come the mixture and its two derivatives.
    work, *tables = np.empty((1 + len(sorted_ends), a.size, size + 3))
    used = [polynomials[each.used] for each in sorted_ends]
    for each, some, table in zip(sorted_ends, used, tables, strict=True):
        mixed = some @ weights
        more = np.stack([mixed, mixed @ slope.T, mixed @ (slope @ slope).T], axis=2)
        each.evaluate(np.concatenate([some, more], axis=2), work, table)
    ends = [table[:, size + 1 :].T.copy() for table in tables]
    if span.b is not None:
        tables[0] += tables[1]
    components, mixture, shift = tables[0].T[:size], tables[0][:, size].copy(), np.zeros(a.size)

    rest = np.flatnonzero(~(mixture > _LEAST_CHANCE) | np.isnan(span.a).ravel())
    rest_slopes: list[Array | ImplicitTable] = [np.zeros((size, 1, 0))] * len(ends)
    if len(rest):
        few = Span._make(None if part is None else np.broadcast_to(part, shape).ravel()[None, rest] for part in span)
        exact = _by_components(few, weights, means, sd)
        components[:, rest], mixture[rest], shift[rest] = exact.components[:, 0], exact.mixture, exact.shift
        for end, pair in zip(ends, exact.ends, strict=True):
            end[:, rest] = np.concatenate(pair)
        rest_slopes = exact.slopes

    def products(each: _Cells, some: np.ndarray, at_rest: Any, matrix: Array) -> np.ndarray:
        if not len(rest):
            return each.products(some, slope, matrix)
        others = np.array(matrix)
        others[:, rest] = 0
        return each.products(some, slope, others) + matrix[:, rest] @ at_rest[:, 0].T

    return Chances(
        components.reshape(size, *shape),
        mixture.reshape(shape),
        shift.reshape(shape),
        [(one.reshape(shape), two.reshape(shape)) for one, two in ends],
        [
            ImplicitTable((size, *shape), partial(products, *parts))
            for parts in zip(sorted_ends, used, rest_slopes, strict=True)
        ],
    )
