import numpy as np
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose
from samples import FLEET, LUNG, channing, lung, units

import jaxsurv as js

CHANNING = "Surv(exit, died, entry=entry) ~ "


def arrays(data):
    return data.entry.to_numpy(), data.exit.to_numpy(), data.died.to_numpy() == 1


def test_stute_with_entry_and_ties_equals_its_twin():
    data = channing()
    fit = js.stute_aft(CHANNING + "sex", data, draws=50, tail="none")
    assert_allclose(fit.coef, twins.stute(*arrays(data), data.sex == "Male"), rtol=1e-9)
    assert_allclose(fit.total_weight, 1 - js.kaplan_meier(CHANNING + "1", data).survival([2000]))


def test_without_censoring_it_is_least_squares_with_whites_errors():
    data = lung()
    fit, x, y = js.stute_aft("Surv(time) ~ age", data, draws=10_000), np.c_[np.ones(227), data.age], np.log(data.time)
    bread = np.linalg.inv(x.T @ x)
    assert_allclose(fit.coef, bread @ x.T @ y)
    assert_allclose(
        fit.se**2, np.diag(bread @ (x.T * (y - x @ fit.coef.to_numpy()).to_numpy() ** 2) @ x @ bread), rtol=0.06
    )


def test_the_jackknife_equals_leaving_out_each_unit():
    data = lung().iloc[:40]
    exit, event, x = data.time.to_numpy(), data.status.to_numpy() == 1, data.age.to_numpy()
    left_out = np.array([twins.stute(np.zeros(39), *(np.delete(v, i) for v in (exit, event, x))) for i in range(40)])
    fit = js.stute_aft("Surv(time, status) ~ age", data, errors="jackknife", tail="none")
    assert_allclose(fit.covariance(), 39 * np.cov(left_out.T, bias=True), rtol=1e-8)
    with pytest.raises(js.DataError, match="without delayed entry"):
        js.stute_aft(CHANNING + "sex", channing(), errors="jackknife")


def test_prediction_is_the_baseline_of_the_rescaled_times():
    data = lung()
    fit, x = js.stute_aft(LUNG, data, bandwidth=90, draws=500), data[["age", "sex", "ecog"]]
    pace = np.exp(-(x - x.mean()) @ fit.coef.iloc[1:])
    baseline = js.local_linear(js.Surv(data.time * pace, data.status), bandwidth=90)
    assert_allclose(fit.survival([200, 500], x.iloc[:1])[0], baseline.survival(np.array([200, 500]) * pace[0]))


