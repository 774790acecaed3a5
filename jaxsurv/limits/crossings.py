"""The limits of a step curve's quantiles: the first ages at which its band reaches their levels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.queries import Query
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import StudyFacts

FAN = 400  # ages at which one round of the search looks


def first_crossings(
    limits_of: Callable[[Query], np.ndarray], study: StudyFacts, curve: Query, goals: np.ndarray, most: int = FAN
) -> np.ndarray:
    """Where the upper and the lower limit of a rising `curve` reach the `goals`, shape (2, rows, goals)."""
    ages = np.unique(np.r_[study.first_entry, study.exit_ages, curve.given])
    just_after = np.maximum(ages * (1 + TIE / 2), 1e-12 * ages[-1])
    crossed = []
    for rows in caps.blocks(len(curve.x), 1 if len(ages) <= most else 1 << 62):
        some = curve.take(np.arange(rows.start, rows.stop))
        low, high = np.full((2, len(some.x), len(goals)), -1), np.full((2, len(some.x), len(goals)), len(ages))
        while (is_open := high - low > 1).any():  # the limits rise, so each round narrows the ages that are left
            spans = np.unique(np.c_[low[is_open] + 1, high[is_open] - 1], axis=0)
            fan = np.linspace(spans[:, 0], spans[:, 1], min(most, np.diff(spans).max() + 1))
            tried = np.unique(fan.round().astype(int))
            reached = limits_of(replace(some, points=just_after[tried]))[::-1, :, :, None] >= goals
            high = np.minimum(high, np.where(reached, tried[:, None], len(ages)).min(axis=2))
            low = np.maximum(low, np.where(tried[:, None] < high[:, :, None], tried[:, None], -1).max(axis=2))
        crossed.append(np.r_[ages, np.inf][high])
    return np.maximum(np.concatenate(crossed, axis=1), curve.ages)
