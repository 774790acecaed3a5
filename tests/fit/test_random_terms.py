"""Random slopes and several groupings, against dense algebra, integration on a grid, and known truths."""

import jax
import numpy as np
import pandas as pd
import pytest
from counting import compilations, transfers
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv import sizes
from jaxsurv.fit.groups.components import SdProfile

Y = "Surv(time, event) ~ "
BOTH = "x + (1 + x | centre) + (1 | centre:ward)"
LIMITS = ["sd", "sd_lower", "sd_upper"]


def trial(centres=24, wards=3, size=6, seed=0, end=2.0):
    """Weibull lives of shape 2, and `normal`, which is lognormal and has a crossed grouping too."""
    rng, n = np.random.default_rng(seed), centres * wards * size
    ward = np.arange(n) // size
    centre, x, batch = ward // wards, rng.normal(size=n), rng.integers(9, size=n)
    level, slope = rng.multivariate_normal([0, 0], [[0.49, 0.15], [0.15, 0.25]], centres)[centre].T
    risk = level + (0.4 + slope) * x + rng.normal(0, 0.6, centres * wards)[ward]
    life = np.sqrt(rng.exponential(size=n) / np.exp(risk))
    normal = np.exp(risk + rng.normal(0, 0.5, 9)[batch] + rng.normal(size=n))
    columns = {"time": life.clip(max=end), "event": life < end, "normal": normal, "x": x, "risk": risk}
    return pd.DataFrame(columns | {"centre": centre, "ward": ward % wards, "batch": batch, "arm": np.arange(n) % 2})


def dense_reml(data, terms):
    """Minus the restricted log-likelihood of a linear mixed model, of its Cholesky factors and its log scale."""
    y, x = np.log(data.normal.to_numpy()), np.c_[np.ones(len(data)), data.x]
    shares = [data.groupby(by).ngroup().to_numpy() for by, _ in terms]

    def loss(p):
        covariance, start = np.exp(2 * p[-1]) * np.eye(len(y)), 0
        for group, (_, width) in zip(shares, terms, strict=True):
            factor = np.zeros((width, width))
            factor[np.tril_indices(width)] = p[start : (start := start + width * (width + 1) // 2)]
            covariance += (x[:, :width] @ factor) @ (x[:, :width] @ factor).T * (group[:, None] == group)
        moments = np.c_[x, y].T @ np.linalg.solve(covariance, np.c_[x, y])
        left = moments[2, 2] - moments[2, :2] @ np.linalg.solve(moments[:2, :2], moments[:2, 2])
        return (left + np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(moments[:2, :2])[1]) / 2

    return loss


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(1 | centre/ward)", [("centre", 1), (["centre", "ward"], 1)]),
        ("(1 | centre) + (1 | batch)", [("batch", 1), ("centre", 1)]),
        ("(x | centre)", [("centre", 2)]),
    ],
)
def test_uncensored_lognormal_lives_are_a_linear_mixed_model(right, terms):
    data = trial(12, 3, 5)
    fit = js.parametric_aft(f"Surv(normal) ~ x + {right}", data, family="lognormal")
    table, loss = fit.variance_components(), dense_reml(data, terms)
    best = optimize.minimize(loss, np.full(4 if len(terms) == 1 else 3, 0.4))
    sds = np.abs(best.x[:2]) if len(terms) > 1 else [abs(best.x[0]), np.hypot(*best.x[1:3])]
    assert_allclose(table["sd"], sds, atol=0.015)
    assert fit.scale_coef.item() == pytest.approx(best.x[-1] - 1 / len(data), abs=0.004)  # ours is not restricted
    if len(terms) == 1:
        assert table["correlation[Intercept]"].iloc[1] == pytest.approx(
            np.sign(best.x[0]) * best.x[1] / sds[1], abs=0.04
        )
    upper = optimize.minimize(lambda p: loss(np.r_[table["sd_upper"].iloc[0], p]), best.x[1:])
    assert np.sqrt(2 * (upper.fun - best.fun)) == pytest.approx(1.96, abs=0.1)


