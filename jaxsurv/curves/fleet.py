"""Units in service, a few that stand for very many, and the renewal of those that fail.

The renewal equation gives the mean and the variance of the count, at a cost that does not grow with the
number of failures. For one cause among several, any cause renews the place and only the one is counted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import NEW
from jaxsurv.errors import DataError
from jaxsurv.tables.merging import distinct_rows

_LEAST_STEPS, _MOST_STEPS = 12, 8192
_STEPS_IN_A_LIFE = 16  # over the median life, or over the middle two thirds of the lives if that is shorter
_NEAR = 4  # steps, within which a horizon gets a finer grid
_LEAST_SURVIVAL = 1e-9  # of a new unit through half a step, so that the count stays finite under any draw


@dataclass(frozen=True)
class Fleet:
    """The units of a forecast.

    Attributes:
        units: Their covariates and ages. The points are the horizons.
        counts: How many each row stands for.
        delays: How long from now each starts its service.
        until: The age up to which its failures count.
    """

    units: Query
    counts: np.ndarray
    delays: np.ndarray
    until: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """For how long each unit's failures count by each horizon."""
        return np.clip(self.units.points - self.delays[:, None], 0, (self.until - self.units.given).clip(0)[:, None])

    @property
    def reached(self) -> np.ndarray:
        """The ages that the units reach so, with the axes of `Curves`."""
        return self.units.ages + self.lengths

    def mean_dates(self, expected: np.ndarray) -> np.ndarray:
        """About how long from now the failures of each period come. `expected` has each unit's by each horizon."""
        middles = self.delays[:, None] + self.lengths - np.diff(self.lengths, prepend=0) / 2
        return np.average(middles, 0, (self.counts[:, None] * np.diff(expected, prepend=0)).clip(1e-300))

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(self.units.take(rows), self.counts[rows], self.delays[rows], self.until[rows])

    def merged(self) -> tuple[Self, np.ndarray]:
        """The distinct units, and the position of each row among them."""
        first, positions = distinct_rows([*self.units.x.T, self.units.given, self.delays, self.until])
        return replace(self.take(first), counts=np.bincount(positions, self.counts)), positions

    def thinned(self, expected: np.ndarray, most: int) -> Self:
        """At most so many rows. Units that `expected` ranks together give their count to the middle one."""
        if len(self.counts) <= most:
            return self
        order = np.argsort(expected, kind="stable")
        counts, failures = self.counts[order], (self.counts * expected)[order]
        shares = (counts / counts.sum() + failures / max(failures.sum(), 1e-300)) / 2
        run = np.unique((most * (np.cumsum(shares) - shares / 2)).astype(int), return_inverse=True)[1]
        totals = np.bincount(run, counts)
        middles = np.searchsorted(np.cumsum(counts), np.cumsum(totals) - totals / 2)
        return replace(self.take(order[middles]), counts=totals)


class Moments(NamedTuple):
    """The failures of replacements that are expected by each horizon; the mean and variance of all in each window."""

    later: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def in_windows(cumulative: np.ndarray) -> np.ndarray:
    """Counts by each horizon, followed by those between one horizon and the next."""
    return np.concatenate([cumulative, np.diff(cumulative, prepend=0)], axis=-1)


def renewal_steps(family: CurveFamily, estimates: np.ndarray, units: Query) -> int:
    """How finely the time to the last horizon must be cut."""
    span = units.points[-1]
    kinds = units.x[distinct_rows([*units.x.T, 0 * units.given])[0]]
    shares = np.geomspace(_STEPS_IN_A_LIFE / _MOST_STEPS / 2, 4, 200)
    life = np.inf
    for rows in caps.blocks(len(kinds), 8 * len(shares)):
        ended = _failures(family, estimates[:8], kinds[rows], NEW, span * shares)[1].mean(axis=0).cumsum(axis=1)
        early, median, late = (np.r_[shares, 1e9][(ended < part).sum(axis=1)] for part in (1 / 6, 1 / 2, 5 / 6))
        life = min(life, np.clip(late - early, median / 20, median).min())
    if life * _MOST_STEPS < _STEPS_IN_A_LIFE:
        raise DataError(f"A horizon of {span:g} holds too many lives to count replacements. Check its unit.")
    return max(_LEAST_STEPS, int(np.ceil(_STEPS_IN_A_LIFE / life)))


