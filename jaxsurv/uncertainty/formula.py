"""Limits for step curves and their kin, from the standard error of the cumulative hazard."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.kinds import BAND_DRAWS, NORMAL_DRAWS, Resampled


@dataclass(frozen=True)
class HazardFormula:
    """A formula for the standard error of the cumulative hazard. The bootstrap serves all else.

    Attributes:
        errors: Gives the standard errors for a query, shape (1, rows, times).
        resampled: The bootstrap.
        serves: Whether the formula holds for a query.
        linear_from: See `bands.on_log_scale`.
    """

    errors: Callable[[Query], np.ndarray]
    resampled: Resampled
    serves: Callable[[Query], bool] = lambda query: True
    linear_from: float = np.inf

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        if target.query is None or not self._holds_for(target.query):
            return self.resampled.limits(target, level, simultaneous)
        if target.through:
            return bands.mapped(target.through[1], self.limits(target.through[0], level, simultaneous))
        estimate, errors = target.values(self.resampled.estimate[None]), self.errors(target.query)
        critical = bands.normal_critical(level)
        if simultaneous:
            critical = bands.critical_from_draws(target.values(self.draws(0)), estimate, errors, level)
        return bands.on_log_scale(estimate, critical * errors, self.linear_from)

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self.resampled.draws(seed)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return 1 if query is not None and self._holds_for(query) and not simultaneous else BAND_DRAWS

    def _holds_for(self, query: Query) -> bool:
        is_curve = query.what in ("survival", "cumulative_hazard")
        return is_curve and not self.resampled.sample.robust and self.serves(query)
