"""The curves of competing causes, which are those of one transient state: of all together, and of each.

An incidence is the occupancy of the cause's own state. For steps that is a cumulative sum, which needs no matrices, and
makes a table that many rows and starting ages can share.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self, cast

import numpy as np

from jaxsurv import caps
from jaxsurv.core.states.graph import Graph
from jaxsurv.curves.smooth import NEW, Curves, SearchedCurves
from jaxsurv.curves.states import SmoothStates, lie_ahead
from jaxsurv.curves.steps import MixedSteps, Table, TableCurves, of_rows
from jaxsurv.formula.response import TIE
from jaxsurv.tables.merging import distinct_rows

_FEW_ALIVE = 1e-3  # a survival, to divide by which would magnify rounding errors
_RUNS = 256  # into which a regression's many steps are gathered


@dataclass(frozen=True)
class AllCauses(SearchedCurves):
    """The lifetime that ends with the first of the `causes`."""

    causes: list[Curves]
    unit: float

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.sum([cause.between(given, times) for cause in self.causes], axis=0)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return np.sum([cause.hazard(times) for cause in self.causes], axis=0)


@dataclass(frozen=True)
class OneCause(Curves):
    """One cause among the `whole`. Its survival is one less its incidence, and its hazard is among the living."""

    whole: AllCauses
    position: int

    @cached_property
    def _outside(self) -> SmoothStates:
        causes = self.whole.causes
        is_other = np.arange(-1, len(causes)) != self.position
        return SmoothStates(Graph.of_causes(len(causes)), causes, 0, is_other, self.whole.unit)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._outside.between(given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._outside.inverse(given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        """By the time in the cause's own state, which is precise where it is small."""
        return horizon - given - replace(self._outside, counted=~self._outside.counted).area(given, horizon)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.whole.causes[self.position].hazard(times)

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.whole.causes[self.position].between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.whole.survival(given, times)


