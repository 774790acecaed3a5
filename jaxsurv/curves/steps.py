"""Curves that are tables of the cumulative hazard: steps, or straight lines between grid points."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from jaxsurv import caps
from jaxsurv.core.regression.predictors import LOG_WEIGHTS, NODES
from jaxsurv.curves.smooth import FAR, NO_DISCOUNT, Curves, first_reaching, present_value
from jaxsurv.formula.response import TIE

_MANY_RISKS = 200  # rows of one table, beyond which their areas are interpolated


def of_rows(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Some rows of an array with the axes of `Curves`."""
    return values[:, rows] if values.shape[1] > 1 else values


@dataclass(frozen=True)
class Table:
    """A cumulative hazard for each draw. Column k holds from `times[k]`, and `times[0]` is 0.

    An infinite jump is counted apart from the finite ones, so that the curve can start again, given
    survival past it. A unit of age 0 is new, so a jump at time 0 still lies ahead of it.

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
        shape = len(jumps), jumps.shape[1] + 1
        level, fatal = np.zeros(shape), np.zeros(shape, np.int32)
        if (is_fatal := np.isinf(jumps)).any():
            np.cumsum(is_fatal, axis=1, out=fatal[:, 1:])
            jumps = np.where(is_fatal, 0, jumps)
        np.cumsum(jumps, axis=1, out=level[:, 1:])
        return cls(np.r_[0, times], np.maximum.accumulate(np.r_[0, starts]), level, fatal, end)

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

    def _passed(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`_at`, for an age that has been survived."""
        level, fatal = self._at(given)
        if self.linear:
            return level, fatal
        return np.where(given > 0, level, 0), np.where(given > 0, fatal, 0)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        (early, early_fatal), (late, late_fatal) = self._passed(given), self._at(times)
        return np.where(late_fatal > early_fatal, np.inf, late - early)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        cumulative, fatal = self._passed(given)
        target = cumulative + levels * (1 - 1e-12)
        last = len(self.times) - 1
        first = np.where(given > 0, self._column(given), 0)
        below = np.broadcast_to(first, target.shape)  # the last column short of the target
        for power in range(last.bit_length(), -1, -1):
            trial = np.minimum(below + (1 << power), last)
            short = (self._pick(self.level, trial) < target) & (self._pick(self.fatal, trial) == fatal)
            below = np.where(short, trial, below)
        above = np.minimum(below + 1, last)
        crossings = self.times[above]
        if self.linear:
            excess, slope = self._pick(self.level, above) - target, self.slope(self.times[below])
            crossings = crossings - np.maximum(excess, 0) / np.where(slope > 0, slope, np.inf)
        return np.where(levels == 0, given, np.where(below == last, np.inf, np.maximum(crossings, given)))

    def area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray, risk: np.ndarray) -> np.ndarray:
        """Discounted at `rate`."""
        if risk.shape[1] > _MANY_RISKS and not any(np.ptp(each, axis=1).any() for each in (given, horizon, rate)):
            # The area is so smooth in the log risk that ten nodes for each unit of that give it to rounding error.
            logs = np.log(risk[..., 0])
            middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2 + 1e-3
            if (count := 16 + 20 * half) < risk.shape[1] / 2:
                nodes = chebyshev.chebpts1(int(count))
                risks = np.exp(middle + half * nodes)[None, :, None]
                areas = self._summed_area(given[:, :1], horizon[:, :1], rate[:, :1], risks)
                series = chebyshev.chebfit(nodes, areas[..., 0].T, len(nodes) - 1)
                found = chebyshev.chebval((logs - middle) / half, series[..., None], tensor=False)[..., None]
                return found.clip(0, np.maximum(horizon - given, 0))
        return self._summed_area(given, horizon, rate, risk)

    def _summed_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray, risk: np.ndarray) -> np.ndarray:
        total = 0.0 * (given + horizon + risk)
        grid = np.r_[self.times, np.inf]
        nodes = (0.5 - 12**-0.5, 0.5 + 12**-0.5) if self.linear else (0.5,)  # Gauss-Legendre in each cell
        for block in caps.blocks(
            np.searchsorted(self.times, horizon.max(), "right"), max(total.size, len(self.level) * total.shape[1])
        ):
            low, high = (np.clip(edge[block], given, horizon) for edge in (grid[:-1], grid[1:]))
            worth = np.exp(-rate * (low - given)) * present_value(high - low, rate) if rate.any() else high - low
            for node in nodes:
                survival = np.exp(-risk * self.between(given, low + node * (high - low)))
                total = total + (survival * worth).sum(axis=2, keepdims=True) / len(nodes)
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

    def take(self, rows: slice) -> Self:
        """Those of some rows, with the same tables."""
        risk, stretch = (of_rows(each, rows) for each in (self.risk, self.stretch))
        return replace(self, which=self.which[rows], risk=risk, stretch=stretch)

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

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.stretch * self._map(Table.inverse, given / self.stretch, levels / self.risk)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.discounted_area(given, horizon, NO_DISCOUNT)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        stretch = self.stretch
        return stretch * self._map(Table.area, given / stretch, horizon / stretch, rate * stretch, self.risk)

    def end(self) -> np.ndarray:
        return self.stretch * np.array([table.end for table in self.tables])[self.which][None, :, None]

    def steps(self) -> np.ndarray | None:
        if self.tables[0].linear:
            return None
        return np.unique(np.concatenate([t.times[1:][np.diff(t.level[0] + t.fatal[0]) > 0] for t in self.tables]))


