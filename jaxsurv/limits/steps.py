"""Bands of step curves and smoothed curves, with width also where no event gives them any."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.special import gammaincinv

from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.fit.variance import repeats
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.limits import bands
from jaxsurv.limits.crossings import first_crossings
from jaxsurv.limits.floor import hazard_without_events
from jaxsurv.limits.general import Resampled, Uncertainty
from jaxsurv.limits.monotone import CurveLimits, monotone_limits, some_event_ages
from jaxsurv.runtime.tasks import members

AtRisk = Callable[[Query], np.ndarray]
"""Gives `RiskSet.at_risk` for a query's rows and times, in units like each row."""

_NARROW_FAN = 64  # ages in a round of the search for a quantile's limits, where each costs a derivative of its own
_FEW_EVENTS = (4, 7)  # up to the first a lower limit is Poisson's, and from the second it is the usual one
_FEW_WEIGHTED = (5, 15)  # the same for an upper limit under sampling weights

UNDERSMOOTH = 0.5  # the share of the bandwidth that replicates use, which leaves them a quarter of the bias


@dataclass(frozen=True)
class RiskSet:
    """Units that were seen to survive from `entry` to `exit`, and how many each row is worth."""

    entry: np.ndarray
    exit: np.ndarray
    worth: np.ndarray

    @classmethod
    def of(cls, sample: Sample, rows: np.ndarray | slice = slice(None), risk: np.ndarray | float = 1.0) -> "RiskSet":
        """Some rows, each times its `risk`. Unequal sampling weights and clusters are worth fewer units."""
        weights, entry = sample.weights[rows], sample.entry[rows]
        worth = weights * weights.sum() / (weights**2 / sample.counts[rows]).sum()
        if sample.clusters is not None and len(entry):
            worth = worth / _repeats_among(sample, rows)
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


def _repeats_among(sample: Sample, rows: np.ndarray | slice) -> float:
    """The `repeats` of those rows that are first at risk together, by their failures, or else by the other rows'."""
    assert sample.clusters is not None
    is_own = np.zeros(len(sample.weights), bool)
    is_own[rows] = True
    shows = is_own if sample.failed[rows].any() else ~is_own
    failed, lived = sample.failed * shows, (sample.last - sample.entry) * shows
    residuals = failed - lived * (sample.weights @ failed) / max(sample.weights @ lived, 1e-300)
    is_first = is_own & (sample.entry < sample.last[rows].min())
    return repeats(sample, 1.0 * is_first, np.bincount(sample.clusters, sample.weights * residuals), np.abs(residuals))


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
        units = RiskSet.of(sample)
        fitted, asked = stretch(sample.x), stretch(query.x)[:, None]
        baseline = RiskSet(units.entry / fitted, units.exit / fitted, units.worth)
        return baseline.at_risk(query.ages[0] / asked, query.times[0] / asked)

    return at_risk


