"""The curves of competing causes whose cumulative hazards are step functions."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.table_curves import Table, TableCurves

_MOST_STEPS = 256  # on which draws are evaluated, since only their differences matter


def _lie_ahead(times: np.ndarray, given: float) -> np.ndarray:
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
        is_later = _lie_ahead(self.times, given)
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
        return self._from(given).between(given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._from(given).inverse(given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self._from(given).area(given, horizon)

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return TableCurves([unit.of_hazard(self.position) for unit in self.units], self.which).between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return all_causes(self.units, self.which).survival(given, times)

    def _from(self, given: np.ndarray) -> TableCurves:
        """An incidence starts afresh at the age survived, which is one for each row."""
        if not given.any():
            return TableCurves(self.tables, self.which)
        ages = np.broadcast_to(given, (1, len(self.which), 1)).ravel()
        tables = [self.units[i].of_incidence(self.position, age) for i, age in zip(self.which, ages, strict=True)]
        return TableCurves(tables, np.arange(len(tables)))


@dataclass(frozen=True)
class RegressionSteps(Curves):
    """Causes that each have step curves of their own for every row: all together, or the one at `position`."""

    causes: list[Curves]
    times: np.ndarray
    position: int | None = None

    def _steps(self, given: float, times: np.ndarray) -> np.ndarray:
        """The causes' rises from `given` to each of these ages in turn, shape (causes, draws, rows, times)."""
        start, ages = np.full((1, 1, 1), given), np.r_[given, times][None, None]  # never empty
        return np.array([np.diff(cause.between(start, ages)[..., 1:], prepend=0) for cause in self.causes])

    @cached_property
    def _tables(self) -> TableCurves:
        jumps, ends = self._steps(0.0, self.times), self.end().ravel()
        units = [CauseSteps(self.times, jumps[:, :, row], end, in_turn=False) for row, end in enumerate(ends)]
        rows = np.arange(len(units))
        return all_causes(units, rows) if self.position is None else OneStepCause.of(self.position, units, rows)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self.position is None:
            return np.sum([cause.between(given, times) for cause in self.causes], axis=0)
        if np.ptp(given) or (times != times[:1, :1]).any():
            return self._tables.between(given, times)
        # With the same ages for all rows, the incidence is one pass over all of them.
        asked, age = times[0, 0] * (1 + TIE), given.item(0)
        grid = self.times[_lie_ahead(self.times, age) & (self.times <= asked.max())]
        if len(self.causes[0].between(given, given)) > 1:
            grid = np.union1d(grid[:: 1 + len(grid) // _MOST_STEPS], asked[_lie_ahead(asked, age)])
        jumps = self._steps(age, grid)
        steps = CauseSteps(grid, jumps.reshape(len(jumps), jumps.shape[1] * jumps.shape[2], -1), np.inf, in_turn=False)
        incidence = np.pad(np.cumsum(steps.alive_before(0) * steps.chance(self.position), axis=1), ((0, 0), (1, 0)))
        with np.errstate(divide="ignore"):
            values = -np.log1p(-np.minimum(incidence[:, np.searchsorted(grid, asked, side="right")], 1))
        return values.reshape(*jumps.shape[1:3], -1)

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return (self if self.position is None else self.causes[self.position]).between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return RegressionSteps(self.causes, self.times).survival(given, times)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._tables.inverse(given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self._tables.area(given, horizon)

    def steps(self) -> np.ndarray:
        return self.times

    def end(self) -> np.ndarray:
        return np.min(np.broadcast_arrays(*(cause.end() for cause in self.causes)), axis=0)
