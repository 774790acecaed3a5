"""Tables as people save them, in any of the formats."""

from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.column_kinds import as_booleans
from jaxsurv.errors import DataError, require_choice
from jaxsurv.files.archives import ZIP, unpack
from jaxsurv.files.columns import type_columns
from jaxsurv.files.delimited import read_delimited
from jaxsurv.files.encoding import as_utf8
from jaxsurv.files.extras import library_for
from jaxsurv.files.findings import Findings
from jaxsurv.files.grid import Grid, keep_data, require_distinct
from jaxsurv.files.markers import Markers
from jaxsurv.files.sheets import read_sheet
from jaxsurv.files.table_start import Hints
from jaxsurv.files.typed import is_parquet, read_labelled, read_parquet
from jaxsurv.files.workbooks import xls_sheets, xlsx_sheets

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class FileTable:
    """A file that has been read.

    Attributes:
        frame: The typed columns.
        written: The same rows with their cells as the file has them, to be passed on to an output. It is the
            frame itself unless it was asked for.
        lines: Each row's line in the file, if that has lines.
        notes: Sentences on what was skipped, left out or doubtful.
        is_text: Whether the cells had no types in the file.
    """

    frame: pd.DataFrame
    written: pd.DataFrame
    lines: np.ndarray = field(default_factory=lambda: np.arange(0))
    notes: list[str] = field(default_factory=list)
    is_text: bool = False


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    missing: Any = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file, which may be compressed.

    The options are needed only when a message asks for them. Titles and comments above the header, a row of
    units and empty rows are skipped, and spaces around names and cells are trimmed. Empty cells, `NA`, `N/A`,
    `NaN`, `NULL` and `.` are missing; `Inf` is infinite. `TRUE` and `FALSE`, in any case, are booleans.

    Args:
        path: The file. Its content, not its name, tells the format.
        sheet: The worksheet's name, or its position from 0, if several hold data.
        encoding: A text file's encoding, such as "cp1250". UTF-8, UTF-16 and UTF-32 are recognised.
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        header_line: The line of the column names, counted from 1 as an editor does.
        missing: Further markers of missing values, such as `["[Not Available]", -99]`, or a dict of them by column.
    """
    layout: dict[str, Any] = {"sheet": sheet, "encoding": encoding, "delimiter": delimiter, "header_line": header_line}
    return read_file(path, decimal=decimal, missing=missing, **layout).frame


def read_file(
    path: str | PathLike[str],
    *,
    decimal: str | None = None,
    missing: Any = None,
    keep_empty: bool = False,
    keep_written: bool = False,
    **options: Any,
) -> FileTable:
    """`read_table`, with what else is known. `keep_empty` keeps rows of empty cells, but no blank lines."""
    require_choice("decimal", decimal, (None, ".", ","))
    markers, findings, opening = Markers(missing), Findings(), f"Cannot read {path}. "
    found = _open(path, keep_written, markers, findings, **options)
    if isinstance(found, FileTable):
        require_distinct(list(found.frame.columns), findings)
        notes = findings.deliver(opening)
        return FileTable(_with_booleans(markers.clear(found.frame)), markers.clear(found.written), notes=notes)

    keep_data(found, keep_empty, findings)
    if not len(found.lines):
        findings.deliver(opening)
        raise DataError(f"{path} has a header but no rows.")
    markers.clear_cells(found)
    cells = _cells(found) if keep_written else None
    frame, continental = type_columns(found, decimal, findings)
    frame, notes = _with_booleans(markers.clear(frame)), findings.deliver(opening)
    # Outputs have decimal points. Beside those, 1.250 for 1250 would change its meaning.
    written = frame if cells is None else cells.assign(**{name: frame[name] for name in continental})
    return FileTable(frame, written, found.lines, notes, is_text=found.stored is None)


def _open(
    path: str | PathLike[str],
    keep_written: bool,
    markers: Markers,
    findings: Findings,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    header_line: int | None = None,
) -> FileTable | Grid:
    """Tell the format, and read as far as it has types."""
    if header_line is not None:
        caps.require_count("header_line", header_line, 1, 1_000_000)
    hints = Hints(header_line, markers.everywhere)
    content = unpack(Path(path).expanduser().read_bytes(), path)
    if is_parquet(content):
        frame = read_parquet(content, path, findings)
        return FileTable(frame, read_parquet(content, path, Findings(), exact_integers=True) if keep_written else frame)
    if (labelled := read_labelled(content, path, encoding, markers, findings)) is not None:
        return FileTable(labelled, labelled)
    if content.startswith(ZIP):
        return read_sheet(partial(xlsx_sheets, content), path, sheet, hints, findings)
    if content.startswith(_OLD_OFFICE):
        xlrd = library_for(path, "an old or protected Excel file", "xlrd")
        return read_sheet(partial(xls_sheets, content, xlrd), path, sheet, hints, findings)
    if content.startswith(b"%PDF"):
        raise DataError(f"{path} is a PDF. Save the table as xlsx or CSV.")
    content = as_utf8(content, path, encoding, findings)
    return read_delimited(content, path, delimiter, hints, findings)


def _with_booleans(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: as_booleans(values) for name, values in frame.items()}, frame.index, copy=False)


def _cells(grid: Grid) -> pd.DataFrame:
    columns = grid.stored or [column.to_pandas() for column in grid.text]
    cells = pd.DataFrame(dict(zip(grid.names, columns, strict=True)), dtype=object)
    return cells.where(cells != "", None)
