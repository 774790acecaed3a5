"""Contrasts, population averages and clustered intervals, and the size of the score test."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import RESPONSE, Watch, uniform

AGES = np.array([3.0, 7.0, 11.0])
TREATED, CONTROL = {"a": [1.0], "b": [0.0]}, {"a": [0.0], "b": [0.0]}
_GRID = np.linspace(0, 10, 401)


def _scale(a: Any, b: Any) -> Any:
    """Of a Weibull of shape 1.5, which is both a proportional-hazards and an AFT model."""
    return 10 * np.exp(0.4 * a - 0.3 * b)


def _survival(ages: np.ndarray, scale: Any) -> np.ndarray:
    return np.exp(-((ages / np.asarray(scale)[..., None]) ** 1.5))


def _limits(table: Any) -> np.ndarray:
    return table[["estimate", "lower", "upper"]].to_numpy().T


def _contrasts(estimator: Callable[..., Any], watch: Watch, right: str, with_more: bool = True) -> Design:
    """Differences in survival at three ages; then the ratio of medians, and the difference in the mean up to 10."""
    scales = _scale(np.array([1, 0]), 0)
    gap = -np.diff(_survival(AGES, scales), axis=0)[0]
    more = [np.exp(0.4), -np.diff(np.trapezoid(_survival(_GRID, scales), _GRID))[0]]

    def simulate(rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        a, b = np.arange(watch.born) % 2.0, rng.normal(size=watch.born) * ("b" in right)
        return watch(rng, _scale(a, b) * rng.weibull(1.5, watch.born), a=a, b=b), np.r_[gap, more * with_more]

    def answer(data: Any) -> np.ndarray:
        fit = estimator(f"{RESPONSE} ~ {right}", data)
        tables = [fit.contrast("survival", AGES, TREATED, CONTROL)]
        if with_more:
            tables += [fit.contrast("quantile", 0.5, TREATED, CONTROL, ratio=True)]
            tables += [fit.contrast("mean", 10, TREATED, CONTROL)]
        return np.hstack([_limits(table) for table in tables])

    labels = (
        at_each("difference in survival", AGES) + ["ratio of medians", "difference in restricted means"] * with_more
    )
    return Design(simulate, answer, labels=labels)


def _averages(estimator: Callable[..., Any], watch: Watch) -> Design:
    """A fixed population's survival if all were treated, and its gain over none being treated."""
    population = {"a": np.zeros(20), "b": stats.norm.ppf((np.arange(20) + 0.5) / 20)}
    treated, control = (_survival(AGES, _scale(a, population["b"])).mean(axis=0) for a in (1, 0))

    def simulate(rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        b = rng.normal(size=watch.born)
        a = 1.0 * (rng.random(watch.born) < special.expit(b))  # the frail are treated more often
        return watch(rng, _scale(a, b) * rng.weibull(1.5, watch.born), a=a, b=b), np.r_[treated, treated - control]

    def answer(data: Any) -> np.ndarray:
        average = estimator(f"{RESPONSE} ~ a + b", data).average(population)
        gain = average.contrast("survival", AGES, {"a": [1.0]}, {"a": [0.0]})
        return np.hstack([np.array(average.band("survival", AGES, {"a": [1.0]}))[:, 0], _limits(gain)])

    return Design(simulate, answer, labels=at_each("survival", AGES) + at_each("difference in survival", AGES))


def _clustered(estimator: Callable[..., Any], clusters: int, visits: int = 0) -> Design:
    """Two to six units in each, with normal scores correlated at 0.6. `a` is the cluster's, and `b` each unit's.

    The quantities are the two coefficients if there are any, and the control's survival at three ages.
    """
    is_curve, is_hazard = estimator is js.kaplan_meier, estimator in (js.cox, js.spline_hazard)
    coefficients = [] if is_curve else np.array([0.4, -0.3]) * (-1.5 if is_hazard else 1)

    def simulate(rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        id_ = np.arange(clusters).repeat(rng.integers(2, 7, clusters))
        a, b = (id_ % 2.0) * (not is_curve), rng.normal(size=len(id_)) * (not is_curve)
        score = 0.6**0.5 * rng.normal(size=clusters)[id_] + 0.4**0.5 * rng.normal(size=len(id_))
        life = _scale(a, b) * (-stats.norm.logsf(score)) ** (1 / 1.5)
        data = Watch(len(id_), uniform(5, 25), visits)(rng, life, a=a, b=b, id=id_)
        return data, np.r_[coefficients, _survival(AGES, 10)]

    def answer(data: Any) -> np.ndarray:
        fit = estimator(f"{RESPONSE} ~ {'1' if is_curve else 'a + b'} + cluster(id)", data)
        curve = np.array(fit.band("survival", AGES, CONTROL))[:, 0]
        if is_curve:
            return curve
        return np.hstack([np.log((fit.hazard_ratios() if is_hazard else fit.time_ratios()).to_numpy().T), curve])

    labels = ["cluster's covariate", "unit's covariate"] * (not is_curve) + at_each("survival", AGES)
    return Design(simulate, answer, labels=labels)


def _score_test(first: Watch, second: Watch) -> Design:
    """Two groups with one lifetime. The test "covers" if it does not reject at 5%."""

    def simulate(rng: np.random.Generator) -> tuple[Any, np.ndarray]:
        one, other = (
            w(rng, 10 * rng.weibull(1.5, w.born), a=np.full(w.born, a)) for a, w in enumerate([first, second])
        )
        return {name: np.r_[one[name], other[name]] for name in one}, np.array([0.05])

    def answer(data: Any) -> list[float]:
        p_value = js.compare(f"{RESPONSE} ~ a", data, method="logrank").p_value
        return [p_value, 0, p_value]

    return Design(simulate, answer, labels=["true null kept"])


_LONG = partial(Watch, follow_up=uniform(8, 30))

DESIGNS = {
    "contrast kaplan_meier 60": _contrasts(js.kaplan_meier, _LONG(60), "a", with_more=False),
    "contrast kaplan_meier 200": _contrasts(js.kaplan_meier, _LONG(200), "a"),
    "contrast weibull 40": _contrasts(js.parametric_aft, _LONG(40), "a + b"),
    "contrast cox 80, entry": _contrasts(js.cox, _LONG(80, late=4), "a + b", with_more=False),
    "contrast spline, visits": _contrasts(js.spline_hazard, _LONG(120, visits=5), "a + b"),
    "contrast turnbull, visits": _contrasts(js.turnbull, _LONG(120, visits=5), "a", with_more=False),
    "average cox 100": _averages(js.cox, _LONG(100)),
    "average weibull 50, visits": _averages(js.parametric_aft, _LONG(50, visits=4)),
    "average mixture 120": _averages(js.mixture_aft, _LONG(120)),
    "score test, equal visits": _score_test(_LONG(30, visits=4), _LONG(30, visits=4)),
    "score test, unequal visits": _score_test(Watch(30, uniform(2, 12), 1), _LONG(90, visits=8, late=5)),
}
for count in (30, 200):
    DESIGNS |= {
        f"clusters {count} cox": _clustered(js.cox, count),
        f"clusters {count} kaplan_meier": _clustered(js.kaplan_meier, count),
        f"clusters {count} weibull, visits": _clustered(js.parametric_aft, count, visits=4),
        f"clusters {count} spline": _clustered(js.spline_hazard, count),
    }
