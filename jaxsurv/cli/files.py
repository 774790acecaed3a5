"""The tables that the command reads and writes, and from a register's files to ages."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import datasets
from jaxsurv.errors import DataError
from jaxsurv.files.cells import Markers
from jaxsurv.files.reading import FileTable, read_file
from jaxsurv.files.writing import as_csv, passed_through, write_table
from jaxsurv.parts import parts_of
from jaxsurv.registers.ages import read_register
from jaxsurv.registers.returns import read_returns
from jaxsurv.tables.frames import find_column, matching_columns

DATES = ("installed", "failed", "removed", "reason", "failures", "start", "end", "unit", "day_first")
_CHART = ("shipped", "warranty", "period", "end")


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


def _read(path: str, options: Namespace, **layout: Any) -> FileTable:
    if not Path(path).expanduser().exists():
        if path in datasets.names():
            frame = Markers(options.missing).clear(datasets.load(path))
            return FileTable(frame, frame)
        raise DataError(f"There is no file {path}. The bundled data sets are {', '.join(datasets.names())}.")
    shared = {name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "missing")}
    return read_file(path, keep_written="output" in options, **shared, **layout)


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


def read_ages(options: Namespace, files: Input) -> FileTable:
    """The rows of ages, typed and as they are to be `written`. The standard error says how they were read."""
    if options.returns:
        return read_chart(options, files)
    refuse_flags(options, _CHART[:-1], "needs --returns")
    if not (options.installed and options.end):
        raise DataError("A register needs --installed and --end. For a chart of returns, add --returns.")
    source = files.read(options.file, options)
    chosen = {name: getattr(options, name) for name in DATES if getattr(options, name) is not None}
    register = read_register(with_codes_spelt(source, options.id), **chosen, **_log_options(options, files))
    if options.reason:
        print_account(register.account)
    passed = passed_through(source, options.output).rename(columns=register.renamed).iloc[register.rows]
    written = pd.concat([passed.set_axis(register.fleet.index), register.fleet[register.added]], axis=1)
    return FileTable(register.fleet, written, notes=[*source.notes, *register.notes])


def read_chart(options: Namespace, files: Input) -> FileTable:
    refuse_flags(
        options,
        [*(name for name in DATES if name != "end"), "events", "event_date", "event_id", "id"],
        "does not go with --returns",
    )
    source = files.read(options.file, options)
    rows, notes = read_returns(source.frame, **{name: getattr(options, name) for name in _CHART})
    print(notes[0], file=sys.stderr)
    return FileTable(rows, rows, notes=[*source.notes, *notes])


def refuse_flags(options: Namespace, names: Iterable[str], reason: str) -> None:
    if given := [name for name in names if getattr(options, name, None) is not None]:
        raise DataError(f"--{given[0].replace('_', '-')} {reason}.")


def _log_options(options: Namespace, files: Input) -> dict[str, Any]:
    """The arguments `id`, `events`, `event_date` and `event_id`, with the log read."""
    events = with_codes_spelt(files.read_log(options), options.event_id or options.id) if options.events else None
    return {"id": options.id, "events": events, "event_date": options.event_date, "event_id": options.event_id}


def with_codes_spelt(table: FileTable, name: str | None) -> pd.DataFrame:
    """The frame, in which the identifiers 1.1 and 1.10 are not one number."""
    frame = table.frame.copy(deep=False)
    if not (name and table.is_text):
        return frame
    for label in matching_columns(frame.columns, name):
        if frame[label].dtype.kind == "f" and (frame[label] % 1).any():
            frame[label] = table.written[label].astype(str).str.strip().where(frame[label].notna())
    return frame


def print_account(account: pd.DataFrame) -> None:
    """How each reason was treated. It goes to the standard error, so that the standard output can be a table."""
    rows = [tuple(account.columns)]
    rows += [(reason or "(empty)", f"{units:,}", treated) for reason, units, treated in account.to_numpy()]
    width = max(len(row[0]) for row in rows)
    for reason, units, treated in rows:
        print(f"{reason:<{width}}  {units:>7}  {treated}", file=sys.stderr)
