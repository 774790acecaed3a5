"""After late entries a hazard may fall like 1/t, where an AFT model's scale runs away. The limit is a power law."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsurv as js
from jaxsurv.errors import heard

STATE, MOVES, ZERO = "State(time, state, id=id) ~ x", {"well": ["ill"], "ill": ["dead"]}, {"x": [0]}


def lifetimes(n, seed=0):
    """The hazard is 2^x t^-1.2, which falls faster than any Weibull's."""
    rng = np.random.default_rng(seed)
    entry, x = rng.uniform(1, 10, n), np.arange(n) % 2
    time = np.maximum(entry**-0.2 - 0.2 * rng.exponential(size=n) / 2**x, 1e-9) ** -5
    return pd.DataFrame({"entry": entry, "time": np.minimum(time, entry + 20), "event": time < entry + 20, "x": x})


def powers(data):
    """For each x, the maximum likelihood estimate of c in the hazard c / t."""
    return (data.event.groupby(data.x).sum() / np.log(data.time / data.entry).groupby(data.x).sum()).to_numpy()


def histories(data):
    """Everybody falls ill at the entry."""
    last = data.assign(state=np.where(data.event, "dead", "ill"))
    rows = pd.concat([data.assign(time=0.0, state="well"), data.assign(time=data.entry, state="ill"), last])
    return rows.reset_index(names="id")


@pytest.mark.parametrize(("family", "n"), [("weibull", 400), ("weibull", 6000), ("lognormal", 400)])
def test_predictions_after_entry_are_the_power_laws(family, n):
    data = lifetimes(n)
    with pytest.warns(js.DataWarning, match="falls like 1/t"):
        fit = js.parametric_aft("Surv(entry, time, event) ~ x", data, family=family)
    power, events = powers(data), data.event.groupby(data.x).sum()
    assert_allclose(fit.survival(10, {"x": [0, 1]}, given=5).ravel(), 0.5**power, atol=0.005)
    ratio = fit.contrast("hazard", 8, {"x": [1]}, ZERO, ratio=True).iloc[0, :3]
    margins = np.array([0, -1.96, 1.96]) * np.sqrt((1 / events).sum())
    assert_allclose(ratio, power[1] / power[0] * np.exp(margins), rtol=0.02)


def test_the_log_logistic_reaches_the_power_law_by_its_location():
    data = lifetimes(800).query("x == 0")
    with pytest.warns(js.DataWarning, match="falls like 1/t"):
        fit = js.parametric_aft("Surv(entry, time, event) ~ 1", data, family="loglogistic")
    assert_allclose(fit.survival(10, given=5), 0.5 ** powers(data), atol=0.005)


def test_a_dated_transition_keeps_its_falling_hazard():
    data = lifetimes(400)
    with pytest.warns(js.DataWarning, match="ill -> dead: After the late entries"):
        fit = js.multistate(STATE, histories(data), transitions=MOVES, exact="all", model=js.parametric_aft)
    staying = fit.state("ill", start="ill").occupancy(10, ZERO, given=5)
    assert_allclose(staying.item(), 0.5 ** powers(data)[0], atol=0.005)

    def flow(time, shares):
        onset, death = (fit.transition(*pair).hazard(time, ZERO).item() for pair in fit.transitions)
        return [-onset * shares[0], onset * shares[0] - death * shares[1]]

    from_birth = solve_ivp(flow, (1e-3, 8), [1, 0], rtol=1e-6, atol=1e-9).y[1, -1]
    assert_allclose(fit.state("ill").occupancy(8, ZERO).item(), from_birth, rtol=1e-3)


def recoveries(seed):
    """Six visits each. Illness comes at the rate 0.25, and recovery at 1.5^(1 + x) / t."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(250):
        time, is_ill, x = rng.uniform(1, 3), rng.integers(2), subject % 2
        for visit in time + 2.5 * np.arange(6):
            while True:
                wait = rng.exponential()
                time = min(time * np.exp(wait / 1.5 ** (1 + x)) if is_ill else time + wait / 0.25, visit)
                if time == visit:
                    break
                is_ill = 1 - is_ill
            rows.append((subject, visit, ["well", "ill"][is_ill], x))
    return pd.DataFrame(rows, columns=["id", "time", "state", "x"])


@pytest.mark.parametrize("seed", [6, 8])  # only the joint fit runs away; the stand-in rows' does too
def test_so_does_one_that_is_found_at_visits(seed):
    moves = {"well": ["ill"], "ill": ["well"]}
    with heard() as said:
        fit = js.multistate(STATE, recoveries(seed), transitions=moves, exact=[], model=js.parametric_aft)
    assert len(said) == 1 and said[0].count("prior") == 1 and "ill -> well: After the late entries" in said[0]
    _, lower, upper = fit.transition("ill", "well").band("hazard", [3, 12], ZERO)
    assert ((lower < [0.5, 0.125]) & (upper > [0.5, 0.125]) & (upper < 2 * lower)).all()
