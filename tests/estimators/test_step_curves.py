"""Kaplan-Meier, Nelson-Aalen and Turnbull."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import BREAST, FLEET, breast, channing, lung, visits
from twins import self_consistent

import jaxsurv as js

CHANNING = "Surv(exit, died, entry=entry) ~ "
ALL = [js.kaplan_meier, js.turnbull]


@pytest.mark.parametrize("estimator", ALL)
def test_by_hand_with_an_entry_at_an_event_and_a_tie_at_the_end(estimator):
    # At 4: 1 of 2, as the entrants are not yet at risk. At 6: 1 of 3. At 9: 1 of 2, as the censored one still is.
    fit = estimator(FLEET, {"time": [4, 6, 9, 9], "event": [1, 1, 1, 0], "entry": [0, 0, 4, 4]})
    assert_allclose(fit.survival([0, 3.9, 4, 6, 8.9, 9, 50]), [1, 1, 1 / 2, 1 / 3, 1 / 3, 1 / 6, 1 / 6])
    assert fit.quantile([0.5, 0.51, 0.9]).tolist() == [4, 6, np.inf]
    assert_allclose(fit.mean(horizon=8), 4 + 2 / 2 + 2 / 3)
    assert_allclose(fit.remaining_life(5, horizon=8), 1 + 2 * 2 / 3)


def test_nelson_aalen_by_hand():
    fit = js.nelson_aalen("Surv(t, e) ~ 1", {"t": [1, 2, 2, 3], "e": [1, 1, 1, 0]})
    estimate, _, upper = fit.band("cumulative_hazard", [1, 2])
    assert_allclose(estimate, [1 / 4, 1 / 4 + 2 / 3])
    assert_allclose(np.log(upper / estimate) * estimate / 1.959964, np.sqrt([1 / 16, 1 / 16 + 2 / 9]), rtol=1e-6)


def test_kaplan_meier_equals_r():
    house = js.kaplan_meier(CHANNING + "1", channing())
    estimate, lower, upper = house.band("survival", [900, 1000])
    assert_allclose([*estimate, *upper], [0.6697535159, 0.4594888717, 0.8245646925, 0.5919213885])
    assert (lower < [0.4347618041, 0.315620243]).all()  # R allows nothing for how few are at risk at first
    later = [0.9001393360, 0.6175466019, 0.8350552960, 0.5487796658, 0.9404446844, 0.6789754746]
    assert_allclose(np.ravel(house.band("survival", [900, 1000], given=840)), later)
    fit = js.kaplan_meier("Surv(time, status) ~ 1", lung())
    assert_allclose([fit.mean(horizon=700), *fit.quantile(0.5)], [354.48985646, 310])
    assert fit.life_table.iloc[0].tolist() == ["all", 5, 227, 1, pytest.approx(226 / 227)]


@pytest.mark.parametrize("estimator", ALL)
def test_round_off_makes_no_difference_to_ties(estimator):
    fit = estimator("Surv(t, e) ~ 1", {"t": [0.1 + 0.2, 0.3, 1], "e": [1, 0, 1]})
    assert_allclose(fit.survival([0.3 - 1e-16, 0.3, 0.1 + 0.2]), 2 / 3)


@pytest.mark.parametrize("estimator", ALL)
def test_one_row_and_no_events(estimator):
    assert estimator("Surv(t) ~ 1", {"t": [3]}).survival([2, 3]).tolist() == [1, 0]
    fit = estimator("Surv(t, e) ~ 1", {"t": [3, 5], "e": [0, 0]})
    estimate, lower, upper = fit.band("survival", [2, 5])
    assert [*estimate, *upper] == [1] * 4 and (lower < 0.25).all() and fit.quantile(0.5) == np.inf
    with pytest.warns(js.DataWarning, match="has not reached 0"):
        assert fit.mean() == pytest.approx(5)


@pytest.mark.parametrize("estimator", ALL)
def test_the_men_of_channing_house(estimator):
    men = channing().query("sex == 'Male'")
    with pytest.warns(js.DataWarning, match="sex = Male.*given=781"):
        fit = estimator(CHANNING + "sex", channing())
    assert fit.survival([800], {"sex": ["Male"]}) == 0
    later = js.kaplan_meier(CHANNING + "1", men.query("exit > 816").assign(entry=lambda d: d.entry.clip(816)))
    assert_allclose(fit.survival([900, 1000], {"sex": ["Male"]}, given=816)[0], later.survival([900, 1000]))


def test_a_gap_in_the_risk_set_is_reported():
    with pytest.warns(js.DataWarning, match="Nobody is at risk between ages 3 and 5"):
        js.nelson_aalen(FLEET, {"time": [2, 3, 8], "event": [1, 0, 1], "entry": [0, 0, 5]})


def test_groups_are_fitted_apart():
    data = lung()
    fit, women = js.kaplan_meier("Surv(time, status) ~ sex", data), data.query("sex == 2")
    assert fit.groups == ["sex = 1", "sex = 2"]
    assert_allclose(
        fit.survival([300], {"sex": [2, 1, 2]})[2], js.kaplan_meier("Surv(time, status) ~ 1", women).survival([300])
    )


def test_turnbull_equals_r_icenreg():
    fit = js.turnbull("Interval(lower, upper) ~ 1", breast())
    assert_allclose(fit.loglik, -138.0352217605, atol=1e-8)
    assert_allclose(fit.survival([10, 20, 30, 40]), [0.87787466, 0.58250413, 0.51627172, 0.30018481], atol=1e-6)


def test_where_the_mass_lies_when_all_intervals_overlap():
    data, times = {"lower": [1, 2, 3], "upper": [8, 6, 7]}, [3, 3.001, 5.999, 6]
    left, right = (js.turnbull("Interval(lower, upper) ~ 1", data, mass_at=end) for end in ("left", "right"))
    assert left.survival(times).tolist() == [1, 0, 0, 0] and right.survival(times).tolist() == [1, 1, 1, 0]
    assert np.array(left.unidentified(times)).tolist() == [[1, 0, 0, 0], [1, 1, 1, 0]]
    assert left.intervals.values.tolist() == [["all", 3, 6, 1]]


def test_the_unbounded_interval_keeps_its_mass_at_infinity():
    fit = js.turnbull("Interval(a, b) ~ 1", {"a": [0, 4], "b": [2, None]})
    assert_allclose(fit.survival([0, 1, 100]), [1, 0.5, 0.5])
    assert_allclose(fit.unidentified([1, 3, 100]), [[0.5, 0.5, 0], [1, 0.5, 0.5]])
    assert_allclose(fit.unidentified([1.5, 3], given=1), [[0.5, 0.5], [1, 1]])


def test_current_status_data_give_isotonic_regression():
    from scipy.optimize import isotonic_regression

    rng = np.random.default_rng(0)
    seen = np.sort(rng.uniform(0, 3, 120))
    failed = rng.exponential(size=120) <= seen
    fit = js.turnbull(js.Interval(np.where(failed, 0, seen), np.where(failed, seen, np.inf)))
    assert_allclose(1 - fit.survival(seen), isotonic_regression(failed).x, atol=1e-7)


def test_turnbull_with_entry_equals_turnbulls_own_algorithm():
    data = visits(40).round(0).query("lower < upper")
    fit = js.turnbull("Interval(lower, upper, entry=entry) ~ 1", data)
    times = np.arange(0, 20.0)
    assert_allclose(
        fit.survival(times), self_consistent(data.lower, data.upper, data.entry, np.ones(len(data)), times), atol=1e-4
    )


@settings(max_examples=150)
@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_the_kkt_condition_holds(seed):
    """In the masses, no point's gradient may exceed 0: that proves the maximum without entry."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 60)
    lower = rng.integers(0, 12, n) * rng.choice([1, 0.77], n)
    upper = lower + rng.choice([0, 0.5, 2, 7, np.inf], n) + (lower == 0)
    lower[np.isinf(upper)] += 0.1
    weights = np.exp(rng.normal(size=n) * rng.choice([0, 1, 3]))
    fit = js.turnbull(js.Interval(lower, upper), weights=weights)

    def holds(points):
        return np.where(
            (lower == upper)[:, None], points == lower[:, None], (points > lower[:, None]) & (points <= upper[:, None])
        )

    chance = holds(fit.intervals["right"].to_numpy()) @ fit.intervals["mass"]
    assert ((weights / chance) @ holds(np.r_[upper, lower + 1e-6]) <= weights.sum() * (1 + 1e-6)).all()
    assert_allclose(fit.loglik, weights @ np.log(chance), atol=1e-7 * weights.sum())
    curve = fit.survival(np.linspace(0, 20, 50))
    assert (np.diff(curve) <= 0).all() and curve[0] == 1 and curve[-1] >= 0


@pytest.mark.slow
def test_the_kkt_condition_holds_in_a_sample_large_enough_for_the_solvers_short_arrays():
    rng = np.random.default_rng(0)
    life = rng.weibull(1.5, 30_000)
    lower, upper = np.maximum(life - rng.exponential(0.2, len(life)), 0), life + rng.exponential(0.2, len(life))
    fit = js.turnbull(js.Interval(lower, upper), mass_at="right")
    chance = fit.survival(lower) - fit.survival(upper)
    gradient = [((lower < point) & (point <= upper)) @ (1 / chance) for point in upper[::10]]
    assert_allclose(max(gradient), len(life), rtol=1e-6)
    assert_allclose(fit.loglik, np.log(chance).sum())


def test_step_curves_say_what_they_cannot_do():
    fit = js.turnbull(BREAST, breast())
    with pytest.raises(js.DataError, match="no hazard"):
        fit.hazard([1], {"treatment": ["radiation"]})
    with pytest.raises(js.DataError, match="past the last age"):
        fit.survival([300], {"treatment": ["radiation"]}, given=200)
    with pytest.raises(js.DataError, match=r"rows 0, 1.*Use turnbull"):
        js.kaplan_meier(BREAST, breast())
