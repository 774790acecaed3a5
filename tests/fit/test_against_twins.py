"""Penalized terms against plain arithmetic, and the terms that cannot work."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import REGRESSIONS, fit, units
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv import core

Y = "Surv(time, event) ~ "
regressions = pytest.mark.parametrize("name", REGRESSIONS[:4])


def grouped(groups=150, size=3, sd=0.5):
    rng, n = np.random.default_rng(0), groups * size
    group, x = np.arange(groups).repeat(size), rng.normal(size=n)
    effects = rng.normal(0, sd, groups)
    life = np.exp(0.4 * x + effects[group]) * rng.weibull(2, n)
    return pd.DataFrame({"time": life.clip(max=2), "event": life < 2, "x": x, "g": group, "effect": effects[group]})


def test_a_frailty_is_integrated_out_as_on_a_fine_grid():
    data, nodes = grouped(), np.linspace(-6, 6, 241)
    model = js.parametric_aft(Y + "x + frailty(g)", data)
    sd = model.terms().loc["frailty(g)", "sd"]

    def joint(p):
        life = stats.weibull_min(np.exp(-p[2]), scale=np.exp(p[0] + p[1] * data.x.to_numpy() + sd * nodes[:, None]))
        rows = np.where(data.event, life.logpdf(data.time), life.logsf(data.time))
        return rows.reshape(len(nodes), -1, 3).sum(axis=2) + (stats.norm.logpdf(nodes) + np.log(0.05))[:, None]

    best = optimize.minimize(lambda p: -special.logsumexp(joint(p), axis=0).sum(), [0, 0.4, -0.7])
    assert_allclose([model.loglik, *model.coef, *model.scale_coef], [-best.fun, *best.x], atol=1e-3)
    assert_allclose(model.random_effects("g")["estimate"], sd * nodes @ special.softmax(joint(best.x), 0), atol=1e-3)
    life = stats.weibull_min(np.exp(-best.x[2]), scale=np.exp(best.x[0] + sd * nodes))
    assert_allclose(model.survival(0.8, {"x": [0]}), life.sf(0.8) @ stats.norm.pdf(nodes) * 0.05, rtol=1e-3)


@pytest.mark.parametrize("name", ["cox", "parametric_aft", "spline_hazard"])
def test_the_groups_effects_lie_within_their_limits(name):
    data = grouped(60, 8)
    model, factor = fit(name, data, Y + "x + frailty(g)"), 1 if name == "parametric_aft" else -2
    table, truth = model.random_effects(), factor * data.groupby("g").effect.first()
    assert truth.between(table.lower, table.upper).mean() > 0.85
    row = model.terms().loc["frailty(g)"]
    assert row.sd_lower < 0.5 * abs(factor) < row.sd_upper and model.terms().dtypes.eq(float).all()


def test_shrinkage_is_a_ridge_at_the_width_that_the_summary_gives():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 12))
    time = rng.exponential(np.exp(-x @ rng.normal(0, 0.3, 12)))
    model = js.parametric_aft(js.Surv(time), x, family="exponential", shrink=True)
    (term,) = model._likelihood.optimum.terms

    def loss(p):
        location = p[0] + x @ p[1:]
        return (location + time * np.exp(-location)).sum() + ((p[1:] * x.std(axis=0) / term.sd) ** 2).sum() / 2

    assert_allclose(model.coef, optimize.minimize(loss, np.zeros(13)).x, atol=1e-4)
    assert 0.15 < term.sd < 0.5 and f"{term.sd:.3g}" in model.summary().facts["Shrinkage"]


@pytest.mark.parametrize("name", ["cox", "parametric_aft"])
def test_shrinkage_favours_no_reference_level(name):
    data, new = units().assign(site=np.resize(list("abcde"), 100)), {"x": 0, "site": list("abcde")}
    one, other = (fit(name, data, Y + f"x + relevel(site, {first!r})", shrink=True) for first in "ae")
    assert_allclose(one.survival(8, new), other.survival(8, new), rtol=1e-4)


@regressions
def test_a_smooth_finds_a_curve_and_goes_on_straight(name):
    data = units(600).assign(u=np.random.default_rng(1).uniform(-2, 2, 600), z=np.arange(600) % 50)
    model = fit(name, data.assign(time=data.time * np.exp(-0.3 * data.u**2)), Y + "x + s(u) + s(z)")
    logs = np.log(model.effect("u", [-1.5, 1.5, 3, 4, 5], versus=0)) * (1 if "aft" in name else -0.5)
    assert_allclose(logs["estimate"].iloc[:2], -0.3 * 1.5**2, atol=0.17)
    assert np.diff(logs["estimate"].iloc[2:], 2) == pytest.approx(0, abs=1e-8)
    table = model.terms()
    assert table.edf["s(z)"] < 2.5 < table.edf["s(u)"] and table.p_value["s(u)"] < 1e-6 < table.p_value["s(z)"]
    assert [name for name in model.coef.index if name != "Intercept"] == ["x"]


def test_an_effect_that_changes_with_time_is_found_and_pointed_to():
    rng, x = np.random.default_rng(0), np.arange(2000) % 2
    data = {"time": np.where(x, rng.weibull(3, 2000), rng.weibull(1.5, 2000)), "event": 1, "x": x}
    with pytest.warns(js.DataWarning, match=r"tv\(x\)"):
        js.cox(Y + "x", data).test_proportional_hazards()
    ages = np.array([0.3, 0.7, 1.3])
    table = js.spline_hazard(Y + "tv(x)", data).contrast("hazard", ages, {"x": 1}, {"x": 0}, ratio=True)
    assert_allclose(table["estimate"], 2 * ages**1.5, rtol=0.2)
    assert js.spline_hazard(Y + "tv(x)", units(600)).terms().p_value["tv(x)"] > 0.05


def test_few_events_for_the_columns_point_to_shrinkage():
    with pytest.warns(js.DataWarning, match="shrink=True"):
        js.cox(js.Surv(units(40).time), np.random.default_rng(0).normal(size=(40, 10)))


@pytest.mark.parametrize(
    ("name", "terms", "message"),
    [
        ("cox", "s(three)", "3 distinct values"),
        ("cox", "frailty(one)", "one group"),
        ("cox", "tv(x)", "spline_hazard"),
        ("kaplan_meier", "frailty(x)", "cox"),
    ],
)
def test_a_term_that_cannot_work_says_why(name, terms, message):
    with pytest.raises(js.DataError, match=message):
        fit(name, units().assign(one=1, three=np.arange(100) % 3), Y + terms)


def test_each_cause_takes_terms_as_its_own_fit_would():
    data = grouped(40, 8).assign(why=lambda d: np.where(d.event, np.resize(["wear", "shock"], 320), "none"))
    both = js.competing_risks("Surv(time, why) ~ s(x) + frailty(g)", data, censored="none", model=js.parametric_aft)
    own = js.parametric_aft("Surv(time, why == 'wear') ~ s(x) + frailty(g)", data)
    assert_allclose(both.cause("wear").terms(), own.terms(), rtol=1e-5)
    assert_allclose(both.cause("wear").effect("x", [1], versus=0), own.effect("x", [1], versus=0), rtol=1e-3)


@pytest.mark.parametrize("kernel", [core.ParametricAFT(), core.MixtureAFT(knots=11, basis_sd=0.8)])
def test_the_derivatives_of_a_prior_in_an_aft_models_scales(kernel, x64):
    rng, layout = np.random.default_rng(0), kernel.layout({"location": 3})
    root, params = rng.normal(size=(2, layout.size)) * (np.arange(layout.size) < 4), rng.normal(0, 0.1, layout.size)
    model = core.regression.kernels.Regression(kernel, layout, root.T @ root)
    ours, plain = jax.jit(lambda at: (model.prior(at), core.autodiff(lambda p: model.prior(p).value)(at)))(params)
    for one, other in zip(ours, plain, strict=True):
        assert_allclose(one, other, atol=1e-8)


def test_a_special_term_outranks_a_users_function_of_its_name():
    def s(values):
        pytest.fail("called")

    def frailty(values):
        pytest.fail("called")

    fit = js.cox(Y + "s(x) + frailty(g)", grouped(20, 5))
    assert "s(x)" in fit.terms().index and len(fit.random_effects()) == 20


@pytest.mark.parametrize("terms", ["x + cluster(g)", "s(x) + cluster(g)", "x + frailty(g)"])
def test_the_incidence_of_a_penalized_cox_cause_has_limits_like_the_plain_ones(terms):
    data = grouped(80, 4, 0.1).assign(
        why=lambda d: np.where(d.event, np.resize(["wear", "shock", "wear"], 320), "none")
    )
    plain, penalized = (
        js.competing_risks(f"Surv(time, why) ~ {right}", data, censored="none", model=js.cox, shrink=right != "x")
        .cause("wear")
        .band("incidence", 1, {"x": [0]})
        for right in ("x", terms)
    )
    assert_allclose(penalized, plain, atol=0.04)
