"""Stute's AFT regression, which predicts through a local linear baseline."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsurv import caps, core
from jaxsurv.core.nonparametric.kernels import KERNEL_POWERS
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.engine.scaling import Scaling, left_out
from jaxsurv.errors import ConvergenceError, first_few, require_choice, warn
from jaxsurv.estimators.local_linear.one_sample import choose_bandwidth, curve_grid
from jaxsurv.estimators.row_checks import first_zero, risk_set_notes
from jaxsurv.estimators.stute.tasks import coefficient_task, jackknife, whole_task
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.table_curves import Table, TableCurves
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.batches import refit_by
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.binomial_size import in_stretched_time
from jaxsurv.uncertainty.bootstrap import replicate
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.curve_limits import CurveLimits
from jaxsurv.uncertainty.follow_up import is_cut_short
from jaxsurv.uncertainty.general_limits import Resampled
from jaxsurv.uncertainty.smoothed import UNDERSMOOTH, EmptyWindows
from jaxsurv.uncertainty.step_band import StepBand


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
        facts = {
            "Total weight": f"{self.total_weight:.3f}",
            "Errors": self._record.errors_by,
            "Limits": "normal for the coefficients, bootstrap for the curves",
            "Baseline": f"{self.kernel} kernel, bandwidth {self.bandwidth:.4g}",
        }
        return summarize(self._parts, facts, self._coefficients.table(), self._record.notes)

    def _assemble(self) -> Parts:
        record = self._record
        sample, estimate, scaling = record.sample, record.estimate, record.scaling
        family = CurveFamily("Stute AFT with a local linear baseline", partial(_curves, record), has_hazard=True)
        refit = refit_by(lambda: [whole_task(sample, scaling, record.grid, record.bandwidth, record.kernel)])
        coefficients = Coefficients.of_design(sample, scaling, estimate, lambda: record.covariance, "time_ratio")
        return Parts(sample, estimate[None], family, _limits(record, family), refit, coefficients)


def _limits(record: StuteRecord, family: CurveFamily) -> CurveLimits:
    sample, estimate, width = record.sample, record.estimate, record.bandwidth

    def stretch(x: np.ndarray) -> np.ndarray:
        return _curves(record, estimate[None], x).stretch.ravel()

    rougher = refit_by(lambda: [whole_task(sample, record.scaling, record.grid, UNDERSMOOTH * width, record.kernel)])
    resampled, at_risk = Resampled(sample, estimate, rougher), in_stretched_time(sample, stretch)
    band = partial(StepBand, sample, estimate, family, resampled, at_risk)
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
) -> StuteFit:
    """Regress log time on covariates with no assumption on the error. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` of arrays. It may hold `cluster()` and
            `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        bandwidth: That of the baseline, for a unit with mean covariates; or "rule".
        kernel: "epanechnikov", "biweight", "triweight" or "uniform".
        errors: "bootstrap", or "jackknife" for data without delayed entry.
        draws: The size of the bootstrap. The paper uses 10,000.
        seed: Seeds it.
    """
    require_choice("kernel", kernel, KERNEL_POWERS)
    require_choice("errors", errors, ("bootstrap", "jackknife"))
    draws = caps.require_count("draws", draws, 2, caps.DRAWS)
    sample = prepare(formula, data, weights, robust=robust, takes=("cluster", "offset"))
    sample.require_right_censored("stute_aft", "mixture_aft")
    sample.require_events("stute_aft")
    scaling = Scaling.learn(sample)
    task = coefficient_task(sample, scaling)
    sets, padded = task.args[0], pad(sample.weights, task.size, 0)
    shares = compiled(core.stute_weights)(sets, padded)[: len(sample.weights)]
    zero_at = first_zero(sets.times * scaling.unit, compiled(core.kaplan_meier)(sets, padded))
    notes = risk_set_notes(sample, slice(None), zero_at=zero_at * (1 - 1e-12))
    coef = task.run(sample.weights[None])[0]
    if np.isnan(coef).any():
        fixed = [name for i, name in enumerate(sample.design.names) if i and not np.ptp(sample.x[shares > 0, i])]
        raise ConvergenceError(
            f"The events do not determine the effect of {first_few(fixed) or 'every covariate'}. The likely cause is "
            "a group without events, or too few events for so many terms."
        )

    pace = 1 / _stretch(sample, scaling, coef, sample.x)
    entry, exit = sample.entry * pace, sample.lower * pace
    width = choose_bandwidth(bandwidth, kernel, entry, exit, sample.failed, sample.weights, sample.counts)
    grid = curve_grid(entry, exit, width)
    estimate = whole_task(sample, scaling, grid, width, kernel).run(sample.weights[None])[0]
    if errors == "jackknife":
        covariance, how = jackknife(sample, task), "jackknife"
    else:
        replicates, failed = replicate(task.run, sample, draws, "resample", seed)
        covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
        how = f"bootstrap of {len(replicates):,} resamples" + (f"; {failed:,} more failed" if failed else "")
    total = float(shares.sum())
    is_biased = is_cut_short(sample, total, scaling.regressors(sample.x), pace, np.sqrt(np.diag(covariance)))
    cautions = left_out(sample, scaling) + _cautions(shares, is_biased, len(coef))
    if cautions:
        warn(" ".join(cautions))
    notes += cautions
    return StuteFit(StuteRecord(sample, estimate, scaling, total, width, kernel, grid, covariance, how, notes))


def _cautions(shares: np.ndarray, is_biased: bool, coefficients: int) -> list[str]:
    """What to warn of, given each row's product-limit weight."""
    total, cautions = shares.sum(), []
    if is_biased:
        cautions.append(
            f"The product-limit weights add up to only {total:.{2 if total < 0.99 else 4}f}: follow-up ends before the "
            "lifetimes do, and the bias of Stute's estimate may then make its limits miss. Prefer mixture_aft."
        )
    if np.count_nonzero(shares) <= coefficients:
        cautions.append(
            "There are no more distinct events than coefficients: the fit is exact, and its errors are void."
        )
    return cautions
