"""The plot of observed against predicted risk, for one fit or for several to imputed data."""

from collections.abc import Sequence
from statistics import mode
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.queries import read_points
from jaxsurv.errors import DataError, each_warning_once
from jaxsurv.formula.sample import Sample
from jaxsurv.parts import Parts
from jaxsurv.plotting.diagnostics import plot_calibration
from jaxsurv.plotting.style import Axes
from jaxsurv.questions.held_out import HeldOut, deal, out_of_fold, read_held_out, why_unweighted
from jaxsurv.questions.landmarks import from_landmark, read_landmark
from jaxsurv.questions.performance import calibration_curve, observed_by_group
from jaxsurv.questions.pooling import SCALES, pool_limits
from jaxsurv.results.charts import fit_name


def calibration_plot(
    fits: Sequence[Parts],
    ax: Axes | None,
    response: Any,
    newdata: Sequence[Any],
    times: ArrayLike | None,
    given: float | None,
    level: float | None,
) -> Axes:
    """Each fit has its own `newdata`."""
    first = fits[0]
    first.refuse_average("calibration plot")
    times = np.empty(0) if times is None else read_points(times, "times")
    if len(times) != 1:
        raise DataError("The calibration plot is of the risk by one time. Pass it, as in times=5.")
    given, shown = read_landmark(given, times), caps.require_between("level", level or 0.95, 0, 1)
    is_fitted_rows = newdata[0] is None and response is None
    with each_warning_once(first.warned):
        if is_fitted_rows:
            _weighted_rows(first.sample, given)
            each = [
                out_of_fold(parts, times, shares, given) for parts, shares in zip(fits, deal(fits, 10, 0), strict=True)
            ]
        else:
            response = first.study.formula.partition("~")[0].strip() if response is None else response
            if isinstance(response, str) and response == "response":
                raise DataError("The fit was made from arrays, so pass the new lifetimes as response=js.Surv(...).")
            each = [
                HeldOut.of(parts, _weighted_rows(read_held_out(parts, response, rows, None, None), given), times, given)
                for parts, rows in zip(fits, newdata, strict=True)
            ]
    risks, groups, curves = zip(*(_observed(held, times[0], shown) for held in each), strict=True)
    units = np.concatenate(risks), np.concatenate([held.sample.weights for held in each])
    what = f"risk by {times[0]:.6g}" + (f", given age {each[0].start:.4g}" if each[0].start else "")
    title = f"{first.family.title}, {'cross-validated' if is_fitted_rows else 'on new data'}"
    if len(fits) == 1:
        return plot_calibration(groups[0], curves[0], units, level, what, fit_name(first, title), ax)
    name = fit_name(first, f"{title}, pooled")
    return plot_calibration(_pool(groups, shown), _pool_curves(curves, shown), units, level, what, name, ax)


def _weighted_rows(sample: Sample, given: float | None) -> Sample:
    """The rows from any landmark, if they can be weighted for censoring."""
    sample = from_landmark(sample, given)[1]
    if reason := why_unweighted(sample):
        raise DataError(
            f"With {reason} the observed risk cannot be weighted for censoring, so there is no calibration plot. "
            "performance() gives what is defined, and plot('residuals') checks the fitted rows."
        )
    return sample


def _observed(held: HeldOut, time: float, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each row's predicted risk, and the observed one by groups and as a curve."""
    sample, horizon = held.sample, held.horizon(time)
    if horizon.problem or np.isnan(held.hazards).any():
        raise DataError(f"{horizon.problem or 'The fit has no prediction at that time'}. Ask for another time.")
    risk = -np.expm1(-held.hazards[:, 0])
    if sample.covariates.discrete:  # the folds' small differences within a group say nothing
        kind = np.unique(sample.x, axis=0, return_inverse=True)[1]
        risk = (np.bincount(kind, sample.weights * risk) / np.bincount(kind, sample.weights))[kind]
    return risk, observed_by_group(horizon, risk, level), calibration_curve(horizon, risk, level)


def _pool(tables: Sequence[np.ndarray], level: float) -> np.ndarray:
    """Each holds predicted risks, and the observed with their limits. Ties may have merged groups in a few."""
    shape = mode(table.shape for table in tables)
    each = np.array([table for table in tables if table.shape == shape])
    if len(each) == 1:
        return each[0]
    return np.vstack([each[:, 0].mean(axis=0), pool_limits(each[:, 1:], level, SCALES["incidence"])])


def _pool_curves(curves: Sequence[np.ndarray | None], level: float) -> np.ndarray | None:
    """At the predicted risks that all of them reach."""
    each = [curve for curve in curves if curve is not None]
    if len(each) < len(curves):
        return None
    grids = np.array([curve[0] for curve in each])
    risks = grids.mean(axis=0).clip(grids[:, 0].max(), grids[:, -1].min())
    return _pool([np.array([np.interp(risks, curve[0], row) for row in curve]) for curve in each], level)
