"""The curves of `kernel_turnbull`, their limits, and where the data cannot support them."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jaxsurv.core import kernel_weights
from jaxsurv.core.nonparametric.kernels import standard_deviation
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, first_few, warn
from jaxsurv.estimators.row_checks import first_zero, risk_set_notes
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.table_curves import Table, TableCurves
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.compiling import bucket, compiled, pad
from jaxsurv.runtime.turnbull_rows import require_converged, turnbull_task
from jaxsurv.uncertainty.binomial_size import RiskSet
from jaxsurv.uncertainty.curve_limits import CurveLimits
from jaxsurv.uncertainty.general_limits import Resampled
from jaxsurv.uncertainty.nearby import local_ratio
from jaxsurv.uncertainty.step_band import step_limits
from jaxsurv.uncertainty.turnbull_ratio import Ratio, RatioBand

FEW_UNITS = 5
EDGE = 0.6  # the mean offset of the weighted units, in the kernel's standard deviations; half a Gaussian has 0.8


@dataclass(frozen=True)
class Smoother:
    """Curves that are computed when they are asked for. An estimate is just the rows' weights."""

    sample: Sample
    kernel: str
    mass_at: str
    bandwidth: np.ndarray

    @property
    def row_cost(self) -> int:
        return 4 * len(self.sample.weights)

    @cached_property
    def _solver(self) -> tuple[Task, np.ndarray]:
        return turnbull_task(self.sample, np.arange(len(self.sample.weights)))

    def nearness(self, points: np.ndarray) -> np.ndarray:
        """The kernel's weight of each distinct row around each point."""
        x = self.sample.x[:, 1:]
        padded, weigh = pad(x, bucket(len(x))), compiled(kernel_weights, "kernel")
        return np.array([weigh(padded, at[1:], self.bandwidth, kernel=self.kernel)[: len(x)] for at in points])

    def solve(self, weights: np.ndarray) -> np.ndarray:
        """The jumps under weights of shape (..., rows). Without any weight a curve stays at 1."""
        flat, (task, ends) = weights.reshape(-1, weights.shape[-1]), self._solver
        jumps, used = np.zeros((len(flat), len(ends))), flat.any(axis=1)
        if used.any():
            jumps[used] = require_converged(task.run(flat[used]))
        return jumps.reshape(*weights.shape[:-1], len(ends))

    def tables(self, jumps: np.ndarray, which: np.ndarray) -> TableCurves:
        last = self.sample.last.max()
        return TableCurves([Table.of_intervals(self._solver[1], part, last, self.mass_at) for part in jumps], which)

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        points, which = np.unique(x, axis=0, return_inverse=True)
        nearness = self.nearness(points)
        if (empty := ~nearness.any(axis=1)).any():
            where = self._list(points[empty])
            raise DataError(f"No unit lies within the bandwidth of {where}. Use a wider one, or kernel='gaussian'.")
        jumps = self.solve(nearness[:, None] * estimates)
        if len(estimates) == 1 and self.sample.entry.any():
            for point, near, own_jumps in zip(points, nearness, jumps[:, 0], strict=True):
                if (zero := first_zero(self._solver[1][:, 1], own_jumps)) < np.inf:
                    risk_set_notes(self.sample, near > 1e-3, f" near {self._describe(point)}", zero)
        return self.tables(jumps, which.ravel())

    def review(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn of points with few units near them, or with most of those on one side."""
        points = np.unique(query.x[query.complete], axis=0)
        few, aside = np.array([self._doubts(point) for point in points], bool).reshape(-1, 2).T
        doubts = []
        if few.any():
            doubts += [
                f"Few units (under {FEW_UNITS}) are near {self._list(points[few])}, so the curve there is rough. "
                "Use a wider bandwidth."
            ]
        if (aside := aside & ~few).any():
            doubts += [
                f"The kernel at {self._list(points[aside])} is at the edge of the data, so the curve is biased towards "
                "that of the units further in. Ask further from the edge, or use a regression such as mixture_aft."
            ]
        if doubts:
            warn(" ".join(doubts))
        return values

    def limits(self, family: CurveFamily, resampled: Resampled) -> CurveLimits:
        if self.sample.robust:
            return step_limits(self.sample, resampled.estimate, family, resampled, self._at_risk, by_group=True)
        return CurveLimits(resampled.estimate, partial(RatioBand, self._ratio, family, resampled), resampled, True)

    def _ratio(self, point: np.ndarray) -> Ratio:
        return local_ratio(self.sample, self.nearness(point[None])[0], self._offsets(point))

    def _at_risk(self, query: Query) -> np.ndarray:
        near = (RiskSet.of(self.sample, risk=nearness) for nearness in self.nearness(query.x))
        return np.array([each.at_risk(query.given[row], query.times[0, row]) for row, each in enumerate(near)])

    def _offsets(self, point: np.ndarray) -> np.ndarray:
        """The rows' distances from a point, in standard deviations of the kernel."""
        return (self.sample.x[:, 1:] - point[1:]) / (self.bandwidth * standard_deviation(self.kernel))

    def _doubts(self, point: np.ndarray) -> tuple[bool, bool]:
        nearness, offsets = self.nearness(point[None])[0], self._offsets(point)
        # Weights are relative to the nearest unit's, so a distant point needs a look at that distance too.
        is_few = nearness @ self.sample.counts < FEW_UNITS or np.abs(offsets[nearness.argmax()]).max() > 3
        return is_few, np.abs(np.average(offsets, axis=0, weights=nearness * self.sample.weights)).max() > EDGE

    def _list(self, points: np.ndarray) -> str:
        return first_few([self._describe(point) for point in points], 3)

    def _describe(self, point: np.ndarray) -> str:
        return " and ".join(
            f"{name} = {value:.4g}" for name, value in zip(self.sample.design.names[1:], point[1:], strict=True)
        )
