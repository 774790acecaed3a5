"""Turnbull's nonparametric maximum likelihood estimate."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query, unidentified_range
from jaxsurv.curves.steps import Table
from jaxsurv.errors import require_choice
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.groups import Groups, first_zero, group_notes, prepare_groups, with_late_entry
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.general import Resampled
from jaxsurv.limits.heavy import Leveraged
from jaxsurv.limits.monotone import CurveLimits
from jaxsurv.limits.steps import in_groups, step_limits
from jaxsurv.limits.turnbull import Ratio, RatioBand, ratio_method
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.fit import GroupFit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.tasks import members, refit_by, solve_turnbull, turnbull_task
from jaxsurv.saving.schema import saved_as


class TurnbullRecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # the jumps of the cumulative hazard, group after group
    grids: list[np.ndarray]  # each group's innermost intervals, as (left, right) pairs
    notes: list[str]
    loglik: float
    mass_at: str


@saved_as("turnbull", TurnbullRecord)
class TurnbullFit(GroupFit[TurnbullRecord]):
    """What `turnbull` returns."""

    @property
    def loglik(self) -> float:
        """The maximum of the log-likelihood, summed over the groups."""
        return self._record.loglik

    @property
    def mass_at(self) -> str:
        """The end of each innermost interval at which the curves fall."""
        return self._record.mass_at

    @property
    def intervals(self) -> pd.DataFrame:
        """For each group, the intervals (`left`, `right`] that hold `mass`. Equal ends are an exact time."""
        groups = self._groups(self.mass_at)
        frames = []
        for name, ends, jumps, last in zip(
            self.groups, groups.grids, groups.split(self._record.estimate), groups.ends, strict=True
        ):
            left, right = np.r_[ends[:, 0], last], np.r_[ends[:, 1], np.inf]
            mass = np.exp(-np.r_[0, np.cumsum(jumps)]) * -np.expm1(-np.r_[jumps, np.inf])
            frames.append(pd.DataFrame({"group": name, "left": left, "right": right, "mass": mass})[mass > 0])
        return pd.concat(frames, ignore_index=True)

    def unidentified(
        self, times: ArrayLike, newdata: Any = None, *, given: str | ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest survival among the curves that fit the data equally well.

        This is no confidence band: it holds no sampling error, and more units need not narrow it.
        """
        return self._parts.unidentified_range(times, newdata, given)

    def summary(self) -> Summary:
        record, groups = self._record, self._groups(self.mass_at)
        facts = {
            "Log-likelihood": f"{self.loglik:.3f}",
            "Mass": f"at the {self.mass_at} end of each innermost interval",
            "Limits": ratio_method(record.sample),
        }
        return summarize(self._parts, facts, groups.table(self._parts, True), [*record.notes, *groups.notes])

    def _groups(self, mass_at: str) -> Groups:
        return Groups(self._record.sample, self._record.grids, partial(Table.of_intervals, mass_at=mass_at))

    def _assemble(self) -> Parts:
        sample, estimate = self._record.sample, self._record.estimate
        refit = refit_by(lambda: [turnbull_task(sample, rows)[0] for rows in members(sample)])

        def unidentified(block: Query) -> np.ndarray:
            soonest, latest = (self._groups(end).curves(estimate[None], block.x) for end in ("left", "right"))
            return unidentified_range(soonest, latest, block)

        family = CurveFamily("Turnbull", self._groups(self.mass_at).curves)
        uncertainty = _limits(family, Leveraged.of_curves(sample, estimate, refit, self._record.grids))
        rows = FittedRows(sample, refit)
        return with_late_entry(
            Parts(sample.study, estimate[None], family, uncertainty, rows, unidentified=unidentified)
        )


def _limits(family: CurveFamily, resampled: Resampled) -> CurveLimits:
    sample, estimate = resampled.sample, resampled.estimate
    if sample.robust:
        return step_limits(sample, estimate, family, resampled, in_groups(sample), by_group=True)
    ratios = cache(lambda: [Ratio.of(sample, rows) for rows in members(sample)])
    return CurveLimits(estimate, partial(RatioBand, lambda x: ratios()[int(x[0])], family, resampled), resampled, True)


@without_background
def turnbull(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    mass_at: str = "left",
) -> TurnbullFit:
    """The nonparametric maximum likelihood estimate, one curve for each group. Any censoring, and entry.

    Args:
        formula: Such as `"Interval(lower, upper) ~ group"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        mass_at: Whether the curve falls just after the "left" end of each innermost interval or at the "right" one.
    """
    require_choice("mass_at", mass_at, ("left", "right"))
    sample = prepare_groups(formula, data, weights, robust, "events at 0")
    grids, jumps, logliks = zip(*(solve_turnbull(sample, rows) for rows in members(sample)), strict=True)
    notes = group_notes(
        sample, [first_zero(ends[:, 1], group_jumps) for ends, group_jumps in zip(grids, jumps, strict=True)]
    )
    return TurnbullFit(TurnbullRecord(sample, np.concatenate(jumps), list(grids), notes, float(sum(logliks)), mass_at))
