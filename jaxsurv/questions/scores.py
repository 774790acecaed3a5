"""How well a fit predicts some rows: their likelihood, Harrell's concordance, and scores at a horizon."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit, logsumexp

from jaxsurv import caps
from jaxsurv.curves.queries import Query
from jaxsurv.fit.scaling import row_log_likelihoods
from jaxsurv.fit.variance import cluster_df, sandwich_filling
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.limits.bands import normal_critical, widened
from jaxsurv.parts import Parts
from jaxsurv.questions.checks import cumulative_hazard_at
from jaxsurv.questions.horizons import Horizon, Statistic


def covariance(sample: Sample, influence: np.ndarray) -> np.ndarray:
    """That of some estimates, from their derivatives by the rows' weights, one estimate in each row."""
    return sandwich_filling(sample, [(slice(None), np.atleast_2d(influence).T)])


def critical(sample: Sample, level: float) -> np.ndarray:
    return widened(normal_critical(level), cluster_df(sample))


def with_limits(
    sample: Sample, statistic: Statistic, level: float, is_share: bool = True, more: float = 0
) -> np.ndarray:
    """The estimate and its limits, with `more` added to the variance.

    A share's limits are symmetric in its logit, and NaN if it is 0 or 1.
    """
    estimate, influence = statistic
    margin = critical(sample, level) * np.sqrt(covariance(sample, influence).item() + more) * np.array([-1, 1])
    if not is_share:
        return np.r_[estimate, estimate + margin]
    inside = estimate if 1e-12 < estimate < 1 - 1e-12 else np.nan
    return np.r_[estimate, expit(logit(inside) + margin / (inside * (1 - inside)))]


def ordered_pairs(sample: Sample, rank: np.ndarray, cause: int | None = None) -> np.ndarray:
    """For one unit of each distinct row, its concordant pairs and all its pairs: shape (2, rows). Ties count half.

    A unit is known to outlast a failure if it entered before that failure's upper end, and was seen alive there or
    later. Two exact failures at one time have no order. A unit that failed of another cause outlasts all failures of
    this `cause`, and counts for later ones by its chance of having been followed so long.
    """
    is_case = sample.failed if cause is None else np.asarray(sample.cause == cause)
    cases, late, everyone = np.flatnonzero(is_case), np.flatnonzero(sample.entry > 0), np.arange(len(rank))
    # Going down in age, a unit joins at its lower end and leaves at its entry; a failure counts those present.
    ages = np.r_[sample.lower, sample.entry[late], sample.upper[cases]]
    turn = np.r_[2 * (sample.exact & is_case), np.zeros(len(late)), np.ones(len(cases))]
    order = np.lexsort([turn, -ages])
    present = np.r_[np.ones(len(rank)), -np.ones(len(late)), np.zeros(len(cases))][order]
    pairs = _count(np.r_[everyone, late, cases][order], present, 1.0 * (present == 0), rank, sample.weights)
    if cause is not None:
        rows = np.lexsort([~is_case, sample.lower])
        factors = Horizon(sample, np.inf).inverse_chances
        present, asking = (sample.failed & ~is_case) * factors, is_case / np.where(factors > 0, factors, np.inf)
        pairs += _count(rows, present[rows], asking[rows], rank, sample.weights)
    return pairs


def share_of_pairs(sample: Sample, pairs: np.ndarray) -> Statistic:
    """The concordant share, and its derivative by each distinct row's weight. Both are NaN without any pair."""
    concordant, total = pairs @ sample.weights / 2
    total = total if total > 1e-9 * sample.weights.min() ** 2 else np.nan
    return concordant / total, (pairs[0] - concordant / total * pairs[1]) / total


