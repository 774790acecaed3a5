"""The score test that a penalized term is 0."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxsurv.core import ParametricAFT
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.fit.leverage import satterthwaite
from jaxsurv.fit.problem import Optimum, failure
from jaxsurv.fit.term import Term
from jaxsurv.fit.terms import total_precision
from jaxsurv.fit.variance import covariance_root, inverse, sandwich_filling, square_root
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.runtime.compiling import on_host

_BENDS = 2.0  # the degrees of freedom on which a test looks for a penalized departure
_LEAST_SHARE = 0.4  # of the scores' outer products, for their variance
_HELD = 1e-3  # the standard deviation of a prior that keeps a term at 0


def term_test(optimum: Optimum, likelihood: Likelihood | None, straight: np.ndarray, terms: list[Term]) -> float:
    """The p-value of some unpenalized coefficients, which `straight` picks from the parameters, and some penalties'.

    A concave likelihood is nearly quadratic, so its scores at 0 follow from the fit. Any other is fitted again without
    the term, if its `likelihood` is at hand. Even there its curvature can be 0 or less in the term's directions, so
    the scores' outer products put a floor under their variance.
    """
    lines = Term("straight", straight / np.linalg.norm(straight, axis=1, keepdims=True), np.inf)
    if likelihood is None or likelihood.optimum is not optimum or not _needs_refit(likelihood):
        return _score_test(optimum, optimum.meat, lines, terms)
    held = [term._replace(sd=_HELD) for term in (lines, *terms)]
    others = [term for term in optimum.terms if term.name != terms[0].name]
    model = replace(optimum.model, precision=total_precision([*others, *held], optimum.unit_weight))
    solver = likelihood.solver()
    solution = solver.solve(model, optimum.penalty)
    if failure(solution.status):
        return _score_test(optimum, sandwich_filling(likelihood.sample, likelihood.scores()), lines, terms)
    without = solver.optimum(model, solution, optimum.penalty)._replace(units=optimum.units)
    without = solver.with_leverage(without)
    products = sandwich_filling(likelihood.sample, solver.scores(model, without.estimate))
    return _score_test(without, products, held[0], held[1:])


def _needs_refit(likelihood: Likelihood) -> bool:
    """Whether it may be far from concave. Late entry takes a concave part from an AFT model's."""
    sample, kernel = likelihood.sample, getattr(likelihood.optimum.model, "kernel", None)
    if kernel is None or likelihood.optimum.is_partial:
        return False
    is_plain_aft = isinstance(kernel, ParametricAFT) and not sample.entry.any()
    return sample.truncation is not None or not (is_plain_aft or isinstance(kernel, SplineKernel))


def _score_test(optimum: Optimum, products: np.ndarray | None, lines: Term, terms: list[Term]) -> float:
    """The scores are weighted by a penalty fixed beforehand, so the choice of the fit's own does not bias the test."""
    size, weight = optimum.model.layout.size, optimum.unit_weight
    tested = [lines, *terms]
    with on_host():
        picks = np.vstack([term.root for term in tested]) * optimum.model.prior_units(optimum.estimate[:size])
    priors = np.repeat([weight / term.sd**2 for term in tested], [len(term.root) for term in tested])
    covariance = inverse(optimum.precision[:size, :size])
    held = inverse(picks @ covariance @ picks.T)
    scores, response = held @ picks @ optimum.estimate[:size], held @ picks @ covariance
    # The other priors add to the scores' variance. Taking the term's own from the whole leaves a little of it behind.
    aside = np.eye(size) - np.linalg.pinv(picks) @ picks
    others = aside @ ((optimum.precision - optimum.information)[:size, :size] - (picks.T * priors) @ picks) @ aside
    axes = covariance_root(held)
    added = _at_least(weight * response @ others @ response.T, np.zeros_like(held), axes)

    def variance(noise: np.ndarray) -> np.ndarray:
        return response @ noise[:size, :size] @ response.T + added

    information = variance(weight * optimum.information) / weight
    floor = -information if products is None else _LEAST_SHARE * variance(products) / weight
    information = _at_least(information, floor, axes)
    spread = square_root(weight * information if optimum.meat is None else variance(optimum.meat))
    is_bend = np.arange(len(picks)) >= len(lines.root)
    strengths = np.linalg.eigvalsh(information[np.ix_(is_bend, is_bend)]).clip(1e-12)
    penalties = np.geomspace(1e-9, 1, 100) * strengths.max()
    wanted = min(_BENDS * len(terms), len(strengths) / 2 + 0.5)
    penalty = penalties[np.abs((strengths / (strengths + penalties[:, None])).sum(axis=1) - wanted).argmin()]
    form = inverse(information + penalty * np.diag(is_bend))
    # The statistic is a weighted sum of chi-squares, matched here by three moments.
    first, second, third = (np.sum(np.linalg.eigvalsh(spread @ form @ spread).clip(0) ** power) for power in (1, 2, 3))
    df = second**3 / third**2
    statistic = max((scores @ form @ scores - first) * np.sqrt(df / second) + df, 0)
    if not optimum.leverage:
        return float(chdtrc(df, statistic))
    slopes = [model.directions(size) @ lines.root.T for model in optimum.leverage]
    return float(fdtrc(df, satterthwaite(optimum.leverage, slopes, 1e6).min(initial=1e6), statistic / df))


def _at_least(matrix: np.ndarray, floor: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A symmetric matrix, raised in the directions in which it falls short of another. The `axes` set the units."""
    lacking = np.linalg.solve(axes.T, square_root(axes.T @ (floor - matrix) @ axes))
    return matrix + lacking @ lacking.T
