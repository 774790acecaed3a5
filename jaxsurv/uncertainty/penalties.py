"""Choosing among the fits along a path of penalties, and the doubt that the choice leaves."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import first_few
from jaxsurv.runtime.problem import Optimum, Problem, failure
from jaxsurv.runtime.scores import take
from jaxsurv.uncertainty.coefficients import covariance_root

SELECTIONS = {"marginal": "marginal likelihood", "aic": "AIC"}
DIFFERENCES_PRIOR = (4.0, 2.5)  # the mean and standard deviation of log λ, for differences of log-weights
WALK_PRIOR = (-1.0, 3.0)  # and for the random walk of a hazard's slope
_NEGLIGIBLE = 1e-3  # a penalty with less weight adds nothing to the covariance
_SPARE_EVENTS = 5
_CLEAR_REPEATS = 1.5  # a smaller design effect may be noise, and would hardly move the penalty


class PenaltyPrior(NamedTuple):
    """A penalty read as a normal prior, whose precision λ is lognormal.

    Attributes:
        rank: The number of directions that the roughness holds.
        log_lambda: The mean and the standard deviation of log λ.
        least_roughness: The roughness of the smoothest parameters.
    """

    rank: int
    log_lambda: tuple[float, float]
    least_roughness: float = 0.0


class Path(NamedTuple):
    """The penalties that were tried, the logarithm of the one chosen, how it was chosen, and what was warned of."""

    table: pd.DataFrame
    log_penalty: float
    select: str = "aic"
    cautions: tuple[str, ...] = ()

    @property
    def is_averaged(self) -> bool:
        return self.select == "marginal" and len(self.table) > 1

    @property
    def failure(self) -> str:
        """Why the chosen fit is no maximum; empty if it is one."""
        return self.table["failure"].iat[np.argmax(self.table.index.to_numpy() == self.log_penalty)]

    @property
    def chosen_how(self) -> str:
        return f", the best of {len(self.table)} by {SELECTIONS[self.select]}" if len(self.table) > 1 else ""

    @property
    def notes(self) -> list[str]:
        notes, table = list(self.cautions), self.table
        if len(failed := table.index[~table["converged"]]):
            notes.append(f"Passed over log penalties that failed: {first_few([f'{value:g}' for value in failed])}.")
        if len(table) > 1 and self.log_penalty == table.index.min():
            notes.append("The smallest penalty tried was the best, so a smaller one may be better still.")
        return notes

    def describe_limits(self, df: float) -> str:
        """The method behind a fit's limits, for its summary."""
        method = "Wald" if np.isinf(df) else f"Wald, with Student's t on {df:,.0f} degrees of freedom"
        if np.isinf(self.log_penalty):
            return method
        return f"{method}; {'averaged over the penalties' if self.is_averaged else 'the penalty is taken as known'}"


def choose_penalty(
    problem: Problem,
    model: Any,
    solutions: Any,
    log_penalties: np.ndarray,
    unit: float,
    select: str,
    prior: PenaltyPrior,
    least_edf: float = 0.0,
) -> tuple[Optimum, Path]:
    """The best of the `solutions` at λ = unit * exp(log_penalties); the first if none converged.

    Where the marginal likelihood chooses, the optimum's covariance is the mean squared distance from its estimate
    under all the penalties' normal approximations, each with its posterior weight.
    """
    failures, penalties = _failures(solutions, least_edf), unit * np.exp(log_penalties)
    converged = np.array(failures) == ""
    figures = {name: np.where(converged, getattr(solutions, name), np.nan) for name in ("loglik", "edf", "aic")}

    def choose(unit_weight: float) -> tuple[Optimum, Path]:
        """`unit_weight` is the weight of one independent unit."""
        columns, covariance = dict(figures), None
        if select == "marginal" and len(penalties) > 1 and converged.any():
            weights = _posterior_weights(solutions, converged, penalties / unit_weight, unit_weight, prior)
            best, covariance = int(weights.argmax()), _mean_squared_distance(solutions, weights, unit_weight)
            columns["weight"] = weights
        else:
            best = int(np.argmin(np.where(converged, figures["edf"] - figures["loglik"] / unit_weight, np.inf)))
        index = pd.Index(log_penalties, name="log_penalty")
        table = pd.DataFrame({**columns, "converged": converged, "failure": failures}, index)
        found = problem.optimum(model, take(solutions, best), penalties[best])
        found = found._replace(covariance=covariance, units=problem.total / unit_weight)
        return found, Path(table, float(log_penalties[best]), select)

    found, path = choose(problem.unit_weight)
    if problem.sample.clusters is None or path.failure or not found.penalty:
        return found, path
    # Units in a cluster repeat each other, by the ratio of the sandwich's filling to the information.
    root = covariance_root(found.precision)
    repeats = np.trace(root.T @ found.meat @ root) / np.trace(root.T @ found.information @ root)
    return choose(float(repeats)) if repeats > _CLEAR_REPEATS * problem.unit_weight else (found, path)


