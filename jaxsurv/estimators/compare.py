"""Tests of whether groups share one lifetime distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsurv import core, limits
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError, require_choice, warn
from jaxsurv.estimators.groups import prepare_groups
from jaxsurv.estimators.knots import paper_knots, place_knots
from jaxsurv.results.summary import Summary, format_p
from jaxsurv.runtime.compiling import bucket, compiled, pad
from jaxsurv.runtime.devices import Pool
from jaxsurv.runtime.rows import members, padded_sets
from jaxsurv.uncertainty.bootstrap import generator

TITLES = {
    "likelihood_ratio": "Spline likelihood-ratio test",
    "logrank": "Log-rank test",
    "spline": "Weighted spline test",
    "weighted_km": "Weighted Kaplan-Meier test",
}
EVENTS_FOR_CHI_SQUARE = 50  # in every group, for each spline coefficient


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        method: The test.
        statistic: A chi-square; for "spline" and "weighted_km" a z value, positive if the first group fails sooner.
        df: The chi-square's degrees of freedom; None for a z value.
        p_value: Two-sided.
        calibration: Where the p-value comes from.
        groups: Each group's `units` and `events`.
        notes: What was left out.
    """

    method: str
    statistic: float
    df: int | None
    p_value: float
    calibration: str
    groups: pd.DataFrame
    notes: list[str]

    def summary(self) -> Summary:
        """The test with its context."""
        statistic = f"z = {self.statistic:.4g}" if self.df is None else f"{self.statistic:.4g} on {self.df} df"
        facts = {"Statistic": statistic, "p-value": f"{format_p(self.p_value)} ({self.calibration})"}
        return Summary(TITLES[self.method], facts, self.groups, self.notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def compare(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    method: str = "likelihood_ratio",
    weight: int | None = None,
    draws: int = 999,
    seed: int = 0,
) -> Comparison:
    """Test whether groups have the same hazard. All methods take delayed entry.

    Args:
        formula: Such as `"Surv(time, event) ~ make"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: How many units each row stands for: a column name or an array.
        method: "likelihood_ratio" detects any difference, crossing hazards too, under any censoring.
            "logrank" is best when the hazards are proportional. "spline" and "weighted_km" are the spline
            paper's tests for two groups.
        weight: For those two, the paper's weight over age, with Z the share at risk: 1 is constant (the
            default), 2 is Z, 3 is Z₁Z₂/Z and 4 is 1 - Z.
        draws: The permutations that calibrate the likelihood ratio when events are few.
        seed: Seeds them.
    """
    require_choice("method", method, TITLES)
    require_choice("weight", weight, (None, 1, 2, 3, 4))
    draws = limits.require_count("draws", draws, 19, limits.DRAWS)
    is_weighted = method in ("spline", "weighted_km")
    if weight is not None and not is_weighted:
        raise DataError(f"weight belongs to the methods 'spline' and 'weighted_km', not to {method!r}.")
    sample = prepare_groups(formula, data, weights, False)
    names = sample.design.names
    if len(names) < 2 or (is_weighted and len(names) > 2):
        wanted = "two groups; 'likelihood_ratio' and 'logrank' take more" if len(names) > 2 else "at least two groups"
        raise DataError(f"The formula makes {len(names)}, but {method!r} compares {wanted}.")
    sample.require_events("compare")
    if method != "likelihood_ratio":
        sample.require_right_censored(f"The method {method!r}", "method='likelihood_ratio'")
    limits.require_cells(16 * len(names) * len(sample.weights), "The comparison", "Use fewer groups.")
    split = (sample.x[:, 0] == np.arange(len(names))[:, None]) * sample.weights
    _require_common_ages(sample)

    df, calibration = None, "normal"
    if is_weighted:
        statistic = _weighted(sample, split, method)[(weight or 1) - 1]
        p_value = chdtrc(1, statistic**2)
    elif method == "logrank":
        statistic, rank = compiled(core.log_rank)(padded_sets(sample, slice(None)), _padded(split))
        df, calibration = int(rank), "chi-square"
        p_value = chdtrc(df, statistic) if df else np.nan
    else:
        statistic, df, p_value, calibration = _likelihood_ratio(sample, split, draws, seed)
    if not np.isfinite(statistic + p_value):
        raise DataError(
            "Too few events fall at ages where the groups are at risk together, so they cannot be compared."
        )
    groups = pd.DataFrame({"units": split.sum(axis=1), "events": split @ sample.failed}, names)
    return Comparison(method, float(statistic), df, float(p_value), calibration, groups, sample.notes)


def _require_common_ages(sample: Sample) -> None:
    spans = np.array([(sample.entry[rows].min(), sample.last[rows].max()) for rows in members(sample)])
    overlaps = (spans[:, :1] < spans[:, 1]) & (spans[:, 1:] > spans[:, 0])
    if (alone := overlaps.sum(axis=1) < 2).any():
        name = sample.design.names[int(alone.argmax())]
        raise DataError(f"The group {name} is never at risk at the same age as another, so it cannot be compared.")


def _padded(weights: np.ndarray) -> np.ndarray:
    length = weights.shape[-1]
    return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, bucket(length) - length)])


