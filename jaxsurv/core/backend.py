"""One source for two ways to run: traced by JAX, or step by step in NumPy.

The regression code is written with `xp` and the helpers below, and they are JAX's unless it runs inside `on_host`.
There they are NumPy's, so a new shape of data compiles nothing. Only row kernels stay in JAX, on tiles of fixed shape.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

Array: TypeAlias = jax.Array | np.ndarray  # JAX's, or on the host NumPy's
PyTree: TypeAlias = Any  # arrays in any containers that JAX knows
SameArray = TypeVar("SameArray", bound=Array)  # for a function that answers in the kind that it is given

T = TypeVar("T")
Owner = TypeVar("Owner")
Output = TypeVar("Output")

_run_kernel: ContextVar[Callable[..., Sequence[Array]] | None] = ContextVar("run_kernel", default=None)


def is_on_host() -> bool:
    return _run_kernel.get() is not None


@contextlib.contextmanager
def on_host(run_kernel: Callable[..., Sequence[Array]] | None) -> Iterator[None]:
    """Run in NumPy, with row kernels called as `run_kernel(kernel, *arrays)`. None goes back to JAX."""
    token = _run_kernel.set(run_kernel)
    try:
        with np.errstate(all="ignore"):  # JAX does not warn of a branch that is not taken either
            yield
    finally:
        _run_kernel.reset(token)


def _either(host: ModuleType, traced: ModuleType) -> Any:
    """Stands for a module of NumPy's or SciPy's on the host, and otherwise for JAX's twin of it."""

    class Either:
        def __getattribute__(self, name: str) -> Any:
            return getattr(traced if _run_kernel.get() is None else host, name)

    return Either()


xp = _either(np, jnp)
linalg = _either(scipy.linalg, jax.scipy.linalg)
special = _either(scipy.special, jax.scipy.special)


def on_rows(function: Callable[..., T], rows: PyTree, *small: PyTree) -> T:
    """`function(rows, *small)`, for a module-level function, where the rows are.

    If the host has sent them to a device, it runs compiled there, and only `small` and the result cross.
    """
    run = _run_kernel.get()
    if run is None or not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rows)):
        return function(rows, *small)
    return jax.device_get(run(function, rows, *small))


def on_tiles(
    kernel: Callable[..., Sequence[Array]], widths: tuple[int, int], inputs: Array, *shared: PyTree
) -> list[Array]:
    """`kernel(inputs, *shared)`, for a JAX function that treats each column of `inputs` on its own.

    The first axis of `inputs` lists what a column holds. The others may be any, and end each array of the result.
    On the host the columns go through in tiles of the two `widths`, so a kernel is compiled at most twice.
    """
    shape, flat = inputs.shape[1:], inputs.reshape(len(inputs), -1)
    run = _run_kernel.get()
    if run is None:
        return [part.reshape(*part.shape[:-1], *shape) for part in kernel(flat, *shared)]
    results: list[Sequence[Array]] = []
    start, length = 0, flat.shape[1]
    narrow, wide = widths
    flat = flat.astype(np.result_type(flat, np.float32), copy=False)
    while start < length or not results:
        width = wide if 2 * (length - start) > wide else narrow
        tile = flat[:, start : start + width]
        if tile.shape[1] < width:
            tile = np.concatenate([tile, np.zeros((len(flat), width - tile.shape[1]), tile.dtype)], axis=1)
        results.append(run(kernel, tile, *shared))
        start += width
    if len(results) == 1:
        wholes = [np.asarray(part) for part in results[0]]
    else:
        wholes = [np.concatenate(parts, -1) for parts in zip(*results, strict=True)]
    return [whole[..., :length].reshape(*whole.shape[:-1], *shape) for whole in wholes]


def constant(method: Callable[[Owner], T]) -> T:
    """A property that the host computes once. Traced code must not keep it, or a tracer would escape."""
    name = f"_constant_{method.__name__}"

    @functools.wraps(method)
    def read(self: Owner) -> T:
        if not is_on_host():
            return method(self)
        if name not in vars(self):  # the owners are frozen, and a field would be a leaf of their pytree
            vars(self)[name] = method(self)
        return vars(self)[name]

    return cast(T, property(read))  # which is what reading it gives


def cond(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_on_host():
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`where` for pytrees."""
    if is_on_host():
        return chosen if condition else otherwise
    return jax.tree.map(functools.partial(jax.lax.select, condition), chosen, otherwise)


def while_loop(goes_on: Callable[[T], Array | bool], advance: Callable[[T], T], carry: T) -> T:
    if not is_on_host():
        return jax.lax.while_loop(goes_on, advance, carry)
    while goes_on(carry):
        carry = advance(carry)
    return carry


def scan(advance: Callable[[T, Array], tuple[T, Output]], carry: T, steps: Array) -> Output:
    """The stacked outputs of `carry, output = advance(carry, step)`."""
    if not is_on_host():
        return jax.lax.scan(advance, carry, steps)[1]
    outputs = []
    for step in steps:
        carry, output = advance(carry, step)
        outputs.append(output)
    return jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def add_arrays(parts: Iterable[Array]) -> Array:
    """`sum` for one array or more, without its leading 0."""
    return functools.reduce(operator.add, parts)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """The totals of `values`, along their last axis, for each `index` below `size`."""
    if not is_on_host():
        return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., index].add(values)
    if values.ndim == 1:
        return np.bincount(index, values, size)
    totals = np.empty((*values.shape[:-1], size))
    for at, part in enumerate(values):
        totals[at] = sum_by(index, part, size)
    return totals


def reverse_cumsum(values: Array) -> Array:
    """The sums from each position to the end of the last axis."""
    if is_on_host():
        sums = np.empty(values.shape, np.result_type(values, int))
        np.cumsum(values[..., ::-1], axis=-1, out=sums[..., ::-1])  # BLAS would copy a reversed view
        return sums
    return jax.lax.cumsum(jnp.asarray(values), axis=values.ndim - 1, reverse=True)


def pad(values: Array, ends: tuple[int, int]) -> Array:
    """So many zeros before and after, along every axis."""
    if not is_on_host():
        return jnp.pad(values, ends)
    padded = np.zeros([length + sum(ends) for length in values.shape])  # np.pad takes twenty times as long
    padded[tuple(slice(ends[0], ends[0] + length) for length in values.shape)] = values
    return padded


def gather(tables: Array, index: Array) -> Array:
    """`tables[..., index]`, with the other axes of `tables` broadcast against those of `index`."""
    if tables.ndim == 1:
        return tables[index]
    starts = xp.arange(0, tables.size, tables.shape[-1], dtype=index.dtype).reshape(tables.shape[:-1])
    return tables.ravel()[starts + index]


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN unless the matrix is positive definite."""
    if not is_on_host():
        return jnp.linalg.cholesky(matrix)
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return factor * np.nan if failed else factor


def cho_solve(factor: Array, right: Array) -> Array:
    if is_on_host():
        return scipy.linalg.lapack.dpotrs(factor, right, lower=True)[0]
    return jax.scipy.linalg.cho_solve((factor, True), right)
