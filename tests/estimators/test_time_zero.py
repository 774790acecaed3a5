"""Events at time 0. The expected numbers are those of R's survival."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import from_day_zero
from scipy import stats

import jaxsurv as js

SURV = "Surv(time, event) ~ "


def test_kaplan_meier():
    fit = js.kaplan_meier(SURV + "1", from_day_zero())
    count = 40 * np.log(0.925) ** 2 * 0.925 / 0.075  # the Poisson count with Greenwood's variance, after three events
    poisson = 0.925 ** (stats.gamma.ppf(0.025, count) / count)
    expected = [[0.925, 0.65777778], [0.78521756, 0.48394641], [poisson, 0.78524199]]
    assert_allclose(fit.band("survival", [0, 3]), expected, rtol=1e-6)
    assert fit.at_risk([0, 3]).tolist() == [40, 27]
    assert fit.quantile([0.05, 0.5]).tolist() == [0, 5]
    assert_allclose(fit.mean(horizon=6), 4.18354497)
    assert_allclose(fit.survival(3, given=[0, 0.5])[:, 0], [0.65777778, 0.65777778 / 0.925])


def test_nelson_aalen():
    fit = js.nelson_aalen(SURV + "1", from_day_zero())
    assert_allclose(fit.cumulative_hazard([0, 3]), [0.075, 0.39717102])
    assert abs(fit.residuals().sum()) < 1e-12


def test_turnbull_only_shifts_with_the_times():
    fit, later = (js.turnbull(f"Surv(time + {shift}, event) ~ 1", from_day_zero()) for shift in (0, 1))
    assert_allclose(fit.survival([0, 3]), [0.925, 0.65777778], rtol=1e-6)
    assert_allclose(fit.band("survival", [0, 3]), later.band("survival", [1, 4]), rtol=1e-6)
    assert_allclose(np.add(fit.band("quantile", [0.2, 0.5]), 1), later.band("quantile", [0.2, 0.5]))


def test_the_robust_log_rank_test_only_shifts_with_the_times():
    formulas = (f"Surv(time + {shift}, event) ~ arm + cluster(site)" for shift in (0, 1))
    assert_allclose(*(js.compare(formula, from_day_zero(), method="logrank").statistic for formula in formulas))


@pytest.mark.parametrize(("right", "rho", "expected"), [("arm", 0, 0.14576684), ("arm", 1, 0.2167335)])
def test_log_rank(right, rho, expected):
    assert_allclose(js.compare(SURV + right, from_day_zero(), method="logrank", rho=rho).statistic, expected, rtol=1e-6)


def test_a_subject_is_at_risk_once_at_zero():
    """By hand: one of the three subjects has an event at 0, and one at 2."""
    log = {"unit": [1, 1, 2, 2, 3, 3], "age": [0, 5, 2, 5, 0, 5], "event": [1, 0, 1, 0, 0, 0]}
    assert_allclose(js.nelson_aalen("Surv(age, event, id=unit) ~ 1", log).cumulative_hazard([0, 2]), [1 / 3, 2 / 3])


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.spline_hazard, js.stute_aft, js.local_linear, js.compare])
def test_the_other_methods_refuse_them(estimator):
    with pytest.raises(js.DataError, match=r"event at time 0 in rows 9, 18, 36.*kaplan_meier"):
        estimator(SURV + "arm", from_day_zero())
