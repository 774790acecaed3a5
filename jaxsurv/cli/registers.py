"""The subcommands that read a register of dates: `ages` and `report`."""

import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import jaxsurv as js
from jaxsurv.cli.lifetimes import DATES, print_account, read_ages, read_chart, refuse_flags, with_codes_spelt
from jaxsurv.cli.shared_steps import check_outputs
from jaxsurv.cli.table_files import Input, write
from jaxsurv.errors import require_choice


def ages(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    write(read_ages(options, files).written, options.output)


def report(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output, options.workbook)
    require_choice("The ending of --output", Path(options.output).suffix.lower(), (".html", ".htm"))
    require_choice("The ending of --workbook", Path(options.workbook or "a.xlsx").suffix.lower(), (".xlsx",))
    names = ["by", "id", "weights", "length", "horizons", "planned_cost", "failure_cost", "level", "seed"]
    chosen = {name: getattr(options, name) for name in names} | {
        "until": options.warranty if options.until is None else options.until
    }
    if options.returns:
        table = read_chart(options, files)
    else:
        refuse_flags(options, ["shipped", "warranty", "period"], "needs --returns")
        tables = [files.read(options.file, options), *([files.read_log(options)] if options.events else [])]
        table, *log = (replace(each, frame=with_codes_spelt(each, options.id)) for each in tables)
        chosen |= {name: getattr(options, name) for name in (*DATES, "event_date")} | {"events": next(iter(log), None)}
    title = options.title or f"Reliability of {Path(options.file).stem.replace('_', ' ')}"
    page = js.report(table, options.formula, **chosen, title=title, progress=not options.quiet)
    paths = list(filter(None, (options.output, options.workbook)))
    for path in paths:
        page.save(path)
    if options.reason and "Reason" in page.tables["Read"]:
        print_account(page.tables["Read"])
    print(*(textwrap.fill(text, 100) for text in page.findings), f"Wrote {' and '.join(paths)}.", sep="\n\n")
