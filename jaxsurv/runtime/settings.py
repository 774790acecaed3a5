"""JAX's settings while our code runs, whatever the caller's are. They hold for one thread."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import jax


@contextmanager
def our_settings() -> Iterator[None]:
    """Double precision and compiled code, without the caller's mesh or checks: a trial step may well be NaN."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        _without_mesh(),
    ):
        yield


def _without_mesh() -> AbstractContextManager[None]:
    with suppress(ValueError):  # traced code cannot change the mesh
        return jax.set_mesh(None)
    return nullcontext()
