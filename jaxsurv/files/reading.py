"""Tables as people save them, in any of the formats."""

import io
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, require_choice, suggest
from jaxsurv.files.cells import parse_columns
from jaxsurv.files.delimited import decode, split_lines
from jaxsurv.files.layout import Line, find_table


def read_table(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file. The options are needed only when a message asks for them.

    Titles above the header and empty rows are skipped, and spaces around names and cells are trimmed.
    Empty cells, `NA`, `N/A`, `NaN`, `NULL` and `.` are missing; `Inf` is infinite.

    Args:
        path: The file. Its content, not its name, tells the format.
        sheet: The worksheet, if several hold data.
        encoding: That of a text file, such as "cp1250". UTF-8, UTF-16 and UTF-32 are recognised.
        delimiter: The character between cells.
        decimal: "." or ",".
    """
    return read_with_lines(path, sheet=sheet, encoding=encoding, delimiter=delimiter, decimal=decimal)[0]


def read_with_lines(
    path: str | PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    keep_empty: bool = False,
) -> tuple[pd.DataFrame, list[int]]:
    """The table, and each row's line in the file. `keep_empty` keeps rows of empty cells, but no blank lines."""
    require_choice("decimal", decimal, (None, ".", ","))
    content = Path(path).expanduser().read_bytes()
    if content.startswith(b"PAR1"):
        return _parquet(content, path), []
    if content.startswith(b"PK\x03\x04"):
        lines = _worksheet(content, path, sheet)
    elif content.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise DataError(f"{path} is an old or protected Excel file, an archive or a PDF. Save it as xlsx or CSV.")
    else:
        lines, delimiter = split_lines(decode(content, path, encoding), path, delimiter)
    names, rows = find_table(lines, path, keep_empty)
    numbers = [row.number for row in rows]
    columns = np.array([row.cells for row in rows], object).T
    used = {}
    for position, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if name in used:
            raise DataError(f"{path} has two columns named {name!r}. Rename one.")
        if name or any(cell != "" for cell in cells):
            used[name or f"column_{position + 1}"] = cells
    return parse_columns(used, numbers, decimal, delimiter), numbers


def _parquet(content: bytes, path: Any) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except Exception as error:  # pyarrow raises many kinds
        raise DataError(f"{path} is a damaged Parquet file: {error}") from None
    return frame.reset_index(drop=not any(frame.index.names)).rename(columns=lambda name: str(name).strip())


def _worksheet(content: bytes, path: Any, name: str | None) -> list[Line]:
    import openpyxl

    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets:
                if sheet.title == name or sheet.sheet_state == "visible":
                    sheet.reset_dimensions()
                    sheets[sheet.title] = [Line(i, list(map(_clean, row))) for i, row in enumerate(sheet.values, 1)]
    except Exception as error:  # zip, XML and openpyxl errors
        raise DataError(f"{path} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV.") from None
    if name is not None:
        if name not in sheets:
            raise DataError(f"{path} has no sheet {name!r}. {suggest(name, sheets)}")
        return sheets[name]
    filled = [title for title, lines in sheets.items() if any(line.filled for line in lines)]
    tables = [title for title in filled if sum(line.filled > 1 for line in sheets[title]) > 1] or filled
    if len(tables) > 1:
        raise DataError(f"{path} has data in several sheets: {first_few(tables)}. Choose one with the option sheet.")
    return sheets[tables[0]] if tables else []


def _clean(cell: Any) -> Any:
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell
