"""What a page is made of, and the files that it becomes. The template escapes all text."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import require_choice
from jaxsurv.files.writing import as_workbook, write_atomically
from jaxsurv.report.plan import about_age, number, percent

_ENDINGS = (".html", ".htm", ".xlsx")
_LIMITS = (" lower", " upper")


class _Cell(NamedTuple):
    text: str
    limits: str
    is_number: bool


@dataclass(frozen=True)
class PageTable:
    """A table of the page, and a sheet of the workbook.

    Attributes:
        sheet: The sheet's title.
        frame: The values. A column's limits have its name followed by " lower" and " upper".
        caption: How to read it.
        shares: The columns to show in percent.
        shown: How many rows the page shows; the workbook has all.
        most: For some columns, the value above which the page says only "over" that: one, or one for each row.
    """

    sheet: str
    frame: pd.DataFrame
    caption: str = ""
    shares: tuple[str, ...] = ()
    shown: int = 60
    most: dict[str, float | np.ndarray] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, bool]:
        """Those to show, and whether each holds numbers."""
        limits = {f"{name}{end}" for name in self.frame for end in _LIMITS}
        return {name: values.dtype.kind in "fiu" for name, values in self.frame.items() if name not in limits}

    def rows(self) -> Iterator[list[_Cell]]:
        for at, row in enumerate(self.frame.head(self.shown).to_dict("records")):
            yield [self._cell(row, at, name, is_number) for name, is_number in self.columns.items()]

    def _cell(self, row: dict[str, Any], at: int, name: str, is_number: bool) -> _Cell:
        if not is_number:
            return _Cell("" if pd.isna(row[name]) else str(row[name]), "", False)
        most = np.broadcast_to(self.most.get(name, np.inf), len(self.frame))[at]

        def spell(value: float) -> str:
            return f"over {about_age(most)}" if value > most else (percent if name in self.shares else number)(value)

        limits = [spell(row[name + end]) for end in _LIMITS if pd.notna(row.get(name + end))]
        if limits and (row[name] > most or not all(limits[1:])):  # an infinite limit is not spelt
            limits = [f"at least {limit}" for limit in limits[:1] if row[f"{name} lower"] <= most]
        return _Cell(spell(row[name]), " to ".join(limits), True)


class Figure(NamedTuple):
    """An image as a data address, and what it shows."""

    source: str
    caption: str


Block = str | PageTable | list[Figure] | tuple[str, ...]


@dataclass
class Section:
    """Paragraphs, tables, lists of figures and tuples of remarks under a heading; and its findings."""

    title: str
    blocks: list[Block] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What `report` returns. Printing it shows the findings, and a notebook shows the page.

    A report is written for people: its sentences, titles and column headings may be reworded in a later release. A
    program should ask a fit for the numbers.

    Attributes:
        html: The whole page.
        findings: The sentences that it opens with.
        tables: Its tables by the titles of the workbook's sheets, unrounded and with all their rows.
    """

    html: str
    findings: list[str]
    tables: dict[str, pd.DataFrame]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the page to a name that ends in .html, or the tables as a workbook to one that ends in .xlsx."""
        ending = Path(path).suffix.lower()
        require_choice("The ending of a report's name", ending, _ENDINGS)
        if ending == ".xlsx":
            write_atomically(path, as_workbook({"Findings": pd.DataFrame({"Findings": self.findings})} | self.tables))
        else:
            write_atomically(path, self.html.encode(errors="xmlcharrefreplace"))

    def __repr__(self) -> str:
        return "\n".join(self.findings)

    def _repr_html_(self) -> str:
        return f'<iframe sandbox srcdoc="{escape(self.html)}" style="width: 100%; height: 45em; border: 0"></iframe>'


def render(title: str, subtitle: str, findings: list[str], sections: list[Section], footer: str) -> Report:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.tests |= {
        "table": lambda block: isinstance(block, PageTable),
        "remarks": lambda b: isinstance(b, tuple),
    }
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    html = template.render(title=title, subtitle=subtitle, findings=findings, sections=sections, footer=footer)
    tables = [block for section in sections for block in section.blocks if isinstance(block, PageTable)]
    remarks = [
        (section.title, remark)
        for section in sections
        for block in section.blocks
        if isinstance(block, tuple)
        for remark in block
    ]
    if remarks:
        tables.append(PageTable("Remarks", pd.DataFrame(remarks, columns=["Section", "Remark"])))
    return Report(html, findings, {table.sheet: table.frame.reset_index(drop=True) for table in tables})


def with_limits(name: str, values: np.ndarray | pd.DataFrame) -> dict[str, np.ndarray]:
    """The columns of a `PageTable` for estimates, lower limits and upper limits; or for a frame of those three."""
    three = values.to_numpy().T if isinstance(values, pd.DataFrame) else np.reshape(values, (3, -1))
    return dict(zip((name, *(name + end for end in _LIMITS)), three, strict=True))
