"""A group without events, against the Poisson count that it would have had at the others' rate."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

A, B = {"make": ["A"]}, {"make": ["B"]}


def fleet(makes="AB", n=800):
    """All makes are watched to age 10. B never fails, and the others at the rate 0.02."""
    lives = -50 * np.log1p(-(np.arange(n) + 0.5) / n)
    units = pd.concat([pd.DataFrame({"t": lives * (np.inf if make == "B" else 1), "make": make}) for make in makes])
    return units.assign(t=units["t"].clip(upper=10), e=units["t"] < 10)


def deviance(units):
    """That of one constant rate for all, against one for each make."""
    sums = units.groupby("make")[["e", "t"]].sum().query("e > 0")
    return 2 * sums["e"] @ np.log(sums["e"] / sums["t"] * units["t"].sum() / units["e"].sum())


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.spline_hazard, js.mixture_aft, js.cox])
def test_its_effect_is_clear_and_its_risk_is_bounded(estimator):
    units = fleet()
    fit = estimator("Surv(t, e) ~ make", units)
    contrast = fit.contrast("survival", [9], B, A).iloc[0]
    p_values = [fit.terms()["p_value"]["make"], fit.summary().table["p_value"].filter(like="make").item()]
    shares = norm.isf(np.array([*p_values, contrast["p_value"]]) / 2) ** 2 / deviance(units)
    least = 0.5 if estimator is js.mixture_aft else 0.95  # whose shape takes up some of a difference in scale
    assert ((least < shares) & (shares < 1.05)).all()
    assert 0.12 < contrast["lower"] < 1 - np.exp(-0.18) < contrast["upper"] < 0.21
    assert 0.3 < 800 * fit.band("incidence", [9], B)[2].item() < 8
    lower, upper = fit.effect("make", ["B"], "A").iloc[0, 1:]
    assert upper < 0.05 or lower > 5


def test_a_term_of_several_levels():
    units = fleet("ABC", 200)
    p_value = js.cox("Surv(t, e) ~ make", units).terms()["p_value"]["make"]
    assert chi2.isf(p_value, 2) == pytest.approx(deviance(units), rel=0.1)


def test_a_small_group_without_events_shows_nothing():
    units = fleet().iloc[:803]
    assert js.spline_hazard("Surv(t, e) ~ make", units).terms()["p_value"]["make"] > 0.2


def test_each_cause_has_the_same_test_in_the_table_of_all():
    units = fleet(n=300)
    units["cause"] = np.where(units["e"], np.resize(["wear", "leak"], len(units)), "none")
    fit = js.competing_risks("Surv(t, cause) ~ make", units, censored="none", model=js.cox)
    row = fit.summary().table.loc["wear: make[T.B]"]
    assert chi2.isf(row["p_value"], 1) == pytest.approx(deviance(units.assign(e=units["cause"] == "wear")), rel=0.1)
    assert row["97.5%"] == pytest.approx(fit.cause("wear").hazard_ratios()["upper"].item()) and row["97.5%"] < 0.2


def test_the_report_names_the_difference():
    assert "differs by make (p < 0.001)" in str(js.report(fleet(n=300), "Surv(t, e) ~ make", horizons=[1]))
