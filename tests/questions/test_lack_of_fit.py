import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

FORMULA = "Surv(time, event) ~ x"


def plateaus(x, shares):
    """Those who fail do so early, whatever x is. It only sets their share."""
    rng = np.random.default_rng(0)
    life = np.where(rng.random(len(x)) < shares, rng.lognormal(0, 0.7, len(x)), np.inf)
    end = rng.uniform(10, 60, len(x))
    return pd.DataFrame({"time": np.minimum(life, end), "event": life < end, "x": x})


def test_a_mixture_that_misses_a_groups_failures_says_so():
    x = np.arange(4000) % 8 == 0
    data = plateaus(x.astype(int), np.where(x, 0.5, 0.1))
    with pytest.warns(js.DataWarning, match="units with x = 0 have") as caught:
        fit = js.mixture_aft(FORMULA, data)
    expected = fit.cumulative_hazard(np.sort(data.time[~x]), {"x": [0]}).sum()
    assert f"have {data.event[~x].sum() / expected:.2g} times the failures" in str(caught[0].message)
    assert "times the failures" in " ".join(str(fit.summary()).split())
    cured = js.parametric_aft(FORMULA, data, family="lognormal", cure="x")
    assert cured.survival(10, {"x": [1]}) == pytest.approx(0.5, abs=0.07)


def test_so_does_one_that_misses_those_at_one_end_of_a_measurement():
    x = np.linspace(0, 1, 2001)
    with pytest.warns(js.DataWarning, match=r"units with x (up to 0\.25|from 0\.75) have"):
        js.mixture_aft(FORMULA, plateaus(x, 0.02 + 0.4 * x**2))


@pytest.mark.parametrize("seed", range(3))
def test_a_true_aft_model_with_two_modes_and_visits_is_quiet(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    life = np.exp(0.5 * x + rng.choice([0, 2], 1000) + rng.normal(0, 0.4, 1000))
    lower = np.floor(life).clip(0, 8)
    data = {"lower": lower, "upper": np.where(life < 8, lower + 1, np.inf), "x": x}
    assert js.mixture_aft("Interval(lower, upper) ~ x", data).coef["x"] == pytest.approx(0.5, abs=0.08)
