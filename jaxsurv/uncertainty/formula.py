"""Limits for step curves, from the standard error of the cumulative hazard."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.general_limits import BAND_DRAWS, Refinement, Resampled
from jaxsurv.uncertainty.linearized import Linearized


@dataclass(frozen=True)
class HazardFormula(Refinement):
    """A formula for the standard error of the cumulative hazard. `general` serves all else.

    Attributes:
        errors: Gives the standard errors for a query, shape (1, rows, times).
        general: The bootstrap, or the delta method over it.
    """

    errors: Callable[[Query], np.ndarray]
    general: Resampled | Linearized

    @property
    def resampled(self) -> Resampled:
        return self.general.resampled if isinstance(self.general, Linearized) else self.general

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        if target.plain is None or not self._holds_for(target.plain):
            return self.general.limits(target, level, simultaneous)
        if target.through:
            return bands.mapped(target.through[1], self.limits(target.through[0], level, simultaneous))
        estimate, errors = target.values(self.resampled.estimate[None]), self.errors(target.plain)
        critical = bands.normal_critical(level)
        if simultaneous:
            critical = bands.critical_from_draws(target.values(self.draws(0)), estimate, errors, level)
        return bands.on_log_scale(estimate, critical * errors, np.inf)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return 1 if query is not None and self._holds_for(query) and not simultaneous else BAND_DRAWS

    def _holds_for(self, query: Query) -> bool:
        is_curve = query.what in ("survival", "incidence", "cumulative_hazard")
        return is_curve and not self.resampled.sample.robust
