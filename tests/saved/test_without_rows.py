import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import LUNG, lung

import jaxsurv as js
from jaxsurv import cli

Y, CAUSES = "Surv(time, status)", "Surv(time, status * (1 + (age % 3 == 0))) ~ age + sex"
FITS = {  # with how closely the chances agree, and their limits
    "spline": (lambda d: js.spline_hazard(f"{Y} ~ s(age) + strata(sex)", d), 1e-4, 5e-3),
    # The file keeps no cluster's share, so all its limits take the coefficients' fewest degrees of freedom.
    "clustered weibull": (lambda d: js.parametric_aft(f"{LUNG} + cluster(name)", d), 1e-12, 1e-3),
    "kaplan_meier": (lambda d: js.kaplan_meier(f"{Y} ~ sex", d), 1e-12, 1e-6),
    "cox": (lambda d: js.cox(f"{Y} ~ age + strata(sex)", d), 1e-12, 1e-6),
    "clustered cox": (lambda d: js.cox(f"{LUNG} + cluster(name)", d), 1e-12, 0.01),
    "fine_gray": (lambda d: js.fine_gray(CAUSES, d, cause=1, censored=0), 1e-12, 1e-6),
    "cox cause": (lambda d: js.competing_risks(CAUSES, d, censored=0, model=js.cox).cause(2), 0.03, 0.04),
    "frailty cause": (
        lambda d: js.competing_risks(
            f"{CAUSES} + offset(ecog / 9) + offset(sex / 9) + (1 | ward)",
            d.assign(ward=d.index % 4),
            censored=0,
            model=js.parametric_aft,
        ).cause(1),
        1e-12,
        1e-6,
    ),
    "spline cause": (lambda d: js.competing_risks(CAUSES, d, censored=0, model=js.spline_hazard).cause(1), 1e-4, 1e-4),
}


@pytest.fixture(scope="module")
def data():
    return lung().dropna().assign(name=lambda d: [f"patient {at // 2}" for at in range(len(d))])


def shared(fit, folder):
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        fit.save(folder / "fit.json", rows=False)
    return js.load(folder / "fit.json")


@pytest.mark.parametrize("name", FITS)
def test_it_predicts_with_limits_and_refuses_what_needs_rows(name, data, tmp_path):
    fit, tolerance, of_limits = FITS[name][0](data), *FITS[name][1:]
    loaded, response = shared(fit, tmp_path), fit.summary().facts["Formula"].partition("~")[0]
    (hazard, *_), new = loaded.__jaxsurv_record__().hazards, data.query("sex == 1")[:3]
    ages = hazard.steps[0][: hazard.steps[1][1]] if hazard.steps else [30, 200, 400, 700]
    assert_allclose(loaded.incidence(ages, new), fit.incidence(ages, new), 0, tolerance)
    assert_allclose(loaded.band("incidence", ages, new), fit.band("incidence", ages, new), 0, of_limits)
    theirs, ours = (
        each.performance(response, data, 300).filter(regex="conc|auc|brier", axis=0) for each in (fit, loaded)
    )
    assert_allclose(ours, theirs, atol=0.005)
    assert loaded.n == fit.n and loaded.summary().facts.items() <= fit.summary().facts.items()
    if hasattr(fit, "coef"):
        assert_allclose([loaded.coef, loaded.se], [fit.coef, fit.se])
    for call in (loaded.cross_validate, loaded.bootstrap):
        with pytest.raises(js.DataError, match="rows=False"):
            call()


def test_a_curve_rises_evenly_between_the_grids_ages_and_ends_where_five_units_are_left(data, tmp_path):
    fit = js.kaplan_meier(f"{Y} ~ 1", data)
    loaded = shared(fit, tmp_path)
    times, _, (end,) = loaded.__jaxsurv_record__().hazards[0].steps
    known = fit.cumulative_hazard(times)
    assert_allclose(loaded.cumulative_hazard((times[:-1] + times[1:]) / 2), (known[:-1] + known[1:]) / 2)
    assert_allclose(loaded.band("quantile", 0.5), fit.band("quantile", 0.5), rtol=0.05)
    assert_allclose(loaded.mean(horizon=600), fit.mean(horizon=600), rtol=0.01)
    with pytest.warns(js.DataWarning, match=f"ends at age {end:g}"):
        loaded.survival(end + 1)


