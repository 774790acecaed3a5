"""Where the table starts among the first lines of a file or a worksheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.errors import DataError, first_few
from jaxsurv.files.cells import is_number, is_value, is_word
from jaxsurv.files.findings import FilePath, Findings, name_lines
from jaxsurv.files.periods import PERIODS
from jaxsurv.tables.dates import says_unknown

HEAD = 200  # lines in which to look for the delimiter and the header

_UNIT = re.compile(
    r"\[.*\]|\(.*\)|[-–—%]|0/1|y/n|yes/no|[dmy]{2,4}([./-][dmy]{2,4}){2}|°[cf]|[hdya]|(hr|yr|mo|wk|sec|min)s?"
    r"|(second|minute|hour|day|week|month|year|cycle|mile|unit|date)s?|[kmµμc]?([mgnvawsl]|pa|va|hz)(/\w+)?|bar|psi|rpm",
    re.IGNORECASE,
)


class Line(NamedTuple):
    """A line's number, from 1, and its trimmed cells. An empty cell is the empty string."""

    number: int
    cells: list[Any]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and bool(re.match(r"#(?!\d)", str(self.cells[0])))  # "#12" is a unit's number


class Header(NamedTuple):
    """The column names, and the last line that is not data: their own, or one that describes them."""

    names: list[str]
    last_line: int


class Hints(NamedTuple):
    """What the user has said: the header's line, and in lower case the markers of missing values."""

    header_line: int | None
    missing: list[str]

    @property
    def depth(self) -> int:
        """How many filled lines to look at."""
        return HEAD + (self.header_line or 0)


