"""The curves of competing causes with smooth hazards: of all together, and of one among the others."""

from dataclasses import dataclass

import numpy as np

from jaxsurv import caps
from jaxsurv.core.causes.quadrature import log_shares, panel_edges
from jaxsurv.prediction.curves import Curves, SearchedCurves
from jaxsurv.prediction.roots import first_reaching

CAUSE_COST = 200  # the numbers that the quadrature of one row holds for each draw and cause
_TOLERANCE = 1e-5  # of a cause's share by a rule of lower order than the one that is used
_LOWER_ORDER = {1: 4 / 3, 2: -1 / 3}
_MOST_SPLITS = 250
_FOREVER = 1e100
_NEGLIGIBLE = 1e-14  # a survival
_LEVELS = np.r_[np.logspace(-10, -3, 8), 0.004, 0.015, 0.04, np.geomspace(0.08, 8, 12), 13, 22, 40][None, None]
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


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
        grid, goals = self._grid(given, np.inf), -np.expm1(-levels)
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
        cumulative, alive = np.maximum(np.diff(reached, axis=1), 0), np.exp(-reached[:, 0].sum(axis=0))
        total = cumulative.sum(axis=(0, 1))
        shares, rough = np.exp(log_shares(cumulative)), np.exp(log_shares(cumulative, _LOWER_ORDER))
        is_rough = (alive * np.abs(shares - rough) > _TOLERANCE * shares + 1e-10).any(axis=0) | (total > 2)
        return alive * -np.expm1(-total) * shares[self.position], is_rough & (alive > _NEGLIGIBLE)
