"""What pyarrow's CSV reader leaves to its caller: which delimiter a file has, and whether its quotes pair up."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.files.cells import is_number
from jaxsurv.files.findings import Findings, name_lines
from jaxsurv.files.table_start import HEAD, Line, is_header

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_BYTES = 200_000  # of a very wide file, fewer lines are looked at


def count_breaks(text: bytes, start: int = 0, stop: int | None = None) -> int:
    """The line ends of any system."""
    feeds = text.count(b"\n", start, stop)
    return feeds + text.count(b"\r", start, stop) - text.count(b"\r\n", start, stop) if b"\r" in text else feeds


def first_lines(text: bytes, delimiter: str, start: int = 0, wanted: int = HEAD) -> Iterator[tuple[Line, int]]:
    """The first filled lines from the byte `start` on, each with the byte at which the next begins."""
    d = _escaped(delimiter)
    record = re.compile(rf"(#(?!\d)[^\r\n]*|(?:{_quoted_cell(d)}|[^\r\n{d}]+|{d})*+)(?:\r\n|\r|\n|\Z)".encode())
    number, found = count_breaks(text[:start]) + 1, 0
    for match in record.finditer(text, start):
        try:
            cells = next(csv.reader([match[1].decode().strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell too long for it, which only pyarrow need read
            cells = ["text"]
        if (line := Line(number, [cell.strip() for cell in cells])).filled:
            yield line, match.end()
            found += not line.is_comment or found > 0 or match.end() > _HEAD_BYTES
        if found >= wanted or (wanted == HEAD and found >= 10 and match.end() > _HEAD_BYTES):
            return
        number += count_breaks(match[0])


def guess_delimiter(text: bytes) -> str:
    """The one under which most lines have the same number of cells, and one of them is a header."""

    def agreement(delimiter: str) -> float:
        lines = [line for line, _ in first_lines(text, delimiter)]
        rows = [line.cells for line in lines if not line.is_comment] or [line.cells for line in lines]
        width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(1, 0))
        if width < 2 and len(rows[0] if rows else ()) > 1 and delimiter != " ":  # rows that omit their empty cells
            return 0.01 * is_header(rows[0])
        comments = [line.cells for line in lines if line.is_comment and len(line.cells) == width]
        if width < 2 or not any(len(row) >= width and is_header(row) for row in rows + comments):
            return 0
        if delimiter == " ":  # only for columns of numbers, or words with spaces would be cut apart
            return count / 2 if count == len(rows) and all(any(map(is_number, row)) for row in rows[1:]) else 0
        # Under a wrong delimiter a quoted cell falls apart, and its own lines may pass for rows.
        has_loose_quotes = '"' in re.sub(_quoted_cell(_escaped(delimiter)), "", head)
        return count * count / len(rows) / (4 if has_loose_quotes else 1)

    head = text[:_HEAD_BYTES].decode(errors="ignore")
    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS if delimiter in head}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    # One column, perhaps with decimal commas; or no header, which is reported later.
    first = next((line for line in head.splitlines() if line.strip() and line[0] != "#"), "")
    return next((delimiter for delimiter in _DELIMITERS[:-1] if delimiter in first), ";" if "," in head else ",")


def regular_rows(text: bytes, start: int, delimiter: str, findings: Findings) -> bytes | memoryview:
    """The text from `start` on, in the form that pyarrow expects, and with its lines where they were.

    pyarrow lets a stray quotation mark take in all rows up to the next one, and sees none after a space.
    """
    d, rows = _escaped(delimiter), memoryview(text)[start:]
    cell = rf'(?:"(?:[^"]|"")*" *| *(?:[^ "{d}\r\n][^{d}\r\n]*)?)'
    is_regular = text.find(b'"', start) < 0 or (
        pc.match_substring_regex(_as_one_cell(rows), rf"^{cell}(?:[{d}\r\n]{cell})*$").true_count
    )
    mended = rows if is_regular else _mend_quotes(text, start, d, findings)
    if delimiter == " ":  # columns may be aligned
        spaces = rf"(?<![^\r\n]) +| +(?![^\r\n])| +(?= )|({_quoted_cell(d)})"
        return re.sub(spaces.encode(), rb"\1", bytes(mended))
    return mended


def _as_one_cell(content: memoryview) -> pa.Array:
    """View bytes as an Arrow array, which is searched without a copy."""
    offsets = pa.array([0, len(content)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, pa.py_buffer(content)])


def _mend_quotes(text: bytes, start: int, d: str, findings: Findings) -> bytes:
    strays: list[int] = []
    seen, line = 0, 1

    def mend(match: re.Match[bytes]) -> bytes:
        nonlocal seen, line
        if match["stray"] is None:
            return match[0].lstrip(b" ") if d != _escaped(" ") else match[0]
        seen, line = start + match.start(), line + count_breaks(text, seen, start + match.start())
        strays.append(line)
        return b""  # so that the rows below can be checked too

    within_a_line = r'"(?:[^"\r\n]|"")*+"'
    quotes = rf'{_quoted_cell(d)}|(?<![^{d}\r\n]) *(?:{within_a_line}|(?P<stray>"+))'
    mended = re.sub(quotes.encode(), mend, text[start:])
    if strays:
        findings.faults.append(
            f"A quotation mark in {name_lines(strays)} is never closed. Remove it, or close it at the end of its cell."
        )
    return mended


def _quoted_cell(d: str) -> str:
    return rf'(?<![^{d}\r\n]) *"(?:[^"]++|"")*+"(?= *(?![^{d}\r\n]))'


def _escaped(delimiter: str) -> str:
    return rf"\x{ord(delimiter):02x}"
