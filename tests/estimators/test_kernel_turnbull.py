import numpy as np
import pandas as pd
import pytest
import twins
from numpy.testing import assert_allclose
from samples import lung, visits

import jaxsurv as js
from jaxsurv.core.nonparametric.turnbull import Cover

VISITS = "Interval(lower, upper, entry=entry) ~ x"


def gaussian(x, at, bandwidth):
    return np.exp(-(((np.asarray(x) - at) / bandwidth) ** 2) / 2)


def test_equals_the_papers_algorithm():
    data = visits(60, truncated=False)
    fit, times = js.kernel_turnbull(VISITS, data, bandwidth=0.5), np.arange(0, 20.0)
    for at, curve in zip([-1, 0.5], fit.survival(times, {"x": [-1, 0.5]}), strict=True):
        expected = twins.self_consistent(data.lower, data.upper, data.entry, gaussian(data.x, at, 0.5), times)
        assert_allclose(curve, expected, atol=1e-6)


def test_right_censoring_gives_berans_estimator():
    data, times = lung(), [100, 400, 900]
    weights = gaussian(data.age, 70, 3) * gaussian(data.ecog, 1, 0.6)
    expected = twins.product_limit(np.zeros(227), data.time.to_numpy(), data.status.to_numpy() == 1, weights, times)
    fit = js.kernel_turnbull("Surv(time, status) ~ age + ecog", data, bandwidth=[3, 0.6])
    assert_allclose(fit.survival(times, {"age": 70, "ecog": 1})[0], expected, rtol=1e-10)


def test_no_censoring_gives_nadaraya_watson():
    data = lung()
    weights = np.maximum(1 - ((data.age - 60) / 8) ** 2, 0)
    fit = js.kernel_turnbull("Surv(time) ~ age", data, bandwidth=8, kernel="epanechnikov")
    assert_allclose(fit.survival([300], {"age": [60]}), np.average(data.time > 300, weights=weights))
    with pytest.raises(js.DataError, match="No unit lies within the bandwidth of age = 200"):
        fit.survival([300], {"age": [200]})


@pytest.mark.parametrize("mass_at", ["left", "right"])
def test_a_vast_bandwidth_gives_turnbull(mass_at):
    data, times = visits(100), np.linspace(0, 20, 41)
    pooled = js.turnbull("Interval(lower, upper, entry=entry) ~ 1", data, mass_at=mass_at)
    fit = js.kernel_turnbull(VISITS, data, bandwidth=1e9, mass_at=mass_at)
    assert_allclose(fit.survival(times, {"x": [3]})[0], pooled.survival(times), atol=1e-7)


def test_the_rule_and_the_warning_far_from_the_data():
    data = lung()
    fit = js.kernel_turnbull("Surv(time, status) ~ age", data)
    assert_allclose(fit.bandwidth["age"], 1.06 * data.age.std() * 227**-0.2)
    with pytest.warns(js.DataWarning, match="Few units.*age = 1e"):
        assert np.isfinite(fit.survival([300], {"age": [1e6]})).all()


def test_cross_validation_smooths_away_a_covariate_without_effect():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 120)
    life = np.exp(2 + np.sin(4 * x) + 0.2 * rng.normal(size=120))
    data = pd.DataFrame(
        {"lower": np.floor(life), "upper": np.floor(life) + 1, "x": x, "noise": rng.uniform(-1, 1, 120)}
    )
    real, idle = (
        js.kernel_turnbull(f"Interval(lower, upper) ~ {name}", data, bandwidth="cv") for name in ("x", "noise")
    )
    assert real.cv_scores.idxmax() < 1 < idle.cv_scores.idxmax()


def test_path_features_equal_one_regression_for_each_unit():
    table = js.datasets.load("pbc_visits").sample(frac=1, random_state=0).assign(when=lambda d: 1.7e9 + 86400.0 * d.day)
    with pytest.warns(js.DataWarning, match=r"53 of 312 units .* id 1, 10,"):
        features = js.path_features("np.log(bilirubin) ~ when + I(when**2)", table, unit="id")
    assert features.index.name == "id" and features.loc[1].isna().all()
    for unit in (2, 57, 312):
        own = table[table.id == unit]
        expected = np.polynomial.Polynomial.fit(own.when, np.log(own.bilirubin), 2).convert().coef
        assert_allclose(features.loc[unit], expected, rtol=1e-7)


