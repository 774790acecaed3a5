"""The errors and the warning that jaxsurv raises, and the wording that they share."""

import difflib
import inspect
import os
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice


class DataError(ValueError):
    """The data, the formula or an option cannot be used. The message names the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """The estimate was not found, or does not exist. The message names the likely cause."""


class DataWarning(UserWarning):
    """The result stands, but something about the data limits it."""


class Faults:
    """Gathers what is wrong with the data, so that one error reports all of it."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        self.messages += [line for line in message.splitlines() if line not in self.messages]

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Keep the `DataError` of a block for later, and go on after the block."""
        try:
            yield
        except DataError as error:
            self.add(str(error))

    def refuse(self) -> None:
        """Raise the faults so far, if there are any, one to a line."""
        if self.messages:
            raise DataError("\n".join(self.messages))


def raise_or_gather(message: str, faults: Faults | None) -> None:
    """Add a fault to those being gathered, or else raise it now."""
    if faults is None:
        raise DataError(message)
    faults.add(message)


# Where this thread's warnings go instead of to the user. Python's own filters belong to all threads at once.
_listener: ContextVar[list[str] | None] = ContextVar("listener", default=None)
_filtering = threading.RLock()  # two threads would restore each other's filters
if hasattr(os, "register_at_fork"):  # or a child could inherit it held, by a thread that it lacks
    os.register_at_fork(
        before=_filtering.acquire, after_in_parent=_filtering.release, after_in_child=_filtering.release
    )


def warn(message: str) -> None:
    """Give a `DataWarning` that points at the user's line, however deep in the package it arises."""
    if (messages := _listener.get()) is not None:
        if message not in messages:
            messages.append(message)
        return
    package, frame, level = os.path.dirname(__file__), inspect.currentframe(), 1
    while frame and (frame.f_code.co_filename.startswith(package) or "contextlib" in frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


@contextmanager
def heard() -> Iterator[list[str]]:
    """Keep the distinct warnings of a block in a list, and from the user."""
    messages: list[str] = []
    token = _listener.set(messages)
    try:
        yield messages
    finally:
        _listener.reset(token)


@contextmanager
def unheard() -> Iterator[None]:
    """Drop the warnings of a block."""
    with heard():
        yield


@contextmanager
def each_warning_once(given: set[str] | None = None) -> Iterator[None]:
    """Give each distinct warning of a block once, at its end. `given` remembers those that reached the user before."""
    with heard() as messages:
        yield
    for message in messages:
        if given is None or _listener.get() is not None:
            warn(message)
        elif message not in given:
            warn(message)
            given.add(message)


@contextmanager
def library_warnings_ignored(*, module: str = "", message: str = "") -> Iterator[None]:
    """Drop another library's warnings, by the start of their module's name or of their text.

    The filter holds for all threads meanwhile, so it names just what is to go.
    """
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield


def first_few(items: Collection[object], shown: int = 5) -> str:
    """List some items for a message: `3, 8, 9, 12, 20 and 7 more`."""
    listed = ", ".join(str(item) for item in islice(items, shown))
    return listed if len(items) <= shown else f"{listed} and {len(items) - shown:,} more"


def name_rows(labels: Collection[object]) -> str:
    """Name rows for a message: `row 3` or `rows 3, 8`."""
    return f"{'row' if len(labels) == 1 else 'rows'} {first_few(labels)}"


def suggest(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    by_lower = {str(option).lower(): str(option) for option in known}
    if nearest := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f"Did you mean {by_lower[nearest[0]]!r}?"
    return f"Choose from {first_few([repr(option) for option in by_lower.values()], 12)}."


def require_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among an option's choices."""
    if not any(value is choice or (isinstance(value, str | int) and value == choice) for choice in choices):
        raise DataError(f"{option} cannot be {value!r}. {suggest(str(value), choices)}")
