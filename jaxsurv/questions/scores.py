"""How well a fit predicts some rows: their likelihood, Harrell's concordance and Brier's score."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxsurv import caps
from jaxsurv.data.preparing import prepare_for
from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.engine.row_scores import row_log_likelihoods
from jaxsurv.errors import DataError, each_warning_once, warn
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import Query, read_points
from jaxsurv.questions.concordance import ordered_pairs, share_of_pairs
from jaxsurv.questions.horizon import Horizon
from jaxsurv.questions.residuals import cumulative_hazard_at, some_draws


def score(parts: Parts, response: Any, data: Any, times: Any, weights: Any) -> pd.Series:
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
    own, draws, ages = parts.study, some_draws(parts), parts.study.ranking_ages
    query = Query("cumulative_hazard", ages, sample.x, np.zeros(len(sample.x)), pd.RangeIndex(len(sample.x)), True)

    def mean_risks(block: Query) -> np.ndarray:
        hazards = parts.family.curves(draws, block.x).between(block.ages, block.times)
        return np.stack([hazards.mean(axis=0), -np.expm1(-hazards).mean(axis=0)])

    keys = list(query.answer(mean_risks, 2, len(draws), len(draws) * parts.family.row_cost).sum(axis=2))
    if (named := parts.coefficients) and named.ratio and not sample.causes and not own.causes and keys[1].max() > 0:
        is_extreme = (keys[1] < 1e-12) | (keys[1] > len(ages) - 1e-12)
        columns = [own.design.names.index(name) for name in named.names]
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
