"""The Gaussian-mixture AFT model when only a share of the units can fail."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design
from studies.calibration.worlds import BIMODAL, LOGISTIC, Lifetime, Watch, regression, uniform, weibull


class FewFail(Lifetime):
    """A `share` of the units have this `life`, and the others never fail."""

    def __init__(self, share: float, life: Any) -> None:
        self.share, self.life = share, life
        self.sf = lambda ages: 1 - share + share * life.sf(ages)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return np.where(random_state.random(size) < self.share, self.life.rvs(size, random_state=random_state), np.inf)


def plateau(share: float, life: Any, watch: Watch) -> Design:
    """Two slopes, and the survival where half and nine tenths of those that can fail have done so."""
    levels = 1 - share * np.array([0.5, 0.9])
    yardstick = partial(js.parametric_aft, cure="1")
    return regression(js.mixture_aft, FewFail(share, life), watch, levels.tolist(), yardstick=yardstick)


EARLY, SIX = weibull(1.3, 2), stats.randint(6, 7)

DESIGNS = {
    "mixture plateau 3%, rounded": plateau(0.03, EARLY, Watch(2500, uniform(6, 12), visits=9)),
    "mixture plateau 2%, exact": plateau(0.02, EARLY, Watch(1500, uniform(6, 12))),
    "mixture plateau 10%, entry": plateau(0.1, stats.lognorm(0.8, scale=1.5), Watch(800, uniform(6, 12), late=1.5)),
    "mixture plateau 30%, bimodal": plateau(0.3, BIMODAL, Watch(400, uniform(3, 10))),
    "mixture plateau 70%, rounded": plateau(0.7, LOGISTIC, Watch(100, SIX, visits=12)),
}
