"""The log-rank test with its weighted and omnibus score forms, and Gray's test of one cause's incidence."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxsurv import caps, core
from jaxsurv.core import RiskSets
from jaxsurv.core.backend import Array
from jaxsurv.core.causes.counts import gray_covariance, gray_score
from jaxsurv.core.risk_sets import event_counts, hazard_jumps, sum_while_at_risk
from jaxsurv.errors import DataError, warn
from jaxsurv.estimators.comparing.comparison import (
    Comparison,
    Outcome,
    group_table,
    sample_notes,
    some_groups,
    split_weights,
)
from jaxsurv.fit.variance import cluster_df, sandwich_filling, shortfall
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import compiled, on_host, pad
from jaxsurv.runtime.tasks import INSTANT, padded_sets, solve_turnbull, strata_rows, stratified_sets, turnbull_times

_FEWEST_EVENTS = 10  # under which Gray's test is rough
_FEW_EXPECTED = (20, 40)  # events of a group, up to which its sandwich is steadied in full, and from which not at all
_MODEL_SHARE = 2 / 3  # of a variance. With it, the test of a Poisson count is close to the likelihood ratio's

_Emphases = Callable[[np.ndarray], np.ndarray]
"""From the hazards of the innermost intervals to the weight of each in a test, with a column for each test."""


class _Scores(NamedTuple):
    """The parts of a test, under the hypothesis that all groups have one hazard.

    Attributes:
        scores: A row for each row, and a column for each emphasis and group.
        residuals: Each row's observed less expected failures.
        covariance: That of the weighted total, if the units are independent and their failures Poisson's.
        expected: Each group's failures, by the units' weights and then by the squares of those.
    """

    scores: np.ndarray
    residuals: np.ndarray
    covariance: np.ndarray
    expected: np.ndarray


def log_rank_test(sample: Sample, rho: float = 0.0, gamma: float = 0.0) -> Outcome:
    if not sample.robust and not sample.bounded.any():
        sets, emphasis = _emphasised_sets(sample, sample.lower, sample.weights, rho, gamma)
        with on_host():
            statistic, df = core.log_rank(sets, split_weights(sample), emphasis)
        how = "chi-square"
    else:
        null = _all_scores(sample, lambda hazard: _emphasis(hazard, 0, rho, gamma)[:, None], 1)
        # A test that stresses late ages has its own allowance for few events.
        variance = _sandwich(sample, null.scores)
        scores = _whitened(sample, null.scores, variance if gamma else _steadied(sample, null, variance)[0])
        statistic, df = ((sample.weights @ scores) ** 2).sum(), scores.shape[1]
        how = f"chi-square, from the {'units' if sample.clusters is None else 'clusters'}' scores"
    if not df:
        return Outcome(float(statistic), 0, np.nan, how)
    if not gamma:
        return Outcome(float(statistic), int(df), chdtrc(df, statistic), how)
    excess = _late_excess(sample, rho, gamma)
    how += f", after division by {excess:.3g} for thin risk sets"
    return Outcome(float(statistic), int(df), chdtrc(df, statistic / excess), how)


def _emphasised_sets(
    sample: Sample, exit: np.ndarray, weights: np.ndarray, rho: float, gamma: float
) -> tuple[RiskSets, np.ndarray]:
    """The risk sets of all strata, and the weight of each."""
    stratum = sample.covariates.stratum(sample.x)
    sets = stratified_sets(sample.entry, exit, sample.failed, stratum)
    stratum_at = np.full(len(sets.times), stratum.max())
    stratum_at[sets.stop[sample.failed]] = stratum[sample.failed]
    with on_host():
        return sets, _emphasis(hazard_jumps(sets, weights), np.searchsorted(stratum_at, stratum_at), rho, gamma)


def _late_excess(sample: Sample, rho: float, gamma: float) -> float:
    """The factor by which a test that stresses late ages overstates its statistic. It tends to 1 in large samples.

    A group that fails soon by chance is gone from the late risk sets, so the usual variances are least just when the
    statistic is large. That from the events themselves errs the other way, and its mean with the hypergeometric one
    holds the level. For this, a failure in an interval is put at its middle, and the units count as independent.
    """
    exit = np.where(sample.failed, (sample.lower + sample.last) / 2, sample.lower)
    sets, emphasis = _emphasised_sets(sample, exit, sample.counts, rho, gamma)
    member = sample.x[:, 0] == np.arange(int(sample.x[:, 0].max()) + 1)[:, None]
    with on_host():
        events, at_risk = event_counts(sets, member * sample.counts)
        failed, total = events.sum(axis=0), np.maximum(at_risk.sum(axis=0), 1e-300)
        share, hazard = at_risk / total, failed / total
        spread = emphasis**2 * np.where(total > 1, np.minimum((total - failed) / np.maximum(total - 1, 1e-300), 1), 1)
        weighted, crossed = failed * share * spread, (events * spread) @ share.T
        usual = expected = np.diag(weighted.sum(axis=1)) - weighted @ share.T
        seen = np.diag(events @ spread) - crossed - crossed.T + weighted @ share.T
        if sample.robust or sample.bounded.any():
            lost = sum_while_at_risk(sets, emphasis * hazard * np.vstack([np.ones(len(hazard)), share]))
            scores = sample.failed * emphasis[sets.stop] * (member - share[:, sets.stop]) - member * lost[0] + lost[1:]
            usual = (scores * sample.counts) @ scores.T
    score = (events - failed * share) @ emphasis
    stated, sound = (score @ np.linalg.pinv(each, 1e-10, True) @ score for each in (usual, (expected + seen) / 2))
    return float(stated / sound) if min(stated, sound) > 1e-12 else 1.0


def omnibus_test(sample: Sample) -> Outcome:
    """The score test of log hazard ratios that are quadratics in the share that has failed, so may cross 0.

    A few heavy units can carry a direction, and the plain sandwich then rejects too often. So each unit's part in it
    is raised by its leverage, and the p-value is from an F with as many degrees of freedom as the leverages leave.
    """

    def powers(hazard: np.ndarray) -> np.ndarray:
        failed = _emphasis(hazard, 0, 0, 1)
        most = failed.max()
        return np.vander(failed if most == 0 else failed / most, 3)

    null = _all_scores(sample, powers, 3)
    variance, modelled = _steadied(sample, null, _sandwich(sample, null.scores))
    scores = _whitened(sample, null.scores, variance) * sample.weights[:, None]
    df = scores.shape[1]
    if not df:
        return Outcome(np.nan, None, np.nan, "")
    if sample.clusters is None:
        each, counts = scores / sample.counts[:, None], sample.counts
    else:
        each = np.column_stack([np.bincount(sample.clusters, column) for column in scores.T])
        counts = np.ones(len(each))
    each = each * np.sqrt(1 - modelled)
    leverage = (each**2).sum(axis=1)
    total = scores.sum(axis=0)
    raised = (each.T * counts * leverage / np.maximum(1 - leverage, 1e-9)) @ each
    statistic = total @ np.linalg.solve(np.eye(df) + raised, total)
    left = df * (df + 1) / (counts @ leverage**2)
    return Outcome(statistic, df, fdtrc(df, left, statistic / df), f"F on {df} and {left:,.0f} df")


def _all_scores(sample: Sample, emphases: _Emphases, count: int) -> _Scores:
    """Those of all strata, under `count` emphases."""
    groups = int(sample.x[:, 0].max()) + 1
    scores, residuals = np.zeros((len(sample.x), groups * count)), np.zeros(len(sample.x))
    covariance, expected = np.zeros((groups * count,) * 2), np.zeros((2, groups))
    for rows in strata_rows(sample):
        if sample.failed[rows].any():
            part = _scores(sample, rows, groups, emphases)
            scores[rows], residuals[rows] = part.scores, part.residuals
            covariance += part.covariance
            expected += part.expected
    return _Scores(scores, residuals, covariance, expected)


def _sandwich(sample: Sample, scores: np.ndarray) -> np.ndarray:
    """Under the null hypothesis the scores have mean 0 and are not centred, so no factor makes up for that."""
    return sandwich_filling(sample, [(slice(None), scores)]) / (1 + 1 / cluster_df(sample))


def _whitened(sample: Sample, scores: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The scores, turned so that this variance of their weighted total becomes the identity."""
    values, vectors = np.linalg.eigh(variance)
    real = values > 1e-10 * (sample.weights @ sample.failed) * max(np.abs(scores).max(), 1e-4) ** 2
    return scores @ vectors[:, real] / np.sqrt(values[real])


