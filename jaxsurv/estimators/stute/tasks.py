"""Stute's regression as a function of the rows' weights, and its jackknife."""

from dataclasses import replace
from typing import Any, NamedTuple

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
from jaxsurv.runtime.sample_rows import padded_times


def jackknife(sample: Sample, task: Task) -> np.ndarray:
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
    sets, order = task.args[0], np.lexsort([~sample.failed, sample.lower])
    is_completed = task.args[-1] is not None
    if not is_completed and len(order) > 1 and sample.counts[order[-1]] == 1 and not sample.failed[order[-2]]:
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


class Completion(NamedTuple):
    """What `core.completed_stute` needs besides the rows.

    Attributes:
        ages: Those between which the product-limit weights are sound.
        start: The slopes from which to seek the estimate, on the inner scale.
        tolerance: How nearly those must be found.
    """

    ages: np.ndarray
    start: np.ndarray
    tolerance: float = 1e-10


def near_estimate(sample: Sample, ages: np.ndarray | None, coef: np.ndarray) -> Completion | None:
    """For replicates, which start from the estimate and need only be close beside its error."""
    return None if ages is None else Completion(ages, coef[1:], 1e-3 / np.sqrt(sample.counts.sum()))


def coefficient_task(sample: Sample, scaling: Scaling, completion: Completion | None) -> Task:
    """Without a `completion` it is the paper's estimator."""
    entry, exit, event = padded_times(sample, slice(None))
    size, unit = len(exit), scaling.unit
    x, offset = scaling.regressors(sample.x), sample.covariates.offset(sample.x - scaling.centre)
    if completion:
        completion = completion._replace(ages=completion.ages / unit)
    args = (core.risk_sets(entry / unit, exit / unit, event), entry / unit, pad(x, size), pad(offset, size), completion)
    return Task(_coefficients, args, slice(None), size, cost=16 + sample.x.shape[1])


def whole_task(
    sample: Sample, scaling: Scaling, completion: Completion | None, grid: np.ndarray, bandwidth: float, kernel: str
) -> Task:
    first = coefficient_task(sample, scaling, completion)
    args = (first.args, pad(grid, GRID, grid[-1]), *padded_times(sample, slice(None))[:2], bandwidth)
    keep = slice(1 + len(scaling.spread) + len(grid))
    return Task(_coefficients_and_baseline, args, slice(None), first.size, keep, {"kernel": kernel}, cost=64)


def _coefficients(
    weights: jax.Array, sets: RiskSets, entry: jax.Array, x: jax.Array, offset: jax.Array, completion: Any
) -> jax.Array:
    if completion is None:
        return core.stute(sets, x, weights, offset)
    return core.completed_stute(
        sets, entry, x, weights, completion.ages, offset, completion.start, completion.tolerance
    )


def _coefficients_and_baseline(
    weights: jax.Array,
    regression: tuple[Any, ...],
    grid: jax.Array,
    entry: jax.Array,
    exit: jax.Array,
    bandwidth: jax.Array,
    kernel: str,
) -> jax.Array:
    sets, _, x, offset, _ = regression
    coef = _coefficients(weights, *regression)
    pace = jnp.exp(-x @ coef[1:] - offset)
    baseline = repaired_hazard(weights, grid, entry * pace, exit * pace, sets.event, bandwidth, kernel)
    return jnp.concatenate([coef, baseline])
