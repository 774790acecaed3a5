"""The subcommands `fit` and `predict`, and those that compare groups, predictions or models."""

from argparse import Namespace

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.files import Input, beside, new_rows, write
from jaxsurv.cli.steps import (
    by_cause,
    check_outputs,
    chosen_cause,
    column_or_number,
    fit_model,
    has_causes,
    write_figure,
)
from jaxsurv.curves.queries import CURVES, Settings
from jaxsurv.errors import DataError
from jaxsurv.files.writing import passed_through, require_writable
from jaxsurv.parts import parts_of
from jaxsurv.results.predictor import Predictor
from jaxsurv.results.summary import Summary
from jaxsurv.tables.frames import find_column


def fit(options: Namespace, files: Input) -> None:
    check_outputs(options, options.plot, options.save)
    if options.no_rows and not options.save:
        raise DataError("--no-rows needs --save.")
    is_calibration = options.plot and options.what == "calibration"
    if options.times and options.cross_validate is None and not is_calibration:
        raise DataError("--times needs --cross-validate, or --plot with --what calibration.")
    result = fit_model(options, files.read(options.file, options).frame)
    try:
        print(result.summary(), flush=True)
        if options.cross_validate is not None:
            table = result.cross_validate(options.times, options.cross_validate, options.seed)
            print("", Summary("Cross-validation, with 95% limits", {}, table, []), sep="\n", flush=True)
    finally:  # a reader that has gone, as under `| head`, must not cost the files
        if options.save:
            result.save(options.save, rows=not options.no_rows)
        if options.plot:
            times = {"times": options.times} if is_calibration else {}
            write_figure(lambda: result.plot(*filter(None, [options.what]), **times), options.plot)


def predict(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output)
    model = chosen_cause(js.load(options.model), options.cause)
    source = files.read(options.file, options, keep_empty=True)
    options.what = options.what or ("incidence" if has_causes(model) and options.times else "survival")
    table = new_rows(source, model)
    require_writable(options.output or "", len(table))
    given = column_or_number(options.given, table)
    columns = {}
    if options.what == "remaining_life":
        if options.times or options.level:
            raise DataError("--what remaining_life takes neither --times nor --level.")
        columns["remaining_life"] = model.remaining_life(0 if given is None else given, table)
    elif options.what != "survival" and not options.times:
        raise DataError(f"--what {options.what} needs --times.")
    quantiles = options.quantiles
    if not (quantiles or options.times or columns):
        quantiles = [0.5]
    for what, points in ((options.what, options.times), ("quantile", quantiles)):
        if not points:
            continue
        for prefix, predictor in by_cause(model, what).items():
            if options.level is None:
                parts = [getattr(predictor, what)(points, table, given=given)]
            else:
                parts = list(predictor.band(what, points, table, given=given, level=options.level))
            for j, point in enumerate(points):
                for ending, part in zip(("", "_lower", "_upper"), parts, strict=False):
                    columns[f"{prefix}{what}_{point:.12g}{ending}"] = part[:, j]
    write(beside(passed_through(source, options.output), pd.DataFrame(columns, table.index)), options.output)


def compare(options: Namespace, files: Input) -> None:
    chosen = {name: getattr(options, name) for name in ("weights", "method", "weight", "rho", "gamma", "seed")}
    result = js.compare(options.formula, files.read(options.file, options).frame, **chosen)
    print(result)
    if options.pairwise:
        print("", Summary("Each pair, with Holm's correction", {}, result.pairwise(), []), sep="\n")


def contrast(options: Namespace, files: Input) -> None:
    check_outputs(options, options.output, options.plot)
    model = chosen_cause(js.load(options.model), options.cause)
    what = options.what or ("survival" if options.cause is None else "incidence")
    if options.plot and what not in (*CURVES, "incidence"):
        raise DataError(f"--plot draws a curve over time, and {what} is none.")
    first, second = (_unit(model, [*options.at, *settings]) for settings in (options.of, options.versus))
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
    table = js.compare_models(fits)
    test = [js.likelihood_ratio_test(*fits.values())] if options.nested else []
    try:
        print(Summary("Models by AIC, the best first", {}, table, []), *test, sep="\n\n", flush=True)
    finally:
        if options.output:
            write(table.reset_index(), options.output)


def _unit(model: Predictor, settings: list[str]) -> dict[str, list[str]]:
    """One row from COLUMN=VALUE words. The fit turns the text into each column's kind."""
    covariates = parts_of(model).study.covariates
    columns = covariates.settable if isinstance(covariates, Settings) else covariates.columns  # of a saved average
    known = pd.DataFrame(columns=columns)
    row = {}
    for name, equals, value in (setting.partition("=") for setting in settings):
        if not (equals and value.strip()):
            raise DataError(f"A covariate is set as COLUMN=VALUE, not as {name + equals!r}.")
        row[find_column(known, name.strip())] = [value.strip()]
    return row
