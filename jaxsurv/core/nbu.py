"""Lee's estimators for lifetimes that are new better than used: S(x + y) <= S(x) S(y).

Each function takes a cumulative hazard on a uniform grid that starts at 0.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def _over_shifts(values: Array, fill: float, combine: Callable[[Array, Array, Array], Array], start: Array) -> Array:
    """Fold `combine(result, values[k + shift], shift)` over all shifts, with memory linear in the grid."""
    size = len(values)
    padded = jnp.pad(values, (0, size), constant_values=fill)
    return jax.lax.fori_loop(
        0, size, lambda shift, result: combine(result, jax.lax.dynamic_slice_in_dim(padded, shift, size), shift), start
    )


def least_increment(hazard: Array) -> Array:
    """H_L(x), the least of H(x + y) - H(y). It is superadditive, and equals H if H is."""
    return _over_shifts(hazard, jnp.inf, lambda least, later, y: jnp.minimum(least, later - hazard[y]), hazard)


def greatest_split(hazard: Array) -> Array:
    """H_M(x), the greatest of H(x - t) + H(t)."""
    flipped = hazard[::-1]
    found = _over_shifts(flipped, -jnp.inf, lambda most, earlier, t: jnp.maximum(most, earlier + hazard[t]), flipped)
    return found[::-1]


def nbu(hazard: Array, alpha: Array | float = 0.6, enforce: bool = True) -> Array:
    """The weighted estimate H_M^alpha * H_L^(1 - alpha). `enforce` makes it exactly superadditive."""
    weighted = greatest_split(hazard) ** alpha * least_increment(hazard) ** (1 - alpha)
    return least_increment(weighted) if enforce else weighted


def nbu_departure(hazard: Array) -> Array:
    """The largest S(x + y) - S(x) S(y), which is 0 for an NBU curve."""
    return (jnp.exp(-hazard) - jnp.exp(-greatest_split(hazard))).max()
