"""One source for two ways to run: traced by JAX, or step by step in NumPy.

The regression code is written with `xp` and the helpers below, and they are JAX's unless it runs inside `on_host`.
There they are NumPy's, so a new shape of data compiles nothing. Only row kernels stay in JAX, on tiles of fixed shape.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special

Array: TypeAlias = jax.Array | np.ndarray  # JAX's, or on the host NumPy's

_run_kernel: ContextVar[Callable[..., Any] | None] = ContextVar("run_kernel", default=None)


def is_on_host() -> bool:
    return _run_kernel.get() is not None


@contextlib.contextmanager
def on_host(run_kernel: Callable[..., Any] | None) -> Iterator[None]:
    """Run in NumPy, with row kernels called as `run_kernel(kernel, *arrays)`. None goes back to JAX."""
    token = _run_kernel.set(run_kernel)
    try:
        with np.errstate(all="ignore"):  # JAX does not warn of a branch that is not taken either
            yield
    finally:
        _run_kernel.reset(token)


def _either(host: Any, traced: Any) -> Any:
    """Stands for a module of NumPy's or SciPy's on the host, and otherwise for JAX's twin of it."""

    class Either:
        def __getattribute__(self, name: str) -> Any:
            return getattr(traced if _run_kernel.get() is None else host, name)

    return Either()


xp = _either(np, jnp)
linalg = _either(scipy.linalg, jax.scipy.linalg)
special = _either(scipy.special, jax.scipy.special)


def on_tiles(
    kernel: Callable[..., Sequence[Array]], widths: tuple[int, int], inputs: Array, *shared: Any
) -> list[Array]:
    """`kernel(inputs, *shared)`, for a JAX function that treats each column of `inputs` on its own.

    The first axis of `inputs` lists what a column holds. The others may be any, and end each array of the result.
    On the host the columns go through in tiles of the two `widths`, so a kernel is compiled at most twice.
    """
    shape, flat, run = inputs.shape[1:], inputs.reshape(len(inputs), -1), _run_kernel.get()
    if run is None:
        return [part.reshape(*part.shape[:-1], *shape) for part in kernel(flat, *shared)]
    results, start, length = list[Any](), 0, flat.shape[1]
    flat = flat.astype(np.result_type(flat, np.float32), copy=False)
    while start < length or not results:
        width = widths[2 * (length - start) > widths[1]]
        tile = flat[:, start : start + width]
        if tile.shape[1] < width:
            tile = np.concatenate([tile, np.zeros((len(flat), width - tile.shape[1]), tile.dtype)], axis=1)
        results.append(run(kernel, tile, *shared))
        start += width
    wholes = (
        map(np.asarray, results[0])
        if len(results) == 1
        else (np.concatenate(p, -1) for p in zip(*results, strict=True))
    )
    return [whole[..., :length].reshape(*whole.shape[:-1], *shape) for whole in wholes]


def constant(method: Callable[[Any], Any]) -> Any:
    """A property that the host computes once. Traced code must not keep it, or a tracer would escape."""
    name = f"_constant_{method.__name__}"

    @functools.wraps(method)
    def read(self: Any) -> Any:
        if not is_on_host():
            return method(self)
        if name not in vars(self):
            vars(self)[name] = method(self)
        return vars(self)[name]

    return property(read)


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if is_on_host():
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`where` for pytrees."""
    if is_on_host():
        return chosen if condition else otherwise
    return jax.tree.map(functools.partial(jax.lax.select, condition), chosen, otherwise)


def while_loop(goes_on: Callable[[Any], Any], advance: Callable[[Any], Any], carry: Any) -> Any:
    if not is_on_host():
        return jax.lax.while_loop(goes_on, advance, carry)
    while goes_on(carry):
        carry = advance(carry)
    return carry


def scan(advance: Callable[[Any, Any], tuple[Any, Any]], carry: Any, steps: Any) -> Any:
    """The stacked outputs of `carry, output = advance(carry, step)`."""
    if not is_on_host():
        return jax.lax.scan(advance, carry, steps)[1]
    outputs = []
    for step in steps:
        carry, output = advance(carry, step)
        outputs.append(output)
    return jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def sum_by(index: Any, values: Any, size: int) -> Any:
    """The totals of `values`, along their last axis, for each `index` below `size`."""
    if not is_on_host():
        return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., index].add(values)
    if values.ndim == 1:
        return np.bincount(index, values, size)
    totals = np.empty((*values.shape[:-1], size))
    for at, part in enumerate(values):
        totals[at] = sum_by(index, part, size)
    return totals


def reverse_cumsum(values: Any) -> Any:
    """The sums from each position to the end of the last axis."""
    if is_on_host():
        sums = np.empty(values.shape, np.result_type(values, int))
        np.cumsum(values[..., ::-1], axis=-1, out=sums[..., ::-1])  # BLAS would copy a reversed view
        return sums
    return jax.lax.cumsum(values, axis=values.ndim - 1, reverse=True)


def pad(values: Any, ends: tuple[int, int]) -> Any:
    """So many zeros before and after, along every axis."""
    if not is_on_host():
        return jnp.pad(values, ends)
    padded = np.zeros([length + sum(ends) for length in values.shape])  # np.pad takes twenty times as long
    padded[tuple(slice(ends[0], ends[0] + length) for length in values.shape)] = values
    return padded


def gather(tables: Any, index: Any) -> Any:
    """`tables[..., index]`, with the other axes of `tables` broadcast against those of `index`."""
    if tables.ndim == 1:
        return tables[index]
    starts = xp.arange(0, tables.size, tables.shape[-1], dtype=index.dtype).reshape(tables.shape[:-1])
    return tables.ravel()[starts + index]


def cholesky(matrix: Any) -> Any:
    """The lower factor; NaN unless the matrix is positive definite."""
    if not is_on_host():
        return jnp.linalg.cholesky(matrix)
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    return factor * np.nan if failed else factor


def cho_solve(factor: Any, right: Any) -> Any:
    if is_on_host():
        return scipy.linalg.lapack.dpotrs(factor, right, lower=True)[0]
    return jax.scipy.linalg.cho_solve((factor, True), right)
