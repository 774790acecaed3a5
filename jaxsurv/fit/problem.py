"""A sample made ready for the solver, and the maximum that is found."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.sharding import Mesh

from jaxsurv import sizes
from jaxsurv.core import Derivatives, Lifetime, Model, Rows, Solution, Status
from jaxsurv.core.backend import Array, PyTree, on_rows
from jaxsurv.core.likelihood import Prepared, take
from jaxsurv.core.models import roughness_of, solve, solve_path
from jaxsurv.core.regression.kernels import Block, Kernel, PreparedRows, Regression
from jaxsurv.core.regression.predictors import Layout, LinearModel
from jaxsurv.errors import DataError
from jaxsurv.fit.leverage import Information, Leverage, heavy_clusters
from jaxsurv.fit.scaling import Scaling, inner_rows, log_jacobians, padded_rows, row_scores
from jaxsurv.fit.term import SHRINK, Term
from jaxsurv.fit.variance import inverse, sandwich_filling
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import (
    bucket,
    compiled,
    flat_mesh,
    from_each_process,
    on_host,
    pad,
    refuse_mesh,
    run,
)
from jaxsurv.runtime.devices import accelerator, to_device
from jaxsurv.runtime.process import one_blas_thread, our_settings

T = TypeVar("T")
M = TypeVar("M", bound=Model)
Linear = TypeVar("Linear", bound=LinearModel)

_FEW_ROWS = 4096
_SHORT_CUTS = 3  # about how many times as fast they make a fit
_LEAST_STRATUM = 16384  # the mean rows in strata that repay a call of compiled code each


class Drift(NamedTuple):
    """How a mixture's tail differs among draws; see `curves/drift.py`."""

    edge: float  # the cumulative hazard at which the data end
    centre: float  # the estimate of the shape's last difference
    error: float  # and its standard error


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
    components: tuple[Any, ...] = ()  # the `Components` of each random term
    notes: tuple[str, ...] = ()  # what the fit warned of
    leverage: tuple[Leverage, ...] = ()  # that of heavy clusters, in each of its models that has any
    drift: Drift | None = None

    @property
    def unit_weight(self) -> float:
        """The weight of one independent unit: the mean sampling weight, or 1 for counts."""
        return self.total / self.units

    @property
    def is_shrunk(self) -> bool:
        return any(term.name == SHRINK for term in self.terms)

    @property
    def has_chosen_terms(self) -> bool:
        """Whether the data chose a penalty on some term, or the variance of random effects."""
        return bool(self.components) or any(term.is_chosen for term in self.terms)


