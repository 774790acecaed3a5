"""Limits under few clusters, or one that holds much of the data."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.errors import library_warnings_ignored

FORMULA = "Surv(time, event) ~ a + cluster(site)"


def sites(sizes, treated, seed=0, sd=0.1):
    """Lognormal lives with an effect of each site, and none of the treatment."""
    rng, site = np.random.default_rng(seed), np.arange(len(sizes)).repeat(sizes)
    time = np.exp(sd * rng.normal(size=len(sizes))[site] + rng.normal(size=len(site)))
    return pd.DataFrame({"time": time, "event": 1, "a": 1 * (site < treated), "site": site})


def test_equal_clusters_give_welchs_test_on_their_means():
    data = sites([400] * 12, 3, sd=0.03)
    means = np.log(data["time"]).groupby(data["site"]).mean()
    error = np.sqrt(means[:3].var() / 3 + means[3:].var() / 9)
    df = (1 / 3 + 1 / 9) ** 2 / (1 / 9 / 2 + 1 / 81 / 8)
    fit = js.parametric_aft(FORMULA, data, family="lognormal")
    assert_allclose(fit.se["a"], error, rtol=0.02)
    assert_allclose(np.log(fit.time_ratios()["upper"]) - fit.coef["a"], stats.t.ppf(0.975, df) * error, rtol=0.03)
    assert_allclose(fit.wald_tests()["p_value"], 2 * stats.t.sf(abs(fit.coef["a"]) / error, df), rtol=0.05)


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft, partial(js.stute_aft, draws=100)])
def test_one_large_cluster_makes_no_false_effects(estimator):
    fits = [estimator(FORMULA, sites([120] + [6] * 20, 8, seed, 0.6)) for seed in range(40)]
    assert sum(fit.wald_tests()["p_value"].item() < 0.05 for fit in fits) <= 5


@pytest.mark.parametrize("estimator", [js.cox, js.spline_hazard])
def test_a_contrast_has_the_coefficients_test_and_a_file_keeps_it(estimator, tmp_path):
    fit = estimator(FORMULA, sites([20] * 12, 3, sd=0.5))
    fit.save(tmp_path / "fit.json")
    for each in (fit, js.load(tmp_path / "fit.json")):
        contrast = each.contrast("survival", [1], {"a": [1]}, {"a": [0]})
        assert_allclose(contrast["p_value"], fit.wald_tests()["p_value"], rtol=0.05)


def test_draws_are_as_wide_as_the_limits():
    fit = js.parametric_aft(FORMULA, sites([20] * 12, 3, sd=0.5), family="lognormal")
    drawn = fit.sample(2000, chains=2, method="laplace")
    bands = (np.log(each.band("quantile", [0.5], {"a": [0, 1]})) for each in (drawn, fit))
    assert_allclose(*(upper - lower for _, lower, upper in bands), rtol=0.2)


@pytest.mark.parametrize("has_causes", [False, True])
def test_a_step_curve_on_few_clusters_has_students_limits_on_their_shares(has_causes):
    data = sites([400] * 12, 3, sd=0.03)
    shares = (data["time"] <= 1).groupby(data["site"]).mean()[:3]
    margin = stats.t.ppf(0.975, 2) * shares.sem()
    fit = js.competing_risks(FORMULA, data, censored=[]).cause(1) if has_causes else js.kaplan_meier(FORMULA, data)
    _, lower, upper = np.ravel(fit.band("incidence", [1], {"a": [1]}))
    assert_allclose((upper - lower) / 2, margin, rtol=0.05)


def test_a_step_curve_covers_beside_one_large_cluster():
    fits = [js.kaplan_meier(FORMULA, sites([120] + [6] * 20, 8, seed, 0.6)) for seed in range(40)]
    _, lower, upper = np.array([np.ravel(fit.band("survival", [1], {"a": [1]})) for fit in fits]).T
    assert ((lower < 0.5) & (upper > 0.5)).sum() >= 35


@pytest.mark.parametrize("estimator", [js.kaplan_meier, js.parametric_aft, js.cox])
def test_the_bootstrap_is_no_narrower_beside_one_large_cluster(estimator):
    fit = estimator(FORMULA, sites([120] + [6] * 20, 8, sd=0.6))
    own, drawn = (np.ravel(each.band("survival", [1], {"a": [1]})) for each in (fit, fit.bootstrap(50)))
    assert drawn[1] <= own[1] + 1e-12 and drawn[2] >= own[2] - 1e-12


@pytest.mark.parametrize("estimator", [js.turnbull, js.kernel_turnbull, partial(js.stute_aft, draws=50)])
def test_a_resampled_curve_on_few_clusters_has_students_limits_on_their_shares(estimator):
    data = sites([40] * 6, 3, sd=0.3)
    shares = (data["time"] <= 1).groupby(data["site"]).mean()[:3]
    fit = estimator(FORMULA, data)
    bands = [np.ravel(each.band("incidence", [1], {"a": [1]})) for each in (fit, js.kaplan_meier(FORMULA, data))]
    assert bands[0][1] < shares.min() and shares.max() < bands[0][2]
    assert_allclose(*(upper - lower for _, lower, upper in bands), rtol=0.25)
    median = np.ravel(fit.band("quantile", [0.5], {"a": [1]}))[1]
    before, after = (fit.band("incidence", [share * median], {"a": [1]})[2].item() for share in (0.8, 1.001))
    assert before < 0.5 <= after


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.cox])
def test_a_frailty_beside_one_large_cluster_has_the_errors_of_the_jackknife(estimator):
    data = sites([120] + [10] * 10, 5, sd=0.6).assign(ward=lambda rows: rows.index // 5)
    formula = "Surv(time, event) ~ a + frailty(ward)"
    fit = estimator(f"{formula} + cluster(site)", data)
    without = [estimator(formula, data[data["site"] != site]).coef["a"] for site in range(11)]
    assert_allclose(fit.se["a"], np.linalg.norm(without - fit.coef["a"]), rtol=0.25)
    widths = [np.ptp(each.variance_components().to_numpy()) for each in (fit, estimator(formula, data))]
    assert widths[0] > 1.05 * widths[1]


@pytest.mark.parametrize(
    "estimator, right",
    [(js.kaplan_meier, "a"), (js.kernel_turnbull, "a"), (js.cox, "a"), (js.cox, "strata(a)")],
)
def test_a_curve_that_lies_in_one_cluster_has_the_limits_of_independent_units(estimator, right):
    data, formula = sites([60] * 12, 1, sd=0), f"Surv(time, event) ~ {right}"
    with library_warnings_ignored():
        fits = estimator(f"{formula} + cluster(site)", data), estimator(formula, data)
        assert_allclose(*(np.ptp(fit.band("survival", [1], {"a": [1]})) for fit in fits), rtol=0.25)