def test_a_slope_is_integrated_out_as_on_a_fine_grid():
    data = trial(20, 1, 8)
    fit = js.parametric_aft(Y + "x + (1 + x | centre)", data)
    table = fit.variance_components()
    (level, slope), rho = table["sd"], table["correlation[Intercept]"].iloc[1]
    u, v = (each.ravel()[:, None] for each in np.meshgrid(*[np.linspace(-5, 5, 41)] * 2))
    a, b = level * u, slope * (rho * u + np.sqrt(1 - rho**2) * v)
    prior = special.log_softmax(-(u**2 + v**2) / 2)

    def joint(p):
        z = (np.log(data.time.to_numpy()) - p[0] - a - (p[1] + b) * data.x.to_numpy()) / np.exp(p[2])
        rows = data.event.to_numpy() * (z - p[2] - np.log(data.time.to_numpy())) - np.exp(z)
        return rows.reshape(len(u), 20, 8).sum(axis=2) + prior

    best = optimize.minimize(lambda p: -special.logsumexp(joint(p), axis=0).sum(), [0, -0.2, -0.7])
    assert_allclose([*fit.coef, *fit.scale_coef], best.x, atol=2e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=0.02)
    effects = fit.random_effects()["estimate"].unstack()[["Intercept", "x"]]
    assert_allclose(effects, special.softmax(joint(best.x), axis=0).T @ np.c_[a, b], atol=5e-3)
    life = stats.weibull_min(np.exp(-best.x[2]), scale=np.exp(best.x[0] + a + (best.x[1] + b) * 1.5))
    assert_allclose(fit.survival(0.6, {"x": [1.5]}), (life.sf(0.6) * np.exp(prior)).sum(), atol=1e-3)


def test_cox_is_the_nonparametric_maximum_of_the_integrated_likelihood():
    data, nodes = trial(40, 1, 2, end=1.2).sort_values("time"), np.linspace(-6, 6, 121)[:, None]
    fit = js.cox(Y + "x + frailty(centre)", data)
    effects, x, event = fit.variance_components()["sd"].item() * nodes, data.x.to_numpy(), data.event.to_numpy()
    member = np.eye(40)[data.centre]
    coef, means = 0.0, np.ones(80)
    for _ in range(400):  # EM
        sums = [np.cumsum((means * np.exp(coef * x) * x**power)[::-1])[::-1] for power in range(3)]
        coef += event @ (x - sums[1] / sums[0]) / (event @ (sums[2] / sums[0] - (sums[1] / sums[0]) ** 2))
        hazard = np.cumsum(event / np.cumsum((means * np.exp(coef * x))[::-1])[::-1])
        logs = effects * (event @ member) - np.exp(effects) * ((hazard * np.exp(coef * x)) @ member) - nodes**2 / 2
        means = member @ (special.softmax(logs, axis=0) * np.exp(effects)).sum(axis=0)
    assert fit.coef.item() == pytest.approx(coef, abs=1e-3)
    assert_allclose(fit.baseline()["cumulative_hazard"], hazard[event], rtol=3e-3)


