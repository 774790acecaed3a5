"""A user's cumulative hazard that ends, or turns down past the data, against its formulas."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js
from jaxsurv.errors import library_warnings_ignored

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


def within_contour(loglik, fit, data):
    """Which points of a grid lie within the 95% contour, with the allowance for a small sample."""
    others = len(fit.coef) - 1
    df = np.sqrt(len(data) * data["event"].sum()) - others
    return 2 * (fit.loglik - loglik) < (df + others) * np.log1p(stats.t.ppf(0.975, df) ** 2 / df)


@pytest.fixture(scope="module")
def late():
    """A hazard (a + b t) exp(c x) with few deaths, most after late entry; and its likelihood where it is positive."""
    rng = np.random.default_rng(12)
    x, entry = rng.normal(0, 1, 70), rng.uniform(0.3, 2, 70)
    lives = np.sqrt((entry + 0.5) ** 2 + rng.exponential(size=70) / (0.05 * np.exp(0.5 * x))) - 0.5
    ends = entry + rng.uniform(0.5, 3, 70)
    data = pd.DataFrame({"time": np.minimum(lives, ends), "event": lives < ends, "entry": entry, "x": x})
    fit = js.custom_model(
        "Surv(time, event, entry=entry) ~ x",
        data,
        lambda p, t, x: linear(p, t, x) * jnp.exp(p["c"] * x[0]),
        start={"a": 0.1, "b": 0.05, "c": 0.0},
    )
    a, b, c = np.ix_(np.linspace(0, 0.6, 201), np.linspace(-0.12, 0.25, 301), np.linspace(-0.3, 1.5, 91))
    time, dead = data["time"].to_numpy(), data["event"].to_numpy()
    risks = np.exp(c[..., None] * x)
    loglik = np.log((a[..., None] + b[..., None] * time[dead]).clip(1e-300)).sum(axis=-1) + c * x[dead].sum()
    loglik = loglik - a * (risks @ (time - entry)) - b * (risks @ (time**2 - entry**2)) / 2
    return data, fit, np.broadcast_arrays(a, b, c), np.where(a + b * time.max() >= 0, loglik, -np.inf)


def test_likelihood_ratio_limits_keep_to_positive_hazards(late):
    data, fit, grid, loglik = late
    a, b, c = (each[within_contour(loglik, fit, data)] for each in grid)
    assert a.min() == 0
    table = fit.summary().to_frame()[["2.5%", "97.5%"]]
    assert_allclose(table.iloc[:2], [[a.min(), a.max()], [b.min(), b.max()]], atol=0.004)
    assert_allclose(table.iloc[2], [c.min(), c.max()], atol=0.02)
    ages = np.array([0.3, 2, 4])
    curves = np.exp(-linear({"a": a, "b": b}, ages[:, None], None))
    limits = np.reshape(fit.band("survival", ages, {"x": [0]})[1:], (2, -1))
    assert_allclose(limits, [curves.min(axis=1), curves.max(axis=1)], atol=0.004)


@pytest.mark.slow
def test_nuts_keeps_to_positive_hazards(late):
    _, fit, grid, loglik = late
    with library_warnings_ignored():  # a step over the edge counts as a divergence
        draws = fit.sample(1000, chains=2, warmup=300).coef_draws
    assert draws["a"].min() > -1e-4
    weights = np.exp(loglik - fit.loglik)
    assert_allclose(draws.mean(), [np.average(each, weights=weights) for each in grid], rtol=0.15)


def test_draws_stay_level_where_they_would_fall(late):
    posterior = late[1].sample(method="laplace")
    a, b, _ = posterior.coef_draws.to_numpy().T[..., None]
    ages, peaks = np.array([2.0, 20, 200]), np.where(b < 0, -a / b, np.inf)
    assert (peaks < 200).any()
    cumulative = linear({"a": a, "b": b}, np.minimum(ages, peaks), None)
    assert_allclose(posterior.per_draw("survival", ages, {"x": [0]}).reshape(-1, 3), np.exp(-cumulative), atol=1e-9)
    assert_allclose(posterior.per_draw("hazard", ages, {"x": [0]}).reshape(-1, 3), (a + b * ages).clip(0), atol=1e-9)


def test_life_ends_where_a_drawn_share_of_cured_is_negative():
    rng = np.random.default_rng(0)
    lives = np.where(rng.random(60) < 0.1, np.inf, rng.exponential(size=60))
    data = pd.DataFrame({"time": np.minimum(lives, 2.5), "event": lives < 2.5})
    fit = js.custom_model(
        FORMULA, data, lambda p, t, x: -jnp.log(p[0] + (1 - p[0]) * jnp.exp(-p[1] * t)), start=[0.1, 1.0]
    )
    posterior, ages = fit.sample(method="laplace"), np.array([1.0, 5, 20])
    share, rate = posterior.coef_draws.to_numpy().T[..., None]
    assert (share < 0).mean() > 0.1
    assert_allclose(posterior.per_draw("survival", ages), (share + (1 - share) * np.exp(-rate * ages)).clip(0))
    assert np.isfinite(posterior.band("density", ages)).all()
    assert np.isfinite(fit.forecast([20]).table).all(axis=None)

    share, rate = np.meshgrid(np.linspace(-1, 0.4, 400), np.linspace(0.1, 2, 400))
    with np.errstate(invalid="ignore"):
        loglik = data["event"].sum() * np.log((1 - share) * rate) - rate * lives[data["event"]].sum()
        loglik += (~data["event"]).sum() * np.log(share + (1 - share) * np.exp(-rate * 2.5))
    share, rate = (each[within_contour(loglik, fit, data), None] for each in (share, rate))
    means = 20 * (share + (1 - share) * np.exp(-rate * np.linspace(0.01, 19.99, 1000))).clip(0).mean(axis=1)
    assert_allclose(np.ravel(fit.band("mean", [20])[1:]), [means.min(), means.max()], rtol=0.02)
