"""Stute's AFT regression, which predicts through a local linear baseline."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import core, limits
from jaxsurv.core import RiskSets
from jaxsurv.core.kernels import KERNEL_POWERS
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import ConvergenceError, DataError, first_few, require_choice, warn
from jaxsurv.estimators.groups import first_zero, padded_sets, padded_times, risk_set_notes
from jaxsurv.estimators.local_linear import GRID, choose_bandwidth, curve_grid, repaired_hazard
from jaxsurv.fits.batches import Task
from jaxsurv.fits.compiling import compiled, pad
from jaxsurv.fits.draws import replicate
from jaxsurv.fits.regression import TimeRatios
from jaxsurv.fits.scaling import Scaling
from jaxsurv.fits.tables import Table, TableCurves

LOW_WEIGHT = 0.8


@dataclass(frozen=True, repr=False, eq=False)
class StuteFit(TimeRatios):
    """What `stute_aft` returns.

    Attributes:
        total_weight: The sum of the product-limit weights: the share of lifetimes that the data reach.
        bandwidth: That of the baseline, on the time scale of a unit with mean covariates.
        kernel: The baseline's kernel.
    """

    total_weight: float
    bandwidth: float
    kernel: str
    _grid: np.ndarray
    _covariance: np.ndarray
    _errors_by: str
    _warnings: list[str]

    _title = "Stute AFT with a local linear baseline"
    _has_hazard = True

    def _inner_covariance(self) -> np.ndarray:
        return self._covariance

    def _curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        size = len(self._names)
        stretch = np.exp(np.clip(estimates[:, 1:size] @ self._scaling.apply(x).T, -300, 300))[..., None]
        return TableCurves([Table.of_lines(self._grid, estimates[:, size:])], np.zeros(len(x), int), stretch=stretch)

    def _tasks(self) -> list[Task]:
        return [_whole_task(self._sample, self._scaling, self._grid, self.bandwidth, self.kernel)]

    def _facts(self) -> dict[str, str]:
        return {
            "Total weight": f"{self.total_weight:.3f}",
            "Errors": self._errors_by,
            "Baseline": f"{self.kernel} kernel, bandwidth {self.bandwidth:.4g}",
        }

    def _notes(self) -> list[str]:
        return list(self._warnings)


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
    sample = prepare(formula, data, weights, robust=robust)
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
    if shares.sum() < LOW_WEIGHT:
        notes.append(
            f"The product-limit weights add up to only {shares.sum():.2f}: follow-up ends well before the lifetimes "
            "do, which biases Stute's estimate. Prefer mixture_aft."
        )
        warn(notes[-1])
    if np.count_nonzero(shares) <= len(coef):
        notes.append("There are no more distinct events than coefficients: the fit is exact, and its errors are void.")
        warn(notes[-1])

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
    return StuteFit(sample, estimate, scaling, float(shares.sum()), width, kernel, grid, covariance, how, notes)


def _jackknife(sample: Sample, task: Task) -> np.ndarray:
    """Leave out each unit in turn.

    A last event that follows a censoring carries all the weight that is left, and would dominate the
    variance; as Stute proposed, it counts as censored here.
    """
    if sample.entry.any():
        raise DataError("The jackknife is for right-censored data without delayed entry. Use errors='bootstrap'.")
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
