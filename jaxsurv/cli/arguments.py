"""The command's grammar."""

import argparse
from typing import Any, NoReturn

import jaxsurv as js
from jaxsurv.estimators.comparing.compare import TITLES
from jaxsurv.prediction.queries import CURVES, QUANTITIES

MODELS: dict[str, Any] = {
    "mixture": js.mixture_aft,
    "parametric": js.parametric_aft,
    "spline": js.spline_hazard,
    "cox": js.cox,
    "stute": js.stute_aft,
    "local_linear": js.local_linear,
    "kaplan_meier": js.kaplan_meier,
    "nelson_aalen": js.nelson_aalen,
    "turnbull": js.turnbull,
    "kernel_turnbull": js.kernel_turnbull,
    "nbu": js.nbu,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when a flag is added

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsurv: error: {message}\nSee '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"jaxsurv {js.__version__}")
        parser.exit()


def _model_name(text: str) -> str:
    """A model may also go by its function's name, and with hyphens."""
    name = text.replace("-", "_")
    return next((short for short, estimator in MODELS.items() if estimator.__name__ == name), name)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxsurv", description="Survival and reliability analysis from the command line.")
    top.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *positional: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        meanings = {
            "model": "a file written by 'jaxsurv fit --save'",
            "file": "a CSV, Excel, Parquet, Stata, SAS or SPSS file, or the name of a bundled data set",
            "formula": "such as 'Surv(time, event, entry=entry) ~ make' or 'Interval(lower, upper) ~ 1'",
        }
        for argument in positional:
            sub.add_argument(argument, metavar=argument.upper(), help=meanings[argument])
        reading = sub.add_argument_group("reading files (only if a message asks)")
        reading.add_argument("--sheet", help="the worksheet's name, or its position from 0")
        reading.add_argument("--encoding", help="such as cp1250")
        reading.add_argument("--delimiter", help="the character between cells")
        reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
        reading.add_argument("--header-line", type=int, metavar="N", help="the line of the column names, from 1")
        if "formula" in positional:
            sub.add_argument("--weights", metavar="COLUMN", help="how many units each row stands for")
        return sub

    def fitting(sub: argparse.ArgumentParser, default: str) -> None:
        names = ", ".join(MODELS)
        sub.set_defaults(usual_model=default)
        sub.add_argument(
            "--censored",
            nargs="*",
            action="extend",
            metavar="LABEL",
            help="fit competing risks: the labels of censored rows. fit then uses no model unless given one",
        )
        sub.add_argument(
            "--model",
            type=_model_name,
            choices=MODELS,
            metavar="NAME",
            help=f"{names} (default: {default})",
        )
        sub.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="OPTION=VALUE",
            help="an option of the estimator, such as family=lognormal; may be repeated",
        )
        sub.add_argument("--plot", metavar="OUT.png", help="write a figure; the ending sets its format")

    fit = command("fit", "fit a model and print its summary", "file", "formula")
    fitting(fit, "mixture")
    fit.add_argument("--what", help="what to plot: hazard, loglog, stacked, ... (default: survival, or incidence)")
    fit.add_argument("--save", metavar="OUT.json", help="save the fit")

    predict = command("predict", "write a prediction for each row of a file", "model", "file")
    predict.add_argument(
        "--what",
        choices=[*CURVES, "incidence", "time_lost", "remaining_life"],
        help="default: survival; for competing risks, incidence",
    )
    predict.add_argument("--times", type=float, nargs="+", default=[], metavar="T", help="the ages at which to predict")
    predict.add_argument(
        "--quantiles", type=float, nargs="+", default=[], metavar="P", help="default without --times: 0.5"
    )
    predict.add_argument("--given", metavar="COLUMN", help="the age already survived: a column or a number")
    predict.add_argument("--level", type=float, help="add limits at this level, such as 0.95")

    compare = command("compare", "test whether groups have the same hazard", "file", "formula")
    compare.add_argument("--method", choices=TITLES, default="likelihood_ratio", help="default: likelihood_ratio")
    compare.add_argument(
        "--weight", type=int, choices=[1, 2, 3, 4], help="the weight over age, for spline and weighted_km"
    )

    compare.add_argument("--pairwise", action="store_true", help="also test each pair, with Holm's correction")

    _contrast_flags(command("contrast", "give the difference between two predictions, with its limits", "model"))
    models = commands.add_parser("models", help="rank saved fits by AIC", description="Rank saved fits by AIC.")
    models.add_argument("fits", nargs="+", metavar="MODEL", help="files written by 'jaxsurv fit --save'")
    models.add_argument(
        "--nested", action="store_true", help="test the first of two against the second, which holds it"
    )
    models.add_argument("--output", metavar="OUT", help="write the table: .csv, .xlsx or .parquet")

    forecast = command("forecast", "forecast the failures among the units in service", "file", "formula")
    fitting(forecast, "spline")
    forecast.add_argument(
        "--horizons", type=float, nargs="+", required=True, metavar="H", help="lengths of time from now"
    )
    forecast.add_argument(
        "--units", metavar="FILE", help="the units in service (default: the right-censored rows of FILE)"
    )
    forecast.add_argument("--given", metavar="COLUMN", help="their ages: a column of --units, or a number")
    forecast.add_argument("--counts", metavar="COLUMN", help="how many units each row of --units stands for")
    forecast.add_argument("--replace", action="store_true", help="count the failures of replacements too")
    forecast.add_argument("--by", metavar="COLUMN", help="also forecast for each of its groups")
    forecast.add_argument("--id", metavar="COLUMN", help="the units' identifiers (default: their rows)")
    forecast.add_argument("--periods", metavar="OUT", help="write the failures by horizon, period and group")
    forecast.add_argument("--level", type=float, default=0.95, help="of the prediction interval (default: 0.95)")
    forecast.add_argument("--output", metavar="OUT", help="write all units, ranked by risk: .csv, .xlsx or .parquet")

    report = command("report", "write a page about a fleet: lives, failures to expect and when to replace", "file")
    _report_flags(report)
    for sub in (fit, predict, forecast):
        sub.add_argument("--cause", metavar="LABEL", help="one of the competing causes (default: all)")
    for sub in (compare, forecast, report):
        sub.add_argument("--seed", type=int, default=0, help="default: 0")

    ages = command("ages", "write a register's entry, exit and event, from its dates", "file")
    _register_flags(ages)
    for sub in (predict, ages):
        sub.add_argument(
            "--output", metavar="OUT", help=".csv, .xlsx or .parquet (default: CSV on the standard output)"
        )
    return top