def watched(n, follow_up, entry=(0, 0), seed=0):
    """Weibull lives whose log time ratios are 0.5 and -0.3."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.integers(0, 2, n), "b": rng.normal(size=n), "entry": rng.uniform(*entry, n)})
    life, end = np.exp(0.5 * data.a - 0.3 * data.b) * rng.weibull(2, n), data.entry + rng.uniform(*follow_up, n)
    return data.assign(exit=np.minimum(life, end), died=life <= end)[life > data.entry]


@pytest.mark.parametrize(
    ("follow_up", "entry"), [((1, 1), (0, 0)), ((0, 1.2), (0, 0)), ((0, 0.7), (0, 1)), ((2, 3), (0.6, 1))]
)
def test_the_slopes_are_right_when_lifetimes_end_after_or_before_the_watch(follow_up, entry):
    data = watched(8000, follow_up, entry)
    fit = js.stute_aft(CHANNING + "a + b", data, draws=32)
    assert (np.abs(fit.coef[1:] - [0.5, -0.3]) < 3 * fit.se[1:]).all() and fit.se["a"] < 0.06
    assert js.stute_aft(CHANNING + "a + b", data, draws=2, tail="none").coef["a"] < 0.4


@pytest.mark.parametrize("entry", [(0, 0), (0.3, 0.8)])
def test_the_completed_estimate_is_its_twins_fixed_point(entry):
    data = watched(250, (0.1, 1.5), entry)
    fit = js.stute_aft(CHANNING + "a + b", data, draws=50)
    twin = twins.completed_stute(*arrays(data), data[["a", "b"]].to_numpy(), *fit._record.sound_ages)
    assert (np.abs(fit.coef - twin) < 0.15 * fit.se).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_watch_too_short_to_compare_the_groups_gives_no_estimate(seed):
    """Ages 1 to 1.2 are seen, and one group lives 1.65 times as long. Any larger ratio would fit as well."""
    with pytest.raises(js.ConvergenceError, match="too short"):
        js.stute_aft(CHANNING + "a", watched(1500, (0.1, 0.15), (1, 1.05), seed), draws=100)


def test_nothing_is_completed_when_follow_up_lasts():
    data = watched(150, (0, 12), seed=1)
    default, papers = (js.stute_aft(CHANNING + "a + b", data, draws=2, tail=tail) for tail in ("complete", "none"))
    assert default.total_weight == pytest.approx(1) and not data.died.all()
    assert_allclose(default.coef, papers.coef)


def test_the_completed_estimate_ignores_units_orders_and_how_rows_are_counted():
    data = watched(120, (0.1, 1.5), (0, 0.4)).assign(n=lambda d: 1 + d.index % 3)
    fit = js.stute_aft(CHANNING + "a + b", data, weights="n", draws=2)
    other = data.loc[data.index.repeat(data.n)][::-1].assign(exit=lambda d: 365 * d.exit, entry=lambda d: 365 * d.entry)
    assert_allclose(js.stute_aft(CHANNING + "b + a", other, draws=2).coef[["a", "b"]], fit.coef[1:], atol=1e-7)


def test_the_completed_jackknife_agrees_with_the_bootstrap():
    data = watched(250, (0.1, 1.5))
    errors = [js.stute_aft(CHANNING + "a + b", data, draws=400, errors=how).se for how in ("jackknife", "bootstrap")]
    assert_allclose(errors[0][1:], errors[1][1:], rtol=0.2)


def test_warns_when_the_fit_is_exact():
    with pytest.warns(js.DataWarning, match="errors are void"):
        fit = js.stute_aft("Surv(t) ~ x", {"t": [1, 4], "x": [0, 1]}, weights=[20, 20], bandwidth=1, draws=50)
    assert_allclose([fit.coef, fit.se], [[0, np.log(4)], [0, 0]], atol=1e-7)


@pytest.mark.parametrize(("kernel", "power"), [("uniform", 0), ("epanechnikov", 1), ("triweight", 3)])
@pytest.mark.slow
def test_local_linear_equals_numerical_integration(kernel, power):
    data, times = channing(), [740, 800, 950, 1100, 1200]
    fit = js.local_linear(CHANNING + "1", data, bandwidth=40, kernel=kernel, monotone=False)
    assert_allclose(fit.survival(times), twins.local_linear(*arrays(data), 40, power, times), atol=2e-5)


def test_the_repair_is_monotone_and_leaves_a_sound_curve_alone():
    raw, repaired = (
        js.local_linear("Surv(time, status) ~ 1", lung(), bandwidth=100, monotone=m) for m in (False, True)
    )
    assert_allclose(repaired.survival([30, 200, 400, 700]), raw.survival([30, 200, 400, 700]), atol=1e-5)
    times = np.linspace(733, 1300, 2000)
    raw, repaired = (
        js.local_linear(CHANNING + "1", channing(), bandwidth=30, monotone=m).survival(times) for m in (False, True)
    )
    assert (np.diff(raw) > 0).any() and (np.diff(repaired) <= 0).all() and repaired[0] == 1 and repaired[-1] >= 0


def test_the_reference_rule_and_the_variance():
    rng = np.random.default_rng(0)
    samples = rng.normal(20, 2, (400, 120))
    fit = js.local_linear(js.Surv(samples[0]))
    assert_allclose(fit.bandwidth.iloc[0], 3.572 * 2 * 120 ** (-1 / 3), rtol=0.15)
    fits = [js.local_linear(js.Surv(times), bandwidth=1.5) for times in samples]
    spread = np.var([each.survival([19, 21]) for each in fits], axis=0)
    assert_allclose(np.mean([each.variance([19, 21]) for each in fits], axis=0), spread, rtol=0.2)


def test_awkward_samples():
    assert js.local_linear(FLEET, {"time": [2, 3], "event": [0, 0], "entry": 0}).survival([0, 1, 9]) == pytest.approx(1)
    with pytest.raises(js.DataError, match="Give a bandwidth"):
        js.local_linear("Surv(t) ~ 1", {"t": [3]})
    assert js.local_linear("Surv(t) ~ 1", {"t": [3]}, bandwidth=1).survival([1]) == pytest.approx(1)
    tied = js.stute_aft(
        "Surv(t, e) ~ 1", {"t": [1, 2, 4, 4], "e": [1, 1, 1, 0]}, errors="jackknife", weights=[3, 3, 3, 1], tail="none"
    )
    assert_allclose([tied.coef.iloc[0], tied.total_weight], [np.log(2), 0.9])


def test_an_offset_is_a_slope_that_is_known():
    data = units().assign(z=np.sin(np.arange(100)))
    free = js.stute_aft("Surv(time, event) ~ x + z", data, draws=50)
    data["known"], new = free.coef["z"] * data["z"] + 2, {"x": [1], "z": [0.5], "known": [free.coef["z"] / 2 + 2]}
    held = js.stute_aft("Surv(time, event) ~ x + offset(known)", data, draws=50)
    assert_allclose(held.coef, free.coef[:2] - [2, 0])
    assert_allclose(held.survival([5, 15], new), free.survival([5, 15], new))


def test_the_start_is_followed_when_times_span_orders_of_magnitude():
    rng = np.random.default_rng(0)
    x, levels = rng.normal(size=3000), np.array([0.95, 0.9, 0.75, 0.5])
    life, ages = rng.weibull(0.3, 3000), (-np.log(levels)) ** (1 / 0.3)
    for monotone in (True, False):
        assert_allclose(js.local_linear(js.Surv(life), monotone=monotone).survival(ages), levels, atol=0.02)
    fit = js.stute_aft("Surv(t) ~ x", {"t": life * np.exp(x), "x": x}, draws=2)
    assert_allclose(fit.survival(ages, {"x": [0]})[0], levels, atol=0.02)
    assert js.local_linear(js.Surv(life), bandwidth="rule").survival(ages)[2] > 0.85


@pytest.mark.parametrize("what", ["censoring", "entry"])
def test_the_slopes_are_right_when_the_watch_depends_on_a_covariate(what):
    rng = np.random.default_rng(0)
    a, share = rng.integers(0, 2, 4000), rng.random(4000)
    entry, span = (0 * share, share * (6 - 4.5 * a)) if what == "censoring" else (share * (0.5 + 1.3 * a), 3)
    life = np.exp(0.5 * a) * rng.weibull(2, 4000)
    data = pd.DataFrame({"entry": entry, "exit": np.minimum(life, entry + span), "died": life <= entry + span, "a": a})
    fit, papers = (js.stute_aft(CHANNING + "a", data[life > entry], draws=20, tail=t) for t in ("complete", "none"))
    assert fit.coef["a"] == pytest.approx(0.5, abs=0.07) and "at all ages" in str(fit.summary())
    assert abs(papers.coef["a"] - 0.5) > 0.15