def leverage_side_by_side(optima: Sequence[Optimum]) -> tuple[Leverage, ...]:
    """For their estimates, one after another."""
    ends = np.cumsum([len(each.estimate) for each in optima])
    pairs = zip(optima, ends, strict=True)
    return tuple(model.placed(np.arange(end - len(one.estimate), end)) for one, end in pairs for model in one.leverage)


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
            varying=len(scaling.varying),
            has_groups=bool(covariates.groups),
        )

    def regression(self, kernel: Kernel) -> Regression:
        return Regression(kernel, self.layout(kernel.predictors, kernel.has_intercepts, kernel.baseline_size))

    @property
    def is_large(self) -> bool:
        """Whether the rows are worth compiling for."""
        return self.mesh is not None or len(self.sample.weights) > sizes.for_host().host_rows

    def repays_compiling(self, kernel: Kernel) -> bool:
        """NumPy's short cuts beat compiled code on a CPU at any size, and an accelerator's up to a larger one."""
        if not kernel.is_quicker_on_host:
            return self.is_large
        return len(self.sample.weights) > _SHORT_CUTS * sizes.for_host().host_rows and accelerator() is not None

    def solver(self, model: Model) -> "Solver":
        return RegressionSolver(self, model) if isinstance(model, Regression) else _JaxSolver(self)

    @cached_property
    def device_rows(self) -> Rows:
        """The rows for a model that only JAX runs. Many go to their devices, once."""
        rows = padded_rows(self.sample, self.scaling, self.mesh)
        return to_device(rows, self.mesh) if self.is_large else rows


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
    """Maximises a model's likelihood on a problem's rows, which it prepares once. The penalties may change.

    The host takes Newton's steps, wherever the rows are.
    """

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

    @cached_property
    def placed(self) -> PyTree:
        """`data`, on the accelerator if there is one and the rows are many."""
        return to_device(self.data) if self.problem.is_large and accelerator() else self.data

    @on_host()
    def on_rows(self, function: Callable[..., T], *small: PyTree) -> T:
        """`function(data, *small)` for a module-level function, in one round trip if the rows are on a device."""
        return on_rows(function, self.placed, *small)

    @on_host()
    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        self.tick()
        return solve(model, self.placed, penalty, self.start if start is None else start)

    @on_host()
    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        """The solutions along decreasing penalties, stacked."""
        self.tick(len(penalties))
        return solve_path(model, self.placed, penalties, self.start if start is None else start)

    @on_host()
    def objective(self, model: Model, params: Array) -> Derivatives:
        """Minus the log-likelihood and the log prior, with derivatives."""
        return _objective(model, self.placed, params)

    def scores(self, model: M, params: np.ndarray) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        return row_scores(model, params, self.problem.sample, self.problem.scaling)

    @cached_property
    def log_jacobian(self) -> float:
        """What a log-likelihood inside exceeds that on the user's time scale by."""
        sample = self.problem.sample
        return float(sample.weights @ log_jacobians(sample, self.problem.scaling))

    def optimum(self, model: M, solution: Solution, penalty: float) -> Optimum[M]:
        problem = self.problem
        meat = None
        if problem.sample.robust:
            meat = sandwich_filling(problem.sample, self.scores(model, np.asarray(solution.params)))
        return Optimum(
            model=model,
            scaling=problem.scaling,
            estimate=np.asarray(solution.params),
            loglik=float(solution.loglik) - self.log_jacobian,
            penalized_loglik=-float(solution.penalized.value) - self.log_jacobian,
            edf=float(solution.edf),
            penalty=float(penalty),
            free=np.asarray(solution.free),
            precision=precision_at(solution),
            information=np.asarray(solution.information),
            meat=meat,
            total=problem.total,
            units=problem.units,
            is_partial=False,
        )

    def with_leverage(self, optimum: Optimum[M]) -> Optimum[M]:
        """With a sandwich that allows for clusters that hold much of the information."""
        sample = self.problem.sample
        if sample.clusters is None or optimum.meat is None or not len(optimum.estimate):
            return optimum
        size = len(self.start) if optimum.components else len(optimum.estimate)  # random terms add more, with no scores
        heavy = heavy_clusters(sample, inner_rows(sample, self.problem.scaling), size)
        members = [np.flatnonzero(sample.clusters == cluster) for cluster in heavy]
        information = self._information(optimum, members) if members else None
        if information is None or not np.isfinite(information.each).all():
            return optimum
        leverage = Leverage.of(sample, heavy, information, (optimum.precision - optimum.information)[:size, :size])
        more = len(optimum.estimate) - size
        meat = np.pad(leverage.filling(optimum.meat[:size, :size], optimum.unit_weight), (0, more))
        entries = np.arange(len(information.total))
        return optimum._replace(meat=meat, leverage=(leverage.placed(entries + more * (entries >= size)),))

    def _information(self, optimum: Optimum[M], members: list[np.ndarray]) -> Information | None:
        """That of the clusters with these rows, if the solver can tell."""
        return None


