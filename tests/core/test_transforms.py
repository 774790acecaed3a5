"""Every core function lowers for CUDA without host callbacks, maps, and follows the caller's dtype."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import mixed

from jaxsurv import core
from jaxsurv.core.causes.counts import gray_covariance, gray_score


def calls(dtype):
    """Each as a function of the rows' weights."""
    lower, upper, entry, x, _ = (jnp.asarray(values, dtype) for values in mixed(24))
    exit, event, breaks = jnp.maximum(lower, entry + 0.1), jnp.isfinite(upper), jnp.array([0, 1, 5], dtype)
    spline, first = core.BSpline(breaks), (jnp.arange(24) < 12).astype(dtype)
    models = [core.MixtureAFT(), core.ParametricAFT("lognormal"), core.SplineHazard(spline, True, "increasing")]

    def rows(w):
        return core.Rows(lower, upper, x, w, entry)

    def right(w):
        return core.Rows(exit, jnp.where(event, exit, jnp.inf), x[:, :0], w, entry, False)

    def sets():
        return core.risk_sets(entry, exit, event)

    def split(w):
        return jnp.stack([w * first, w * (1 - first)])

    def lifetimes(w):
        return [model.lifetime(model.start(rows(w)), x) for model in models]

    return {
        "maximize": lambda w: [core.maximize(model, rows(w), 5.0) for model in models],
        "penalty_path": lambda w: core.penalty_path(models[0], rows(w), jnp.array([9, 3], dtype)),
        "choose_penalty": lambda w: core.choose_penalty(core.default_spline(rows(w), 3), rows(w)),
        "default_spline": lambda w: core.default_spline(rows(w)),
        "autodiff": lambda w: core.Newton(core.autodiff(lambda p, c: ((p - c) ** 2).sum())).run(0 * w, w),
        "log_likelihood": lambda w: [core.log_likelihood(each, lower, upper, entry) for each in lifetimes(w)],
        "quantile": lambda w: [core.quantile(each, w) for each in lifetimes(w)],
        "risk_sets": lambda w: core.risk_sets(entry, exit * w, event),
        "kaplan_meier": lambda w: core.kaplan_meier(sets(), w),
        "nelson_aalen": lambda w: core.nelson_aalen(sets(), w),
        "partial_likelihood": lambda w: core.PartialLikelihood(sets(), x, w, w).derivatives(0 * x[0]),
        "stute": lambda w: core.stute(sets(), x, w),
        "completed_stute": lambda w: core.completed_stute(sets(), entry, x, w, breaks[:2]),
        "stute_weights": lambda w: core.stute_weights(sets(), w),
        "local_linear": lambda w: core.local_linear(breaks, entry, exit, event, w, 0.5),
        "local_linear_variance": lambda w: core.local_linear_variance(breaks, entry, exit, event, w, 0.5),
        "innermost_intervals": lambda w: core.innermost_intervals(lower * w, upper * w, entry),
        "turnbull": lambda w: core.turnbull(core.innermost_intervals(lower, upper, entry).cover, w, 24),
        "kernel_weights": lambda w: [core.kernel_weights(x, w[:2], w[2:4], k) for k in ("gaussian", "uniform")],
        "path_coefficients": lambda w: core.path_coefficients(x, w, jnp.arange(24) % 3, 3),
        "nbu": lambda w: core.nbu(jnp.cumsum(w) - w[0]),
        "nbu_departure": lambda w: core.nbu_departure(jnp.cumsum(w) - w[0]),
        "gray_score": lambda w: gray_score(sets(), jnp.arange(24) % 3 == 0, w, split(1) > 0),
        "gray_covariance": lambda w: gray_covariance(sets(), jnp.arange(24) % 3 == 0, w, split(1) > 0),
        "log_rank": lambda w: core.log_rank(sets(), split(w)),
        "weighted_kaplan_meier": lambda w: core.weighted_kaplan_meier(right(w), split(w)),
        "spline_statistic": lambda w: core.spline_statistic(right(w), split(w), 1),
        "likelihood_ratio": lambda w: core.likelihood_ratio(spline, right(w), split(w)[None]),
    }


NAMES = sorted(name for name in core.__all__ if callable(f := getattr(core, name)) and not inspect.isclass(f))
NAMES += ["partial_likelihood"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_lowers_for_cuda_under_vmap(name, x64):
    weights = jax.ShapeDtypeStruct((2, 24), jnp.float64)
    function = jax.jit(lambda w: jax.tree.leaves(jax.vmap(calls(jnp.float64)[name])(w)))
    module = jax.export.export(function, platforms=["cuda"])(weights).mlir_module()
    assert "callback" not in module and "lapack" not in module


@pytest.mark.parametrize("name", NAMES)
def test_single_precision_stays_single(name, x64):
    results = jax.eval_shape(calls(jnp.float32)[name], jax.ShapeDtypeStruct((24,), jnp.float32))
    assert {leaf.dtype for leaf in jax.tree.leaves(results) if leaf.dtype.kind == "f"} == {np.dtype("float32")}


@pytest.mark.slow
def test_a_fit_in_single_precision_is_near_the_double_one():
    def fit():
        lower, upper, entry, x, weights = map(jnp.asarray, mixed())
        solution = core.maximize(core.ParametricAFT(), core.Rows(lower, upper, x, weights, entry))
        assert solution.status == core.Status.CONVERGED
        return np.asarray(solution.params)

    single = fit()
    with jax.enable_x64(True):
        np.testing.assert_allclose(single, fit(), atol=1e-3)
