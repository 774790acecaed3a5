"""The Newton equations of the Turnbull likelihood, solved by conjugate gradients on an active set.

In the cumulative hazard the Hessian is a graph Laplacian: each row is an edge from the node before its first position
to the node after its last. Where a jump is held at 0, the nodes on either side of it are one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsurv import sizes
from jaxsurv.core.backend import Array, PyTree, reverse_cumsum

_CHUNK = 4096  # edges in one step on a CPU
LARGE = 2 * _CHUNK  # edges or nodes; with more, it pays to work on the live ones alone


class Edges(NamedTuple):
    """Edges of weight `bend` from node `first` to node `stop`. If `used` is given, only so many are not empty."""

    first: Array
    stop: Array
    bend: Array
    used: Array | None = None

    def between(self, nodes: Array) -> "Edges":
        """The edges when each node gets a new number, which neighbours may share."""
        first, stop = nodes[self.first], nodes[self.stop]
        return Edges(first, stop, jnp.where(stop > first, self.bend, 0), self.used)

    def merged(self) -> "Edges":
        """Equal neighbours as one edge."""
        first, stop, bend, _ = self
        run = jnp.pad(jnp.cumsum((first[1:] != first[:-1]) | (stop[1:] != stop[:-1]), dtype=jnp.int32), (1, 0))
        empty = jnp.zeros(len(bend) + -len(bend) % _chunk(), first.dtype)
        weights = empty.astype(bend.dtype).at[run].add(bend)
        return Edges(empty.at[run].set(first), empty.at[run].set(stop), weights, run[-1] + 1)

    def fold(self, add: Callable[..., Array], start: Array) -> Array:
        """`total = add(total, first, stop, bend)` over all edges."""
        if self.used is None:
            return add(start, *self[:3])
        size = _chunk()

        def add_chunk(chunk: Array, total: Array) -> Array:
            return add(total, *(jax.lax.dynamic_slice_in_dim(part, chunk * size, size) for part in self[:3]))

        return jax.lax.fori_loop(0, -(-self.used // size), add_chunk, start)


def _chunk() -> int:
    return _CHUNK * sizes.current().chunk_factor


class Quadratic(NamedTuple):
    """A model of the likelihood. Its Hessian is the Laplacian of the `edges`, with `anchor` added to the diagonal.

    `gradient` and `diagonal` are the slope and the edges' curvature by each jump.
    """

    edges: Edges
    anchor: Array
    diagonal: Array
    gradient: Array

    def times(self, values: Array) -> Array:
        """The Hessian by the nodes times their values. Node 0 is fixed, and left out."""
        padded = jnp.pad(values, (1, 0))

        def add_flows(total: jax.Array, first: Array, stop: Array, bend: Array) -> Array:
            flow = bend * (padded[stop] - padded[first])
            return total.at[stop].add(flow).at[first].add(-flow)

        return self.edges.fold(add_flows, jnp.zeros_like(padded))[1:] + self.anchor * values

    def on(self, free: "_Free") -> "Quadratic":
        """The model in the free jumps alone, which come first."""
        anchor = jnp.zeros(len(free.nodes), self.anchor.dtype).at[free.nodes[1:]].add(self.anchor)[1:]
        return Quadratic(self.edges.between(free.nodes), anchor, free.pack(self.diagonal), free.pack(self.gradient))


class _Free(NamedTuple):
    """Which jumps may move, and the number of those before each node."""

    mask: Array
    nodes: Array

    @classmethod
    def of(cls, mask: Array) -> "_Free":
        return cls(mask, jnp.pad(jnp.cumsum(mask, dtype=jnp.int32), (1, 0)))

    def pack(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[jnp.where(self.mask, self.nodes[:-1], len(values))].set(values, mode="drop")

    def unpack(self, values: Array) -> Array:
        return jnp.where(self.mask, values[self.nodes[:-1]], 0)


def best_jumps(model: Quadratic, jumps: Array, mask: Array, precision: Array) -> Array:
    """Maximise a model around `jumps`, which are 0 outside the `mask`, over the jumps inside it that stay positive.

    Each solve ends when the residual's energy has fallen to `precision` times the first.
    """
    size = len(mask)
    if max(size, len(model.edges.bend)) <= LARGE:
        return _pool_negatives(model, jumps, mask, precision)
    free = _Free.of(mask)
    edges, *vectors = model.on(free)
    packed, count = free.pack(jumps), free.nodes[-1]
    edges = edges.merged()

    def within(nodes: int) -> Array:
        short = Quadratic(edges, *(vector[:nodes] for vector in vectors))
        live = jnp.arange(nodes, dtype=jnp.int32) < count
        return jnp.pad(_pool_negatives(short, packed[:nodes], live, precision), (0, size - nodes))

    # Few positions hold mass at the solution, so the nodes soon fit in much shorter arrays.
    tiers = [size, size // 8, size // 16] if size > LARGE else [size]
    tier = sum((count <= nodes).astype(jnp.int32) for nodes in tiers[1:])
    return free.unpack(jax.lax.switch(tier, [partial(within, nodes) for nodes in tiers]))


def _pool_negatives(model: Quadratic, jumps: Array, mask: Array, precision: Array) -> Array:
    """Solve for the free jumps, pool those sent below 0 with the next, and solve again."""

    def solve(carry: PyTree) -> PyTree:
        target, mask, _, goal, count = carry
        free = _Free.of(mask)
        change = free.unpack(jnp.zeros_like(target).at[free.nodes[:-1]].add(target)) - jumps
        gradient = model.gradient - reverse_cumsum(model.times(jnp.cumsum(change)))
        live = jnp.arange(len(mask), dtype=jnp.int32) < free.nodes[-1]
        more, goal = _conjugate_gradients(model._replace(gradient=gradient).on(free), live, precision, goal)
        target = jumps + change + free.unpack(more)
        return target, mask & (target >= 0), (mask & (target < 0)).any(), goal, count + 1

    start = (jumps, mask, True, jnp.asarray(jnp.inf, jumps.dtype), 0)
    target, mask, *_ = jax.lax.while_loop(lambda carry: carry[2] & (carry[4] < 40), solve, start)
    return jnp.where(mask, target, 0)


def _conjugate_gradients(model: Quadratic, live: Array, precision: Array, goal: Array) -> tuple[Array, Array]:
    """The change in the `live` jumps that removes the gradient, and the goal for the residual's energy.

    The diagonal by the nodes preconditions the rough errors, and that by the jumps the smooth ones.
    """
    edges, anchor, diagonal, residual = model
    nodes = jnp.zeros(len(live) + 1, anchor.dtype)

    def invert(values: Array) -> Array:
        return jnp.where(live & (values > 0), 1 / values, 0)

    by_node = invert(edges.fold(lambda total, i, j, bend: total.at[i].add(bend).at[j].add(bend), nodes)[1:] + anchor)
    by_jump = invert(diagonal + reverse_cumsum(anchor))

    def precondition(r: Array) -> Array:
        return by_node * r + jnp.where(live, jnp.cumsum(by_jump * reverse_cumsum(r)), 0)

    def advance(carry: PyTree) -> PyTree:
        u, r, direction, energy, count = carry
        image = model.times(direction)
        length = energy / (direction @ image)
        r = r - length * image
        z = precondition(r)
        return u + length * direction, r, z + (r @ z) / energy * direction, r @ z, count + 1

    r = -jnp.diff(residual, append=0)
    z = precondition(r)
    goal = jnp.where(jnp.isinf(goal), precision * (r @ z), goal)
    u = jax.lax.while_loop(lambda c: (c[3] > goal) & (c[4] < 300), advance, (jnp.zeros_like(r), r, z, r @ z, 0))[0]
    return jnp.diff(u, prepend=0), goal
