"""From an xlsx or xls workbook to a grid of cells: which sheet, and what its merged cells mean."""

import io
import re
from bisect import bisect_left
from collections.abc import Callable
from datetime import time, timedelta
from functools import partial
from itertools import islice
from numbers import Integral
from types import ModuleType
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, library_warnings_ignored, suggest
from jaxsurv.files.cells import Grid
from jaxsurv.files.findings import FilePath, Findings, name_lines
from jaxsurv.files.header import Hints, Line, find_header

_ESCAPE = re.compile("_x(00[01][0-9A-F]|0020|005F)_", re.IGNORECASE)  # a control character, a space or an underscore


class _Merge(NamedTuple):
    """A merged range: its line numbers, and the positions of its columns."""

    lines: range
    columns: range


class Cells(NamedTuple):
    """A worksheet's rows by their numbers, its merged ranges, and warnings about it. An empty cell is ""."""

    rows: dict[int, list[object]]
    merges: list[_Merge]
    doubts: list[str]


class Sheet(NamedTuple):
    """A worksheet that is read only when it is wanted."""

    title: str
    is_visible: bool
    read: Callable[[], Cells]


def xlsx_sheets(content: bytes) -> list[Sheet]:
    """In openpyxl's read-only mode. The other one makes an object of every cell that a merged range covers."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}

    def value(cell: object) -> object:
        if isinstance(cell, str):
            return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), cell)
        return "" if cell is None else cell

    def read(title: str) -> Cells:
        sheet = reader.wb[title]
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = {number: list(map(value, row)) for number, row in enumerate(sheet.values, 1) if row}
        return _with_merges_and_formulas(rows, reader.archive.read(parts[title]))

    return [Sheet(s.title, s.sheet_state == "visible", partial(read, s.title)) for s in reader.wb.worksheets]


def _with_merges_and_formulas(rows: dict[int, list[object]], xml: bytes) -> Cells:
    """Look in a sheet's XML for what openpyxl shows as empty cells: merged ones, and formulas with no result."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    if not re.search(rb"[<:](f[ />]|mergeCell )", xml):
        return Cells(rows, [], [])
    merges, unworked, results, doubts = [], [], [], []
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            left, top, right, bottom = range_boundaries(element.get("ref"))
            merges.append(_Merge(range(top, bottom + 1), range(left - 1, right)))
        elif tag == "c" and (formula := element.findtext("{*}f")) is not None:
            result = element.findtext("{*}v")
            results.append(result)
            if result is None or (not result and element.get("t") != "str"):
                unworked.append(element.get("r"))
                line, column = coordinate_to_tuple(element.get("r"))
                rows[line][column - 1] = f"={formula}"
        elif tag == "row":
            element.clear()
    remedy = "Open the workbook in a spreadsheet program, recalculate it and save it."
    if unworked:
        doubts.append(f"The formulas in {first_few(unworked)} have no results, and are kept as text. {remedy}")
    elif set(results) == {"0"}:
        doubts.append(f"Every formula's stored result is 0, as when they were never calculated. {remedy}")
    return Cells(rows, merges, doubts)


def xls_sheets(content: bytes, xlrd: ModuleType) -> list[Sheet]:
    from openpyxl.styles.numbers import is_timedelta_format

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    elapsed = {key for key, shown in book.format_map.items() if is_timedelta_format(shown.format_str)}  # as [h]:mm

    def value(cell: Any) -> object:
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER) and book.xf_list[cell.xf_index].format_key in elapsed:
            return timedelta(milliseconds=round(cell.value * 86_400_000))
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return time(moment.hour, moment.minute, moment.second) if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return int(cell.value) if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() else cell.value

    def read(title: str) -> Cells:
        sheet = book.sheet_by_name(title)
        rows = {number: list(map(value, row)) for number, row in enumerate(sheet.get_rows(), 1) if row}
        merges = [_Merge(range(top + 1, end + 1), range(left, right)) for top, end, left, right in sheet.merged_cells]
        return Cells(rows, merges, [])

    return [Sheet(sheet.name, not sheet.visibility, partial(read, sheet.name)) for sheet in book.sheets()]


