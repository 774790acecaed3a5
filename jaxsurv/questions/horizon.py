"""Who had failed by some time, weighted for censoring; and the limits of statistics of those rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from jaxsurv.core.censoring import censoring_influence, uncensored
from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.sample_rows import censoring_sets
from jaxsurv.runtime.sandwich import cluster_df, sandwich_filling
from jaxsurv.uncertainty.bands import normal_critical, widened

Statistic = tuple[float, np.ndarray]
"""An estimate, and its derivative by each distinct row's weight."""


@dataclass(frozen=True)
class Horizon:
    """Right-censored rows at one time. A unit whose state is known stands also for those that were censored before.

    Attributes:
        sample: The rows.
        time: The time.
        cause: The position of the one cause whose failures count, if there is one.
    """

    sample: Sample
    time: float
    cause: int | None = None

    @cached_property
    def is_case(self) -> np.ndarray:
        return (self.sample.upper <= self.time * (1 + TIE)) & (self.cause is None or self.sample.cause == self.cause)

    @cached_property
    def _sets(self) -> Any:
        sample, end = self.sample, self.time * (1 - TIE)
        exit = np.minimum(sample.lower, end)
        return censoring_sets(exit, ~sample.failed & (exit < end), np.zeros(len(exit), int))

    @cached_property
    @on_host()
    def inverse_chances(self) -> np.ndarray:
        """Of being followed to the time or to an earlier failure."""
        return 1 / np.asarray(uncensored(self._sets, self.sample.weights))  # type: ignore[arg-type]

    @cached_property
    def factors(self) -> np.ndarray:
        """How many units one of each row stands for. They are NaN if follow-up ends before the time."""
        factors, weights = self.inverse_chances * ~self._sets.event, self.sample.weights
        return factors * (1 if np.isclose(factors @ weights, weights.sum(), rtol=1e-9, atol=0) else np.nan)

    @property
    def problem(self) -> str:
        """Why cases and others cannot be told apart at this time, if so."""
        if np.isnan(self.factors[0]):
            return f"Follow-up ends before {self.time:.6g}"
        if not self.is_case.any():
            return f"No unit has failed by {self.time:.6g}"
        return f"Every unit has failed by {self.time:.6g}" * (not self.factors[~self.is_case].any())

    @on_host()
    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """From a statistic's derivatives by the rows' weights times `factors`, to those by the weights."""
        direct, weights = slopes * self.factors, self.sample.weights
        return direct - np.asarray(censoring_influence(self._sets, weights, direct * weights))  # type: ignore[arg-type]

    def mean(self, values: np.ndarray) -> Statistic:
        total = self.sample.weights.sum()
        mean = (self.sample.weights * self.factors) @ values / total
        return mean, self.influence((values - mean) / total)


def covariance(sample: Sample, influence: np.ndarray) -> np.ndarray:
    """That of some estimates, from their derivatives by the rows' weights, one estimate in each row."""
    return sandwich_filling(sample, [(slice(None), np.atleast_2d(influence).T)])


def critical(sample: Sample, level: float) -> np.ndarray:
    return widened(normal_critical(level), cluster_df(sample))


def with_limits(
    sample: Sample, statistic: Statistic, level: float, is_share: bool = True, more: float = 0
) -> np.ndarray:
    """The estimate and its limits, with `more` added to the variance.

    A share's limits are symmetric in its logit, and NaN if it is 0 or 1.
    """
    estimate, influence = statistic
    margin = critical(sample, level) * np.sqrt(covariance(sample, influence).item() + more) * np.array([-1, 1])
    if not is_share:
        return np.r_[estimate, estimate + margin]
    inside = estimate if 1e-12 < estimate < 1 - 1e-12 else np.nan
    return np.r_[estimate, expit(logit(inside) + margin / (inside * (1 - inside)))]
