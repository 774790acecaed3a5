"""Turnbull's estimate under kernel weights: survival given continuous covariates, with no model."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import kernel_weights
from jaxsurv.core.nonparametric.smoothing import KERNEL_POWERS, standard_deviation
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query, unidentified_range
from jaxsurv.curves.steps import Table, TableCurves
from jaxsurv.errors import DataError, first_few, require_choice, warn
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.groups import first_zero, risk_set_notes
from jaxsurv.fit.leverage import Leverage, leverage_of_curve
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.few import FewEvents
from jaxsurv.limits.gaps import Gaps
from jaxsurv.limits.general import Resampled
from jaxsurv.limits.heavy import LeveragedNearby
from jaxsurv.limits.monotone import CurveLimits
from jaxsurv.limits.steps import RiskSet, StepBand
from jaxsurv.limits.turnbull import Ratio, RatioBand, centred, local_ratio, ratio_method
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.compiling import on_host, refuse_mesh
from jaxsurv.runtime.tasks import Task, require_converged, turnbull_task
from jaxsurv.saving.schema import saved_as

_FEW_UNITS = 5
_EDGE = 0.6  # the mean offset of the weighted units, in the kernel's standard deviations; half a Gaussian has 0.8
_TILTED_UNITS = 4  # with so many units' worth of weight near, the weights are centred only about halfway
_CV_FACTORS = 2.0 ** np.array([-1.5, -1, -0.5, 0, 0.5, 1, 2, 4])
_CV_UNITS = 100  # at most this many are left out in turn


@dataclass(frozen=True)
class _KernelSmoother:
    """Curves that are computed when they are asked for. An estimate is just the rows' weights."""

    sample: Sample
    kernel: str
    mass_at: str
    bandwidth: np.ndarray
    centre: bool

    @property
    def row_cost(self) -> int:
        return 4 * len(self.sample.weights)

    @cached_property
    def _solver(self) -> tuple[Task, np.ndarray]:
        task, ends = turnbull_task(self.sample, np.arange(len(self.sample.weights)))
        if (self.sample.failed & ~self.sample.exact).any():  # the kernel's tiny weights then slow the solver
            task = replace(task, passes=10 * task.passes)
        return task, ends

    def nearness(self, points: np.ndarray) -> np.ndarray:
        """The kernel's weight of each distinct row around each point."""
        x = self.sample.x[:, 1:]
        with on_host():
            return np.array([kernel_weights(x, at[1:], self.bandwidth, self.kernel) for at in points])

    def local_weights(self, points: np.ndarray) -> np.ndarray:
        """What multiplies each row's weight in the estimate at each point. The largest is 1, or all are 0."""
        return np.array([self._tilted(*each) for each in zip(points, self.nearness(points), strict=True)])

    def _tilted(self, point: np.ndarray, nearness: np.ndarray) -> np.ndarray:
        """Centring removes the bias from having more units on one side. Among few it would leave only the nearest."""
        if not self.centre or not nearness.any():
            return nearness
        slack = _TILTED_UNITS / (nearness @ self.sample.counts)
        tilted = centred(nearness * self.sample.weights, self._offsets(point), slack) / self.sample.weights
        return tilted / tilted.max()

    def solve(self, weights: np.ndarray) -> np.ndarray:
        """The jumps under weights of shape (..., rows). Without any weight a curve stays at 1."""
        task, ends = self._solver
        flat = weights.reshape(-1, weights.shape[-1])
        jumps = np.zeros((len(flat), len(ends)))
        used = flat.any(axis=1)
        if used.any():
            jumps[used] = require_converged(task.run(flat[used]))
        return jumps.reshape(*weights.shape[:-1], len(ends))

    def tables(self, jumps: np.ndarray, which: np.ndarray) -> TableCurves:
        last = self.sample.last.max()
        return TableCurves([Table.of_intervals(self._solver[1], part, last, self.mass_at) for part in jumps], which)

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        points, which = np.unique(x, axis=0, return_inverse=True)
        nearness = self.local_weights(points)
        empty = ~nearness.any(axis=1)
        if empty.any():
            where = self._list(points[empty])
            raise DataError(f"No unit lies within the bandwidth of {where}. Use a wider one, or kernel='gaussian'.")
        jumps = self.solve(nearness[:, None] * estimates)
        if len(estimates) == 1 and self.sample.entry.any():
            for point, near, point_jumps in zip(points, nearness, jumps[:, 0], strict=True):
                zero = first_zero(self._solver[1][:, 1], point_jumps)
                if zero < np.inf:
                    risk_set_notes(self.sample, near > 1e-3, f" near {self._describe(point)}", zero)
        return self.tables(jumps, which.ravel())

    def review(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn of points with few units near them, or with most of those on one side."""
        points = np.unique(query.x[query.complete], axis=0)
        few, aside = np.array([self._doubts(point) for point in points], bool).reshape(-1, 2).T
        doubts = []
        if few.any():
            doubts += [
                f"Few units (under {_FEW_UNITS}) are near {self._list(points[few])}, so the curve there is rough. "
                "Use a wider bandwidth."
            ]
        aside = aside & ~few
        if aside.any():
            remedy = "Ask further inside" if self.centre else "Give centre=True"
            doubts += [
                f"Near {self._list(points[aside])} most units lie to one side, so the curve is biased towards theirs. "
                f"{remedy}, or use a regression such as mixture_aft."
            ]
        if doubts:
            warn(" ".join(doubts))
        return values

    def limits(self, family: CurveFamily, resampled: Resampled) -> CurveLimits:
        sample, estimate = self.sample, resampled.estimate
        general = FewEvents(resampled, self._at_risk, self.local_weights)
        if not sample.robust:
            return CurveLimits(estimate, partial(RatioBand, self._ratio, family, resampled), general, True)
        band = partial(StepBand, sample.study, estimate, family, general, self._at_risk, is_resampled=True)
        return CurveLimits(estimate, band, general, sample.clusters is None, sample.clusters is not None)

    def leverage(self, points: np.ndarray) -> tuple[Leverage, ...]:
        """That of the clusters around these points; or without any, in all rows."""
        sample = self.sample
        weights = sample.weights * (self.local_weights(points).sum(axis=0) if len(points) else 1)
        to_short_lives = sample.weights * (1 + sample.failed / (1 + sample.last / sample.last.mean()))
        return leverage_of_curve(replace(sample, weights=weights), np.flatnonzero(weights), to_short_lives)

    def _ratio(self, point: np.ndarray) -> Ratio:
        return local_ratio(self.sample, self.nearness(point[None])[0], self._offsets(point))

    def _at_risk(self, query: Query) -> np.ndarray:
        near = (RiskSet.of(self.sample, risk=nearness) for nearness in self.local_weights(query.x))
        return np.array([each.at_risk(query.given[row], query.times[0, row]) for row, each in enumerate(near)])

    def _offsets(self, point: np.ndarray) -> np.ndarray:
        """The rows' distances from a point, in standard deviations of the kernel."""
        return (self.sample.x[:, 1:] - point[1:]) / (self.bandwidth * standard_deviation(self.kernel))

    def _doubts(self, point: np.ndarray) -> tuple[bool, bool]:
        nearness, offsets = self.nearness(point[None])[0], self._offsets(point)
        # Weights are relative to the nearest unit's, so a distant point needs a look at that distance too.
        is_few = nearness @ self.sample.counts < _FEW_UNITS or np.abs(offsets[nearness.argmax()]).max() > 3
        lean = self._lean(nearness, offsets)
        if not self.centre:
            is_end = (offsets >= 0).all(axis=0) | (offsets <= 0).all(axis=0)  # a heap of units there hides the lean
            return is_few, bool((lean > np.where(is_end, _EDGE / 2, _EDGE)).any())
        if (lean > _EDGE).any():
            lean = self._lean(self._tilted(point, nearness), offsets)
        return is_few, bool((lean > _EDGE).any())

    def _lean(self, factors: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        weights = factors * self.sample.weights
        return np.abs(weights @ offsets) / weights.sum()

    def _list(self, points: np.ndarray) -> str:
        return first_few([self._describe(point) for point in points], 3)

    def _describe(self, point: np.ndarray) -> str:
        return " and ".join(
            f"{name} = {value:.4g}" for name, value in zip(self.sample.design.names[1:], point[1:], strict=True)
        )


class KernelRecord(NamedTuple):
    sample: Sample
    kernel: str
    mass_at: str
    bandwidth: np.ndarray
    scores: np.ndarray | None  # of cross-validation
    centre: bool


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
    def centre(self) -> bool:
        """Whether the weights are tilted until they centre on the point asked about."""
        return self._record.centre

    @property
    def bandwidth(self) -> pd.Series:
        """The bandwidth of each covariate, in its own unit."""
        return pd.Series(self._record.bandwidth, self._record.sample.design.names[1:], name="bandwidth", copy=True)

    @property
    def cv_scores(self) -> pd.Series | None:
        """After `bandwidth="cv"`, the mean log score of each multiple of the rule bandwidth."""
        scores = self._record.scores
        return None if scores is None else pd.Series(scores, pd.Index(_CV_FACTORS, name="factor"), copy=True)

    def unidentified(
        self, times: ArrayLike, newdata: Any = None, *, given: str | ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest survival among the curves that fit the data equally well.

        This is no confidence band: it holds no sampling error, and more units need not narrow it.
        """
        return self._parts.unidentified_range(times, newdata, given)

    def summary(self) -> Summary:
        x = self._record.sample.x[:, 1:]
        how = "" if self._record.scores is None else ", bandwidth by cross-validation"
        how += ", weights centred on each point" if self.centre else ""
        facts = {"Kernel": f"{self.kernel}{how}", "Mass": f"at the {self.mass_at} end of each innermost interval"}
        facts["Limits"] = ratio_method(self._record.sample)
        table = self.bandwidth.to_frame().assign(least=x.min(axis=0), greatest=x.max(axis=0))
        return summarize(self._parts, facts, table, [])

    def _assemble(self) -> Parts:
        sample, kernel, mass_at, bandwidth, _, centre = self._record
        smoothers = {end: _KernelSmoother(sample, kernel, end, bandwidth, centre) for end in ("left", "right")}
        chosen = smoothers[mass_at]
        family = CurveFamily("Kernel Turnbull", chosen.curves, row_cost=chosen.row_cost, review=chosen.review)

        def refit(weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
            refuse_mesh(mesh, "The bootstrap of kernel_turnbull, whose refits wait for a prediction,")
            return weights

        def unidentified(block: Query) -> np.ndarray:
            soonest, latest = (smoother.curves(sample.weights[None], block.x) for smoother in smoothers.values())
            return unidentified_range(soonest, latest, block)

        uncertainty = chosen.limits(family, LeveragedNearby(sample, refit, chosen.leverage))
        rows = FittedRows(sample, refit)
        parts = Parts(sample.study, sample.weights[None], family, uncertainty, rows, unidentified=unidentified)
        return parts.with_gaps(Gaps(sample, [0], lambda _, x: 0 * x[:, :1])) if sample.entry.any() else parts


@without_background
def kernel_turnbull(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    bandwidth: str | ArrayLike = "rule",
    kernel: str = "gaussian",
    mass_at: str = "left",
    centre: bool | None = None,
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
        centre: Tilt the weights until they centre on the point asked about. The paper's estimate does not, and is
            biased at the edge of the data. By default they are tilted unless `bandwidth` gives values.
    """
    require_choice("kernel", kernel, ("gaussian", *KERNEL_POWERS))
    require_choice("mass_at", mass_at, ("left", "right"))
    sample = prepare(formula, data, weights, robust=robust, takes=("cluster",))
    size = sample.x.shape[1] - 1
    if not size:
        raise DataError("kernel_turnbull needs a covariate to smooth over. Without one, use turnbull.")
    is_chosen = bandwidth is None or isinstance(bandwidth, str)
    centre = bool(is_chosen if centre is None else centre)
    if is_chosen:
        require_choice("bandwidth", bandwidth or "rule", ("rule", "cv"))
        rule = _rule(sample) / standard_deviation(kernel)
        if bandwidth != "cv":
            return KernelTurnbullFit(KernelRecord(sample, kernel, mass_at, rule, None, centre))
        smoothers = [_KernelSmoother(sample, kernel, "right", factor * rule, centre) for factor in _CV_FACTORS]
        scores = np.array([_held_out_score(smoother) for smoother in smoothers])
        best = smoothers[scores.argmax()].bandwidth
        return KernelTurnbullFit(KernelRecord(sample, kernel, mass_at, best, scores, centre))
    widths = caps.require_numbers(bandwidth, "bandwidth")
    if len(widths) not in (1, size) or (widths <= 0).any():
        raise DataError(
            f"bandwidth must be one positive number, or one for each of {first_few(sample.design.names[1:])}."
        )
    return KernelTurnbullFit(KernelRecord(sample, kernel, mass_at, np.broadcast_to(widths, size).copy(), None, centre))


def _rule(sample: Sample) -> np.ndarray:
    x = sample.x[:, 1:]
    units = sample.counts.sum()
    constant = np.ptp(x, axis=0) == 0
    if constant.any():
        name = sample.design.names[1 + int(constant.argmax())]
        raise DataError(f"{name} is constant in the rows used, so there is nothing to smooth over. Use turnbull.")
    variance = np.average((x - np.average(x, axis=0, weights=sample.weights)) ** 2, axis=0, weights=sample.weights)
    return 1.06 * np.sqrt(variance * units / max(units - 1, units / 2)) * units**-0.2


def _held_out_score(smoother: _KernelSmoother) -> float:
    """The mean log-probability that the other units give to a unit's own interval.

    A step curve gives most intervals none, so it is first drawn as lines through ten quantiles of the times.
    """
    sample = smoother.sample
    order = np.lexsort(sample.x.T[::-1])
    shares = (np.arange(_CV_UNITS) + 0.5) / _CV_UNITS * sample.weights.sum()
    rows, times_drawn = np.unique(order[np.searchsorted(np.cumsum(sample.weights[order]), shares)], return_counts=True)
    ends = np.unique(np.r_[sample.entry.min(), sample.lower, sample.last])
    grid = np.quantile(ends, np.linspace(0, 1, 11))
    scores = []
    for block in caps.blocks(len(rows), smoother.row_cost):
        held = rows[block]
        others = np.tile(sample.weights, (len(held), 1))
        others[np.arange(len(held)), held] *= np.maximum(1 - 1 / sample.counts[held], 0)
        jumps = smoother.solve((others * smoother.local_weights(sample.x[held]))[:, None])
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
