"""Choosing the baseline's penalty on a grid, and the variance that this adds."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import take
from jaxsurv.core.models import Model, PenaltyPrior, Solution, away_from_saddles, penalty_weights, within_information
from jaxsurv.errors import first_few
from jaxsurv.fit.problem import Optimum, Problem, Solver, failure
from jaxsurv.fit.variance import inverse
from jaxsurv.runtime.compiling import on_host

SELECTIONS = {"marginal": "marginal likelihood", "aic": "AIC"}
_NEGLIGIBLE = 1e-3  # a penalty with less weight adds nothing to the covariance
_SPARE_EVENTS = 5


class PenaltyGrid(NamedTuple):
    """The penalties to try on a baseline's roughness.

    Attributes:
        log_penalties: They decrease.
        unit: λ where the log penalty is 0.
        prior: The penalty read as a prior.
        select: One of `SELECTIONS`.
        approach: Larger log penalties by way of which the first is reached, since their maxima are easy to find.
        ignores_bounds: See `without_bounds`.
    """

    log_penalties: np.ndarray
    unit: float
    prior: PenaltyPrior
    select: str = "marginal"
    approach: np.ndarray = np.zeros(0)
    ignores_bounds: bool = False

    @property
    def penalties(self) -> np.ndarray:
        return self.unit * np.exp(self.log_penalties)

    def walk(self, solver: Solver, model: Model, start: Array | None = None) -> Solution:
        """The solution at each penalty, stacked."""
        if np.isneginf(self.log_penalties[0]):
            return take(solver.solve(model, 0.0, start), None)
        solutions = solver.path(model, self.unit * np.exp(np.r_[self.approach, self.log_penalties]), start)
        solutions = take(solutions, slice(len(self.approach), None))
        return without_bounds(solutions) if self.ignores_bounds else solutions


NO_PENALTY = PenaltyGrid(np.array([-np.inf]), 1.0, PenaltyPrior(0, (0.0, 1.0)))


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
        notes = list(self.cautions)
        table = self.table
        failed = table.index[~table["converged"]]
        if len(failed):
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
    solutions: Solution, grid: PenaltyGrid, unit_weight: float, least_edf: float
) -> tuple[int, Path, np.ndarray | None]:
    """The best of the `solutions`, or the first if none converged. `unit_weight` is that of one independent unit.

    Where the marginal likelihood chooses, there is a covariance too: the mean squared distance from the best estimate
    under all the penalties' normal approximations, each with its posterior weight.
    """
    failures = _failures(solutions, least_edf if grid.prior.has_saddles else 0.0)
    covariance = None
    converged = np.array(failures) == ""
    criteria = {"loglik": solutions.loglik, "edf": solutions.edf, "aic": solutions.aic}
    columns = {name: np.where(converged, values, np.nan) for name, values in criteria.items()}
    if grid.select == "marginal" and len(converged) > 1 and converged.any():
        with on_host():
            solutions = away_from_saddles(solutions, converged) if grid.prior.has_saddles else solutions
            weights = columns["weight"] = penalty_weights(solutions, grid.penalties, grid.prior, converged, unit_weight)
        best, kept = int(weights.argmax()), np.flatnonzero(weights >= _NEGLIGIBLE)
        shifts = solutions.params[kept] - solutions.params[best]
        each = zip(solutions.penalized.hessian[kept], shifts, strict=True)
        covariance = np.average([inverse(h) + np.outer(s, s) / unit_weight for h, s in each], 0, weights[kept])
        with on_host():
            covariance = np.asarray(within_information(covariance, solutions, weights, unit_weight))
    else:
        best = int(np.argmin(np.where(converged, columns["edf"] - columns["loglik"] / unit_weight, np.inf)))
    index = pd.Index(grid.log_penalties, name="log_penalty")
    table = pd.DataFrame({**columns, "converged": converged, "failure": failures}, index)
    return best, Path(table, float(grid.log_penalties[best]), grid.select), covariance


def _failures(solutions: Solution, least_edf: float) -> list[str]:
    """Why each solution cannot be chosen; empty if it can.

    Where the Hessian is nearly singular, the degrees of freedom can come out below the number of unpenalized
    parameters. Either criterion would reward that, so such a fit counts as failed when there is a choice.
    """
    has_choice = len(solutions.edf) > 1
    reasons = []
    for status, edf in zip(solutions.status, solutions.edf, strict=True):
        reason = failure(status)
        if not reason and has_choice and not edf >= least_edf:
            reason = "the degrees of freedom are not credible"
        reasons.append(reason)
    return reasons


def without_bounds(solutions: Solution) -> Solution:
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


def widened(problem: Problem, optimum: Optimum) -> Optimum:
    """Allow for few events as a linear model does for few rows: an unbiased variance, and Student's t."""
    assert optimum.covariance is not None
    events = problem.events * optimum.units / problem.units  # in clusters, the units are worth fewer independent ones
    df = max(events - optimum.edf, 1.0)
    solved = np.arange(len(optimum.estimate)) < optimum.model.layout.size
    factors = np.where(solved, np.sqrt(max(events / df, 1.0)), 1)
    return optimum._replace(covariance=optimum.covariance * np.outer(factors, factors), df=df)


def too_few_events(events: float, edf: float) -> tuple[str, ...]:
    """What to warn of, if anything."""
    if events >= edf + max(edf, _SPARE_EVENTS):
        return ()
    return (
        f"There are too few events for this model: {events:.3g} for {edf:.3g} degrees of freedom. Its shape is mostly "
        "assumed, and its limits are rough. Use fewer terms, shrink=True, or parametric_aft.",
    )
