"""From a fit and the user's priors to the arrays that define its posterior."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
import scipy.linalg

from jaxsurv import limits
from jaxsurv.bayes.density import SOFTNESS, Geometry, Smoothing, Specification, increments
from jaxsurv.bayes.priors import Priors, log_lambda_prior, shape_precisions
from jaxsurv.core import MixtureAFT, Model, Rows
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.stratified import SplineModel, StratifiedHazard, as_stratified
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, suggest
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import compiled
from jaxsurv.runtime.problem import Optimum
from jaxsurv.runtime.scores import inner_rows
from jaxsurv.runtime.user_models import UserModel


def specify(parts: Parts, priors: Any, log_penalty: float | None) -> Specification:
    """Priors, data and preconditioner for a fit."""
    if parts.likelihood is None or parts.coefficients is None:
        raise DataError(f"The {parts.family.title} estimate has no likelihood to sample. Use fit.bootstrap().")
    parts.require_all_rows("sample by NUTS")
    sample, found = parts.sample, parts.likelihood.optimum
    if sample.clusters is not None:
        raise DataError(
            "cluster() corrects the errors and gives no likelihood for NUTS. Use method='laplace' or fit.bootstrap(), "
            "or a random effect: see models/random_effect.py and the manual's page on extending."
        )
    if sample.robust:
        raise DataError("Sampling weights give no likelihood for NUTS. Use method='laplace' or fit.bootstrap().")
    model, size = found.model, len(found.estimate)
    data = compiled(type(model).prepare)(model, inner_rows(sample, found.scaling))
    if isinstance(model, UserModel):
        if log_penalty is not None:
            raise DataError("A custom model keeps the penalty that it was fitted with, so log_penalty does not apply.")
        model.require_roughness()
        root = parts.likelihood.root
        geometry = Geometry(root, np.ones(size), np.zeros(size), np.linalg.solve(root, found.estimate))
        smoothing, linear = _smoothing(model, size, 1.0), _named_priors(parts.coefficients.names, priors)
        return Specification(model, data, geometry, smoothing, linear, np.float64(0), None, np.float64(found.penalty))

    priors = priors or Priors()
    if not isinstance(priors, Priors):
        raise DataError(f"priors must be a jaxsurv.bayes.Priors, not {type(priors).__name__}.")
    smoothing, linear = _smoothing(model, size, priors.ridge), _linear_priors(sample, found, priors)
    if not len(smoothing.spectrum):
        if log_penalty is not None:
            raise DataError("A parametric model has no penalty, so log_penalty does not apply.")
        log_lambda = np.float64(0)
    elif log_penalty is None:
        log_lambda = log_lambda_prior(model, priors)
    else:
        log_penalty = limits.require_between("log_penalty", log_penalty, -30, 60, closed=True)
        log_lambda = log_penalty + np.log(parts.sampling.penalty_unit)
    geometry = _geometry(found, smoothing, linear)
    return Specification(model, data, geometry, smoothing, linear, log_lambda, _survivors(sample, found, priors))


def _named_priors(names: list[str], priors: Any) -> list[tuple[Any, np.ndarray]]:
    """A custom model's priors. A name covers one number, such as `coef[age]`, or all that lie under it."""
    if not isinstance(priors, dict | None):
        raise DataError(f"The priors of a custom model are a dict, such as {{{names[0]!r}: dist.Normal(0, 1)}}.")
    linear = []
    for key, prior in (priors or {}).items():
        covered = [name == key or name.startswith((f"{key}[", f"{key}.")) for name in names]
        if not any(covered):
            raise DataError(f"The model has no parameter {key!r} to put a prior on. {suggest(str(key), names)}")
        if not isinstance(prior, dist.Distribution) or prior.shape() not in ((), (1,), (sum(covered),)):
            raise DataError(f"The prior on {key} must be a NumPyro distribution for one number or for {sum(covered)}.")
        linear.append((prior, np.eye(len(names))[covered]))
    return linear


def _survivors(sample: Sample, found: Optimum, priors: Priors) -> Rows | None:
    first = sample.entry.min() / found.scaling.unit
    if not (isinstance(found.model, MixtureAFT) and first > 0 and priors.survivors):
        return None
    one: Any = np.ones(1)
    mean_covariates: Any = np.zeros((1, found.scaling.matrix.shape[1]))
    return Rows(first * one, np.inf * one, mean_covariates, priors.survivors * one, intervals=False)


