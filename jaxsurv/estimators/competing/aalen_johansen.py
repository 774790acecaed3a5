"""The Aalen-Johansen estimate of competing causes, for each group."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from jaxsurv.core import RiskSets
from jaxsurv.core.backend import Array, reverse_cumsum, xp
from jaxsurv.core.causes.counts import cause_counts
from jaxsurv.curves.causes import CauseSteps, OneStepCause, all_causes
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.steps import TableCurves
from jaxsurv.errors import DataError
from jaxsurv.estimators.comparing.ranks import gray_test
from jaxsurv.estimators.groups import Groups, first_zero, group_notes
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.general import Resampled
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.steps import IncidenceLimits, in_groups, incidence_errors, step_limits
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.competing import CauseParts, CompetingFit, count_by_cause
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.compiling import on_host, pad
from jaxsurv.runtime.tasks import Task, members, padded_sets, refit_by
from jaxsurv.saving.schema import saved_as


class AalenJohansenRecord(NamedTuple):
    """Causes that tie are taken to strike one after another.

    Each cause then has a product-limit curve of its own, and the jumps of all those curves are uncorrelated.
    """

    sample: Sample
    estimate: np.ndarray  # those jumps, cause after cause within each group
    grids: list[np.ndarray]  # each group's event times
    at_risk: list[np.ndarray]  # and its units at risk there
    notes: list[str]
    stratified: Sample | None  # for Gray's test: the same rows, with the formula's strata apart from its groups


@dataclass(frozen=True)
class _Steps:
    """The step curves of each group and cause, and their errors."""

    record: AalenJohansenRecord

    @cached_property
    def groups(self) -> Groups:
        """The estimate has a value for each cause at each event time, so each grid is repeated for each cause."""
        sample, grids = self.record.sample, self.record.grids
        return Groups(sample, [np.tile(grid, len(sample.causes)) for grid in grids])

    def of_group(self, estimates: np.ndarray, group: int) -> CauseSteps:
        grid = self.record.grids[group]
        causes = len(self.record.sample.causes)
        jumps = self.groups.split(estimates)[group].reshape(len(estimates), causes, len(grid)).swapaxes(0, 1)
        return CauseSteps(grid, jumps, self.groups.ends[group], in_turn=True)

    def family(self, curves_of: Callable[[list[CauseSteps], np.ndarray], TableCurves]) -> CurveFamily:
        def curves(estimates: np.ndarray, x: np.ndarray) -> TableCurves:
            used, which = np.unique(x[:, 0].astype(int), return_inverse=True)
            return curves_of([self.of_group(estimates, group) for group in used], which)

        return CurveFamily("Aalen-Johansen", curves, row_cost=max(map(len, self.record.grids)))

    @cached_property
    def variances(self) -> np.ndarray:
        """Greenwood's variance of each jump."""
        variances = []
        for group, at_risk in enumerate(self.record.at_risk):
            jumps = self.of_group(self.record.estimate[None], group).jumps[:, 0]
            cumulative = np.cumsum(jumps, axis=0)
            variances.append(
                np.where(np.isinf(cumulative), 0, -np.expm1(-jumps) * np.exp(np.minimum(cumulative, 99)) / at_risk)
            )
        return np.concatenate([values.ravel() for values in variances])

    def jumps(self) -> Jumps:
        lengths = np.repeat([len(grid) for grid in self.record.grids], len(self.record.sample.causes))
        return Jumps(np.concatenate(self.groups.grids), self.variances, np.repeat(np.arange(len(lengths)), lengths))

    def hazard_errors(self, block: Query) -> np.ndarray:
        """The standard errors of the cumulative hazard of all causes."""
        variances = self.family(all_causes).curves(self.variances[None], block.x)
        return np.sqrt(np.maximum(variances.between(block.ages, block.times), 0))

    def incidence_errors(self, cause: int, block: Query) -> np.ndarray:
        steps = partial(self.of_group, self.record.estimate[None])
        at_risk = self.record.at_risk
        rows = zip(block.x[:, 0].astype(int), block.given, strict=True)
        return np.array([incidence_errors(steps(i), at_risk[i], cause, age, block.points) for i, age in rows])

    def table(self, causes: list[int]) -> pd.DataFrame:
        """Each group's size, and the events and last incidence of some causes."""
        sample, groups = self.record.sample, self.groups
        assert sample.cause is not None
        columns = {"units": [sample.counts[rows].sum() for rows in groups.members], "last_age": groups.ends}
        steps = [self.of_group(self.record.estimate[None], group) for group in range(len(groups.ends))]
        for cause in causes:
            name = f"{sample.causes[cause]}: " if len(causes) > 1 else ""
            columns[f"{name}events"] = [sample.counts[rows] @ (sample.cause[rows] == cause) for rows in groups.members]
            columns[f"{name}incidence"] = [(each.alive_before(0) * each.chance(cause)).sum() for each in steps]
        return pd.DataFrame(columns, sample.design.names)


