"""The plots that any fit has besides its curves: its coefficients, its residuals and its calibration."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsurv import caps
from jaxsurv.errors import DataError, each_warning_once
from jaxsurv.parts import Parts
from jaxsurv.plotting.forest_and_residuals import plot_calibration, plot_cox_snell, plot_forest
from jaxsurv.prediction.queries import read_points
from jaxsurv.questions.calibration import calibration_curve, observed_by_group
from jaxsurv.questions.coefficient_limits import coefficients_of, ratios
from jaxsurv.questions.effects import terms
from jaxsurv.questions.folds import out_of_fold
from jaxsurv.questions.held_out import HeldOut, read_held_out, why_unweighted
from jaxsurv.questions.horizon import Horizon
from jaxsurv.questions.residuals import hazard_spans
from jaxsurv.results.labels import column_label, term_labels
from jaxsurv.results.term_lines import basis_terms, curve_terms, p_equals
from jaxsurv.runtime.turnbull_rows import solve_turnbull
from jaxsurv.uncertainty.bands import normal_critical

_FEWEST = 5  # units at risk, for the check to go on


def plot_coefficients(parts: Parts, level: float, ax: Any) -> Any:
    named = coefficients_of(parts)
    table = ratios(parts, named.ratio, level) if named.ratio else named.limits(level)
    bases, curves = basis_terms(parts), {}
    table = table.drop(index=[name for names in bases.values() for name in names])
    if names := curve_terms(parts):
        tests = terms(parts, level).loc[names]
        curves = {name: f"a curve: {row.edf:.3g} df, {p_equals(row.p_value)}" for name, row in tests.iterrows()}
    if not len(table) + len(curves):
        raise DataError("A model without covariates has no forest plot.")
    table = table.rename(index=term_labels(parts.study.covariates, table.index))
    return plot_forest(table, curves, column_label(named.ratio or "coef"), bool(named.ratio), level, ax)


def plot_check(parts: Parts, level: float | None, ax: Any) -> Any:
    """If the model is right, each unit's cumulative hazard at failure is a unit exponential.

    It is censored as the lifetime is, so Turnbull's estimate of its distribution serves any censoring.
    """
    parts.family.require_all_causes("residual plot")
    parts.refuse_average("residual plot")
    sample = parts.sample
    low, high = hazard_spans(parts, sample)
    high = np.where(np.isnan(high), np.inf, np.maximum(high, np.maximum(low, 1e-12)))
    rows = np.flatnonzero(np.isfinite(low) & ((low > 0) | np.isfinite(high)))
    if not np.isfinite(high[rows]).any():
        raise DataError("There are no events, so there are no residuals to check.")
    ends, jumps, _ = solve_turnbull(replace(sample, lower=low, upper=high, entry=0 * sample.entry), rows)
    order = rows[np.argsort(low[rows])]
    at_risk = np.r_[np.cumsum(sample.counts[order][::-1])[::-1], 0][np.searchsorted(low[order], ends[:, 0])]
    shown = (jumps > 0) & np.isfinite(jumps) & (at_risk >= min(_FEWEST, sample.counts.sum() / 4))
    cumulative, envelope = np.cumsum(jumps)[shown], None
    if level and not sample.bounded.any() and shown.any():
        variance = np.cumsum(np.diff(ends[shown, 1], prepend=0) / at_risk[shown])
        envelope = normal_critical(caps.require_between("level", level, 0, 1)) * np.sqrt(variance)
    return plot_cox_snell(ends[shown], cumulative, envelope, level, ax)


def calibration_plot(parts: Parts, ax: Any, response: Any, newdata: Any, times: Any, level: float | None) -> Any:
    parts.refuse_average("calibration plot")
    if times is None or len(times := read_points(times, "times")) != 1:
        raise DataError("The calibration plot is of the risk by one time. Pass it, as in times=5.")
    with each_warning_once(parts.warned):
        is_own = newdata is None and response is None
        response = parts.study.formula.partition("~")[0].strip() if response is None else response
        if not is_own and isinstance(response, str) and response == "response":
            raise DataError("The fit was made from arrays, so pass the new lifetimes too, as response=js.Surv(...).")
        sample = parts.sample if is_own else read_held_out(parts, response, newdata, None, None)
        if reason := why_unweighted(sample):
            raise DataError(
                f"With {reason} the observed risk cannot be weighted for censoring, so there is no calibration plot. "
                "performance() gives what is defined, and plot('residuals') checks the fitted rows."
            )
        held = out_of_fold(parts, times, 10, 0) if is_own else HeldOut.of(parts, sample, times)
    horizon = Horizon(held.sample, times[0], held.cause)
    if horizon.problem or np.isnan(held.hazards).any():
        raise DataError(f"{horizon.problem or 'The fit has no prediction at that time'}. Ask for another time.")
    risk, shown = -np.expm1(-held.hazards[:, 0]), caps.require_between("level", level or 0.95, 0, 1)
    if sample.covariates.discrete:  # the folds' small differences within a group say nothing
        kind = np.unique(held.sample.x, axis=0, return_inverse=True)[1]
        risk = (np.bincount(kind, held.sample.weights * risk) / np.bincount(kind, held.sample.weights))[kind]
    groups, curve = observed_by_group(horizon, risk, shown), calibration_curve(horizon, risk, shown)
    words = f"risk by {times[0]:.6g}", f"{parts.family.title}, {'cross-validated' if is_own else 'on new data'}"
    return plot_calibration(groups, curve, (risk, held.sample.weights), level, words, ax)
