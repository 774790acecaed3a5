"""The general ways to put limits on a function of the estimate: the delta method, percentiles and the bootstrap."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from jaxsurv import caps
from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.errors import ConvergenceError, warn
from jaxsurv.fit.leverage import Leverage, satterthwaite
from jaxsurv.fit.variance import cluster_df
from jaxsurv.formula.sample import Sample
from jaxsurv.limits import bands
from jaxsurv.limits.bands import Linear, Scale
from jaxsurv.runtime.process import one_blas_thread, progress

_FEW_FAILED = 0.01  # the share of replicates whose loss hardly moves a 95% limit

Refit = Callable[..., np.ndarray]
"""`refit(weights, mesh=None)` gives an estimate for each row of weights, with NaN in those that fail."""

BAND_DRAWS = 500  # of the bootstrap behind a band that has no formula
NORMAL_DRAWS = 1000
_STEP = 1e-4  # of the central differences behind a band, in standard errors


def generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(caps.require_count("seed", seed, 0, 2**32 - 1))


def random_weights(sample: Sample, draws: int, method: str, rng: np.random.Generator) -> np.ndarray:
    """Weights for the merged rows that are distributed as if each unit, or each of the `families`, were drawn."""
    family, counts = _drawn_together(sample)
    if method == "weights":
        drawn = rng.standard_gamma(counts, (draws, len(counts)))
    else:
        units = max(1, round(counts.sum()))
        drawn = rng.multinomial(units, counts / counts.sum(), draws) * (counts.sum() / units)
    return drawn[:, family] * (sample.weights / counts[family])


def _drawn_together(sample: Sample) -> tuple[np.ndarray | slice, np.ndarray]:
    """The set of each row, and how many independent units each set stands for. A cluster or a group is one."""
    family = sample.families
    if family is None:
        return slice(None), sample.counts
    counts = np.ones(family.max() + 1)
    if sample.clusters is None and not sample.covariates.groups:
        counts[family] = sample.counts
        np.minimum.at(counts, family, sample.counts)  # the subjects that share all their spells
    return family, counts


def replicate(refit: Refit, sample: Sample, draws: int, method: str, seed: int) -> tuple[np.ndarray, int]:
    """`refit(weights)` for random weights, in chunks. Returns the replicates that succeeded and how many did not."""
    caps.require_work(draws, len(sample.weights))
    rng = generator(seed)
    kept = []
    step = min(2048 if draws > 2000 else 128, 1 << max(0, (caps.BLOCK // len(sample.weights)).bit_length() - 1))
    with progress("Bootstrap", "fit", draws) as advance, one_blas_thread(sample.x.shape[1]):
        for start in range(0, draws, step):
            estimates = refit(random_weights(sample, min(step, draws - start), method, rng))
            kept.append(estimates[~np.isnan(estimates).any(axis=1)])
            advance(len(estimates))
    replicates = np.concatenate(kept)
    failed = draws - len(replicates)
    remedy = "; method='weights' keeps them all" if method == "resample" else ""
    cause = f"Too few events in some group is the usual cause{remedy}."
    if len(replicates) < 2:
        raise ConvergenceError(f"{failed:,} of {draws:,} bootstrap replicates had no estimate. {cause}")
    if failed > _FEW_FAILED * draws:
        warn(f"{failed:,} of {draws:,} bootstrap replicates had no estimate and were left out. {cause}")
    return replicates, failed


class Uncertainty(Protocol):
    """What is not known about an estimate."""

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        """The target's estimate and its two limits, shape (3, rows, points)."""

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        """That of `scale` of two targets, with its two limits and a p-value, shape (4, rows, points)."""

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        """Estimates that scatter as the truth might, one in each row: `count` of them, or those that there are."""

    def size(self, query: Query | None, simultaneous: bool) -> int:
        """How many estimates `limits` evaluates at once, which sets how many rows it is given."""


class Refinement:
    """An uncertainty with better limits for some plain predictions. It leaves all else to `general`."""

    general: Uncertainty

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        return self.general.difference(a, b, scale, level, simultaneous)

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self.general.draws(seed, count)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return self.general.size(query, simultaneous)


