"""Where the table lies among the lines of a file or a worksheet: its header, and the rows below it."""

from typing import Any, NamedTuple

from jaxsurv.errors import DataError, first_few
from jaxsurv.files.cells import is_number

HEAD = 200  # rows in which to look for the delimiter and the header


class Line(NamedTuple):
    number: int
    cells: list[Any]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def is_header(cells: list[Any]) -> bool:
    words = [cell for cell in cells if cell != ""]
    return sum(isinstance(cell, str) and not is_number(cell) for cell in words) > len(words) / 2


def find_table(lines: list[Line], path: Any, keep_empty: bool) -> tuple[list[str], list[Line]]:
    """The column names, and the rows below them with one cell for each."""
    filled = [line for line in lines[: 5 * HEAD] if line.filled][:HEAD]
    if not filled:
        raise DataError(f"{path} is empty.")
    usual = sorted(line.filled for line in filled)[3 * len(filled) // 4]
    # A title fills fewer cells than the rows do, or holds a number. A header may leave the row labels unnamed.
    wide = [line for line in filled if line.filled >= (usual if usual < 3 else usual - 1)][:5]
    header = max(wide, key=lambda line: 0 if any(map(is_number, line.cells)) else line.filled)
    above = [line for line in filled if line.number < header.number and sum(map(is_number, line.cells)) > 1]
    if not is_header(header.cells) or above:
        first = (above or [header])[0]
        raise DataError(
            f"{path} needs a row of column names, but line {first.number} holds data: {first_few(first.cells)}."
        )

    width, rows = len(header.cells), []
    for line in lines[lines.index(header) + 1 :]:
        if (line.filled or (keep_empty and line.cells)) and line.cells != header.cells:
            if any(cell != "" for cell in line.cells[width:]):
                raise DataError(
                    f"Line {line.number} of {path} has {len(line.cells)} cells, but the header has {width}. "
                    "Quote any cell that holds the delimiter, or set the option delimiter."
                )
            rows.append(line if len(line.cells) == width else Line(line.number, (line.cells + [""] * width)[:width]))
    if not rows:
        raise DataError(f"{path} has a header but no rows.")
    return [" ".join(str(name).split()) for name in header.cells], rows
