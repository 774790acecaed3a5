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

    The search is in the logarithms of both, where a cumulative hazard is nearly straight.
    """
    from scipy.optimize.elementwise import find_root  # slow to import

    shape = np.broadcast_shapes(goals.shape, (*values.shape[:-1], 1))
    ages, values = (np.broadcast_to(each, (*shape[:-1], values.shape[-1])) for each in (ages, values))
    goals = np.broadcast_to(goals, shape)
    short, is_short = np.zeros(shape, int), np.ones(shape, bool)
    for column in range(values.shape[-1]):
        is_short &= values[..., column, None] < goals
        short += is_short
    ends = np.maximum(short - 1, 0), np.minimum(short, values.shape[-1] - 1)
    (low, high), (below, above) = ([np.take_along_axis(each, at, -1) for at in ends] for each in (ages, values))

    def miss(back: np.ndarray, places: np.ndarray) -> np.ndarray:
        """At log ages counted from the upper end. SciPy asks only for the open `places`, and `function` takes all."""
        is_low, is_high = back == starts.flat[places], back == 0
        reached = np.where(is_low, below.flat[places], above.flat[places])
        if (is_inside := ~is_low & ~is_high).any():
            asked = high.copy()
            asked.flat[places] *= np.exp(back)
            reached = np.where(is_inside, function(asked).flat[places], reached)
        return np.nan_to_num(np.log(np.maximum(reached, 0) / goals.flat[places]), nan=1e3, posinf=1e3, neginf=-1e3)

    with np.errstate(all="ignore"):
        starts = np.log(low / high)
        places = np.flatnonzero(starts < 0)
        tolerances = {"xatol": tolerance / 8, "fatol": tolerance}
        root = find_root(miss, (starts.flat[places], 0.0), args=(places,), tolerances=tolerances, maxiter=200)
    found = high.copy()
    found.flat[places] *= np.exp(np.where(np.abs(root.f_x) <= tolerance, root.x, root.bracket[1]))
    return np.where(short == values.shape[-1], np.inf, found)
