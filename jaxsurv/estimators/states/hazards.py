"""A model for each transition, or for each cause that leaves the only transient state."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from jax.sharding import Mesh

from jaxsurv.curves.family import CurveFamily
from jaxsurv.estimators.states.combining import MakeModel, combine_apart, combine_jointly
from jaxsurv.estimators.states.joined import JoinedCox, JoinedRows, JoinedSmooth, normal_of, starts_for_sampling
from jaxsurv.estimators.states.units import by_units
from jaxsurv.fit.problem import Optimum
from jaxsurv.limits.general import Uncertainty
from jaxsurv.limits.steps import AtRisk, step_limits
from jaxsurv.parts import Parts, parts_of
from jaxsurv.results.fit import Fit


@dataclass(frozen=True)
class Hazards:
    """What `competing_risks` and `multistate` share when they have a model for each hazard.

    Attributes:
        owner: The fit of all.
        fits: Each hazard's own.
        optimum: That of the likelihood of all. Cox's models have none.
        is_coupled: Whether the hazards' own fits were not the maximum.
        rows: Gives their rows, side by side.
        starting_from: Gives the fit of the same rows, from other fits of each hazard.
    """

    owner: Fit
    fits: list[Any]
    optimum: Optimum | None
    is_coupled: bool
    rows: Callable[[], JoinedRows]
    starting_from: Callable[[list[Any]], Fit]

    @property
    def loglik(self) -> float:
        return sum(fit.loglik for fit in self.fits) if self.optimum is None else self.optimum.loglik

    @property
    def edf(self) -> float:
        return sum(fit.edf for fit in self.fits) if self.optimum is None else self.optimum.edf

    @cached_property
    def models(self) -> JoinedCox | JoinedSmooth:
        if self.optimum is None:
            return JoinedCox.of(self.rows(), self.fits)
        return JoinedSmooth.of(self.rows(), self.fits, self.optimum, self.is_coupled)

    @cached_property
    def _of_steps(self) -> Uncertainty:
        """The general limits that the curves of all Cox's hazards share."""
        return by_units(parts_of(self.owner).general)

    @property
    def likelihood_fact(self) -> dict[str, str]:
        return {"Log partial likelihood" if self.optimum is None else "Log-likelihood": f"{self.loglik:.3f}"}

    @property
    def with_chosen_terms(self) -> list[int]:
        regressions = [parts.regression for parts in self.models.joined.each]
        return [at for at, each in enumerate(regressions) if each and each.optimum.has_chosen_terms]

    def whole(self, family: CurveFamily, at_risk: Callable[[JoinedCox], AtRisk]) -> Parts:
        """The parts of the survival, which has these curves."""
        models = self.models
        if isinstance(models, JoinedSmooth):
            return models.parts(family, self._for_sampling)
        parts = models.parts(family)
        limits = step_limits(parts.sample, parts.estimates[0], family, parts.uncertainty, at_risk(models))
        return replace(parts, uncertainty=limits)

    def one(self, position: int, family: CurveFamily, of_steps: Callable[..., Uncertainty]) -> Parts:
        """The parts of one hazard. `of_steps(estimate, family, general, at_risk)` gives Cox's models' limits."""
        models, whole = self.models, parts_of(self.owner)
        joined, estimate = models.joined, whole.estimates[0]
        if isinstance(models, JoinedCox):
            limits = of_steps(estimate, family, self._of_steps, partial(models.at_risk, [position]))
        else:
            limits = replace(normal_of(whole), df=normal_of(joined.each[position]).df)
        coefficients = joined.coefficients(position, estimate, models.covariance)
        return joined.of_one(whole, position, family, limits, coefficients)

    def _for_sampling(self) -> Fit:
        starts = starts_for_sampling(self.fits)
        return self.owner if starts is None else self.starting_from(starts)


def maximum(
    rows: Callable[[], JoinedRows],
    fits: list[Any],
    make: MakeModel,
    is_coupled: bool,
    mesh: Mesh | None = None,
    made_up: Collection[int] = (),
) -> tuple[Optimum | None, list[Any], dict[int, str]]:
    """`Combined`, from a fit of each hazard. Cox's models stay as they are."""
    if parts_of(fits[0]).likelihood is None:
        return None, fits, {}
    return combine_jointly(rows(), fits, make, mesh, made_up) if is_coupled else combine_apart(rows(), fits, make)