def test_the_whole_chain_on_pbc():
    table = js.datasets.load("pbc_visits").assign(years=lambda d: d.day / 365.25)
    with pytest.warns(js.DataWarning, match="too few"):
        slopes = js.path_features("np.log(bilirubin) ~ years", table, unit="id")
    patients = table.groupby("id").last().assign(slope=slopes["years"]).dropna()
    fit = js.kernel_turnbull("Surv(followup / 365.25, died) ~ slope", patients, centre=False)
    steady, rising = fit.survival([3, 8], {"slope": [0, 0.4]})
    years, near = patients.followup / 365.25, np.exp(-(((patients.slope - 0.4) / fit.bandwidth["slope"]) ** 2) / 2)
    assert_allclose(rising, twins.product_limit(0 * years, years, patients.died == 1, near, [3, 8]))
    assert (steady > rising).all()
    assert_allclose(fit.survival([8], {"slope": [0.4]}, given=3), rising[1] / rising[0])


def test_a_limit_that_only_a_distant_unit_holds_back():
    """By age 4 only one light unit has surely failed, so survival can be all but 1 at little cost in likelihood."""
    lower = [8.19, 11.62, 6.84, 11.1, 7.62, 2.99, 8.77, 4.51, 7.91, 4.23, 3.56, 2.92, 4.9, 5.03, 3.47, 3.79, 4.92]
    upper = [8.99, None, 7.92, None, 8.59, 3.99, 9.39, 5.43, None, None, None, None, None, None, None, 4.79, None]
    x = np.array([26, 13, 4, 5, 37, 2, 13, 3, 22, 6, 24, 19, 7, 5, 16, 43, 6]) / 100
    fit = js.kernel_turnbull("Interval(lower, upper) ~ x", {"lower": lower, "upper": upper, "x": x}, bandwidth=0.124)
    estimate, low, high = np.ravel(fit.band("survival", [4], {"x": [0.22]}))
    assert 0.3 < low < estimate < 1 and high == pytest.approx(1, abs=1e-6)


def test_heavy_rows_that_say_nothing_of_an_age_leave_its_limits_alone():
    """Three units outlive age 1. The limit is where that has a chance of 1 in 20."""
    fit = js.turnbull(js.Interval([1.6, 1.8, 4.8, 0, 0], [None, None, None, 11.5, 14]), weights=[1, 1, 1, 1e9, 1e9])
    assert fit.band("survival", [1])[1].item() == pytest.approx(0.05 ** (1 / 3), rel=1e-4)


def test_weights_that_span_nine_orders(x64):
    """Before position 11 only two rows are at risk. One fails and one survives, so the hazard is that of a binomial."""
    cover = Cover(*np.array([[11, 4, 17, 17, 0, 14], [30, 5, 28, 37, 12, 44], [45, 32, 45, 46, 44, 50]]))
    weights = np.array([0.9971, 7.973e-5, 2.85e-5, 1.13e-2, 3.195e-9, 1])
    found = js.core.turnbull(cover, weights, 64)
    assert found.converged and found.jumps[:11].sum() == pytest.approx(np.log1p(weights[1] / weights[4]), rel=1e-3)


@pytest.mark.parametrize("heaped", [0, 0.15])
def test_the_estimate_is_not_drawn_inwards_at_the_edge(heaped):
    """Half of the units at x = 0 reach age 1, and the others live longer."""
    rng = np.random.default_rng(0)
    x = rng.exponential(size=20_000) * (rng.random(20_000) >= heaped)
    data = {"t": np.exp(2 * x) * (rng.exponential(size=20_000) / np.log(2)) ** 0.5, "x": x}
    assert js.kernel_turnbull("Surv(t) ~ x", data).survival([1], {"x": [0]}) == pytest.approx(0.5, abs=0.035)
    with pytest.warns(js.DataWarning, match="to one side.*centre=True"):
        assert js.kernel_turnbull("Surv(t) ~ x", data, centre=False).survival([1], {"x": [0]}) > 0.55
