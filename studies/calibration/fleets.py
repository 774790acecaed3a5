"""Designs for fleets: forecasts of failures, and tables of counts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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


def counted(estimator: Estimator) -> Estimator:
    """The estimator, given each distinct row once with its count."""

    def fit(formula: str, data: Columns) -> Any:
        return estimator(formula, pd.DataFrame(data).value_counts().reset_index(name="units"), weights="units")

    return fit
