"""The first age at which a rising function of age reaches a goal, for many functions at once."""

from collections.abc import Callable

import numpy as np

FAR = np.exp([1, 2, 3, 5, 8, 14, 25, 50, 100, 230.0])
"""Factors by which a search goes out from the ages of the data, either way."""


def first_reaching(
    function: Callable[[np.ndarray], np.ndarray],
    goals: np.ndarray,
    ages: np.ndarray,
    values: np.ndarray,
    tolerance: float = 1e-13,
) -> np.ndarray:
    """Infinite where no age does. The function has `values` at rising `ages`, and `goals` has a last axis of its own.

    The steps are secants in the logarithms, where a cumulative hazard is nearly straight, or else bisections.
    """
    shape = np.broadcast_shapes(goals.shape, (*values.shape[:-1], 1))
    ages, values = (np.broadcast_to(each, (*shape[:-1], values.shape[-1])) for each in (ages, values))
    goals = np.broadcast_to(goals, shape)
    short, is_short = np.zeros(shape, int), np.ones(shape, bool)
    for column in range(values.shape[-1]):
        is_short &= values[..., column, None] < goals
        short += is_short
    ends = np.maximum(short - 1, 0), np.minimum(short, values.shape[-1] - 1)
    (low, high), (below, above) = ([np.take_along_axis(each, at, -1) for at in ends] for each in (ages, values))
    with np.errstate(all="ignore"):
        below, above = np.log(np.maximum(below, 0) / goals), np.log(above / goals)
        side, width, is_met = np.zeros(shape), np.full(shape, np.inf), np.abs(above) < tolerance
        for step in range(200):
            span = np.log(high / low)
            if not (is_open := (span > tolerance / 8) & ~is_met).any():
                break
            share = below / (below - above)
            is_slow = (span > width / 2) & (step % 4 == 3)
            width = span if step % 4 == 3 else width
            middle = np.where(
                is_open, low * np.exp(span * np.where((share > 0) & (share < 1) & ~is_slow, share, 0.5)), high
            )
            miss = np.log(np.maximum(function(middle), 0) / goals)
            rises, falls = is_open & (miss <= -tolerance), is_open & ~(miss <= -tolerance)
            is_met |= is_open & (np.abs(miss) < tolerance)
            # An end that stays twice counts for less, as Anderson and Björck have it.
            damping = 1 - miss / np.where(rises, below, above)
            damping = np.where(damping > 0, damping, 0.5)
            below = np.where(rises, miss, np.where(falls & (side < 0), below * damping, below))
            above = np.where(falls, miss, np.where(rises & (side > 0), above * damping, above))
            low, high, side = np.where(rises, middle, low), np.where(falls, middle, high), np.where(rises, 1, -1)
    return np.where(short == values.shape[-1], np.inf, high)
