"""Recognising an estimate that the data leave unbounded: the solver stopped only because the slope vanished."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, first_few
from jaxsurv.runtime.scaling import Scaling


def runaways(
    sample: Sample, scaling: Scaling, covariance: np.ndarray, inner: slice, names: list[str], unit: float = 1.0
) -> list[str]:
    """The covariates whose effect runs away.

    `covariance` starts with the coefficients of the `inner` columns, and `unit` is the size of a large effect.
    """
    block, matrix = covariance[: len(names), : len(names)], scaling.matrix[:, inner]
    slopes = matrix[np.abs(matrix).sum(axis=1) > 0]
    limit = (100 * unit) ** 2 / min(1, sample.row_weights.mean())
    wild = ~(np.diag(slopes @ block @ slopes.T) * scaling.spread[inner] ** 2 < limit)
    if not wild.any():
        return []
    # Nearly collinear covariates have wild coefficients too, but leave every row's predictor tame.
    x = scaling.apply(sample.x)[:, inner]
    return [] if ((x @ block) * x).sum(axis=1).max() < limit else [n for n, w in zip(names, wild, strict=True) if w]


def runaway_error(names: list[str]) -> ConvergenceError:
    return ConvergenceError(
        f"The estimate of {first_few(names)} runs away to infinity. The likely cause is a group without events, or "
        "with only left-censored rows, or a covariate that orders the failures perfectly. Merge the group with "
        "another, or remove the term."
    )


def is_curved(hessian: jax.Array, weights: jax.Array) -> jax.Array:
    """False for a replicate whose estimate ran away: the curvature in some direction has all but vanished."""
    return jnp.linalg.eigvalsh(hessian).min() > 1e-7 * weights.mean() if len(hessian) else jnp.array(True)
