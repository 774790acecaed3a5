"""What each subcommand does."""

import ast
import inspect
import io
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.cli import competing, fleets
from jaxsurv.cli.arguments import MODELS
from jaxsurv.cli.tables import Input, beside, new_rows, write
from jaxsurv.data.frames import find_column
from jaxsurv.errors import DataError, require_choice
from jaxsurv.files.outputs import passed_through, require_writable
from jaxsurv.files.reading import Table
from jaxsurv.files.register import Register, read_register
from jaxsurv.files.writing import write_atomically

_DATES = ("installed", "failed", "removed", "reason", "failures", "start", "end", "unit", "day_first")


def fit(options: Namespace, files: Input) -> None:
    _check_outputs(options, options.plot, options.save)
    result = _fit(options, files.read(options.file, options).frame)
    try:
        print(result.summary(), flush=True)
    finally:  # a reader that has gone, as under `| head`, must not cost the files
        if options.save:
            result.save(options.save)
        if options.plot:
            _write_figure(lambda: result.plot(*filter(None, [options.what])), options.plot)


def predict(options: Namespace, files: Input) -> None:
    _check_outputs(options, options.output)
    model = competing.chosen(js.load(options.model), options.cause)
    source = files.read(options.file, options, keep_empty=True)
    options.what = options.what or ("incidence" if competing.has_causes(model) and options.times else "survival")
    table = new_rows(source, model)
    require_writable(options.output or "", len(table))
    given, columns = _column_or_number(options.given, table), {}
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


def compare(options: Namespace, files: Input) -> None:
    chosen = {name: getattr(options, name) for name in ("weights", "method", "weight", "seed")}
    print(js.compare(options.formula, files.read(options.file, options).frame, **chosen))


def forecast(options: Namespace, files: Input) -> None:
    _check_outputs(options, options.plot, options.output, options.periods)
    require_writable(options.periods or "")
    if bool(options.units) != bool(options.given) or (options.counts and not options.units):
        raise DataError("--units and --given go together: the file of the units in service, and their ages.")
    source = files.read(options.file, options)
    model, units = _fit(options, source.frame), {}
    if options.units:
        source = files.read(options.units, options)
        table = new_rows(source, model)
        units = {"newdata": table, "given": _column_or_number(options.given, table), "weights": options.counts}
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
            _write_figure(result.plot, options.plot)


def report(options: Namespace, files: Input) -> None:
    _check_outputs(options, options.output, options.workbook)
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
    _check_outputs(options, options.output)
    source = files.read(options.file, options)
    register = _register(options, source)
    if options.reason:
        print(register, file=sys.stderr)
    own = passed_through(source, options.output).rename(columns=register.renamed).loc[register.fleet.index]
    write(pd.concat([own, register.fleet[register.added]], axis=1), options.output)


COMMANDS = {command.__name__: command for command in (fit, predict, compare, forecast, report, ages)}


def _register(options: Namespace, source: Table) -> Register:
    return read_register(source.frame, **{name: getattr(options, name) for name in _DATES})


def _fit(options: Namespace, table: pd.DataFrame) -> Any:
    is_competing = options.censored is not None
    model = options.model or ("kaplan_meier" if is_competing and options.command == "fit" else options.usual_model)
    settings = dict(_read_setting(setting, model) for setting in options.set)
    if is_competing:
        return competing.chosen(competing.fit_causes(options, table, model, settings), options.cause)
    return competing.chosen(MODELS[model](options.formula, table, weights=options.weights, **settings), options.cause)


def _read_setting(setting: str, model: str) -> tuple[str, Any]:
    """The name and the value in one `--set`."""
    name, equals, text = (part.strip() for part in setting.partition("="))
    if not equals:
        raise DataError(f"--set takes OPTION=VALUE, not {setting!r}.")
    parameters = inspect.signature(MODELS[model]).parameters
    known = [option for option in parameters if option not in ("formula", "data", "weights", "mesh")]
    require_choice(f"An option of {model}", name := name.replace("-", "_"), known)
    try:
        value = text if name == "scale" else ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except (ValueError, SyntaxError):
        value = text
    if isinstance(parameters[name].default, bool) and value not in (True, False):
        raise DataError(f"{name} must be true or false, not {text!r}.")
    return name, value


def _column_or_number(text: str | None, table: pd.DataFrame) -> str | float | None:
    try:
        return text if text is None or text in table.columns else float(text)
    except ValueError:
        return text


def _check_outputs(options: Namespace, *paths: str | None) -> None:
    """Before any work: every output has a folder to go to, and none would replace an input or another output."""
    inputs = [options.file, getattr(options, "units", None), options.model if options.command == "predict" else None]
    taken = {Path(path).expanduser().resolve() for path in inputs if path}
    for path in filter(None, paths):
        target = Path(path).expanduser().resolve()
        if target in taken:
            raise DataError(f"{path} is already an input or an output of this command. Choose another name.")
        if target.is_dir() or not target.parent.is_dir():
            raise DataError(
                f"Cannot write {path}: {'it is a folder' if target.is_dir() else 'its folder does not exist'}."
            )
        taken.add(target)
    if getattr(options, "output", None):
        require_writable(options.output)
    if getattr(options, "plot", None):
        require_choice(
            "The ending of --plot", Path(options.plot).suffix.lower(), (".png", ".pdf", ".svg", ".jpg", ".jpeg")
        )


def _write_figure(draw: Callable[[], Any], path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    content = io.BytesIO()
    np.ravel(draw())[0].figure.savefig(content, format=Path(path).suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