def test_wide_effects_with_few_events_are_integrated_alike_in_any_order_of_terms():
    rng, centre = np.random.default_rng(2), np.arange(120) % 12
    x, z = rng.normal(size=(2, 120))
    life = rng.exponential(size=120) / np.exp(0.5 * x + rng.normal(0, 1.5, 12)[centre])
    end = np.quantile(life, 0.09)
    data = pd.DataFrame({"time": life.clip(max=end), "event": life < end, "x": x, "z": z, "centre": centre})
    fit, other = (js.cox(Y + right, data) for right in ("(1 + x | centre) + x + z", "z + x + (1 + x | centre)"))
    table = fit.variance_components()
    assert np.isfinite(table["sd_upper"]).all()
    assert_allclose(other.variance_components()[LIMITS], table[LIMITS], rtol=1e-3)
    assert_allclose(other.survival(0.9 * end, data), fit.survival(0.9 * end, data), atol=1e-5)

    (level, slope), rho = table["sd"], table["correlation[Intercept]"].iloc[1]
    u, v = (each.ravel()[:, None] for each in np.meshgrid(np.linspace(-5, 5, 61), np.linspace(-4, 4, 13)))
    effects = level * u + slope * (rho * u + np.sqrt(max(1 - rho**2, 0)) * v) * x
    event, member, factors = life < end, np.eye(12)[centre], np.exp(effects)
    at_risk, risk, means = life >= life[event, None], np.exp(data[["x", "z"]] @ fit.coef).to_numpy(), np.ones(120)
    for _ in range(200):  # EM for the baseline, on a fine grid of effects
        expected = risk * ((1 / (at_risk @ (risk * means))) @ at_risk)
        logs = (event * effects - expected * factors) @ member - (u**2 + v**2) / 2
        means = (special.softmax(logs, axis=0)[:, centre] * factors).sum(axis=0)
    assert_allclose((event - expected * means) @ np.c_[x, z], 0, atol=0.02)  # the coefficients' scores


def weibull_loglik(data, params, nodes, effects):
    """Each row given its own entry, with the groups' `effects` on the log hazard summed over a grid of `nodes`."""
    entry, time, event, x = (data[name].to_numpy() for name in ("entry", "time", "event", "x"))
    level, slope, shape = *params[:2], np.exp(params[2])
    logs = level + slope * x + effects
    rows = event * (logs + np.log(shape * time ** (shape - 1))) - np.exp(logs) * (time**shape - entry**shape)
    groups = rows.reshape(len(rows), data["group"].nunique(), -1).sum(axis=2)
    return special.logsumexp(groups + special.log_softmax(-(nodes**2).sum(axis=0) / 2)[:, None], axis=0).sum()


def test_pairs_that_enter_late_are_each_conditioned_on_their_own_entry():
    rng, group = np.random.default_rng(0), np.arange(600).repeat(2)
    entry, x = rng.uniform(0, 0.5, 1200), rng.integers(0, 2, 1200)
    life = (entry**1.5 + rng.exponential(size=1200) / np.exp(rng.normal(size=600)[group] + 0.5 * x)) ** (1 / 1.5)
    data = pd.DataFrame({"entry": entry, "time": life.clip(max=2), "event": life < 2, "x": x, "group": group})
    nodes = np.linspace(-5, 5, 41)[None]
    best = optimize.minimize(lambda at: -weibull_loglik(data, at, nodes, at[3] * nodes.T), [0, 0.5, 0.4, 1]).x
    fit = js.parametric_aft("Surv(entry, time, event) ~ x + frailty(group)", data)
    sd, lower, upper = fit.variance_components()[LIMITS].iloc[0]
    assert_allclose([-fit.coef["x"], sd], best[[1, 3]] / np.exp(best[2]), rtol=0.01)
    assert lower < 1 / 1.5 < upper


def test_the_limits_of_a_wide_slope_are_those_of_the_likelihood_on_a_grid():
    rng, group = np.random.default_rng(1), np.arange(6).repeat(5)
    x, (level, slope) = rng.normal(size=30), rng.normal(size=(2, 6))[:, group]
    life, end = (rng.exponential(size=30) / np.exp(level + 2 * slope * x)) ** (1 / 1.5), rng.uniform(0, 2, 30)
    data = pd.DataFrame({"entry": 0, "time": np.minimum(life, end), "event": life < end, "x": x, "group": group})
    table = js.parametric_aft(Y + "x + (1 + x | group)", data).variance_components()
    nodes = np.reshape(np.meshgrid(*[np.linspace(-4, 4, 41)] * 2), (2, -1))

    def profile(sd):
        def loss(at):
            slopes = sd * nodes[0, :, None]
            effects = np.exp(at[2]) * (slopes * x + at[3] * nodes[0, :, None] + at[4] * nodes[1, :, None])
            return -weibull_loglik(data, at, nodes, effects)

        return optimize.minimize(loss, [0, 0, 0.4, 0.3, 1], tol=1e-2).fun

    sd, _, upper = table[LIMITS].iloc[1]
    assert 3.3 < 2 * (profile(upper) - profile(sd)) < 6  # the fit integrates the coefficients out, which adds width
    assert np.isfinite(table["sd_upper"]).all()


