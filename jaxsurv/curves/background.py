"""The curves of all deaths: those of a model's excess hazard, and a life table's."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxsurv.core.background import Expected
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.populations import PopulationCurves
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves, SearchedCurves
from jaxsurv.runtime.compiling import on_host


@dataclass(frozen=True)
class ExpectedCurves(SearchedCurves):
    """Those of the life table alone. `expected` has the axes of `Curves`."""

    expected: Expected
    unit: float

    @on_host()
    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.maximum(self.expected.cumulative_hazard(times) - self.expected.cumulative_hazard(given), 0)

    @on_host()
    def hazard(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(self.expected.hazard(times))


@dataclass(frozen=True)
class OverallCurves(SearchedCurves):
    """No frailty acts on the `background`, so it adds to the mean over new groups too."""

    excess: Curves
    background: ExpectedCurves
    unit: float

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.excess.between(given, times) + self.background.between(given, times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.excess.hazard(times) + self.background.hazard(times)


def within_life_table(family: CurveFamily, estimate: np.ndarray, query: Query, band: np.ndarray) -> np.ndarray:
    """No limit outlives a background. Among a population's survivors the mix changes, so there it is no bound."""
    is_among_survivors = family.as_units and (query.given.any() or query.what == "hazard")
    if not family.has_hazard or query.what == "density" or is_among_survivors:
        return band
    longest = _background_of(family.curves(estimate[None], query.x))
    if longest is None:
        return band
    (centre, lower, upper), (bound,) = band, query.evaluate(longest)
    if query.what in ("survival", "quantile", "mean"):
        return np.stack([centre, lower, np.minimum(upper, np.maximum(bound, centre))])
    return np.stack([centre, np.maximum(lower, np.minimum(bound, centre)), upper])


def _background_of(curves: Curves) -> Curves | None:
    if isinstance(curves, OverallCurves):
        return curves.background
    if not (isinstance(curves, PopulationCurves) and isinstance(curves.populations[0].some_curves, OverallCurves)):
        return None
    whole = curves.populations[0].family
    family = replace(whole, curves=lambda estimates, x: cast(OverallCurves, whole.curves(estimates, x)).background)
    return PopulationCurves([replace(each, family=family) for each in curves.populations])
