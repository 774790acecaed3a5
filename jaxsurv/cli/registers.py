"""The subcommands that read a register of dates: `ages` and `report`."""

import sys
import textwrap
from argparse import Namespace
from pathlib import Path

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.steps import check_outputs
from jaxsurv.cli.tables import Input, write
from jaxsurv.errors import require_choice
from jaxsurv.files.outputs import passed_through
from jaxsurv.files.register import read_register

_DATES = ("installed", "failed", "removed", "reason", "failures", "start", "end", "unit", "day_first")


def ages(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    source = files.read(options.file, options)
    register = read_register(source.frame, **{name: getattr(options, name) for name in _DATES})
    if options.reason:
        _print_account(register.account)
    own = passed_through(source, options.output).rename(columns=register.renamed).loc[register.fleet.index]
    write(pd.concat([own, register.fleet[register.added]], axis=1), options.output)


def report(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output, options.workbook)
    require_choice("The ending of --output", Path(options.output).suffix.lower(), (".html", ".htm"))
    require_choice("The ending of --workbook", Path(options.workbook or "a.xlsx").suffix.lower(), (".xlsx",))
    names = (*_DATES, "by", "id", "weights", "horizons", "planned_cost", "failure_cost", "level", "seed")
    chosen = {name: getattr(options, name) for name in names}
    title = options.title or f"Reliability of {Path(options.file).stem.replace('_', ' ')}"
    found = js.report(
        files.read(options.file, options), options.formula, **chosen, title=title, progress=not options.quiet
    )
    paths = list(filter(None, (options.output, options.workbook)))
    for path in paths:
        found.save(path)
    if options.reason and "Reason" in found.tables["Read"]:
        _print_account(found.tables["Read"])
    print(*(textwrap.fill(text, 100) for text in found.findings), f"Wrote {' and '.join(paths)}.", sep="\n\n")


def _print_account(account: pd.DataFrame) -> None:
    """How each reason was treated. It goes to the standard error, so that the standard output can be a table."""
    rows = [tuple(account.columns)]
    rows += [(reason or "(empty)", f"{units:,}", treated) for reason, units, treated in account.to_numpy()]
    width = max(len(row[0]) for row in rows)
    for reason, units, treated in rows:
        print(f"{reason:<{width}}  {units:>7}  {treated}", file=sys.stderr)
