"""Penalized terms on untidy columns, a surface, a treatment that a ridge spares, and the size of the terms' tests."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxsurv as js
from studies.calibration.design import Design, at_each
from studies.calibration.terms import EFFECT, RARE, USUAL, lives, per_log_hazard
from studies.calibration.worlds import RESPONSE, Columns, Estimator, Watch

Column = Callable[[np.random.Generator, int], np.ndarray]
Curve = Callable[[np.ndarray], np.ndarray]

LEVEL = 0.05


def _marker(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.lognormal(0, 2, n)


def _with_a_code(rng: np.random.Generator, n: int) -> np.ndarray:
    return np.where(rng.random(n) < 0.01, 999, rng.uniform(0, 10, n))


def _dose(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.lognormal(1, 1, n).round() * (rng.random(n) < 0.5)


def untidy(estimator: Estimator, watch: Watch, column: Column, curve: Curve, points: list[float]) -> Design:
    """The effect at some values of a column, against the first of the `points`."""
    versus, *values = points
    truth = per_log_hazard(estimator) * (curve(np.array(values)) - curve(np.array(versus)))

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        u = column(rng, watch.born)
        return watch(rng, lives(rng, curve(u)), u=u), truth

    def answer(data: Columns) -> np.ndarray:
        return np.log(estimator(f"{RESPONSE} ~ s(u)", data).effect("u", values, versus=versus).to_numpy().T)

    return Design(simulate, answer, labels=at_each("smooth effect", values))


def surface(estimator: Estimator, watch: Watch) -> Design:
    """The effect of u, from 0 to each side, where v is low and where it is high."""
    sides = np.array([-1.2, 1.2])

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        u, v = rng.uniform(-2, 2, (2, watch.born))
        truth = per_log_hazard(estimator) * np.outer(0.3 + sides / 2, np.sin(sides)).ravel()
        return watch(rng, lives(rng, np.sin(u) * (0.3 + v / 2) + v**2 / 4 - 0.3), u=u, v=v), truth

    def answer(data: Columns) -> np.ndarray:
        fit = estimator(f"{RESPONSE} ~ s(u, v)", data)
        return np.log(np.vstack([fit.effect("u", sides, versus=0, newdata={"v": [v]}) for v in sides]).T)

    return Design(simulate, answer, labels=[f"effect at {u:g} and {v:g}" for v in sides for u in sides])


def spared(estimator: Estimator, watch: Watch, columns: int, sd: float) -> Design:
    """A treatment beside many markers with weak effects."""

    def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        x, a = rng.normal(size=(watch.n, columns)), rng.integers(0, 2, watch.n)
        observed = watch(rng, lives(rng, EFFECT * a + x @ rng.normal(0, sd, columns)), a=a)
        return pd.DataFrame(x).add_prefix("x").assign(**observed), np.array([per_log_hazard(estimator) * EFFECT])

    def answer(data: pd.DataFrame) -> np.ndarray:
        return np.log(estimator(f"{RESPONSE} ~ a + ridge(.)", data).effect("a", [1], versus=0).to_numpy().T)

    return Design(simulate, answer, labels=["treatment"])


def size(estimator: Callable[..., Any], watch: Watch, terms: list[str], cured: float = 0.0) -> Design:
    """Terms without any effect. The interval from 0 to the p-value covers the test's level unless the test rejects."""

    def simulate(rng: np.random.Generator) -> tuple[Columns, np.ndarray]:
        noise = dict(zip("uvwxyz", rng.normal(size=(6, watch.born)), strict=True))
        life = np.where(rng.random(watch.born) < cured, 1e9, lives(rng, np.zeros(watch.born)))
        others = {"marker": _marker(rng, watch.born), "g": rng.choice(list("abc"), watch.born)}
        return watch(rng, life, **noise, **others), np.full(len(terms), LEVEL)

    def answer(data: Columns) -> np.ndarray:
        p_values = estimator(f"{RESPONSE} ~ {' + '.join(terms)}", data).terms().loc[terms, "p_value"]
        return np.outer([1, 0, 1], p_values)

    return Design(simulate, answer, labels=[f"{term} is not rejected" for term in terms], warns=True)


DESIGNS = {
    "term smooth, skewed marker": untidy(
        js.cox, Watch(300, USUAL), _marker, lambda u: 0.3 * np.log(u), [1, 0.1, 4, 30]
    ),
    "term smooth, skewed marker, straight": untidy(
        js.spline_hazard,
        Watch(300, USUAL, visits=4),
        lambda rng, n: rng.lognormal(0, 1, n),
        lambda u: u / 5,
        [1, 0.3, 3, 6],
    ),
    "term smooth, a code of 999": untidy(
        js.parametric_aft, Watch(300, USUAL), _with_a_code, lambda u: np.sin(u) * (u < 999), [3, 1.5, 4.7, 9]
    ),
    "term smooth, half are zeros": untidy(
        js.cox, Watch(300, USUAL, late=0.7), _dose, lambda u: np.sqrt(u) / 3, [0, 1, 4, 12]
    ),
    "term surface": surface(js.cox, Watch(500, USUAL)),
    "term ridge, a spared treatment": spared(js.cox, Watch(200, USUAL), 40, 0.1),
    "term ridge, a spared treatment, visits": spared(js.parametric_aft, Watch(150, USUAL, visits=4), 40, 0.1),
    "term tests, Cox": size(js.cox, Watch(200, USUAL), ["s(marker)", "s(u, v)", "ridge(w, x, y, z)"]),
    "term tests, spline, visits": size(js.spline_hazard, Watch(200, USUAL, visits=4), ["s(u)", "tv(u)", "tv(g)"]),
    "term tests, mixture, rare events": size(js.mixture_aft, Watch(200, RARE), ["s(u)"]),
    "term tests, cure": size(partial(js.parametric_aft, cure="1"), Watch(150, USUAL), ["s(u)", "s(marker)"], 0.6),
}
