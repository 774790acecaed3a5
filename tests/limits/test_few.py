"""Limits after few events, or none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js

NEAR, FAR = {"x": [0.1]}, {"x": [0.8]}


def spared() -> pd.DataFrame:
    """No unit with a small x fails."""
    rng = np.random.default_rng(4)
    x, life, end = rng.uniform(size=60), rng.exponential(10, 60), rng.uniform(4, 8, 60)
    columns = {"t": np.minimum(life, end), "e": (life <= end) & (x > 0.45), "x": x, "g": x < 0.45}
    return pd.DataFrame({**columns, "w": rng.uniform(0.99, 1.01, 60), "k": np.arange(60) % 20})


@pytest.mark.parametrize(("term", "weights"), [("", None), ("", "w"), (" + cluster(k)", None)])
def test_a_kernels_limits_are_wide_where_only_distant_units_fail(term, weights):
    data = spared()
    fit = js.kernel_turnbull("Surv(t, e) ~ x" + term, data, weights=weights)
    bound = 0.025 ** (1 / data.g.sum())  # what all those units together could show
    assert fit.survival([3], NEAR).item() > 0.99
    assert 0.1 < fit.band("survival", [3], NEAR)[1].item() < bound
    assert 0.3 < fit.band("mean", [3], NEAR)[1].item() < 3 * bound
    assert fit.band("quantile", [0.05], NEAR)[1].item() == 0
    assert 0.1 < fit.average(data[data.x < 0.15]).band("survival", [3])[1].item() < bound
    assert fit.contrast("survival", [2], NEAR, FAR).to_numpy()[0, -1] > 0.05


@pytest.mark.parametrize("estimator", [js.local_linear, js.nbu])
def test_an_average_of_groups_without_events_allows_for_one(estimator):
    data = pd.DataFrame({"t": np.tile(np.linspace(5, 9, 20), 2), "e": 1, "g": np.repeat(["a", "b"], 20)})
    options = {"horizon": 6} if estimator is js.nbu else {"bandwidth": 1.0}
    average = estimator("Surv(t, e) ~ g", data, **options).average(data)
    assert_allclose(average.band("survival", [2])[1], 0.025 ** (1 / 40), rtol=1e-6)
    assert_allclose(average.band("mean", [2])[1], 2 * 0.025 ** (1 / 40), rtol=1e-6)


def test_stutes_early_limits_are_near_the_exact_ones():
    life = stats.expon.ppf((np.arange(60) + 0.5) / 60)
    fit = js.stute_aft("Surv(t, e) ~ 1", {"t": life, "e": np.ones(60)}, draws=20)
    events = np.array([1, 2, 3])
    ages = stats.expon.ppf(events / 60)
    lower = fit.band("survival", ages)[1]
    assert_allclose(1 - lower, stats.beta.ppf(0.975, events + 1, 60 - events), rtol=0.15)
    assert_allclose(fit.band("quantile", 1 - lower)[1], ages, rtol=0.01)
    assert fit.band("quantile", [0.01])[1].item() == 0


def test_a_hazard_with_one_event_at_the_windows_edge_is_not_known_better_than_with_none():
    data = {"t": np.r_[2.0, np.full(49, 10.0)], "e": np.r_[1, np.zeros(49)]}
    upper = js.local_linear("Surv(t, e) ~ 1", data, bandwidth=1.0).band("hazard", [2.49, 5])[2]
    assert_allclose(upper[1], -np.log(0.025) / (49 * 2))
    assert upper[0] >= upper[1]


@pytest.mark.parametrize("estimator", [js.kaplan_meier, js.nbu, js.local_linear, js.turnbull])
def test_a_mean_with_one_event_just_before_its_horizon_is_not_known_better_than_with_none(estimator):
    data = {"t": np.r_[0.99, np.linspace(2, 9, 39)], "e": np.ones(40)}
    fit = estimator("Surv(t, e) ~ 1", data)
    before = fit.band("incidence", [0.5])[2]  # the bound for no event
    assert_allclose(fit.band("time_lost", [1])[2], before, rtol=0.1)
