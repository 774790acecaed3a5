"""A steep early rise of a spline hazard that ends in a sharp bend, as where failures begin only after a lag.

A walk of one pace must be fast everywhere to take such a bend. It then follows the noise of the last ages, and goes on
as wildly past them. So a few early steps get a variance of their own, if the marginal likelihood is clearly for it.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from jaxsurv.core.models import WALK_PRIOR
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.fit.penalties import Path
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.variance import square_root
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host

_EARLY = 0.6  # the reading of the clock by which the bend is over
_WIDTHS, _SDS = (2, 4), (4.0, 20.0)  # its steps, and the standard deviation of the slope's change in each
_CLEAR = 2.5  # the gain in log marginal likelihood that it must bring
_AT_ONCE, _SHARE_AT_ONCE = 5, 0.05  # the failures at the first age with any, from which a start is abrupt
_AMPLE = 30  # times the bend's variance, which shrinks with the others' and must not hold the penalty down


@on_host()
def with_onset(sample: Sample, optimum: Optimum, path: Path) -> AgeingHazard | None:
    """The fit's kernel with longer steps at the bend; None if it has none, or the penalty was not left to the data."""
    kernel, layout = optimum.model.kernel, optimum.model.layout
    if not isinstance(kernel, AgeingHazard) or kernel.has_onset or kernel.restraint or path.failure:
        return None
    steps = np.asarray(kernel.steps)
    slopes = optimum.model.baselines(optimum.estimate)[:, 1 : kernel.spline.size].mean(axis=0)
    slopes = -slopes if kernel.shape == "decreasing" else slopes
    steepest = np.maximum.accumulate(slopes)[:-1]
    ends = np.flatnonzero((steps.cumsum() < _EARLY) & (steepest > np.maximum(slopes[1:], 0) + 1))
    if not (path.is_averaged and path.log_penalty < WALK_PRIOR[0] and len(ends)):
        return None
    penalties = np.exp(path.table.index.to_numpy())
    places = np.arange(len(steps))
    windows = [sd**2 * ((places <= end) & (places > end - width)) for end, width, sd in product(ends, _WIDTHS, _SDS)]
    bends = np.array([0 * steps, *windows])
    variances = steps / penalties[:, None] + bends[:, None]
    scores = -(((np.log(penalties) - WALK_PRIOR[0]) / WALK_PRIOR[1]) ** 2) / 2
    for stratum in range(layout.strata):
        scores = scores + _log_marginal(optimum, layout.baseline_of(stratum).start, variances)
    bend, best = np.unravel_index(scores.argmax(), scores.shape)
    if not scores[bend, best] > scores[0].max() + (0 if _starts_abruptly(sample) else _CLEAR):
        return None
    # A spline overshoots such a bend, so the step after it is freed too.
    freed = np.maximum(bends[bend], np.r_[0, bends[bend, :-1]])
    return replace(kernel, steps=steps + _AMPLE * freed * penalties[best])


def _starts_abruptly(sample: Sample) -> bool:
    """Whether many fail together after a time in which none did. A quadratic understates what such a time shows."""
    first = sample.upper == sample.upper.min()
    count = sample.counts[first].sum()
    is_late = (sample.lower[first] > sample.entry.min()).all()
    return bool(is_late and count >= max(_AT_ONCE, _SHARE_AT_ONCE * sample.counts[sample.failed].sum()))


def _log_marginal(optimum: Optimum, start: int, variances: np.ndarray) -> np.ndarray:
    """Of one baseline under these variances of its steps, if the likelihood is quadratic around the fit."""
    kernel = optimum.model.kernel
    size = kernel.spline.size
    own = slice(start, start + size)
    changes = np.diff(np.eye(size)[1:], axis=0)
    root = square_root(optimum.information[own, own] / optimum.unit_weight)
    information = root @ root.T
    fitted = optimum.penalty / optimum.unit_weight * (changes.T / kernel.steps) @ changes
    pull = (information + fitted) @ optimum.estimate[own]
    precisions = information + (changes.T / variances[..., None, :]) @ changes
    fit = np.linalg.solve(precisions, pull) @ pull
    return (fit - np.linalg.slogdet(precisions)[1] - np.log(variances).sum(axis=-1)) / 2