def test_ages_that_many_units_share_stay_steps(tmp_path):
    months = pd.DataFrame({"time": np.r_[1:7, 6] / 12, "status": [1] * 6 + [0], "count": [9, 5, 12, 7, 30, 6, 40]})
    fit, ages = js.kaplan_meier(f"{Y} ~ 1", months, weights="count"), np.linspace(0, 0.5, 61)
    assert_allclose(shared(fit, tmp_path).band("survival", ages[10:]), fit.band("survival", ages[10:]), 1e-6)
    assert (shared(fit, tmp_path).survival(ages[:10]) == 1).all()


@pytest.mark.parametrize("count", [2, 20])
def test_events_at_time_zero_have_their_own_step_only_if_they_are_many(count, data, tmp_path):
    data = data.assign(time=np.r_[np.zeros(count), data["time"][count:]], status=1)
    fit = js.kaplan_meier(f"{Y} ~ 1", data)
    loaded = shared(fit, tmp_path)
    ages = loaded.__jaxsurv_record__().study.event_ages
    assert (ages[0] == 0) == (count >= 5)
    assert_allclose(loaded.band("survival", ages), fit.band("survival", ages), 1e-6)


def test_terms_effects_and_plots_need_no_rows(data, tmp_path):
    fit = js.spline_hazard(f"{Y} ~ s(age) + sex + frailty(name)", data, knots=4)
    loaded = shared(fit, tmp_path)
    pd.testing.assert_frame_equal(loaded.terms(0.8), fit.terms(0.8))
    assert_allclose(loaded.effect("age", [50, 75], 60), fit.effect("age", [50, 75], 60), rtol=2e-3)
    assert loaded.forecast([50], {"age": [60], "sex": [1]}, given=30).table["expected"].item() > 0
    for what in ("survival", "weibull", "forest", "effects"):
        assert loaded.plot(what) is not None
    with pytest.raises(js.DataError, match="rows=False"):
        loaded.residuals()


def test_every_question_about_the_rows_gets_the_one_refusal(data, tmp_path):
    fit, new = js.parametric_aft(f"{Y} ~ C(sex)", data), {"sex": [2]}
    loaded = shared(fit, tmp_path)
    model = loaded.to_jax()
    assert_allclose(
        model.cumulative_hazard(model.params, 300, model.encode(new)[0]), fit.cumulative_hazard(300, new)[0], 1e-5
    )
    questions = [
        loaded.residuals,
        lambda: loaded.at_risk(300, new),
        lambda: loaded.forecast([30]),
        lambda: loaded.plot("residuals"),
        lambda: loaded.plot(marks=True),
        lambda: loaded.plot("calibration", times=300),
        lambda: model.log_likelihood(model.params),
    ]
    for question in questions:
        with pytest.raises(js.DataError, match="This needs the fitted rows"):
            question()
    for name in ("aic", "loglik", "sample", "influence"):
        assert hasattr(fit, name) and not hasattr(loaded, name)
        with pytest.raises(js.DataError, match=f"rows=False has no '{name}'"):
            getattr(loaded, name)
    for each in (loaded, js.cox(f"{Y} ~ sex", data)):
        with pytest.raises(js.DataError, match=r"leave out 'sandwich'.*robust=True"):
            each.covariance("sandwich")


def test_an_average_counts_a_subjects_rows_once_as_the_full_fit_does(data, tmp_path):
    data = data.assign(patient=range(len(data)))
    fit = js.parametric_aft("Surv(time, status, id=patient) ~ age", data)
    repeated = data.iloc[[0, 0, 0, 1]]
    assert_allclose(shared(fit, tmp_path).average(repeated).survival(300), fit.survival(300, data[:2]).mean())


def test_a_redundant_column_is_still_noticed(data, tmp_path):
    with pytest.warns(js.DataWarning, match="Left out born"):
        fit = js.parametric_aft(f"{Y} ~ age + born", data.assign(born=1990 - data["age"]))
    loaded = shared(fit, tmp_path)
    assert loaded.survival(300, {"age": [60], "born": [1930]}) > 0
    with pytest.warns(js.DataWarning, match="redundant"):
        loaded.survival(300, {"age": [60], "born": [1940]})


