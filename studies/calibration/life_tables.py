"""An excess hazard over a life table: its ratio, the net survival, and a discounted lifetime mean."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design, at_each

AGES = np.arange(121.0)
RATES = 0.02 * np.exp(0.09 * (AGES + 0.5 - 70))
TABLE = js.life_table({"age": AGES, "rate": RATES})
RATIO, TIMES, DISCOUNT, AGE = 0.6, np.array([2.0, 6.0]), 0.035, 70.0
_PASSED = np.r_[0, RATES.cumsum()[:-1]]


def _expected(ages: np.ndarray | float) -> np.ndarray:
    return np.interp(ages, AGES, _PASSED)


def over_a_table(
    estimator: Callable[..., Any], life: Any, count: int, cured: float = 0, visits: bool = False, late: bool = False
) -> Design:
    """Half of the patients are treated. That multiplies a spline's hazard by `RATIO`, and divides an AFT model's time.

    Visits come about yearly, and late entries within three years.
    """
    is_proportional = estimator is js.spline_hazard

    def net(times: np.ndarray, treated: int) -> np.ndarray:
        ratio = RATIO**treated
        return cured + (1 - cured) * (life.sf(times) ** ratio if is_proportional else life.sf(times * ratio))

    grid = np.arange(0.005, 50, 0.01)
    overall = net(grid, 1) * np.exp(_expected(AGE) - _expected(AGE + grid) - DISCOUNT * grid)
    truth = np.r_[RATIO if is_proportional else 1 / RATIO, net(TIMES, 0), 0.01 * overall.sum()]

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        age, treated, share = rng.uniform(55, 85, count), np.arange(count) % 2, rng.random(count)
        other = np.interp(_expected(age) + rng.exponential(size=count), _PASSED, AGES) - age
        own = life.isf(share ** (RATIO**-treated)) if is_proportional else life.isf(share) / RATIO**treated
        death = np.minimum(other, np.where(rng.random(count) < cured, np.inf, own))
        entry = rng.uniform(0, 3, count) * (rng.random(count) < 0.7) if late else np.zeros(count)
        gap, end = rng.uniform(0.7, 1.3, count), rng.uniform(6, 10, count)
        lower = upper = death
        if visits:
            end = entry + (end - entry) // gap * gap
            lower = entry + (death - entry) // gap * gap
            upper = lower + gap
        ends = {"lower": np.where(death < end, lower, end), "upper": np.where(death < end, upper, np.inf)}
        return pd.DataFrame(ends | {"entry": entry, "age": age, "treated": treated})[death > entry], truth

    def answer(data: pd.DataFrame) -> np.ndarray:
        fit = estimator("Interval(lower, upper, entry=entry) ~ treated", data, background=TABLE)
        ratios = fit.excess.hazard_ratios() if is_proportional else fit.excess.time_ratios()
        survival = fit.excess.band("survival", TIMES, {"treated": [0]})
        mean = fit.band("mean", np.inf, {"treated": [1], "age": [AGE]}, discount=DISCOUNT)
        return np.column_stack([ratios.loc["treated"], np.reshape(survival, (3, -1)), np.ravel(mean)])

    labels = ["excess ratio", *at_each("net survival", TIMES), "discounted lifetime mean"]
    return Design(simulate, answer, labels=labels, warns=True)


WEIBULL, SLOW, HUMP = stats.weibull_min(0.8, scale=8), stats.weibull_min(1, scale=25), stats.fisk(1.6, scale=5)
CURE = partial(js.parametric_aft, cure="1")

DESIGNS = {
    "life table weibull, exact": over_a_table(js.parametric_aft, WEIBULL, 600),
    "life table weibull, visits, entry": over_a_table(js.parametric_aft, WEIBULL, 800, visits=True, late=True),
    "life table weibull, small excess": over_a_table(js.parametric_aft, SLOW, 600),
    "life table cure, visits": over_a_table(CURE, stats.weibull_min(1.3, scale=1.5), 800, cured=0.5, visits=True),
    "life table spline, exact": over_a_table(js.spline_hazard, HUMP, 600),
    "life table spline, visits, entry": over_a_table(js.spline_hazard, HUMP, 800, visits=True, late=True),
    "life table spline, small excess": over_a_table(js.spline_hazard, SLOW, 600),
    "life table mixture, visits": over_a_table(js.mixture_aft, HUMP, 600, visits=True),
}
