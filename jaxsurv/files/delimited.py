"""From the bytes of a text file to lines of cells: the encoding and the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from typing import Any

from jaxsurv.errors import DataError, warn
from jaxsurv.files.cells import is_number
from jaxsurv.files.layout import HEAD, Line, is_header

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ("\t", ";", "|", ",", " ")


def decode(content: bytes, path: Any, encoding: str | None) -> str:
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


def split_lines(text: str, path: Any, delimiter: str | None) -> tuple[list[Line], str]:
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
    head = "".join(text[:100_000].splitlines(keepends=True)[:HEAD])

    def agreement(delimiter: str) -> float:
        rows = [row for row in _reader(head, delimiter) if any(cell.strip() for cell in row)]
        width, count = max(Counter(len(row) for row in rows).items(), key=lambda item: item[::-1], default=(1, 0))
        if width < 2 or not any(len(row) >= width and is_header(row) for row in rows):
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
