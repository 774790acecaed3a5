"""Designs for fleets: forecasts of failures, under repair and under warranty, and tables of counts."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import Columns, Estimator

_AGE_CLASSES = 12  # the units in service are pooled, to save time


def forecast(
    estimator: Estimator,
    life: Any,
    ages: Any,
    records: float,
    n: int = 800,
    horizons: Sequence[float] = (2, 5, 10, 20),
    yardstick: Estimator | None = js.parametric_aft,
    hard: bool = False,
) -> Design:
    """The failures to come among `n` units, installed `ages` ago and recorded for the last `records` years."""

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        fleet = pd.DataFrame({"age": ages.rvs(5 * n, random_state=rng), "life": life.rvs(5 * n, random_state=rng)})
        fleet = fleet.assign(entry=(fleet.age - records).clip(lower=0), left=fleet.life - fleet.age)
        fleet = fleet[fleet.life > fleet.entry].head(n)
        data = {"entry": fleet.entry, "exit": np.minimum(fleet.age, fleet.life), "failed": fleet.left <= 0}
        failures = [fleet.left.between(0, horizon, inclusive="right").sum() for horizon in horizons]
        return {name: column.to_numpy() for name, column in data.items()}, np.array(failures, float)

    def interval(method: Estimator, data: Columns) -> np.ndarray:
        serving = data["exit"][~data["failed"]]
        pooled = pd.Series(serving).groupby(pd.cut(serving, _AGE_CLASSES, labels=False))
        fit = method("Surv(exit, failed, entry=entry) ~ 1", data)
        table = fit.forecast(horizons, given=pooled.mean().to_numpy(), weights=pooled.size().to_numpy()).table
        return table[["expected", "lower", "upper"]].to_numpy().T

    labels = at_each("failures", horizons)
    return Design(
        simulate, partial(interval, estimator), yardstick and partial(interval, yardstick), hard, labels=labels
    )


def repairs(estimator: Estimator, n: int, frailty: Any, terms: str, until: float | None = None) -> Design:
    """The failures of `n` repaired units within 1 and 10 years; and in 10, those of the tenth with the most so far.

    Each unit expects (age / 30)² failures from new, times its draw of `frailty`. The records cover 20 years.
    """

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        age, level = rng.uniform(1, 60, n), (frailty.rvs(n, random_state=rng) if frailty else np.ones(n)) / 30**2
        entry = np.maximum(age - 20, 0)
        past = rng.poisson(level * (age**2 - entry**2))
        unit = np.repeat(np.arange(n), past)
        events = pd.DataFrame(
            {"unit": unit, "exit": np.sqrt(rng.uniform(entry[unit] ** 2, age[unit] ** 2)), "event": 1}
        )
        ends = pd.DataFrame({"unit": np.arange(n), "exit": age, "event": 0, "is_worst": False})
        ends.loc[np.argsort(-past, kind="stable")[: n // 10], "is_worst"] = True
        spells = pd.concat([events, ends]).sort_values(["unit", "exit"], ignore_index=True)
        spells["entry"] = np.where(spells["unit"].duplicated(), spells["exit"].shift(), entry[spells["unit"]])
        reached = np.maximum(np.minimum(age + np.array([[0], [1], [10]]), until or np.inf), age)
        coming = rng.poisson(level * np.diff(reached**2, axis=0)).cumsum(axis=0)
        return spells, np.r_[coming.sum(axis=1), coming[1] @ ends["is_worst"]]

    def answer(spells: pd.DataFrame) -> np.ndarray:
        fit = estimator(f"Surv(entry, exit, event, id=unit) ~ {terms}", spells)
        forecast = fit.forecast([1, 10], by=spells["is_worst"].eq(True), until=until, repair=True)
        return np.vstack([forecast.table, forecast.groups.loc[(True, 10), ["expected", "lower", "upper"]]]).T

    labels = [*at_each("failures", [1, 10]), "failures of the worst tenth"]
    if frailty and "frailty" not in terms:  # such a fit does not know that the worst units will stay so
        return Design(
            lambda rng: ((both := simulate(rng))[0], both[1][:2]),
            lambda spells: answer(spells)[:, :2],
            labels=labels[:2],
        )
    return Design(simulate, answer, labels=labels)


def warranty(estimator: Estimator, life: Any, lot: int) -> Design:
    """The returns within 1, 6 and 30 months under a warranty of 24, from 18 monthly lots and 6 that are planned."""
    ages = np.arange(18, -6, -1)

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        months = np.ceil(life.rvs((len(ages), lot), random_state=rng))
        chart = {str(month): np.where(month <= ages, (months == month).sum(axis=1), np.nan) for month in range(1, 19)}
        lots = pd.period_range("2020-01", periods=len(ages), freq="M").astype(str)
        ahead = np.where(months <= 24, months - ages[:, None], 0)
        truth = [((ahead > 0) & (ahead <= horizon)).sum() for horizon in (1, 6, 30)]
        return js.ages_from_returns({"month": lots, "shipped": [lot] * len(ages), **chart}), np.array(truth, float)

    def answer(rows: pd.DataFrame) -> np.ndarray:
        fit = estimator("Interval(lower, upper) ~ 1", rows[rows["count"] > 0], weights="count")
        return fit.forecast([1, 6, 30], rows, given="age", weights="at_risk", until=24).table.T

    return Design(simulate, answer, labels=at_each("returns", [1, 6, 30]))


def chart(rates: np.ndarray, months: int, lot: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of a chart that records so many months, and each lot's returns in each month after them.

    `rates` has the hazard of each monthly lot in each month of its warranty. Lots past the `months` are planned.
    """
    lots, warranty = rates.shape
    shares = -np.diff(np.exp(-rates.cumsum(axis=1)), prepend=1, append=0)
    returns = np.full((lots, lots + warranty), np.nan)
    for at, counts in enumerate(rng.multinomial(lot, shares)):
        returns[at, at : at + warranty] = counts[:-1]
    names = pd.period_range("2020-01", periods=lots + 1, freq="M").astype(str)
    recorded = dict(zip(names[1:], returns.T[:months], strict=False))
    rows = js.ages_from_returns(
        {"month": names[:-1], "shipped": [lot] * lots, **recorded}, warranty=warranty, end=names[months]
    )
    return rows, np.nan_to_num(returns[:, months:])


