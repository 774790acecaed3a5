"""The sheets of xlsx and xls workbooks, as lines of cells."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from datetime import time, timedelta
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxsurv.errors import first_few
from jaxsurv.files.findings import Findings
from jaxsurv.files.table_start import Line


class Merge(NamedTuple):
    """A merged range: its line numbers, and the positions of its columns."""

    lines: range
    columns: range


class Sheet(NamedTuple):
    """A worksheet that is read only when it is wanted.

    `lines` reads it. `finish` is then given those lines by number: it writes into them the formulas that have no
    stored result, and returns the merged ranges.
    """

    title: str
    is_visible: bool
    lines: Callable[[], Iterator[Line]]
    finish: Callable[[dict[int, list[Any]], Findings], list[Merge]]


def xlsx_sheets(content: bytes) -> list[Sheet]:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read_strings = partial(_read_strings, reader)
    reader.read()
    parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
    return [
        Sheet(
            sheet.title,
            sheet.sheet_state == "visible",
            partial(_xlsx_lines, sheet),
            partial(_finish_xlsx, reader.archive, parts[sheet.title]),
        )
        for sheet in reader.wb.worksheets
    ]


def _read_strings(reader: Any) -> None:
    """openpyxl's own undoes one escape and leaves the rest, so that an escape cannot be told from text like it."""
    from openpyxl.cell.text import Text
    from openpyxl.xml.constants import SHARED_STRINGS

    if part := reader.package.find(SHARED_STRINGS):
        with reader.archive.open(part.PartName[1:]) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag.endswith("}si"):
                    reader.shared_strings.append(Text.from_tree(element).content)
                    element.clear()


def _unescaped(text: str) -> str:
    """A workbook spells a carriage return as _x000D_, and may spell any character so."""
    if "_x" not in text:
        return text
    halves = re.sub("_x([0-9A-Fa-f]{4})_", lambda match: chr(int(match[1], 16)), text)
    return halves.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _xlsx_lines(sheet: Any) -> Iterator[Line]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for number, row in enumerate(sheet.values, 1):
        if row:
            yield Line(number, ["" if c is None else _unescaped(c) if isinstance(c, str) else c for c in row])


def _finish_xlsx(archive: zipfile.ZipFile, part: str, rows: dict[int, list[Any]], findings: Findings) -> list[Merge]:
    """Look in the sheet's XML for what openpyxl's quick mode shows as empty cells."""
    from openpyxl.utils import coordinate_to_tuple, range_boundaries

    with archive.open(part) as file:
        xml = file.read(archive.getinfo(part).file_size)
    if not re.search(rb"[<:](f[ />]|mergeCell )", xml):
        return []
    merges, unworked, results = [], [], []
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
        findings.doubts.append(f"The formulas in {first_few(unworked)} have no results, and are kept as text. {remedy}")
    elif set(results) == {"0"}:
        findings.doubts.append(f"Every formula's stored result is 0, as when they were never calculated. {remedy}")
    return merges


def xls_sheets(content: bytes, xlrd: Any) -> list[Sheet]:
    from openpyxl.styles.numbers import is_timedelta_format

    book = xlrd.open_workbook(file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    elapsed = {key for key, shown in book.format_map.items() if is_timedelta_format(shown.format_str)}  # as [h]:mm

    def value(cell: Any) -> Any:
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

    def lines(sheet: Any) -> Iterator[Line]:
        return (Line(number, list(map(value, row))) for number, row in enumerate(sheet.get_rows(), 1) if row)

    def merges(sheet: Any, *_: Any) -> list[Merge]:
        return [Merge(range(top + 1, end + 1), range(left, right)) for top, end, left, right in sheet.merged_cells]

    return [
        Sheet(sheet.name, not sheet.visibility, partial(lines, sheet), partial(merges, sheet))
        for sheet in book.sheets()
    ]
