"""Running the core from NumPy, in double precision: on the host, or compiled for a few array shapes."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxsurv.core import backend
from jaxsurv.runtime.forks import require_jax_threads
from jaxsurv.runtime.programs import Static, run
from jaxsurv.runtime.settings import our_settings

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Run the regression code of the core in NumPy. Also a decorator."""
    if backend.is_on_host():
        yield
        return
    with our_settings(), backend.on_host(run):
        yield


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run in JAX under `our_settings`, and return NumPy arrays."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        require_jax_threads()
        with our_settings(), backend.on_host(None):
            result = function(*args, **kwargs)
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)

    return wrapped


def jit(
    function: Callable[..., Any], static_argnums: Sequence[int] = (), static_argnames: str | Sequence[str] = ()
) -> Callable[..., Any]:
    """`jax.jit`, with our compiler options, and the code kept on disk."""
    parameters = list(inspect.signature(function).parameters)
    names = {static_argnames} if isinstance(static_argnames, str) else set(static_argnames)
    names |= {parameters[position] for position in static_argnums}
    positions = {position for position, name in enumerate(parameters) if name in names}

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        args = tuple(Static(value) if position in positions else value for position, value in enumerate(args))
        return run(function, *args, **{name: Static(v) if name in names else v for name, v in kwargs.items()})

    return call


@functools.cache
def compiled(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """A module-level function under `jit` and `in_double`."""
    return in_double(jit(function, static_argnames=static))


def bucket(length: int) -> int:
    """The padded size of `length` rows, so that data sets of a like size share their compiled code."""
    power = max(128, 1 << (length - 1).bit_length())
    step = max(4096, power // 8)
    return power if power <= 8192 else -(-length // step) * step


def pad(values: np.ndarray, size: int, fill: Any = None) -> Any:
    """Lengthen the first axis with `fill`, or else with copies of the first row."""
    extra = np.broadcast_to(values[:1] if fill is None else fill, (size - len(values), *values.shape[1:]))
    return np.concatenate([values, extra.astype(values.dtype)])
