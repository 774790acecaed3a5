"""Ctrl-C in the command. It ends the process at once: as an exception it would crash JAX's compiler threads."""

import signal
import sys
import threading
from pathlib import Path


def end_command_on_interrupt() -> None:
    """Leave Ctrl-C to the system, if this process is the command.

    The package calls this, because Python takes seconds to import it before any of the command runs.
    """
    program, *words = getattr(sys, "argv", None) or [""]
    if program == "-m":  # Python has yet to find the module
        is_command = sys.orig_argv[-len(words) - 1].removeprefix("-m") == "jaxsurv"
    else:
        is_command = Path(program).name in ("jaxsurv", "jaxsurv.exe")
    is_main = threading.current_thread() is threading.main_thread()
    if is_command and is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
