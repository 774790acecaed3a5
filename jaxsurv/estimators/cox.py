"""Cox's proportional hazards model, with its residuals and the test of its assumption."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.core import PartialLikelihood, Status, autodiff
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import ConvergenceError, DataError, require_choice
from jaxsurv.estimators.groups import padded_sets, risk_set_notes
from jaxsurv.fits.batches import Task
from jaxsurv.fits.compiling import compiled, pad
from jaxsurv.fits.problem import failure
from jaxsurv.fits.queries import Query, read_points
from jaxsurv.fits.regression import (
    HazardRatios,
    ScoredFit,
    chi_square_table,
    covariance_root,
    is_curved,
    quadratic_form,
    runaway_error,
)
from jaxsurv.fits.scaling import Scaling
from jaxsurv.fits.tables import Table, TableCurves


@dataclass(frozen=True, repr=False, eq=False)
class CoxFit(ScoredFit, HazardRatios):
    """What `cox` returns.

    Attributes:
        ties: "efron" or "breslow".
    """

    ties: str
    _information: np.ndarray
    _warnings: list[str]

    _title = "Cox proportional hazards"
    _variance_formula = True

    def baseline(self, times: Any = None, *, centered: bool = False) -> pd.DataFrame:
        """The `cumulative_hazard` and `survival` with all covariates at 0, or at their means if `centered`.

        By default the times are those of the events.
        """
        times = self._times if times is None else read_points(times, "times")
        x = self._scaling.centre * (1 if centered else 0)
        hazard = self._curves(self._estimates, x[None]).between(np.zeros((1, 1, 1)), times[None, None])[0, 0]
        return pd.DataFrame({"cumulative_hazard": hazard, "survival": np.exp(-hazard)}, pd.Index(times, name="time"))

    def martingale_residuals(self) -> pd.Series:
        """Each row's events less those expected, for one unit. A trend against a covariate suggests a transform."""
        sample = self._sample
        slopes = compiled(_by_log_risk)(self._likelihood, self._inner_coef)[: len(sample.weights)]
        return pd.Series((slopes / sample.weights)[sample.positions], sample.labels, name="martingale")

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """The scaled residuals, indexed by event time. Their trend estimates each coefficient's own."""
        sample, likelihood = self._sample, self._likelihood
        rows = sample.positions[sample.failed[sample.positions]]
        rows = rows[np.argsort(sample.lower[rows], kind="stable")]
        raw = likelihood.x[rows] - self._risk_set_means[likelihood.sets.stop[rows]]
        scaled = self._inner_coef + (sample.weights @ sample.failed) * raw @ self._inverse_information
        return pd.DataFrame(scaled @ self._to_user.T, pd.Index(sample.lower[rows], name="time"), self._names)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Score tests that each term's effect, and all together, stay the same over time.

        The alternative is an effect linear in the Kaplan-Meier estimate of the failed share.
        """
        if not self._names:
            raise DataError("A model without covariates has no proportional hazards to test.")
        likelihood, size = self._likelihood, len(self._names)
        failed = -np.expm1(np.r_[0, compiled(core.kaplan_meier)(likelihood.sets, likelihood.weights)[:-1]])
        time = failed - np.average(failed[likelihood.sets.stop], weights=likelihood.weights * likelihood.sets.event)
        once, twice = (compiled(_emphasised)(self._inner_coef, likelihood, g) for g in (time, time**2))
        back = np.linalg.inv(self._to_user)
        variance = back.T @ (-twice.hessian - once.hessian @ self._inverse_information @ once.hessian) @ back
        score = once.gradient @ back / np.sqrt(self._sample.unit_weight)
        if not (np.diag(variance) > 1e-10 * np.diag(back.T @ self._information @ back)).all():
            raise DataError("The events fall at too few distinct times to test for a change over time.")
        tested = [*self._terms().items(), ("global", list(range(size)))]
        statistic = [quadratic_form(score[at], variance[np.ix_(at, at)]) for _, at in tested]
        return chi_square_table(statistic, [len(at) for _, at in tested], [name for name, _ in tested])

    @cached_property
    def _likelihood(self) -> Any:
        return _partial_likelihood(self._sample, self._scaling, self.ties)

    @cached_property
    def _event_positions(self) -> np.ndarray:
        return _event_positions(self._likelihood)

    @property
    def _times(self) -> np.ndarray:
        return self._likelihood.sets.times[self._event_positions]

    @property
    def _inner_coef(self) -> np.ndarray:
        return self._estimate[: len(self._names)]

    @property
    def _inverse_information(self) -> np.ndarray:
        root = covariance_root(self._information)
        return root @ root.T

    @cached_property
    def _risk_set_means(self) -> np.ndarray:
        return compiled(PartialLikelihood.risk_set_means)(self._likelihood, self._inner_coef)

    @cached_property
    def _moves(self) -> np.ndarray:
        scores = compiled(_row_scores)(self._likelihood, self._inner_coef)[: len(self._sample.weights)]
        return scores @ self._inverse_information

    def _inner_covariance(self) -> np.ndarray:
        if not self._sample.robust:
            return self._inverse_information
        return (self._moves.T * self._sample.weights**2 / self._sample.counts) @ self._moves

    def _steps(self, jumps: np.ndarray) -> list[Table]:
        return [Table.of_steps(self._times, jumps, self._sample.last.max())]

    def _curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        size = len(self._names)
        risk = np.exp(np.clip(estimates[:, :size] @ self._scaling.apply(x).T, -300, 300))[..., None]
        return TableCurves(self._steps(estimates[:, size:]), np.zeros(len(x), int), risk)

    def _hazard_errors(self, block: Query) -> np.ndarray:
        jumps, at = self._estimate[len(self._names) :], self._event_positions
        variances = compiled(PartialLikelihood.baseline_jumps)(self._likelihood, self._inner_coef)[1][at]
        columns = np.vstack([variances, jumps, self._risk_set_means[at].T * jumps])
        sums = TableCurves(self._steps(columns), np.zeros(len(block.x), int)).between(block.ages, block.times)
        slopes = self._scaling.apply(block.x).T[..., None] * sums[1] - sums[2:]
        variance = sums[0] + np.einsum("irt,ij,jrt->rt", slopes, self._inverse_information, slopes)
        return self._curves(self._estimates, block.x).risk * np.sqrt(np.maximum(variance, 0))

    @property
    def _row_cost(self) -> int:
        return 16 * len(self._names)

    def _tasks(self) -> list[Task]:
        size, rows = len(self._names), len(self._likelihood.x)
        keep = np.r_[np.arange(size), size + self._event_positions]
        return [Task(_refit, (self._likelihood,), slice(None), rows, keep, cost=32 * (1 + size))]

    def _facts(self) -> dict[str, str]:
        return {"Log partial likelihood": f"{self.loglik:.3f}", "Ties": self.ties}

    def _notes(self) -> list[str]:
        return [*self._warnings, *super()._notes()]


def cox(
    formula: str | Response, data: Any = None, *, weights: Any = None, robust: bool = False, ties: str = "efron"
) -> CoxFit:
    """Fit Cox's proportional hazards model. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        ties: The rule for tied events, "efron" or "breslow".
    """
    require_choice("ties", ties, ("efron", "breslow"))
    sample = prepare(formula, data, weights, robust=robust)
    sample.require_right_censored("cox", "spline_hazard, which fits proportional hazards to any censoring")
    sample.require_events("cox")
    scaling = Scaling.learn(sample)
    likelihood = _partial_likelihood(sample, scaling, ties)
    coef, jumps, loglik, information, status = compiled(_solve)(likelihood)
    estimate = np.r_[coef, jumps[_event_positions(likelihood)]]
    notes = risk_set_notes(sample, slice(None))
    fit = CoxFit(sample, estimate, scaling, float(loglik), float(len(coef)), ties, information, notes)
    if np.isfinite(information).all() and len(coef):
        # The Hessian's round-off is no curvature, so the least that counts is set by the events.
        floor = 1e-9 * (sample.weights @ sample.failed) * np.eye(len(coef))
        flat = np.linalg.eigh(information - floor)
        covariance = (flat.eigenvectors / np.maximum(flat.eigenvalues, 1e-12)) @ flat.eigenvectors.T
        if wild := fit._runaways(covariance, 0, slice(None), fit._names, 1.0):
            raise runaway_error(wild)
    if reason := failure(status):
        raise ConvergenceError(
            f"The partial likelihood has no maximum ({reason}). The likely cause is a covariate that orders the "
            "failures perfectly, or too few events for so many terms."
        )
    return fit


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
