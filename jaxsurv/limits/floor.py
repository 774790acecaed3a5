"""Limits for a flexible hazard with very few events, which cannot show its shape."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.smooth import present_value
from jaxsurv.limits.general import Refinement, Uncertainty

FEW_EVENTS = 5


def hazard_without_events(units: float, level: float) -> float:
    """The upper limit of a cumulative hazard after no events among so many units."""
    return float(-np.log((1 - level) / 2) / units)


def with_floor(general: Uncertainty, events: float, units: float) -> Uncertainty:
    return BinomialFloor(general, units) if events < FEW_EVENTS else general


@dataclass(frozen=True)
class BinomialFloor(Refinement):
    """The fitted shape all but rules out an event before those seen.

    So every limit allows the share of failures, at once, that no events among all the `units` would allow.
    """

    general: Uncertainty
    units: float

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band, query = self.general.limits(target, level, simultaneous), target.query
        if query is None:
            return band
        hazard, given = hazard_without_events(self.units, level), query.given[:, None]
        share, is_ahead = -np.expm1(-hazard), query.points > given
        start = np.minimum(given, query.points)
        span = present_value(query.points - start, query.discount)
        most = {"cumulative_hazard": hazard * is_ahead, "incidence": share * is_ahead, "time_lost": share * span}
        least = {
            "survival": 1 - share * is_ahead,
            "mean": start + (1 - share) * span,
            "quantile": np.where(query.points <= share, given, np.inf),
        }
        band[1] = np.minimum(band[1], least.get(query.what, np.inf))
        band[2] = np.maximum(band[2], most.get(query.what, -np.inf))
        return band
