"""The subcommands that read a register of dates: `ages` and `report`."""

import textwrap
from argparse import Namespace
from pathlib import Path

import jaxsurv as js
from jaxsurv.cli.lifetimes import DATES, print_account, read_ages
from jaxsurv.cli.steps import check_outputs
from jaxsurv.cli.tables import Input, write
from jaxsurv.errors import require_choice


def ages(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    write(read_ages(options, files).written, options.output)


def report(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output, options.workbook)
    require_choice("The ending of --output", Path(options.output).suffix.lower(), (".html", ".htm"))
    require_choice("The ending of --workbook", Path(options.workbook or "a.xlsx").suffix.lower(), (".xlsx",))
    names = (*DATES, "by", "id", "weights", "horizons", "planned_cost", "failure_cost", "level", "seed")
    chosen = {name: getattr(options, name) for name in names}
    title = options.title or f"Reliability of {Path(options.file).stem.replace('_', ' ')}"
    found = js.report(
        files.read(options.file, options), options.formula, **chosen, title=title, progress=not options.quiet
    )
    paths = list(filter(None, (options.output, options.workbook)))
    for path in paths:
        found.save(path)
    if options.reason and "Reason" in found.tables["Read"]:
        print_account(found.tables["Read"])
    print(*(textwrap.fill(text, 100) for text in found.findings), f"Wrote {' and '.join(paths)}.", sep="\n\n")
