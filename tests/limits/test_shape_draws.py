"""Draws of a model with a shape beside its location and scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js


@pytest.mark.parametrize("seed", [0, 1])
def test_a_generalized_gammas_draws_reach_the_likelihoods_lower_limit_of_the_median(seed):
    rng = np.random.default_rng(seed)
    life, end = np.exp(rng.normal(2, 1.2, 70)), rng.uniform(1, 4, 70)
    fit = js.parametric_aft("Surv(t, e) ~ 1", {"t": np.minimum(life, end), "e": life < end}, family="gengamma")
    drawn = fit.sample(method="laplace")
    assert_allclose(drawn.band("quantile", [0.5])[1], fit.band("quantile", [0.5])[1], rtol=0.15)
