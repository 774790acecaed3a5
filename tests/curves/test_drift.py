"""A mixture's limits past its data allow for other tails than the lognormal's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxsurv as js

LIFE = stats.weibull_min(4, scale=42)
pytestmark = pytest.mark.filterwarnings("ignore:This asks far past the data")


def batch(seed=0):
    """An eighth have failed by age 25."""
    life = LIFE.rvs(800, random_state=seed)
    return js.Surv(np.minimum(life, 25), life <= 25)


@pytest.fixture(scope="module")
def fit():
    return js.mixture_aft(batch())


def test_bands_hold_a_weibulls_tail_and_are_about_as_wide_as_the_splines():
    ages, held, widths = np.array([30, 35, 45]), [], []
    for seed in range(6):
        _, lower, upper = js.mixture_aft(batch(seed)).band("cumulative_hazard", ages)
        _, least, most = js.spline_hazard(batch(seed)).band("cumulative_hazard", ages)
        held.append((lower < -LIFE.logsf(ages)) & (-LIFE.logsf(ages) < upper))
        widths.append(np.log(upper / lower) / np.log(most / least))
    assert np.sum(held, axis=0).min() >= 5 and np.median(widths) < 1.5


def test_each_draws_hazard_integrates_to_its_cumulative_hazard(fit):
    draws, ages = fit.sample(10, chains=1, method="laplace"), np.linspace(20, 120, 4001)
    integrals = integrate.cumulative_trapezoid(draws.per_draw("hazard", ages), ages)
    assert_allclose(draws.per_draw("cumulative_hazard", ages[1:], given=20), integrals, rtol=2e-4)


def test_the_estimate_is_the_mixtures_own(fit):
    weights, ages = fit.mixture_weights, np.array([15.0, 30, 60])
    errors = (np.log(ages) - fit.coef.iloc[0]) / np.exp(fit.scale_coef.iloc[0])
    assert_allclose(fit.survival(ages), weights @ stats.norm.sf(errors, weights.index.to_numpy()[:, None], 0.2))


def test_the_bootstrap_and_saved_files_have_the_same_doubt(fit, tmp_path):
    band = np.log(fit.band("cumulative_hazard", [45]))
    assert np.ptp(np.log(fit.bootstrap(200).band("cumulative_hazard", [45]))) > 0.7 * np.ptp(band)
    for rows in (True, False):
        fit.save(tmp_path / "fit.json", rows=rows)
        assert_allclose(np.log(js.load(tmp_path / "fit.json").band("cumulative_hazard", [45])), band, atol=0.05)