def renewal_moments(family: CurveFamily, estimates: np.ndarray, units: Query, risk: np.ndarray, steps: int) -> Moments:
    """For each estimate and place. `risk` is that of the present unit by each horizon."""
    from scipy.interpolate import CubicSpline

    spans = units.points
    edges = np.linspace(0, spans[-1] or 1, steps + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    # A failure counts as in the middle of its step, and a new unit's life as a whole number of steps.
    first, kind = distinct_rows([*units.x.T, 0 * units.given])
    counted, ended = _failures(family, estimates, units.x, units.ages, edges[1:])
    new_counted, new_ended = _failures(family, estimates, units.x[first], NEW, middles)

    # Power series by FFT, damped so that nothing wraps around.
    size = 1 << (3 * steps - 1).bit_length()
    damping = 1e-12 ** (np.arange(steps) / size)

    def series(transform: np.ndarray) -> np.ndarray:
        return np.maximum(np.fft.irfft(transform, size)[..., :steps] / damping, 0)

    start, gain, renewed = (np.fft.rfft(part * damping, size) for part in (ended, new_counted, new_ended))
    from_new = gain / (1 + _LEAST_SURVIVAL - renewed)
    replacements = series(start * from_new[:, kind])
    after = _from_zero(series(from_new))[:, kind]
    later = np.maximum(CubicSpline(edges, _from_zero(replacements), axis=2)(spans), 0)
    finer = None
    if spans[: (near := np.searchsorted(spans, _NEAR * edges[1]))].any():
        finer = renewal_moments(family, estimates, replace(units, points=spans[:near]), risk[..., :near], _LEAST_STEPS)
        later[..., :near] = finer.later
    later = np.maximum.accumulate(later, axis=2)

    # Each failure in a window makes a pair with each of those that follow it there.
    mean = in_windows(risk + later)
    rate = counted + replacements
    pairs = np.empty_like(mean)
    lags = np.r_[0, middles]
    for window, bounds in enumerate(zip(np.r_[0 * spans, 0, spans[:-1]], np.r_[spans, spans], strict=True)):
        inside = np.clip(edges, *bounds)
        cells = np.flatnonzero(np.diff(inside))
        lag = np.interp(bounds[1] - (inside[cells] + inside[cells + 1]) / 2, lags, np.arange(steps + 1))
        below = np.minimum(lag.astype(int), steps - 1)
        following = after[..., below] * (below + 1 - lag) + after[..., below + 1] * (lag - below)
        pairs[..., window] = (rate[..., cells] * following) @ (np.diff(inside)[cells] / edges[1])
    variance = np.maximum(2 * pairs + mean - mean**2, 0)
    if finer:
        variance[..., np.r_[:near, len(spans) : len(spans) + near]] = finer.variance
    return Moments(later, mean, variance)


def draw_counts(moments: Moments, repeats: int, rng: np.random.Generator) -> np.ndarray:
    """Counts with these moments: binomial if they vary less than Poisson's, and otherwise negative binomial."""
    mean = np.broadcast_to(np.clip(moments.mean, 1e-100, 1e15), (repeats, *moments.mean.shape))
    excess = moments.variance / mean - 1
    trials = np.ceil(np.minimum(mean / np.clip(-excess, 1e-6, 1), 1e18))
    spread = np.clip(excess, 1e-6, 1e6)
    steady = rng.binomial(trials.astype(np.int64), mean / trials)
    return np.where(excess < 0, steady, rng.poisson(rng.gamma(mean / spread, spread))).astype(float)


def _failures(
    family: CurveFamily, estimates: np.ndarray, x: np.ndarray, ages: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chance of a failure that counts, and of any, from each of `times` after `ages` to the next."""
    curves = family.curves(estimates, x)
    counted = -np.diff(curves.survival(ages, ages + times), prepend=1)
    return counted, counted if family.cause is None else -np.diff(curves.alive(ages, ages + times), prepend=1)


def _from_zero(increments: np.ndarray) -> np.ndarray:
    return np.pad(increments.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
