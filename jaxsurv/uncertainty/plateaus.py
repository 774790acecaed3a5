"""The quantiles of a curve that levels off above 0, as a cure model's does."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.prediction.family import CurveFamily, Target
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.kinds import NORMAL_DRAWS, Uncertainty


@dataclass(frozen=True)
class Plateaus:
    """Near the share that ever fails, a quantile may be finite or not, which no derivative shows. Draws do.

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

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self.general.draws(seed, count)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return self.general.size(query, simultaneous)

    def _levels_off(self, query: Query) -> bool:
        nearly_all = replace(query, points=np.array([1 - 1e-9]))
        return bool(np.isinf(self.family.target(nearly_all).values(self.estimate[None])).any())
