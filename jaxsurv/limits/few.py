"""Limits after few events, or none.

Reweighting the events that were seen cannot show that there might have been more. For k events the bootstrap's upper
limit is that of a gamma with shape k, and the exact one has k + 1. So the limits here allow for one more event.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import present_value, searching
from jaxsurv.limits.bands import mapped, normal_critical
from jaxsurv.limits.floor import hazard_without_events
from jaxsurv.limits.general import Refinement, Resampled

_FEW = (5, 10)  # events. Up to the first the wider limits stand, and from the second the usual ones
_EDGES = np.linspace(0, 1, 17)  # of the cells of an area, as shares of its horizon
_HALVINGS = 12
_JUST_BEFORE = 1 - 1e-6


@np.errstate(all="ignore")
def fewness(lower: np.ndarray, upper: np.ndarray, level: float) -> np.ndarray:
    """From 1 where two limits are as far apart as those of a count of few events, to 0 where it would be of many."""
    events = np.where(lower > 0, (2 * normal_critical(level) / np.log(upper / lower)) ** 2, 0)
    return np.where(upper > lower, np.interp(events, _FEW, [1, 0]), 0)


@np.errstate(invalid="ignore")
def towards(usual: np.ndarray, wider: np.ndarray, share: np.ndarray) -> np.ndarray:
    """So much of the way from one limit to another. It is the wider one if either is infinite."""
    return np.where(share > 0, np.where(np.isfinite(wider - usual), usual + share * (wider - usual), wider), usual)


def widened_mean(
    band: np.ndarray, target: Target, estimate: np.ndarray, hazard_limits: Callable[[Query], np.ndarray], level: float
) -> np.ndarray:
    """A mean's band, which after few events reaches to the areas under the two limits of the curve."""
    query, family = target.query, target.family
    assert query and family
    curve = replace(query, what="cumulative_hazard", discount=0.0)
    least, most = hazard_limits(curve)
    at_horizon = fewness(least, most, level) * (query.points > query.given[:, None])
    horizons = np.broadcast_to(query.points, at_horizon.shape)
    if at_horizon.any() and np.isinf(horizons).any():
        horizons = np.where(np.isinf(horizons), family.curves(estimate[None], query.x).end()[0], horizons)
    is_few, band = (at_horizon > 0) & np.isfinite(horizons), band.copy()
    for horizon in np.unique(horizons[is_few]):
        rows, points = np.nonzero(is_few & (horizons == horizon))
        some = replace(curve.take(rows), points=horizon * _EDGES)
        with searching():
            least, most = hazard_limits(some)
        cells = np.diff(present_value(some.times[0] - some.given[:, None], query.discount))
        span = cells.sum(axis=1)
        lost = [(-np.expm1(-hazard) * cells).sum(axis=1) for hazard in (least[:, :-1], most[:, 1:])]
        # A late event among few units widens the curve's limits, and hardly the area's.
        share = np.minimum(at_horizon[rows, points], fewness(lost[0], lost[1], level))
        _, lower, upper = band[:, rows, points]
        band[1, rows, points] = towards(lower, np.minimum(lower, some.given + span - lost[1]), share)
        band[2, rows, points] = towards(upper, np.maximum(upper, some.given + span - lost[0]), share)
    return band


