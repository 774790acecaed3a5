"""Choosing the baseline's penalty and the terms' by marginal likelihood, and the variance that this adds.

The baseline's is the best on a grid. For the terms', the log-likelihood is taken as quadratic around a maximum. Then
the estimate, its covariance and Laplace's marginal likelihood are known in closed form for any other value of one
penalty, without a pass over the rows. Each in turn is set to its best value, and the model is fitted again. That ends
where Fellner and Schall's update does.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import take
from jaxsurv.core.models import Model, PenaltyPrior, Solution, penalty_weights
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.errors import first_few
from jaxsurv.fit.problem import Linear, Optimum, Problem, Solver, failure
from jaxsurv.fit.term import Term
from jaxsurv.fit.terms import total_precision
from jaxsurv.fit.variance import inverse, symmetric_eigen
from jaxsurv.runtime.compiling import on_host

SELECTIONS = {"marginal": "marginal likelihood", "aic": "AIC"}
_NEGLIGIBLE = 1e-3  # a penalty with less weight adds nothing to the covariance
_SPARE_EVENTS = 5

_LOG_SDS = np.arange(-7.5, 4.01, 0.025)
_ENOUGH = 1e-3  # a gain in the log marginal likelihood that is not worth another fit
_MOST_ROUNDS = 40
_MOST_ERRORS = 3  # how far from 0 a coordinate that the prior dominates may seem to be


class PenaltyGrid(NamedTuple):
    """The penalties to try on a baseline's roughness.

    Attributes:
        log_penalties: They decrease.
        unit: λ where the log penalty is 0.
        prior: The penalty read as a prior.
        select: One of `SELECTIONS`.
        approach: Larger log penalties by way of which the first is reached, since their maxima are easy to find.
        ignores_bounds: See `without_bounds`.
        checks_edf: Whether to pass over fits with fewer degrees of freedom than unpenalized parameters.
    """

    log_penalties: np.ndarray
    unit: float
    prior: PenaltyPrior
    select: str = "marginal"
    approach: np.ndarray = np.zeros(0)
    ignores_bounds: bool = False
    checks_edf: bool = False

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
    failures = _failures(solutions, least_edf if grid.checks_edf else 0.0)
    covariance = None
    converged = np.array(failures) == ""
    criteria = {"loglik": solutions.loglik, "edf": solutions.edf, "aic": solutions.aic}
    columns = {name: np.where(converged, values, np.nan) for name, values in criteria.items()}
    if grid.select == "marginal" and len(converged) > 1 and converged.any():
        with on_host():
            weights = columns["weight"] = penalty_weights(solutions, grid.penalties, grid.prior, converged, unit_weight)
        best, kept = int(weights.argmax()), np.flatnonzero(weights >= _NEGLIGIBLE)
        shifts = solutions.params[kept] - solutions.params[best]
        each = zip(solutions.penalized.hessian[kept], shifts, strict=True)
        covariance = np.average([inverse(h) + np.outer(s, s) / unit_weight for h, s in each], 0, weights[kept])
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


class _Spectrum(NamedTuple):
    """What the rows say of a term's penalized coefficients, in coordinates in which these are independent.

    Attributes:
        information: That of each, with all other parameters free.
        score: Its estimate without the penalty, times its information.
        loadings: How the parameters follow each, shape (parameters, coordinates).
        sd: The prior's standard deviation now.
        held: The precisions that other terms' priors give the same coefficients, if any do.
    """

    information: np.ndarray
    score: np.ndarray
    loadings: np.ndarray
    sd: float
    held: np.ndarray

    @classmethod
    def of(cls, root: np.ndarray, sd: float, held: np.ndarray, params: Array, covariance: np.ndarray) -> Self:
        spread = covariance @ root.T
        variances, vectors = symmetric_eigen(root @ spread)
        variances = variances.clip(1e-14 * sd**2)
        estimates = (root @ params) @ vectors
        # A likelihood that is flat or curves the wrong way would promise gains without end. It levels off, in truth.
        least = np.minimum((estimates / sd / _MOST_ERRORS) ** 2, 1) / sd**2
        information = np.maximum(1 / variances - 1 / sd**2, least)
        return cls(information, estimates * (information + 1 / sd**2), spread @ vectors / variances, sd, held)

    def variances(self, sd: np.ndarray | float) -> np.ndarray:
        """The posterior variance of each coordinate, along a new last axis."""
        return 1 / (self.information + np.asarray(sd)[..., None] ** -2)

    def log_marginal(self, sd: np.ndarray | float) -> np.ndarray:
        """Against that of a term which is 0."""
        variances = self.variances(sd)
        squares = np.asarray(sd)[..., None] ** 2
        own = (np.log(variances / squares) + self.score**2 * variances).sum(axis=-1)
        return (own + np.log1p(self.held * squares).sum(axis=-1)) / 2

    def changes(self, sds: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of some standard deviations the estimate's change; and the covariance's, in their weighted mean."""
        more = self.variances(sds) - self.variances(self.sd)
        return (more * self.score) @ self.loadings.T, (self.loadings * (weights @ more)) @ self.loadings.T


