"""Tables as people save them, in any of the formats."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, require_choice
from jaxsurv.files.cells import Grid, Markers, keep_data, require_distinct
from jaxsurv.files.columns import type_columns
from jaxsurv.files.delimited import read_delimited
from jaxsurv.files.findings import FilePath, Findings
from jaxsurv.files.header import Hints
from jaxsurv.files.typed import is_parquet, library_for, read_labelled, read_parquet
from jaxsurv.files.workbooks import read_sheet, xls_sheets, xlsx_sheets
from jaxsurv.tables.columns import as_booleans

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}  # by a file's first bytes
_END = b"\0the last stream\0"
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt")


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
        encoding: That of a text file which is not UTF-8, such as "cp1252" or "utf-16".
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        header_line: The line of the column names, counted from 1 as an editor does.
        missing: Further markers of missing values, such as `["[Not Available]", -99]`, or a dict of them by column.
    """
    return read_file(
        path,
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_line=header_line,
        missing=missing,
    ).frame


def read_file(
    path: FilePath,
    *,
    decimal: str | None = None,
    missing: object = None,
    keep_empty: bool = False,
    keep_written: bool = False,
    **options: Any,
) -> FileTable:
    """`read_table`, with what else is known. `keep_empty` keeps rows of empty cells, but no blank lines."""
    require_choice("decimal", decimal, (None, ".", ","))
    markers = Markers(missing)
    findings = Findings()
    opening = f"Cannot read {path}. "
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
    frame = _with_booleans(markers.clear(frame))
    notes = findings.deliver(opening)
    # Outputs have decimal points. Beside those, 1.250 for 1250 would change its meaning.
    written = frame if cells is None else cells.assign(**{name: frame[name] for name in continental})
    return FileTable(frame, written, found.lines, notes, is_text=found.stored is None)


def _open(
    path: FilePath,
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
    content = _unpack(Path(path).expanduser().read_bytes(), path)
    if is_parquet(content):
        frame = read_parquet(content, path, findings)
        return FileTable(frame, read_parquet(content, path, Findings(), exact_integers=True) if keep_written else frame)
    labelled = read_labelled(content, path, encoding, markers, findings)
    if labelled is not None:
        return FileTable(labelled, labelled)
    if content.startswith(_ZIP):
        return read_sheet(partial(xlsx_sheets, content), path, sheet, hints, findings)
    if content.startswith(_OLD_OFFICE):
        xlrd = library_for(path, "an old or protected Excel file", "xlrd")
        return read_sheet(partial(xls_sheets, content, xlrd), path, sheet, hints, findings)
    if content.startswith(b"%PDF"):
        raise DataError(f"{path} is a PDF. Save the table as xlsx or CSV.")
    content = _as_utf8(content, path, encoding)
    return read_delimited(content, path, delimiter, hints, findings)


def _unpack(content: bytes, path: FilePath) -> bytes:
    """The table's own bytes. A file that is not compressed, or is a workbook, comes back as it is."""
    try:
        for mark, codec in _COMPRESSIONS.items():
            if re.match(mark, content):
                # bz2 and lzma stop in silence at a damaged later stream, so one of our own follows the file's.
                content = codec.open(io.BytesIO(content + codec.compress(_END))).read(caps.UNPACKED + len(_END) + 1)
                _require_size(len(content) - len(_END), path)
                if not content.endswith(_END):
                    raise EOFError("only its first part unpacks")
                content = content.removesuffix(_END)
        if content.startswith(_ZIP) and not _is_workbook(archive := _open_zip(content, path)):
            content = archive.read(_only_table(archive, path))
            if content.startswith(_ZIP) and not _is_workbook(_open_zip(content, path)):
                raise DataError(f"{path} holds another archive. Unpack it first.")
    except DataError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise DataError(f"{path} is damaged, cut short or has a password ({error}).") from None
    return content


def _open_zip(content: bytes, path: FilePath) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    _require_size(sum(member.file_size for member in archive.infolist()), path)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise DataError(f"{path} is packed by a method whose size cannot be held to the limit. Unpack it first.")
    return archive


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist()


def _only_table(archive: zipfile.ZipFile, path: FilePath) -> str:
    files = [name for name in archive.namelist() if not name.endswith("/") and PurePosixPath(name).name[:1] != "."]
    tables = [name for name in files if name.lower().endswith(_TABLES)] or files
    if len(tables) != 1:
        raise DataError(f"{path} must hold one table, but has {first_few(tables) or 'none'}. Unpack it first.")
    return tables[0]


def _require_size(size: int, path: FilePath) -> None:
    if size > caps.UNPACKED:
        raise DataError(f"{path} unpacks to more than the limit of {caps.UNPACKED:,} bytes. Save it as Parquet or CSV.")


def _as_utf8(content: bytes, path: FilePath, encoding: str | None) -> bytes:
    """The text as pyarrow takes it: in UTF-8, without byte-order marks or an end-of-file character."""
    encoding = encoding or "UTF-8"
    remedy = "Set the option encoding, such as cp1252 for Western European text from Windows, or utf-16."
    try:
        content = content.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0").encode()
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        raise DataError(f"{path} is not {encoding} text ({error}). {remedy}") from None
    at = content.find(b"\0")
    if at >= 0:
        line = len(content[: at + 1].splitlines())
        raise DataError(f"{path} is not {encoding} text, for line {line} holds a NUL byte. {remedy}")
    return content


def _with_booleans(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({name: as_booleans(values) for name, values in frame.items()}, frame.index, copy=False)


def _cells(grid: Grid) -> pd.DataFrame:
    columns = grid.stored or [column.to_pandas() for column in grid.text]
    cells = pd.DataFrame(dict(zip(grid.names, columns, strict=True)), dtype=object)
    return cells.where(cells != "", None)
