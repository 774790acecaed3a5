"""The local linear survival estimator: its bandwidth, its grid, its repair and its result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsurv import caps, core
from jaxsurv.core.backend import Array, xp
from jaxsurv.core.nonparametric.smoothing import KERNEL_POWERS, reference_factor
from jaxsurv.core.nonparametric.stacks import least_so_far, one_by_one
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves
from jaxsurv.errors import DataError, require_choice
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.groups import Groups, group_notes, prepare_groups, with_late_entry
from jaxsurv.estimators.product_limit import step_band
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.few import FewEvents, in_own_group
from jaxsurv.limits.heavy import Leveraged
from jaxsurv.limits.monotone import CurveLimits
from jaxsurv.limits.steps import UNDERSMOOTH, in_groups
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.fit import GroupFit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.compiling import on_host, pad
from jaxsurv.runtime.tasks import Task, members, padded_size, padded_times, run_tasks
from jaxsurv.saving.schema import saved_as

GRID = 1024  # the points at which a monotone curve is kept
_PASSES = 12  # the running sums of one estimate


class Clock(NamedTuple):
    """The time on which a curve is smoothed, which runs fast at young ages.

    From the age `full` on it keeps pace with age. Before that it is logarithmic, so that a kernel's width is in
    proportion to age, and before the `first` event it is straight again.
    """

    first: float
    full: float


def on_clock(ages: Array, clock: Clock | None) -> Array:
    if clock is None:
        return ages
    first, full = clock
    return xp.maximum(ages - full, 0) + full * (
        xp.log(xp.clip(ages, first, full) / first) + xp.minimum(ages / first, 1)
    )


def _off_clock(times: np.ndarray, clock: Clock | None) -> np.ndarray:
    if clock is None:
        return times
    first, full = clock
    turns, most = times / full - 1, np.log(full / first)
    return first * (np.minimum(turns, 0) + np.exp(np.clip(turns, 0, most))) + full * np.maximum(turns - most, 0)


def width_at(ages: np.ndarray, bandwidth: float, clock: Clock | None) -> np.ndarray:
    """The kernel's half width there, in the unit of age."""
    return bandwidth * (np.ones_like(ages) if clock is None else np.clip(ages, *clock) / clock.full)


def clock_of(saved: np.ndarray | None) -> Clock | None:
    return None if saved is None else Clock(*saved.tolist())


def choose_bandwidth(
    bandwidth: float | str | None,
    kernel: str,
    entry: np.ndarray,
    exit: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
) -> tuple[float, np.ndarray | None]:
    """The user's bandwidth, or the normal reference rule's for a distribution function; and any `Clock` as an array.

    "adaptive" also applies the rule to log time, and takes at each age the narrower of the two.
    """
    if bandwidth is not None and not isinstance(bandwidth, str):
        return caps.require_between("bandwidth", bandwidth, 0, np.inf), None
    require_choice("bandwidth", bandwidth or "adaptive", ("adaptive", "rule"))
    if not event.any():
        return float(exit.max() - entry.min()), None  # the curve is 1 whatever the bandwidth
    with on_host():
        shares = np.asarray(core.stute_weights(core.risk_sets(entry, exit, event), weights))[event]
    times = exit[event]
    quartiles = np.quantile(times, [0.25 + 1e-9, 0.75 + 1e-9], weights=shares, method="inverted_cdf")
    spread = _spread(times, quartiles, shares)
    if spread <= 1e-9 * exit.max():
        raise DataError(
            "The events that carry weight all fall at one time, so the rule has no spread to use. Give a bandwidth."
        )
    width = float(reference_factor(kernel) * spread * (counts @ event) ** (-1 / 3))
    full = spread / _spread(np.log(times), np.log(quartiles), shares)
    return width, None if bandwidth == "rule" or full <= times.min() else np.array([times.min(), full])


def _spread(values: np.ndarray, quartiles: np.ndarray, shares: np.ndarray) -> float:
    """The standard deviation, or that of a normal with these quartiles if it is less and they do not tie."""
    sd = np.sqrt(np.average((values - np.average(values, weights=shares)) ** 2, weights=shares))
    return float(min(sd, np.ptp(quartiles) / 1.349 or np.inf))


