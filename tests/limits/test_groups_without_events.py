"""A group without events, wherever its test and limits must do without the fit's own draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

FORMULA, SPARED = "Surv(time, event) ~ group + x", {"group": ["c"], "x": [0]}


def study(seed=0):
    """Only `x` changes with the seed, as an imputed column would."""
    rng, group = np.random.default_rng(0), np.repeat(["a", "b", "c"], 40)
    life, end = np.where(group == "c", np.inf, rng.exponential(size=120)), rng.uniform(0.2, 1, 120)
    x = rng.normal(size=120) + np.random.default_rng(seed).normal(0, 0.3, 120)
    return pd.DataFrame({"time": np.minimum(life, end), "event": life < end, "group": group, "x": x})


def test_the_test_of_its_term_is_the_likelihood_ratios():
    fit = js.cox(FORMULA, study())
    ratio = 2 * (fit.loglik - js.cox("Surv(time, event) ~ x", study()).loglik)
    statistic, df, p_value = fit.wald_tests().loc["group"]
    assert_allclose([statistic, p_value], [ratio, chi2.sf(statistic, df)], rtol=0.03)
    assert p_value == fit.terms().loc["group", "p_value"] < 1e-4


def test_pooled_fits_keep_their_tests_and_limits():
    fits = [js.cox(FORMULA, study(seed)) for seed in range(4)]
    pooled = js.pool(fits)
    assert pooled.terms().loc["group", "p_value"] < 1e-4 and pooled.summary().table["p_value"].iloc[1] < 1e-4
    assert_allclose(pooled.hazard_ratios()["upper"], fits[0].hazard_ratios()["upper"], rtol=0.2)


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft])
def test_a_file_without_rows_stops_where_the_likelihood_does(estimator, tmp_path):
    fit = estimator(FORMULA, study())
    fit.save(tmp_path / "fit.json", rows=False)
    shared = js.load(tmp_path / "fit.json")
    assert_allclose(*(each.band("incidence", 0.5, SPARED)[2] for each in (shared, fit)), rtol=0.3)
    assert shared.wald_tests().loc["group", "p_value"] < 0.01


def test_a_file_without_rows_is_refused_where_a_splines_early_limits_would_be_narrower(tmp_path):
    with pytest.raises(js.DataError, match="too narrow"):
        js.spline_hazard(FORMULA, study()).save(tmp_path / "fit.json", rows=False)


def visits(exact):
    """Half cannot fall ill. The others do at the rate 1/3, and all are seen yearly or when they move."""
    rng, rows = np.random.default_rng(0), []
    for unit in range(160):
        spared, onset, death = unit % 2, rng.exponential(3), rng.exponential(8)
        onset = np.inf if spared or onset > death else onset
        death = min(death, onset + rng.exponential(2)) if np.isfinite(onset) else death
        ages = [*range(5), *[onset] * (exact and onset < 4)]
        rows += [(unit, age, "ill" if onset <= age else "well", spared) for age in ages if age < death]
        rows += [(unit, death, "dead", spared)] * (death < 4)
    return pd.DataFrame(rows, columns=["id", "age", "state", "spared"])


def states(data, exact, right="1", **options):
    moves = {"well": ["ill", "dead"], "ill": ["dead"]}
    formula = "State(age, state, id=id) ~ " + right
    return js.multistate(formula, data, transitions=moves, exact=exact, model=js.spline_hazard, **options)


@pytest.mark.parametrize("exact", [["dead"], "all"])
def test_a_transition_that_one_group_never_makes(exact):
    """They live about 250 years well, so a Poisson mean of 2 to 4 is a rate of 0.008 to 0.016."""
    fit = states(visits(exact == "all"), exact, terms={("well", "ill"): "spared"})
    assert fit.wald_tests()["p_value"].item() < 0.002
    assert 0.015 < fit.hazard_ratios()["upper"].item() < 0.06
    assert 0.004 < fit.state("ill").band("occupancy", 2, {"spared": [1]})[2].item() < 0.025


def test_subjects_as_clusters_leave_the_limits_of_several_states_much_as_they_were():
    """A penalty's share of the sandwich goes with the weight of a unit, however few units a transition has."""
    plain, robust = (states(visits(False), ["dead"], right).state("ill") for right in ("1", "cluster(id)"))
    assert_allclose(robust.band("occupancy", 1), plain.band("occupancy", 1), rtol=0.1)


def test_three_late_deaths_do_not_rule_out_early_ones():
    data = visits(True)
    lost = data.groupby("id")["state"].transform(lambda states: (states == "dead").any() & ~(states == "ill").any())
    late = data["id"][lost & (data["state"] == "dead") & (data["age"] > 3)].head(3)
    data = data[~lost | data["id"].isin(late)]
    _, _, upper = states(data, "all").transition("well", "dead").band("cumulative_hazard", 0.5)
    assert upper.item() == pytest.approx(-np.log(0.025) / data["id"].nunique())
