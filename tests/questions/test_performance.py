import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, LUNG, breast, lung, units, visits

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions import held_out as folds

Y, LABELLED, Z = "Surv(time, status)", "Surv(time, outcome)", 1.959964


@pytest.fixture(scope="module")
def halves():
    data = lung().dropna().assign(time=lambda d: np.ceil(d.time / 30))  # months, so that there are ties
    return js.cox(LUNG, data[::2]), data[1::2]


def uncensored_before(age, time, censored, w):
    steps = np.unique(time[censored & (time < age)])
    return np.prod([1 - w @ (censored & (time == s)) / (w @ ((time > s) | (censored & (time == s)))) for s in steps])


def plain_measures(time, is_event, censored, risk, horizon, w):
    """The concordance, the AUC and Brier's score, pair by pair."""
    chance = np.array([uncensored_before(min(age, horizon), time, censored, w) for age in time])
    at_exit = np.array([uncensored_before(age, time, censored, w) for age in time])
    higher = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    outlasts = (time[:, None] < time) | ((time[:, None] == time) & ~is_event)
    pairs = np.outer(w * is_event, w) * np.where(outlasts, 1, (~censored & ~is_event) * np.outer(at_exit, 1 / at_exit))
    is_case, known = is_event & (time <= horizon), w * (~censored | (time >= horizon)) / chance
    cases = np.outer(known * is_case, known * ~is_case)
    brier = known @ (is_case - risk) ** 2 / w.sum()
    return np.array([(pairs * higher).sum() / pairs.sum(), (cases * higher).sum() / cases.sum(), brier])


def assert_as_plain(table, *columns):
    """The errors are the infinitesimal jackknife's."""
    n = len(columns[0])
    estimate = plain_measures(*columns, np.ones(n))
    errors = np.linalg.norm([(plain_measures(*columns, 1 + 1e-6 * row) - estimate) / 1e-6 for row in np.eye(n)], axis=0)
    logits = np.log(table / (1 - table))
    assert_allclose(table["estimate"], estimate)
    return (logits["upper"] - logits["lower"]).to_numpy() / (2 * Z) * estimate * (1 - estimate) / errors


def test_measures_and_their_errors_match_a_count_of_pairs(halves):
    fit, new = halves[0], halves[1][:60]
    table, failed = fit.performance(Y, new, 10).drop("calibration_slope"), new.status.to_numpy() == 1
    ratios = assert_as_plain(table, new.time.to_numpy(), failed, ~failed, fit.incidence(10, new)[:, 0], 10)
    assert_allclose(ratios, 1, rtol=1e-4)


def test_those_of_a_cause_do_too():
    data = js.datasets.load("mgus").dropna().assign(time=lambda d: np.ceil(d.time / 12))
    fit, new = js.fine_gray(f"{LABELLED} ~ age + male", data[::2], cause="death", censored="censored"), data[1::19]
    table, outcome = fit.performance(LABELLED, new, 8).drop("calibration_slope"), new.outcome.to_numpy()
    columns = new.time.to_numpy(), outcome == "death", outcome == "censored", fit.incidence(8, new)[:, 0], 8
    assert_allclose(assert_as_plain(table, *columns), 1, rtol=0.01)  # the concordance takes the censoring as known
    with pytest.raises(js.DataError, match="censored="):
        fit.performance(LABELLED, new.replace({"death": "Dead"}), 8)
    with pytest.raises(js.DataError, match="no cause 'Dead'"):
        fit.performance(LABELLED, new.replace({"death": "Dead"}), 8, censored="censored")


def test_the_slope_is_coxs_coefficient_and_score_agrees(halves):
    fit, new = halves
    table, again = fit.performance(Y, new, 10), js.cox(f"{Y} ~ p", new.assign(p=fit.linear_predictor(new)), robust=True)
    assert_allclose(table.loc["calibration_slope"], np.log(again.hazard_ratios().loc["p"]), atol=1e-6)
    assert_allclose(table["estimate"][["concordance", "brier_10"]], fit.score(Y, new, 10))


def test_weights_repeat_rows_and_clusters_widen_the_limits(halves):
    fit, new = halves
    twice = pd.concat([new, new]).assign(patient=lambda d: d.index)
    assert_allclose(fit.performance(Y, new, 10, weights=2 + 0 * new.time), fit.performance(Y, twice, 10))
    clustered = js.cox(f"{LUNG} + cluster(patient)", new.assign(patient=new.index))
    with pytest.warns(js.DataWarning, match="no column 'patient'"):
        alone = clustered.performance(Y, new, 10)
    assert_allclose(clustered.performance(Y, twice, 10), alone, atol=0.02)


def test_intervals_and_entry_get_what_is_defined():
    response, data = "Interval(lower, upper, entry=entry)", visits(4000)
    fit = js.parametric_aft(f"{response} ~ x", data[:2000])
    with pytest.warns(js.DataWarning, match="interval censoring.*AUC"):
        table = fit.performance(response, data[2000:], [5])
    assert list(table.index) == ["concordance", "calibration_slope", "log_likelihood"]
    assert table.loc["log_likelihood", "estimate"] == fit.score(response, data[2000:])["log_likelihood"]
    assert_allclose(table.loc["calibration_slope", "estimate"], 1, atol=0.1)
    halved = fit.performance(response, data[2000:].assign(x=lambda d: 2 * d.x))
    assert_allclose(halved.loc["calibration_slope", "estimate"], 0.5, atol=0.05)
    with pytest.raises(js.DataError, match="no calibration plot"):
        fit.plot("calibration", times=5)


