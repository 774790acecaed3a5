"""From delimited text to a grid of cells, by pyarrow's CSV reader, and which delimiter to tell it."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxsurv.errors import DataError
from jaxsurv.files.cells import Grid, equals, is_number
from jaxsurv.files.findings import FilePath, Findings, name_lines
from jaxsurv.files.header import HEAD, Hints, Line, find_header, is_header

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_BYTES = 200_000  # of a very wide file, fewer lines are looked at
_STAND_IN = "\x1f"  # for a delimiter outside ASCII, which pyarrow cannot take
_BLANK = re.compile(rb" *(?![^\r\n])")


def _count_breaks(text: bytes, start: int = 0, stop: int | None = None) -> int:
    """The line ends of any system."""
    codes = np.frombuffer(text, np.uint8)[start:stop]
    followers = codes[1:][codes[:-1] == 13]  # of carriage returns
    return int(np.count_nonzero(codes == 10) + np.count_nonzero(followers != 10) + np.count_nonzero(codes[-1:] == 13))


def _first_lines(text: bytes, delimiter: str, start: int = 0, wanted: int = HEAD) -> Iterator[tuple[Line, int]]:
    """The first filled lines from the byte `start` on, each with the byte at which the next begins."""
    d = _escaped(delimiter)
    record = re.compile(rf"(#(?!\d)[^\r\n]*|(?:{_quoted_cell(d)}|[^\r\n{d}]+|{d})*+)(?:\r\n|\r|\n|\Z)".encode())
    number = _count_breaks(text[:start]) + 1
    found = 0
    for match in record.finditer(text, start):
        try:
            cells = next(csv.reader([match[1].decode().strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell too long for it, which only pyarrow need read
            cells = ["text"]
        line = Line(number, [cell.strip() for cell in cells])
        if line.filled:
            yield line, match.end()
            if not line.is_comment or found > 0 or match.end() > _HEAD_BYTES:
                found += 1
        if found >= wanted or (wanted == HEAD and found >= 10 and match.end() > _HEAD_BYTES):
            return
        number += _count_breaks(match[0])


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """Whether each row may start with a name of its own that has no heading, as R's `write.table` has it."""
    is_longer = all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows)
    return is_longer and len({row[0] for row in rows}) == len(rows)


def _with_row_names(names: list[str], rows: list[list[str]], is_quoted: bool, findings: Findings) -> list[str]:
    """The column names, after an empty one for any row names. Bare numbers are those only if they count the rows."""
    if not _has_row_names(names, rows):
        return names
    labels = [row[0] for row in rows]
    is_count = len(rows) > 2 and labels == [str(at + 1) for at in range(len(rows))]
    if not (is_quoted or is_count or not any(map(is_number, labels))):
        return names
    sentence = "Each row has one cell more than the header, so the first was read as the row's name, in column_1."
    if is_quoted:
        findings.notes.append(sentence)
    else:
        findings.doubts.append(f"{sentence} If another column lacks its name, add that to the header.")
    return ["", *names]


def _guess_delimiter(text: bytes) -> str:
    """The one under which most lines have the same number of cells, and one of them is a header."""

    def agreement(delimiter: str, best: float) -> float:
        lines = [line for line, _ in _first_lines(text, delimiter)]
        rows = [line.cells for line in lines if not line.is_comment] or [line.cells for line in lines]
        if rows and _has_row_names(rows[0], rows[1:]) and (head[0] == '"' or (delimiter != " " and rows[0][1:])):
            rows[0] = ["", *rows[0]]
        width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(1, 0))
        if width < 2 and len(rows[0] if rows else ()) > 1 and delimiter != " ":  # rows that omit their empty cells
            return 0.01 if is_header(rows[0]) else 0
        if count * count <= best * len(rows):  # it cannot win, so it is spared the search for a header
            return 0
        comments = [line.cells for line in lines if line.is_comment and len(line.cells) == width]
        if width < 2 or not any(len(row) >= width and is_header(row) for row in rows + comments):
            return 0
        if delimiter == " ":  # only for columns of numbers, or words with spaces would be cut apart
            return count / 2 if count == len(rows) and all(any(map(is_number, row)) for row in rows[1:]) else 0
        # Under a wrong delimiter a quoted cell falls apart, and its own lines may pass for rows.
        has_loose_quotes = '"' in re.sub(_quoted_cell(_escaped(delimiter)), "", head)
        return count * count / len(rows) / (4 if has_loose_quotes else 1)

    head = text[:_HEAD_BYTES].decode(errors="ignore")
    scores: dict[str, float] = {}
    for delimiter in _DELIMITERS:
        if delimiter in head:
            scores[delimiter] = agreement(delimiter, max(scores.values(), default=0))
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    # One column, perhaps with decimal commas; or no header, which is reported later.
    first = next((line for line in head.splitlines() if line.strip() and line[0] != "#"), "")
    return next((delimiter for delimiter in _DELIMITERS[:-1] if delimiter in first), ";" if "," in head else ",")


