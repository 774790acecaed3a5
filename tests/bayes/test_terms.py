"""NUTS samples the priors that a fit's penalties stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.slow
LUNG, EYES = "Surv(time, status) ~ ", "Surv(time, status) ~ treated + frailty(patient)"


@pytest.mark.parametrize(
    ("estimator", "formula", "data", "options"),
    [
        (js.parametric_aft, LUNG + "sex + ecog + s(age)", "lung", {"shrink": True}),
        (js.parametric_aft, EYES, "retinopathy", {}),
        (js.spline_hazard, LUNG + "tv(sex) + s(age)", "lung", {}),
        (js.spline_hazard, EYES, "retinopathy", {}),
        (js.mixture_aft, LUNG + "sex + s(age)", "lung", {}),
        (js.parametric_aft, LUNG + "treated", "colon_deaths", {"cure": "1"}),
    ],
)
def test_the_posterior_is_clean_and_near_the_fit(estimator, formula, data, options):
    rows = js.datasets.load(data).dropna()
    fit = estimator(formula, rows, **options)
    posterior, times = fit.sample(chains=2), rows.time.quantile([0.2, 0.6])
    divergences, r_hat, ess = posterior.diagnostics.values()
    assert divergences == 0 and r_hat <= 1.01 and ess >= 400
    assert (np.abs(posterior.coef - fit.coef) < 0.6 * fit.se).all()
    for new in (rows[:2], rows[:2].drop(columns="patient", errors="ignore")):
        assert_allclose(posterior.band("survival", times, new), fit.band("survival", times, new), atol=0.07)
