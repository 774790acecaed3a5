"""The quantiles of a curve that levels off above 0, as a cure model's does."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.prediction.family import CurveFamily, Target
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.kinds import Refinement, Uncertainty


@dataclass(frozen=True)
class Plateaus(Refinement):
    """Limits from draws for a quantile that may be infinite.

    The delta method cannot tell that the curve might level off before it reaches the quantile's share.

    Attributes:
        general: The limits elsewhere.
        family: The way to curves.
        estimate: The centre.
    """

    general: Uncertainty
    family: CurveFamily
    estimate: np.ndarray

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        found, query = self.general.limits(target, level, simultaneous), target.query
        if query is None or query.what != "quantile" or not self._levels_off(query):
            return found
        draws = self.draws(0)

        def of_block(block: Query) -> np.ndarray:
            return np.concatenate(bands.from_draws(self.family.target(block).values(draws), level, simultaneous))

        drawn = replace(query, has_rows=True).answer(of_block, 2, len(draws))
        is_open = np.isinf(drawn[1]) | np.isinf(found[0])
        lower = np.where(is_open, np.minimum(drawn[0], found[0]), found[1])
        return np.stack([found[0], lower, np.where(is_open, np.inf, found[2])])

    def is_open(self, query: Query, level: float) -> np.ndarray:
        """Where the curve levels off, and a quantile has no upper limit; shape (rows, points)."""
        if query.what != "quantile" or not self._levels_off(query):
            return np.zeros((len(query.x), len(query.points)), bool)
        return np.isinf(self.limits(self.family.target(query), level, False)[2])

    def _levels_off(self, query: Query) -> bool:
        nearly_all = replace(query, points=np.array([1 - 1e-9]))
        return bool(np.isinf(self.family.target(nearly_all).values(self.estimate[None])).any())
