"""The AUC and Brier's score under late entry and from a landmark."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.parts import parts_of
from jaxsurv.questions.held_out import shares_below
from jaxsurv.questions.horizons import StratifiedHorizon, horizon_at

Y, LATE, Z = "Surv(time, status)", "Surv(time, status, entry=entry)", 1.959964
SCORES = ["auc_3", "auc_6", "brier_3", "brier_6", "integrated_brier"]


def lives(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "time": 5 * (rng.exponential(size=n) / np.exp(0.8 * x)) ** (1 / 1.5), "status": True})


def recruited(whole, first=-1, last=3, by_x=0):
    rng = np.random.default_rng(1)
    entry = (rng.uniform(first, last, len(whole)) + by_x * whole.x).clip(0)
    end = entry + rng.uniform(1, 8, len(whole))
    return whole.assign(entry=entry, time=whole.time.clip(upper=end), status=whole.time < end).query("time > entry")


@pytest.fixture(scope="module")
def fit():
    return js.parametric_aft(f"{Y} ~ x", lives(300, 5))


def plain_scores(data, risks, given, w):
    """Each known state gets its share of Kaplan-Meier's mass. Then pairs are counted, one age at a time."""
    entry, time, failed = data.entry.to_numpy(), data.time.to_numpy(), data.status.to_numpy()
    aucs, briers = [], []
    for horizon, risk in zip([3, 6], risks.T, strict=True):
        mass, left = np.zeros(len(w)), 1.0
        for age in np.unique(time[failed & (time > given) & (time < horizon)]):
            failing = w * (failed & (time == age)) / (w @ ((entry < age) & (time >= age)))
            mass, left = mass + left * failing, left * (1 - failing.sum())
        last = w * ((entry < horizon) & (time >= horizon))
        mass, is_case = mass + left * last / last.sum(), failed & (time <= horizon)
        pairs = np.outer(mass * is_case, mass * ~is_case)
        aucs.append((pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum())
        briers.append(mass @ (is_case - risk) ** 2)
    return np.r_[aucs, briers, np.mean(briers)]


@pytest.mark.parametrize("given", [None, 1.5])
def test_scores_and_errors_match_a_plain_twin(fit, given):
    data = recruited(lives(90)).assign(
        time=lambda d: np.ceil(2 * d.time) / 2, entry=lambda d: np.floor(2 * d.entry) / 2
    )
    table, n = fit.performance(LATE, data, [6, 3], given=given).loc[SCORES], len(data)
    asked = data, fit.incidence([3, 6], data, given=given), given or 0
    estimate = plain_scores(*asked, np.ones(n))
    errors = np.linalg.norm([(plain_scores(*asked, 1 + 1e-6 * row) - estimate) / 1e-6 for row in np.eye(n)], axis=0)
    logits = np.log(table / (1 - table))
    assert_allclose(table["estimate"], estimate)
    assert_allclose((logits["upper"] - logits["lower"]) / (2 * Z) * estimate * (1 - estimate), errors, rtol=1e-4)
    whole, brief = fit.performance(LATE, data, [3, 6], given=given), fit.score(LATE, data, [3, 6], given=given)
    assert_allclose(brief, whole["estimate"][brief.index])


@pytest.mark.parametrize("given", [None, 2])
def test_they_are_those_of_the_lives_seen_whole(fit, given):
    whole, times = lives(20000), [3, 4, 6]
    alive = whole[whole.time > (given or 0)]
    risks, has_failed = fit.incidence(times, alive, given=given), alive[["time"]].to_numpy() <= times
    errors, ranks = ((has_failed - risks) ** 2).mean(axis=0), alive.x.rank()[has_failed[:, 0]]
    auc = (ranks.mean() - (len(ranks) + 1) / 2) / (len(alive) - len(ranks))
    table = fit.performance(LATE, recruited(whole), times, given=given).loc[["auc_3", "brier_6", "integrated_brier"]]
    truth = [auc, errors[2], np.trapezoid(errors, times) / 3]
    assert ((table["lower"] < truth) & (truth < table["upper"]) & (table["upper"] - table["lower"] < 0.04)).all()


def test_a_landmark_is_entry_at_that_age(fit):
    data = lives(200)
    alive = data.query("time > 2").assign(entry=2)
    with pytest.warns(js.DataWarning, match="before the age 2,"):
        entered = fit.performance(LATE, alive, [3, 6]).drop("calibration_slope")
    assert_allclose(fit.performance(Y, data, [3, 6], given=2).drop("calibration_slope"), entered)
    for wrong, message in (("x", "one age"), (3, "must lie after"), (-1, "at least 0")):
        with pytest.raises(js.DataError, match=message):
            fit.performance(Y, data, [3, 6], given=wrong)
    with pytest.raises(js.DataError, match="No unit is under observation"):
        fit.score(Y, data, given=1000)
    with pytest.raises(js.DataError, match=r"alive at given=1\.5 is unknown"):
        fit.score(js.Interval(np.floor(data.time), np.ceil(data.time)), data, given=1.5)


def test_a_lone_early_failure_does_not_take_all_the_mass(fit):
    data = recruited(lives(500), 1, 2.5)
    early = pd.concat([data, pd.DataFrame({"x": [0.0], "entry": 0.1, "time": 0.2, "status": True})], ignore_index=True)
    with pytest.warns(js.DataWarning, match="Few units"):
        assert_allclose(*(fit.performance(LATE, rows, [3, 6]).loc[SCORES] for rows in (early, data)), atol=0.005)
    with pytest.warns(js.DataWarning, match="No unit is under observation just before"):
        assert fit.performance(LATE, early, [3, 6], given=0).loc[SCORES].isna().all(axis=None)


def test_spells_are_scored_by_their_covariates_at_the_landmark(fit):
    data = lives(200).assign(id=range(200), entry=0.0)
    spells = pd.concat(
        data.query(f"time > {start}").assign(
            entry=start,
            x=lambda d, shift=shift: d.x + shift * d.id % 3,
            status=lambda d, end=end: d.time <= end,
            time=lambda d, end=end: d.time.clip(upper=end),
        )
        for start, end, shift in ((0, 1, 1), (1, 2.5, 0), (2.5, 99, 2))
    )
    response = "Surv(entry, time, status, id=id)"
    split, whole = fit.performance(response, spells, [3, 6], given=2), fit.performance(Y, data, [3, 6], given=2)
    assert_allclose(split["estimate"], whole["estimate"])
    assert_allclose(split, whole, rtol=0.01)  # the subjects are clusters, whose limits are Student's
    with pytest.warns(js.DataWarning, match="With spells.*given="):
        assert "auc_3" not in fit.performance(response, spells, 3).index
    assert js.cox(f"{response} ~ x", spells).cross_validate(3, 3, given=2).loc["auc_3"].notna().all()


def test_cross_validation_from_a_landmark_is_near_the_fitted_rows():
    data = recruited(lives(1000))
    fit = js.cox(f"{LATE} ~ x", data)
    assert_allclose(
        fit.cross_validate([3, 6], 3, given=1).loc[SCORES],
        fit.performance(LATE, data, [3, 6], given=1).loc[SCORES],
        atol=0.005,
    )


def test_the_calibration_plot_shows_kaplan_meiers_risks_from_a_landmark():
    import matplotlib.pyplot as plt

    data = recruited(lives(400)).assign(g=lambda d: d.x > 0)
    ax = js.cox(f"{LATE} ~ g", data).plot("calibration", newdata=data, times=4, given=1)
    observed = js.kaplan_meier(f"{LATE} ~ g", data).incidence(4, {"g": [False, True]}, given=1)
    assert_allclose(ax.containers[0][0].get_ydata().astype(float), observed.ravel())
    plt.close("all")


@pytest.mark.parametrize("by_x", [0.5, -0.5])
def test_entry_that_follows_the_risk_is_allowed_for(fit, by_x):
    whole = lives(20000)
    tables = fit.performance(LATE, recruited(whole, by_x=by_x), [3, 6]), fit.performance(Y, whole, [3, 6])
    assert_allclose(*(table["estimate"][SCORES] for table in tables), atol=0.012)


def test_the_errors_within_strata_of_risk_are_the_jackknifes():
    sample = parts_of(js.cox(f"{LATE} ~ x", recruited(lives(150), -2, by_x=0.5))).sample
    x, n = sample.x[:, 1], len(sample.x)

    def mean(weights):
        strata = np.flatnonzero(x < 0), np.flatnonzero(x >= 0)
        horizon = StratifiedHorizon(replace(sample, weights=weights), 2.5, None, 0.5, strata)
        return horizon.mean(horizon.is_case + x)

    estimate, influence = mean(np.ones(n))
    assert_allclose([(mean(1 + 1e-6 * row)[0] - estimate) / 1e-6 for row in np.eye(n)], influence, atol=1e-7)


def test_kinds_that_are_never_watched_together_are_noticed(fit):
    with pytest.warns(js.DataWarning, match="enter at such different ages"):
        fit.performance(LATE, recruited(lives(2000), 0, 1, by_x=3), [3, 6])


@pytest.mark.parametrize("by_x", [0.7, -0.7])
def test_censoring_that_follows_the_risk_is_allowed_for(fit, by_x):
    whole = lives(40000)
    end = np.random.default_rng(1).exponential(8, len(whole)) / np.exp(by_x * whole.x)
    seen = whole.assign(time=whole.time.clip(upper=end), status=whole.time < end)
    found, truth = (fit.performance(Y, rows, 5)["estimate"] for rows in (seen, whole))
    assert_allclose(found["auc_5"], truth["auc_5"], atol=0.008)
    assert_allclose([found["brier_5"], fit.score(Y, seen, 5)["brier_5"]], truth["brier_5"], atol=0.003)


def test_censoring_by_chance_or_at_one_age_needs_no_strata():
    data = lives(3000)
    for end in (np.random.default_rng(1).exponential(8, 3000), 4.0):
        time = np.ceil(data.time)
        seen = data.assign(time=time.clip(upper=np.ceil(end)), status=time <= np.ceil(end))
        sample = parts_of(js.cox(f"{Y} ~ x", seen)).sample
        ranks = shares_below(sample.x[:, 1], sample.weights)
        assert not isinstance(horizon_at(sample, 5, None, 0, ranks), StratifiedHorizon)


def test_there_are_no_scores_where_one_kind_of_unit_is_never_seen_young(fit):
    whole = lives(3000)
    data = whole.assign(entry=np.where(whole.x > 0, 2.0, 0.0)).query("time > entry")
    with pytest.warns(js.DataWarning, match="no weights make one population"):
        assert np.isnan(fit.performance(LATE, data, [4]).loc[["auc_4", "brier_4"], "estimate"]).all()
    assert np.isfinite(fit.performance(LATE, data, [4], given=2).loc["auc_4"]).all()
