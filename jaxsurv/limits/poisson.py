"""Exact limits for a model whose one parameter sets the mean of a Poisson count of failures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.limits.general import Refinement, Uncertainty

_TRIED = 512  # means, among which the peak of a prediction is sought
_LEAST = 1e-9  # of those above 0, as a share of the greatest


def mean_limits(failures: float, level: float) -> tuple[float, float]:
    """Garwood's limits, which are often written with chi-square quantiles."""
    tail = (1 - level) / 2
    return gammaincinv(failures, tail) if failures else 0.0, gammainccinv(failures + 1, tail)


def means_to_try(query: Query | None) -> int:
    """A density has a peak. The other predictions only rise or only fall with the mean."""
    return _TRIED if query is None or query.what == "density" else 2


def extremes(
    target: Target, estimates: Callable[[np.ndarray], np.ndarray], failures: float, level: float
) -> np.ndarray:
    """The estimate, and the least and the greatest value within the mean's limits. `estimates` takes means."""
    least, most = mean_limits(failures, level)
    means = np.r_[failures, least, np.geomspace(most, max(least, _LEAST * most), means_to_try(target.query) - 1)]
    values = target.values(estimates(means[:, None]))
    return np.stack([values[0], values.min(axis=0), values.max(axis=0)])


@dataclass(frozen=True)
class KnownShapeLimits(Refinement):
    """For a Weibull of known `shape`, whose only parameter is its log scale. That is the `estimate`."""

    estimate: np.ndarray
    shape: float
    failures: float
    general: Uncertainty

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        return extremes(target, self._log_scales, self.failures, level)

    def linear_limits(self, matrix: np.ndarray, level: float) -> np.ndarray:
        def values(estimates: np.ndarray) -> np.ndarray:
            return estimates[:, : matrix.shape[1]] @ matrix.T

        return extremes(Target(values), self._log_scales, self.failures, level)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return max(means_to_try(query) + 1, self.general.size(query, simultaneous))

    def _log_scales(self, means: np.ndarray) -> np.ndarray:
        return self.estimate - np.log(means / self.failures) / self.shape
