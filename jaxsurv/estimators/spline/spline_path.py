"""Fitting a spline hazard along its penalties."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv.core.splines.slope_walk import WALK_GRID, AgeingHazard
from jaxsurv.engine.fitting import fit_regression
from jaxsurv.engine.matrices import inverse
from jaxsurv.engine.penalty_path import NO_PENALTY, Grid, Path, too_few_events
from jaxsurv.engine.problem import Optimum, Problem
from jaxsurv.errors import ConvergenceError, DataError, first_few
from jaxsurv.runtime.compiling import on_host

DIFFERENCES_GRID = np.arange(8.0, -5, -1)
MOST_STRATA = 50  # each adds over thirty parameters
_RESTRAINT = 0.1  # the slope itself then varies three times as much as its walk
_LOOSE_SLOPE = (
    "The data do not show how the hazard changes with age, so the fit was drawn towards a constant hazard and its "
    "shape is assumed. It needs failures at several ages; parametric_aft with family='exponential' does not."
)


def fit_spline(
    problem: Problem, kernel: Any, log_penalties: np.ndarray | None = None, select: str = "marginal"
) -> tuple[Optimum, Path, tuple[str, ...]]:
    """The fit at the best of some decreasing penalties, by default those of the kernel's grid; and what to warn of."""
    _require_fittable(problem, kernel)
    (optimum, path), cautions = _walk(problem, kernel, log_penalties, select), tuple[str, ...]()
    has_walk = isinstance(kernel, AgeingHazard)
    if has_walk and (path.failure or _has_loose_slope(problem, optimum)):
        optimum, path = _walk(problem, replace(kernel, restraint=_RESTRAINT), log_penalties, select)
        cautions = (_LOOSE_SLOPE,)
    _require_maximum(problem, optimum, path.failure)
    if has_walk and optimum.covariance is None:
        # No refit moves the tail, so even under one penalty the bootstrap must be told of the prior's share.
        optimum = optimum._replace(covariance=inverse(optimum.precision))
    return optimum, path, too_few_events(problem.events, optimum.edf) or cautions


def _walk(problem: Problem, kernel: Any, log_penalties: np.ndarray | None, select: str) -> tuple[Optimum, Path]:
    model, has_walk = problem.regression(kernel), isinstance(kernel, AgeingHazard)
    if not kernel.logarithmic:
        return fit_regression(problem, model, NO_PENALTY._replace(select=select))
    usual = WALK_GRID if has_walk else DIFFERENCES_GRID
    tried = usual if log_penalties is None else log_penalties
    with on_host():
        prior = kernel.penalty_prior()
    ignores_bounds = bool(kernel.shape) and (has_walk or (select == "marginal" and len(tried) > 1))
    prior, approach = prior._replace(rank=model.layout.strata * prior.rank), np.arange(usual[0], tried[0] + 1e-9, -2)
    return fit_regression(problem, model, Grid(tried, problem.unit_weight, prior, select, approach, ignores_bounds))


def _require_fittable(problem: Problem, kernel: Any) -> None:
    sample, names = problem.sample, problem.sample.covariates.strata_names
    if sample.covariates.varying and not (kernel.logarithmic and kernel.spline.size > 1 and not kernel.shape):
        raise DataError("tv() needs a penalized spline with several coefficients, and no shape to keep to.")
    if len(names) > MOST_STRATA:
        raise DataError(
            f"spline_hazard takes up to {MOST_STRATA} strata, not {len(names):,}. Merge some, or use cox or frailty()."
        )
    events = np.bincount(sample.covariates.stratum(sample.x), sample.failed, len(names))
    if empty := [name for name, count in zip(names, events, strict=False) if not count]:
        raise DataError(
            f"There are no events in the stratum {first_few(empty)}, so it has no hazard to fit. Merge it with "
            "another, or use cox."
        )


def _baselines(optimum: Optimum) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each stratum's own parameters, and their information."""
    places = map(optimum.model.layout.baseline_of, range(optimum.model.layout.strata))
    return [(optimum.estimate[at], optimum.information[at, at]) for at in places]


def _has_loose_slope(problem: Problem, optimum: Optimum) -> bool:
    """Whether the likelihood is all but flat in a slope that the penalty leaves free, given the level."""
    usual_weight = min(1, problem.sample.row_weights.mean())
    for estimate, information in _baselines(optimum):
        by_level, cross, by_slope = information[0, 0], information[0, 1:].sum(), information[1:, 1:].sum()
        size = 1 + np.median(estimate[1:]) ** 2
        if not (by_slope * by_level - cross**2) * size > 1e-3 * usual_weight * by_level > 0:
            return True
    return False


def _require_maximum(problem: Problem, optimum: Optimum, reason: str) -> None:
    sample, kernel = problem.sample, optimum.model.kernel
    is_first = isinstance(kernel, AgeingHazard) or kernel.shape
    by_level = np.array(
        [information[0, 0] if is_first else information.sum() for _, information in _baselines(optimum)]
    )
    is_flat = ~(by_level >= 1e-4 * min(1, sample.row_weights.mean())) & (optimum.penalty > 0)
    if reason or is_flat.any():
        names = [name for name, flat in zip(sample.covariates.strata_names, is_flat, strict=False) if flat]
        where = f" in the stratum {first_few(names)}" if names else ""
        raise ConvergenceError(
            f"The likelihood has no maximum{where} ({reason or 'it is flat where the solver stopped'}). The likely "
            "cause is that no unit is seen to survive the ages at which others fail, or that there are too few events "
            "for the knots. Use a penalty or fewer knots; turnbull shows what the data do say."
        )
