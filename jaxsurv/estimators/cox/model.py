"""Cox's partial likelihood on a sample: its maximum, and the curves and errors that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import core
from jaxsurv.core import PartialLikelihood, Status
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.tables import Table, TableCurves
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.clusters import sandwich_filling
from jaxsurv.runtime.columns import spare_columns, widen
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.problem import failure
from jaxsurv.runtime.rows import strata_rows, stratified_sets
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.uncertainty.at_risk import Watched
from jaxsurv.uncertainty.coefficients import covariance_root
from jaxsurv.uncertainty.linearized import Jumps
from jaxsurv.uncertainty.runaways import is_curved, runaway_error, runaways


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
        return _partial_likelihood(self.sample, self.scaling, self.ties)

    @cached_property
    def event_positions(self) -> np.ndarray:
        return _event_positions(self.likelihood)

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
        log_risk = estimates[:, :size] @ self.scaling.apply(x).T + _offsets(self.sample, self.scaling, x)
        return replace(self._steps(estimates[:, size:], x), risk=np.exp(np.clip(log_risk, -300, 300))[..., None])

    @cached_property
    def _jump_variances(self) -> np.ndarray:
        """With the coefficients held fixed."""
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
        """How many units like each row those at risk in its stratum are worth."""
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
        return [Task(_refit, (self.likelihood,), slice(None), rows, keep, cost=32 * (1 + size))]

    def expected_events(self) -> np.ndarray:
        """For one unit of each distinct row. Efron's rule spares a tied event some of its own time's jump."""
        sample = self.sample
        return (
            sample.failed - compiled(_by_log_risk)(self.likelihood, self.coef)[: len(sample.weights)] / sample.weights
        )


def maximize_partial(sample: Sample, ties: str) -> tuple[CoxModel, float]:
    """The model at its maximum, and the log partial likelihood there."""
    scaling, names = Scaling.learn(sample), sample.design.names[1:]
    if sample.covariates.strata:
        require_contrast_within_strata(sample)
    likelihood = _partial_likelihood(sample, scaling, ties)
    spare = spare_columns(likelihood.x) if likelihood.x.shape[1] else 0  # the solver leaves their coefficients at 0
    coef, jumps, loglik, information, status = compiled(_solve)(replace(likelihood, x=widen(likelihood.x, spare)))
    coef, information = coef[spare:], information[spare:, spare:]
    estimate = np.r_[coef, jumps[_event_positions(likelihood)]]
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
    return CoxModel(sample, scaling, ties, estimate, information), float(loglik)


def _partial_likelihood(sample: Sample, scaling: Scaling, ties: str) -> Any:
    sets = stratified_sets(sample)
    size = len(sets.times)
    x, weights, counts = pad(scaling.apply(sample.x), size), pad(sample.weights, size, 0), pad(sample.counts, size, 0)
    offset = pad(_offsets(sample, scaling, sample.x), size) if sample.covariates.has_offset else None
    return PartialLikelihood(sets, x, weights, counts, ties == "efron", offset)


def _offsets(sample: Sample, scaling: Scaling, x: np.ndarray) -> np.ndarray:
    """Centred, as the covariates are."""
    return sample.covariates.offset(x - scaling.centre)


def require_contrast_within_strata(sample: Sample) -> None:
    names, strata = sample.design.names[1:], strata_rows(sample)
    varies = np.any([np.ptp(sample.x[rows, 1 : 1 + len(names)], axis=0) > 0 for rows in strata], axis=0)
    if not varies.all():
        raise DataError(
            f"{names[int(varies.argmin())]} is constant within each stratum, so its effect cannot be told from the "
            "strata's baselines. Remove it from the formula."
        )


def _event_positions(likelihood: Any) -> np.ndarray:
    return np.unique(likelihood.sets.stop[likelihood.sets.event])


def _solve(likelihood: PartialLikelihood) -> tuple[jax.Array, ...]:
    if likelihood.x.shape[1]:
        state = core.cox(likelihood)
        coef, (deficit, _, information), status = state.params, state.derivatives, state.status
    else:
        coef, information, status = jnp.zeros(0), jnp.zeros((0, 0)), jnp.asarray(Status.CONVERGED)
        deficit = -likelihood(coef)
    return coef, likelihood.jumps(coef), -deficit, information, status


def _refit(weights: jax.Array, likelihood: PartialLikelihood) -> jax.Array:
    coef, jumps, _, information, status = _solve(replace(likelihood, weights=weights))
    settled = (status == Status.CONVERGED) & is_curved(information, weights)
    return jnp.where(settled, jnp.concatenate([coef, jumps]), jnp.nan)


def _by_log_risk(likelihood: PartialLikelihood, coef: jax.Array) -> jax.Array:
    return jax.grad(likelihood.of_log_risk)(likelihood.log_risk(coef))


def _row_scores(likelihood: PartialLikelihood, coef: jax.Array, emphasis: jax.Array) -> jax.Array:
    by_weights = jax.grad(lambda weights, at: replace(likelihood, weights=weights)(at, emphasis))
    return jax.jacfwd(by_weights, 1)(likelihood.weights, coef)
