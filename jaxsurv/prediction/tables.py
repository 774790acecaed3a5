"""Curves that are tables of the cumulative hazard: steps, or straight lines between grid points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from jaxsurv import limits
from jaxsurv.data.response import TIE
from jaxsurv.prediction.curves import Curves


@dataclass(frozen=True)
class Table:
    """A cumulative hazard for each draw. Column k holds from `times[k]`, and `times[0]` is 0.

    An infinite jump is counted apart from the finite ones, so that the curve can start again, given
    survival past it.

    Attributes:
        times: The grid.
        starts: The least query time at which each column applies; it settles ties.
        level: The sum of the finite jumps, shape (draws, times).
        fatal: The number of infinite jumps so far.
        end: The last age observed.
        linear: Whether to interpolate, not to step.
    """

    times: np.ndarray
    starts: np.ndarray
    level: np.ndarray
    fatal: np.ndarray
    end: float
    linear: bool = False

    @classmethod
    def of_steps(cls, times: np.ndarray, jumps: np.ndarray, end: float, just_after: np.ndarray | bool = False) -> Self:
        """Jumps at `times` or, where `just_after`, an instant later."""
        starts = np.where(just_after, np.nextafter(times * (1 + TIE), np.inf), times * (1 - TIE))
        jumps = np.pad(jumps, ((0, 0), (1, 0)))
        fatal = np.isinf(jumps)
        level = np.cumsum(np.where(fatal, 0, jumps), axis=1)
        starts = np.maximum.accumulate(np.r_[0, starts])
        return cls(np.r_[0, times], starts, level, np.cumsum(fatal, axis=1, dtype=np.int32), end)

    @classmethod
    def of_intervals(cls, ends: np.ndarray, jumps: np.ndarray, end: float, mass_at: str) -> Self:
        """Jumps within (left, right] pairs: just after the "left" ends, or at the "right" ones."""
        if mass_at == "right":
            return cls.of_steps(ends[:, 1], jumps, end)
        return cls.of_steps(ends[:, 0], jumps, end, just_after=ends[:, 0] < ends[:, 1])

    @classmethod
    def of_lines(cls, times: np.ndarray, level: np.ndarray) -> Self:
        """Values on a grid from 0. Once infinite they stay so."""
        fatal = np.isinf(level)
        level = np.maximum.accumulate(np.where(fatal, 0, level), axis=1)
        return cls(times, times, level, np.cumsum(fatal, axis=1, dtype=np.int32), times[-1], linear=True)

    def _pick(self, values: np.ndarray, column: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values))[:, None, None], column]

    def _column(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, times, side="right") - 1

    def slope(self, times: np.ndarray) -> np.ndarray:
        cell = np.minimum(self._column(times), len(self.times) - 2)
        rise = self._pick(self.level, cell + 1) - self._pick(self.level, cell)
        return np.where(times > self.end * (1 + TIE), 0, rise / np.diff(self.times)[cell])

    def _at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.minimum(times, self.end) if self.linear else times
        column = self._column(times)
        level = self._pick(self.level, column)
        if self.linear:
            level = level + self.slope(times) * (times - self.times[column])
        return level, self._pick(self.fatal, column)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        (early, early_fatal), (late, late_fatal) = self._at(given), self._at(times)
        return np.where(late_fatal > early_fatal, np.inf, late - early)

    def reach(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        spent, fatal = self._at(given)
        target, last = spent + levels * (1 - 1e-12), len(self.times) - 1
        below = np.broadcast_to(self._column(given), target.shape)  # the last column short of the target
        for power in range(last.bit_length(), -1, -1):
            trial = np.minimum(below + (1 << power), last)
            short = (self._pick(self.level, trial) < target) & (self._pick(self.fatal, trial) == fatal)
            below = np.where(short, trial, below)
        above = np.minimum(below + 1, last)
        found = self.times[above]
        if self.linear:
            excess, slope = self._pick(self.level, above) - target, self.slope(self.times[below])
            found = found - np.where(excess > 0, excess / np.where(slope > 0, slope, np.inf), 0)
        return np.where(levels == 0, given, np.where(below == last, np.inf, np.maximum(found, given)))

    def area(self, given: np.ndarray, horizon: np.ndarray, risk: np.ndarray) -> np.ndarray:
        total = 0.0 * (given + horizon + risk)
        grid = np.r_[self.times, np.inf]
        for block in limits.blocks(len(self.times), max(total.size, len(self.level) * total.shape[1])):
            low, high = (np.clip(edge[block], given, horizon) for edge in (grid[:-1], grid[1:]))
            for node in (0.5 - 12**-0.5, 0.5 + 12**-0.5):  # two-point Gauss-Legendre in each cell
                survival = np.exp(-risk * self.between(given, low + node * (high - low)))
                total = total + (survival * (high - low)).sum(axis=2, keepdims=True) / 2
        return total


@dataclass(frozen=True)
class TableCurves(Curves):
    """Each row follows one of some tables.

    Attributes:
        tables: The tables.
        which: The table of each row.
        risk: What multiplies each row's hazard.
        stretch: What multiplies each row's lifetime.
    """

    tables: list[Table]
    which: np.ndarray
    risk: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1)))
    stretch: np.ndarray = field(default_factory=lambda: np.ones((1, 1, 1)))

    def _map(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """Apply a method of `Table` to each table's rows."""
        result = np.empty((len(self.tables[0].level), len(self.which), max(a.shape[2] for a in arrays)))
        for table in np.unique(self.which):
            rows = np.flatnonzero(self.which == table)
            result[:, rows] = function(self.tables[table], *(a[:, rows] if a.shape[1] > 1 else a for a in arrays))
        return result

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.risk * self._map(Table.between, given / self.stretch, times / self.stretch)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.risk / self.stretch * self._map(Table.slope, times / self.stretch)

    def reach(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.stretch * self._map(Table.reach, given / self.stretch, levels / self.risk)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.stretch * self._map(Table.area, given / self.stretch, horizon / self.stretch, self.risk)

    def end(self) -> np.ndarray:
        return self.stretch * np.array([table.end for table in self.tables])[self.which][None, :, None]
