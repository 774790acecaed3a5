"""Designs for the report's forecasts: years and lots that differ, and groups that age differently."""

from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from jaxsurv.files.reading import FileTable
from jaxsurv.report.models import Models, fit_models, with_groups
from jaxsurv.report.plan import Plan
from jaxsurv.report.study import read_study
from jaxsurv.results.forecast import Forecast
from studies.calibration.design import Design
from studies.calibration.fleets import chart

_END = 2024
_UNUSED = dict.fromkeys(["id", "weights", "length", "length_unit"])


def _models(
    data: pd.DataFrame, formula: str | None, dates: dict[str, Any], horizons: list[float], until: float | None = None
) -> tuple[Models, Plan]:
    """The report's own, without the rest of its page."""
    plan = Plan(np.array(horizons, float), until, "years", None, None, 0.95, 0, False)
    study = read_study(FileTable(data, data), formula, dates, None, by=[], until=until, **_UNUSED)
    models = fit_models(with_groups(study, []), ["spline"], plan)[0]
    if not models.fits:
        raise js.ConvergenceError("The spline is left out.")
    return models, plan


def _forecast(data: pd.DataFrame, formula: str | None, dates: dict[str, Any], horizons: list[float]) -> Forecast:
    models, plan = _models(data, formula, dates, horizons)
    return models.forecast("spline", horizons, plan, by=data["make"][models.study.serving.index] if formula else None)


def years(sd: float, recorded: int, n: int) -> Design:
    """The failures of the next year, of the fifth and of all five. Each year multiplies the rate by a lognormal."""

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        laid = rng.integers(_END - 80, _END - recorded, n)
        calendar = np.arange(_END - recorded + 1, _END + 6)
        ages = calendar - laid[:, None]
        rates = ((ages + 0.5) ** 2 - (ages - 0.5) ** 2) / 110**2 * rng.lognormal(-(sd**2) / 2, sd, len(calendar))
        reached = (rates.cumsum(axis=1) < rng.exponential(size=(n, 1))).sum(axis=1)
        year = calendar[0] + reached
        day = pd.to_datetime(year.astype(str)) + pd.to_timedelta(rng.integers(1, 364, n), "D")
        coming = np.bincount(reached, minlength=len(calendar))[recorded : recorded + 5]
        register = pd.DataFrame({"laid": laid, "broke": day.where(year <= _END)})
        return register, np.array([coming[0], coming[-1], coming.sum()], float)

    def answer(register: pd.DataFrame) -> np.ndarray:
        dates = {"installed": "laid", "failed": "broke", "start": _END - recorded + 1, "end": _END}
        forecast = _forecast(register, None, dates, [1, 4, 5])
        return np.vstack([forecast.periods.iloc[[0, -1]], forecast.table.iloc[-1]]).T

    return Design(simulate, answer, labels=["failures in year 1", "failures in year 5", "failures at 5"])


def groups(makes: dict[str, tuple[int, float, float]]) -> Design:
    """Each make's failures within ten years. It has a number, a Weibull shape and a scale. The records cover 13."""

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        tables, coming = [], []
        for make, (n, shape, scale) in sorted(makes.items()):
            age, life = rng.uniform(1, 35, n), scale * rng.weibull(shape, n)
            rows = {"make": make, "entry": (age - 13).clip(0), "exit": np.minimum(age, life), "event": life < age}
            tables.append(pd.DataFrame(rows).query("exit > entry"))
            coming.append(((age <= life) & (life < age + 10)).sum())
        return pd.concat(tables, ignore_index=True), np.array([*coming, sum(coming)], float)

    def answer(data: pd.DataFrame) -> np.ndarray:
        forecast = _forecast(data, "Surv(exit, event, entry=entry) ~ make", {}, [10])
        assert forecast.groups is not None
        return np.vstack([forecast.groups[forecast.table.columns], forecast.table]).T

    return Design(simulate, answer, labels=[*(f"failures of {make}" for make in sorted(makes)), "failures of all"])


def lots(lot_sd: float, month_sd: float, planned: int = 6, lot: int = 3000, trend: float = 0) -> Design:
    """The returns of 18 monthly lots in the next month and in all, and those of the `planned` lots after them.

    The warranty is of 24 months. Each lot and each calendar month multiplies the rate by a lognormal, and the lots' log
    rates have a steady `trend` too.
    """
    shipped, ages = 18, np.arange(24)
    starts = np.arange(shipped + planned)[:, None]

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        by_lot = rng.lognormal(trend * (starts - shipped / 2), lot_sd)
        by_month = rng.lognormal(0, month_sd, len(starts) + len(ages))[starts + ages]
        rows, coming = chart(by_lot * by_month * (ages + 0.5) ** 0.3 / 800, shipped, lot, rng)
        return rows, np.array([coming[:shipped, 0].sum(), coming[:shipped].sum(), coming[shipped:].sum()])

    def answer(rows: pd.DataFrame) -> np.ndarray:
        models, plan = _models(rows, None, {}, [1, len(ages) + planned], len(ages))
        forecast = models.forecast("spline", plan.horizons, plan, by=models.study.serving["age"] <= 0)
        assert forecast.groups is not None
        return forecast.groups[forecast.table.columns].iloc[[0, 1, 3]].T

    return Design(simulate, answer, labels=["returns in month 1", "returns of shipped lots", "returns of planned lots"])


DESIGNS = {
    "report, years alike": years(0, 20, 6000),
    "report, years swing": years(0.25, 20, 6000),
    "report, years swing, short records": years(0.3, 6, 3000),
    "report, bad lots and months": lots(0.5, 0.3),
    "report, one planned lot": lots(0.5, 0, planned=1),
    "report, lots differ a little": lots(0.2, 0.15, lot=1000),
    "report, lots grow worse": lots(0.2, 0.2, trend=0.08),
    "report, lots grow a little worse": lots(0.3, 0.2, trend=0.03),
    "report, shapes differ": groups(
        {"Ash": (600, 1.2, 90), "Elm": (300, 0.7, 200), "Fir": (110, 6, 36), "Yew": (150, 3, 45)}
    ),
    "report, shapes alike": groups({"Ash": (500, 2.5, 50), "Elm": (200, 2.5, 40), "Fir": (80, 2.5, 45)}),
}
