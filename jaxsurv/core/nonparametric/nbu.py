"""Lee's estimators for lifetimes that are new better than used: S(x + y) <= S(x) S(y).

Each function takes a cumulative hazard on a uniform grid that starts at 0.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import sizes
from jaxsurv.core.backend import Array, is_on_host, xp


def _least_over_shifts(values: Array, offsets: Array) -> Array:
    """At each k, the least of values[k] and all values[k + shift] - offsets[shift], with memory linear in the grid."""
    size = values.shape[-1]
    if is_on_host():
        values, offsets = np.ascontiguousarray(values.T), offsets.T  # each step then takes one block of a stack
        least = values.copy()
        for shift in range(size):
            np.minimum(least[: size - shift], values[shift:] - offsets[shift], out=least[: size - shift])
        return least.T
    width = min(size, sizes.current().shifts)
    padded = jnp.pad(values, (0, size), constant_values=jnp.inf)

    def shifted(shift: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(padded, shift, size) - offsets[shift]

    def lower(step: Array, least: Array) -> Array:
        if width == 1:
            return jnp.minimum(least, shifted(step))
        shifts = jnp.minimum(step * width + jnp.arange(width), size - 1)
        return jnp.minimum(least, jax.vmap(shifted)(shifts).min(axis=0))

    return jax.lax.fori_loop(0, -(-size // width), lower, values)


def _least_increment(hazard: Array) -> Array:
    """H_L(x), the least of H(x + y) - H(y). It is superadditive, and equals H if H is."""
    return _least_over_shifts(xp.asarray(hazard), xp.asarray(hazard))


def _greatest_split(hazard: Array) -> Array:
    """H_M(x), the greatest of H(x - t) + H(t)."""
    return -_least_over_shifts(-xp.flip(hazard, -1), xp.asarray(hazard))[..., ::-1]


def nbu(hazard: Array, alpha: Array | float = 0.6, enforce: bool = True) -> Array:
    """The weighted estimate H_M^alpha * H_L^(1 - alpha). `enforce` makes it exactly superadditive."""
    weighted = _greatest_split(hazard) ** alpha * _least_increment(hazard) ** (1 - alpha)
    return _least_increment(weighted) if enforce else weighted


def nbu_departure(hazard: Array) -> Array:
    """The largest S(x + y) - S(x) S(y), which is 0 for an NBU curve."""
    return (xp.exp(-hazard) - xp.exp(-_greatest_split(hazard))).max()
