"""From a workbook to a grid of cells: which sheet, and what its merged cells cover."""

from bisect import bisect_left
from collections.abc import Callable
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, library_warnings_ignored, suggest
from jaxsurv.files.findings import Findings, name_lines
from jaxsurv.files.grid import Grid
from jaxsurv.files.table_start import Hints, Line, find_header
from jaxsurv.files.workbooks import Cells, Merge, Sheet


def read_sheet(
    open_book: Callable[[], list[Sheet]],
    path: Any,
    wanted: str | int | None,
    hints: Hints,
    findings: Findings,
) -> Grid:
    try:
        with library_warnings_ignored(module="openpyxl|xlrd"):  # of styles and extensions that are skipped
            sheets = open_book()
            title, (rows, merges, doubts) = (
                _only_table(sheets, path) if wanted is None else _named(sheets, wanted, path)
            )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds
        raise DataError(
            f"{path} is not a readable xlsx or xls workbook, or has a password ({error}). Save it as xlsx or CSV."
        ) from None
    findings.notes.append(f"Read the sheet {title!r}.")
    findings.doubts.extend(doubts)

    # Merged titles must not look like names, so ranges are filled sideways only below the header.
    _fill(rows, [Merge(merge.lines, merge.columns[:1]) for merge in merges])
    filled = (line for line in map(_trimmed, rows.items()) if line.filled)
    header = find_header(list(islice(filled, hints.depth)), hints, path, findings)
    rows = {number: cells for number, cells in rows.items() if number > header.last_line}
    _fill(rows, merges)

    ends = (at + 1 for cells in rows.values() for at in range(len(header.names), len(cells)) if cells[at] != "")
    width = max(ends, default=len(header.names))
    caps.require_cells(width * len(rows), f"The sheet {title!r}", "Remove the cells beside the table.")
    if beside := [
        number for number, cells in rows.items() if any(map(str.strip, map(str, cells[len(header.names) :])))
    ]:
        findings.notes.append(f"The cells beside the table in {name_lines(beside)} have no column name.")
    stored = [
        np.array([cells[at] if at < len(cells) else "" for cells in rows.values()], object) for at in range(width)
    ]
    text = [pa.chunked_array([list(map(str, column))], pa.string()) for column in stored]
    return Grid(header.names + [""] * (width - len(header.names)), text, np.array(list(rows), int), stored)


def _trimmed(line: tuple[int, list[Any]]) -> Line:
    return Line(line[0], [cell.strip() if isinstance(cell, str) else cell for cell in line[1]])


def _only_table(sheets: list[Sheet], path: Any) -> tuple[str, Cells]:
    """The one visible sheet that holds a table, or failing that any cell."""
    visible = {sheet.title: sheet.read() for sheet in sheets if sheet.is_visible}
    widths = {title: [_trimmed(line).filled for line in cells.rows.items()] for title, cells in visible.items()}
    filled = [title for title, counts in widths.items() if any(counts)]
    tables = [title for title in filled if sum(count > 1 for count in widths[title]) > 1] or filled
    if len(tables) > 1:
        raise DataError(f"{path} has data in several sheets: {first_few(tables)}. Choose one with the option sheet.")
    return (tables[0], visible[tables[0]]) if tables else _named(sheets, 0, path)


def _named(sheets: list[Sheet], wanted: str | int, path: Any) -> tuple[str, Cells]:
    """The sheet with that name or position."""
    titles = [sheet.title for sheet in sheets]
    is_position = str(wanted).isdecimal() and int(wanted) < len(sheets)
    if is_position and (isinstance(wanted, Integral) or wanted not in titles):
        sheet = sheets[int(wanted)]
    elif str(wanted) in titles:
        sheet = sheets[titles.index(str(wanted))]
    else:
        raise DataError(f"{path} has no sheet {wanted!r}. {suggest(str(wanted), titles)} Positions count from 0.")
    return sheet.title, sheet.read()


def _fill(rows: dict[int, list[Any]], merges: list[Merge]) -> None:
    """Give each cell of a merged range the value that the range shows, as far as the sheet has cells."""
    numbers, width = list(rows), max(map(len, rows.values()), default=0)
    for lines, columns in merges:
        if columns.start >= len(rows.get(lines.start, [])):
            continue
        shown = rows[lines.start][columns.start]
        is_remark = len(columns) == width and isinstance(shown, str)  # a line of text across the table
        stop = columns.start + 1 if is_remark else min(columns.stop, width)
        for number in numbers[bisect_left(numbers, lines.start) : bisect_left(numbers, lines.stop)]:
            rows[number] += [""] * (stop - len(rows[number]))
            rows[number][columns.start : stop] = [shown] * (stop - columns.start)
