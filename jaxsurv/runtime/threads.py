"""One thread for NumPy's matrix products, while these are small and many.

Between such products BLAS's threads spin. On a busy machine a fit then takes up to ten times as long.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_SMALL = 200  # columns
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it held, by a thread that it lacks
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def one_blas_thread(columns: int) -> Iterator[None]:
    """The limit is a thread's in some libraries and the process's in others, so only the fit that sets it lifts it."""
    if columns > _SMALL:
        yield
        return
    limit = ExitStack()
    with _lock:
        if unlimited := [library.filepath for library in _blas().lib_controllers if library.num_threads != 1]:
            limit.enter_context(_blas().select(filepath=unlimited).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit.close()


@functools.cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