def test_a_profile_has_no_peak_away_from_its_best_value():
    sds, values = np.array([0.43, 0.52, 0.7, 0.94, 1.2, 1.21, 1.6]), np.array([-5.6, -2.8, -1, 0, -0.3, -0.9, -3])
    lower, upper = SdProfile(sds, values, 0.1).limits(1.96)
    assert 0.52 < lower < 0.7 and 1.21 < upper < 1.6


def test_cox_finds_the_spread_of_pairs_with_few_events():
    """Penalized coefficients gave 0.8 or 1.3 here, as Laplace's approximation was left out or not."""
    rng, pair = np.random.default_rng(0), np.arange(8000) // 2
    life = rng.exponential(np.exp(-rng.normal(size=4000)[pair]))
    data = {"time": life.clip(max=0.1), "event": life < 0.1, "pair": pair}
    cox, known = js.cox(Y + "frailty(pair)", data), js.parametric_aft(Y + "frailty(pair)", data, family="exponential")
    assert_allclose(cox.variance_components(), known.variance_components(), atol=0.05)
    assert cox.variance_components()["sd"].item() == pytest.approx(1, abs=0.12)
    assert_allclose(cox.survival(0.1), 1 - data["event"].mean(), atol=1e-3)


@pytest.fixture(scope="module")
def nested():
    return js.parametric_aft(Y + BOTH, trial())


@pytest.mark.parametrize("estimator", [js.cox, js.spline_hazard])
def test_known_groups_lie_within_their_limits(estimator):
    data = trial()
    fit = estimator(Y + BOTH, data)
    _, lower, upper = (each.ravel() for each in fit.band("cumulative_hazard", 0.7, data[::6]))
    assert (0.49 * np.exp(data.risk[::6])).between(lower, upper).mean() > 0.88 and np.median(upper / lower) < 9
    table = fit.variance_components()
    assert (table.sd_lower < [0.7, 0.5, 0.6]).all() and (table.sd_upper > [0.7, 0.5, 0.6]).all()
    assert (fit.terms().p_value[["(1 + x | centre)", "frailty(centre:ward)"]] < 0.01).all()


@pytest.mark.parametrize("right", ["x + (1 + x | centre)", "x + (1 | centre) + (0 + x | centre)"])
def test_no_prediction_depends_on_a_slopes_origin_or_unit(right):
    data, new = trial(size=4), pd.DataFrame({"x": [-1, 0, 2], "centre": [3, 99, 99]})
    plain = js.cox(Y + right, data).band("survival", 0.7, new)
    moved = js.cox(Y + right, data.assign(x=2000 + 7 * data.x)).band("survival", 0.7, new.assign(x=2000 + 7 * new.x))
    assert_allclose(moved, plain, atol=1e-4)


def test_a_categorys_effects_may_be_written_in_any_coding():
    data = trial(size=4).assign(time=lambda d: d.time * np.exp(d.arm * np.sin(d.centre) / 2))
    one, other = (js.parametric_aft(Y + f"arm + ({left} | centre)", data) for left in ("arm", "0 + C(arm)"))
    new = {"arm": [0, 1, 1], "centre": [2, 2, 99]}
    assert_allclose(other.survival(0.7, new), one.survival(0.7, new), atol=2e-3)
    assert other.variance_components()["sd"].iloc[0] == pytest.approx(one.variance_components()["sd"].iloc[0], 0.01)


