"""What the parameters of a user's model are called."""

import math

import numpy as np

from jaxsurv.uncertainty.around_maximum import Likelihood

_NUDGE = 1e-3


def parameter_names(likelihood: Likelihood) -> list[str]:
    """An array as long as x takes the terms' names, as in `coef[treated]`, unless it is that long only by chance.

    Coefficients do nothing where x is 0. So beside such an array, one that does act there keeps its numbers.
    """
    layout, terms = likelihood.optimum.model.layout, likelihood.sample.design.names[1:]
    by_term, by_number = layout.names(terms), layout.names([])
    leaf = np.repeat(np.arange(len(layout.shapes)), [math.prod(shape) for shape in layout.shapes])
    candidates = np.unique(leaf[np.not_equal(by_term, by_number)])
    if len(candidates) < 2:
        return by_term
    acts = _acts_at_zero(likelihood, leaf == candidates[:, None])
    if acts.all():
        return by_term
    return np.where(np.isin(leaf, candidates[acts]), by_number, by_term).tolist()


def _acts_at_zero(likelihood: Likelihood, groups: np.ndarray) -> np.ndarray:
    """Whether each group of parameters moves the cumulative hazard of a unit whose covariates are all 0."""
    sample, estimate = likelihood.sample, likelihood.optimum.estimate
    nudged = np.vstack([estimate, estimate + _NUDGE * groups * np.sqrt(np.arange(1, len(estimate) + 1))])
    ages = np.quantile(sample.last, [0.5, 1])[None, None]
    cumulative = likelihood.fitted.curves(nudged, np.zeros_like(sample.x[:1])).between(np.zeros((1, 1, 1)), ages)
    return ~np.isclose(cumulative[1:], cumulative[0], rtol=1e-12, atol=0).all(axis=(1, 2))