def lagged(rate: Callable[[np.ndarray], np.ndarray], months: int, lot: int) -> Design:
    """The returns within 3 months, and all that are to come under a warranty of 36. `rate` is by month in service."""

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        rows, coming = chart(np.tile(rate(np.arange(1, 37)), (months, 1)), months, lot, rng)
        return rows, coming.sum(axis=0).cumsum()[[2, -1]]

    def answer(rows: pd.DataFrame) -> np.ndarray:
        fit = js.spline_hazard("Interval(lower, upper) ~ 1", rows, weights="count")
        return fit.forecast([3, 36], until=36).table.T

    return Design(simulate, answer, labels=at_each("returns", [3, 36]))


def counted(estimator: Estimator) -> Estimator:
    """The estimator, given each distinct row once with its count."""

    def fit(formula: str, data: Columns) -> Any:
        return estimator(formula, pd.DataFrame(data).value_counts().reset_index(name="units"), weights="units")

    return fit


_LOGNORMAL, _GAMMA, _WEAR = stats.lognorm(0.7), stats.gamma(1.25, scale=0.8), stats.weibull_min(1.4, scale=150)
DESIGNS = {
    "repairs, weibull": repairs(js.parametric_aft, 100, None, "1"),
    "repairs, spline": repairs(js.spline_hazard, 400, None, "1"),
    "repairs, frailty left out": repairs(js.parametric_aft, 400, _GAMMA, "1"),
    "repairs, frailty, weibull": repairs(js.parametric_aft, 100, _LOGNORMAL, "frailty(unit)"),
    "repairs, gamma frailty, spline": repairs(partial(js.spline_hazard, knots=10), 400, _GAMMA, "frailty(unit)"),
    "repairs, frailty, until": repairs(js.parametric_aft, 400, _LOGNORMAL, "frailty(unit)", until=50),
    "warranty, weibull": warranty(js.parametric_aft, _WEAR, 200),
    "warranty, spline": warranty(js.spline_hazard, _WEAR, 1000),
    "warranty, thin after a lag": lagged(lambda age: (age > 2) / 300, 10, 300),
    "warranty, thin wear after a lag": lagged(lambda age: (age - 2.5).clip(0) ** 0.7 / 600, 10, 300),
    "warranty, thin wear": lagged(lambda age: (age - 0.5) / 1500, 10, 300),
}
