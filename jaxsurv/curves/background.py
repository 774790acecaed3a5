"""The curves of all deaths: those of a model's excess hazard, and a life table's."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.core.background import Expected
from jaxsurv.curves.smooth import Curves, SearchedCurves
from jaxsurv.runtime.compiling import on_host


@dataclass(frozen=True)
class OverallCurves(SearchedCurves):
    """`expected` has the axes of `Curves`. No frailty acts on it, so it adds to the mean over new groups too."""

    excess: Curves
    expected: Expected
    unit: float

    @on_host()
    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        known = self.expected.cumulative_hazard(times) - self.expected.cumulative_hazard(given)
        return self.excess.between(given, times) + np.maximum(known, 0)

    @on_host()
    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.excess.hazard(times) + np.asarray(self.expected.hazard(times))