def _steadied(sample: Sample, null: _Scores, sandwich: np.ndarray) -> tuple[np.ndarray, float]:
    """The sandwich, and the share of it that has given way to the null hypothesis's variance, as events are few.

    A sandwich knows only the events that happened, so it is least just when a small group has too few. The other is
    scaled to the residuals of all groups, which allows for ties, intervals, and weights that depend on the outcome.
    """
    expected, squared = null.expected
    is_seen, group = expected > 0, sample.x[:, 0].astype(int)
    typical = squared / np.where(is_seen, expected, 1)  # the weight of each group's units
    spread = sample.weights * null.residuals**2
    even = spread @ typical[group]
    apart = _sandwich(replace(sample, clusters=None), null.scores)
    if not (even > 0 and np.trace(apart) > 0):
        return sandwich, 0.0
    repeats = 1.0  # the factor by which a group's units in one cluster repeat each other
    if sample.clusters is not None:
        cells = np.unique(sample.clusters * len(expected) + group, return_inverse=True)[1]
        repeats = max(np.trace(_sandwich(replace(sample, clusters=cells), null.scores)) / np.trace(apart), 1)
    lighter = spread @ (sample.weights / sample.counts) / even
    events = (expected[is_seen] / typical[is_seen]).min() / lighter / repeats
    share = float(np.interp(events, _FEW_EXPECTED, [_MODEL_SHARE, 0]))
    mixed = sandwich + share * repeats * (null.covariance * lighter * spread.sum() / expected.sum() - apart)
    return mixed + shortfall(mixed, (1 - share) * sandwich), share


