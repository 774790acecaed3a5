"""The bootstrap of a kernel-smoothed curve, made to allow for its bias and for windows without an event."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsurv.prediction.family import Target
from jaxsurv.uncertainty.binomial_size import AtRisk
from jaxsurv.uncertainty.general_limits import Refinement, Resampled

UNDERSMOOTH = 0.5  # the share of the bandwidth that replicates use, which leaves them a quarter of the bias


@dataclass(frozen=True)
class EmptyWindows(Refinement):
    """Where no event is within a bandwidth, every replicate's hazard is 0. Its upper limit is then Poisson's.

    Attributes:
        general: The bootstrap.
        at_risk: The units at risk.
        bandwidth: Gives that of each encoded row.
    """

    general: Resampled
    at_risk: AtRisk
    bandwidth: Callable[[np.ndarray], np.ndarray]

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band, query = self.general.limits(target, level, simultaneous), target.plain
        if query is not None and query.what in ("hazard", "density") and (empty := band[2] == 0).any():
            lived = self.at_risk(query) * 2 * self.bandwidth(query.x)[:, None]
            with np.errstate(divide="ignore"):
                band[2] = np.where(empty, -np.log((1 - level) / 2) / lived, band[2])
        return band
