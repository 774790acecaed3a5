"""The ages between which the product-limit weights are sound. Outside them Stute's regression is completed."""

import numpy as np

from jaxsurv.data.sample import Sample

FEWEST_AT_RISK = 10
# A unit's weight is the inverse of its chance of being watched. These are the least chances, beside the usual one.
_LEAST_WATCHED, _LEAST_WATCHED_LATE = 1 / 4, 1 / 2


def sound_ages(sample: Sample) -> np.ndarray:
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
    top, final = np.argmax(np.where(failing > 0, units, 0).round(6)), np.flatnonzero(failing)[-1]
    is_enough = units >= min(FEWEST_AT_RISK, units[top]) - 1e-6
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