def test_a_new_ward_of_a_known_centre_averages_over_wards_alone(nested):
    sd, row = nested.variance_components()["sd"].iloc[-1], {"x": [1], "centre": [5], "ward": [77]}
    effects = nested.random_effects("centre")["estimate"].loc[5]
    location = nested.linear_predictor(row).item()
    assert location == pytest.approx(nested.coef.sum() + effects.sum())
    shape = np.exp(-nested.scale_coef.item())
    expected = stats.norm(location, sd).expect(lambda at: np.exp(-((0.7 / np.exp(at)) ** shape)), lb=-5, ub=5)
    assert_allclose(nested.survival(0.7, row), expected, rtol=1e-4)


@pytest.mark.parametrize("how", ["bootstrap", "laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_draws_scatter_as_the_fits_limits_do(nested, how):
    draws = nested.bootstrap(100) if how == "bootstrap" else nested.sample(600, chains=2, method=how)
    new = {"x": [0, 1, 1], "centre": [5, 5, 99], "ward": [1, 77, 0]}
    assert_allclose(draws.se[:2], nested.se[:2], rtol=0.25)
    assert_allclose(draws.band("survival", 0.7, new), nested.band("survival", 0.7, new), atol=0.07)


def test_a_forecast_for_known_groups_expects_what_their_curves_do(nested):
    units = trial()[::4]
    row = nested.forecast([0.5], units, given=0).table.iloc[0]
    assert row.expected == pytest.approx(nested.incidence(0.5, units).sum(), rel=0.06)
    assert row.lower < row.expected < row.upper


@pytest.mark.slow
def test_jax_gives_the_same_curves_and_the_same_maximum(x64):
    data, new = trial(8, 2, 6), {"x": [1.0, 1.0], "centre": [5, 99], "ward": [1, 0]}
    fit = js.parametric_aft(Y + BOTH, data)
    model = fit.to_jax()
    hazards = jax.jit(jax.vmap(model.cumulative_hazard, (None, None, 0)))(model.params, 0.7, model.encode(new))
    assert_allclose(hazards, fit.cumulative_hazard(0.7, new).ravel(), rtol=1e-6)
    assert_allclose(jax.jit(model.refit)(np.ones(len(data))), model.params, atol=2e-3)


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft])
def test_a_file_without_rows_keeps_the_variances(estimator, tmp_path):
    data, new = trial().assign(x=lambda d: 50 + 10 * d.x), {"x": [35, 50, 70]}
    fit = estimator(Y + BOTH, data)
    with pytest.warns(js.DataWarning, match="new group only"):
        fit.save(tmp_path / "fit.json", rows=False)
    loaded = js.load(tmp_path / "fit.json")
    assert_allclose(loaded.variance_components(), fit.variance_components(), rtol=1e-6)
    assert_allclose(loaded.band("survival", 0.7, new), fit.band("survival", 0.7, new), atol=0.025)
    assert "sd of x" in str(loaded.summary())


def test_clusters_of_independent_groups_change_no_error_much():
    data = trial(60, 2, 4)
    for estimator in (js.cox, js.parametric_aft):
        plain, robust = (estimator(Y + BOTH + more, data) for more in ("", " + cluster(centre)"))
        assert_allclose(robust.se, plain.se, rtol=0.25)


def test_each_cause_has_its_own_slopes():
    data = trial().assign(why=lambda d: np.where(d.event, np.resize(["wear", "shock", "wear"], len(d)), "none"))
    both = js.competing_risks(
        "Surv(time, why) ~ x", data, censored="none", model=js.parametric_aft, terms={"wear": BOTH}
    )
    own = js.parametric_aft("Surv(time, why == 'wear') ~ " + BOTH, data)
    assert_allclose(both.cause("wear").variance_components(), own.variance_components(), rtol=1e-5)
    assert_allclose(both.cause("wear").hazard(0.7, data[:9]), own.hazard(0.7, data[:9]), rtol=1e-5)


