"""The `jaxsurv` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

import jax
import platformdirs

from jaxsurv.cli.arguments import parser
from jaxsurv.cli.files import Input
from jaxsurv.cli.fleets import ages, demonstration, forecast, report
from jaxsurv.cli.models import compare, contrast, fit, models, predict
from jaxsurv.errors import ConvergenceError, DataError, DataWarning
from jaxsurv.files.findings import with_lines

_COMMANDS = {
    command.__name__: command
    for command in (fit, predict, compare, contrast, models, forecast, ages, report, demonstration)
}


def run() -> int:
    """The entry point of the process."""
    gc.freeze()  # the collector need not walk all that was imported, now or at exit
    _keep_compiled_code()
    return main()


def _keep_compiled_code() -> None:
    """Turn on JAX's own cache, unless the user has set it or turned it off. It holds code, so it must be private."""
    if jax.config.values["jax_compilation_cache_dir"] or not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = platformdirs.user_cache_path("jaxsurv")
    with suppress(OSError):  # then each run compiles what it needs
        folder.mkdir(0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)  # which only its owner can do
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(argv)
    files = Input()

    def tell(kind: str, message: object) -> None:
        text = with_lines(" ".join(str(message).split()), files.lines, files.log_lines)
        print(f"jaxsurv: {kind}: {text}", file=sys.stderr)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        tell("warning", message)

    if hasattr(sys.stdout, "reconfigure"):  # a name that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("default", DataWarning)
            warnings.showwarning = show
            _COMMANDS[options.command](options, files)
            sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, ConvergenceError) as error:
        tell("error", error)
        return 1
    except OSError as error:
        tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except MemoryError:
        tell("error", "The machine ran out of memory. Use fewer rows, terms or draws.")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
