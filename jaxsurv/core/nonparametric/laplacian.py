"""The Newton equations of the Turnbull likelihood, solved by conjugate gradients on an active set.

In the cumulative hazard the Hessian is a graph Laplacian: each row is an edge from the node before its first position
to the node after its last. Where a jump is held at 0, the nodes on either side of it are one. The host, whose arrays
can shrink, solves directly when few jumps are free.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import sizes
from jaxsurv.core.backend import Array, PyTree, is_on_host, reverse_cumsum, xp
from jaxsurv.core.nonparametric.stacks import add_at, falls, greatest_at, prepend, read, repeat, running, solve_free

_CHUNK = 4096  # edges in one step on a CPU
LARGE = 2 * _CHUNK  # edges or nodes; with more, it pays to work on the live ones alone
_FEW_FREE, _FEW_CELLS = 64, 40_000  # a direct solve is quicker for so few jumps, or so few cells in a stack of Hessians
_MOST_POOLS = 40


class Edges(NamedTuple):
    """Edges of weight `bend` from node `first` to node `stop`. If `used` is given, only so many are not empty."""

    first: Array
    stop: Array
    bend: Array
    used: Array | None = None

    def between(self, nodes: Array) -> "Edges":
        """The edges when each node gets a new number, which neighbours may share."""
        first, stop = read(nodes, self.first), read(nodes, self.stop)
        return Edges(first, stop, xp.where(stop > first, self.bend, 0), self.used)

    def merged(self) -> "Edges":
        """Equal neighbours as one edge."""
        first, stop, bend, _ = self
        run = running((first[..., 1:] != first[..., :-1]) | (stop[..., 1:] != stop[..., :-1]))
        size, used = (int(run.max()) + 1, None) if is_on_host() else (len(bend) + -len(bend) % _chunk(), run[-1] + 1)
        return Edges(greatest_at(run, first, size), greatest_at(run, stop, size), add_at(run, bend, size), used)

    def totals(self, nodes: int, amounts: Callable[..., tuple[Array, Array]]) -> Array:
        """By node from 1, the sums of the `amounts(first, stop, bend)` that the edges give to their two ends."""

        def add(total: PyTree, first: Array, stop: Array, bend: Array) -> Array:
            to_first, to_stop = amounts(first, stop, bend)
            if is_on_host():
                return add_at(first, to_first, nodes + 1) + add_at(stop, to_stop, nodes + 1)
            return total.at[stop].add(to_stop).at[first].add(to_first)

        return self._fold(add, xp.zeros(nodes + 1, self.bend.dtype))[..., 1:]

    def _fold(self, add: Callable[..., Array], start: Array) -> Array:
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
        padded = prepend(0, values)

        def flows(first: Array, stop: Array, bend: Array) -> tuple[Array, Array]:
            flow = bend * (read(padded, stop) - read(padded, first))
            return -flow, flow

        return self.edges.totals(values.shape[-1], flows) + self.anchor * values

    def on(self, free: "_Free") -> "Quadratic":
        """The model in the free jumps alone, which come first."""
        anchor = add_at(free.nodes[..., 1:], self.anchor, free.size + 1)[..., 1:]
        return Quadratic(self.edges.between(free.nodes), anchor, free.pack(self.diagonal), free.pack(self.gradient))


class _Free(NamedTuple):
    """Which jumps may move, the number of those before each node, and the length of an array that holds them."""

    mask: Array
    nodes: Array
    size: int

    @classmethod
    def of(cls, mask: Array) -> "_Free":
        nodes = running(mask)
        return cls(mask, nodes, max(int(nodes[..., -1].max()), 1) if is_on_host() else len(mask))

    @property
    def live(self) -> Array:
        return xp.arange(self.size, dtype=self.nodes.dtype) < self.nodes[..., -1:]

    def pooled(self, values: Array) -> Array:
        """Each free jump's value, with those of the held ones just before it."""
        return add_at(self.nodes[..., :-1], values, self.size + 1)[..., :-1]

    def pack(self, values: Array) -> Array:
        return self.pooled(xp.where(self.mask, values, 0))

    def unpack(self, values: Array) -> Array:
        return xp.where(self.mask, read(values, xp.minimum(self.nodes[..., :-1], self.size - 1)), 0)


