"""The subcommands that compare: groups, two predictions, or fitted models."""

from argparse import Namespace
from typing import Any

import pandas as pd

import jaxsurv as js
from jaxsurv.cli import competing_causes
from jaxsurv.cli.shared_steps import check_outputs, write_figure
from jaxsurv.cli.table_files import Input, new_rows, write
from jaxsurv.data.frames import find_column
from jaxsurv.errors import DataError
from jaxsurv.parts import parts_of
from jaxsurv.prediction.queries import CURVES
from jaxsurv.results.summary import Summary


def compare(options: Namespace, files: Input) -> None:
    chosen = {name: getattr(options, name) for name in ("weights", "method", "weight", "rho", "gamma", "seed")}
    result = js.compare(options.formula, files.read(options.file, options).frame, **chosen)
    print(result)
    if options.pairwise:
        print("", Summary("Each pair, with Holm's correction", {}, result.pairwise(), []), sep="\n")


def contrast(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output, options.plot)
    model = competing_causes.chosen(js.load(options.model), options.cause)
    what = options.what or ("survival" if options.cause is None else "incidence")
    if options.plot and what not in (*CURVES, "incidence"):
        raise DataError(f"--plot draws a curve over time, and {what} is none.")
    first, second = (_unit(model, [*options.at, *own]) for own in (options.of, options.versus))
    if options.average:
        model = model.average(new_rows(files.read(options.average, options), model))
    chosen = {"ratio": options.ratio, "given": options.given, "level": options.level}
    table = model.contrast(what, options.times, first, second, **chosen).droplevel("row")
    facts = {"Of": ", ".join(options.of), "Versus": ", ".join(options.versus), "At": ", ".join(options.at)}
    facts |= {"Averaged over": options.average, "Limits": f"{100 * options.level:g}%"}
    title = f"{'Ratio of' if options.ratio else 'Difference in'} {what.replace('_', ' ')}"
    try:
        print(Summary(title, {name: text for name, text in facts.items() if text}, table, []), flush=True)
    finally:
        if options.output:
            write(table.reset_index(), options.output)
        if options.plot:
            write_figure(lambda: model.plot(what, newdata=first, versus=second, **chosen), options.plot)


def models(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    fits = {path: js.load(path) for path in options.fits}
    if options.nested and len(fits) != 2:
        raise DataError("--nested tests two fits: the smaller, and then the larger.")
    table, test = js.compare_models(fits), [js.likelihood_ratio_test(*fits.values())] if options.nested else []
    try:
        print(Summary("Models by AIC, the best first", {}, table, []), *test, sep="\n\n", flush=True)
    finally:
        if options.output:
            write(table.reset_index(), options.output)


def _unit(model: Any, settings: list[str]) -> dict[str, list[str]]:
    """One row from COLUMN=VALUE words. The fit turns the text into each column's kind."""
    covariates = parts_of(model).study.covariates
    known, row = pd.DataFrame(columns=getattr(covariates, "settable", covariates.columns)), {}  # of a saved average
    for name, equals, value in (setting.partition("=") for setting in settings):
        if not (equals and value.strip()):
            raise DataError(f"A covariate is set as COLUMN=VALUE, not as {name + equals!r}.")
        row[find_column(known, name.strip())] = [value.strip()]
    return row
