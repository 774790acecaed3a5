"""Turnbull's estimate under kernel weights: survival given continuous covariates, without a model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv import caps
from jaxsurv.core.nonparametric.kernels import KERNEL_POWERS, standard_deviation
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, first_few, require_choice
from jaxsurv.estimators.kernel_turnbull.smoother import Smoother
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.unidentified import unidentified_range
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.devices import refuse_mesh
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.general_limits import Resampled
from jaxsurv.uncertainty.turnbull_ratio import ratio_method

CV_FACTORS = 2.0 ** np.array([-1.5, -1, -0.5, 0, 0.5, 1, 2, 4])
CV_UNITS = 100  # at most this many are left out in turn


class KernelRecord(NamedTuple):
    sample: Sample
    kernel: str
    mass_at: str
    bandwidth: np.ndarray
    scores: np.ndarray | None  # of cross-validation


@saved_as("kernel_turnbull", KernelRecord)
class KernelTurnbullFit(Fit[KernelRecord]):
    """What `kernel_turnbull` returns. Each curve is computed when it is asked for."""

    @property
    def kernel(self) -> str:
        """The kernel's name."""
        return self._record.kernel

    @property
    def mass_at(self) -> str:
        """The end of each innermost interval at which the curves fall."""
        return self._record.mass_at

    @property
    def bandwidth(self) -> pd.Series:
        """The bandwidth of each covariate, in its own unit."""
        return pd.Series(self._record.bandwidth, self._record.sample.design.names[1:], name="bandwidth", copy=True)

    @property
    def cv_scores(self) -> pd.Series | None:
        """After `bandwidth="cv"`, the mean log score of each multiple of the rule bandwidth."""
        scores = self._record.scores
        return None if scores is None else pd.Series(scores, pd.Index(CV_FACTORS, name="factor"), copy=True)

    def unidentified(self, times: Any, newdata: Any = None, *, given: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest survival among the curves that fit the data equally well.

        This is no confidence band: it holds no sampling error, and more units need not narrow it.
        """
        return self._parts.unidentified_range(times, newdata, given)

    def summary(self) -> Summary:
        x, how = self._record.sample.x[:, 1:], "" if self._record.scores is None else ", bandwidth by cross-validation"
        facts = {"Kernel": f"{self.kernel}{how}", "Mass": f"at the {self.mass_at} end of each innermost interval"}
        facts["Limits"] = ratio_method(self._record.sample)
        table = self.bandwidth.to_frame().assign(least=x.min(axis=0), greatest=x.max(axis=0))
        return summarize(self._parts, facts, table, [])

    def _assemble(self) -> Parts:
        sample, kernel, mass_at, bandwidth, _ = self._record
        smoothers = {end: Smoother(sample, kernel, end, bandwidth) for end in ("left", "right")}
        own = smoothers[mass_at]
        family = CurveFamily("Kernel Turnbull", own.curves, row_cost=own.row_cost, review=own.review)

        def refit(weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
            refuse_mesh(mesh, "The bootstrap of kernel_turnbull, whose refits wait for a prediction,")
            return weights

        def unidentified(block: Query) -> np.ndarray:
            soonest, latest = (smoother.curves(sample.weights[None], block.x) for smoother in smoothers.values())
            return unidentified_range(soonest, latest, block)

        uncertainty = own.limits(family, Resampled(sample, sample.weights, refit))
        rows = FittedRows(sample, refit)
        return Parts(sample.study, sample.weights[None], family, uncertainty, rows, unidentified=unidentified)


def kernel_turnbull(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool | None = None,
    bandwidth: Any = "rule",
    kernel: str = "gaussian",
    mass_at: str = "left",
) -> KernelTurnbullFit:
    """Estimate survival given continuous covariates by weighting nearby units. Any censoring, and entry.

    Args:
        formula: Such as `"Interval(lower, upper) ~ slope"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        bandwidth: One value or one for each covariate; "rule" for 1.06 sd n^(-1/5); or "cv" to choose a
            multiple of that by cross-validation.
        kernel: "gaussian", "epanechnikov", "biweight", "triweight" or "uniform".
        mass_at: Whether the curves fall just after the "left" end of each innermost interval or at the "right" one.
    """
    require_choice("kernel", kernel, ("gaussian", *KERNEL_POWERS))
    require_choice("mass_at", mass_at, ("left", "right"))
    sample = prepare(formula, data, weights, robust=robust, takes=("cluster",))
    size = sample.x.shape[1] - 1
    if not size:
        raise DataError("kernel_turnbull needs a covariate to smooth over. Without one, use turnbull.")
    if bandwidth is None or isinstance(bandwidth, str):
        require_choice("bandwidth", bandwidth or "rule", ("rule", "cv"))
        rule = _rule(sample) / standard_deviation(kernel)
        if bandwidth != "cv":
            return KernelTurnbullFit(KernelRecord(sample, kernel, mass_at, rule, None))
        scores = np.array([_held_out_score(Smoother(sample, kernel, "right", factor * rule)) for factor in CV_FACTORS])
        return KernelTurnbullFit(KernelRecord(sample, kernel, mass_at, CV_FACTORS[scores.argmax()] * rule, scores))
    widths = caps.require_numbers(bandwidth, "bandwidth")
    if len(widths) not in (1, size) or (widths <= 0).any():
        raise DataError(
            f"bandwidth must be one positive number, or one for each of {first_few(sample.design.names[1:])}."
        )
    return KernelTurnbullFit(KernelRecord(sample, kernel, mass_at, np.broadcast_to(widths, size).copy(), None))


def _rule(sample: Sample) -> np.ndarray:
    x, units = sample.x[:, 1:], sample.counts.sum()
    if (constant := np.ptp(x, axis=0) == 0).any():
        name = sample.design.names[1 + int(constant.argmax())]
        raise DataError(f"{name} is constant in the rows used, so there is nothing to smooth over. Use turnbull.")
    variance = np.average((x - np.average(x, axis=0, weights=sample.weights)) ** 2, axis=0, weights=sample.weights)
    return 1.06 * np.sqrt(variance * units / max(units - 1, units / 2)) * units**-0.2


def _held_out_score(smoother: Smoother) -> float:
    """The mean log-probability that the other units give to a unit's own interval.

    A step curve gives most intervals none, so it is first drawn as lines through ten quantiles of the times.
    """
    sample = smoother.sample
    order = np.lexsort(sample.x.T[::-1])
    shares = (np.arange(CV_UNITS) + 0.5) / CV_UNITS * sample.weights.sum()
    rows, times_drawn = np.unique(order[np.searchsorted(np.cumsum(sample.weights[order]), shares)], return_counts=True)
    ends = np.unique(np.r_[sample.entry.min(), sample.lower, sample.last])
    grid = np.quantile(ends, np.linspace(0, 1, 11))
    scores = []
    for block in caps.blocks(len(rows), smoother.row_cost):
        held = rows[block]
        others = np.tile(sample.weights, (len(held), 1))
        others[np.arange(len(held)), held] *= np.maximum(1 - 1 / sample.counts[held], 0)
        jumps = smoother.solve((others * smoother.nearness(sample.x[held]))[:, None])
        entry = sample.entry[held][None, :, None]
        curves = smoother.tables(jumps, np.arange(len(held)))
        for row, survival in zip(held, curves.survival(entry, np.maximum(grid, entry))[0], strict=True):
            # A twentieth of the mass is spread evenly, so that one surprise cannot decide.
            survival = 0.95 * survival + 0.05 * np.linspace(1, 1 / 11, 11)
            low, high = sample.lower[row], sample.upper[row]
            if low == high:
                cell = np.clip(np.searchsorted(grid, low), 1, 10)
                low, high = grid[cell - 1], grid[cell]
            chance = np.interp(low, grid, survival) - np.interp(high, grid, survival, right=0)
            scores.append(np.log(chance / np.interp(sample.entry[row], grid, survival)))
    return float(np.average(scores, weights=times_drawn))
