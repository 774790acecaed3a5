"""How many of some units will fail, and which.

Counts have a last axis of windows: from now to each horizon, and then from each horizon to the next.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxsurv import limits
from jaxsurv.data.merging import distinct_rows
from jaxsurv.prediction import renewal
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query

_FUTURES = 2000  # at least this many are simulated
_UNPOOLED = 200  # distinct units that are simulated one by one
_CLASSES = 48  # of equal width in age, cut again into as many of equal size


@dataclass(frozen=True)
class Fleet:
    """Units, whose query's points are the horizons, and how many each row stands for."""

    units: Query
    counts: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, units=self.units.take(rows), counts=self.counts[rows])

    def merged(self) -> tuple[Self, np.ndarray]:
        """The distinct units, and the position of each row among them."""
        first, positions = distinct_rows([*self.units.x.T, self.units.given])
        return replace(self, units=self.units.take(first), counts=np.bincount(positions, self.counts)), positions

    def pooled(self) -> Self:
        """Units with the same covariates and nearly the same age as one class, at their mean age."""
        fleet = self.take(np.flatnonzero(self.counts)).merged()[0]
        ages, counts = fleet.units.given, fleet.counts
        if len(ages) <= _UNPOOLED or not np.ptp(ages):
            return fleet
        edges = np.r_[np.linspace(ages.min(), ages.max(), _CLASSES), np.quantile(ages, np.linspace(0, 1, _CLASSES))]
        first, positions = distinct_rows([*fleet.units.x.T, np.searchsorted(np.sort(edges), ages).astype(float)])
        totals = np.bincount(positions, counts)
        units = replace(fleet.units.take(first), given=np.bincount(positions, counts * ages) / totals)
        return replace(fleet, units=units, counts=totals)


class Tally(NamedTuple):
    """The failures of some units in each window: those expected, and those of each simulated future."""

    expected: np.ndarray
    futures: np.ndarray


def count_failures(
    family: CurveFamily,
    estimates: np.ndarray,
    draws: np.ndarray,
    fleet: Fleet,
    groups: list[np.ndarray],
    renews: bool,
    rng: np.random.Generator,
) -> tuple[list[Tally], np.ndarray]:
    """A tally for each group of rows, and each row's risk by each horizon.

    The expectation is the mean over `estimates`. The futures are simulated under `draws`, which all groups
    share, so the groups' tallies add up to the fleet's.
    """
    spans, repeats = fleet.units.points, -(-_FUTURES // len(draws))
    cells = max(len(fleet.counts), 2 * repeats * len(draws) * len(groups)) * len(spans)
    limits.require_cells(cells, "The forecast", "Use fewer horizons.")
    (distinct, positions), pools = fleet.merged(), [fleet.take(rows).pooled() for rows in groups]
    steps = renewal.steps(family, estimates, distinct.units) if renews else 1
    limits.require_work(len(estimates), len(distinct.counts) * len(spans))
    limits.require_work(len(draws), sum(len(pool.counts) for pool in pools) * len(spans) * steps)

    risk, tallies = np.empty((len(distinct.counts), len(spans))), []
    for rows in _blocks(distinct, len(estimates) * len(spans)):
        risk[rows] = _risks(family, estimates, distinct.units.take(rows)).mean(axis=0)
    risk = risk[positions]
    for rows, pool in zip(groups, pools, strict=True):
        expected = fleet.counts[rows] @ risk[rows]
        if renews:
            expected = expected + _renewed(family, estimates, pool, steps).later.mean(axis=0)
            futures = renewal.draw_counts(_renewed(family, draws, pool, steps), repeats, rng)
        else:
            futures = _simulate(family, draws, pool, repeats, rng)
        tallies.append(Tally(renewal.in_windows(expected), futures.reshape(-1, 2 * len(spans))))
    return tallies, risk


def _blocks(fleet: Fleet, cost: int) -> list[np.ndarray]:
    return [np.arange(rows.start, rows.stop) for rows in limits.blocks(len(fleet.counts), cost)]


def _risks(family: CurveFamily, estimates: np.ndarray, units: Query) -> np.ndarray:
    return np.clip(1 - family.curves(estimates, units.x).survival(units.ages, units.ages + units.points), 0, 1)


def _simulate(
    family: CurveFamily, draws: np.ndarray, pool: Fleet, repeats: int, rng: np.random.Generator
) -> np.ndarray:
    """Failures in `repeats` futures for each draw, if no unit is replaced. A fraction of a unit is one by chance."""
    failures = np.zeros((repeats, len(draws), len(pool.units.points)))
    for block in limits.blocks(len(pool.counts), failures.size, limits.BLOCK):  # one size, so one stream, on any device
        rows = np.arange(block.start, block.stop)
        risk, counts = _risks(family, draws, pool.units.take(rows)), pool.counts[rows]
        chance = rng.random((repeats, *risk.shape[:2], 1))
        risk = np.maximum.accumulate(risk, axis=2)
        if (counts == 1).all():
            failures += (chance < risk).sum(axis=2)
            continue
        shares = np.diff(risk, prepend=0, append=1)
        units = np.floor(counts + chance[..., 0]).astype(np.int64)
        failures += rng.multinomial(units, shares)[..., :-1].sum(axis=2).cumsum(axis=2)
    return renewal.in_windows(failures)


def _renewed(family: CurveFamily, estimates: np.ndarray, pool: Fleet, steps: int) -> renewal.Moments:
    """The moments of a fleet's count under each estimate, if every failed unit is replaced."""
    horizons = len(pool.units.points)
    totals = renewal.Moments(*(np.zeros((len(estimates), horizons * width)) for width in (1, 2, 2)))
    for some in limits.blocks(len(estimates), 8 * steps):
        for rows in _blocks(pool, len(estimates[some]) * (8 * steps + 2 * horizons)):
            units = pool.units.take(rows)
            found = renewal.moments(family, estimates[some], units, _risks(family, estimates[some], units), steps)
            for total, part in zip(totals, found, strict=True):
                total[some] += pool.counts[rows] @ part
    return totals
