"""The posterior weight of each penalty along a path, by Laplace's marginal likelihood."""

from typing import Any, NamedTuple

from jaxsurv.core.backend import xp
from jaxsurv.core.fitting.maximum import Solution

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
