"""A sample made ready for the solver, and the maximum that is found."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxsurv import sizes
from jaxsurv.core import Derivatives, Model, Rows, Solution, Status, maximize
from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.likelihood import take
from jaxsurv.core.models import solve, solve_path
from jaxsurv.core.regression.kernels import Kernel, Regression
from jaxsurv.core.regression.predictors import Layout, LinearModel
from jaxsurv.errors import DataError
from jaxsurv.fit.scaling import Scaling, inner_rows, log_jacobians, padded_rows, row_scores, varying_columns
from jaxsurv.fit.terms import SHRINK, Term
from jaxsurv.fit.variance import inverse, sandwich_filling
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import compiled, flat_mesh, from_each_process, on_host, pad, refuse_mesh, spread
from jaxsurv.runtime.process import one_blas_thread

M = TypeVar("M", bound=Model)
Linear = TypeVar("Linear", bound=LinearModel)

_FEW_ROWS = 4096


class Optimum(NamedTuple, Generic[M]):
    """A maximum of a penalized likelihood, on the inner scale. `Optimum[Regression]` says of which model."""

    model: M
    scaling: Scaling
    estimate: np.ndarray
    loglik: float  # on the user's time scale
    penalized_loglik: float
    edf: float
    penalty: float  # on the roughness of the baseline
    free: np.ndarray  # which parameters are off their bounds
    precision: np.ndarray  # minus the penalized Hessian
    information: np.ndarray  # minus the Hessian of the log-likelihood alone
    meat: np.ndarray | None  # of the sandwich, for sampling weights
    total: float  # the weight of the rows
    units: float  # the independent units among them
    is_partial: bool  # whether other processes held some of the rows, as only a file before format 4 can say
    covariance: np.ndarray | None = None  # in place of the precision's inverse, allowing for the choice of penalties
    df: float = np.inf  # of Student's t, if limits are widened for few events
    terms: tuple[Term, ...] = ()  # the penalties on the terms
    sd_profile: Any = None  # the `SdProfile` of a frailty
    notes: tuple[str, ...] = ()  # what the fit warned of

    @property
    def unit_weight(self) -> float:
        """The weight of one independent unit: the mean sampling weight, or 1 for counts."""
        return self.total / self.units

    @property
    def is_shrunk(self) -> bool:
        return any(term.name == SHRINK for term in self.terms)

    @property
    def has_chosen_terms(self) -> bool:
        """Whether the data chose a penalty on some term, or a frailty's spread."""
        return self.sd_profile is not None or any(term.is_chosen for term in self.terms)


@dataclass(frozen=True)
class Problem:
    """A sample on its inner scale, and the devices that share its rows."""

    sample: Sample
    scaling: Scaling
    mesh: Mesh | None = None
    shrink: bool = False

    @classmethod
    def of(
        cls, sample: Sample, mesh: Mesh | None, estimator: str, scaling: Scaling | None = None, shrink: object = False
    ) -> "Problem":
        mesh = flat_mesh(mesh)
        if not isinstance(shrink, bool | np.bool_):
            raise DataError(f"shrink is True or False, not {shrink!r}. The data choose how much.")
        if sample.covariates.groups:
            refuse_mesh(mesh, "A fit with frailty()")
        if mesh is not None and mesh.is_multi_process:
            _require_same_rows(sample)
        sample.require_events(estimator)
        with one_blas_thread(sample.x.shape[1]):
            return cls(sample, scaling or Scaling.learn(sample, bool(shrink)), mesh, bool(shrink))

    @cached_property
    def total(self) -> float:
        """The weight of all rows."""
        return float(self.sample.weights.sum())

    @cached_property
    def units(self) -> float:
        return float(self.sample.counts.sum())

    @property
    def unit_weight(self) -> float:
        """The mean sampling weight, or 1 for counts."""
        return self.total / self.units

    @property
    def events(self) -> float:
        """The units seen to fail; or, if fewer, those seen alive at some age. Limits need both."""
        sample = self.sample
        seen = [sample.counts[sample.failed].sum(), sample.counts[sample.lower > sample.entry].sum()]
        return float(min(seen))

    def layout(self, predictors: tuple[str, ...], intercepts: bool, baseline: int) -> Layout:
        """That of a model with these predictors, of which the first takes the formula's terms."""
        covariates, scaling = self.sample.covariates, self.scaling
        named = zip([predictors[0], *covariates.predictors], covariates.designs, strict=True)
        inner = {name: scaling.inner(covariates.place(design)) for name, design in named}
        return Layout(
            tuple((name, inner[name].stop - inner[name].start if name in inner else 0) for name in predictors),
            intercepts,
            baseline,
            strata=max(len(covariates.strata_names), 1),
            has_offset=covariates.has_offset,
            varying=int(np.isin(varying_columns(self.sample), scaling.kept).sum()),
            has_groups=covariates.groups is not None,
        )

    def regression(self, kernel: Kernel) -> Regression:
        return Regression(kernel, self.layout(kernel.predictors, kernel.has_intercepts, kernel.baseline_size))

    def solver(self, model: Model) -> "Solver":
        """The host steps a built-in regression, unless its rows are many or are spread over devices."""
        is_few = len(self.sample.weights) <= sizes.current().host_rows
        if isinstance(model, Regression) and self.mesh is None and (is_few or model.layout.strata > 1):
            return Solver(self, model)
        return _CompiledSolver(self)

    def device_rows(self) -> Rows:
        """The rows for compiled code, each on its device."""
        return spread(padded_rows(self.sample, self.scaling, self.mesh), self.mesh)


