"""Draws follow the likelihood, and so do the forecasts, means and p-values that are not nearly linear."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import fit, units
from scipy import stats

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

FORMULA = "Surv(time, event) ~ 1"
YOUNG = {"time": np.array([2.1, 3.7, 4.4, 6.0, 7.9, 8, 4]), "event": np.arange(7) < 5, "n": [1] * 5 + [600, 900]}


def grid_forecast(error, horizon):
    """The predictive limits of `YOUNG`, summed over a grid with a flat prior on the location and the log scale."""
    level, slope = np.meshgrid(np.linspace(-9, -1, 200), np.geomspace(0.02, 8, 200))
    z = level[..., None] + slope[..., None] * np.log(np.r_[YOUNG["time"], YOUNG["time"][5:] + horizon] / 8)
    log_likelihood = error.logpdf(z[..., :5]).sum(axis=2) + 5 * np.log(slope) + error.logsf(z[..., 5:7]) @ [600, 900]
    weights = (np.exp(log_likelihood - log_likelihood.max()) / slope).ravel()
    risks = -np.expm1(error.logsf(z[..., 7:]) - error.logsf(z[..., 5:7])).reshape(-1, 2)
    rng = np.random.default_rng(0)
    picked = rng.choice(len(weights), 40_000, p=weights / weights.sum())
    return np.quantile(rng.binomial([600, 900], risks[picked]).sum(axis=1), [0.025, 0.975])


@pytest.mark.parametrize(("family", "error"), [("weibull", stats.gumbel_l), ("lognormal", stats.norm)])
def test_a_forecast_from_five_failures_is_that_of_the_likelihood_on_a_grid(family, error):
    row = js.parametric_aft(FORMULA, YOUNG, weights="n", family=family).forecast([8]).table.iloc[0]
    assert_allclose(row[["lower", "upper"]], grid_forecast(error, 8), rtol=0.2, atol=1)


def test_the_draws_of_a_model_of_ones_own_follow_its_ridge_to_the_likelihood_ratio_limits():
    def weibull(params, time, x):
        return (time / jnp.exp(params["scale"])) ** jnp.exp(params["shape"])

    own = js.custom_model(FORMULA, YOUNG, weibull, start={"scale": 4.0, "shape": 0.5}, weights="n")
    drawn = own.sample(1000, method="laplace").band("cumulative_hazard", [2, 8, 30])
    assert_allclose(drawn[1:], own.band("cumulative_hazard", [2, 8, 30])[1:], rtol=0.25)


def test_draws_are_the_same_in_any_unit_and_order_and_after_saving(tmp_path):
    model = js.parametric_aft(FORMULA, YOUNG, weights="n")
    other = {name: np.asarray(column)[::-1] for name, column in (YOUNG | {"time": 24 * YOUNG["time"]}).items()}
    draws = [each.sample(50, method="laplace") for each in (model, js.parametric_aft(FORMULA, other, weights="n"))]
    assert_allclose(draws[0].per_draw("incidence", 20), draws[1].per_draw("incidence", 480), rtol=1e-5)
    model.save(tmp_path / "fit.json")
    assert_array_equal(js.load(tmp_path / "fit.json").forecast([8]).table, model.forecast([8]).table)


def test_a_file_without_rows_keeps_to_the_ridge(tmp_path):
    rng = np.random.default_rng(0)
    life, end = 100 * rng.weibull(2, 4000), rng.uniform(2, 14, 4000)
    model = js.parametric_aft(js.Surv(np.minimum(life, end), life < end))
    model.save(tmp_path / "fit.json", rows=False)
    shared, whole = (
        each.forecast([10], given=8, weights=[20_000]).table for each in (js.load(tmp_path / "fit.json"), model)
    )
    assert_allclose(shared, whole, rtol=0.2)


@pytest.mark.parametrize("name", ["spline_hazard", "mixture_aft"])
def test_limits_of_a_mean_rise_with_its_horizon_and_keep_to_those_of_the_draws(name):
    data = units(300)
    end = data.time.median()
    model, row = (
        fit(name, data.assign(event=data.event * (data.time < end), time=data.time.clip(upper=end))),
        {"x": [1]},
    )
    horizons = end * np.array([0.5, 1, 2, 5, 20])
    alone = np.hstack([np.vstack(model.band("mean", horizon, row)) for horizon in horizons])
    assert (np.diff(alone) > -1e-9).all()
    assert_allclose(alone, np.vstack(model.band("mean", horizons, row)), rtol=1e-6)
    assert_allclose(
        alone[1:, -1:],
        np.vstack(model.sample(1000, chains=1, method="laplace").band("mean", horizons[-1], row))[1:],
        rtol=0.08,
    )


@pytest.mark.parametrize("n", [14, 30])
def test_a_limit_reaches_no_effect_at_the_level_of_the_p_value(n):
    model = fit("parametric_aft", units(n))
    p_value = model.summary().to_frame().loc["x", "p_value"]
    assert np.abs(np.log(model.time_ratios(1 - p_value)[["lower", "upper"]])).min(axis=None) < 0.005
    assert p_value == pytest.approx(model.contrast("quantile", 0.5, {"x": [1]}, {"x": [0]})["p_value"].item(), rel=0.03)
    assert model.terms().loc["x", "p_value"] == p_value


def few_failures(seed, n=60):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    life, end = np.exp(0.5 * np.sin(x) + 0.7 * rng.normal(size=n)), rng.uniform(0.3, 0.8, n)
    return {"time": np.minimum(life, end), "event": life < end, "x": x, "z": rng.normal(size=n)}


def test_a_wide_lognormal_band_crosses_a_level_near_the_limits_of_that_quantile():
    model = js.parametric_aft("Surv(time, event) ~ s(x) + z", few_failures(0), family="lognormal")
    row = {"x": [-1.5], "z": [2.5]}
    _, early, late = np.ravel(model.band("quantile", 0.2, row))
    _, lower, upper = np.squeeze(model.band("incidence", [early, late], row))
    assert_allclose([upper[0], lower[1]], 0.2, rtol=0.4)


def test_a_mixture_of_few_failures_has_one_set_of_limits_for_bands_quantiles_and_forecasts():
    model, row = js.mixture_aft("Surv(time, event) ~ x + z", few_failures(1)), {"x": [2.5], "z": [-2.0]}
    _, low, high = np.ravel(model.band("incidence", 0.6, row, given=0.4))
    forecast = model.forecast([0.2], row, given=0.4, weights=[100_000]).table.iloc[0]
    assert 100_000 * low / 1.3 - 3 <= forecast["lower"] <= forecast["upper"] <= 1.3 * 100_000 * high
    _, early, _ = np.ravel(model.band("quantile", 0.2, row))
    assert_allclose(model.band("incidence", early, row)[2], 0.2, rtol=0.02)


def test_the_lower_limit_of_a_step_curves_mean_never_falls():
    data = few_failures(0, 40)
    model, horizons = js.cox("Surv(time, event) ~ x + z", data), np.linspace(0.3, 0.75, 6)
    alone = np.ravel([model.band("mean", horizon, {"x": [-2.5], "z": [-3.0]})[1] for horizon in horizons])
    assert (np.diff(alone) > -0.02 * alone[1:]).all()


def test_a_mixtures_draws_are_as_wide_as_its_band_under_a_frailty():
    data = few_failures(2, 120) | {"site": np.arange(120) % 4}
    model, row = js.mixture_aft("Surv(time, event) ~ x + frailty(site)", data), {"x": [0.0], "site": [1]}
    band, drawn = (np.ravel(each.band("survival", 0.6, row)) for each in (model, model.sample(method="laplace")))
    assert drawn[2] - drawn[1] == pytest.approx(band[2] - band[1], rel=0.25)


@pytest.mark.parametrize("groups", ["frailty(site)", "(1 + z | site) + strata(arm) + offset(shift)"])
def test_a_splines_draws_keep_to_its_band_under_groups_where_visits_hide_a_changing_effect(groups):
    data = few_failures(3, 120) | {"site": np.arange(120) % 5, "arm": np.arange(120) % 2}
    lower = np.where(data["event"], np.floor(data["time"] / 0.3) * 0.3, data["time"])
    data |= {"lower": lower, "upper": np.where(data["event"], lower + 0.3, np.inf), "shift": 0.1 * data["z"] ** 2}
    model = js.spline_hazard(f"Interval(lower, upper) ~ tv(x) + {groups}", data)
    row = {"x": [-1.0], "z": [0.0], "site": [1], "arm": [0], "shift": [0.0]}
    band, drawn = (np.ravel(each.band("survival", 0.6, row)) for each in (model, model.sample(method="laplace")))
    assert_allclose(drawn, band, atol=0.15)


def test_an_early_mean_with_few_degrees_of_freedom_keeps_to_the_draws():
    rng = np.random.default_rng(0)
    lower = np.floor(4 * 9 * rng.weibull(1.1, 120)).clip(max=4) / 4
    data = {"lower": lower, "upper": np.where(lower < 1, lower + 0.25, np.inf), "x": rng.lognormal(0, 2, 120)}
    with js.errors.unheard():
        fit = js.parametric_aft("Interval(lower, upper) ~ s(x)", data, family="loglogistic")
        asked = "mean", [0.5, 1], {"x": [0.01, 1, 200]}
        assert_allclose(fit.band(*asked)[1], fit.sample(method="laplace").band(*asked)[1], atol=0.05)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_after_late_entry_the_draws_keep_to_the_likelihood_ratio_limits_of_the_hazard(seed):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(30, 45, 50)
    life = 75 * ((entry / 75) ** 3 + rng.exponential(size=50)) ** (1 / 3)
    late = js.parametric_aft(js.Surv(np.minimum(life, entry + 8), life < entry + 8, entry=entry))
    assert_allclose(late.sample(method="laplace").band("hazard", 42)[1:], late.band("hazard", 42)[1:], rtol=0.3)


@pytest.mark.parametrize("has_rows", [True, False])
def test_a_cured_share_that_the_data_leave_loose_does_not_blur_a_forecast_within_them(has_rows, tmp_path):
    life = 8 * np.random.default_rng(2).weibull(0.7, 500)
    js.parametric_aft(js.Surv(life.clip(max=6), life < 6), cure="1").save(tmp_path / "fit.json", rows=has_rows)
    row = js.load(tmp_path / "fit.json").forecast([3], given=[0.0], weights=[100_000]).table.iloc[0]
    exact = stats.binomtest(int((life < 3).sum()), 500).proportion_ci()
    assert_allclose(row[["lower", "upper"]] / 100_000, exact, atol=0.02)


@pytest.mark.parametrize("name", ["mixture_aft", "spline_hazard"])
def test_past_the_data_a_quantiles_limit_is_near_the_draws_and_on_the_band(name):
    life = np.random.default_rng(0).weibull(2, 400)
    fitted = getattr(js, name)(js.Surv(life.clip(max=0.8), life < 0.8))
    share = 0.65 if name == "mixture_aft" else 0.85
    upper, drawn = (each.band("quantile", share)[2] for each in (fitted, fitted.sample(method="laplace")))
    assert 0.9 * drawn < upper < 3 * drawn
    assert_allclose(fitted.band("incidence", upper)[1], share, atol=0.01)
