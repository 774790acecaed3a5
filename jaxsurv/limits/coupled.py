"""Draws of a hazard that was fitted together with others, because the same events may be its or theirs.

The data fix the sum of such hazards, and the others make up linearly for a change in one. A rare one's normal change is
in its logarithm, and would outgrow them without bound.
"""

from collections.abc import Callable

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.limits.bands import grown
from jaxsurv.limits.draws import lengths_for
from jaxsurv.limits.general import loadings_along
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.ridge import along_ridge

_STAYS = 128  # that stand for all
_LINEAR_FROM = 1.0  # see `bands.on_log_scale`


def shortened(own: Likelihood, changes: np.ndarray) -> np.ndarray:
    """Those of one hazard's parameters, so that the events which its rows expect rise no more than a band lets them."""
    estimate, expected = own.optimum.estimate, _expected_events(own)
    usual = expected(estimate[None])[0]
    slopes = loadings_along(np.eye(len(estimate)), estimate, Target(expected))

    def added(some: np.ndarray) -> np.ndarray:
        draws = own.fitted.displace(along_ridge(own.optimum.model, own.root, some))
        return (expected(draws) - usual).clip(0).sum(axis=1)

    with np.errstate(all="ignore"):
        logs = changes @ (slopes / usual)
        goals = np.where(logs.max(axis=1) > _LINEAR_FROM, (grown(np.abs(logs), _LINEAR_FROM) - 1) @ usual, 0)
    return changes * lengths_for(added, changes, goals, 1.0)


def _expected_events(own: Likelihood) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the cumulative hazards over an even selection of the rows, for each of some estimates."""
    sample = own.sample
    order = np.lexsort((*sample.x.T, sample.entry, sample.last))
    so_far = np.cumsum(sample.weights[order])
    rows = order[np.searchsorted(so_far, (np.arange(_STAYS) + 0.5) / _STAYS * so_far[-1])]
    ages = sample.entry[None, rows, None], sample.last[None, rows, None]
    return lambda estimates: own.fitted.own_curves(estimates, sample.x[rows]).between(*ages)[..., 0] + 1e-100
