"""Limits for the occupancy of a state, and for the time spent in it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import present_value
from jaxsurv.limits.general import Refinement, Uncertainty
from jaxsurv.limits.steps import AtRisk


@dataclass(frozen=True)
class StateLimits(Refinement):
    """An occupancy may rise and fall, and then gets none of what makes the limits of a survival monotone.

    Attributes:
        general: The fit's uncertainty.
        is_absorbing: Whether the state is, so that its occupancy only rises.
        at_risk: For step curves, gives the units in the first state. Until one of them has moved, they bound the share
            that might have. It is None for smooth curves, and for a state that cannot be reached.
    """

    general: Uncertainty
    is_absorbing: bool
    at_risk: AtRisk | None

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        rises = self.is_absorbing and target.query is not None and target.query.what not in AREAS
        band = self.general.limits(target if rises else replace(target, query=None), level, simultaneous)
        query = target.plain
        if self.at_risk is None or query is None:
            return band
        whole = present_value(query.times - query.ages, query.discount)[0] if query.what in AREAS else 1.0
        with np.errstate(divide="ignore"):
            most = whole * -np.expm1(np.log((1 - level) / 2) / self.at_risk(query))
        is_certain = band[1] == band[2]
        band[1] = np.where(is_certain, np.maximum(band[0] - most, 0), band[1])
        band[2] = np.where(is_certain, np.minimum(band[0] + most, whole), band[2])
        return band

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return self.general.size(query if self.is_absorbing else None, simultaneous)