def _contrast_flags(sub: argparse.ArgumentParser) -> None:
    settings: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN=VALUE"}
    sub.add_argument("--of", required=True, help="the covariates of the first prediction", **settings)
    sub.add_argument("--versus", required=True, help="those of the one that is subtracted", **settings)
    sub.add_argument("--at", help="the covariates that both share", **settings)
    sub.add_argument("--average", metavar="FILE", help="average the other covariates over this file's rows")
    sub.add_argument("--what", choices=QUANTITIES, help="default: survival; for a cause, incidence")
    sub.add_argument(
        "--times",
        type=float,
        nargs="+",
        required=True,
        metavar="T",
        help="ages; shares for quantile; horizons for mean",
    )
    sub.add_argument("--ratio", action="store_true", help="divide, in place of subtracting")
    sub.add_argument("--given", type=float, metavar="AGE", help="an age that both have survived")
    sub.add_argument("--cause", metavar="LABEL", help="one of the competing causes")
    sub.add_argument("--level", type=float, default=0.95, help="of the limits (default: 0.95)")
    sub.add_argument("--output", metavar="OUT", help="write the table: .csv, .xlsx or .parquet")
    sub.add_argument("--plot", metavar="OUT.png", help="write a figure of the contrast over time")


def _report_flags(sub: argparse.ArgumentParser) -> None:
    example = "'Surv(time, event, entry=entry) ~ make'"
    sub.add_argument("formula", nargs="?", metavar="FORMULA", help=f"for a file of ages, not dates: such as {example}")
    _register_flags(sub, required=False)
    sub.add_argument("--by", nargs="+", action="extend", metavar="COLUMN", help="what makes groups, such as the make")
    sub.add_argument("--id", metavar="COLUMN", help="the units' identifiers (default: their rows)")
    sub.add_argument("--weights", metavar="COLUMN", help="how many units each row stands for")
    sub.add_argument(
        "--horizons", type=float, nargs="+", metavar="H", help="the ends of periods (default: 1 to 10 years)"
    )
    sub.add_argument("--planned-cost", type=float, metavar="COST", help="that of replacing a working unit")
    sub.add_argument("--failure-cost", type=float, metavar="COST", help="that of a failure, with the replacement")
    sub.add_argument("--level", type=float, default=0.95, help="of all limits (default: 0.95)")
    sub.add_argument("--title", help="the page's heading")
    sub.add_argument("--output", default="report.html", metavar="OUT.html", help="default: report.html")
    sub.add_argument("--workbook", metavar="OUT.xlsx", help="also write the tables, with every unit")
    sub.add_argument("--quiet", action="store_true", help="show no progress")


def _register_flags(sub: argparse.ArgumentParser, required: bool = True) -> None:
    sub.add_argument("--installed", required=required, metavar="COLUMN", help="the installation dates")
    sub.add_argument("--failed", metavar="COLUMN", help="the failure dates, empty for working units")
    sub.add_argument("--removed", metavar="COLUMN", help="the dates on which units were taken out")
    sub.add_argument("--reason", metavar="COLUMN", help="why they were taken out")
    sub.add_argument("--failures", nargs="*", action="extend", metavar="REASON", help="the reasons that are failures")
    sub.add_argument("--start", metavar="DATE", help="when the recording of failures began: a date, year or column")
    sub.add_argument(
        "--end", required=required, metavar="DATE", help="the last day of observation: a date, year or column"
    )
    sub.add_argument(
        "--unit", default="years" if required else None, help="years (default), months, weeks, days or hours"
    )
    order = sub.add_mutually_exclusive_group()
    order.add_argument("--day-first", action="store_true", default=None, help="01/02/2020 is in February")
    order.add_argument("--month-first", action="store_false", default=None, dest="day_first", help="it is in January")