@pytest.mark.parametrize("estimator", [js.cox, js.parametric_aft, js.spline_hazard])
def test_a_known_one_of_few_groups_is_as_certain_as_a_fixed_effect(estimator):
    data = {"time": np.random.default_rng(1).weibull(1.5, 900), "event": 1, "g": np.arange(900) % 3}
    random, fixed = (estimator(Y + term, data).band("survival", 0.8, {"g": [0]}) for term in ("frailty(g)", "C(g)"))
    assert 0.6 < (random[2] - random[1]).item() / (fixed[2] - fixed[1]).item() < 1.15


@pytest.mark.parametrize(("groups", "more"), [(4, ""), (200, ""), (20, " + cluster(g)")])
def test_the_baseline_of_coxs_bootstrap_follows_its_effects(groups, more):
    rng, group = np.random.default_rng(1), np.arange(400) % groups
    data = {"time": rng.exponential(np.exp(rng.normal(0, 0.8, groups)[group])), "event": 1, "g": group}
    new = {"g": [0, -1]}
    _, lower, upper = js.cox(Y + "frailty(g)", data).band("survival", 0.6, new)
    _, low, high = js.cox(Y + "frailty(g)" + more, data).bootstrap(100).band("survival", 0.6, new)
    assert_allclose([low, high], [lower, upper], atol=0.25 * (upper - lower).max())
    assert_allclose(high - low, upper - lower, rtol=0.35)


def test_a_frailty_that_the_error_could_be_is_not_significant():
    data = trial().assign(id=lambda d: d.index)
    row = js.parametric_aft("Surv(normal) ~ x + frailty(id)", data, family="lognormal").terms().iloc[-1]
    assert row.p_value > 0.4 and row.sd_lower == 0 and row.sd_upper > 1


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("strata(centre) + frailty(centre // 2)", "nothing is left for frailty"),
        ("C(centre) + (1 | centre)", "nothing is left for frailty"),
        ("strata(centre) + (1 + x | centre)", r"Write \(0 \+ x \| centre\)"),
        ("(1 | centre) + (x | centre)", "both have Intercept"),
        ("(0 | centre)", "no effect"),
        ("(C(batch) | centre)", "9 correlated effects"),
        ("(s(x) | centre)", "cannot be used here"),
        ("x:(1 | centre)", "a term by itself"),
    ],
)
def test_a_random_term_that_cannot_work_says_why(right, message):
    with pytest.raises(js.DataError, match=message):
        js.cox(Y + right, trial())


def test_too_many_crossed_groups_are_refused():
    rng = np.random.default_rng(0)
    data = {"time": rng.exponential(size=9000), "event": 1, "a": np.arange(9000) % 3000, "b": np.arange(9000) // 3}
    with pytest.raises(js.DataError, match="3,000 effects; the limit"):
        js.cox(Y + "(1 | a) + (1 | b)", data)


def test_counted_subjects_cannot_share_a_frailty():
    data = trial().assign(id=lambda d: d.index, count=2)
    with pytest.raises(js.DataError, match="under new ids"):
        js.cox("Surv(time, event, id=id) ~ frailty(id)", data, weights="count")


def test_a_small_study_compiles_nothing():
    data = trial(10, 2, 5)
    with compilations() as events:
        js.cox(Y + BOTH, data).band("survival", 0.7, data[:2])
        js.spline_hazard(Y + "frailty(centre)", data).summary()
    assert not events


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [js.cox, js.spline_hazard, js.mixture_aft])
def test_a_device_makes_each_pass_in_one_call(estimator):
    data = trial()
    expected = estimator(Y + BOTH, data)
    with sizes.forced(sizes.ACCELERATOR._replace(host_rows=100)), transfers() as traffic:
        found = estimator(Y + BOTH, data)
    assert_allclose(found.variance_components(), expected.variance_components(), atol=1e-3)
    assert len({call for call in traffic.calls if "integral" in call}) == 1
