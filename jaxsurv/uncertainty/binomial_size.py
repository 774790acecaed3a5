"""The number of units behind the binomial limit for a stretch of ages in which none failed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.prediction.queries import Query
from jaxsurv.runtime.sample_rows import members


@dataclass(frozen=True)
class RiskSet:
    """Units that were seen to survive from `entry` to `exit`, and how many each row is worth."""

    entry: np.ndarray
    exit: np.ndarray
    worth: np.ndarray

    @classmethod
    def of(cls, sample: Sample, rows: np.ndarray | slice = slice(None), risk: np.ndarray | float = 1.0) -> "RiskSet":
        """Some rows, each times its `risk`. Unequal sampling weights are worth fewer units, as Kish counted them."""
        weights, entry = sample.weights[rows], sample.entry[rows]
        worth = weights * weights.sum() / (weights**2 / sample.counts[rows]).sum()
        return cls(entry, np.maximum(sample.lower[rows], entry), worth * risk)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ages at which the risk set changes, its size up to each, and the time lived by then."""
        ages, position = np.unique(np.r_[self.entry, self.exit], return_inverse=True)
        sizes = np.cumsum(np.bincount(position, np.r_[-self.worth, self.worth])[::-1])[::-1].clip(0)
        return ages, sizes, np.r_[0, np.cumsum(sizes[1:] * np.diff(ages))]

    def lived(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The time that all units together were at risk between two ages."""
        ages, _, total = self._table
        return np.interp(stop, ages, total) - np.interp(start, ages, total)

    def at_risk(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The number at risk at `times`, or its mean from `given` to then if that is less.

        It is infinite where there are no such ages, as before the first entry.
        """
        ages, sizes, _ = self._table
        start, stop = np.maximum(given, ages[0]), np.minimum(times, ages[-1])
        mean = self.lived(start, stop) / np.where(stop > start, stop - start, np.inf)
        last = sizes[np.searchsorted(ages, stop * (1 - TIE))]
        return np.where(times > start, np.minimum(last, mean), np.inf)


AtRisk = Callable[[Query], np.ndarray]
"""Gives `RiskSet.at_risk` for a query's rows and times, in units like each row."""


def in_groups(sample: Sample) -> AtRisk:
    """For the estimators with a curve for each group."""
    risk_sets = cache(lambda: [RiskSet.of(sample, rows) for rows in members(sample)])

    def at_risk(query: Query) -> np.ndarray:
        counts = np.empty(query.times.shape[1:])
        for group in np.unique(query.x[:, 0]).astype(int):
            rows = query.x[:, 0] == group
            counts[rows] = risk_sets()[group].at_risk(query.ages[0, rows], query.times[0, rows])
        return counts

    return at_risk


def in_stretched_time(sample: Sample, stretch: Callable[[np.ndarray], np.ndarray]) -> AtRisk:
    """For accelerated failure times, where `stretch` gives what multiplies the lifetime of each encoded row."""

    def at_risk(query: Query) -> np.ndarray:
        units, own, asked = RiskSet.of(sample), stretch(sample.x), stretch(query.x)[:, None]
        baseline = RiskSet(units.entry / own, units.exit / own, units.worth)
        return baseline.at_risk(query.ages[0] / asked, query.times[0] / asked)

    return at_risk