@dataclass(frozen=True)
class StepBand:
    """The `usual` band, but with the exact binomial bound before the first event and after the last unit fails."""

    study: StudyFacts
    estimate: np.ndarray
    family: CurveFamily
    usual: Uncertainty
    at_risk: AtRisk
    is_resampled: bool  # whether the usual band is the bootstrap's
    is_counted: bool = False  # whether all its error is that of counting events, with no coefficients
    competes: bool = False  # whether other events take units too. A late one of its own may then weigh next to nothing

    def limits(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        grid = None if simultaneous or self.is_resampled else some_event_ages(self.study)
        limits = monotone_limits(lambda some: self._raw_limits(some, level, simultaneous), query, grid)
        if self.competes and not limits[0].all():  # so the limit after such an event does not lower the bound for none
            limits[1] = self._bounded(self.family.target(query).values(self.estimate[None])[0], limits[1], query, level)
        return limits

    def _bounded(self, estimate: np.ndarray, upper: np.ndarray, query: Query, level: float) -> np.ndarray:
        """The `upper` limits, raised to the binomial bound where there has been no event."""
        if estimate.all():
            return upper
        with np.errstate(divide="ignore"):
            bound = hazard_without_events(1, level) / self.at_risk(query)
        return np.where(estimate == 0, np.maximum(upper, bound), upper)

    def _raw_limits(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        estimate, lower, upper = self.usual.limits(self.family.target(query), level, simultaneous)
        if self.is_counted and not self.is_resampled:
            lower = _after_few_events(estimate, lower, level)
        if self.study.has_sampling_weights:
            at_risk = _at_risk_halfway(self.family, self.estimate, self.at_risk, query, estimate)
            upper = _after_few_weighted(np.stack([estimate, lower, upper]), at_risk, level, self.is_resampled)
        upper = self._bounded(estimate, upper, query, level)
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
        if not self.is_resampled:
            return self._searched_crossings(query, level)
        # The bootstrap's percentiles of a quantile are where those of its curves cross.
        lower, upper = self.usual.limits(self.family.target(query), level, False)[1:]
        if self.study.has_sampling_weights:
            lower = np.minimum(lower, self._searched_crossings(query, level)[0])
        return np.stack([lower, upper])

    def _searched_crossings(self, query: Query, level: float) -> np.ndarray:
        curve = replace(query, what="cumulative_hazard")
        with np.errstate(divide="ignore"):
            goals = -np.log1p(-query.points)
        return first_crossings(lambda some: self.limits(some, level, False), self.study, curve, goals)

    def size(self, query: Query, simultaneous: bool) -> int:
        return self.usual.size(replace(query, what="cumulative_hazard"), simultaneous)


def _after_few_events(estimate: np.ndarray, lower: np.ndarray, level: float) -> np.ndarray:
    """A cumulative hazard's `lower` limit on the log scale, moved to Poisson's where few events are behind it.

    After one event it is a seventh of the estimate, and a hazard below that gives an event up to 13% of the time.
    """
    with np.errstate(all="ignore"):
        counts = (bands.normal_critical(level) / np.log(estimate / lower)) ** 2  # the Poisson count of this width
        events = counts * (2 * np.sinh(estimate / 2) / estimate) ** 2  # the binomial one, which is more late in a curve
    few, lower = (events > 0) & (events < _FEW_EVENTS[1]), lower.copy()
    exact = estimate[few] * gammaincinv(counts[few], (1 - level) / 2) / counts[few]
    lower[few] += np.interp(events[few], _FEW_EVENTS, [1, 0]) * np.minimum(exact - lower[few], 0)
    return lower


def _at_risk_halfway(
    family: CurveFamily, estimate: np.ndarray, at_risk: AtRisk, query: Query, hazards: np.ndarray
) -> np.ndarray:
    """The units at risk at a typical event: where the curve reaches half of its cumulative `hazards`."""
    ages = family.curves(estimate[None], query.x).inverse(query.ages, hazards[None] / 2)[0]
    return at_risk(replace(query, points=np.fmin(ages, query.times[0])))


@np.errstate(all="ignore")
def _after_few_weighted(band: np.ndarray, at_risk: np.ndarray, level: float, is_resampled: bool) -> np.ndarray:
    """The upper limit of a cumulative hazard's band, raised where few events with sampling weights are behind it.

    Those may happen to be light, and reweighting them cannot show that there might have been more. So the limit is at
    least that of as many unweighted units as are `at_risk`. Under one event that goes over to the bound for none.
    """
    estimate, lower, upper = band
    critical = bands.normal_critical(level)
    seen = (2 * critical / ((upper - lower) / estimate if is_resampled else 2 * np.log(upper / estimate))) ** 2
    events = np.minimum(np.maximum(seen, 1), estimate * at_risk)
    under_one = np.interp(events, [0, 1], [hazard_without_events(1, level), np.exp(critical)])
    least = estimate * np.where(events < 1, under_one / events, np.exp(critical / np.sqrt(events)))
    raised = upper + np.interp(seen, _FEW_WEIGHTED, [1, 0]) * (least - upper)
    return np.where(np.isfinite(raised) & (raised > upper), raised, upper)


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
    band = partial(StepBand, sample.study, estimate, family, usual, at_risk, is_resampled, by_group)
    is_clustered = sample.clusters is not None
    return CurveLimits(estimate, band, usual, by_group and not is_clustered, by_group and is_clustered)
