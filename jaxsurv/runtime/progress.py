"""A progress bar for work that turns out to be long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 2.0  # seconds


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
