"""A user's cumulative hazard that ends, or turns down past the data, against its formulas."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

LIVES = 10 * np.random.default_rng(1).weibull(0.8, 500)
DATA = pd.DataFrame({"time": np.minimum(LIVES, 12), "event": LIVES < 12})
FORMULA = "Surv(time, event) ~ 1"


def linear(params, time, x):
    return params["a"] * time + params["b"] * time**2 / 2


def crossing(a, b, share):
    return (np.sqrt(a**2 - 2 * b * np.log1p(-share)) - a) / b


def test_a_life_with_an_end_has_a_mean():
    ends = np.array([30.0, 40.0, 50.0])
    uniform = js.from_draws(FORMULA, DATA, lambda end, t, x: -jnp.log1p(-jnp.minimum(t / end, 1)), ends)
    assert_allclose(uniform.per_draw("mean", [np.inf])[:, 0], ends / 2)
    assert_allclose(uniform.remaining_life(5), 17.5)
    assert_allclose(uniform.mean(discount=0.1), 10 + 2.5 * np.expm1(-4))
    assert_allclose(uniform.per_draw("survival", [36], given=35)[:, 0], [0, 4 / 5, 14 / 15])
    assert_allclose(uniform.per_draw("mean", [np.inf], given=35)[:, 0], [35, 37.5, 42.5])


def test_a_quantile_is_the_first_crossing():
    a = np.array([0.1, 0.11, 0.14])
    result = js.from_draws(FORMULA, DATA, linear, {"a": a, "b": np.full(3, -0.008)})
    shares = np.array([0.3, 0.45, -np.expm1(-0.625) - 1e-8])  # the last is just below the first draw's peak
    assert_allclose(result.per_draw("quantile", shares), crossing(a[:, None], -0.008, shares))
    assert_allclose(result.average(DATA[:2]).quantile(0.45), crossing(0.11, -0.008, 0.45))
    assert_allclose(result.per_draw("quantile", [0.5])[:, 0], [np.inf, *crossing(a[1:], -0.008, 0.5)])
    ages = np.linspace(0, 10, 20001)
    lived = np.trapezoid(np.exp(-0.16 * ages + 0.004 * ages**2), ages)
    assert_allclose(result.mean(horizon=10, discount=0.05), lived)


def test_a_dip_past_the_data_hides_no_crossing():
    cubic = np.polynomial.Polynomial([0, 14 * 19, -(14 + 19) / 2, 1 / 3]) / 2000  # it falls from 14 to 19
    result = js.from_draws(FORMULA, DATA, lambda c, t, x: t * (c[1] + t * (c[2] + t * c[3])), cubic.coef[None])
    assert_allclose(result.quantile(-np.expm1(-cubic(np.array([13.5, 25])))), [13.5, 25])


def test_limits_are_refused_only_at_the_ages_that_are_asked():
    fit = js.custom_model(FORMULA, DATA, linear, start={"a": 0.1, "b": 0.0})
    estimate, lower, upper = fit.band("quantile", [0.25, 0.72])
    assert_allclose(estimate, crossing(*fit.coef, np.array([0.25, 0.72])))
    _, least, most = fit.band("incidence", [lower[0], upper[0]])
    assert_allclose([most[0], least[1]], 0.25, rtol=1e-6)
    assert np.isinf(upper[1])  # the curve may turn before it gets there
    with pytest.raises(js.DataError, match="falls with time at 100"):
        fit.band("survival", [100])
