"""What each subcommand does."""

import sys
import textwrap
from argparse import Namespace
from pathlib import Path

import pandas as pd

import jaxsurv as js
from jaxsurv.cli import competing, fleets
from jaxsurv.cli.analysis import compare, contrast, models
from jaxsurv.cli.steps import check_outputs, column_or_number, fit_model, write_figure
from jaxsurv.cli.tables import Input, beside, new_rows, write
from jaxsurv.data.frames import find_column
from jaxsurv.errors import DataError, require_choice
from jaxsurv.files.outputs import passed_through, require_writable
from jaxsurv.files.reading import Table
from jaxsurv.files.register import Register, read_register

_DATES = ("installed", "failed", "removed", "reason", "failures", "start", "end", "unit", "day_first")


def fit(options: Namespace, files: Input) -> None:
    check_outputs(options, options.plot, options.save)
    result = fit_model(options, files.read(options.file, options).frame)
    try:
        print(result.summary(), flush=True)
    finally:  # a reader that has gone, as under `| head`, must not cost the files
        if options.save:
            result.save(options.save)
        if options.plot:
            write_figure(lambda: result.plot(*filter(None, [options.what])), options.plot)


def predict(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    model = competing.chosen(js.load(options.model), options.cause)
    source = files.read(options.file, options, keep_empty=True)
    options.what = options.what or ("incidence" if competing.has_causes(model) and options.times else "survival")
    table = new_rows(source, model)
    require_writable(options.output or "", len(table))
    given, columns = column_or_number(options.given, table), {}
    if options.what == "remaining_life":
        if options.times or options.level:
            raise DataError("--what remaining_life takes neither --times nor --level.")
        columns["remaining_life"] = model.remaining_life(0 if given is None else given, table)
    elif options.what != "survival" and not options.times:
        raise DataError(f"--what {options.what} needs --times.")
    quantiles = options.quantiles or ([] if options.times or columns else [0.5])
    for what, points in ((options.what, options.times), ("quantile", quantiles)):
        for prefix, predictor in competing.by_cause(model, what).items() if points else ():
            if options.level is None:
                parts = [getattr(predictor, what)(points, table, given=given)]
            else:
                parts = predictor.band(what, points, table, given=given, level=options.level)
            for j, point in enumerate(points):
                for ending, part in zip(("", "_lower", "_upper"), parts, strict=False):
                    columns[f"{prefix}{what}_{point:.12g}{ending}"] = part[:, j]
    write(beside(passed_through(source, options.output), pd.DataFrame(columns, table.index)), options.output)


def forecast(options: Namespace, files: Input) -> None:
    check_outputs(options, options.plot, options.output, options.periods)
    require_writable(options.periods or "")
    if bool(options.units) != bool(options.given) or (options.counts and not options.units):
        raise DataError("--units and --given go together: the file of the units in service, and their ages.")
    source = files.read(options.file, options)
    model, units = fit_model(options, source.frame), {}
    if options.units:
        source = files.read(options.units, options)
        table = new_rows(source, model)
        units = {"newdata": table, "given": column_or_number(options.given, table), "weights": options.counts}
    written = source.written
    ids, by = (name and written[find_column(written, name)] for name in (options.id, options.by))
    chosen = {"by": by, "replace": options.replace, "level": options.level, "seed": options.seed}
    result = model.forecast(options.horizons, **units, **chosen)
    causes = {
        str(name): model.cause(name).forecast(options.horizons, **units, **chosen)
        for name in (model.causes if competing.has_causes(model) and options.cause is None else [])
    }
    hints = [] if competing.has_causes(model) else fleets.hint_at_causes(source.frame)
    try:
        print(*fleets.describe(result, causes, ids), *hints, sep="\n\n")
    finally:
        if options.output:
            ranked = passed_through(source, options.output).loc[result.ranking.index]
            write(beside(ranked, result.ranking), options.output)
        if options.periods:
            write(fleets.counts(result, causes), options.periods)
        if options.plot:
            write_figure(result.plot, options.plot)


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
    print(found.tables["Read"].to_string(index=False), file=sys.stderr)
    print(*(textwrap.fill(text, 100) for text in found.findings), f"Wrote {' and '.join(paths)}.", sep="\n\n")


def ages(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    source = files.read(options.file, options)
    register = _register(options, source)
    if options.reason:
        print(register, file=sys.stderr)
    own = passed_through(source, options.output).rename(columns=register.renamed).loc[register.fleet.index]
    write(pd.concat([own, register.fleet[register.added]], axis=1), options.output)


COMMANDS = {command.__name__: command for command in (fit, predict, compare, contrast, models, forecast, report, ages)}


def _register(options: Namespace, source: Table) -> Register:
    return read_register(source.frame, **{name: getattr(options, name) for name in _DATES})
