"""Cox's partial likelihood as a model for the engine, with and without random effects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxsurv.core import Derivatives, Lifetime, PartialLikelihood, Rows
from jaxsurv.core.backend import Array, is_on_host, on_rows
from jaxsurv.core.likelihood import Inputs
from jaxsurv.core.regression.effects import GroupEffects
from jaxsurv.core.regression.integrated import Integral, Settings
from jaxsurv.core.regression.predictors import Layout, LinearModel
from jaxsurv.core.regression.profiled import GroupedRisks, cox_integral, find
from jaxsurv.errors import DataError
from jaxsurv.fit.groups.columns import GroupedColumns
from jaxsurv.fit.groups.solver import GroupSolver
from jaxsurv.fit.leverage import Information, levels_of_strata
from jaxsurv.fit.problem import Optimum, Problem, Solver
from jaxsurv.fit.terms import penalized_terms, total_precision
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import one_blas_thread
from jaxsurv.runtime.tasks import stratified_sets
from jaxsurv.tables.merging import distinct_rows

_RUNS = 24
_MOST_STRATA = 500  # with random effects
_SHAPE_COUNTS = 100  # times a gain in the levels, as no step of Newton's makes up for what the jumps lack


class _GroupSolver(GroupSolver["CoxRegression"]):
    """The likelihood at the best baseline for each set of coefficients."""

    def _prepare_groups(self, model: "CoxRegression", finest: GroupedColumns) -> GroupedRisks:
        if model.layout.strata > _MOST_STRATA:
            raise DataError(f"With frailty(), cox takes up to {_MOST_STRATA} strata, not {model.layout.strata:,}.")
        self.plain = plain = model.prepare(self.rows)
        stratum = np.zeros(len(plain.sets.times), int)
        stratum[plain.sets.stop[plain.sets.event]] = self.rows.strata[plain.sets.event]
        share = np.cumsum(plain.events)[:-1] / plain.events.sum()
        is_new = (np.diff(stratum[:-1]) != 0) | (np.diff(np.ceil(_RUNS * share - 1e-9)) != 0)
        run, starts = np.cumsum(np.r_[False, is_new, False]), np.flatnonzero(np.r_[True, is_new])
        first, cell = distinct_rows([finest.group, *finest.values])
        self.runs, self.lifts = len(starts), np.zeros(len(first))
        self.run_events = np.bincount(run, plain.events)
        return GroupedRisks(plain, run, starts, finest.group, cell, finest.group[first], finest.values[:, first])

    @on_host()
    def _first_runs(self) -> np.ndarray:
        logs = self.plain.log_denominators(self.plain.log_risk(self.start))
        return -np.bincount(self.data.run, self.plain.events * logs) / self.run_events

    def _log_volume_of_runs(self) -> float:
        return float(np.log(self.run_events).sum())

    def _integral(
        self, model: "CoxRegression", params: np.ndarray, settings: Settings, guess: Array
    ) -> tuple[Integral, float]:
        integral, lifts, unsettled = self.on_rows(cox_integral, params, settings, guess, self.lifts)
        if np.isfinite(integral.total.value) and np.isfinite(lifts).all():
            self.lifts = np.asarray(lifts)
        return integral, _SHAPE_COUNTS * float(unsettled)

    def _row_scores(
        self, model: "CoxRegression", params: np.ndarray, settings: Settings
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, plain = self.data, self.plain
        found = find(rows, params, settings, self._log_risks)
        factors, event = found.cells.mean_risks[rows.cell] / plain.weights, plain.sets.event
        expected = found.exposure.scores(factors, np.arange(len(event)), len(event)).T
        seen = np.hstack([plain.x, np.eye(self.runs)[rows.run[plain.sets.stop]]]) * event[:, None]
        return seen - expected, np.asarray(event - found.exposure.total * factors)

    @property
    def _log_risks(self) -> Array:
        return self.data.in_cells(self.ideal.centre) + self.lifts

    def lift(self) -> np.ndarray:
        group, count = self.data.group, self.columns[-1].groups
        return np.bincount(group, self.lifts[self.data.cell], count) / np.bincount(group, minlength=count)

    @property
    def likelihood(self) -> PartialLikelihood:
        """Without the effects."""
        return self.plain

    def likelihood_of(self, model: "CoxRegression") -> PartialLikelihood:
        """With the effects of a fitted model as an offset."""
        assert model.effects is not None
        pairs = zip(self.columns, model.effects, strict=True)
        shifts = np.sum([(term.values.T * effects.mean[term.group]).sum(axis=1) for term, effects in pairs], axis=0)
        lift = model.effects[-1].lift
        if lift is not None:
            shifts = shifts + lift[self.data.group]
        return replace(self.plain, offset=shifts if self.plain.offset is None else shifts + self.plain.offset)

    @on_host()
    def _information(self, optimum: Optimum["CoxRegression"], members: list[np.ndarray]) -> Information:
        model, params = optimum.model, optimum.estimate[: self.size]
        solver = _GroupSolver(self.problem, model)
        columns = sparse.hstack([term.matrix() for term in self.columns], format="csr")
        pairs = zip(self.columns, solver.covariances, strict=True)
        prior = sparse.block_diag([sparse.kron(sparse.eye(term.groups), np.linalg.inv(each)) for term, each in pairs])

        def absorbed(expected: np.ndarray, design: np.ndarray) -> np.ndarray:
            weighted = columns.T @ sparse.diags_array(expected)
            return columns @ splu(sparse.csc_array(weighted @ columns + prior)).solve(weighted @ design)

        scores = next(solver.scores(model, params))[1]
        return _poisson_information(self.likelihood_of(model), self.rows, params, scores, members, absorbed)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxRegression(LinearModel):
    """The fields are those of a `Regression`, with the rule for ties in place of a kernel."""

    ties: str = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    precision: Array | None = None
    effects: tuple[GroupEffects, ...] | None = None

    @classmethod
    def of(cls, problem: Problem, ties: str) -> "CoxRegression":
        return cls(ties, problem.layout(("log_hazard",), False, 0))

    def solver(self, problem: Problem) -> "_GroupSolver | _RiskSetSolver":
        return (_GroupSolver if self.layout.has_groups else _RiskSetSolver)(problem, self)

    def log_risk(self, params: Array, inputs: Inputs) -> Array:
        """Against a unit with mean covariates, in a known group or else a typical one."""
        (predictor,) = self.predictors(params, inputs)
        if self.effects is None:
            return predictor
        return predictor + self.known_shift(params, inputs)

    def start(self, rows: Rows) -> Array:
        """An ordinary offset is likely to be right, so only a wide one is undone."""
        is_wide = rows.offset is not None and np.std(rows.offset) > 1
        return self.against_offset(rows) if is_wide else np.zeros(self.layout.size)

    def prepare(self, rows: Rows) -> PartialLikelihood:
        """On the host only."""
        entry = np.zeros(len(rows.lower)) if rows.entry is None else np.asarray(rows.entry)
        failed = np.isfinite(rows.upper)
        sets = stratified_sets(entry, np.asarray(rows.lower), failed, np.asarray(rows.strata))
        counts = rows.weights if rows.counts is None else rows.counts
        x = rows.x[:, self.layout.columns["log_hazard"]]
        has_ties = bool(np.bincount(sets.stop[failed], counts[failed]).max(initial=0) > 1)
        is_efron = self.ties == "efron" and has_ties
        return PartialLikelihood(sets, np.asfortranarray(x), rows.weights, counts, is_efron, rows.offset)

    def derivatives(self, params: Array, data: PartialLikelihood) -> Derivatives:
        if is_on_host() and isinstance(data.x, np.ndarray) and not params.any():
            return data.at_zero
        return on_rows(PartialLikelihood.derivatives, data, params)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        raise NotImplementedError("Its baseline is no parameter.")


class _RiskSetSolver(Solver[CoxRegression]):
    """Without random effects."""

    @property
    def likelihood(self) -> PartialLikelihood:
        return self.data

    def likelihood_of(self, model: CoxRegression) -> PartialLikelihood:
        return self.data

    def scores(self, model: "CoxRegression", params: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        yield slice(None), np.asarray(on_host()(self.likelihood.row_scores)(params))

    @on_host()
    def _information(self, optimum: Optimum[CoxRegression], members: list[np.ndarray]) -> Information:
        partial = self.likelihood
        return _poisson_information(partial, self.rows, optimum.estimate, partial.row_scores(optimum.estimate), members)


def _poisson_information(
    partial: PartialLikelihood,
    rows: Rows,
    params: np.ndarray,
    scores: Array,
    members: list[np.ndarray],
    absorbed: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Information:
    """That of a Poisson regression with the same expected events, with the baselines' levels last.

    `absorbed` takes those events and some columns, and gives what random effects would fit of the columns.
    """
    stratum, log_risk = np.asarray(rows.strata), partial.log_risk(params)
    expected = np.asarray(partial.weights * partial.expected(log_risk, partial.denominators(log_risk)))

    def weighted(columns: np.ndarray) -> np.ndarray:
        return expected[:, None] * (columns - absorbed(expected, columns) if absorbed else columns)

    totals = np.maximum(np.bincount(stratum, weighted(np.ones((len(stratum), 1)))[:, 0]), 1e-300)
    sums = np.array([np.bincount(stratum, column) for column in weighted(np.asarray(partial.x)).T]).reshape(
        -1, len(totals)
    )
    levels = levels_of_strata(rows)
    design = np.hstack([partial.x - (sums / totals).T[stratum], levels])
    residuals = partial.weights * partial.sets.event - expected
    scores = np.hstack([partial.weights[:, None] * scores, residuals[:, None] * levels])
    pulls = weighted(design)
    each = np.array([design[some].T @ pulls[some] for some in members])
    return Information(each, np.array([scores[some].sum(axis=0) for some in members]), design.T @ pulls)


def solver_without_redundancy(
    problem: Problem, ties: str, kind: type[CoxRegression]
) -> tuple[_GroupSolver | _RiskSetSolver, CoxRegression]:
    """A column that adds nothing among the units at risk together has no effect here, whatever it does in all rows."""
    model = kind.of(problem, ties)
    solver = model.solver(problem)
    if solver.start.any() and not model.layout.has_offset:  # a few of the rows fixed every coefficient
        return solver, model
    with on_host(), one_blas_thread(model.layout.size):
        hessian = model.derivatives(solver.start[: model.layout.size], solver.likelihood).hessian
        information = -np.asarray(hessian) / (problem.sample.weights @ problem.sample.failed)
    precision = total_precision(penalized_terms(problem.sample, problem.scaling, model.layout, problem.shrink), 1.0)
    if precision is not None:
        information = information + precision
    redundant = []
    for at in range(len(information)):
        if information[at, at] < 1e-9:
            redundant.append(problem.scaling.kept[at])
        else:
            information[at + 1 :, at + 1 :] -= np.outer(
                information[at + 1 :, at], information[at, at + 1 :] / information[at, at]
            )
    if not redundant:
        return solver, model
    scaling = replace(problem.scaling.learn(problem.sample, problem.shrink, redundant), unit=1.0, aliases=None)
    problem = replace(problem, scaling=scaling)
    model = kind.of(problem, ties)
    return model.solver(problem), model
