"""A progress bar for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_PATIENCE = 2.0  # seconds


def on_terminal() -> bool:
    """Whether anyone is there to see a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def progress(name: str, unit: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Gives a function to call with each count of work done. The bar appears only after a while."""
    began, done, bars = time.monotonic(), 0, list[Any]()

    def advance(count: int = 1) -> None:
        nonlocal done
        done += count
        if bars:
            bars[0].update(count)
        elif time.monotonic() - began > _PATIENCE and on_terminal():
            from tqdm import tqdm

            bars.append(tqdm(total=total, initial=done, desc=name, unit=unit, leave=False))

    try:
        yield advance
    finally:
        for bar in bars:
            bar.close()
