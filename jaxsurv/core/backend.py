"""One source for two ways to run: traced by JAX, or step by step in NumPy.

The core is written with `xp` and the helpers below, and they are JAX's unless it runs inside `on_host`. There they are
NumPy's, so a new shape of data compiles nothing. Only passes over rows that were sent to a device stay in JAX.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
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

_run_compiled: ContextVar[Callable[..., PyTree] | None] = ContextVar("run_compiled", default=None)


def is_on_host() -> bool:
    return _run_compiled.get() is not None


@contextlib.contextmanager
def on_host(run_compiled: Callable[..., PyTree] | None) -> Iterator[None]:
    """Run in NumPy, with `on_rows` calling `run_compiled(function, *arrays)`. None goes back to JAX."""
    token = _run_compiled.set(run_compiled)
    try:
        with np.errstate(all="ignore"):  # JAX does not warn of a branch that is not taken either
            yield
    finally:
        _run_compiled.reset(token)


def _either(host: ModuleType, traced: ModuleType) -> Any:
    """Stands for a module of NumPy's or SciPy's on the host, and otherwise for JAX's twin of it."""

    class Either:
        def __getattribute__(self, name: str) -> Any:
            return getattr(traced if _run_compiled.get() is None else host, name)

    return Either()


xp = _either(np, jnp)
linalg = _either(scipy.linalg, jax.scipy.linalg)
special = _either(scipy.special, jax.scipy.special)


def on_rows(function: Callable[..., T], rows: PyTree, *small: PyTree) -> T:
    """`function(rows, *small)`, for a module-level function, where the rows are.

    If the host has sent them to a device, it runs compiled there, and only `small` and the result cross.
    """
    run = _run_compiled.get()
    if run is None or not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(rows)):
        return function(rows, *small)
    return jax.device_get(run(function, rows, *small))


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