@dataclass(frozen=True)
class MixedSteps(Curves):
    """The mean of step curves whose `risk` is multiplied by exp(`spread` times a standard normal)."""

    centre: TableCurves
    spread: np.ndarray

    def take(self, rows: slice) -> Self:
        """Those of some rows."""
        return replace(self, centre=self.centre.take(rows), spread=of_rows(self.spread, rows))

    def _mixed(self, cumulative_hazard: np.ndarray) -> np.ndarray:
        """From the cumulative hazard at the centre to that of the mean curve."""
        failed, left = np.zeros((2, *np.broadcast_shapes(cumulative_hazard.shape, self.spread.shape)))
        for node, weight in zip(NODES, np.exp(LOG_WEIGHTS), strict=True):
            at_node = cumulative_hazard * np.exp(self.spread * node)
            failed, left = failed - weight * np.expm1(-at_node), left + weight * np.exp(-at_node)
        with np.errstate(divide="ignore", invalid="ignore"):  # each is precise where it is small
            return np.where(failed < 0.5, -np.log1p(-failed), -np.log(np.maximum(left, 1e-300)))

    def _passed(self, given: np.ndarray) -> np.ndarray:
        """The cumulative hazard at the centre that a unit of this age has survived."""
        return np.where(given > 0, self.centre.between(0 * given, given), 0)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._mixed(self.centre.between(0 * given, times)) - self._mixed(self._passed(given))

    def expected_events(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.centre.between(given, times) * np.exp(self.spread**2 / 2)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        grid = np.r_[1 / FAR[::-1], FAR][None, None]
        goals = self._mixed(self._passed(given)) + levels
        at_centre = first_reaching(self._mixed, goals, grid, self._mixed(grid)) * (1 - 1e-11)
        return np.where(levels == 0, given, np.maximum(self.centre.inverse(0 * given, at_centre), given))

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.discounted_area(given, horizon, NO_DISCOUNT)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        total = 0.0
        passed = self._passed(given)
        for node, log_weight in zip(NODES, LOG_WEIGHTS, strict=True):
            factor = np.exp(self.spread * node)
            share = np.exp(log_weight - passed * factor + self._mixed(passed))  # among those that survive to `given`
            at_node = replace(self.centre, risk=self.centre.risk * factor)
            total = total + share * at_node.discounted_area(given, horizon, rate)
        return np.asarray(total)

    def steps(self) -> np.ndarray | None:
        return self.centre.steps()

    def end(self) -> np.ndarray:
        return self.centre.end()
