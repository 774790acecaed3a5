"""The local linear survival estimator."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.core.nonparametric.kernels import KERNEL_POWERS
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import require_choice
from jaxsurv.estimators.groups import prepare_groups
from jaxsurv.estimators.local_linear.group_curves import Smoother
from jaxsurv.estimators.local_linear.one_sample import choose_bandwidth, curve_grid
from jaxsurv.estimators.product_limit import step_band
from jaxsurv.estimators.row_checks import group_notes
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.results.fit import GroupFit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.sample_rows import members
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.binomial_size import in_groups
from jaxsurv.uncertainty.curve_limits import CurveLimits
from jaxsurv.uncertainty.general_limits import Resampled
from jaxsurv.uncertainty.smoothed import UNDERSMOOTH, EmptyWindows


class LocalLinearRecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # the repaired cumulative hazards on the grids; for a raw curve, then the rows' weights
    grids: list[np.ndarray]
    notes: list[str]
    kernel: str
    monotone: bool
    bandwidths: list[float]


@saved_as("local_linear", LocalLinearRecord)
class LocalLinearFit(GroupFit[LocalLinearRecord]):
    """What `local_linear` returns."""

    @property
    def kernel(self) -> str:
        """The kernel's name."""
        return self._record.kernel

    @property
    def monotone(self) -> bool:
        """Whether the estimate was repaired to fall from 1 and stay above 0."""
        return self._record.monotone

    @property
    def bandwidth(self) -> pd.Series:
        """Each group's bandwidth: half the width of the kernel."""
        return pd.Series(self._record.bandwidths, self.groups, name="bandwidth")

    def variance(self, times: Any, newdata: Any = None) -> np.ndarray:
        """The pointwise variance of the survival estimate. Unlike `band`, it leaves out the bias of smoothing."""
        parts = self._parts

        def of_block(block: Query) -> np.ndarray:
            return (parts.family.target(block).values(parts.estimates) * self._smoother.hazard_errors(block)) ** 2

        return parts.answer(parts.query("survival", times, newdata, None), of_block, 1, 1)[0]

    def summary(self) -> Summary:
        groups, curve = self._smoother.groups, "made monotone" if self.monotone else "raw: it may rise or leave [0, 1]"
        table, notes = groups.table(self._parts).join(self.bandwidth), [*self._record.notes, *groups.notes]
        method = "those of Kaplan-Meier, widened to hold the estimate; bootstrap for the hazard"
        return summarize(self._parts, {"Kernel": self.kernel, "Curve": curve, "Limits": method}, table, notes)

    @cached_property
    def _smoother(self) -> Smoother:
        record = self._record
        return Smoother(record.sample, record.grids, record.kernel, record.monotone, record.bandwidths)

    def _assemble(self) -> Parts:
        sample, estimate, smoother = self._record.sample, self._record.estimate, self._smoother
        # The curve's own variance leaves out the bias of smoothing, which can be many times larger.
        widths = np.array(self._record.bandwidths)
        rougher = replace(smoother, bandwidths=list(UNDERSMOOTH * widths))
        resampled = Resampled(sample, estimate, rougher.refit)
        general = EmptyWindows(resampled, in_groups(sample), lambda x: widths[x[:, 0].astype(int)])
        uncertainty = CurveLimits(estimate, partial(step_band, sample, True), general, sample.clusters is None)
        family = CurveFamily("Local linear survival", smoother.curves, has_hazard=True)
        return Parts(sample.study, estimate[None], family, uncertainty, FittedRows(sample, smoother.refit))


def local_linear(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool | None = None,
    bandwidth: float | str = "rule",
    kernel: str = "epanechnikov",
    monotone: bool = True,
) -> LocalLinearFit:
    """A smooth survival curve for each group, by local linear smoothing. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ group"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        bandwidth: Half the kernel's width, in the unit of time; or "rule" for the normal reference rule.
        kernel: "epanechnikov", "biweight", "triweight" or "uniform".
        monotone: Repair the estimate, which can rise or leave [0, 1].
    """
    require_choice("kernel", kernel, KERNEL_POWERS)
    sample = prepare_groups(formula, data, weights, robust)
    sample.require_right_censored("local_linear", "spline_hazard")
    groups = [
        (sample.entry[r], sample.lower[r], sample.failed[r], sample.weights[r], sample.counts[r])
        for r in members(sample)
    ]
    bandwidths = [choose_bandwidth(bandwidth, kernel, *group) for group in groups]
    grids = [curve_grid(entry, exit, width) for (entry, exit, *_), width in zip(groups, bandwidths, strict=True)]
    estimate = Smoother(sample, grids, kernel, bool(monotone), bandwidths).refit(sample.weights[None])[0]
    return LocalLinearFit(
        LocalLinearRecord(sample, estimate, grids, group_notes(sample), kernel, bool(monotone), bandwidths)
    )
