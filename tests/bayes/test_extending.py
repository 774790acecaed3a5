"""The pieces for users' own models, and the examples in models/ that are built from them."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from samples import fit, mixed, units
from scipy import stats

import jaxsurv as js
from jaxsurv import bayes

pytestmark = pytest.mark.usefixtures("x64")


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "models" / f"{name}.py"))


def total(lifetime, response):
    return log_density(lambda: bayes.observe("y", lifetime, response), (), {}, {})[0]


def test_censoring_far_in_the_tail_keeps_its_value_and_gradient():
    value, slope = jax.value_and_grad(lambda rate: total(dist.Exponential(rate), js.Surv([50.0], [0])))(1.0)
    assert_allclose([value, slope], [-50, -50])


def test_observe_agrees_with_scipy():
    lower, upper, entry, *_ = mixed()
    life = stats.weibull_min(1.5, scale=2)
    chance = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper)) / life.sf(entry)
    assert_allclose(total(dist.Weibull(2.0, 1.5), js.Interval(lower, upper, entry=entry)), np.log(chance).sum())


def test_observe_refuses_what_it_would_get_wrong():
    with pytest.raises(js.DataError, match="Gamma"):
        total(dist.Gamma(2.0), js.Surv([1.0]))
    with pytest.raises(js.DataError, match="missing in row 1"):
        total(dist.Exponential(1.0), js.Surv([1.0, np.nan]))


def test_distributions_reduce_to_textbook_ones():
    times = np.array([0.5, 1, 3])
    mixture = bayes.MixtureDistribution(0.2, np.log(0.7), np.zeros(38))
    assert_allclose(mixture.log_prob(times), stats.lognorm(0.7, scale=np.exp(0.2)).logpdf(times), atol=2e-3)
    spline = bayes.SplineDistribution([0, 1, 2], np.full(5, 0.25), np.log(2))
    assert_allclose(spline.cdf(times), stats.expon(scale=2).cdf(times))
    assert_allclose(spline.icdf(spline.cdf(times)), times)


def test_draws_follow_the_distribution():
    shape = handlers.seed(bayes.sample_shape, 0)("shape")
    for lifetime in (bayes.MixtureDistribution(0, 0, shape), bayes.SplineDistribution([0, 2], [0.1, 2, 0, 1])):
        assert stats.kstest(lifetime.cdf(lifetime.sample(jax.random.key(0), (1000,))), "uniform").pvalue > 0.01


def test_the_fits_own_model_is_centred_on_it():
    model = fit("parametric_aft", units())
    trace = handlers.trace(handlers.substitute(bayes.numpyro_model(model), {"z": jnp.zeros(3)})).get_trace()
    assert_allclose(trace["coef"]["value"], model.coef, atol=1e-3)


@pytest.mark.slow
def test_the_random_effect_model_recovers_its_truth():
    module = example("random_effect")
    draws = module["sample"](module["simulate"](clusters=25, size=8), draws=150)
    for name, truth in module["TRUTH"].items():
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std() < 0.5


@pytest.mark.slow
def test_the_joint_model_finds_that_bilirubin_raises_the_hazard():
    module = example("joint_model")
    visits = js.datasets.load("pbc_visits")
    association = module["sample"](visits[visits.id <= 100], draws=100)["association"]
    assert 0.8 < association.mean() < 1.8 and association.min() > 0.3


def test_the_network_beats_a_straight_line_on_new_data():
    module = example("neural_aft")
    scores = module["held_out_scores"](steps=300)
    assert scores["linear"] + 0.2 < scores["network"] < scores["truth"] + 0.02
    assert scores["network"] > scores["truth"] - 0.1
