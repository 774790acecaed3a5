"""Between a sample and the likelihood solver: the inner scale, padding, devices and row scores."""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsurv.core import Model, Rows, Status, penalty_path
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError
from jaxsurv.fits.compiling import bucket, compiled, pad
from jaxsurv.fits.devices import Pool, flat_mesh
from jaxsurv.fits.scaling import Scaling


@dataclass(frozen=True)
class Problem:
    """A sample made ready for the solver, on this process's devices."""

    sample: Sample
    scaling: Scaling
    pool: Pool
    total: float

    @classmethod
    def of(cls, sample: Sample, mesh: Mesh | None, estimator: str) -> "Problem":
        pool = Pool(flat_mesh(mesh))
        if pool.is_shared:
            learnt = json.dumps([(d.names, d.levels, d.state) for d in sample.covariates.designs], default=str)
            if np.ptp(pool.stack(zlib.crc32(learnt.encode()))):
                raise DataError(
                    "The processes encode the covariates differently. Name all categories, as in "
                    "C(make, levels=['a', 'b']), and compute transforms such as center() beforehand."
                )
        if not pool.sum(sample.failed.any()):
            sample.require_events(estimator)
        return cls(sample, Scaling.learn(sample, pool), pool, float(pool.sum(sample.weights.sum())))

    @property
    def unit_weight(self) -> float:
        """The mean sampling weight, or 1 for counts."""
        return self.total / float(self.pool.sum(self.sample.counts.sum()))

    def solve(self, solver: Any, model: Model, *args: Any) -> Any:
        """Run `maximize` or `penalty_path`, and put the log-likelihood on the user's time scale."""
        rows = self.pool.place(inner_rows(self.sample, self.scaling, self.pool))
        solution = compiled(solver)(model, rows, *args)
        shift = self.pool.sum(self.sample.weights @ self.sample.exact) * np.log(self.scaling.unit)
        penalized = solution.penalized._replace(value=solution.penalized.value + shift)
        return solution._replace(loglik=solution.loglik - shift, penalized=penalized)

    def fields(self, model: Model, solution: Any, penalty: float) -> dict[str, Any]:
        """The fields of a `LikelihoodFit`."""
        _, gradient, hessian = solution.penalized
        # A parameter on its bound has an exponential posterior, whose variance the slope there sets.
        precision = hessian + np.diag(np.where(solution.free, 0, gradient**2))
        meat = score_products(model, solution.params, self.sample, self.scaling) if self.sample.robust else None
        return {
            "_sample": self.sample,
            "_estimate": solution.params,
            "_scaling": self.scaling,
            "loglik": float(solution.loglik),
            "penalized_loglik": -float(solution.penalized.value),
            "edf": float(solution.edf),
            "_model": model,
            "_penalty": float(penalty),
            "_free": solution.free,
            "_precision": precision,
            "_information": solution.information,
            "_meat": None if meat is None else self.pool.sum(meat),
            "_total": self.total,
            "_count": self.total / self.unit_weight,
            "_is_partial": self.pool.is_shared,
        }

    def walk(self, model: Model, penalties: np.ndarray) -> Any:
        """The solutions along decreasing penalties, stacked."""
        solutions = self.solve(penalty_path, model, pad(penalties, -(-len(penalties) // 16) * 16, np.nan))
        return take(solutions, slice(len(penalties)))


def take(solutions: Any, which: Any) -> Any:
    """Some of a stack of solutions."""
    return jax.tree.map(lambda leaf: leaf[which], solutions)


def failure(status: int) -> str:
    """Why a solver stopped, in words; empty if it converged."""
    reasons = {
        Status.CONVERGED: "",
        Status.OUT_OF_STEPS: "the solver ran out of steps",
        Status.SADDLE: "the solver stopped at a saddle point",
    }
    return reasons.get(Status(int(status)), "no step raised the likelihood")


def inner_rows(sample: Sample, scaling: Scaling, pool: Pool | None = None) -> Rows:
    """The sample on the inner scale, padded with rows of weight 0."""
    pool = pool or Pool()
    length, has_entry, has_intervals = pool.stack([len(sample.lower), sample.entry.any(), sample.bounded.any()]).max(
        axis=0
    )
    size = bucket(-(-int(length) // pool.local_devices)) * pool.local_devices

    def times(values: np.ndarray) -> Any:
        return pad(values / scaling.unit, size)

    x, weights = pad(scaling.apply(sample.x), size), pad(sample.weights, size, 0)
    entry = times(sample.entry) if has_entry else None
    return Rows(times(sample.lower), times(sample.upper), x, weights, entry, bool(has_intervals), pool.mesh)


def row_blocks(sample: Sample, scaling: Scaling) -> Iterator[tuple[slice, Rows]]:
    """The inner rows in equal blocks, each with the rows of the sample that it starts with."""
    rows, length = inner_rows(sample, scaling), len(sample.lower)
    size = min(len(rows.lower), 4096)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length)), take(rows, slice(start, start + size))


def row_scores(
    model: Model, params: np.ndarray, sample: Sample, scaling: Scaling
) -> Iterator[tuple[slice, np.ndarray]]:
    """The gradient of each distinct row's log-likelihood, block by block."""
    for block, rows in row_blocks(sample, scaling):
        yield block, compiled(_scores)(model, params, rows)[: block.stop - block.start]


def score_products(model: Model, params: np.ndarray, sample: Sample, scaling: Scaling) -> np.ndarray:
    """The sum over independent units of their weighted scores' outer products."""
    factor = sample.weights**2 / sample.counts
    return np.sum(
        [(scores.T * factor[block]) @ scores for block, scores in row_scores(model, params, sample, scaling)], axis=0
    )


def _scores(model: Model, params: jax.Array, rows: Rows) -> jax.Array:
    def one(row: Rows) -> jax.Array:
        return jax.grad(lambda at: model.row_log_likelihood(at, take(row, None))[0])(params)

    return jax.vmap(one)(rows)
