"""Who has failed by a time, among the units that were alive at an earlier one, under censoring and late entry."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv.core.risk_sets import RiskSets, event_counts, sum_while_at_risk
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import stratified_sets

Statistic = tuple[float, np.ndarray]
"""An estimate, and its derivative by each distinct row's weight."""

_FEWEST = 10  # units under observation, for scores to start by default
_MOST_STRATA = 10  # of like risk, within which entry and censoring are taken to be unrelated to it
_CLEAR_Z = 3  # from which either is taken to depend on risk
_LEAST_SHIFT = 0.05  # in the entrants' mean rank within their strata, from which those are too coarse


@dataclass(frozen=True)
class Horizon:
    """Right-censored rows at one time. A unit whose state is known stands also for those that were not being watched.

    Each gets its share of the mass that Kaplan-Meier's curve puts on its failure, or leaves at the time. Without late
    entry, that is the inverse of its chance of escaping censoring.

    Attributes:
        sample: The rows.
        time: The time.
        cause: The position of the one cause whose failures count, if there is one.
        start: The age at which the units that the rows stand for were alive.
    """

    sample: Sample
    time: float
    cause: int | None = None
    start: float = 0.0

    @cached_property
    def is_case(self) -> np.ndarray:
        sample = self.sample
        is_of_cause = self.cause is None or sample.cause == self.cause
        return (sample.upper <= self.time * (1 + TIE)) & outlive(sample, self.start) & is_of_cause

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's entry and exit between the start and the time, and whether its state is then known."""
        sample, end = self.sample, self.time * (1 - TIE)
        entry, exit = np.maximum(sample.entry, self.start), np.minimum(sample.lower, end)
        is_seen = ((entry < exit) | (entry == 0)) & outlive(sample, self.start)
        return np.where(is_seen, entry, np.inf), exit, is_seen & (sample.failed | (sample.lower >= end))

    @cached_property
    def _sets(self) -> RiskSets:
        """Their events are the exits in a known state."""
        return stratified_sets(*self._spans, np.zeros(len(self.sample.lower), int))

    @cached_property
    @on_host()
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        """At each of those events, the weight that is at risk, and the weight that goes on."""
        leaving, at_risk = map(np.asarray, event_counts(self._sets, self.sample.weights))
        return at_risk, at_risk - leaving

    @cached_property
    def inverse_chances(self) -> np.ndarray:
        """Of being under observation at the time or at an earlier failure; 0 for a row whose state is unknown."""
        at_risk, staying = self._counts
        masses = _product_limit(at_risk, staying) * _inverse(at_risk)
        return self.sample.weights.sum() * masses[self._sets.stop] * self._sets.event

    @cached_property
    def _gap(self) -> str:
        """Why the rows cannot stand for all units, if so."""
        entry, exit, _ = self._spans
        if np.isinf(entry).all() and self.sample.lower.max() > self.start:
            return f"Too few units are under observation before {self.time:.6g}"
        at_risk, staying = self._counts
        ends = self._sets.times[(at_risk > 0) & (staying == 0)]
        if not len(ends):
            return f"Follow-up ends before {self.time:.6g}"
        order = np.flatnonzero(np.isfinite(entry) & (entry > self.start))
        order = order[np.argsort(entry[order])]
        reach = np.maximum.accumulate(np.r_[exit[entry == self.start].max(initial=self.start), exit[order]])[:-1]
        unwatched = (entry[order] > reach * (1 + TIE)) | (entry[order] >= ends[0]) & (reach == ends[0])
        if unwatched.any():
            age = entry[order][unwatched][-1]
            return f"No unit is under observation just before {age:.6g} (given= can start later than that)"
        return ""

    @cached_property
    def factors(self) -> np.ndarray:
        """How many units one of each row stands for. They are NaN if some ages before the time were not observed."""
        return self.inverse_chances * (np.nan if self._gap else 1)

    @property
    def problem(self) -> str:
        """Why cases and others cannot be told apart at this time, if so."""
        if self._gap:
            return self._gap
        if not self.is_case.any():
            return f"No unit has failed by {self.time:.6g}"
        if not self.factors[~self.is_case].any():
            return f"Every unit has failed by {self.time:.6g}"
        return ""

    @on_host()
    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """From a statistic's derivatives by the rows' weights times `factors`, to those by the weights.

        The statistic must not depend on the total weight. Rows are on the last axis.
        """
        sets, (at_risk, staying) = self._sets, self._counts
        direct = slopes * self.factors
        each = np.atleast_2d(direct * self.sample.weights)
        here = np.array([np.bincount(sets.stop, row, len(at_risk)) for row in each]).reshape(*direct.shape[:-1], -1)
        onward = np.cumsum(here[..., ::-1], axis=-1)[..., ::-1]
        later = (onward - here) * _inverse(staying)
        while_at_risk = np.asarray(sum_while_at_risk(sets, later - onward * _inverse(at_risk)))
        return direct + while_at_risk - sets.event * later[..., sets.stop]

    def mean(self, values: np.ndarray) -> Statistic:
        total = self.sample.weights.sum()
        mean = (self.sample.weights * self.factors) @ values / total
        return mean, self.influence((values - mean) / total)


