"""The limits of transitions and causes that share a fit."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js
from jaxsurv.curves import states
from jaxsurv.errors import heard
from jaxsurv.fit.states.solver import SharedRows

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

ILLNESS = {"well": ["ill", "dead"], "ill": ["dead"]}


def visits(subjects, seed):
    """Illness is found at yearly visits. Few die without it, and those last seen well may have gone either way."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        x, z, _ = subject % 2, rng.normal(), rng.integers(4)
        ill = 6 * (rng.exponential() / np.exp(0.5 * x + 0.4 * z)) ** (1 / 1.4)
        dead = 12 * rng.exponential() ** (1 / 1.2)
        if ill < dead:
            dead = ill + rng.exponential(4) / np.exp(0.3 * x)
        end, ages = min(rng.uniform(3, 9), dead), np.r_[0, np.arange(1, 20) + rng.uniform(-0.3, 0.3, 19)]
        rows += [(subject, age, "ill" if age > ill else "well", x, z) for age in ages[ages < end]]
        rows.append((subject, end, "dead" if end == dead else None, x, z))
    return pd.DataFrame(rows, columns=["id", "t", "state", "x", "z"])


def causes(group, seed, sd):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, len(group))
    relapse = 8 * (rng.exponential(1, len(x)) / np.exp(rng.normal(0, sd, group.max() + 1)[group] + 0.5 * x)) ** 1.3
    time = np.minimum(relapse, 15 * rng.exponential(1, len(x)) ** 0.7)
    outcome = np.where(time > 6, "censored", np.where(time == relapse, "relapse", "death"))
    return pd.DataFrame({"t": time.clip(max=6), "outcome": outcome, "x": x, "group": group})


@pytest.mark.parametrize("model", [js.parametric_aft, js.spline_hazard])
def test_draws_of_a_rare_transition_keep_the_survival_that_was_seen(model):
    data, new = visits(150, 7), {"x": [1]}
    fit = js.multistate("State(t, state, id=id) ~ x", data, transitions=ILLNESS, exact=["dead"], model=model)
    seen = js.kaplan_meier("Surv(t, state == 'dead') ~ x", data.drop_duplicates("id", keep="last").fillna("alive"))
    drawn = fit.sample(method="laplace").band("survival", [4], new)
    np.testing.assert_allclose(drawn[1:], seen.band("survival", [4], new)[1:], atol=0.04)


def test_a_hazard_that_narrows_to_a_spike_is_held_soon_and_alone(monkeypatch):
    passes, derivatives = [], SharedRows.derivatives
    monkeypatch.setattr(SharedRows, "derivatives", lambda *args: passes.append(1) or derivatives(*args))
    with heard() as said:
        js.multistate(
            "State(t, state, id=id) ~ x + z",
            visits(50, 104),
            transitions=ILLNESS,
            exact=["dead"],
            model=js.parametric_aft,
        )
    held = [line for line in "\n".join(said).splitlines() if "weak prior" in line]
    assert len(held) == 1 and "well -> dead" in held[0]
    assert len(passes) < 100


def test_an_average_over_many_groups_needs_few_stretches_for_its_errors(monkeypatch):
    data = causes(np.arange(80) // 2, 0, 1.5)
    terms = {"relapse": "x + frailty(group)"}
    fit = js.competing_risks("Surv(t, outcome) ~ x", data, censored="censored", model=js.parametric_aft, terms=terms)
    cells, exponential = [], states._exponential
    monkeypatch.setattr(states, "_exponential", lambda *args: cells.append(args[1].size) or exponential(*args))
    band = fit.cause("relapse").average(data).band("incidence", [1, 5])
    few = sum(cells)
    monkeypatch.setattr(states, "_MANY_CURVES", np.inf)
    np.testing.assert_allclose(band, fit.cause("relapse").average(data).band("incidence", [1, 5]), rtol=1e-3)
    assert sum(cells) - few > 2 * few


def test_a_cause_with_a_frailty_among_few_clusters_has_the_limits_of_its_own_cox_model():
    data = causes(np.arange(400) // 10, 1, 0.7)
    data["site"] = np.minimum(data["group"] // 4, 5)
    side, new = "x + frailty(group) + cluster(site)", {"x": [1]}
    both = js.competing_risks(f"Surv(t, outcome) ~ {side}", data, censored="censored", model=js.cox)
    alone = js.cox(f"Surv(t, outcome == 'relapse') ~ {side}", data)
    np.testing.assert_allclose(
        both.cause("relapse").band("cumulative_hazard", [2, 5], new), alone.band("cumulative_hazard", [2, 5], new), 1e-3
    )
