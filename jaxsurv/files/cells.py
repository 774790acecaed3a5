"""What a cell holds, the grid of cells under a header, and the user's markers of missing values."""

import contextlib
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.errors import DataError
from jaxsurv.files.findings import Findings, name_lines
from jaxsurv.tables.columns import as_level
from jaxsurv.tables.dates import MONTH_NAME
from jaxsurv.tables.frames import find_column, matching_columns

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_MISSING_IN_ANY_CASE = pa.array(
    ["".join(letters) for word in _MISSING for letters in product(*({c, c.upper()} for c in word))]
)
_GAPS = " '’\u00a0\u202f\u2009"
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: (
        rf"^[+−-]?((([0-9]+|[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"([eE][+−-]?[0-9]+)?|(?i:inf|infinity)|∞)$"
    )
    for mark, other in _OTHER.items()
}
_NUMBER = re.compile("|".join(_SPELLINGS.values()))
_DATE = re.compile(
    rf"(\d{{1,4}}[./-]\d{{1,2}}[./-]\d{{1,4}}|\d{{1,2}}([ -][A-Za-z]{{3,9}}[ -]|{MONTH_NAME})\d{{2,4}})([ T:]\d.*)?"
)
_PLAIN = b"0123456789+-.,eE"  # cells of only these need no tidying
_PROBE = 200  # cells that are tried before a whole column is
_TOTAL = re.compile(r"((grand |sub-?)?totals?|totale|totaal|sum|summe|suma|gesamt|итого|合計|合计):?", re.IGNORECASE)


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip())) if isinstance(cell, str) else isinstance(cell, int | float)


def is_value(cell: object) -> bool:
    """Whether a cell is a number or a date."""
    return not isinstance(cell, str) or is_number(cell) or bool(_DATE.fullmatch(cell))


def is_word(cell: object) -> bool:
    """Whether a cell is neither a number, a date nor missing."""
    return isinstance(cell, str) and not is_value(cell) and cell.lower() not in _MISSING


def tidy(text: pa.Array) -> pa.Array:
    """The cells without the spaces around them, and null where they are missing."""
    if _has_only(text, _PLAIN):
        missing = pc.or_(pc.equal(text, ""), pc.equal(text, "."))
    else:
        text = pc.utf8_trim_whitespace(text)
        missing = pc.is_in(text, _MISSING_IN_ANY_CASE)
    return pc.if_else(missing, None, text) if missing.true_count else text


def equals(column: pa.ChunkedArray, cell: str) -> np.ndarray:
    """Which cells of a column are this one, but for the spaces around them."""
    is_plain = all(_has_only(chunk, _PLAIN) for chunk in column.chunks)
    return pc.equal(column if is_plain else pc.utf8_trim_whitespace(column), cell).to_numpy()


def holds(text: pa.Array, sign: str) -> bool:
    """Whether any cell has the sign in it."""
    return sign.encode() in _joined(text)


def are_digits(text: pa.Array) -> bool:
    """Whether numbers are all whole, and written plainly."""
    return _has_only(text, b"0123456789+-")


def _has_only(text: pa.Array, characters: bytes) -> bool:
    return not any(_joined(part).translate(None, characters) for part in (text[:_PROBE], text))


def _joined(text: pa.Array) -> bytes:
    """All cells end to end, which is how Arrow keeps them. That is searched far sooner than each cell is."""
    _, offsets, characters = text.buffers()
    start, stop = np.frombuffer(offsets, np.int32, len(text) + 1, 4 * text.offset)[[0, -1]]
    return characters[start:stop].to_pybytes() if stop > start else b""


def spell_numbers(text: pa.Array, mark: str) -> pa.Array:
    """Which of the tidy cells are numbers under a decimal mark."""
    return pc.match_substring_regex(text, _SPELLINGS[mark])


def read_numbers(text: pa.Array, mark: str) -> pa.Array | None:
    """The tidy cells as numbers under a decimal mark, or None unless all of them are."""
    if spell_numbers(text[:_PROBE], mark).false_count:
        return None
    if mark == "." or not holds(text, "."):
        with contextlib.suppress(pa.ArrowInvalid):  # most columns need no more than this
            return _with_points(text, mark).cast(pa.float64())
    if spell_numbers(text, mark).false_count:
        return None
    for written, meant in {**dict.fromkeys(_OTHER[mark] + _GAPS, ""), "−": "-", "∞": "inf"}.items():
        text = pc.replace_substring(text, written, meant) if holds(text, written) else text
    return _with_points(text, mark).cast(pa.float64())


def _with_points(text: pa.Array, mark: str) -> pa.Array:
    """One byte stands for another, so the cells keep their places in the buffer."""
    if mark == "." or not holds(text, mark):
        return text
    valid, offsets, characters = text.buffers()
    points = pa.py_buffer(characters.to_pybytes().replace(mark.encode(), b"."))
    return pa.Array.from_buffers(text.type, len(text), [valid, offsets, points], offset=text.offset)


