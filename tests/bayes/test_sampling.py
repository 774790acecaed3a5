"""NUTS and the normal approximation."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from counting import compilations
from numpy.testing import assert_allclose
from samples import BREAST, breast, fit, units
from scipy import special, stats

import jaxsurv as js
from jaxsurv.bayes import Priors
from jaxsurv.bayes.inference_data import arviz as az

NEW = {"x": [0, 1]}


@pytest.fixture(scope="module")
def posteriors():
    return {name: fit(name, units()).sample(chains=2) for name in ("mixture_aft", "spline_hazard", "parametric_aft")}


def test_the_exponential_posterior_is_the_gamma():
    data = units(30)
    posterior = js.parametric_aft("Surv(time, event) ~ 1", data, family="exponential").sample(4000, chains=2)
    rates = np.exp(-posterior.coef_draws["Intercept"])
    exact = stats.gamma(data.event.sum(), scale=1 / data.time.sum())
    assert_allclose(exact.cdf(np.quantile(rates, [0.05, 0.5, 0.95])), [0.05, 0.5, 0.95], atol=0.025)


@pytest.mark.slow
def test_defaults_sample_cleanly(posteriors):
    for posterior in posteriors.values():
        divergences, r_hat, ess = posterior.diagnostics.values()
        assert divergences < 0.005 and r_hat <= 1.01 and ess >= 400


@pytest.mark.parametrize("name", ["spline_hazard", "parametric_aft"])
@pytest.mark.slow
def test_a_nearly_normal_posterior_agrees_with_the_fit(posteriors, name):
    posterior, model = posteriors[name], fit(name, units())
    assert abs(posterior.coef["x"] - model.coef["x"]) < 0.5 * model.se["x"]
    assert_allclose(posterior.se["x"], model.se["x"], rtol=0.2)
    assert_allclose(posterior.band("survival", [5, 10], NEW), model.band("survival", [5, 10], NEW), atol=0.04)


@pytest.mark.slow
def test_the_mixtures_posterior_equals_importance_sampling_from_its_prior(x64):
    """This posterior is skewed, so the fit is no reference. The twin uses no preconditioner and no derivative."""
    data, model, rng, count = units(24, seed=2), js.core.MixtureAFT(), np.random.default_rng(0), 50_000
    posterior = fit("mixture_aft", data).sample(2000, chains=2, target_accept=0.99)
    drawn = np.dstack([posterior.idata.posterior[name] for name in ("coef", "log_scale", "log_penalty")]).reshape(-1, 4)

    log_lambda = rng.normal(4, 2.5, count)
    ridge, axes = np.linalg.eigh(model.shape_basis.T @ model.shape_basis / 5**2)
    shape = (rng.standard_normal((count, 38)) / np.sqrt(np.exp(log_lambda)[:, None] + ridge)) @ axes.T
    proposal = stats.multivariate_t(drawn[:, :3].mean(axis=0), np.cov(drawn[:, :3].T), df=5, seed=1)
    leading = proposal.rvs(count)
    centred = leading @ [[1, 0, 0], [0.5, 0.5, 0], [0, 0, 1]] - [np.log(data.time).mean(), 0, 0]
    rows = js.core.Rows(data.time.values, np.where(data.event, data.time, np.inf), data[["x"]].values, np.ones(24))
    loglik = jax.lax.map(lambda params: model.row_log_likelihood(params, rows).sum(), np.c_[leading, shape])
    log_prior = stats.norm.logpdf(centred, 0, [10, 5, 2.5]).sum(axis=1)
    weights = special.softmax(np.asarray(loglik) + log_prior - proposal.logpdf(leading))

    values = np.c_[leading, log_lambda - np.log(24)]
    shares = np.array([0.025, 0.25, 0.5, 0.75, 0.975])[:, None]
    below = np.tensordot(weights, values[:, None] < np.quantile(drawn, shares[:, 0], axis=0), 1)
    error = np.sqrt(shares * (1 - shares) * (weights @ weights + 1 / posterior.diagnostics["ess"]))
    assert error.max() < 0.02
    assert_allclose((below - shares) / error, 0, atol=4)


@pytest.mark.slow
def test_a_posterior_bands_and_forecasts(posteriors):
    posterior, times = posteriors["spline_hazard"], np.linspace(2, 20, 10)
    _, lower, upper = posterior.band("hazard", times, {"x": [0]}, simultaneous=True)
    draws = posterior.per_draw("hazard", times, {"x": [0]})
    assert 0.95 <= ((lower <= draws) & (draws <= upper)).all(axis=2).mean() <= 0.96
    risk = 1 - posterior.per_draw("survival", [8], {"x": [0]}, given=5).mean()
    assert_allclose(posterior.forecast([3], {"x": [0]}, given=5, weights=100).table["expected"], 100 * risk)


@pytest.mark.slow
def test_arviz_summarises_and_compares(posteriors):
    assert list(az.summary(posteriors["mixture_aft"].idata, var_names="coef").index) == ["coef[Intercept]", "coef[x]"]
    with warnings.catch_warnings(action="ignore"):
        table = az.compare({name: posterior.idata for name, posterior in posteriors.items()})
        loo = az.loo(posteriors["parametric_aft"].idata)
    assert set(table.index) == set(posteriors)
    assert abs((loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) + fit("parametric_aft", units()).aic / 2) < 1


@pytest.mark.slow
def test_the_log_likelihood_is_that_of_the_users_rows(posteriors):
    idata, data = posteriors["parametric_aft"].idata, units()
    (intercept, slope), (log_scale,) = (idata.posterior[name].values[1, 7] for name in ("coef", "log_scale"))
    life = stats.weibull_min(np.exp(-log_scale), scale=np.exp(intercept + slope * data.x))
    expected = np.where(data.event, life.logpdf(data.time), life.logsf(data.time))
    assert_allclose(idata.log_likelihood["lifetime"].values[1, 7], expected)


@pytest.mark.slow
def test_a_saved_posterior_keeps_its_chains(posteriors, tmp_path):
    posteriors["mixture_aft"].save(tmp_path / "posterior.json")
    loaded = js.load(tmp_path / "posterior.json")
    assert loaded.diagnostics == posteriors["mixture_aft"].diagnostics
    assert loaded.idata.posterior["log_penalty"].equals(posteriors["mixture_aft"].idata.posterior["log_penalty"])


@pytest.mark.slow
def test_other_data_in_another_unit_compile_nothing(posteriors):
    model = fit("parametric_aft", units().assign(time=lambda d: d.time * 1e6))
    with compilations() as events:
        scaled = model.sample(chains=2)
        fit("parametric_aft", units(90, seed=1)).sample(chains=2)
    assert not events
    assert_allclose(scaled.coef - posteriors["parametric_aft"].coef, [np.log(1e6), 0], atol=0.01)


def test_priors_can_be_replaced():
    posterior = fit("parametric_aft", units()).sample(chains=2, priors=Priors(coef=dist.Normal(0.0, 0.005)))
    assert abs(posterior.coef["x"]) < 0.01
    assert_allclose(posterior.se["x"], 0.005 / units().x.std(ddof=0), rtol=0.1)


@pytest.mark.slow
def test_a_large_fixed_penalty_gives_the_lognormal_posterior():
    posterior = js.mixture_aft(BREAST, breast()).sample(chains=2, log_penalty=12)
    plain = js.parametric_aft(BREAST, breast(), family="lognormal")
    assert "log_penalty" not in posterior.idata.posterior
    assert_allclose(posterior.coef, plain.coef, atol=0.04)


def test_short_chains_give_one_warning_that_says_what_to_do():
    with pytest.warns(js.DataWarning, match="effective size.*raise draws") as caught:
        posterior = fit("parametric_aft", units()).sample(20, chains=2)
    assert len(caught) == 1 and "raise draws" in str(posterior.summary())


def test_chains_that_diverge_start_again_with_smaller_steps(monkeypatch):
    model = fit("parametric_aft", units())
    with pytest.warns(js.DataWarning, match="diverged.*raise target_accept"):
        model.sample(1000, chains=2, target_accept=0.05)
    monkeypatch.setattr("jaxsurv.results.draws.TARGETS", (0.05, 0.99))
    posterior = model.sample(chains=2)
    assert posterior.diagnostics["divergences"] == 0
    assert posterior.idata.sample_stats["acceptance_rate"].mean() > 0.97


@pytest.mark.parametrize("name", ["mixture_aft", "spline_hazard", "parametric_aft"])
def test_laplace_draws_have_the_bayesian_covariance(name):
    model = fit(name, units())
    draws = model.sample(2500, method="laplace")
    df = model._parts.coefficients.df  # the draws are Student's, as the limits are
    assert_allclose(draws.se, model.se / np.sqrt(1 - 2 / df), rtol=0.03)
    assert_allclose(draws.band("survival", [5, 10], NEW), model.band("survival", [5, 10], NEW), atol=0.03)


def test_what_cannot_be_sampled_says_why():
    with pytest.raises(js.DataError, match="Sampling weights"):
        fit("parametric_aft", units(), robust=True).sample()
    with pytest.raises(js.DataError, match="no penalty"):
        fit("parametric_aft", units()).sample(log_penalty=0)
    with pytest.raises(js.DataError, match="whole real line"):
        Priors(coef=dist.HalfNormal(1.0))


@pytest.mark.slow
def test_nuts_samples_the_splines_own_prior(posteriors):
    posterior, model = posteriors["spline_hazard"], fit("spline_hazard", units())
    weights, drawn = model.path["weight"], posterior.idata.posterior["log_penalty"].values
    mean = weights @ weights.index
    assert_allclose([drawn.mean(), drawn.std()], [mean, (weights @ (weights.index - mean) ** 2) ** 0.5], atol=0.5)
    spreads = [np.diff(np.log(np.ravel(one.band("hazard", [60], {"x": [0]})[1:]))) for one in (posterior, model)]
    assert_allclose(*spreads, rtol=0.3)
