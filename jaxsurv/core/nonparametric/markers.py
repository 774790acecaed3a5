"""Least squares for many units' marker paths at once."""

import jax
import jax.numpy as jnp
from jax import Array


def path_coefficients(basis: Array, marker: Array, unit: Array, units: int) -> Array:
    """Regress `marker` on `basis`, shape (visits, p), within each unit numbered 0 to `units` - 1.

    A unit whose visits do not determine all p coefficients gets NaN. Gram-Schmidt runs in all units
    together, so nothing is padded to the longest path and no condition number is squared.
    """
    size = basis.shape[1]

    def totals(values: Array) -> Array:
        return jax.ops.segment_sum(values, unit, units)

    def sweep(columns: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        products = totals(columns * columns[:, j, None])
        slopes = products / jnp.where(products[:, j] > 0, products[:, j], 1)[:, None]
        slopes = jnp.where(jnp.arange(size + 1)[None] > j, slopes, 0)
        return columns - slopes[unit] * columns[:, j, None], (slopes, products[:, j])

    slopes, left = jax.lax.scan(sweep, jnp.column_stack([basis, marker]), jnp.arange(size))[1]
    slopes = slopes.transpose(1, 0, 2)
    coef = jax.scipy.linalg.solve_triangular(slopes[..., :size], slopes[..., size:], unit_diagonal=True)[..., 0]
    determined = (jnp.finfo(basis.dtype).eps ** 1.5 * totals(basis**2) < left.T).all(axis=1)
    return jnp.where((determined & (totals(jnp.ones_like(marker)) >= size))[:, None], coef, jnp.nan)
