"""Questions about subjects do not count their spells, and those about a cause need the other causes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

SPELLS = "Surv(start, stop, status, id=patient) ~ "


@pytest.fixture(scope="module")
def heart():
    return js.datasets.load("heart_transplant")


@pytest.mark.parametrize("columns", [["patient", "age"], ["age"]])
def test_an_average_counts_each_subject_once(heart, columns):
    fit = js.cox(SPELLS + "age", heart)
    expected = fit.survival([100, 500], heart.drop_duplicates("patient")).mean(axis=0)
    assert_allclose(fit.average(heart[columns]).survival([100, 500]), expected)


@pytest.mark.parametrize("formula", [SPELLS + "age + transplanted", "Surv(start, stop, status) ~ age"])
def test_an_average_refuses_spells_that_it_cannot_join(heart, formula):
    fit, first = js.cox(formula, heart), heart.drop_duplicates("patient")
    with pytest.raises(js.DataError, match="one row for each subject"):
        fit.average(heart)
    assert_allclose(fit.average(first).survival(100), fit.survival(100, first).mean())


def test_late_entry_at_whole_ages_makes_no_spells():
    rng = np.random.default_rng(0)
    entry = rng.integers(1, 6, 400) * (rng.random(400) < 0.2)
    data = pd.DataFrame({"entry": entry, "exit": entry + rng.integers(1, 6, 400), "x": rng.normal(size=400)})
    fit = js.cox("Surv(exit, entry=entry) ~ x", data)
    assert_allclose(fit.average(data).survival(3), fit.survival(3, data).mean())


def test_a_forecast_refuses_several_rows_of_a_subject(heart):
    with pytest.raises(js.DataError, match="patient repeats in rows"):
        js.parametric_aft(SPELLS + "age", heart).forecast(10, heart, given="stop")


@pytest.fixture(scope="module")
def causes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": rng.weibull(2, 150), "x": rng.normal(size=150), "why": rng.integers(0, 3, 150)})
    return data.assign(relapsed=(data.why == 1).astype(int))


@pytest.mark.parametrize("is_fine_gray", [True, False])
def test_a_cause_is_not_judged_without_the_others(causes, is_fine_gray):
    if is_fine_gray:
        fit = js.fine_gray("Surv(t, why) ~ x", causes, cause=1, censored=0)
    else:
        fit = js.competing_risks("Surv(t, why) ~ x", causes, censored=0, model=js.cox).cause(1)
    for event, data in [("why == 1", causes), ("relapsed", causes), ("why", causes.assign(why=causes.relapsed))]:
        with pytest.raises(js.DataError, match="cause 2 would pass for censoring"):
            fit.performance(f"Surv(t, {event})", data, 1)
    with pytest.raises(js.DataError, match="cause 2 would pass for censoring"):
        fit.plot("calibration", newdata=causes, times=1, response="Surv(t, why == 1)")
    with pytest.raises(js.DataError, match="censored= names 2"):
        fit.performance("Surv(t, why)", causes, 1, censored=[0, 2])
    with pytest.raises(js.DataError, match=r"competing_risks.*performance"):
        fit.score("Surv(t, why == 1)", causes, 1)
    with pytest.warns(js.DataWarning, match="events"):  # a few rows may lack the other cause by chance
        assert np.isfinite(fit.performance("Surv(t, why)", causes.query("why < 2")[:12]).loc["concordance", "estimate"])
