"""Whether an AFT model expects about as many failures of each kind of unit as it has.

A proportional hazards model does so by its score equations. An AFT model can only stretch time, and where a covariate
changes the share that ever fails, a flexible error lets its effect shrink to almost none, with narrow limits.
"""

import numpy as np

from jaxsurv.data.cautions import levels_of
from jaxsurv.data.sample import Sample
from jaxsurv.parts import Parts
from jaxsurv.questions.residuals import expected_events

_MOST_ROWS = 50_000
_LEAST_RATIO, _LEAST_Z = 1.4, 4  # so that neither chance nor a slight misfit gives a note


def lack_of_fit_notes(parts: Parts) -> list[str]:
    """A note on the units that the model fits worst, if it is far off for them."""
    if not _may_miss(parts):
        return []
    sample = parts.sample
    if len(sample.x) > _MOST_ROWS:
        sample = sample.take(np.arange(0, len(sample.x), 1 + len(sample.x) // _MOST_ROWS))
    subsets, units = _subsets(sample), sample.weights * sample.counts.sum() / sample.weights.sum()
    if not subsets:
        return []
    both = units * np.array([sample.failed, expected_events(parts, sample)])
    observed, expected = np.array([both @ rows for rows in subsets.values()]).T
    is_far = np.maximum(observed, expected) > _LEAST_RATIO * np.minimum(observed, expected)
    z = np.where(is_far, 2 * np.abs(np.sqrt(observed) - np.sqrt(expected)), 0)
    if not z[worst := z.argmax()] > _LEAST_Z:
        return []
    return [
        f"The units with {list(subsets)[worst]} have {observed[worst] / expected[worst]:.2g} times the failures that "
        "this model expects, so its curves and time ratios mislead. The covariates do not just stretch time. Compare "
        "with kaplan_meier or turnbull, and try spline_hazard, s() for a curved effect, scale=, or those covariates "
        "in cure=."
    ]


def _may_miss(parts: Parts) -> bool:
    """Whether it is an AFT model other than the Weibull, with all its rows at hand and nothing else to blame."""
    assert parts.likelihood
    optimum = parts.likelihood.optimum
    kernel = getattr(optimum.model, "kernel", None)
    if kernel is None or kernel.predictors[0] != "location" or optimum.is_partial or optimum.is_shrunk:
        return False
    return getattr(kernel, "family", "") not in ("weibull", "exponential") and parts.sample.truncation is None


def _subsets(sample: Sample) -> dict[str, np.ndarray]:
    """Each category, and the lowest and highest quarter of each measurement."""
    subsets = levels_of(sample)
    for term, columns in sample.design.terms.items():
        if len(columns) == 1 and len(np.unique(values := sample.x[:, columns[0]])) > 2:
            low, high = np.quantile(values, [0.25, 0.75], weights=sample.weights, method="inverted_cdf")
            subsets |= {f"{term} up to {low:.4g}": values <= low, f"{term} from {high:.4g}": values >= high}
    return subsets