def _regular_rows(text: bytes, start: int, delimiter: str, findings: Findings) -> bytes | memoryview:
    """The text from `start` on, in the form that pyarrow expects, and with its lines where they were.

    pyarrow lets a stray quotation mark take in all rows up to the next one, and sees none after a space.
    """
    d = _escaped(delimiter)
    rows = memoryview(text)[start:]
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
        line += _count_breaks(text, seen, start + match.start())
        seen = start + match.start()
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


def read_delimited(text: bytes, path: FilePath, delimiter: str | None, hints: Hints, findings: Findings) -> Grid:
    """Read UTF-8. Blank lines give no rows."""
    hint = re.match(rb'"?sep=(.)"?[ \t]*(\r\n|\r|\n)', text)  # Excel's own
    if delimiter in ("\\t", "tab"):
        delimiter = "\t"
    elif not delimiter:
        delimiter = hint[1].decode() if hint else _guess_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        raise DataError(f"delimiter must be one character, and no quotation mark or line end, not {delimiter!r}.")
    if not delimiter.isascii():
        grid = read_delimited(text.replace(delimiter.encode(), _STAND_IN.encode()), path, _STAND_IN, hints, findings)
        grid.text = [pc.replace_substring(column, _STAND_IN, delimiter) for column in grid.text]
        return grid

    head = list(_first_lines(text, delimiter, hint.end() if hint else 0, hints.depth))
    header = find_header([line for line, _ in head], hints, path, findings)
    start = next(end for line, end in head if line.number == header.last_line)
    below = [line.cells for line, _ in head if line.number > header.last_line]
    widths = Counter(map(len, below))
    if start == len(text):
        raise DataError(f"{path} has a header but no rows.")
    names = _with_row_names(header.names, below, text.startswith(b'"', start), findings)
    rows = _regular_rows(text, start, delimiter, findings)
    columns, counts = _split(rows, delimiter, max(widths, key=widths.__getitem__, default=1), len(names))

    grid = Grid(names, columns, _count_breaks(text[:start]) + 1 + np.arange(len(counts)), delimiter=delimiter)
    is_ended = text.endswith((b"\n", b"\r"))
    if text.find(b'"', start) >= 0 and _count_breaks(text, start) - (1 if is_ended else 0) >= len(counts):
        _count_inner_breaks(grid, delimiter, findings)
    blank = _blank_lines(grid, text)
    grid.drop(np.concatenate([blank, _odd_rows(grid, counts, blank, is_ended, findings)]))
    del grid.text[len(grid.names) :]
    return grid


def _parse(rows: bytes | memoryview, delimiter: str, width: int) -> tuple[pa.Table, list[arrow_csv.InvalidRow]]:
    """The rows that have `width` cells, as text, and the others. A blank line is a row of empty cells."""
    names = [str(at) for at in range(width)]
    others = []

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        others.append(row)
        return "skip"

    def read(block_size: int) -> pa.Table:
        others.clear()
        return arrow_csv.read_csv(
            pa.BufferReader(rows or b"\n"),
            # Threads lose row numbers.
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=block_size),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    try:
        return read(max(1 << 20, 2000 * width)), others
    except pa.ArrowInvalid:  # a row longer than a block
        return read(min(len(rows) + 1, 2**31 - 1)), others