@dataclass(frozen=True)
class Spared(Curves):
    """One less the incidence of a `cause`, as a survival: its cumulative hazard is not the cause's own."""

    cause: Curves

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.cause.between(given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.cause.inverse(given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.cause.area(given, horizon)

    def end(self) -> np.ndarray:
        return self.cause.end()


@dataclass(frozen=True)
class CauseSteps:
    """The jumps of each cause's cumulative hazard for one unit.

    Attributes:
        times: The ages of the jumps.
        jumps: Shape (causes, draws, times). Their sum is the jump of minus the log of the survival.
        end: The last age observed.
        in_turn: Whether the causes at one age strike one after another, each among the units that those before it
            spared, as in a product limit. Otherwise they divide the failures as their jumps do.
    """

    times: np.ndarray
    jumps: np.ndarray
    end: float
    in_turn: bool

    @cached_property
    def total(self) -> np.ndarray:
        return self.jumps.sum(axis=0)

    def chance(self, cause: int) -> np.ndarray:
        """That a unit alive just before each age fails of this cause there."""
        if self.in_turn:
            return np.exp(-self.jumps[:cause].sum(axis=0)) * -np.expm1(-self.jumps[cause])
        return -np.expm1(-self.total) * self.jumps[cause] / np.where(self.total != 0, self.total, 1)

    def alive_before(self, given: float) -> np.ndarray:
        """The survival from `given` to just before each later age, and 0 at the earlier ones."""
        is_later = lie_ahead(self.times, given)
        cumulative = np.cumsum(np.where(is_later, self.total, 0), axis=1)
        return is_later * np.exp(-np.pad(cumulative, ((0, 0), (1, 0)))[:, :-1])

    def of_all(self) -> Table:
        return Table.of_steps(self.times, self.total, self.end)

    def of_hazard(self, cause: int) -> Table:
        return Table.of_steps(self.times, self.chance(cause) if self.in_turn else self.jumps[cause], self.end)

    def of_incidence(self, cause: int, given: float) -> Table:
        """The table whose survival is one less the incidence from `given` on."""
        rises = self.alive_before(given) * self.chance(cause)
        spared = 1 - np.cumsum(rises, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            jumps = np.where(rises == 0, 0, np.where(spared > 1e-13, np.log1p(rises / spared), np.inf))
        return Table.of_steps(self.times, jumps, self.end)


def all_causes(units: list[CauseSteps], which: np.ndarray) -> TableCurves:
    """The survival from all causes of rows that each follow one of the `units`."""
    return TableCurves([unit.of_all() for unit in units], which)


@dataclass(frozen=True)
class OneStepCause(TableCurves):
    """One cause among all. Its `tables` hold one less its incidence from age 0."""

    units: list[CauseSteps] = field(default_factory=list)
    position: int = 0

    @classmethod
    def of(cls, position: int, units: list[CauseSteps], which: np.ndarray) -> Self:
        return cls([unit.of_incidence(position, 0) for unit in units], which, units=units, position=position)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        if not given.any() or len(self.which) <= len(self.units):
            return self._from(given).between(given, times)
        # Many rows share a curve, and the incidence from a later age follows from that from 0.
        alive = np.where(given > 0, self.alive(NEW, given), 1)
        plain = TableCurves(self.tables, self.which)
        spared = np.where(given > 0, plain.survival(NEW, given), 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            incidence = spared * -np.expm1(-plain.between(given, times)) / alive
            values = np.where(incidence < 1 - 1e-11, -np.log1p(-incidence), np.inf)
        if len(rows := np.flatnonzero((alive < _FEW_ALIVE).any(axis=(0, 2)))):
            ages, later = of_rows(given, rows), of_rows(times, rows)
            values[:, rows] = self._from(ages, rows).between(ages, later)
        return values

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._from(given).inverse(given, levels)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return self._from(given).discounted_area(given, horizon, rate)

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return TableCurves([unit.of_hazard(self.position) for unit in self.units], self.which).between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return all_causes(self.units, self.which).survival(given, times)

    def _from(self, given: np.ndarray, rows: np.ndarray | slice = slice(None)) -> TableCurves:
        """An incidence starts afresh at the age survived, which is one for each of the rows."""
        which = self.which[rows]
        if not given.any():
            return TableCurves(self.tables, which)
        ages = np.broadcast_to(given, (1, len(which), 1)).ravel()
        tables = [self.units[i].of_incidence(self.position, age) for i, age in zip(which, ages, strict=True)]
        return TableCurves(tables, np.arange(len(tables)))


@dataclass(frozen=True)
class RegressionSteps(Curves):
    """Causes that each have step curves of their own for every row: all together, or the one at `position`.

    Every row has its own value at every step, so the rows go through in blocks, which share the baselines' tables.
    """

    causes: list[Curves]
    times: np.ndarray
    position: int | None = None

    @cached_property
    def _centres(self) -> list[TableCurves]:
        """The causes' curves, before any average over a frailty."""
        return [cast(TableCurves, cause.centre if isinstance(cause, MixedSteps) else cause) for cause in self.causes]

    @property
    def _draws(self) -> int:
        return len(self._centres[0].tables[0].level)

    def _blocks(self, steps: int) -> list[slice]:
        return caps.blocks(len(self._centres[0].which), self._draws * steps * 4 * (len(self.causes) + 4))

    def _take(self, rows: slice) -> Self:
        return replace(self, causes=[cast(TableCurves | MixedSteps, cause).take(rows) for cause in self.causes])

    def rises(self, given: float, times: np.ndarray) -> np.ndarray:
        """The causes' rises from `given` to each of these ages in turn, shape (causes, draws, rows, times)."""
        start, ages = np.full((1, 1, 1), given), np.r_[given, times][None, None]  # never empty
        return np.array([np.diff(cause.between(start, ages)[..., 1:], prepend=0) for cause in self.causes])

    @cached_property
    def tables(self) -> TableCurves:
        jumps = self.rises(0.0, self.times)
        ends = self.end().ravel()
        units = [CauseSteps(self.times, jumps[:, :, row], end, in_turn=False) for row, end in enumerate(ends)]
        rows = np.arange(len(units))
        return all_causes(units, rows) if self.position is None else OneStepCause.of(self.position, units, rows)

    def _from_tables(self, method: str, *arrays: np.ndarray) -> np.ndarray:
        """A method of the curves that have a table for each row."""
        blocks = self._blocks(len(self.times))
        if len(blocks) == 1:
            return getattr(self.tables, method)(*arrays)
        each = (getattr(self._take(rows).tables, method)(*(of_rows(a, rows) for a in arrays)) for rows in blocks)
        return np.concatenate(list(each), axis=1)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.position is None:
            return np.sum([cause.between(given, times) for cause in self.causes], axis=0)
        if np.ptp(given) or (times != times[:1, :1]).any():
            return self._from_tables("between", given, times)
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(self._incidence(self.position, given.item(0), times[0, 0] * (1 + TIE)), 1))

    def _incidence(self, position: int, age: float, asked: np.ndarray) -> np.ndarray:
        """With the same ages for all rows, that is one pass over the steps, or over runs of them if they are many."""
        grid = self.times[lie_ahead(self.times, age) & (self.times <= asked.max())]
        leads = None
        if self._draws > 1:
            grid = np.union1d(grid[:: 1 + len(grid) // _RUNS], asked[lie_ahead(asked, age)])
        elif len(grid) > 4 * _RUNS and not any(isinstance(cause, MixedSteps) for cause in self.causes):
            grid, leads, stratum = self._runs(position, age, grid, asked)
        columns = np.searchsorted(grid, asked, side="right")
        incidences = []
        for rows in self._blocks(len(grid)):
            jumps = self._take(rows).rises(age, grid)
            flat = jumps.reshape(len(jumps), jumps.shape[1] * jumps.shape[2], -1)
            steps = CauseSteps(grid, flat, np.inf, in_turn=False)
            chance = steps.chance(position)
            if leads is not None:  # what one cause loses another gains, and never more than it has
                half = np.maximum(steps.total / 2, 1e-300)
                chance *= 1 - np.einsum("crt,crt->rt", flat, leads[:, stratum[rows]]) * np.tanh(half) / half
            incidence = np.pad(np.cumsum(steps.alive_before(0) * chance, axis=1), ((0, 0), (1, 0)))
            incidences.append(incidence[:, columns].reshape(*jumps.shape[1:3], -1))
        return np.concatenate(incidences, axis=1)

    def _runs(
        self, position: int, age: float, grid: np.ndarray, asked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of short runs of the steps, and by how much each cause leads the one at `position` within them.

        A cause that strikes earlier in a run leaves fewer units to the other. Its lead is the share of its rise that
        comes before the other's, less a half. That is the same for all rows of a stratum, so the leads have the shape
        (causes, strata, runs), and come with each row's stratum.
        """
        first, stratum = distinct_rows([centre.which for centre in self._centres])
        start = np.full((1, 1, 1), age)

        def reached(row: int) -> np.ndarray:
            return np.vstack(
                [each.tables[each.which[row]].between(start, grid[None, None])[0] for each in self._centres]
            )

        total = reduce(np.add, (reached(row).sum(axis=0) for row in first))
        by_hazard = np.searchsorted(total, np.linspace(0, total[-1], _RUNS, endpoint=False))
        by_count = np.arange(0, len(grid), len(grid) // _RUNS)
        early = np.geomspace(1, len(grid), _RUNS // 2).astype(int)  # where a unit of high risk fails
        starts = np.unique(np.r_[by_hazard, by_count, early, np.searchsorted(grid, asked, side="right")])
        starts = starts[starts < len(grid)]
        lengths = np.diff(np.r_[starts, len(grid)])
        leads = np.empty((len(self.causes), len(first), len(starts)))
        for at, row in enumerate(first):
            level = reached(row)
            jumps = np.diff(level, prepend=0)
            so_far = level - jumps / 2 - np.repeat((level - jumps)[:, starts], lengths, axis=1)
            rises = np.add.reduceat(jumps, starts, axis=1)
            both = rises * rises[position]
            leads[:, at] = np.add.reduceat(so_far * jumps[position], starts, axis=1) / np.where(both > 0, both, np.inf)
        return grid[starts + lengths - 1], leads - 0.5, stratum

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return (self if self.position is None else self.causes[self.position]).between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return RegressionSteps(self.causes, self.times).survival(given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._from_tables("inverse", given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self._from_tables("area", given, horizon)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return self._from_tables("discounted_area", given, horizon, rate)

    def steps(self) -> np.ndarray:
        return self.times

    def end(self) -> np.ndarray:
        return np.min(np.broadcast_arrays(*(cause.end() for cause in self.causes)), axis=0)