def read_sheet(
    open_book: Callable[[], list[Sheet]],
    path: FilePath,
    wanted: str | int | None,
    hints: Hints,
    findings: Findings,
) -> Grid:
    try:
        with library_warnings_ignored(module="openpyxl|xlrd"):  # of styles and extensions that are skipped
            sheets = open_book()
            title, (rows, merges, doubts) = (
                _only_table(sheets, path) if wanted is None else _named(sheets, wanted, path)
            )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the libraries raise many kinds
        raise DataError(
            f"{path} is not a readable xlsx or xls workbook, or has a password ({error}). Save it as xlsx or CSV."
        ) from None
    findings.notes.append(f"Read the sheet {title!r}.")
    findings.doubts.extend(doubts)

    # Merged titles must not look like names, so ranges are filled sideways only below the header.
    _fill(rows, [_Merge(merge.lines, merge.columns[:1]) for merge in merges])
    filled = (line for line in map(_trimmed, rows.items()) if line.filled)
    header = find_header(list(islice(filled, hints.depth)), hints, path, findings)
    rows = {number: cells for number, cells in rows.items() if number > header.last_line}
    _fill(rows, merges)

    ends = (at + 1 for cells in rows.values() for at in range(len(header.names), len(cells)) if cells[at] != "")
    width = max(ends, default=len(header.names))
    caps.require_cells(width * len(rows), f"The sheet {title!r}", "Remove the cells beside the table.")
    beside = [number for number, cells in rows.items() if any(str(c).strip() for c in cells[len(header.names) :])]
    if beside:
        findings.notes.append(f"The cells beside the table in {name_lines(beside)} have no column name.")
    stored = [
        np.array([cells[at] if at < len(cells) else "" for cells in rows.values()], object) for at in range(width)
    ]
    text = [pa.chunked_array([list(map(str, column))], pa.string()) for column in stored]
    return Grid(header.names + [""] * (width - len(header.names)), text, np.array(list(rows), int), stored)


def _trimmed(line: tuple[int, list[object]]) -> Line:
    return Line(line[0], [cell.strip() if isinstance(cell, str) else cell for cell in line[1]])


def _only_table(sheets: list[Sheet], path: FilePath) -> tuple[str, Cells]:
    """The one visible sheet that holds a table, or failing that any cell."""
    visible = {sheet.title: sheet.read() for sheet in sheets if sheet.is_visible}
    widths = {title: [_trimmed(line).filled for line in cells.rows.items()] for title, cells in visible.items()}
    filled = [title for title, counts in widths.items() if any(counts)]
    tables = [title for title in filled if sum(count > 1 for count in widths[title]) > 1] or filled
    if len(tables) > 1:
        raise DataError(f"{path} has data in several sheets: {first_few(tables)}. Choose one with the option sheet.")
    return (tables[0], visible[tables[0]]) if tables else _named(sheets, 0, path)


def _named(sheets: list[Sheet], wanted: str | int, path: FilePath) -> tuple[str, Cells]:
    """The sheet with that name or position."""
    titles = [sheet.title for sheet in sheets]
    is_position = str(wanted).isdecimal() and int(wanted) < len(sheets)
    if is_position and (isinstance(wanted, Integral) or wanted not in titles):
        sheet = sheets[int(wanted)]
    elif str(wanted) in titles:
        sheet = sheets[titles.index(str(wanted))]
    else:
        raise DataError(f"{path} has no sheet {wanted!r}. {suggest(str(wanted), titles)} Positions count from 0.")
    return sheet.title, sheet.read()


def _fill(rows: dict[int, list[object]], merges: list[_Merge]) -> None:
    """Give each cell of a merged range the value that the range shows, as far as the sheet has cells."""
    numbers = list(rows)
    width = max(map(len, rows.values()), default=0)
    for lines, columns in merges:
        if columns.start >= len(rows.get(lines.start, [])):
            continue
        shown = rows[lines.start][columns.start]
        is_remark = len(columns) == width and isinstance(shown, str)  # a line of text across the table
        stop = columns.start + 1 if is_remark else min(columns.stop, width)
        for number in numbers[bisect_left(numbers, lines.start) : bisect_left(numbers, lines.stop)]:
            rows[number] += [""] * (stop - len(rows[number]))
            rows[number][columns.start : stop] = [shown] * (stop - columns.start)
