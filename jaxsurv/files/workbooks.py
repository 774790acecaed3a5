"""The sheets of xlsx and xls workbooks, as lines of cells."""

import io
import re
from collections.abc import Callable
from datetime import time, timedelta
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxsurv.errors import first_few

_ESCAPE = re.compile("_x(00[01][0-9A-F]|0020|005F)_", re.IGNORECASE)  # a control character, a space or an underscore


class Merge(NamedTuple):
    """A merged range: its line numbers, and the positions of its columns."""

    lines: range
    columns: range


class Cells(NamedTuple):
    """A worksheet's rows by their numbers, its merged ranges, and warnings about it. An empty cell is ""."""

    rows: dict[int, list[Any]]
    merges: list[Merge]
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


def _with_merges_and_formulas(rows: dict[int, list[Any]], xml: bytes) -> Cells:
    """Look in a sheet's XML for what openpyxl shows as empty cells: merged ones, and formulas with no result."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    if not re.search(rb"[<:](f[ />]|mergeCell )", xml):
        return Cells(rows, [], [])
    merges, unworked, results, doubts = [], [], [], []
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            left, top, right, bottom = range_boundaries(element.get("ref"))
            merges.append(Merge(range(top, bottom + 1), range(left - 1, right)))
        elif tag == "c" and (formula := element.findtext("{*}f")) is not None:
            results.append(result := element.findtext("{*}v"))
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
        merges = [Merge(range(top + 1, end + 1), range(left, right)) for top, end, left, right in sheet.merged_cells]
        return Cells(rows, merges, [])

    return [Sheet(sheet.name, not sheet.visibility, partial(read, sheet.name)) for sheet in book.sheets()]
