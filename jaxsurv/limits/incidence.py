"""Limits for the incidence of a cause, by steps. One less it falls as a survival does, and gets the same band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxsurv.curves.causes import CauseSteps, Spared
from jaxsurv.curves.family import CurveFamily, Target
from jaxsurv.curves.queries import Query
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import StudyFacts
from jaxsurv.limits.crossings import first_crossings
from jaxsurv.limits.general import Uncertainty
from jaxsurv.limits.linearized import Linearized
from jaxsurv.limits.monotone import CurveLimits, level_of_each
from jaxsurv.limits.steps import AtRisk, StepBand

_NARROW_FAN = 64  # ages in a round of the search for a quantile's limits, where each costs a derivative of its own


def at_outset(
    study: StudyFacts, estimate: np.ndarray, family: CurveFamily, at_risk: AtRisk, query: Query
) -> np.ndarray:
    """The units behind an incidence: those `at_risk`, and as many as the other causes have taken from them.

    If all enter late, newcomers make up for those, and they do not count.
    """
    if study.first_entry > 0:
        return at_risk(query)
    curves = family.curves(estimate[None], query.x)
    before = np.maximum(np.minimum(query.times, curves.end()) * (1 - 3 * TIE), query.ages)
    alive = curves.alive(query.ages, before)[0]
    return at_risk(query) / np.where(alive > 0, alive, 1)


def incidence_errors(steps: CauseSteps, at_risk: np.ndarray, cause: int, given: float, times: np.ndarray) -> np.ndarray:
    """The standard errors of an Aalen-Johansen incidence, when the risk set divides multinomially at each age.

    A failure of this cause raises the incidence at once. Any failure takes away from all that comes later.
    """
    alive = steps.alive_before(given)[0]
    chance = steps.chance(cause)[0]
    failing = -np.expm1(-steps.total[0])
    so_far = np.cumsum(alive * chance)
    at_once, mixed = alive**2 * chance * (1 - chance) / at_risk, alive * chance / at_risk
    later = (alive > 0) * failing / np.where(failing < 1, 1 - failing, np.inf) / at_risk
    # The variance is a sum over ages of a quadratic in the incidence that is still to come.
    terms = [at_once + 2 * mixed * so_far + later * so_far**2, -2 * (mixed + later * so_far), later]
    column = np.searchsorted(steps.times * (1 - TIE), times, side="right")
    constant, linear, square = np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))[:, column]
    incidence = np.r_[0, so_far][column]
    return np.sqrt(np.maximum(constant + incidence * (linear + incidence * square), 0))


@dataclass(frozen=True, kw_only=True)
class IncidenceLimits(CurveLimits):
    """The `band` is that of minus the log of one less the incidence. The cause's own hazard has the `hazard_band`."""

    hazard_band: StepBand

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.plain
        if query is None:
            if target.query and target.query.what == "quantile":
                return self._population_quantiles(target, level_of_each(target.query, level, simultaneous))
        elif query.what == "cumulative_hazard":
            of_hazard = CurveLimits(self.estimate, lambda: self.hazard_band, self.general)
            return of_hazard.limits(target, level, simultaneous)
        elif query.what == "time_lost":
            band = self.general.limits(target, level, simultaneous)
            most = self.limits(target.asking(what="incidence"), level, simultaneous)[2] * (query.times - query.ages)[0]
            band[2] = np.where(band[0] == 0, np.fmax(band[2], most), np.fmin(band[2], most))
            return band
        return super().limits(target, level, simultaneous)

    def _population_quantiles(self, target: Target, level: float) -> np.ndarray:
        query, family = target.query, target.family
        assert query is not None and family is not None
        estimate = target.values(self.estimate[None])[0]
        lower, upper = first_crossings(
            lambda some: self.general.limits(family.target(some), level, False)[1:],
            self.hazard_band.study,
            replace(query, what="incidence"),
            query.points,
            _NARROW_FAN,
        )
        return np.stack([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])


def incidence_limits(
    study: StudyFacts,
    estimate: np.ndarray,
    family: CurveFamily,
    general: Uncertainty,
    at_risk: AtRisk,
    by_group: bool = False,
    is_clustered: bool = False,
    errors: Callable[[Query], np.ndarray] | None = None,
) -> IncidenceLimits:
    """As `step_limits`, for the `family` of a cause. Any formula for the incidence's standard `errors` is used."""
    spared, usual = replace(family, curves=lambda at, x: Spared(family.curves(at, x)), cause=None), general

    def hazard_errors(query: Query) -> np.ndarray:
        assert errors
        with np.errstate(divide="ignore", invalid="ignore"):
            return errors(query) / spared.target(replace(query, what="survival")).values(estimate[None])

    if errors and isinstance(general, Linearized):
        usual = replace(general, hazard_errors=hazard_errors)
    units = partial(at_outset, study, estimate, family, at_risk)
    return IncidenceLimits(
        estimate,
        partial(StepBand, study, estimate, spared, usual, units, False, by_group, competes=True),
        general,
        by_group and not is_clustered,
        by_group and is_clustered,
        hazard_band=StepBand(study, estimate, family, general, at_risk, False, by_group),
    )
