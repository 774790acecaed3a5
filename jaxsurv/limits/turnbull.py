"""Likelihood-ratio limits for Turnbull's curve, under plain or kernel weights."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from jaxsurv import core
from jaxsurv.core.nonparametric.turnbull import Cover, turnbull_limit, usable_weights
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.limits import bands
from jaxsurv.limits.general import Uncertainty
from jaxsurv.runtime.compiling import bucket, compiled, on_host, pad
from jaxsurv.runtime.devices import to_device
from jaxsurv.runtime.tasks import (
    INSTANT,
    TURNBULL_PASSES,
    in_stacks,
    is_small,
    require_converged,
    solve_turnbull,
    turnbull_times,
)

CUBE_ROOT = 0.59  # Banerjee and Wellner's critical value over the chi-square's: 2.269 / 3.841 at 95%
WORK, _LEAST_AGES = 40_000, 40  # rows times ages; a longer band is interpolated, but between no fewer ages

_SLACK = 0.02  # how far from the point the weights may be centred, in bandwidths, for each bandwidth that they move
_LEAST_WEIGHT = 1e-4  # of the largest


@dataclass(frozen=True)
class Ratio:
    """The nonparametric likelihood of some rows, and its maximum.

    Attributes:
        lower: With `upper` and `entry`, the rows' times.
        weights: What they are worth.
        counts: Their units.
        left: With `right`, the ends of the innermost intervals.
        jumps: The estimate's in each.
        loglik: The maximum.
    """

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    left: np.ndarray
    right: np.ndarray
    jumps: np.ndarray
    loglik: float

    @classmethod
    def of(cls, sample: Sample, rows: np.ndarray) -> "Ratio":
        ends, jumps, loglik = solve_turnbull(sample, rows)
        rows = rows[np.argsort(sample.last[rows], kind="stable")]  # in this order the solver's passes stay in the cache
        lower, upper, entry = turnbull_times(sample, rows)
        left, right = np.where(ends[:, 1:] == 0, INSTANT, ends).T
        with on_host():
            cover = core.innermost_intervals(lower, upper, entry).cover
            weights = np.asarray(usable_weights(cover, sample.weights[rows]))
        return cls(lower, upper, entry, weights, sample.counts[rows], left, right, jumps, loglik)

    def limits(self, given: float, times: np.ndarray, critical: float) -> np.ndarray:
        """The two limits of the cumulative hazard from `given` to each time."""
        least = INSTANT if (self.upper == INSTANT).any() else 0
        times = self._snap(np.clip(times, least, 2 * self._ages[-1] + 1))
        # The limits change only where a row starts or ends.
        cells = (np.searchsorted(self._ages, times) + np.searchsorted(self._ages, times, "right")) * (times > given)
        _, first, which = np.unique(cells, return_index=True, return_inverse=True)
        times = times[first]
        most = max(WORK // len(self.weights), _LEAST_AGES)
        knots = np.unique((len(times) - 1) * np.sin(np.linspace(0, np.pi / 2, most)) ** 2 // 1).astype(int)
        knots = np.union1d(knots, [len(times) - 1]) if len(times) > most else np.arange(len(times))
        is_upper = np.repeat([False, True], len(knots))
        band = self._limits(given, np.tile(times[knots], 2), is_upper, critical).reshape(2, -1)
        if len(knots) == len(times):
            return band[:, which]
        # As far as the estimate is regular, the limits keep their distance from it through its steps.
        guide = self._regularity * np.exp(-self._hazard(given, times))
        survival = np.clip([guide + np.interp(times, times[knots], s - guide[knots]) for s in np.exp(-band)], 0, 1)
        with np.errstate(divide="ignore"):
            return np.abs(np.log(survival))[:, which]

    def crossings(self, given: float, goals: np.ndarray, critical: float) -> np.ndarray:
        """The first ages at which the upper and the lower limit reach each goal, by bisection."""
        start = max(given, self.entry.min())
        ages = np.r_[start, self._ages[self._ages > start * (1 + TIE)], np.inf]
        inside = np.minimum((ages[:-1] + ages[1:]) / 2, 2 * self._ages[-1] + 1)
        is_upper = np.broadcast_to([[True], [False]], (2, len(goals)))
        low, high = np.zeros(is_upper.shape, int), np.full(is_upper.shape, len(inside))
        known = np.full(2 * len(inside), np.nan)  # the lower and the upper limit at each age in turn
        while (unsettled := low < high).any():
            middle = np.where(unsettled, (low + high) // 2, 0)
            tried = 2 * middle + is_upper
            new = np.unique(tried[unsettled & np.isnan(known[tried])])
            known[new] = self._limits(given, inside[new // 2], new % 2 == 1, critical)
            is_short = known[tried] < goals
            low, high = np.where(unsettled & is_short, middle + 1, low), np.where(unsettled & ~is_short, middle, high)
        crossed = ages[low]
        return np.where((goals > 0) & (crossed != INSTANT), crossed, given)

    def _limits(self, given: float, times: np.ndarray, is_upper: np.ndarray, critical: float) -> np.ndarray:
        """The upper or the lower limit at each time."""
        start = max(float(self._snap(np.array(given))), self.entry.min())
        later, limits = np.flatnonzero(times > start), np.zeros(len(times))
        rows, size = len(self.weights) + 1, len(self.jumps) + 3  # the imagined unit adds at most two intervals
        weights = np.r_[0, self.weights]

        def search(at: np.intp) -> tuple[Cover, np.ndarray, float]:
            time, upper = times[at], is_upper[at]
            imagined = (start, time, start) if upper else (time, np.inf, start)
            real = self.lower, self.upper, self.entry
            _, right, cover = core.innermost_intervals(*map(np.append, imagined, real))
            near = np.zeros(size)
            near[np.searchsorted(right, self.right, "right") - 1] = self.jumps
            return cover, near, self._cutoff(critical, start, time, upper)

        if is_small(rows * _LEAST_AGES * TURNBULL_PASSES):
            for some in in_stacks(later, rows):
                covers, nears, cutoffs = map(np.array, zip(*map(search, some), strict=True))
                with on_host():
                    limits[some] = turnbull_limit(Cover(*covers.swapaxes(0, 1)), weights, nears, self.loglik, cutoffs)
        else:
            weights = to_device(pad(weights, bucket(rows), 0))
            for at in later:
                cover, near, cutoff = search(at)
                cover = Cover(*(pad(np.asarray(part, np.int32), len(weights)) for part in cover))
                limits[at] = compiled(turnbull_limit)(cover, weights, pad(near, bucket(size), 0), self.loglik, cutoff)
        return require_converged(limits)

    def _cutoff(self, critical: float, start: float, time: float, upper: bool) -> float:
        """Twice the log-likelihood that may be lost.

        With no failure so far, or no survivor, the chi-square's is too small. It then rises to the value at which
        the likelihood, which is the chance of seeing none, equals 1 - level.
        """
        surely = (self.right > start) & (self.right <= time)
        maybe = surely | ((self.right > start) & (self.left < time))
        share = -np.expm1(-self.jumps[maybe].sum()) if upper else np.exp(-self.jumps[surely].sum())
        seen = self.weights.sum() * share
        cutoff = np.interp(seen, [0, 1], [-2 * np.log(2 * ndtr(-critical)), critical**2])
        return float(cutoff * (CUBE_ROOT + (1 - CUBE_ROOT) * self._regularity))

    @cached_property
    def _regularity(self) -> float:
        """From 0 where the estimate converges at the cube-root rate, to 1 where the ratio is chi-square.

        One visit for each unit, at times of its own, gives 0. Two things lead to 1: mass at exact times or at
        visits that units share, and intervals that are narrow beside the range of the data. The two constants
        are fitted to simulations.
        """
        right, jumps, failed = self.right, self.jumps, np.isfinite(self.upper)
        if not len(jumps) or not self.weights[failed].any():
            return 1.0
        ends = np.searchsorted(self._ages, np.r_[self.lower, self.upper[failed]])
        sharing = np.bincount(ends, np.r_[self.counts, self.counts[failed]], len(self._ages))
        pinned = np.mean((jumps > 0) & (sharing[np.searchsorted(self._ages, right)] >= 2))
        spanned = np.searchsorted(right, self.upper, "right") - np.searchsorted(right, self.lower, "right")
        breadth = np.average(spanned[failed], weights=self.weights[failed]) / len(right)
        return 1 - max(1 - pinned / 0.6, 0) * min(breadth / 0.75, 1)

    def _hazard(self, given: float, times: np.ndarray) -> np.ndarray:
        passed = np.searchsorted(self.right, times, "right")
        return np.r_[0, np.cumsum(np.where(self.right > given, self.jumps, 0))][passed]

    @cached_property
    def _ages(self) -> np.ndarray:
        return np.unique(np.r_[self.entry, self.lower, self.upper[np.isfinite(self.upper)]])

    def _snap(self, times: np.ndarray) -> np.ndarray:
        """Times that differ from an age in the data only by round-off become that age."""
        nearest = self._ages[np.minimum(np.searchsorted(self._ages, times * (1 - TIE)), len(self._ages) - 1)]
        return np.where(np.abs(nearest - times) <= TIE * times, nearest, times)


def ratio_method(sample: Sample) -> str:
    """For a summary."""
    return (
        "bootstrap; exact binomial before the first event and after the last" if sample.robust else "likelihood ratio"
    )


@dataclass(frozen=True)
class RatioBand:
    """The band of each row's `Ratio`. The bootstrap gives only the correlations that a simultaneous one needs."""

    ratio_at: Callable[[np.ndarray], Ratio]
    family: CurveFamily
    resampled: Uncertainty

    def limits(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        critical = np.full(len(query.x), bands.normal_critical(level))
        if simultaneous:
            survival = np.exp(-self.family.target(query).values(self.resampled.draws(0)))
            critical = bands.critical_from_loadings(survival - survival.mean(axis=0), level).ravel()
        rows = zip(query.x, query.given, critical, strict=True)
        return np.stack([self.ratio_at(x).limits(given, query.points, each) for x, given, each in rows], axis=1)

    def crossings(self, query: Query, level: float) -> np.ndarray:
        with np.errstate(divide="ignore"):
            goals = -np.log1p(-query.points)
        critical = float(bands.normal_critical(level))
        rows = zip(query.x, query.given, strict=True)
        return np.stack([self.ratio_at(x).crossings(given, goals, critical) for x, given in rows], axis=1)

    def size(self, query: Query, simultaneous: bool) -> int:
        return self.resampled.size(query, True) if simultaneous else 1


def local_ratio(sample: Sample, nearness: np.ndarray, offsets: np.ndarray) -> Ratio:
    """The likelihood near a point, from the rows' kernel weights and their offsets from it in bandwidths.

    The weights are squared, which about halves the bias from the curves' bending. They are then tilted until they
    centre on the point, which removes the bias from having more units on one side of it.
    """
    near = np.flatnonzero(nearness**2 > 0)
    each = centred(sample.weights[near] * nearness[near] ** 2, offsets[near]) / sample.counts[near]
    kept = each > _LEAST_WEIGHT * each.max()
    rows, each = near[kept], each[kept]
    counts = sample.counts[rows]
    weights = np.zeros(len(nearness))
    # So scaled, the weights make the score's variance equal the information, as in a true likelihood.
    weights[rows] = counts * each * (counts @ each) / (counts @ each**2)
    return Ratio.of(replace(sample, weights=weights), rows)


def centred(weights: np.ndarray, offsets: np.ndarray, more_slack: float = 0.0) -> np.ndarray:
    """Shares in proportion to the weights times exp(offsets @ tilt), whose mean offset the tilt brings close to 0."""
    shares, tilt = weights / weights.sum(), np.zeros(offsets.shape[1])
    slack = (_SLACK + more_slack) * np.eye(len(tilt))
    with np.errstate(divide="ignore"):
        logs = np.log(shares)
    for _ in range(50):
        mean = shares @ offsets
        spread = (offsets.T * shares) @ offsets - mean[:, None] * mean
        step = np.linalg.solve(spread + slack, mean + slack @ tilt)
        length = np.sqrt(step @ step)
        tilt -= step / max(length, 1)
        tilted = logs + offsets @ tilt
        shares = np.exp(tilted - tilted.max())
        shares /= shares.sum()
        if length < 0.01:  # the next would be about its square
            break
    return shares
