"""The Newton equations of the Turnbull likelihood, solved by conjugate gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_CHUNK = 4096  # edges or nodes; with more than twice as many, it pays to work on the live ones alone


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
    over_edges = _edge_sums(first, stop, jnp.where(stop > first, bend, 0))
    anchor = jnp.zeros(size + 1, bend.dtype).at[rank[1:]].add(anchor)[1:]
    diagonal, residual = (jnp.zeros_like(v).at[slot].set(v, mode="drop") for v in (diagonal, residual))

    def within(nodes: int) -> tuple[Array, Array]:
        system = (anchor[:nodes], diagonal[:nodes], residual[:nodes], jnp.arange(nodes) < rank[-1])
        change, reached = _conjugate_gradients(over_edges, *system, precision, goal)
        return jnp.pad(change, (0, size - nodes)), reached

    # Few positions hold mass at the solution, so the nodes soon fit in much shorter arrays.
    tiers = [size, size // 8, size // 48] if size > 2 * _CHUNK else [size]
    tier = sum(rank[-1] <= nodes for nodes in tiers[1:])
    change, goal = jax.lax.switch(tier, [partial(within, nodes) for nodes in tiers])
    return jnp.where(free, change[jnp.minimum(slot, size - 1)], 0), goal


def _edge_sums(first: Array, stop: Array, bend: Array) -> Callable[..., Array]:
    """A fold, `total = add(total, first, stop, bend)`, over the edges. Equal neighbours are merged first."""
    if len(bend) <= 2 * _CHUNK:
        return lambda add, total: add(total, first, stop, bend)
    run = jnp.pad(jnp.cumsum((first[1:] != first[:-1]) | (stop[1:] != stop[:-1]), dtype=jnp.int32), (1, 0))
    empty = jnp.zeros(len(bend) + -len(bend) % _CHUNK, first.dtype)
    edges = (empty.at[run].set(first), empty.at[run].set(stop), empty.astype(bend.dtype).at[run].add(bend))

    def fold(add: Callable[..., Array], start: Array) -> Array:
        def add_chunk(chunk: Array, total: Array) -> Array:
            return add(total, *(jax.lax.dynamic_slice_in_dim(part, chunk * _CHUNK, _CHUNK) for part in edges))

        return jax.lax.fori_loop(0, run[-1] // _CHUNK + 1, add_chunk, start)

    return fold


def _conjugate_gradients(
    over_edges: Callable[..., Array],
    anchor: Array,
    diagonal: Array,
    residual: Array,
    live: Array,
    precision: Array,
    goal: Array,
) -> tuple[Array, Array]:
    nodes = jnp.zeros(len(live) + 1, anchor.dtype)

    def invert(values: Array) -> Array:
        return jnp.where(live & (values > 0), 1 / values, 0)

    by_node = invert(over_edges(lambda total, i, j, bend: total.at[i].add(bend).at[j].add(bend), nodes)[1:] + anchor)
    by_jump = invert(diagonal + jax.lax.cumsum(anchor, reverse=True))

    def multiply(u: Array) -> Array:
        padded = jnp.pad(u, (1, 0))

        def add_flows(total: Array, first: Array, stop: Array, bend: Array) -> Array:
            flow = bend * (padded[stop] - padded[first])
            return total.at[stop].add(flow).at[first].add(-flow)

        return over_edges(add_flows, nodes)[1:] + anchor * u

    def precondition(r: Array) -> Array:
        return by_node * r + jnp.where(live, jnp.cumsum(by_jump * jax.lax.cumsum(r, reverse=True)), 0)

    def advance(carry: Any) -> Any:
        u, r, direction, energy, count = carry
        image = multiply(direction)
        length = energy / (direction @ image)
        r = r - length * image
        z = precondition(r)
        return u + length * direction, r, z + (r @ z) / energy * direction, r @ z, count + 1

    r = -jnp.diff(residual, append=0)
    z = precondition(r)
    goal = jnp.where(jnp.isinf(goal), precision * (r @ z), goal)
    u = jax.lax.while_loop(lambda c: (c[3] > goal) & (c[4] < 300), advance, (jnp.zeros_like(r), r, z, r @ z, 0))[0]
    return jnp.diff(u, prepend=0), goal
