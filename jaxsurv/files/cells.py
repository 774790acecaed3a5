"""From columns of cells to typed columns: missing values, and numbers in any country's spelling."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, warn

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_GAPS = " '’\u00a0\u202f\u2009"
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")  # leading zeros or so many digits would be lost in a number


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    return any(_read(cell.strip(), mark) is not None for mark in ".,")


def _read(cell: str, mark: str) -> float | None:
    cell = cell.replace("−", "-")
    if _SPELLINGS[mark].fullmatch(cell):
        return float(cell.translate(_PLAIN[mark]))
    return float(cell.replace("∞", "inf")) if _INFINITE.fullmatch(cell) else None


_PLAIN = {mark: str.maketrans({mark: ".", **dict.fromkeys(other + _GAPS)}) for mark, other in (".,", ",.")}


class _Column(NamedTuple):
    """A column's distinct cells, and their values under each decimal mark: NaN where they have none."""

    position: np.ndarray
    cells: list[Any]
    missing: np.ndarray
    readings: dict[str, np.ndarray]

    @classmethod
    def of(cls, cells: np.ndarray) -> "_Column":
        position, distinct = pd.factorize(cells)
        missing = np.array([isinstance(cell, str) and cell.lower() in _MISSING for cell in distinct])

        def values(mark: str) -> np.ndarray:
            found = [
                _read(c, mark) if isinstance(c, str) else c if isinstance(c, int | float) else None for c in distinct
            ]
            return np.array(found, float)

        return cls(position, list(distinct), missing, {mark: values(mark) for mark in ".,"})

    @property
    def marks(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        return {mark for mark, values in self.readings.items() if not np.isnan(values[~self.missing]).any()}


def parse_columns(
    cells: dict[str, np.ndarray], lines: list[int], decimal: str | None, delimiter: str | None
) -> pd.DataFrame:
    """Columns that are all numbers become numeric. The others stay as they are written."""
    columns = {name: _Column.of(values) for name, values in cells.items()}
    shown = {mark for column in columns.values() if len(column.marks) == 1 for mark in column.marks}
    parsed = {}
    for name, column in columns.items():
        mark = _choose_mark(name, column, lines, decimal, shown, delimiter)
        present = [cell for cell, missing in zip(column.cells, column.missing, strict=True) if not missing]
        is_whole = all(
            isinstance(cell, int) or (isinstance(cell, str) and cell.lstrip("+-").isdigit()) for cell in present
        )
        if present and all(isinstance(cell, bool) for cell in present) and not column.missing.any():
            values = np.array(column.cells, bool)
        elif mark and not (is_whole and any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in present)):
            values = column.readings[mark]
            values = values.astype(np.int64) if is_whole and not column.missing.any() else values
        else:
            values = np.where(column.missing, np.nan, np.array(column.cells, object))
            if not mark:
                _warn_of_strays(name, column, lines)
        parsed[name] = values[column.position]
    return pd.DataFrame(parsed).infer_objects()


def _choose_mark(
    name: str, column: _Column, lines: list[int], decimal: str | None, shown: set[str], delimiter: str | None
) -> str | None:
    """The column's decimal mark, or None if it is not numeric. `shown` are the marks that other columns prove."""
    marks = column.marks & {decimal} if decimal else column.marks
    if len(marks) < 2:
        return next(iter(marks), None)
    differs = np.flatnonzero((column.readings["."] != column.readings[","]) & ~column.missing)
    if not len(differs) or len(shown) == 1:
        return min(shown or ".")
    example = column.cells[differs[0]]
    if delimiter != ";" and not shown and not any("," in column.cells[i] for i in differs):
        return "."
    raise DataError(
        f"{name} has {example!r} in line {lines[int(np.argmax(column.position == differs[0]))]}, which may be a "
        "fraction or a number of thousands. Set the option decimal to '.' or ','."
    )


def _warn_of_strays(name: str, column: _Column, lines: list[int]) -> None:
    counts = np.bincount(column.position)
    numeric = max((~np.isnan(values) for values in column.readings.values()), key=lambda found: counts @ found)
    stray = ~numeric & ~column.missing
    if stray.any() and counts @ numeric > counts @ stray:
        row = int(np.argmax(stray[column.position]))
        warn(
            f"{name} is mostly numbers, but has {column.cells[column.position[row]]!r} in line {lines[row]}, "
            "so it is kept as text."
        )