def test_times_outside_the_follow_up_are_named(halves):
    with pytest.warns(js.DataWarning, match="(?s)No unit has failed by 0.5.*Follow-up ends before 99"):
        table = halves[0].performance(Y, halves[1].assign(status=lambda d: d.status * (d.time < 20)), [0.5, 99])
    assert table.loc[["auc_0.5", "auc_99", "brier_99"]].isna().all(axis=None)


def test_cross_validation_is_performance_of_refits():
    data = lung().dropna().drop_duplicates()
    fit = js.parametric_aft(f"{Y} ~ s(age) + sex", data, shrink=True)
    sample, total = parts_of(fit).sample, 0
    for share in folds._deal(sample, 3, np.random.default_rng(4)):
        is_out = share[sample.positions] > 0.5
        total += js.parametric_aft(f"{Y} ~ s(age) + sex", data[~is_out], shrink=True).score(Y, data[is_out]).iloc[0]
    assert_allclose(fit.cross_validate(folds=3, seed=4).loc["log_likelihood", "estimate"], total, atol=0.1)


def test_cross_validation_sees_through_noise_in_any_order_and_unit():
    noise = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(150, 20)))
        .add_prefix("u")
        .join(units(150)[["time", "event"]])
    )
    fit = js.cox("Surv(time, event) ~ .", noise)
    table = fit.cross_validate(10)
    assert fit.score("Surv(time, event)", noise)["concordance"] > 0.58 and table.loc["concordance", "lower"] < 0.5
    assert_allclose(js.cox("Surv(7 * time, event) ~ .", noise[::-1]).cross_validate(70), table, atol=1e-6)


def test_cross_validation_hardly_depends_on_the_folds_and_never_beats_the_fitted_rows():
    data = lung().dropna()
    fit = js.cox(f"{Y} ~ age + sex + ecog", data)
    tables = np.array(
        [fit.cross_validate(365, *dealt)["estimate"][:3] for dealt in [(10, 0), (10, 1), (10, 2), (50, 0)]]
    )
    assert (tables < fit.performance(Y, data, 365)["estimate"][:3].to_numpy()).all()
    assert (np.ptp(tables, axis=0) < [0.005, 0.05, 0.005]).all()


@pytest.mark.filterwarnings("ignore:.*only approximates the frailty")
@pytest.mark.parametrize("term", ["cluster", "frailty"])
def test_a_group_stays_in_one_fold(term):
    fit = js.cox(f"{Y} ~ treated + {term}(patient)", js.datasets.load("retinopathy")[:160])
    held = folds.out_of_fold(parts_of(fit), np.array([30.0]), *folds.deal([parts_of(fit)], 3, 0), None)
    assert pd.Series(held.fold).groupby(held.sample.clusters).nunique().max() == 1
    assert len(np.unique(held.hazards.round(9))) == 6  # two arms in each fold: no patient's own effect


def test_counted_rows_are_split_among_the_folds():
    data = units(400).assign(time=lambda d: np.ceil(d.time / 10)).value_counts().reset_index()
    fit = js.kaplan_meier("Surv(time, event) ~ x", data, weights="count")
    held = folds.out_of_fold(parts_of(fit), np.array([1.0]), *folds.deal([parts_of(fit)], 5, 0), None)
    assert held.sample.weights.sum() == pytest.approx(400) and np.bincount(held.fold, held.sample.weights).min() > 50
    assert_allclose(
        fit.cross_validate(1)["estimate"][2:],
        fit.performance("Surv(time, event)", data, 1, weights="count")["estimate"][2:],
        atol=0.02,
    )


def test_causes_and_intervals_are_cross_validated():
    data = js.datasets.load("mgus").dropna()[::2]
    death = js.competing_risks(f"{LABELLED} ~ age", data, censored="censored", model=js.cox).cause("death")
    assert_allclose(
        death.cross_validate(60, 3)["estimate"], death.performance(LABELLED, data, 60)["estimate"], rtol=0.06
    )
    fit = js.spline_hazard(BREAST, breast())
    assert fit.loglik - 15 < fit.cross_validate(folds=3).loc["log_likelihood", "estimate"] < fit.loglik


def test_the_calibration_plot_shows_kaplan_meiers_risks_and_a_curve(halves):
    import matplotlib.pyplot as plt

    new = halves[1]
    ax = js.cox(f"{Y} ~ sex", new).plot("calibration", newdata=new, times=10.5)
    observed = js.kaplan_meier(f"{Y} ~ sex", new).incidence(10.5, {"sex": [1, 2]})
    assert_allclose(np.sort(ax.containers[0][0].get_ydata()), np.sort(observed.ravel()))
    data = units(3000).assign(u=np.linspace(0, 1, 3000)).assign(time=lambda d: d.time * np.exp(d.u - 0.5))
    curve = js.cox("Surv(time, event) ~ x + u", data).plot("calibration", times=12).lines[1]
    assert_allclose(curve.get_ydata()[[5, -5]], curve.get_xdata()[[5, -5]], atol=0.05)
    plt.close("all")


def test_the_table_under_a_plot_accounts_for_every_unit():
    import matplotlib.pyplot as plt

    data = lung()
    ax = js.kaplan_meier(f"{Y} ~ 1", data).plot(at_risk="events")
    counts = np.reshape([float(t.get_text()) for t in ax.texts if t.get_text().isdigit()], (3, -1))
    assert_allclose(counts.sum(axis=0), len(data))
    assert_allclose(counts[1], [data.status[data.time < tick].sum() for tick in ax.get_xticks()])
    plt.close("all")
