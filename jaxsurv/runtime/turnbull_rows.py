"""Turnbull's solver on some of a sample's rows, for the estimators and for the plots that show it."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv import core
from jaxsurv.core.nonparametric.turnbull_solver import Cover
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError
from jaxsurv.runtime.batches import Task
from jaxsurv.runtime.compiling import bucket, pad

INSTANT = 1e-200  # stands for a time of 0, so that it comes after an entry at 0


def turnbull_times(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower ends, upper ends and entries of some rows. A left-censored one may have failed at 0 too."""
    lower, upper = sample.lower[rows], sample.upper[rows]
    return np.where(sample.last[rows] == 0, INSTANT, lower), np.where(upper == 0, INSTANT, upper), sample.entry[rows]


def solve_turnbull(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The innermost intervals of some rows, the jumps in them, and the log-likelihood."""
    task, ends = turnbull_task(sample, rows)
    solution = require_converged(replace(task, keep=slice(len(ends) + 1)).run(sample.weights[None])[0])
    return ends, solution[1:], solution[0]


def turnbull_task(sample: Sample, rows: np.ndarray) -> tuple[Task, np.ndarray]:
    """The solver for some rows, and their bounded innermost intervals as (left, right) pairs."""
    rows = rows[np.argsort(sample.last[rows], kind="stable")]  # in this order the solver's passes stay in the cache
    times: Any = turnbull_times(sample, rows)
    left, right, cover = core.innermost_intervals(*times)
    count, size = int(np.isfinite(right).sum()), bucket(len(rows))
    ends = np.column_stack([np.where(np.nextafter(left, np.inf) == right, right, left), right])[:count]
    ends[ends == INSTANT] = 0
    padded = Cover(*(pad(np.asarray(part, np.int32), size) for part in cover))
    return Task(_jumps, (padded,), rows, size, slice(1, count + 1), {"size": bucket(count + 1)}, cost=64), ends


def require_converged(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ConvergenceError(
            "The Turnbull solver stopped short of the KKT condition. The likely cause is weights that span many "
            "orders of magnitude; with a kernel, use a wider bandwidth."
        )
    return values


def _jumps(weights: jax.Array, cover: Cover, size: int) -> jax.Array:
    solution = core.turnbull(cover, weights, size)
    return jnp.where(
        solution.converged & (weights.sum() > 0), jnp.concatenate([solution.loglik[None], solution.jumps]), jnp.nan
    )
