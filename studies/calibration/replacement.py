"""The limits of the replacement age, and forecasts by period in which failed units are replaced."""

from typing import Any

import numpy as np
from scipy import integrate, stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import Columns, Estimator, FirstOf, weibull

FORMULA = "Surv(time, event, entry=entry) ~ 1"
HORIZONS = np.array([5.0, 20, 60])


def _register(life: Any, size: int, oldest: float, rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
    """Units of all ages up to `oldest`, with twenty years of records, and the life that each has left."""
    age, death = rng.uniform(0, oldest, 3 * size), life.rvs(3 * size, random_state=rng)
    age, death = (column[death > age - 20][:size] for column in (age, death))
    return {"time": np.minimum(age, death), "event": death <= age, "entry": np.maximum(age - 20, 0)}, death - age


def best_age(estimator: Estimator, life: Any, size: int, oldest: float, hard: bool = False) -> Design:
    """For failures that cost 3 and 10 times a planned replacement."""
    ages, costs = np.linspace(0, 400, 40_001), np.array([[3.0], [10.0]])
    rates = (costs - (costs - 1) * life.sf(ages[1:])) / integrate.cumulative_trapezoid(life.sf(ages), ages)

    def answer(data: Columns) -> np.ndarray:
        fit = estimator(FORMULA, data)
        return np.array([fit.replacement_age(planned_cost=1, failure_cost=cost).iloc[0, :3] for cost in costs[:, 0]]).T

    best = ages[1:][rates.argmin(axis=1)]
    labels = [f"age if a failure costs {cost:g} times as much" for cost in costs[:, 0]]
    return Design(lambda rng: (_register(life, size, oldest, rng)[0], best), answer, hard=hard, labels=labels)


def renewals(estimator: Estimator, life: Any, size: int, oldest: float) -> Design:
    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        data, left = _register(life, size, oldest, rng)
        lives = life.rvs(((left > 0).sum(), 40), random_state=rng)
        return data, np.histogram(np.c_[left[left > 0], lives].cumsum(axis=1), np.r_[0, HORIZONS])[0]

    def answer(data: Columns) -> Any:
        return estimator(FORMULA, data).forecast(HORIZONS, replace=True).periods.T

    return Design(simulate, answer, labels=at_each("failures in the period ending", HORIZONS))


DESIGNS = {
    "replacement age, weibull": best_age(js.parametric_aft, weibull(3, 45), 300, 60),
    "replacement age, weibull, 8 failures": best_age(js.parametric_aft, weibull(3, 45), 50, 42, hard=True),
    "replacement age, weibull, mild wear": best_age(js.parametric_aft, weibull(1.5, 45), 150, 60, hard=True),
    "replacement age, spline": best_age(js.spline_hazard, weibull(3, 45), 300, 60),
    "replacement age, spline, lognormal": best_age(js.spline_hazard, stats.lognorm(0.4, scale=40), 300, 60),
    "replacement age, spline, bathtub": best_age(js.spline_hazard, FirstOf(weibull(0.7, 300), weibull(5, 45)), 300, 60),
    "renewals by period, weibull": renewals(js.parametric_aft, weibull(3, 45), 150, 60),
}
