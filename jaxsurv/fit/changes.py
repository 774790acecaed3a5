"""Effects that change with time: the mean of each change over the events, which a coefficient includes."""

from dataclasses import replace

import numpy as np

from jaxsurv import caps
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Rows, take
from jaxsurv.core.models import solve
from jaxsurv.core.regression.derivatives import log_factors
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import WALK_TERMS, Layout
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.errors import DataError, first_few
from jaxsurv.fit.problem import Problem
from jaxsurv.fit.scaling import Scaling, inner_rows
from jaxsurv.runtime.compiling import on_host

MOST_CHANGES = 25  # columns. The work for each row grows with their square
_PENALTY = 1.0  # of the rough hazard that places an event within its interval


@on_host()
def with_mean_changes(problem: Problem, kernel: SplineKernel) -> Problem:
    """The problem whose coefficients are means over the events. At other ages the data say little of a change."""
    scaling, sample = problem.scaling, problem.sample
    count = len(scaling.varying)
    if not count:
        return problem
    if count > MOST_CHANGES:
        names = first_few([f"tv({term})" for term in sample.covariates.varying])
        raise DataError(
            f"{names} would let {count:,} columns change with time, and the limit is {MOST_CHANGES}. Merge categories, "
            "or give each its own baseline with strata()."
        )
    no_columns = Scaling(scaling.unit, np.zeros(0), np.zeros((0, 0)), np.zeros(0))
    shares = _event_shares(inner_rows(replace(sample, x=sample.x[:, :0]), no_columns), kernel, problem.unit_weight)
    means = [log_factors(walk, np.ones(1), kernel.level_count) @ shares for walk in np.eye(WALK_TERMS)]
    layout = problem.regression(kernel).layout
    walk_means = np.kron(np.eye(count), means) @ np.eye(layout.size)[layout.params["varying"]]
    return replace(problem, scaling=replace(scaling, walk_means=walk_means))


def _event_shares(rows: Rows, kernel: SplineKernel, unit_weight: float) -> np.ndarray:
    """The share of the events that falls to each B-spline."""
    spline = kernel.spline
    heights: Array = np.ones(spline.size)
    if rows.intervals:
        model = Regression(kernel, Layout(((kernel.predictors[0], 0),), False, kernel.baseline_size))
        heights = kernel.coefficients(
            solve(model, model.prepare(rows), _PENALTY * unit_weight, model.start(rows)).params
        )
    failed = take(rows, np.flatnonzero(np.isfinite(rows.upper)))
    shares = np.zeros(spline.size)
    for block in caps.blocks(len(failed.weights), 4 * spline.size):
        some = take(failed, block)
        lower = np.maximum(some.lower, some.seen().lower)
        within = (spline.integral_table(some.upper) - spline.integral_table(lower)).clip(0)
        table = heights[:, None] * np.where(within.any(axis=0), within, spline.table(some.upper))
        shares += table @ (some.weights / table.sum(axis=0).clip(1e-300))
    return shares / shares.sum()