class RegressionSolver(Solver[Regression]):
    """Many rows are prepared on their devices. Compiled code beats NumPy there on a CPU too."""

    def _prepare(self, model: Regression) -> PreparedRows:
        problem = self.problem
        has_small_strata = model.layout.strata > max(1, len(self.rows.weights) // _LEAST_STRATUM)
        if problem.mesh is None and (has_small_strata or not problem.repays_compiling(model.kernel)):
            return model.prepare(self.rows)
        plain = Regression(model.kernel, model.layout)
        strata: list[list[Prepared]] = [[] for _ in range(model.layout.strata)]
        for span in model.spans(replace(self.rows, counts=None)):
            for stratum, piece in _equal_pieces(span, len(strata), problem.mesh):
                strata[stratum].append(Prepared(run(_block, piece, plain), problem.mesh))
        return PreparedRows(strata, model.layout)

    @property
    def placed(self) -> PreparedRows:
        return self.data

    @on_host()
    def _information(self, optimum: Optimum[Regression], members: list[np.ndarray]) -> Information:
        model = optimum.model
        each = [model.derivatives(optimum.estimate, model.prepare(take(self.rows, rows))) for rows in members]
        return _information_of(each, optimum)


def _information_of(each: list[Derivatives], optimum: Optimum) -> Information:
    hessians, scores = np.array([one.hessian for one in each]), np.array([one.gradient for one in each])
    return Information(-hessians, scores, optimum.information)


def _equal_pieces(rows: Rows, strata: int, mesh: Mesh | None) -> Iterator[tuple[int, Rows]]:
    """Each stratum's rows that count, on their devices, in pieces of one length so that one program serves all."""
    counted = np.flatnonzero(rows.weights)
    devices = 1 if mesh is None else mesh.size
    pieces = 1 if strata == 1 else 4 * strata  # then little of them is padding
    length = bucket(-(-len(counted) // (pieces * devices))) * devices
    for stratum in range(strata):
        members = counted if strata == 1 else counted[rows.strata[counted] == stratum]
        for start in range(0, len(members), length):
            some = members[start : start + length]
            piece = take(rows, pad(some, length)).with_weights(pad(rows.weights[some], length, 0))
            yield stratum, to_device(piece, mesh)


def _block(rows: Rows, model: Regression) -> Block | None:
    return model.block(rows, rows.weights)


@dataclass(frozen=True)
class _Compiled(Model):
    """A model that only JAX can run, as the host's solver sees it."""

    model: Model

    def derivatives(self, params: Array, data: PyTree) -> Derivatives:
        return compiled(_derivatives)(data, self.model, params)

    def roughness(self, params: Array) -> Derivatives:
        return compiled(roughness_of)(self.model, params)

    def prior(self, params: Array) -> Derivatives | None:
        return compiled(type(self.model).prior)(self.model, params)

    def lower_bounds(self, params: Array) -> Array | None:
        return compiled(type(self.model).lower_bounds)(self.model, params)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.model.lifetime(params, x)

    def start(self, rows: Rows) -> Array:
        return self.model.start(rows)


def _derivatives(data: PyTree, model: Model, params: Array) -> Derivatives:
    return model.derivatives(params, data)


class _JaxSolver(Solver[Model]):
    """For such a model. It has no start of its own, and may change between calls."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._prepared_for: Model | None = None

    def _compiled(self, model: Model) -> _Compiled:
        if model is not self._prepared_for:
            with our_settings():
                self.placed = run(type(model).prepare, model, self.problem.device_rows)
            self._prepared_for = model
        return _Compiled(model)

    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        return super().solve(self._compiled(model), penalty, start)

    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        return super().path(self._compiled(model), penalties, start)

    def objective(self, model: Model, params: Array) -> Derivatives:
        return super().objective(self._compiled(model), params)

    def _information(self, optimum: Optimum[Model], members: list[np.ndarray]) -> Information:
        """The other rows stay, with weight 0, so that nothing is compiled again."""
        sample, each = self.problem.sample, []
        for rows in members:
            weights = np.bincount(rows, sample.weights[rows], len(sample.weights))
            solver = _JaxSolver(replace(self.problem, sample=replace(sample, weights=weights)))
            with on_host():
                each.append(solver._compiled(optimum.model).derivatives(optimum.estimate, solver.placed))
        return _information_of(each, optimum)


def _objective(model: Model, data: PyTree, params: Array) -> Derivatives:
    likelihood, prior = model.derivatives(params, data), model.prior(params)
    return likelihood.times(-1) if prior is None else prior.plus(-1, likelihood)


def precision_at(solution: Solution) -> np.ndarray:
    """A parameter on its bound has an exponential posterior, whose variance the slope there sets."""
    _, gradient, hessian = solution.penalized
    return np.asarray(hessian) + np.diag(np.where(solution.free, 0, gradient**2))


def failure(status: Array | int) -> str:
    """Why a solver stopped, in words; empty if it converged."""
    reasons = {
        Status.CONVERGED: "",
        Status.OUT_OF_STEPS: "the solver ran out of steps",
        Status.SADDLE: "the solver stopped at a saddle point",
    }
    return reasons.get(Status(int(status)), "no step raised the likelihood")
