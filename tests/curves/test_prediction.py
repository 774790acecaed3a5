import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, ESTIMATORS, LIKELIHOODS, breast, fit, lung, units
from scipy import stats
from twins import curves_of_groups

import jaxsurv as js

NEW = {"x": [0, 1]}
SMOOTH = [*LIKELIHOODS, "stute_aft", "local_linear"]


@pytest.mark.parametrize(
    ("family", "twin"),
    [
        ("weibull", lambda m, s: stats.weibull_min(1 / s, scale=np.exp(m))),
        ("lognormal", lambda m, s: stats.lognorm(s, scale=np.exp(m))),
        ("loglogistic", lambda m, s: stats.fisk(1 / s, scale=np.exp(m))),
    ],
)
def test_every_quantity_equals_scipy(family, twin):
    model = js.parametric_aft("Interval(lower, upper) ~ 1", breast(), family=family)
    law, times = twin(model.coef.iloc[0], np.exp(model.scale_coef.iloc[0])), np.array([0, 1e-3, 10, 40, 300])
    assert_allclose(model.survival([*times, np.inf]), [*law.sf(times), 0], atol=1e-30)
    assert_allclose(model.density(times), law.pdf(times))
    assert_allclose(model.hazard(times), law.pdf(times) / law.sf(times))
    assert_allclose(model.quantile([0, 1e-9, 0.5, 0.999, 1]), law.ppf([0, 1e-9, 0.5, 0.999, 1]))
    assert_allclose(model.quantile(0.5, given=50), law.isf(law.sf(50) / 2))
    assert_allclose(model.density([40, 60], given=50), [0, law.pdf(60) / law.sf(50)])
    assert_allclose(model.mean(), law.mean(), rtol=1e-7)
    assert_allclose(model.mean(horizon=30), law.expect(lambda t: t, ub=30) + 30 * law.sf(30), rtol=1e-7)
    assert_allclose(
        model.remaining_life([0, 50]),
        [law.mean(), (law.mean() - law.expect(lambda t: t, ub=50)) / law.sf(50) - 50],
        rtol=1e-6,
    )


def test_a_mean_that_does_not_exist_is_infinite():
    times = np.exp(1.5 * np.random.default_rng(0).logistic(size=100))
    assert js.parametric_aft(js.Surv(times), family="loglogistic").mean() == np.inf


def test_bands_do_not_flare_where_hardly_anyone_has_failed():
    early = np.linspace(0, 2, 41)
    assert js.mixture_aft(BREAST, breast()).band("survival", early, {"treatment": ["radiation"]})[1].min() > 0.9
    assert js.local_linear("Surv(time, status) ~ sex", lung()).band("survival", 20 * early, {"sex": [2]})[1].min() > 0.9


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_fit_speaks_the_same_language(name):
    model, times = fit(name, units()), np.array([0, 4, 8, 11])
    survival = model.survival(times, NEW)
    assert survival.shape == (2, 4) and survival.dtype == np.float64 and type(survival) is np.ndarray
    assert_allclose(survival, curves_of_groups(units(), times), atol=0.13)
    assert_allclose(model.cumulative_hazard(times, NEW), -np.log(survival), atol=1e-12)
    assert_allclose(
        model.survival([2, 11], {**NEW, "age": [4, 8]}, given="age"),
        np.c_[[1, 1], survival[:, 3] / survival[[0, 1], [1, 2]]],
    )
    for row, age in enumerate(model.quantile(0.3, NEW)[:, 0]):
        before, after = model.survival([age * (1 - 1e-6), age * (1 + 1e-6)], NEW)[row]
        assert before > 0.7 >= after - 1e-12
    grid = np.linspace(3, 11, 8001)
    area = np.trapezoid(model.survival(grid, NEW, given=3), grid)
    assert_allclose(model.remaining_life(3, NEW, horizon=11), area, rtol=1e-4)
    assert_allclose(model.mean(NEW, given=3, horizon=11), 3 + area, rtol=1e-4)

    estimate, lower, upper = model.band("survival", times[1:], NEW)
    _, lowest, highest = model.band("survival", times[1:], NEW, simultaneous=True)
    assert_allclose(estimate, survival[:, 1:])
    assert (lowest <= lower).all() and (lower[:, 1:] < estimate[:, 1:]).all() and (estimate[:, 1:] < upper[:, 1:]).all()
    assert (upper <= highest).all() and (highest - lowest > upper - lower).any()
    assert "Surv(time, event) ~ x" in str(model.summary()) and model.n == 100
    with pytest.raises(dataclasses.FrozenInstanceError):
        model._estimate = None
    with pytest.raises(js.DataError, match="Pass newdata"):
        model.survival(times)


