"""Curves under Cox models, in runs of steps and blocks of rows, against a plain pass over every step and row."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv import caps
from jaxsurv.errors import unheard

UNITS = pd.DataFrame({"x": [0, -2, 2, 6], "site": [0, 1, 0, 1]})
AGES = np.array([0.01, 0.3, 1, 2.5])


@cache
def fit():
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=2500), rng.integers(0, 2, 2500)
    lives = np.array([rng.uniform(1, 5, 2500), rng.weibull(2, 2500) * np.exp(-0.3 * x), rng.exponential(2 + site)])
    data = pd.DataFrame({"time": lives.min(axis=0), "cause": lives.argmin(axis=0), "x": x, "site": site})
    causes = js.competing_risks("Surv(time, cause) ~ x + strata(site)", data, model=js.cox, censored=0)
    return causes, np.sort(data.time[data.cause > 0])


@pytest.mark.parametrize("given", [0, 0.005])
def test_runs_of_steps_give_the_incidence_of_single_steps(given):
    causes, steps = fit()
    steps = steps[steps > given]
    jumps = np.diff([causes.cause(at).cumulative_hazard(steps, UNITS, given=given) for at in (1, 2)], prepend=0)
    total = jumps.sum(axis=0)
    failing = np.exp(total - total.cumsum(axis=1)) * -np.expm1(-total)
    exact = np.cumsum(failing * jumps / np.where(total > 0, total, 1), axis=2)[..., np.searchsorted(steps, AGES) - 1]
    found = np.array([causes.cause(at).incidence(AGES, UNITS, given=given) for at in (1, 2)])
    assert_allclose(found, exact, atol=1e-5)
    assert_allclose(found.sum(axis=0), 1 - causes.survival(AGES, UNITS, given=given), atol=1e-12)


def test_blocks_of_rows_change_nothing(monkeypatch):
    cause = fit()[0].cause(1)

    def answers():
        later = cause.incidence(AGES, UNITS, given=[0, 0.1, 0.2, 0.3])
        return np.hstack([cause.incidence(AGES, UNITS), later, cause.quantile([0.1], UNITS)])

    whole = answers()
    monkeypatch.setattr("jaxsurv.curves.causes.RegressionSteps._blocks", lambda *_: caps.blocks(len(UNITS), 1, 3))
    assert_allclose(answers(), whole, rtol=1e-12)


def test_a_population_cut_into_blocks_is_the_mean_of_its_units(monkeypatch):
    lung = js.datasets.load("lung").assign(inst=lambda data: data.age // 4)
    frail = js.cox("Surv(time, status) ~ strata(sex) + age + frailty(inst)", lung)
    new = lung.drop(columns="inst")
    each, whole = frail.survival([200, 400], new), frail.average(lung).survival([200, 400])
    monkeypatch.setattr(caps, "blocks", partial(caps.blocks, block=1000))
    assert_allclose(frail.average(new).survival([200, 400]), each.mean(axis=0), rtol=1e-10)
    assert_allclose(frail.average(lung).survival([200, 400]), whole, rtol=1e-10)  # over the known groups' errors too


@pytest.mark.parametrize("given", [0, 200])
def test_the_means_of_many_rows_are_those_of_a_few_at_a_time(given):
    cox = js.cox("Surv(time, status) ~ age + sex", js.datasets.load("lung"))
    many = pd.DataFrame({"age": np.linspace(-200, 300, 600), "sex": 1})
    few = cox.mean(many[::50], horizon=700, given=given)
    assert_allclose(cox.mean(many, horizon=700, given=given)[::50], few, rtol=1e-10)


def test_incidences_from_many_ages_are_those_from_each_alone():
    data = pd.DataFrame({"entry": [0] * 6 + [5.5] * 3, "time": [1, 2, 2, 3, 4, 5, 6, 7, 8]})
    with unheard():  # all fail before the last three enter
        causes = js.competing_risks("Surv(entry, time, cause) ~ 1", data.assign(cause=[*"abacbaaba"]), censored="c")
        ages, times = [0, 1, 1.5, 2, 4, 5, 5.7, 7], [2, 4.5, 5, 8]
        alone = [causes.cause("a").incidence(times, given=age) for age in ages]
        assert_allclose(causes.cause("a").incidence(times, given=ages), alone, atol=1e-14)