def _smoothing(model: Model, size: int, ridge_sd: float) -> Smoothing:
    if isinstance(model, MixtureAFT):
        roughness, ridge = shape_precisions(model, ridge_sd)
    elif isinstance(model, SplineModel):
        roughness, ridge = _spline_precisions(as_stratified(model), ridge_sd)
    else:
        roughness = ridge = np.zeros((0, 0))
    values, vectors = np.linalg.eigh(ridge)
    held = values > 1e-13 * values.max(initial=0)
    root, before = vectors[:, held] / np.sqrt(values[held]), (size - len(ridge), 0)
    spectrum = np.linalg.eigvalsh(root.T @ roughness @ root).clip(0)
    return Smoothing(np.pad(roughness, before), np.pad(ridge, before), spectrum)


def _spline_precisions(model: StratifiedHazard, ridge_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """P and R for all the strata's baselines. The levels have a prior of their own."""
    baseline, count = model.baseline, model.block
    roughness = compiled(type(baseline).roughness)(baseline, np.zeros(count)).hessian
    ridge: np.ndarray
    if isinstance(baseline, AgeingHazard):
        ridge = np.diag(np.arange(count) > 0) / (100 * baseline.slope_count)  # all but flat, as in the fit
    elif baseline.shape:
        ridge = np.diag(np.arange(count) > 0) * 25.0  # increments add up, so they get a fifth of the ridge
    else:
        ridge = np.eye(count) - 1 / count
    return np.kron(np.eye(model.strata), roughness), np.kron(np.eye(model.strata), ridge / ridge_sd**2)


def _linear_priors(sample: Sample, found: Optimum, priors: Priors) -> list[tuple[Any, np.ndarray]]:
    """Each of the user's priors, with the matrix from the parameters to its arguments."""
    model, identity = found.model, np.eye(len(found.estimate))
    slopes = len(sample.design.names) - 1
    matrix = found.scaling.matrix[:, : len(found.scaling.spread)]  # an offset has no coefficient

    def per_sd(inner: slice, first: int) -> np.ndarray:
        whitening = matrix[:, inner][np.abs(matrix[:, inner]).sum(axis=1) > 0]
        sd = np.linalg.norm(np.linalg.inv(whitening), axis=0)
        return (sd[:, None] * whitening) @ identity[first : first + len(whitening)]

    if priors.coef.batch_shape not in ((), (1,), (slopes,)):
        raise DataError(
            f"The prior on coef has shape {priors.coef.batch_shape}, but there are {slopes} covariate columns."
        )
    if isinstance(model, SplineModel):
        baseline, own = as_stratified(model).baseline, identity[as_stratified(model).own(np.arange(len(identity)))]
        level = own[:, 0] if isinstance(baseline, AgeingHazard) or baseline.shape else own.mean(axis=1)
        return [(priors.intercept, level), (priors.coef, per_sd(slice(None), 0))]
    scale = np.vstack([identity[slopes + 1 : slopes + 2], per_sd(slice(slopes, None), slopes + 2)])
    return [(priors.intercept, identity[:1]), (priors.coef, per_sd(slice(slopes), 1)), (priors.log_scale, scale)]


def _geometry(found: Optimum, smoothing: Smoothing, linear: list[tuple[Any, np.ndarray]]) -> Geometry:
    is_increment = increments(found.model, len(found.estimate))
    lifted = np.where(is_increment, np.maximum(found.estimate, 0.1 * SOFTNESS), SOFTNESS) / SOFTNESS
    free = np.where(is_increment, SOFTNESS * (lifted + np.log(-np.expm1(-lifted))), found.estimate)
    slope = np.where(is_increment, -np.expm1(-lifted), 1)
    information = found.information * np.outer(slope, slope)
    held = smoothing.ridge + sum(matrix.T @ matrix for _, matrix in linear) / 100
    # Where the likelihood curves the wrong way, count it as flat.
    values, vectors = scipy.linalg.eigh(information, held + found.penalty * smoothing.roughness)
    back = np.linalg.inv(vectors)
    information = (back.T * values.clip(0)) @ back
    reference = max(found.penalty, 1.0)
    rough, axes = scipy.linalg.eigh(smoothing.roughness, information + held + reference * smoothing.roughness)
    fixed = np.diag(axes.T @ (information + held) @ axes)
    return Geometry(axes, fixed, rough.clip(0), axes.T @ (information + found.penalty * smoothing.roughness) @ free)
