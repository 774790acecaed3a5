"""What all tests of groups share: their result, and its pairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import first_few, warn
from jaxsurv.formula.sample import Sample
from jaxsurv.results.summary import Printed, Summary, format_p

_MOST_PAIRS = 1225  # of 50 groups


class Outcome(NamedTuple):
    """A test's figures, as `Comparison` describes them. The p-value is NaN if the groups cannot be compared."""

    statistic: float
    df: int | None
    p_value: float
    calibration: str


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Printed):
    """What `compare` returns, and the `compare` of a competing cause.

    Attributes:
        method: The test: the `method` of `compare`, or "gray".
        statistic: A chi-square; for "spline" and "weighted_km" a z value, positive if the first group fails sooner.
        df: The chi-square's degrees of freedom; None for a z value.
        p_value: Two-sided.
        calibration: Where the p-value comes from.
        groups: Each group's `units` and `events`; in Gray's test, also the events `expected` under one incidence.
        notes: What to keep in mind.
    """

    method: str
    statistic: float
    df: int | None
    p_value: float
    calibration: str
    groups: pd.DataFrame
    notes: list[str]
    _title: str
    _test: Callable[[list[int]], Outcome]  # for some of the groups

    def summary(self) -> Summary:
        """The test with its context."""
        statistic = f"z = {self.statistic:.4g}" if self.df is None else f"{self.statistic:.4g} on {self.df} df"
        facts = {"Statistic": statistic, "p-value": f"{format_p(self.p_value)} ({self.calibration})"}
        return Summary(self._title, facts, self.groups, self.notes)

    def pairwise(self) -> pd.DataFrame:
        """The same test for each pair of groups: `statistic`, `p_value`, and `p_holm`, corrected by Holm's method."""
        names = list(self.groups.index)
        pairs = list(combinations(range(len(names)), 2))
        caps.require_count("The number of pairs", len(pairs), 1, _MOST_PAIRS)
        outcomes = [self._test(list(pair)) for pair in pairs]
        p_value = np.array([outcome.p_value for outcome in outcomes], float)
        order = np.argsort(p_value)
        holm = np.empty(len(pairs))
        holm[order] = np.minimum(np.maximum.accumulate(p_value[order] * np.arange(len(pairs), 0, -1)), 1)
        index = pd.MultiIndex.from_tuples([(names[i], names[j]) for i, j in pairs], names=["group", "versus"])
        if np.isnan(p_value).any():
            untested = [" and ".join(pair) for pair in index[np.isnan(p_value)]]
            warn(f"Too few events fall at ages where both groups are at risk to compare {first_few(untested, 3)}.")
        return pd.DataFrame(
            {"statistic": [float(o.statistic) for o in outcomes], "p_value": p_value, "p_holm": holm}, index
        )


def split_weights(sample: Sample) -> np.ndarray:
    """The rows' weights, in a row for each group."""
    return (sample.x[:, 0] == np.arange(sample.x[:, 0].max() + 1)[:, None]) * sample.weights


def some_rows(sample: Sample, rows: np.ndarray) -> Sample:
    """Some distinct rows, with their groups numbered from 0 again. Only for a test: the row labels no longer fit."""
    x = sample.x[rows]
    x[:, 0] = np.unique(x[:, 0], return_inverse=True)[1]
    clusters = None if sample.clusters is None else np.unique(sample.clusters[rows], return_inverse=True)[1]
    cause = None if sample.cause is None else sample.cause[rows]
    return replace(
        sample,
        x=x,
        clusters=clusters,
        cause=cause,
        subjects=None,
        lower=sample.lower[rows],
        upper=sample.upper[rows],
        entry=sample.entry[rows],
        weights=sample.weights[rows],
        counts=sample.counts[rows],
    )


def some_groups(sample: Sample, groups: list[int]) -> Sample:
    """The rows of some groups."""
    return some_rows(sample, np.flatnonzero(np.isin(sample.x[:, 0], groups)))


def group_table(sample: Sample, is_event: np.ndarray) -> pd.DataFrame:
    """Each group's `units` and `events`."""
    group = sample.x[:, 0].astype(int)
    columns = {"units": np.bincount(group, sample.counts), "events": np.bincount(group, sample.counts * is_event)}
    return pd.DataFrame(columns, sample.design.names)


def sample_notes(sample: Sample) -> list[str]:
    """What was left out, and whether there are strata."""
    strata = len(sample.covariates.strata_names)
    notes = list(sample.notes)
    if strata:
        notes.append(f"The groups are compared within each of {strata:,} strata.")
    return notes
