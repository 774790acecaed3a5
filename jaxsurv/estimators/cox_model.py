"""Cox's partial likelihood on a sample: its maximum, and the curves, errors and residuals that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.core import PartialLikelihood, Status, autodiff
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.tables import Table, TableCurves
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.problem import failure
from jaxsurv.runtime.rows import padded_sets
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.uncertainty.coefficients import Coefficients, chi_square_table, covariance_root, quadratic_form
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

    @cached_property
    def moves(self) -> np.ndarray:
        scores = compiled(_row_scores)(self.likelihood, self.coef)[: len(self.sample.weights)]
        return scores @ self.inverse_information

    def covariance(self) -> np.ndarray:
        if not self.sample.robust:
            return self.inverse_information
        return (self.moves.T * self.sample.weights**2 / self.sample.counts) @ self.moves

    def _steps(self, jumps: np.ndarray) -> list[Table]:
        return [Table.of_steps(self.times, jumps, self.sample.last.max())]

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        size = len(self.coef)
        risk = np.exp(np.clip(estimates[:, :size] @ self.scaling.apply(x).T, -300, 300))[..., None]
        return TableCurves(self._steps(estimates[:, size:]), np.zeros(len(x), int), risk)

    def hazard_errors(self, block: Query) -> np.ndarray:
        jumps, at = self.estimate[len(self.coef) :], self.event_positions
        variances = compiled(PartialLikelihood.baseline_jumps)(self.likelihood, self.coef)[1][at]
        columns = np.vstack([variances, jumps, self.risk_set_means[at].T * jumps])
        sums = TableCurves(self._steps(columns), np.zeros(len(block.x), int)).between(block.ages, block.times)
        slopes = self.scaling.apply(block.x).T[..., None] * sums[1] - sums[2:]
        variance = sums[0] + np.einsum("irt,ij,jrt->rt", slopes, self.inverse_information, slopes)
        return self.curves(self.estimate[None], block.x).risk * np.sqrt(np.maximum(variance, 0))

    def tasks(self) -> list[Task]:
        size, rows = len(self.coef), len(self.likelihood.x)
        keep = np.r_[np.arange(size), size + self.event_positions]
        return [Task(_refit, (self.likelihood,), slice(None), rows, keep, cost=32 * (1 + size))]

    def martingale_residuals(self) -> pd.Series:
        sample = self.sample
        slopes = compiled(_by_log_risk)(self.likelihood, self.coef)[: len(sample.weights)]
        return pd.Series((slopes / sample.weights)[sample.positions], sample.labels, name="martingale")

    def schoenfeld_residuals(self, named: Coefficients) -> pd.DataFrame:
        sample, likelihood = self.sample, self.likelihood
        rows = sample.positions[sample.failed[sample.positions]]
        rows = rows[np.argsort(sample.lower[rows], kind="stable")]
        raw = likelihood.x[rows] - self.risk_set_means[likelihood.sets.stop[rows]]
        scaled = self.coef + (sample.weights @ sample.failed) * raw @ self.inverse_information
        return pd.DataFrame(scaled @ named.matrix.T, pd.Index(sample.lower[rows], name="time"), named.names)

    def test_proportional_hazards(self, named: Coefficients) -> pd.DataFrame:
        if not named.names:
            raise DataError("A model without covariates has no proportional hazards to test.")
        likelihood, size = self.likelihood, len(self.coef)
        failed = -np.expm1(np.r_[0, compiled(core.kaplan_meier)(likelihood.sets, likelihood.weights)[:-1]])
        time = failed - np.average(failed[likelihood.sets.stop], weights=likelihood.weights * likelihood.sets.event)
        once, twice = (compiled(_emphasised)(self.coef, likelihood, g) for g in (time, time**2))
        back = np.linalg.inv(named.matrix)
        variance = back.T @ (-twice.hessian - once.hessian @ self.inverse_information @ once.hessian) @ back
        score = once.gradient @ back / np.sqrt(self.sample.unit_weight)
        if not (np.diag(variance) > 1e-10 * np.diag(back.T @ self.information @ back)).all():
            raise DataError("The events fall at too few distinct times to test for a change over time.")
        tested = [*named.terms.items(), ("global", list(range(size)))]
        statistic = [quadratic_form(score[at], variance[np.ix_(at, at)]) for _, at in tested]
        return chi_square_table(statistic, [len(at) for _, at in tested], [name for name, _ in tested])


def maximize_partial(sample: Sample, ties: str) -> tuple[CoxModel, float]:
    """The model at its maximum, and the log partial likelihood there."""
    scaling, names = Scaling.learn(sample), sample.design.names[1:]
    likelihood = _partial_likelihood(sample, scaling, ties)
    coef, jumps, loglik, information, status = compiled(_solve)(likelihood)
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
    sets = padded_sets(sample, slice(None))
    size = len(sets.times)
    x, weights, counts = pad(scaling.apply(sample.x), size), pad(sample.weights, size, 0), pad(sample.counts, size, 0)
    return PartialLikelihood(sets, x, weights, counts, ties == "efron")


def _event_positions(likelihood: Any) -> np.ndarray:
    return np.unique(likelihood.sets.stop[likelihood.sets.event])


def _solve(likelihood: PartialLikelihood) -> tuple[jax.Array, ...]:
    if likelihood.x.shape[1]:
        state = core.cox(likelihood)
        coef, information, status = state.params, state.derivatives.hessian, state.status
    else:
        coef, information, status = jnp.zeros(0), jnp.zeros((0, 0)), jnp.asarray(Status.CONVERGED)
    return coef, likelihood.baseline_jumps(coef)[0], likelihood(coef), information, status


def _refit(weights: jax.Array, likelihood: PartialLikelihood) -> jax.Array:
    coef, jumps, _, information, status = _solve(replace(likelihood, weights=weights))
    settled = (status == Status.CONVERGED) & is_curved(information, weights)
    return jnp.where(settled, jnp.concatenate([coef, jumps]), jnp.nan)


_emphasised = autodiff(lambda coef, likelihood, emphasis: likelihood(coef, emphasis))


def _by_log_risk(likelihood: PartialLikelihood, coef: jax.Array) -> jax.Array:
    return jax.grad(likelihood.of_log_risk)(likelihood.x @ coef)


def _row_scores(likelihood: PartialLikelihood, coef: jax.Array) -> jax.Array:
    return jax.jacfwd(lambda b: jax.grad(lambda w: replace(likelihood, weights=w)(b))(likelihood.weights))(coef)
