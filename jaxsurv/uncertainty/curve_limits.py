"""The limits of survival, quantiles and early means, all from one band for the cumulative hazard."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import AREAS, Query
from jaxsurv.uncertainty.bands import mapped
from jaxsurv.uncertainty.differences import Scale, from_own_limits
from jaxsurv.uncertainty.general_limits import Refinement, Uncertainty


class HazardBand(Protocol):
    """A band for the cumulative hazard from a query's `given`. Arrays have the axes (2 limits, rows, points)."""

    def limits(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """The limits at the query's times."""

    def crossings(self, query: Query, level: float) -> np.ndarray:
        """The first ages at which the pointwise limits reach the query's probabilities; infinite if they never do."""

    def size(self, query: Query, simultaneous: bool) -> int:
        """See `Uncertainty.size`."""


@dataclass(frozen=True)
class CurveLimits(Refinement):
    """Limits from a band, widened if need be to hold the estimate. `general` serves what the band cannot.

    The band may be another estimator's: that of an unbiased curve holds the truth whatever this one's bias.
    `are_independent` says that two rows' curves rest on different units: those of two groups, or two neighbourhoods.
    """

    estimate: np.ndarray
    make_band: Callable[[], HazardBand]
    general: Uncertainty
    are_independent: bool = False

    @cached_property
    def band(self) -> HazardBand:
        return self.make_band()

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.plain
        if query is None or query.what in ("hazard", "density"):
            return self.general.limits(target, level, simultaneous)
        if query.what == "time_lost":
            return mapped(
                lambda mean: np.maximum(query.points - mean, 0),
                self.limits(target.asking(what="mean"), level, simultaneous),
            )
        if query.what == "mean":
            return self._of_mean(query, level, self.general.limits(target, level, simultaneous))
        estimate = target.values(self.estimate[None])[0]
        if query.what == "quantile":
            # Limits for m quantiles at this level each hold together at least as often as asked (Šidák).
            each = level ** (1 / len(np.unique(query.points))) if simultaneous else level
            lower, upper = self.band.crossings(query, each)
        else:
            lower, upper = self.band.limits(replace(query, what="cumulative_hazard"), level, simultaneous)
            lower, upper = (
                np.sort(target.through[1](np.stack([lower, upper])), axis=0) if target.through else (lower, upper)
            )
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        if self.are_independent and a.plain and b.plain:
            return from_own_limits(self.limits, a, b, scale, level, simultaneous)
        return self.general.difference(a, b, scale, level, simultaneous)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        if query is None or query.what in ("hazard", "density", *AREAS):
            return self.general.size(query, simultaneous)
        return self.band.size(query, simultaneous)

    def _of_mean(self, query: Query, level: float, band: np.ndarray) -> np.ndarray:
        """Up to the first failure all replicates agree. At worst, the share that the band allows fails at once."""
        if (agreed := (band[2] - band[1] <= 1e-12 * band[0]) & (band[0] > query.given[:, None])).any():
            most = self.band.limits(replace(query, what="cumulative_hazard"), level, False)[1]
            lived = (band[0] - query.given[:, None]) * np.exp(-most)
            band[1] = np.where(agreed, query.given[:, None] + lived, band[1])
        return band
