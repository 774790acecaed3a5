"""Step curves of several states, across ages at which nobody is in one. The ill die at the rate 1/3."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.errors import unheard

FORMULA, ONE, OTHER = "State(time, state, id=id) ~ ", {"x": [1]}, {"x": [0]}
dated = partial(js.multistate, transitions={"well": ["ill"], "ill": ["dead"]}, exact="all")


def histories(onset, end, seed=0):
    death = onset + np.random.default_rng(seed).exponential(3, len(onset))
    units = pd.DataFrame({"id": range(len(onset)), "x": np.arange(len(onset)) % 2})
    last = units.assign(time=np.minimum(death, end), state=np.where(death < end, "dead", "ill"))
    return pd.concat([units.assign(time=0.0, state="well"), units.assign(time=onset, state="ill"), last])


LATE = histories(np.linspace(2, 3, 200), 12)
# The first half fall ill by 1 and are lost at 2, and the others fall ill at 6 or later.
INTERRUPTED = histories(np.r_[np.linspace(0.01, 1, 100), np.linspace(6, 6.5, 100)], np.repeat([2, 12], 100))


@pytest.mark.parametrize("model", [None, js.cox])
def test_before_anybody_is_in_the_starting_state_anything_may_happen(model):
    fit = dated(FORMULA + "x", LATE, model=model)
    dead = fit.state("dead", start="ill")
    with pytest.warns(js.DataWarning, match="state 'ill' between ages 0 and 2.*given=2"):
        dead.occupancy(1.5, ONE)
    with unheard():
        for each in (dead, dead.average(LATE), fit.bootstrap(10).state("dead", start="ill")):
            assert_allclose(np.ravel(each.band("occupancy", 1.5, ONE)), [0, 0, 1])
        assert_allclose(np.ravel(dead.band("time_in", 1.5, ONE, given=0.5)), [0, 0, 1])
        assert_allclose(dead.contrast("occupancy", 5, ONE, OTHER).iloc[0, 1:].clip(-0.9, 0.9), [-0.9, 0.9, 0.9])
        assert np.isinf(fit.transition("ill", "dead").band("cumulative_hazard", 1.5, ONE)[2])
    _, lower, upper = np.ravel(fit.state("dead", start="ill").band("occupancy", 6, ONE, given=3))
    assert lower < 1 - np.exp(-1) < upper < lower + 0.25
    assert np.ptp(fit.state("dead").band("occupancy", 6, ONE)) < 0.25  # nobody who starts well is ill by then


@pytest.mark.parametrize("model", [None, js.cox])
def test_a_later_gap_widens_the_limits_by_the_share_that_is_caught_in_it(model):
    with unheard():
        fit = dated(FORMULA + "1", INTERRUPTED, model=model)
        before, after = np.array(fit.state("dead").band("occupancy", [2, 5])).T
        caught = fit.state("ill").occupancy(2).item()
        assert_allclose(after, [before[0], 0, before[2] + caught], atol=1e-3)
        assert after[2] > 0.5 * -np.expm1(-4.5 / 3) > before[2]
        assert_allclose(np.ravel(fit.band("survival", 5)), 1 - after[[0, 2, 1]], atol=0.01)
        assert_allclose(
            np.exp(-np.ravel(fit.band("cumulative_hazard", 5)))[[0, 2, 1]], np.ravel(fit.band("survival", 5))
        )
        assert fit.band("quantile", 0.35)[1] < 4.1 < fit.quantile(0.35)  # the true one
        assert fit.band("mean", 6)[1] < 6 - 0.5 * (5.5 - 3 * -np.expm1(-5.5 / 3)) < fit.mean(horizon=6)
        assert np.ptp(fit.state("well").band("occupancy", 5)) < 0.15


def test_each_stratum_has_its_own_gaps():
    data = histories(np.linspace(0.01, 1, 200) + 3 * (np.arange(200) % 2), 12)
    with unheard():
        dead = dated(FORMULA + "strata(x)", data, model=js.cox).state("dead", start="ill")
        _, lower, upper = dead.band("occupancy", 2.5, {"x": [0, 1]}, given=1)
    assert upper[0] - lower[0] < 0.3 and upper[1] - lower[1] == 1