@dataclass(frozen=True)
class StratifiedHorizon(Horizon):
    """The same where entry or censoring depends on risk. A unit stands only for others of its stratum.

    Attributes:
        strata: The rows of each.
    """

    strata: tuple[np.ndarray, ...] = ()

    @cached_property
    def _each(self) -> list[Horizon]:
        return [Horizon(self.sample.take(rows), self.time, self.cause, self.start) for rows in self.strata]

    @cached_property
    def _sizes(self) -> list[Statistic]:
        return [_cohort_size(each.sample, self.start) for each in self._each]

    @cached_property
    def factors(self) -> np.ndarray:
        factors = np.empty(len(self.sample.weights))
        for rows, each, (size, _) in zip(self.strata, self._each, self._sizes, strict=True):
            factors[rows] = each.factors * size / each.sample.weights.sum()
        return factors * self.sample.weights.sum() / (factors @ self.sample.weights)

    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """A row moves the mean within its stratum, and that stratum's share of all units."""
        masses, influence = self.factors * self.sample.weights, np.empty(slopes.shape)
        for rows, each, (size, by_weight) in zip(self.strata, self._each, self._sizes, strict=True):
            mass = masses[rows].sum()
            mean = (slopes[..., rows] @ masses[rows] / mass)[..., None]
            within = each.influence(slopes[..., rows] - mean) / each.sample.weights.sum()
            influence[..., rows] = mass * (within + mean * by_weight / size)
        return influence


@on_host()
def _cohort_size(sample: Sample, start: float) -> Statistic:
    """The units that were alive at the start, with those who failed before they could enter."""
    is_in, weights = outlive(sample, start), sample.weights
    entry = np.where(is_in, np.maximum(sample.entry, start), np.inf)
    sets = stratified_sets(entry, sample.lower, sample.failed & is_in, np.zeros(len(entry), int))
    failing, at_risk = map(np.asarray, event_counts(sets, weights))
    staying = at_risk - failing
    passed = np.searchsorted(sets.times[:-1], np.where(entry == 0, -1, entry), side="right")  # events before entry
    stands_for = is_in / _product_limit(at_risk, staying)[passed]
    later = np.cumsum(np.bincount(passed, weights * stands_for, len(at_risk) + 1)[::-1])[::-1][1:] * _inverse(staying)
    while_at_risk = np.asarray(sum_while_at_risk(sets, later * failing * _inverse(at_risk)))
    return weights @ stands_for, stands_for + sets.event * later[sets.stop] - while_at_risk


def _product_limit(at_risk: np.ndarray, staying: np.ndarray) -> np.ndarray:
    """The curve just before each event. One that nobody outlasts is passed over, for the sake of later entrants."""
    return np.cumprod(np.r_[1, np.divide(staying, at_risk, out=np.ones(len(at_risk)), where=staying > 0)[:-1]])


def _inverse(weights: np.ndarray) -> np.ndarray:
    return np.divide(1, weights, out=np.zeros(len(weights)), where=weights > 0)


def outlive(sample: Sample, age: float) -> np.ndarray:
    """Which rows have some observation after an age that they survived. At 0, all have."""
    return (sample.last > age * (1 + TIE)) | (age == 0)


