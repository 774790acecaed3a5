"""From each row's derivatives by its predictors to those by the parameters, effects that vary with time too.

Per-row arrays have the axes (nodes, rows). There is one node, unless a frailty is being integrated out.

An effect that varies with time multiplies each coefficient of a spline hazard by a factor. The logarithms of those
factors are a random walk along the coefficients, less its mean.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.backend import Array, pad, xp
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.predictors import WALK_TERMS


class Levels(NamedTuple):
    """The numbers that a kernel's likelihood is linear in: a mixture's weights, or a spline's coefficients.

    Attributes:
        values: The levels.
        jacobian: Their derivatives by the kernel's own parameters.
        curvature: Gives the sum of their second derivatives, each times the gradient by that level.
    """

    values: Array
    jacobian: Array
    curvature: Callable[[Array], Array]

    @classmethod
    def plain(cls, values: Array) -> "Levels":
        """Levels that are their own parameters."""
        return cls(values, xp.eye(len(values), dtype=values.dtype), lambda gradient: 0 * xp.outer(gradient, gradient))


class ImplicitTable(NamedTuple):
    """A table that is never written out. `products` multiplies a matrix, (any, nodes * rows), by its transpose."""

    shape: tuple[int, ...]
    products: Callable[[Array], Array]


class RowDerivatives(NamedTuple):
    """Each row's log-likelihood with its derivatives.

    Attributes:
        value: The log-likelihood.
        slopes: Its derivative by each predictor.
        curvatures: The second derivatives: for each predictor, by it and by each one up to it.
        tables: Arrays of shape (levels, nodes or 1, rows), of which the derivatives by the levels are combinations.
            One that enters neither the gradient nor `bend` may be an `ImplicitTable`.
        factors: For each table, its factor in the gradient by the levels, and then in the derivative of that by
            each predictor. None is 0.
        bend: The Hessian by the levels is this times the outer product of the first table.
    """

    value: Array
    slopes: Sequence[Array]
    curvatures: Sequence[Sequence[Array]]
    tables: Sequence[Any] = ()
    factors: Sequence[Sequence[Array | None]] = ()
    bend: Array | float = 0.0

    def total(self, designs: Sequence[Array], weights: Array) -> Derivatives:
        """The weighted sum, by the coefficients and then the levels. Each design has the shape (columns, rows)."""
        gradient = [design @ _over_nodes(weights * slope) for design, slope in zip(designs, self.slopes, strict=True)]
        blocks: list[list[Array]] = [[] for _ in designs]
        for i, seconds in enumerate(self.curvatures):
            for j, second in enumerate(seconds):
                block = (designs[i] * _over_nodes(weights * second)[None]) @ designs[j].T
                blocks[j].append(block.T)
                if j < i:
                    blocks[i].append(block)
        if self.tables:
            by_levels, *cross = self.across([xp.ones_like(weights[:1]), *designs], weights)
            first = self.tables[0]
            bent = first * _like(first, weights * self.bend)[None]
            gradient.append(by_levels[0])
            blocks = [[*row, more] for row, more in zip(blocks, cross, strict=True)]
            blocks.append([*(more.T for more in cross), _flat(bent) @ _flat(first).T])
        hessian = xp.concatenate([xp.concatenate(row, axis=1) for row in blocks])
        return Derivatives((weights * self.value).sum(), xp.concatenate(gradient), hessian)

    def across(self, designs: Sequence[Array], weights: Array) -> list[Array]:
        """For each design, its products with the tables under the factors of the same position."""
        totals: list[Any] = [0.0] * len(designs)
        for table, factors in zip(self.tables, self.factors, strict=True):
            used = {at: factor for at, factor in enumerate(factors[: len(designs)]) if factor is not None}
            if not used:
                continue
            weighted = [designs[at][:, None] * _like(table, weights * factor)[None] for at, factor in used.items()]
            flat = _flat(xp.concatenate(weighted))  # so each table is read once
            products = table.products(flat) if isinstance(table, ImplicitTable) else flat @ _flat(table).T
            start = 0
            for at in used:
                totals[at] = totals[at] + products[start : start + len(designs[at])]
                start += len(designs[at])
        return totals

    def scores(self, designs: Sequence[Array], weights: Array) -> Array:
        """Each row's gradient, summed over the nodes with these weights: shape (coefficients and levels, rows)."""
        parts = [design * _over_nodes(weights * s)[None] for design, s in zip(designs, self.slopes, strict=True)]
        pairs = [(table, f[0]) for table, f in zip(self.tables, self.factors, strict=True) if f[0] is not None]
        by_levels = [xp.einsum("lnr,nr->lr", table, _like(table, weights * factor)) for table, factor in pairs]
        return xp.concatenate([*parts, sum(by_levels)] if by_levels else parts)


def _over_nodes(values: Array) -> Array:
    return values[0] if len(values) == 1 else values.sum(axis=0)


def _like(table: Array | ImplicitTable, values: Array) -> Array:
    """Per-row values, summed over the nodes if those share the table."""
    return values if table.shape[1] == len(values) else values.sum(axis=0, keepdims=True)


def _flat(table: Array) -> Array:
    return table.reshape(len(table), table.shape[1] * table.shape[2])


def _walk_basis(size: int) -> np.ndarray:
    """The leading terms of a centred walk's cosine series. With standard normal weights it gains variance 1 in all."""
    order = np.pi * np.arange(1, WALK_TERMS + 1)[:, None]
    return np.sqrt(2) * np.cos(order * (np.arange(size) + 0.5) / size) / order * (order < np.pi * size)


def log_factors(params: Array, x: Array, size: int) -> Array:
    """What rows with the columns `x` add to the log of each of `size` coefficients, along a new last axis."""
    walks = params.reshape(*params.shape[:-1], -1, WALK_TERMS) @ xp.asarray(_walk_basis(size), params.dtype)
    return x @ walks if params.ndim == 1 else (x[..., None, :] @ walks)[..., 0, :]


def widen(rows: RowDerivatives, coefficients: Array, x: Array) -> RowDerivatives:
    """With each column's log factors as further levels."""

    def widened(table: Array) -> Array:
        return xp.concatenate([table, *(table * coefficients[:, None, None] * column[None, None] for column in x.T)])

    return rows._replace(tables=[widened(table) for table in rows.tables])


def add_curvature(total: Derivatives, rows: RowDerivatives, levels: Levels, x: Array, weights: Array) -> Derivatives:
    """The likelihood is not linear in the log factors, as it is in the coefficients."""
    columns = xp.concatenate([xp.ones_like(x.T[:1]), x.T])
    size, count = len(levels.values), len(columns)
    plain = rows._replace(tables=[table[:size] for table in rows.tables])
    (moments,) = plain.across([(columns[:, None] * columns[None]).reshape(count**2, -1)], weights)
    is_factor = (xp.arange(count) > 0).astype(int)
    by_order = xp.stack([0 * levels.values, xp.ones(size, levels.values.dtype), levels.values])
    diagonals = moments.reshape(count, count, size) * by_order[is_factor[:, None] + is_factor[None]]
    more = xp.einsum("abj,jk->ajbk", diagonals, xp.eye(size, dtype=x.dtype)).reshape(count * size, count * size)
    return total._replace(hessian=total.hessian + pad(more, (len(total.hessian) - len(more), 0)))


def varying_jacobian(columns: int, levels: Levels) -> Array:
    """That of the log factors by their parameters."""
    return xp.asarray(np.kron(np.eye(columns), _walk_basis(len(levels.values)).T), levels.values.dtype)
