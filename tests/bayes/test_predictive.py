"""New lifetimes under a posterior, against the Weibull's own distribution function."""

import copy
import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import special, stats

import jaxsurv as js
from jaxsurv import bayes

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


def weibull_cdf(idata, times):
    """Under each draw, for a fit without covariates."""
    scale, shape = np.exp(idata.posterior["coef"].to_numpy()), np.exp(-idata.posterior["log_scale"].to_numpy())
    return -np.expm1(-((times / scale) ** shape))


def test_each_draw_has_lifetimes_of_its_own_between_entry_and_truncation():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": 10 * rng.weibull(2, 90), "entry": rng.uniform(0, 5, 90), "by": rng.uniform(7, 20, 90)})
    data = data.assign(by=data.by.where(data.index % 4 > 0, np.inf)).query("entry < t < by")
    idata = js.parametric_aft("Surv(t, entry=entry, truncated_at=by) ~ 1", data).sample(60, method="laplace").idata
    lazy = idata.posterior_predictive["lifetime"]
    copies = copy.deepcopy(lazy), pickle.loads(pickle.dumps(lazy))
    drawn = lazy.to_numpy()
    assert drawn.shape == (4, 60, len(data))
    low, at, high = (weibull_cdf(idata, times) for times in (data.entry.to_numpy(), drawn, data.by.to_numpy()))
    shares = (at - low) / (high - low)
    assert shares.min() > 0 and shares.max() < 1 and stats.kstest(shares.ravel(), "uniform").pvalue > 0.01
    for each in copies:
        assert_allclose(each.isel(draw=[3, 1], row=2), drawn[:, [3, 1], 2])


def test_the_cured_never_fail():
    colon = js.datasets.load("colon_deaths")
    idata = js.parametric_aft("Surv(time, status) ~ 1", colon, cure="1").sample(10, method="laplace").idata
    never, cured = np.isinf(idata.posterior_predictive["lifetime"].to_numpy()), special.expit(idata.posterior["cure"])
    gaps = never.mean(axis=2) - cured.to_numpy()[..., 0]
    assert np.abs(gaps).max() < 4 * 0.5 / np.sqrt(len(colon))


@pytest.mark.usefixtures("x64")
def test_observe_conditions_on_truncation():
    def model():
        return bayes.observe("y", dist.Exponential(0.5), js.Surv([1.0, 6.0], entry=[0, 5], truncated_at=[2, 7]))

    truth = stats.truncexpon(1, scale=2)
    assert_allclose(handlers.seed(model, 0)(), truth.logpdf([1, 1]))
    drawn = np.array(Predictive(model, num_samples=500)(jax.random.key(0))["y"])
    assert stats.kstest((drawn - [0, 5]).ravel(), truth.cdf).pvalue > 0.01
