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
_lock, _limit, _holders = threading.Lock(), ExitStack(), list[int]()  # the last has each holder's thread


@contextmanager
def one_blas_thread(columns: int) -> Iterator[None]:
    """The setting is the whole process's, so the last of several fits to end restores it."""
    if columns > _SMALL:
        yield
        return
    with _lock:
        if not _holders:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _holders.remove(threading.get_ident())
            if not _holders:
                _limit.close()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _in_child() -> None:
    """The other threads, and their fits, stay behind in the parent."""
    _holders[:] = [holder for holder in _holders if holder == threading.get_ident()]
    if not _holders:
        _limit.close()
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_in_child)