def _watched(sample: Sample, ages: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of `values` over the rows that are under observation just after each of these sorted ages."""
    entered, left = (
        np.bincount(np.searchsorted(ages, ends), values, len(ages) + 1) for ends in (sample.entry, sample.lower)
    )
    return np.cumsum(entered - left)[:-1]


def starting_age(sample: Sample, given: float | None) -> float:
    """The landmark, or else the first age with so many units under observation that no one failure sways a score."""
    if given is not None or not sample.entry.any():
        return given or 0.0
    ages = np.unique(sample.entry)
    counts = _watched(sample, ages, sample.counts)
    enough = min(max(_FEWEST, np.sqrt(sample.counts.sum())), counts.max() / 2)
    return float(ages[np.argmax(counts > enough - 1e-6)])


def horizon_at(sample: Sample, time: float, cause: int | None, start: float, ranks: np.ndarray) -> Horizon:
    """If entry or censoring clearly depends on the `ranks`, which are shares, it has as many strata as rows fill."""
    by_entry = sample.entry.max() > start and _entrants_shift([sample], [ranks], start)
    if by_entry or _censoring_follows(sample, ranks, start, time):
        is_watched = (sample.entry <= start) & outlive(sample, start)
        for count in range(_MOST_STRATA, 1, -1):
            stratum = np.unique((ranks * count).astype(int), return_inverse=True)[1]
            if np.bincount(stratum, sample.counts * is_watched).min() > _FEWEST - 1e-6:
                strata = tuple(np.flatnonzero(stratum == at) for at in range(stratum.max() + 1))
                horizon = StratifiedHorizon(sample, time, cause, start, strata)
                if not np.isnan(horizon.factors[0]):
                    return _unless_mixed(horizon, ranks)
    return _unless_mixed(Horizon(sample, time, cause, start), ranks)


class _Mixed(Horizon):
    @cached_property
    def _gap(self) -> str:
        return (
            f"Units of high and of low risk enter at such different ages before {self.time:.6g} that no weights make "
            "one population of them (score each kind by itself, or choose a later given=)"
        )


def _unless_mixed(horizon: Horizon, ranks: np.ndarray) -> Horizon:
    """There are no scores if units still stand for others that enter at other ages and have other risks."""
    sample = horizon.sample
    if sample.entry.max() <= horizon.start or horizon.problem:
        return horizon
    strata = horizon.strata if isinstance(horizon, StratifiedHorizon) else (np.arange(len(ranks)),)
    strata = tuple(rows[sample.entry[rows] < horizon.time] for rows in strata)
    shift = _entrants_shift(map(sample.take, strata), (ranks[rows] for rows in strata), horizon.start)
    return _Mixed(sample, horizon.time, horizon.cause, horizon.start) if shift > _LEAST_SHIFT else horizon


@on_host()
def _censoring_follows(sample: Sample, ranks: np.ndarray, start: float, time: float) -> bool:
    """Whether those censored between the two ages clearly rank apart from the others at risk: Cox's score test."""
    is_lost = ~sample.failed & (sample.lower > np.maximum(sample.entry, start)) & (sample.lower < time * (1 - TIE))
    if not is_lost.any():
        return False
    # A failure comes before a censoring at the same age.
    exit = np.where(sample.failed, np.nextafter(sample.lower, 0), sample.lower)
    sets = stratified_sets(sample.entry, exit, is_lost, np.zeros(len(exit), int))
    totals, at_risk = (np.asarray(event_counts(sets, sample.weights * values)[1]) for values in (ranks, 1))
    means = totals * _inverse(at_risk)
    shifts = (sample.weights * (ranks - means[sets.stop]))[is_lost]
    error = np.sqrt(np.sum(shifts**2 / sample.counts[is_lost]))
    return bool(abs(shifts.sum()) > _CLEAR_Z * error + 1e-9 * sample.weights[is_lost].sum())


def _entrants_shift(strata: Iterable[Sample], ranks: Iterable[np.ndarray], start: float) -> float:
    """How far those who enter after the start rank apart from the units that they join; 0 if chance explains it."""
    totals = np.zeros(3)
    for sample, rank in zip(strata, ranks, strict=True):
        late = (sample.entry > start) & (sample.lower > sample.entry)
        ages, position = np.unique(sample.entry[late], return_inverse=True)
        means = _watched(sample, ages, sample.weights * rank) / _watched(sample, ages, sample.weights)
        shifts = sample.weights[late] * (rank[late] - means[position])
        totals += shifts.sum(), np.sum(shifts**2 / sample.counts[late]), sample.weights[late].sum()
    shift, variance, weight = totals
    return abs(shift) / weight if abs(shift) > _CLEAR_Z * np.sqrt(variance) + 1e-9 * weight else 0.0
