"""Cured shares, right truncation, life tests and the families with a shape, against plain likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import LIKELIHOODS, channing, fit, units
from scipy import optimize, special, stats

import jaxsurv as js


def maximum(log_likelihood, start):
    best = optimize.minimize(lambda p: -log_likelihood(p).sum(), start, method="Nelder-Mead", tol=1e-7)
    return -best.fun, best.x


def with_cure(n=400, end=40):
    rng, x = np.random.default_rng(0), np.arange(n) % 2
    life = np.where(rng.random(n) < 0.3 + 0.2 * x, np.inf, 10 * rng.weibull(2, n))
    entry, stop = rng.uniform(-4, 4, n).clip(0), rng.uniform(end / 2, end, n)
    return pd.DataFrame({"time": np.minimum(life, stop), "event": life < stop, "entry": entry, "x": x})[life > entry]


def returned(n, longest, seed=0):
    """Only units that failed by the age that they had reached."""
    rng = np.random.default_rng(seed)
    age, life = rng.uniform(1, longest, 50 * n), 20 * rng.weibull(2, 50 * n)
    return pd.DataFrame({"time": life, "age": age})[life <= age].head(n)


def test_a_cure_model_with_visits_and_entry_is_the_plain_maximum(tmp_path):
    data = with_cure().assign(
        lower=lambda d: np.where(d.event, d.entry + np.floor(d.time - d.entry), d.time),
        upper=lambda d: np.where(d.event, d.lower + 1, np.inf),
    )

    def log_likelihood(p):
        cured, life = special.expit(p[2] + p[3] * data.x), stats.weibull_min(np.exp(p[0]), scale=np.exp(p[1]))
        chance = (1 - cured) * (life.sf(data.lower) - life.sf(data.upper)) + cured * ~data.event
        return np.log(chance / (cured + (1 - cured) * life.sf(data.entry)))

    js.parametric_aft("Interval(lower, upper, entry=entry) ~ 1", data, cure="x").save(tmp_path / "fit.json")
    model, (loglik, p), rows = js.load(tmp_path / "fit.json"), maximum(log_likelihood, [0.5, 2, 0, 0]), {"x": [0, 1]}
    cured = special.expit([p[2], p[2] + p[3]])
    assert_allclose([model.loglik, *model.parameters(rows)["cured"]], [loglik, *cured], rtol=1e-5)
    assert_allclose(model.survival(1e6, rows).ravel(), cured, rtol=1e-5)
    assert np.isinf(model.quantile(0.9, rows)).all() and np.isfinite(model.quantile(0.3, rows)).all()
    assert_allclose(model.forecast([1e4], rows, given=0, weights=500).table["expected"], 500 * (2 - cured.sum()), 0.01)


def test_a_short_follow_up_or_no_plateau_warns():
    with pytest.warns(js.DataWarning, match="too short to tell a plateau|no cured share"):
        js.parametric_aft("Surv(entry, time, event) ~ 1", with_cure(end=10), cure="1")
    with pytest.warns(js.DataWarning, match="no cured share"):
        js.parametric_aft("Surv(time) ~ 1", units(), cure="1")


def test_a_truncated_weibull_with_visits_and_entry_is_the_plain_maximum():
    data = returned(400, 50).assign(entry=lambda d: d.index % 3).query("time > entry")
    data = data.assign(lower=np.floor(data.time), upper=np.minimum(np.ceil(data.time), data.age))

    def log_likelihood(p):
        cdf = stats.weibull_min(np.exp(p[0]), scale=np.exp(p[1])).cdf
        return np.log((cdf(data.upper) - cdf(data.lower)) / (cdf(data.age) - cdf(data.entry)))

    model = js.parametric_aft("Interval(lower, upper, entry=entry, truncated_at=age) ~ 1", data)
    loglik, p = maximum(log_likelihood, [0.5, 3])
    assert_allclose([model.loglik, *model.parameters().loc[0, ["shape", "scale"]]], [loglik, *np.exp(p)], rtol=1e-5)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_truncation_is_allowed_for_or_said_to_hide_the_scale(name):
    formula = "Surv(time, truncated_at=age) ~ 1"
    _, lower, upper = fit(name, returned(800, 60), formula).band("quantile", 0.5)
    assert lower < 20 * np.sqrt(np.log(2)) < upper < 19
    for seed in range(3):
        with pytest.warns(js.DataWarning, match="truncated data (cannot|hardly) fix the scale"):
            assert "truncated data" in str(fit(name, returned(200, 8, seed), formula).summary())


@pytest.mark.slow
def test_a_users_model_takes_truncation():
    data, formula = returned(300, 50), "Surv(time, truncated_at=age) ~ 1"
    own = js.custom_model(formula, data, lambda p, time, x: (time / p[0]) ** p[1], start=np.array([15.0, 1.5]))
    assert_allclose(own.loglik, js.parametric_aft(formula, data).loglik)


@pytest.mark.parametrize("name", ["cox", "kaplan_meier", "turnbull", "stute_aft"])
def test_the_other_estimators_refuse_truncation(name):
    with pytest.raises(js.DataError, match="parametric_aft, spline_hazard"):
        fit(name, returned(50, 50), "Surv(time, truncated_at=age) ~ 1")


def test_a_unit_that_did_not_fail_in_time_cannot_be_truncated():
    for left in ("Surv(time, truncated_at=5)", "Surv(time, event, truncated_at=100)"):
        with pytest.raises(js.DataError, match="truncated_at"):
            js.parametric_aft(left + " ~ 1", units())


@pytest.mark.parametrize(
    ("family", "life", "start"),
    [
        ("gompertz", lambda shape, rate: stats.gompertz(rate / shape, scale=1 / shape), [0.09, 3e-5]),
        ("gamma", lambda shape, mean: stats.gamma(shape, scale=mean / shape), [70, 85]),
    ],
)
@pytest.mark.slow
def test_the_usual_parameters_are_scipys(family, life, start):
    data = channing()
    entry, exit = data.entry / 12, data.exit / 12

    def log_likelihood(p):
        own = life(*np.exp(p))
        return np.where(data.died, own.logpdf(exit), own.logsf(exit)) - own.logsf(entry)

    model, (loglik, p) = (
        js.parametric_aft(js.Surv(entry, exit, data.died), family=family),
        maximum(log_likelihood, np.log(start)),
    )
    table = model.parameters().to_numpy().reshape(2, 3)
    assert_allclose([model.loglik, *table[:, 0]], [loglik, *np.exp(p)], rtol=1e-3)
    assert (table[:, 1] < table[:, 0]).all() and (table[:, 0] < table[:, 2]).all()


def test_the_arrhenius_coefficient_is_the_activation_energy():
    data = js.datasets.load("motor_insulation")
    model = js.parametric_aft("Surv(hours, failed) ~ arrhenius(celsius)", data, family="lognormal")
    plain = js.parametric_aft("Surv(hours, failed) ~ I(1000 / (celsius + 273.15))", data, family="lognormal")
    assert_allclose(model.coef.iloc[1], plain.coef.iloc[1] * 1000 * 8.617333e-5, rtol=1e-5)
    factor = model.effect("celsius", [130], versus=190)
    assert_allclose(factor["estimate"], np.exp(plain.coef.iloc[1] * (1000 / 403.15 - 1000 / 463.15)), rtol=1e-6)
    assert_allclose(
        model.contrast("quantile", 0.1, {"celsius": 130}, {"celsius": 190}, ratio=True)[factor.columns], factor, 1e-3
    )


def test_a_group_that_was_truncated_too_early_is_not_blamed_on_a_lack_of_events():
    rng = np.random.default_rng(0)
    early = pd.DataFrame({"age": 8.0, "time": 8 * rng.random(300) ** 0.25, "x": 1})
    with pytest.warns(js.DataWarning, match="cannot fix the scale"):
        js.parametric_aft("Surv(time, truncated_at=age) ~ x", pd.concat([returned(300, 60).assign(x=0), early]))


@pytest.mark.parametrize("weight", [1, 1.001])
def test_truncation_is_said_to_hide_the_scale_of_a_group_that_was_not_watched_longest(weight):
    rng = np.random.default_rng(2)
    x = np.repeat([0, 1], [300, 700])
    life, age = np.where(x, 15, 6) * rng.weibull(2, 1000), np.r_[13, rng.uniform(6, 12, 999)]
    data = pd.DataFrame({"time": life, "age": age, "x": x, "w": weight}).query("time < age")
    with pytest.warns(js.DataWarning, match="hardly fix the scale.*of some kinds of unit"):
        js.parametric_aft("Surv(time, truncated_at=age) ~ x", data, weights="w")
