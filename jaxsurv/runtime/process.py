"""The state of the process while our code runs: JAX's settings, forks, BLAS's threads and the progress bar."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

import jax
from tqdm import tqdm

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_SMALL = 200  # columns
_PATIENCE = 2.0  # seconds

_jax_has_started = False
_is_orphaned = False
_lock = threading.Lock()  # over the limit on BLAS's threads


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


def require_jax_threads() -> None:
    if _is_orphaned:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start the workers afresh, with "
            "multiprocessing.get_context('spawn')."
        )


def _before_fork() -> None:
    global _jax_has_started
    from jax._src.xla_bridge import backends_are_initialized  # every public way to ask would start JAX

    _jax_has_started = backends_are_initialized()


def _in_child() -> None:
    global _is_orphaned
    _is_orphaned = _jax_has_started


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
    # Or a child could inherit the lock held, by a thread that it lacks.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def one_blas_thread(columns: int) -> Iterator[None]:
    """For a fit with few columns, between whose small products BLAS's threads would spin.

    On a busy machine it then takes up to ten times as long. The limit is a thread's in some libraries and the
    process's in others, so only the fit that sets it lifts it.
    """
    if columns > _SMALL:
        yield
        return
    limit = ExitStack()
    with _lock:
        unlimited = [library.filepath for library in _blas().lib_controllers if library.num_threads != 1]
        if unlimited:
            limit.enter_context(_blas().select(filepath=unlimited).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit.close()


@functools.cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Bar(tqdm):
    """Without tqdm's watching thread, or its lock between processes, which would fix their start method."""

    monitor_interval = 0
    _lock = threading.RLock()


def on_terminal() -> bool:
    """Whether anyone is there to see a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def progress(name: str, unit: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function to call with each count of work done. The bar appears only after a while."""
    with _Bar(desc=name, unit=unit, total=total, delay=_PATIENCE, leave=False, disable=not on_terminal()) as bar:
        yield bar.update
