"""A steep early rise of a spline hazard that ends in a sharp bend, as where failures begin only after a lag.

A walk of one pace must be fast everywhere to take such a bend. It then follows the noise of the last ages, and goes on
as wildly past them. So a few early steps get a variance of their own, if the marginal likelihood is clearly for it.

After a lag, few failures leave the slope loose, and the rise that ends the lag is no sign of wear. So the slope is
then drawn towards 0.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import logsumexp

from jaxsurv.core.models import WALK_PRIOR
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.fit.penalties import Path
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.variance import square_root
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host

_EARLY = 0.6  # the reading of the clock by which the bend is over
_WIDTHS, _SDS = (2, 4), (4.0, 20.0)  # its steps, and the standard deviation of the slope's change in each
_CLEAR = 2.5  # the gain in log marginal likelihood that it must bring
_LAG_ODDS = 2.0  # the prior odds against a lag, for each period of its length
_FEW = 100  # failures, below which they leave the slope loose
_RESTRAINT = 0.25  # after a lag the slope itself varies twice as much as its walk
_SHAPES = np.geomspace(0.3, 10, 30)[:, None]  # of the Weibulls by which a lag is judged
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
    counts = sample.weights / optimum.unit_weight  # of independent units
    if lag := _end_of_lag(sample, counts):
        ends = np.searchsorted(kernel.log_ages[1:-1], np.log([lag / optimum.scaling.unit])).clip(max=len(steps) - 1)
    if not (path.is_averaged and (lag or path.log_penalty < WALK_PRIOR[0]) and len(ends) and len(steps)):
        return None
    penalties = np.exp(path.table.index.to_numpy())
    places = np.arange(len(steps))
    windows = [sd**2 * ((places <= end) & (places > end - width)) for end, width, sd in product(ends, _WIDTHS, _SDS)]
    bends = np.array([0 * steps, *windows])
    variances = steps / penalties[:, None] + bends[:, None]
    scores = -(((np.log(penalties) - WALK_PRIOR[0]) / WALK_PRIOR[1]) ** 2) / 2
    for stratum in range(layout.strata):
        scores = scores + _log_marginal(optimum, layout.baseline_of(stratum).start, variances)
    bend, best = np.unravel_index(scores[1:].argmax(), scores[1:].shape)
    if not (lag or scores[1:].max() > scores[0].max() + _CLEAR):
        return None
    # A spline overshoots such a bend, so the step after it is freed too.
    freed = np.maximum(windows[bend], np.r_[0, windows[bend][:-1]])
    is_loose = lag and counts[sample.failed].sum() < _FEW
    is_early = not freed[(kernel.spline.size - 1) // 2 :].any()  # the restraint acts on the middle slope
    restraint = _RESTRAINT if is_loose and is_early else 0.0
    return replace(kernel, steps=steps + _AMPLE * freed * penalties[best], restraint=restraint)


def _end_of_lag(sample: Sample, counts: np.ndarray) -> float:
    """The end of the first period with failures, if the periods before it were too quiet for ageing; or else 0.

    A quadratic understates what a time without failures shows. So a Weibull from new is set against one that starts
    with that period, each with a flat prior on its log rate and log shape. Tied exact times count as whole periods.
    """
    failed, tied = sample.failed, np.unique(sample.lower[sample.exact])
    if sample.truncation is not None or (len(tied) and (len(tied) < 2 or counts[sample.upper == tied[0]].sum() < 2)):
        return 0.0
    lower = np.maximum(sample.lower - (np.diff(tied).min() * sample.exact if len(tied) else 0), sample.entry)
    start, last = lower[failed].min(), sample.last.max()
    if not sample.entry.min() + TIE * last < start < sample.upper.min():
        return 0.0
    exits = np.where(failed, (lower + sample.upper) / 2, lower)
    chances = (sample.upper[failed] / last) ** _SHAPES - (lower[failed] / last) ** _SHAPES
    seen = np.log(chances.clip(1e-300)) @ counts[failed]

    def log_marginal(since: float) -> float:
        opened, closed = ((np.maximum(ages, since) / last) ** _SHAPES @ counts for ages in (sample.entry, exits))
        return logsumexp(seen - counts[failed].sum() * np.log(closed - opened))

    end = float(sample.upper.min())
    odds = _LAG_ODDS * max(start / (end - start), 1)
    return end if log_marginal(start) > log_marginal(0) + np.log(odds) else 0.0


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