@dataclass(frozen=True)
class FewEvents(Refinement):
    """The bootstrap's limits, widened for one more event where few are behind them.

    Attributes:
        general: The bootstrap.
        at_risk: Gives the units at risk for a query's rows and times.
        reach: Gives how much each kind of event counts in the curve of each encoded row, shape (rows, kinds).
        bandwidth: Gives that of a hazard for a query's rows and times.
    """

    general: Resampled
    at_risk: Callable[[Query], np.ndarray]
    reach: Callable[[np.ndarray], np.ndarray]
    bandwidth: Callable[[Query], np.ndarray] | None = None

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.query
        if query is None:
            return self.general.limits(target, level, simultaneous)
        if query.what in ("survival", "incidence") and target.through:
            return mapped(target.through[1], self.limits(target.through[0], level, simultaneous))
        if query.what == "time_lost":
            mean = self.limits(target.asking(what="mean"), level, simultaneous)
            return mapped(lambda lived: np.maximum(query.points - lived, 0), mean)
        band = self.general.limits(target, level, simultaneous)
        if query.what == "mean":
            if target.plain:  # a unit's is widened from its estimator's own band
                return band
            return widened_mean(band, target, self.general.estimate, self._hazard_limits(target, level), level)
        if query.what == "quantile":
            band[1] = self._first_crossings(target, query, band[1], level)
        else:
            band[2] = self._raised(target, query, band, level)
        return band

    def _hazard_limits(self, target: Target, level: float) -> Callable[[Query], np.ndarray]:
        family = target.family
        assert family
        return lambda query: self.limits(family.target(query), level, False)[1:]

    def _raised(self, target: Target, query: Query, band: np.ndarray, level: float) -> np.ndarray:
        """The upper limit of the estimate plus an event of exponential weight. With no other it is Poisson's."""
        estimate, lower, upper = band
        jump = self._jump(target, query)
        if query.what == "density":
            jump = jump * np.where(upper > 0, target.asking(what="survival").values(self.general.estimate[None])[0], 1)
        with np.errstate(invalid="ignore"):
            raised = estimate + jump + np.hypot(upper - estimate, (hazard_without_events(1, level) - 1) * jump)
        return towards(upper, np.fmax(raised, upper), fewness(lower, raised, level))

    def _jump(self, target: Target, query: Query) -> np.ndarray:
        """What one more event adds. In a population it is of the kind that adds most."""
        assert target.family
        if target.family.members is None:
            return self._unit_jump(query)
        jumps = []
        for row, (x, counts) in enumerate(target.family.members(query)):
            times = query.times[0, row]
            each = self._unit_jump(replace(query.take(np.full(len(x), row)), x=x, points=times))
            if query.what == "cumulative_hazard":
                each = np.minimum(each, 1)  # no more than all of a member can fail
            jumps.append(((self.reach(x).T * counts) @ np.nan_to_num(each)).max(axis=0) / counts.sum())
        return np.array(jumps)

    @np.errstate(divide="ignore")
    def _unit_jump(self, query: Query) -> np.ndarray:
        if query.what == "cumulative_hazard":
            return 1 / self.at_risk(query)
        assert self.bandwidth
        return 1 / (self.at_risk(query) * 2 * self.bandwidth(query))

    def _first_crossings(self, target: Target, query: Query, usual: np.ndarray, level: float) -> np.ndarray:
        """A quantile's lower limits: where the raised limit of the curve reaches it, if that is before the `usual`."""
        assert target.family
        limits_of = self._hazard_limits(target, level)
        with np.errstate(divide="ignore"):
            goals = -np.log1p(-query.points)

        def is_reached(some: Query, ages: np.ndarray) -> np.ndarray:
            with searching():
                return limits_of(replace(some, what="cumulative_hazard", points=ages))[1] >= goals

        ends = target.family.curves(self.general.estimate[None], query.x).end()[0]
        high = np.minimum(usual, ends) * _JUST_BEFORE
        is_sooner = is_reached(query, high) & (high > query.given[:, None])
        rows, crossings = np.flatnonzero(is_sooner.any(axis=1)), usual.copy()
        if len(rows):
            some = query.take(rows)
            low, high = some.given[:, None], high[rows]
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_late = is_reached(some, middle)
                low, high = np.where(is_late, low, middle), np.where(is_late, middle, high)
            crossings[rows] = np.where(is_sooner[rows], low, usual[rows])
        return crossings


def in_own_group(x: np.ndarray) -> np.ndarray:
    """The `reach` of curves by group."""
    return x[:, :1] == np.unique(x[:, 0])


def in_all(x: np.ndarray) -> np.ndarray:
    """The `reach` of curves that share a baseline."""
    return np.ones((len(x), 1))