def _mean_squared_distance(solutions: Any, weights: np.ndarray, unit_weight: float) -> np.ndarray:
    kept = np.flatnonzero(weights >= _NEGLIGIBLE)
    shifts = solutions.params[kept] - solutions.params[weights.argmax()]
    roots = [covariance_root(hessian) for hessian in solutions.penalized.hessian[kept]]
    each = [root @ root.T + np.outer(shift, shift) / unit_weight for root, shift in zip(roots, shifts, strict=True)]
    return np.average(each, axis=0, weights=weights[kept])


def _posterior_weights(
    solutions: Any, converged: np.ndarray, lambdas: np.ndarray, unit_weight: float, prior: PenaltyPrior
) -> np.ndarray:
    """Laplace's marginal likelihood of each penalty times its prior density, scaled to add up to 1."""
    mean, sd = prior.log_lambda
    with np.errstate(invalid="ignore"):
        fit = lambdas * prior.least_roughness - solutions.penalized.value / unit_weight
        volume = (prior.rank * np.log(lambdas) - solutions.log_determinant) / 2
        scores = np.where(converged, fit + volume - ((np.log(lambdas) - mean) / sd) ** 2 / 2, -np.inf)
    scores = np.nan_to_num(scores, nan=-1e300, posinf=1e300, neginf=-np.inf)  # a singular Hessian has no determinant
    weights = np.exp(scores - scores.max())
    return weights / weights.sum()


def _failures(solutions: Any, least_edf: float) -> list[str]:
    """Why each solution cannot be chosen; empty if it can.

    Where the Hessian is nearly singular, the degrees of freedom can come out below the number of unpenalized
    parameters. Either criterion would reward that, so such a fit counts as failed when there is a choice.
    """
    has_choice = len(solutions.edf) > 1
    return [
        failure(status) or ("the degrees of freedom are not credible" if has_choice and not edf >= least_edf else "")
        for status, edf in zip(solutions.status, solutions.edf, strict=True)
    ]


def without_bounds(solutions: Any) -> Any:
    """The same solutions, with the curvature that they would have if no parameter had a bound.

    A bound that holds in this sample need not hold at the truth, so it should not narrow the limits. Where the
    likelihood curves the wrong way against a bound, it counts as flat.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(solutions.information, posinf=0, neginf=0))
    information = (vectors * values.clip(0)[:, None]) @ vectors.transpose(0, 2, 1)
    with np.errstate(invalid="ignore"):
        hessian = solutions.penalized.hessian - solutions.information + information
        log_determinant = np.linalg.slogdet(hessian)[1]
    penalized = solutions.penalized._replace(gradient=np.zeros_like(solutions.params), hessian=hessian)
    return solutions._replace(penalized=penalized, information=information, log_determinant=log_determinant)


def count_events(problem: Problem) -> float:
    """The units seen to fail; or, if fewer, those seen alive at some age. Limits need both."""
    sample = problem.sample
    seen = [sample.counts[sample.failed].sum(), sample.counts[sample.lower > sample.entry].sum()]
    failed, alive = problem.pool.sum(np.array(seen))
    return float(min(failed, alive))


def widened(found: Optimum, events: float) -> Optimum:
    """Allow for few events as a linear model does for few rows: an unbiased variance, and Student's t."""
    assert found.covariance is not None
    df = max(events - found.edf, 1.0)
    return found._replace(covariance=found.covariance * max(events / df, 1.0), df=df)


def too_few_events(events: float, edf: float) -> tuple[str, ...]:
    """What to warn of, if anything."""
    if events >= edf + max(edf, _SPARE_EVENTS):
        return ()
    return (
        f"There are too few events for this model: {events:.3g} for {edf:.3g} degrees of freedom. Its shape is mostly "
        "assumed, and its limits are rough. Use fewer terms, or parametric_aft.",
    )
