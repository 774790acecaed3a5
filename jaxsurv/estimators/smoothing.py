"""Fitting a spline hazard's model along its penalties."""

from dataclasses import replace

import numpy as np

from jaxsurv.core import AgeingHazard, SplineHazard, maximize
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
    problem: Problem, model: AgeingHazard | SplineHazard, lambdas: np.ndarray | None = None, select: str = "marginal"
) -> tuple[Optimum, Path]:
    """The fit at the best of some decreasing penalties, by default those of the model's grid."""
    found, path = _walk(problem, model, lambdas, select)
    cautions: tuple[str, ...] = ()
    if isinstance(model, AgeingHazard) and (path.failure or _has_loose_slope(problem, found)):
        found, path = _walk(problem, replace(model, restraint=_RESTRAINT), lambdas, select)
        cautions = (_LOOSE_SLOPE,)
    _require_settled(Likelihood(problem.sample, found._replace(covariance=None)), path.failure)
    if isinstance(model, AgeingHazard) and found.covariance is None:
        # No refit moves the tail, so even under one penalty the bootstrap must be told of the prior's share.
        found = found._replace(covariance=Likelihood(problem.sample, found).covariance("bayesian"))
    return found, path._replace(
        cautions=penalties.too_few_events(penalties.count_events(problem), found.edf) or cautions
    )


def _walk(
    problem: Problem, model: AgeingHazard | SplineHazard, lambdas: np.ndarray | None, select: str
) -> tuple[Optimum, Path]:
    if isinstance(model, AgeingHazard):
        usual = WALK_GRID
        prior = PenaltyPrior(model.slope_count - (not model.restraint), penalties.WALK_PRIOR)
    else:
        usual, prior = DIFFERENCES_GRID, PenaltyPrior(model.spline.size - 1, penalties.DIFFERENCES_PRIOR)
    if isinstance(model, SplineHazard) and not model.logarithmic:
        solutions, grid = take(problem.solve(maximize, model), None), np.array([-np.inf])
    else:
        grid = usual if lambdas is None else np.log(lambdas).round(12)
        approach = np.arange(usual[0], grid[0] + 1e-9, -2)
        walked = problem.walk(model, problem.unit_weight * np.exp(np.r_[approach, grid]))
        solutions = take(walked, slice(len(approach), None))
        if model.shape and (isinstance(model, AgeingHazard) or (select == "marginal" and len(grid) > 1)):
            solutions = penalties.without_bounds(solutions)
    return penalties.choose_penalty(problem, model, solutions, grid, problem.unit_weight, select, prior)


def _has_loose_slope(problem: Problem, found: Optimum) -> bool:
    """Whether the likelihood is all but flat in the slope that the penalty leaves free, given the level."""
    level, size = len(found.estimate) - found.model.slope_count - 1, len(found.estimate)
    directions = np.array([np.arange(size) == level, np.arange(size) > level], float)
    usual_weight = min(1, problem.pool.stack(problem.sample.row_weights.mean()).min())
    (by_level, cross), (_, by_slope) = directions @ found.information @ directions.T / usual_weight
    slope = found.estimate[level + found.model.spline.size // 2]
    return not (by_slope * by_level - cross**2) * (1 + slope**2) > 1e-3 * by_level > 0


def _require_settled(likelihood: Likelihood, reason: str) -> None:
    sample, found = likelihood.sample, likelihood.optimum
    model, names = found.model, sample.design.names[1:]
    if np.isfinite(found.precision).all() and (
        wild := runaways(sample, found.scaling, likelihood.covariance("bayesian"), slice(len(names)), names)
    ):
        raise runaway_error(wild)
    baseline = found.information[len(names) :, len(names) :]
    by_level = baseline[0, 0] if isinstance(model, AgeingHazard) or model.shape else baseline.sum()
    if not reason and found.penalty > 0 and by_level < 1e-4 * min(1, sample.row_weights.mean()):
        reason = "it is flat where the solver stopped"
    if reason:
        raise ConvergenceError(
            f"The likelihood has no maximum ({reason}). The likely cause is that no unit is seen to survive "
            "the ages at which others fail, or that there are too few events for the knots. Use a penalty or "
            "fewer knots; turnbull shows what the data do say."
        )
