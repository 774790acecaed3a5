"""Effects that change with time: a covariate multiplies each of a spline hazard's coefficients by its own factor.

The logarithms of those factors are a random walk along the coefficients, less its mean.
"""

import numpy as np

from jaxsurv.core.backend import Array, pad, xp
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.regression.chain import Levels, RowDerivatives
from jaxsurv.core.regression.layout import WALK_TERMS


def walk_basis(size: int) -> np.ndarray:
    """The leading terms of a centred walk's cosine series. With standard normal weights it gains variance 1 in all."""
    order = np.pi * np.arange(1, WALK_TERMS + 1)[:, None]
    return np.sqrt(2) * np.cos(order * (np.arange(size) + 0.5) / size) / order * (order < np.pi * size)


def log_factors(params: Array, x: Array, size: int) -> Array:
    """What rows with the columns `x` add to the log of each of `size` coefficients, along a new last axis."""
    walks = params.reshape(*params.shape[:-1], -1, WALK_TERMS) @ xp.asarray(walk_basis(size), params.dtype)
    return x @ walks if params.ndim == 1 else (x[..., None, :] @ walks)[..., 0, :]


def widen(rows: RowDerivatives, coefficients: Array, x: Array) -> RowDerivatives:
    """With each column's log factors as further levels."""

    def widened(table: Array) -> Array:
        return xp.concatenate([table, *(table * coefficients[:, None, None] * column[None, None] for column in x.T)])

    return rows._replace(tables=[widened(table) for table in rows.tables])


def add_curvature(total: Derivatives, rows: RowDerivatives, levels: Levels, x: Array, weights: Array) -> Derivatives:
    """The likelihood is not linear in the log factors, as it is in the coefficients."""
    size, columns = len(levels.values), xp.concatenate([xp.ones_like(x.T[:1]), x.T])
    count, plain = len(columns), rows._replace(tables=[table[:size] for table in rows.tables])
    (moments,) = plain.across([(columns[:, None] * columns[None]).reshape(count**2, -1)], weights)
    is_factor = (xp.arange(count) > 0).astype(int)
    by_order = xp.stack([0 * levels.values, xp.ones(size, levels.values.dtype), levels.values])
    diagonals = moments.reshape(count, count, size) * by_order[is_factor[:, None] + is_factor[None]]
    more = xp.einsum("abj,jk->ajbk", diagonals, xp.eye(size, dtype=x.dtype)).reshape(count * size, count * size)
    return total._replace(hessian=total.hessian + pad(more, (len(total.hessian) - len(more), 0)))


def jacobian(columns: int, levels: Levels) -> Array:
    """That of the log factors by their parameters."""
    return xp.asarray(np.kron(np.eye(columns), walk_basis(len(levels.values)).T), levels.values.dtype)