def curve_grid(entry: np.ndarray, exit: np.ndarray, bandwidth: float, clock: Clock | None) -> np.ndarray:
    """Points from 0 to the last exit: half of them evenly spread, and half where the exits are."""
    first, last = entry.min(), exit.max()
    with on_host():
        times = on_clock(np.unique(exit), clock)
    near = np.quantile(np.r_[times - bandwidth, times, times + bandwidth], np.linspace(0, 1, GRID // 2 - 1))
    grid = np.unique(np.r_[0, np.linspace(first, last, GRID // 2), np.clip(_off_clock(near, clock), first, last)])
    return grid[np.r_[np.diff(grid) > 1e-9 * grid[1:], True]]


@one_by_one
def repaired_hazard(
    weights: Array,
    grid: Array,
    entry: Array,
    exit: Array,
    event: Array,
    bandwidth: Array,
    kernel: str,
) -> Array:
    """Minus the log of the estimate on a grid, made to start at 1, never rise and stay in [0, 1]."""
    first = xp.where(weights > 0, entry, xp.inf).min()
    raw = core.local_linear(xp.concatenate([first[None], grid]), entry, exit, event, weights, bandwidth, kernel)
    # What the estimate lacks of 1 at the start is made up over a quarter of the bandwidth.
    lift = xp.maximum(1 - raw[0], 0) * xp.maximum(1 - 4 * (grid - first) / bandwidth, 0)
    survival = least_so_far(xp.where(grid <= first, 1, xp.clip(raw[1:] + lift, 0, 1)))
    return xp.where(weights.sum() > 0, xp.abs(xp.log(survival)), xp.nan)


@dataclass(frozen=True)
class _LocalSmoother:
    """A repaired curve is kept on its group's grid. A raw one is computed from the weights when it is asked for."""

    sample: Sample
    grids: list[np.ndarray]
    kernel: str
    monotone: bool
    bandwidths: list[float]
    clocks: list[Clock | None]

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.sample, self.grids)

    @cached_property
    def tasks(self) -> list[Task]:
        options = {"kernel": self.kernel}
        tasks = []
        for rows, grid, bandwidth, clock in zip(
            self.groups.members, self.grids, self.bandwidths, self.clocks, strict=True
        ):
            entry, exit, event = padded_times(self.sample, rows)
            with on_host():
                args = (*(on_clock(ages, clock) for ages in (pad(grid, GRID, grid[-1]), entry, exit)), event, bandwidth)
            tasks.append(
                Task(repaired_hazard, args, rows, padded_size(len(rows)), slice(len(grid)), options, passes=_PASSES)
            )
        return tasks

    def refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        tables = run_tasks(self.tasks, weights, mesh)
        return tables if self.monotone else np.hstack([tables, weights])

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        repaired = self.groups.curves(estimates, x)
        rows = len(self.sample.weights)
        return repaired if self.monotone else _RawCurves(self, estimates[:, -rows:], x, repaired)

    def evaluate(
        self, function: Callable[..., Array], weights: np.ndarray, x: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """A function of `jaxsurv.core.local_linear` for each draw, row and time."""
        times = np.broadcast_to(times[0], (len(x), times.shape[2]))
        result = np.empty((len(weights), *times.shape))
        for group in np.unique(x[:, 0]).astype(int):
            rows = x[:, 0] == group
            task = self.tasks[group]
            with on_host():
                asked = on_clock(times[rows], self.clocks[group])
                end = on_clock(np.array(self.groups.ends[group]), self.clocks[group])
            distinct, position = np.unique(np.minimum(asked, end + self.bandwidths[group]), return_inverse=True)
            pieces = []
            for start in range(0, len(distinct), 256):
                part = distinct[start : start + 256]
                options = {"kernel": self.kernel, "function": function}
                args = (pad(part, 256), *task.args[1:])
                pieces.append(
                    replace(task, function=_at_times, args=args, keep=slice(len(part)), options=options).run(weights)
                )
            result[:, rows] = np.hstack(pieces)[:, position.reshape(rows.sum(), -1)]
        return result

    def widths(self, block: Query) -> np.ndarray:
        rows = zip(block.x[:, 0].astype(int), block.times[0], strict=True)
        return np.array([width_at(ages, self.bandwidths[group], self.clocks[group]) for group, ages in rows])

    def hazard_errors(self, block: Query) -> np.ndarray:
        variance = self.evaluate(core.local_linear_variance, self.sample.weights[None], block.x, block.times)
        is_pinned = self.monotone & (block.times <= self.sample.entry.min())
        return np.sqrt(np.where(is_pinned, 0, variance))


@dataclass(frozen=True)
class _RawCurves(Curves):
    """The survival as the paper defines it. What needs a distribution comes from the `repaired` curves."""

    smoother: _LocalSmoother
    weights: np.ndarray
    x: np.ndarray
    repaired: Curves

    def survival(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        late, early = (self.smoother.evaluate(core.local_linear, self.weights, self.x, t) for t in (times, given))
        return late / np.where(given > 0, early, 1)

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return -np.log(np.maximum(self.survival(given, times), 0))

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self.repaired.inverse(given, levels)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.repaired.area(given, horizon)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return self.repaired.discounted_area(given, horizon, rate)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.repaired.hazard(times)

    def end(self) -> np.ndarray:
        return self.repaired.end()


@one_by_one
def _at_times(weights: Array, times: Array, *args: Array, kernel: str, function: Callable[..., Array]) -> Array:
    *rows, bandwidth = args
    return function(times, *rows, weights, bandwidth, kernel)


class LocalLinearRecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # the repaired cumulative hazards on the grids; for a raw curve, then the rows' weights
    grids: list[np.ndarray]
    notes: list[str]
    kernel: str
    monotone: bool
    bandwidths: list[float]
    clocks: list[np.ndarray | None] | None  # each group's `Clock`, if any has one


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
        """Each group's bandwidth: half the width of the kernel. By default it is narrower at young ages."""
        return pd.Series(self._record.bandwidths, self.groups, name="bandwidth")

    def variance(self, times: ArrayLike, newdata: Any = None) -> np.ndarray:
        """The pointwise variance of the survival estimate. Unlike `band`, it leaves out the bias of smoothing."""
        parts = self._parts

        def of_block(block: Query) -> np.ndarray:
            return (parts.family.target(block).values(parts.estimates) * self._smoother.hazard_errors(block)) ** 2

        return parts.answer(parts.query("survival", times, newdata, None), of_block, 1, 1)[0]

    def summary(self) -> Summary:
        groups = self._smoother.groups
        curve = "made monotone" if self.monotone else "raw: it may rise or leave [0, 1]"
        table = groups.table(self._parts).join(self.bandwidth)
        notes = [*self._record.notes, *groups.notes]
        method = "those of Kaplan-Meier, widened to hold the estimate; bootstrap for the hazard"
        return summarize(self._parts, {"Kernel": self.kernel, "Curve": curve, "Limits": method}, table, notes)

    @cached_property
    def _smoother(self) -> _LocalSmoother:
        record = self._record
        clocks = list(map(clock_of, record.clocks or [None] * len(record.grids)))
        return _LocalSmoother(record.sample, record.grids, record.kernel, record.monotone, record.bandwidths, clocks)

    def _assemble(self) -> Parts:
        sample, estimate, smoother = self._record.sample, self._record.estimate, self._smoother
        # The curve's own variance leaves out the bias of smoothing, which can be many times larger.
        widths = np.array(self._record.bandwidths)
        rougher = replace(smoother, bandwidths=list(UNDERSMOOTH * widths))
        resampled = Leveraged.of_curves(sample, estimate, rougher.refit, self._record.grids)
        general = FewEvents(resampled, in_groups(sample), in_own_group, smoother.widths)
        is_clustered = sample.clusters is not None
        uncertainty = CurveLimits(estimate, partial(step_band, sample, True), general, not is_clustered, is_clustered)
        family = CurveFamily("Local linear survival", smoother.curves, has_hazard=True)
        return with_late_entry(
            Parts(sample.study, estimate[None], family, uncertainty, FittedRows(sample, smoother.refit))
        )


@without_background
def local_linear(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    bandwidth: float | str = "adaptive",
    kernel: str = "epanechnikov",
    monotone: bool = True,
) -> LocalLinearFit:
    """A smooth survival curve for each group, by local linear smoothing. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ group"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        bandwidth: Half the kernel's width, in the unit of time; "rule" for the normal reference rule; or "adaptive"
            for that, narrowed in proportion to age at young ages.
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
    chosen = [choose_bandwidth(bandwidth, kernel, *group) for group in groups]
    bandwidths, saved = [width for width, _ in chosen], [clock for _, clock in chosen]
    clocks = list(map(clock_of, saved))
    grids = [
        curve_grid(entry, exit, width, clock)
        for (entry, exit, *_), width, clock in zip(groups, bandwidths, clocks, strict=True)
    ]
    estimate = _LocalSmoother(sample, grids, kernel, bool(monotone), bandwidths, clocks).refit(sample.weights[None])[0]
    return LocalLinearFit(
        LocalLinearRecord(sample, estimate, grids, group_notes(sample), kernel, bool(monotone), bandwidths, saved)
    )
