"""A flexible hazard with very few events, against the binomial bound for none."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import jaxsurv as js
from jaxsurv.errors import unheard


def test_early_failures_are_not_ruled_out_by_a_few_late_ones():
    data = pd.DataFrame({"time": np.r_[7, 8.5, 9.5, np.full(97, 10)], "event": np.arange(100) < 3})
    with unheard():
        fit = js.spline_hazard("Surv(time, event) ~ 1", data)
        bound = binomtest(0, 100).proportion_ci().high
        assert_allclose(fit.band("incidence", [0, 2])[2], [0, bound])
        assert_allclose(fit.band("survival", [0, 2])[1], [1, 1 - bound])
        assert_allclose(fit.band("mean", 2)[1], 2 * (1 - bound))
        assert_allclose(fit.band("time_lost", 2)[2], 2 * bound)
        assert fit.band("incidence", 10)[2] > bound
        early, later = fit.band("quantile", [0.9 * bound, 0.2])[1].ravel()
    assert early == 0 < later


def test_a_mixture_does_not_rule_out_a_weibulls_risk_long_before_the_first_failure():
    share, covered = 0.002, 0
    for seed in range(15):
        life = np.random.default_rng(seed).weibull(1.5, 150)
        _, lower, upper = js.mixture_aft(js.Surv(life)).band("quantile", share)
        covered += lower[0] < (-np.log1p(-share)) ** (1 / 1.5) < upper[0]
    assert covered >= 14
