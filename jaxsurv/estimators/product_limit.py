"""The Kaplan-Meier and Nelson-Aalen estimators."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.core import RiskSets
from jaxsurv.core.backend import Array, xp
from jaxsurv.core.risk_sets import event_counts, hazard_jumps
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.steps import Table
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.groups import Groups, first_zero, group_notes, prepare_groups, with_late_entry
from jaxsurv.fit.leverage import Leverage, leverage_of_curves
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.general import Refit, Resampled
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.monotone import CurveLimits
from jaxsurv.limits.steps import StepBand, in_groups, needs_bootstrap, step_method
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.fit import GroupFit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.compiling import on_host, pad
from jaxsurv.runtime.tasks import Task, members, padded_sets, refit_by
from jaxsurv.saving.schema import saved_as


class StepsRecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # the jumps of the cumulative hazard, group after group
    grids: list[np.ndarray]  # each group's event times
    notes: list[str]
    is_product: bool  # Kaplan-Meier's estimate, or else Nelson-Aalen's


@dataclass(frozen=True)
class _Steps:
    """A curve for each group that jumps at its event times: the product limit, or else Nelson-Aalen's."""

    record: StepsRecord

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.record.sample, self.record.grids, Table.of_steps)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """The weight of the events and of those at risk, laid out as the estimate is."""
        sample = self.record.sample
        count = on_host()(event_counts)
        tasks = _tasks(sample, self.record.is_product)
        return np.hstack([np.array(count(t.args[0], pad(weights[t.rows], t.size, 0)))[:, t.keep] for t in tasks])

    @cached_property
    def refit(self) -> Refit:
        return refit_by(partial(_tasks, self.record.sample, self.record.is_product))

    @cached_property
    def band(self) -> StepBand:
        sample, estimate = self.record.sample, self.record.estimate
        family = CurveFamily("Kaplan-Meier" if self.record.is_product else "Nelson-Aalen", self.groups.curves)
        resampled = Resampled(sample, estimate, self.refit)
        formula = Linearized(estimate, self.jumps, resampled, hazard_errors=self.hazard_errors, leverage=self.leverage)
        return StepBand(sample.study, estimate, family, formula, in_groups(sample), needs_bootstrap(sample), True)

    @cached_property
    def variances(self) -> np.ndarray:
        events, at_risk = self.totals(self.record.sample.weights)
        survivors = at_risk - events if self.record.is_product else at_risk  # Greenwood's variance, or Aalen's
        return events / at_risk / np.where(survivors > 0, survivors, np.inf)

    def leverage(self) -> tuple[Leverage, ...]:
        sample, estimate, grids, *_ = self.record
        return leverage_of_curves(sample, estimate, members(sample), list(map(len, grids)))

    def jumps(self) -> Jumps:
        grids = self.record.grids
        return Jumps(np.concatenate(grids), self.variances, np.repeat(np.arange(len(grids)), list(map(len, grids))))

    def hazard_errors(self, block: Query) -> np.ndarray:
        sums = self.groups.curves(self.variances[None], block.x).between(block.ages, block.times)
        return np.sqrt(np.maximum(sums, 0))


@saved_as("product_limit", StepsRecord)
class ProductLimitFit(GroupFit[StepsRecord]):
    """What `kaplan_meier` and `nelson_aalen` return. The second's survival is exp(-cumulative hazard)."""

    @property
    def life_table(self) -> pd.DataFrame:
        """For each group and event time: those `at_risk`, the `events` and the `survival` just after.

        Under sampling weights the first two count rows, and the survival is the weighted one.
        """
        events, at_risk = self._steps.totals(self._record.sample.counts)
        grids = self._record.grids
        jumps = self._steps.groups.split(self._record.estimate)
        survival = np.concatenate([np.exp(-np.cumsum(part)) for part in jumps])
        columns = {"time": np.concatenate(grids), "at_risk": at_risk, "events": events, "survival": survival}
        return pd.DataFrame({"group": np.repeat(self.groups, [len(grid) for grid in grids]), **columns})

    def summary(self) -> Summary:
        record, groups = self._record, self._steps.groups
        facts = {"Limits": step_method(record.sample, "Greenwood's" if record.is_product else "Aalen's")}
        return summarize(self._parts, facts, groups.table(self._parts), [*record.notes, *groups.notes])

    @cached_property
    def _steps(self) -> _Steps:
        return _Steps(self._record)

    def _assemble(self) -> Parts:
        sample, band = self._record.sample, self._steps.band
        uncertainty = CurveLimits(band.estimate, lambda: band, band.usual, sample.clusters is None)
        return with_late_entry(
            Parts(sample.study, band.estimate[None], band.family, uncertainty, FittedRows(sample, self._steps.refit))
        )


@without_background
def kaplan_meier(
    formula: str | Response, data: Any = None, *, weights: str | ArrayLike | None = None, robust: bool | None = None
) -> ProductLimitFit:
    """The product-limit estimate of survival, one curve for each group. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ group"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
    """
    return _fit(prepare_groups(formula, data, weights, robust, "events at 0"), "kaplan_meier")


@without_background
def nelson_aalen(
    formula: str | Response, data: Any = None, *, weights: str | ArrayLike | None = None, robust: bool | None = None
) -> ProductLimitFit:
    """The Nelson-Aalen estimate of the cumulative hazard. The arguments are those of `kaplan_meier`."""
    return _fit(prepare_groups(formula, data, weights, robust, "repeated events", "events at 0"), "nelson_aalen")


def step_band(sample: Sample, is_product: bool) -> StepBand:
    """The band of Kaplan-Meier or Nelson-Aalen, for a smoother curve to borrow."""
    grids, jumps = _solve(sample, is_product)
    return _Steps(StepsRecord(sample, np.concatenate(jumps), grids, [], is_product)).band


def _fit(sample: Sample, estimator: str) -> ProductLimitFit:
    sample.require_right_censored(estimator, "turnbull")
    is_product = estimator == "kaplan_meier"
    grids, jumps = _solve(sample, is_product)
    notes = group_notes(sample, list(map(first_zero, grids, jumps)))
    return ProductLimitFit(StepsRecord(sample, np.concatenate(jumps), grids, notes, is_product))


def _solve(sample: Sample, is_product: bool) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each group's event times, and the jumps at them."""
    tasks = _tasks(sample, is_product)
    return [t.args[0].times[t.keep] for t in tasks], [t.run(sample.weights[None])[0] for t in tasks]


def _tasks(sample: Sample, product: bool) -> list[Task]:
    tasks = []
    for rows in members(sample):
        sets = padded_sets(sample, rows)
        keep = np.unique(sets.stop[sets.event])
        tasks.append(Task(_jumps, (sets,), rows, len(sets.times), keep, {"product": product}, passes=1))
    return tasks


def _jumps(weights: Array, sets: RiskSets, product: bool) -> Array:
    shares = hazard_jumps(sets, weights)
    return xp.where(weights.any(axis=-1, keepdims=True), -xp.log1p(-shares) if product else shares, xp.nan)
