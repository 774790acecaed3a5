"""A smooth follows a peak or a step that the data show, and is otherwise left as it is."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.errors import unheard
from jaxsurv.parts import parts_of

FORMULA = "Surv(time, event) ~ s(x) + a"
PLACES = np.array([0.2, 0.42, 0.5, 0.58, 0.8])


def peak(x):
    return -2 * np.exp(-(((x - 0.5) / 0.025) ** 2) / 2)


def step(x):
    return 1.5 * (x > 0.46)


def study(log_hazard, n=900, seed=0):
    rng = np.random.default_rng(seed)
    x, a, site = rng.uniform(size=n), rng.integers(0, 2, n), np.arange(n) % 30
    life = (rng.exponential(size=n) / np.exp(log_hazard(x) + 0.5 * a)) ** (1 / 1.5)
    return pd.DataFrame({"time": life.clip(max=3), "event": life < 3, "x": x, "a": a, "site": site})


def is_refined(fit):
    return any(len(state["knots"]) > 12 for state in parts_of(fit).study.design.smooth_states.values())


def band(fit, x=PLACES):
    return np.array(fit.band("survival", [1.0], {"x": x, "a": np.zeros(len(x), int)})).reshape(3, -1)


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft, js.spline_hazard, js.mixture_aft])
@pytest.mark.parametrize("truth", [peak, step])
def test_the_curve_follows_a_feature(estimator, truth):
    """The usual basis misses these by up to 1 in the log hazard."""
    fit = estimator(FORMULA, study(truth, 1500))
    assert np.log(-np.log(band(fit)[0])) == pytest.approx(truth(PLACES), abs=0.4)


def test_limits_cover_at_a_peak():
    bands = np.array([band(js.parametric_aft(FORMULA, study(peak, seed=seed))) for seed in range(20)])
    truth = np.exp(-np.exp(peak(PLACES)))
    assert ((bands[:, 1] <= truth) & (truth <= bands[:, 2])).mean(axis=0).min() >= 0.8


def test_limits_cover_at_a_kink():
    """Without the allowance for its bias, 64% of these do."""
    fits = [js.cox(FORMULA, study(lambda x: 8 * np.maximum(x - 0.5, 0), seed=seed)) for seed in range(50)]
    _, lower, upper = np.hstack([band(fit, [0.5]) for fit in fits])
    assert np.mean((lower < np.exp(-1)) & (np.exp(-1) < upper)) >= 0.85


def test_an_ordinary_curve_and_one_with_few_knots_keep_their_bases():
    assert not any(is_refined(js.cox(FORMULA, study(lambda x: np.sin(5 * x), 300, seed))) for seed in range(10))
    assert not is_refined(js.cox("Surv(time, event) ~ s(x, k=6)", study(peak)))


def test_clusters_that_share_a_value_are_no_features():
    rng = np.random.default_rng(0)
    site = np.arange(1200) % 40
    data = {"time": rng.exponential(size=1200) * rng.lognormal(0, 0.6, 40)[site], "x": rng.uniform(size=40)[site]}
    assert not is_refined(js.cox("Surv(time) ~ s(x) + cluster(site)", data | {"site": site}))


def test_units_orders_and_counts_do_not_matter():
    data = study(peak, 600).assign(w=np.arange(600) % 2 + 1)
    fit = js.parametric_aft(FORMULA, data, weights="w")
    repeated = data.loc[data.index.repeat(data.w)][::-1].reset_index(drop=True)
    other = js.parametric_aft("Surv(time, event) ~ a + s(x)", repeated.assign(x=7 - 30 * repeated.x))
    assert is_refined(fit)
    assert band(other, 7 - 30 * PLACES) == pytest.approx(band(fit), abs=1e-5)


@pytest.mark.parametrize(
    "right", ["s(x, by=a) + a", "s(x) + a + frailty(site)", "s(x) + a + cluster(site)", "s(x) + ridge(a * site)"]
)
@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft])
def test_beside_other_terms(estimator, right):
    fit = estimator(f"Surv(time, event) ~ {right}", study(peak, 1500))
    survival = np.ravel(fit.survival([1.0], {"x": PLACES, "a": [0] * 5, "site": [15] * 5}))
    assert np.log(-np.log(survival)) == pytest.approx(peak(PLACES), abs=0.6)


@pytest.mark.parametrize("skew", [lambda x: x, lambda x: np.exp(8 * x)])
def test_it_is_saved_with_and_without_rows(tmp_path, skew):
    data = study(peak)
    fit = js.parametric_aft(FORMULA, data.assign(x=skew(data.x)))
    assert is_refined(fit)
    for rows, tolerance in ((True, 1e-12), (False, 0.01)):
        with unheard():
            fit.save(tmp_path / "fit.jxs", rows=rows)
        assert band(js.load(tmp_path / "fit.jxs"), skew(PLACES)) == pytest.approx(
            band(fit, skew(PLACES)), abs=tolerance
        )


def test_one_of_two_causes_has_the_feature():
    data = study(peak, 1500)
    other = np.random.default_rng(1).exponential(4, len(data))
    data = data.assign(event=np.where(other < data.time, 2, data.event), time=np.minimum(other, data.time))
    fit = js.competing_risks(FORMULA, data, censored=0, model=js.spline_hazard)
    hazard = np.ravel(fit.cause(1).hazard([1.0], {"x": PLACES, "a": [0] * 5}))
    assert np.log(hazard / 1.5) == pytest.approx(peak(PLACES), abs=0.5)


def test_causes_that_are_unknown_on_one_side_make_no_step():
    data = study(np.zeros_like)
    rng = np.random.default_rng(0)
    why = np.where(data.event, rng.choice(["a", "b"], len(data)), "none").astype(object)
    why[data.event & (data.x > data.x.median()) & (rng.random(len(data)) < 0.7)] = None
    data = data.assign(why=why, upper=data.time.where(data.event, np.inf))
    fit = js.competing_risks("Interval(time, upper, cause=why) ~ s(x)", data, censored="none", model=js.parametric_aft)
    assert fit.cause("a").terms().loc["s(x)", "p_value"] > 0.01 and not is_refined(fit)


def test_imputations_pool_whether_or_not_each_shows_the_feature():
    fits = [js.cox("Surv(time, event) ~ s(x)", study(truth)) for truth in (peak, np.sin)]
    assert [is_refined(fit) for fit in fits] == [True, False]
    each = [np.log(fit.effect("x", PLACES, versus=0)["estimate"]) for fit in fits]
    assert np.allclose(np.log(js.pool(fits).effect("x", PLACES, versus=0)["estimate"]), np.mean(each, axis=0))


def test_the_test_of_a_smooth_allows_for_the_search():
    """Of 150 samples of noise a few seem to show a feature, and none is then clearly significant."""
    fits = [js.cox(FORMULA, study(np.zeros_like, 200, seed)) for seed in range(150)]
    p_values = [fit.terms().loc["s(x)", "p_value"] for fit in fits if is_refined(fit)]
    assert p_values and min(p_values) > 0.01
    assert js.cox(FORMULA, study(peak)).terms().loc["s(x)", "p_value"] < 1e-6
