"""The ages between which Stute's product-limit weights can be trusted."""

import numpy as np
from scipy.special import chdtrc

from jaxsurv.core.risk_sets import sum_ranges
from jaxsurv.fit.variance import sandwich_filling
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host

_FEWEST_AT_RISK = 10
# A unit's weight is the inverse of its chance of being watched. These are the least chances, beside the usual one.
_LEAST_WATCHED, _LEAST_WATCHED_LATE = 1 / 4, 1 / 2
_LEVEL = 0.05  # of each test of dependence. A false alarm does no harm, since the estimate holds without the weights


def sound_ages(sample: Sample, x: np.ndarray) -> np.ndarray:
    """The first and the last of them. Both are 0 if censoring or entry depends on the whitened covariates `x`."""
    ages = _well_watched(sample)
    return np.zeros(2) if x.shape[1] and _depends(sample, x, *ages) else ages


def _well_watched(sample: Sample) -> np.ndarray:
    """The stretch around the largest risk set in which ten units are at risk, and none stands for many.

    It ends by the last event. If that ends the follow-up too, with no weight grown large, nothing is left to complete.
    """
    ages = np.unique(np.r_[0, sample.entry, sample.lower])
    entered, left = np.searchsorted(ages, sample.entry), np.searchsorted(ages, sample.lower)

    def at_risk(amounts: np.ndarray) -> np.ndarray:
        """From the age before up to each age."""
        changes = np.bincount(left, amounts, len(ages)) - np.bincount(entered, amounts, len(ages))
        return np.cumsum(changes[::-1])[::-1]

    units, weight = at_risk(sample.counts), at_risk(sample.weights)
    failing = np.bincount(left, sample.weights * sample.failed, len(ages))
    top = np.argmax(np.where(failing > 0, units, 0).round(6))
    final = np.flatnonzero(failing)[-1]
    is_enough = units >= min(_FEWEST_AT_RISK, units[top]) - 1e-6
    has_survivors = weight > failing * (1 + 1e-9) + 1e-12 * weight[top]
    is_counted = has_survivors & (is_enough | (np.arange(len(ages)) > top))
    hazard = np.divide(failing, weight, out=np.zeros(len(ages)), where=is_counted)
    watched = weight / np.cumprod(np.r_[1, 1 - hazard[:-1]])
    watched = (watched / watched[top]).round(9)

    is_sound = is_enough & (watched >= _LEAST_WATCHED)
    first = np.flatnonzero(~is_sound[:top])[-1]
    is_total = final == len(ages) - 1 and not has_survivors[final] and has_survivors[top:final].all()
    if is_total and watched[top:].min() >= _LEAST_WATCHED:
        return ages[[first, final]]
    is_sound = is_enough & (watched >= _LEAST_WATCHED_LATE)
    last = top + np.argmin(np.r_[is_sound[top:], False]) - 1
    return ages[[first, min(last, final)]]


def _depends(sample: Sample, x: np.ndarray, first: float, last: float) -> bool:
    """Whether those who are censored or enter between two ages differ from the others then at risk.

    The weights let the ones stand for the others. Score tests look for a difference in the covariates, for one
    that changes with age, and for one in their distance from the mean.
    """
    columns = np.vstack([np.ones(len(x)), x.T, (x**2).sum(axis=1)])
    # At a tie failures come first, then censorings, then entries. Each is at risk on [begins, ends).
    after_entry, after_exit = np.nextafter(sample.entry, np.inf), np.nextafter(sample.lower, np.inf)
    for times, begins, ends in (
        (np.where(sample.failed, 0, sample.lower), after_entry, np.where(sample.failed, sample.lower, after_exit)),
        (sample.entry, sample.entry, sample.lower),
    ):
        rows = np.flatnonzero((times > first) & (times < last))
        if not len(rows):
            continue
        ages, at = np.unique(times[rows], return_inverse=True)
        start, stop = np.searchsorted(ages, [begins, ends])
        with on_host():
            totals = sum_ranges(start, stop, columns * sample.weights, len(ages))
        differences = (columns[1:, rows] - (totals[1:] / totals[0])[:, at]).T
        weights = np.bincount(at, sample.weights[rows])
        clock = ((weights.cumsum() - weights / 2) / weights.sum() - 0.5)[at, None]
        for scores in (differences[:, :-1], differences[:, :-1] * clock, differences[:, -1:]):
            values, vectors = np.linalg.eigh(sandwich_filling(sample, [(rows, scores)]))
            real = values > 1e-9 * (sample.weights**2 / sample.counts)[rows].sum()
            statistic = ((sample.weights[rows] @ scores @ vectors[:, real]) ** 2 / values[real]).sum()
            if real.any() and chdtrc(real.sum(), statistic) < _LEVEL:
                return True
    return False
