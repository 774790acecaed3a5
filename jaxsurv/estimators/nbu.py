"""Survival curves that are new better than used."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps, core
from jaxsurv.core import RiskSets
from jaxsurv.core.backend import Array, xp
from jaxsurv.core.nonparametric.nbu import smoothed_hazard
from jaxsurv.core.nonparametric.stacks import least_so_far, running
from jaxsurv.core.risk_sets import event_counts
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.errors import DataError, name_rows, require_choice, warn
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.groups import Groups, prepare_groups
from jaxsurv.estimators.product_limit import step_band
from jaxsurv.formula.response import TIE, Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.few import FewEvents, in_own_group
from jaxsurv.limits.general import generator, random_weights
from jaxsurv.limits.heavy import Leveraged
from jaxsurv.limits.monotone import CurveLimits
from jaxsurv.limits.steps import in_groups
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.plotting.diagnostics import plot_departure
from jaxsurv.results.fit import GroupFit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import Task, members, padded_sets, refit_by, run_tasks
from jaxsurv.saving.schema import saved_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHAS = np.linspace(0, 1, 11).round(1)
_ALPHA_DRAWS = 200
_ALPHA_GRID = 200  # steps; the choice of alpha needs no finer grid


class NBURecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # the cumulative hazards on the grids, group after group
    grids: list[np.ndarray]
    notes: list[str]
    alpha: float
    horizon: float
    enforce: bool
    smooth: bool


@saved_as("nbu", NBURecord)
class NBUFit(GroupFit[NBURecord]):
    """What `nbu` returns."""

    @property
    def alpha(self) -> float:
        """The weight of the lower survival curve."""
        return self._record.alpha

    @property
    def horizon(self) -> float:
        """The last age that the curves reach."""
        return self._record.horizon

    @property
    def enforce(self) -> bool:
        """Whether the curves were made exactly NBU."""
        return self._record.enforce

    @property
    def smooth(self) -> bool:
        """Whether Nelson-Aalen's curve was smoothed first."""
        return self._record.smooth

    @property
    def departure(self) -> pd.Series:
        """How far each group's data are from NBU: the largest S(x + y) - S(x) S(y) of exp(-Nelson-Aalen)."""
        departures = [on_host()(core.nbu_departure)(raw) for raw in self._groups.split(self._variant(None))]
        return pd.Series(departures, self.groups, name="departure", dtype=float)

    def summary(self) -> Summary:
        table = self._groups.table(self._parts).drop(columns="last_age").replace(np.inf, np.nan)
        exact = "made exactly NBU" if self.enforce else "not made exactly NBU"
        start = "smoothed" if self.smooth else "not smoothed"
        facts = {"Estimate": f"{start}, alpha = {self.alpha:g}, {exact}", "Horizon": f"{self.horizon:.6g}"}
        facts["Limits"] = "those of Nelson-Aalen, widened to hold the estimate"
        return summarize(self._parts, facts, table.join(self.departure), self._record.notes)

    @property
    def _groups(self) -> Groups:
        return Groups(self._record.sample, self._record.grids)

    def _assemble(self) -> Parts:
        sample, estimate, grids, *_ = self._record
        family = CurveFamily(
            "New better than used", self._groups.curves, review=self._within_horizon, is_continued=False
        )
        refit = refit_by(partial(_tasks, sample, grids[0], self.alpha, self.enforce, self.smooth))
        # Replicates of the estimate would share its bias, so all limits are Nelson-Aalen's.
        unbiased = Leveraged.of_curves(sample, estimate, refit_by(partial(_tasks, sample, grids[0])), grids)
        general, is_clustered = FewEvents(unbiased, in_groups(sample), in_own_group), sample.clusters is not None
        uncertainty = CurveLimits(estimate, partial(step_band, sample, False), general, not is_clustered, is_clustered)
        rows = FittedRows(sample, refit)
        return Parts(sample.study, estimate[None], family, uncertainty, rows, plots={"departure": self._plot_departure})

    def _variant(self, alpha: float | None) -> np.ndarray:
        """The unenforced estimate for another alpha; for None, Nelson-Aalen."""
        sample = self._record.sample
        return run_tasks(_tasks(sample, self._record.grids[0], alpha, False, self.smooth), sample.weights[None])[0]

    def _plot_departure(self, _: np.ndarray, ax: "Axes | None") -> "Axes":
        hazards = (self._record.estimate, self._variant(None), self._variant(1), self._variant(0))
        curves = [self._groups.split(np.exp(-hazard)) for hazard in hazards]
        return plot_departure(self._record.grids[0], self.departure, curves, ax)

    def _within_horizon(self, query: Query, values: np.ndarray) -> np.ndarray:
        if query.what == "quantile":
            beyond = np.isinf(values)
        else:
            beyond = (query.points > self.horizon * (1 + TIE)) & ((query.what != "mean") | np.isfinite(query.points))
        if beyond.any():
            first = np.broadcast_to(query.points, beyond.shape)[beyond].min()
            warn(
                f"The NBU estimate ends at its horizon, {self.horizon:.6g}. The {query.what.replace('_', ' ')} lies "
                f"beyond it from {first:.6g} on, and is NaN there."
            )
        return np.where(beyond, np.nan, values)


