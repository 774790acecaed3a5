"""Tables as CSV, xlsx or Parquet, in which text stays text, and files that are whole or not there at all."""

import datetime
import gzip
import io
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path

import pandas as pd
import pyarrow as pa

from jaxsurv.errors import DataError
from jaxsurv.files.cells import is_number
from jaxsurv.files.reading import FileTable

_TYPED = (".xlsx", ".parquet", ".pq")
_UNWRITTEN = (".xls", ".xlsm", ".ods", ".dta", ".sav", ".sas7bdat", ".xpt", ".feather", ".zip", ".bz2", ".xz")
_SHEET_ROWS = 1_048_575  # Excel's limit, as are the next two
_SHEET_COLUMNS = 16_384
_CELL_LENGTH = 32_767
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@].", re.DOTALL)
_ESCAPED = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")  # not in XML, or like an escape


def write_atomically(path: str | PathLike[str], content: bytes) -> None:
    """If anything fails, an earlier file at `path` is left as it was. Its permissions carry over."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(content)
        return
    target = target.resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    mode = 0o600 if target.exists() else 0o666  # nobody may read a draft who may not read the file
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def require_writable(path: str, rows: int = 0) -> None:
    """Refuse an ending that promises a format which is not written, or one that cannot hold the rows."""
    ending = _ending(path.lower().removesuffix(".gz"))
    if ending in _UNWRITTEN or (ending in _TYPED and _ending(path) == ".gz"):
        raise DataError(f"Cannot write {path} in that format. End its name in .csv, .xlsx or .parquet.")
    if ending == ".xlsx" and rows > _SHEET_ROWS:
        raise DataError(f"A worksheet holds {_SHEET_ROWS:,} rows, not {rows:,}. Write CSV or Parquet.")


def passed_through(table: FileTable, path: str | None) -> pd.DataFrame:
    """An input's columns for the output at `path`.

    Where the output has types and the input had none, a column is numeric only if that loses no spelling,
    as it would for 1.10 or 2E3.
    """
    if not table.is_text or _ending(path) not in _TYPED:
        return table.written
    columns = dict(table.written.items())
    for name, values in table.frame.select_dtypes("number").items():
        cells = columns[name][values.notna()].unique()
        if all(not isinstance(cell, str) or _is_plain_number(cell.strip()) for cell in cells):
            columns[name] = values
    return pd.DataFrame(columns)


def write_table(table: pd.DataFrame, path: str) -> None:
    """Write in the format that the ending names, and otherwise as CSV."""
    require_writable(path, len(table))
    if _ending(path) == ".xlsx":
        content = as_workbook({"Sheet1": table})
    elif _ending(path) in _TYPED:
        content = _as_parquet(table)
    else:
        content = as_csv(table, "\t" if _ending(path.lower().removesuffix(".gz")) == ".tsv" else ",").encode()
    write_atomically(path, gzip.compress(content) if _ending(path) == ".gz" else content)


def as_csv(table: pd.DataFrame, delimiter: str = ",", line_end: str = "\r\n") -> str:
    """A leading apostrophe keeps a spreadsheet from running the user's text as a formula."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not is_number(cell) else cell

    safe = table.rename(columns=guarded)
    for name in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[name]):
            safe[name] = pd.Series([guarded(_without_midnight(cell)) for cell in safe[name]], safe.index, object)
    # Only under this line end is a cell quoted for either of its two characters.
    text = safe.to_csv(index=False, sep=delimiter, lineterminator="\r\n")
    parts = text.split('"')
    parts[::2] = [unquoted.replace("\r\n", line_end) for unquoted in parts[::2]]
    return '"'.join(parts)


def as_workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """One sheet for each table, by its title."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

    def row(sheet: Worksheet, values: Iterable[object]) -> list[object]:
        cells = list(map(_for_worksheet, values))
        for at, value in enumerate(cells):
            if isinstance(value, str):
                text = WriteOnlyCell(sheet, value)
                text.data_type = "s"  # or "=1+1" would be a formula, and "#N/A" an error
                cells[at] = text
        return cells

    for table in sheets.values():  # openpyxl would cut a long cell short
        texts = (cell for _, column in table.select_dtypes(exclude="number").items() for cell in column)
        if table.shape[1] > _SHEET_COLUMNS or any(isinstance(cell, str) and len(cell) > _CELL_LENGTH for cell in texts):
            raise DataError(
                f"A worksheet holds {_SHEET_COLUMNS:,} columns, and {_CELL_LENGTH:,} characters in a cell. "
                "Write CSV or Parquet."
            )
    book = openpyxl.Workbook(write_only=True)
    content = io.BytesIO()
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        with closing(sheet):  # its temporary file, if left open on a full disk, would fail again as a traceback
            sheet.append(row(sheet, table.columns))
            for values in table.astype(object).itertuples(index=False, name=None):
                sheet.append(row(sheet, values))
    book.save(content)
    return content.getvalue()


def _for_worksheet(value: object) -> object:
    """What a worksheet has no type for, or would round, becomes text."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value).capitalize()
    if isinstance(value, int):
        return value if abs(value) < 10**15 else str(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        is_held = not getattr(value, "tzinfo", None) and getattr(value, "year", 1900) >= 1900
        return _without_midnight(value) if is_held else str(value)
    return _ESCAPED.sub(lambda match: f"_x{ord(match[0]):04X}_", str(value))


def _as_parquet(table: pd.DataFrame) -> bytes:
    table = table.copy()
    for name in table.columns[table.dtypes == "object"]:
        try:
            pa.array(table[name], from_pandas=True)
        except (pa.ArrowException, OverflowError):  # a worksheet's column may mix types
            table[name] = table[name].map(str, na_action="ignore")
    return table.to_parquet(index=False)


def _without_midnight(cell: object) -> object:
    """A worksheet and pandas hold a date as its first moment."""
    if isinstance(cell, datetime.datetime) and cell is not pd.NaT and cell.timetz() == datetime.time():
        return cell.date()
    return cell


def _is_plain_number(cell: str) -> bool:
    try:
        return cell in (repr(float(cell)), f"{float(cell):.0f}", "Inf", "-Inf")
    except ValueError:
        return False


def _ending(path: str | None) -> str:
    return Path(path or "").suffix.lower()
