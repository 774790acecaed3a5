"""Tests of whether groups share one lifetime distribution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import DataError, first_few, require_choice, warn
from jaxsurv.estimators.comparing.logrank import Outcome, log_rank_test
from jaxsurv.estimators.comparing.splines import likelihood_ratio_test, weighted_test
from jaxsurv.results.summary import Printed, Summary, format_p
from jaxsurv.runtime.rows import members, strata_rows

TITLES = {
    "likelihood_ratio": "Spline likelihood-ratio test",
    "logrank": "Log-rank test",
    "spline": "Weighted spline test",
    "weighted_km": "Weighted Kaplan-Meier test",
}
MOST_PAIRS = 1225  # of 50 groups


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printed):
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
    _test: Callable[[list[int]], Outcome]  # for some of the groups

    def summary(self) -> Summary:
        """The test with its context."""
        statistic = f"z = {self.statistic:.4g}" if self.df is None else f"{self.statistic:.4g} on {self.df} df"
        facts = {"Statistic": statistic, "p-value": f"{format_p(self.p_value)} ({self.calibration})"}
        return Summary(TITLES[self.method], facts, self.groups, self.notes)

    def pairwise(self) -> pd.DataFrame:
        """The same test for each pair of groups: `statistic`, `p_value`, and `p_holm`, corrected by Holm's method."""
        names = list(self.groups.index)
        pairs = list(combinations(range(len(names)), 2))
        limits.require_count("The number of pairs", len(pairs), 1, MOST_PAIRS)
        outcomes = [self._test(list(pair)) for pair in pairs]
        p_value = np.array([outcome.p_value for outcome in outcomes], float)
        order, holm = np.argsort(p_value), np.empty(len(pairs))
        holm[order] = np.minimum(np.maximum.accumulate(p_value[order] * np.arange(len(pairs), 0, -1)), 1)
        index = pd.MultiIndex.from_tuples([(names[i], names[j]) for i, j in pairs], names=["group", "versus"])
        if np.isnan(p_value).any():
            untested = [" and ".join(pair) for pair in index[np.isnan(p_value)]]
            warn(f"Too few events fall at ages where both groups are at risk to compare {first_few(untested, 3)}.")
        return pd.DataFrame(
            {"statistic": [float(o.statistic) for o in outcomes], "p_value": p_value, "p_holm": holm}, index
        )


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
        formula: Such as `"Surv(time, event) ~ make"`; or a `Surv` or `Interval` of arrays. `strata()`
            compares the groups within strata, and "logrank" takes `cluster()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: How many units each row stands for: a column name or an array.
        method: "likelihood_ratio" detects any difference, crossing hazards too, under any censoring.
            "logrank" is best when the hazards are proportional, and takes any censoring too. "spline" and
            "weighted_km" are the spline paper's tests for two groups.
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
    sample = prepare(formula, data, weights, kind=Grouping, specials=("strata", "cluster"))
    names = sample.design.names
    if len(names) < 2 or (is_weighted and len(names) > 2):
        wanted = "two groups; 'likelihood_ratio' and 'logrank' take more" if len(names) > 2 else "at least two groups"
        raise DataError(f"The formula makes {len(names)}, but {method!r} compares {wanted}.")
    sample.require_events("compare")
    if is_weighted:
        sample.require_right_censored(f"The method {method!r}", "method='likelihood_ratio' or 'logrank'")
    if sample.clusters is not None and method != "logrank":
        raise DataError(f"The method {method!r} takes every unit as independent. With cluster(), use method='logrank'.")
    limits.require_cells(16 * len(names) * len(sample.weights), "The comparison", "Use fewer groups.")
    _require_common_ages(sample)

    test = partial(_test, sample, method, weight or 1, draws, seed)
    statistic, df, p_value, calibration = test(list(range(len(names))))
    if not np.isfinite(statistic + p_value):
        raise DataError(
            "Too few events fall at ages where the groups are at risk together, so they cannot be compared."
        )
    group, strata = sample.x[:, 0].astype(int), sample.covariates.strata_names
    groups = pd.DataFrame(
        {"units": np.bincount(group, sample.weights), "events": np.bincount(group, sample.weights * sample.failed)},
        names,
    )
    notes = [*sample.notes, *([f"The groups are compared within each of {len(strata)} strata."] if strata else [])]
    return Comparison(method, float(statistic), df, float(p_value), calibration, groups, notes, test)


def _test(sample: Sample, method: str, weight: int, draws: int, seed: int, groups: list[int]) -> Outcome:
    sample = _some_rows(sample, np.flatnonzero(np.isin(sample.x[:, 0], groups)))
    if method == "logrank":
        return log_rank_test(sample)
    strata = [_some_rows(sample, rows) for rows in strata_rows(sample) if sample.failed[rows].any()]
    if not (strata := [stratum for stratum in strata if stratum.x[:, 0].any()]):  # with one group it says nothing
        return Outcome(np.nan, None, np.nan, "")
    if method == "likelihood_ratio":
        return likelihood_ratio_test(strata, draws, seed)
    return weighted_test(strata, method, weight)


def _some_rows(sample: Sample, rows: np.ndarray) -> Sample:
    """Some distinct rows, with their groups numbered from 0 again. It serves a test, and names no row."""
    x = sample.x[rows]
    x[:, 0] = np.unique(x[:, 0], return_inverse=True)[1]
    arrays = {name: getattr(sample, name)[rows] for name in ("lower", "upper", "entry", "weights", "counts")}
    clusters = None if sample.clusters is None else np.unique(sample.clusters[rows], return_inverse=True)[1]
    return replace(sample, x=x, clusters=clusters, **arrays)


def _require_common_ages(sample: Sample) -> None:
    spans = np.array([(sample.entry[rows].min(), sample.last[rows].max()) for rows in members(sample)])
    overlaps = (spans[:, :1] < spans[:, 1]) & (spans[:, 1:] > spans[:, 0])
    if (alone := overlaps.sum(axis=1) < 2).any():
        name = sample.design.names[int(alone.argmax())]
        raise DataError(f"The group {name} is never at risk at the same age as another, so it cannot be compared.")
