"""The choice of a penalty, the doubt that it leaves, the spline's prior and tail, and the warnings."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, breast, fit, units
from scipy import integrate, interpolate, special, stats

import jaxsurv as js

both = pytest.mark.parametrize("name", ["mixture_aft", "spline_hazard"])
BY_SEX, NEW = "Surv(time, status) ~ sex", {"x": [0]}


def batch():
    """800 units of one age, of which an eighth have failed, and the failures of the next 2 and 10 years."""
    rng = np.random.default_rng(1)
    life, age = 42 * rng.weibull(4, 800), rng.uniform(24, 25, 800)
    return js.Surv(np.minimum(life, age), life <= age), [((life > age) & (life <= age + h)).sum() for h in (2, 10)]


def test_aic_gives_the_mixture_of_release_0_1():
    model = js.mixture_aft(BREAST, breast(), select="aic")
    assert_allclose([model.coef, model.se], [[3.563253, -0.600847], [0.122803, 0.152591]], atol=1e-6)
    band = model.band("survival", [24], {"treatment": ["radiation"]})
    assert_allclose(np.ravel(band), [0.769312, 0.652793, 0.851065], atol=1e-6)
    assert "weight" not in model.path and "taken as known" in model.summary().facts["Limits"]


def test_the_mixtures_error_is_the_widened_average_over_fits_at_each_penalty():
    model = js.mixture_aft(BREAST, breast())
    weights = model.path["weight"]
    each = [js.mixture_aft(BREAST, breast(), log_penalty=value) for value in weights.index]
    assert model.log_penalty == weights.idxmax()
    assert_allclose(model.coef, each[weights.argmax()].coef, rtol=1e-6)
    variance = weights.to_numpy() @ np.array([one.se**2 + (one.coef - model.coef) ** 2 for one in each])
    df = 58 - model.edf
    assert_allclose(model.se**2, variance * 58 / df, rtol=5e-3)
    slope, error = model.coef.iloc[1], model.se.iloc[1]
    assert_allclose(np.log(model.time_ratios().iloc[0, 1:]), stats.t.interval(0.95, df, slope, error))
    assert_allclose(model.wald_tests()["p_value"], 2 * stats.t.sf(abs(slope / error), df))
    assert "Student's t on 53 degrees" in model.summary().facts["Limits"]


def test_the_weights_are_the_posterior_of_the_penalty_by_quadrature(x64):
    """With three constant pieces the level integrates out exactly, and two slopes are left."""
    data, cuts, logs = units(), np.array([0, 6, 12, np.inf]), np.array([3.0, 0, -3, -6])
    model = js.spline_hazard("Surv(time, event) ~ 1", data, degree=0, knots=cuts[1:3], penalty=np.exp(logs))
    prior = model.__jaxsurv_record__().optimum.model.kernel
    events = np.histogram(data.time, cuts, weights=data.event)[0]
    exposure = np.diff(np.minimum(data.time.to_numpy()[:, None], cuts)).sum(axis=0)
    first, turn = np.meshgrid(np.linspace(-2, 4, 201), np.linspace(-4, 4, 801))
    gaps = np.diff(prior.log_ages)
    levels = np.stack([-first * gaps[0], 0 * first, (first + turn) * gaps[1]], axis=-1)
    loglik = levels @ events - events.sum() * np.log(np.exp(levels) @ exposure)
    walks = [stats.norm.logpdf(turn, 0, np.sqrt(prior.steps[0] / np.exp(log))) for log in logs]
    exact = special.softmax([special.logsumexp(loglik + walk) for walk in walks] + stats.norm.logpdf(logs, -1, 3))
    assert_allclose(model.path["weight"], exact, atol=0.005)


@both
def test_the_scale_of_sampling_weights_does_not_matter(name):
    weights = np.random.default_rng(0).uniform(1, 3, 100)
    one, other = (fit(name, units(), weights=factor * weights, robust=True) for factor in (1, 500))
    assert_allclose(other.path["weight"], one.path["weight"], atol=1e-5)
    assert_allclose(other.band("survival", [5, 12], NEW), one.band("survival", [5, 12], NEW), atol=1e-5)


@both
def test_the_bootstrap_and_a_saved_fit_carry_the_same_doubt(name, tmp_path):
    model = fit(name, units())
    assert_allclose(model.bootstrap(400).se["x"], model.se["x"], rtol=0.15)
    model.save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json")
    assert_allclose(loaded.band("hazard", [5, 20], NEW), model.band("hazard", [5, 20], NEW), rtol=1e-9)
    assert str(loaded.summary()) == str(model.summary())


def test_a_large_sample_goes_on_to_smaller_penalties():
    edges = np.r_[0, np.geomspace(0.1, 10, 40), np.inf]
    shares = np.diff(stats.lognorm(0.3, scale=0.4).cdf(edges) + stats.lognorm(0.3, scale=2).cdf(edges)) / 2
    counts = np.random.default_rng(0).multinomial(10**6, shares)
    model = js.mixture_aft(js.Interval(edges[:-1], edges[1:]), weights=counts)
    assert model.path.index.min() < model.log_penalty < -9


@pytest.mark.parametrize(("size", "last"), [(10**5, -9), (10**6, -12), (10**7, -15)])
def test_the_default_grid_grows_with_a_large_sample(size, last):
    edges = np.r_[0, np.geomspace(0.1, 10, 40), np.inf]
    counts = np.random.default_rng(0).multinomial(size, np.diff(stats.lognorm(0.8).cdf(edges)))
    rows = js.Interval(edges[:-1], edges[1:])
    assert list(js.mixture_aft(rows, weights=counts).path.index) == list(range(2, last - 1, -1))
    assert js.mixture_aft(rows, weights=counts, select="aic").path.index.min() == -9


@pytest.mark.parametrize("shape", [0.7, 1.5, 4, 8])
def test_a_vast_penalty_gives_the_weibull_fit_within_and_past_the_data(shape):
    life = np.random.default_rng(0).weibull(shape, 100)
    response, ages = js.Surv(np.minimum(life, 1), life < 1), np.array([0.05, 0.3, 0.9, 3]) ** (1 / shape)
    spline, weibull = js.spline_hazard(response, penalty=1e8), js.parametric_aft(response)
    assert_allclose(spline.cumulative_hazard(ages), weibull.cumulative_hazard(ages), rtol=0.03)


def test_the_hazard_is_the_b_spline_that_the_fit_reports():
    model, ages = js.spline_hazard("Surv(time, event) ~ 1", units()), np.linspace(0, units().time.max(), 50)
    spline = interpolate.BSpline(np.pad(model.knots, 3, mode="edge"), model.spline_coef, 3)
    assert (model.spline_coef > 0).all()
    assert_allclose(model.hazard(ages), spline(ages))
    far = np.linspace(0, 3 * ages[-1], 3001)
    assert_allclose(model.cumulative_hazard(far[-1:]), integrate.simpson(model.hazard(far), x=far), rtol=1e-6)


def test_a_batch_of_one_age_gets_a_sober_forecast():
    response, realised = batch()
    model = js.spline_hazard(response)
    table = model.forecast([2, 10]).table
    assert (table["lower"] <= realised).all() and (table["upper"] >= realised).all()
    assert table.loc[2, "upper"] < 100 and ((model.knots > 24) & (model.knots < 25)).sum() <= 3


@pytest.mark.parametrize("penalty", [None, 1])
def test_the_doubt_about_the_tail_grows_in_bands_and_in_the_bootstrap(penalty):
    model, ages = js.spline_hazard(batch()[0], penalty=penalty), [25, 40, 60]
    own, resampled = (np.log(b[2] / b[1]) for b in (s.band("hazard", ages) for s in (model, model.bootstrap(300))))
    assert (np.diff(own) > 0.5).all()
    assert_allclose(resampled[:2], own[:2], rtol=0.25)


@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_every_draw_keeps_the_shape_past_the_data_and_a_binding_shape_leaves_doubt(shape, sign):
    model, ages = fit("spline_hazard", units(), shape=shape), np.geomspace(0.1, 300, 40)
    draws = model.sample(50, chains=1, method="laplace").per_draw("hazard", ages, NEW)
    assert (sign * np.diff(np.log(draws)) >= -1e-12).all()
    _, lower, upper = model.band("hazard", [2, 10, 100], NEW)
    assert (np.diff(upper / lower)[0] * [-1, 1] > 0).all()


def test_times_rounded_to_years_get_no_spikes():
    life = 10 * np.random.default_rng(0).weibull(2.5, 20_000)
    with pytest.warns(js.DataWarning, match="look rounded"):
        model = js.spline_hazard(js.Surv(np.round(life).clip(1)))
    ages = np.arange(3, 15, 0.25)
    assert_allclose(model.hazard(ages), 0.25 * (ages / 10) ** 1.5, rtol=0.12)


def test_one_inspection_age_cannot_show_a_slope():
    response = js.Interval([0, 5], [5, np.inf])
    with pytest.warns(js.DataWarning, match="how the hazard changes with age") as caught:
        model = js.spline_hazard(response, weights=[40, 60])
    assert len(caught) == 1
    assert_allclose(model.survival([5]), 0.6, rtol=1e-3)


@both
def test_too_few_events_give_one_warning_and_a_note(name):
    data = units().assign(event=lambda d: d.event * (d.index < 6))
    with pytest.warns(js.DataWarning, match="too few events") as caught:
        model = fit(name, data)
    assert len(caught) == 1 and "too few events" in str(model.summary())


def test_a_mixture_warns_once_when_asked_far_past_its_data():
    for ask, argument in (("survival", [40]), ("quantile", 0.5), ("mean", None), ("forecast", [15])):
        model = js.mixture_aft(batch()[0])
        model.band("survival", [10, 27]), model.quantile(0.1), model.forecast([2]), model.summary()
        with pytest.warns(js.DataWarning, match="far past the data") as caught:
            getattr(model, ask)(argument), getattr(model, ask)(argument), model.survival([40])
        assert len(caught) == 1


def test_a_mixture_that_has_seen_nearly_all_fail_may_be_asked_anything():
    model = fit("mixture_aft", units())
    with warnings.catch_warnings(action="error"):
        assert model.survival([1000], NEW) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tail": "linear"}, "tail"),
        ({"select": "bic"}, "select"),
        ({"tail": "power", "penalty": 0}, "needs a penalty"),
    ],
)
def test_bad_spline_options_are_named(options, message):
    with pytest.raises(js.DataError, match=message):
        fit("spline_hazard", units(), **options)
