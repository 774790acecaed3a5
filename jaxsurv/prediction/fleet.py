"""Units in service, and a few that stand for very many."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxsurv.data.merging import distinct_rows
from jaxsurv.prediction.queries import Query


@dataclass(frozen=True)
class Fleet:
    """The units of a forecast.

    Attributes:
        units: Their covariates and ages. The points are the horizons.
        counts: How many each row stands for.
        delays: How long from now each starts its service.
        until: The age up to which its failures count.
    """

    units: Query
    counts: np.ndarray
    delays: np.ndarray
    until: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """For how long each unit's failures count by each horizon."""
        return np.clip(self.units.points - self.delays[:, None], 0, (self.until - self.units.given).clip(0)[:, None])

    @property
    def reached(self) -> np.ndarray:
        """The ages that the units reach so, with the axes of `Curves`."""
        return self.units.ages + self.lengths

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.units.take(rows), self.counts[rows], self.delays[rows], self.until[rows])

    def merged(self) -> tuple[Self, np.ndarray]:
        """The distinct units, and the position of each row among them."""
        first, positions = distinct_rows([*self.units.x.T, self.units.given, self.delays, self.until])
        return replace(self.take(first), counts=np.bincount(positions, self.counts)), positions

    def thinned(self, expected: np.ndarray, most: int) -> Self:
        """At most so many rows. Units that `expected` ranks together give their count to the middle one."""
        if len(self.counts) <= most:
            return self
        order = np.argsort(expected, kind="stable")
        counts, failures = self.counts[order], (self.counts * expected)[order]
        shares = (counts / counts.sum() + failures / max(failures.sum(), 1e-300)) / 2
        run = np.unique((most * (np.cumsum(shares) - shares / 2)).astype(int), return_inverse=True)[1]
        totals = np.bincount(run, counts)
        middles = np.searchsorted(np.cumsum(counts), np.cumsum(totals) - totals / 2)
        return replace(self.take(order[middles]), counts=totals)
