"""The spline hazard: curves, hazard ratios and forecasts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.fleets import counted, forecast
from studies.calibration.worlds import (
    RESPONSE,
    SLOPE_LABELS,
    SLOPES,
    Columns,
    Estimator,
    FirstOf,
    Watch,
    one_sample,
    uniform,
    weibull,
)

BATHTUB, LIFE_AGES = FirstOf(weibull(0.4, 8000), weibull(5, 35)), [0.1, 1, 8, 15, 22, 30]
WEARING = FirstOf(weibull(1, 60), weibull(5, 25))
BENT = FirstOf(weibull(1, 33), stats.weibull_min(2, loc=10, scale=8))  # wear begins at 10, and doubles the hazard by 11
LOGLOGISTIC, LOGNORMAL = stats.burr12(3, 1, scale=10), stats.lognorm(0.8, scale=10)
_curve, _forecast = partial(one_sample, js.spline_hazard), partial(forecast, js.spline_hazard)
_rising, _falling = (partial(js.spline_hazard, shape=shape) for shape in ("increasing", "decreasing"))


def proportional(baseline: Any, watch: Watch, ages: Sequence[float], yardstick: Estimator | None = js.cox) -> Design:
    """The log hazard ratios of a binary and a normal covariate, then the baseline's survival."""

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a, b = rng.integers(0, 2, watch.born).astype(float), rng.normal(size=watch.born)
        life = baseline.isf(rng.random(watch.born) ** np.exp(-SLOPES["a"] * a - SLOPES["b"] * b))
        return watch(rng, life, a=a, b=b), np.r_[list(SLOPES.values()), baseline.sf(ages)]

    def intervals(method: Estimator, data: Columns) -> np.ndarray:
        fit = method(f"{RESPONSE} ~ a + b", data)
        curve = np.reshape(fit.band("survival", ages, {"a": [0.0], "b": [0.0]}), (3, -1))
        return np.hstack([np.log(fit.hazard_ratios().to_numpy().T), curve])

    labels = [*SLOPE_LABELS, *at_each("survival", ages)]
    return Design(
        simulate, partial(intervals, js.spline_hazard), yardstick and partial(intervals, yardstick), labels=labels
    )


DESIGNS = {
    "spline forecast, spread": _forecast(weibull(3.5, 50), uniform(2, 35), 15),
    "spline forecast, cohort": _forecast(weibull(4, 45), uniform(18, 26), 12),
    "spline forecast, batch": _forecast(weibull(4, 42), uniform(24, 25), 20),
    "spline forecast, lognormal": _forecast(stats.lognorm(0.45, scale=50), uniform(2, 35), 15),
    # A Weibull misses the wear-out here, so its width is no yardstick.
    "spline forecast, bathtub": _forecast(BATHTUB, uniform(1, 28), 30, n=1000, yardstick=None),
    "spline forecast, rising": forecast(_rising, weibull(1.2, 60), uniform(5, 20), 10, n=500),
    "spline bathtub survival": _curve(BATHTUB, Watch(800, uniform(5, 35)), LIFE_AGES, yardstick=js.kaplan_meier),
    "spline bathtub hazard": _curve(BATHTUB, Watch(800, uniform(5, 35)), LIFE_AGES, "hazard"),
    "spline sharp bend, survival": _curve(
        BENT, Watch(400, uniform(10, 25)), [8, 10, 11, 12, 15], yardstick=js.kaplan_meier
    ),
    "spline few failures": _curve(weibull(3.5, 85), Watch(800, uniform(2, 35)), [10, 15, 20, 25, 32], hard=True),
    "spline 20 units": _curve(weibull(2, 10), Watch(20, uniform(5, 30)), [3, 6, 9, 13]),
    "spline infant deaths": _curve(weibull(0.4, 10), Watch(400, uniform(0, 30)), [0.001, 0.05, 1, 5, 20]),
    "spline heavy tail": _curve(stats.lomax(1.2, scale=3), Watch(200, uniform(5, 100)), [0.3, 2, 10, 50]),
    "spline quantiles": _curve(LOGNORMAL, Watch(150, uniform(0, 50)), [0.05, 0.25, 0.5, 0.8], "quantile"),
    "spline one visit": _curve(weibull(2, 10), Watch(200, uniform(0, 20), visits=1), [3, 6, 9, 13]),
    "spline three visits": _curve(LOGLOGISTIC, Watch(200, uniform(5, 30), visits=3), [4, 7, 10, 15, 20]),
    "spline covariates, entry": proportional(LOGLOGISTIC, Watch(60, uniform(5, 30), late=8), [5, 10, 15]),
    "spline covariates, visits": proportional(LOGNORMAL, Watch(300, uniform(5, 30), visits=4), [4, 10, 20], None),
    "spline rising hazard": one_sample(_rising, WEARING, Watch(200, uniform(5, 35)), [2, 8, 15, 22, 28], "hazard"),
    "spline falling": one_sample(_falling, stats.lomax(2, scale=8), Watch(150, uniform(2, 30)), [0.5, 2, 6, 15]),
    "spline 20,000 units": _curve(BATHTUB, Watch(20_000, uniform(5, 35)), LIFE_AGES, yardstick=js.kaplan_meier),
    "spline 50,000 counted": one_sample(
        counted(js.spline_hazard),
        BATHTUB,
        Watch(50_000, stats.randint(30, 31), visits=30),
        [1, 8, 15, 22, 30],
        yardstick=counted(js.turnbull),
    ),
}
