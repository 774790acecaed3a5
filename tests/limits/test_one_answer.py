"""Two ways to ask for one number give one pair of limits, and limits keep to what is possible."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import BREAST, LIKELIHOODS, breast, fit, units

import jaxsurv as js

ONE, NONE, LIMITS = {"x": [1]}, {"x": [0]}, ["lower", "upper"]
SOME = [*LIKELIHOODS, "cox", "kaplan_meier"]


@pytest.mark.parametrize("n", [24, 300])
@pytest.mark.parametrize("name", [*LIKELIHOODS, "cox"])
def test_a_ratio_is_the_contrast_of_two_units(name, n):
    model = fit(name, units(n))
    ratios, what, at = (model.time_ratios(), "quantile", 0.3) if "aft" in name else (model.hazard_ratios(), "hazard", 7)
    assert_allclose(model.contrast(what, at, ONE, NONE, ratio=True)[LIMITS], ratios[LIMITS], rtol=0.01)


@pytest.mark.parametrize("name", SOME)
def test_the_mean_and_the_time_lost_add_up_to_the_horizon(name):
    model = fit(name, units(40))
    mean, lost = (np.ravel(model.band(what, 6, ONE)) for what in ("mean", "time_lost"))
    assert_allclose(mean, 6 - lost[[0, 2, 1]], rtol=1e-6)
    assert mean[2] <= 6
    assert_allclose(model.contrast("mean", 6, ONE, NONE), model.contrast("time_lost", 6, NONE, ONE), rtol=1e-4)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_band_never_rises_and_a_quantile_takes_its_limits_from_it(name):
    model, row = getattr(js, name)(BREAST, breast()), {"treatment": ["radiation+chemo"]}
    assert np.diff(model.band("survival", np.linspace(0.2, 70, 60), row)).max() <= 1e-9
    _, lower, upper = np.squeeze(model.band("quantile", [0.1, 0.3, 0.5], row))
    assert_allclose(model.band("survival", lower, row)[1][0], [0.9, 0.7, 0.5], atol=0.01)
    assert_allclose(model.band("survival", upper, row)[2][0], [0.9, 0.7, 0.5], atol=0.01)


@pytest.mark.parametrize("name", ["kaplan_meier", "nelson_aalen"])
def test_a_step_curve_is_not_contrasted_after_its_follow_up(name):
    data = units().assign(end=lambda d: np.where(d.x == 1, 8, 99))
    model = fit(name, data.assign(event=data.event * (data.time < data.end), time=data.time.clip(upper=data.end)))
    with pytest.warns(js.DataWarning) as caught:
        table = model.contrast("survival", [6, 15], ONE, NONE)
    assert any("ends before 15" in str(each.message) for each in caught)
    assert table[[*LIMITS, "p_value"]].isna().to_numpy().tolist() == [[False] * 3, [True] * 3]


@pytest.mark.parametrize("name", ["cox", "parametric_aft"])
def test_concordance_counts_pairs_however_strong_the_covariate(name):
    rng, (i, j) = np.random.default_rng(1), np.triu_indices(120, 1)
    x = rng.normal(size=120)
    data = {"x": x, "time": np.exp(3 * x) * rng.weibull(12, 120), "event": 1}
    ordered = (x[i] < x[j]) == (data["time"][i] < data["time"][j])
    assert_allclose(fit(name, data).score("Surv(time, event)", data)["concordance"], ordered.mean())
