"""The curves and errors that follow from the maximum of Cox's partial likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsurv.core import PartialLikelihood
from jaxsurv.data.sample import Sample
from jaxsurv.estimators.cox.solver import centred_offsets, event_positions, partial_likelihood, refit
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.tables import Table, TableCurves
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.clusters import sandwich_filling
from jaxsurv.runtime.compiling import compiled
from jaxsurv.runtime.rows import strata_rows
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.uncertainty.at_risk import Watched
from jaxsurv.uncertainty.coefficients import covariance_root
from jaxsurv.uncertainty.linearized import Jumps


@dataclass(frozen=True)
class CoxModel:
    """A fitted Cox model on the inner scale.

    Attributes:
        sample: The rows.
        scaling: The inner scale.
        ties: "efron" or "breslow".
        estimate: The coefficients, then the baseline's jump at each event time.
        information: Minus the Hessian of the log partial likelihood.
    """

    sample: Sample
    scaling: Scaling
    ties: str
    estimate: np.ndarray
    information: np.ndarray

    @property
    def coef(self) -> np.ndarray:
        return self.estimate[: len(self.information)]

    @cached_property
    def likelihood(self) -> Any:
        return partial_likelihood(self.sample, self.scaling, self.ties)

    @cached_property
    def event_positions(self) -> np.ndarray:
        return event_positions(self.likelihood)

    @property
    def times(self) -> np.ndarray:
        return self.likelihood.sets.times[self.event_positions]

    @property
    def inverse_information(self) -> np.ndarray:
        root = covariance_root(self.information)
        return root @ root.T

    @cached_property
    def risk_set_means(self) -> np.ndarray:
        return compiled(PartialLikelihood.risk_set_means)(self.likelihood, self.coef)

    def row_scores(self, emphasis: np.ndarray | float = 1.0) -> np.ndarray:
        """The derivative of the score by each distinct row's weight, with `emphasis` on each grid position."""
        return compiled(_row_scores)(self.likelihood, self.coef, emphasis)[: len(self.sample.weights)]

    @cached_property
    def moves(self) -> np.ndarray:
        """The derivative of the coefficients by each distinct row's weight."""
        return self.row_scores() @ self.inverse_information

    def covariance(self) -> np.ndarray:
        if not self.sample.robust:
            return self.inverse_information
        return sandwich_filling(self.sample, [(slice(None), self.moves)])

    @cached_property
    def strata(self) -> np.ndarray:
        """The stratum of each jump."""
        stratum = np.zeros(len(self.likelihood.x), int)
        stratum[self.likelihood.sets.stop[: len(self.sample.x)]] = self.sample.covariates.stratum(self.sample.x)
        return stratum[self.event_positions]

    @cached_property
    def _ends(self) -> list[float]:
        return [self.sample.last[rows].max() for rows in strata_rows(self.sample)]

    def _steps(self, jumps: np.ndarray, x: np.ndarray) -> TableCurves:
        """The baseline of each row's stratum."""
        used, which = np.unique(self.sample.covariates.stratum(x), return_inverse=True)
        parts = (slice(*np.searchsorted(self.strata, [i, i + 1])) for i in used)
        times = self.times
        return TableCurves(
            [Table.of_steps(times[p], jumps[:, p], self._ends[i]) for i, p in zip(used, parts, strict=True)], which
        )

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        size = len(self.coef)
        log_risk = estimates[:, :size] @ self.scaling.apply(x).T + centred_offsets(self.sample, self.scaling, x)
        return replace(self._steps(estimates[:, size:], x), risk=np.exp(np.clip(log_risk, -300, 300))[..., None])

    @cached_property
    def _jump_variances(self) -> np.ndarray:
        """The variance of each jump, with the coefficients held fixed."""
        return compiled(PartialLikelihood.baseline_jumps)(self.likelihood, self.coef)[1][self.event_positions]

    @property
    def _jump_slopes(self) -> np.ndarray:
        """How far each jump falls as each coefficient rises, shape (coefficients, jumps)."""
        return self.risk_set_means[self.event_positions].T * self.estimate[len(self.coef) :]

    def hazard_errors(self, block: Query) -> np.ndarray:
        columns = np.vstack([self._jump_variances, self.estimate[len(self.coef) :], self._jump_slopes])
        sums = self._steps(columns, block.x).between(block.ages, block.times)
        slopes = self.scaling.apply(block.x).T[..., None] * sums[1] - sums[2:]
        variance = sums[0] + np.einsum("irt,ij,jrt->rt", slopes, self.inverse_information, slopes)
        return self.curves(self.estimate[None], block.x).risk * np.sqrt(np.maximum(variance, 0))

    def at_risk(self, query: Query) -> np.ndarray:
        """The units at risk in each row's stratum, each counted by its hazard relative to that row's."""
        found, stratum = np.empty(query.times.shape[1:]), self.sample.covariates.stratum(query.x)
        for number in np.unique(stratum):
            rows = stratum == number
            found[rows] = self._watched[number].at_risk(query.ages[0, rows], query.times[0, rows])
        return found / self.curves(self.estimate[None], query.x).risk[0]

    @cached_property
    def _watched(self) -> list[Watched]:
        risk = self.curves(self.estimate[None], self.sample.x).risk.ravel()
        return [Watched.of(self.sample, rows, risk[rows]) for rows in strata_rows(self.sample)]

    def jumps(self) -> Jumps:
        """The errors of the whole estimate: each jump's own, and those that come from the coefficients."""
        root, before = covariance_root(self.information).T, (len(self.coef), 0)
        shared = np.hstack([root, -root @ self._jump_slopes])
        return Jumps(
            np.pad(self.times, before), np.pad(self._jump_variances, before), np.pad(self.strata + 1, before), shared
        )

    def tasks(self) -> list[Task]:
        size, rows = len(self.coef), len(self.likelihood.x)
        keep = np.r_[np.arange(size), size + self.event_positions]
        return [Task(refit, (self.likelihood,), slice(None), rows, keep, cost=32 * (1 + size))]

    def expected_events(self) -> np.ndarray:
        """For one unit of each distinct row. Efron's rule spares a tied event some of its own time's jump."""
        sample = self.sample
        return (
            sample.failed - compiled(_by_log_risk)(self.likelihood, self.coef)[: len(sample.weights)] / sample.weights
        )


def _by_log_risk(likelihood: PartialLikelihood, coef: jax.Array) -> jax.Array:
    return jax.grad(likelihood.of_log_risk)(likelihood.log_risk(coef))


def _row_scores(likelihood: PartialLikelihood, coef: jax.Array, emphasis: jax.Array) -> jax.Array:
    by_weights = jax.grad(lambda weights, at: replace(likelihood, weights=weights)(at, emphasis))
    return jax.jacfwd(by_weights, 1)(likelihood.weights, coef)
