"""Classes of units whose predictors are nearly the same, for work that would be too slow unit by unit."""

import numpy as np

from jaxsurv.data.merging import distinct_rows

_FINEST, _COARSEST = 0.01, 0.4  # the width of a class, in log hazard


def pool(
    x: np.ndarray, weights: np.ndarray, features: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each class's mean of `x` and its weight, and the class of each unit. There are `most`, if that is precise enough.

    `features` are as `CurveFamily.features` gives them. Since predictors are linear in `x`, a class at its mean moves
    with the coefficients as its units do.
    """
    width = _FINEST
    while len((cells := distinct_rows(list(np.round(features / width).T)))[0]) > most and width < _COARSEST:
        width *= 1.4
    first, member = cells
    totals, deviations = np.bincount(member, weights), x - x[first][member]  # so that a stratum's number stays whole
    means = np.array([np.bincount(member, weights * column) for column in deviations.T]) / totals
    return x[first] + means.T, totals, member
