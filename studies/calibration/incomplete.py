"""Rounded times, right truncation, cured shares and life tests."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import RESPONSE, Columns, Estimator, Watch, one_sample, uniform, weibull

B_LIVES = np.array([0.1, 0.5])


def rounded(estimator: Estimator, n: int, rule: Callable[[np.ndarray], np.ndarray], share: float = 1.0) -> Design:
    """A Weibull trial in which `share` of the times are recorded in whole years. Every replicate should warn."""
    ages, is_aft = np.array([2.0, 5.0]), estimator is js.mixture_aft
    truth = np.r_[0.4 if is_aft else -0.4 * 1.5, weibull(1.5, 5).sf(ages)]

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a = rng.integers(0, 2, n)
        life = 5 * np.exp(0.4 * a) * rng.weibull(1.5, n)
        time = np.where(rng.random(n) < share, rule(life), life)
        return {"time": np.where(life < 10.5, time, 10.5), "event": life < 10.5, "a": a}, truth

    def answer(data: Columns) -> np.ndarray:
        fit = estimator("Surv(time, event) ~ a", data)
        effect = np.log(fit.effect("a", [1], versus=0).to_numpy().T)
        return np.hstack([effect, np.reshape(fit.band("survival", ages, {"a": [0]}), (3, -1))])

    return Design(simulate, answer, labels=["effect", *at_each("survival", ages)], warns=True)


def truncated(estimator: Estimator, n: int, longest: float, hard: bool = False) -> Design:
    """Only the units that had failed by the age that they would now have. The true scale is 20."""
    life = weibull(2, 20)

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        age, time = rng.uniform(1, longest, 30 * n), life.rvs(30 * n, random_state=rng)
        return {"time": time[time <= age][:n], "age": age[time <= age][:n]}, life.ppf(B_LIVES)

    def answer(data: Columns) -> np.ndarray:
        return estimator("Surv(time, truncated_at=age) ~ 1", data).band("quantile", B_LIVES)

    return Design(simulate, answer, hard=hard, labels=at_each("quantile", B_LIVES))


def cured(watch: Watch, share: float, hard: bool = False) -> Design:
    life = weibull(1.5, 5)

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        lives = np.where(rng.random(watch.born) < share, 1e9, life.rvs(watch.born, random_state=rng))
        return watch(rng, lives), np.array([share, share + (1 - share) * life.sf(4)])

    def answer(data: Columns) -> np.ndarray:
        fit = js.parametric_aft(f"{RESPONSE} ~ 1", data, cure="1")
        return np.column_stack([fit.parameters().filter(like="cured").iloc[0], np.ravel(fit.band("survival", 4))])

    return Design(simulate, answer, hard=hard, labels=["cured share", "survival at 4"])


def life_test(each: int) -> Design:
    """Lognormal lives at three temperatures, of which the lowest sees few failures."""
    celsius = np.repeat([150, 180, 220], each)

    def location(temperature: np.ndarray | float) -> np.ndarray:
        return -10 + 0.7 * 11604.518 / (np.asarray(temperature) + 273.15)

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        life = np.exp(location(celsius) + 0.6 * rng.normal(size=len(celsius)))
        truth = np.exp([location(110) + 0.6 * stats.norm.ppf(0.1), location(110) - location(180)])
        return {"hours": life.clip(max=5000), "failed": life < 5000, "celsius": celsius}, truth

    def answer(data: Columns) -> np.ndarray:
        fit = js.parametric_aft("Surv(hours, failed) ~ arrhenius(celsius)", data, family="lognormal")
        factor = fit.effect("celsius", [110], versus=180).iloc[0]
        return np.column_stack([np.ravel(fit.band("quantile", 0.1, {"celsius": [110]})), factor])

    return Design(simulate, answer, labels=["B10 life in use", "acceleration factor"])


def _nearest(life: np.ndarray) -> np.ndarray:
    return np.maximum(np.round(life), 0.25)


_gompertz, _gamma = (partial(js.parametric_aft, family=name) for name in ("gompertz", "gamma"))

DESIGNS = {
    "rounded mixture, whole years": rounded(js.mixture_aft, 300, _nearest),
    "rounded mixture, most in whole years": rounded(js.mixture_aft, 300, _nearest, 0.7),
    "rounded spline, whole years": rounded(js.spline_hazard, 300, _nearest),
    "truncated weibull": truncated(js.parametric_aft, 150, 50),
    "truncated spline": truncated(js.spline_hazard, 400, 60),
    "truncated early": truncated(js.parametric_aft, 300, 25, hard=True),
    "cure, long follow-up": cured(Watch(150, uniform(10, 30)), 0.35),
    "cure, visits and entry": cured(Watch(200, uniform(12, 25), visits=5, late=2), 0.7),
    "cure, short follow-up": cured(Watch(200, uniform(3, 12)), 0.35, hard=True),
    "life test, 30 units": life_test(10),
    "gompertz, entry": one_sample(
        _gompertz, stats.gompertz(0.01, scale=10), Watch(100, uniform(5, 30), late=40), [30, 45], yardstick=None
    ),
    "gamma 40 units": one_sample(_gamma, stats.gamma(3, scale=4), Watch(40, uniform(5, 40)), [4, 10, 20]),
}
