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

    rank, sums, place = rank.astype(np.int32), np.zeros(len(rank)), np.arange(len(rank), dtype=np.int32)
    for bit in reversed(range(int(rank.max()).bit_length())):
        is_high = rank & (1 << bit) > 0
        sums += partners(~(is_high | asks), is_high & asks, rank >> (bit + 1))
        order = np.argsort(is_high, kind="stable")
        rank, values, asks, sums, place = rank[order], values[order], asks[order], sums[order], place[order]
    return np.bincount(place, sums + partners(~asks, asks, rank) / 2)
