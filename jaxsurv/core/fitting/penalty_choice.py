"""Choosing a penalty: the posterior weight of each along a path, by Laplace's marginal likelihood."""

from typing import Any, NamedTuple

import jax

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.fitting.maximum import Solution, penalty_path
from jaxsurv.core.fitting.newton import Status
from jaxsurv.core.rows import Rows, take

DIFFERENCES_PRIOR = (4.0, 2.5)  # the mean and standard deviation of log λ, for differences of log-weights
WALK_PRIOR = (-1.0, 3.0)  # and for the random walk of a hazard's slope


class PenaltyPrior(NamedTuple):
    """A penalty read as a normal prior, whose precision λ is lognormal.

    Attributes:
        rank: The number of directions that the roughness holds.
        log_lambda: The mean and the standard deviation of log λ.
        least_roughness: The roughness of the smoothest parameters.
    """

    rank: Any
    log_lambda: tuple[float, float]
    least_roughness: Any = 0.0


def penalty_weights(path: Solution, penalties: Any, prior: PenaltyPrior, usable: Any, unit_weight: Any = 1.0) -> Any:
    """They add up to 1 over the `usable` solutions. `unit_weight` is the weight of one independent unit."""
    (mean, sd), lambdas, huge = prior.log_lambda, penalties / unit_weight, xp.finfo(path.loglik.dtype).max / 4
    fit = lambdas * prior.least_roughness - path.penalized.value / unit_weight
    volume = (prior.rank * xp.log(lambdas) - path.log_determinant) / 2
    scores = xp.where(usable, fit + volume - ((xp.log(lambdas) - mean) / sd) ** 2 / 2, -xp.inf)
    scores = xp.nan_to_num(scores, nan=-huge, posinf=huge, neginf=-xp.inf)  # a singular Hessian has no determinant
    weights = xp.exp(scores - scores.max())
    return weights / weights.sum()


class Choice(NamedTuple):
    """The penalty that marginal likelihood chose.

    Attributes:
        solution: The fit there. Check its status.
        penalty: That penalty.
        weights: The posterior probability of each that was tried.
        covariance: That of the parameters, averaged over the penalties.
    """

    solution: Solution
    penalty: Array
    weights: Array
    covariance: Array


@jax.jit
def choose_penalty(model: Any, rows: Rows, penalties: Array | None = None) -> Choice:
    """Fit a `default_spline` or a `MixtureAFT` at decreasing penalties, by default its estimator's, and choose one."""
    penalties = model.penalties(rows) if penalties is None else penalties
    path = penalty_path(model, rows, penalties)
    usable = (path.status == int(Status.CONVERGED)) & (path.edf >= path.params.shape[1] - model.baseline_size - 0.5)
    weights = penalty_weights(path, penalties, model.penalty_prior(), usable)
    best = weights.argmax()
    shifts = path.params - path.params[best][None]
    each = xp.linalg.inv(path.penalized.hessian) + shifts[:, :, None] * shifts[:, None]
    covariance = xp.tensordot(weights, xp.where((weights > 1e-3)[:, None, None], each, 0), 1)
    return Choice(take(path, best), penalties[best], weights, covariance / xp.where(weights > 1e-3, weights, 0).sum())