def test_a_frailtys_groups_are_left_out(data, tmp_path):
    fit, new = js.parametric_aft(f"{Y} ~ sex + frailty(name)", data), data[:2]
    with pytest.warns(js.DataWarning, match="new group only"):
        fit.save(tmp_path / "fit.json", rows=False)
    assert "patient" not in (tmp_path / "fit.json").read_text()
    with pytest.warns(js.DataWarning, match="every group as new"):
        assert_allclose(
            js.load(tmp_path / "fit.json").band("survival", 300, new), fit.band("survival", 300, new[["sex"]])
        )


def test_other_results_and_earlier_files_are_refused(data, tmp_path):
    with pytest.raises(js.DataError, match="takes no rows=False"):
        js.turnbull(f"{Y} ~ 1", data).save(tmp_path / "fit.json", rows=False)
    with pytest.raises(js.DataError, match="Save the full fit again"):
        js.load(Path(__file__).parent / "v3" / "cox_without_rows.json").save(tmp_path / "fit.json", rows=False)


def test_the_command_cross_validates_and_leaves_the_rows_out(tmp_path, capsys):
    path, fit = str(tmp_path / "fit.json"), ["fit", "lung", f"{Y} ~ age + sex", "--model", "parametric"]
    assert not cli.main([*fit, "--cross-validate", "3", "--times", "365", "--save", path, "--no-rows"])
    auc = js.parametric_aft(fit[2], lung()).cross_validate(365, 3).loc["auc_365", "estimate"]
    assert f"{auc:.4g}" in capsys.readouterr().out and "without its rows" in str(js.load(path).summary())
    assert not cli.main(["predict", path, "lung", "--times", "365", "--level", "0.9"])
    assert cli.main([*fit, "--no-rows"]) and "needs --save" in capsys.readouterr().err


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("terms", ["center(day) * z", "ns(day, df=3)", "bs(day, df=4) + bs(x, df=4)"])
def test_a_transform_of_dates_is_kept(tmp_path, terms, as_text):
    rng = np.random.default_rng(0)
    days = pd.Series(pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(2000, size=300), "D"))
    data = pd.DataFrame({"t": rng.weibull(2, 300), "e": 1, "x": rng.uniform(50, 70, 300), "z": np.arange(300) % 2})
    data["day"] = days.dt.strftime("%d.%m.%Y") if as_text else days
    model = js.parametric_aft(f"Surv(t, e) ~ {terms}", data)
    model.save(tmp_path / "fit.json", rows=False)
    assert_allclose(js.load(tmp_path / "fit.json").survival(1, data), model.survival(1, data), atol=0.005)
    text = (tmp_path / "fit.json").read_text()
    assert not any(f"{day:%Y-%m-%d}" in text or f"{day:%d.%m.%Y}" in text for day in days[days.dt.day > 1])


def first_failures(count):
    rng = np.random.default_rng(1)
    x = np.arange(200) % 2
    life = 10 * np.exp(0.4 * x) * rng.weibull(2, 200)
    end = np.sort(life)[count - 1]
    return pd.DataFrame({"t": np.minimum(life, end), "e": life <= end, "x": x})


def test_limits_that_would_be_too_narrow_are_refused(tmp_path):
    rng = np.random.default_rng(0)
    life, age = 20 * rng.weibull(2, 2000), rng.uniform(6, 12, 2000)
    returns = pd.DataFrame({"t": life, "age": age}).query("t < age")
    with pytest.warns(js.DataWarning, match="fix the scale"):
        truncated = js.parametric_aft("Surv(t, truncated_at=age) ~ 1", returns)
    for fit in (truncated, js.parametric_aft("Surv(t, e) ~ x", first_failures(6))):
        with pytest.raises(js.DataError, match=r"too narrow.*Save the fit with its rows"):
            fit.save(tmp_path / "fit.json", rows=False)
    assert not list(tmp_path.iterdir())


def test_limits_that_are_saved_hold_the_likelihood_ratios_at_90_percent(tmp_path):
    fit, new = js.parametric_aft("Surv(t, e) ~ center(x)", first_failures(40)), {"x": [0, 1]}
    loaded = shared(fit, tmp_path)
    for what, points in (("incidence", [1, 4, 12]), ("quantile", [0.05, 0.3, 0.8])):
        (_, lower, upper), (_, least, most) = loaded.band(what, points, new), fit.band(what, points, new, level=0.9)
        assert np.all(lower < least) and np.all(upper > most)
