"""The subcommands `fit` and `predict`."""

from argparse import Namespace

import pandas as pd

import jaxsurv as js
from jaxsurv.cli import competing_causes
from jaxsurv.cli.shared_steps import check_outputs, column_or_number, fit_model, write_figure
from jaxsurv.cli.table_files import Input, beside, new_rows, write
from jaxsurv.errors import DataError
from jaxsurv.files.outputs import passed_through, require_writable
from jaxsurv.results.summary import Summary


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
    model = competing_causes.chosen(js.load(options.model), options.cause)
    source = files.read(options.file, options, keep_empty=True)
    options.what = options.what or ("incidence" if competing_causes.has_causes(model) and options.times else "survival")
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
        for prefix, predictor in competing_causes.by_cause(model, what).items() if points else ():
            if options.level is None:
                parts = [getattr(predictor, what)(points, table, given=given)]
            else:
                parts = predictor.band(what, points, table, given=given, level=options.level)
            for j, point in enumerate(points):
                for ending, part in zip(("", "_lower", "_upper"), parts, strict=False):
                    columns[f"{prefix}{what}_{point:.12g}{ending}"] = part[:, j]
    write(beside(passed_through(source, options.output), pd.DataFrame(columns, table.index)), options.output)
