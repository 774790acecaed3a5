"""A sandwich or a bootstrap knows only the events that happened. Where those are few, it must not collapse."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.errors import library_warnings_ignored

SMALL, LARGE = {"g": [1]}, {"g": [0]}


@pytest.fixture(autouse=True)
def quietly():
    with library_warnings_ignored():
        yield


def study(seed, small=8, events=True):
    """Two groups with one hazard. Neither the weights `w` nor the clusters `k` tell anything."""
    rng, row = np.random.default_rng(seed), np.arange(300)
    life = np.where((row < small) & (not events), 9, rng.exponential(10, 300))
    data = pd.DataFrame({"t": np.minimum(life, 2), "e": life <= 2, "g": 1 * (row < small), "k": row % 30})
    return data.assign(w=rng.uniform(0.99, 1.01, 300))


@cache
def unweighted(model):
    return model("Surv(t, e) ~ g", study(1, events=False))


@pytest.mark.parametrize("model", [js.cox, js.parametric_aft, js.spline_hazard])
@pytest.mark.parametrize(("more", "weights"), [("", "w"), (" + cluster(k)", None)])
def test_a_group_without_events_has_about_the_plain_errors(model, more, weights):
    fit, plain = model("Surv(t, e) ~ g" + more, study(1, events=False), weights=weights), unweighted(model)
    assert_allclose(fit.se["g"], plain.se["g"], rtol=0.02)
    assert_allclose(fit.band("survival", [1.9], SMALL)[1], plain.band("survival", [1.9], SMALL)[1], atol=0.1)


@pytest.mark.parametrize("model", [js.cox, js.parametric_aft, js.spline_hazard])
def test_heavy_weights_do_not_make_eight_survivors_many(model):
    """Eight units all survive one time in five when the groups are alike."""
    data = study(1, events=False)
    fit = model("Surv(t, e) ~ g", data, weights=data.w * 20.0**data.g)
    assert fit.terms()["p_value"].item() > 0.02
    assert np.ravel(fit.band("survival", [1.9], SMALL)[1]).item() < 0.88


@pytest.mark.parametrize(("more", "weights"), [("", "w"), (" + cluster(k)", None)])
def test_the_robust_log_rank_test_holds_its_level_with_a_small_group(more, weights):
    tests = [js.compare("Surv(t, e) ~ g" + more, study(seed), weights=weights, method="logrank") for seed in range(80)]
    assert sum(test.p_value < 0.05 for test in tests) <= 8


def test_copies_in_a_cluster_add_nothing_to_a_small_group():
    data = study(1, events=False).reset_index()
    tests = [js.compare("Surv(t, e) ~ g + cluster(index)", pd.concat([data] * n), method="logrank") for n in (1, 3)]
    assert_allclose(tests[0].p_value, tests[1].p_value, rtol=1e-6)


def test_grays_test_does_not_make_much_of_eight_survivors():
    data = study(1, events=False)
    data["cause"] = np.where(data.e, np.where(data.k % 2, "a", "b"), "none")
    fit = js.competing_risks("Surv(t, cause) ~ g", data, censored="none", weights="w")
    assert fit.cause("a").compare().p_value > 0.2


def test_the_omnibus_test_holds_its_level_with_a_small_group():
    assert sum(js.compare("Surv(t, e) ~ g", study(seed, 20), weights="w").p_value < 0.05 for seed in range(80)) <= 8


@pytest.mark.parametrize("model", [js.kaplan_meier, js.nelson_aalen])
def test_weights_near_1_give_about_the_unweighted_early_band(model):
    data = {"t": np.arange(1.0, 101), "e": np.ones(100), "w": np.random.default_rng(0).uniform(0.99, 1.01, 100)}
    plain, fit = model("Surv(t, e) ~ 1", data), model("Surv(t, e) ~ 1", data, weights="w")
    times = [0.5, 1, 2, 3, 5, 10]
    assert_allclose(fit.band("cumulative_hazard", times)[2], plain.band("cumulative_hazard", times)[2], rtol=0.1)
    assert_allclose(fit.band("quantile", [0.06])[1], plain.band("quantile", [0.06])[1])


def test_a_light_event_does_not_narrow_the_band():
    data = {"t": np.arange(1.0, 101), "e": np.ones(100), "cause": np.tile(["a", "b"], 50)}
    weights = np.r_[0.05, np.ones(99)]
    lower = js.kaplan_meier("Surv(t, e) ~ 1", data, weights=weights).band("survival", [1])[1]
    cause = js.competing_risks("Surv(t, cause) ~ 1", data, censored=[], weights=weights).cause("a")
    none_in_100 = 0.025 ** (1 / 100)
    assert_allclose([np.ravel(lower), 1 - np.ravel(cause.band("incidence", [1])[2])], none_in_100, atol=0.004)


@pytest.mark.parametrize("model", [js.cox, js.spline_hazard])
def test_a_file_without_rows_keeps_the_allowance_for_few_clusters(model, tmp_path):
    rng, k = np.random.default_rng(0), np.repeat(np.arange(8), [80, 40, 20, 10, 10, 10, 5, 5])
    life = rng.exponential(size=180) * np.exp(0.5 * rng.normal(size=8)[k])
    fit = model("Surv(t, e) ~ g + cluster(k)", {"t": np.minimum(life, 2), "e": life < 2, "g": k % 2, "k": k})
    fit.save(tmp_path / "fit.json", rows=False)
    full, saved = (each.band("survival", [0.7], LARGE) for each in (fit, js.load(tmp_path / "fit.json")))
    assert_allclose(saved[1:], full[1:], atol=0.06)
