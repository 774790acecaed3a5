"""Stute's AFT regression, completed for lifetimes outside the watch. It predicts through a local linear baseline."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv import caps, core
from jaxsurv.core import RiskSets
from jaxsurv.core.backend import Array, xp
from jaxsurv.core.nonparametric.smoothing import KERNEL_POWERS
from jaxsurv.core.nonparametric.stacks import one_by_one
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import Query
from jaxsurv.curves.steps import Table, TableCurves
from jaxsurv.errors import ConvergenceError, DataError, each_warning_once, first_few, require_choice, warn
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.groups import first_zero, risk_set_notes
from jaxsurv.estimators.local_linear import (
    GRID,
    Clock,
    choose_bandwidth,
    clock_of,
    curve_grid,
    on_clock,
    repaired_hazard,
    width_at,
)
from jaxsurv.estimators.stute_ages import sound_ages
from jaxsurv.fit.leverage import Information, Leverage, heavy_clusters
from jaxsurv.fit.scaling import Scaling, inner_rows, left_out
from jaxsurv.fit.variance import cluster_df, inverse
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.few import FewEvents, in_all
from jaxsurv.limits.general import Refit, replicate
from jaxsurv.limits.heavy import Leveraged
from jaxsurv.limits.monotone import CurveLimits
from jaxsurv.limits.steps import UNDERSMOOTH, StepBand, in_stretched_time
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.compiling import on_host, pad
from jaxsurv.runtime.tasks import Task, padded_times, refit_by
from jaxsurv.saving.schema import saved_as

_PASSES = 12  # the steps to a fixed point
_FEW_OUTLAST = 0.05
_MOST_RUN_OFF = 0.025  # the share of replicates past which a 95% limit would be infinite
_NUDGE = 1e-3  # of a cluster's weight
_TOO_LITTLE = (
    "The likely cause is a group without events, too few events for so many terms, or units that are each watched over "
    "too short a stretch of ages. parametric_aft and mixture_aft need less."
)


def _jackknife(sample: Sample, task: Task) -> np.ndarray:
    """Leave out each unit in turn.

    In the paper's estimator, a last event that follows a censoring carries all the weight that is left, and would
    dominate the variance; as Stute proposed, it counts as censored here.
    """
    if sample.entry.any():
        raise DataError("The jackknife is for right-censored data without delayed entry. Use errors='bootstrap'.")
    if sample.clusters is not None:
        raise DataError(
            "The jackknife leaves out single units, so it cannot allow for clusters. Use errors='bootstrap'."
        )
    if (sample.counts != np.round(sample.counts)).any():
        raise DataError("The jackknife leaves out whole units, so it needs whole weights. Use errors='bootstrap'.")
    caps.require_work(len(sample.weights), len(sample.weights))
    sets = task.args[0]
    order = np.lexsort([~sample.failed, sample.lower])
    is_completed = task.args[-1] is not None
    if not is_completed and len(order) > 1 and sample.counts[order[-1]] == 1 and not sample.failed[order[-2]]:
        censored = sets._replace(event=sets.event & (sets.stop < sets.stop.max()))
        task = replace(task, args=(censored, *task.args[1:]))
    estimates = []
    for block in caps.blocks(len(order), len(order)):
        left_out = np.eye(block.stop - block.start, len(order), block.start) * sample.weights / sample.counts
        estimates.append(task.run(np.maximum(sample.weights - left_out, 0)))
    coef = np.concatenate(estimates)
    units = sample.counts.sum()
    if np.isnan(coef).any():
        raise ConvergenceError(
            "Without one of the units the events do not determine the coefficients. Use errors='bootstrap'."
        )
    deviation = coef - sample.counts @ coef / units
    return (units - 1) / units * (deviation.T * sample.counts) @ deviation


class _Completion(NamedTuple):
    """What `core.completed_stute` needs besides the rows.

    Attributes:
        ages: Those between which the product-limit weights are sound.
        start: The slopes from which to seek the estimate, on the inner scale.
        tolerance: How nearly those must be found.
    """

    ages: np.ndarray
    start: np.ndarray
    tolerance: float = 1e-10


def _near_estimate(sample: Sample, ages: np.ndarray | None, coef: np.ndarray) -> _Completion | None:
    """For replicates, which start from the estimate and need only be close beside its error."""
    return None if ages is None else _Completion(ages, coef[1:], 1e-3 / np.sqrt(sample.counts.sum()))


def _coefficient_task(sample: Sample, scaling: Scaling, completion: _Completion | None) -> Task:
    """Without a `completion` it is the paper's estimator."""
    entry, exit, event = padded_times(sample, slice(None))
    size = len(exit)
    unit = scaling.unit
    x = scaling.regressors(sample.x)
    offset = sample.covariates.offset(sample.x - scaling.centre)
    if completion:
        completion = completion._replace(ages=completion.ages / unit)
    args = (core.risk_sets(entry / unit, exit / unit, event), entry / unit, pad(x, size), pad(offset, size), completion)
    return Task(_coefficients, args, slice(None), size, cost=16 + sample.x.shape[1], passes=_PASSES)


