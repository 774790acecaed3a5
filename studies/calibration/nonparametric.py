"""The estimators that assume no distribution."""

from functools import partial
from typing import Any

import numpy as np

import jaxsurv as js
from studies.calibration.design import Design
from studies.calibration.worlds import RESPONSE, SKEWED, Columns, Watch, one_sample, regression, uniform, weibull

_against_steps = partial(one_sample, yardstick=js.kaplan_meier)


def local(watch: Watch, at: float, hard: bool = False) -> Design:
    """Kernel Turnbull's survival at one value of a normal covariate, which stretches a Weibull lifetime."""
    baseline, levels = weibull(2, 10), np.array([0.8, 0.5, 0.2])
    ages = np.exp(0.5 * at) * baseline.isf(levels)

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        x = rng.normal(size=watch.born)
        return watch(rng, np.exp(0.5 * x) * baseline.rvs(watch.born, random_state=rng), x=x), levels

    def band(method: Any, data: Columns) -> np.ndarray:
        return np.array(method(f"{RESPONSE} ~ x", data).band("survival", ages, {"x": [at]}))

    # A local estimate rests on a fraction of the rows, so the yardstick is twice the true model's width.
    return Design(simulate, partial(band, js.kernel_turnbull), lambda data: 2 * band(js.parametric_aft, data), hard)


DESIGNS = {
    "turnbull one visit": one_sample(js.turnbull, weibull(2, 10), Watch(100, uniform(0, 20), 1), [4.7, 8.3, 12.7]),
    "kernel centre": local(Watch(100, uniform(0, 60)), 0),
    "kernel edge": local(Watch(100, uniform(0, 60)), 1.5, hard=True),
    "kernel one visit": local(Watch(100, uniform(0, 35), 1), 0),
    "nbu exponential": _against_steps(js.nbu, weibull(1, 10), Watch(100, uniform(0, 40)), [0.5, 1, 3, 6]),
    "local_linear infant": _against_steps(
        js.local_linear, weibull(0.6, 10), Watch(100, uniform(0, 40)), [0.25, 1.25, 5.4]
    ),
    "stute cut off": regression(js.stute_aft, SKEWED, Watch(300, uniform(3.5, 3.6)), hard=True),
}
