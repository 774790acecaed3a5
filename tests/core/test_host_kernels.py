"""The AFT kernels in NumPy, with its short cuts for many rows, against SciPy and the plain likelihood."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxsurv import core
from jaxsurv.core.aft import spans
from jaxsurv.core.aft.families import CureAFT
from jaxsurv.core.aft.gamma import log_density_parts, log_ratio_parts
from jaxsurv.core.aft.shaped import SHAPED, ShapedAFT
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.runtime.compiling import in_double, on_host

KERNELS = {
    **{family: core.ParametricAFT(family) for family in core.FAMILIES},
    **{family: ShapedAFT(family) for family in SHAPED},
    "mixture": core.MixtureAFT(),
    "mixture with a cure": CureAFT(core.MixtureAFT()),
}


@pytest.fixture(autouse=True)
def host():
    with on_host():
        yield


def rows(count, intervals):
    """Exact, right-censored, and perhaps interval- and left-censored; half enter late. One column has two values."""
    rng = np.random.default_rng(0)
    time, kind = rng.weibull(1.5, count), rng.integers(0, 4 if intervals else 2, count)
    lower = np.where(kind == 3, 0, time)
    upper = np.select([kind == 0, kind == 1], [time, np.inf], time + rng.uniform(0.001, 1, count))
    x = np.column_stack([rng.normal(size=count), rng.integers(0, 2, count)])
    entry = lower * rng.uniform(-1, 1, count).clip(0)
    return core.Rows(lower, upper, x, rng.uniform(0.5, 2, count), entry, intervals)


def regression(kernel):
    return Regression(kernel, kernel.layout({"location": 1, kernel.predictors[:2][-1]: 1}))


@pytest.mark.parametrize("count", [40, 2000])
@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_derivatives_are_those_of_the_plain_likelihood(kernel, intervals, count):
    model, data, rng = regression(kernel), rows(count, intervals), np.random.default_rng(1)
    start, prepared = model.start(data), model.prepare(data)
    params = start + rng.uniform(-0.05, 0.05, len(start))
    value, gradient, hessian = model.derivatives(params, prepared)
    assert_allclose(value, data.weights @ model.row_log_likelihood(params, data), rtol=1e-10)
    for step in 1e-6 * rng.normal(size=(2, len(params))):
        up, down = (model.derivatives(params + sign * step, prepared) for sign in (1, -1))
        assert_allclose(gradient @ step, (up.value - down.value) / 2, rtol=1e-5)
        assert_allclose(hessian @ step, (up.gradient - down.gradient) / 2, rtol=1e-5, atol=1e-12 * count)


def test_the_mixtures_cells_give_what_its_components_do_even_with_outliers(monkeypatch):
    model, data = regression(core.MixtureAFT()), rows(600, True)
    params = model.start(data)
    params[model.layout.params["log_scale"].start] -= 1.5  # which puts many rows beyond the outermost component
    by_cells = model.derivatives(params, model.prepare(data))
    monkeypatch.setattr(spans, "_ROWS_PER_CELL", np.inf)
    for ours, plain in zip(by_cells, model.derivatives(params, model.prepare(data)), strict=True):
        assert_allclose(ours, plain, rtol=1e-7, atol=1e-9 * np.abs(plain).max())


@pytest.mark.parametrize("points", [9, 3000])
def test_the_mixture_errors_of_many_draws(points):
    model, z = core.MixtureAFT(), np.r_[np.linspace(-9, 9, points), -1e6, 0, 40]
    error = model.error(np.random.default_rng(0).normal(size=(3, 1, model.shape_size)) / 10)
    assert_allclose(np.exp(error.log_weights[:, 0]) @ np.vander(model.means, 3), [[0.96, 0, 1]] * 3, atol=1e-12)
    below, above, density = (
        special.logsumexp(error.log_weights + part(z[:, None], model.means, 0.2), axis=2)
        for part in (stats.norm.logcdf, stats.norm.logsf, stats.norm.logpdf)
    )
    assert_allclose(error.log_tails(z[None] + np.zeros((3, 1))), (below, above), rtol=1e-11, atol=1e-13)
    assert_allclose(error.log_density(z[None] + np.zeros((3, 1))), density, rtol=1e-11)


@pytest.mark.parametrize("copies", [1, 200], ids=["integrated", "interpolated"])
@pytest.mark.parametrize("shape", [0.05, 0.7, 15.9, 16.1, 300, 1e5])
def test_the_gammas_far_tails_and_their_derivatives_are_scipys(shape, copies):
    chances, q = np.array([1e-12, 1e-5, 0.02] if shape < 1 else [1e-100, 1e-8, 0.3]), shape**-0.5
    z = np.log(np.r_[stats.gamma.ppf(chances, shape), stats.gamma.isf(chances, shape)] / shape) / q

    def tail(by_z, by_q):
        k = (q + by_q) ** -2
        x = k * np.exp((q + by_q) * (z + by_z))
        return np.log(np.where(z < 0, special.gammainc(k, x), special.gammaincc(k, x)))

    def slope(function, step):
        return (8 * (function(step) - function(-step)) - function(2 * step) + function(-2 * step)) / (12 * step)

    h = min(1e-3, q / 20)
    expected = [
        tail(0, 0),
        slope(lambda a: tail(a, 0), h),
        slope(lambda b: tail(0, b), h),
        slope(lambda a: slope(lambda b: tail(a + b, 0), h), h),
        slope(lambda a: slope(lambda b: tail(a, b), h), h),
        slope(lambda a: slope(lambda b: tail(0, a + b), h), h),
    ]
    many = np.tile(z, copies)
    parts = (log_density_parts(many, q + 0 * many) + log_ratio_parts(many, q + 0 * many))[:, : len(z)]
    assert_allclose(parts[0], expected[0], rtol=1e-10)
    assert_allclose(parts[1:3], expected[1:3], rtol=1e-6, atol=1e-9)
    assert_allclose(parts[3:], expected[3:], rtol=1e-4, atol=1e-6)  # which is all that differences can show


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "gompertz"])
def test_compiled_derivatives_are_the_hosts(family):
    model, data = regression(ShapedAFT(family)), rows(300, True)

    def derivatives(params, data):
        return model.derivatives(params, model.prepare(data))

    start = model.start(data)
    for compiled, hosts in zip(in_double(jax.jit(derivatives))(start, data), derivatives(start, data), strict=True):
        assert_allclose(compiled, hosts, rtol=1e-9)
