"""Fieller's limits and tests for the effects of an AFT model whose scale is loose, as after one visit for each unit.

The data then fix coefficient / scale, and a coefficient's error grows with the scale. So Wald's test is the weaker the
clearer the effect is. A coefficient is the ratio of coefficient / scale and 1 / scale, which are nearly normal.
"""

from typing import NamedTuple, Self

import numpy as np

from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.variance import inverse, quadratic_form
from jaxsurv.limits.ridge import has_scale

_LOOSE = (0.15, 0.2)  # errors of a log scale. Up to the first Wald's method stands, and from the second Fieller's


class LooseScale(NamedTuple):
    """The log scale is `weights` times some `entries` of an estimate, and the location's effects are its `slopes`."""

    slopes: np.ndarray
    entries: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, optimum: Optimum) -> tuple[Self, ...]:
        """A regression's, if it has one.

        Left out is what only the error's shape or a cured share accounts for, and no effect moves with. That is the
        spread of tails that nobody saw.
        """
        layout = optimum.model.layout
        if not has_scale(optimum.model) or not dict(layout.predictors).get("location"):
            return ()
        slopes, entries = np.r_[layout.slopes("location")], np.arange(1, layout.size)  # all but the intercept
        whole = inverse(optimum.precision) if optimum.covariance is None else optimum.covariance
        covariance = whole[np.ix_(entries, entries)] * optimum.unit_weight
        scale = len(slopes)  # its place among the entries
        precisions = inverse(covariance)[scale]
        weights = precisions / precisions[scale]  # of its residual, given all the others
        weights[:scale] += inverse(covariance[:scale, :scale]) @ covariance[:scale, scale]
        share = np.interp(weights @ covariance @ weights, np.square(_LOOSE), [0, 1])
        return (cls(slopes, entries, share * weights),) if share > 0 else ()

    def placed(self, entries: np.ndarray) -> Self:
        """In a longer estimate, of which this one's regression has these `entries`."""
        return self._replace(slopes=entries[self.slopes], entries=entries[self.entries])

    def acts_on(self, matrix: np.ndarray) -> np.ndarray:
        """Which of some linear functions are effects on the location."""
        others = matrix[:, ~np.isin(np.arange(matrix.shape[1]), self.slopes)]
        return np.asarray(matrix.any(axis=1) & ~others.any(axis=1))


def scale_moments(
    scales: tuple[LooseScale, ...], matrix: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each linear function, its covariance with its loose log scale, and the variance of that. Without one, 0."""
    shared, variances = np.zeros((2, len(matrix)))
    for scale in map(LooseScale._make, scales):  # a saved file has them as plain tuples
        rows, along = scale.acts_on(matrix), covariance[:, scale.entries] @ scale.weights
        shared[rows], variances[rows] = matrix[rows] @ along[: matrix.shape[1]], along[scale.entries] @ scale.weights
    return shared, variances


@np.errstate(divide="ignore", invalid="ignore")
def margins(errors: np.ndarray, shared: np.ndarray, variances: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """From the estimates to their lower and upper limits, given `scale_moments`. Without a loose scale they are Wald's.

    A side is open if the data do not rule out an infinite scale there.
    """
    tilt = critical * np.where(errors > 0, shared / errors, 0)
    factors = np.sqrt(tilt**2 + 1 - critical**2 * variances) + np.stack([tilt, -tilt])
    return np.where(factors > 0, critical * errors / factors, np.inf) * [[-1], [1]]


def chi_square(values: np.ndarray, covariance: np.ndarray, shared: np.ndarray, variance: float) -> float:
    """Wald's statistic for coefficients / scale: the least distance to where they are 0 and 1 / scale is 0 or more."""
    if not variance:
        return quadratic_form(values, covariance)
    with_inverse = values * variance - shared  # the covariance of those ratios with 1 / scale, which is 1 here
    of_ratios = covariance + np.outer(values, with_inverse) - np.outer(shared, values)
    if with_inverse @ inverse(of_ratios) @ values <= 1:
        return quadratic_form(values, of_ratios)
    return quadratic_form(np.r_[values, 1], np.block([[of_ratios, with_inverse[:, None]], [with_inverse, variance]]))
