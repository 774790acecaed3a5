"""Penalized terms: few groups, no frailty at all, rare events, sharp bends and many weak effects."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.worlds import RESPONSE, Columns, Estimator, Watch, uniform

SHAPE, EFFECT, VALUES = 1.5, 0.5, np.array([-1.5, -0.5, 1.0])
USUAL, RARE = uniform(0.5, 3), uniform(0.1, 0.3)  # of follow-up, in which about three quarters or a tenth fail


def per_log_hazard(estimator: Estimator) -> float:
    """What a log hazard ratio of 1 is on the scale of the estimator's coefficients."""
    return -1 / SHAPE if estimator in (js.parametric_aft, js.mixture_aft) else 1.0


def lives(rng: np.random.Generator, risk: np.ndarray) -> np.ndarray:
    return (rng.exponential(size=len(risk)) * np.exp(-risk)) ** (1 / SHAPE)


def _log_effect(fit: Any, column: str, values: Any) -> np.ndarray:
    return np.log(fit.effect(column, values, versus=0).to_numpy().T)


def with_frailty(estimator: Estimator, watch: Watch, groups: int, sd: float) -> Design:
    """The treatment's effect, the frailty's spread, one group's effect and the survival in a new group."""
    unit, (nodes, weights) = per_log_hazard(estimator), np.polynomial.hermite_e.hermegauss(40)
    age = watch.follow_up.median()
    marginal = np.exp(-(age**SHAPE) * np.exp(sd * nodes)) @ weights / weights.sum()

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        group, a, effects = np.arange(watch.n) % groups, rng.integers(0, 2, watch.n), rng.normal(0, sd, groups)
        data = watch(rng, lives(rng, EFFECT * a + effects[group]), a=a, group=group)
        return data, np.array([unit * EFFECT, abs(unit) * sd, unit * effects[0], marginal])

    def answer(data: Columns) -> np.ndarray:
        fit = estimator(f"{RESPONSE} ~ a + frailty(group)", data)
        spread = fit.terms().loc["frailty(group)", ["sd", "sd_lower", "sd_upper"]]
        others = spread, fit.random_effects().iloc[0], np.ravel(fit.band("survival", age, {"a": [0]}))
        return np.column_stack([_log_effect(fit, "a", [1]), *others])

    return Design(simulate, answer, labels=["effect", "frailty sd", "a group's effect", "survival in a new group"])


def smooth(estimator: Estimator, watch: Watch, bend: Callable[[np.ndarray], np.ndarray]) -> Design:
    truth = per_log_hazard(estimator) * np.r_[EFFECT, bend(VALUES) - bend(np.zeros(1))]

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a, u = rng.integers(0, 2, watch.born), rng.uniform(-2, 2, watch.born)
        return watch(rng, lives(rng, EFFECT * a + bend(u)), a=a, u=u), truth

    def answer(term: str, data: Columns) -> np.ndarray:
        fit = estimator(f"{RESPONSE} ~ a + {term}", data)
        return np.hstack([_log_effect(fit, "a", [1]), _log_effect(fit, "u", VALUES)])

    labels = ["effect", *at_each("smooth effect", VALUES)]
    return Design(
        simulate, partial(answer, "s(u)"), partial(answer, "cr(u, df=4, constraints='center')"), labels=labels
    )


def hockey_stick(estimator: Estimator, watch: Watch, slope: float, at: float) -> Design:
    """The survival at a kink and on either side of it. The log hazard is level below it."""
    values, age = at + np.array([-0.5, 0, 0.5]), 0.7
    truth = np.exp(-(age**SHAPE) * np.exp(slope * np.maximum(values - at, 0)))

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        u = rng.uniform(-2, 2, watch.born)
        return watch(rng, lives(rng, slope * np.maximum(u - at, 0)), u=u), truth

    def answer(term: str, data: Columns) -> Any:
        return estimator(f"{RESPONSE} ~ {term}", data).band("survival", age, {"u": values})

    labels = at_each("survival for u", values)
    return Design(simulate, partial(answer, "s(u)"), partial(answer, "bs(u, df=4)"), labels=labels)


