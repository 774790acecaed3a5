"""Running JAX from NumPy: in double precision, and on a few array shapes, each compiled once."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsurv.runtime.programs import Static, run

P = ParamSpec("P")
T = TypeVar("T")


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run in double precision without touching JAX's global setting, and return NumPy arrays."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            result = function(*args, **kwargs)
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)

    return wrapped


def jit(
    function: Callable[..., Any],
    static_argnums: Sequence[int] = (),
    static_argnames: str | Sequence[str] = (),
    *,
    may_draft: bool = False,
) -> Callable[..., Any]:
    """`jax.jit`, with the compiler's options chosen by the arguments' size, and the code kept on disk.

    `may_draft` suits a function whose calls on small arrays are brief: the first ones run unoptimised code.
    """
    parameters = list(inspect.signature(function).parameters)
    names = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    names |= {parameters[position] for position in static_argnums}
    positions = {position for position, name in enumerate(parameters) if name in names}

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        args = tuple(Static(value) if position in positions else value for position, value in enumerate(args))
        kwargs = {name: Static(value) if name in names else value for name, value in kwargs.items()}
        return run(function, args, kwargs, may_draft=may_draft)

    return call


@functools.cache
def compiled(function: Callable[..., Any], *static: str, may_draft: bool = True) -> Callable[..., Any]:
    """A module-level function under `jit` and `in_double`. One that runs long on small arrays should not draft."""
    return in_double(jit(function, static_argnames=static, may_draft=may_draft))


def bucket(length: int) -> int:
    """The padded size of `length` rows, so that data sets of a like size share their compiled code."""
    power = max(128, 1 << (length - 1).bit_length())
    step = max(4096, power // 8)
    return power if power <= 8192 else -(-length // step) * step


def pad(values: np.ndarray, size: int, fill: Any = None) -> Any:
    """Lengthen the first axis with `fill`, or else with copies of the first row."""
    extra = np.broadcast_to(values[:1] if fill is None else fill, (size - len(values), *values.shape[1:]))
    return np.concatenate([values, extra.astype(values.dtype)])