def is_header(cells: Sequence[object]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return sum(isinstance(cell, str) and not is_number(cell) for cell in filled) > len(filled) / 2 or _is_series(filled)


def _is_series(cells: Sequence[object]) -> bool:
    """Whether a line has words and a run of periods or of numbers, as the header of a chart has."""

    def counts_up(part: Sequence[object]) -> bool:
        readings = (read(part) for period in PERIODS.values() for read in (period.numbered, period.dated))
        runs = (found[~np.isnan(found)] for found in readings)
        return any(len(run) >= max(3, len(part) / 2) and (np.diff(run) == 1).all() for run in runs)

    middle = (len(cells) + 1) // 2  # a look at three cells spares most lines the rest
    return counts_up(cells[middle - 1 : middle + 2]) and any(map(is_word, cells)) and counts_up(cells)


def find_header(lines: list[Line], hints: Hints, path: FilePath, findings: Findings) -> Header:
    """Find the header among filled lines."""
    if not lines:
        raise DataError(f"{path} is empty.")
    written = {line.number: line.cells for line in lines}
    lines = [Line(n, ["NA" if str(c).lower() in hints.missing else c for c in cells]) for n, cells in lines]
    numeric = _columns_of_values(lines)
    if hints.header_line is None:
        header = _likeliest(_without_comments(lines, numeric), numeric, path, findings)
    elif found := [line for line in lines if line.number == hints.header_line]:
        header = found[0]
    else:
        raise DataError(f"{path} has no column names in line {hints.header_line}. header_line counts lines from 1.")
    if above := [line.number for line in lines if line.number < header.number]:
        findings.notes.append(f"Skipped {name_lines(above)}, above the header.")
    skipped = _descriptions([line for line in lines if line.number > header.number], header, numeric, findings)
    return Header([" ".join(str(name).split()) for name in written[header.number]], [header, *skipped][-1].number)


def _later_half(lines: list[Line]) -> list[Line]:
    """Lines that are data wherever the header is."""
    first = next((line for line in lines if not line.is_comment), lines[0])
    lines = [
        line
        for line in lines
        if line.number >= first.number and (not line.is_comment or len(line.cells) == len(first.cells))
    ]
    return lines[len(lines) // 2 :]


def _columns_of_values(lines: list[Line]) -> set[int]:
    """The positions at which the rows have numbers or dates."""
    values: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for line in _later_half(lines):
        values.update(at for at, cell in enumerate(line.cells) if is_value(cell))
        words.update(at for at, cell in enumerate(line.cells) if is_word(cell))
    return {at for at in values if values[at] >= words[at]}


def _words_at(line: Line, positions: set[int]) -> int:
    return sum(is_word(cell) for at, cell in enumerate(line.cells) if at in positions)


def _without_comments(lines: list[Line], numeric: set[int]) -> list[Line]:
    """The lines below the opening comments. A line such as `#,time,event` directly above data is none."""
    first = next((at for at, line in enumerate(lines) if not line.is_comment), None)
    if first is None:  # the rows start with the sign too
        return lines
    if first and _gives_ranks(lines[first], lines[first + 1 :]):
        return lines[first + 1 :]
    line = lines[first]
    start = max(first - 1, 0)
    if any(map(is_value, line.cells)) or (numeric and not _words_at(line, numeric)):
        while start and any(map(is_value, lines[start].cells)) and not _words_at(lines[start], numeric):
            start -= 1  # past rows such as `#A,5,1`
    elif not numeric and _could_head(lines[start], lines[first:]):
        while start and _could_head(lines[start - 1], lines[first:]) and " " not in lines[start - 1].cells[0]:
            start -= 1
    elif not (lines[start].cells[0] == "#" and lines[start].filled > 1):
        start = first
    return lines[start:]


def _gives_ranks(line: Line, below: list[Line]) -> bool:
    """Whether a line such as `#1,1,9` is a comment too, with a number for each of the names below. cBioPortal's is."""
    first, *others = line.cells
    is_numbers = str(first).startswith("#") and bool(others) and all(is_number(cell) for cell in others if cell != "")
    return (
        is_numbers
        and len(below) > 1
        and all(is_word(cell) for cell in below[0].cells if cell != "")
        and below[0].filled > 1
    )


def _could_head(comment: Line, rows: list[Line]) -> bool:
    """Whether a line that starts with the sign names columns of text, which show no header by their types."""
    if comment.filled != len(rows[0].cells) or not all(map(is_word, comment.cells)):
        return False
    recurs = any(a == b != "" for row in rows[1:] for a, b in zip(row.cells, rows[0].cells, strict=False))
    name = comment.cells[0]
    return recurs or (bool(re.fullmatch(r"#(\S.*| of .*| \S+)?", name)) if comment.filled > 1 else " " not in name)


def _likeliest(lines: list[Line], numeric: set[int], path: FilePath, findings: Findings) -> Line:
    """The first line with the most words above columns of values, and then above the other full columns."""
    rows = _later_half(lines)
    filled = Counter(at for line in rows for at, cell in enumerate(line.cells) if cell != "")
    full = {at for at in filled if at and filled[at] > len(rows) / 2}  # row labels, at 0, may have no name

    def fit(line: Line) -> tuple[int, int, bool, bool]:
        return _words_at(line, numeric), _words_at(line, full), is_header(line.cells), len(line.cells) > 1

    words = [(_words_at(line, numeric), _words_at(line, full)) for line in lines]
    most = max(words)  # only these need the slow look for a run of periods
    header = max((line for line, count in zip(lines, words, strict=True) if count == most), key=fit)
    widest = max(lines, key=lambda line: line.filled)
    if _is_series([cell for cell in widest.cells if cell != ""]) and _words_at(widest, numeric):
        return widest
    rivals = [line for line in lines if line.number > header.number and _words_at(line, numeric)]
    if len(rivals) == 1 and lines.index(rivals[0]) == lines.index(header) + 1:
        has_gap = rivals[0].number > header.number + 1  # as below a title, which may be as wide as the table
        if has_gap and fit(rivals[0]) == fit(header) and not _are_units(rivals[0], header):
            header = rivals[0]
    above = [line for line in lines if line.number < header.number and not line.is_comment]
    data = [line for line in above if sum(map(is_number, line.cells)) > 1 and line.filled >= header.filled - 1]
    if data or not is_header(header.cells):
        first = (data or [header])[0]
        raise DataError(
            f"{path} needs a row of column names, but line {first.number} holds data: {first_few(first.cells)}. "
            "Add the names, or give their line with the option header_line."
        )
    if numeric and not fit(header)[0] and any(map(is_value, header.cells)) and len(lines) > 1:
        findings.doubts.append(
            f"Line {header.number} of {path} was read as the column names, but looks like data: "
            f"{first_few(header.cells)}."
        )
    return header


def _are_units(line: Line, header: Line) -> bool:
    pairs = zip(line.cells, header.cells, strict=False)
    return all(cell in ("", name) or _UNIT.fullmatch(str(cell)) for cell, name in pairs)


def _descriptions(below: list[Line], header: Line, numeric: set[int], findings: Findings) -> list[Line]:
    """The lines under the header that give units, other names or codes. They have words where the rows have values."""
    found: list[Line] = []
    names: set[str] = set()
    rows = [row for row in below if any(map(is_value, row.cells))]
    for line in below[:-1]:
        words = [str(cell) for at, cell in enumerate(line.cells) if at in numeric and is_word(cell)]
        if not words or line in rows or line.cells == header.cells or any(map(says_unknown, words)):
            break
        words = [word for word in words if any(map(str.isalpha, word))]
        if _are_units(line, header) or any(map(_UNIT.fullmatch, words)):
            found.append(line)
            continue
        # A row that lacks all its numbers has one word for that, or shares a category with other rows.
        recurs = any(a == b and is_word(a) for row in rows for a, b in zip(row.cells, line.cells, strict=False))
        if recurs or len(words) < len(numeric):
            break
        names.update(words)
        if len(names) > 1:
            found = below[: below.index(line) + 1]
    if found:
        are_units = all(_are_units(line, header) for line in found)
        shown = first_few([cell for cell in found[0].cells if cell != ""])
        where = f"{name_lines([line.number for line in found])} as {'rows' if found[1:] else 'a row'}"
        sentence = f"Skipped {where} of units or descriptions: {shown}."
        if are_units:
            findings.notes.append(sentence)
        else:
            findings.doubts.append(sentence)
    return found
