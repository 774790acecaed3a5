"""Events at time 0 in Cox's model and under competing risks, against R's survival and cmprsk."""

import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import from_day_zero

import jaxsurv as js

SURV, CAUSES, NEW = "Surv(time, event) ~ ", "Surv(time, cause) ~ ", {"x": [1], "arm": [1]}


def test_cox():
    fit = js.cox(SURV + "x + arm", from_day_zero())
    assert_allclose([fit.coef, fit.se], [[0.087729556, -0.121608573], [0.20152836, 0.38680743]], rtol=1e-6)
    assert_allclose(fit.residuals()[[0, 9, 18]], [-0.071602224, 0.950060115, 0.949459924], rtol=1e-6)
    assert_allclose(fit.survival([0, 3], NEW), [[0.93312413, 0.69143387]], rtol=1e-6)
    later = js.cox("Surv(time + 1, event) ~ x + arm", from_day_zero())
    assert_allclose(fit.band("survival", [0, 3], NEW), later.band("survival", [1, 4], NEW))
    assert_allclose(fit.score("Surv(time, event)", from_day_zero())["concordance"], 0.4869403, rtol=1e-6)
    with pytest.warns(js.DataWarning, match="changes with time"):
        assert_allclose(fit.test_proportional_hazards()["statistic"], [5.82947415, 0.23227646, 6.19666342], rtol=1e-6)
    assert fit.average(from_day_zero()).quantile(0.01) == 0
    assert fit.plot("loglog", Figure().subplots()).get_xlim()[0] > 0.5


def test_a_frailty_only_shifts_with_the_times():
    fit, later = (js.cox(f"Surv(time + {shift}, event) ~ x + frailty(site)", from_day_zero()) for shift in (0, 1))
    assert_allclose(fit.survival([0, 3], NEW), later.survival([1, 4], NEW))
    assert_allclose(fit.survival(3, NEW, given=0.5), later.survival(4, NEW, given=1.5))


def test_aalen_johansen_and_grays_test():
    assert_allclose(
        js.competing_risks(CAUSES + "1", from_day_zero(), censored=0).cause(1).incidence([0, 3]),
        [0.025, 0.1855291],
        rtol=1e-6,
    )
    by_arm = js.competing_risks(CAUSES + "arm", from_day_zero(), censored=0)
    assert_allclose(by_arm.cause(1).compare().statistic, 0.0605088901, rtol=1e-6)


def test_fine_gray():
    fit = js.fine_gray(CAUSES + "x + arm", from_day_zero(), cause=1, censored=0)
    assert_allclose(fit.coef, [0.33423406, -0.14665357], rtol=1e-6)  # coxph on the rows of finegray
    later = js.fine_gray("Surv(time + 1, cause) ~ x + arm", from_day_zero(), cause=1, censored=0)
    assert_allclose(fit.band("incidence", [0, 3], NEW), later.band("incidence", [1, 4], NEW))


def test_causes_with_cox_models():
    fit = js.competing_risks(CAUSES + "x", from_day_zero(), censored=0, model=js.cox, ties="breslow")
    assert_allclose(fit.cause(1).incidence([0, 3], NEW), [[0.020559413, 0.151102003]], rtol=1e-6)
    assert_allclose(fit.survival([0, 3], NEW), [[0.92845873, 0.68849462]], rtol=1e-6)


def test_a_cause_without_events_at_zero():
    data = from_day_zero().query("time > 0 or cause != 1")
    fit, later = (js.competing_risks(f"Surv(time + {by}, cause) ~ x", data, censored=0, model=js.cox) for by in (0, 1))
    assert_allclose(fit.cause(1).incidence([0, 3], NEW), later.cause(1).incidence([1, 4], NEW))


def test_smooth_causes_refuse_them():
    with pytest.raises(js.DataError, match="time puts an event at time 0"):
        js.competing_risks(CAUSES + "x", from_day_zero(), censored=0, model=js.spline_hazard)
