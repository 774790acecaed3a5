"""The one loop that chooses the variances of all terms by marginal likelihood, and the variance that this adds.

The log-likelihood is taken as quadratic around a maximum. Then the estimate, its covariance and Laplace's marginal
likelihood are known in closed form for any other variances, without a pass over the rows. Each is set to its best
value, and the model is fitted again. That ends where Fellner and Schall's update does.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from jaxsurv.core.backend import Array
from jaxsurv.core.models import Solution
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.fit.groups.solver import GroupSolver
from jaxsurv.fit.groups.working import CovarianceSteps
from jaxsurv.fit.problem import Linear, Solver, failure
from jaxsurv.fit.term import Term
from jaxsurv.fit.terms import total_precision
from jaxsurv.fit.variance import inverse, symmetric_eigen
from jaxsurv.runtime.compiling import on_host

_LOG_SDS = np.arange(-7.5, 4.01, 0.025)
_ENOUGH = 1e-3  # a gain in the log marginal likelihood that is not worth another fit
_MOST_ROUNDS = 40
_MOST_ERRORS = 3  # how far from 0 a coordinate that the prior dominates may seem to be
# At a kink the bias of s() is about this multiple of the one it would have if the fitted curve were true. The kink's
# amplitudes fall as 1/w² and smoothing keeps 1/(1 + w³) of them, so it is ∫ w/(1 + w³) dw over ∫ w/(1 + w³)² dw.
_KINK = 3.0
_FAINT = 2.0  # the bends' degrees of freedom from which that counts. Below, it would hide the effect itself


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

    def bias_at_kink(self) -> np.ndarray:
        """How far off a smooth's parameters would be, if its fitted bends were rounded kinks."""
        variances = self.variances(self.sd)
        share = np.clip(self.information @ variances - _FAINT, 0, 1)
        return -share * _KINK * self.loadings @ (self.score * (variances / self.sd) ** 2)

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


def _spectrum(units: Array, terms: list[Term], members: list[int], params: Array, covariance: np.ndarray) -> _Spectrum:
    """That of the `members` among the terms, which share a standard deviation.

    The prior's `units` must be those within `covariance`, even if the scale among the `params` has moved since.
    """
    root = terms[members[0]].root
    if len(members) > 1:
        _, lengths, axes = np.linalg.svd(np.vstack([terms[at].root for at in members]), full_matrices=False)
        root = (lengths[:, None] * axes)[lengths > 1e-9 * lengths[0]]
    others = [term for at, term in enumerate(terms) if term.is_chosen and at not in members]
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


def _by_promise(units: Array, terms: list[Term], params: Array, covariance: np.ndarray) -> list[list[int]]:
    """Those of `sharing_an_sd`, the one with the most to gain first.

    Two terms may explain the same thing, and the one that moves first keeps it. The formula's order must not decide.
    """

    def promise(members: list[int]) -> float:
        term, spectrum = terms[members[0]], _spectrum(units, terms, members, params, covariance)
        values = _log_posterior(term, spectrum, np.r_[np.log(term.sd), _LOG_SDS[::8]])
        return float(values[1:].max() - values[0])

    sharing = sharing_an_sd(terms)
    return sorted(sharing, key=promise, reverse=True) if len(sharing) > 1 else sharing


def with_terms(model: Linear, terms: list[Term], unit_weight: float) -> Linear:
    return replace(model, precision=total_precision(terms, unit_weight))


@on_host()
def balance(
    solver: Solver, model: LinearModel, terms: list[Term], penalty: float, solution: Solution, unit_weight: float
) -> tuple[list[Term], Solution]:
    """The terms with their best standard deviations, and the solution there. `solution` is that of `terms`.

    A solver of random terms has just found it, and is left at their best covariances.
    """
    random = CovarianceSteps(solver, model) if isinstance(solver, GroupSolver) else None
    last, radius = np.zeros(len(terms)), np.full(len(terms), 1.5)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(solution.penalized.hessian).all():
            break
        params, covariance = solution.params, inverse(solution.penalized.hessian / unit_weight)
        units, proposed, gain = model.prior_units(params), list(terms), 0.0
        for members in _by_promise(units, terms, params, covariance):
            at = members[0]
            term, spectrum = terms[at], _spectrum(units, proposed, members, params, covariance)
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
        if random:
            gain += random.propose(solution)
        if gain < _ENOUGH:
            break
        if random:
            random.advance()
        # From the old estimate a tighter prior would blow up an AFT model's scale, and lead to any of its maxima.
        start = solution.params if model.log_unit(params) is None else params
        trial = solver.solve(with_terms(model, proposed, unit_weight), penalty, start)
        if failure(trial.status) and not failure(solution.status):
            radius /= 4
            if random:
                solution = random.retreat(with_terms(model, terms, unit_weight), penalty, solution)
        else:
            terms, solution = proposed, trial
    return terms, solution


def added_variance(
    model: LinearModel, terms: list[Term], members: list[int], params: Array, covariance: np.ndarray
) -> np.ndarray:
    """The mean squared distance from the estimate over the posterior of one penalty, less `covariance`.

    A smooth adds its squared bias at a kink, since the rows can seldom tell a kink from the rounded bend of the fit.
    """
    with on_host():
        units = model.prior_units(params)
    term, spectrum = terms[members[0]], _spectrum(units, terms, members, params, covariance)
    log_sds = _LOG_SDS[::4]
    logs = _log_posterior(term, spectrum, log_sds) + log_sds
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    moved, more = spectrum.changes(np.exp(log_sds), weights)
    if term.is_smooth:
        bias = spectrum.bias_at_kink()
        more += np.outer(bias, bias)
    return more + (moved.T * weights) @ moved