@without_background
def nbu(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    alpha: float | str = 0.6,
    horizon: float | None = None,
    grid: int = 500,
    enforce: bool = True,
    smooth: bool | None = None,
    seed: int = 0,
) -> NBUFit:
    """Estimate a survival curve under which a new unit outlasts a used one. Right censoring, no entry.

    Args:
        formula: Such as `"Surv(time, event) ~ group"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the groups.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        alpha: 0 gives the upper survival curve, 1 the lower, and values between a weighted one.
            "bootstrap" chooses the value whose largest error is least.
        horizon: The last age estimated. By default the last event with a quarter of the units at risk.
        grid: The number of equal steps up to the horizon.
        enforce: Make the curve exactly NBU, which the paper's estimate need not be.
        smooth: Start from a smoothed Nelson-Aalen curve. The paper's estimate does not, and is too high at young
            ages. By default it is smoothed unless `horizon` is given.
        seed: Seeds the choice of `alpha`.
    """
    steps = caps.require_count("grid", grid, 2, caps.GRID)
    sample = prepare_groups(formula, data, weights, robust)
    sample.require_right_censored("nbu", "spline_hazard with shape='increasing', which is NBU too")
    late = sample.entry[sample.positions] > 0
    if late.any():
        raise DataError(
            f"nbu compares units with new ones, so it cannot use the delayed entry in "
            f"{name_rows(sample.labels[late])}. Use spline_hazard with shape='increasing', which is NBU too."
        )
    groups = members(sample)
    enforce, smooth = bool(enforce), bool(horizon is None if smooth is None else smooth)
    if horizon is None:
        horizon = min(_default_horizon(sample, rows) for rows in groups)
    horizon = caps.require_between("horizon", horizon, 0, np.inf)
    last = min(sample.lower[rows].max() for rows in groups)
    if horizon > last * (1 + TIE):
        raise DataError(f"horizon is {horizon:.6g}, but follow-up ends at {last:.6g}. Choose one no later than that.")
    if isinstance(alpha, str):
        require_choice("alpha", alpha, ("bootstrap",))
        alpha = _choose_alpha(sample, np.linspace(0, horizon, min(steps, _ALPHA_GRID) + 1), enforce, smooth, seed)
    alpha = caps.require_between("alpha", alpha, 0, 1, closed=True)
    times = np.linspace(0, horizon, steps + 1)
    estimate = run_tasks(_tasks(sample, times, alpha, enforce, smooth), sample.weights[None])[0]
    return NBUFit(NBURecord(sample, estimate, [times] * len(groups), [], alpha, horizon, enforce, smooth))


def _default_horizon(sample: Sample, rows: np.ndarray) -> float:
    """Later ages would add wide gaps between events, and the upper curve is 1 up to the widest gap."""
    rows = rows[np.argsort(sample.lower[rows])]
    times = sample.lower[rows]
    remaining = np.cumsum(sample.weights[rows][::-1])[::-1]
    enough = remaining[np.searchsorted(times, times)] >= remaining[0] / 4 * (1 - 1e-12)
    last_event = times[enough & sample.failed[rows]].max(initial=0)
    return float(last_event if last_event > 0 else times[enough].max())


def _choose_alpha(sample: Sample, times: np.ndarray, enforce: bool, smooth: bool, seed: int) -> float:
    """The paper's minimax criterion, with the data's own curve as the truth and resamples as the data."""
    caps.require_cells(_ALPHA_DRAWS * len(sample.weights), "Choosing alpha", "Give alpha as a number.")
    resamples = random_weights(sample, _ALPHA_DRAWS, "resample", generator(seed))
    truth = np.exp(-run_tasks(_tasks(sample, times), sample.weights[None]))
    errors = [
        np.abs(np.exp(-run_tasks(_tasks(sample, times, a, enforce, smooth), resamples)) - truth).max(axis=1)
        for a in _ALPHAS
    ]
    return float(_ALPHAS[np.argmin(np.nanmean(errors, axis=1))])


def _tasks(
    sample: Sample, times: np.ndarray, alpha: float | None = None, enforce: bool = False, smooth: bool = False
) -> list[Task]:
    """Without an `alpha` the estimate is Nelson-Aalen's."""
    tasks = []
    for rows in members(sample):
        sets = padded_sets(sample, rows)
        edges = _bins(sample, rows, times) if smooth and alpha is not None else None
        args = (sets, np.searchsorted(sets.times, times * (1 + TIE), side="right"), edges, alpha)
        passes = 1 if alpha is None else 1 + len(times) ** 2 / len(sets.times) / 4  # over the grid, as if over rows
        tasks.append(Task(_estimate, args, rows, len(sets.times), options={"enforce": enforce}, passes=passes))
    return tasks


def _bins(sample: Sample, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Positions on the grid, evenly spaced by the mean of two shares: of the events so far, and of the horizon."""
    rows = rows[sample.failed[rows]]
    cells = np.searchsorted(times * (1 + TIE), sample.lower[rows])
    so_far = np.bincount(cells, sample.counts[rows], len(times))[: len(times)].cumsum()
    clock = so_far / max(so_far[-1], 1) + np.linspace(0, 1, len(times))
    count = 32 if so_far[-1] < 1000 else 128
    return np.searchsorted(clock, np.linspace(0, clock[-1], count + 1) * (1 - TIE))


def _estimate(
    weights: Array, sets: RiskSets, passed: Array, edges: Array | None, alpha: Array | None, enforce: bool
) -> Array:
    events, at_risk = event_counts(sets, weights)
    hazard = -least_so_far(-running(events / xp.where(at_risk > 0, at_risk, 1)))[..., passed]
    if edges is not None:
        hazard = smoothed_hazard(hazard, at_risk[..., xp.minimum(passed, len(sets.times) - 1)], edges)
    estimate = hazard if alpha is None else core.nbu(hazard, alpha, enforce)
    return xp.where(weights.any(axis=-1, keepdims=True), estimate, xp.nan)
