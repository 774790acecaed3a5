"""Whether a Cox model's effects stay the same over time: Schoenfeld's residuals, and the score test."""

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.errors import DataError
from jaxsurv.estimators.cox.model import CoxModel
from jaxsurv.runtime.clusters import sandwich_filling
from jaxsurv.runtime.compiling import compiled
from jaxsurv.runtime.rows import padded_sets
from jaxsurv.uncertainty.coefficients import Coefficients, chi_square_table, quadratic_form


def schoenfeld_residuals(model: CoxModel, named: Coefficients) -> pd.DataFrame:
    sample, likelihood = model.sample, model.likelihood
    rows = sample.positions[sample.failed[sample.positions]]
    rows = rows[np.argsort(sample.lower[rows], kind="stable")]
    raw = likelihood.x[rows] - model.risk_set_means[likelihood.sets.stop[rows]]
    scaled = model.coef + (sample.weights @ sample.failed) * raw @ model.inverse_information
    return pd.DataFrame(scaled @ named.matrix.T, pd.Index(sample.lower[rows], name="time"), named.names)


def proportionality_tests(model: CoxModel, named: Coefficients) -> pd.DataFrame:
    if not named.names:
        raise DataError("A model without covariates has no proportional hazards to test.")
    likelihood, size = model.likelihood, len(model.coef)
    pooled = padded_sets(model.sample, slice(None))
    failed = -np.expm1(np.r_[0, compiled(core.kaplan_meier)(pooled, likelihood.weights)])
    failed = failed[np.searchsorted(pooled.times, likelihood.sets.times)]
    time = failed - np.average(failed[likelihood.sets.stop], weights=likelihood.weights * likelihood.sets.event)
    once, twice = (compiled(core.PartialLikelihood.derivatives)(likelihood, model.coef, g) for g in (time, time**2))
    back = np.linalg.inv(named.matrix)
    variance = back.T @ (-twice.hessian - once.hessian @ model.inverse_information @ once.hessian) @ back
    score = once.gradient @ back / np.sqrt(model.sample.unit_weight)
    if not (np.diag(variance) > 1e-10 * np.diag(back.T @ model.information @ back)).all():
        raise DataError("The events fall at too few distinct times to test for a change over time.")
    if model.sample.clusters is not None:  # each cluster's score, less what refitting the coefficients takes up
        scores = (model.row_scores(time) + model.moves @ once.hessian) @ back
        score, variance = once.gradient @ back, sandwich_filling(model.sample, [(slice(None), scores)])
    tested = [*named.terms.items(), ("global", list(range(size)))]
    statistic = [quadratic_form(score[at], variance[np.ix_(at, at)]) for _, at in tested]
    return chi_square_table(statistic, [len(at) for _, at in tested], [name for name, _ in tested])
