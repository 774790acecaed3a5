"""A quicker `import jaxsurv`."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Importing makes many objects and little garbage. Searching them takes a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this counts them as old, or the next collection would search them after all
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
