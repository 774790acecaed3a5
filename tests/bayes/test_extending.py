"""The pieces for users' own models, and the examples in models/ that are built from them."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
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
    with pytest.raises(js.DataError, match="missing in row 1"):
        total(dist.Exponential(1.0), js.Surv([1.0, 2.0], id=["a", None]))
    with pytest.raises(js.DataError, match="overlap"):
        total(dist.Exponential(1.0), js.Surv([3.0, 4.0], entry=[0, 2], id=["a", "a"]))


def test_observe_starts_each_row_of_a_subject_where_its_last_one_ended():
    """The rows are in no order, and subject b is last seen on the day of its repair."""
    response = js.Surv([5.0, 2.0, 4.0, 3.0, 4.0], [0, 1, 1, 1, 0], id=list("aabab"))
    each = handlers.seed(bayes.observe, 0)("y", dist.Weibull(1.0, 2.0), response)  # the cumulative hazard is t²
    assert_allclose(each, [9 - 25, np.log(4) - 4, np.log(8) - 16, np.log(6) + 4 - 9, 0])


def test_observe_leaves_out_a_row_without_follow_up_as_a_fit_does():
    with pytest.warns(js.DataWarning, match="without follow-up"):
        assert_allclose(total(dist.Exponential(2.0), js.Surv([3.0, 2.0], entry=[0, 2])), np.log(2) - 6)


def test_observe_refuses_shapes_that_count_a_row_several_times():
    times, column = np.array([1.0, 2.0, 3.0]), jnp.ones((3, 1))
    plain = js.core.AcceleratedLifetime(js.core.FAMILIES["weibull"], column, 0.0)
    for lifetime, response, weights in [
        (dist.Exponential(column), js.Surv(times), None),
        (dist.Exponential(jnp.ones(2)), js.Surv(times), None),
        (plain, (times, times), None),
        (dist.Exponential(1.0), (times, times[:, None]), None),
        (dist.Exponential(1.0), js.Surv(times), column),
    ]:
        with pytest.raises(js.DataError, match=r"needs the shape \(3,\)"):
            bayes.observe("y", lifetime, response, weights=weights)

    def in_a_plate():
        with numpyro.plate("copies", 2, dim=-2):
            bayes.observe("y", dist.Exponential(column[:2]), js.Surv(times))

    assert_allclose(log_density(in_a_plate, (), {}, {})[0], -12)


@pytest.mark.slow
def test_distributions_reduce_to_textbook_ones():
    times = np.array([0.5, 1, 3])
    mixture = bayes.MixtureDistribution(0.2, np.log(0.7), np.zeros(38))
    assert_allclose(mixture.log_prob(times), stats.lognorm(0.7, scale=np.exp(0.2)).logpdf(times), atol=2e-3)
    spline = bayes.SplineDistribution([0, 1, 2], np.full(5, 0.25), np.log(2))
    assert_allclose(spline.cdf(times), stats.expon(scale=2).cdf(times))
    assert_allclose(spline.icdf(spline.cdf(times)), times)


@pytest.mark.slow
def test_draws_follow_the_distribution():
    shape = handlers.seed(bayes.sample_shape, 0)("shape")
    for lifetime in (bayes.MixtureDistribution(0, 0, shape), bayes.SplineDistribution([0, 2], [0.1, 2, 0, 1])):
        assert stats.kstest(lifetime.cdf(lifetime.sample(jax.random.key(0), (1000,))), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_the_fits_own_model_is_centred_on_it():
    model = fit("parametric_aft", units())
    trace = handlers.trace(handlers.substitute(bayes.numpyro_model(model), {"z": jnp.zeros(3)})).get_trace()
    assert_allclose(trace["coef"]["value"], model.coef, atol=1e-3)


@pytest.mark.slow
def test_the_joint_model_finds_that_bilirubin_raises_the_hazard():
    module = example("joint_model")
    visits = js.datasets.load("pbc_visits")
    association = module["sample"](visits[visits.id <= 100], draws=100)["association"]
    assert 0.8 < association.mean() < 1.8 and association.min() > 0.3


def test_the_joint_model_predicts_as_simulated_lines_do():
    """Lines from the population, each weighted by how well it explains the patient's visits."""
    module, visits, rng = example("joint_model"), js.datasets.load("pbc_visits"), np.random.default_rng(0)
    draws = {"means": [[0.5, 0.2]] * 2, "sds": [[1, 0.2]] * 2, "noise": [0.35, 0.5]}
    draws |= {"baseline": [-4.5, -4], "ageing": [0.0, 0.05], "association": [1.3, 1.1]}
    seen = visits[(visits["id"] == 2) & (visits["day"] < 3 * 365.25)]
    level, trend = rng.normal([0.5, 0.2], [1, 0.2], (200_000, 2)).T
    squares = ((level + np.outer(seen["day"] / 365.25, trend) - np.log(seen[["bilirubin"]].to_numpy())) ** 2).sum(
        axis=0
    )
    found = module["predictor"](visits, draws, 1).per_draw("survival", [8], module["histories"](seen, 3), given=3)
    for at in range(2):
        start, slope = draws["baseline"][at], draws["ageing"][at] + draws["association"][at] * trend
        alive = np.exp(-np.exp(start + draws["association"][at] * level) * np.expm1(np.outer([8, 3], slope)) / slope)
        assert_allclose(found[at], np.divide(*alive @ np.exp(-squares / 2 / draws["noise"][at] ** 2)), atol=0.003)


@pytest.mark.slow
def test_the_network_beats_an_additive_model_on_new_data():
    table = example("neural_aft")["validate"](members=3)
    assert (
        table.loc["error of the log median", "network"]
        < 0.15
        < 0.5
        < table.loc["error of the log median", "mixture_aft"]
    )
    assert table.loc["log_likelihood", "network"] > table.loc["log_likelihood", "mixture_aft"] + 300


@pytest.mark.slow
def test_the_gompertz_makeham_model_recovers_its_truth():
    rng = np.random.default_rng(0)
    life = np.minimum(rng.exponential(200, 2000), np.log1p(0.1 * rng.exponential(1e4, 2000)) / 0.1)
    found = example("gompertz_makeham")["fit"]("Surv(t) ~ 1", {"t": life})
    truth = {"log_constant": -np.log(200), "log_level": -np.log(1e4), "growth": 0.1}
    assert all(abs(found.coef[name] - value) < 3 * found.se[name] < 0.7 for name, value in truth.items())


def test_predictive_draws_lifetimes_past_each_entry():
    def model():
        bayes.observe("y", dist.Exponential(0.5), js.Surv([1.0, 9.0], [0, 1], entry=[0, 5]))

    drawn = Predictive(model, num_samples=500)(jax.random.key(0))["y"]
    assert drawn.shape == (500, 2)
    assert all(stats.kstest(waits, stats.expon(scale=2).cdf).pvalue > 0.01 for waits in (np.array(drawn) - [0, 5]).T)


def test_predictive_on_a_fits_own_model_is_in_the_users_rows_and_unit():
    data = units()
    model = fit("parametric_aft", data)
    drawn = Predictive(bayes.numpyro_model(model), {"z": jnp.zeros((300, 3))})(jax.random.key(0))["lifetimes"]
    assert drawn.shape == (300, len(data))
    assert_allclose([np.median(drawn[:, x::2]) for x in (0, 1)], model.quantile(0.5, {"x": [0, 1]})[:, 0], rtol=0.02)
