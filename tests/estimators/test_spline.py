import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import FLEET, LUNG, channing, lung, visits
from scipy.interpolate import BSpline

import jaxsurv as js

CHANNING = "Surv(exit, died, entry=entry) ~ 1"


def transformers():
    return js.datasets.load("power_transformer")


def test_the_papers_estimator_meets_the_kkt_condition_of_a_plain_twin():
    data = transformers()
    fit = js.spline_hazard(FLEET, data, penalty=0)
    assert_allclose(fit.knots, np.linspace(0, data.time.max(), 12 + 2))
    basis = BSpline(np.pad(fit.knots, 3, mode="edge"), np.eye(16), 3)
    at_events, coef = basis(data.time[data.event == 1]), fit.spline_coef
    exposure = (basis.antiderivative()(data.time) - basis.antiderivative()(data.entry)).sum(axis=0)
    ratio = (at_events.T / (at_events @ coef)).sum(axis=1) / exposure
    assert (coef == 0).any() and (coef >= 0).all() and (ratio <= 1 + 1e-7).all()
    assert_allclose(ratio[coef > 0], 1, atol=1e-7)
    assert_allclose(fit.loglik, np.log(at_events @ coef).sum() - exposure @ coef)
    assert fit.edf == (coef > 0).sum() and fit.log_penalty == -np.inf


def test_degree_0_is_events_over_exposure_in_each_piece():
    data = {"time": [1, 2, 3, 5, 8], "event": [1, 0, 1, 1, 1], "entry": [0, 0, 1, 3, 0]}
    with pytest.warns(js.DataWarning, match="too few events"):
        fit = js.spline_hazard(FLEET, data, penalty=0, degree=0, knots=[4])
    assert_allclose(fit.hazard([2, 6, 100]), [2 / 10, 2 / 5, 2 / 5], rtol=1e-7)


def test_one_constant_piece_with_covariates_is_the_exponential_model():
    spline = js.spline_hazard(LUNG, lung(), penalty=0, degree=0, knots=0)
    exponential = js.parametric_aft(LUNG, lung(), family="exponential")
    assert_allclose(spline.coef, -exponential.coef.iloc[1:], rtol=1e-6)
    assert_allclose(spline.se, exponential.se.iloc[1:], rtol=1e-4)


def test_covariate_effects_are_near_coxs():
    spline, cox = js.spline_hazard(LUNG, lung()), js.cox(LUNG, lung())
    assert (abs(spline.coef - cox.coef) < 0.1 * cox.se).all()
    assert_allclose(spline.se, cox.se, rtol=0.02)
    assert_allclose(spline.hazard_ratios()["hazard_ratio"], np.exp(spline.coef))


@pytest.mark.parametrize("penalty", [None, 0])
def test_recovers_a_weibull_without_any_exact_time(penalty):
    fit = js.spline_hazard("Interval(lower, upper, entry=entry) ~ x", visits(4000), penalty=penalty)
    shape, ages = np.pi / 6**0.5 / 0.6, np.array([3, 6, 10, 15])
    assert abs(fit.coef["x"] + 0.5 * shape) < 3 * fit.se["x"]
    assert_allclose(
        fit.survival(ages, {"x": [0]})[0], np.exp(-((ages / np.exp(2)) ** shape) / np.exp(np.euler_gamma)), atol=0.02
    )


@pytest.mark.parametrize("penalty", [None, 0])
@pytest.mark.parametrize(("shape", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_shapes(shape, sign, penalty):
    data = transformers()
    fit = js.spline_hazard(FLEET, data, shape=shape, penalty=penalty)
    hazard = fit.hazard(np.linspace(0, 100, 200))
    assert (sign * np.diff(hazard) >= -1e-14).all()
    if shape == "decreasing":  # these units wear out, so the best decreasing hazard is the constant one
        assert_allclose(hazard, data.event.sum() / (data.time - data.entry).sum(), rtol=1e-6)
    else:
        assert hazard[-1] > 10 * hazard[20]


@pytest.mark.parametrize("penalty", [None, 0])
def test_bands_do_not_collapse_where_the_hazard_is_least(penalty):
    rng = np.random.default_rng(0)
    fit = js.spline_hazard("Surv(t) ~ 1", {"t": 10 + 5 * rng.weibull(2, 200)}, penalty=penalty)
    estimate, lower, upper = fit.band("hazard", [1, 3, 5])
    assert (lower <= estimate).all() and (upper > 1.5 * estimate).all() and (upper > 0).all()
    assert (fit.band("survival", [1, 3, 5])[1] < 1).all()
    if penalty == 0:
        assert estimate[0] == 0 and 1e-3 < upper[0] < 0.1


def test_starts_at_the_least_entry_and_can_stay_constant_after_the_last_exit():
    fit = js.spline_hazard(CHANNING, channing(), tail="constant")
    assert fit.survival([700, 733]).tolist() == [1, 1]
    assert_allclose(fit.hazard([1300, 2000]), fit.hazard([1207, 1207]))
    assert "conditional on reaching age 733" in str(fit.summary()) and "end at age 1207" in str(fit.summary())


def test_knots_at_quantiles_or_given():
    data = pd.DataFrame({"t": np.arange(1, 101) ** 2})
    at_quantiles = js.spline_hazard("Surv(t) ~ 1", data, knots=3, spacing="quantile")
    assert_allclose(at_quantiles.knots, np.array([0, 25, 50, 75, 100]) ** 2)
    assert_allclose(js.spline_hazard("Surv(t) ~ 1", data, knots=3, spacing="equal").knots, np.linspace(0, 1e4, 5))
    assert_allclose(js.spline_hazard("Surv(t) ~ 1", data, knots=[900, 10, 5000]).knots, [0, 10, 900, 5000, 1e4])
    with pytest.raises(js.DataError, match="between the least entry"):
        js.spline_hazard("Surv(t) ~ 1", data, knots=[2e4])


def test_a_basis_too_large_to_keep_gives_the_same_fit(monkeypatch):
    data = visits(5000)
    kept = js.spline_hazard("Interval(lower, upper, entry=entry) ~ x", data, penalty=0, knots=2)
    monkeypatch.setattr("jaxsurv.core.splines.hazard._KEPT_CELLS", 0)
    rebuilt = js.spline_hazard("Interval(lower, upper, entry=entry) ~ x", data, penalty=0, knots=2)
    assert_allclose([rebuilt.loglik, *rebuilt.coef], [kept.loglik, *kept.coef], rtol=1e-9)
