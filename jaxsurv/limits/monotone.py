"""Limits of a cumulative hazard that never fall, and those of survival, quantiles and means that follow from them.

Normal limits on the log scale can be far apart at one age and close at the next. A cumulative hazard rises, so an
upper limit holds for all earlier ages too, and a lower limit for all later ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import searching
from jaxsurv.formula.sample import StudyFacts
from jaxsurv.limits.bands import Scale, from_own_limits, mapped
from jaxsurv.limits.few import fewness, towards, widened_mean
from jaxsurv.limits.general import Refinement, Uncertainty

_EVENT_AGES = 32
_WIDE = 3.0  # the ratio of two limits from which they may well be out of order
_WIDE_MEAN = 0.75  # the same for a mean: its lower limit over its estimate
_EARLIER = np.linspace(0, 1, 17)[1:-1]  # of a mean's horizon
CURVE_QUANTITIES = ("survival", "incidence", "cumulative_hazard")


def some_event_ages(study: StudyFacts) -> np.ndarray:
    """Some of the ages of the events, most of them near either end."""
    ages = study.event_ages
    shares = np.sin(np.linspace(0, np.pi / 2, _EVENT_AGES)) ** 2
    return ages[np.unique(np.round(shares * (len(ages) - 1)).astype(int))] if len(ages) else study.censoring_ages[:1]


def tightened(ages: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The lower and upper limits of something that rises with these ages, made to rise too."""
    order = np.argsort(ages, kind="stable")
    lower, upper = limits[..., order]
    both = np.stack([np.fmax.accumulate(lower, axis=-1), np.fmin.accumulate(upper[..., ::-1], axis=-1)[..., ::-1]])
    return np.where(np.isnan(limits), np.nan, both[..., np.argsort(order)])


def monotone_limits(limits_of: Callable[[Query], np.ndarray], query: Query, grid: np.ndarray | None) -> np.ndarray:
    """The limits at the query's ages, tightened by those on a `grid`, so they do not depend on what else is asked."""
    limits = limits_of(query)
    wide = np.flatnonzero((limits[1] > _WIDE * limits[0]).any(axis=1))
    if grid is not None and len(wide):
        with searching():
            more = limits_of(replace(query.take(wide), points=grid))
        both = tightened(np.r_[query.points, grid], np.dstack([limits[:, wide], more]))
        limits[:, wide] = both[..., : len(query.points)]
    return tightened(query.points, limits)


def level_of_each(query: Query, level: float, simultaneous: bool) -> float:
    """Limits for several quantiles at this level each hold together at least as often as asked (Šidák)."""
    return level ** (1 / len(np.unique(query.points))) if simultaneous else level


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
    `share_clusters` says that they would, but for clusters.
    """

    estimate: np.ndarray
    make_band: Callable[[], HazardBand]
    general: Uncertainty
    are_independent: bool = False
    share_clusters: bool = False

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
            return self._of_mean(target, query, level, simultaneous)
        estimate = target.values(self.estimate[None])[0]
        if query.what == "quantile":
            lower, upper = self.band.crossings(query, level_of_each(query, level, simultaneous))
        else:
            lower, upper = self.band.limits(replace(query, what="cumulative_hazard"), level, simultaneous)
            if target.through:
                lower, upper = np.sort(target.through[1](np.stack([lower, upper])), axis=0)
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        if self.are_independent and a.plain and b.plain:
            return from_own_limits(self.limits, a, b, scale, level, simultaneous)
        table = self.general.difference(a, b, scale, level, simultaneous)
        if self.share_clusters and a.plain and b.plain:
            # A curve with few events has more doubt than its clusters show, and shares little of it with the other.
            share = np.maximum(self._fewness(a, level), self._fewness(b, level))
            if share.any():
                _, lower, upper, p_value = from_own_limits(self.limits, a, b, scale, level, simultaneous)
                wider = np.stack([np.fmin(table[1], lower), np.fmax(table[2], upper), np.fmax(table[3], p_value)])
                table[1:] = towards(table[1:], wider, share)
        return table

    def _fewness(self, target: Target, level: float) -> np.ndarray:
        """That of the events behind a plain prediction."""
        assert target.plain
        if target.plain.what in (*CURVE_QUANTITIES, *AREAS):
            target = target.asking(what="cumulative_hazard", discount=0.0)
        _, lower, upper = self.limits(target, level, False)
        return fewness(lower, upper, level)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        if query is None or query.what in ("hazard", "density", *AREAS):
            return self.general.size(query, simultaneous)
        return self.band.size(query, simultaneous)

    def _of_mean(self, target: Target, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """A mean rises with its horizon, so a lower limit holds for all later ones too."""
        band, given = self._raw_mean(target, query, level, simultaneous), query.given[:, None]
        horizons = query.points[np.isfinite(query.points)]
        wide = np.flatnonzero((band[1] - given < _WIDE_MEAN * (band[0] - given)).any(axis=1))
        if len(wide) and len(horizons) and not simultaneous:
            some = replace(query.take(wide), points=horizons.max() * _EARLIER)
            asked = target.asking(points=some.points, x=some.x, given=some.given, labels=some.labels)
            both = np.dstack([band[1:, wide], self._raw_mean(asked, some, level, False)[1:]])
            band[1, wide] = tightened(np.r_[query.points, some.points], both)[0, :, : len(query.points)]
        band = widened_mean(band, target, self.estimate, lambda curve: self.band.limits(curve, level, False), level)
        band[1] = np.minimum(tightened(query.points, band[1:])[0], band[0])
        return band

    def _raw_mean(self, target: Target, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """Up to the first failure all replicates agree. At worst, the share that the band allows fails at once."""
        band = self.general.limits(target, level, simultaneous)
        agreed = (band[2] - band[1] <= 1e-12 * band[0]) & (band[0] > query.given[:, None])
        if agreed.any():
            most = self.band.limits(replace(query, what="cumulative_hazard", discount=0.0), level, False)[1]
            lived = (band[0] - query.given[:, None]) * np.exp(-most)
            band[1] = np.where(agreed, query.given[:, None] + lived, band[1])
        return band
