"""The curve of a population, from those of its units."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv import limits
from jaxsurv.prediction.curves import AREA_COST, Curves
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.tables import TableCurves

_ZERO = np.zeros((1, 1, 1))
_EXACT_AREA = 2_000_000  # units times steps; beyond this the area under a table's average comes from midpoints
_MIDPOINTS = 256


@dataclass(frozen=True)
class Population:
    """Units with encoded covariates `x`, under each row of `estimates`. Arrays have an axis of one row."""

    family: CurveFamily
    estimates: np.ndarray
    x: np.ndarray
    weights: np.ndarray

    def in_parts(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        """A method of this class, for as few draws at a time as let all the units go together.

        A step curve's table is then built once for each draw, however many units there are.
        """
        cost = len(self.x) * (2 * max((a.shape[2] for a in arrays), default=1) + self.family.row_cost)
        found = []
        for draws in limits.blocks(len(self.estimates), cost):
            part = replace(self, estimates=self.estimates[draws])
            values = method(part, *(a[draws] if len(a) > 1 else a for a in arrays))
            found.append(np.broadcast_to(values, (len(part.estimates), *values.shape[1:])))
        return np.concatenate(found)

    def mean(self, of: Callable[[Curves], np.ndarray], given: np.ndarray, cost: int) -> np.ndarray:
        """The mean of a function of the units' curves, among those that survive to `given`."""
        total, present = np.zeros((1, 1, 1)), np.zeros((1, 1, 1))
        for block in limits.blocks(len(self.x), len(self.estimates) * (cost + self.family.row_cost)):
            curves, weights = self.family.curves(self.estimates, self.x[block]), self.weights[None, block, None]
            weights = weights * curves.alive(_ZERO, given) if given.any() else weights
            total = total + (np.where(weights > 0, of(curves), 0) * weights).sum(axis=1, keepdims=True)
            present = present + weights.sum(axis=1, keepdims=True)
        return total / np.where(present > 0, present, np.nan)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        def both(curves: Curves) -> np.ndarray:
            spent = curves.between(given, times)
            return np.concatenate([-np.expm1(-spent), np.exp(-spent)], axis=2)

        failed, left = np.split(self.mean(both, given, 2 * times.shape[2]), 2, axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):  # each is precise where it is small
            return np.where(failed < 0.5, -np.log1p(-failed), -np.log(left))

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.mean(lambda curves: curves.alive(given, times), given, times.shape[2])

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.mean(lambda curves: curves.hazard(times), times, times.shape[2])

    def reach(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """By bisection in log time."""
        low = np.full((len(self.estimates), 1, levels.shape[2]), -230.0)
        high = -low
        for _ in range(50):
            middle = (low + high) / 2
            is_short = self.between(given, np.maximum(np.exp(middle), given)) < levels * (1 - 1e-12)
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        is_never = high == 230
        if np.isinf(levels).any():  # the mean survival underflows, though some unit's never reaches 0
            last = self.mean(lambda curves: curves.reach(given, np.full((1, 1, 1), np.inf)), given, 1)
            is_never |= np.isinf(levels) & np.isinf(last)
        return np.where(levels == 0, given, np.where(is_never, np.inf, np.maximum(np.exp(high), given)))

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        first = self.family.curves(self.estimates[:2], self.x[:1])
        if not isinstance(first, TableCurves):
            return self.mean(lambda curves: curves.area(given, horizon), given, AREA_COST)
        steps = first.tables[0].times
        if len(self.x) * len(steps) <= _EXACT_AREA:
            return self.mean(lambda curves: curves.area(given, horizon), given, len(steps))
        shares = np.linspace(0, 1, _MIDPOINTS // 2 + 1)
        inside = np.quantile(steps[(steps >= given.min()) & (steps <= horizon.max())].tolist() or [0], shares)
        edges = np.unique(np.r_[inside, given.min() + shares * (horizon.max() - given.min())])
        edges = np.clip(edges[None, None], given, horizon)
        survival = np.exp(-self.between(given, (edges[..., 1:] + edges[..., :-1]) / 2))
        return (survival * np.diff(edges)).sum(axis=2, keepdims=True)

    def end(self) -> np.ndarray:
        """The population's curve is known only as far as all its units' are."""
        blocks = limits.blocks(len(self.x), len(self.estimates) * (1 + self.family.row_cost))
        ends = [self.family.curves(self.estimates, self.x[block]).end().min(axis=1, keepdims=True) for block in blocks]
        return np.min(np.broadcast_arrays(*ends), axis=0)


@dataclass(frozen=True)
class PopulationCurves(Curves):
    """One population for each row."""

    populations: list[Population]

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._each(Population.between, given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._each(Population.alive, given, times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self._each(Population.hazard, times)

    def reach(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._each(Population.reach, given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self._each(Population.area, given, horizon)

    def end(self) -> np.ndarray:
        return self._each(Population.end)

    def _each(self, method: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        rows = [
            population.in_parts(method, *(a[:, [row]] if a.shape[1] > 1 else a for a in arrays))
            for row, population in enumerate(self.populations)
        ]
        return np.concatenate(np.broadcast_arrays(*rows), axis=1)
