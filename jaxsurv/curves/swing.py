"""How far the failures of a whole fleet rise and fall together from year to year, as they do in a hard winter.

Each year multiplies every unit's failure rate by one gamma factor with a mean of 1, and years are independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

_SDS = np.r_[1e-4, np.geomspace(0.01, 2, 80)]  # of the factor; the first stands for none
_PRIOR_MEAN = 0.3  # of the standard deviation, which is otherwise 0
_PRIOR_NONE = 0.3  # the chance of that


@dataclass(frozen=True)
class Swing:
    """What some past years show of the factor.

    Attributes:
        step: The length of a year in the unit of age. For a chart of returns it is one period.
        observed: The failures in each year, the latest first.
        expected: Those that the model expects, which add up to as many.
        looks_like_ageing: Whether the model takes the years' chance trend for ageing, as it must within lots.
        shocks: The failure rate that each past year added for all units alike. Those that added any are not above.
    """

    step: float
    observed: np.ndarray
    expected: np.ndarray
    looks_like_ageing: bool = False
    shocks: tuple[float, ...] = ()

    @cached_property
    def chances(self) -> np.ndarray:
        """The posterior of the factor's standard deviation. Counts are negative binomial, around an unknown level."""
        is_seen = self.expected > 0
        observed, means, size = self.observed[is_seen], self.expected[is_seen], _SDS[:, None] ** -2
        for _ in range(20):
            weights = means / (1 + means / size)
            means = means * np.average(observed / means + 0 * weights, 1, weights, keepdims=True)
        each = gammaln(observed + size) - gammaln(size) - size * np.log1p(means / size)
        log_likelihood = (each - observed * np.log1p(size / means)).sum(axis=1) - np.log(weights.sum(axis=1)) / 2
        some = _SDS[1:] * np.exp(-_SDS[1:] / _PRIOR_MEAN)
        chances = np.r_[_PRIOR_NONE, (1 - _PRIOR_NONE) * some / some.sum()]
        chances *= np.exp(log_likelihood - log_likelihood.max())
        return chances / chances.sum()

    def sd(self, share: float = 0.5) -> float:
        """A quantile of the factor's standard deviation."""
        at = np.searchsorted(self.chances.cumsum()[:-1], share)
        return float(_SDS[at]) if at else 0.0

    def factors(self, horizons: np.ndarray, dates: np.ndarray, futures: int, rng: np.random.Generator) -> np.ndarray:
        """For each future, the mean factor from one horizon to the next, over that of the years that were fitted.

        `dates` has a row for each set of units, as the result has: the mean time from now of each period's failures.
        """
        variance = rng.choice(_SDS, (futures, 1), p=self.chances) ** 2
        lengths, overlaps = self._years(horizons)
        coming = rng.gamma(lengths / variance, variance / lengths)
        past = np.log1p(variance * (self.expected**2).sum() / self.expected.sum() ** 2)
        factors = coming @ overlaps.T * rng.lognormal(-past / 2, np.sqrt(past))
        trend = rng.normal(0, self._trend_sd(variance)) if self.looks_like_ageing else 0 * variance
        ago = np.average(0.5 + np.arange(len(self.expected)), weights=self.expected)
        return factors * np.exp(trend * (dates[:, None] / self.step + ago))

    def added(self, horizons: np.ndarray, futures: int, rng: np.random.Generator) -> np.ndarray:
        """For each future, the mean rate that shocks add from one horizon to the next. They recur as in the past."""
        lengths, overlaps = self._years(horizons)
        return rng.choice(self.shocks, (futures, len(lengths))) @ overlaps.T

    def _years(self, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lengths of the runs of whole years between the horizons, and the share of each period in each."""
        years = np.r_[0, horizons] / self.step
        edges = np.arange(np.ceil(years[-1]) + 1) if self.shocks else np.union1d(np.floor(years), np.ceil(years))
        overlaps = np.diff(np.clip(years[:, None], edges[:-1], edges[1:]), axis=0)
        return np.diff(edges), overlaps / np.diff(years)[:, None]

    def _trend_sd(self, variance: np.ndarray) -> np.ndarray:
        """That of the slope which the past years' log factors have by chance."""
        ago, weights = np.arange(len(self.expected)), self.expected / (1 + variance * self.expected)
        pull = weights * (ago - np.average(ago + 0 * weights, 1, weights, keepdims=True))
        return np.sqrt(np.log1p(variance) * (pull**2).sum(axis=1, keepdims=True)) / (pull @ ago)[:, None]
