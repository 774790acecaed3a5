"""Stute's regression as a function of the rows' weights, and its jackknife."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import caps, core
from jaxsurv.core import RiskSets
from jaxsurv.data.sample import Sample
from jaxsurv.engine.scaling import Scaling
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.estimators.local_linear.one_sample import GRID, repaired_hazard
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.compiling import pad
from jaxsurv.runtime.sample_rows import padded_sets, padded_times


def jackknife(sample: Sample, task: Task) -> np.ndarray:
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
    caps.require_work(len(sample.weights), len(sample.weights))
    sets, order = task.args[0], np.lexsort([~sample.failed, sample.lower])
    if len(order) > 1 and sample.counts[order[-1]] == 1 and not sample.failed[order[-2]]:
        censored = sets._replace(event=sets.event & (sets.stop < sets.stop.max()))
        task = replace(task, args=(censored, *task.args[1:]))
    estimates = []
    for block in caps.blocks(len(order), len(order)):
        left_out = np.eye(block.stop - block.start, len(order), block.start) * sample.weights / sample.counts
        estimates.append(task.run(np.maximum(sample.weights - left_out, 0)))
    coef, units = np.concatenate(estimates), sample.counts.sum()
    if np.isnan(coef).any():
        raise ConvergenceError(
            "Without one of the units the events do not determine the coefficients. Use errors='bootstrap'."
        )
    deviation = coef - sample.counts @ coef / units
    return (units - 1) / units * (deviation.T * sample.counts) @ deviation


def coefficient_task(sample: Sample, scaling: Scaling) -> Task:
    sets = padded_sets(sample, slice(None))
    size = len(sets.times)
    x, offset = scaling.regressors(sample.x), sample.covariates.offset(sample.x - scaling.centre)
    args = (sets._replace(times=sets.times / scaling.unit), pad(x, size), pad(offset, size))
    return Task(_coefficients, args, slice(None), size, cost=16 + sample.x.shape[1])


def whole_task(sample: Sample, scaling: Scaling, grid: np.ndarray, bandwidth: float, kernel: str) -> Task:
    first = coefficient_task(sample, scaling)
    args = (*first.args, pad(grid, GRID, grid[-1]), *padded_times(sample, slice(None))[:2], bandwidth)
    keep = slice(len(sample.design.names) + len(grid))
    return Task(_coefficients_and_baseline, args, slice(None), first.size, keep, {"kernel": kernel}, cost=GRID)


def _coefficients(weights: jax.Array, sets: RiskSets, x: jax.Array, offset: jax.Array) -> jax.Array:
    return core.stute(sets, x, weights, offset)


def _coefficients_and_baseline(
    weights: jax.Array,
    sets: RiskSets,
    x: jax.Array,
    offset: jax.Array,
    grid: jax.Array,
    entry: jax.Array,
    exit: jax.Array,
    bandwidth: jax.Array,
    kernel: str,
) -> jax.Array:
    coef = core.stute(sets, x, weights, offset)
    pace = jnp.exp(-x @ coef[1:] - offset)
    baseline = repaired_hazard(weights, grid, entry * pace, exit * pace, sets.event, bandwidth, kernel)
    return jnp.concatenate([coef, baseline])
