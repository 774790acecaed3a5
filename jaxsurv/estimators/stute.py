"""Stute's AFT regression, which predicts through a local linear baseline."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsurv import core, limits
from jaxsurv.core import RiskSets
from jaxsurv.core.kernels import KERNEL_POWERS
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import ConvergenceError, DataError, first_few, require_choice, warn
from jaxsurv.estimators.groups import first_zero, risk_set_notes
from jaxsurv.estimators.local_linear import GRID, choose_bandwidth, curve_grid, repaired_hazard
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.tables import Table, TableCurves
from jaxsurv.results.fit import RegressionFit
from jaxsurv.results.summary import Summary, summarize
from jaxsurv.runtime.batches import Task, refit_by
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.rows import padded_sets, padded_times
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.at_risk import in_stretched_time
from jaxsurv.uncertainty.bootstrap import replicate
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.follow_up import is_cut_short
from jaxsurv.uncertainty.kinds import Resampled
from jaxsurv.uncertainty.steps import step_limits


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
class StuteFit(RegressionFit[StuteRecord]):
    """What `stute_aft` returns."""

    @property
    def total_weight(self) -> float:
        """The sum of the product-limit weights: the share of lifetimes that the data reach."""
        return self._record.total_weight

    @property
    def bandwidth(self) -> float:
        """That of the baseline, on the time scale of a unit with mean covariates."""
        return self._record.bandwidth

    @property
    def kernel(self) -> str:
        """The baseline's kernel."""
        return self._record.kernel

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the lifetime, with its limits."""
        return self._coefficients.ratios(level)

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
        refit = refit_by(lambda: [_whole_task(sample, scaling, record.grid, record.bandwidth, record.kernel)])
        coefficients = Coefficients.of_design(sample, scaling, estimate, lambda: record.covariance, "time_ratio")
        at_risk = in_stretched_time(sample, lambda x: _curves(record, estimate[None], x).stretch.ravel())
        uncertainty = step_limits(sample, estimate, family, Resampled(sample, estimate, refit), at_risk)
        return Parts(sample, estimate[None], family, uncertainty, refit, coefficients)


def _curves(record: StuteRecord, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
    size = len(record.sample.design.names)
    stretch = np.exp(np.clip(estimates[:, 1:size] @ record.scaling.apply(x).T, -300, 300))[..., None]
    return TableCurves([Table.of_lines(record.grid, estimates[:, size:])], np.zeros(len(x), int), stretch=stretch)


def stute_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool = False,
    bandwidth: float | str = "rule",
    kernel: str = "epanechnikov",
    errors: str = "bootstrap",
    draws: int = 2000,
    seed: int = 0,
) -> StuteFit:
    """Regress log time on covariates with no assumption on the error. Right censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights when resampling.
        bandwidth: That of the baseline, for a unit with mean covariates; or "rule".
        kernel: "epanechnikov", "biweight", "triweight" or "uniform".
        errors: "bootstrap", or "jackknife" for data without delayed entry.
        draws: The size of the bootstrap. The paper uses 10,000.
        seed: Seeds it.
    """
    require_choice("kernel", kernel, KERNEL_POWERS)
    require_choice("errors", errors, ("bootstrap", "jackknife"))
    draws = limits.require_count("draws", draws, 2, limits.DRAWS)
    sample = prepare(formula, data, weights, robust=robust, specials=("cluster",))
    sample.require_right_censored("stute_aft", "mixture_aft")
    sample.require_events("stute_aft")
    scaling = Scaling.learn(sample)
    task = _coefficient_task(sample, scaling)
    sets, padded = task.args[0], pad(sample.weights, task.size, 0)
    shares = compiled(core.stute_weights)(sets, padded)[: len(sample.weights)]
    zero_at = first_zero(sets.times * scaling.unit, compiled(core.kaplan_meier)(sets, padded))
    notes = risk_set_notes(sample, slice(None), zero_at=zero_at * (1 - 1e-12))
    coef = task.run(sample.weights[None])[0]
    if np.isnan(coef).any():
        fixed = [
            name for name, x in zip(sample.design.names[1:], sample.x[shares > 0, 1:].T, strict=True) if not np.ptp(x)
        ]
        raise ConvergenceError(
            f"The events do not determine the effect of {first_few(fixed) or 'every covariate'}. The likely cause is "
            "a group without events, or too few events for so many terms."
        )

    pace = np.exp(-scaling.apply(sample.x) @ coef[1:])
    entry, exit = sample.entry * pace, sample.lower * pace
    width = choose_bandwidth(bandwidth, kernel, entry, exit, sample.failed, sample.weights, sample.counts)
    grid = curve_grid(entry, exit, width)
    estimate = _whole_task(sample, scaling, grid, width, kernel).run(sample.weights[None])[0]
    if errors == "jackknife":
        covariance, how = _jackknife(sample, task), "jackknife"
    else:
        replicates, failed = replicate(task.run, sample, draws, "resample", seed)
        covariance = np.atleast_2d(np.cov(replicates, rowvar=False))
        how = f"bootstrap of {len(replicates):,} resamples" + (f"; {failed:,} more failed" if failed else "")
    total, doubts = float(shares.sum()), []
    if is_cut_short(sample, total, scaling.apply(sample.x), coef, np.sqrt(np.diag(covariance))):
        doubts.append(
            f"The product-limit weights add up to only {total:.{2 if total < 0.99 else 4}f}: follow-up ends before the "
            "lifetimes do, and the bias of Stute's estimate may then make its limits miss. Prefer mixture_aft."
        )
    if np.count_nonzero(shares) <= len(coef):
        doubts.append("There are no more distinct events than coefficients: the fit is exact, and its errors are void.")
    if doubts:
        warn(" ".join(doubts))
    notes += doubts
    return StuteFit(StuteRecord(sample, estimate, scaling, total, width, kernel, grid, covariance, how, notes))


def _jackknife(sample: Sample, task: Task) -> np.ndarray:
    """Leave out each unit in turn.

    A last event that follows a censoring carries all the weight that is left, and would dominate the
    variance; as Stute proposed, it counts as censored here.
    """
    if sample.entry.any():
        raise DataError("The jackknife is for right-censored data without delayed entry. Use errors='bootstrap'.")
    if sample.clusters is not None:
        raise DataError(
            "The jackknife leaves out single units, so it cannot allow for clusters. Use errors='bootstrap'."
        )
    if (sample.counts != np.round(sample.counts)).any():
        raise DataError("The jackknife leaves out whole units, so it needs whole weights. Use errors='bootstrap'.")
    limits.require_work(len(sample.weights), len(sample.weights))
    sets, order = task.args[0], np.lexsort([~sample.failed, sample.lower])
    if len(order) > 1 and sample.counts[order[-1]] == 1 and not sample.failed[order[-2]]:
        censored = sets._replace(event=sets.event & (sets.stop < sets.stop.max()))
        task = replace(task, args=(censored, *task.args[1:]))
    found = []
    for block in limits.blocks(len(order), len(order)):
        left_out = np.eye(block.stop - block.start, len(order), block.start) * sample.weights / sample.counts
        found.append(task.run(np.maximum(sample.weights - left_out, 0)))
    coef, units = np.concatenate(found), sample.counts.sum()
    if np.isnan(coef).any():
        raise ConvergenceError(
            "Without one of the units the events do not determine the coefficients. Use errors='bootstrap'."
        )
    deviation = coef - sample.counts @ coef / units
    return (units - 1) / units * (deviation.T * sample.counts) @ deviation


def _coefficient_task(sample: Sample, scaling: Scaling) -> Task:
    sets = padded_sets(sample, slice(None))
    size = len(sets.times)
    args = (sets._replace(times=sets.times / scaling.unit), pad(scaling.apply(sample.x), size))
    return Task(_coefficients, args, slice(None), size, cost=16 + sample.x.shape[1])


def _whole_task(sample: Sample, scaling: Scaling, grid: np.ndarray, bandwidth: float, kernel: str) -> Task:
    first = _coefficient_task(sample, scaling)
    args = (*first.args, pad(grid, GRID, grid[-1]), *padded_times(sample, slice(None))[:2], bandwidth)
    keep = slice(sample.x.shape[1] + len(grid))
    return Task(_coefficients_and_baseline, args, slice(None), first.size, keep, {"kernel": kernel}, cost=GRID)


def _coefficients(weights: jax.Array, sets: RiskSets, x: jax.Array) -> jax.Array:
    return core.stute(sets, x, weights)


def _coefficients_and_baseline(
    weights: jax.Array,
    sets: RiskSets,
    x: jax.Array,
    grid: jax.Array,
    entry: jax.Array,
    exit: jax.Array,
    bandwidth: jax.Array,
    kernel: str,
) -> jax.Array:
    coef = core.stute(sets, x, weights)
    pace = jnp.exp(-x @ coef[1:])
    baseline = repaired_hazard(weights, grid, entry * pace, exit * pace, sets.event, bandwidth, kernel)
    return jnp.concatenate([coef, baseline])
