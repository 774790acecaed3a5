"""Fitting a spline hazard's model along its penalties."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.core import SplineHazard, maximize
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.stratified import SplineModel, StratifiedHazard, as_stratified
from jaxsurv.errors import ConvergenceError
from jaxsurv.runtime.problem import Optimum, Problem
from jaxsurv.runtime.scores import take
from jaxsurv.uncertainty import penalties
from jaxsurv.uncertainty.likelihood import Likelihood
from jaxsurv.uncertainty.penalties import Path, PenaltyPrior
from jaxsurv.uncertainty.runaways import runaway_error, runaways

WALK_GRID = np.arange(6.0, -8, -1.5)  # of log λ: the slope's walk has a standard deviation from 0.05 to 43
DIFFERENCES_GRID = np.arange(8.0, -5, -1)
_RESTRAINT = 0.1  # the slope itself then varies three times as much as its walk
_LOOSE_SLOPE = (
    "The data do not show how the hazard changes with age, so the fit was drawn towards a constant hazard and its "
    "shape is assumed. It needs failures at several ages; parametric_aft with family='exponential' does not."
)


def fit_spline(
    problem: Problem, model: SplineModel, lambdas: np.ndarray | None = None, select: str = "marginal"
) -> tuple[Optimum, Path]:
    """The fit at the best of some decreasing penalties, by default those of the model's grid."""
    found, path = _walk(problem, model, lambdas, select)
    cautions: tuple[str, ...] = ()
    has_walk = isinstance(as_stratified(model).baseline, AgeingHazard)
    if has_walk and (path.failure or _has_loose_slope(problem, found)):
        found, path = _walk(problem, with_baseline(model, restraint=_RESTRAINT), lambdas, select)
        cautions = (_LOOSE_SLOPE,)
    _require_settled(Likelihood(problem.sample, found._replace(covariance=None)), path.failure)
    if has_walk and found.covariance is None:
        # No refit moves the tail, so even under one penalty the bootstrap must be told of the prior's share.
        found = found._replace(covariance=Likelihood(problem.sample, found).covariance("bayesian"))
    return found, path._replace(
        cautions=penalties.too_few_events(penalties.count_events(problem), found.edf) or cautions
    )


def with_baseline(model: SplineModel, **changes: Any) -> SplineModel:
    """The model with other values in its baseline's fields."""
    if isinstance(model, StratifiedHazard):
        return replace(model, baseline=replace(model.baseline, **changes))
    return replace(model, **changes)


def _walk(problem: Problem, model: SplineModel, lambdas: np.ndarray | None, select: str) -> tuple[Optimum, Path]:
    baseline, strata = as_stratified(model).baseline, as_stratified(model).strata
    if isinstance(baseline, AgeingHazard):
        usual, rank, log_lambda = WALK_GRID, baseline.slope_count - (not baseline.restraint), penalties.WALK_PRIOR
    else:
        usual, rank, log_lambda = DIFFERENCES_GRID, baseline.spline.size - 1, penalties.DIFFERENCES_PRIOR
    if isinstance(baseline, SplineHazard) and not baseline.logarithmic:
        solutions, grid = take(problem.solve(maximize, model), None), np.array([-np.inf])
    else:
        grid = usual if lambdas is None else np.log(lambdas).round(12)
        approach = np.arange(usual[0], grid[0] + 1e-9, -2)
        walked = problem.walk(model, problem.unit_weight * np.exp(np.r_[approach, grid]))
        solutions = take(walked, slice(len(approach), None))
        if baseline.shape and (isinstance(baseline, AgeingHazard) or (select == "marginal" and len(grid) > 1)):
            solutions = penalties.without_bounds(solutions)
    prior = PenaltyPrior(strata * rank, log_lambda)
    return penalties.choose_penalty(problem, model, solutions, grid, problem.unit_weight, select, prior)


def _baselines(found: Optimum) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each stratum's own parameters, and their information."""
    positions = as_stratified(found.model).own(np.arange(len(found.estimate)))
    return [(found.estimate[at], found.information[np.ix_(at, at)]) for at in positions]


def _has_loose_slope(problem: Problem, found: Optimum) -> bool:
    """Whether the likelihood is all but flat in a slope that the penalty leaves free, given the level."""
    usual_weight = min(1, problem.pool.stack(problem.sample.row_weights.mean()).min())
    for estimate, information in _baselines(found):
        by_level, cross, by_slope = information[0, 0], information[0, 1:].sum(), information[1:, 1:].sum()
        size = 1 + np.median(estimate[1:]) ** 2
        if not (by_slope * by_level - cross**2) * size > 1e-3 * usual_weight * by_level > 0:
            return True
    return False


def _require_settled(likelihood: Likelihood, reason: str) -> None:
    sample, found = likelihood.sample, likelihood.optimum
    model, names = as_stratified(found.model).baseline, sample.design.names[1:]
    if np.isfinite(found.precision).all() and (
        wild := runaways(sample, found.scaling, likelihood.covariance("bayesian"), slice(len(names)), names)
    ):
        raise runaway_error(wild)
    is_first = isinstance(model, AgeingHazard) or model.shape
    by_level = min(information[0, 0] if is_first else information.sum() for _, information in _baselines(found))
    if not reason and found.penalty > 0 and by_level < 1e-4 * min(1, sample.row_weights.mean()):
        reason = "it is flat where the solver stopped"
    if reason:
        raise ConvergenceError(
            f"The likelihood has no maximum ({reason}). The likely cause is that no unit is seen to survive "
            "the ages at which others fail, or that there are too few events for the knots. Use a penalty or "
            "fewer knots; turnbull shows what the data do say."
        )
