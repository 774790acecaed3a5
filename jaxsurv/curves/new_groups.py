"""Units of one new group, such as a planned lot, share a random effect. It does not average out among them."""

from typing import NamedTuple

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.failures import LOST, Forecaster


class NewGroups(NamedTuple):
    """Those of one random term among a fleet's rows.

    Attributes:
        numbers: Each row's, or -1 if its group is known or has no name.
        x: The encoded rows, with a known group in every other term.
    """

    numbers: np.ndarray
    x: np.ndarray


def shared_factors(forecaster: Forecaster, groups: NewGroups, members: list[np.ndarray], futures: int) -> np.ndarray:
    """What the effects multiply the failures of each set of `members` by, for each future and period.

    Each multiplies its group's hazard by a lognormal with a mean of 1. The futures take the draws in turn.
    """
    fleet, draws = forecaster.fleet, forecaster.draws
    cumulative = fleet.counts[:, None] * forecaster.outlook.mean
    periods = np.diff(cumulative, prepend=0)
    names, first, numbers = np.unique(groups.numbers, return_index=True, return_inverse=True)
    sizes = np.bincount(numbers, fleet.counts)
    shared = np.flatnonzero((names >= 0) & (sizes > 1))
    changes = np.zeros((len(members), futures, periods.shape[1]))

    def by_group(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        return np.column_stack([np.bincount(numbers[rows], each, len(names)) for each in values[rows].T])

    means = by_group(cumulative, slice(None)) / sizes[:, None].clip(1e-300)
    expected = [by_group(periods, rows) for rows in members]
    for block in caps.blocks(len(shared), futures * (32 + periods.shape[1])):
        some = shared[block]
        ages = fleet.reached[:, first[some], -1:]
        dispersion = forecaster.family.curves(draws, groups.x[first[some]]).dispersion(ages).clip(0, 1e12)
        # A unit's own effect is in its futures already.
        variance = np.resize(np.log1p(dispersion * (1 - 1 / sizes[some, None])), (futures, len(some), 1))
        factors = forecaster.rng.lognormal(-variance / 2, np.sqrt(variance)) + 0 * means[some]
        if forecaster.fate == LOST:  # no more can fail than there are
            risks = -np.diff((1 - means[some]).clip(0) ** factors, prepend=1)
            factors = (risks + 1e-100) / (risks.mean(axis=0) + 1e-100)
        changes += [((factors - 1) * each[some]).sum(axis=1) for each in expected]
    return 1 + changes / np.array([each.sum(axis=0) for each in expected])[:, None].clip(1e-100)
