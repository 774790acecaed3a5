"""Tables as people save them: finding the format, the encoding, the delimiter and the header."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.cells import is_number, parse_columns
from jaxsurv.errors import DataError, first_few, require_choice, suggest, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD = 200  # rows in which to look for the delimiter and the header


class Line(NamedTuple):
    number: int
    cells: list[Any]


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
        lines, delimiter = _split(_decode(content, path, encoding), path, delimiter)
    names, rows = _find_table(lines, path, keep_empty)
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
    filled = [title for title, lines in sheets.items() if any(map(_filled, lines))]
    tables = [title for title in filled if sum(_filled(line) > 1 for line in sheets[title]) > 1] or filled
    if len(tables) > 1:
        raise DataError(f"{path} has data in several sheets: {first_few(tables)}. Choose one with the option sheet.")
    return sheets[tables[0]] if tables else []


def _decode(content: bytes, path: Any, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    unmarked = ("utf-16-le" if odd > even else "utf-16-be") if max(even, odd) > len(content[:2000]) / 5 else None
    try:
        text = content.decode(marked or encoding or unmarked or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if marked or encoding or unmarked:
            raise DataError(
                f"{path} is not valid {error.encoding} at byte {error.start}. Name its encoding with that option."
            ) from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
            warn(f"{path} is not UTF-8 and was read as Windows-1252. If {word!r} looks wrong, set the option encoding.")
    if "\0" in (text := text.rstrip("\x1a\0")):
        raise DataError(f"{path} is not a text table, an xlsx workbook or a Parquet file.")
    return text.replace("\ufeff", "")


def _split(text: str, path: Any, delimiter: str | None) -> tuple[list[Line], str]:
    skipped = 0
    if declared := re.match(r'"?sep=(.)"?[ \t]*(\r\n|\r|\n)', text):  # Excel's own hint
        text, delimiter, skipped = text[declared.end() :], delimiter or declared[1], 1
    delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter or _guess_delimiter(text)
    if len(delimiter) != 1:
        raise DataError(f"delimiter must be one character, not {delimiter!r}.")
    reader, lines, start = _reader(text, delimiter), [], 1
    last_line = text.rstrip().count("\n") + 1
    try:
        for row in reader:
            if row and "\n" in row[-1] and reader.line_num >= last_line and text.count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            lines.append(Line(start + skipped, [cell.strip() for cell in row]))
            start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Cannot read line {start + skipped} of {path}: {error}.") from None
    return lines, delimiter


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _guess_delimiter(text: str) -> str:
    """The one under which most lines have the same number of cells, and one of them is a header."""
    head = "".join(text[:100_000].splitlines(keepends=True)[:_HEAD])

    def agreement(delimiter: str) -> float:
        rows = [row for row in _reader(head, delimiter) if any(cell.strip() for cell in row)]
        width, count = max(Counter(len(row) for row in rows).items(), key=lambda item: item[::-1], default=(1, 0))
        if width < 2 or not any(len(row) >= width and _is_header(row) for row in rows):
            return 0
        if delimiter == " ":  # only for columns of numbers, or words with spaces would be cut apart
            return count / 2 if count == len(rows) and all(any(map(is_number, row)) for row in rows[1:]) else 0
        return count

    best = max(_DELIMITERS, key=agreement)
    if agreement(best):
        return best
    # One column, perhaps with decimal commas; or no header, which is reported later.
    first = head.lstrip().partition("\n")[0]
    return next((delimiter for delimiter in _DELIMITERS[:-1] if delimiter in first), ";" if "," in head else ",")


def _clean(cell: Any) -> Any:
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell


def _filled(line: Line) -> int:
    return len(line.cells) - line.cells.count("")


def _is_header(cells: list[Any]) -> bool:
    words = [cell for cell in cells if cell != ""]
    return sum(isinstance(cell, str) and not is_number(cell) for cell in words) > len(words) / 2


def _find_table(lines: list[Line], path: Any, keep_empty: bool) -> tuple[list[str], list[Line]]:
    """The column names, and the rows below them with one cell for each."""
    filled = [line for line in lines[: 5 * _HEAD] if _filled(line)][:_HEAD]
    if not filled:
        raise DataError(f"{path} is empty.")
    usual = sorted(map(_filled, filled))[3 * len(filled) // 4]
    # A title fills fewer cells than the rows do, or holds a number. A header may leave the row labels unnamed.
    wide = [line for line in filled if _filled(line) >= (usual if usual < 3 else usual - 1)][:5]
    header = max(wide, key=lambda line: 0 if any(map(is_number, line.cells)) else _filled(line))
    above = [line for line in filled if line.number < header.number and sum(map(is_number, line.cells)) > 1]
    if not _is_header(header.cells) or above:
        first = (above or [header])[0]
        raise DataError(
            f"{path} needs a row of column names, but line {first.number} holds data: {first_few(first.cells)}."
        )

    width, rows = len(header.cells), []
    for line in lines[lines.index(header) + 1 :]:
        if (_filled(line) or (keep_empty and line.cells)) and line.cells != header.cells:
            if any(cell != "" for cell in line.cells[width:]):
                raise DataError(
                    f"Line {line.number} of {path} has {len(line.cells)} cells, but the header has {width}. "
                    "Quote any cell that holds the delimiter, or set the option delimiter."
                )
            rows.append(line if len(line.cells) == width else Line(line.number, (line.cells + [""] * width)[:width]))
    if not rows:
        raise DataError(f"{path} has a header but no rows.")
    return [" ".join(str(name).split()) for name in header.cells], rows