def _whole_task(
    sample: Sample,
    scaling: Scaling,
    completion: _Completion | None,
    grid: np.ndarray,
    bandwidth: float,
    clock: Clock | None,
    kernel: str,
) -> Task:
    first = _coefficient_task(sample, scaling, completion)
    args = (first.args, pad(grid, GRID, grid[-1]), *padded_times(sample, slice(None))[:2], bandwidth, clock)
    keep = slice(1 + len(scaling.spread) + len(grid))
    return Task(
        _coefficients_and_baseline, args, slice(None), first.size, keep, {"kernel": kernel}, cost=64, passes=_PASSES
    )


def _coefficients(
    weights: Array,
    sets: RiskSets,
    entry: Array,
    x: Array,
    offset: Array,
    completion: _Completion | None,
) -> Array:
    if completion is None:
        return core.stute(sets, x, weights, offset)
    return core.completed_stute(
        sets, entry, x, weights, completion.ages, offset, completion.start, completion.tolerance
    )


def _coefficients_and_baseline(
    weights: Array,
    regression: tuple[RiskSets, Array, Array, Array, _Completion | None],
    grid: Array,
    entry: Array,
    exit: Array,
    bandwidth: Array,
    clock: Clock | None,
    kernel: str,
) -> Array:
    sets, _, x, offset, _ = regression
    coef = _coefficients(weights, *regression)
    paces = xp.exp(-coef[..., 1:] @ x.T - offset)
    grid = on_clock(grid, clock)

    @one_by_one
    def baseline(weights_and_paces: Array) -> Array:
        weights, pace = weights_and_paces[: len(x)], weights_and_paces[len(x) :]
        entered, left = on_clock(xp.stack([entry, exit]) * pace, clock)
        return repaired_hazard(weights, grid, entered, left, sets.event, bandwidth, kernel)

    return xp.concatenate([coef, baseline(xp.concatenate([weights, paces], axis=-1))], axis=-1)


class StuteRecord(NamedTuple):
    sample: Sample
    estimate: np.ndarray  # the coefficients on the inner scale, then the baseline's cumulative hazard on the grid
    scaling: Scaling
    total_weight: float
    bandwidth: float
    kernel: str
    grid: np.ndarray
    covariance: np.ndarray  # of those coefficients
    errors_by: str
    notes: list[str]
    sound_ages: np.ndarray | None  # outside which the estimate was completed; None for the paper's
    clock: np.ndarray | None  # the baseline's `Clock`


