"""Whether a Cox model's effects stay the same over time: Schoenfeld's residuals, and the score test."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.data.expressions import restore_names
from jaxsurv.engine.matrices import inverse, quadratic_form
from jaxsurv.engine.penalized_terms import coefficient_matrix
from jaxsurv.errors import DataError, first_few, warn
from jaxsurv.estimators.cox.baseline import Baseline
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.sandwich import sandwich_filling
from jaxsurv.uncertainty.coefficients import Coefficients, chi_square_table

_REMEDY = "spline_hazard with tv({}) estimates the change, and strata() allows for it."


def with_slopes(baseline: Baseline, named: Coefficients) -> Coefficients:
    """The plain coefficients, and then the slope of the straight part of each of the smooths' curves."""
    design, optimum = baseline.regression.sample.design, baseline.regression.optimum
    levels = {restore_names(call): state.get("levels") for call, state in design.state.items()}
    straight = {
        f"{term}[{levels[term][number]}]" if levels[term] else term: at
        for term, curves in design.smooths.items()
        for number, at in enumerate(curves[:, 0])
        if at in optimum.scaling.kept
    }
    slopes = coefficient_matrix(optimum.scaling, optimum.model.layout)[list(straight.values()), : named.matrix.shape[1]]
    offset = np.r_[named.offset, np.zeros(len(slopes))]
    return replace(named, names=[*named.names, *straight], matrix=np.vstack([named.matrix, slopes]), offset=offset)


def schoenfeld_residuals(baseline: Baseline, named: Coefficients) -> pd.DataFrame:
    sample, likelihood, coef = baseline.regression.sample, baseline.likelihood, baseline.regression.solved
    rows = sample.positions[sample.failed[sample.positions]]
    rows = rows[np.argsort(sample.lower[rows], kind="stable")]
    raw = likelihood.x[rows] - baseline.risk_set_means[likelihood.sets.stop[rows]]
    scaled = coef + (sample.weights @ sample.failed) * raw @ _inverse_information(baseline)
    return pd.DataFrame(scaled @ named.matrix.T, pd.Index(sample.lower[rows], name="time"), named.names)


@on_host()
def proportionality_tests(baseline: Baseline, remedy: str = _REMEDY) -> pd.DataFrame:
    """A smooth is tested by its straight part, and a frailty's effects count as known."""
    sample, kept = baseline.regression.sample, baseline.regression.optimum.scaling.kept
    columns = sample.design.terms | {term: curves[:, 0] for term, curves in sample.design.smooths.items()}
    tested = {term: at for term, own in columns.items() if len(at := np.flatnonzero(np.isin(kept, own)))}
    if not tested:
        raise DataError("A model without covariates has no proportional hazards to test.")
    likelihood, coef, covariance = baseline.likelihood, baseline.regression.solved, _inverse_information(baseline)
    pooled = core.risk_sets(sample.entry, sample.lower, sample.failed)  # type: ignore[arg-type]
    log_survival = np.r_[0, core.kaplan_meier(pooled, likelihood.weights)]
    failed = -np.expm1(log_survival[np.searchsorted(pooled.times, likelihood.sets.times)])
    time = failed - np.average(failed, weights=likelihood.events)
    plain, once, twice = (likelihood.derivatives(coef, emphasis) for emphasis in (1.0, time, time**2))
    back = np.linalg.inv(baseline.regression.optimum.scaling.matrix[kept, : len(kept)])
    score = once.gradient @ back
    variance = back.T @ (-twice.hessian - once.hessian @ covariance @ once.hessian) @ back
    tested["global"] = np.concatenate(list(tested.values()))
    if not (np.diag(variance) > -1e-10 * np.diag(back.T @ plain.hessian @ back))[tested["global"]].all():
        raise DataError("The events fall at too few distinct times to test for a change over time.")
    if sample.robust:  # each unit's or cluster's score, less what refitting the coefficients takes up
        scores = (likelihood.row_scores(coef, time) + likelihood.row_scores(coef) @ covariance @ once.hessian) @ back
        variance = sandwich_filling(sample, [(slice(None), scores)])
    statistic = [quadratic_form(score[at], variance[np.ix_(at, at)]) for at in tested.values()]
    table = chi_square_table(statistic, [len(at) for at in tested.values()], list(tested))
    if failing := list(table.index[:-1][table["p_value"][:-1] < 0.05]):
        warn(
            f"The effect of {first_few(failing)} changes with time, so its hazard ratio is only an average. "
            + remedy.format("x" if failing[0] in sample.design.smooths else failing[0])
        )
    return table


def _inverse_information(baseline: Baseline) -> np.ndarray:
    size = len(baseline.regression.solved)
    return inverse(baseline.regression.optimum.precision[:size, :size])
