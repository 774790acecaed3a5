import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import FLEET, units

import jaxsurv as js

FORMULA = "Surv(time, event) ~ 1"


@pytest.mark.parametrize("alpha", [0, 0.6, 1])
def test_equals_the_corrected_formulas(alpha):
    data, grid = units(30), np.linspace(0, 15, 61)
    raw = twins.nelson_aalen(np.zeros(30), data.time.to_numpy(), data.event.to_numpy() == 1, grid)
    least, most = twins.nbu_hazards(raw)
    weighted = most**alpha * least ** (1 - alpha)
    fit = js.nbu(FORMULA, data, alpha=alpha, horizon=15, grid=60, enforce=False)
    assert_allclose(fit.cumulative_hazard(grid), weighted, atol=1e-12)
    enforced = js.nbu(FORMULA, data, alpha=alpha, horizon=15, grid=60)
    assert_allclose(enforced.cumulative_hazard(grid), twins.nbu_hazards(weighted)[0], atol=1e-12)
    gaps = [np.exp(-raw[x + y]) - np.exp(-raw[x] - raw[y]) for x in range(61) for y in range(61 - x)]
    assert_allclose(fit.departure, max(gaps))


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_inequality_holds_between_grid_points_too(seed, alpha):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 40)
    fit = js.nbu(js.Surv(rng.weibull(rng.uniform(0.5, 3), n), rng.random(n) < 0.8), alpha=alpha, grid=60)
    x, share = rng.uniform(0, fit.horizon, 500), rng.random(500)
    y = share * (fit.horizon - x)
    assert (fit.survival(x + y) <= fit.survival(x) * fit.survival(y) + 1e-12).all()
    assert (np.diff(fit.survival(np.sort(x))) <= 1e-15).all() and fit.survival([0]) == 1


def test_the_default_horizon_and_what_lies_beyond():
    fit = js.nbu("Surv(t) ~ 1", {"t": np.arange(1, 21)}, grid=60)
    assert fit.horizon == 16
    with pytest.warns(js.DataWarning, match="horizon"):
        assert np.isnan(fit.survival([16, 16.1])).tolist() == [False, True]
    with pytest.warns(js.DataWarning, match="quantile lies beyond it from 0.99"):
        assert np.isnan(fit.quantile([0.3, 0.99])).tolist() == [False, True]
    with pytest.raises(js.DataError, match="follow-up ends at 20"):
        js.nbu("Surv(t) ~ 1", {"t": np.arange(1, 21)}, horizon=25)


def test_data_that_are_not_nbu_show_a_large_departure():
    rng = np.random.default_rng(0)
    ageing, improving = (js.nbu(js.Surv(rng.weibull(shape, 500)), grid=60).departure.iloc[0] for shape in (2, 0.5))
    assert ageing < 0.01 and improving > 0.08


def test_the_chosen_alpha_has_the_least_mean_largest_error_over_resamples():
    times = np.sort(np.random.default_rng(0).weibull(1.5, 60))
    fit = js.nbu(js.Surv(times), alpha="bootstrap", grid=20, enforce=False, smooth=False, seed=3)
    grid, alphas = np.linspace(0, fit.horizon, 21) * (1 + 1e-9), np.linspace(0, 1, 11)[:, None]

    def hazard(sample):
        return twins.nelson_aalen(0 * sample, sample, sample > 0, grid)

    errors = []
    for counts in np.random.default_rng(3).multinomial(60, np.full(60, 1 / 60), 200):
        least, most = twins.nbu_hazards(hazard(times.repeat(counts)))
        errors.append(np.abs(np.exp(-(most**alphas) * least ** (1 - alphas)) - np.exp(-hazard(times))).max(axis=1))
    assert_allclose(fit.alpha, alphas[np.mean(errors, axis=0).argmin(), 0])


def test_entry_is_refused_with_an_alternative():
    with pytest.raises(js.DataError, match=r"row 1.*spline_hazard"):
        js.nbu(FLEET, {"time": [2, 3], "event": 1, "entry": [0, 1]})


def test_young_units_fail_at_their_true_rate():
    """The paper's estimate stays at 1 for as long as the widest gap between events."""
    samples, ages = np.random.default_rng(0).exponential(size=(30, 100)), -np.log([0.97, 0.9])
    ours, papers = (
        np.mean([js.nbu(js.Surv(times), grid=100, smooth=smooth).survival(ages) for times in samples], axis=0)
        for smooth in (None, False)
    )
    assert_allclose(ours, [0.97, 0.9], atol=0.02)
    assert ours[0] < 0.98 < 0.995 < papers[0]


def test_the_smoothing_follows_a_hazard_that_no_guide_has():
    """It is 0.02, but 0.2 from age 3 to 4.5 and then 0.08. That is NBU, though it falls."""
    ages, hazard = [0, 3, 4.5, 304.5], [0, 0.06, 0.36, 24.36]
    fit = js.nbu(js.Surv(np.interp(np.random.default_rng(0).exponential(size=5000), hazard, ages)))
    asked = [1, 2.5, 4, 5, 12]
    assert_allclose(fit.survival(asked), np.exp(-np.interp(asked, ages, hazard)), atol=0.02)


def test_a_mean_past_the_horizon_has_one_warning():
    fit = js.nbu(FORMULA, units(30), horizon=10)
    with pytest.warns(js.DataWarning, match="is NaN there") as caught:
        assert np.isnan(fit.band("mean", [12])).all()
    assert len(caught) == 1