def _require_same_rows(sample: Sample) -> None:
    """The processes read one table, but a function of the user's may have encoded it differently in each."""
    totals = np.r_[sample.x.shape, sample.weights @ sample.last, sample.weights @ sample.entry]
    summary = np.r_[totals, sample.weights @ np.abs(sample.x)]
    each = [np.frombuffer(message) for message in from_each_process(summary.tobytes())]
    if len(set(map(len, each))) > 1 or not np.allclose(each, each[0], rtol=1e-9, atol=0):
        raise DataError(
            "The formula gives other values in each process. A function in it must not depend on one process's rows: "
            "use center() or scale(), which learn from the rows of all."
        )


class Solver(Generic[M]):
    """Maximises a model's likelihood on a problem's rows, which it prepares once. The penalties may change."""

    tick: Callable[..., None] = staticmethod(lambda count=1: None)  # is told of each fit

    def __init__(self: "Solver[Linear]", problem: Problem, model: Linear, rows: Rows | None = None) -> None:
        with on_host(), one_blas_thread(model.layout.size):
            self.problem = problem
            self.rows = inner_rows(problem.sample, problem.scaling) if rows is None else rows
            self.data = self._prepare(model)
            self.start = self._start(model)

    def _start(self, model: LinearModel) -> Array:
        """For many rows, the maximum on a few of them saves half the steps, if those few fix it."""
        start = model.start(self.rows)
        every = -(-len(self.rows.weights) // _FEW_ROWS)
        if every < 8 or model.layout.baseline or not len(start):
            return start
        few = take(self.rows, slice(None, None, every))
        rough = solve(model, model.prepare(few.with_weights(few.weights / few.weights.mean())), 0.0, start)
        is_fixed = rough.status == Status.CONVERGED and np.trace(inverse(rough.information)) < 0.1
        return rough.params if is_fixed else start

    def _prepare(self, model: M) -> PyTree:
        return model.prepare(self.rows)

    @on_host()
    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        self.tick()
        return solve(model, self.data, penalty, self.start if start is None else start)

    @on_host()
    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        """The solutions along decreasing penalties, stacked."""
        self.tick(len(penalties))
        return solve_path(model, self.data, penalties, self.start if start is None else start)

    @on_host()
    def objective(self, model: Model, params: Array) -> Derivatives:
        """Minus the log-likelihood and the log prior, with derivatives."""
        return _objective(model, self.data, params)

    def scores(self, model: M, params: np.ndarray) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        return row_scores(model, params, self.problem.sample, self.problem.scaling)

    @cached_property
    def log_jacobian(self) -> float:
        """What a log-likelihood inside exceeds that on the user's time scale by."""
        sample = self.problem.sample
        return float(sample.weights @ log_jacobians(sample, self.problem.scaling))

    def optimum(self, model: M, solution: Solution, penalty: float) -> Optimum[M]:
        problem = self.problem
        value, gradient, hessian = solution.penalized
        meat = None
        if problem.sample.robust:
            meat = sandwich_filling(problem.sample, self.scores(model, np.asarray(solution.params)))
        return Optimum(
            model=model,
            scaling=problem.scaling,
            estimate=np.asarray(solution.params),
            loglik=float(solution.loglik) - self.log_jacobian,
            penalized_loglik=-float(value) - self.log_jacobian,
            edf=float(solution.edf),
            penalty=float(penalty),
            free=np.asarray(solution.free),
            # A parameter on its bound has an exponential posterior, whose variance the slope there sets.
            precision=np.asarray(hessian) + np.diag(np.where(solution.free, 0, gradient**2)),
            information=np.asarray(solution.information),
            meat=meat,
            total=problem.total,
            units=problem.units,
            is_partial=False,
        )


class _CompiledSolver(Solver[Model]):
    """The same with the whole of `maximize` compiled: for devices, very many rows, and models that only JAX runs."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows = problem.device_rows()

    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        return compiled(maximize)(model, self.rows, np.float64(penalty), start)

    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        padded = pad(penalties, -(-len(penalties) // 16) * 16, np.nan)
        return take(compiled(_path)(model, self.rows, padded, start), slice(len(penalties)))

    def objective(self, model: Model, params: Array) -> Derivatives:
        return compiled(_objective_of_rows)(model, self.rows, params)


def _path(model: Model, rows: Rows, penalties: Array, start: Array | None) -> Solution:
    return solve_path(model, model.prepare(rows), penalties, model.start(rows) if start is None else start)


def _objective(model: Model, data: PyTree, params: Array) -> Derivatives:
    likelihood, prior = model.derivatives(params, data), model.prior(params)
    return likelihood.times(-1) if prior is None else prior.plus(-1, likelihood)


def _objective_of_rows(model: Model, rows: Rows, params: Array) -> Derivatives:
    return _objective(model, model.prepare(rows), params)


def failure(status: Array | int) -> str:
    """Why a solver stopped, in words; empty if it converged."""
    reasons = {
        Status.CONVERGED: "",
        Status.OUT_OF_STEPS: "the solver ran out of steps",
        Status.SADDLE: "the solver stopped at a saddle point",
    }
    return reasons.get(Status(int(status)), "no step raised the likelihood")
