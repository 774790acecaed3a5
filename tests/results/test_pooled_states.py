"""Pooled fits of several states, against Rubin's rules by hand."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from states import ILLNESS, RECOVERY, simulate, transitions

import jaxsurv as js
from jaxsurv.errors import unheard

FORMULA, ONE, OTHER = "State(time, state, id=id) ~ a", {"a": [1]}, {"a": [0]}
DATA = simulate(ILLNESS, 200, np.random.default_rng(1), exact=["well", "ill", "dead"])
IMPUTED = [DATA.assign(a=DATA.a.where(DATA.id % 8 != at, 1 - DATA.a)) for at in range(3)]
dated = partial(js.multistate, FORMULA, transitions=transitions(ILLNESS), exact="all")


@pytest.fixture(scope="module", params=[None, js.cox, js.parametric_aft])
def fits(request):
    return [dated(data, model=request.param) for data in IMPUTED]


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def rubin(bands):
    """From each fit's estimate and limits."""
    estimates, *limits = np.reshape(bands, (3, 3)).T
    between = estimates.var(ddof=1) * 4 / 3
    total = np.mean(((limits - estimates) / 1.959964) ** 2, axis=1) + between
    below, above = stats.t.ppf(0.975, 2 * (total / between) ** 2) * np.sqrt(total)
    return estimates.mean() + np.array([0, -below, above])


def test_a_state(fits, tmp_path):
    js.pool(fits).save(tmp_path / "pool.json")
    pooled = js.load(tmp_path / "pool.json")
    ill, each = pooled.state("ill"), [fit.state("ill") for fit in fits]
    by_hand = rubin([np.log(-np.log1p(-np.array(state.band("occupancy", 4, ONE)))) for state in each])
    assert_allclose(np.ravel(ill.band("occupancy", 4, ONE)), -np.expm1(-np.exp(by_hand)), rtol=1e-4)
    assert_allclose(pooled.state("dead").occupancy(4, ONE), 1 - pooled.survival(4, ONE))
    assert_allclose(ill.time_in([2, 4], ONE), stats.gmean([state.time_in([2, 4], ONE) for state in each]))
    difference = ill.contrast("time_in", 4, ONE, OTHER).iloc[0]
    assert_allclose(difference.estimate, (ill.time_in(4, ONE) - ill.time_in(4, OTHER)).item())
    assert difference.lower < difference.estimate < difference.upper
    averages = [state.average(data).occupancy(4) for state, data in zip(each, IMPUTED, strict=True)]
    assert_allclose(ill.average(IMPUTED).occupancy(4), np.mean(averages), atol=1e-3)
    assert_allclose(pooled.average(IMPUTED).state("ill").occupancy(4), ill.average(IMPUTED).occupancy(4))
    assert (pooled.state("well").band("time_in", [0.01, 0.1], ONE)[2] <= [0.01, 0.1]).all()


def test_a_transition(fits):
    pooled = js.pool(fits)
    onset, each = pooled.transition("well", "ill"), [fit.transition("well", "ill") for fit in fits]
    assert_allclose(onset.cumulative_hazard(4, ONE), stats.gmean([one.cumulative_hazard(4, ONE) for one in each]))
    if hasattr(fits[0], "loglik"):
        coefs, errors = np.array([[one.coef["a"], one.se["a"]] for one in each]).T
        assert_allclose(onset.se["a"], np.sqrt(np.mean(errors**2) + coefs.var(ddof=1) * 4 / 3))
        assert_allclose(onset.summary().table.loc["a", "coef"], pooled.coef["well -> ill: a"])
        assert onset.terms().loc["a", "p_value"] == pooled.wald_tests().loc["well -> ill: a", "p_value"]


def test_plots_draw_the_answers(fits):
    times, pooled = [1, 2, 4], js.pool(fits)
    for result in (fits[0], pooled):
        ill, draw = result.state("ill"), partial(result.state("ill").plot, newdata=ONE, times=times)
        assert_allclose(draw("time_in").lines[0].get_ydata(), ill.time_in(times, ONE)[0])
        gained = ill.contrast("time_in", times, ONE, OTHER).estimate
        assert_allclose(draw("time_in", versus=OTHER).lines[0].get_ydata(), gained)
    together = pooled.plot("occupancy", newdata=ONE, times=times, start="ill", given=1)
    assert_allclose(together.lines[2].get_ydata(), pooled.state("dead", start="ill").occupancy(times, ONE, given=1)[0])
    assert len(pooled.plot(times=times)) == 2 and pooled.summary().facts["Subjects"] == "200"
    onset = pooled.transition("well", "ill")
    drawn = onset.plot("cumulative_hazard", newdata=ONE, times=times).lines[0].get_ydata()
    assert_allclose(drawn, onset.cumulative_hazard(times, ONE)[0])


@pytest.mark.parametrize(
    ("one", "other", "difference"),
    [
        ({"model": js.parametric_aft}, {"exact": ["dead"]}, "exact states"),
        ({}, {"transitions": transitions(RECOVERY)}, "transitions"),
        ({}, {"transitions": {"ill": ["dead"], "well": ["ill", "dead"]}}, "first state"),
        ({"model": js.cox}, {"ties": "efron"}, "options for well -> ill"),
        ({"model": js.parametric_aft}, {"family": "lognormal"}, "options for well -> ill"),
    ],
)
def test_other_models_are_refused(one, other, difference):
    with unheard(), pytest.raises(js.DataError, match=f"differ in their {difference}"):
        js.pool([dated(DATA, **one), dated(DATA, **one | other)])


def test_fits_of_one_lifetime_have_no_states():
    fit = js.kaplan_meier("Surv(time, status) ~ 1", js.datasets.load("lung"))
    with pytest.raises(js.DataError, match="Only whole fits of multistate"):
        js.pool([fit, fit]).state("ill")
