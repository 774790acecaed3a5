"""Among the pairs of units whose order is known, the share in which the riskier one failed first."""

import numpy as np

from jaxsurv.data.sample import Sample
from jaxsurv.questions.horizon import Horizon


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
        rows, factors = np.lexsort([~is_case, sample.lower]), Horizon(sample, np.inf).inverse_chances
        present, asking = (sample.failed & ~is_case) * factors, is_case / factors
        pairs += _count(rows, present[rows], asking[rows], rank, sample.weights)
    return pairs


def share_of_pairs(sample: Sample, pairs: np.ndarray) -> tuple[float, np.ndarray]:
    """The concordant share, and its derivative by each distinct row's weight. Both are NaN without any pair."""
    concordant, total = pairs @ sample.weights / 2
    total = total if total > 1e-9 * sample.weights.min() ** 2 else np.nan
    return concordant / total, (pairs[0] - concordant / total * pairs[1]) / total


def _count(
    rows: np.ndarray, present: np.ndarray, asking: np.ndarray, rank: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each entry that is `asking` pairs with those `present` before it. The entries belong to these `rows`."""
    rank, before, after = rank[rows], present * weights[rows], (asking * weights[rows])[::-1]
    concordant = asking * _lower_before(rank, before) + present * _lower_before(rank.max() - rank[::-1], after)[::-1]
    total = asking * np.cumsum(before) + present * np.cumsum(after)[::-1]
    return np.array([np.bincount(rows, each, len(weights)) for each in (concordant, total)])


def _lower_before(rank: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each entry, the sum of the values so far that have a lower rank, and half of those with its own.

    It takes one pass for each bit of the ranks, among the entries that agree in all higher bits.
    """

    def running(values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        total, first = np.cumsum(values), np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
        return total - np.repeat(total[first] - values[first], np.diff(first, append=len(keys)))

    sums, place = np.zeros(len(rank)), np.arange(len(rank))
    for bit in reversed(range(int(rank.max()).bit_length())):
        is_high = rank & (1 << bit) > 0
        sums += is_high * running(values * ~is_high, rank >> (bit + 1))
        order = np.r_[np.flatnonzero(~is_high), np.flatnonzero(is_high)]
        rank, values, sums, place = rank[order], values[order], sums[order], place[order]
    return np.bincount(place, sums + running(values, rank) / 2)
