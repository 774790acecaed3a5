"""Competing causes with likelihood models: apart for exact times, and together for visits and unknown causes."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize

import jaxsurv as js
from jaxsurv.bayes import numpyro_model
from jaxsurv.errors import heard

EXACT, VISITS = "Surv(time, outcome) ~ ", "Interval(lower, upper, entry=entry, cause=why) ~ "
TIMES, ROW = np.array([0.2, 1, 2.5]), {"x": [1.0]}


@cache
def units():
    """Early shocks, with a hazard that is infinite at 0, and wear. A visit hides one cause in five."""
    rng, n = np.random.default_rng(3), 250
    x = rng.integers(0, 2, n).astype(float)
    shock, wear = 6 * rng.weibull(0.6, n), 2 * np.exp(-0.3 * x) * rng.weibull(3, n)
    life, gap = np.minimum(shock, wear), rng.uniform(0.3, 1, n)
    failed, before = life < 3 * gap, gap * np.minimum(life // gap, 3)
    outcome = np.where(failed, np.where(shock < wear, "shock", "wear"), "none")
    data = pd.DataFrame({"x": x, "time": np.minimum(life, 3 * gap), "outcome": outcome, "lower": before})
    data = data.assign(upper=np.where(failed, before + gap, np.inf), entry=gap * (life > gap) * (data.index % 4 == 0))
    return data.assign(why=data.outcome.mask(failed & (data.index % 5 == 0)), row=data.index)


def fit(formula, model=js.parametric_aft, data=None, **options):
    return js.competing_risks(formula, units() if data is None else data, censored="none", model=model, **options)


@cache
def weibulls():
    return fit(EXACT + "x")


@cache
def splines():
    return fit(VISITS + "x", js.spline_hazard, knots=4)


def weibull_density(causes, x, name):
    """A cause's hazard times the survival from all, from each one's (intercept, slope, log scale)."""

    def density(t):
        spent = {key: np.exp((np.log(t) - a - b * x) / np.exp(s)) for key, (a, b, s) in causes.items()}
        return spent[name] / t / np.exp(causes[name][2]) * np.exp(-sum(spent.values()))

    return density


@pytest.mark.parametrize("name", ["shock", "wear"])
def test_predictions_against_scipys_quadrature(name):
    whole = weibulls()
    causes = {key: [*whole.cause(key).coef, *whole.cause(key).alone.scale_coef] for key in whole.causes}
    cause, density = whole.cause(name), weibull_density(causes, 1, name)

    def area(function, start, stop):
        return integrate.quad(function, start, stop, epsabs=0, epsrel=1e-10)[0]

    times = [2.5, 1e-4, np.inf, 1, 0]
    assert_allclose(cause.incidence(times, ROW)[0], [area(density, 0, t) if t else 0 for t in times], 1e-6, 1e-15)
    alive = whole.survival(0.7, ROW).item()
    assert_allclose(cause.incidence([0.5, 2], ROW, given=0.7)[0], [0, area(density, 0.7, 2) / alive], rtol=1e-6)
    assert_allclose(cause.density(TIMES, ROW)[0], density(TIMES), rtol=1e-9)
    assert_allclose(cause.time_lost(2, ROW), area(lambda t: (2 - t) * density(t), 0, 2), rtol=1e-6)
    ages = cause.quantile([0.001, 0.2, 0.99], ROW)[0]
    assert_allclose([area(density, 0, age) for age in ages[:2]], [0.001, 0.2], rtol=1e-6)
    assert np.isinf(ages[2])


def test_with_exact_times_each_cause_is_its_own_fit():
    alone = js.parametric_aft("Surv(time, outcome == 'wear') ~ x", units())
    wear = weibulls().cause("wear")
    assert_allclose([wear.coef, wear.se], [alone.coef, alone.se])
    assert_allclose(wear.cumulative_hazard(TIMES, ROW), alone.cumulative_hazard(TIMES, ROW))
    assert_allclose(weibulls().loglik, alone.loglik + weibulls().cause("shock").alone.loglik)
    assert_allclose(weibulls().score("Surv(time, outcome != 'none')", units())["log_likelihood"], all_cause_loglik())


def all_cause_loglik():
    data, whole = units(), weibulls()
    survival, hazard = (np.diag(ask(data.time, data)) for ask in (whole.survival, whole.hazard))
    return np.log(survival).sum() + np.log(hazard[data.outcome != "none"]).sum()


@pytest.mark.slow
def test_the_joint_maximum_against_a_plain_twin():
    data, found = units(), fit(VISITS + "1")
    nodes, weights = np.polynomial.legendre.leggauss(60)
    failed = data[np.isfinite(data.upper)]
    low, high = failed.lower.to_numpy()[:, None] ** 0.2, failed.upper.to_numpy()[:, None] ** 0.2
    roots = (low + high + (high - low) * nodes) / 2

    def loglik(params):
        causes = {"shock": [params[0], 0, params[1]], "wear": [params[2], 0, params[3]]}

        def spent(t):
            return sum((t / np.exp(a)) ** np.exp(-s) for a, _, s in causes.values()).sum()

        density = sum(
            weibull_density(causes, 0, name)(roots**5) * failed.why.fillna(name).eq(name).to_numpy()[:, None]
            for name in causes
        )
        chance = (density * 5 * roots**4 * (high - low) / 2) @ weights
        return np.log(chance).sum() - spent(data.lower[np.isinf(data.upper)]) + spent(data.entry)

    best = optimize.minimize(lambda at: -loglik(at), [2, 0.5, 0.5, -1], method="BFGS", tol=1e-7)
    assert (np.abs(found.coef - best.x[::2]) < 0.01 * found.se).all()
    shapes = [found.cause(name).parameters()["shape"].item() for name in found.causes]
    assert_allclose(shapes, np.exp(-best.x[1::2]), rtol=2e-3)
    assert_allclose(found.loglik, -best.fun, atol=0.02)
    with pytest.raises(js.DataError, match="fitted together"):
        found.cause("wear").alone  # noqa: B018
    with pytest.raises(js.DataError, match="no NumPyro model"):
        numpyro_model(found)


def test_unknown_causes_at_exact_times_are_shared_out():
    data = units().assign(end=lambda d: d.time.where(d.outcome != "none", np.inf))
    found = fit("Interval(time, end, cause=why) ~ 1", data=data, family="exponential")
    share = (data.why == "wear").sum() / data.why.isin(["wear", "shock"]).sum()
    assert_allclose(found.cause("wear").hazard(1), share * (data.outcome != "none").sum() / data.time.sum())
    with pytest.raises(js.DataError, match="cause of every failure"):
        fit("Interval(time, end, cause=why) ~ 1", None, data)


@pytest.mark.slow
def test_constant_hazards_without_a_penalty_divide_as_the_known_causes_do():
    data = units()
    found, failed = fit(VISITS + "1", js.spline_hazard, penalty=0, degree=0, knots=0), data[np.isfinite(data.upper)]
    share, exposure = (failed.why.dropna() == "wear").mean(), (data.lower - data.entry).sum()
    widths = (failed.upper - failed.lower).to_numpy()
    rate = optimize.brentq(lambda rate: (widths / np.expm1(rate * widths)).sum() - exposure, 0.01, 10)
    assert_allclose(found.cause("wear").hazard(1), share * rate, rtol=1e-6)


@pytest.mark.slow
def test_splines_add_up_and_hold_the_truth():
    whole, truth = splines(), {"shock": [np.log(6), 0, -np.log(0.6)], "wear": [np.log(2), -0.3, -np.log(3)]}
    shares = [whole.cause(name).incidence([*TIMES, 50], ROW, given=0.1) for name in whole.causes]
    assert_allclose(sum(shares) + whole.survival([*TIMES, 50], ROW, given=0.1), 1, atol=1e-10)
    lost = sum(whole.cause(name).time_lost(2, ROW) for name in whole.causes)
    assert_allclose(lost + whole.mean(ROW, horizon=2), 2, rtol=1e-4)
    for name in whole.causes:
        _, lower, upper = whole.cause(name).band("incidence", TIMES[1:], ROW, simultaneous=True)
        true = [integrate.quad(weibull_density(truth, 1, name), 0, t)[0] for t in TIMES[1:]]
        assert ((lower < true) & (true < upper) & (upper - lower < 0.35)).all()


def test_no_result_depends_on_the_unit_of_time():
    data = units().assign(**{name: 365 * units()[name] for name in ("lower", "upper", "entry")})
    days = fit(VISITS + "x", js.spline_hazard, data, knots=4).cause("wear")
    assert_allclose(
        days.band("incidence", 365 * TIMES, ROW), splines().cause("wear").band("incidence", TIMES, ROW), 1e-5
    )


def test_forecasts_by_cause_add_up():
    whole, fleet = weibulls(), {"newdata": {"x": [0.0, 1.0]}, "given": [0.5, 1], "weights": [30, 20]}
    expected = [each.forecast([0.5, 1], **fleet).table["expected"] for each in [whole, *map(whole.cause, whole.causes)]]
    assert_allclose(expected[0], expected[1] + expected[2])
    assert_allclose(
        whole.cause("wear").forecast(1, ROW, given=1).table["expected"],
        whole.cause("wear").incidence(2, ROW, given=1)[0],
    )


def test_clusters_give_the_sandwich():
    found = fit(EXACT + "x + cluster(row)", data=pd.concat([units()] * 2))
    alone = js.parametric_aft("Surv(time, outcome == 'wear') ~ x + cluster(row)", units())
    assert_allclose(found.cause("wear").se, alone.se, rtol=1e-6)


@pytest.mark.parametrize("method", ["bootstrap", "nuts"])
@pytest.mark.filterwarnings("ignore:The posterior may be off")
@pytest.mark.slow
def test_draws_of_the_joint_fit_agree_with_its_normal_limits(method, tmp_path):
    whole = splines()
    chain = {"warmup": 200, "chains": 1, "target_accept": 0.9}
    draws = (whole.bootstrap(200) if method == "bootstrap" else whole.sample(400, **chain)).cause("wear")
    # Before the first visit the hazards' shapes are barely known, and no normal approximation holds.
    ours, normal = (each.band("incidence", [1.3, 1.8], ROW, given=1) for each in (draws, whole.cause("wear")))
    assert_allclose(ours, normal, atol=0.04)
    assert_allclose(draws.se, whole.cause("wear").se, rtol=0.25)
    draws.save(tmp_path / "draws.json")
    assert_array_equal(js.load(tmp_path / "draws.json").incidence(TIMES, ROW), draws.incidence(TIMES, ROW))
    if method == "nuts":
        assert_allclose(draws.idata.log_likelihood["lifetime"].sum("row").mean(), whole.loglik, atol=whole.edf)


def test_limits_for_few_failures_are_the_causes_own():
    wear = fit(EXACT + "x", data=units()[:40]).cause("wear")
    pd.testing.assert_frame_equal(wear.time_ratios(), wear.alone.time_ratios())


@pytest.mark.filterwarnings("ignore::jaxsurv.DataWarning")
def test_a_spline_of_two_late_events_allows_an_early_one():
    data = units().assign(outcome=lambda d: d.outcome.mask(d.index.isin(d.time.nlargest(20).index[-2:]), "fall"))
    whole = fit(EXACT + "1", js.spline_hazard, data)
    assert_allclose(whole.cause("fall").band("incidence", [0, 0.2])[2], [0, 1 - 0.025 ** (1 / len(data))])
    assert whole.cause("wear").band("incidence", 0.02)[2] < 0.01


def test_a_custom_model_beside_a_built_in_one(tmp_path):
    def weibull(params, time, x):
        return jnp.exp((jnp.log(time) - params["a"] - x @ params["b"]) * jnp.exp(-params["s"]))

    own = partial(js.custom_model, model=weibull, start={"a": 1.0, "b": [0.0], "s": 0.0})
    found = fit(EXACT + "x", {"shock": own, "wear": js.parametric_aft})
    found.save(tmp_path / "fit.json")
    loaded = js.load(tmp_path / "fit.json", model=weibull).cause("shock")
    assert_allclose(loaded.band("incidence", TIMES, ROW), weibulls().cause("shock").band("incidence", TIMES, ROW), 1e-4)
    assert_allclose(js.compare_models({"own": found, "ours": weibulls()})["delta_aic"], 0, atol=1e-6)


def with_one_rare_event(seed):
    rng = np.random.default_rng(seed)
    life, gap = 2 * rng.weibull(2, 80), rng.uniform(0.3, 1, 80)
    failed, before = life < 3 * gap, gap * np.minimum(life // gap, 3)
    why = np.where(failed, "wear", "none")
    why[rng.choice(np.flatnonzero(failed))] = "rare"
    return pd.DataFrame({"lower": before, "upper": np.where(failed, before + gap, np.inf), "entry": 0, "why": why})


@pytest.mark.parametrize(("seed", "words"), [(3, "taken as constant"), (147, "cannot show the hazard of 'rare'")])
def test_a_cause_with_one_event_does_not_stop_the_others(seed, words, tmp_path):
    data = with_one_rare_event(seed)
    with heard() as said:
        whole = fit(VISITS + "1", data=data)
    assert words in said[-1]
    _, lower, upper = whole.cause("rare").band("incidence", 2)
    assert lower < 1 / 80 < upper < 0.2
    merged = js.parametric_aft("Interval(lower, upper) ~ 1", data)
    assert_allclose(whole.survival([1, 2]), merged.survival([1, 2]), atol=0.02)
    whole.save(tmp_path / "fit")
    assert_array_equal(js.load(tmp_path / "fit").cause("rare").band("incidence", 2)[2], upper)