def _count(
    rows: np.ndarray, present: np.ndarray, asking: np.ndarray, rank: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each entry that is `asking` pairs with those `present` before it. The entries belong to these `rows`."""
    before, after = present * weights[rows], asking * weights[rows]
    total = asking * np.cumsum(before) + present * (after.sum() - np.cumsum(after))
    concordant = _in_order(rank[rows], np.where(asking > 0, after, before), asking > 0) * (present + asking)
    return np.array([np.bincount(rows, each, len(weights)) for each in (concordant, total)])


def _in_order(rank: np.ndarray, values: np.ndarray, asks: np.ndarray) -> np.ndarray:
    """For each entry, the sum of its partners' values in the pairs where the later entry asks and has the higher rank.

    Equal ranks count half. Each bit of the ranks takes one pass, among the entries that agree in all higher bits.
    """

    def partners(is_early: np.ndarray, is_late: np.ndarray, keys: np.ndarray) -> np.ndarray:
        edges = np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])
        early, late, sizes = np.cumsum(values * is_early), np.cumsum(values * is_late), edges[1:] - edges[:-1]
        passed = np.concatenate([[0], early[edges[1:-1] - 1]])
        return is_late * (early - passed.repeat(sizes)) + is_early * (late[edges[1:] - 1].repeat(sizes) - late)

    rank = rank.astype(np.int32)
    sums = np.zeros(len(rank))
    place = np.arange(len(rank), dtype=np.int32)
    for bit in reversed(range(int(rank.max()).bit_length())):
        is_high = rank & (1 << bit) > 0
        sums += partners(~(is_high | asks), is_high & asks, rank >> (bit + 1))
        order = np.argsort(is_high, kind="stable")
        rank, values, asks, sums, place = rank[order], values[order], asks[order], sums[order], place[order]
    return np.bincount(place, sums + partners(~asks, asks, rank) / 2)


def concordance(sample: Sample, risks: np.ndarray, cause: int | None = None) -> Statistic:
    return share_of_pairs(sample, ordered_pairs(sample, np.unique(risks, return_inverse=True)[1], cause))


def auc(horizon: Horizon, risks: np.ndarray) -> Statistic:
    """The chance that a unit which has failed by the time had a higher risk than one which has not."""
    is_case = horizon.is_case
    weights = horizon.sample.weights * horizon.factors
    rank = np.unique(risks, return_inverse=True)[1]
    cases, others = np.bincount(rank, weights * is_case), np.bincount(rank, weights * ~is_case)
    above, below = cases.sum() - np.cumsum(cases) + cases / 2, np.cumsum(others) - others / 2
    pairs = np.array([np.where(is_case, below[rank], above[rank]), np.where(is_case, others.sum(), cases.sum())])
    concordant, total = pairs @ weights / 2
    total = total if total > 0 and not np.isnan(risks).any() else np.nan
    return concordant / total, horizon.influence((pairs[0] - concordant / total * pairs[1]) / total)


def brier(horizon: Horizon, hazards: np.ndarray) -> Statistic:
    return horizon.mean((horizon.is_case + np.expm1(-hazards)) ** 2)


def brier_rows(times: np.ndarray, scores: list[Statistic]) -> dict[str, Statistic]:
    """The scores by name, and for several times their mean from the first to the last, by the trapezoid rule."""
    rows = {f"brier_{time:.12g}": score for time, score in zip(times, scores, strict=True)}
    ages, first = np.unique(times, return_index=True)
    if len(ages) > 1:
        shares = np.convolve(np.diff(ages), [0.5, 0.5]) / np.ptp(ages)
        estimates, influences = zip(*(scores[at] for at in first), strict=True)
        rows["integrated_brier"] = shares @ np.array(estimates), shares @ np.array(influences)
    return rows


def log_likelihoods(parts: Parts, sample: Sample) -> np.ndarray:
    """That of each distinct row. Under a posterior the likelihood is averaged."""
    assert parts.likelihood
    optimum = parts.likelihood.optimum
    draws, total = parts.estimates, np.full(len(sample.x), -np.inf)
    for block in caps.blocks(len(draws), len(total)):
        values = row_log_likelihoods(optimum.model, draws[block], sample, optimum.scaling)
        total = logsumexp(np.vstack([total, values]), axis=0)
    return total - np.log(len(draws))


def cumulative_hazards(parts: Parts, sample: Sample, times: np.ndarray, start: float | None) -> np.ndarray:
    """From the `start`, or else each distinct row's entry, to each time; NaN where the estimator has no answer."""
    sample = sample if start is None else replace(sample, entry=np.full(len(sample.x), start))
    whole = Query("survival", times, sample.x[:1], np.full(1, start or 0.0), pd.RangeIndex(1), True)
    blank = parts.family.review(whole, np.zeros((1, 1, len(times))))[0]
    return (
        cumulative_hazard_at(parts, sample, np.broadcast_to(times, (len(sample.x), len(times))), within=False) + blank
    )


def ranking_ages(study: StudyFacts, given: float) -> np.ndarray:
    """The few ages at which units that have reached a landmark are ranked."""
    if not given:
        return study.ranking_ages
    later = study.event_ages[study.event_ages > given]
    return np.quantile(later if len(later) else [2 * given], np.linspace(0.1, 0.9, len(study.ranking_ages)))


def risk_ranks(parts: Parts, sample: Sample, given: float) -> np.ndarray:
    """Ranks by the chance of failing, summed over a few ages. Where curves do not cross, any age would rank alike.

    That chance rounds to 0 or 1 at the extremes, where the cumulative hazard and then the predictor break the ties.
    """
    study, named = parts.study, parts.coefficients
    draws = parts.estimates
    ages, count = ranking_ages(study, given), len(sample.x)
    query = Query("cumulative_hazard", ages, sample.x, np.full(count, given), pd.RangeIndex(count), True)

    def mean_risks(block: Query) -> np.ndarray:
        hazards = parts.family.curves(draws, block.x).between(block.ages, block.times)
        return np.stack([hazards.mean(axis=0), -np.expm1(-hazards).mean(axis=0)])

    keys = list(query.answer(mean_risks, 2, len(draws), len(draws) * parts.family.row_cost).sum(axis=2))
    if named and named.ratio and not sample.causes and not study.causes and keys[1].max() > 0:
        is_extreme = (keys[1] < 1e-12) | (keys[1] > len(ages) - 1e-12)
        columns = [study.design.names.index(name) for name in named.names]
        keys.insert(
            0,
            is_extreme * (sample.x[:, columns] @ named.values.to_numpy()) * (-1 if named.ratio == "time_ratio" else 1),
        )
    order = np.lexsort(keys)
    ranks = np.empty(len(order), int)
    ranks[order] = np.cumsum(np.r_[False, (np.array(keys)[:, order[1:]] != np.array(keys)[:, order[:-1]]).any(axis=0)])
    return ranks
