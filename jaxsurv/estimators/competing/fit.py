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
from scipy.sparse import csr_array

from jaxsurv.core import CompetingHazards
from jaxsurv.curves.causes import AllCauses, OneCause, RegressionSteps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.smooth import Curves
from jaxsurv.errors import DataError
from jaxsurv.estimators.groups import with_late_entry
from jaxsurv.estimators.states.hazards import Hazards, maximum
from jaxsurv.estimators.states.joined import JoinedRows, JoinedSmooth, normal_of
from jaxsurv.estimators.states.options import held_note, with_warning
from jaxsurv.fit.problem import Optimum
from jaxsurv.formula.response import UNKNOWN_CAUSE
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.floor import with_floor
from jaxsurv.limits.incidence import incidence_limits
from jaxsurv.parts import Parts, parts_of
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, limits_of_states, robust_notes, summarize
from jaxsurv.saving.schema import register_fields, saved_as

_MANY_ROWS = 20_000  # from here on, it pays to try the fewest panels
_CAUSE_COST = 200  # the numbers that the quadrature of one row holds for each draw and cause


class CauseHazardsRecord(NamedTuple):
    sample: Sample  # under all causes' terms together
    fits: list[Any]  # a `CoxFit` or a `LikelihoodFit` for each cause, with the others as censoring
    optimum: Optimum[CompetingHazards] | None  # of the likelihood of all causes; Cox's models have none
    notes: list[str]


@saved_as("cause_hazards", CauseHazardsRecord)
class CauseHazardsFit(CompetingFit[CauseHazardsRecord]):
    """What `competing_risks` returns with a model. It has all causes' coefficients, named as in "death: age"."""

    @property
    def ties(self) -> str:
        """The rule for tied events. Only Cox's models have one."""
        return " and ".join(dict.fromkeys(fit.ties for fit in self._record.fits))

    @property
    def loglik(self) -> float:
        """The log-likelihood, given each unit's entry; for Cox's models, the sum of the partial ones."""
        return self._hazards.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all the causes."""
        return self._hazards.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    def summary(self) -> Summary:
        sample, *_, notes = self._record
        facts = {
            "Events": count_by_cause(self._parts),
            "Fitted": "all causes together" if sample.is_coupled else "each cause with the others as censoring",
            **self._hazards.likelihood_fact,
            **limits_of_states(self._parts),
        }
        table = self._coefficients.table() if len(self.coef) else self._incidence_table(self.causes)
        notes = [*notes, *robust_notes(sample)]
        for position in self._hazards.with_chosen_terms[:1]:
            notes.append(f"fit.cause({self.causes[position]!r}).summary() shows that cause's penalized terms.")
        return summarize(self._parts, facts, table, notes)

    def __jaxsurv_cause__(self, position: int) -> CauseParts:
        parts = self._hazards.one(position, self._family(position), partial(incidence_limits, self._parts.study))
        sample, own = self._record.sample, self._hazards.models.joined.each[position]
        if own.family.has_hazard and not normal_of(own).is_rigid:
            events = sample.counts @ (sample.cause == position)
            parts = replace(parts, uncertainty=with_floor(parts.uncertainty, events, sample.study.units))
        named = parts.coefficients
        table = (
            named.table
            if named and (named.names or (parts.regression and parts.regression.optimum.terms))
            else partial(self._incidence_table, [self.causes[position]])
        )
        return CauseParts(
            self._with_late_entry(parts, is_cause=True), table, _no_groups, partial(self._alone, position)
        )

    @cached_property
    def _hazards(self) -> Hazards:
        sample, fits, optimum, notes = self._record
        rows, starting_from = partial(_cause_rows, sample, fits), partial(combine, sample, notes=notes)
        return Hazards(self, fits, optimum, sample.is_coupled, rows, starting_from)

    def _family(self, position: int | None) -> CurveFamily:
        """That of one cause, or of a failure from any."""
        models, sample = self._hazards.models, self._record.sample

        def curves(estimates: np.ndarray, x: np.ndarray) -> Curves:
            causes = models.joined.curves(estimates, x)
            if not isinstance(models, JoinedSmooth):
                return RegressionSteps(causes, sample.study.event_ages, position)
            whole = AllCauses(causes, models.typical_age)
            return whole if position is None else OneCause(whole, position)

        is_integrated = isinstance(models, JoinedSmooth) and position is not None
        cost = _CAUSE_COST * len(sample.causes) if is_integrated else 0
        return models.joined.family("Competing risks", curves, cost)

    def _assemble(self) -> Parts:
        causes = range(len(self._record.fits))
        parts = self._hazards.whole(self._family(None), lambda models: partial(models.at_risk, causes))
        return self._with_late_entry(replace(parts, rows=replace(parts.fitted_rows, fit_again=self._again)))

    def _with_late_entry(self, parts: Parts, is_cause: bool = False) -> Parts:
        if parts.family.has_hazard:
            return parts
        joined = self._hazards.models.joined
        each = [replace(own, columns=at) for own, at in zip(joined.each, joined.rows.columns, strict=True)]
        return with_late_entry(parts, each, is_cause)

    def _again(self, sample: Sample) -> "CauseHazardsFit":
        """`sample` has the causes' covariates side by side."""
        causes = self._hazards.models.joined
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


def combine(sample: Sample, fits: list[Any], notes: list[str], mesh: Mesh | None = None) -> CauseHazardsFit:
    """The fit of all causes, from one of each."""
    make = partial(
        CompetingHazards,
        panels=4 if sample.bounded.sum() > _MANY_ROWS else 8,
        unknown_points=bool(np.any(sample.exact & (sample.cause == UNKNOWN_CAUSE))),
    )
    optimum, fits, held = maximum(partial(_cause_rows, sample, fits), fits, make, sample.is_coupled, mesh)
    more = [held_note(what, repr(sample.causes[at]), "cause") for at, what in held.items()]
    notes = notes + with_warning([note for note in more if note not in notes])
    return CauseHazardsFit(CauseHazardsRecord(sample, fits, optimum, notes))


def _cause_rows(whole: Sample, fits: list[Any]) -> JoinedRows:
    """The distinct rows of the `whole` are at least as fine as any cause's."""
    count, samples = len(whole.weights), [parts_of(fit).sample for fit in fits]
    example = np.empty(count, int)
    example[whole.positions] = np.arange(len(whole.positions))
    rows = [sample.positions[example] for sample in samples]
    x = [sample.x[at] for sample, at in zip(samples, rows, strict=True)]
    shares = [csr_array((np.ones(count), at, np.arange(count + 1))) for at in rows]
    return JoinedRows.of(whole, whole.causes, samples, x, shares)


def ends_for_cause(sample: Sample, position: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows' lower and upper ends, with the other causes as censoring.

    A failure of another cause within an interval is censored at its middle. The joint fit then corrects that.
    """
    is_cause = np.asarray(sample.cause == position)
    # The oldest keep their upper ends, so that the model spans all ages seen.
    censored = np.where(sample.last == sample.last.max(), sample.last, (sample.lower + sample.last) / 2)
    return np.where(is_cause, sample.lower, censored), np.where(is_cause, sample.upper, np.inf)


def _no_groups() -> NoReturn:
    raise DataError(
        "Gray's test compares groups without a model: leave out model=. Here, contrast compares incidences, and "
        "wald_tests the cause's hazards."
    )


register_fields("competing_model", CompetingHazards, "models units penalties sizes widths panels held unknown_points")
