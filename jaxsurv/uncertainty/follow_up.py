"""Whether follow-up is long enough for Stute's regression, which sees only the lifetimes that end within it."""

import numpy as np

from jaxsurv import core
from jaxsurv.data.sample import Sample
from jaxsurv.runtime.compiling import bucket, compiled, pad

LOW_WEIGHT = 0.8
MOST_MISSING = 0.75  # the missing weight times the root of the events: about the intercept's bias in standard errors
MOST_BIAS, MOST_SURE_BIAS = 0.4, 0.2  # of a slope, in standard errors
FIXED_END = 3  # units that outlast the last event; with fewer, the estimate of the bias tends to be too large


def is_cut_short(sample: Sample, total_weight: float, x: np.ndarray, pace: np.ndarray, errors: np.ndarray) -> bool:
    """Whether the bias is likely to matter beside the errors.

    `x` and `errors` are on the inner scale, and `pace` turns each row's times into the baseline's.
    """
    outlasting = sample.counts @ (~sample.failed & (sample.lower >= sample.lower[sample.failed].max()))
    if total_weight < LOW_WEIGHT or (1 - total_weight) * np.sqrt(sample.counts @ sample.failed) > MOST_MISSING:
        return True
    most = MOST_SURE_BIAS if outlasting >= FIXED_END else MOST_BIAS
    return bool(outlasting and (np.abs(cut_off_bias(sample, x, pace)) > most * errors)[1:].any())


def cut_off_bias(sample: Sample, x: np.ndarray, pace: np.ndarray) -> np.ndarray:
    """What least squares would be off by without the lifetimes past the last exit, if the fitted model were true."""
    exit, size = sample.lower * pace, bucket(len(x))
    ends = sample.failed | (exit == exit.max())  # the last residual takes the weight that is left
    sets = core.risk_sets(*(pad(values, size) for values in (sample.entry * pace, exit, ends)))
    order = np.argsort(exit)
    shares = compiled(core.stute_weights)(sets, pad(sample.weights, size, 0))[order]
    residuals = np.log(np.where(shares > 0, exit[order], 1))
    reached = np.searchsorted(exit[order], sample.lower.max() * pace, side="right")
    seen, moment = (np.r_[0, np.cumsum(part)][reached] for part in (shares, shares * (residuals - shares @ residuals)))
    design = np.column_stack([np.ones(len(x)), x])
    weighted = design.T * sample.weights
    return np.linalg.lstsq((weighted * seen) @ design, weighted @ moment)[0]
