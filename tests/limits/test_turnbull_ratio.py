"""Likelihood-ratio limits of `turnbull` and `kernel_turnbull`, against closed forms and a plain optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed, units, visits
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv.limits import turnbull as turnbull_ratio

CHI = stats.chi2.ppf(0.95, 1)
VISITS = "Interval(lower, upper, entry=entry) ~ "


def test_exact_times_give_thomas_and_grunkemeiers_limits():
    data, age = units(40), 11
    time = np.sort(data["time"])
    at_risk = (40 - np.arange(40))[data.sort_values("time")["event"].to_numpy() * (time <= age) > 0]

    def deviance(shift):  # of the curve with `shift` more units in each risk set
        moved = stats.binom.logpmf(1, at_risk, 1 / (at_risk + shift))
        return 2 * (stats.binom.logpmf(1, at_risk, 1 / at_risk) - moved).sum() - CHI

    shifts = optimize.brentq(deviance, 1.01 - at_risk.min(), 0), optimize.brentq(deviance, 0, 1000)
    found = js.turnbull("Surv(time, event) ~ 1", data).band("survival", [age])[1:]
    assert_allclose(np.ravel(found), [np.prod(1 - 1 / (at_risk + shift)) for shift in shifts], rtol=1e-3)


def test_one_shared_visit_gives_the_binomial_ratio_and_says_little_of_other_ages():
    fit = js.turnbull(js.Interval([0, 5], [5, np.inf]), weights=[6, 14])
    _, lower, upper = fit.band("survival", [0, 3, 5, 8])
    at_visit = np.array([lower[2], upper[2]])
    assert_allclose(2 * (stats.binom.logpmf(14, 20, 0.7) - stats.binom.logpmf(14, 20, at_visit)), CHI, rtol=2e-3)
    assert_allclose([lower, upper], [[1, lower[2], lower[2], 0], [1, 1, upper[2], upper[2]]], atol=1e-3)


def test_without_a_failure_the_limit_is_where_none_has_a_chance_of_one_in_twenty():
    fit = js.turnbull(js.Surv([5], [0]), weights=[20])
    assert_allclose(np.ravel(fit.band("survival", [4])), [1, 0.05 ** (1 / 20), 1], rtol=1e-4)


def best_loglik(lower, upper, entry, weights, window, hazard=None):
    """The maximum over jumps at every age and in every gap, with their sum over a window held at `hazard`."""
    ages = np.unique(np.r_[entry, lower, upper[np.isfinite(upper)], window])
    ages = np.sort(np.r_[ages, (ages[1:] + ages[:-1]) / 2])
    inside = np.where(lower == upper, ages[:, None] == lower, (ages[:, None] > lower) & (ages[:, None] <= upper))
    survived, failed = (ages[:, None] > entry) & (ages[:, None] <= lower) & ~inside, np.isfinite(upper)
    held = 1.0 * ((ages > window[0]) & (ages <= window[1]))

    def loss(jumps):
        covered = jumps @ inside[:, failed] + 1e-12
        value = jumps @ survived @ weights - weights[failed] @ np.log(-np.expm1(-covered))
        return value, survived @ weights - inside[:, failed] @ (weights[failed] / np.expm1(covered))

    rule = [] if hazard is None else [optimize.LinearConstraint(held, hazard, hazard)]
    how = {"bounds": [(0, 20)] * len(ages), "constraints": rule, "options": {"maxiter": 500, "ftol": 1e-9}}
    return -optimize.minimize(loss, np.full(len(ages), 0.05), jac=True, method="SLSQP", **how).fun


def test_mixed_data_with_entry_lose_the_same_likelihood_at_both_limits(monkeypatch):
    monkeypatch.setattr(turnbull_ratio, "CUBE_ROOT", 1)
    lower, upper, entry, _, weights = mixed(20)
    fit = js.turnbull(js.Interval(lower, upper, entry=entry), weights=weights, robust=False)
    for window in ([0, 0.7], [0.45, 1.1]):
        limits = np.ravel(fit.band("cumulative_hazard", window[1:], given=window[0])[1:])
        lost = [fit.loglik - best_loglik(lower, upper, entry, weights, window, limit) for limit in limits]
        assert_allclose(lost, CHI / 2, rtol=5e-3)


def test_single_visits_get_the_critical_value_of_the_cube_root_rate():
    rng = np.random.default_rng(0)
    visit = np.sort(rng.uniform(0, 20, 120))
    failed = 10 * rng.weibull(2, 120) <= visit
    fit = js.turnbull(js.Interval(np.where(failed, 0, visit), np.where(failed, visit, np.inf)))
    for limit in np.ravel(fit.band("survival", [8])[1:]):
        # Banerjee and Wellner's constrained estimate: isotonic regression on each side, clipped at the limit.
        before, after = (optimize.isotonic_regression(1.0 * failed[side]).x for side in (visit <= 8, visit > 8))
        share = np.r_[np.minimum(before, 1 - limit), np.maximum(after, 1 - limit)]
        loglik = (special.xlogy(failed, share) + special.xlogy(~failed, 1 - share)).sum()
        assert 2.26 < 2 * (fit.loglik - loglik) < 2.6


def test_quantile_limits_are_where_the_band_crosses():
    fit = js.turnbull(VISITS + "1", visits(60))
    _, lower, upper = fit.band("quantile", [0.3, 0.6], given=2)
    for side, ages in ((1, lower), (2, upper)):
        before, after = (fit.band("survival", ages + step, given=2)[side] for step in (-1e-6, 1e-6))
        assert (before > [0.7, 0.4]).all() and (after <= [0.7, 0.4]).all()


def test_a_long_band_is_interpolated_closely(monkeypatch):
    fit, ages = js.turnbull(VISITS + "1", visits(120)), np.linspace(0, 20, 70)
    exact = np.array(fit.band("survival", ages))
    monkeypatch.setattr(turnbull_ratio, "WORK", 0)
    errors = np.abs(fit.band("survival", ages) - exact)[1:] / (exact[2] - exact[1]).mean()
    assert 0 < errors.mean() < 0.03 and errors.max() < 0.25


def test_a_boundless_kernel_gives_turnbulls_limits():
    data = visits(60)
    local = js.kernel_turnbull(VISITS + "x", data, bandwidth=1e9).band("survival", [4, 9], {"x": [1]})
    assert_allclose(np.squeeze(local), js.turnbull(VISITS + "1", data).band("survival", [4, 9]), atol=1e-4)


def test_at_the_edge_the_kernel_warns_once_and_its_band_allows_for_the_bias():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, 120)
    data = {"time": np.exp(3 * x) * rng.weibull(2, 120), "x": x}
    fit, median = js.kernel_turnbull("Surv(time) ~ x", data, bandwidth=0.25), np.sqrt(np.log(2))
    fit.band("survival", [median], {"x": [0.5]})
    with pytest.warns(js.DataWarning, match="x = 0 most units lie to one side") as caught:
        estimate, lower, _ = np.ravel(fit.band("survival", [median], {"x": [0]}))
    assert len(caught) == 1 and lower < 0.5 < 0.65 < estimate


@pytest.mark.parametrize("estimator", [js.turnbull, js.kernel_turnbull])
def test_sampling_weights_keep_the_bootstrap_but_not_its_lack_of_width(estimator):
    fit = estimator("Surv(time, event) ~ x", units(), weights=np.linspace(1, 3, 100), robust=True)
    estimate, lower, _ = fit.band("survival", [0.01], {"x": [0]})
    assert estimate == 1 and 0.9 < lower < 0.95 and fit.summary().facts["Limits"].startswith("bootstrap")
