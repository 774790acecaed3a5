"""A spline's draws and limits where few units were seen to fail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.errors import unheard


def test_the_draws_keep_to_the_binomial_limits_of_a_later_visit():
    visits, counts = np.arange(0.0, 25, 3), [45, 20, 30, 40, 50, 55, 60, 60, 240]
    fit = js.spline_hazard(js.Interval(visits, np.r_[visits[1:], np.inf]), weights=counts)
    exact = stats.binomtest(sum(counts[4:]), sum(counts)).proportion_ci()
    _, lower, upper = fit.sample(250, method="laplace").band("survival", 12)
    assert_allclose([*lower, *upper], exact, atol=0.04)


def test_few_late_failures_rule_out_no_more_early_ones_than_a_weibull_does():
    """The spline holds the Weibull, whose limits are the likelihood ratio's."""
    data = {"time": np.r_[21, 26, 27, 29, 30, 32, 33, np.linspace(2, 35, 800)], "event": np.arange(807) < 7}
    with unheard():
        spline, weibull = (method("Surv(time, event) ~ 1", data) for method in (js.spline_hazard, js.parametric_aft))
    ages = [5, 10]
    upper = spline.band("incidence", ages)[2]
    assert (upper > weibull.band("incidence", ages)[2]).all()
    assert (upper <= stats.binomtest(0, 807).proportion_ci().high * 1.001).all()


def test_with_few_events_the_band_of_an_outlying_unit_is_as_wide_as_the_likelihoods():
    rng = np.random.default_rng(3)
    life = rng.exponential(size=200)
    data = {"time": life.clip(max=0.06), "event": life < 0.06, "x": rng.normal(size=200)}
    with unheard():
        spline, weibull = (method("Surv(time, event) ~ x", data) for method in (js.spline_hazard, js.parametric_aft))
        upper, exact = (fit.band("cumulative_hazard", [0.05], {"x": [-7, 7]})[2] for fit in (spline, weibull))
    assert_allclose(np.log(upper), np.log(exact), atol=0.7)


@pytest.mark.parametrize("seed", [14, 23, 32, 38])  # samples that give small penalties some weight
def test_doubt_about_the_hazard_before_the_first_visit_does_not_widen_the_band_after_it(seed):
    rng = np.random.default_rng(seed)
    life, step = rng.weibull(0.8, 300), rng.uniform(0.3, 0.65, 300)
    lower = np.minimum(life // step, 4) * step
    visits = js.Interval(lower, np.where(life < 4 * step, lower + step, np.inf))
    widths = [
        np.diff(method(visits).band("survival", 1.0)[1:], axis=0) for method in (js.spline_hazard, js.parametric_aft)
    ]
    assert 0.9 < widths[0] / widths[1] < 1.5


def test_a_hazard_that_ends_in_a_fall_does_not_prove_a_long_mean_life():
    time = np.r_[np.linspace(4, 7, 12), np.full(400, 12.0)]
    with unheard():
        fit = js.spline_hazard(js.Surv(time, time < 12))
        lower, drawn = (each.band("mean", [36, 120, np.inf])[1] for each in (fit, fit.sample(method="laplace")))
    assert_allclose(lower, drawn, rtol=0.1)
