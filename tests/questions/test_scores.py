"""Residuals, scores, numbers at risk and the comparison of models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, LUNG, breast, fit, lung, mixed, units
from scipy import integrate, stats

import jaxsurv as js


def mixed_frame(n=60):
    lower, upper, entry, x, weights = mixed(n)
    return pd.DataFrame({"lower": lower, "upper": upper, "entry": entry, "x": x[:, 0].round(), "w": weights})


def test_a_residual_in_an_interval_is_the_conditional_mean():
    data = mixed_frame().set_axis(range(100, 160))
    model = js.parametric_aft("Interval(lower, upper, entry=entry) ~ 1", data, family="exponential")
    rate, expected = model.hazard(1)[0], []
    for low, high, entry in data[["lower", "upper", "entry"]].to_numpy():
        if low < high < np.inf:
            mass = np.exp(-rate * low) - np.exp(-rate * high)
            low = integrate.quad(lambda t: t * rate * np.exp(-rate * t), low, high)[0] / mass
        expected.append(rate * (low - entry))
    assert model.residuals().index.equals(data.index)
    assert_allclose(model.residuals("cox_snell"), expected)
    assert_allclose(model.residuals(), np.isfinite(data["upper"]) - expected)
    assert abs(model.residuals().sum()) < 1e-6  # it is the score of the rate


def test_deviance_residuals_by_hand():
    model = js.parametric_aft(js.Surv([1.0, 3, 4], [1, 1, 0]), family="exponential")  # the rate is 1/4
    by_hand = [np.sqrt(-2 * (0.75 + np.log(0.25))), np.sqrt(-2 * (0.25 + np.log(0.75))), -np.sqrt(2)]
    assert_allclose(model.residuals("deviance"), by_hand, rtol=1e-6)


def test_residuals_past_the_end_of_a_curve_are_named():
    with pytest.warns(js.DataWarning, match="their residuals are NaN"):
        assert js.nbu("Surv(time, event) ~ 1", units()).residuals().isna().any()


def test_briers_score_refuses_spells():
    data = units()
    spells = pd.concat([data.assign(start=0, time=data["time"] / 2, event=0), data.assign(start=data["time"] / 2)])
    with pytest.raises(js.DataError, match="rows are spells"):
        fit("cox", data).score("Surv(start, time, event)", spells, [6])


def test_step_curves_have_finite_residuals():
    assert np.isfinite(js.kaplan_meier(js.Surv([1.0, 2, 3])).residuals()).all()
    assert abs(js.nelson_aalen("Surv(time, status) ~ sex", lung()).residuals().sum()) < 1e-9


def test_concordance_equals_a_count_of_pairs_under_any_censoring():
    data = mixed_frame(80).round({"lower": 1, "upper": 1}).assign(entry=lambda d: d[["entry", "lower"]].min(axis=1) / 2)
    model = js.parametric_aft("Interval(lower, upper, entry=entry) ~ x", data)
    risk, won, pairs = -model.coef["x"] * data["x"], 0, 0
    for i in data.itertuples():
        for j in data.itertuples():
            if i.upper <= j.lower and j.entry < i.upper and not j.lower == j.upper == i.upper:
                pairs += i.w * j.w
                won += i.w * j.w * (1 + np.sign(risk[i.Index] - risk[j.Index])) / 2
    scores = model.score("Interval(lower, upper, entry=entry)", data, weights="w")
    assert_allclose(scores["concordance"], won / pairs)
    assert_allclose(model.score("Interval(lower, upper, entry=entry)", data)["log_likelihood"], model.loglik)


def test_briers_score_by_hand():
    """At 3.5 the unit censored at 2 is out, and the three that outlast it count 4/3 each."""
    rows = js.Surv([1.0, 2, 3, 4, 5], [1, 0, 1, 1, 0])
    model = js.kaplan_meier(rows)
    left = model.survival(3.5)[0]
    by_hand = ((1 + 4 / 3) * left**2 + 2 * 4 / 3 * (1 - left) ** 2) / 5
    assert_allclose(model.score(rows, times=[3.5])["brier_3.5"], by_hand)
    with pytest.warns(js.DataWarning, match="Follow-up ends"):
        assert np.isnan(model.score(rows, times=[6])["brier_6"])


def test_briers_score_under_visits_is_near_that_of_the_hidden_times():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=4000)})
    life = np.exp(data["x"]) * rng.weibull(2, 4000)
    model = js.parametric_aft(js.Interval(np.floor(life), np.floor(life) + 1), data)
    seen = model.score(js.Interval(np.floor(life), np.floor(life) + 1), data, [1.5])["brier_1.5"]
    assert_allclose(seen, np.mean(((life > 1.5) - model.survival(1.5, data)[:, 0]) ** 2), atol=0.004)


def inspected(n, slope=1, scale=1, seed=0):
    """Each unit is looked at once, except that every tenth has its exact time. Half enter late."""
    rng = np.random.default_rng(seed)
    x, entry = rng.normal(size=n), rng.uniform(-2, 2, n).clip(0)
    life, visit = scale * 5 * np.exp(-0.6 * slope * x) * rng.weibull(1.5, n), entry + rng.uniform(0, 10, n)
    ends = np.where(np.arange(n) % 10, np.where(life > visit, [visit, visit + np.inf], [entry, visit]), life)
    return pd.DataFrame({"x": x, "entry": entry, "life": life, "lower": ends[0], "upper": ends[1]}).query(
        "life > entry"
    )


@pytest.mark.parametrize(("slope", "scale"), [(1, 1), (3, 1), (1, 2), (-1, 1)])
def test_briers_score_under_inspections_does_not_flatter_a_wrong_model(slope, scale):
    model, data = js.parametric_aft("Surv(life, entry=entry) ~ x", inspected(500, slope, scale, 1)), inspected(20000)
    survival = model.survival([3, 6], data, given=data["entry"])
    hidden = (((data[["life"]].to_numpy() > [3, 6]) - survival) ** 2).mean(axis=0)
    seen = model.score("Interval(lower, upper, entry=entry)", data, [3, 6])
    assert_allclose(seen[["brier_3", "brier_6"]], hidden, atol=0.008)


def test_briers_score_under_inspections_counts_weights_and_has_no_unit():
    response, data = "Interval(lower, upper, entry=entry)", inspected(80).assign(w=lambda d: 1 + d.index % 3)
    repeated = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    repeated[["entry", "lower", "upper"]] *= 1000
    weighted = js.parametric_aft(f"{response} ~ x", data, weights="w").score(response, data, [4], weights="w")
    plain = js.parametric_aft(f"{response} ~ x", repeated).score(response, repeated, [4000])
    assert_allclose(weighted["brier_4"], plain["brier_4000"], rtol=1e-5)


def test_numbers_at_risk_by_hand():
    data = {"entry": [0, 0, 2, 0], "t": [2, 5, 6, 3], "e": [1, 0, 1, 1], "g": list("aaab"), "w": [1, 2, 4, 8]}
    model = js.kaplan_meier("Surv(t, e, entry=entry) ~ g", data, weights="w")
    assert model.at_risk([0, 2, 3, 5.5]).tolist() == [[3, 3, 6, 4], [8, 8, 8, 0]]
    assert model.at_risk([2], {"g": ["b"]}).tolist() == [[8]]
    with pytest.raises(js.DataError, match="groups"):
        js.cox(LUNG, lung()).at_risk([1])


def test_models_are_ranked_by_aic():
    fits = {name: js.parametric_aft(BREAST, breast(), family=name) for name in ("exponential", "weibull")}
    fits["shuffled"] = js.parametric_aft(BREAST, breast().iloc[::-1], family="lognormal")
    table = js.compare_models(fits)
    assert table["aic"].is_monotonic_increasing and table.index[-1] == "exponential"
    assert_allclose(table["weight"] / table["weight"].iloc[0], np.exp((table["aic"].min() - table["aic"]) / 2))
    test = js.likelihood_ratio_test(fits["exponential"], fits["weibull"])
    gain = 2 * (fits["weibull"].loglik - fits["exponential"].loglik)
    assert_allclose([test.statistic, test.df, test.p_value], [gain, 1, stats.chi2.sf(gain, 1)])


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        (lambda d: js.cox("Surv(time, event) ~ x", d), None, "partial likelihood"),
        (lambda d: js.parametric_aft("Surv(time, event) ~ 1", d[1:]), None, "different lifetimes"),
        (lambda d: js.parametric_aft("Surv(2 * time, event) ~ 1", d), None, "different lifetimes"),
        (lambda d: js.parametric_aft("Surv(time, event) ~ 1", d, robust=True), None, "sampling weights"),
        (lambda d: js.parametric_aft("Surv(time, event) ~ 1", d, family="lognormal"), None, "not a special case"),
        (lambda d: js.parametric_aft("Surv(time, event) ~ z", d), "x + I(z**2)", "not a special case"),
        (lambda d: js.parametric_aft("Surv(time, event) ~ x + z", d), None, "more parameters"),
        (lambda d: fit("mixture_aft", d), None, "penalized"),
        (lambda d: fit("kaplan_meier", d), None, "no likelihood"),
    ],
)
def test_a_ratio_that_is_not_chi_square_is_refused(small, large, message):
    data = units().assign(z=lambda d: np.sin(d.index))
    with pytest.raises(js.DataError, match=message):
        js.likelihood_ratio_test(small(data), js.parametric_aft(f"Surv(time, event) ~ {large or 'x'}", data))
