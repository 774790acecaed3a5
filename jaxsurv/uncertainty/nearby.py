"""The rows behind a kernel estimate's band, weighted so that smoothing leaves little bias."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jaxsurv.data.sample import Sample
from jaxsurv.uncertainty.turnbull_ratio import Ratio

_SLACK = 0.02  # how far from the point the weights may be centred, in bandwidths, for each bandwidth that they move
_LEAST_WEIGHT = 1e-4  # of the largest


def local_ratio(sample: Sample, nearness: np.ndarray, offsets: np.ndarray) -> Ratio:
    """The likelihood near a point, from the rows' kernel weights and their offsets from it in bandwidths.

    The weights are squared, which about halves the bias from the curves' bending. They are then tilted until they
    centre on the point, which removes the bias from having more units on one side of it.
    """
    near = np.flatnonzero(nearness**2 > 0)
    each = _centred(np.log(sample.weights[near]) + 2 * np.log(nearness[near]), offsets[near]) / sample.counts[near]
    kept = each > _LEAST_WEIGHT * each.max()
    rows, each = near[kept], each[kept]
    counts, weights = sample.counts[rows], np.zeros(len(nearness))
    # So scaled, the weights make the score's variance equal the information, as in a true likelihood.
    weights[rows] = counts * each * (counts @ each) / (counts @ each**2)
    return Ratio.of(replace(sample, weights=weights), rows)


def _centred(log_weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The weights times exp(offsets @ tilt), with the tilt that brings their mean offset close to 0."""
    tilt = np.zeros(offsets.shape[1])
    for _ in range(50):
        shares = softmax(log_weights + offsets @ tilt)
        mean = shares @ offsets
        spread = (offsets.T * shares) @ offsets - np.outer(mean, mean)
        step = np.linalg.solve(spread + _SLACK * np.eye(len(tilt)), mean + _SLACK * tilt)
        if (length := np.linalg.norm(step)) < 1e-9:
            break
        tilt -= step / max(length, 1)
    return shares