def shrunk(estimator: Estimator, watch: Watch, columns: int, sd: float) -> Design:
    """Effects that are drawn anew for each data set: the first of them, and the survival of a new unit."""
    age = watch.follow_up.median()

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        x, effects = rng.normal(size=(watch.n, columns)), rng.normal(0, sd, columns)
        data = pd.DataFrame(x).add_prefix("x").assign(**watch(rng, lives(rng, x @ effects)))
        survival = np.exp(-(age**SHAPE) * np.exp(effects @ np.resize([1, -1], columns)))
        return data, np.array([per_log_hazard(estimator) * effects[0], survival])

    def answer(data: pd.DataFrame) -> np.ndarray:
        fit, new = estimator(f"{RESPONSE} ~ .", data, shrink=True), {f"x{i}": [(-1) ** i] for i in range(columns)}
        return np.column_stack([_log_effect(fit, "x0", [1]), np.ravel(fit.band("survival", age, new))])

    return Design(simulate, answer, labels=["an effect", "survival of a new unit"], warns=columns > watch.n)


def varying(watch: Watch, shape: float) -> Design:
    """The hazard ratio of a Weibull of another shape."""
    ages = np.array([0.3, 0.7, 1.2])

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        a = rng.integers(0, 2, watch.born)
        life = rng.exponential(size=watch.born) ** (1 / np.where(a, shape, SHAPE))
        return watch(rng, life, a=a), shape / SHAPE * ages ** (shape - SHAPE)

    def answer(data: Columns) -> np.ndarray:
        fit = js.spline_hazard(f"{RESPONSE} ~ tv(a)", data)
        return fit.contrast("hazard", ages, {"a": [1]}, {"a": [0]}, ratio=True).to_numpy().T[:3]

    return Design(simulate, answer, labels=at_each("hazard ratio", ages))


DESIGNS = {
    "term frailty, 5 centres": with_frailty(js.cox, Watch(200, USUAL), 5, 0.5),
    "term frailty of 0": with_frailty(js.parametric_aft, Watch(200, USUAL), 40, 0.0),
    "term frailty, rare events": with_frailty(js.parametric_aft, Watch(600, RARE), 200, 1.0),
    "term frailty, 8 centres, visits": with_frailty(js.spline_hazard, Watch(160, USUAL, visits=3), 8, 0.6),
    "term smooth, rare events": smooth(js.cox, Watch(500, RARE), lambda u: 0.4 * u**2 - 0.5),
    "term smooth, a kink, entry": smooth(js.parametric_aft, Watch(300, USUAL, late=0.7), lambda u: np.maximum(u, 0)),
    "term smooth, hockey stick": hockey_stick(js.cox, Watch(400, USUAL), 1.0, 0.0),
    "term smooth, hockey stick, late": hockey_stick(js.parametric_aft, Watch(800, USUAL), 1.5, 1.0),
    "term smooth, hockey stick, visits": hockey_stick(js.spline_hazard, Watch(600, USUAL, visits=4), -1.0, -0.6),
    "term smooth, a narrow peak": smooth(js.cox, Watch(800, USUAL), lambda u: 1.5 * np.exp(-((u + 0.5) ** 2) / 0.05)),
    "term smooth, a step": smooth(js.parametric_aft, Watch(800, USUAL), lambda u: 1.5 * (u > -0.35) - 0.75),
    "term shrink, 30 columns": shrunk(js.cox, Watch(80, USUAL), 30, 0.2),
    "term shrink, more columns than rows": shrunk(js.parametric_aft, Watch(50, USUAL), 60, 0.15),
    "term time-varying, visits": varying(Watch(400, USUAL, visits=4), 2.5),
    "term time-varying, constant": varying(Watch(150, USUAL), SHAPE),
}
