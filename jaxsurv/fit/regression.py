"""One way from a problem and a regression to its optimum, whatever its penalties."""

from typing import Protocol, runtime_checkable

import numpy as np
from scipy.linalg import block_diag

from jaxsurv.core import Model, Solution
from jaxsurv.core.likelihood import take
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.fit.balance import added_variance, balance, sharing_an_sd, with_terms
from jaxsurv.fit.groups.batches import RegressionGroups
from jaxsurv.fit.groups.columns import require_own_effects
from jaxsurv.fit.groups.components import Survey, with_effects
from jaxsurv.fit.groups.solver import GroupSolver
from jaxsurv.fit.held import held_repeats, with_unseen_events
from jaxsurv.fit.penalties import NO_PENALTY, Path, PenaltyGrid, choose_penalty, without_bounds
from jaxsurv.fit.problem import Linear, Optimum, Problem, Solver, failure
from jaxsurv.fit.scaling import left_out
from jaxsurv.fit.term import WEAK, Term
from jaxsurv.fit.terms import (
    NO_START,
    WEAK_SD,
    log_prior_volumes,
    penalized_terms,
    start_prior,
    unbounded_directions,
    weak_prior_note,
)
from jaxsurv.fit.variance import covariance_root, inverse, positive_sum, widening
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import one_blas_thread, progress

_CLEAR_DESIGN_EFFECT = 1.5  # a smaller one may be noise, and would hardly move the penalties
_MOST_PUSHED = 2.0
_MOST_PRIORS = 5  # rounds of finding directions that run away, each of which may uncover more


@runtime_checkable
class _HasSolver(Protocol):
    """A model that brings a solver of its own, as Cox's does."""

    def solver(self, problem: Problem) -> Solver: ...


def solver_for(problem: Problem, model: Model) -> Solver:
    if isinstance(model, _HasSolver):
        return model.solver(problem)
    if problem.scaling.group is not None:
        assert isinstance(model, Regression)
        return RegressionGroups(problem, model)
    return problem.solver(model)


def fit_regression(
    problem: Problem,
    model: Linear,
    grid: PenaltyGrid = NO_PENALTY,
    solver: Solver | None = None,
    start: np.ndarray | None = None,
) -> tuple[Optimum[Linear], Path]:
    """The path says whether it is a maximum. The optimum's notes say what was left out, and what a weak prior holds."""
    sample = problem.sample
    if solver is None:
        solver = solver_for(problem, model)
    if isinstance(solver, GroupSolver):
        require_own_effects(problem, solver.columns, solver.rows)
    terms = penalized_terms(sample, problem.scaling, model.layout, problem.shrink)
    held: list[str] = []
    with progress("Fitting", "fit") as solver.tick, one_blas_thread(model.layout.size):
        for _ in range(_MOST_PRIORS):
            optimum, path = _choose(solver, model, terms, grid, problem.unit_weight, start)
            size = model.layout.size
            if early := start_prior(sample, optimum, bool(path.failure)):  # the effects run away with that
                terms, held = [*terms, early], [*held, NO_START]
                continue
            fit = sample, problem.scaling, model, optimum.estimate[:size], optimum.precision[:size, :size]
            wild = [unbounded_directions(*fit, name) for name in model.layout.names if name != "log_scale"]
            names = [name for _, found in wild for name in found]
            if not names:
                break
            terms = [*terms, Term(WEAK, np.vstack([root for root, _ in wild]), WEAK_SD)]
            held += names
        unit_weight = problem.unit_weight
        if sample.clusters is not None and not sample.covariates.groups and not path.failure:
            effect = _weight_in_clusters(solver, optimum, path)
            if effect > _CLEAR_DESIGN_EFFECT * unit_weight:
                unit_weight = effect
                optimum, path = _choose(solver, model, terms, grid, unit_weight, start)
        may_widen = held and NO_START not in held and not path.failure
        if may_widen and (wider := _widened(terms, model, optimum.estimate[:size])):
            optimum, path = _choose(solver, model, wider, grid, unit_weight, start)
        if not path.failure:
            optimum = with_unseen_events(solver, solver.with_leverage(optimum))
    notes = left_out(sample, problem.scaling)
    if held:
        notes.append(weak_prior_note(list(dict.fromkeys(held))))
    return optimum._replace(notes=tuple(notes)), path


