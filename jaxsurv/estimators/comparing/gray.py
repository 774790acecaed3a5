"""Gray's test that groups have the same incidence of one cause."""

from functools import partial

import jax
import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxsurv import caps
from jaxsurv.core import RiskSets
from jaxsurv.core.causes.cause_counts import gray_covariance, gray_score
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.comparing.comparison import Comparison, Outcome, group_table, sample_notes, some_groups
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.sample_rows import padded_sets
from jaxsurv.runtime.sandwich import cluster_df, sandwich_filling

_FEWEST_EVENTS = 10


def gray_test(sample: Sample, cause: int) -> Comparison:
    if len(sample.design.names) < 2:
        raise DataError("Gray's test compares groups, and this fit has only one. Name them on the formula's right.")
    is_cause = np.asarray(sample.cause == cause)
    score, covariance = _score(sample, is_cause)
    outcome = _outcome(sample, score, covariance)
    if np.isnan(outcome.p_value):
        raise DataError("No two groups are at risk together at an event of this cause, so there is nothing to test.")
    groups, notes = group_table(sample, is_cause), sample_notes(sample)
    if not sample.has_sampling_weights:  # under which the score is in other units than the events
        groups["expected"] = groups["events"] - score
    if (count := sample.counts @ is_cause) < _FEWEST_EVENTS:
        notes.append(f"The p-value is rough: it rests on {count:.3g} events of this cause.")
        warn(notes[-1])
    title = f"Gray's test: {sample.causes[cause]}"
    return Comparison("gray", *outcome, groups, notes, title, partial(_test, sample, cause))


def _test(sample: Sample, cause: int, groups: list[int]) -> Outcome:
    sample = some_groups(sample, groups)
    return _outcome(sample, *_score(sample, np.asarray(sample.cause == cause)))


def _outcome(sample: Sample, score: np.ndarray, covariance: np.ndarray) -> Outcome:
    values, vectors = np.linalg.eigh(covariance)
    if not (kept := values > 1e-10 * max(values.max(), 1e-6 * sample.weights.min() ** 2)).any():
        return Outcome(np.nan, None, np.nan, "")
    statistic, df = float(((score @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
    if np.isinf(between := cluster_df(sample)):
        return Outcome(statistic, df, float(chdtrc(df, statistic)), "chi-square")
    spare = max(between - df + 1, 1)  # Hotelling's test, for a covariance that comes from the clusters
    return Outcome(statistic, df, float(fdtrc(df, spare, statistic * spare / (between * df))), "F, between clusters")


def _score(sample: Sample, is_cause: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups' scores and their covariance, each added over the strata."""
    count, stratum = int(sample.x[:, 0].max()) + 1, sample.covariates.stratum(sample.x)
    caps.require_cells(8 * count ** (1 + sample.robust) * len(stratum), "Gray's test", "Use fewer groups.")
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
