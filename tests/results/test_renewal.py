"""The failures of replacements at horizons of very different lengths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsurv as js


def weibull_renewals(hazards, shape, terms=60):
    """The renewal function by the series of Smith and Leadbetter, at these cumulative hazards."""
    orders = np.arange(1, terms + 1)
    moments = special.gamma(orders * shape + 1) / special.factorial(orders)
    factors = np.zeros(terms)
    for n in range(terms):
        factors[n] = moments[n] - moments[:n] @ factors[:n][::-1]
    return -((-hazards[:, None]) ** orders) @ (factors / special.gamma(orders * shape + 1))


@pytest.mark.parametrize("shape", [0.3, 0.4, 0.7, 2])
def test_a_near_horizon_is_right_beside_a_far_one(shape):
    lives = stats.weibull_min(shape, scale=100).ppf(np.arange(0.005, 1, 0.01))
    fit = js.parametric_aft(js.Surv(lives), weights=np.full(100, 1e7))
    horizons = np.array([0.01, 1, 3, 10, 30, 100])
    exact = weibull_renewals(fit.cumulative_hazard(horizons), fit.parameters()["shape"].item())
    assert_allclose(fit.forecast(horizons, given=[0], replace=True).table["expected"], exact, rtol=5e-3)
    alone, beside = (fit.forecast(each, given=[0], weights=[1e5], replace=True).table for each in ([1], horizons))
    assert np.ptp(beside.loc[1].to_numpy()) == pytest.approx(np.ptp(alone.loc[1].to_numpy()), rel=0.1)
