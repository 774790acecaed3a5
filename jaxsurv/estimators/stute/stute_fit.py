"""Stute's AFT regression, which predicts through a local linear baseline."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsurv import caps, core
from jaxsurv.core.nonparametric.kernels import KERNEL_POWERS
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.engine.scaling import Scaling, left_out
from jaxsurv.errors import ConvergenceError, each_warning_once, first_few, require_choice, warn
from jaxsurv.estimators.local_linear.one_sample import choose_bandwidth, curve_grid
from jaxsurv.estimators.row_checks import first_zero, risk_set_notes
from jaxsurv.estimators.stute.reach import sound_ages
from jaxsurv.estimators.stute.tasks import Completion, coefficient_task, jackknife, near_estimate, whole_task
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.table_curves import Table, TableCurves
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.batches import refit_by
from jaxsurv.runtime.compiling import bucket, compiled, pad
from jaxsurv.runtime.sample_rows import padded_sets
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.binomial_size import in_stretched_time
from jaxsurv.uncertainty.bootstrap import Refit, replicate
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.curve_limits import CurveLimits
from jaxsurv.uncertainty.general_limits import Resampled
from jaxsurv.uncertainty.smoothed import UNDERSMOOTH, EmptyWindows
from jaxsurv.uncertainty.step_band import StepBand

_FEW_OUTLAST = 0.05
_MOST_RUN_OFF = 0.025  # the share of replicates past which a 95% limit would be infinite
_TOO_LITTLE = (
    "The likely cause is a group without events, too few events for so many terms, or units that are each watched over "
    "too short a stretch of ages. parametric_aft and mixture_aft need less."
)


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


@saved_as("stute_aft", StuteRecord)
class StuteFit(Fit[StuteRecord]):
    """What `stute_aft` returns."""

    @property
    def total_weight(self) -> float:
        """The sum of the product-limit weights: the share of lifetimes that the data reach."""
        return self._record.total_weight

    @property
    def bandwidth(self) -> float:
        """The baseline's bandwidth, on the time scale of a unit with mean covariates."""
        return self._record.bandwidth

    @property
    def kernel(self) -> str:
        """The baseline's kernel."""
        return self._record.kernel

    def summary(self) -> Summary:
        df, ages = self._coefficients.df, self._record.sound_ages
        coefficients = "normal" if np.isinf(df) else f"Student's t on {df:,.0f} degrees of freedom"
        completed = "not completed" if ages is None else f"completed outside the ages {ages[0]:.4g} to {ages[1]:.4g}"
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
        return Parts(sample.study, estimate[None], family, _limits(record, family), rows, coefficients)


def _events_left(sample: Sample, scaling: Scaling) -> float:
    """The degrees of freedom of the errors."""
    return max(sample.counts @ sample.failed - 1 - len(scaling.spread), 1)


def _refit(record: StuteRecord, bandwidth: float) -> Refit:
    sample, scaling = record.sample, record.scaling
    completion = near_estimate(sample, record.sound_ages, record.estimate[: 1 + len(scaling.spread)])
    return refit_by(lambda: [whole_task(sample, scaling, completion, record.grid, bandwidth, record.kernel)])


def _limits(record: StuteRecord, family: CurveFamily) -> CurveLimits:
    sample, estimate, width = record.sample, record.estimate, record.bandwidth

    def stretch(x: np.ndarray) -> np.ndarray:
        return _curves(record, estimate[None], x).stretch.ravel()

    rougher = _refit(record, UNDERSMOOTH * width)
    resampled, at_risk = Resampled(sample, estimate, rougher), in_stretched_time(sample, stretch)
    band = partial(StepBand, sample.study, estimate, family, resampled, at_risk, is_resampled=True)
    return CurveLimits(estimate, band, EmptyWindows(resampled, at_risk, lambda x: width * stretch(x)))


def _stretch(sample: Sample, scaling: Scaling, coef: np.ndarray, x: np.ndarray) -> np.ndarray:
    """What multiplies the lifetime of each encoded row, under each row of `coef`."""
    offset = sample.covariates.offset(x - scaling.centre)
    return np.exp(np.clip(coef[..., 1:] @ scaling.regressors(x).T + offset, -300, 300))


