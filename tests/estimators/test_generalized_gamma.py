"""The generalized gamma against SciPy's, and the families' usual parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import lung
from scipy import optimize, special, stats

import jaxsurv as js
from jaxsurv.core.aft.gamma import GammaError


def test_the_tails_are_the_incomplete_gamma_functions(x64):
    z, tails = np.array([-9, -2, -0.3, 0, 0.2, 0.9]), jax.jit(GammaError.log_tails)
    for q in (-6, -1.5, -0.2, 0.05, 0.26, 1, 3, 6):
        k, at = q**-2.0, np.sign(q) * z
        below, above = (f(k, k * np.exp(q * at)) for f in (special.gammainc, special.gammaincc))
        assert_allclose(
            tails(GammaError(jnp.asarray(q, float)), at), np.log([below, above][:: int(np.sign(q))]), 1e-8, 1e-12
        )
    assert_allclose(tails(GammaError(jnp.zeros(())), 4 * z), [stats.norm.logcdf(4 * z), stats.norm.logsf(4 * z)], 1e-9)


@pytest.mark.slow
def test_the_fit_is_scipys_maximum(tmp_path):
    data = lung()
    time, died = data["time"].to_numpy() / 300, data["status"].to_numpy() == 1

    def life(mu, sigma, q):
        return stats.gengamma(q**-2.0, q / sigma, scale=np.exp(mu) * (q * q) ** (sigma / q))

    def deviance(p):
        return -np.where(died, life(*p).logpdf(time), life(*p).logsf(time)).sum()

    best = optimize.minimize(deviance, [0.3, 0.8, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    fit = js.parametric_aft(js.Surv(time, died), family="gengamma")
    assert_allclose([*fit.parameters().loc[0, ["mu", "sigma", "q"]], -fit.loglik], [*best.x, best.fun], 1e-5)
    assert_allclose(fit.hazard([0.5, 9]), life(*best.x).pdf([0.5, 9]) / life(*best.x).sf([0.5, 9]), 1e-4)
    assert_allclose([fit.mean(), *fit.quantile(0.1)], [life(*best.x).mean(), life(*best.x).ppf(0.1)], 1e-5)
    assert js.likelihood_ratio_test(js.parametric_aft(js.Surv(time, died)), fit).df == 1
    fit.save(tmp_path / "fit.json")
    assert str(js.load(tmp_path / "fit.json").summary()) == str(fit.summary())


def weibull_ratio_limits(data):
    """The shape and the scale, each with its likelihood-ratio limits, from a grid."""
    time, failed = data["time"].to_numpy(), (data["status"] == data["status"].max()).to_numpy()
    shapes, scales = np.linspace(1, 1.5, 1001), np.linspace(290, 440, 1001)
    shape, scale = shapes[:, None], scales[None]
    loglik = failed.sum() * np.log(shape / scale**shape) + (shape - 1) * np.log(time[failed]).sum()
    loglik -= (time**shape).sum(axis=1, keepdims=True) / scale**shape
    found = []
    for values, profile in ((shapes, loglik.max(axis=1)), (scales, loglik.max(axis=0))):
        within = values[profile > loglik.max() - stats.chi2.ppf(0.95, 1) / 2]
        found += [values[profile.argmax()], within[0], within[-1]]
    return found


def test_a_scale_for_each_group_is_a_fit_for_each():
    both = js.parametric_aft("Surv(time, status) ~ sex", lung(), scale="sex")
    men = js.parametric_aft("Surv(time, status) ~ 1", lung().query("sex == 1"))
    assert_allclose(both.parameters({"sex": [1]}), men.parameters(), 1e-5)
    shape, scale = men.parameters().loc[0, ["shape", "scale"]]
    assert_allclose(men.survival(300), stats.weibull_min(shape, scale=scale).sf(300))
    assert men.summary().facts["B10 life"].startswith(f"{scale * (-np.log(0.9)) ** (1 / shape):.4g} (95%")
    draws = men.sample(4000, chains=1, method="laplace")
    ratio_limits = weibull_ratio_limits(lung().query("sex == 1"))
    assert_allclose(draws.parameters().loc[0], ratio_limits, 0.01)
    assert_allclose(men.parameters().loc[0], ratio_limits, 0.01)
    with pytest.raises(js.DataError, match="no scale"):
        js.parametric_aft("Surv(time, status) ~ sex", lung(), scale="sex", family="exponential")