@dataclass
class Grid:
    """Columns of cells as they are written.

    Attributes:
        names: The header's cells, some of which may be empty.
        text: Each column's cells. An empty one is the empty string.
        lines: Each row's line in the file.
        stored: For a worksheet, each column's cells with the types that they have there.
        delimiter: That of a text file.
    """

    names: list[str]
    text: list[pa.ChunkedArray]
    lines: np.ndarray
    stored: list[np.ndarray] | None = None
    delimiter: str | None = None

    def rows_reading(self, cells: Sequence[str]) -> np.ndarray:
        """The positions of the rows that have just these cells."""
        rows = None
        for column, cell in zip(self.text, cells, strict=True):
            found = np.flatnonzero(equals(column if rows is None else column.take(rows), cell))
            rows = found if rows is None else rows[found]
            if not len(rows):
                break
        return np.arange(0) if rows is None else rows

    def empty_rows(self) -> np.ndarray:
        return self.rows_reading([""] * len(self.text))

    def drop(self, rows: Sequence[int] | np.ndarray) -> None:
        """Remove the rows at these positions, a column at a time to spare memory."""
        if not len(rows):
            return
        kept = np.ones(len(self.lines), bool)
        kept[rows] = False
        self.lines = self.lines[kept]
        mask = pa.array(kept)
        for at, column in enumerate(self.text):
            self.text[at] = column.filter(mask)
        if self.stored:
            self.stored = [column[kept] for column in self.stored]


def keep_data(grid: Grid, keep_empty: bool, findings: Findings) -> None:
    """Remove empty rows, repeats of the header, a row of totals and unused columns, and name the other columns."""
    repeats = grid.rows_reading(grid.names)
    if len(repeats):
        findings.notes.append(f"Skipped {name_lines(grid.lines[repeats])}, where the header is repeated.")
    grid.drop(repeats if keep_empty else np.union1d(repeats, grid.empty_rows()))
    if len(grid.lines) > 2:
        _drop_totals(grid, findings)

    used = [
        at for at, name in enumerate(grid.names) if name or tidy(grid.text[at].combine_chunks()).is_valid().true_count
    ]
    grid.names = [grid.names[at] or f"column_{at + 1}" for at in used]
    grid.text = [grid.text[at] for at in used]
    if grid.stored:
        grid.stored = [grid.stored[at] for at in used]
    require_distinct(grid.names, findings)


def require_distinct(names: Sequence[str], findings: Findings) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    findings.faults.extend(f"There are two columns named {name!r}. Rename one." for name in repeated)


def _drop_totals(grid: Grid, findings: Findings) -> None:
    """A last row labelled as totals is left out if its numbers are the sums, and pointed at if they are not."""
    last = [column[-1].as_py().strip() for column in grid.text]
    at = next((at for at, cell in enumerate(last) if _TOTAL.fullmatch(cell)), None)
    if at is None or pc.index(grid.text[at], grid.text[at][-1]).as_py() < len(grid.lines) - 1:
        return  # a label that other rows have too is a category
    sums = [_ends_in_its_sum(column) for column, cell in zip(grid.text, last, strict=True) if is_number(cell)]
    if sums and all(sums):
        findings.doubts.append(f"Left out line {grid.lines[-1]}, which holds the totals.")
        grid.drop([-1])
    elif not any(last[:at]):
        findings.doubts.append(f"Line {grid.lines[-1]} starts with {last[at]!r}. If it is not a unit, remove it.")


def _ends_in_its_sum(column: pa.ChunkedArray) -> bool:
    readings = (read_numbers(tidy(column.combine_chunks()), mark) for mark in ".,")
    columns = (reading.to_numpy(zero_copy_only=False) for reading in readings if reading is not None)
    return any(np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3) for values in columns)


class Markers:
    """The option `missing`: markers for every column, or a dict of them by column. Letter case does not matter."""

    def __init__(self, missing: object = None) -> None:
        self.by_column: dict[str, list[str]] = {}
        self.everywhere: list[str] = []
        if isinstance(missing, Mapping):
            self.by_column = {name: _words(markers) for name, markers in missing.items()}
        else:
            self.everywhere = _words(missing)

    def of(self, name: str) -> list[str]:
        matching = (words for key, words in self.by_column.items() if matching_columns([name], key))
        return [*self.everywhere, *(word for words in matching for word in words)]

    def clear_cells(self, grid: Grid) -> None:
        """Empty the cells that spell a marker, so that their columns can be numbers."""
        for at, name in enumerate(grid.names):
            if words := self.of(name):
                marked = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(grid.text[at])), pa.array(words))
                grid.text[at] = pc.if_else(marked, "", grid.text[at])
                if grid.stored:
                    grid.stored[at] = np.where(marked.to_numpy(), "", grid.stored[at])

    def clear_codes(self, codes: pd.Series, labels: dict[Hashable, str]) -> pd.Series:
        """Empty the codes that are markers, or whose labels are."""
        words = self.of(str(codes.name))
        words += _words([code for code, label in labels.items() if label.strip().lower() in words])
        return _without(codes, words)

    def clear(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Empty the typed values that are markers, such as -99.0 for -99."""
        for name in self.by_column:
            find_column(frame, name)
        if not (self.everywhere or self.by_column):
            return frame
        return pd.DataFrame({name: _without(values, self.of(name)) for name, values in frame.items()})


def _words(markers: object) -> list[str]:
    given = list(markers) if isinstance(markers, Iterable) and not isinstance(markers, str) else [markers]
    if not all(map(pd.api.types.is_scalar, given)):
        raise DataError("missing must be a word or a number, a list of them, or a dict of such lists by column.")
    return [str(as_level(marker)).strip().lower() for marker in given if marker is not None]


def _without(values: pd.Series, words: list[str]) -> pd.Series:
    if not words or values.dtype.kind == "b":
        return values
    if values.dtype.kind in "fiu":
        numbers = pd.to_numeric(words, errors="coerce")
        return values.mask(values.isin(numbers.astype(np.float32) if values.dtype == np.float32 else numbers))
    spelt = values.astype(object).map(lambda value: str(as_level(value)).strip().lower().removesuffix(" 00:00:00"))
    values = values.mask(spelt.isin(words))
    return values.cat.remove_unused_categories() if isinstance(values.dtype, pd.CategoricalDtype) else values