def _curves(record: StuteRecord, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
    size = 1 + len(record.scaling.spread)
    stretch = _stretch(record.sample, record.scaling, estimates[:, :size], x)[..., None]
    return TableCurves([Table.of_lines(record.grid, estimates[:, size:])], np.zeros(len(x), int), stretch=stretch)


def stute_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool | None = None,
    bandwidth: float | str = "rule",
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
        bandwidth: That of the baseline, for a unit with mean covariates; or "rule".
        kernel: "epanechnikov", "biweight", "triweight" or "uniform".
        errors: "bootstrap", or "jackknife" for data without delayed entry.
        draws: The size of the bootstrap. The paper uses 10,000.
        seed: Seeds it.
        tail: "complete" allows for the lifetimes that end after the follow-up, or before any unit enters. "none" is
            the paper's estimator, which is biased towards no effect by those.
    """
    require_choice("kernel", kernel, KERNEL_POWERS)
    require_choice("errors", errors, ("bootstrap", "jackknife"))
    require_choice("tail", tail, ("complete", "none"))
    draws = caps.require_count("draws", draws, 2, caps.DRAWS)
    sample = prepare(formula, data, weights, robust=robust, takes=("cluster", "offset"))
    sample.require_right_censored("stute_aft", "mixture_aft")
    sample.require_events("stute_aft")
    scaling = Scaling.learn(sample)
    sets, padded = padded_sets(sample, slice(None)), pad(sample.weights, bucket(len(sample.weights)), 0)
    shares = compiled(core.stute_weights)(sets, padded)[: len(sample.weights)]
    zero_at = first_zero(sets.times, compiled(core.kaplan_meier)(sets, padded))
    notes = risk_set_notes(sample, slice(None), zero_at=zero_at * (1 - 1e-12))
    ages = sound_ages(sample) if tail == "complete" else None
    coef = _estimate(sample, scaling, ages)

    pace = 1 / _stretch(sample, scaling, coef, sample.x)
    entry, exit = sample.entry * pace, sample.lower * pace
    width = choose_bandwidth(bandwidth, kernel, entry, exit, sample.failed, sample.weights, sample.counts)
    grid, nearby = curve_grid(entry, exit, width), near_estimate(sample, ages, coef)
    estimate = whole_task(sample, scaling, nearby, grid, width, kernel).run(sample.weights[None])[0]
    if errors == "jackknife":
        exactly = nearby._replace(tolerance=1e-10) if nearby else None
        covariance, how = jackknife(sample, coefficient_task(sample, scaling, exactly)), "jackknife"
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
        notes += _notes_on_reach(ages, np.exp(-estimate[-1]))
    total = float(shares.sum())
    return StuteFit(StuteRecord(sample, estimate, scaling, total, width, kernel, grid, covariance, how, notes, ages))


def _estimate(sample: Sample, scaling: Scaling, ages: np.ndarray | None) -> np.ndarray:
    completion = None if ages is None else Completion(ages, np.zeros(len(scaling.spread)))
    coef = coefficient_task(sample, scaling, completion).run(sample.weights[None])[0]
    if np.isnan(coef).any():
        fixed = [name for i, name in enumerate(sample.design.names) if i and not np.ptp(sample.x[sample.failed, i])]
        effect = first_few(fixed) or "every covariate"
        raise ConvergenceError(f"The events do not determine the effect of {effect}. {_TOO_LITTLE}")
    return coef


def _bootstrap(
    sample: Sample, scaling: Scaling, completion: Completion | None, draws: int, seed: int
) -> tuple[np.ndarray, str]:
    """The covariance, and how it was found.

    The completed estimator takes random weights, under which no event is lost. A replicate that then has no estimate
    has run off, and the others' spread says nothing of that.
    """
    method = "resample" if completion is None else "weights"
    with each_warning_once():
        replicates, failed = replicate(coefficient_task(sample, scaling, completion).run, sample, draws, method, seed)
        if completion and failed > _MOST_RUN_OFF * draws + 1:
            raise ConvergenceError(
                f"In {failed / draws:.0%} of the replicates the slopes have no estimate. {_TOO_LITTLE}"
            )
    covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
    how = f"bootstrap of {len(replicates):,} {'weightings' if completion else 'resamples'}"
    if completion:  # fitted residuals scatter less than true ones
        covariance *= 1 + len(covariance) / _events_left(sample, scaling)
    return covariance, how + (f"; {failed:,} more failed" if failed else "")


def _notes_on_reach(ages: np.ndarray, outlasting: float) -> list[str]:
    """`outlasting` is the baseline's survival at its end."""
    notes = []
    if outlasting > _FEW_OUTLAST:
        notes.append(
            f"{outlasting:.0%} of the lifetimes outlast the baseline. The intercept counts them as ending with it; "
            "the time ratios do not rest on that."
        )
    if ages[0] > 0:
        notes.append("The baseline and the intercept are those of units that reach the least entry.")
    return notes
