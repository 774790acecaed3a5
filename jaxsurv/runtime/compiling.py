"""Running JAX from NumPy: in double precision, and on a few array shapes, each compiled once."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# XLA refuses an option that it does not know, so each goes only to the versions that were seen to have it.
_RUN_FAST = {"xla_cpu_prefer_vector_width": 512} if jax.__version_info__ < (0, 13) else {}  # halves the cost of `exp`
_COMPILE_FAST = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_SMALL = 1 << 16  # numbers in the largest argument; up to here compiling takes far longer than running


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """Run in double precision without touching JAX's global setting, and return NumPy arrays."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            result = function(*args, **kwargs)
            return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, result)

    return wrapped


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with the compiler set to finish soon for small arrays, and to make fast code for large ones."""
    small, large = (jax.jit(function, compiler_options=_RUN_FAST | more, **options) for more in (_COMPILE_FAST, {}))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        is_small = all(getattr(leaf, "size", 0) <= _SMALL for leaf in jax.tree.leaves(args))
        return (small if is_small else large)(*args, **kwargs)

    return call


@functools.cache
def compiled(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """A module-level function under `jit` and `in_double`, compiled once for each shape."""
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
