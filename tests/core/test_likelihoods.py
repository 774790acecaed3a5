import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import mixed
from scipy import interpolate, special, stats

from jaxsurv import core
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.special import log1mexp, normal_log_survival

pytestmark = pytest.mark.usefixtures("x64")

BREAKS = np.array([0, 0.3, 0.8, 1.5, 2.5])
MODELS = {
    **{family: core.ParametricAFT(family) for family in core.FAMILIES},
    "mixture": Regression(core.MixtureAFT(), core.MixtureAFT().layout({"location": 1, "log_scale": 1})),
    "spline": core.SplineHazard(core.BSpline(BREAKS)),
    "monotone log spline": core.SplineHazard(core.BSpline(BREAKS, 2), True, "decreasing"),
}


def rows():
    lower, upper, entry, x, weights = mixed()
    return core.Rows(lower, upper, x, weights, entry)


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.slow
def test_structured_derivatives_equal_autodiff_of_the_plain_likelihood(model):
    data = rows()
    start = model.start(data)
    params = start + np.random.default_rng(1).uniform(0, 0.05, len(start))
    fast = jax.jit(lambda p: model.derivatives(p, model.prepare(data)))(params)
    plain = jax.jit(lambda p: core.Model.derivatives(model, p, data))(params)
    for ours, theirs in zip(fast, plain, strict=True):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "twin"),
    [
        ("weibull", stats.weibull_min(1 / 0.7, scale=np.exp(0.2))),
        ("lognormal", stats.lognorm(0.7, scale=np.exp(0.2))),
        ("loglogistic", stats.fisk(1 / 0.7, scale=np.exp(0.2))),
    ],
)
def test_the_likelihood_equals_scipy(family, twin):
    lower, upper, entry, *_ = mixed()
    expected = np.log(np.where(lower == upper, twin.pdf(lower), twin.sf(lower) - twin.sf(upper)) / twin.sf(entry))
    lifetime = core.AcceleratedLifetime(core.FAMILIES[family], 0.2, np.log(0.7))
    assert_allclose(core.log_likelihood(lifetime, lower, upper, entry), expected, rtol=1e-10)


def test_far_tails_keep_their_value_and_gradient():
    def exponential(location, lower, upper):
        lifetime = core.AcceleratedLifetime(core.FAMILIES["weibull"], location, 0.0)
        return core.log_likelihood(lifetime, jnp.array(lower), jnp.array(upper))

    both = jax.jit(jax.value_and_grad(exponential))
    assert_allclose(both(0.0, 50.0, np.inf), (-50, 50))
    assert_allclose(both(0.0, 800.0, 801.0)[0], -800 + np.log1p(-np.exp(-1)))
    assert_allclose(both(0.0, 0.0, 1e-200), (np.log(1e-200), -1))
    assert_allclose(both(0.0, 2.0, 2 + 2e-12)[0], -2 + np.log((2 + 2e-12) - 2))
    assert_allclose(both(0.0, 2.0, 1e300), (-2, 2))


@pytest.mark.parametrize(
    ("lower", "upper", "value", "slope"),
    [
        (50, np.inf, -50, 50),
        (800, 801, -800 + np.log1p(-np.exp(-1)), 800 - 1 / np.expm1(1)),
        (0, 1e-200, np.log(1e-200), -1),
        (1e-200, 3e-200, np.log(2e-200), -1),
        (1e-19, 1e-17, np.log(9.9e-18), -1),
        (1e-200, np.inf, 0, 0),
        (2, 1e300, -2, 2),
    ],
)
def test_the_solvers_own_route_in_the_far_tails_of_the_exponential(lower, upper, value, slope):
    model = core.ParametricAFT("exponential")
    data = core.Rows(np.array([lower], float), np.array([upper], float), np.zeros((1, 0)), np.ones(1))
    found = model.derivatives(jnp.zeros(1), model.prepare(data))
    assert_allclose([found.value, found.gradient[0]], [value, slope], rtol=1e-10, atol=1e-100)
    assert np.isfinite(found.hessian).all()


