"""Gray's test that groups have the same incidence of one cause."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxsurv import limits
from jaxsurv.core import RiskSets
from jaxsurv.core.aalen_johansen import gray_covariance, gray_score
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, warn
from jaxsurv.results.summary import Printed, Summary, format_p
from jaxsurv.runtime.clusters import cluster_df, sandwich_filling
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.rows import padded_sets

_FEWEST_EVENTS = 10


@dataclass(frozen=True, repr=False, eq=False)
class GrayTest(Printed):
    """What a cause's `compare` returns.

    Attributes:
        cause: The cause's label.
        statistic: A chi-square.
        df: Its degrees of freedom.
        p_value: Two-sided.
        calibration: Where the p-value comes from.
        groups: Each group's `units`, its `events` of the cause, and those `expected` if all had one incidence.
        notes: What to keep in mind.
    """

    cause: object
    statistic: float
    df: int
    p_value: float
    calibration: str
    groups: pd.DataFrame
    notes: list[str]

    def summary(self) -> Summary:
        """The test with its context."""
        p_value = f"{format_p(self.p_value)} ({self.calibration})"
        facts = {"Cause": str(self.cause), "Statistic": f"{self.statistic:.4g} on {self.df} df", "p-value": p_value}
        return Summary("Gray's test", facts, self.groups, self.notes)


def gray_test(sample: Sample, cause: int) -> GrayTest:
    names, is_cause = sample.design.names, np.asarray(sample.cause == cause)
    if len(names) < 2:
        raise DataError("Gray's test compares groups, and this fit has only one. Name them on the formula's right.")
    score, covariance = _score(sample, is_cause)
    values, vectors = np.linalg.eigh(covariance)
    if not (kept := values > 1e-10 * max(values.max(), 1e-6 * sample.weights.min() ** 2)).any():
        raise DataError("No two groups are at risk together at an event of this cause, so there is nothing to test.")
    statistic, df = float(((score @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
    p_value, calibration = chdtrc(df, statistic), "chi-square"
    if np.isfinite(between := cluster_df(sample)):  # Hotelling's, for a covariance that comes from the clusters
        spare = max(between - df + 1, 1)
        p_value, calibration = fdtrc(df, spare, statistic * spare / (between * df)), "F, between clusters"

    strata = sample.covariates.strata_names
    notes = [*sample.notes, *[f"The groups are compared within each of {len(strata):,} strata."] * bool(strata)]
    if (count := sample.counts @ is_cause) < _FEWEST_EVENTS:
        notes.append(f"The p-value is rough: it rests on {count:.3g} events of this cause.")
        warn(notes[-1])
    units, events = (np.bincount(sample.x[:, 0].astype(int), sample.weights * rows) for rows in (1, is_cause))
    table = pd.DataFrame({"units": units, "events": events, "expected": events - score}, names)
    return GrayTest(sample.causes[cause], statistic, df, float(p_value), calibration, table, notes)


def _score(sample: Sample, is_cause: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups' scores and their covariance, each added over the strata."""
    count, stratum = len(sample.design.names), sample.covariates.stratum(sample.x)
    limits.require_cells(8 * count ** (1 + sample.robust) * len(stratum), "Gray's test", "Use fewer groups.")
    score, covariance, by_row = np.zeros(count), np.zeros((count, count)), np.zeros((len(stratum), count))
    for rows in (np.flatnonzero(stratum == each) for each in np.unique(stratum)):
        sets = padded_sets(sample, rows)
        size = len(sets.times)
        members = pad(sample.x[rows, 0], size) == np.arange(count)[:, None]
        arguments = (sets, pad(is_cause[rows], size), pad(sample.weights[rows], size, 0), members)
        score += compiled(gray_score)(*arguments)
        if sample.robust:
            by_row[rows] = compiled(_by_weight)(*arguments)[:, : len(rows)].T
        else:
            covariance += compiled(gray_covariance)(*arguments)
    if sample.robust:
        covariance = sandwich_filling(sample, [(slice(None), by_row - score / sample.weights.sum())])
    return score, covariance


def _by_weight(sets: RiskSets, is_cause: jax.Array, weights: jax.Array, members: jax.Array) -> jax.Array:
    return jax.jacrev(gray_score, 2)(sets, is_cause, weights, members)
