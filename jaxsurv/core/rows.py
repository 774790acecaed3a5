"""The rows of a likelihood, and sums over them in chunks and across devices."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxsurv import sizes

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """n lifetimes, each known to lie in (lower, upper].

    Attributes:
        lower: 0 for left censoring; equal to `upper` for an exact time.
        upper: Infinite for right censoring.
        x: Covariates of shape (n, p), without an intercept.
        weights: A row of weight 0 counts for nothing, but must be a possible observation.
        entry: The ages at entry, or None if every unit is seen from 0.
        intervals: False promises that every row is exact or right-censored, which saves work.
        mesh: Devices to share the rows among. Their number must divide n.
    """

    lower: Array
    upper: Array
    x: Array
    weights: Array
    entry: Array | None = None
    intervals: bool = field(default=True, metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})

    def with_weights(self, weights: Array) -> "Rows":
        return replace(self, weights=weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    """Rows in a model's own form, a pytree of arrays with rows first, and the devices that hold them."""

    rows: Any
    mesh: Mesh | None = field(metadata={"static": True})


def sum_chunks(function: Callable[[Any], T], data: Any, size: int, mesh: Mesh | None = None) -> T:
    """Add up `function` over chunks of `size` rows of `data`, a pytree of arrays with rows first.

    The working arrays then stay in the cache, and memory does not grow with the number of rows. An accelerator
    takes a multiple of `size`.
    """
    if mesh is not None:
        return jax.shard_map(
            lambda part: jax.lax.psum(sum_chunks(function, part, size), mesh.axis_names),
            mesh=mesh,
            in_specs=PartitionSpec(mesh.axis_names),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(data)
    size *= sizes.current().chunk_factor
    chunks, rest = divmod(len(jax.tree.leaves(data)[0]), size)
    if chunks == 0 or (chunks, rest) == (1, 0):
        return function(data)
    function = jax.jit(function)  # so that it is traced once

    def cut(start: Any, length: int) -> Any:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, length), data)

    def add(chunk: Array, total: T) -> T:
        return jax.tree.map(jnp.add, total, function(cut(chunk * size, size)))

    if rest:
        return jax.lax.fori_loop(0, chunks, add, function(cut(chunks * size, rest)))
    return jax.lax.fori_loop(0, chunks, add, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, cut(0, size))))
