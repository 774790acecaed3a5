"""A fit as JAX functions, and the estimators' defaults in the core."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import LIKELIHOODS, fit, units

import jaxsurv as js
from jaxsurv import core

pytestmark = pytest.mark.usefixtures("x64")
Y = "Surv(time, event) ~ "


def study():
    rng = np.random.default_rng(0)
    return units(120).assign(u=rng.normal(size=120), g=np.arange(120) // 6, n=rng.integers(1, 3, 120))


@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("parametric_aft", "x + s(u) + offset(u / 9)", {"scale": "x"}),
        ("parametric_aft", "x + frailty(g)", {}),
        ("spline_hazard", "tv(x) + u", {}),
        ("spline_hazard", "u + strata(x)", {}),
        ("mixture_aft", "x", {}),
    ],
)
@pytest.mark.slow
def test_the_functions_give_the_fits_own_answers(name, terms, options):
    data = study()
    fitted = fit(name, data, Y + terms, weights="n", **options)
    model, times = fitted.to_jax(), np.array([4.0, 9.0])
    for new in (data[:2], data[:2].drop(columns="g")):
        each = jax.jit(jax.vmap(model.cumulative_hazard, (None, None, 0)))(model.params, times, model.encode(new))
        assert_allclose(each, fitted.cumulative_hazard(times, new), rtol=1e-8)
    if "frailty" not in terms:
        assert_allclose(jax.jit(model.log_likelihood)(model.params).sum(), fitted.loglik)


def test_a_refit_is_the_fit_to_other_weights_and_its_gradient_the_influence():
    data = study()
    fitted = js.parametric_aft(Y + "x + u", data)
    model = fitted.to_jax()
    assert_allclose(jax.jit(model.refit)(data.n.values)[:3], js.parametric_aft(Y + "x + u", data, weights="n").coef)
    assert_allclose(jax.jit(jax.grad(lambda w: model.refit(w)[1]))(jnp.ones(120)), fitted.influence()["x"], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parametric_aft", "spline_hazard"])
def test_a_refit_with_terms_and_the_same_weights_stays_put(name):
    model = fit(name, study(), Y + "x + s(u) + frailty(g)").to_jax()
    assert_allclose(model.refit(np.ones(120)), model.params, atol=1e-3)


def test_a_traced_argument_and_a_fit_without_a_likelihood_are_told_where_to_go():
    with pytest.raises(js.DataError, match="to_jax"):
        jax.grad(lambda time: js.parametric_aft(Y + "1", units()).survival(time)[0])(3.0)
    with pytest.raises(js.DataError, match="no full likelihood"):
        js.cox(Y + "x", units()).to_jax()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spline_hazard", "mixture_aft"])
def test_many_data_sets_under_one_vmap_give_the_estimators_curves(name):
    sets, times = [units(150, seed) for seed in range(3)], np.array([4.0, 9.0, 15.0])

    def survival(time, event, x):
        rows = core.Rows(time, jnp.where(event, time, jnp.inf), x[:, None] - 0.5, jnp.ones(150), intervals=False)
        model = core.default_spline(rows) if name == "spline_hazard" else core.MixtureAFT()
        params = core.choose_penalty(model, rows).solution.params
        return jnp.exp(model.lifetime(params, jnp.full(1, 0.5)).log_tails(times)[1])

    together = jax.jit(jax.vmap(survival))(*np.array([data.to_numpy().T for data in sets]).swapaxes(0, 1))
    assert_allclose(together, [fit(name, data).survival(times, {"x": [1]})[0] for data in sets], rtol=1e-5)


@pytest.mark.parametrize("name", [*LIKELIHOODS, "cox", "turnbull"])
def test_the_callers_checks_do_not_reach_into_a_fit(name):
    plain = fit(name, units()).band("survival", 5, {"x": [1]})
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert_allclose(fit(name, units()).band("survival", 5, {"x": [1]}), plain)


def test_a_vast_custom_model_is_refused_before_any_work():
    with pytest.raises(js.DataError, match=r"4,400 parameters.*optax"):
        js.custom_model(Y + "1", units(), lambda *_: pytest.fail("called"), start=np.zeros(4400))