def _rows(sample: Sample) -> core.Rows:
    """The rows in units of the last time."""
    size, unit = bucket(len(sample.lower)), sample.last.max()
    lower, upper, entry = (pad(times / unit, size) for times in (sample.lower, sample.upper, sample.entry))
    intervals = bool(sample.bounded.any())
    return core.Rows(lower, upper, pad(sample.x[:, :0], size), pad(sample.weights, size, 0), entry, intervals)


def _weighted(sample: Sample, split: np.ndarray, method: str) -> np.ndarray:
    if method == "weighted_km":
        return compiled(core.weighted_kaplan_meier)(_rows(sample), _padded(split))
    knots = paper_knots(split.sum(axis=1).min())
    return compiled(core.spline_statistic, "knots")(_rows(sample), _padded(split), knots=knots)


def ratio_knots(events: float) -> int:
    """The inner knots of the likelihood ratio's quadratic splines: few, because each costs power."""
    return max(0, round(events**0.25) - 2)


def _likelihood_ratio(sample: Sample, split: np.ndarray, draws: int, seed: int) -> tuple[float, int, float, str]:
    events, rows = split @ sample.failed, _rows(sample)
    knots = ratio_knots(events.sum() / len(split) * 2)
    breaks: Any = place_knots(sample, knots, "quantile", Pool()) / sample.last.max()
    spline, df = core.BSpline(breaks, 2), (len(split) - 1) * (len(breaks) + 1)
    batch = max(1, min(32, limits.BLOCK // (split.size * spline.size)))

    def ratios(assignments: np.ndarray) -> np.ndarray:
        return compiled(core.likelihood_ratio)(spline, rows, _padded(pad(assignments, batch)))[: len(assignments)]

    observed = float(ratios(split[None])[0])
    if np.isnan(observed):
        raise ConvergenceError(
            "A group's spline hazard has no maximum, most likely for want of events. Use method='logrank'."
        )
    if events.min() >= EVENTS_FOR_CHI_SQUARE * spline.size:
        return observed, df, chdtrc(df, observed), "chi-square"
    if (split != np.round(split)).any() or split.sum() >= 1e9:
        warn("Fractional or vast weights cannot be permuted, so the p-value is the chi-square's, and rough.")
        return observed, df, chdtrc(df, observed), "chi-square"

    limits.require_work(draws * len(split), len(sample.weights))
    rng = generator(seed)
    null = np.concatenate([ratios(permuted(split, min(batch, draws - done), rng)) for done in range(0, draws, batch)])
    # A permutation whose fit failed counts against rejecting.
    return observed, df, (1 + np.sum(~(null < observed - 1e-7))) / (1 + draws), f"{draws:,} permutations"


def permuted(split: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Deal the units into groups of the same sizes, `count` times over. `split` has a row of counts for each group."""
    dealt = np.empty((count, *split.shape))
    for assignment in dealt:
        left = split.sum(axis=0).astype(np.int64)
        for group, size in enumerate(split.sum(axis=1).astype(np.int64)):
            assignment[group] = taken = rng.multivariate_hypergeometric(left, size)
            left = left - taken
    return dealt
