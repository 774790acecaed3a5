"""The limits of causes and states by steps are Kaplan-Meier's, also after few events among heavy clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
AGES = [0.005, 0.02, 0.1, 0.3, 0.6]


def centres():
    """One holds most of the units, and the first to fall ill. Nobody dies before age 1."""
    rng, centre = np.random.default_rng(0), np.repeat(np.arange(6), [75, 15, 10, 10, 5, 5])
    ill, dead = np.r_[0.01, 0.03 + rng.exponential(3, 119)], 1 + rng.exponential(4, 120)
    why = np.select([np.minimum(ill, dead) > 3, ill < dead], ["well", "ill"], "dead")
    return pd.DataFrame({"t": np.minimum(ill, dead).clip(max=3), "why": why, "c": centre, "id": range(120)})


def states(data, more, moves, later=None, **options):
    rows = pd.concat([data.assign(t=0.0, why="well"), data, later])
    return js.multistate(f"State(t, why, id=id) ~ 1{more}", rows, transitions=moves, exact="all", **options)


@pytest.mark.parametrize("more", ["", " + cluster(c)"])
def test_until_another_cause_strikes_all_ways_give_kaplan_meiers_band(more):
    data = centres()
    expected = np.array(js.kaplan_meier(f"Surv(t, why != 'well') ~ 1{more}", data).band("incidence", AGES))
    cause = js.competing_risks(f"Surv(t, why) ~ 1{more}", data, censored="well").cause("ill")
    fit = states(data, more, {"well": ["ill", "dead"]})
    assert_allclose(cause.band("incidence", AGES), expected, rtol=1e-3, atol=1e-9)
    assert_allclose(fit.state("ill").band("occupancy", AGES), expected, rtol=1e-3, atol=1e-9)
    for band in (fit.band("survival", AGES), fit.state("well").band("occupancy", AGES)):
        assert_allclose(1 - np.array(band)[[0, 2, 1]], expected, rtol=1e-3, atol=1e-9)
    most = expected[2, 1]
    assert (
        most < 0.25 and cause.band("cumulative_hazard", 0.02)[2] < 1.2 * most and cause.band("quantile", 0.3)[1] > 0.3
    )
    assert max(cause.band("time_lost", 0.02)[2], fit.state("ill").band("time_in", 0.02)[2]) < 1.001 * most * 0.02


@pytest.mark.parametrize("model", [None, js.cox])
@pytest.mark.parametrize("after", ["dead", "well"])
def test_one_event_in_a_heavy_centre_does_not_fill_a_state_that_can_be_left(after, model):
    data = centres()
    later = data.query("why == 'ill'").assign(t=lambda rows: rows.t + 1, why=after)
    fit = states(data, " + cluster(c)", {"well": ["ill", "dead"], "ill": [after]}, later, model=model)
    first = (model or js.kaplan_meier)("Surv(t, why != 'well') ~ 1 + cluster(c)", data).band("incidence", 0.02)[2]
    uppers = fit.state("ill").band("occupancy", 0.02)[2], 1 - fit.state("well").band("occupancy", 0.02)[1]
    assert_allclose(uppers, [first, first], rtol=0.1)  # later events, which tighten the limits, differ
