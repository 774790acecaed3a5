"""Choosing the terms' penalties by marginal likelihood, and the variance that the choice adds.

Around a maximum the log-likelihood is all but quadratic. Then the estimate, its covariance and Laplace's marginal
likelihood are known in closed form for any other value of one penalty, without a pass over the rows. Each penalty in
turn is set to its best value, and the model is fitted again. That ends where Fellner and Schall's update does.
"""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from jaxsurv.engine.matrices import inverse, symmetric_eigen
from jaxsurv.engine.penalized_terms import Term, total_precision
from jaxsurv.engine.problem import Solver, failure
from jaxsurv.runtime.compiling import on_host

_LOG_SDS = np.arange(-7.5, 4.01, 0.025)
_ENOUGH = 1e-3  # a gain in the log marginal likelihood that is not worth another fit
_MOST_ROUNDS = 40
_MOST_ERRORS = 3  # how far from 0 a coordinate that the prior dominates may seem to be


class Spectrum(NamedTuple):
    """What the rows say of a term's penalized coefficients, in coordinates in which these are independent.

    Attributes:
        information: That of each, with all other parameters free.
        score: Its estimate without the penalty, times its information.
        loadings: How the parameters follow each, shape (parameters, coordinates).
        sd: The prior's standard deviation now.
    """

    information: np.ndarray
    score: np.ndarray
    loadings: np.ndarray
    sd: float

    @classmethod
    def of(cls, root: np.ndarray, sd: float, params: np.ndarray, covariance: np.ndarray) -> Self:
        spread = covariance @ root.T
        variances, vectors = symmetric_eigen(root @ spread)
        variances = variances.clip(1e-14 * sd**2)
        estimates = (root @ params) @ vectors
        # A likelihood that is flat or curves the wrong way would promise gains without end. It levels off, in truth.
        least = np.minimum((estimates / sd / _MOST_ERRORS) ** 2, 1) / sd**2
        information = np.maximum(1 / variances - 1 / sd**2, least)
        return cls(information, estimates * (information + 1 / sd**2), spread @ vectors / variances, sd)

    def variances(self, sd: Any) -> np.ndarray:
        """The posterior variance of each coordinate, along a new last axis."""
        return 1 / (self.information + np.asarray(sd)[..., None] ** -2)

    def log_marginal(self, sd: Any) -> np.ndarray:
        """Against that of a term which is 0."""
        variances = self.variances(sd)
        return (np.log(variances / np.asarray(sd)[..., None] ** 2) + self.score**2 * variances).sum(axis=-1) / 2

    def changes(self, sds: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of some standard deviations the estimate's change; and the covariance's, in their weighted mean."""
        more = self.variances(sds) - self.variances(self.sd)
        return (more * self.score) @ self.loadings.T, (self.loadings * (weights @ more)) @ self.loadings.T


def spectrum(model: Any, term: Term, params: np.ndarray, covariance: np.ndarray) -> Spectrum:
    with on_host():
        return Spectrum.of(term.root * model.prior_units(params), term.sd, params, covariance)


def _log_posterior(term: Term, own: Spectrum, log_sd: Any) -> np.ndarray:
    """The density of the standard deviation itself, so that a smooth's best value may be 0."""
    shape, rate = term.prior_shape
    return own.log_marginal(np.exp(log_sd)) + (shape - 1) * log_sd - rate * np.exp(log_sd)


def _best(term: Term, own: Spectrum) -> float:
    values = _log_posterior(term, own, _LOG_SDS)
    at = int(values.argmax())
    if at in (0, len(values) - 1):
        return float(_LOG_SDS[at])
    before, top, after = values[at - 1 : at + 2]
    return float(_LOG_SDS[at] + (_LOG_SDS[1] - _LOG_SDS[0]) * (after - before) / (2 * (2 * top - before - after) or 1))


def with_terms(model: Any, terms: list[Term], unit_weight: float) -> Any:
    return replace(model, precision=total_precision(terms, unit_weight))


def balance(
    solver: Solver, model: Any, terms: list[Term], penalty: float, solution: Any, unit_weight: float
) -> tuple[list[Term], Any]:
    """The terms with their best standard deviations, and the solution there. `solution` is that of `terms`."""
    last, radius = np.zeros(len(terms)), np.full(len(terms), 1.5)
    for _ in range(_MOST_ROUNDS):
        if not np.isfinite(solution.penalized.hessian).all():
            break
        params, covariance = solution.params, inverse(solution.penalized.hessian / unit_weight)
        proposed, gain = list(terms), 0.0
        for at, term in enumerate(terms):
            if not term.is_chosen:
                continue
            own, now = spectrum(model, term, params, covariance), np.log(term.sd)
            step = _best(term, own) - now
            radius[at] /= 2 if step * last[at] < 0 else 1  # the information has changed too much to trust a whole step
            # Near 0 a step is large in the logarithm and small in effect.
            last[at] = step = float(np.clip(step, -4 * radius[at], radius[at] + max(np.log(0.02) - now, 0)))
            gain += float(np.diff(_log_posterior(term, own, now + np.array([0, step])))[0])
            proposed[at] = term._replace(sd=float(np.exp(now + step)))
            moved, more = own.changes(np.array([proposed[at].sd]), np.ones(1))
            params, covariance = params + moved[0], covariance + more
        if gain < _ENOUGH:
            break
        trial = solver.solve(with_terms(model, proposed, unit_weight), penalty, solution.params)
        if failure(trial.status) and not failure(solution.status):
            radius /= 4
        else:
            terms, solution = proposed, trial
    return terms, solution


def added_variance(model: Any, term: Term, params: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The mean squared distance from the estimate over the posterior of the term's penalty, less `covariance`."""
    own, log_sds = spectrum(model, term, params, covariance), _LOG_SDS[::4]
    logs = _log_posterior(term, own, log_sds) + log_sds
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    moved, more = own.changes(np.exp(log_sds), weights)
    return more + (moved.T * weights) @ moved