@saved_as("stute_aft", StuteRecord)
class StuteFit(Fit[StuteRecord]):
    """What `stute_aft` returns."""

    @property
    def total_weight(self) -> float:
        """The sum of the product-limit weights: the share of lifetimes that the data reach."""
        return self._record.total_weight

    @property
    def bandwidth(self) -> float:
        """The baseline's bandwidth, on the time scale of a unit with mean covariates.

        By default it is narrower at young ages.
        """
        return self._record.bandwidth

    @property
    def kernel(self) -> str:
        """The baseline's kernel."""
        return self._record.kernel

    def summary(self) -> Summary:
        df, ages = self._coefficients.df, self._record.sound_ages
        coefficients = "normal" if np.isinf(df) else f"Student's t on {df:,.0f} degrees of freedom"
        completed = "not completed" if ages is None else f"completed outside the ages {ages[0]:.4g} to {ages[1]:.4g}"
        if ages is not None and not ages.any():
            completed = "completed at all ages, as censoring or entry may depend on the covariates"
        facts = {
            "Total weight": f"{self.total_weight:.3f}, {completed}",
            "Errors": self._record.errors_by,
            "Limits": f"{coefficients} for the coefficients, bootstrap for the curves",
            "Baseline": f"{self.kernel} kernel, bandwidth {self.bandwidth:.4g}",
        }
        return summarize(self._parts, facts, self._coefficients.table(), self._record.notes)

    def _assemble(self) -> Parts:
        record = self._record
        sample, estimate, scaling = record.sample, record.estimate, record.scaling
        family = CurveFamily("Stute AFT with a local linear baseline", partial(_curves, record), has_hazard=True)
        rows = FittedRows(sample, _refit(record, record.bandwidth))
        coefficients = Coefficients.of_design(sample, scaling, estimate, lambda: record.covariance, "time_ratio")
        if record.sound_ages is not None:
            coefficients = replace(coefficients, df=min(coefficients.df, _events_left(sample, scaling)))
            coefficients = _with_leverage(record, coefficients)
        limits = _limits(record, family, coefficients.leverage)
        return Parts(sample.study, estimate[None], family, limits, rows, coefficients)


def _with_leverage(record: StuteRecord, plain: Coefficients) -> Coefficients:
    """Allow for heavy clusters, whose shares of the information are taken as a linear model's."""
    sample, scaling, size = record.sample, record.scaling, len(record.covariance)
    if sample.clusters is None or not len(heavy := heavy_clusters(sample, inner_rows(sample, scaling), size)):
        return plain
    coef, members = record.estimate[:size], sample.clusters == heavy[:, None]
    task = _coefficient_task(sample, scaling, _Completion(np.asarray(record.sound_ages), coef[1:]))
    influence = (task.run(sample.weights * (1 + _NUDGE * members)) - coef) / _NUDGE
    if np.isnan(influence).any():
        return plain
    design = np.column_stack([np.ones(len(sample.x)), scaling.regressors(sample.x)])
    weighted = design.T * sample.weights
    total, each = weighted @ design, np.array([weighted[:, rows] @ design[rows] for rows in members])
    leverage = Leverage.of(sample, heavy, Information(each, influence @ total, total), np.zeros((0, 0)))
    clusters, back = cluster_df(sample) + 1, inverse(total)
    meat = total @ record.covariance @ total * (clusters + 1) / (clusters - 1)  # random weights scatter that much less
    residuals = np.log(sample.lower / _stretch(sample, scaling, coef, sample.x))[sample.failed]
    noise = np.cov(residuals, aweights=sample.weights[sample.failed], ddof=0) * sample.weights.sum()
    covariance = back @ leverage.filling(meat, float(noise) / (sample.counts @ sample.failed)) @ back
    wider = Coefficients.of_design(sample, scaling, record.estimate, lambda: covariance, "time_ratio")
    return replace(wider, df=plain.df, leverage=(leverage,))


def _events_left(sample: Sample, scaling: Scaling) -> float:
    """The degrees of freedom of the errors."""
    return max(sample.counts @ sample.failed - 1 - len(scaling.spread), 1)


