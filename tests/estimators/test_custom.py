"""A user's own model: against the built-in Weibull and closed forms, and what is said of a faulty one."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from counting import compilations
from numpy.testing import assert_allclose
from samples import units, visits
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv import core
from jaxsurv.runtime.user_models import ParameterTree

VISITS, EXACT = "Interval(lower, upper, entry=entry) ~ x", "Surv(time, event) ~ 1"
START, NEW = {"a": 1.0, "b": [0.0], "s": 0.0}, {"x": [-1, 0.5]}


def weibull(params, time, x):
    return jnp.exp((jnp.log(time) - params["a"] - x @ params["b"]) * jnp.exp(-params["s"]))


def exponential(log_rate, time, x):
    return jnp.exp(log_rate) * time


def totals():
    data = units()
    return data["event"].sum(), data["time"].sum()


@pytest.fixture(scope="module")
def pair():
    data = visits(120).assign(w=lambda d: 1 + np.arange(len(d)) % 3)
    return js.custom_model(VISITS, data, weibull, start=START, weights="w"), js.parametric_aft(
        VISITS, data, weights="w"
    )


def test_a_weibull_of_ones_own_is_the_built_in_one(pair):
    mine, theirs = pair
    assert list(mine.coef.index) == ["a", "b[x]", "s"] and mine.params["b"].shape == (1,)
    assert_allclose([mine.coef, mine.se], [[*theirs.coef, *theirs.scale_coef], [*theirs.se, *theirs.scale_se]], 1e-5)
    assert_allclose([mine.aic, mine.n], [theirs.aic, theirs.n])
    assert_allclose(mine.influence().iloc[:, :2], theirs.influence(), atol=1e-7)
    assert_allclose(mine.hazard([3, 9], NEW), theirs.hazard([3, 9], NEW), 1e-5)
    assert_allclose(mine.quantile([0.1, 0.9], NEW, given=2), theirs.quantile([0.1, 0.9], NEW, given=2), 1e-5)
    assert_allclose(mine.mean(NEW), theirs.mean(NEW), 1e-5)
    assert_allclose(mine.band("survival", [5, 9], NEW), theirs.band("survival", [5, 9], NEW), atol=0.005)
    assert_allclose(mine.bootstrap(8).coef_draws.iloc[:, :2], theirs.bootstrap(8).coef_draws, 1e-5)
    fleet = {"newdata": NEW, "given": [1, 2], "weights": [300, 300]}
    assert_allclose(mine.forecast([2], **fleet).table, theirs.forecast([2], **fleet).table, 0.05)


@pytest.mark.slow
def test_an_array_that_is_as_long_as_x_by_chance_keeps_its_numbers():
    def steps(params, time, x):
        return jnp.exp(x @ params["coef"]) * jnp.exp(params["log_rate"]) @ jnp.array([time, jnp.maximum(time - 5, 0)])

    start = {"coef": [0.0, 0.0], "log_rate": [-3.0, -3.0]}
    found = js.custom_model(f"{VISITS} + z", visits(120).assign(z=lambda d: np.arange(len(d)) % 2), steps, start=start)
    assert list(found.coef.index) == ["coef[x]", "coef[z]", "log_rate[0]", "log_rate[1]"]


def test_it_is_saved_without_code_and_opens_only_with_its_own(pair, tmp_path):
    mine, path = pair[0], tmp_path / "fit.json"
    mine.bootstrap(8).save(path)
    assert_allclose(js.load(path, model=weibull).band("hazard", [5], NEW), mine.bootstrap(8).band("hazard", [5], NEW))
    with pytest.raises(js.DataError, match=r"holds no code.*model="):
        js.load(path)
    with pytest.raises(js.DataError, match="not the model that was fitted"):
        js.load(path, model=lambda *args: 1.01 * weibull(*args))
    with pytest.raises(js.DataError, match="does not suit"):
        js.load(path, model=lambda params, time, x: params["rate"] * time)
    assert_allclose(pickle.loads(pickle.dumps(mine)).survival([5], NEW), mine.survival([5], NEW))


@pytest.mark.slow
def test_nuts_gives_the_conjugate_posterior():
    """A flat prior on the log rate makes the rate Gamma(events, exposure); a Gumbel one adds to both."""
    events, exposure = totals()
    fit = js.custom_model(EXACT, units(), lambda p, t, x: jnp.exp(-p["log_mean"]) * t, start={"log_mean": 0.0})
    for priors, more in ((None, (0, 0)), ({"log_mean": dist.Gumbel(np.log(400.0), 1.0)}, (1, 400))):
        rate = np.exp(-fit.sample(2000, chains=2, warmup=100, priors=priors).coef_draws["log_mean"])
        truth = stats.gamma(events + more[0], scale=1 / (exposure + more[1]))
        assert_allclose(rate.quantile([0.1, 0.5, 0.9]), truth.ppf([0.1, 0.5, 0.9]), rtol=0.015)
    with pytest.raises(js.DataError, match="log_mean"):
        fit.sample(priors={"log_men": dist.Normal()})


@jax.tree_util.register_static
@dataclass(frozen=True)
class Exponential(core.Model):
    def lifetime(self, params, x):
        return core.AcceleratedLifetime(core.FAMILIES["weibull"], -params[0] + 0 * x.sum(-1), 0 * params[0])

    def start(self, rows):
        return jnp.zeros(1)

    def roughness(self, params):
        return params[0] ** 2 / 2


@jax.tree_util.register_static
class Halved(Exponential):
    """Every row counts half."""

    def row_log_likelihood(self, params, rows):
        return super().row_log_likelihood(params, rows) / 2


def test_a_models_own_likelihood_serves_its_scores_and_its_file(tmp_path):
    events, exposure = totals()
    fit = js.custom_model(EXACT, units(), Halved())
    truth = events * (np.log(events / exposure) - 1) / 2
    assert_allclose([fit.loglik, fit.score("Surv(time, event)", units())["log_likelihood"]], truth)
    fit.save(tmp_path / "fit.json")
    assert js.load(tmp_path / "fit.json", model=Halved()).loglik == fit.loglik
    with pytest.raises(js.DataError, match=r"instance of it, as Halved\(\)"):
        js.custom_model(EXACT, units(), Halved)


@jax.tree_util.register_static
class Floored(Exponential):
    def lower_bounds(self, params):
        return jnp.full(1, np.log(np.divide(*totals())) - 0.01)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.slow
def test_no_limit_lies_below_a_bound(robust):
    row = js.custom_model(EXACT, units(), Floored(), robust=robust).summary().table.iloc[0]
    assert_allclose(row["2.5%"], row["coef"] - 0.01)
    assert row["97.5%"] > row["coef"] + row["se"]


def test_an_overflow_is_no_end_of_life(pair):
    assert np.isinf(pair[0].quantile(1, NEW)).all()
    assert np.isinf([model.average(NEW).quantile(1) for model in pair]).all()


@pytest.mark.slow
def test_a_quantile_near_the_share_that_is_cured_may_or_may_not_be_reached():
    def cure(params, time, x):
        cured = jax.nn.sigmoid(params["cured"])
        return -jnp.log(cured + (1 - cured) * jnp.exp(-time * jnp.exp(params["rate"])))

    data = {"t": np.r_[stats.expon.ppf(np.arange(0.5, 70) / 70), np.full(30, 50)], "e": np.arange(100) < 70}
    fit = js.custom_model("Surv(t, e) ~ 1", data, cure, start={"cured": 0, "rate": 0})
    # Between 60% and 78% ever fail, by the binomial limits of 70 in 100.
    finite = np.isfinite(fit.band("quantile", [0.5, 0.68, 0.72, 0.9]))
    assert finite.T.tolist() == [[True] * 3, [True, True, False], [False, True, False], [False] * 3]


def test_a_list_of_numpys_numbers_is_one_array():
    assert ParameterTree.of({"b": [np.int64(0), np.float32(1)]})[0].shapes == ((2,),)


def test_a_scalar_roughness_is_enough(tmp_path):
    events, exposure = totals()
    truth = optimize.brentq(lambda r: events - exposure * np.exp(r) - 30 * r, -9, 0)
    fits = [
        js.custom_model(EXACT, units(), exponential, start=0.0, roughness=lambda r: r**2 / 2, penalty=30),
        js.custom_model(EXACT, units(), Exponential(), penalty=30),
    ]
    information = exposure * np.exp(truth)
    for fit in fits:
        assert_allclose([fit.coef.iloc[0], fit.edf], [truth, information / (information + 30)], 1e-6)
    fits[0].save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json", model=exponential)
    assert_allclose(loaded.se, fits[0].se)
    with pytest.raises(js.DataError, match="roughness="):
        loaded.bootstrap(3)
    with pytest.raises(js.DataError, match="saved penalty"):
        js.load(tmp_path / "fit.json", model=exponential, roughness=lambda r: r**2)


def test_the_core_takes_a_scalar_roughness_too(x64):
    rows = core.Rows(jnp.array([2.0]), jnp.array([2.0]), jnp.zeros((1, 0)), jnp.ones(1))
    (found,) = core.maximize(Exponential(), rows, 3.0).params
    assert_allclose(1 - 2 * np.exp(found) - 3 * found, 0, atol=1e-8)


class Params(NamedTuple):
    rates: tuple


def test_any_pytree_keeps_its_shape_through_a_file(tmp_path):
    def model(params, time, x):
        return exponential(params.rates[0]["log"], time, x)

    fit = js.custom_model(EXACT, units(), model, start=Params(({"log": 0.0},)))
    assert isinstance(fit.params, Params) and list(fit.coef.index) == ["rates[0].log"]
    fit.save(tmp_path / "fit.json")
    assert_allclose(js.load(tmp_path / "fit.json", model=model).params.rates[0]["log"], np.log(np.divide(*totals())))


def test_a_function_is_held_as_it_was_and_compiled_once():
    factor = [1.0]

    def scaled(log_rate, time, x):
        return factor[0] * exponential(log_rate, time, x)

    first = js.custom_model(EXACT, units(), scaled, start=0.0)
    with compilations() as events:
        js.custom_model(EXACT, units(seed=1), scaled, start=0.0)
    assert not events
    factor[0] = 2.0
    second = js.custom_model(EXACT, units(), scaled, start=0.0)
    assert_allclose(first.params - second.params, np.log(2), 1e-6)
    assert_allclose(first.hazard([1]), second.hazard([1]), 1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, t, x: p["nope"] * t, "fails: KeyError"),
        (lambda p, t, x: np.exp(p["r"]) * t, "fails.*jax.numpy"),
        (lambda p, t, x: jnp.ones(3) * t, "one number"),
        (lambda p, t, x: jnp.log(p["r"] - 1) * t, "NaN at the start"),
        (lambda p, t, x: jnp.exp(-t + p["r"]), "falls with time"),
        (lambda p, t, x: jnp.exp(p["r"]) * (t + 2 * jnp.sin(t)), "falls with time"),
        (lambda p, t, x: jnp.exp(p["r"] + t / 50), "0 at time 0"),
        (lambda p, t, x: p["r"] * t, "0 or NaN at the start in rows"),
    ],
)
def test_a_faulty_function_is_named_for_what_it_is(function, message):
    with pytest.raises(js.DataError, match=message):
        js.custom_model(EXACT, units(), function, start={"r": 0.0})


@pytest.mark.parametrize(
    "function",
    [
        lambda p, t, x: jnp.exp(p["a"] + p["b"]) * t,
        lambda p, t, x: jnp.exp(p["a"]) * t,
        lambda p, t, x: jnp.exp(p["b"]) * t + jnp.exp(p["a"]) * t**2 / 100,
    ],
    ids=["confounded", "unused", "runs away"],
)
@pytest.mark.slow
def test_parameters_that_the_data_do_not_fix_are_refused(function):
    data = units().assign(time=lambda d: d["time"] ** 0.5)  # of Weibull shape 4, so no constant hazard is wanted
    with pytest.raises(js.ConvergenceError, match=r"do not determine .*b"):
        js.custom_model(EXACT, data, function, start={"a": 0.0, "b": -1.0})


def test_a_model_that_turns_down_past_the_data_refuses_to_predict_there():
    fit = js.custom_model(EXACT, units(), lambda r, t, x: jnp.exp(r) * t * (1 - t / 1000), start=0.0)
    with pytest.raises(js.DataError, match="falls with time at 600"):
        fit.survival([10, 600])
