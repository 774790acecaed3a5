"""The curves of competing causes, with smooth hazards or with steps: of all together, and of each."""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self, cast

import numpy as np

from jaxsurv import caps
from jaxsurv.core.causes.intervals import log_shares
from jaxsurv.core.states.graph import LOWER_ORDER, panel_edges
from jaxsurv.curves.smooth import NEW, Curves, SearchedCurves, first_reaching
from jaxsurv.curves.steps import MixedSteps, Table, TableCurves, of_rows
from jaxsurv.formula.response import TIE
from jaxsurv.tables.merging import distinct_rows

CAUSE_COST = 200  # the numbers that the quadrature of one row holds for each draw and cause
_TOLERANCE = 1e-5  # of a cause's share by a rule of lower order than the one that is used
_MOST_SPLITS = 250
_FOREVER = 1e100
_NEGLIGIBLE = 1e-14  # a survival
_LEVELS = np.r_[np.logspace(-10, -3, 8), 0.004, 0.015, 0.04, np.geomspace(0.08, 8, 12), 13, 22, 40][None, None]
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)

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
    """One cause among all. Its survival is one less its incidence, and its hazard is that of the units alive.

    Attributes:
        whole: All the causes.
        position: This one's among them.
        shape: The numbers of draws and rows.
    """

    whole: AllCauses
    position: int
    shape: tuple[int, int]

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log1p(-np.minimum(self._incidence(given, times), 1))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.whole.causes[self.position].hazard(times)

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.whole.causes[self.position].between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.whole.survival(given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        grid = self._grid(given, np.inf)
        goals = -np.expm1(-levels)
        grid = np.concatenate([given + 1e-30 * (grid[..., :1] - given), grid], axis=2)
        ages = first_reaching(
            lambda times: self._incidence(given, times), goals, grid, self._incidence(given, grid), 1e-10
        )
        return np.where(goals == 0, given, np.where(goals == 1, np.inf, ages))

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        """A failure of this cause loses the time from it to the horizon."""
        edges = self._grid(given, horizon)
        half = np.diff(np.log(edges))[..., None] / 2
        nodes = (edges[..., :-1, None] * np.exp(half * (1 + _NODES))).reshape(*self.shape, -1)
        alive = self.alive(given, nodes)
        density = np.where(alive > 0, self.hazard(nodes), 0) * alive
        lost = density * nodes * (half * _NODE_WEIGHTS).reshape(nodes.shape) * np.maximum(horizon - nodes, 0)
        return horizon - given - lost.sum(axis=2, keepdims=True)

    def _grid(self, given: np.ndarray, horizon: np.ndarray | float) -> np.ndarray:
        """Ages that the cumulative hazard of all causes marks out, up to where nobody is left."""
        return np.clip(np.minimum(self.whole.inverse(given, _LEVELS), horizon), 1e-250, _FOREVER)

    def _incidence(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        times = np.minimum(np.maximum(times, given), _FOREVER)
        if given.shape[2] > 1:
            return self._within(given, given, times)
        order = np.argsort(times, axis=2)
        stops = np.take_along_axis(times, order, 2)
        starts = np.concatenate([np.broadcast_to(given, stops[..., :1].shape), stops[..., :-1]], axis=2)
        return np.take_along_axis(np.cumsum(self._within(given, starts, stops), axis=2), np.argsort(order, axis=2), 2)

    def _within(self, given: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The chance of this cause in each stretch of ages. A stretch is split until it is exact in all draws."""
        starts, stops = np.broadcast_arrays(starts, stops, given)[:2]
        shares = np.zeros((*self.shape, starts.shape[2]))
        most = max(1, caps.BLOCK // (self.shape[0] * self.shape[1] * len(self.whole.causes) * 8))
        waiting = [(starts, stops, np.arange(starts.shape[2]), 0)]
        while waiting:
            low, high, owners, depth = waiting.pop()
            if len(owners) > most:
                waiting.append((low[..., most:], high[..., most:], owners[most:], depth))
                low, high, owners = low[..., :most], high[..., :most], owners[:most]
            chance, is_rough = self._one_rule(given[..., owners] if given.shape[2] > 1 else given, low, high)
            split = is_rough.any(axis=(0, 1)) & (depth < _MOST_SPLITS)
            np.add.at(shares.T, owners[~split], chance[..., ~split].T)
            if split.any():
                low, high = low[..., split], high[..., split]
                middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 8)
                waiting.append(
                    (np.dstack([low, middle]), np.dstack([middle, high]), np.tile(owners[split], 2), depth + 1)
                )
        return shares

    def _one_rule(self, given: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chance of this cause in each stretch, and whether the stretch is too long for the rule."""
        edges = panel_edges(low, high, 4)
        origin = np.tile(given, 5) if given.shape[2] > 1 else given
        reached = np.array(
            [np.split(cause.between(origin, np.dstack(list(edges))), 5, 2) for cause in self.whole.causes]
        )
        reached = np.clip(np.nan_to_num(reached, nan=_FOREVER), 0, _FOREVER)
        cumulative = np.maximum(np.diff(reached, axis=1), 0)
        alive = np.exp(-reached[:, 0].sum(axis=0))
        total = cumulative.sum(axis=(0, 1))
        shares, rough = np.exp(log_shares(cumulative)), np.exp(log_shares(cumulative, LOWER_ORDER))
        is_rough = (alive * np.abs(shares - rough) > _TOLERANCE * shares + 1e-10).any(axis=0) | (total > 2)
        return alive * -np.expm1(-total) * shares[self.position], is_rough & (alive > _NEGLIGIBLE)


def lie_ahead(times: np.ndarray, given: np.ndarray | float) -> np.ndarray:
    """Which times a unit of this age has yet to survive. A new one has all before it, 0 too."""
    return (times * (1 - TIE) > given) | (given == 0)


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
