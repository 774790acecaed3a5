"""The NumPyro model of a likelihood fit: the fit's own likelihood, with its penalty as a prior.

All three models have one form. The parameters have a normal prior of precision λ P + R on their smooth
part and the user's priors on some linear combinations. They are sampled in coordinates that would be
standard normal, whatever λ, if the likelihood were its quadratic approximation at the fit. That
preconditions NUTS and removes the funnel between λ and the smooth part.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg
from jax import Array

from jaxsurv import limits
from jaxsurv.bayes.priors import Priors, shape_precisions
from jaxsurv.core import MixtureAFT, Model, Rows, SplineHazard
from jaxsurv.errors import DataError
from jaxsurv.fits.compiling import compiled
from jaxsurv.fits.likelihood import LikelihoodFit
from jaxsurv.fits.problem import inner_rows

_SOFTNESS = 0.25  # a monotone spline's increments are this times softplus(free value / this)


class Geometry(NamedTuple):
    """Coordinates in which the approximate posterior precision is diagonal: `fixed + λ * rough`."""

    axes: Any
    fixed: Any
    rough: Any
    pull: Any  # the precision times the mean

    def place(self, z: Array, log_lambda: Array) -> tuple[Array, Array]:
        """The free parameters at z, and the log of the map's Jacobian."""
        precision = self.fixed + jnp.exp(log_lambda) * self.rough
        return self.axes @ (self.pull / precision + z * jax.lax.rsqrt(precision)), -jnp.log(precision).sum() / 2


class Smoothing(NamedTuple):
    """The normal prior of precision λ P + R. `spectrum` holds P's eigenvalues relative to R."""

    roughness: Any
    ridge: Any
    spectrum: Any

    def log_prob(self, free: Array, log_lambda: Array) -> Array:
        weight = jnp.exp(log_lambda)
        return (jnp.log1p(weight * self.spectrum).sum() - free @ (weight * self.roughness + self.ridge) @ free) / 2


class Specification(NamedTuple):
    """All that `lifetime_model` needs, as arrays, so that one compilation serves many data sets."""

    model: Model
    data: Any
    geometry: Geometry
    smoothing: Smoothing
    priors: list[tuple[Any, Any]]  # a distribution, and the matrix that gives its arguments
    log_lambda: Any  # a distribution, or a fixed value
    survivors: Rows | None  # imagined rows that act as a prior

    def params(self, z: Array, log_lambda: Array) -> Array:
        return _constrain(self.model, self.geometry.place(z, log_lambda)[0])


def lifetime_model(spec: Specification) -> Array:
    """The NumPyro model. Returns the parameters of `spec.model`."""
    is_free = isinstance(spec.log_lambda, dist.Distribution)
    log_lambda = numpyro.sample("log_lambda", spec.log_lambda) if is_free else spec.log_lambda
    z = numpyro.sample("z", dist.Normal().expand([len(spec.geometry.pull)]).to_event(1).mask(False))
    free, log_jacobian = spec.geometry.place(z, log_lambda)
    log_prior = spec.smoothing.log_prob(free, log_lambda) + sum(p.log_prob(m @ free).sum() for p, m in spec.priors)
    numpyro.factor("prior", log_prior + log_jacobian)
    params = _constrain(spec.model, free)
    if spec.survivors is not None:
        numpyro.factor("survivors", _log_likelihood(params, spec.model, spec.model.prepare(spec.survivors)))
    numpyro.factor("lifetimes", _log_likelihood(params, spec.model, spec.data))
    return params


def numpyro_model(
    fit: LikelihoodFit, priors: Priors | None = None, log_penalty: float | None = None
) -> Callable[[], None]:
    """The model that `fit.sample` samples, for any NumPyro algorithm. Run it in double precision.

    It takes no arguments. The site `z` is near 0 at the fit, and `coef` records the coefficients.
    """
    fit = fit._for_sampling()
    offset = fit._coefficients(0 * fit._estimates).to_numpy()[0]
    return partial(_with_coefficients, specify(fit, priors, log_penalty), fit._to_user, offset)


def _with_coefficients(spec: Specification, matrix: np.ndarray, offset: np.ndarray) -> None:
    numpyro.deterministic("coef", matrix @ lifetime_model(jax.tree.map(jnp.asarray, spec))[: len(offset)] + offset)


@jax.custom_jvp
def _log_likelihood(params: Array, model: Model, data: Any) -> Array:
    return model.derivatives(params, data).value


@_log_likelihood.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The model's own gradient is far cheaper than autodiff's, and the compiler drops the unused Hessian."""
    params, model, data = primals
    value, gradient, _ = model.derivatives(params, data)
    return value, gradient @ tangents[0]


def _increments(model: Model, size: int) -> np.ndarray:
    """Which parameters are a monotone spline's increments."""
    count = model.spline.size - 1 if isinstance(model, SplineHazard) and model.shape else 0
    return np.arange(size) >= size - count


def _constrain(model: Model, free: Array) -> Array:
    return jnp.where(_increments(model, len(free)), _SOFTNESS * jax.nn.softplus(free / _SOFTNESS), free)


