"""With one visit for each unit the scale is loose, and an effect's error grows with it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv.limits.fieller import chi_square, margins

FORMULA, ONE, NONE, LIMITS = "Interval(lower, upper) ~ g", {"g": [1]}, {"g": [0]}, ["lower", "upper"]


def one_visit(seed=0, n=150, ratio=0.68):
    rng, g = np.random.default_rng(seed), np.arange(n) % 2
    visit = rng.uniform(500, 1000, n)
    failed = 1000 * ratio**g * rng.weibull(2, n) < visit
    columns = {"lower": np.where(failed, 0, visit), "upper": np.where(failed, visit, np.inf)}
    return pd.DataFrame(columns | {"g": g, "visit": visit, "failed": failed, "kind": np.arange(n) % 4})


@cache
def mixture():
    return js.mixture_aft(FORMULA, one_visit())


def probit(data, x):
    """The lognormal's fit to one visit is a probit on log time. Its slopes on that and on `x`, with their sandwich."""
    x, sign = np.column_stack([np.ones(len(data)), np.log(data["visit"] / 750), x]), 2 * data["failed"].to_numpy() - 1

    def ratios(b):
        return sign * stats.norm.pdf(x @ b) / stats.norm.cdf(sign * (x @ b))

    b = optimize.root(lambda b: ratios(b) @ x, np.zeros(x.shape[1])).x
    bread = np.linalg.inv((x.T * ratios(b) * (ratios(b) + x @ b)) @ x)
    return b[1:], (bread @ (x.T * ratios(b) ** 2) @ x @ bread)[1:, 1:]


def test_the_limits_are_fiellers_for_the_ratio_of_a_probits_slopes():
    data = one_visit()
    (a, b), v = probit(data, data["g"])
    squares = np.outer([a, b], [a, b]) - stats.norm.ppf(0.95) ** 2 * v
    fit = js.parametric_aft(FORMULA, data, family="lognormal", robust=True)
    expected = np.sort(np.roots([squares[0, 0], 2 * squares[0, 1], squares[1, 1]]))
    assert_allclose(np.log(fit.time_ratios(0.9).loc["g", LIMITS]), expected, rtol=1e-4)
    assert_allclose(fit.terms()["p_value"], stats.chi2.sf(b**2 / v[1, 1], 1), rtol=1e-4)
    assert "Fieller" in fit.summary().facts["Limits"]


def test_a_factor_has_the_probits_test():
    data = one_visit()
    b, v = probit(data, np.eye(4)[data["kind"], 1:])
    fit = js.parametric_aft("Interval(lower, upper) ~ C(kind)", data, family="lognormal", robust=True)
    assert_allclose(fit.wald_tests()["statistic"], b[1:] @ np.linalg.solve(v[1:, 1:], b[1:]), rtol=1e-4)
    assert_allclose(js.pool([fit] * 3).wald_tests(), fit.wald_tests(), rtol=1e-3)


@pytest.mark.parametrize("shared", [-0.55, 0, 0.3, 0.55])
def test_the_test_rejects_just_outside_the_limits_even_if_one_is_open(shared):
    values = np.linspace(-30, 30, 241)
    lower, upper = margins(np.ones(1), np.array([shared]), np.array([0.36]), np.array([1.96]))
    statistics = np.array([chi_square(np.array([value]), np.eye(1), np.array([shared]), 0.36) for value in values])
    assert ((statistics > 1.96**2) == ((values + lower > 0) | (values + upper < 0))).all()
    assert np.isinf([lower, upper]).any()


def test_a_mixture_finds_the_effects_that_the_likelihood_ratio_finds():
    sets = [one_visit(seed) for seed in range(8)]
    found = [js.mixture_aft(FORMULA, data).terms()["p_value"].item() for data in sets]
    exact = [js.parametric_aft(FORMULA, data, family="lognormal").terms()["p_value"].item() for data in sets]
    assert_allclose(stats.norm.isf(np.divide(found, 2)), stats.norm.isf(np.divide(exact, 2)), rtol=0.2)


def test_every_way_to_ask_for_the_ratio_agrees():
    fit = mixture()
    limits, p_value = fit.time_ratios()[LIMITS], fit.summary().to_frame().loc["g", "p_value"]
    contrast = fit.contrast("quantile", [0.5], ONE, NONE, ratio=True)
    pooled = js.pool([fit] * 3)
    for other in (contrast, fit.effect("g", [1], 0), pooled.time_ratios()):
        assert_allclose(other[LIMITS], limits, rtol=1e-4)
    for other in (contrast, fit.terms(), fit.wald_tests(), pooled.terms()):
        assert_allclose(other["p_value"], p_value, rtol=1e-3)
    assert_allclose(fit.time_ratios(1 - p_value)["upper"], 1)


def test_a_file_without_rows_keeps_the_limits_and_the_test(tmp_path):
    data = one_visit(n=300).assign(z=lambda rows: rows["kind"] // 2 + 0.3 * rows["g"])
    fit = js.parametric_aft(FORMULA + " + z", data, robust=True)
    fit.save(tmp_path / "fit.json", rows=False)
    loaded = js.load(tmp_path / "fit.json")
    assert "Fieller" in fit.summary().facts["Limits"]
    assert_allclose(loaded.time_ratios(), fit.time_ratios(), rtol=1e-6)
    assert_allclose(loaded.wald_tests(), fit.wald_tests(), rtol=1e-6)
    assert_allclose(loaded.summary().to_frame()["p_value"], fit.summary().to_frame()["p_value"], rtol=1e-6)


def test_each_cause_keeps_its_own_scale():
    rng, g = np.random.default_rng(1), np.arange(300) % 2
    wear, shock = 10 * 0.6**g * rng.weibull(2, 300), 40 * rng.weibull(1, 300)
    time = np.minimum(wear, shock).clip(max=2.5)
    data = {"time": time, "g": g, "why": np.select([time == wear, time == shock], ["wear", "shock"], "none")}
    fit = js.competing_risks("Surv(time, why) ~ g", data, censored="none", model=js.parametric_aft, robust=True)
    for name in ("shock", "wear"):
        cause = fit.cause(name)
        assert "Fieller" in cause.alone.summary().facts["Limits"]
        assert_allclose(cause.time_ratios(), cause.alone.time_ratios())
        assert_allclose(fit.wald_tests().loc[f"{name}: g"], cause.alone.wald_tests().loc["g"])


@pytest.mark.parametrize(("estimator", "ratio"), [(js.spline_hazard, True), (js.mixture_aft, False)])
def test_a_contrast_of_medians_keeps_to_the_draws(estimator, ratio):
    fit = estimator(FORMULA, one_visit())
    table = fit.contrast("quantile", [0.5], ONE, NONE, ratio=ratio).iloc[0]
    deviates = stats.norm.isf([table["p_value"] / 2, fit.terms()["p_value"].item() / 2])
    assert table["upper"] < ratio and abs(np.diff(deviates)) < 0.5
