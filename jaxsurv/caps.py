"""Caps far above real use, and checks of arguments, so that a slip ends in a message and not in exhausted memory."""

import numbers
from typing import Any

import numpy as np

from jaxsurv import sizes
from jaxsurv.errors import DataError

COLUMNS = 500  # of a design matrix
TERMS = 200_000  # products tried in expanding a formula
GROUPS = 500  # curves in one fit
STRATA = 10_000_000  # and groups of a frailty
PARAMETERS = 1000  # of a custom model: Newton's method needs their whole Hessian
KNOTS = 500
PENALTIES = 200  # on one path
GRID = 50_000  # steps of the NBU grid
SHAPES = (0.05, 50)  # the least and the greatest known shape of a Weibull
DRAWS = 1_000_000
WORK = 20_000_000_000  # draws times distinct rows
CELLS = 500_000_000  # numbers in any one array that is kept or returned: 4 GB
UNPACKED = 1_000_000_000  # bytes in a compressed file or a workbook

BLOCK = sizes.CPU.block  # the numbers in a working array on the host


def require_count(option: str, value: Any, least: int, most: int) -> int:
    """Return a whole-number option, or refuse it if it is not one or lies outside its range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise DataError(f"{option} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)


def require_between(option: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """Return a numeric option, or refuse it if it is not a number between `low` and `high`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (closed and number in (low, high) and abs(number) < float("inf")):
            return number
    if high == float("inf"):
        raise DataError(f"{option} must be a number {'of at least' if closed else 'above'} {low:g}, not {value!r}.")
    raise DataError(f"{option} must be a number between {low:g} and {high:g}, not {value!r}.")


def require_numbers(values: Any, option: str, low: float = -np.inf, high: float = np.inf) -> np.ndarray:
    """Return an option that is one finite number or several, as a vector."""
    try:
        is_dated = np.asarray(values).dtype.kind in "mM"  # NumPy would count these in nanoseconds
        array = np.atleast_1d(np.asarray(np.nan if is_dated else values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim > 1 or not (np.isfinite(array) & (array >= low) & (array <= high)).all():
        limit = f" from {low:g} to {high:g}" if np.isfinite(high) else ""
        raise DataError(f"{option} must be one or more finite numbers{limit}, not {values!r}.")
    return array


def require_cells(cells: int, what: str, remedy: str) -> None:
    """Refuse to build an array past the limit."""
    if cells > CELLS:
        raise DataError(f"{what} would take {cells:,} numbers; the limit is {CELLS:,}. {remedy}")


def require_columns(columns: int, rows: int, what: str) -> None:
    """Refuse a design, or a part of one, that is too wide or too large."""
    if columns > COLUMNS:
        raise DataError(f"{what} expands to {columns:,} columns or more; the limit is {COLUMNS}. Use fewer terms.")
    require_cells(columns * rows, "The design matrix", "Use fewer terms, categories or rows.")


def require_work(draws: int, rows: int) -> None:
    """Refuse a job that would run for days."""
    if draws * rows > WORK:
        raise DataError(f"{draws:,} draws of {rows:,} rows pass the limit of {WORK:,} draws times rows. Ask for fewer.")


def blocks(length: int, cost: int, block: int | None = None) -> list[slice]:
    """Cut `length` items, each needing `cost` numbers, into slices that fit `block`, or the host's working array."""
    step = max(1, (block or BLOCK) // max(cost, 1))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