def _refit(record: StuteRecord, bandwidth: float) -> Refit:
    sample, scaling = record.sample, record.scaling
    completion = _near_estimate(sample, record.sound_ages, record.estimate[: 1 + len(scaling.spread)])
    clock = clock_of(record.clock)
    return refit_by(lambda: [_whole_task(sample, scaling, completion, record.grid, bandwidth, clock, record.kernel)])


def _limits(record: StuteRecord, family: CurveFamily, leverage: tuple[Leverage, ...]) -> CurveLimits:
    sample, estimate, width = record.sample, record.estimate, record.bandwidth

    def stretch(x: np.ndarray) -> np.ndarray:
        return _curves(record, estimate[None], x).stretch.ravel()

    def widths(block: Query) -> np.ndarray:
        factor = stretch(block.x)[:, None]
        return factor * width_at(block.times[0] / factor, width, clock_of(record.clock))

    def with_baseline() -> tuple[Leverage, ...]:
        """The intercept stretches the baseline's time."""
        slope = -record.grid * np.gradient(estimate[-len(record.grid) :], record.grid)
        return tuple(each._replace(axes=np.hstack([each.axes, each.axes[:, :1] * slope])) for each in leverage)

    rougher = _refit(record, UNDERSMOOTH * width)
    at_risk = in_stretched_time(sample, stretch)
    general = FewEvents(Leveraged(sample, estimate, rougher, with_baseline), at_risk, in_all, widths)
    band = partial(StepBand, sample.study, estimate, family, general, at_risk, is_resampled=True)
    return CurveLimits(estimate, band, general)