def _count_covariance(noise: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """That of the groups' counts less their `shares` of the total. Each count has its own `noise`; a row is an age."""
    crossed = noise.T @ shares
    return np.diag(noise.sum(axis=0)) - crossed - crossed.T + (shares.T * noise.sum(axis=1)) @ shares


def _emphasis(hazard: Array, first: np.ndarray | int, rho: float, gamma: float) -> np.ndarray:
    """S^rho (1 - S)^gamma, with S the survival of all groups just before each age, from its stratum's `first`.

    If all at risk fail and others enter later, the curve goes on from where it was.
    """
    passed = np.r_[0, np.cumsum(np.log1p(-np.where(hazard < 1, hazard, 0)))[:-1]]
    return np.exp(rho * (passed - passed[first])) * (-np.expm1(passed - passed[first])) ** gamma


def _scores(sample: Sample, rows: np.ndarray, groups: int, emphases: _Emphases) -> _Scores:
    """Each row's part in observed less expected failures by group, under Turnbull's estimate for all the rows.

    A row loses the hazard of each innermost interval that it outlives, and gains that of each in which it may
    have failed times the odds against its own interval. Every term counts for the row's group, and against
    the groups in their shares of those at risk.
    """
    ends, jumps, _ = solve_turnbull(sample, rows)
    right = np.maximum(ends[:, 1], INSTANT)
    hazard = -np.expm1(-jumps)
    failed = sample.failed[rows]
    lower, upper, entry = turnbull_times(sample, rows)
    start, first, stop = np.searchsorted(right, [entry, lower, np.where(failed, upper, lower)], side="right")
    first = first - sample.exact[rows]
    member = sample.x[rows, :1] == np.arange(groups)

    def while_at_risk(values: np.ndarray) -> np.ndarray:
        changes = np.zeros((len(right) + 1, groups))
        for position, share in ((start, 1), (stop, -0.5), (np.minimum(first + 1, stop), -0.5)):
            np.add.at(changes, (position, sample.x[rows, 0].astype(int)), share * values)
        return np.maximum(np.cumsum(changes, axis=0)[:-1], 0)

    weights = sample.weights[rows]
    at_risk, squares = while_at_risk(weights), while_at_risk(weights**2 / sample.counts[rows])
    shares = at_risk / np.maximum(at_risk.sum(axis=1, keepdims=True), 1e-300)

    def running(values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.concatenate([np.zeros((1, *values.shape[1:])), values]), axis=0)

    fatal, finite = running(np.isinf(jumps)), running(np.where(np.isinf(jumps), 0, jumps))
    is_open = failed & (fatal[stop] == fatal[first])
    odds = np.where(is_open, 1 / np.expm1(np.clip(finite[stop] - finite[first], 1e-300, 700)), 0)

    def integral(values: np.ndarray) -> np.ndarray:
        total = running(values * hazard[:, None])
        return odds[:, None] * (total[stop] - total[first]) - (total[first] - total[start])

    def covariance(emphasis: np.ndarray) -> np.ndarray:
        return _count_covariance(squares * (emphasis * hazard)[:, None], shares)

    tests = emphases(hazard).T
    return _Scores(
        np.hstack([member * integral(each[:, None]) - integral(shares * each[:, None]) for each in tests]),
        integral(np.ones((len(hazard), 1)))[:, 0],
        np.block([[covariance(one * other) for other in tests] for one in tests]),
        np.stack([hazard @ at_risk, hazard @ squares]),
    )


def gray_test(sample: Sample, cause: int) -> Comparison:
    if len(sample.design.names) < 2:
        raise DataError("Gray's test compares groups, and this fit has only one. Name them on the formula's right.")
    is_cause = np.asarray(sample.cause == cause)
    score, covariance = _gray_scores(sample, is_cause)
    outcome = _gray_outcome(sample, score, covariance)
    if np.isnan(outcome.p_value):
        raise DataError("No two groups are at risk together at an event of this cause, so there is nothing to test.")
    groups = group_table(sample, is_cause)
    notes = sample_notes(sample)
    if not sample.has_sampling_weights:  # under which the score is in other units than the events
        groups["expected"] = groups["events"] - score
    count = sample.counts @ is_cause
    if count < _FEWEST_EVENTS:
        notes.append(f"The p-value is rough: it rests on {count:.3g} events of this cause.")
        warn(notes[-1])
    title = f"Gray's test: {sample.causes[cause]}"
    return Comparison("gray", *outcome, groups, notes, title, partial(_gray_test_among, sample, cause))


def _gray_test_among(sample: Sample, cause: int, groups: list[int]) -> Outcome:
    sample = some_groups(sample, groups)
    return _gray_outcome(sample, *_gray_scores(sample, np.asarray(sample.cause == cause)))


def _gray_outcome(sample: Sample, score: np.ndarray, covariance: np.ndarray) -> Outcome:
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * max(values.max(), 1e-6 * sample.weights.min() ** 2)
    if not kept.any():
        return Outcome(np.nan, None, np.nan, "")
    statistic = float(((score @ vectors[:, kept]) ** 2 / values[kept]).sum())
    df = int(kept.sum())
    between = cluster_df(sample)
    if np.isinf(between):
        return Outcome(statistic, df, float(chdtrc(df, statistic)), "chi-square")
    spare = max(between - df + 1, 1)  # Hotelling's test, for a covariance that comes from the clusters
    return Outcome(statistic, df, float(fdtrc(df, spare, statistic * spare / (between * df))), "F, between clusters")


def _gray_scores(sample: Sample, is_cause: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups' scores and their covariance, each added over the strata."""
    count = int(sample.x[:, 0].max()) + 1
    stratum = sample.covariates.stratum(sample.x)
    row_cost = count**2 if sample.robust else count
    caps.require_cells(8 * row_cost * len(stratum), "Gray's test", "Use fewer groups.")
    score, covariance, by_row = np.zeros(count), np.zeros((count, count)), np.zeros((len(stratum), count))
    expected = []  # of each stratum, as in `_Scores`
    for rows in (np.flatnonzero(stratum == each) for each in np.unique(stratum)):
        sets = padded_sets(sample, rows)
        size = len(sets.times)
        members = pad(sample.x[rows, 0], size) == np.arange(count)[:, None]
        arguments = (sets, pad(is_cause[rows], size), pad(sample.weights[rows], size, 0), members)
        excess = on_host()(gray_score)(*arguments)
        score += excess
        if sample.robust:
            weights, member = sample.weights[rows], members[:, : len(rows)]
            typical = member @ (weights**2 / sample.counts[rows]) / np.maximum(member @ weights, 1e-300)
            expected.append((member @ (weights * is_cause[rows]) - excess).clip(0) * [np.ones(count), typical])
            by_row[rows] = compiled(_by_weight)(*arguments)[:, : len(rows)].T
        else:
            covariance += on_host()(gray_covariance)(*arguments)
    if sample.robust:
        by_row -= score / sample.weights.sum()
        events, noise = np.swapaxes(expected, 0, 1)
        modelled = _count_covariance(noise, events / np.maximum(events.sum(axis=1, keepdims=True), 1e-300))
        null = _Scores(by_row, 1.0 * is_cause, modelled, np.sum(expected, axis=0))
        covariance = _steadied(sample, null, sandwich_filling(sample, [(slice(None), by_row)]))[0]
    return score, covariance


def _by_weight(sets: RiskSets, is_cause: jax.Array, weights: jax.Array, members: jax.Array) -> jax.Array:
    return jax.jacrev(gray_score, 2)(sets, is_cause, weights, members)
