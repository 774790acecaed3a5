"""The bootstrap's limits where a category has very few events."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

RARE, USUAL = {"g": [1]}, {"g": [0]}


def study(times, event):
    usual = pd.DataFrame({"g": 0, "time": np.random.default_rng(0).exponential(size=80), "event": True})
    return pd.concat([usual, pd.DataFrame({"g": 1, "time": times, "event": event})], ignore_index=True)


def test_two_failures_at_like_times_do_not_pin_down_their_rate(tmp_path):
    """The exact limits for two exponential lives are 0.12 and 2.8 times the estimate."""
    fit = js.parametric_aft("Surv(time, event) ~ g", study([0.99, 1.01], True), family="exponential")
    with pytest.warns(js.DataWarning, match=r"very few events with g = 1 \(2\)"):
        draws = fit.bootstrap(100)
    estimate, lower, upper = np.ravel(draws.band("hazard", [1], RARE))
    assert lower / estimate < 0.26 and upper / estimate > 2.7
    contrast = draws.contrast("hazard", [1], RARE, USUAL, ratio=True).iloc[0]
    assert_allclose(contrast[["upper", "lower"]], np.exp(-draws.summary().table.loc["g", ["2.5%", "97.5%"]]), rtol=1e-3)
    draws.save(tmp_path / "draws.json")
    assert_allclose(js.load(tmp_path / "draws.json").band("hazard", [1], RARE), draws.band("hazard", [1], RARE))


def test_a_group_without_events_has_the_binomial_bound():
    draws = js.kaplan_meier("Surv(time, event) ~ g", study(np.full(10, 2.0), False)).bootstrap(100)
    assert_allclose(np.ravel(draws.band("survival", [1], RARE)), [1, 0.025 ** (1 / 10), 1])


def test_with_four_events_the_limits_are_the_percentiles():
    draws = js.cox("Surv(time, event) ~ g", study([0.9, 1, 1.1, 1.2], True)).bootstrap(100)
    values = draws.per_draw("cumulative_hazard", [1], RARE)
    _, lower, upper = np.ravel(draws.band("cumulative_hazard", [1], RARE))
    assert_allclose([lower, upper], np.quantile(values, [0.025, 0.975]), rtol=0.05)


def arms(deaths, others=10):
    """All of two arms of 30 fall ill or die after age 1. So many die in each."""
    is_dead = np.r_[np.arange(30) < others, np.arange(30) < deaths]
    columns = {"g": np.repeat([0, 1], 30), "time": np.linspace(1, 2, 30).tolist() * 2, "id": range(60)}
    return pd.DataFrame(columns | {"why": np.where(is_dead, "dead", "ill")})


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
@pytest.mark.parametrize("others", [10, 0])
def test_an_arm_without_one_kind_of_event_has_the_binomial_bound(others):
    data = arms(0, others)
    rows = pd.concat([data.assign(time=0.0, why="well"), data])
    fit = js.multistate("State(time, why, id=id) ~ g", rows, transitions={"well": ["ill", "dead"]}, exact="all")
    bands = [fit.bootstrap(20).state("dead").band("occupancy", [1.5], RARE)]
    if others:
        draws = js.competing_risks("Surv(time, why) ~ g", data, censored=[]).bootstrap(20)
        bands.append(draws.cause("dead").band("incidence", [1.5], RARE))
    for band in bands:
        assert_allclose(np.ravel(band), [0, 0, 1 - 0.025 ** (1 / 30)], rtol=0.05)


def test_a_regression_counts_the_events_of_each_cause():
    fit = js.competing_risks("Surv(time, why) ~ g", arms(1), censored=[], model=js.cox)
    with pytest.warns(js.DataWarning, match=r"very few events of one kind with g = 1 \(1\)"):
        draws = fit.bootstrap(20)
    own, drawn = (each.cause("dead").band("incidence", [1.5], RARE)[2] for each in (fit, draws))
    assert drawn >= own > 0.15
