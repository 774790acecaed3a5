"""The curves of `local_linear` for each group, repaired or raw."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsurv import core
from jaxsurv.data.sample import Sample
from jaxsurv.estimators.groups import Groups
from jaxsurv.estimators.local_linear.one_sample import GRID, repaired_hazard
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.queries import Query
from jaxsurv.runtime.batches import Task, run_tasks
from jaxsurv.runtime.compiling import bucket, pad
from jaxsurv.runtime.sample_rows import padded_times


@dataclass(frozen=True)
class Smoother:
    """A repaired curve is kept on its group's grid. A raw one is computed from the weights when it is asked for."""

    sample: Sample
    grids: list[np.ndarray]
    kernel: str
    monotone: bool
    bandwidths: list[float]

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.sample, self.grids)

    @cached_property
    def tasks(self) -> list[Task]:
        tasks, options = [], {"kernel": self.kernel}
        for rows, grid, bandwidth in zip(self.groups.members, self.grids, self.bandwidths, strict=True):
            args = (pad(grid, GRID, grid[-1]), *padded_times(self.sample, rows), bandwidth)
            tasks.append(Task(repaired_hazard, args, rows, bucket(len(rows)), slice(len(grid)), options))
        return tasks

    def refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        tables = run_tasks(self.tasks, weights, mesh)
        return tables if self.monotone else np.hstack([tables, weights])

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        repaired, rows = self.groups.curves(estimates, x), len(self.sample.weights)
        return repaired if self.monotone else _RawCurves(self, estimates[:, -rows:], x, repaired)

    def evaluate(self, function: Any, weights: np.ndarray, x: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A function of `jaxsurv.core.local_linear` for each draw, row and time."""
        times = np.broadcast_to(times[0], (len(x), times.shape[2]))
        result = np.empty((len(weights), *times.shape))
        for group in np.unique(x[:, 0]).astype(int):
            rows, task = x[:, 0] == group, self.tasks[group]
            distinct, position = np.unique(
                np.minimum(times[rows], self.groups.ends[group] + self.bandwidths[group]), return_inverse=True
            )
            pieces = []
            for start in range(0, len(distinct), 256):
                part = distinct[start : start + 256]
                options = {"kernel": self.kernel, "function": function}
                args = (pad(part, 256), *task.args[1:])
                pieces.append(Task(_at_times, args, task.rows, task.size, slice(len(part)), options).run(weights))
            result[:, rows] = np.hstack(pieces)[:, position.reshape(rows.sum(), -1)]
        return result

    def hazard_errors(self, block: Query) -> np.ndarray:
        variance = self.evaluate(core.local_linear_variance, self.sample.weights[None], block.x, block.times)
        is_pinned = self.monotone & (block.times <= self.sample.entry.min())
        return np.sqrt(np.where(is_pinned, 0, variance))


@dataclass(frozen=True)
class _RawCurves(Curves):
    """The survival as the paper defines it. What needs a distribution comes from the `repaired` curves."""

    smoother: Smoother
    weights: np.ndarray
    x: np.ndarray
    repaired: Curves

    def survival(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        late, early = (self.smoother.evaluate(core.local_linear, self.weights, self.x, t) for t in (times, given))
        return late / np.where(given > 0, early, 1)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(self.survival(given, times), 0))

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.repaired.inverse(given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.repaired.area(given, horizon)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.repaired.hazard(times)

    def end(self) -> np.ndarray:
        return self.repaired.end()


def _at_times(weights: jax.Array, times: jax.Array, *args: Any, kernel: str, function: Any) -> jax.Array:
    *rows, bandwidth = args
    return function(times, *rows, weights, bandwidth, kernel)
