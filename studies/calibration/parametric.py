"""Textbook distributions, and a user's own, fitted to few failures."""

from functools import partial

import jax.numpy as jnp
from jax import Array
from scipy import stats

import jaxsurv as js
from studies.calibration.worlds import LOGISTIC, SKEWED, Watch, one_sample, regression, uniform, weibull

B_LIVES = [0.01, 0.1, 0.5]
_wald = partial(js.parametric_aft, robust=True)
_lognormal, _loglogistic = (partial(js.parametric_aft, family=name) for name in ("lognormal", "loglogistic"))
_gengamma = partial(js.parametric_aft, family="gengamma")


def gompertz(params: dict[str, Array], time: Array, x: Array) -> Array:
    return jnp.exp(params["level"]) * jnp.expm1(params["growth"] * time) / params["growth"]


_gompertz = partial(js.custom_model, model=gompertz, start={"level": -3.0, "growth": 0.1})

DESIGNS = {
    "weibull few failures": one_sample(
        js.parametric_aft, weibull(2, 100), Watch(100, uniform(10, 40)), B_LIVES, "quantile", yardstick=_wald
    ),
    "weibull 8 units": one_sample(
        js.parametric_aft, weibull(3, 10), Watch(8, uniform(50, 60)), B_LIVES, "quantile", yardstick=_wald
    ),
    "weibull hazard, entry": one_sample(
        js.parametric_aft,
        weibull(3, 40),
        Watch(60, uniform(2, 12), late=30),
        [10, 25, 40],
        "hazard",
        yardstick=_wald,
        hard=True,
    ),
    "weibull regression 25": regression(js.parametric_aft, SKEWED, Watch(25, uniform(0.5, 5)), yardstick=_wald),
    "weibull 12 units, half fail": one_sample(
        js.parametric_aft, weibull(1.5, 10), Watch(12, uniform(6, 12)), [2, 6, 12], yardstick=_wald
    ),
    "weibull 10 failures in 20000": one_sample(
        js.parametric_aft,
        weibull(3, 300),
        Watch(20_000, uniform(5, 35)),
        [1e-4, 1e-3, 0.1],
        "quantile",
        yardstick=_wald,
    ),
    "lognormal three visits": one_sample(
        _lognormal, stats.lognorm(1.5, scale=20), Watch(40, uniform(3, 15), visits=3), [1, 5, 15], yardstick=_wald
    ),
    "loglogistic one visit": regression(_loglogistic, LOGISTIC, Watch(60, uniform(0.2, 3), visits=1), yardstick=_wald),
    "gengamma 80 units": one_sample(_gengamma, stats.gamma(3, scale=4), Watch(80, uniform(5, 40)), [4, 10, 20]),
    "custom gompertz, visits": one_sample(
        _gompertz, stats.gompertz(0.1, scale=5), Watch(60, uniform(5, 20), visits=3, late=4), [4, 10, 15]
    ),
    "custom gompertz, 10 failures": one_sample(
        _gompertz, stats.gompertz(0.1, scale=5), Watch(80, uniform(2, 7)), [0.01, 0.05, 0.15], "quantile"
    ),
}
