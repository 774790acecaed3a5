"""Strata and offsets in a spline hazard."""

from dataclasses import replace

import numpy as np

from jaxsurv.core import SplineHazard
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.stratified import SplineModel, StratifiedHazard
from jaxsurv.errors import DataError, first_few
from jaxsurv.estimators.row_checks import require_contrast_within_strata
from jaxsurv.runtime.problem import Problem

MOST_STRATA = 30  # each adds over thirty parameters, and a pass over the rows


def stratify(problem: Problem, baseline: AgeingHazard | SplineHazard) -> tuple[Problem, SplineModel]:
    """The problem and the model with the formula's strata and offset, if it has any."""
    covariates, scaling = problem.sample.covariates, problem.scaling
    strata = max(len(covariates.strata_names), 1)
    if strata == 1 and not covariates.has_offset:
        return problem, baseline
    if strata > 1:
        _require_fittable_strata(problem)
        is_stratum = np.arange(covariates.width) == covariates.width - 1 - covariates.has_offset
        centre, matrix = np.where(is_stratum, 0, scaling.centre), np.column_stack([scaling.matrix, is_stratum])
        scaling = replace(scaling, centre=centre, matrix=matrix)
    scaling = scaling.with_offset() if covariates.has_offset else scaling
    return replace(problem, scaling=scaling), StratifiedHazard(baseline, strata, covariates.has_offset)


def _require_fittable_strata(problem: Problem) -> None:
    sample, names = problem.sample, problem.sample.covariates.strata_names
    if len(names) > MOST_STRATA:
        raise DataError(f"spline_hazard takes up to {MOST_STRATA} strata, not {len(names):,}. Merge some, or use cox.")
    events = problem.pool.sum(np.bincount(sample.covariates.stratum(sample.x), sample.failed, len(names)))
    if empty := [name for name, count in zip(names, events, strict=True) if not count]:
        raise DataError(
            f"There are no events in the stratum {first_few(empty)}, so it has no hazard to fit. Merge it with "
            "another, or use cox."
        )
    if not problem.pool.is_shared:
        require_contrast_within_strata(sample)
