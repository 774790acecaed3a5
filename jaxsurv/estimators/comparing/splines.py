"""The tests that compare fitted curves: the likelihood ratio, and the spline paper's two weighted tests."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from jaxsurv import caps, core
from jaxsurv.core.backend import Array
from jaxsurv.errors import ConvergenceError
from jaxsurv.estimators.comparing.comparison import Outcome, split_weights
from jaxsurv.estimators.spline import paper_knots, place_knots
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.general import generator, replicate
from jaxsurv.runtime.compiling import compiled, on_host, pad
from jaxsurv.runtime.devices import to_device
from jaxsurv.runtime.tasks import is_small, padded_size

_EVENTS_FOR_CHI_SQUARE = 50  # in every group, for each spline coefficient
_PASSES = 100  # over the rows, for one spline's fit


def _padded(weights: np.ndarray) -> np.ndarray:
    length = weights.shape[-1]
    return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, padded_size(length) - length)])


def _rows(sample: Sample) -> core.Rows:
    """The rows in units of the last time."""
    size = padded_size(len(sample.lower))
    unit = sample.last.max()
    lower, upper, entry = (pad(times / unit, size) for times in (sample.lower, sample.upper, sample.entry))
    intervals = bool(sample.bounded.any())
    return core.Rows(lower, upper, pad(sample.x[:, :0], size), pad(sample.weights, size, 0), entry, intervals)


def _placed(function: Callable[..., Array], sample: Sample, *static: str) -> tuple[Callable[..., Array], core.Rows]:
    """A function that fits a spline to each group, and its rows: in NumPy, or on the device if they are many."""
    if is_small(_PASSES * len(sample.weights) * (sample.x[:, 0].max() + 1)):
        return on_host()(function), _rows(sample)
    return compiled(function, *static), to_device(_rows(sample))


def weighted_test(strata: list[Sample], method: str, weight: int) -> Outcome:
    """The strata's z values are added in proportion to the root of the information that each has on the groups."""
    deviates, sizes = [], []
    for sample in strata:
        split = split_weights(sample)
        if method == "weighted_km":
            statistics = on_host()(core.weighted_kaplan_meier)(_rows(sample), _padded(split))
        else:
            knots = paper_knots(np.bincount(sample.x[:, 0].astype(int), sample.counts).min())
            statistic_of, rows = _placed(core.spline_statistic, sample, "knots")
            statistics = statistic_of(rows, _padded(split), knots=knots)
        deviates.append(statistics[weight - 1])
        sizes.append((split.sum(axis=1) / split.sum()).prod() * (sample.weights @ sample.failed))
    statistic = np.sqrt(sizes) @ deviates / np.sqrt(sum(sizes))
    return Outcome(statistic, None, chdtrc(1, statistic**2), "normal")


def resampled_test(sample: Sample, test: Callable[[Sample], Outcome], draws: int, seed: int) -> Outcome:
    """A z value whose formula takes the weights for counts of independent units, over its bootstrap error."""

    def refit(weights: np.ndarray) -> np.ndarray:
        return np.array([[test(replace(sample, weights=each)).statistic] for each in weights])

    observed = test(sample).statistic
    if np.isnan(observed):
        return Outcome(np.nan, None, np.nan, "")
    statistic = observed / replicate(refit, sample, draws, "weights", seed)[0].std(ddof=1)
    return Outcome(statistic, None, chdtrc(1, statistic**2), f"normal, with the error of {draws:,} bootstrap draws")


def ratio_knots(events: float) -> int:
    """The inner knots of the likelihood ratio's quadratic splines: few, because each costs power."""
    return max(0, round(events**0.25) - 2)


@dataclass(frozen=True)
class _Ratio:
    """One stratum's likelihood ratio, for any assignment of its units to groups."""

    sample: Sample

    @cached_property
    def split(self) -> np.ndarray:
        return split_weights(self.sample)

    @cached_property
    def spline(self) -> core.BSpline:
        knots = ratio_knots((self.split @ self.sample.failed).sum() / len(self.split) * 2)
        breaks = place_knots(self.sample, knots, "quantile") / self.sample.last.max()
        return core.BSpline(breaks, 2)

    @property
    def batch(self) -> int:
        return max(1, min(250, caps.BLOCK // 16 // (self.split.size * self.spline.size)))

    @property
    def has_many_events(self) -> bool:
        return bool((self.split @ self.sample.failed).min() >= _EVENTS_FOR_CHI_SQUARE * self.spline.size)

    @cached_property
    def _ratio_and_rows(self) -> tuple[Callable[..., Array], core.Rows]:
        return _placed(core.likelihood_ratio, self.sample)

    def under(self, assignments: np.ndarray) -> np.ndarray:
        ratio, rows = self._ratio_and_rows
        return np.asarray(ratio(self.spline, rows, _padded(assignments)))

    def permuted(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        counts = (min(self.batch, draws - done) for done in range(0, draws, self.batch))
        return np.concatenate([self.under(_permuted(self.split, count, rng)) for count in counts])


def spline_ratio_test(strata: list[Sample], draws: int, seed: int) -> Outcome:
    """The strata's ratios add up, and units are permuted within them."""
    ratios = [_Ratio(sample) for sample in strata]
    observed = float(sum(ratio.under(ratio.split[None])[0] for ratio in ratios))
    if np.isnan(observed):
        raise ConvergenceError(
            "A group's spline hazard has no maximum, most likely for want of events. Use method='logrank'."
        )
    df = sum((len(ratio.split) - 1) * ratio.spline.size for ratio in ratios)
    if all(ratio.has_many_events for ratio in ratios):
        return Outcome(observed, df, chdtrc(df, observed), "chi-square")
    caps.require_work(draws, sum(ratio.split.size for ratio in ratios))
    rng = generator(seed)
    null = np.sum([ratio.permuted(draws, rng) for ratio in ratios], axis=0)
    # A permutation whose fit failed counts against rejecting.
    return Outcome(observed, df, (1 + np.sum(~(null < observed - 1e-7))) / (1 + draws), f"{draws:,} permutations")


def _permuted(split: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Deal the units into groups of the same sizes, `count` times over. `split` has a row of counts for each group.

    Fractional counts are made whole first, each passing its remainder on to the next.
    """
    split = np.diff(split.cumsum().round(), prepend=0).reshape(split.shape)
    if split.sum() >= 1e9:  # too many to deal, and so many that each unit may as well choose its group alone
        units, shares = split.sum(axis=0).astype(np.int64), split.sum(axis=1) / split.sum()
        return rng.multinomial(units, shares, (count, len(units))).swapaxes(1, 2).astype(float)
    dealt: np.ndarray = np.empty((count, *split.shape))
    for assignment in dealt:
        left = split.sum(axis=0).astype(np.int64)
        for group, size in enumerate(split.sum(axis=1).astype(np.int64)):
            taken = rng.multivariate_hypergeometric(left, size)
            assignment[group] = taken
            left = left - taken
    return dealt
