"""The tables that the command reads and writes."""

import sys
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import datasets
from jaxsurv.data.frames import find_column
from jaxsurv.errors import DataError
from jaxsurv.files.markers import Markers
from jaxsurv.files.outputs import as_csv, write_table
from jaxsurv.files.reading import FileTable, read_file
from jaxsurv.parts import parts_of


@dataclass
class Input:
    """Reads tables, and remembers where the rows of the last one, and of a log, stand in their files."""

    lines: np.ndarray = field(default_factory=lambda: np.arange(0))
    log_lines: np.ndarray | None = None

    def read(self, path: str, options: Namespace, keep_empty: bool = False) -> FileTable:
        """Read a file or a bundled data set. A command that can write it again also gets its cells as written."""
        self.lines = np.arange(0)
        table = _read(path, options, sheet=options.sheet, header_line=options.header_line, keep_empty=keep_empty)
        self.lines = table.lines
        return table

    def read_log(self, options: Namespace) -> FileTable:
        table = _read(options.events, options, sheet=options.events_sheet)
        self.log_lines = table.lines
        return table


def _read(path: str, options: Namespace, **own: Any) -> FileTable:
    if not Path(path).expanduser().exists():
        if path in datasets.names():
            return FileTable(frame := Markers(options.missing).clear(datasets.load(path)), frame)
        raise DataError(f"There is no file {path}. The bundled data sets are {', '.join(datasets.names())}.")
    shared = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "missing")}
    return read_file(path, keep_written="output" in options, **shared, **own)


def new_rows(source: FileTable, fit: object) -> pd.DataFrame:
    """The table to predict for. A cell that spells one of the fit's categories is no number: 1.10 is not 1.1."""
    table = source.frame.copy()
    for name, kind in (parts_of(fit).study.covariates.kinds or {}).items():
        label = find_column(table, name)
        if source.is_text and table[label].dtype.kind in "if" and any(isinstance(level, str) for level in kind.levels):
            spelt = source.written[label].astype(str).str.strip()
            table[label] = spelt.astype(object).where(spelt.isin(kind.levels), table[label])
    return table


def beside(table: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """The table with more columns. A name that it already has keeps its place, and the new one gives way."""
    names = list(results.columns)
    while table.columns.isin(names).any():
        names = [f"predicted_{name}" for name in names]
    return pd.concat([table, results.set_axis(names, axis=1)], axis=1)


def write(table: pd.DataFrame, path: str | None) -> None:
    """To a file, or else as CSV to the standard output."""
    if path:
        write_table(table, path)
        return
    if hasattr(sys.stdout, "reconfigure") and not sys.stdout.isatty():  # a pipe or a file, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(as_csv(table, line_end="\n"))
