"""Contrasts and averages, against hand-derived cases and plain twins."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import ESTIMATORS, LUNG, fit, lung, units
from scipy import stats

import jaxsurv as js

ONE, ZERO = {"x": [1]}, {"x": [0]}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_contrasts_its_own_predictions(name):
    model = fit(name, units())
    table = model.contrast("survival", [6, 9], ONE, ZERO)
    assert_allclose(table["estimate"], (model.survival([6, 9], ONE) - model.survival([6, 9], ZERO))[0])
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    assert ((table["p_value"] < 0.05) == (table["lower"] * table["upper"] > 0)).all()


def test_an_undefined_contrast_has_no_p_value():
    table = fit("cox", units()).contrast("cumulative_hazard", [0], ONE, ZERO, ratio=True)
    assert table.isna().all(axis=None)


def test_a_median_that_is_not_reached_is_no_evidence_by_itself():
    data = {"t": [1, 2, 3, 4, 5] * 2, "e": [1, 1, 1, 0, 0, 1, 0, 0, 0, 0], "x": [0] * 5 + [1] * 5}
    model = js.kaplan_meier("Surv(t, e) ~ x", data)
    assert np.isinf(model.band("quantile", 0.5, ZERO)[2])
    row = model.contrast("quantile", 0.5, ONE, ZERO).iloc[0]
    assert list(row[:3]) == [np.inf, -np.inf, np.inf] and row["p_value"] > 0.2


def test_rows_that_their_labels_would_pair_otherwise_are_refused():
    rows = units().head(3)
    with pytest.raises(js.DataError, match="different orders"):
        fit("cox", units()).contrast("survival", 6, rows, rows[::-1])


def test_a_population_is_set_whatever_the_case_of_the_column():
    average = fit("cox", units()).average(units())
    assert_allclose(average.survival(6, {"X": [1]}), fit("cox", units()).survival(6, ONE))


def test_the_ratio_of_an_afts_quantiles_is_its_time_ratio():
    model = fit("parametric_aft", units(200))
    table = model.contrast("quantile", [0.1, 0.5], ONE, ZERO, ratio=True)
    expected = [*model.time_ratios().loc["x"], model.wald_tests().loc["x", "p_value"]]
    assert_allclose(table, [expected] * 2, rtol=1e-4)
    assert table.index.names == ["row", "p"]


def test_the_ratio_of_coxs_cumulative_hazards_is_its_hazard_ratio():
    model = fit("cox", units())
    table = model.contrast("cumulative_hazard", [5, 12], ONE, ZERO, ratio=True, level=0.9)
    assert_allclose(table.iloc[:, :3], [model.hazard_ratios(0.9).loc["x"]] * 2, rtol=1e-5)


def test_restricted_means_without_censoring_have_the_sample_variance():
    data = units(3000).assign(event=1)
    row = fit("kaplan_meier", data).contrast("mean", [12], ONE, ZERO).iloc[0]
    cut = data["time"].clip(upper=12).groupby(data["x"])
    assert_allclose(row["estimate"], cut.mean().diff().iloc[1])
    assert_allclose((row["upper"] - row["lower"]) / 2 / 1.959964, np.sqrt((cut.var(ddof=0) / 1500).sum()), rtol=2e-3)


def test_a_group_without_events_still_leaves_doubt():
    data = {"t": [9] * 10 + [2, 3] + [9] * 8, "e": [0] * 10 + [1, 1] + [0] * 8, "x": [0] * 10 + [1] * 10}
    row = js.kaplan_meier("Surv(t, e) ~ x", data).contrast("survival", [1, 5], ONE, ZERO)
    assert (row["upper"] > 0.1).all() and (row["lower"] < -0.2).all() and (row["p_value"] > 0.1).all()


def test_draws_contrast_draw_by_draw():
    model = fit("parametric_aft", units())
    for draws in (model.bootstrap(201), model.sample(201, chains=1, method="laplace")):
        gaps = (draws.per_draw("survival", [8], ONE) - draws.per_draw("survival", [8], ZERO)).ravel()
        row = draws.contrast("survival", [8], ONE, ZERO).iloc[0]
        assert_allclose(row[["lower", "upper"]], np.quantile(gaps, [0.025, 0.975]))


def test_rows_pair_up_and_missing_ones_keep_their_place():
    model = fit("parametric_aft", units())
    table = model.contrast("survival", 8, {"x": [1, np.nan, 0]}, ZERO)
    assert table["estimate"].isna().tolist() == [False, True, False] and table.iloc[2].tolist() == [0, 0, 0, 1]
    with pytest.raises(js.DataError, match="versus has 2 rows"):
        model.contrast("survival", 8, {"x": [1, 1, 0]}, {"x": [0, 1]})
    wide = model.contrast("survival", [3, 8, 20], ONE, ZERO, simultaneous=True)
    assert (wide["lower"] < model.contrast("survival", [3, 8, 20], ONE, ZERO)["lower"]).all()


@pytest.mark.parametrize("name", ["cox", "parametric_aft"])
def test_an_average_is_the_mean_of_the_units_curves(name):
    data, times = lung().assign(w=lambda d: 1 + d.index % 3), [100, 400]
    model = getattr(js, name)(LUNG, data)
    average, women, arm = model.average(data, weights="w"), data.assign(sex=2), {"sex": [2]}

    def mean(values):
        return np.average(values, axis=0, weights=data["w"])

    assert_allclose(average.survival(times), mean(model.survival(times, data)))
    assert_allclose(average.survival(times, arm)[0], mean(model.survival(times, women)))
    assert_allclose(average.survival([400], given=100), np.divide(*average.survival(times)[::-1]))
    assert_allclose(average.mean(arm, horizon=500), mean(model.mean(women, horizon=500)))
    median = average.quantile(0.5)
    assert average.survival(median * (1 + 1e-6)) <= 0.5 <= average.survival(median * (1 - 1e-6))
    if name != "cox":
        assert_allclose(average.density(times), mean(model.density(times, data)))


def test_the_average_of_one_unit_has_that_units_band():
    model, unit = js.cox(LUNG, lung()), {"age": [60], "sex": [1], "ecog": [1]}
    own = np.array(model.band("survival", [100, 400], unit))[:, 0]
    assert_allclose(model.average(unit).band("survival", [100, 400]), own, rtol=1e-6)


def test_a_large_populations_mean_life_is_close_to_the_exact_one(monkeypatch):
    average = js.cox(LUNG, lung()).average(lung())
    exact = average.mean(horizon=700)
    monkeypatch.setattr("jaxsurv.curves.populations._EXACT_AREA", 0)
    assert_allclose(average.mean(horizon=700), exact, rtol=2e-4)


def test_an_average_is_saved_and_refuses_what_would_mislead(tmp_path):
    model = js.cox(LUNG, lung())
    average = model.average(lung())
    average.save(tmp_path / "average.json")
    assert_allclose(js.load(tmp_path / "average.json").survival(300, {"sex": 2}), average.survival(300, {"sex": 2}))
    with pytest.raises(js.DataError, match="sets sx"):
        average.survival(300, {"sx": [2]})
    with pytest.raises(js.DataError, match="missing in row 1"):
        model.average({"age": [60, np.nan], "sex": [1, 1], "ecog": [0, 0]})


def test_time_lost_and_incidence_are_the_complements():
    model = js.parametric_aft(js.Surv(units()["time"], units()["event"]), family="exponential")
    life = stats.expon(scale=1 / model.hazard(1)[0])
    assert_allclose(model.incidence([3, 9]), life.cdf([3, 9]))
    assert_allclose(model.time_lost([9]), 9 - life.mean() * life.cdf(9), rtol=1e-6)
    assert_allclose(model.band("incidence", [9])[1:], 1 - np.array(model.band("survival", [9]))[:0:-1])


def test_an_average_reads_given_from_a_column_and_has_no_checks_of_its_own():
    average, rows = js.parametric_aft(LUNG, lung()).average(lung()), {"sex": [1, 2], "lived": [100, 200]}
    so_far = average.survival([100, 200, 400], {"sex": [1, 2]})
    assert_allclose(average.survival(400, rows, given="lived")[:, 0], so_far[:, 2] / so_far.diagonal())
    for check in (average.residuals, partial(average.forecast, 9), partial(average.score, LUNG, lung())):
        with pytest.raises(js.DataError, match="not its average"):
            check()


def test_draws_have_the_ratios_of_their_fit_and_curves_have_none():
    model = fit("parametric_aft", units())
    draws = model.bootstrap(201)
    expected = np.exp([model.coef["x"], *draws.coef_draws["x"].quantile([0.025, 0.975])])
    assert_allclose(draws.time_ratios(), [expected])
    with pytest.raises(js.DataError, match="It has time_ratios"):
        draws.hazard_ratios()
    curves = fit("kaplan_meier", units())
    assert not hasattr(curves, "coef")
    with pytest.raises(js.DataError, match="has no coefficients"):
        curves.wald_tests()


def test_a_quantile_that_may_not_be_reached_leaves_a_contrast_open():
    def cure(params, time, x):
        cured = jax.nn.sigmoid(params["cured"] + x @ params["coef"])
        return -jnp.log(cured + (1 - cured) * jnp.exp(-time))

    # Of 100 units 70 ever fail where x = 1, so the share may be as low as 60%; where x = 0, 95 do.
    groups = [np.r_[stats.expon.ppf(np.arange(0.5, n) / n), np.full(100 - n, 50)] for n in (95, 70)]
    data = {"t": np.concatenate(groups), "x": np.repeat([0, 1], 100)}
    model = js.custom_model("Surv(t, t < 50) ~ x", data, cure, start={"cured": 0.0, "coef": [0.0]})
    table = model.contrast("quantile", [0.3, 0.68], ONE, ZERO)
    assert_allclose(table["estimate"], [np.log((1 - p / 0.95) / (1 - p / 0.7)) for p in (0.3, 0.68)], rtol=1e-4)
    assert np.isinf(table["upper"]).tolist() == [False, True]
    assert (table["lower"] > 0).all() and (table["p_value"] < 0.05).all()
    assert np.isinf(model.average(ONE).band("quantile", 0.68)[2])


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("kind", ["parametric_aft", "mixture_aft", "competing_risks", "multistate"])
def test_late_entrants_are_not_thinned_out_before_the_data_begin(kind):
    rng, x = np.random.default_rng(0), np.arange(200) % 2
    entry = np.r_[50, rng.uniform(50, 70, 199)]
    data = pd.DataFrame({"id": range(200), "x": x, "entry": entry, "age": entry + rng.exponential(12 - 6 * x)})
    data["why"], both = rng.choice(["a", "b"], 200), {"x": [0, 1]}
    constant = {"model": js.parametric_aft, "family": "exponential"}
    if kind == "multistate":
        visits = pd.concat([data.assign(age=entry, why="well"), data])
        model = js.multistate(
            "State(age, why, id=id) ~ x", visits, transitions={"well": ["a", "b"]}, exact="all", **constant
        )
    elif kind == "competing_risks":
        model = js.competing_risks("Surv(entry, age, why) ~ x", data, censored=[], **constant)
    else:
        model = getattr(js, kind)("Surv(entry, age, age > 0) ~ x", data)
    average = model.average(both)
    for age, since in [(40, 40), (50, 50), (60, 50)]:
        there = model.survival(age, both, given=since)[:, 0]
        for what in ["survival"] if kind == "multistate" else ["survival", "density"]:
            expected = np.average(getattr(model, what)(65, both, given=age), 0, there)
            assert_allclose(getattr(average, what)(65, given=age), expected, rtol=1e-5)
