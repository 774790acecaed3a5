"""Noticing that a model is asked about ages or covariates that its data do not show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv import caps
from jaxsurv.engine.scaling import Scaling
from jaxsurv.errors import name_rows, warn
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query

_FAR = 2.0  # times the greatest cumulative hazard that any fitted unit was seen to reach
_FEW_LEFT = 0.1  # if no more than this share lives to the end of the data, the rest matters little
_NEVER = 30.0  # a cumulative hazard that stays below this for ever leaves units that never fail
_NEW = np.zeros((1, 1, 1))


@dataclass(frozen=True)
class Tail:
    """Where a fit's data end. A covariate moves that age in an AFT model, so there it is a cumulative hazard.

    Attributes:
        x: The covariates of some units, among them those that were followed furthest.
        last: The last age of each.
        family: The fit's curves.
        estimate: The fit's estimate.
    """

    x: np.ndarray
    last: np.ndarray
    family: CurveFamily
    estimate: np.ndarray

    def review_mixture(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn if the query reaches far past the data, for units that may well live so long."""
        rows = np.flatnonzero(query.complete)
        if not (len(rows) and len(query.points)):
            return values
        x, given, furthest = query.x[rows], query.given[rows], query.points.max()
        passed = self._cumulative_hazards(x, given) if given.any() else np.zeros(len(x))
        if not (exposed := passed > self._edge + np.log(_FEW_LEFT)).any():
            return values
        with np.errstate(divide="ignore"):
            if query.what == "quantile":
                asked = passed[exposed].max() - np.log1p(-furthest)
            else:
                asked = self._cumulative_hazards(x[exposed], np.full(exposed.sum(), furthest)).max()
        if asked > _FAR * self._edge:
            warn(
                f"This asks far past the data, which end when {-np.expm1(-self._edge):.0%} of units have failed. The "
                "mixture's tail is not known there, and its limits are too narrow. Ask about earlier ages, or use "
                "spline_hazard, whose limits widen past the data."
            )
        elif query.what != "quantile" and _FAR * self._end < furthest < np.inf and self._levels_off:
            warn(
                f"This asks far past the data, which end at age {self._end:.6g}. The survival curve has levelled off "
                "by then and is taken to stay level, so any later wear-out is missed. Ask about earlier ages, or pass "
                "cure='1' if the rest truly never fail."
            )
        return values

    def review_mean(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn if most of a mean life lies past the data."""
        end, rows = self._end, np.flatnonzero(query.complete)[:: 1 + len(query.x) // 200]
        if query.what == "mean" and np.isinf(query.points).any() and len(rows):
            curves, given = self.family.curves(self.estimate[None], query.x[rows]), query.ages[:, rows]
            if (curves.area(given, _NEW + np.inf) > 2 * curves.area(given, np.maximum(given, end))).any():
                warn(
                    f"Most of the mean life lies past age {end:.6g}, where the data end, so it rests on the assumed "
                    "tail. Give a horizon, or ask for a quantile."
                )
        return values

    @cached_property
    def _end(self) -> float:
        return float(self.last.max())

    @cached_property
    def _levels_off(self) -> bool:
        return bool(self._cumulative_hazards(self.x[:1], np.array([np.inf]))[0] < _NEVER)

    @cached_property
    def _edge(self) -> float:
        return float(self._cumulative_hazards(self.x, self.last).max())

    def _cumulative_hazards(self, x: np.ndarray, ages: np.ndarray) -> np.ndarray:
        blocks = caps.blocks(len(x), 64 + self.family.row_cost)
        each = [
            self.family.curves(self.estimate[None], x[rows]).between(_NEW, ages[None, rows, None]) for rows in blocks
        ]
        return np.concatenate(each, axis=1).ravel()


def review_aliases(scaling: Scaling, query: Query) -> None:
    """Warn of rows that break a relation among the columns on which leaving one out relied."""
    if scaling.aliases is not None and (broken := np.abs((query.x - scaling.centre) @ scaling.aliases) > 1e-4).any():
        warn(
            f"The fit left out a redundant column, but in {name_rows(query.labels[broken.any(axis=1)])} it does not "
            "follow the others as it did in the data. The prediction takes its effect as 0, which the data do not show."
        )
