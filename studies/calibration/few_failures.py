"""Forecasts from 3 to 15 failures, and means past the data. Each has a yardstick, since absurd limits cover too."""

from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import Columns, Estimator

FORMULA = "Surv(time, event) ~ 1"
_AGES, _HORIZONS = np.linspace(0.1, 1, 10), np.array([0.2, 1.0])


def young_fleet(estimator: Estimator, error: Any, failures: int, units: int = 200) -> Design:
    """So many `units` of each of ten ages, among which `failures` are expected so far, and at least 3 were seen.

    The log life is half an `error`, shifted. The yardstick is the true family's likelihood, summed on a grid.
    """
    shifts = np.linspace(0, 4, 4001)
    shift = shifts[np.abs(units * error.cdf(2 * (np.log(_AGES) - shifts[:, None])).sum(axis=1) - failures).argmin()]

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        while True:
            life = np.exp(shift + error.rvs(size=(units, len(_AGES)), random_state=rng) / 2)
            if (failed := life <= _AGES).sum() >= 3:
                break
        time, count = np.r_[life[failed], _AGES], np.r_[np.ones(failed.sum()), (~failed).sum(axis=0)]
        coming = [(~failed & (life <= _AGES + horizon)).sum() for horizon in _HORIZONS]
        return {"time": time, "event": np.arange(len(time)) < failed.sum(), "count": count}, np.array(coming, float)

    def answer(data: Columns) -> Any:
        return estimator(FORMULA, data, weights="count").forecast(_HORIZONS).table.T

    def on_grid(data: Columns) -> np.ndarray:
        """With a flat prior on the location and the log scale."""
        times, alive = data["time"][data["event"]], data["count"][~data["event"]].astype(int)
        levels = error.ppf(np.geomspace(1e-4, 0.1, 80))
        level, slope = (each.reshape(-1, 1) for each in np.meshgrid(levels, np.geomspace(0.05, 20, 80)))
        now = error.logsf(level + slope * np.log(_AGES))
        logs = (error.logpdf(level + slope * np.log(times)) + np.log(slope)).sum(axis=1) + now @ alive
        weights = np.exp(logs - logs.max()) * np.tile(np.gradient(levels), 80) / slope[:, 0]
        rng = np.random.default_rng(0)
        picked = rng.choice(len(weights), 2000, p=weights / weights.sum())
        later = error.logsf(level[picked] + slope[picked] * np.log(_AGES + _HORIZONS[:, None, None]))
        return np.quantile(rng.binomial(alive, -np.expm1(later - now[picked])).sum(axis=2), [0.5, 0.025, 0.975], axis=1)

    return Design(simulate, answer, on_grid, labels=at_each("failures", _HORIZONS), warns=True)


def means(estimator: Estimator, life: Any, n: int, failed: float, yardstick: Estimator) -> Design:
    """Means up to 1.5 and 4 times the age at which the data end, by when a share has `failed`."""
    end = life.ppf(failed)
    horizons = end * np.array([1.5, 4])
    truth = np.array([integrate.quad(life.sf, 0, horizon)[0] for horizon in horizons])

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        lives, ends = life.rvs(n, random_state=rng), end * rng.uniform(0.6, 1, n)
        return {"time": np.minimum(lives, ends), "event": lives <= ends}, truth

    def limits(method: Estimator, data: Columns) -> Any:
        return method(FORMULA, data).band("mean", horizons)

    labels = at_each("mean", horizons)
    return Design(simulate, partial(limits, estimator), partial(limits, yardstick), labels=labels, warns=True)


def drawn_quantiles(estimator: Estimator, life: Any, n: int, end: float) -> Design:
    """Two quantiles' limits from `sample(method="laplace")`. The yardstick is the fit's own."""
    shares = np.array([0.1, 0.5])

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        lives, ends = life.rvs(n, random_state=rng), end * rng.uniform(0.25, 1, n)
        return {"time": np.minimum(lives, ends), "event": lives <= ends}, life.ppf(shares)

    def drawn(data: Columns) -> Any:
        return estimator(FORMULA, data).sample(250, method="laplace").band("quantile", shares)

    def own(data: Columns) -> Any:
        return estimator(FORMULA, data).band("quantile", shares)

    return Design(simulate, drawn, own, hard=True, labels=at_each("quantile", shares))


_lognormal, _gengamma = (partial(js.parametric_aft, family=family) for family in ("lognormal", "gengamma"))
_WEAR, _SKEWED = stats.weibull_min(2, scale=10), stats.lognorm(0.8, scale=10)
DESIGNS = {
    **{f"forecast from {r} failures, weibull": young_fleet(js.parametric_aft, stats.gumbel_l, r) for r in (3, 6, 15)},
    "forecast from 6 failures, lognormal": young_fleet(_lognormal, stats.norm, 6),
    "forecast from 8 failures, spline": young_fleet(js.spline_hazard, stats.gumbel_l, 8),
    "forecast from 15 failures, mixture": young_fleet(js.mixture_aft, stats.norm, 15),
    "draws from 15 failures, gengamma": drawn_quantiles(_gengamma, _SKEWED, 70, 8),
    "mean past the data, weibull": means(js.parametric_aft, _WEAR, 1000, 0.2, _gengamma),
    "mean past the data, gengamma": means(_gengamma, _SKEWED, 400, 0.6, _lognormal),
    "mean past the data, spline": means(js.spline_hazard, _WEAR, 300, 0.6, _gengamma),
    "mean past the data, spline, lognormal": means(js.spline_hazard, _SKEWED, 300, 0.6, _gengamma),
    "mean past the data, mixture": means(js.mixture_aft, _SKEWED, 300, 0.6, _gengamma),
}