def sharing_an_sd(terms: list[Term]) -> list[list[int]]:
    """For each standard deviation that the data choose, the positions of the terms that have it."""
    positions: dict[str | int, list[int]] = {}
    for at, term in enumerate(terms):
        if term.is_chosen:
            positions.setdefault(term.shares or at, []).append(at)
    return list(positions.values())


def _spectrum(
    model: LinearModel, terms: list[Term], members: list[int], params: Array, covariance: np.ndarray
) -> _Spectrum:
    """That of the `members` among the terms, which share a standard deviation."""
    root = terms[members[0]].root
    if len(members) > 1:
        _, lengths, axes = np.linalg.svd(np.vstack([terms[at].root for at in members]), full_matrices=False)
        root = (lengths[:, None] * axes)[lengths > 1e-9 * lengths[0]]
    others = [term for at, term in enumerate(terms) if term.is_chosen and at not in members]
    with on_host():
        units = model.prior_units(params)
    return _Spectrum.of(root * units, terms[members[0]].sd, _held_by(others, root), params, covariance)


def _held_by(others: list[Term], root: np.ndarray) -> np.ndarray:
    """The eigenvalues of the precision that other terms give `root @ params`, with all else free."""
    used = root.any(axis=0)
    overlapping = [term.root / term.sd for term in others if term.root[:, used].any()]
    if not overlapping:
        return np.zeros(0)
    rows = np.vstack(overlapping)
    used = used | rows.any(axis=0)
    rows, root = rows[:, used], root[:, used]
    moved, free = rows @ np.linalg.pinv(root), rows @ null_space(root)
    axes, lengths, _ = np.linalg.svd(free, full_matrices=False)
    axes = axes[:, lengths > 1e-11 * np.abs(rows).max()]
    return np.linalg.svd(moved - axes @ (axes.T @ moved), compute_uv=False) ** 2


def _log_posterior(term: Term, spectrum: _Spectrum, log_sd: np.ndarray) -> np.ndarray:
    """The density of the standard deviation itself, so that a smooth's best value may be 0."""
    shape, rate = term.prior_shape
    return spectrum.log_marginal(np.exp(log_sd)) + (shape - 1) * log_sd - rate * np.exp(log_sd)


def _best(term: Term, spectrum: _Spectrum) -> float:
    values = _log_posterior(term, spectrum, _LOG_SDS)
    at = int(values.argmax())
    if at in (0, len(values) - 1):
        return float(_LOG_SDS[at])
    before, top, after = values[at - 1 : at + 2]
    bend = 2 * (2 * top - before - after)
    return float(_LOG_SDS[at] + (_LOG_SDS[1] - _LOG_SDS[0]) * (after - before) / (1 if bend == 0 else bend))


def with_terms(model: Linear, terms: list[Term], unit_weight: float) -> Linear:
    return replace(model, precision=total_precision(terms, unit_weight))


def balance(
    solver: Solver, model: LinearModel, terms: list[Term], penalty: float, solution: Solution, unit_weight: float
) -> tuple[list[Term], Solution]:
    """The terms with their best standard deviations, and the solution there. `solution` is that of `terms`."""
    last, radius = np.zeros(len(terms)), np.full(len(terms), 1.5)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(solution.penalized.hessian).all():
            break
        params, covariance = solution.params, inverse(solution.penalized.hessian / unit_weight)
        proposed, gain = list(terms), 0.0
        for members in sharing_an_sd(terms):
            at = members[0]
            term, spectrum = terms[at], _spectrum(model, proposed, members, params, covariance)
            now = np.log(term.sd)
            step = _best(term, spectrum) - now
            radius[at] /= 2 if step * last[at] < 0 else 1  # the information has changed too much to trust a whole step
            # Near 0 a step is large in the logarithm and small in effect.
            last[at] = step = float(np.clip(step, -4 * radius[at], radius[at] + max(np.log(0.02) - now, 0)))
            gain += float(np.diff(_log_posterior(term, spectrum, now + np.array([0, step])))[0])
            for member in members:
                proposed[member] = terms[member]._replace(sd=float(np.exp(now + step)))
            moved, more = spectrum.changes(np.array([proposed[at].sd]), np.ones(1))
            params, covariance = params + moved[0], covariance + more
        if gain < _ENOUGH:
            break
        trial = solver.solve(with_terms(model, proposed, unit_weight), penalty, solution.params)
        if failure(trial.status) and not failure(solution.status):
            radius /= 4
        else:
            terms, solution = proposed, trial
    return terms, solution


def added_variance(
    model: LinearModel, terms: list[Term], members: list[int], params: Array, covariance: np.ndarray
) -> np.ndarray:
    """The mean squared distance from the estimate over the posterior of one penalty, less `covariance`."""
    term, spectrum = terms[members[0]], _spectrum(model, terms, members, params, covariance)
    log_sds = _LOG_SDS[::4]
    logs = _log_posterior(term, spectrum, log_sds) + log_sds
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    moved, more = spectrum.changes(np.exp(log_sds), weights)
    return more + (moved.T * weights) @ moved
