"""A normal random effect of each group: what a fit knows of its own groups, and the lifetime in a new one."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.regression.layout import dot
from jaxsurv.core.special import log1mexp, log_sum_exp, safe_log

LATENT = 128  # standard normal parameters behind the errors of the groups' effects

# A new group's effect is averaged by the trapezoid rule, which beats Gauss's on the steep curves of a large spread.
NODES = np.linspace(-6, 6, 41)
LOG_WEIGHTS = -(NODES**2) / 2 - np.log(np.exp(-(NODES**2) / 2).sum())

HERMITE, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LOG_HERMITE = np.log(_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()) + HERMITE**2 / 2


def adapted_nodes(centre: Array, width: Array) -> tuple[Array, Array]:
    """Gauss-Hermite nodes for each group's standard normal effect, and their log-weights: shape (nodes, groups)."""
    nodes = centre[None] + width[None] * HERMITE[:, None]
    return nodes, _LOG_HERMITE[:, None] + xp.log(width)[None] - nodes**2 / 2


class GroupEffects(NamedTuple):
    """The effects as functions of the parameters, so that no parameter is needed for each group.

    Given the parameters, a group's effect is normal, with mean `shrinkage` times its score. Its error is `spread`
    times a combination of the last `LATENT` parameters: one of its own, or with more groups random signs of all.

    Attributes:
        score: With `information`, the normal likelihood that each group's rows give its effect.
        information: That likelihood's curvature.
        slopes: The score's derivatives by the leading parameters, shape (groups, len(estimate)).
        estimate: Those parameters at the fit.
        sd: The frailty's standard deviation there.
        spread: The standard deviation of each effect, given the parameters.
    """

    score: Array
    information: Array
    slopes: Array
    estimate: Array
    sd: Any
    spread: Array

    def shrinkage(self, sd: Any) -> Array:
        """The variance of each effect, given its rows."""
        return sd**2 / (1 + sd**2 * self.information)

    def linear(self, group: Array) -> tuple[Array, Array]:
        """The matrix and the offset that turn the parameters into the effects of the numbered groups."""
        score, slopes, shrinkage, spread, signs = (
            xp.asarray(part)[group]
            for part in (self.score, self.slopes, self.shrinkage(self.sd), self.spread, _signs(len(self.score)))
        )
        errors = (spread / (LATENT**0.5 if len(self.score) > LATENT else 1))[..., None] * signs.astype(spread.dtype)
        constant = shrinkage * (score - slopes @ self.estimate)
        return xp.concatenate([shrinkage[..., None] * slopes, errors], axis=-1), constant

    def one_error(self, size: int) -> np.ndarray:
        """The change of `size` parameters that moves every effect by its `spread`. None of the latent entries is 0."""
        groups = len(self.score)
        latent = np.ones(groups) if groups <= LATENT else np.r_[LATENT**0.5, np.full(LATENT - 1, 1e-300)]
        return np.r_[np.zeros(size - len(latent)), latent]

    def of(self, params: Array, group: Array) -> Array:
        """Those effects. The axes are as for `dot`."""
        matrix, offset = self.linear(group)
        return dot(matrix, params[..., : matrix.shape[-1]]) + offset


@lru_cache(maxsize=4)
def _signs(groups: int) -> np.ndarray:
    if groups <= LATENT:
        return np.eye(groups, dtype=np.int8)
    return 2 * np.random.default_rng(0).integers(0, 2, (groups, LATENT), np.int8) - 1


class MixedLifetime(NamedTuple):
    """The average of lifetimes whose last axis runs over the `NODES`."""

    nodes: Any

    def _log_mean(self, logs: Array) -> Array:
        return log_sum_exp(logs + xp.asarray(LOG_WEIGHTS, logs.dtype).reshape(*[1] * (logs.ndim - 1), -1))

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        below, above = (self._log_mean(tail) for tail in self.nodes.log_tails(xp.asarray(time)[..., None]))
        is_early = below < above  # each is precise only while it is the smaller
        other = log1mexp(xp.where(is_early, below, above))
        return xp.where(is_early, below, other), xp.where(is_early, other, above)

    def log_density(self, time: Array) -> Array:
        return self._log_mean(self.nodes.log_density(xp.asarray(time)[..., None]))

    def hazard(self, time: Array) -> Array:
        time = xp.asarray(time)[..., None]
        log_survival = self.nodes.log_tails(time)[1]
        log_survival = log_survival - log_survival.max(axis=-1, keepdims=True)
        return xp.exp(self._log_mean(log_survival + safe_log(self.nodes.hazard(time))) - self._log_mean(log_survival))
