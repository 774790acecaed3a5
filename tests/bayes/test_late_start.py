"""The default spline where no unit fails for a long time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js


@pytest.mark.slow
def test_nuts_does_not_diverge():
    life = 7 + 4 * np.random.default_rng(0).weibull(2, 1000)
    fit = js.spline_hazard(js.Surv(np.minimum(life, 14), life < 14))
    posterior = fit.sample(2000, chains=2, target_accept=0.9)
    assert posterior.diagnostics["divergences"] < 0.002
    assert_allclose(posterior.band("survival", [8, 10, 12]), fit.band("survival", [8, 10, 12]), atol=0.01)
