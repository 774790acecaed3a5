"""The result of `competing_risks` with a model for each cause's hazard."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.data.sample import Sample
from jaxsurv.engine.problem import Optimum
from jaxsurv.errors import DataError
from jaxsurv.estimators.competing.cox_causes import CoxCauses
from jaxsurv.estimators.competing.joint import joint_optimum
from jaxsurv.estimators.competing.side_by_side import CauseRows, ends_for_cause
from jaxsurv.estimators.competing.smooth_causes import SmoothCauses
from jaxsurv.parts import Parts, Sampling, parts_of
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.summary import Summary, robust_notes, summarize
from jaxsurv.saving.schema import register_fields, saved_as


class CauseHazardsRecord(NamedTuple):
    sample: Sample  # under all causes' terms together
    fits: list[Any]  # one for each cause, with the others as censoring
    optimum: Optimum | None  # of the likelihood of all causes; Cox's models have none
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
        lines = [
            cause for cause in self._causes if (own := parts_of(cause).regression) and own.optimum.has_chosen_terms
        ]
        more = [f"fit.cause({cause.name!r}).summary() shows that cause's penalized terms." for cause in lines[:1]]
        return summarize(self._parts, facts, table, [*notes, *robust_notes(sample), *more])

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
        each = [parts_of(fit) for fit in fits]
        rows = CauseRows.of(sample, [parts.sample for parts in each])
        if optimum is None:
            return CoxCauses.of(rows, fits)
        return SmoothCauses.of(rows, each, optimum, Sampling(self._for_sampling, 1, self._variables, each))

    def _assemble(self) -> Parts:
        parts = self._models.whole()
        return replace(parts, rows=replace(parts.fitted_rows, fit_again=self._again))

    def _again(self, sample: Sample) -> "CauseHazardsFit":
        """`sample` has the causes' covariates side by side."""
        causes, fits = self._models.causes, []
        for position, (parts, columns) in enumerate(zip(causes.each, causes.rows.columns, strict=True)):
            fit_again = parts.fitted_rows.fit_again
            assert fit_again
            lower, upper = ends_for_cause(sample, position)
            own = replace(sample, x=sample.x[:, columns], covariates=parts.sample.covariates, cause=None, causes=[])
            fits.append(fit_again(replace(own, lower=lower, upper=upper).with_seen_groups()))
        return combine(sample, fits, [])

    def _alone(self, position: int) -> Any:
        if self._record.sample.is_coupled:
            raise DataError(
                "With intervals or unknown causes, the causes are fitted together and none has a fit alone."
            )
        return self._record.fits[position]

    def _incidence_table(self, names: list[Any]) -> pd.DataFrame:
        sample = self._parts.sample
        if sample.covariates.columns:
            return pd.DataFrame()
        ages, columns = np.linspace(sample.entry.min(), sample.last.max(), 6)[1:], {}
        for name in names:
            columns[f"{name}: incidence" if len(names) > 1 else "incidence"] = self.cause(name).incidence(ages)
        return pd.DataFrame(columns, [f"age {age:.4g}" for age in ages])

    def _for_sampling(self) -> "CauseHazardsFit":
        """The fit that NUTS starts from. A cause's model may ask for another, as a spline without a penalty does."""
        sample, fits, _, notes = self._record
        starts = [start() if (start := parts_of(fit).sampling.start) else fit for fit in fits]
        is_same = all(new is old for new, old in zip(starts, fits, strict=True))
        return self if is_same else combine(sample, starts, notes)

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        causes, tables = self._models.causes, defaultdict(list)
        for cause, parts, entries in zip(self.causes, causes.each, causes.entries, strict=True):
            for name, table in parts.sampling.variables(draws[:, entries]).items():
                tables[name].append(table.add_prefix(f"{cause}: "))
        return {name: pd.concat(each, axis=1) for name, each in tables.items()}


def combine(sample: Sample, fits: list[Any], notes: list[str], mesh: Any = None) -> CauseHazardsFit:
    """The fit of all causes, from one of each."""
    each = [parts_of(fit) for fit in fits]
    likelihoods = [own for parts in each if (own := parts.fitted_rows.likelihood)]
    rows = CauseRows.of(sample, [parts.sample for parts in each])
    optimum = joint_optimum(rows, likelihoods, mesh) if likelihoods else None
    return CauseHazardsFit(CauseHazardsRecord(sample, fits, optimum, notes))


def _no_groups() -> NoReturn:
    raise DataError(
        "Gray's test compares groups without a model: leave out model=. Here, contrast compares incidences, and "
        "wald_tests the cause's hazards."
    )


register_fields("competing_model", core.CompetingHazards, "models units penalties sizes widths panels unknown_points")
