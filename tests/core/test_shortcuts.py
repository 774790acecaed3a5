"""The quick ways that many rows take, against the plain likelihood."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsurv import core
from jaxsurv.core.aft.mixture import suits_table, tabulated_log_likelihood
from jaxsurv.core.regression.kernels import Regression

pytestmark = pytest.mark.usefixtures("x64")


def fleet(n=600):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 3))
    life = np.exp(0.3 * x[:, 0]) * rng.weibull(2, n)
    upper, entry = np.where(rng.random(n) < 0.5, life, np.inf), life * rng.uniform(-1, 1, n).clip(0)
    return core.Rows(life, upper, x * [1, 1, 0.1], rng.exponential(size=n), entry, intervals=False)


def test_the_table_gives_the_likelihood_and_its_gradient():
    kernel, rows = core.MixtureAFT(), fleet()
    model = Regression(kernel, kernel.layout({"location": 1, "log_scale": 1}, has_offset=True))
    rows = replace(rows, x=rows.x[:, :2], offset=rows.x[:, 2])
    params = np.r_[-0.2, 0.3, -0.3, 0.05, 0.03 * np.random.default_rng(1).normal(size=kernel.shape_size)]
    exact = jax.jit(lambda at, rows: model.derivatives(at, model.prepare(rows))[:2])
    tabulated = jax.jit(jax.value_and_grad(lambda at, rows: tabulated_log_likelihood(model, at, model.prepare(rows))))
    (value, gradient), (true_value, true_gradient) = tabulated(params, rows), exact(params, rows)
    assert_allclose(value, true_value, rtol=0, atol=1e-3)
    assert_allclose(gradient, true_gradient, rtol=0, atol=1e-4 * np.abs(true_gradient).max())
    for row in range(20):
        one = replace(rows, weights=np.eye(600)[row])
        assert_allclose(tabulated(params, one)[0], exact(params, one)[0], rtol=0, atol=1e-5)
    for location in (-9.0, 9.0):  # most rows are then past an end of the grid
        far = np.r_[location, params[1:]]
        assert_allclose(tabulated(far, rows)[0], exact(far, rows)[0], rtol=1e-3)


def test_intervals_few_rows_and_narrow_components_keep_the_exact_likelihood():
    def suits(model, rows):
        return suits_table(model._on(rows.inputs), jax.eval_shape(model.prepare, rows))

    assert suits(core.MixtureAFT(), fleet())
    assert not suits(core.MixtureAFT(), replace(fleet(), intervals=True))
    assert not suits(core.MixtureAFT(), fleet(100))
    assert not suits(core.MixtureAFT(basis_sd=0.1), fleet())


def test_turnbull_on_many_positions_meets_the_condition_for_a_maximum():
    """Its thinned start must leave mass to every row, however narrow."""
    rng, n = np.random.default_rng(0), 17_000
    life, width = 10 * rng.weibull(1.5, n), rng.exponential(size=n) * rng.choice([0.01, 3], n)
    lower, upper = np.maximum(life - width * rng.random(n), 0), life + width * rng.random(n)
    _, right, cover = core.innermost_intervals(lower, upper, np.zeros(n))
    found = core.turnbull(cover, np.ones(n), 9000)
    survival = np.exp(-np.r_[0, np.cumsum(found.jumps[: np.isfinite(right).sum()])])
    shares = 1 / (survival[cover.first] - survival[cover.stop])
    slopes = np.cumsum(np.bincount(cover.first, shares, 9001) - np.bincount(cover.stop, shares, 9001))
    assert found.converged
    assert slopes.max() <= n * (1 + 1e-6)
