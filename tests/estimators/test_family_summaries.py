import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung
from scipy import optimize

import jaxsurv as js


def figures(fact):
    return [float(number) for number in re.findall(r"-?[\d.]+(?:e[-+]\d+)?", fact.replace("95%", "").replace(",", ""))]


@pytest.mark.parametrize(
    "family", ["weibull", "exponential", "lognormal", "loglogistic", "gamma", "gengamma", "gompertz"]
)
def test_a_summary_shows_the_familys_parameters(family):
    fit = js.parametric_aft("Surv(time, status) ~ sex", lung(), family=family)
    summary, usual = fit.summary(), fit.parameters({"sex": [2]}).iloc[0]
    for name in usual.index[::3]:
        label = "Shape q" if name == "q" else name.capitalize()
        fact = summary.facts.get(label) or summary.facts[f"{label} (sex = 2)"]
        assert_allclose(figures(fact), usual[[name, f"{name}_lower", f"{name}_upper"]], rtol=6e-4)
        if name in summary.table.index:
            assert_allclose(summary.table.loc[name, "coef"], usual[name])


def test_the_gompertz_shape_is_the_slope_of_the_log_hazard():
    time, event = lung()[["time", "status"]].to_numpy().T

    def minus_profile(shape):
        return event.sum() * np.log((np.expm1(shape * time) / shape).sum()) - shape * event @ time

    shape = optimize.minimize_scalar(minus_profile, bounds=(1e-5, 0.01), options={"xatol": 1e-10}).x
    fit = js.parametric_aft("Surv(time, status) ~ 1", lung(), family="gompertz")
    assert_allclose(figures(fit.summary().facts["Shape"])[0], shape, rtol=6e-4)
    assert_allclose(fit.summary().table.loc["growth", "coef"], shape * np.exp(fit.coef["Intercept"]), rtol=1e-5)


def test_a_summary_says_at_which_value_of_its_one_covariate_the_parameters_hold():
    fit = js.parametric_aft("Surv(time, status) ~ age", js.datasets.load("lung"), family="lognormal")
    assert fit.summary().facts["For a unit with"] == "age = 63"
