"""The result of `competing_risks` without a model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.core.states.graph import Graph
from jaxsurv.curves.causes import CauseSteps, OneStepCause, all_causes
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.steps import TableCurves
from jaxsurv.errors import DataError
from jaxsurv.estimators.comparing.ranks import gray_test
from jaxsurv.estimators.groups import Groups, with_late_entry
from jaxsurv.estimators.states.steps import AalenJohansen
from jaxsurv.estimators.states.units import as_clusters
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.general import Uncertainty
from jaxsurv.limits.incidence import incidence_errors, incidence_limits
from jaxsurv.limits.steps import in_groups, step_limits
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.summary import Summary, limits_of_states, summarize
from jaxsurv.saving.schema import saved_as


class AalenJohansenRecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # this and the next two are those of `AalenJohansen`
    grids: list[np.ndarray]
    at_risk: list[np.ndarray]
    notes: list[str]
    stratified: Sample | None  # for Gray's test: the same rows, with the formula's strata apart from its groups


@saved_as("aalen_johansen", AalenJohansenRecord)
class AalenJohansenFit(CompetingFit[AalenJohansenRecord]):
    """What `competing_risks` returns without a model. Its survival is Kaplan-Meier's."""

    @property
    def groups(self) -> list[str]:
        """The groups' names."""
        return list(self._record.sample.design.names)

    def summary(self) -> Summary:
        sample, _, grids, _, notes, _ = self._record
        notes = [*notes, *Groups(sample, grids).notes, "The incidences are those at each last age."]
        table = self._table(list(range(len(self.causes))))
        facts = {"Events": count_by_cause(self._parts)} | limits_of_states(self._parts)
        return summarize(self._parts, facts, table, notes)

    def __jaxsurv_cause__(self, position: int) -> CauseParts:
        sample, estimate, *_ = self._record
        family, general = self._family(partial(OneStepCause.of, position)), self._of_causes
        errors, is_clustered = partial(self._incidence_errors, position), sample.clusters is not None
        limits = incidence_limits(
            sample.study, estimate, family, general, in_groups(sample), True, is_clustered, errors
        )
        none = Coefficients([], np.zeros((0, 0)), np.zeros(0), estimate, lambda: np.zeros((0, 0)))
        parts = replace(self._parts, family=family, uncertainty=limits, coefficients=none)
        compare = partial(gray_test, self._record.stratified or sample, position)
        return CauseParts(with_late_entry(parts, is_cause=True), partial(self._table, [position]), compare, _no_model)

    @cached_property
    def _steps(self) -> AalenJohansen:
        sample, estimate, grids, at_risk, *_ = self._record
        return AalenJohansen(sample, Graph.of_causes(len(sample.causes)), estimate, grids, at_risk)

    @cached_property
    def _of_causes(self) -> Uncertainty:
        """The general limits that all causes share."""
        return replace(self._steps, sample=as_clusters(self._record.sample)).general

    def _assemble(self) -> Parts:
        sample, estimate, *_ = self._record
        family, usual = self._family(all_causes), replace(self._steps.linearized, hazard_errors=self._hazard_errors)
        limits = step_limits(sample, estimate, family, usual, in_groups(sample), by_group=True)
        rows = FittedRows(sample, self._steps.refit)
        return with_late_entry(Parts(sample.study, estimate[None], family, limits, rows))

    def _family(self, curves_of: Callable[[list[CauseSteps], np.ndarray], TableCurves]) -> CurveFamily:
        steps, cost = self._steps, max(map(len, self._record.grids))
        return CurveFamily("Aalen-Johansen", lambda at, x: curves_of(*steps.for_rows(at, x)), row_cost=cost)

    def _hazard_errors(self, block: Query) -> np.ndarray:
        """The standard errors of the cumulative hazard of all causes."""
        variances = all_causes(*self._steps.for_rows(self._steps.variances[None], block.x))
        return np.sqrt(np.maximum(variances.between(block.ages, block.times), 0))

    def _incidence_errors(self, cause: int, block: Query) -> np.ndarray:
        exits, at_risk = partial(self._steps.exits, self._record.estimate[None]), self._record.at_risk
        rows = zip(block.x[:, 0].astype(int), block.given, strict=True)
        return np.array([incidence_errors(exits(i), at_risk[i], cause, age, block.points) for i, age in rows])

    def _table(self, causes: list[int]) -> pd.DataFrame:
        """Each group's size, and the events and last incidence of some causes."""
        sample, steps = self._record.sample, self._steps
        assert sample.cause is not None
        columns = {"units": [sample.counts[rows].sum() for rows in steps.members], "last_age": steps.ends}
        exits = [steps.exits(steps.estimate[None], group) for group in range(len(steps.ends))]
        for cause in causes:
            name = f"{sample.causes[cause]}: " if len(causes) > 1 else ""
            columns[f"{name}events"] = [sample.counts[rows] @ (sample.cause[rows] == cause) for rows in steps.members]
            columns[f"{name}incidence"] = [(each.alive_before(0) * each.chance(cause)).sum() for each in exits]
        return pd.DataFrame(columns, sample.design.names)


def fit_aalen_johansen(sample: Sample, notes: list[str], stratified: Sample | None) -> AalenJohansenFit:
    steps = AalenJohansen.of(sample, Graph.of_causes(len(sample.causes)))
    notes = notes + steps.notes()
    return AalenJohansenFit(AalenJohansenRecord(sample, steps.estimate, steps.grids, steps.at_risk, notes, stratified))


def _no_model() -> NoReturn:
    raise DataError(
        "This cause has no model of its own. kaplan_meier with only it as the event gives its net survival."
    )