def loadings_along(directions: np.ndarray, estimate: np.ndarray, target: Target) -> np.ndarray:
    """The target's derivative along each row of `directions`."""
    up, down = np.split(target.values(estimate + _STEP * np.concatenate([directions, -directions])), 2)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(up == down, 0, np.nan_to_num((up - down) / (2 * _STEP), nan=np.inf, posinf=np.inf))


def df_along(leverage: tuple[Leverage, ...], estimate: np.ndarray, target: Target, most: float) -> np.ndarray | float:
    """The degrees of freedom of each of the target's variances."""
    slopes = [loadings_along(model.directions(len(estimate)), estimate, target) for model in leverage]
    return satterthwaite(leverage, slopes, most) if leverage else most


def delta_limits(linear: Linear, target: Target, level: float, simultaneous: bool) -> np.ndarray:
    """The estimate and its limits by the delta method, on the scale on which the target is closest to normal."""
    if target.through:
        return bands.mapped(target.through[1], delta_limits(linear, target.through[0], level, simultaneous))
    estimate, loadings = target.values(linear.estimate[None]), linear.loadings(target)
    with np.errstate(invalid="ignore", over="ignore"):
        critical = bands.critical_from_loadings(loadings, level) if simultaneous else bands.normal_critical(level)
        margin = bands.widened(critical, linear.df_of(target)) * np.linalg.norm(loadings, axis=0, keepdims=True)
        if target.is_positive:
            return bands.on_log_scale(estimate, margin, linear.linear_from)
        return np.concatenate([estimate, estimate - margin, estimate + margin])


class Percentiles:
    """Percentiles over `estimates`, around the fit's own `centre` or else around their median.

    A bootstrap of few clusters scatters too little. With finite `df` it takes the outer percentiles that
    Student's limits would.
    """

    def __init__(self, estimates: np.ndarray, centre: np.ndarray | None = None, df: float = np.inf) -> None:
        self.estimates, self.centre, self.df = estimates, centre, df

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        values = target.values(self.estimates)
        centre = np.median(values, axis=0, keepdims=True) if self.centre is None else target.values(self.centre[None])
        if np.isfinite(self.df):
            level = float(2 * ndtr(np.sqrt(1 + 1 / self.df) * bands.widened(bands.normal_critical(level), self.df)) - 1)
        lower, upper = bands.from_draws(values, level, simultaneous)
        return np.concatenate([centre, np.minimum(lower, centre), np.maximum(upper, centre)])

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        """Its percentiles over the draws, and twice the share of them on the rarer side of 0."""
        values = scale(a.values(self.estimates)) - scale(b.values(self.estimates))
        target = Target(lambda at: values if at is self.estimates else scale(a.values(at)) - scale(b.values(at)))
        beyond = np.minimum((values <= 0).sum(axis=0), (values >= 0).sum(axis=0))
        p_value = np.minimum(2 * (beyond + 0.5) / ((~np.isnan(values)).sum(axis=0) + 1), 1)
        if np.isfinite(self.df):
            p_value = 2 * stdtr(self.df, ndtri(p_value / 2) / np.sqrt(1 + 1 / self.df))
        return np.concatenate([Percentiles.limits(self, target, level, simultaneous), p_value[None]])

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self.estimates

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return len(self.estimates)


class Resampled(Percentiles):
    """Those of a bootstrap that is run when it is first needed."""

    def __init__(self, sample: Sample, estimate: np.ndarray, refit: Refit) -> None:
        self.sample, self.estimate, self.refit = sample, estimate, refit
        self.centre, self.df = estimate, cluster_df(sample)

    @cached_property
    def estimates(self) -> np.ndarray:  # type: ignore[override]
        caps.require_cells(BAND_DRAWS * len(self.estimate), "The replicates", "Ask a smaller bootstrap() for them.")
        return replicate(self.refit, self.sample, BAND_DRAWS, "weights", 0)[0]

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return BAND_DRAWS
