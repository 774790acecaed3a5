"""The band of a step curve, with width also where its formula or its bootstrap gives none."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxsurv import caps
from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.data.study import StudyFacts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty.binomial_size import AtRisk
from jaxsurv.uncertainty.curve_limits import CurveLimits
from jaxsurv.uncertainty.general_limits import Resampled, Uncertainty
from jaxsurv.uncertainty.monotone import monotone_limits, some_event_ages

_FAN = 400  # ages at which one round of the search for a quantile's limits looks


@dataclass(frozen=True)
class StepBand:
    """The `usual` band, but with the exact binomial bound before the first event and after the last unit fails."""

    study: StudyFacts
    estimate: np.ndarray
    family: CurveFamily
    usual: Uncertainty
    at_risk: AtRisk
    is_resampled: bool  # whether the usual band is the bootstrap's

    def limits(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        grid = None if simultaneous or self.is_resampled else some_event_ages(self.study)
        return monotone_limits(lambda some: self._raw_limits(some, level, simultaneous), query, grid)

    def _raw_limits(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        estimate, lower, upper = self.usual.limits(self.family.target(query), level, simultaneous)
        tail = (1 - level) / 2
        if (untouched := estimate == 0).any():
            with np.errstate(divide="ignore"):
                upper = np.where(untouched, np.maximum(upper, -np.log(tail) / self.at_risk(query)), upper)
        if (extinct := np.isinf(lower)).any():
            ends = self.family.curves(self.estimate[None], query.x).inverse(query.ages, np.full((1, 1, 1), np.inf))
            for row in np.flatnonzero(extinct.any(axis=1)):
                lower[row, extinct[row]] = self._least_at_end(query.take(np.array([row])), ends[0, row, 0], level)
        return np.stack([lower, upper])

    def _least_at_end(self, query: Query, end: float, level: float) -> float:
        """The lower limit just before the last units fail, and the least hazard under which they all might."""
        before = replace(query, points=np.array([end * (1 - 3 * TIE)]))
        so_far = np.nan_to_num(self.usual.limits(self.family.target(before), level, False)[1].item(), posinf=0)
        last = self.at_risk(replace(query, given=before.points, points=np.array([end]))).item()
        return so_far - np.log1p(-(((1 - level) / 2) ** (1 / last)) if 0 < last < np.inf else 0)

    def crossings(self, query: Query, level: float) -> np.ndarray:
        curve = replace(query, what="cumulative_hazard")
        if self.is_resampled:
            # The bootstrap's percentiles of a quantile are where those of its curves cross.
            return self.usual.limits(self.family.target(query), level, False)[1:]
        with np.errstate(divide="ignore"):
            goals = -np.log1p(-query.points)
        ages = np.unique(np.r_[self.study.first_entry, self.study.exit_ages, query.given])
        just_after, crossed = np.maximum(ages * (1 + TIE / 2), 1e-12 * ages[-1]), []
        for rows in caps.blocks(len(query.x), 1 if len(ages) <= _FAN else 1 << 62):
            some = curve.take(np.arange(rows.start, rows.stop))
            low, high = np.full((2, len(some.x), len(goals)), -1), np.full((2, len(some.x), len(goals)), len(ages))
            while (is_open := high - low > 1).any():  # the limits rise, so each round narrows the ages that are left
                spans = np.unique(np.c_[low[is_open] + 1, high[is_open] - 1], axis=0)
                fan = np.linspace(spans[:, 0], spans[:, 1], min(_FAN, np.diff(spans).max() + 1))
                tried = np.unique(fan.round().astype(int))
                reached = self.limits(replace(some, points=just_after[tried]), level, False)[::-1, :, :, None] >= goals
                high = np.minimum(high, np.where(reached, tried[:, None], len(ages)).min(axis=2))
                low = np.maximum(low, np.where(tried[:, None] < high[:, :, None], tried[:, None], -1).max(axis=2))
            crossed.append(np.r_[ages, np.inf][high])
        return np.maximum(np.concatenate(crossed, axis=1), query.ages)

    def size(self, query: Query, simultaneous: bool) -> int:
        return self.usual.size(replace(query, what="cumulative_hazard"), simultaneous)


def needs_bootstrap(sample: Sample) -> bool:
    """Whether the rows have sampling weights and no clusters, for which a step curve has no formula."""
    return sample.robust and sample.clusters is None


def step_method(sample: Sample, formula: str) -> str:
    """For a summary: what is behind the limits of a curve with this variance formula."""
    variance = f"{formula} variance" if sample.clusters is None else "the variance between clusters"
    usual = "bootstrap" if needs_bootstrap(sample) else f"{variance}, on the log of the cumulative hazard"
    return f"{usual}; exact binomial before the first event and after the last"


def step_limits(
    sample: Sample,
    estimate: np.ndarray,
    family: CurveFamily,
    usual: Uncertainty,
    at_risk: AtRisk,
    by_group: bool = False,
) -> CurveLimits:
    """The uncertainty of a step curve whose formula or bootstrap is `usual`, for each group or else for all rows."""
    is_resampled = isinstance(usual, Resampled) or needs_bootstrap(sample)
    band = partial(StepBand, sample.study, estimate, family, usual, at_risk, is_resampled)
    return CurveLimits(estimate, band, usual, by_group and sample.clusters is None)
