"""A user's flexible model: the choice of its penalty, kinks, and its effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxsurv as js

RNG = np.random.default_rng(0)
GROUP = np.arange(360) % 12
RATES = np.exp(RNG.normal(0, 0.5, 12))
GROUPS = pd.DataFrame({"group": GROUP, "time": RNG.exponential(1 / RATES[GROUP])})


def by_group(log_rates, time, x):
    return jnp.exp(log_rates[x[0].astype(int)]) * time


def fit_groups(roughness=lambda rates: rates @ rates / 2, data=GROUPS, **options):
    return js.custom_model("Surv(time) ~ group", data, by_group, start=np.zeros(12), roughness=roughness, **options)


@pytest.fixture(scope="module")
def chosen():
    return fit_groups()


def test_the_penalty_is_the_best_by_the_exact_marginal_likelihood(chosen):
    grid, exposures = np.linspace(-4, 4, 2001), GROUPS.groupby("group")["time"].sum().to_numpy()[:, None]
    likelihoods = np.exp(30 * grid - exposures * np.exp(grid))

    def joint(log_penalty):
        return likelihoods * stats.norm.pdf(grid, 0, np.exp(-log_penalty / 2))

    best = optimize.minimize_scalar(lambda at: -np.log(integrate.trapezoid(joint(at), grid)).sum(), bounds=(-3, 6)).x
    assert_allclose(chosen.penalty, np.exp(best), 0.05)
    given = fit_groups(penalty=chosen.penalty)
    assert_allclose(chosen.coef, given.coef, atol=1e-6)
    logs = np.linspace(-3, 9, 49)
    each = np.array([joint(at) for at in logs])
    totals = each.sum(axis=2)
    weights = (totals / totals.max(axis=0)).prod(axis=1) * stats.logistic.pdf(logs - np.log(30))  # flat in the edf
    squares = (each * (grid - chosen.params[:, None]) ** 2).sum(axis=2) / totals
    assert_allclose(chosen.se, np.average(squares, 0, weights) ** 0.5, 0.02)
    assert "marginal likelihood" in str(chosen.summary()) and "marginal" not in str(given.summary())


@pytest.mark.slow
def test_the_choice_does_not_depend_on_the_scale_of_the_roughness_or_the_weights(chosen):
    rescaled = fit_groups(lambda rates: 7 + 1e6 * rates @ rates / 2)
    assert_allclose([rescaled.coef, rescaled.se], [chosen.coef, chosen.se], atol=1e-5)
    assert_allclose(fit_groups(weights=np.full(360, 2.5)).coef, chosen.coef, atol=1e-5)


def test_rows_that_need_no_roughness_get_next_to_none():
    alike = GROUPS.assign(time=stats.expon.ppf((np.arange(360) + 0.5) / 360))
    assert fit_groups(data=alike).edf < 0.02


def test_a_refit_chooses_again_even_from_a_file(chosen, tmp_path):
    chosen.save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json", model=by_group, roughness=lambda rates: rates @ rates / 2)
    parts = loaded.__jaxsurv_parts__()
    half = parts.rows.fit_again(parts.sample.take(np.flatnonzero(parts.sample.x[:, 1] < 6)))
    assert_allclose(half.penalty, fit_groups(data=GROUPS[GROUP < 6]).penalty, 0.1)
    assert half.penalty != chosen.penalty == loaded.penalty


def test_a_roughness_without_curvature_needs_its_penalty():
    with pytest.raises(js.DataError, match=r"sum of squares.*penalty="):
        fit_groups(lambda rates: jnp.abs(rates).sum())


def fit_network(activation, **options):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    start = {"w": rng.normal(size=4), "b": rng.normal(size=4), "v": rng.normal(0, 0.3, 4), "level": 0.0}
    return js.custom_model(
        "Surv(time) ~ x",
        {"x": x, "time": rng.exponential(np.exp(np.sin(2 * x)))},
        lambda p, time, x: time * jnp.exp(p["level"] + activation(x[0] * p["w"] + p["b"]) @ p["v"]),
        start=start,
        roughness=lambda p: sum(p[name] @ p[name] for name in "wbv"),
        **options,
    )


@pytest.mark.slow
def test_a_smooth_network_finds_its_penalty_and_the_curve():
    x = np.linspace(-1.8, 1.8, 19)
    estimate, lower, upper = np.log(fit_network(jnp.tanh).band("hazard", [1], {"x": x}))[..., 0]
    assert (
        np.std(estimate + np.sin(2 * x)) < 0.15 and np.mean((lower < -np.sin(2 * x)) & (-np.sin(2 * x) < upper)) > 0.8
    )


@pytest.mark.parametrize("penalty", [0.5, pytest.param(None, marks=pytest.mark.slow)])
def test_a_kink_is_named(penalty):
    with pytest.raises(js.ConvergenceError, match=r"kink.*relu.*softplus.*from_draws"):
        fit_network(jax.nn.relu, penalty=penalty)


@pytest.fixture(scope="module")
def lives():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=400), "g": rng.integers(2, size=400)})
    return data.assign(time=np.exp(0.3 * data["x"] + 0.5 * data["g"] + rng.logistic(0, 0.5, 400)))


def test_proportional_hazards_have_one_ratio(lives):
    def model(p, time, x):
        return jnp.exp(p["level"] + x @ p["coef"]) * time ** jnp.exp(p["shape"])

    fit = js.custom_model("Surv(time) ~ x + g", lives, model, start={"level": 0.0, "coef": [0.0, 0.0], "shape": 0.0})
    assert_allclose(fit.effect("g", 1, 0).iloc[0], np.exp(fit.summary().table.loc["coef[g]"].iloc[[0, 2, 3]]), 1e-4)


def test_other_hazards_have_a_ratio_at_each_time(lives):
    def model(p, time, x):
        return jnp.log1p((time / jnp.exp(p["level"] + x @ p["coef"])) ** jnp.exp(p["shape"]))

    mine = js.custom_model("Surv(time) ~ x + g", lives, model, start={"level": 0.0, "coef": [0.0, 0.0], "shape": 0.0})
    p = mine.params
    life = stats.fisk(np.exp(p["shape"]), scale=np.exp(p["level"] + p["coef"] @ [[1, 1], [1, 0]]))
    for fit in (mine, js.parametric_aft("Surv(time) ~ x + g", lives, family="loglogistic")):
        found = fit.effect("g", 1, 0, newdata={"x": [1]}, time=2)
        assert_allclose(found["estimate"], np.divide(*(life.pdf(2) / life.sf(2))), 1e-5)
    with pytest.raises(js.DataError, match=r"changes with time.*time="):
        mine.effect("g", 1, 0)
    with pytest.warns(js.DataWarning, match="depends on other columns, and is given for x ="):
        mine.effect("g", 1, 0, time=2)
    with pytest.raises(js.DataError, match="one age"):
        mine.effect("g", 1, 0, time=[1, 2])


def test_cox_has_its_ratio_at_any_time(lives):
    fit = js.cox("Surv(time) ~ x + g", lives)
    assert_allclose(fit.effect("x", [1, 2], 0, time=2), fit.effect("x", [1, 2], 0), 1e-5)
