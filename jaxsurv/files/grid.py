"""The cells under a header, whatever file they came from, and the rows among them that are not data."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.files.cells import equals, is_number, read_numbers, tidy
from jaxsurv.files.findings import Findings, name_lines

_TOTAL = re.compile(r"((grand |sub-?)?totals?|totale|totaal|sum|summe|suma|gesamt|итого|合計|合计):?", re.IGNORECASE)


@dataclass
class Grid:
    """Columns of cells as they are written.

    Attributes:
        names: The header's cells, some of which may be empty.
        text: Each column's cells. An empty one is the empty string.
        lines: Each row's line in the file.
        stored: For a worksheet, each column's cells with the types that they have there.
        delimiter: That of a text file.
    """

    names: list[str]
    text: list[pa.ChunkedArray]
    lines: np.ndarray
    stored: list[np.ndarray] | None = None
    delimiter: str | None = None

    def rows_reading(self, cells: Sequence[str]) -> np.ndarray:
        """The positions of the rows that have just these cells."""
        rows = None
        for column, cell in zip(self.text, cells, strict=True):
            found = np.flatnonzero(equals(column if rows is None else column.take(rows), cell))
            rows = found if rows is None else rows[found]
            if not len(rows):
                break
        return np.arange(0) if rows is None else rows

    def empty_rows(self) -> np.ndarray:
        return self.rows_reading([""] * len(self.text))

    def drop(self, rows: Sequence[int] | np.ndarray) -> None:
        """Remove the rows at these positions, a column at a time to spare memory."""
        if not len(rows):
            return
        kept = np.ones(len(self.lines), bool)
        kept[rows] = False
        self.lines, mask = self.lines[kept], pa.array(kept)
        for at, column in enumerate(self.text):
            self.text[at] = column.filter(mask)
        if self.stored:
            self.stored = [column[kept] for column in self.stored]


def keep_data(grid: Grid, keep_empty: bool, findings: Findings) -> None:
    """Remove empty rows, repeats of the header, a row of totals and unused columns, and name the other columns."""
    if len(repeats := grid.rows_reading(grid.names)):
        findings.notes.append(f"Skipped {name_lines(grid.lines[repeats])}, where the header is repeated.")
    grid.drop(repeats if keep_empty else np.union1d(repeats, grid.empty_rows()))
    if len(grid.lines) > 2:
        _drop_totals(grid, findings)

    used = [
        at for at, name in enumerate(grid.names) if name or tidy(grid.text[at].combine_chunks()).is_valid().true_count
    ]
    grid.names = [grid.names[at] or f"column_{at + 1}" for at in used]
    grid.text = [grid.text[at] for at in used]
    grid.stored = grid.stored and [grid.stored[at] for at in used]
    require_distinct(grid.names, findings)


def require_distinct(names: Sequence[str], findings: Findings) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    findings.faults.extend(f"There are two columns named {name!r}. Rename one." for name in repeated)


def _drop_totals(grid: Grid, findings: Findings) -> None:
    """A last row labelled as totals is left out if its numbers are the sums, and pointed at if they are not."""
    last = [column[-1].as_py().strip() for column in grid.text]
    at = next((at for at, cell in enumerate(last) if _TOTAL.fullmatch(cell)), None)
    if at is None or pc.index(grid.text[at], grid.text[at][-1]).as_py() < len(grid.lines) - 1:
        return  # a label that other rows have too is a category
    sums = [_ends_in_its_sum(column) for column, cell in zip(grid.text, last, strict=True) if is_number(cell)]
    if sums and all(sums):
        findings.doubts.append(f"Left out line {grid.lines[-1]}, which holds the totals.")
        grid.drop([-1])
    elif not any(last[:at]):
        findings.doubts.append(f"Line {grid.lines[-1]} starts with {last[at]!r}. If it is not a unit, remove it.")


def _ends_in_its_sum(column: pa.ChunkedArray) -> bool:
    readings = (read_numbers(tidy(column.combine_chunks()), mark) for mark in ".,")
    columns = (reading.to_numpy(zero_copy_only=False) for reading in readings if reading is not None)
    return any(np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3) for values in columns)
