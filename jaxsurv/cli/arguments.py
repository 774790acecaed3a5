"""The command's grammar."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jaxsurv as js
from jaxsurv.curves.queries import CURVES, QUANTITIES
from jaxsurv.estimators.comparing.compare import TITLES
from jaxsurv.results.fit import Fit

MODELS: dict[str, Callable[..., Fit]] = {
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

_INPUTS = {
    "model": "a file written by 'jaxsurv fit --save'",
    "file": "a CSV, Excel, Parquet, Stata, SAS or SPSS file, or the name of a bundled data set",
    "formula": "such as 'Surv(time, event, entry=entry) ~ make' or 'Interval(lower, upper) ~ 1'",
}
_SHARED: dict[str, dict[str, Any]] = {
    "--weights": {"metavar": "COLUMN", "help": "each row's count of units, or if fractional its sampling weight"},
    "--cause": {"metavar": "LABEL", "help": "one of the competing causes"},
    "--id": {"metavar": "COLUMN", "help": "the units' identifiers (default: their rows)"},
    "--until": {"type": float, "metavar": "AGE", "help": "count failures only up to this age (default: --warranty)"},
    "--level": {"type": float, "default": 0.95, "help": "the level of limits and ranges (default: 0.95)"},
    "--seed": {"type": int, "default": 0, "help": "seeds the random numbers (default: 0)"},
    "--output": {"metavar": "OUT", "help": "write the table: .csv, .xlsx or .parquet"},
    "--plot": {"metavar": "OUT.png", "help": "write a figure; the ending sets its format"},
}
_NUMBERS: dict[str, Any] = {"type": float, "nargs": "+"}
_FILE_OR_SCREEN = ".csv, .xlsx or .parquet (default: CSV on the standard output)"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # an abbreviation would break when a flag is added

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxsurv: error: {message}\nSee '{self.prog} --help'.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"jaxsurv {js.__version__}")
        parser.exit()


class _Markers(argparse.Action):
    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Sequence[str] | None,
        option_string: str | None = None,
    ) -> None:
        namespace.missing = [*(namespace.missing or []), *(values or ["--"])]  # argparse drops the -- of --missing=--


def _model_name(text: str) -> str:
    """A model may also go by its function's name, and with hyphens."""
    name = text.replace("-", "_")
    return next((short for short, estimator in MODELS.items() if estimator.__name__ == name), name)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxsurv", description="Survival and reliability analysis from the command line.")
    top.add_argument("--version", action=_Version, nargs=0, help="print the version")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_arguments in (
        ("fit", "fit a model and print its summary", _fit),
        ("predict", "write a prediction for each row of a file", _predict),
        ("compare", "test whether groups have the same hazard", _compare),
        ("contrast", "give the difference between two predictions, with its limits", _contrast),
        ("models", "rank saved fits by AIC", _models),
        ("ages", "write the ages in a register of dates, or in a chart of returns", _ages),
        ("forecast", "forecast the failures among the units in service", _forecast),
        ("report", "write a page about a fleet: lives, failures to expect and when to replace", _report),
        ("demonstration", "plan a test that shows a reliability: how many units, and for how long", _demonstration),
    ):
        add_arguments(commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."))
    return top


def _fit(sub: _Parser) -> None:
    _add_inputs(sub, "file", "formula")
    _add_model(sub, "mixture")
    sub.add_argument("--what", help="what to plot: hazard, loglog, stacked, ... (default: survival, or incidence)")
    _add_shared(sub, "--plot")
    sub.add_argument("--save", metavar="OUT.json", help="save the fit")
    sub.add_argument("--no-rows", action="store_true", help="leave the fitted rows out of that file")
    checking = sub.add_argument_group("cross-validation")
    folds = "also judge the predictions for rows that refits did not see (default: 10 folds)"
    checking.add_argument("--cross-validate", type=int, nargs="?", const=10, metavar="FOLDS", help=folds)
    checking.add_argument("--times", **_NUMBERS, default=[], metavar="T", help="the ages of the AUC and Brier's score")
    checking.add_argument("--seed", **_SHARED["--seed"])


def _predict(sub: _Parser) -> None:
    _add_inputs(sub, "model", "file")
    curves = [*CURVES, "incidence", "time_lost", "remaining_life"]
    sub.add_argument("--what", choices=curves, help="default: survival; for competing risks, incidence")
    sub.add_argument("--times", **_NUMBERS, default=[], metavar="T", help="the ages at which to predict")
    sub.add_argument("--quantiles", **_NUMBERS, default=[], metavar="P", help="default without --times: 0.5")
    sub.add_argument("--given", metavar="COLUMN", help="the age already survived: a column or a number")
    sub.add_argument("--level", type=float, help="add limits at this level, such as 0.95")
    sub.add_argument("--output", metavar="OUT", help=_FILE_OR_SCREEN)
    _add_shared(sub, "--cause")


def _compare(sub: _Parser) -> None:
    _add_inputs(sub, "file", "formula")
    sub.add_argument("--method", choices=TITLES, default="likelihood_ratio", help="default: likelihood_ratio")
    sub.add_argument("--weight", type=int, choices=[1, 2, 3, 4], help="the weight over age, for spline and weighted_km")
    sub.add_argument("--rho", type=float, default=0.0, help="for logrank: 1 stresses early differences")
    sub.add_argument("--gamma", type=float, default=0.0, help="for logrank: 1 stresses late differences")
    sub.add_argument("--pairwise", action="store_true", help="also test each pair, with Holm's correction")
    _add_shared(sub, "--weights", "--seed")


def _contrast(sub: _Parser) -> None:
    _add_inputs(sub, "model")
    settings: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN=VALUE"}
    sub.add_argument("--of", required=True, help="the covariates of the first prediction", **settings)
    sub.add_argument("--versus", required=True, help="the covariates of the one that is subtracted", **settings)
    sub.add_argument("--at", help="the covariates that both share", **settings)
    sub.add_argument("--average", metavar="FILE", help="average the other covariates over this file's rows")
    sub.add_argument("--what", choices=QUANTITIES, help="default: survival; for a cause, incidence")
    sub.add_argument("--times", **_NUMBERS, required=True, metavar="T", help="ages; or shares, for --what quantile")
    sub.add_argument("--ratio", action="store_true", help="divide, in place of subtracting")
    sub.add_argument("--given", type=float, metavar="AGE", help="an age that both have survived")
    _add_shared(sub, "--cause", "--level", "--output", "--plot")


def _models(sub: _Parser) -> None:
    sub.add_argument("fits", nargs="+", metavar="MODEL", help="files written by 'jaxsurv fit --save'")
    sub.add_argument("--nested", action="store_true", help="also test the first of two against the second, larger one")
    _add_shared(sub, "--output")


def _ages(sub: _Parser) -> None:
    _add_inputs(sub, "file")
    _add_dates(sub)
    _add_log(sub)
    _add_chart(sub)
    _add_shared(sub, "--id")
    sub.add_argument("--output", metavar="OUT", help=_FILE_OR_SCREEN)


def _forecast(sub: _Parser) -> None:
    _add_inputs(sub, "file")
    sub.add_argument("formula", nargs="?", metavar="FORMULA", help=f"{_INPUTS['formula']}; a chart needs none")
    _add_model(sub, "spline")
    _add_chart(sub).add_argument("--end", metavar="MONTH", help="the last month of returns")
    sub.add_argument("--horizons", **_NUMBERS, required=True, metavar="H", help="lengths of time from now")
    sub.add_argument("--units", metavar="FILE", help="the units in service (default: those of FILE)")
    sub.add_argument("--given", metavar="COLUMN", help="their ages, negative for a later start: a column or a number")
    sub.add_argument("--counts", metavar="COLUMN", help="how many units each row of --units stands for")
    sub.add_argument("--replace", action="store_true", help="count the failures of replacements too")
    repair = "failed units go on at their age (default: if a subject of id= failed twice)"
    sub.add_argument("--repair", action=argparse.BooleanOptionalAction, help=repair)
    sub.add_argument("--by", metavar="COLUMN", help="also forecast for each group that this column names")
    _add_shared(sub, "--until", "--id", "--level", "--seed", "--plot")
    sub.add_argument("--periods", metavar="OUT", help="write the failures by horizon, period and group")
    sub.add_argument("--output", metavar="OUT", help="write all units, ranked by risk: .csv, .xlsx or .parquet")


def _report(sub: _Parser) -> None:
    _add_inputs(sub, "file")
    example = "'Surv(time, event, entry=entry) ~ make'"
    sub.add_argument("formula", nargs="?", metavar="FORMULA", help=f"for a file of ages, not dates: such as {example}")
    _add_dates(sub)
    _add_log(sub)
    _add_chart(sub)
    sub.add_argument(
        "--by", nargs="+", action="extend", metavar="COLUMN", help="groups or measurements, such as the make"
    )
    sub.add_argument("--length", metavar="COLUMN", help="the units' lengths, for rates and a renewal list")
    sub.add_argument("--length-unit", metavar="UNIT", help="m, km, ft or mi (default: as the column's name ends)")
    sub.add_argument("--horizons", **_NUMBERS, metavar="H", help="the ends of periods (default: up to 10 years)")
    sub.add_argument("--planned-cost", type=float, metavar="COST", help="the cost of replacing a working unit")
    sub.add_argument("--failure-cost", type=float, metavar="COST", help="the whole cost of a failure")
    _add_shared(sub, "--until", "--id", "--weights", "--level", "--seed")
    sub.add_argument("--title", help="the page's heading")
    sub.add_argument("--output", default="report.html", metavar="OUT.html", help="default: report.html")
    sub.add_argument("--workbook", metavar="OUT.xlsx", help="also write the tables, with every unit")
    sub.add_argument("--quiet", action="store_true", help="show no progress")


def _demonstration(sub: _Parser) -> None:
    claim: dict[str, Any] = {"type": float, "required": True}
    sub.add_argument("--reliability", **claim, metavar="SHARE", help="the share that is claimed to last, such as 0.9")
    sub.add_argument("--at", **claim, metavar="AGE", help="the age to which they are claimed to last")
    sub.add_argument("--confidence", **claim, metavar="LEVEL", help="the confidence after a pass, such as 0.9")
    sub.add_argument("--failures", type=int, default=0, metavar="N", help="the most that still pass (default: 0)")
    sub.add_argument("--shape", type=float, help="the known Weibull shape, for --units or --duration")
    size = sub.add_mutually_exclusive_group()
    size.add_argument("--units", type=int, metavar="N", help="how many units there are to test")
    size.add_argument("--duration", type=float, metavar="AGE", help="for how long each is tested (default: --at)")


def _add_shared(sub: _Parser, *flags: str) -> None:
    for flag in flags:
        sub.add_argument(flag, **_SHARED[flag])


def _add_inputs(sub: _Parser, *names: str) -> None:
    """The positional arguments, and the flags for reading a file."""
    for name in names:
        sub.add_argument(name, metavar=name.upper(), help=_INPUTS[name])
    reading = sub.add_argument_group("reading files (only if a message asks)")
    reading.add_argument("--sheet", help="the worksheet's name, or its position from 0")
    reading.add_argument("--encoding", help="of text that is not UTF-8, such as cp1252 or utf-16")
    reading.add_argument("--delimiter", help="the character between cells")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    reading.add_argument("--header-line", type=int, metavar="N", help="the line of the column names, from 1")
    reading.add_argument("--missing", nargs="+", action=_Markers, metavar="WORD", help="what marks missing values")


def _add_model(sub: _Parser, default: str) -> None:
    sub.set_defaults(usual_model=default)
    names = f"{', '.join(MODELS)} (default: {default})"
    sub.add_argument("--model", type=_model_name, choices=MODELS, metavar="NAME", help=names)
    setting = "an option of the estimator, such as family=lognormal; may be repeated"
    sub.add_argument("--set", action="append", default=[], metavar="OPTION=VALUE", help=setting)
    censored = "fit competing risks: the labels of the censored rows. The default of fit is then Aalen-Johansen"
    sub.add_argument("--censored", nargs="*", action="extend", metavar="LABEL", help=censored)
    _add_shared(sub, "--cause", "--weights")


def _add_dates(sub: _Parser) -> None:
    """The arguments of `ages_from_dates`."""
    dates = sub.add_argument_group("the register")
    dates.add_argument("--installed", metavar="COLUMN", help="the installation dates")
    dates.add_argument("--failed", metavar="COLUMN", help="the failure dates, empty for working units")
    dates.add_argument("--removed", metavar="COLUMN", help="the dates on which units were taken out")
    dates.add_argument("--reason", metavar="COLUMN", help="why they were taken out")
    dates.add_argument("--failures", nargs="*", action="extend", metavar="REASON", help="the reasons that are failures")
    dates.add_argument("--start", metavar="DATE", help="when the recording of failures began: a date, year or column")
    dates.add_argument("--end", metavar="DATE", help="the last day that the records cover, likewise")
    units = "the unit of ages: years (default), months, weeks, days or hours"
    dates.add_argument("--unit", help=units)
    order = dates.add_mutually_exclusive_group()
    order.add_argument("--day-first", action="store_true", default=None, help="01/02/2020 is in February")
    order.add_argument("--month-first", action="store_false", default=None, dest="day_first", help="it is in January")


def _add_log(sub: _Parser) -> None:
    log = sub.add_argument_group("a log of repairs, which is matched to the register by --id")
    log.add_argument("--events", metavar="FILE", help="the log: a row for each failure that was repaired")
    log.add_argument("--event-date", metavar="COLUMN", help="its dates")
    log.add_argument("--event-id", metavar="COLUMN", help="its units' identifiers, if not named like --id")
    log.add_argument("--events-sheet", metavar="SHEET", help="its worksheet, if several hold data")


def _add_chart(sub: _Parser) -> "argparse._ArgumentGroup":
    """The arguments of `ages_from_returns`, which shares --end."""
    chart = sub.add_argument_group("a chart of returns, in place of a register")
    chart.add_argument("--returns", action="store_true", help="FILE has a row for each month's lot, with its returns")
    chart.add_argument("--shipped", metavar="COLUMN", help="the quantities, if several columns could be")
    chart.add_argument("--warranty", type=int, metavar="MONTHS", help="for how long returns are recorded")
    chart.add_argument("--period", metavar="UNIT", help="day, week, quarter or year, in place of month")
    return chart
