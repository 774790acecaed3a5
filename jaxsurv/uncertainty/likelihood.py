"""A likelihood around its maximum: covariances, influence and refits."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxsurv.core import Model, Rows, Status, maximize
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.prediction.curves import ModelCurves
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.clusters import cluster_df
from jaxsurv.runtime.devices import Pool
from jaxsurv.runtime.problem import Optimum, Problem
from jaxsurv.runtime.scores import inner_rows, over_draws, row_scores, score_products
from jaxsurv.uncertainty.coefficients import covariance_root, symmetric_eigen
from jaxsurv.uncertainty.kinds import Normal
from jaxsurv.uncertainty.runaways import is_curved


@dataclass(frozen=True)
class Likelihood:
    """A sample, and the maximum of a model's penalized likelihood on it."""

    sample: Sample
    optimum: Optimum

    @property
    def unit_weight(self) -> float:
        """The weight of one independent unit: the mean sampling weight, or 1 for counts."""
        return self.optimum.total / self.optimum.units

    @property
    def df(self) -> float:
        """The degrees of freedom of the covariance: finite with clusters, or where it allows for few events."""
        return min(self.optimum.df, cluster_df(self.sample))

    @property
    def problem(self) -> Problem:
        """The same rows, for another run of the solver."""
        self.require_all_rows("fit them again")
        return Problem(self.sample, self.optimum.scaling, Pool(), self.optimum.total)

    def require_all_rows(self, action: str) -> None:
        if self.optimum.is_partial:
            raise DataError(f"This process holds only some of the fit's rows, so it cannot {action}.")

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> ModelCurves:
        scaling = self.optimum.scaling
        return ModelCurves(self.optimum.model, estimates, scaling.apply(x), scaling.unit)

    def covariance(self, kind: str | None = None) -> np.ndarray:
        """That of all parameters, of the kinds that `LikelihoodFit.covariance` describes."""
        kind = ("sandwich" if self.sample.robust else "bayesian") if kind is None else kind
        require_choice("kind", kind, ("bayesian", "asymptotic", "sandwich"))
        if kind == "asymptotic":
            if not self.asymptotic_is_definite:
                warn("The asymptotic covariance is not positive definite at this penalty. Use the Bayesian one.")
            inverse = self._plain_root @ self._plain_root.T
            return inverse @ self.optimum.information @ inverse
        root = self._plain_root @ self._stretch(kind == "sandwich")
        return root @ root.T

    @property
    def asymptotic_is_definite(self) -> bool:
        return bool(np.linalg.eigvalsh(self._plain_root.T @ self.optimum.information @ self._plain_root).min() > -1e-9)

    @cached_property
    def root(self) -> np.ndarray:
        """L with L Lᵀ the default covariance."""
        return self._plain_root @ self._stretch(self.sample.robust)

    def normal(self, linear_from: float = np.inf) -> Normal:
        """The normal approximation."""
        return Normal(self.optimum.estimate, lambda: self.root, self._displace, linear_from, self.df)

    def moves(self, size: int) -> np.ndarray:
        """The derivative of the first `size` parameters by each distinct row's weight."""
        found, free = self.optimum, self.optimum.free
        root = covariance_root(found.precision[np.ix_(free, free)])
        response = root @ root.T @ np.eye(len(free))[free, :size]
        scores = row_scores(found.model, found.estimate, self.sample, found.scaling)
        return np.concatenate([block[:, free] @ response for _, block in scores])

    def refit(self, watched: np.ndarray, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        """The maximum under other weights. It fails if the likelihood goes flat among the columns of `watched`."""
        found, rows = self.optimum, inner_rows(self.sample, self.optimum.scaling)
        args = (found.model, rows, found.penalty, found.estimate, watched)
        replicates = Task(_refit, args, slice(None), len(rows.lower), cost=4 * len(found.estimate)).run(weights, mesh)
        if found.covariance is None:
            return replicates
        return self._add_doubt(replicates, np.random.default_rng(zlib.crc32(weights[0].tobytes())))

    def _add_doubt(self, replicates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Refits show the noise in the rows. Add the rest of the covariance, which rests on the penalty."""
        found, root, stretch = self.optimum, self._plain_root, self._stretch(self.sample.robust)
        shown = root.T @ (found.information if found.meat is None else found.meat) @ root
        changes = rng.standard_normal(replicates.shape) @ (root @ _square_root(stretch @ stretch.T - shown)).T
        if np.isfinite(found.df):
            factor = np.sqrt(found.df / rng.chisquare(found.df, (len(replicates), 1)))
            changes = factor * changes + (factor - 1) * (replicates - found.estimate)
        return self._displace(changes, replicates)

    def _stretch(self, is_sandwich: bool) -> np.ndarray:
        """The matrix that turns the plain root into one that allows for the choice of penalty, and the sandwich."""
        root, covariance = self._plain_root, self.optimum.covariance
        stretch = np.eye(len(root))
        if covariance is not None:
            stretch = _square_root(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
        return stretch @ _square_root(root.T @ self._sandwich_filling() @ root) if is_sandwich else stretch

    @cached_property
    def _plain_root(self) -> np.ndarray:
        """L with L Lᵀ the inverse of the penalized information."""
        return covariance_root(self.optimum.precision)

    def _sandwich_filling(self) -> np.ndarray:
        found, meat = self.optimum, self.optimum.meat
        if meat is None:
            self.require_all_rows("compute a sandwich without robust=True")
            meat = score_products(found.model, found.estimate, self.sample, found.scaling)
        # The penalty's share stays in, or the bands would ignore the bias of smoothing.
        return meat + self.unit_weight * (found.precision - found.information)

    def _displace(self, changes: np.ndarray, origins: np.ndarray | None = None) -> np.ndarray:
        origins = np.broadcast_to(self.optimum.estimate if origins is None else origins, changes.shape)
        return over_draws(_displace, self.optimum.model, np.stack([origins, changes], axis=1), block=250)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """Of a symmetric matrix, with negative eigenvalues taken as 0."""
    values, vectors = symmetric_eigen(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _displace(model: Model, origin_and_change: jax.Array) -> jax.Array:
    return model.displace(*origin_and_change)


def _refit(
    weights: jax.Array, model: Model, rows: Rows, penalty: jax.Array, start: jax.Array, watched: jax.Array
) -> jax.Array:
    found = maximize(model, rows.with_weights(weights), penalty, start)
    settled = (found.status == Status.CONVERGED) & is_curved(watched.T @ found.penalized.hessian @ watched, weights)
    return jnp.where(settled, found.params, jnp.nan)
