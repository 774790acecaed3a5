"""The mixture likelihood of many exact or right-censored rows, read from a table.

A sampler asks for the likelihood a million times. The error's log survival and log density are computed exactly on a
fine grid, and each row interpolates between two nodes, where the exact likelihood would visit every component. A row's
term is then off by less than 1e-5.
"""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jaxsurv.core.aft.cure import CureAFT, without_cure
from jaxsurv.core.aft.location_scale import LogTimes
from jaxsurv.core.aft.mixture_model import MixtureAFT
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.regression.kernel_regression import Block, Design, Regression

_NODES_PER_SD = 5
_MARGIN = 10  # of the grid beyond the outermost components, in their standard deviations
_LEAST_ROWS = 512  # with fewer, making the table costs as much as it saves


def suits_table(model: Model, data: Any) -> bool:
    """Whether the table is both quicker and precise. Narrow components leave troughs too sharp for it."""
    if not (isinstance(model, Regression) and isinstance(kernel := without_cure(model.kernel), MixtureAFT)):
        return False
    times = [_log_times(model, block.rows) for block in data.strata[0]]
    is_wide = kernel.basis_sd > 0.6 * (kernel.means[1] - kernel.means[0])
    return all(each.upper is None for each in times) and len(times[0].lower) > _LEAST_ROWS and bool(is_wide)


def tabulated_log_likelihood(model: Regression, params: Array, data: Design) -> Array:
    """The weighted log-likelihood of rows that `suits_table`."""
    kernel = without_cure(model.kernel)
    grid, components = _components(kernel)
    cells, step = len(grid) - 1, kernel.basis_sd / _NODES_PER_SD
    weights = jnp.exp(kernel.log_weights(model.baselines(params)[0]))
    cubics = _cubics(jnp.asarray(components, params.dtype) @ weights, step)

    def read(block: Block) -> Array:
        end, is_density, _, constant = _log_times(model, block)
        location, log_scale, *cure = model.block_predictors(params, block)
        is_seen = jnp.isfinite(end)
        position = ((jnp.where(is_seen, end, 0) - location) * jnp.exp(-log_scale) - float(grid[0])) / step
        cell = jnp.clip(jnp.floor(position), 0, cells - 1)
        a, b, c, d = (
            cubics.at[(cell + jnp.where(is_density, cells, 0.0)).astype(jnp.int32)].get(mode="promise_in_bounds").T
        )
        t = jnp.where(position < 0, 0, jnp.where(position > cells, 1, position - cell))
        # Past the grid only the outermost component is left, and the logarithms go on as its parabola.
        past = position - cell - t
        bend = jnp.where(is_density | (past > 0), 0.5 / _NODES_PER_SD**2, 0)
        terms = jnp.where(is_seen, a + t * (b + t * (c + t * d)) + past * (b + t * (2 * c + 3 * d) - past * bend), 0)
        if cure:
            terms = jnp.where(is_density, terms, jnp.logaddexp(cure[0], terms)) - jnp.logaddexp(cure[0], 0)
        return block.weights @ (terms + constant - jnp.where(is_density, log_scale, 0))

    return jnp.stack([read(block.rows) for block in data.strata[0]]).sum()


def _log_times(model: Regression, block: Block) -> LogTimes:
    return block.times[0] if isinstance(model.kernel, CureAFT) else block.times


@cache
def _components(model: MixtureAFT) -> tuple[np.ndarray, np.ndarray]:
    """The grid, and on it each component's survival, density and density's slope: shape (3, nodes, knots)."""
    sd, (first, last) = model.basis_sd, model.span
    nodes = math.ceil(((last - first) / sd + 2 * _MARGIN) * _NODES_PER_SD) + 1
    grid = first - _MARGIN * sd + np.arange(nodes) * sd / _NODES_PER_SD
    u = (grid[:, None] - model.means) / sd
    density = np.exp(-(u**2) / 2) / (sd * math.sqrt(2 * math.pi))
    return grid, np.stack([ndtr(-u), density, -u * density / sd])


def _cubics(table: Array, step: float) -> Array:
    """Hermite's cubic in each cell: first those of the log survival, then those of the log density."""
    values = jnp.maximum(table[:2], math.sqrt(jnp.finfo(table.dtype).tiny))
    logs, slopes = jnp.log(values), jnp.stack([-table[1], table[2]]) * step / values
    rise, start, stop = jnp.diff(logs), slopes[:, :-1], slopes[:, 1:]
    return jnp.stack([logs[:, :-1], start, 3 * rise - 2 * start - stop, start + stop - 2 * rise], -1).reshape(-1, 4)
