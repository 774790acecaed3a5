"""Cox's partial likelihood on a sample, and its maximum."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import core
from jaxsurv.core import PartialLikelihood, Status
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.row_checks import require_contrast_within_strata
from jaxsurv.runtime.columns import spare_columns, widen
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.problem import failure
from jaxsurv.runtime.rows import stratified_sets
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.uncertainty.runaways import is_curved, runaway_error, runaways


def maximize_partial(sample: Sample, scaling: Scaling, ties: str) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimate and the information as `CoxModel` holds them, and the log partial likelihood there."""
    names = sample.design.names[1:]
    if sample.covariates.strata:
        require_contrast_within_strata(sample)
    likelihood = partial_likelihood(sample, scaling, ties)
    spare = spare_columns(likelihood.x) if likelihood.x.shape[1] else 0  # the solver leaves their coefficients at 0
    coef, jumps, loglik, information, status = compiled(_solve)(replace(likelihood, x=widen(likelihood.x, spare)))
    coef, information = coef[spare:], information[spare:, spare:]
    estimate = np.r_[coef, jumps[event_positions(likelihood)]]
    if np.isfinite(information).all() and len(coef):
        # The Hessian's round-off is no curvature, so the least that counts is set by the events.
        floor = 1e-9 * (sample.weights @ sample.failed) * np.eye(len(coef))
        flat = np.linalg.eigh(information - floor)
        covariance = (flat.eigenvectors / np.maximum(flat.eigenvalues, 1e-12)) @ flat.eigenvectors.T
        if wild := runaways(sample, scaling, covariance, slice(len(names)), names):
            raise runaway_error(wild)
    if reason := failure(status):
        raise ConvergenceError(
            f"The partial likelihood has no maximum ({reason}). The likely cause is a covariate that orders the "
            "failures perfectly, or too few events for so many terms."
        )
    return estimate, information, float(loglik)


def partial_likelihood(sample: Sample, scaling: Scaling, ties: str) -> Any:
    sets = stratified_sets(sample)
    size = len(sets.times)
    x, weights, counts = pad(scaling.apply(sample.x), size), pad(sample.weights, size, 0), pad(sample.counts, size, 0)
    offset = pad(centred_offsets(sample, scaling, sample.x), size) if sample.covariates.has_offset else None
    return PartialLikelihood(sets, x, weights, counts, ties == "efron", offset)


def centred_offsets(sample: Sample, scaling: Scaling, x: np.ndarray) -> np.ndarray:
    """The rows' offsets, less that of a unit with mean covariates."""
    return sample.covariates.offset(x - scaling.centre)


def event_positions(likelihood: Any) -> np.ndarray:
    """Where the events stand on the risk sets' grid of times."""
    return np.unique(likelihood.sets.stop[likelihood.sets.event])


def _solve(likelihood: PartialLikelihood) -> tuple[jax.Array, ...]:
    if likelihood.x.shape[1]:
        state = core.cox(likelihood)
        coef, (deficit, _, information), status = state.params, state.derivatives, state.status
    else:
        coef, information, status = jnp.zeros(0), jnp.zeros((0, 0)), jnp.asarray(Status.CONVERGED)
        deficit = -likelihood(coef)
    return coef, likelihood.jumps(coef), -deficit, information, status


def refit(weights: jax.Array, likelihood: PartialLikelihood) -> jax.Array:
    """The estimate under other weights; NaN if there is none."""
    coef, jumps, _, information, status = _solve(replace(likelihood, weights=weights))
    settled = (status == Status.CONVERGED) & is_curved(information, weights)
    return jnp.where(settled, jnp.concatenate([coef, jumps]), jnp.nan)