def _split(
    rows: bytes | memoryview, delimiter: str, usual: int, width: int
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """`width` columns and one of all further cells joined, and the number of cells that each row had."""
    table, others = _parse(rows, delimiter, usual)
    counts = np.full(len(table) + len(others), usual, np.int32)
    by_count = defaultdict(list)
    for row in others:
        counts[row.number - 1] = row.actual_columns
        by_count[row.actual_columns].append(row.text + "\n")
    parts = [table, *(_parse("".join(texts).encode(), delimiter, count)[0] for count, texts in by_count.items())]
    table = pa.concat_tables(_to_width(part, width) for part in parts)
    if others:
        places = np.concatenate([np.flatnonzero(counts == count) for count in (usual, *by_count)])
        table = table.take(np.argsort(places))
    return table.columns, counts


def _to_width(table: pa.Table, width: int) -> pa.Table:
    empty = pa.repeat("", len(table))
    further = table.columns[width:]
    columns = [*table.columns, *[empty] * width][:width]
    columns.append(pc.binary_join_element_wise(*further, "") if further else empty)
    return pa.table(columns, [str(at) for at in range(width + 1)])


def _count_inner_breaks(grid: Grid, delimiter: str, findings: Findings) -> None:
    """Move the line numbers on past cells of several lines, and point at those that seem to hold whole rows."""
    breaks, is_suspect = np.zeros(len(grid.lines), int), np.zeros(len(grid.lines), bool)
    for column in grid.text:
        feeds, returns, both = (pc.count_substring(column, end).to_numpy() for end in ("\n", "\r", "\r\n"))
        inner = feeds + returns - both
        if inner.any():
            breaks += inner
            delimiters = pc.count_substring(column, delimiter).to_numpy()
            is_suspect |= (delimiters > 0) & (delimiters == inner * (len(grid.names) - 1))
    grid.lines = grid.lines + np.cumsum(breaks) - breaks
    if is_suspect.any():
        findings.doubts.append(
            f"A quoted cell that starts in {name_lines(grid.lines[is_suspect])} runs over lines that look like rows. "
            "If they are, remove the quotation marks."
        )


def _blank_lines(grid: Grid, text: bytes) -> np.ndarray:
    """The rows that are blank lines, as against lines of empty cells."""
    empty = grid.empty_rows()
    if not len(empty):
        return empty
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(codes == 10)
    if len(ends) < _count_breaks(text):  # some lines end in a bare carriage return
        ends = np.array([match.end() - 1 for match in re.finditer(rb"\r\n?|\n", text)])
    starts = ends[grid.lines[empty] - 2] + 1
    return empty[[bool(_BLANK.match(text, start)) for start in starts.tolist()]]


def _odd_rows(grid: Grid, counts: np.ndarray, blank: np.ndarray, is_ended: bool, findings: Findings) -> np.ndarray:
    """Report the rows with too many or too few cells, and return those that are not to be kept."""
    named = max(at for at, name in enumerate(grid.names) if name) + 1
    is_filled = np.ones(len(counts), bool)
    is_filled[blank] = False
    is_long = ~equals(grid.text[-1], "")
    is_short = (counts < named) & is_filled
    if is_short.any():
        is_filled[grid.empty_rows()] = False
        is_short &= is_filled
    is_comment = is_short | is_long
    if is_comment.any():
        is_comment &= pc.match_substring_regex(grid.text[0], r"^(#($|[^0-9])|```)").to_numpy()
        is_short = is_short & ~is_comment
        is_long = is_long & ~is_comment
        is_filled = is_filled & ~is_comment
    if is_comment.any():
        findings.doubts.append(f"Skipped {name_lines(grid.lines[is_comment])} as comments among the rows.")
    if is_long.any():
        findings.faults.append(
            f"There are more cells than the header's {len(grid.names)} in {name_lines(grid.lines[is_long])}. "
            + ("Give every column a name, that of any row names too. " if is_long[is_filled].all() else "")
            + "Quote any cell that holds the delimiter, or set the option delimiter."
        )
    dropped = is_comment | is_long

    last = len(counts) - 1 - int(np.argmax(is_filled[::-1]))
    if is_short[last] and (not is_ended or is_short.sum() == 1) and (counts[is_short] == counts[last]).sum() == 1:
        findings.doubts.append(
            f"Left out line {grid.lines[last]}, the last, which is cut short: it has {counts[last]} of "
            f"{named} cells. If it is whole, add the delimiters of its empty cells."
        )
        dropped[last], is_short[last] = True, False
    elif not is_ended and last == len(counts) - 1 and counts[last] == named and not grid.text[named - 1][last].as_py():
        findings.doubts.append(
            f"Line {grid.lines[last]}, the last, stops after a delimiter and may be cut short. Its "
            f"{grid.names[named - 1]} was read as empty. If that is right, end the line."
        )
    if is_short.any():
        findings.doubts.append(
            f"There are fewer cells than the header's {named} in {name_lines(grid.lines[is_short])}. "
            "The last columns were read as empty there."
        )
    return np.flatnonzero(dropped)
