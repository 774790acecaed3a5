"""The default spline where no unit fails for a long time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js


@pytest.mark.slow
def test_nuts_does_not_diverge():
    life = 7 + 4 * np.random.default_rng(0).weibull(2, 1000)
    fit = js.spline_hazard(js.Surv(np.minimum(life, 14), life < 14))
    posterior = fit.sample(target_accept=0.9)
    assert posterior.diagnostics["divergences"] < 0.002
    assert_allclose(posterior.band("survival", [8, 10, 12]), fit.band("survival", [8, 10, 12]), atol=0.01)


def test_the_mean_has_an_upper_limit_when_nearly_all_have_failed(tmp_path):
    life = 7 + 4 * np.random.default_rng(0).weibull(2, 200)
    js.spline_hazard(js.Surv(life)).save(tmp_path / "fit.json")
    _, lower, upper = js.load(tmp_path / "fit.json").sample(250, method="laplace").band("mean", np.inf)
    assert_allclose([*lower, *upper], life.mean() + np.array([-1.96, 1.96]) * life.std() / 200**0.5, atol=0.1)
