"""How well a fit predicts some rows: their likelihood, Harrell's concordance, and scores at a horizon."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, logit, logsumexp

from jaxsurv import caps
from jaxsurv.core.risk_sets import RiskSets, censoring_influence, uncensored
from jaxsurv.curves.queries import Query, read_points
from jaxsurv.errors import DataError, each_warning_once, warn
from jaxsurv.fit.scaling import row_log_likelihoods
from jaxsurv.fit.variance import cluster_df, sandwich_filling
from jaxsurv.formula.preparing import prepare_for
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import normal_critical, widened
from jaxsurv.parts import Parts
from jaxsurv.questions.checks import cumulative_hazard_at, some_draws
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import censoring_sets

Statistic = tuple[float, np.ndarray]
"""An estimate, and its derivative by each distinct row's weight."""


@dataclass(frozen=True)
class Horizon:
    """Right-censored rows at one time. A unit whose state is known stands also for those that were censored before.

    Attributes:
        sample: The rows.
        time: The time.
        cause: The position of the one cause whose failures count, if there is one.
    """

    sample: Sample
    time: float
    cause: int | None = None

    @cached_property
    def is_case(self) -> np.ndarray:
        return (self.sample.upper <= self.time * (1 + TIE)) & (self.cause is None or self.sample.cause == self.cause)

    @cached_property
    def _sets(self) -> RiskSets:
        sample = self.sample
        end = self.time * (1 - TIE)
        exit = np.minimum(sample.lower, end)
        return censoring_sets(exit, ~sample.failed & (exit < end), np.zeros(len(exit), int))

    @cached_property
    @on_host()
    def inverse_chances(self) -> np.ndarray:
        """Of being followed to the time or to an earlier failure."""
        return 1 / np.asarray(uncensored(self._sets, self.sample.weights))

    @cached_property
    def factors(self) -> np.ndarray:
        """How many units one of each row stands for. They are NaN if follow-up ends before the time."""
        factors = self.inverse_chances * ~np.asarray(self._sets.event)
        weights = self.sample.weights
        return factors * (1 if np.isclose(factors @ weights, weights.sum(), rtol=1e-9, atol=0) else np.nan)

    @property
    def problem(self) -> str:
        """Why cases and others cannot be told apart at this time, if so."""
        if np.isnan(self.factors[0]):
            return f"Follow-up ends before {self.time:.6g}"
        if not self.is_case.any():
            return f"No unit has failed by {self.time:.6g}"
        if not self.factors[~self.is_case].any():
            return f"Every unit has failed by {self.time:.6g}"
        return ""

    @on_host()
    def influence(self, slopes: np.ndarray) -> np.ndarray:
        """From a statistic's derivatives by the rows' weights times `factors`, to those by the weights."""
        direct = slopes * self.factors
        weights = self.sample.weights
        return direct - np.asarray(censoring_influence(self._sets, weights, direct * weights))

    def mean(self, values: np.ndarray) -> Statistic:
        total = self.sample.weights.sum()
        mean = (self.sample.weights * self.factors) @ values / total
        return mean, self.influence((values - mean) / total)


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
        present, asking = (sample.failed & ~is_case) * factors, is_case / factors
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


def score(parts: Parts, response: Any, data: Any, times: ArrayLike, weights: Any) -> pd.Series:
    parts.family.require_all_causes("score")
    parts.refuse_average("score")
    times = read_points(times, "times")
    sample = prepare_for(parts.study.covariates, response, data, weights, takes_zero=not parts.likelihood)
    caps.require_cells(len(sample.x) * len(times), "The scores", "Ask for fewer times.")
    scores = {}
    with each_warning_once():
        if parts.likelihood:
            scores["log_likelihood"] = sample.weights @ log_likelihoods(parts, sample)
        scores["concordance"] = share_of_pairs(sample, ordered_pairs(sample, risk_ranks(parts, sample)))[0]
        scores |= {f"brier_{time:.12g}": value for time, value in zip(times, _brier(parts, sample, times), strict=True)}
    return pd.Series(scores, name="score", dtype=float)


def log_likelihoods(parts: Parts, sample: Sample) -> np.ndarray:
    """That of each distinct row. Under a posterior the likelihood is averaged."""
    assert parts.likelihood
    optimum = parts.likelihood.optimum
    values = row_log_likelihoods(optimum.model, some_draws(parts), sample, optimum.scaling)
    return logsumexp(values, axis=0) - np.log(len(values))


def cumulative_hazards(parts: Parts, sample: Sample, times: np.ndarray) -> np.ndarray:
    """From each distinct row's entry to each time; NaN at a time for which the estimator has no answer."""
    whole = Query("survival", times, sample.x[:1], np.zeros(1), pd.RangeIndex(1), True)
    blank = parts.family.review(whole, np.zeros((1, 1, len(times))))[0]
    return (
        cumulative_hazard_at(parts, sample, np.broadcast_to(times, (len(sample.x), len(times))), within=False) + blank
    )


def risk_ranks(parts: Parts, sample: Sample) -> np.ndarray:
    """Ranks by the chance of failing, summed over a few ages. Where curves do not cross, any age would rank alike.

    That chance rounds to 0 or 1 at the extremes, where the cumulative hazard and then the predictor break the ties.
    """
    study, named = parts.study, parts.coefficients
    draws = some_draws(parts)
    ages = study.ranking_ages
    query = Query("cumulative_hazard", ages, sample.x, np.zeros(len(sample.x)), pd.RangeIndex(len(sample.x)), True)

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


def _brier(parts: Parts, sample: Sample, times: np.ndarray) -> list[float]:
    """The mean squared error of the predicted survival, among the units that had entered by each time."""
    if not len(times):
        return []
    if sample.has_spells:
        raise DataError(
            "The rows are spells, and Brier's score would count each as a subject. Score one row for each subject, or "
            "ask for no times. If each row is a subject, say so with id=."
        )
    is_plain = not (sample.bounded.any() or sample.entry.any())
    ends = (
        None if is_plain else np.exp(-cumulative_hazard_at(parts, sample, np.column_stack([sample.lower, sample.last])))
    )
    scores = []
    for time, survival in zip(times, np.exp(-cumulative_hazards(parts, sample, times)).T, strict=True):
        has_failed = sample.upper <= time * (1 + TIE)
        is_alive = ~has_failed & (sample.lower >= time * (1 - TIE))
        if ends is None:
            alive, weights = is_alive.astype(float), sample.weights * Horizon(sample, time).factors
            if np.isnan(weights[0]):
                warn(f"Follow-up ends before {time:.6g}, so the Brier score there is NaN. Ask for an earlier time.")
        else:  # a unit whose state is unknown counts as alive with the chance that the fit gives it
            low, high = ends[:, 0], np.where(sample.failed, ends[:, 1], 0)
            chance = np.clip((survival - high) / np.where(low > high, low - high, np.inf), 0, 1)
            alive = np.where(has_failed | is_alive, is_alive, chance)
            weights = sample.weights * ((sample.entry < time) | (sample.entry == 0))
        if not weights.any():
            raise DataError(f"No unit's state is known at {time:.6g}, so there is no Brier score there.")
        scores.append(np.average(alive * (1 - survival) ** 2 + (1 - alive) * survival**2, weights=weights))
    return scores