def best_jumps(model: Quadratic, jumps: Array, mask: Array, precision: Array) -> Array:
    """Maximise a model around `jumps`, which are 0 outside the `mask`, over the jumps inside it that stay positive.

    Each solve ends when the residual's energy has fallen to `precision` times the first.
    """
    size, is_large = mask.shape[-1], max(mask.shape[-1], model.edges.bend.shape[-1]) > LARGE
    if not is_large and not is_on_host():
        return _pool_negatives(model, jumps, mask, precision)
    free = _Free.of(mask)
    model, packed, count = model.on(free), free.pack(jumps), free.nodes[..., -1]
    if is_on_host() and (free.size <= _FEW_FREE or packed.size * free.size <= _FEW_CELLS):
        return free.unpack(_solve_directly(model, packed, free.live))
    edges, vectors = model.edges.merged() if is_large else model.edges, model[1:]
    if is_on_host():
        return free.unpack(_pool_negatives(Quadratic(edges, *vectors), packed, free.live, precision))

    def within(nodes: int) -> Array:
        short = Quadratic(edges, *(vector[:nodes] for vector in vectors))
        live = jnp.arange(nodes, dtype=jnp.int32) < count
        return jnp.pad(_pool_negatives(short, packed[:nodes], live, precision), (0, size - nodes))

    # Few positions hold mass at the solution, so the nodes soon fit in much shorter arrays.
    tiers = [size, size // 8, size // 16] if size > LARGE else [size]
    tier = sum((count <= nodes).astype(jnp.int32) for nodes in tiers[1:])
    return free.unpack(jax.lax.switch(tier, [partial(within, nodes) for nodes in tiers]))


def _solve_directly(model: Quadratic, jumps: Array, mask: Array) -> Array:
    """`_pool_negatives` with the Hessian by the jumps: the bend of the edges that span both of two."""
    (first, stop, bend, _), size = model.edges, jumps.shape[-1]
    by_ends = add_at(first * (size + 1) + stop, bend, (size + 1) ** 2).reshape(*jumps.shape[:-1], size + 1, size + 1)
    by_ends[..., 0, 1:] += model.anchor
    spanning = reverse_cumsum(np.cumsum(by_ends[..., :-1, 1:], axis=-2))
    hessian = np.minimum(spanning, spanning.mT)  # of which the one above the diagonal is right
    diagonal = np.diagonal(hessian, 0, -2, -1)
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    hessian *= scale[..., None] * scale[..., None, :]

    def solve(carry: PyTree, given: PyTree) -> PyTree:
        (_, mask, _, count), (matrix, gradient, now) = carry, given
        target = now + solve_free(matrix, gradient + (matrix @ np.where(mask, 0, now)[..., None])[..., 0], mask)
        return target, mask & (target >= 0), (mask & (target < 0)).any(axis=-1), count + 1

    start, given = (jumps, mask, True, 0), (hessian, model.gradient * scale, jumps / scale)
    target, mask, *_ = repeat(lambda carry: carry[2] & (carry[3] < _MOST_POOLS), solve, start, given)
    return np.where(mask, target * scale, 0)


def _pool_negatives(model: Quadratic, jumps: Array, mask: Array, precision: Array) -> Array:
    """Solve for the free jumps, pool those sent below 0 with the next, and solve again."""

    def solve(carry: PyTree, given: PyTree) -> PyTree:
        (target, mask, _, goal, count), (model, jumps, precision) = carry, given
        free = _Free.of(mask)
        change = free.unpack(free.pooled(target)) - jumps
        gradient = model.gradient - reverse_cumsum(model.times(xp.cumsum(change, axis=-1)))
        more, goal = _conjugate_gradients(model._replace(gradient=gradient).on(free), free.live, precision, goal)
        target = jumps + change + free.unpack(more)
        return target, mask & (target >= 0), (mask & (target < 0)).any(axis=-1), goal, count + 1

    given: PyTree = (model, jumps, precision)
    if is_on_host():  # where the mask is that of packed jumps, so the first solve needs no pooling
        more, goal = _conjugate_gradients(model, mask, precision, xp.asarray(xp.inf))
        target = jumps + xp.where(mask, more, 0)
        start = (target, mask & (target >= 0), (mask & (target < 0)).any(axis=-1), goal, 1)
    else:
        start = (jumps, mask, True, xp.asarray(xp.inf, jumps.dtype), 0)
    target, mask, *_ = repeat(lambda carry: carry[2] & (carry[4] < _MOST_POOLS), solve, start, given)
    return xp.where(mask, target, 0)


def _conjugate_gradients(model: Quadratic, live: Array, precision: Array, goal: Array) -> tuple[Array, Array]:
    """The change in the `live` jumps that removes the gradient, and the goal for the residual's energy.

    The diagonal by the nodes preconditions the rough errors, and that by the jumps the smooth ones.
    """
    edges, anchor, diagonal, residual = model

    def invert(values: Array) -> Array:
        return xp.where(live & (values > 0), 1 / values, 0)

    by_node = invert(edges.totals(live.shape[-1], lambda first, stop, bend: (bend, bend)) + anchor)
    by_jump = invert(diagonal + reverse_cumsum(anchor))

    def precondition(r: Array, live: Array, by_node: Array, by_jump: Array) -> Array:
        return by_node * r + xp.where(live, xp.cumsum(by_jump * reverse_cumsum(r), axis=-1), 0)

    def advance(carry: PyTree, given: PyTree) -> PyTree:
        (u, r, direction, energy, goal, count), (model, *preconditioner) = carry, given
        image = model.times(direction)
        length = (energy / xp.vecdot(direction, image))[..., None]
        r = r - length * image
        z = precondition(r, *preconditioner)
        left = xp.vecdot(r, z)
        return u + length * direction, r, z + (left / energy)[..., None] * direction, left, goal, count + 1

    r = falls(residual)
    z = precondition(r, live, by_node, by_jump)
    goal = xp.where(xp.isinf(goal), precision * xp.vecdot(r, z), goal)
    start = (xp.zeros_like(r), r, z, xp.vecdot(r, z), goal, 0)
    u = repeat(lambda c: (c[3] > c[4]) & (c[5] < 300), advance, start, (model, live, by_node, by_jump))[0]
    return u - prepend(0, u[..., :-1]), goal
