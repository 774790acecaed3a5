"""Ages at which nobody is in a state. A step estimate then lets nobody leave it, and the data cannot say otherwise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.family import CurveFamily, Target
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import present_value
from jaxsurv.curves.states import OccupancyFamily
from jaxsurv.errors import warn
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.general import Refinement, Uncertainty

_SHORT = 0.1  # the hazard of leaving during a gap, at the state's mean rate, up to which the gap is ignored
_FEW, _MANY = 0.01, 0.1  # the chances of being caught in a gap from which limits allow for it, and a warning names it


class _Empty(NamedTuple):
    """Where one group's gaps in a state start and stop, its mean rate of leaving it, and its first and last age."""

    starts: np.ndarray
    stops: np.ndarray
    rate: float
    first_age: float
    last_age: float


class _Gap(NamedTuple):
    """One that some `rows` of a query reach. `caught` is their chance of being in its state, for each time."""

    state: int
    start: float
    stop: float
    rows: np.ndarray
    caught: np.ndarray
    last_age: float


@dataclass(frozen=True)
class Gaps:
    """Those of some states, between the first entry and the last age of each group.

    Attributes:
        sample: The rows, with their `states`.
        diagram: The states and moves.
        states: Those whose moves bear on the curves.
        groups: For a state and encoded rows, gives columns that are equal in rows that share their risk sets.
        occupancy: For a state, a query and an age, gives the chance of that state at the times, or at that age if
            it comes first. It is None for a transition's own curves, which are among the units in its state.
    """

    sample: Sample
    diagram: Diagram
    states: list[int]
    groups: Callable[[int, np.ndarray], np.ndarray]
    occupancy: Callable[[int, Query, float], np.ndarray] | None
    _known: dict[tuple[int, tuple[float, ...]], _Empty] = field(default_factory=dict, init=False)

    def added_to(self, family: CurveFamily) -> CurveFamily:
        return replace(
            family, unseen=self._unseen, review=lambda query, values: self._review(query, family.review(query, values))
        )

    def _unseen(self, query: Query) -> np.ndarray:
        total = np.zeros(query.times.shape[1:])
        for gap in self._reached(query):
            given, worth = query.given[gap.rows, None], np.ones(1)
            if query.what in AREAS:
                horizons = np.where(np.isinf(query.points), gap.last_age, query.points)
                before, whole = (
                    present_value(np.maximum(age - given, 0), query.discount) for age in (gap.start, horizons)
                )
                worth = whole - before
            total[gap.rows] += gap.caught * worth
        return np.stack([total, total * (self.occupancy is not None)])

    def _review(self, query: Query, values: np.ndarray) -> np.ndarray:
        ages = query.points
        if query.what == "quantile":
            ages = np.array([np.nan_to_num(values, nan=0, posinf=np.inf).max(initial=0)])
        asked = replace(query.take(np.flatnonzero(query.complete)), points=ages)
        for gap in self._reached(asked):
            is_last = gap.stop == gap.last_age  # most studies end so, and their default plots should not warn
            if gap.caught.max(initial=0) > _MANY and (not is_last or asked.given[gap.rows].max() >= gap.start):
                remedy = "Use" if is_last else f"Pass given={gap.stop:.6g} or a later age, or use"
                warn(
                    f"Nobody is at risk in the state {self.diagram.states[gap.state]!r} between ages {gap.start:.6g} "
                    f"and {gap.stop:.6g}, so the estimate lets nobody leave it then, and the limits allow for any "
                    f"moves. {remedy} model=js.spline_hazard."
                )
                break
        return values

    def _reached(self, query: Query) -> Iterator[_Gap]:
        for state in self.states:
            groups = self.groups(state, query.x)
            for group in np.unique(groups, axis=0):
                rows = np.flatnonzero((groups == group).all(axis=1))
                starts, stops, rate, first, last = self._of(state, tuple(group))
                given, times = np.maximum(query.given[rows, None], first), query.times[0, rows]
                for start, stop in zip(starts, stops, strict=True):
                    begins = np.maximum(given, start)
                    is_all_that_is_asked = (start <= given) & (times <= stop)
                    counts = (times > begins) & ((stop - begins > _SHORT / rate) | is_all_that_is_asked)
                    if (some := counts.any(axis=1)).any():
                        caught = self.occupancy(state, query.take(rows[some]), stop) if self.occupancy else np.ones(1)
                        yield _Gap(state, start, stop, rows[some], caught * (counts[some] & (caught > _FEW)), last)

    def _of(self, state: int, group: tuple[float, ...]) -> _Empty:
        if (state, group) not in self._known:
            sample = self.sample
            assert sample.states is not None
            members = (self.groups(state, sample.x) == group).all(axis=1)
            rows = np.flatnonzero(members & (sample.states[:, 0] == state))
            rows = rows[np.argsort(sample.entry[rows])]
            ages = members if members.any() else slice(None)
            first, last = sample.entry[ages].min(), sample.last[ages].max()
            starts, stops = np.r_[first, np.maximum.accumulate(sample.last[rows])], np.r_[sample.entry[rows], last]
            lived = sample.counts[rows] @ (sample.last - sample.entry)[rows]
            rate = (1 + sample.counts[rows] @ sample.failed[rows]) / lived if lived else np.inf
            self._known[state, group] = _Empty(starts[starts < stops], stops[starts < stops], rate, first, last)
        return self._known[state, group]


@dataclass(frozen=True)
class GapLimits(Refinement):
    """The `general` limits, widened by all that the units that are caught in a gap might have done."""

    general: Uncertainty
    estimate: np.ndarray

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band = self.general.limits(target, level, simultaneous)
        if target.query is None or target.query.what != "quantile":
            return _widened(band, target)
        query = target.query
        assert target.family and target.family.unseen
        for row, point in np.ndindex(band.shape[1:]):
            one = replace(query.take(np.array([row])), points=band[2, row, [point]])
            if share := target.family.unseen(one).max():
                shares = (query.points[point] + np.array([-share, share])).clip(0, 1)
                wider = self.general.limits(target.family.target(replace(one, points=shares)), level, simultaneous)
                band[1:, row, point] = wider[1, 0, 0], wider[2, 0, 1] if shares[1] < 1 else np.inf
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
    if query is None or family is None or family.unseen is None or not (unseen := family.unseen(query)).any():
        return band
    (estimate, lower, upper), (less, more) = band, unseen
    if query.what == "cumulative_hazard":
        with np.errstate(divide="ignore"):
            lower, upper = np.abs(np.log(np.clip([np.exp(-lower) + more, np.exp(-upper) - less], 0, 1)))
    else:
        least, span = np.zeros(1), np.ones(1)
        if query.what in AREAS:
            span = present_value(query.times - query.ages, query.discount)[0]
        if query.what == "mean" and not isinstance(family, OccupancyFamily):
            least = np.minimum(query.given[:, None], query.points)
        lower, upper = np.maximum(lower - less, least), np.minimum(upper + more, least + span)
    return np.where(less > 0, [estimate, lower, upper], band)
