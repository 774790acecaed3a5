"""Copies of a unit inside its cluster add no evidence against events in a group that has none."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")

RARE, OTHERS = {"rare": [1]}, {"rare": [0]}
FORMULA = "Surv(t, e) ~ rare + cluster(id)"
REGRESSIONS = [js.parametric_aft, partial(js.cox, ties="breslow")]


def patients(rare=4, n=120):
    rng = np.random.default_rng(0)
    life, end = np.where(np.arange(n) < rare, np.inf, rng.exponential(10, n)), rng.uniform(3, 8, n)
    return pd.DataFrame({"t": np.minimum(life, end), "e": life < end, "rare": 1 * np.isinf(life), "id": range(n)})


def effect(fit):
    return fit.summary().to_frame().loc["rare", ["coef", "p_value", "2.5%", "97.5%"]].to_numpy(float)


@pytest.mark.parametrize("estimator", REGRESSIONS)
@pytest.mark.parametrize("rare", [4, 14])
def test_whole_weights_change_neither_a_held_effect_nor_its_test(estimator, rare):
    data = patients(rare)
    once, many = (estimator(FORMULA, data.assign(w=w), weights="w") for w in (1, 100))
    assert_allclose(effect(many), effect(once), rtol=0.01)


@pytest.mark.parametrize("estimator", [*REGRESSIONS, js.spline_hazard])
def test_nor_do_rows_that_are_nearly_copies(estimator):
    data = patients(8)
    copies = pd.concat([data.assign(t=data.t * (1 + k / 1000)) for k in range(10)])
    assert_allclose(*(effect(estimator(FORMULA, rows))[1] for rows in (data, copies)), rtol=0.3)


@pytest.mark.parametrize("estimator", REGRESSIONS)
def test_copies_of_the_group_alone_do_not_make_it_significant(estimator):
    data = patients(3)
    assert effect(estimator(FORMULA, data, weights=1 + 99 * data.rare))[1] > 0.05


@pytest.mark.parametrize("estimator", REGRESSIONS)
def test_independent_units_of_a_cluster_still_count(estimator):
    """Three clusters of ten have no events, where about twelve were expected."""
    data = patients(30, 600).assign(id=lambda d: d.id // 10)
    assert effect(estimator(FORMULA, data))[1] < 0.02


@pytest.mark.parametrize("estimator", [js.kaplan_meier, js.turnbull])
@pytest.mark.parametrize("copies", [1, 10])
def test_a_step_curve_keeps_the_binomial_bound_of_its_patients(estimator, copies):
    fit = estimator(FORMULA, patients().assign(w=copies), weights="w")
    assert_allclose(fit.band("incidence", [2.9], RARE)[2], 1 - 0.025 ** (1 / 4))
    contrast = fit.contrast("incidence", [2.9], RARE, OTHERS).iloc[0]
    assert contrast.upper > 0.2 and contrast.p_value > 0.2
