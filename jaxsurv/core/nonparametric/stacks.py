"""What `vmap` does for traced code, for the host: many small problems in each call of NumPy.

A function that is written with these works on the last axis of its arrays. Traced, it sees one problem. On the host
its arrays may have a first axis of problems, a *stack*, so that Python's cost is shared among them.
"""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core import backend
from jaxsurv.core.backend import Array, PyTree, is_on_host, xp

P = ParamSpec("P")
T = TypeVar("T")
Given = TypeVar("Given")


def one_by_one(function: Callable[Concatenate[Array, P], Array]) -> Callable[Concatenate[Array, P], Array]:
    """Let a function of one vector of weights take a stack of them."""

    @functools.wraps(function)
    def stacked(weights: Array, /, *args: P.args, **kwargs: P.kwargs) -> Array:
        if weights.ndim == 1:
            return function(weights, *args, **kwargs)
        return np.array([function(each, *args, **kwargs) for each in weights])

    return stacked


def repeat(goes_on: Callable[[T], Array | bool], advance: Callable[[T, Given], T], carry: T, given: Given) -> T:
    """A `while` loop, which each problem of a stack leaves when it is done.

    Every array of `carry` and `given` has the first axis of the stack, or no axis at all.
    """
    if not is_on_host():
        return jax.lax.while_loop(goes_on, lambda last: advance(last, given), carry)
    places, ended = None, []
    while (going := np.asarray(goes_on(carry))).any():
        if not going.all():
            places = np.arange(len(going)) if places is None else places
            ended.append((places[~going], _some(carry, ~going)))
            places, carry, given = _some((places, carry, given), going)
        carry = advance(carry, given)
    if places is None:
        return carry
    positions, carries = zip(*ended, (places, carry), strict=True)
    order = np.argsort(np.concatenate(positions))

    def joined(*parts: np.ndarray) -> np.ndarray:
        whole = [part if np.ndim(part) else np.full(len(at), part) for at, part in zip(positions, parts, strict=True)]
        return np.concatenate(whole)[order]

    return jax.tree.map(joined, *carries)


def _some(arrays: PyTree, chosen: np.ndarray) -> PyTree:
    which = np.flatnonzero(chosen)
    return jax.tree.map(lambda leaf: leaf.take(which, axis=0) if np.ndim(leaf) else leaf, arrays)


def _flat(index: Array, problems: int, size: int) -> np.ndarray:
    """Positions within each problem as positions in the whole stack."""
    if problems == 1:
        return np.ravel(index)
    return np.ravel(index + np.arange(0, problems * size, size)[:, None])


def read(values: Array, index: Array) -> Array:
    """Each problem's `values[index]`."""
    if index.ndim == 1:
        return values.take(index, axis=-1) if is_on_host() else values[index]
    return values.take(_flat(index, *values.shape)).reshape(index.shape)


def add_at(index: Array, values: Array, size: int) -> Array:
    """Each problem's totals of `values` for each `index` below `size`."""
    if values.ndim == 1:
        return backend.sum_by(index, values, size)
    problems = len(values)
    return np.bincount(_flat(index, problems, size), values.ravel(), problems * size).reshape(problems, size)


def greatest_at(index: Array, values: Array, size: int) -> Array:
    """Like `add_at`, for the greatest of the values and 0."""
    if not is_on_host():
        return jnp.zeros(size, values.dtype).at[index].max(values)
    greatest = np.zeros((*values.shape[:-1], size), values.dtype)
    np.maximum.at(greatest.reshape(-1), _flat(index, greatest.size // size, size), values.ravel())
    return greatest


def running(values: Array) -> Array:
    """The sum of the values before each position, and then that of all. Booleans are counted."""
    if not is_on_host():
        return jnp.pad(jnp.cumsum(values, dtype=jnp.int32 if values.dtype == bool else None), (1, 0))
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1), int if values.dtype == bool else values.dtype)
    np.add.accumulate(values, axis=-1, dtype=sums.dtype, out=sums[..., 1:])
    return sums


def prepend(first: float, values: Array) -> Array:
    return xp.concatenate([xp.full((*values.shape[:-1], 1), first, values.dtype), values], axis=-1)


def falls(values: Array) -> Array:
    """From each value to the next, and from the last to 0."""
    return xp.concatenate([values[..., :-1] - values[..., 1:], values[..., -1:]], axis=-1)


def least_so_far(values: Array) -> Array:
    return np.minimum.accumulate(values, axis=-1) if is_on_host() else jax.lax.cummin(jnp.asarray(values))


def cholesky(matrices: Array) -> Array:
    """The lower factors; NaN for a matrix that is not positive definite."""
    if matrices.ndim == 2:
        return backend.cholesky(matrices)
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return np.array([backend.cholesky(matrix) for matrix in matrices])


def solve_free(matrices: np.ndarray, right: np.ndarray, free: np.ndarray) -> np.ndarray:
    """On the host, solve in the `free` unknowns with the others at 0. The matrices have diagonals of at most 1."""
    restricted = matrices * (free[..., None] & free[..., None, :])
    np.einsum("...ii->...i", restricted)[...] += np.where(free, 3e-13, 1)  # so that none is singular
    return np.linalg.solve(restricted, np.where(free, right, 0)[..., None])[..., 0]
