"""Ctrl-C in the command. It ends the process at once: as an exception it would crash JAX's compiler threads."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def end_command_on_interrupt() -> None:
    """Leave Ctrl-C to the system, if this process is the command. That imports the package before any of it runs."""
    program, *words = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python has yet to find the module
        is_command = sys.orig_argv[-len(words) - 1].removeprefix("-m") == "jaxsurv"
    else:
        is_command = Path(program).name in ("jaxsurv", "jaxsurv.exe")
    if is_command and _is_handled_by(signal.default_int_handler):
        signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def tidying_first() -> Iterator[None]:
    """Let a block remove its temporary files before Ctrl-C ends the process."""
    if not _is_handled_by(signal.SIG_DFL):
        yield
        return
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        yield
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def _is_handled_by(handler: object) -> bool:
    return threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is handler
