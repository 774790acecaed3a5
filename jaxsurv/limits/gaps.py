"""Ages at which nobody is at risk, or very few are before more come. A step estimate misses the events there.

Its variance knows only the events that were seen, so the limits are widened by those that may have gone unseen.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv.curves.family import CurveFamily, Target
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import Curves, present_value
from jaxsurv.curves.states import OccupancyFamily
from jaxsurv.errors import warn
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.crossings import first_crossings
from jaxsurv.limits.general import Refinement, Uncertainty
from jaxsurv.limits.monotone import level_of_each

_SHORT = 0.1  # the hazard of leaving during a gap, at the state's mean rate, beyond which anything may happen in it
_FEW, _MANY = 0.01, 0.1  # the chances of leaving unseen from which limits allow for it, and a warning names a gap
_THIN = 10  # a risk set is thin below this many units, if it later doubles
_NEARBY = 10  # events, which give the rate around an age
_ROOM = 1.5  # times that rate, which is allowed for
_FAN = 16  # ages in a round of the search for a quantile's limits
_TYPICAL = 200  # rows, which give the mean risk


class _Stretch(NamedTuple):
    """The `hazard` that a typical unit may have met unseen between two ages.

    If nobody is at risk then, anything may happen to a unit that is there before the age `long_before`.
    """

    start: float
    stop: float
    hazard: float
    is_empty: bool
    long_before: float = -np.inf


class _Group(NamedTuple):
    """The stretches of one group in a state, its last age and the mean of its risks."""

    stretches: list[_Stretch]
    last_age: float
    risk: float


class _Gap(NamedTuple):
    """A stretch that some `rows` of a query reach. `caught` is their chance of leaving unseen, for each time."""

    state: int
    stretch: _Stretch
    rows: np.ndarray
    shares: np.ndarray  # of those who are in the state
    caught: np.ndarray
    last_age: float


@dataclass(frozen=True)
class Gaps:
    """Those of some states, between the first entry and the last age of each group.

    Attributes:
        sample: The rows. Without `states`, all are in the state 0.
        states: Those whose moves bear on the curves.
        groups: For a state and encoded rows, gives columns that are equal in rows that share their risk sets.
        occupancy: For a state, a query and an age, gives the chance of that state at the times, or at that age if
            it comes first. It is None for the curves of one hazard, which an unseen event can move only one way.
        risk: For a state and encoded rows, gives what their hazards of leaving it are in proportion to.
        names: Those of all states, if a prediction is to warn of a gap.
    """

    sample: Sample
    states: list[int]
    groups: Callable[[int, np.ndarray], np.ndarray]
    occupancy: Callable[[int, Query, float], np.ndarray] | None = None
    risk: Callable[[int, np.ndarray], np.ndarray] | None = None
    names: Sequence[object] = ()
    _known: dict[tuple[int, tuple[float, ...]], _Group] = field(default_factory=dict, init=False)

    def added_to(self, family: CurveFamily, estimates: np.ndarray) -> CurveFamily:
        def unseen(query: Query) -> np.ndarray:
            is_cause = self.sample.states is None and self.occupancy is not None
            if is_cause and query.what == "incidence":
                return self._unseen_of_cause(query, family.curves(estimates, query.x))
            return self._unseen(query, self.occupancy is None or (is_cause and query.what == "cumulative_hazard"))

        def review(query: Query, values: np.ndarray) -> np.ndarray:
            return self._review(query, family.review(query, values))

        return replace(family, unseen=unseen, review=review if self.names else family.review)

    def _unseen(self, query: Query, is_one_hazard: bool) -> np.ndarray:
        total = np.zeros(query.times.shape[1:])
        for gap in self._reached(query, is_one_hazard):
            given, worth = query.given[gap.rows, None], np.ones(1)
            if query.what in AREAS:
                horizons = np.where(np.isinf(query.points), gap.last_age, query.points)
                before, whole = (
                    present_value(np.maximum(age - given, 0), query.discount) for age in (gap.stretch.start, horizons)
                )
                worth = (whole - before) / (np.where(whole > 0, whole, 1) if is_one_hazard else 1)
            total[gap.rows] += gap.caught * worth
        return np.stack([total, total * (not is_one_hazard)])

    def _unseen_of_cause(self, query: Query, curves: Curves) -> np.ndarray:
        """Those who left unseen may all have met this cause, or none. Either way they do not meet it later."""
        total = np.zeros((2, *query.times.shape[1:]))
        for gap in self._reached(query, False):
            start = np.clip(gap.stretch.start, query.ages, np.maximum(query.times, query.ages))
            later = (curves.survival(query.ages, start) - curves.survival(query.ages, query.times))[0, gap.rows]
            lost = gap.shares * later
            total[:, gap.rows] += np.maximum([gap.caught - lost, lost], 1e-12) * (gap.caught > 0)
        return total

    def _review(self, query: Query, values: np.ndarray) -> np.ndarray:
        ages = query.points
        if query.what == "quantile":
            ages = np.array([np.nan_to_num(values, nan=0, posinf=np.inf).max(initial=0)])
        asked = replace(query.take(np.flatnonzero(query.complete)), points=ages)
        for gap in self._reached(asked, self.occupancy is None, only_empty=True):
            start, stop, *_ = gap.stretch
            is_last = stop == gap.last_age  # most studies end so, and their default plots should not warn
            if gap.caught.max(initial=0) > _MANY and (not is_last or asked.given[gap.rows].max() >= start):
                remedy = "Use" if is_last else f"Pass given={stop:.6g} or a later age, or use"
                warn(
                    f"Nobody is at risk in the state {self.names[gap.state]!r} between ages {start:.6g} "
                    f"and {stop:.6g}, so the estimate lets nobody leave it then, and the limits allow for any "
                    f"moves. {remedy} model=js.spline_hazard."
                )
                break
        return values

    def _reached(self, query: Query, is_one_hazard: bool, only_empty: bool = False) -> Iterator[_Gap]:
        for state in self.states:
            groups = self.groups(state, query.x)
            for group in np.unique(groups, axis=0):
                rows = np.flatnonzero((groups == group).all(axis=1))
                stretches, last, typical = self._of(state, tuple(group))
                if not stretches:
                    continue
                given, times = query.given[rows, None], query.times[0, rows]
                risks = self.risk(state, query.x[rows])[:, None] / typical if self.risk else 1.0
                for stretch in stretches:
                    if only_empty and not stretch.is_empty:
                        continue
                    shares = _leaving(stretch, np.maximum(given, self.sample.study.first_entry), times, risks)
                    if (some := (shares > _FEW).any(axis=1)).any():
                        caught = shares[some]
                        if not is_one_hazard:
                            caught = caught * self._there(state, query.take(rows[some]), stretch, last)
                        yield _Gap(state, stretch, rows[some], shares[some], caught * (caught > _FEW), last)

    def _there(self, state: int, query: Query, stretch: _Stretch, last: float) -> np.ndarray:
        """The chance of being in the state. The events that thin it out may take the whole estimate with them."""
        assert self.occupancy
        ages = [stretch.stop] if stretch.stop == last else [stretch.start * (1 - 3 * TIE), stretch.stop]
        return np.max([self.occupancy(state, query, age) for age in ages], axis=0)

    def _of(self, state: int, group: tuple[float, ...]) -> _Group:
        if (state, group) not in self._known:
            sample = self.sample
            members = (self.groups(state, sample.x) == group).all(axis=1)
            rows = np.flatnonzero(members & (True if sample.states is None else sample.states[:, 0] == state))
            ages = members if members.any() else slice(None)
            first, last = sample.entry[ages].min(), sample.last[ages].max()
            stretches, risk = _stretches(sample, rows, first, last), 1.0
            if state:  # few are in a later state only while the curves put few there
                stretches = [each for each in stretches if each.is_empty]
            if self.risk and stretches and len(rows):
                some = rows[:: 1 + len(rows) // _TYPICAL]
                lived = sample.counts[some] * (sample.last - sample.entry)[some]
                risk = max(np.average(self.risk(state, sample.x[some]), weights=lived + 1e-300), 1e-300)
            self._known[state, group] = _Group(stretches, last, risk)
        return self._known[state, group]


def _stretches(sample: Sample, rows: np.ndarray, first: float, last: float) -> list[_Stretch]:
    """Where the rows leave nobody at risk, or few.

    A short gap hides what the rate around it would bring. A thin risk set hides as much as its events fall short of
    that, but no more than two events among its units would add.
    """
    counts = sample.counts[rows]
    ages, position = np.unique(np.r_[sample.entry[rows], sample.last[rows], first, last], return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, np.r_[counts, -counts, 0, 0]))[:-1].round(6)  # from each age to the next
    events = np.bincount(position[len(rows) : -2], counts * sample.failed[rows], len(ages))[1:]
    is_thin = (at_risk < _THIN) & (2 * at_risk <= np.maximum.accumulate(at_risk[::-1])[::-1])
    kinds = np.where(at_risk > 0, is_thin, 2)
    if not kinds.any():
        return []
    widths = np.diff(ages)
    lived, so_far = np.cumsum(at_risk * widths), np.cumsum(events)
    marks = np.r_[0, so_far[events > 0], so_far[-1] + 1], np.r_[0, lived[events > 0], lived[-1]]
    fewest = (so_far - _NEARBY / 2).clip(0, max(so_far[-1] + 1 - _NEARBY, 0))
    most = np.minimum(fewest + _NEARBY, so_far[-1] + 1)
    with np.errstate(divide="ignore"):
        expected = _ROOM * widths * (most - fewest) / (np.interp(most, *marks) - np.interp(fewest, *marks))
    stretches = []
    edges = np.flatnonzero(np.diff(kinds, prepend=-1, append=-1))
    for begin, end in pairwise(edges):
        run, start, stop = slice(begin, end), ages[begin], ages[end]
        if kinds[begin] == 2:
            long_before = stop - _SHORT * lived[-1] / (so_far[-1] + 1)
            stretches.append(_Stretch(start, stop, min(expected[run].sum(), 1e3), True, long_before))
        elif kinds[begin]:
            sizes, size = np.unique(at_risk[run], return_inverse=True)
            lacking = np.cumsum(np.bincount(size, expected[run] - events[run] / at_risk[run]))
            if (hazard := np.minimum(lacking, 2 / sizes).max()) > 0:
                stretches.append(_Stretch(start, stop, hazard, False))
    return stretches


def _leaving(stretch: _Stretch, given: np.ndarray, times: np.ndarray, risks: np.ndarray | float) -> np.ndarray:
    """The share of those in a state that may leave it unseen. A question that lies within a gap has no data at all."""
    start, stop, hazard, is_empty, long_before = stretch
    part = (np.minimum(times, stop) - np.maximum(given, start)) / (stop - start)
    is_open = (np.maximum(given, start) < long_before) | (is_empty & (start <= given) & (times <= stop))
    return np.where(part > 0, np.where(is_open, 1, -np.expm1(-hazard * risks * part.clip(0))), 0)


@dataclass(frozen=True)
class GapLimits(Refinement):
    """The `general` limits, widened by all that may have gone unseen."""

    general: Uncertainty
    estimate: np.ndarray
    study: StudyFacts

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band = self.general.limits(target, level, simultaneous)
        if target.query is None or target.query.what != "quantile":
            return _widened(band, target)
        query, family = target.query, target.family
        assert family and family.unseen
        each = level_of_each(query, level, simultaneous)

        def limits_of(some: Query) -> np.ndarray:
            return self.limits(family.target(some), each, False)[1:]

        curve = replace(query, what="incidence", points=np.array([np.fmax.reduce(band[2].ravel(), initial=0)]))
        less, more = family.unseen(curve)[..., 0]
        if len(rows := np.flatnonzero(less)):
            lower, upper = first_crossings(limits_of, self.study, curve.take(rows), query.points, _FAN)
            band[1, rows] = np.minimum(band[1, rows], lower)
            band[2, rows] = np.maximum(band[2, rows], np.where(more[rows, None] > 0, upper, 0))
        return band

    @np.errstate(divide="ignore", invalid="ignore")
    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        table = self.general.difference(a, b, scale, level, simultaneous)
        if a.query is None:
            return table
        (a_down, a_up), (b_down, b_up) = (self._leeway(target, scale, level) for target in (a, b))
        down, up = a_down + b_up, a_up + b_down
        left = 1 - np.where(table[0] > 0, down, up) / np.abs(table[0])  # the share of the contrast that no gap explains
        p_values = np.where(left > 0, 2 * ndtr(left * ndtri(table[3] / 2)), 1)
        return np.where(down + up > 0, [table[0], table[1] - down, table[2] + up, p_values], table)

    def _leeway(self, target: Target, scale: Scale, level: float) -> np.ndarray:
        """How much lower and higher the gaps alone let the target be."""
        if target.query and target.query.what == "quantile":
            usual, wide = (each.limits(target, level, False) for each in (self.general, self))
        else:
            usual = target.values(self.estimate[None]).repeat(3, axis=0)
            wide = _widened(usual, target)
        return np.where(usual == wide, 0, np.abs(scale(wide) - scale(usual)))[1:]


def _widened(band: np.ndarray, target: Target) -> np.ndarray:
    query, family = target.query, target.family
    if query is None or query.what in ("hazard", "density") or family is None or family.unseen is None:
        return band
    less, more = family.unseen(query)
    if not less.any():
        return band
    least, span = np.zeros(1), np.ones(1)
    if query.what in AREAS:
        span = present_value(query.times - query.ages, query.discount)[0]
    if query.what == "mean" and not isinstance(family, OccupancyFamily):
        least = np.minimum(query.given[:, None], query.points)

    def moved(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The limits of a survival or of its area."""
        return np.stack([np.where(more > 0, lower - less, lower * (1 - less)).clip(0), np.minimum(upper + more, span)])

    if query.what == "cumulative_hazard":
        with np.errstate(divide="ignore"):
            limits = np.abs(np.log(moved(*np.exp(-band[:0:-1]))))[::-1]
    elif query.what in ("incidence", "time_lost"):
        limits = span - moved(*(span - band[:0:-1]))[::-1]
    else:
        limits = least + moved(*(band[1:] - least))
    return np.where(less > 0, [band[0], *limits], band)
