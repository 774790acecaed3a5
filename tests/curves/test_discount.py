"""Discounted means, against formulas and against sums over the fits' own survival curves."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.errors import library_warnings_ignored

RATE, ONE, ZERO = 0.2, {"x": [1]}, {"x": [0]}


@pytest.fixture(scope="module")
def data():
    rng, x = np.random.default_rng(0), np.arange(300) % 2
    life, end = rng.exponential(4 + 2 * x), rng.uniform(4, 12, 300)
    cause = np.where(life < end, rng.choice(["a", "b"], 300), "none")
    columns = {"time": np.minimum(life, end), "event": life < end, "cause": cause, "x": x, "z": rng.normal(size=300)}
    return pd.DataFrame(columns | {"centre": np.arange(300) // 15})


def summed(fit, newdata, start, horizon):
    edges = np.linspace(start, horizon, 20_001)
    survival = fit.survival((edges[1:] + edges[:-1]) / 2, newdata, given=start)
    return start + survival @ -np.diff(np.exp(-RATE * (edges - start))) / RATE


@pytest.mark.parametrize(
    ("estimator", "right"),
    [
        (js.kaplan_meier, "x"),
        (js.turnbull, "x"),
        (js.cox, "x"),
        (js.cox, "x + frailty(centre)"),
        (js.stute_aft, "x"),
        (js.spline_hazard, "x"),
        (partial(js.parametric_aft, cure="1"), "x"),
    ],
)
@pytest.mark.parametrize("given", [0, 1.5])
def test_it_is_the_sum_over_the_curve(data, estimator, right, given):
    with library_warnings_ignored():
        fit, rows = estimator(f"Surv(time, event) ~ {right}", data), {"x": [0, 1]}
        mean = fit.mean(rows, given=given, horizon=6, discount=RATE)
        assert_allclose(mean, summed(fit, rows, given, 6), rtol=1e-4)
        assert_allclose(fit.remaining_life(given, rows, horizon=6, discount=RATE), mean - given)


@pytest.mark.parametrize("model", [None, js.cox, js.parametric_aft])
def test_competing_causes(data, model):
    fit = js.competing_risks("Surv(time, cause) ~ x", data, censored="none", model=model)
    assert_allclose(fit.mean(ONE, horizon=6, discount=RATE), summed(fit, ONE, 0, 6), rtol=1e-4)


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft])
def test_an_average_is_that_of_its_units(data, estimator):
    fit = estimator("Surv(time, event) ~ x + z", data)
    each = fit.mean(data.assign(x=1), horizon=6, discount=RATE)
    estimate, lower, upper = np.ravel(fit.average(data).band("mean", 6, ONE, discount=RATE))
    assert_allclose(estimate, each.mean(), rtol=1e-4)
    assert lower < estimate < upper < -np.expm1(-6 * RATE) / RATE


def test_the_exponential_has_a_formula(data):
    fit = js.parametric_aft("Surv(time, event) ~ x", data, family="exponential")
    events, exposure = (data.groupby("x")[name].sum().to_numpy() for name in ("event", "time"))
    hazard = events / exposure
    mean, error = 1 / (hazard + RATE), hazard / np.sqrt(events) / (hazard + RATE) ** 2
    estimate, lower, upper = (each[:, 0] for each in fit.band("mean", np.inf, {"x": [0, 1]}, discount=RATE))
    assert_allclose(estimate, mean, rtol=1e-6)
    assert_allclose((upper - lower) / 3.92, error, rtol=0.02)
    gain = fit.contrast("mean", np.inf, ONE, ZERO, discount=RATE).iloc[0]
    assert_allclose(gain["estimate"], mean[1] - mean[0], rtol=1e-6)
    assert_allclose((gain["upper"] - gain["lower"]) / 3.92, np.hypot(*error), rtol=0.02)


def test_limits_past_the_data_are_those_of_the_draws(data):
    fit = js.spline_hazard(js.Surv(data["time"].clip(upper=3), data["event"] & (data["time"] < 3)))
    with library_warnings_ignored():
        band = np.ravel(fit.band("mean", np.inf, discount=0.05))
        draws = fit.sample(500, method="laplace").per_draw("mean", np.inf, discount=0.05)
    assert_allclose(band[1:], np.quantile(draws, [0.025, 0.975]), rtol=0.12)
    assert band[2] < 1 / 0.05


def test_what_is_no_discount_is_refused(data):
    fit = js.kaplan_meier("Surv(time, event) ~ 1", data)
    with pytest.raises(js.DataError, match="at least 0"):
        fit.mean(horizon=5, discount=-0.03)
    with pytest.raises(js.DataError, match="belongs to the mean"):
        fit.band("survival", 5, discount=0.03)
    with pytest.warns(js.DataWarning, match="each unit of time"):
        fit.mean(horizon=5, discount=3.5)


@pytest.mark.parametrize("options", [{}, {"model": js.parametric_aft}])
def test_the_time_in_each_state(options):
    rng, ids = np.random.default_rng(0), np.arange(150)
    first, is_ill = rng.exponential(3, 150), rng.random(150) < 0.6
    moves = [(0.0, "well"), (first, np.where(is_ill, "ill", "dead")), (first + rng.exponential(2, 150), "dead")]
    start, second, third = (pd.DataFrame({"id": ids, "time": time, "state": state}) for time, state in moves)
    rows, graph = pd.concat([start, second, third[is_ill]]), {"well": ["ill", "dead"], "ill": ["dead"]}
    fit = js.multistate("State(time, state, id=id) ~ 1", rows, transitions=graph, exact="all", **options)
    edges = np.linspace(1, 6, 2001)
    worth = -np.diff(np.exp(-RATE * (edges - 1))) / RATE
    for state in map(fit.state, ("well", "ill", "dead")):
        time = state.occupancy((edges[1:] + edges[:-1]) / 2, given=1) @ worth
        estimate, lower, upper = state.band("time_in", 6, given=1, discount=RATE)
        assert_allclose([estimate, state.time_in(6, given=1, discount=RATE)], time, rtol=1e-3)
        assert 0.6 * time < lower < estimate < upper < 1.5 * time
