from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import integrate

from jaxsurv import core
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.ageing import AgeingHazard

pytestmark = pytest.mark.usefixtures("x64")

BREAKS = np.array([0, 0.3, 0.8, 1.5, 6])
LOG_AGES = np.log([0.05, 0.15, 0.4, 0.9, 2, 4, 6])
MODEL = AgeingHazard(core.BSpline(BREAKS), LOG_AGES, np.full(5, 0.2))
NONE, SLOPES = np.zeros(0), MODEL.baseline_size - 1


@pytest.mark.parametrize("model", [MODEL, replace(MODEL, shape="decreasing", tail="constant")])
@pytest.mark.slow
def test_structured_derivatives_equal_autodiff_of_the_plain_likelihood(model):
    lower, upper, entry, x, weights = mixed()
    rows = core.Rows(lower, upper, x, weights, entry)
    start = model.start(rows)
    params = start + np.random.default_rng(1).uniform(0, 0.3, len(start))
    fast = jax.jit(lambda p: model.derivatives(p, model.prepare(rows)))(params)
    plain = jax.jit(lambda p: core.Model.derivatives(model, p, rows))(params)
    for ours, theirs in zip(fast, plain, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("power", [-1, 0, 2.5])
def test_one_slope_throughout_is_a_power_of_age_and_has_no_roughness(power):
    params, ages = np.r_[0.3, np.full(SLOPES, power)], np.array([6, 6.1, 9, 100, 1e4])
    assert_allclose(MODEL.coefficients(params), np.exp(0.3 + power * (LOG_AGES - LOG_AGES[3])))
    hazard = MODEL.lifetime(params, NONE).hazard(ages)
    assert_allclose(hazard, hazard[0] * (ages / 6) ** power)
    assert MODEL.roughness(params).value == pytest.approx(0, abs=1e-20)


def test_the_cumulative_hazard_is_the_integral_of_a_bending_tail():
    params = np.r_[0.0, np.ones(6), -1, 3, -2, 0.5, -1.5]
    grid = np.geomspace(3, 300, 20_001)
    hazard, area = jax.jit(lambda t: ((life := MODEL.lifetime(params, NONE)).hazard(t), -life.log_tails(t)[1]))(grid)
    assert_allclose(area[1:] - area[0], integrate.cumulative_trapezoid(hazard, grid), rtol=1e-6)


@pytest.mark.slow
def test_the_tail_gains_the_variance_of_an_integrated_random_walk():
    penalty, past = 4.0, np.array([0.25, 0.6, 1.3])
    params = np.zeros(1 + SLOPES)
    loadings = jax.jacfwd(lambda p: MODEL.lifetime(p, NONE).hazard(6 * np.exp(past)))(params)[:, -5:]
    covariance = np.linalg.inv(penalty * MODEL.roughness(params).hessian[-5:, -5:])
    assert_allclose(np.diag(loadings @ covariance @ loadings.T), past**3 / 3 / penalty, rtol=0.1)


def test_a_steep_tail_stays_finite_at_any_age():
    life = MODEL.lifetime(np.r_[0.0, np.full(SLOPES, 30.0)], NONE)
    log_survival = life.log_tails(np.array([1e3, 1e100, 1e300]))[1]
    assert np.isfinite(log_survival).all() and (np.diff(log_survival) <= 0).all()


@pytest.mark.parametrize("strata", [1, 2])
def test_a_large_step_in_the_early_slopes_raises_the_hazard_only_linearly(strata):
    model = Regression(MODEL, MODEL.layout({}, strata=strata))
    block = np.r_[0, np.ones(SLOPES)]
    step, displace = np.tile(-block, strata), jax.jit(model.displace)
    assert_allclose(displace(0 * step, 0.1 * step), 0.1 * step)
    first = MODEL.coefficients(model.baselines(displace(0 * step, 5 * step))[-1])[0]
    assert_allclose(first, np.e * 5 * (LOG_AGES[3] - LOG_AGES[0]))
