"""The range of curves that fit interval-censored data equally well."""

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.queries import Query


def unidentified_range(soonest: Curves, latest: Curves, block: Query) -> np.ndarray:
    """The lowest and the highest survival, from the curves with all mass at the left and at the right ends."""
    # Of the interval that holds the age survived, as much or as little as possible is yet to come.
    zero = np.zeros_like(block.ages)
    passed = soonest.between(zero, block.ages), latest.between(zero, block.ages)
    with np.errstate(invalid="ignore"):
        straddling = np.nan_to_num(passed[0] - passed[1], nan=0, posinf=np.inf)
        most = soonest.between(block.ages, block.times) + np.where(block.times > block.ages, straddling, 0)
        least = np.nan_to_num(latest.between(block.ages, block.times) - straddling, nan=0, posinf=np.inf)
    lowest = np.where(block.times > soonest.end() * (1 + TIE), 0, np.exp(-most))
    return np.concatenate([lowest, np.exp(-np.maximum(least, 0))])
