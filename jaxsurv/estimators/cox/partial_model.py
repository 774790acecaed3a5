"""Cox's partial likelihood as a model for the engine."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsurv.core import Derivatives, Lifetime, PartialLikelihood, Rows
from jaxsurv.core.backend import is_on_host
from jaxsurv.core.regression.frailty import GroupEffects
from jaxsurv.core.regression.layout import Layout
from jaxsurv.core.regression.linear import LinearModel
from jaxsurv.core.rows import Inputs
from jaxsurv.engine.penalized_terms import penalized_terms, total_precision
from jaxsurv.engine.problem import Problem, Solver
from jaxsurv.estimators.cox.group_effects import GroupSolver
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.sample_rows import stratified_sets
from jaxsurv.runtime.threads import one_blas_thread


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoxRegression(LinearModel):
    """The fields are those of a `Regression`, with the rule for ties in place of a kernel."""

    ties: str = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    precision: Array | None = None
    effects: GroupEffects | None = None

    @classmethod
    def of(cls, problem: Problem, ties: str) -> "CoxRegression":
        return cls(ties, problem.layout(("log_hazard",), False, 0))

    def solver(self, problem: Problem) -> Solver:
        return (GroupSolver if self.layout.has_groups else RiskSetSolver)(problem, self)

    def log_risk(self, params: Array, inputs: Inputs) -> Array:
        """Against a unit with mean covariates, in a known group or else a typical one."""
        (predictor,) = self.predictors(params, inputs)
        return predictor if self.effects is None else predictor + self.frailty(params, inputs.group)[0]

    def start(self, rows: Rows) -> Any:
        return np.zeros(self.layout.size)

    def prepare(self, rows: Rows) -> PartialLikelihood:
        """On the host only."""
        entry, failed = np.zeros(len(rows.lower)) if rows.entry is None else rows.entry, np.isfinite(rows.upper)
        sets = stratified_sets(entry, rows.lower, failed, rows.strata)
        counts, x = rows.weights if rows.counts is None else rows.counts, rows.x[:, self.layout.columns["log_hazard"]]
        has_ties = bool(np.bincount(sets.stop[failed], counts[failed]).max(initial=0) > 1)
        is_efron = self.ties == "efron" and has_ties
        return PartialLikelihood(sets, np.asfortranarray(x), rows.weights, counts, is_efron, rows.offset)

    def derivatives(self, params: Array, data: PartialLikelihood) -> Derivatives:
        return data.at_zero if is_on_host() and not params.any() else data.derivatives(params)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        raise NotImplementedError("Its baseline is no parameter.")


class RiskSetSolver(Solver):
    """Without a frailty."""

    @property
    def likelihood(self) -> PartialLikelihood:
        return self.data

    def scores(self, model: Any, params: Any) -> Iterator[tuple[Any, np.ndarray]]:
        yield slice(None), on_host()(self.likelihood.row_scores)(params)


def solver_without_redundancy(problem: Problem, ties: str, kind: type[CoxRegression]) -> tuple[Any, CoxRegression]:
    """A column that adds nothing among the units at risk together has no effect here, whatever it does in all rows."""
    model = kind.of(problem, ties)
    solver: Any = model.solver(problem)
    if solver.start.any():  # a few of the rows fixed every coefficient
        return solver, model
    with on_host(), one_blas_thread(model.layout.size):
        information = -np.asarray(solver.likelihood.at_zero.hessian) / (problem.sample.weights @ problem.sample.failed)
    precision = total_precision(penalized_terms(problem.sample, problem.scaling, model.layout, problem.shrink), 1.0)
    information, redundant = information if precision is None else information + precision, []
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
    return (model := kind.of(problem, ties)).solver(problem), model
