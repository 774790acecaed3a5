"""The joint likelihood of competing causes against closed forms, SciPy's quadrature and autodiff."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from jaxsurv import core
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.runtime.compiling import compiled

pytestmark = pytest.mark.usefixtures("x64")

WEIBULL = core.ParametricAFT()


def weibulls(*pairs, **options):
    """The model and the parameters of causes with these shapes and scales."""
    count = len(pairs)
    model = core.CompetingHazards((WEIBULL,) * count, jnp.ones(count), jnp.zeros(count), (2,) * count, (0,) * count)
    return replace(model, **options), jnp.array([[np.log(scale), -np.log(shape)] for shape, scale in pairs]).ravel()


@jax.jit(static_argnums=4)
def incidence(model, params, lower, upper, panels):
    return model.lifetime(params, jnp.zeros((len(lower), 0))).incidence(lower, upper, panels)


@pytest.mark.parametrize("shape", [0.2, 1, 4])
def test_proportional_hazards_need_no_quadrature(shape):
    lower, upper = np.array([0, 0.5, 1]), np.array([2, 0.6, 30])
    rates = np.array([[1.0], [3.0]]) ** -shape
    expected = rates / rates.sum() * -np.expm1(-rates.sum() * (upper**shape - lower**shape))
    assert_allclose(incidence(*weibulls((shape, 1), (shape, 3)), lower, upper, 4), expected, rtol=1e-12)


@pytest.mark.parametrize(("panels", "error"), [(8, 2e-3), (32, 1e-5), (128, 1e-7)])
def test_a_hazard_that_is_infinite_at_0_beside_a_constant_one(panels, error):
    """With u the root of age, the first cause's incidence is the integral of exp(-u - u²)."""
    upper = np.array([0.01, 1, 4])
    first = np.exp(0.25) * np.sqrt(np.pi) / 2 * (special.erf(np.sqrt(upper) + 0.5) - special.erf(0.5))
    expected = [first, -np.expm1(-np.sqrt(upper) - upper) - first]
    assert_allclose(incidence(*weibulls((0.5, 1), (1, 1)), 0 * upper, upper, panels), expected, rtol=error)


def mixed_rows(columns=0):
    """Left, interval, exact, narrow and right-censored rows, of known and unknown causes, some with entry."""
    lower = jnp.array([0, 0.4, 0.5, 1.1, 0.7, 0.9, 1.5, 0.3, 0.2, 0.8])
    upper = jnp.array([0.6, 1.3, 1.9, 1.1, 0.7, 0.9 + 1e-9, jnp.inf, 0.8, jnp.inf, 1.0])
    entry = jnp.array([0, 0.4, 0.1, 0.2, 0, 0, 0.5, 0, 0.2, 0])
    cause, x = (
        jnp.array([0, 1, -2, 1, -2, 0, -1, 0, -1, 1]),
        jnp.array(np.random.default_rng(0).normal(size=(10, columns))),
    )
    return core.Rows(lower, upper, x, jnp.array([1, 2, 1, 0.5, 1, 1, 3, 1, 1, 0]), entry, cause=cause)


def test_each_kind_of_row_against_scipy():
    pairs, rows = [(0.7, 2), (2.5, 1.5)], mixed_rows()
    model, params = weibulls(*pairs, panels=64)

    def survival(t):
        return np.exp(-sum((t / scale) ** shape for shape, scale in pairs))

    def density(t, cause):
        chosen = pairs if cause < 0 else [pairs[cause]]
        return survival(t) * sum(shape / scale * (t / scale) ** (shape - 1) for shape, scale in chosen)

    expected = []
    for lower, upper, entry, cause in np.column_stack([rows.lower, rows.upper, rows.entry, rows.cause]):
        if np.isinf(upper) or lower == upper:
            chance = survival(lower) if np.isinf(upper) else density(lower, int(cause))
        else:
            chance = integrate.quad(density, lower, upper, (int(cause),), epsabs=0)[0]
        expected.append(np.log(chance / survival(entry)))
    assert_allclose(compiled(type(model).row_log_likelihood)(model, params, rows), expected, atol=1e-6)


def splines():
    spline = core.BSpline(jnp.array([0, 0.5, 1.2, 2.0]), 2)
    ageing = AgeingHazard(spline, jnp.log(spline.centres), jnp.ones(3), tail="constant")
    models = (ageing, core.SplineHazard(spline, logarithmic=True))
    return core.CompetingHazards(models, jnp.array([1.0, 1.3]), jnp.ones(2), (7, 6), (2, 1), 4, False)


@pytest.mark.parametrize("kind", ["splines", "weibulls"])
@pytest.mark.slow
def test_the_derivatives_are_those_of_the_plain_likelihood(kind):
    if kind == "splines":
        model, rows = splines(), mixed_rows(3)
        rows = replace(rows, cause=rows.cause.at[4].set(1))
    else:
        model, rows = weibulls((1, 1), (1, 1), units=jnp.array([0.5, 2]), panels=4)[0], mixed_rows()
    params = 0.3 * np.random.default_rng(1).normal(size=sum(model.sizes))
    found = compiled(lambda at: model.derivatives(at, model.prepare(rows)))(params)
    expected = compiled(core.autodiff(lambda at: rows.weights @ model.row_log_likelihood(at, rows)))(params)
    for ours, plain in zip(found, expected, strict=True):
        assert_allclose(ours, plain, atol=1e-8)


@pytest.mark.slow
def test_the_maximum_is_found_from_the_models_own_start_and_is_differentiable():
    exponential = core.ParametricAFT("exponential")
    model = core.CompetingHazards((exponential,) * 2, jnp.ones(2), jnp.zeros(2), (1, 1), (0, 0), 4, False)

    def log_ratio(weights):
        lower, upper, cause = jnp.array([0.0, 0, 1]), jnp.array([1, 1, jnp.inf]), jnp.array([0, 1, -1])
        rows = core.Rows(lower, upper, jnp.zeros((3, 0)), weights, cause=cause)
        return jnp.diff(core.maximize(model, rows).params)[0]

    value, slope = compiled(jax.value_and_grad(log_ratio))(jnp.array([6.0, 2, 5]))
    assert_allclose([value, *slope], [np.log(3), 1 / 6, -1 / 2, 0], atol=1e-7)
