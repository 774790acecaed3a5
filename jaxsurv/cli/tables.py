"""The tables that the command reads and writes."""

import re
import sys
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv import datasets
from jaxsurv.errors import DataError
from jaxsurv.files.reading import read_with_lines
from jaxsurv.files.writing import write_atomically


@dataclass
class Input:
    """Reads tables, and remembers where the last one's rows stand in its file."""

    lines: list[int] = field(default_factory=list)

    def read(self, path: str, options: Namespace, keep_empty: bool = False) -> pd.DataFrame:
        self.lines = []
        if not Path(path).expanduser().exists():
            if path in datasets.names():
                return datasets.load(path)
            raise DataError(f"There is no file {path}. The bundled data sets are {', '.join(datasets.names())}.")
        reading = {name: getattr(options, name) for name in ("sheet", "encoding", "delimiter", "decimal")}
        table, self.lines = read_with_lines(path, keep_empty=keep_empty, **reading)
        return table

    def with_lines(self, message: str) -> str:
        """Messages count rows from 0, as pandas does. Add the lines that an editor shows."""

        def add(match: re.Match[str]) -> str:
            rows = [int(row) for row in match[2].split(", ")]
            if max(rows) >= len(self.lines):
                return match[0]
            return f"{match[0]} [line{match[1]} {', '.join(str(self.lines[row]) for row in rows)} of the file]"

        return re.sub(r"\brow(s?) (\d+(?:, \d+)*)\b", add, message)


def beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The table with more columns. A name that it already has keeps its place, and the new one gives way."""
    names = list(results.columns)
    while table.columns.isin(names).any():
        names = [f"predicted_{name}" for name in names]
    return pd.concat([table, results.set_axis(names, axis=1)], axis=1)


def write_csv(table: pd.DataFrame, path: str | None) -> None:
    """To a file, or else to the standard output."""
    safe = table.rename(columns=_as_text).apply(
        lambda c: c if pd.api.types.is_numeric_dtype(c) else c.astype(object).map(_as_text)
    )
    text = safe.to_csv(index=False, lineterminator="\r\n" if path else "\n")
    if path:
        write_atomically(path, text.encode())
    else:
        if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():  # a pipe or a file, whatever the locale
            sys.stdout.reconfigure(encoding="utf-8")
        sys.stdout.write(text)


def _as_text(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the user's text as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[=+\-@]", cell) else cell
