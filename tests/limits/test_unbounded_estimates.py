"""An estimate that is infinite must leave the other answers, and its own near limit, as the likelihood has them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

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


def spared_groups(spared, n=600):
    """Only the first two of the groups have failures."""
    rng = np.random.default_rng(0)
    group, end = np.arange(n) % (2 + spared), rng.uniform(2, 8, n)
    life = np.where(group < 2, rng.exponential(5, n), np.inf)
    return {"t": np.minimum(life, end), "e": life < end, "g": group, "site": np.arange(n) % 7}


@pytest.mark.parametrize(
    ("estimator", "more", "spared"),
    [
        (js.parametric_aft, "", 1),
        (js.parametric_aft, "", 3),
        (js.spline_hazard, "", 3),
        (js.mixture_aft, "", 1),
        (js.spline_hazard, "+ frailty(site)", 1),
    ],
)
def test_groups_without_events_have_the_limit_of_a_count_of_none(estimator, more, spared):
    """The likelihood ratio allows 1.92 expected failures, and the exact limit is 3.69."""
    data = spared_groups(spared)
    model, groups = estimator(f"Surv(t, e) ~ C(g) {more}", data), np.arange(2, 2 + spared)
    exposure = np.bincount(data["g"], data["t"])[groups] / 4
    for each in (model, model.sample(500, method="laplace")):
        expected = exposure * np.ravel(each.band("cumulative_hazard", 4, {"g": groups, "site": 0 * groups})[2])
        assert ((expected > 1.3) & (expected < 3.69)).all(), expected


@pytest.mark.parametrize(
    ("estimator", "more"), [(js.parametric_aft, ""), (js.spline_hazard, ""), (js.cox, ""), (js.cox, "+ frailty(site)")]
)
def test_so_has_their_bootstrap(estimator, more):
    data = spared_groups(1, 300)
    replicates = estimator(f"Surv(t, e) ~ C(g) {more}", data).bootstrap(120, seed=0)
    upper = replicates.band("cumulative_hazard", 4, {"g": [2], "site": [0]})[2].item()
    assert 1.2 < upper * data["t"][data["g"] == 2].sum() / 4 < 3.69


def two_arms(survivors=0):
    """In the first arm nobody is cured, unless it is given some survivors."""
    rng = np.random.default_rng(1)
    arm = np.arange(600) % 2
    life, end = np.where(arm * (rng.random(600) < 0.3), np.inf, 3 * rng.weibull(1.5, 600)), rng.uniform(2, 12, 600)
    life[: 2 * survivors : 2], end[: 2 * survivors : 2] = np.inf, 11
    return {"t": np.minimum(life, end), "e": life < end, "arm": arm}


@pytest.mark.parametrize("estimator", [js.parametric_aft, js.mixture_aft])
@pytest.mark.parametrize("survivors", [0, 1])
def test_draws_of_a_cured_share_stop_where_its_profile_likelihood_does(estimator, survivors):
    data = two_arms(survivors)
    time, failed = (data[name][data["arm"] == 0] for name in ("t", "e"))

    def minus_loglik(params, cured):
        life = stats.weibull_min(np.exp(params[0]), scale=np.exp(params[1]))
        return -np.log(np.where(failed, (1 - cured) * life.pdf(time), cured + (1 - cured) * life.sf(time))).sum()

    shares = np.linspace(0, 0.08, 9)
    profile = np.array([optimize.minimize(minus_loglik, [0.4, 1], (share,)).fun for share in shares])
    limit = np.interp(profile.min() + 1.92, profile[profile.argmin() :], shares[profile.argmin() :])
    model = estimator("Surv(t, e) ~ arm", data, cure="arm")
    for each in (model.sample(500, method="laplace"), model.bootstrap(80, seed=0)):
        assert 0.7 * limit < each.band("survival", 14, {"arm": [0]})[2].item() < 1.8 * limit


def test_a_mixtures_bootstrap_keeps_to_its_band_where_its_tail_takes_the_place_of_a_cured_share():
    rng = np.random.default_rng(1)
    arm, end = np.arange(500) % 2, rng.uniform(3, 15, 500)
    life = np.where(rng.random(500) < 0.3 * arm, np.inf, 3 * np.exp(rng.normal(size=500)))
    model = js.mixture_aft("Surv(t, e) ~ arm", {"t": np.minimum(life, end), "e": life < end, "arm": arm}, cure="arm")
    assert "weak normal prior" in " ".join(str(model.summary()).split())
    own, drawn = (np.ravel(each.band("survival", 8, {"arm": [0]})) for each in (model, model.bootstrap(100, seed=0)))
    assert_allclose(drawn, own, atol=0.03)


def test_the_warning_names_a_cured_shares_coefficient_and_its_cause():
    with pytest.warns(js.DataWarning, match=r"for logit\(cured\): arm would run away.*nobody seems to be cured"):
        js.parametric_aft("Surv(t, e) ~ arm", two_arms(), cure="arm")


@pytest.mark.parametrize("events", [0, 1])
@pytest.mark.parametrize("response", ["Surv(t, o)", "Interval(low, high, cause=o)"])
def test_a_causes_contrast_reaches_no_effect_at_the_level_of_its_p_value(response, events):
    rng = np.random.default_rng(1)
    life, end, cause = rng.exponential(8, 120), rng.uniform(3, 10, 120), rng.choice(["relapse", "death"], 120)
    cause, is_small = np.where(life < end, cause, "none"), np.arange(120) < 12
    cause[np.flatnonzero(is_small & (cause == "relapse"))[events:]] = "none"
    t, is_lost = np.minimum(life, end), cause == "none"
    ends = {"low": np.where(is_lost, t, np.floor(t)), "high": np.where(is_lost, np.inf, np.ceil(t))}
    data = {"t": t, "o": cause, "g": 1 * is_small, **ends}
    fit = js.competing_risks(f"{response} ~ g", data, censored="none", model=js.spline_hazard).cause("relapse")
    asked = "incidence", [5], {"g": [1]}, {"g": [0]}
    p_value = fit.contrast(*asked)["p_value"].item()
    inside, outside = (fit.contrast(*asked, level=1 - p_value * by)["upper"].item() for by in (1.15, 0.85))
    assert inside < 0 < outside
    # Deaths are as common in both groups, so the incidences differ about as clearly as the hazards do.
    assert_allclose(p_value, fit.summary().table["p_value"].item(), rtol=0.6)
