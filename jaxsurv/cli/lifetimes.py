"""From the command's files to ages: a register, with or without a log of repairs, or a chart of returns."""

import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxsurv.cli.table_files import Input
from jaxsurv.data.frames import matching_columns
from jaxsurv.errors import DataError
from jaxsurv.files.outputs import passed_through
from jaxsurv.files.reading import FileTable
from jaxsurv.files.register import read_register
from jaxsurv.files.returns import read_returns

DATES = ("installed", "failed", "removed", "reason", "failures", "start", "end", "unit", "day_first")
_CHART = ("shipped", "warranty", "period", "end")


def read_ages(options: Namespace, files: Input) -> FileTable:
    """The rows of ages, typed and as they are to be `written`. The standard error says how they were read."""
    if options.returns:
        return read_chart(options, files)
    refuse_flags(options, _CHART[:-1], "needs --returns")
    if not (options.installed and options.end):
        raise DataError("A register needs --installed and --end. For a chart of returns, add --returns.")
    source = files.read(options.file, options)
    chosen = {name: getattr(options, name) for name in DATES if getattr(options, name) is not None}
    register = read_register(with_codes_spelt(source, options.id), **chosen, **log_options(options, files))
    if options.reason:
        print_account(register.account)
    passed = passed_through(source, options.output).rename(columns=register.renamed).iloc[register.rows]
    written = pd.concat([passed.set_axis(register.fleet.index), register.fleet[register.added]], axis=1)
    return FileTable(register.fleet, written, notes=[*source.notes, *register.notes])


def read_chart(options: Namespace, files: Input) -> FileTable:
    refuse_flags(
        options,
        [*(name for name in DATES if name != "end"), "events", "event_date", "id"],
        "does not go with --returns",
    )
    source = files.read(options.file, options)
    rows, notes = read_returns(source.frame, **{name: getattr(options, name) for name in _CHART})
    print(notes[0], file=sys.stderr)
    return FileTable(rows, rows, notes=[*source.notes, *notes])


def refuse_flags(options: Namespace, names: Iterable[str], reason: str) -> None:
    if given := [name for name in names if getattr(options, name, None) is not None]:
        raise DataError(f"--{given[0].replace('_', '-')} {reason}.")


def log_options(options: Namespace, files: Input) -> dict[str, Any]:
    """The arguments `id`, `events` and `event_date`, with the log read."""
    events = with_codes_spelt(files.read_log(options), options.id) if options.events else None
    return {"id": options.id, "events": events, "event_date": options.event_date}


def with_codes_spelt(table: FileTable, name: str | None) -> pd.DataFrame:
    """The frame, in which the identifiers 1.1 and 1.10 are not one number."""
    frame = table.frame.copy(deep=False)
    for label in matching_columns(frame.columns, name) if name and table.is_text else ():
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
