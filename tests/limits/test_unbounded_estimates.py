"""An estimate that is infinite must leave the other answers, and its own near limit, as the likelihood has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsurv as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")


@pytest.mark.parametrize(("estimator", "tolerance"), [(js.parametric_aft, 0.01), (js.spline_hazard, 0.05)])
def test_a_category_without_events_leaves_the_others_alone(estimator, tolerance):
    """No motor failed at 150 degrees. At the maximum those rows have a likelihood of 1."""
    motors = js.datasets.load("motor_insulation")
    formula, hot = "Surv(hours, failed) ~ C(celsius)", {"celsius": [170, 220]}
    whole, without = (estimator(formula, rows) for rows in (motors, motors.query("celsius > 150")))
    assert_allclose(whole.quantile([0.1, 0.5], hot), without.quantile([0.1, 0.5], hot), rtol=tolerance)


@pytest.mark.parametrize("seed", [0, 4, 5])
def test_an_infinite_mean_has_a_finite_lower_limit_if_a_finite_one_fits(seed):
    life = np.random.default_rng(seed).weibull(0.9, 70)
    data = {"t": life.clip(max=0.2), "e": life < 0.2}
    falling, constant = (js.parametric_aft("Surv(t, e) ~ 1", data, family=name) for name in ("gompertz", "exponential"))
    assert falling.loglik - constant.loglik < 1.92
    estimate, lower, _ = map(np.ravel, falling.band("mean", [0.2, np.inf]))
    assert estimate[1] == np.inf and lower[0] <= lower[1] < constant.mean().item()