def _weight_in_clusters(solver: Solver, optimum: Optimum, path: Path) -> float:
    """That of one independent unit, against which penalties count. Units in a cluster repeat each other."""
    if optimum.has_chosen_terms or len(path.table) > 1:
        root = covariance_root(optimum.precision)
        return float(np.trace(root.T @ optimum.meat @ root) / np.trace(root.T @ optimum.information @ root))
    return optimum.unit_weight * float(held_repeats(solver, optimum).min())


@on_host()
def _widened(terms: list[Term], model: Linear, params: np.ndarray) -> list[Term] | None:
    """The terms with wider weak priors, if the data have pushed an estimate past one's standard deviation.

    The prior would otherwise make that effect smaller by flattening the baseline, and so move all other answers.
    """
    scaled = params * model.prior_units(params)
    pushed = [1 if term.is_chosen else max(np.abs(term.root @ scaled).max() / term.sd, 1) for term in terms]
    if max(pushed) == 1:
        return None
    return [term._replace(sd=term.sd * min(by, _MOST_PUSHED) ** 3) for term, by in zip(terms, pushed, strict=True)]


def _choose(
    solver: Solver, model: Linear, terms: list[Term], grid: PenaltyGrid, unit_weight: float, start: np.ndarray | None
) -> tuple[Optimum[Linear], Path]:
    """The terms' penalties are chosen at a smooth baseline, then the baseline's, and then theirs again."""
    is_tuned = isinstance(solver, GroupSolver) or any(term.is_chosen for term in terms)
    if is_tuned:
        smooth = grid._replace(
            log_penalties=grid.log_penalties[: len(grid.log_penalties) // 3 + 1], ignores_bounds=False
        )
        solution = take(smooth.walk(solver, with_terms(model, terms, unit_weight), start), -1)
        penalty = smooth.penalties[-1]
        terms, solution = balance(solver, model, terms, penalty, solution, unit_weight)
        start = np.asarray(solution.params)

    is_settled = isinstance(solver, GroupSolver) and len(grid.log_penalties) == 1  # there is nothing more to choose
    solutions = take(solution, None) if is_settled else grid.walk(solver, with_terms(model, terms, unit_weight), start)
    unpenalized = model.layout.size - model.layout.baseline - sum(len(term.root) for term in terms)
    volumes = log_prior_volumes(with_terms(model, terms, unit_weight), np.asarray(solutions.params))
    comparable = solutions._replace(
        loglik=solutions.loglik - solver.log_jacobian, log_determinant=solutions.log_determinant + 2 * volumes
    )
    best, path, covariance = choose_penalty(comparable, grid, unit_weight, unpenalized - 0.5)
    solution, penalty = take(solutions, best), grid.penalties[best]

    def optimum_at(solution: Solution) -> Optimum[Linear]:
        optimum = solver.optimum(with_terms(model, terms, unit_weight), solution, penalty)
        return optimum._replace(units=optimum.total / unit_weight, terms=tuple(terms))

    if not is_tuned or path.failure:
        return optimum_at(solution)._replace(covariance=covariance), path

    stretch = np.eye(model.layout.size) if covariance is None else widening(solution.penalized.hessian, covariance)
    if not is_settled:
        if isinstance(solver, GroupSolver):  # it has gone on to the end of the grid
            solution = solver.solve(with_terms(model, terms, unit_weight), penalty, solution.params)
        terms, solution = balance(solver, model, terms, penalty, solution, unit_weight)
    survey = None
    if isinstance(solver, GroupSolver) and not failure(solution.status):
        with on_host():
            survey = Survey(solver, with_terms(model, terms, unit_weight), penalty, solution)
        solver, solution = survey.best.working.solver, survey.best.solution
    if grid.ignores_bounds:
        solution = take(without_bounds(take(solution, None)), 0)
    reason = failure(solution.status)
    if reason:
        return optimum_at(solution), path._replace(table=path.table.assign(failure=reason))
    optimum = optimum_at(solution)
    params, plain = optimum.estimate, inverse(optimum.precision)
    added = [
        added_variance(model, terms, members, params, unit_weight * plain) / unit_weight
        for members in sharing_an_sd(terms)
    ]
    covariance = stretch @ plain @ stretch.T
    if survey:
        with on_host():
            optimum, more = with_effects(optimum, survey)
        errors = len(optimum.estimate) - len(more)
        covariance = block_diag(np.pad(covariance, (0, len(more) - len(params))), np.eye(errors))
        added.append(more)
    return optimum._replace(covariance=covariance + positive_sum(added, optimum.precision)), path