def _stretch(sample: Sample, scaling: Scaling, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What multiplies the lifetime of each encoded row, under each row of `coef`."""
    offset = sample.covariates.offset(x - scaling.centre)
    return np.exp(np.clip(coef[..., 1:] @ scaling.regressors(x).T + offset, -300, 300))


def _curves(record: StuteRecord, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
    size = 1 + len(record.scaling.spread)
    stretch = _stretch(record.sample, record.scaling, estimates[:, :size], x)[..., None]
    return TableCurves([Table.of_lines(record.grid, estimates[:, size:])], np.zeros(len(x), int), stretch=stretch)


@without_background
def stute_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    bandwidth: float | str | None = None,
    kernel: str = "epanechnikov",
    errors: str = "bootstrap",
    draws: int = 2000,
    seed: int = 0,
    tail: str = "complete",
) -> StuteFit:
    """Regress log time on covariates with no assumption on the error. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` of arrays. It may hold `cluster()` and
            `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        bandwidth: That of the baseline, for a unit with mean covariates; or "rule" or "adaptive", as for
            `local_linear`. By default it is "adaptive", and "rule" under `tail="none"`.
        kernel: "epanechnikov", "biweight", "triweight" or "uniform".
        errors: "bootstrap", or "jackknife" for data without delayed entry.
        draws: The size of the bootstrap. The paper uses 10,000.
        seed: Seeds it.
        tail: "complete" allows for the lifetimes that end after the follow-up, or before any unit enters, and for
            censoring and entry that depend on the covariates. "none" is the paper's estimator, which those bias.
    """
    require_choice("kernel", kernel, KERNEL_POWERS)
    require_choice("errors", errors, ("bootstrap", "jackknife"))
    require_choice("tail", tail, ("complete", "none"))
    draws = caps.require_count("draws", draws, 2, caps.DRAWS)
    sample = prepare(formula, data, weights, robust=robust, takes=("cluster", "offset"))
    sample.require_right_censored("stute_aft", "mixture_aft")
    sample.require_events("stute_aft")
    scaling = Scaling.learn(sample)
    sets = core.risk_sets(sample.entry, sample.lower, sample.failed)
    with on_host():
        shares = core.stute_weights(sets, sample.weights)
        zero_at = first_zero(np.asarray(sets.times), np.asarray(core.kaplan_meier(sets, sample.weights)))
    ages = sound_ages(sample, scaling.regressors(sample.x)) if tail == "complete" else None
    notes = risk_set_notes(sample, slice(None), zero_at=zero_at * (1 - 1e-12))
    coef = _estimate(sample, scaling, ages)

    pace = 1 / _stretch(sample, scaling, coef, sample.x)
    entry, exit = sample.entry * pace, sample.lower * pace
    bandwidth = "rule" if bandwidth is None and ages is None else bandwidth
    width, clock = choose_bandwidth(bandwidth, kernel, entry, exit, sample.failed, sample.weights, sample.counts)
    grid = curve_grid(entry, exit, width, clock_of(clock))
    nearby = _near_estimate(sample, ages, coef)
    estimate = _whole_task(sample, scaling, nearby, grid, width, clock_of(clock), kernel).run(sample.weights[None])[0]
    if errors == "jackknife":
        exactly = nearby._replace(tolerance=1e-10) if nearby else None
        covariance = _jackknife(sample, _coefficient_task(sample, scaling, exactly))
        how = "jackknife"
    else:
        covariance, how = _bootstrap(sample, scaling, nearby, draws, seed)
    cautions = left_out(sample, scaling)
    if np.count_nonzero(shares if ages is None else sample.failed) <= len(coef):
        cautions.append(
            "There are no more distinct events than coefficients: the fit is exact, and its errors are void."
        )
    if cautions:
        warn(" ".join(cautions))
    notes += cautions
    if ages is not None:
        notes += _notes_on_reach(ages[0] or sample.entry.min(), np.exp(-estimate[-1]))
    total = float(shares.sum())
    return StuteFit(
        StuteRecord(sample, estimate, scaling, total, width, kernel, grid, covariance, how, notes, ages, clock)
    )


def _estimate(sample: Sample, scaling: Scaling, ages: np.ndarray | None) -> np.ndarray:
    completion = None if ages is None else _Completion(ages, np.zeros(len(scaling.spread)))
    coef = _coefficient_task(sample, scaling, completion).run(sample.weights[None])[0]
    if np.isnan(coef).any():
        fixed = [name for i, name in enumerate(sample.design.names) if i and not np.ptp(sample.x[sample.failed, i])]
        effect = first_few(fixed) if fixed else "every covariate"
        raise ConvergenceError(f"The events do not determine the effect of {effect}. {_TOO_LITTLE}")
    return coef


def _bootstrap(
    sample: Sample, scaling: Scaling, completion: _Completion | None, draws: int, seed: int
) -> tuple[np.ndarray, str]:
    """The covariance, and how it was found.

    The completed estimator takes random weights, under which no event is lost. A replicate that then has no estimate
    has run off, and the others' spread says nothing of that.
    """
    method = "resample" if completion is None else "weights"
    with each_warning_once():
        replicates, failed = replicate(_coefficient_task(sample, scaling, completion).run, sample, draws, method, seed)
        if completion and failed > _MOST_RUN_OFF * draws + 1:
            raise ConvergenceError(
                f"In {failed / draws:.0%} of the replicates the slopes have no estimate. {_TOO_LITTLE}"
            )
    covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
    how = f"bootstrap of {len(replicates):,} {'weightings' if completion else 'resamples'}"
    if completion:  # fitted residuals scatter less than true ones
        covariance *= 1 + len(covariance) / _events_left(sample, scaling)
    return covariance, how + (f"; {failed:,} more failed" if failed else "")


def _notes_on_reach(first_age: float, outlasting: float) -> list[str]:
    """`outlasting` is the baseline's survival at its end."""
    notes = []
    if outlasting > _FEW_OUTLAST:
        notes.append(
            f"{outlasting:.0%} of the lifetimes outlast the baseline. The intercept counts them as ending with it; "
            "the time ratios do not rest on that."
        )
    if first_age > 0:
        notes.append("The baseline and the intercept are those of units that reach the least entry.")
    return notes
