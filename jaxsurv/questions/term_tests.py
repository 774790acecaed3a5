"""The score test that a penalized term is 0."""

import numpy as np
from scipy.special import chdtrc

from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.term import Term
from jaxsurv.fit.variance import covariance_root, inverse, square_root
from jaxsurv.runtime.compiling import on_host

_BENDS = 2.0  # the degrees of freedom on which a test looks for a penalized departure
_LEAST_SHARE = 0.7  # of the scores' outer products, for their variance


def score_test(
    optimum: Optimum, covariance: np.ndarray, products: np.ndarray | None, straight: np.ndarray, terms: list[Term]
) -> float:
    """The p-value of some unpenalized coefficients and some penalized terms together.

    The scores are weighted by a penalty fixed beforehand, so the choice of the fit's own does not bias the test.

    Args:
        optimum: The fit.
        covariance: The inverse of its precision.
        products: The sum of the outer products of the units' scores. Unless the likelihood is concave, its curvature
            can be 0 or less in a direction that a penalty holds, and this keeps the scores' variance from that.
        straight: Maps the parameters to the unpenalized coefficients.
        terms: The penalties.
    """
    size, weight = len(covariance), optimum.unit_weight
    with on_host():
        roots = [term.root * optimum.model.prior_units(optimum.estimate[:size]) for term in terms]
    picks = np.vstack([straight, *roots])
    priors = np.r_[np.zeros(len(straight)), np.repeat([weight / term.sd**2 for term in terms], list(map(len, roots)))]
    held = inverse(picks @ covariance @ picks.T)
    scores, response = held @ picks @ optimum.estimate[:size], held @ picks @ covariance
    others = (optimum.precision - optimum.information)[:size, :size] - (picks.T * priors) @ picks

    def variance(noise: np.ndarray) -> np.ndarray:
        return response @ (noise[:size, :size] + weight * others) @ response.T

    information = held - np.diag(priors)
    floor = -information if products is None else _LEAST_SHARE * variance(products) / weight
    information = _at_least(information, floor, covariance_root(held))
    spread = square_root(weight * information if optimum.meat is None else variance(optimum.meat))
    is_penalized = np.diag(priors > 0)
    strengths = np.linalg.eigvalsh(information[np.ix_(priors > 0, priors > 0)]).clip(1e-12)
    penalties = np.geomspace(1e-9, 1, 100) * strengths.max()
    wanted = min(_BENDS * len(terms), len(strengths) / 2 + 0.5)
    penalty = penalties[np.abs((strengths / (strengths + penalties[:, None])).sum(axis=1) - wanted).argmin()]
    form = inverse(information + penalty * is_penalized)
    # The statistic is a weighted sum of chi-squares, matched here by three moments.
    first, second, third = (np.sum(np.linalg.eigvalsh(spread @ form @ spread).clip(0) ** power) for power in (1, 2, 3))
    df = second**3 / third**2
    return float(chdtrc(df, max((scores @ form @ scores - first) * np.sqrt(df / second) + df, 0)))


def _at_least(matrix: np.ndarray, floor: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """A symmetric matrix, raised in the directions in which it falls short of another. The `axes` set the units."""
    lacking = np.linalg.solve(axes.T, square_root(axes.T @ (floor - matrix) @ axes))
    return matrix + lacking @ lacking.T
