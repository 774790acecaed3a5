"""From a grid of cells to typed columns. Those that are all numbers become numeric."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.files.cells import Grid, are_digits, holds, read_numbers, spell_numbers, tidy
from jaxsurv.files.findings import Findings, name_lines
from jaxsurv.tables.columns import as_booleans

_EXACT_DIGITS = 15  # more would be lost in a number
_NO_CELLS = pd.Series([], np.arange(0), object)


@dataclass
class _Column:
    """A column's tidy text. In a worksheet, the cells that have a type of their own are `typed`, and null in it."""

    name: str
    text: pa.Array
    typed: pd.Series

    @classmethod
    def of(cls, name: str, text: pa.ChunkedArray, stored: np.ndarray | None) -> "_Column":
        if stored is None:
            return cls(name, tidy(text.combine_chunks()), _NO_CELLS)
        is_typed = np.array([not isinstance(cell, str) for cell in stored])
        typed = pd.Series(stored[is_typed], np.flatnonzero(is_typed), object)
        return cls(name, tidy(pc.if_else(is_typed, "", text.combine_chunks())), typed)

    @cached_property
    def has_commas(self) -> bool:
        return self.may_be_numbers and holds(self.text, ",")

    @cached_property
    def may_be_numbers(self) -> bool:
        start = self.text[:50]
        is_spelt = any(not spell_numbers(start, mark).false_count for mark in ".,")
        return is_spelt and all(isinstance(cell, int | float) for cell in self.typed)

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        if self.may_be_numbers and not (self.has_commas or holds(self.text, ".")):  # both read them alike
            return set() if read_numbers(self.text, ".") is None else {".", ","}
        return {mark for mark in ".," if self.may_be_numbers and read_numbers(self.text, mark) is not None}

    def numbers(self, mark: str) -> np.ndarray | None:
        """The cells as numbers, or None if some are words or all are codes."""
        if not self.may_be_numbers or (found := read_numbers(self.text, mark)) is None:
            return None
        is_whole = are_digits(self.text) and all(isinstance(cell, int) for cell in self.typed)
        if is_whole and self._has_codes():
            return None
        if is_whole and not found.null_count:
            return found.to_numpy().astype(np.int64)
        values = found.to_numpy(zero_copy_only=False, writable=True)
        values[self.typed.index] = self.typed
        if not is_whole or self.text.null_count > len(self.typed) or np.abs(values).max() >= 2**63:
            return values
        is_boolean = len(self.typed) == len(values) and all(isinstance(cell, bool) for cell in self.typed)
        return values.astype(bool if is_boolean else np.int64)

    def _has_codes(self) -> bool:
        """Whether whole numbers have leading zeros or too many digits, which a number would lose."""
        lengths = pc.binary_length(self.text)
        longest = pc.max(lengths).as_py() or 0
        if longest > _EXACT_DIGITS:  # a sign is no digit
            longest = pc.max(pc.binary_length(pc.ascii_ltrim(self.text, "+-"))).as_py()
        if longest < 2 or longest > _EXACT_DIGITS:
            return longest > _EXACT_DIGITS
        return bool(pc.and_(pc.starts_with(self.text, "0"), pc.greater(lengths, 1)).true_count)

    def cells(self) -> np.ndarray:
        """The cells as they are, with NaN for missing ones; or as booleans, if every one is."""
        start = self.text[:10_000]
        repeats = len(start.unique()) < 0.95 * len(start)  # then equal cells share one string
        if repeats and not self.text.null_count:
            coded = self.text.dictionary_encode()
            distinct = pd.Series(coded.dictionary.to_numpy(zero_copy_only=False), dtype=object)
            return as_booleans(distinct).to_numpy()[coded.indices.to_numpy()]
        values = self.text.to_pandas(deduplicate_objects=repeats).to_numpy(object, copy=True)
        values[self.text.is_null().to_numpy(zero_copy_only=False)] = np.nan
        values[self.typed.index] = self.typed
        return values


def type_columns(grid: Grid, decimal: str | None, findings: Findings) -> tuple[pd.DataFrame, list[str]]:
    """The frame, and its columns whose commas are surely decimal. The grid is emptied, to spare memory."""
    stored = [None] * len(grid.names) if grid.stored is None else grid.stored
    columns = [_Column.of(name, grid.text.pop(0), cells) for name, cells in zip(grid.names, stored, strict=True)]
    if decimal or (grid.delimiter != ";" and not any(column.has_commas for column in columns)):
        marks: list[str | None] = [decimal or "."] * len(columns)
    else:
        proved = {mark for column in columns if len(column.marks) == 1 for mark in column.marks}
        marks = [_choose_mark(column, proved, grid, findings) for column in columns]

    typed = {}
    continental = []
    for name, mark in zip(grid.names, marks, strict=True):
        column = columns.pop(0)
        if mark is None or (values := column.numbers(mark)) is None:
            _point_at_strays(column, grid.lines, findings)
            values = column.cells()
            values = pd.Series(values).infer_objects() if len(column.typed) else values
        elif mark == "," and (decimal or grid.delimiter == ";" or holds(column.text, ".")):
            continental.append(name)
        typed[name] = values
    return pd.DataFrame(typed, copy=False), continental


def _choose_mark(column: _Column, proved: set[str], grid: Grid, findings: Findings) -> str | None:
    """The column's decimal mark, or None if it is not numeric. `proved` are the marks that other columns need."""
    if len(column.marks) < 2:
        return next(iter(column.marks), None)
    sign = "," if column.has_commas else "."
    is_split = pc.match_substring(column.text, sign)  # such as 1.250
    if not is_split.true_count:
        return "."
    usual = "," if grid.delimiter == ";" else "."
    if not proved and sign == usual == ".":
        return "."
    if len(proved) == 1:
        # One list such as "1,2" proves the wrong mark. So to make thousands against the file's custom, the
        # column must look the part itself, by having small numbers without the sign.
        (mark,) = proved
        if mark in (sign, usual) or (is_split.false_count and grid.delimiter != ","):
            return mark
    row = pc.index(is_split, True).as_py()
    findings.faults.append(
        f"{column.name} has {column.text[row].as_py()!r} in line {grid.lines[row]}, which may be a fraction or a "
        "number of thousands. Set the option decimal to '.' or ','."
    )
    return "."


def _point_at_strays(column: _Column, lines: np.ndarray, findings: Findings) -> None:
    """Warn of a few words among numbers."""
    typed = sum(isinstance(cell, int | float) for cell in column.typed)
    sample = column.text.take(np.arange(0, len(lines), len(lines) // 1000 + 1))
    if not typed and not any(spell_numbers(sample, mark).true_count for mark in ".,"):
        return
    spelt = max((spell_numbers(column.text, mark) for mark in ".,"), key=lambda found: found.true_count)
    if 0 < spelt.false_count < spelt.true_count + typed:
        rows = np.flatnonzero(~spelt.fill_null(True).to_numpy(zero_copy_only=False))
        others = f" and other text in {name_lines(lines[rows[1:]])}" if len(rows) > 1 else ""
        findings.doubts.append(
            f"{column.name} is mostly numbers, but has {column.text[rows[0]].as_py()!r} in line {lines[rows[0]]}"
            f"{others}, so it is kept as text. If that marks a missing value, name it with the option missing."
        )
