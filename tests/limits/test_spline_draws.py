"""A spline's draws under visits, where the hazard falls before the first of them."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js


def test_the_draws_keep_to_the_binomial_limits_of_a_later_visit():
    visits, counts = np.arange(0.0, 25, 3), [45, 20, 30, 40, 50, 55, 60, 60, 240]
    fit = js.spline_hazard(js.Interval(visits, np.r_[visits[1:], np.inf]), weights=counts)
    exact = stats.binomtest(sum(counts[4:]), sum(counts)).proportion_ci()
    _, lower, upper = fit.sample(250, method="laplace").band("survival", 12)
    assert_allclose([*lower, *upper], exact, atol=0.04)
