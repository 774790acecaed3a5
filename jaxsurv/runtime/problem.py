"""Between a sample and the likelihood solver: the rows on their devices, and the maximum that is found."""

import json
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxsurv.core import Model, Status, penalty_path
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError
from jaxsurv.runtime.columns import solve_widened
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.devices import Pool, flat_mesh
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.runtime.scores import inner_rows, score_products, take

_BRIEF = 512  # rows; with more, unoptimised code would slow a fit noticeably


class Optimum(NamedTuple):
    """A maximum of a penalized likelihood, on the inner scale."""

    model: Any
    scaling: Scaling
    estimate: np.ndarray
    loglik: float  # on the user's time scale
    penalized_loglik: float
    edf: float
    penalty: float
    free: np.ndarray  # which parameters are off their bounds
    precision: np.ndarray  # minus the penalized Hessian
    information: np.ndarray  # minus the Hessian of the log-likelihood alone
    meat: np.ndarray | None  # of the sandwich, for sampling weights
    total: float  # the weight of the rows of all processes
    units: float  # the independent units among them
    is_partial: bool  # whether other processes hold some of the rows
    covariance: np.ndarray | None = None  # in place of the precision's inverse, with the doubt about the penalty
    df: float = np.inf  # of Student's t, if limits are widened for few events


@dataclass(frozen=True)
class Problem:
    """A sample made ready for the solver, on this process's devices."""

    sample: Sample
    scaling: Scaling
    pool: Pool
    total: float

    @classmethod
    def of(cls, sample: Sample, mesh: Mesh | None, estimator: str, scaling: Scaling | None = None) -> "Problem":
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
        return cls(sample, scaling or Scaling.learn(sample, pool), pool, float(pool.sum(sample.weights.sum())))

    @property
    def unit_weight(self) -> float:
        """The mean sampling weight, or 1 for counts."""
        return self.total / float(self.pool.sum(self.sample.counts.sum()))

    def solve(self, solver: Any, model: Model, *args: Any) -> Any:
        """Run `maximize` or `penalty_path`, and put the log-likelihood on the user's time scale."""
        rows = self.pool.place(inner_rows(self.sample, self.scaling, self.pool))
        solve = compiled(solver, may_draft=len(rows.lower) <= _BRIEF)
        solution = solve_widened(solve, model, rows, *args)
        shift = self.pool.sum(self.sample.weights @ self.sample.exact) * np.log(self.scaling.unit)
        penalized = solution.penalized._replace(value=solution.penalized.value + shift)
        return solution._replace(loglik=solution.loglik - shift, penalized=penalized)

    def optimum(self, model: Model, solution: Any, penalty: float) -> Optimum:
        _, gradient, hessian = solution.penalized
        meat = score_products(model, solution.params, self.sample, self.scaling) if self.sample.robust else None
        return Optimum(
            model=model,
            scaling=self.scaling,
            estimate=solution.params,
            loglik=float(solution.loglik),
            penalized_loglik=-float(solution.penalized.value),
            edf=float(solution.edf),
            penalty=float(penalty),
            free=solution.free,
            # A parameter on its bound has an exponential posterior, whose variance the slope there sets.
            precision=hessian + np.diag(np.where(solution.free, 0, gradient**2)),
            information=solution.information,
            meat=None if meat is None else self.pool.sum(meat),
            total=self.total,
            units=self.total / self.unit_weight,
            is_partial=self.pool.is_shared,
        )

    def walk(self, model: Model, penalties: np.ndarray) -> Any:
        """The solutions along decreasing penalties, stacked."""
        solutions = self.solve(penalty_path, model, pad(penalties, -(-len(penalties) // 16) * 16, np.nan))
        return take(solutions, slice(len(penalties)))


def failure(status: int) -> str:
    """Why a solver stopped, in words; empty if it converged."""
    reasons = {
        Status.CONVERGED: "",
        Status.OUT_OF_STEPS: "the solver ran out of steps",
        Status.SADDLE: "the solver stopped at a saddle point",
    }
    return reasons.get(Status(int(status)), "no step raised the likelihood")
