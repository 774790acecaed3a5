"""Limits for the occupancy of a state and the time spent in it, and where few units or events are behind them."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import present_value
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.floor import FEW_EVENTS, hazard_without_events
from jaxsurv.limits.general import NORMAL_DRAWS, Percentiles, Refinement, Uncertainty
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.rare import widest
from jaxsurv.limits.steps import AtRisk, RiskSet, StepBand


def in_state(sample: Sample, state: int | None, group: np.ndarray | None = None) -> AtRisk:
    """The units in one state, or in any. Given each row's `group`, only those in the one that is asked about."""
    assert sample.states is not None
    is_there = np.ones(len(sample.states), bool) if state is None else sample.states[:, 0] == state
    groups = np.zeros(len(is_there)) if group is None else group

    def at_risk(query: Query) -> np.ndarray:
        counts, asked = np.zeros(query.times.shape[1:]), np.zeros(len(query.x)) if group is None else query.x[:, 0]
        for each in np.intersect1d(asked, groups[is_there]):
            units, rows = RiskSet.of(sample, is_there & (groups == each)), asked == each
            counts[rows] = units.at_risk(query.ages[0, rows], query.times[0, rows])
        return counts

    return at_risk


def subjects_if_few(sample: Sample, general: Uncertainty, origin: int | None, state: int) -> float | None:
    """Their number, if a flexible model saw very few enter a state, from the `origin` or from any."""
    assert sample.states is not None and sample.subjects is not None
    is_entry = sample.failed & (sample.states[:, 1] == state) & (origin is None or sample.states[:, 0] == origin)
    if not (isinstance(general, Normal) and np.isfinite(general.linear_from)) or sample.counts @ is_entry >= FEW_EVENTS:
        return None
    return float(sample.counts[np.unique(sample.subjects, return_index=True)[1]].sum())


@dataclass(frozen=True)
class Emptied:
    """Limits for an estimate in which all who are in a state leave it, before others come.

    Those jumps are infinite and have no variance, though one or two units may be all that is behind them. So the
    limits also hold those of the estimate in which as many stay as the exact binomial bound allows.

    Attributes:
        usual: The limits that take the jumps as they are.
        entries: Those jumps' places in the estimate.
        units: How many left at each.
    """

    usual: Uncertainty
    entries: np.ndarray
    units: np.ndarray

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band, other = (self.usual.limits(each, level, simultaneous) for each in (target, self._staying(target, level)))
        return np.stack([band[0], np.fmin(band[1], other[1]), np.fmax(band[2], other[2])])

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        firsts, seconds = ((each, self._staying(each, level)) for each in (a, b))
        tables = np.array([self.usual.difference(u, v, scale, level, simultaneous) for u in firsts for v in seconds])
        estimates, lower, upper, p_values = tables.swapaxes(0, 1)
        p_value = np.where((np.sign(estimates) == np.sign(estimates[0])).all(axis=0), np.fmax.reduce(p_values), 1)
        return np.stack([estimates[0], np.fmin.reduce(lower), np.fmax.reduce(upper), p_value])

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self.usual.draws(seed, count)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return self.usual.size(query, simultaneous)

    def _staying(self, target: Target, level: float) -> Target:
        def values(estimates: np.ndarray) -> np.ndarray:
            estimates = estimates.copy()
            estimates[:, self.entries] = -np.log1p(-(((1 - level) / 2) ** (1 / self.units)))
            return target.values(estimates)

        through = target.through and (self._staying(target.through[0], level), target.through[1])
        return replace(target, values=values, through=through)


@dataclass(frozen=True)
class StateLimits(Refinement):
    """An occupancy that only rises or falls has the limits of a survival. Those bound the others, and the times.

    Attributes:
        general: The fit's uncertainty.
        is_absorbing: Whether the state is, so that its occupancy only rises.
        at_risk: For step curves, gives the units in the first state. Until one of them has moved, they bound the share
            that might have. It is None for smooth curves, and for a state that cannot be reached.
        few_among: The number of subjects, if too few of them entered the state to show a flexible hazard's shape. The
            upper limit is then never below the bound for none.
        onward: For steps, the band of the time until a unit is in this state or a later one; or, if it `is_start`,
            until it leaves.
        is_start: Whether the units begin in the state.
        is_monotone: Whether that band is the occupancy's own, and not only a bound.
    """

    general: Uncertainty
    is_absorbing: bool
    at_risk: AtRisk | None
    few_among: float | None = None
    onward: StepBand | None = None
    is_start: bool = False
    is_monotone: bool = False

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.plain
        if self.onward is None or query is None:
            return self._usual(target, level, simultaneous)
        curve = replace(query, what="cumulative_hazard", discount=0.0)
        least, most = -np.expm1(-self.onward.limits(curve, level, simultaneous))
        if query.what not in AREAS and self.is_monotone:
            estimate = target.values(self.onward.estimate[None])[0]
            lower, upper = (1 - most, 1 - least) if self.is_start else (least, most)
        else:
            estimate, lower, upper = self._usual(target, level, simultaneous)
            whole = _whole(query)
            with np.errstate(invalid="ignore"):
                if self.is_start:
                    lower = np.fmax(lower, whole * (1 - most))
                else:
                    upper = np.fmin(upper, whole * most)
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])

    def _usual(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        rises = self.is_absorbing and target.query is not None and target.query.what not in AREAS
        band = self.general.limits(target if rises else replace(target, query=None), level, simultaneous)
        if not rises and isinstance(self.general, Normal) and self.general.is_curved:
            drawn = Percentiles(self.general.draws(0), self.general.estimate)
            band = widest(band, drawn.limits(target, level, simultaneous))
        query = target.plain
        if query is None:
            return band
        whole = _whole(query)
        if self.few_among:
            share = -np.expm1(-hazard_without_events(self.few_among, level)) * (query.times > query.ages)[0]
            band[2] = np.maximum(band[2], np.where(np.isfinite(whole), share * whole, 0))
        if self.at_risk is None:
            return band
        with np.errstate(divide="ignore"):
            most = whole * -np.expm1(-hazard_without_events(1, level) / self.at_risk(query))
        is_certain = band[1] == band[2]
        band[1] = np.where(is_certain, np.maximum(band[0] - most, 0), band[1])
        band[2] = np.where(is_certain, np.minimum(band[0] + most, whole), band[2])
        return band

    def size(self, query: Query | None, simultaneous: bool) -> int:
        size = self.general.size(query if self.is_absorbing else None, simultaneous)
        return max(size, NORMAL_DRAWS) if isinstance(self.general, Normal) and self.general.is_curved else size


def _whole(query: Query) -> np.ndarray | float:
    """The most that an occupancy or a time in a state can be."""
    return present_value(query.times - query.ages, query.discount)[0] if query.what in AREAS else 1.0
