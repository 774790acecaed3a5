"""Keeping a spline hazard's normal draws from a spike before the first visit.

Visit data bound only the sum of the hazard before the first visit, and leave its slope there to the prior. That sum
grows explosively as the slope falls, which the normal approximation does not see. So where the early hazard falls, some
draws would have most units fail at once, though the data rule that out.
"""

from collections.abc import Callable

import numpy as np

from jaxsurv.core.ageing import AgeingHazard
from jaxsurv.core.stratified import as_stratified
from jaxsurv.data.sample import Sample
from jaxsurv.prediction.curves import Curves
from jaxsurv.runtime.problem import Optimum

_UNITS = 8  # whose curves are looked at
_STEP = 1e-4


def may_spike(sample: Sample, found: Optimum) -> bool:
    is_ageing = isinstance(as_stratified(found.model).baseline, AgeingHazard)
    return is_ageing and not found.is_partial and bool((sample.bounded & (sample.lower == 0)).any())


def without_spikes(
    sample: Sample,
    curves: Callable[[np.ndarray, np.ndarray], Curves],
    estimate: np.ndarray,
    root: np.ndarray,
    changes: np.ndarray,
) -> np.ndarray:
    """The same changes of the estimate, but with those that make a spike reversed, which leaves them as likely.

    A spike puts the log cumulative hazard at a middle age more than a standard error above its linear approximation.
    """
    early = sample.x[sample.bounded & (sample.lower == 0)]
    x = early[np.linspace(0, len(early) - 1, _UNITS).round().astype(int)]
    age = np.full((1, 1, 1), np.median(sample.upper[sample.failed]))

    def rise(steps: np.ndarray) -> np.ndarray:
        spent = np.log(curves(estimate + np.r_[0 * steps[:1], steps], x).between(0 * age, age))
        return spent[1:] - spent[0]

    def excess(steps: np.ndarray) -> np.ndarray:
        return np.nan_to_num((rise(steps) - rise(_STEP * steps) / _STEP) / errors).max(axis=1)

    with np.errstate(all="ignore"):
        errors = np.linalg.norm(rise(_STEP * root.T), axis=0) / _STEP
        return np.where(excess(changes) > np.maximum(excess(-changes), 1), -changes, changes)
