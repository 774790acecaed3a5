"""Priors that rule out the estimate, against the posterior on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import special, stats

import jaxsurv as js
from jaxsurv import bayes

RNG = np.random.default_rng(0)
X = RNG.normal(3, 1, 100)  # far from 0, so that the level and the slope are closely correlated
TIME = RNG.exponential(np.exp(1 - 0.3 * X))


@pytest.fixture(scope="module")
def fit():
    return js.custom_model(
        js.Surv(TIME), X, lambda p, t, x: t * jnp.exp(p["a"] + p["b"] * x[0]), start={"a": 0.0, "b": 0.0}
    )


def test_nuts_samples_within_a_prior_that_excludes_the_estimate(fit):
    assert fit.coef["b"] > fit.se["b"]
    posterior = fit.sample(1000, warmup=200, chains=1, priors={"b": dist.Uniform(-2.0, 0.0)})
    b = np.linspace(-0.4, 0, 4001)
    exposure = np.exp(np.outer(b, X)) @ TIME  # given b, exp(a) is gamma with this rate
    weights = special.softmax(b * X.sum() - 100 * np.log(exposure))
    means = weights @ np.column_stack([special.digamma(100) - np.log(exposure), b])
    assert (abs(posterior.coef - means) < 0.15 * posterior.se).all()
    assert_allclose(posterior.se["b"], np.sqrt(weights @ (b - means[1]) ** 2), rtol=0.15)
    assert posterior.coef_draws["b"].max() < 0
    assert posterior.diagnostics["divergences"] == 0


@pytest.mark.usefixtures("x64")
def test_predictive_draws_from_bounded_priors(fit):
    model = bayes.numpyro_model(fit, {"a": dist.Normal(0.0, 1.0), "b": dist.HalfNormal(0.5)})
    a, b = np.array(Predictive(model, num_samples=300, return_sites=["coef"])(jax.random.key(0))["coef"]).T
    assert stats.kstest(a, stats.norm.cdf).pvalue > 0.01
    assert stats.kstest(b, stats.halfnorm(scale=0.5).cdf).pvalue > 0.01