def specify(fit: LikelihoodFit, priors: Priors | None, log_penalty: float | None) -> Specification:
    """Priors, data and preconditioner for a fit."""
    fit._require_all_rows("sample by NUTS")
    if fit._sample.robust:
        raise DataError("Sampling weights give no likelihood for NUTS. Use method='laplace' or fit.bootstrap().")
    priors, model = priors or Priors(), fit._model
    if not isinstance(priors, Priors):
        raise DataError(f"priors must be a jaxsurv.bayes.Priors, not {type(priors).__name__}.")
    smoothing, linear = _smoothing(model, len(fit._estimate), priors.ridge), _linear_priors(fit, priors)
    if not len(smoothing.spectrum):
        if log_penalty is not None:
            raise DataError("A parametric model has no penalty, so log_penalty does not apply.")
        log_lambda = np.float64(0)
    elif log_penalty is None:
        log_lambda = priors.log_lambda
    else:
        log_penalty = limits.require_between("log_penalty", log_penalty, -30, 60, closed=True)
        log_lambda = log_penalty + np.log(fit._penalty_unit)
    data = compiled(type(model).prepare)(model, inner_rows(fit._sample, fit._scaling))
    geometry = _geometry(fit, smoothing, linear)
    return Specification(model, data, geometry, smoothing, linear, log_lambda, _survivors(fit, priors))


def _survivors(fit: LikelihoodFit, priors: Priors) -> Rows | None:
    first = fit._sample.entry.min() / fit._scaling.unit
    if not (isinstance(fit._model, MixtureAFT) and first > 0 and priors.survivors):
        return None
    one: Any = np.ones(1)
    mean_covariates: Any = np.zeros((1, fit._scaling.matrix.shape[1]))
    return Rows(first * one, np.inf * one, mean_covariates, priors.survivors * one, intervals=False)


def _smoothing(model: Model, size: int, ridge_sd: float) -> Smoothing:
    if isinstance(model, MixtureAFT):
        roughness, ridge = shape_precisions(model, ridge_sd)
    elif isinstance(model, SplineHazard):
        count = model.spline.size
        roughness = compiled(SplineHazard.roughness)(model, np.zeros(count)).hessian
        # The level has a prior of its own. Increments add up, so they get a fifth of the ridge.
        ridge = np.diag(_increments(model, count) * 25.0) if model.shape else np.eye(count) - 1 / count
        ridge = ridge / ridge_sd**2
    else:
        roughness = ridge = np.zeros((0, 0))
    values, vectors = np.linalg.eigh(ridge)
    held = values > 1e-13 * values.max(initial=0)
    root, before = vectors[:, held] / np.sqrt(values[held]), (size - len(ridge), 0)
    spectrum = np.linalg.eigvalsh(root.T @ roughness @ root).clip(0)
    return Smoothing(np.pad(roughness, before), np.pad(ridge, before), spectrum)


def _linear_priors(fit: LikelihoodFit, priors: Priors) -> list[tuple[Any, np.ndarray]]:
    """Each of the user's priors, with the matrix from the parameters to its arguments."""
    model, matrix, identity = fit._model, fit._scaling.matrix, np.eye(len(fit._estimate))
    slopes = len(fit._sample.design.names) - 1

    def per_sd(inner: slice, first: int) -> np.ndarray:
        whitening = matrix[:, inner][np.abs(matrix[:, inner]).sum(axis=1) > 0]
        sd = np.linalg.norm(np.linalg.inv(whitening), axis=0)
        return (sd[:, None] * whitening) @ identity[first : first + len(whitening)]

    if priors.coef.batch_shape not in ((), (1,), (slopes,)):
        raise DataError(
            f"The prior on coef has shape {priors.coef.batch_shape}, but there are {slopes} covariate columns."
        )
    if isinstance(model, SplineHazard):
        level = identity[slopes : slopes + 1] if model.shape else identity[slopes:].mean(axis=0, keepdims=True)
        return [(priors.intercept, level), (priors.coef, per_sd(slice(None), 0))]
    scale = np.vstack([identity[slopes + 1 : slopes + 2], per_sd(slice(slopes, None), slopes + 2)])
    return [(priors.intercept, identity[:1]), (priors.coef, per_sd(slice(slopes), 1)), (priors.log_scale, scale)]


def _geometry(fit: LikelihoodFit, smoothing: Smoothing, linear: list[tuple[Any, np.ndarray]]) -> Geometry:
    increments = _increments(fit._model, len(fit._estimate))
    lifted = np.where(increments, np.maximum(fit._estimate, 0.1 * _SOFTNESS), _SOFTNESS) / _SOFTNESS
    free = np.where(increments, _SOFTNESS * (lifted + np.log(-np.expm1(-lifted))), fit._estimate)
    slope = np.where(increments, -np.expm1(-lifted), 1)
    information = fit._information * np.outer(slope, slope)
    held = smoothing.ridge + sum(matrix.T @ matrix for _, matrix in linear) / 100
    # Where the likelihood curves the wrong way, count it as flat.
    values, vectors = scipy.linalg.eigh(information, held + fit._penalty * smoothing.roughness)
    back = np.linalg.inv(vectors)
    information = (back.T * values.clip(0)) @ back
    reference = max(fit._penalty, 1.0)
    rough, axes = scipy.linalg.eigh(smoothing.roughness, information + held + reference * smoothing.roughness)
    fixed = np.diag(axes.T @ (information + held) @ axes)
    return Geometry(axes, fixed, rough.clip(0), axes.T @ (information + fit._penalty * smoothing.roughness) @ free)
