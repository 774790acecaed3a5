"""The result of `competing_risks` with a model for each cause, at the maximum of the likelihood of all.

With exact times and known causes, that is each cause's own fit with the others as censoring. Otherwise the causes are
fitted together, as the transitions out of one state.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv.core import CompetingHazards
from jaxsurv.errors import DataError
from jaxsurv.estimators.competing.causes import CoxCauses, SmoothCauses, cause_rows, ends_for_cause
from jaxsurv.estimators.states.combining import combine_apart, combine_jointly
from jaxsurv.estimators.states.joined import starts_for_sampling
from jaxsurv.fit.problem import Optimum
from jaxsurv.formula.response import UNKNOWN_CAUSE
from jaxsurv.formula.sample import Sample
from jaxsurv.parts import Parts, parts_of
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, robust_notes, summarize
from jaxsurv.saving.schema import register_fields, saved_as

_MANY_ROWS = 20_000  # from here on, it pays to try the fewest panels


class CauseHazardsRecord(NamedTuple):
    sample: Sample  # under all causes' terms together
    fits: list[Any]  # a `CoxFit` or a `LikelihoodFit` for each cause, with the others as censoring
    optimum: Optimum[CompetingHazards] | None  # of the likelihood of all causes; Cox's models have none
    notes: list[str]


@saved_as("cause_hazards", CauseHazardsRecord)
class CauseHazardsFit(CompetingFit[CauseHazardsRecord]):
    """What `competing_risks` returns with a model. It has all causes' coefficients, named as in "death: age"."""

    @property
    def loglik(self) -> float:
        """The log-likelihood of the times and the causes; for Cox's models, the sum of the partial ones."""
        optimum = self._record.optimum
        return sum(fit.loglik for fit in self._record.fits) if optimum is None else optimum.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all causes."""
        optimum = self._record.optimum
        return sum(fit.edf for fit in self._record.fits) if optimum is None else optimum.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    @property
    def ties(self) -> str:
        """The rule for tied events. Only Cox's models have one."""
        return " and ".join(dict.fromkeys(fit.ties for fit in self._record.fits))

    def summary(self) -> Summary:
        sample, _, optimum, notes = self._record
        facts = {
            "Events": count_by_cause(self._parts),
            "Fitted": "all causes together" if sample.is_coupled else "each cause with the others as censoring",
            "Log partial likelihood" if optimum is None else "Log-likelihood": f"{self.loglik:.3f}",
        }
        table = self._coefficients.table() if len(self.coef) else self._incidence_table(self.causes)
        notes = [*notes, *robust_notes(sample)]
        for cause in self._causes:
            regression = parts_of(cause).regression
            if regression and regression.optimum.has_chosen_terms:
                notes.append(f"fit.cause({cause.name!r}).summary() shows that cause's penalized terms.")
                break
        return summarize(self._parts, facts, table, notes)

    def __jaxsurv_cause__(self, position: int) -> CauseParts:
        parts = self._models.one(self._parts, position)
        named = parts.coefficients
        table = (
            named.table
            if named and (named.names or (parts.regression and parts.regression.optimum.terms))
            else partial(self._incidence_table, [self.causes[position]])
        )
        return CauseParts(parts, table, _no_groups, partial(self._alone, position))

    @cached_property
    def _models(self) -> CoxCauses | SmoothCauses:
        sample, fits, optimum, _ = self._record
        rows = cause_rows(sample, [parts_of(fit).sample for fit in fits])
        return CoxCauses.of(rows, fits) if optimum is None else SmoothCauses.of(rows, fits, optimum, sample.is_coupled)

    def _assemble(self) -> Parts:
        models = self._models
        parts = models.whole() if isinstance(models, CoxCauses) else models.parts(models.family, self._for_sampling)
        return replace(parts, rows=replace(parts.fitted_rows, fit_again=self._again))

    def _again(self, sample: Sample) -> "CauseHazardsFit":
        """`sample` has the causes' covariates side by side."""
        causes = self._models.joined
        fits = []
        for position, (parts, columns) in enumerate(zip(causes.each, causes.rows.columns, strict=True)):
            fit_again = parts.fitted_rows.fit_again
            assert fit_again
            lower, upper = ends_for_cause(sample, position)
            of_cause = replace(
                sample, x=sample.x[:, columns], covariates=parts.sample.covariates, cause=None, causes=[]
            )
            fits.append(fit_again(replace(of_cause, lower=lower, upper=upper).with_seen_groups()))
        return combine(sample, fits, [])

    def _alone(self, position: int) -> Fit:
        if self._record.sample.is_coupled:
            raise DataError(
                "With intervals or unknown causes, the causes are fitted together and none has a fit alone."
            )
        return self._record.fits[position]

    def _incidence_table(self, names: list[Any]) -> pd.DataFrame:
        sample = self._parts.sample
        if sample.covariates.columns:
            return pd.DataFrame()
        ages = np.linspace(sample.entry.min(), sample.last.max(), 6)[1:]
        columns = {}
        for name in names:
            columns[f"{name}: incidence" if len(names) > 1 else "incidence"] = self.cause(name).incidence(ages)
        return pd.DataFrame(columns, [f"age {age:.4g}" for age in ages])

    def _for_sampling(self) -> "CauseHazardsFit":
        sample, fits, _, notes = self._record
        starts = starts_for_sampling(fits)
        return self if starts is None else combine(sample, starts, notes)


def combine(sample: Sample, fits: list[Any], notes: list[str], mesh: Mesh | None = None) -> CauseHazardsFit:
    """The fit of all causes, from one of each."""
    if parts_of(fits[0]).likelihood is None:
        return CauseHazardsFit(CauseHazardsRecord(sample, fits, None, notes))
    rows = cause_rows(sample, [parts_of(fit).sample for fit in fits])
    make = partial(
        CompetingHazards,
        panels=4 if sample.bounded.sum() > _MANY_ROWS else 8,
        unknown_points=bool(np.any(sample.exact & (sample.cause == UNKNOWN_CAUSE))),
    )
    optimum, fits, _ = combine_jointly(rows, fits, make, mesh) if sample.is_coupled else combine_apart(rows, fits, make)
    return CauseHazardsFit(CauseHazardsRecord(sample, fits, optimum, notes))


def _no_groups() -> NoReturn:
    raise DataError(
        "Gray's test compares groups without a model: leave out model=. Here, contrast compares incidences, and "
        "wald_tests the cause's hazards."
    )


register_fields("competing_model", CompetingHazards, "models units penalties sizes widths panels unknown_points")
