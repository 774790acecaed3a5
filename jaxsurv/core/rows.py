"""The rows of a likelihood, and sums over them in chunks and across devices."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsurv import sizes
from jaxsurv.core.backend import Array, is_on_host, xp
from jaxsurv.core.likelihood import Lifetime, log_likelihood

T = TypeVar("T")


class Inputs(NamedTuple):
    """What a model knows of some units, besides their lifetimes. The fields are those of `Rows`."""

    x: Array
    stratum: Array | None = None
    group: Array | None = None
    offset: Array | None = None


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
        truncation: The ages by which units had to fail to be seen, or None. No `upper` is above its own.
        counts: The units in each row, where sampling weights make them differ. Only Efron's rule for ties reads them.
        stratum: The number of each row's baseline, from 0; or None if there is one for all.
        group: The number of its group under a frailty, and -1 for a new one; or None.
        offset: What is added to its first predictor, or None. For competing causes, these three have a column each.
        cause: The number of each failure's competing cause, from 0: -1 if censored, -2 if unknown.
    """

    lower: Array
    upper: Array
    x: Array
    weights: Array
    entry: Array | None = None
    intervals: bool = field(default=True, metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    truncation: Array | None = None
    counts: Array | None = None
    stratum: Array | None = None
    group: Array | None = None
    offset: Array | None = None
    cause: Array | None = None

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.x, self.stratum, self.group, self.offset)

    @property
    def strata(self) -> Array:
        """`stratum`, with 0 for all if there is none."""
        return xp.zeros(self.lower.shape, int) if self.stratum is None else self.stratum

    def with_weights(self, weights: Array) -> "Rows":
        return replace(self, weights=weights)

    def log_likelihood(self, lifetime: Lifetime) -> Array:
        """That of each row, unweighted."""
        if self.truncation is None:
            return log_likelihood(lifetime, self.lower, self.upper, self.entry)
        entry = self.seen().lower
        selected = log_likelihood(lifetime, entry, self.truncation, entry)
        return log_likelihood(lifetime, self.lower, self.upper, entry) - selected

    def seen(self) -> "Rows":
        """The ages within which each unit had to fail to be among the rows, as rows of their own."""
        lower = xp.zeros_like(self.lower) if self.entry is None else self.entry
        upper = xp.full_like(lower, xp.inf) if self.truncation is None else self.truncation
        return replace(self, lower=lower, upper=upper, intervals=self.truncation is not None, truncation=None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    """Rows in a model's own form, a pytree of arrays with rows first, and the devices that hold them."""

    rows: Any
    mesh: Mesh | None = field(metadata={"static": True})


def take(data: T, which: Any) -> T:
    """Some rows of a pytree of arrays with rows first."""
    return jax.tree.map(lambda leaf: leaf[which], data)


def chunks_of(data: T, size: int) -> Iterator[T]:
    length = len(jax.tree.leaves(data)[0])
    return iter([data]) if length <= size else (take(data, slice(at, at + size)) for at in range(0, length, size))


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
    if is_on_host():
        return functools.reduce(
            lambda total, more: jax.tree.map(np.add, total, more), map(function, chunks_of(data, size))
        )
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
