"""A fit with a model for each transition, or for each cause that leaves the only transient state."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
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
from jaxsurv.results.predictor import R


class HazardsFit(Fit[R]):
    """What `competing_risks` and `multistate` share when they have a model for each hazard."""

    @property
    def loglik(self) -> float:
        """The log-likelihood, given each unit's entry; for Cox's models, the sum of the partial ones."""
        return sum(fit.loglik for fit in self._fits) if self._optimum is None else self._optimum.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all the hazards."""
        return sum(fit.edf for fit in self._fits) if self._optimum is None else self._optimum.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    @property
    @abstractmethod
    def _fits(self) -> list[Any]:
        """Each hazard's own."""

    @property
    @abstractmethod
    def _is_coupled(self) -> bool:
        """Whether those were not the maximum."""

    @abstractmethod
    def _joined_rows(self) -> JoinedRows: ...

    @abstractmethod
    def _starting_from(self, fits: list[Any]) -> Fit:
        """The fit of the same rows, from other fits of each hazard."""

    @property
    def _optimum(self) -> Optimum | None:
        """That of the likelihood of all. Cox's models have none."""
        record: Any = self._record
        return record.optimum

    @cached_property
    def _models(self) -> JoinedCox | JoinedSmooth:
        if self._optimum is None:
            return JoinedCox.of(self._joined_rows(), self._fits)
        return JoinedSmooth.of(self._joined_rows(), self._fits, self._optimum, self._is_coupled)

    @cached_property
    def _of_steps(self) -> Uncertainty:
        """The general limits that the curves of all Cox's hazards share."""
        return by_units(self._parts.general)

    @property
    def _likelihood_fact(self) -> dict[str, str]:
        return {"Log partial likelihood" if self._optimum is None else "Log-likelihood": f"{self.loglik:.3f}"}

    @property
    def _with_chosen_terms(self) -> list[int]:
        regressions = [parts.regression for parts in self._models.joined.each]
        return [at for at, each in enumerate(regressions) if each and each.optimum.has_chosen_terms]

    def _whole(self, family: CurveFamily, at_risk: Callable[[JoinedCox], AtRisk]) -> Parts:
        """The parts of the survival, which has these curves."""
        models = self._models
        if isinstance(models, JoinedSmooth):
            return models.parts(family, self._for_sampling)
        parts = models.parts(family)
        limits = step_limits(parts.sample, parts.estimates[0], family, parts.uncertainty, at_risk(models))
        return replace(parts, uncertainty=limits)

    def _one(self, position: int, family: CurveFamily, of_steps: Callable[..., Uncertainty]) -> Parts:
        """The parts of one hazard. `of_steps(estimate, family, general, at_risk)` gives Cox's models' limits."""
        models, whole = self._models, self._parts
        joined, estimate = models.joined, whole.estimates[0]
        if isinstance(models, JoinedCox):
            limits = of_steps(estimate, family, self._of_steps, partial(models.at_risk, [position]))
        else:
            limits = replace(normal_of(whole), df=normal_of(joined.each[position]).df)
        coefficients = joined.coefficients(position, estimate, models.covariance)
        return joined.of_one(whole, position, family, limits, coefficients)

    def _for_sampling(self) -> Fit:
        starts = starts_for_sampling(self._fits)
        return self if starts is None else self._starting_from(starts)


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
