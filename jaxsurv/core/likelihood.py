"""One likelihood for every kind of censoring, with delayed entry, and the rows that it is summed over."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxsurv import sizes
from jaxsurv.core.backend import Array, PyTree, is_on_host, xp
from jaxsurv.core.special import safe_log

T = TypeVar("T")
Data = TypeVar("Data")
Index: TypeAlias = Array | np.integer | int | slice | tuple[object, ...] | None


class Lifetime(Protocol):
    """A distribution of lifetimes. Its parameters broadcast against the times."""

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        """log P(T <= time) and log P(T > time), each precise when it is the smaller."""

    def log_density(self, time: Array) -> Array:
        """The log-density on the time scale."""

    def hazard(self, time: Array) -> Array:
        """The density over the survival."""


def cumulative_hazard(lifetime: Lifetime, time: Array) -> Array:
    """Minus the log of the survival, which is 0 at time 0."""
    log_survival = getattr(lifetime, "log_survival", None)  # which spares the other tail
    positive = xp.where(time > 0, time, 1)
    return xp.where(time > 0, -(log_survival(positive) if log_survival else lifetime.log_tails(positive)[1]), 0)


def as_points(lower: Array, upper: Array, entry: Array | None) -> tuple[Array, Array, Array]:
    """Treat intervals too narrow for a difference of probabilities as density times width.

    Returns which rows are points, the lower ends with points moved to their middle, and the log of the
    width to add, which is 0 for an exact time. No interval starts before its entry.
    """
    lower = lower if entry is None else xp.maximum(lower, entry)
    point = upper - lower <= 10 * math.sqrt(xp.finfo(xp.result_type(lower, float)).eps) * lower
    width = xp.where(point, upper - lower, 0)
    return point, lower + width / 2, xp.log(xp.where(width > 0, width, 1))


def log_between(low: tuple[Array, Array], high: tuple[Array, Array], has_low: Array, has_high: Array) -> Array:
    """The log-probability between two ends, from their `log_tails`. An end that is absent is infinitely far."""
    (below_low, above_low), (below_high, above_high) = low, high
    # Subtract on the side where both probabilities are small.
    early = below_high < above_low
    larger, smaller = xp.where(early, below_high, above_low), xp.where(early, below_low, above_high)
    gap = xp.where(has_low & has_high & (larger > -xp.inf), xp.minimum(smaller - larger, 0), -1)
    between = larger + safe_log(-xp.expm1(gap))
    return xp.where(has_low, xp.where(has_high, between, above_low), xp.where(has_high, below_high, 0))


def log_likelihood(lifetime: Lifetime, lower: Array, upper: Array, entry: Array | None = None) -> Array:
    """Each row's log-probability of a lifetime in (lower, upper], given survival to `entry`.

    Equal ends give the log-density. `lower` may be 0 and `upper` infinite.
    """
    point, lower, log_width = as_points(lower, upper, entry)
    has_lower, has_upper = lower > 0, xp.isfinite(upper)
    # An absent end borrows the other one, so that the branches not taken have finite gradients.
    low = xp.where(has_lower, lower, xp.where(has_upper, upper, 1))
    tails = lifetime.log_tails(low), lifetime.log_tails(xp.where(has_upper, upper, low))
    censored = log_between(*tails, has_lower, has_upper & ~point)
    value = xp.where(point, lifetime.log_density(low) + log_width, censored)
    if entry is None:
        return value
    return value - xp.where(entry > 0, lifetime.log_tails(xp.where(entry > 0, entry, low))[1], 0)


def quantile(lifetime: Lifetime, cumulative_hazard: Array) -> Array:
    """The first time at which the cumulative hazard reaches each level; infinite if it never does.

    It is found by bisection, and differentiated implicitly.
    """
    reach = 0.9 * math.log(jnp.finfo(cumulative_hazard.dtype).max)

    def shortfall(log_time: Array) -> Array:
        return cumulative_hazard + lifetime.log_tails(jnp.exp(log_time))[1]

    def bisect(function: Callable[[Array], Array], start: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + reach * 0.5**step
            return jnp.where(function(middle) > 0, middle, low)

        return jax.lax.fori_loop(0, 64, halve, start - reach)

    start = jnp.zeros_like(shortfall(jnp.zeros_like(cumulative_hazard)))
    log_time = jax.lax.custom_root(shortfall, start, bisect, lambda linear, b: b / linear(start + 1))
    return jnp.where(log_time > 0.999 * reach, jnp.inf, jnp.where(log_time <= -reach, 0, jnp.exp(log_time)))


class KnownHazard(NamedTuple):
    """A background hazard, which acts on each row besides the model's.

    Attributes:
        survived: Its integral from the entry to the lower end.
        within: That over a failure's interval; 0 in other rows.
        window: That from the entry to the truncation; 0 without one.
        rate: Its value at an exact time; 0 in other rows.
    """

    survived: Array
    within: Array
    window: Array
    rate: Array

    def log_weights(self) -> tuple[Array, Array]:
        """Those of the model's likelihood of the row, and of its chance of reaching the row's lower end."""
        return -self.survived - self.within, safe_log(self.rate - xp.expm1(-self.within)) - self.survived


class Inputs(NamedTuple):
    """What a model knows of some units, besides their lifetimes. The fields are those of `Rows`."""

    x: Array
    stratum: Array | None = None
    group: Array | None = None
    offset: Array | None = None
    slopes: Array | None = None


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
        group: The number of its group, or -1 for a new one, with a column for each random term; or None.
        offset: What is added to its first predictor, or None. It and the stratum have a column for each cause.
        cause: The number of each failure's competing cause, from 0: -1 if censored, -2 if unknown.
        slopes: The columns of all random slopes, or None.
        background: A known hazard that is added to a regression's, or None.
        states: Among several states, those at the entry and at the end, shape (n, 2); -1 if alive but not examined.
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
    slopes: Array | None = None
    background: KnownHazard | None = None
    states: Array | None = None

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.x, self.stratum, self.group, self.offset, self.slopes)

    @property
    def strata(self) -> Array:
        """`stratum`, with 0 for all if there is none."""
        return xp.zeros(self.lower.shape, int) if self.stratum is None else self.stratum

    def with_weights(self, weights: Array) -> "Rows":
        return replace(self, weights=weights)

    def log_likelihood(self, lifetime: Lifetime) -> Array:
        """That of each row, unweighted."""
        if self.truncation is not None:
            return replace(self, truncation=None).log_likelihood(lifetime) - self.seen().log_likelihood(lifetime)
        own = log_likelihood(lifetime, self.lower, self.upper, self.entry)
        if self.background is None:
            return own
        log_own, log_alive = self.background.log_weights()
        return xp.logaddexp(own + log_own, self.alive().log_likelihood(lifetime) + log_alive)

    def alive(self) -> "Rows":
        """The rows censored at their lower ends, under the model's hazard alone."""
        return replace(self, upper=xp.full_like(self.upper, xp.inf), intervals=False, background=None)

    def seen(self) -> "Rows":
        """The ages within which each unit had to fail to be among the rows, as rows of their own."""
        lower = xp.zeros_like(self.lower) if self.entry is None else self.entry
        upper = xp.full_like(lower, xp.inf) if self.truncation is None else self.truncation
        known = self.background
        if known is not None:
            zero = xp.zeros_like(lower)
            known = KnownHazard(zero, known.window, zero, zero)
        is_truncated = self.truncation is not None
        return replace(self, lower=lower, upper=upper, intervals=is_truncated, truncation=None, background=known)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prepared:
    """Rows in a model's own form, a pytree of arrays with rows first, and the devices that hold them."""

    rows: PyTree
    mesh: Mesh | None = field(metadata={"static": True})


def take(data: T, which: Index) -> T:
    """Some rows of a pytree of arrays with rows first."""
    return jax.tree.map(lambda leaf: leaf[which], data)


def chunks_of(data: T, size: int) -> Iterator[T]:
    length = len(jax.tree.leaves(data)[0])
    return iter([data]) if length <= size else (take(data, slice(at, at + size)) for at in range(0, length, size))


def sum_chunks(function: Callable[[Data], T], data: Data, size: int, mesh: Mesh | None = None) -> T:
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

    def cut(start: Array | int, length: int) -> Data:
        return jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, length), data)

    def add(chunk: Array, total: T) -> T:
        return jax.tree.map(jnp.add, total, function(cut(chunk * size, size)))

    if rest:
        return jax.lax.fori_loop(0, chunks, add, function(cut(chunks * size, rest)))
    return jax.lax.fori_loop(0, chunks, add, jax.tree.map(jnp.zeros_like, jax.eval_shape(function, cut(0, size))))