@saved_as("aalen_johansen", AalenJohansenRecord)
class AalenJohansenFit(CompetingFit[AalenJohansenRecord]):
    """What `competing_risks` returns without a model. Its survival is Kaplan-Meier's."""

    @property
    def groups(self) -> list[str]:
        """The groups' names."""
        return list(self._record.sample.design.names)

    def summary(self) -> Summary:
        table = self._steps.table(list(range(len(self.causes))))
        notes = [*self._record.notes, *self._steps.groups.notes, "The incidences are those at each last age."]
        return summarize(self._parts, {"Events": count_by_cause(self._parts)}, table, notes)

    def __jaxsurv_cause__(self, position: int) -> CauseParts:
        sample, estimate, *_ = self._record
        steps = self._steps
        family = steps.family(partial(OneStepCause.of, position))
        errors = None if sample.robust else partial(steps.incidence_errors, position)
        limits = IncidenceLimits(
            estimate, family, self._parts.general, in_groups(sample), errors, sample.clusters is None
        )
        none = Coefficients([], np.zeros((0, 0)), np.zeros(0), estimate, lambda: np.zeros((0, 0)))
        parts = replace(self._parts, family=family, uncertainty=limits, coefficients=none)
        return CauseParts(
            parts,
            partial(steps.table, [position]),
            partial(gray_test, self._record.stratified or sample, position),
            _no_model,
        )

    @cached_property
    def _steps(self) -> _Steps:
        return _Steps(self._record)

    def _assemble(self) -> Parts:
        sample, estimate, *_ = self._record
        steps = self._steps
        family = steps.family(all_causes)
        refit = refit_by(partial(_tasks, sample))
        usual = Linearized(estimate, steps.jumps, Resampled(sample, estimate, refit), hazard_errors=steps.hazard_errors)
        limits = step_limits(sample, estimate, family, usual, in_groups(sample), by_group=True)
        return Parts(sample.study, estimate[None], family, limits, FittedRows(sample, refit))


def fit_aalen_johansen(sample: Sample, notes: list[str], stratified: Sample | None) -> AalenJohansenFit:
    grids, jumps, at_risk = [], [], []
    for task in _tasks(sample):
        sets, cause = task.args
        with on_host():
            weights = pad(sample.weights[task.rows], task.size, 0)
            result, counts = map(np.asarray, _product_limits(weights, sets, cause, len(sample.causes)))
        positions = _event_positions(sets)
        grids.append(sets.times[positions])
        jumps.append(result[:, positions])
        at_risk.append(counts[positions])
    zeros = [first_zero(grid, each.sum(axis=0)) for grid, each in zip(grids, jumps, strict=True)]
    estimate = np.concatenate([each.ravel() for each in jumps])
    return AalenJohansenFit(
        AalenJohansenRecord(sample, estimate, grids, at_risk, notes + group_notes(sample, zeros), stratified)
    )


def _no_model() -> NoReturn:
    raise DataError(
        "This cause has no model of its own. kaplan_meier with only it as the event gives its net survival."
    )


def _event_positions(sets: RiskSets) -> np.ndarray:
    return np.flatnonzero(np.bincount(sets.stop[sets.event]))


def _tasks(sample: Sample) -> list[Task]:
    assert sample.cause is not None
    causes = len(sample.causes)
    tasks = []
    for rows in members(sample):
        sets = padded_sets(sample, rows)
        size = len(sets.times)
        keep = (size * np.arange(causes)[:, None] + _event_positions(sets)).ravel()
        tasks.append(
            Task(_jumps, (sets, pad(sample.cause[rows], size)), rows, size, keep, {"causes": causes}, passes=causes)
        )
    return tasks


def _product_limits(weights: Array, sets: RiskSets, cause: Array, causes: int) -> tuple[Array, Array]:
    """Each cause's jumps, and the units at risk."""
    events, at_risk = cause_counts(sets, cause, weights, causes)
    survivors = at_risk - events.sum(axis=-2)
    following = xp.concatenate([events[..., 1:, :], xp.zeros_like(events[..., :1, :])], axis=-2)
    spared = reverse_cumsum(following.mT).mT + xp.where(survivors > 1e-12 * at_risk, survivors, 0)[..., None, :]
    return xp.where(events > 0, xp.log1p(events / spared), 0), at_risk


def _jumps(weights: Array, sets: RiskSets, cause: Array, causes: int) -> Array:
    jumps = _product_limits(weights, sets, cause, causes)[0].reshape(*weights.shape[:-1], -1)
    return xp.where(weights.any(axis=-1, keepdims=True), jumps, xp.nan)
