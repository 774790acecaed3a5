"""The bands of step curves at their ends, and the limits of their quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung, units

import jaxsurv as js

TEN = js.Surv(np.arange(1.0, 11), np.ones(10))


def test_quantile_limits_equal_rs():
    # quantile(survfit(Surv(time, status) ~ sex, conf.type = "log-log"), c(0.25, 0.5, 0.9))
    fit = js.kaplan_meier("Surv(time, status) ~ sex", lung())
    _, lower, upper = fit.band("quantile", [0.25, 0.5, 0.9], {"sex": [1, 2]})
    assert_allclose(lower, [[107, 212, 574], [167, 345, 728]])
    assert_allclose(upper, [[176, 310, 883], [310, 524, np.inf]])


@pytest.mark.parametrize("estimator", [js.kaplan_meier, js.nelson_aalen])
@pytest.mark.parametrize("given", [0, 6])
def test_quantile_limits_are_where_the_band_crosses(estimator, given):
    data, shares = units(40), np.array([0.02, 0.2, 0.5, 0.8])
    fit, ages = estimator("Surv(time, event) ~ 1", data), np.r_[given + 1e-12, np.sort(data["time"])]
    band = np.array(fit.band("survival", ages, given=given)[1:])
    crossings = [[ages[limit <= 1 - p].min(initial=np.inf) for p in shares] for limit in band]
    assert_allclose(fit.band("quantile", shares, given=given)[1:], crossings, atol=1e-9)


@pytest.mark.parametrize("robust", [False, True])
def test_before_the_first_event_the_bound_is_binomial(robust):
    fit = js.kaplan_meier(TEN, weights=np.full(10, 7.0 if robust else 1), robust=robust)
    assert_allclose(fit.band("survival", [0, 0.5]), [[1, 1], [1, 0.025**0.1], [1, 1]])
    assert_allclose(fit.band("survival", [4.5], given=4.2, level=0.9)[1], 0.05 ** (1 / 6))
    assert_allclose(fit.band("mean", [0.5]), [[0.5], [0.5 * 0.025**0.1], [0.5]])


def test_only_units_still_at_risk_vouch_for_an_age():
    fit = js.nelson_aalen(js.Surv([2, 3, 8, 9], [0, 0, 0, 1], entry=[1, 1, 1, 1]))
    assert_allclose(fit.band("cumulative_hazard", [0.5, 1.5, 5])[2], -np.log(0.025) * np.array([0, 1 / 4, 1 / 2]))


def test_after_the_last_unit_fails_some_may_still_survive():
    _, lower, upper = js.kaplan_meier(TEN).band("survival", [9.5, 10, 50])
    assert_allclose(upper[1:], 0.975 * upper[0])
    assert not lower[1:].any()
    together = js.kaplan_meier(js.Surv(np.full(10, 3.0), np.ones(10)))
    assert_allclose(together.band("survival", [3])[2], 1 - 0.025**0.1)  # Clopper and Pearson's


@pytest.mark.parametrize(("smooth", "steps"), [(js.nbu, js.nelson_aalen), (js.local_linear, js.kaplan_meier)])
@pytest.mark.parametrize(("what", "points"), [("survival", [0.01, 1, 4, 9]), ("quantile", [0.2, 0.5])])
def test_biased_curves_borrow_the_limits_of_unbiased_ones(smooth, steps, what, points):
    estimate, lower, upper = smooth("Surv(time, event) ~ 1", units()).band(what, points)
    _, least, most = steps("Surv(time, event) ~ 1", units()).band(what, points)
    assert_allclose([lower, upper], [np.minimum(least, estimate), np.maximum(most, estimate)])
    assert (lower < upper).all()


def test_a_smooth_hazard_has_an_upper_limit_where_no_event_is_near():
    fit = js.local_linear(js.Surv(np.arange(11.0, 21), np.ones(10)), bandwidth=2)
    assert_allclose(np.ravel(fit.band("hazard", [4])), [0, 0, -np.log(0.025) / (10 * 4)], atol=1e-9)


def test_a_summary_has_the_medians_limits_while_they_are_quick(monkeypatch):
    fit = js.kaplan_meier("Surv(time, status) ~ sex", lung())
    assert_allclose(fit.summary().table[["median_lower", "median_upper"]], [[212, 310], [345, 524]])
    monkeypatch.setattr("jaxsurv.estimators.groups.QUICK_FORMULA", 100)
    assert "median_lower" not in fit.summary().table


def test_after_few_events_the_limit_is_poissons():
    upper = js.nelson_aalen(js.Surv(np.arange(1.0, 1001))).band("survival", [1, 2, 3])[2]
    assert_allclose(-1000 * np.log(upper), [0.0253, 0.2422, 0.6187], rtol=3e-3)  # Garwood's
