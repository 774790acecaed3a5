"""The Newton equations of the Turnbull likelihood, solved by conjugate gradients."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def solve_laplacian(
    first: Array,
    stop: Array,
    bend: Array,
    diagonal: Array,
    anchor: Array,
    residual: Array,
    free: Array,
    precision: Array,
    goal: Array,
) -> tuple[Array, Array]:
    """Find the change in the `free` jumps that removes `residual`, a gradient by the jumps.

    In the cumulative hazard the Hessian is a graph Laplacian: each row is an edge of weight `bend` from
    node `first` to node `stop`, and `anchor` is added to its diagonal. That diagonal preconditions the
    rough errors, and `diagonal`, the one in the jumps, the smooth errors.

    It stops when the residual's energy is below `goal`; an infinite goal becomes `precision` times the
    first energy. Returns the change and the goal.
    """
    size = len(free)
    rank = jnp.pad(jnp.cumsum(free, dtype=jnp.int32), (1, 0))  # nodes between two free jumps are one node
    first, stop, slot = rank[first], rank[stop], jnp.where(free, rank[:-1], size)
    bend, live, nodes = jnp.where(stop > first, bend, 0), jnp.arange(size) < rank[-1], jnp.zeros(size + 1, bend.dtype)
    anchor = nodes.at[rank[1:]].add(anchor)[1:]

    def pack(values: Array) -> Array:
        return jnp.zeros_like(values).at[slot].set(values, mode="drop")

    def invert(values: Array) -> Array:
        return jnp.where(live & (values > 0), 1 / values, 0)

    by_node = invert(nodes.at[first].add(bend).at[stop].add(bend)[1:] + anchor)
    by_jump = invert(pack(diagonal) + jax.lax.cumsum(anchor, reverse=True))

    def multiply(u: Array) -> Array:
        padded = jnp.pad(u, (1, 0))
        flow = bend * (padded[stop] - padded[first])
        return nodes.at[stop].add(flow).at[first].add(-flow)[1:] + anchor * u

    def precondition(r: Array) -> Array:
        return by_node * r + jnp.where(live, jnp.cumsum(by_jump * jax.lax.cumsum(r, reverse=True)), 0)

    def advance(carry: Any) -> Any:
        u, r, direction, energy, count = carry
        image = multiply(direction)
        length = energy / (direction @ image)
        r = r - length * image
        z = precondition(r)
        return u + length * direction, r, z + (r @ z) / energy * direction, r @ z, count + 1

    r = -jnp.diff(pack(residual), append=0)
    z = precondition(r)
    goal = jnp.where(jnp.isinf(goal), precision * (r @ z), goal)
    u = jax.lax.while_loop(lambda c: (c[3] > goal) & (c[4] < 300), advance, (jnp.zeros_like(r), r, z, r @ z, 0))[0]
    return jnp.where(free, jnp.diff(u, prepend=0)[jnp.minimum(slot, size - 1)], 0), goal
