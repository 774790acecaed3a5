"""Fits by penalized maximum likelihood: covariances, delta-method bands, influence and sampling."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv.core import Model, Rows, Status, maximize
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.fits import bands
from jaxsurv.fits.batches import Task
from jaxsurv.fits.curves import ModelCurves
from jaxsurv.fits.draws import Draws
from jaxsurv.fits.fit import whole
from jaxsurv.fits.problem import inner_rows, row_scores, score_products
from jaxsurv.fits.queries import Query
from jaxsurv.fits.regression import ScoredFit, covariance_root, is_curved

if TYPE_CHECKING:
    from jaxsurv.bayes.priors import Priors
    from jaxsurv.fits.posterior import Posterior

_STEP = 1e-4  # of the central differences behind a band, in standard errors


@dataclass(frozen=True, repr=False, eq=False)
class LikelihoodFit(ScoredFit):
    """A fit by penalized maximum likelihood.

    Attributes:
        penalized_loglik: `loglik` less the penalty.
    """

    penalized_loglik: float
    _model: Model
    _penalty: float
    _free: np.ndarray  # which parameters are off their bounds
    _precision: np.ndarray  # minus the penalized Hessian
    _information: np.ndarray  # minus the Hessian of the log-likelihood alone
    _meat: np.ndarray | None  # of the sandwich, for sampling weights
    _total: float  # the weight of the rows of all processes
    _count: float  # the independent units among them
    _is_partial: bool  # whether other processes hold some of the rows

    _has_hazard = True

    @property
    def n(self) -> float:
        return whole(self._total)

    def covariance(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of the coefficients.

        Args:
            kind: "bayesian" is the inverse of the penalized information H. "asymptotic" is H⁻¹ I H⁻¹, with I
                the information without the penalty; it warns when that is not positive definite.
                "sandwich" is the robust estimate. By default it is "sandwich" for a fit with
                `robust=True`, and "bayesian" otherwise.
        """
        return self._user_covariance(self._inner_covariance(kind))

    def sample(
        self,
        draws: int | None = None,
        *,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        method: str = "nuts",
        priors: "Priors | None" = None,
        log_penalty: float | None = None,
        target_accept: float | None = None,
    ) -> "Posterior":
        """Draw from the posterior in which the penalty is a prior.

        Args:
            draws: Draws to keep from each chain. By default 1,000, and up to 4,000 if R-hat or the effective size
                asks for more.
            warmup: Draws to spend on adaptation first.
            chains: The number of chains.
            seed: Seeds the sampler.
            method: "nuts", started at this fit and preconditioned by it; or "laplace", instant draws from the
                normal approximation with `covariance()`, which take no priors.
            priors: Replaces the default `jaxsurv.bayes.Priors`.
            log_penalty: Fixes the smoothing parameter, on the scale of `self.log_penalty`. By default it has a prior.
            target_accept: The acceptance rate that NUTS adapts to. By default 0.9, and the chains start again
                at 0.99 if 0.5% of their draws diverge.
        """
        from jaxsurv.fits.posterior import sample

        return sample(self, draws, warmup, chains, seed, method, priors, log_penalty, target_accept)

    @property
    def _moves(self) -> np.ndarray:
        root = covariance_root(self._precision[np.ix_(self._free, self._free)])
        response = root @ root.T[:, : len(self._names)]
        scores = row_scores(self._model, self._estimate, self._sample, self._scaling)
        return np.concatenate([block[:, self._free] @ response for _, block in scores])

    def _inner_covariance(self, kind: str | None = None) -> np.ndarray:
        kind = ("sandwich" if self._sample.robust else "bayesian") if kind is None else kind
        require_choice("kind", kind, ("bayesian", "asymptotic", "sandwich"))
        root = covariance_root(self._precision)
        inverse = root @ root.T
        if kind == "bayesian":
            return inverse
        if kind == "sandwich":
            return inverse @ self._sandwich_filling() @ inverse
        if not self._asymptotic_is_definite:
            warn("The asymptotic covariance is not positive definite at this penalty. Use the Bayesian one.")
        return inverse @ self._information @ inverse

    def _sandwich_filling(self) -> np.ndarray:
        meat = self._meat
        if meat is None:
            self._require_all_rows("compute a sandwich without robust=True")
            meat = score_products(self._model, self._estimate, self._sample, self._scaling)
        # The penalty's share stays in, or the bands would ignore the bias of smoothing.
        return meat + self._unit_weight * (self._precision - self._information)

    @property
    def _asymptotic_is_definite(self) -> bool:
        root = covariance_root(self._precision)
        return bool(np.linalg.eigvalsh(root.T @ self._information @ root).min() > -1e-9)

    @cached_property
    def _root(self) -> np.ndarray:
        """L with L Lᵀ the covariance of all parameters."""
        root = covariance_root(self._precision)
        if not self._sample.robust:
            return root
        values, vectors = np.linalg.eigh(root.T @ self._sandwich_filling() @ root)
        return root @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def _curves(self, estimates: np.ndarray, x: np.ndarray) -> ModelCurves:
        return ModelCurves(self._model, estimates, self._scaling.apply(x), self._scaling.unit)

    def _tasks(self) -> list[Task]:
        rows = inner_rows(self._sample, self._scaling)
        args = (self._model, rows, self._penalty, self._estimate)
        options = {"size": len(self._names)}
        return [Task(_refit, args, slice(None), len(rows.lower), options=options, cost=4 * len(self._estimate))]

    def _band(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        shifted = self._estimate + _STEP * np.concatenate([self._root.T, -self._root.T])

        def limits(block: Query) -> np.ndarray:
            positive = bands.positive_form(block)
            up, down = np.split(positive.evaluate(self._curves(shifted, block.x)), 2)
            with np.errstate(invalid="ignore", over="ignore"):
                loadings = np.where(up == down, 0, np.nan_to_num((up - down) / (2 * _STEP), nan=np.inf, posinf=np.inf))
                critical = bands.normal_critical(level)
                if simultaneous:
                    critical = bands.critical_from_loadings(loadings, level)
                margin = critical * np.linalg.norm(loadings, axis=0, keepdims=True)
            return bands.on_log_scale(block.what, self._values(positive), margin, self._linear_from)

        return self._answer(query, limits, 3, len(shifted))

    @property
    def _unit_weight(self) -> float:
        return self._total / self._count

    def _for_sampling(self) -> "LikelihoodFit":
        """The fit whose model and estimate NUTS starts from."""
        return self

    @property
    def _penalty_unit(self) -> float:
        """λ when `log_penalty` is 0."""
        return self._unit_weight

    def _forecast_draws(self, seed: int) -> Draws:
        return self.sample(1000, chains=1, seed=seed, method="laplace")

    def _require_all_rows(self, action: str) -> None:
        if self._is_partial:
            raise DataError(f"This process holds only some of the fit's rows, so it cannot {action}.")

    def _facts(self) -> dict[str, str]:
        return {"Log-likelihood": f"{self.loglik:.3f}", "AIC": f"{self.aic:.3f} ({self.edf:.3g} degrees of freedom)"}

    def _notes(self) -> list[str]:
        shared = f"The units listed are this process's; the fit used {self._total:,.0f} in all."
        return super()._notes() + [shared] * self._is_partial


def _refit(weights: jax.Array, model: Model, rows: Rows, penalty: jax.Array, start: jax.Array, size: int) -> jax.Array:
    solution = maximize(model, rows.with_weights(weights), penalty, start)
    settled = (solution.status == Status.CONVERGED) & is_curved(solution.penalized.hessian[:size, :size], weights)
    return jnp.where(settled, solution.params, jnp.nan)
