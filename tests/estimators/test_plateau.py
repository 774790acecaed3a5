"""The mixture's error with mass at infinity: when it is chosen, and what the fit then answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtr

import jaxsurv as js
from jaxsurv.core import MixtureAFT, Rows
from jaxsurv.core.aft.families import CureAFT
from jaxsurv.core.aft.mixture import suits_table, tabulated_log_likelihood
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.estimators.plateau import may_level_off
from jaxsurv.estimators.regression import prepare_aft
from jaxsurv.fit.problem import Problem

FORMULA, UNITS = "Interval(lower, upper) ~ a + b", {"a": [0, 1], "b": [0, 0]}
LIVES = {
    "weibull": lambda rng, n: 2 * rng.weibull(1.3, n),
    "young fleet": lambda rng, n: 40 * rng.weibull(3, n),
    "infant failures": lambda rng, n: 8000 * rng.weibull(0.4, n),
    "long tail": lambda rng, n: rng.lognormal(5, 1.8, n),
    "heavy tails": lambda rng, n: np.exp(0.4 * rng.standard_t(3, n)),
}


def simulate(n, share, step=0.0, life="weibull", seed=0):
    """A `share` of the units can fail, with log time ratios of 0.5 and -0.4."""
    rng = np.random.default_rng(seed)
    a, b, end = rng.integers(0, 2, n), rng.normal(size=n), rng.uniform(6, 12, n)
    death = np.where(rng.random(n) < share, np.exp(0.5 * a - 0.4 * b) * LIVES[life](rng, n), np.inf)
    lower = np.where(death < end, np.floor(death / step) * step if step else death, end)
    return pd.DataFrame({"lower": lower, "upper": np.where(death < end, lower + step, np.inf), "a": a, "b": b})


@pytest.fixture(scope="module")
def data():
    return simulate(1000, 0.2)


@pytest.fixture(scope="module")
def fit(data):
    return js.mixture_aft(FORMULA, data)


def test_effects_are_not_pulled_to_zero_when_few_can_fail_and_times_are_rounded():
    slopes = [js.mixture_aft(FORMULA, simulate(1500, 0.03, step=1, seed=seed)).coef["b"] for seed in range(8)]
    assert np.mean(slopes) == pytest.approx(-0.4, abs=0.1)


def test_the_fit_agrees_with_the_true_weibull_cure_model(fit, data):
    weibull = js.parametric_aft(FORMULA, data, cure="1")
    assert (abs(fit.coef - weibull.coef) < weibull.se)[1:].all()
    share = [float(word.strip("()")) for word in fit.summary().facts["Cured share"].split()[::2]]
    assert_allclose(share, weibull.parameters(UNITS).filter(like="cured").iloc[0], atol=0.01)
    assert share[1] < 0.8 < share[2]
    assert "levels off" in " ".join(fit.summary().notes)


def test_the_log_likelihood_by_hand(fit, data):
    cured, weights = expit(fit.summary().table.loc["logit(cured)", "coef"]), fit.mixture_weights
    scale = np.exp(fit.scale_coef.iloc[0])
    errors = ((np.log(data.lower) - fit.coef.iloc[0] - data[["a", "b"]] @ fit.coef[1:]) / scale).to_numpy()
    alive = cured + (1 - cured) * ndtr((weights.index.to_numpy() - errors[:, None]) / 0.2) @ weights.to_numpy()
    density = (1 - cured) * fit.error_density(errors) / scale / data.lower
    assert fit.loglik == pytest.approx(np.log(np.where(np.isinf(data.upper), alive, density)).sum())


def test_means_and_quantiles_past_the_plateau_are_infinite(fit):
    assert np.isinf(fit.mean(UNITS)).all()
    estimate, lower, upper = fit.band("quantile", [0.1, 0.3], UNITS)
    truth = 2 * np.exp([0, 0.5]) * np.log(2) ** (1 / 1.3)
    assert ((lower[:, 0] < truth) & (truth < upper[:, 0])).all()
    assert np.isinf([estimate[:, 1], lower[:, 1]]).all()


def test_only_a_plateau_that_nobody_asked_for_warns_past_the_data(fit, data):
    with pytest.warns(js.DataWarning, match="later wear-out is missed"):
        found = fit.survival(100, UNITS)
    assert_allclose(js.mixture_aft(FORMULA, data, cure="1").survival(100, UNITS), found)


@pytest.mark.parametrize("options", [{"cure": False}, {"select": "aic"}, {"log_penalty": -3}])
def test_the_papers_estimator_has_no_plateau(data, options):
    assert "logit(cured)" not in js.mixture_aft(FORMULA, data, **options).summary().table.index


def fitted_twice(life):
    """Those of 20 samples without a plateau that the screen lets through."""
    tables = [simulate(1000, 1, life=life, seed=seed) for seed in range(20)]
    problems = [Problem.of(prepare_aft(FORMULA, table, None, None, None), None, "mixture_aft") for table in tables]
    return [table for table, problem in zip(tables, problems, strict=True) if may_level_off(problem)]


def test_under_a_tenth_of_the_data_without_a_plateau_are_fitted_twice():
    assert sum(len(fitted_twice(life)) for life in LIVES) < 0.1 * 20 * len(LIVES)


@pytest.mark.filterwarnings("ignore:There are too few events")
def test_a_young_fleet_keeps_its_plain_fit_even_then():
    tables = fitted_twice("young fleet")
    assert tables
    for table in tables:
        assert js.mixture_aft(FORMULA, table).coef.equals(js.mixture_aft(FORMULA, table, cure=False).coef)


def test_a_dozen_failures_show_no_plateau():
    table = simulate(1000, 0.012)
    assert np.isfinite(table.upper).sum() < 15
    assert not may_level_off(Problem.of(prepare_aft(FORMULA, table, None, None, None), None, "mixture_aft"))


def test_the_share_may_depend_on_covariates():
    data = pd.concat([simulate(600, 0.2).assign(arm=0), simulate(600, 0.6, seed=1).assign(arm=1)])
    fit = js.mixture_aft(FORMULA, data, cure="arm")
    assert_allclose(fit.survival(np.inf, {"a": [0, 0], "b": [0, 0], "arm": [0, 1]}).ravel(), [0.8, 0.4], atol=0.05)


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_fit_keeps_its_plateau(fit, tmp_path, rows):
    fit.save(tmp_path / "fit.json", rows=rows)
    loaded = js.load(tmp_path / "fit.json")
    assert_allclose(loaded.band("survival", [3, np.inf], UNITS), fit.band("survival", [3, np.inf], UNITS), rtol=1e-6)


def test_the_bootstrap_keeps_it(fit):
    limits = fit.bootstrap(60).band("survival", np.inf, UNITS)
    assert_allclose(limits, fit.band("survival", np.inf, UNITS), atol=0.03)


def test_a_cause_that_few_can_meet(data):
    other = np.random.default_rng(1).exponential(30, len(data))
    why = np.where(other < data.lower, "other", np.where(np.isinf(data.upper), "none", "defect"))
    table = data.assign(time=np.minimum(data.lower, other), why=why)
    fit = js.competing_risks("Surv(time, why) ~ a + b", table, censored="none", model=js.mixture_aft)
    early = 2 * np.random.default_rng(2).weibull(1.3, 100_000)
    truth = 0.2 * np.exp(-early / 30).mean()
    assert fit.cause("defect").incidence(12, UNITS)[0] == pytest.approx(truth, abs=0.03)


@pytest.mark.slow
def test_the_posterior_does_not_trade_the_cured_for_weight_past_the_data(fit):
    posterior = fit.sample(chains=2)
    assert_allclose(posterior.band("survival", np.inf, UNITS), fit.band("survival", np.inf, UNITS), atol=0.02)
    assert_allclose(posterior.coef, fit.coef, atol=0.1)


def model_and_rows(n, step):
    table, kernel = simulate(n, 0.5, step), CureAFT(MixtureAFT(11, (-4.0, 4.0), 0.55))
    lower, upper, x = (jnp.asarray(table[name].to_numpy(float)) for name in ("lower", "upper", ["b", "a", "b"]))
    rows = Rows(lower, upper, x, jnp.ones(n), entry=lower * (jnp.arange(n) % 2) / 2, intervals=bool(step))
    model = Regression(kernel, kernel.layout({"location": 1, "log_scale": 1, "cure": 1}))
    return model, rows, jnp.asarray(np.random.default_rng(0).normal(0, 0.2, model.layout.size))


@jax.enable_x64()
def test_the_derivatives_are_those_of_the_plain_likelihood():
    model, rows, params = model_and_rows(30, step=1.0)
    plain = jax.jit(lambda at: model.row_log_likelihood(at, rows).sum())
    value, gradient, hessian = jax.jit(lambda at: model.derivatives(at, model.prepare(rows)))(params)
    steps = 1e-3 * np.eye(len(params))
    assert_allclose(value, plain(params))
    assert_allclose(gradient, [(plain(params + h) - plain(params - h)) / 2e-3 for h in steps], atol=1e-3)
    bends = [
        [plain(params + h + k) - plain(params + h - k) - plain(params - h + k) + plain(params - h - k) for h in steps]
        for k in steps
    ]
    assert_allclose(hessian, np.array(bends) / 4e-6, atol=1e-2, rtol=1e-3)


@jax.enable_x64()
def test_the_samplers_table_has_the_same_likelihood():
    model, rows, params = model_and_rows(600, step=0.0)
    assert suits_table(model, jax.eval_shape(model.prepare, rows))
    tabulated = jax.jit(lambda at: tabulated_log_likelihood(model, at, model.prepare(rows)))(params)
    assert_allclose(tabulated, jax.jit(model.row_log_likelihood)(params, rows).sum(), atol=1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_early_defects_and_then_wear_are_no_plateau(seed):
    rng = np.random.default_rng(seed)
    defect = np.where(rng.random(3000) < 0.02, rng.exponential(0.2, 3000), np.inf)
    life, age = np.minimum(defect, 25 * rng.weibull(4, 3000)), rng.uniform(0, 10, 3000)
    sample = prepare_aft("Surv(t, e) ~ 1", {"t": np.minimum(life, age), "e": life < age}, None, None, None)
    assert not may_level_off(Problem.of(sample, None, "mixture_aft"))


def test_a_cured_share_is_named_in_the_title_and_does_not_pool_with_none(data):
    fits = [js.mixture_aft(FORMULA, data, cure=cure) for cure in (None, False)]
    assert "cured share" in fits[0].sample(20, method="laplace").summary().title
    with pytest.raises(js.DataError, match="cure=False"):
        js.pool(fits)
