"""Limits for the incidence of one cause in a step estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.prediction.cause_steps import CauseSteps
from jaxsurv.prediction.family import CurveFamily, Target
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.binomial_size import AtRisk
from jaxsurv.uncertainty.differences import Scale, from_own_limits
from jaxsurv.uncertainty.general_limits import Refinement, Uncertainty


def incidence_errors(steps: CauseSteps, at_risk: np.ndarray, cause: int, given: float, times: np.ndarray) -> np.ndarray:
    """The standard errors of an Aalen-Johansen incidence, when the risk set divides multinomially at each age.

    A failure of this cause raises the incidence at once. Any failure takes away from all that comes later.
    """
    alive, own, failing = steps.alive_before(given)[0], steps.chance(cause)[0], -np.expm1(-steps.total[0])
    so_far = np.cumsum(alive * own)
    at_once, mixed = alive**2 * own * (1 - own) / at_risk, alive * own / at_risk
    later = (alive > 0) * failing / np.where(failing < 1, 1 - failing, np.inf) / at_risk
    # The variance is a sum over ages of a quadratic in the incidence that is still to come.
    terms = [at_once + 2 * mixed * so_far + later * so_far**2, -2 * (mixed + later * so_far), later]
    column = np.searchsorted(steps.times * (1 - TIE), times, side="right")
    constant, linear, square = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))[:, column]
    incidence = np.r_[0, so_far][column]
    return np.sqrt(np.maximum(constant + incidence * (linear + incidence * square), 0))


@dataclass(frozen=True)
class IncidenceLimits(Refinement):
    """Limits on the complementary log-log scale, and a binomial bound where there has been no event.

    Attributes:
        estimate: The fit's.
        family: The cause's curves.
        general: Serves all other targets, and the incidence where there is no formula.
        at_risk: Gives the number at risk, for the bound where there has been no event.
        errors: Gives the standard errors of the incidence, shape (rows, times), if there is a formula.
        are_independent: Whether two rows' curves rest on different units.
    """

    estimate: np.ndarray
    family: CurveFamily
    general: Uncertainty
    at_risk: AtRisk
    errors: Callable[[Query], np.ndarray] | None = None
    are_independent: bool = False

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        if self.are_independent and a.plain and b.plain:
            return from_own_limits(self.limits, a, b, scale, level, simultaneous)
        return self.general.difference(a, b, scale, level, simultaneous)

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.plain
        if query is not None and self.errors and self._has_formula(query, simultaneous):
            incidence = target.values(self.estimate[None])
            with np.errstate(divide="ignore", invalid="ignore"):
                margin = bands.normal_critical(level) * self.errors(query) / (1 - incidence)
                band = -np.expm1(-bands.on_log_scale(-np.log1p(-incidence), margin, np.inf))
        else:
            band = self.general.limits(target, level, simultaneous)
        if query is not None and query.what in ("incidence", "cumulative_hazard", "time_lost"):
            self._open_ends(band, query, level)
        return band

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return 1 if query and self._has_formula(query, simultaneous) else self.general.size(query, simultaneous)

    def _has_formula(self, query: Query, simultaneous: bool) -> bool:
        return self.errors is not None and query.what == "incidence" and not simultaneous

    def _open_ends(self, band: np.ndarray, query: Query, level: float) -> None:
        """Give width to the limits of an estimate of 0, and of an incidence of 1."""
        is_zero, is_one = band[0] == 0, (band[0] == 1) & (query.what == "incidence")
        if not (is_zero | is_one).any():
            return
        curves, tail = self.family.curves(self.estimate[None], query.x), (1 - level) / 2
        with np.errstate(divide="ignore"):
            most = -np.log(tail) / self.at_risk(query)
        if query.what != "cumulative_hazard":
            before = np.maximum(np.minimum(query.times, curves.end()) * (1 - 3 * TIE), query.ages)
            alive = curves.alive(query.ages, before)[0]
            most = -np.expm1(-most * np.where(alive > 0, alive, 1))
            most = most * (query.times - query.ages)[0] if query.what == "time_lost" else most
        band[2] = np.where(is_zero, np.maximum(band[2], most), band[2])
        for row in np.flatnonzero(is_one.any(axis=1)):
            alone = query.take(np.array([row]))
            first = self.family.curves(self.estimate[None], alone.x).inverse(alone.ages, np.full((1, 1, 1), 1e-300))
            units = self.at_risk(replace(alone, points=first[0, 0])).item()
            band[1, row, is_one[row]] = np.minimum(band[1, row, is_one[row]], tail ** (1 / units) if units else 0)
