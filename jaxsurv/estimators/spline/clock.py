"""The clock on which a spline hazard's knots are even and its slope is a random walk."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.runtime.devices import Pool

_CELLS = 4096  # of the grid of log ages, on which processes can add up their events
_LEAD = 0.5  # the clock starts this far before the first event, in log age
_HEAD = 0.25  # before that, knots are graded towards age 0 over this much of a clock
_HEAD_PACE = 0.1  # and the walk all but stops


def age_range(sample: Sample, pool: Pool) -> tuple[float, float]:
    """The least entry, and the last age at which a unit was seen or may have failed."""
    last = sample.last if sample.rounding is None else sample.last + sample.rounding
    return pool.stack(sample.entry.min()).min(), pool.stack(last.max()).max()


@dataclass(frozen=True)
class Clock:
    """It runs from 0 to 1: half by the share of events so far, a quarter by age and a quarter by log age.

    Attributes:
        first: The least entry.
        last: The last time seen.
        log_ages: A grid from the start of the clock to `last`.
        readings: The clock on that grid.
        weibull_shape: A rough one, from the early events.
    """

    first: float
    last: float
    log_ages: np.ndarray
    readings: np.ndarray
    weibull_shape: float

    @classmethod
    def of(cls, sample: Sample, pool: Pool) -> Self:
        """An event in an interval counts at its middle."""
        first, last = age_range(sample, pool)
        failed, weights = sample.failed, sample.weights[sample.failed]
        events = np.log((np.maximum(sample.lower, sample.entry)[failed] + sample.upper[failed]) / 2)
        origin, end = pool.stack(events.min(initial=np.inf)).min() - _LEAD, np.log(last)
        cells = np.minimum((events - origin) / (end - origin) * _CELLS, _CELLS - 1).astype(int)
        counts, sums = (pool.sum(np.bincount(cells, values, _CELLS)) for values in (weights, weights * events))
        counts, places = counts[counts > 0], np.r_[origin, sums[counts > 0] / counts[counts > 0]]
        shares = np.r_[0, np.cumsum(counts) - counts / 2] / counts.sum()

        log_ages = np.linspace(np.log(max(first, np.exp(origin))), end, _CELLS)
        hands = np.array([np.interp(log_ages, places, shares), np.exp(log_ages - end), log_ages])
        hands -= hands[:, :1]
        readings = np.array([0.5, 0.25, 0.25]) @ (hands / hands[:, -1:])
        early, middle = np.interp([0.1, 0.5], shares, places)
        return cls(first, last, log_ages, readings, float(np.clip(np.log(5) / (middle - early), 0.25, 10)))

    @property
    def _grading(self) -> float:
        """Before the clock starts, knots are even in this power of age."""
        return min(self.weibull_shape / 3, 0.6)

    def _before_start(self, log_ages: np.ndarray) -> np.ndarray:
        return _HEAD * np.expm1(self._grading * np.minimum(log_ages - self.log_ages[0], 0))

    def knots(self, count: int) -> np.ndarray:
        """`count` inner knots, between the least entry and the last time."""
        with np.errstate(divide="ignore"):
            readings = np.linspace(self._before_start(np.log(self.first)), 1, count + 2)[1:-1]
        graded = np.log1p(np.minimum(readings, 0) / _HEAD) / self._grading
        return np.r_[self.first, np.exp(np.interp(readings, self.readings, self.log_ages) + graded), self.last]

    def read(self, log_ages: np.ndarray) -> np.ndarray:
        """How far the walk has gone by these ages."""
        return np.interp(log_ages, self.log_ages, self.readings) + _HEAD_PACE * self._before_start(log_ages)

    def centres(self, breaks: np.ndarray, degree: int) -> np.ndarray:
        """The log ages at which the B-splines' coefficients stand.

        A power p of age has, very nearly, the coefficients m^p, with m this power mean of each B-spline's
        inner knots. For the cubic that is exact when p is 0, 1 or 3.
        """
        positive = np.r_[breaks[0] or breaks[1] * (breaks[1] / breaks[2] if len(breaks) > 2 else 0.1), breaks[1:]]
        knots = np.log(np.pad(positive, max(degree - 1, 0), mode="edge"))
        windows = np.lib.stride_tricks.sliding_window_view(knots, degree or 2)
        order = (degree + 1 - self.weibull_shape) / (degree - 1) if degree > 1 else 1.0
        if abs(order) < 1e-6:
            return windows.mean(axis=1)
        return (np.logaddexp.reduce(order * windows, axis=1) - np.log(windows.shape[1])) / order