def test_the_mixture_far_beyond_its_knots():
    model, x = core.MixtureAFT(), np.zeros((4, 0))
    data = core.Rows(np.exp([30, -np.inf, 25, -20.0]), np.exp([np.inf, -30, 26, -20]), x, np.ones(4))
    params, error = jnp.zeros(40), model.error(jnp.zeros(38))
    log_weights, means = np.asarray(error.log_weights), model.means
    tails = [special.logsumexp(log_weights + stats.norm.logsf(z, means, 0.2)) for z in (30, 30, 25)]
    density = special.logsumexp(log_weights + stats.norm.logpdf(-20, means, 0.2)) + 20
    value, gradient, hessian = jax.jit(lambda: model.derivatives(params, model.prepare(data)))()
    assert_allclose(value, sum(tails) + density, rtol=1e-12)
    assert np.isfinite(gradient).all() and np.isfinite(hessian).all()


def test_special_functions():
    z = np.r_[-np.geomspace(1e-3, 30, 50), 0, np.geomspace(1e-3, 1e5, 50)]
    assert_allclose(normal_log_survival(z), special.log_ndtr(-z), rtol=1e-12)
    assert_allclose(log1mexp(jnp.array([-1e-30, -50, 0])), [np.log(1e-30), -np.exp(-50), -np.inf])


@pytest.mark.parametrize("size", [0.01, 0.3, 2])
def test_any_shape_has_mean_0_variance_1_and_its_own_third_differences(size):
    model, shape = core.MixtureAFT(), size * np.random.default_rng(0).normal(size=38)
    log_weights = np.asarray(model.error(jnp.array(shape)).log_weights)
    moments = [np.exp(log_weights) @ model.means**power for power in range(3)]
    assert_allclose(moments, [1, 0, 1 - 0.2**2], atol=1e-11)
    assert_allclose(np.diff(log_weights, 3), shape, atol=1e-9)


@pytest.mark.parametrize("order", [2, 3])
def test_the_roughness_is_half_the_squared_differences(order):
    model, params = core.MixtureAFT(order=order), 0.05 * np.random.default_rng(0).normal(size=40)
    plain = jax.jit(core.autodiff(lambda p: (jnp.diff(model.log_weights(p), order) ** 2).sum() / 2))(params)
    for ours, theirs in zip(jax.jit(model.roughness)(params), plain, strict=True):
        assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("degree", [0, 1, 3, 5])
def test_bsplines_equal_scipy(degree):
    spline = core.BSpline(BREAKS, degree)
    coefficients, times = np.random.default_rng(0).random(spline.size), np.linspace(0, 2.5, 26) * 0.999
    twin = interpolate.BSpline(np.pad(BREAKS, degree, mode="edge"), coefficients, degree)
    assert_allclose(jax.jit(spline.value)(times, coefficients), twin(times))
    assert_allclose(jax.jit(spline.integral)(times, coefficients), [twin.integrate(0, t) for t in times], atol=1e-13)
    assert_allclose(jax.jit(spline.integral)(4.5, coefficients), twin.integrate(0, 2.5) + 2 * coefficients[-1])


def test_chunks_add_up_to_the_whole():
    model, (lower, upper, entry, x, weights) = core.ParametricAFT(), mixed(9000)
    data, params = core.Rows(lower, upper, x, weights, entry), jnp.array([0.1, 0.2, -0.1, -0.3])
    fast = jax.jit(lambda: model.derivatives(params, model.prepare(data)).value)()
    assert_allclose(fast, weights @ jax.jit(model.row_log_likelihood)(params, data), rtol=1e-12)


def test_quantiles_invert_the_curve_and_are_differentiable():
    def median(location):
        return core.quantile(core.AcceleratedLifetime(core.FAMILIES["weibull"], location, 0.0), jnp.log(2.0))

    assert_allclose(jax.jit(jax.value_and_grad(median))(1.0), [np.e * np.log(2)] * 2)