@pytest.mark.parametrize("name", SMOOTH)
def test_the_density_is_the_slope_of_the_survival(name):
    model, times = fit(name, units()), np.array([4.001, 8.001, 12.001])
    slope = (model.survival(times - 1e-6, NEW) - model.survival(times + 1e-6, NEW)) / 2e-6
    assert_allclose(model.density(times, NEW), slope, rtol=1e-5, atol=1e-9)


def test_the_delta_method_by_hand():
    model = js.parametric_aft("Surv(time, event) ~ 1", data := units(200), family="exponential")
    factor = np.exp(1.959964 / np.sqrt(data.event.sum()) * np.array([0, -1, 1]))
    for what, at in (("hazard", 3), ("cumulative_hazard", 3), ("quantile", 0.5), ("mean", np.inf)):
        band = np.ravel(model.band(what, [at]))
        assert_allclose(band, band[0] * factor, rtol=1e-5)
    # With one parameter the curve has one way to move, so the simultaneous band is the pointwise one.
    assert_allclose(
        model.band("survival", [1, 5, 20], simultaneous=True), model.band("survival", [1, 5, 20]), atol=2e-3
    )


def test_simultaneous_bands_cover_whole_curves():
    times = np.linspace(2, 18, 20)
    truth, covered = np.exp(-((times / 10) ** 2)), []
    for seed in range(200):
        model = js.parametric_aft("Surv(time, event) ~ x", units(120, seed))
        bands = [model.band("survival", times, {"x": [0]}, level=0.8, simultaneous=whole) for whole in (False, True)]
        covered.append([((lower <= truth) & (truth <= upper)).all() for _, lower, upper in bands])
    pointwise, simultaneous = np.mean(covered, axis=0)
    assert pointwise < 0.7 and 0.72 < simultaneous < 0.88


@pytest.mark.slow
def test_bands_for_many_units_take_bounded_memory():
    model, new = js.parametric_aft("Surv(time, event) ~ x", units()), pd.DataFrame({"x": np.linspace(0, 1, 100_000)})
    tracemalloc.start()
    estimate = model.band("survival", np.linspace(1, 20, 30), new)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
    assert_allclose(estimate[-1], model.survival(np.linspace(1, 20, 30), {"x": [1]})[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, new: m.survival([-1], new), "0 or more"),
        (lambda m, new: m.survival([np.nan], new), "0 or more"),
        (lambda m, new: m.survival(new), "newdata"),
        (lambda m, new: m.quantile([50], new), "between 0 and 1"),
        (lambda m, new: m.band("survival", [1], new, level=95), "level"),
        (lambda m, new: m.band("survivl", [1], new), "'survival'"),
        (lambda m, new: m.survival([1], new, given=[1, 2, 3]), "3 values for 2 rows"),
        (lambda m, new: m.survival([1], new, given=-1), "negative"),
        (lambda m, new: m.survival([1], {"treatmnt": ["radiation"]}), "'treatmnt'"),
        (lambda m, new: m.survival(np.ones(10**6), {"treatment": ["radiation"] * 1000}), "limit"),
    ],
)
def test_bad_queries_are_named(call, message):
    with pytest.raises(js.DataError, match=message):
        call(js.parametric_aft(BREAST, breast()), {"treatment": ["radiation", "radiation+chemo"]})


def test_the_summary_escapes_the_users_text_in_html():
    html = js.kaplan_meier("Surv(t) ~ g", {"t": [1, 2], "g": ["<script>", "b"]}).summary()._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html
