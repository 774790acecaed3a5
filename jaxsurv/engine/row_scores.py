"""A likelihood row by row: the rows on the inner scale, and their log-likelihoods and scores."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsurv import caps, sizes
from jaxsurv.core import Model, Rows
from jaxsurv.core.regression.kernel_regression import Regression
from jaxsurv.core.rows import chunks_of, take
from jaxsurv.data.sample import Sample
from jaxsurv.engine.scaling import Scaling
from jaxsurv.runtime.compiling import bucket, compiled, on_host, pad

_BLOCK = 4096  # rows


def inner_rows(sample: Sample, scaling: Scaling) -> Rows:
    """The sample on the inner scale."""
    lower, upper, truncation = sample.lower, sample.upper, sample.truncation
    if sample.rounding is not None:
        lower = np.maximum(lower - sample.rounding, sample.entry)
        upper = np.minimum(upper + sample.rounding, np.inf if truncation is None else truncation)
    return Rows(
        lower / scaling.unit,
        upper / scaling.unit,
        weights=sample.weights,
        entry=sample.entry / scaling.unit if sample.entry.any() else None,
        intervals=bool((np.isfinite(upper) & (lower < upper)).any()),
        truncation=None if truncation is None else truncation / scaling.unit,
        counts=sample.counts if sample.robust else None,
        cause=sample.cause,
        **scaling.apply(sample.x)._asdict(),
    )


def padded_rows(sample: Sample, scaling: Scaling, mesh: Mesh | None = None) -> Rows:
    """`inner_rows` for compiled code: with rows of weight 0 up to a usual length for each device."""
    rows, devices = replace(inner_rows(sample, scaling), mesh=mesh, counts=None), 1 if mesh is None else mesh.size
    size = bucket(-(-len(rows.lower) // devices)) * devices
    return jax.tree.map(lambda values: pad(values, size), rows).with_weights(pad(sample.weights, size, 0))


def log_jacobians(sample: Sample, scaling: Scaling) -> np.ndarray:
    """What each row's log-likelihood inside exceeds that on the user's scale by: an exact time has a density."""
    if sample.rounding is None:
        return sample.exact * np.log(scaling.unit)
    rows = inner_rows(sample, scaling)
    return sample.exact * np.log(scaling.unit * np.where(sample.rounding > 0, rows.upper - rows.lower, 1))


def over_draws(function: Any, model: Model, draws: np.ndarray, *args: Any, block: int = 50) -> np.ndarray:
    """`function(model, params, *args)` for each row of `draws`, compiled for blocks of one shape."""
    if sizes.current().together and len(draws) > 1:
        block = max(block, 1024)
    blocks = (pad(draws[start : start + block], block) for start in range(0, len(draws), block))
    return np.concatenate([compiled(_each, "function")(function, model, part, args) for part in blocks])[: len(draws)]


def _each(function: Any, model: Model, draws: jax.Array, args: Any) -> jax.Array:
    numbers = sum(leaf.size for leaf in jax.tree.leaves(args)) + draws.shape[1]
    side_by_side = min(len(draws), sizes.fitting(16 * numbers)) if sizes.current().together else None
    return jax.lax.map(lambda params: function(model, params, *args), draws, batch_size=side_by_side)


def _padded_blocks(sample: Sample, scaling: Scaling) -> Iterator[tuple[slice, Rows]]:
    """The padded rows in equal blocks, each with the rows of the sample that it starts with."""
    rows, length = padded_rows(sample, scaling), len(sample.lower)
    size = min(len(rows.lower), _BLOCK)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length)), take(rows, slice(start, start + size))


def row_log_likelihoods(model: Model, draws: np.ndarray, sample: Sample, scaling: Scaling) -> np.ndarray:
    """Each distinct row's log-likelihood under each draw, on the user's time scale."""
    values = np.empty((len(draws), len(sample.weights)))
    if isinstance(model, Regression):
        rows = inner_rows(sample, scaling)
        with on_host():
            for stratum in range(model.layout.strata):
                own = np.flatnonzero(rows.strata == stratum)
                for block in caps.blocks(len(own), len(draws) * (8 + model.row_cost)):
                    some = jax.tree.map(lambda leaf: leaf[None, :, None], take(rows, own[block]))
                    lifetime = model.lifetime_of(draws[:, None, None], some.inputs, stratum)
                    values[:, own[block]] = some.log_likelihood(lifetime)[..., 0]
    else:
        for block, rows in _padded_blocks(sample, scaling):
            padded = over_draws(type(model).row_log_likelihood, model, draws, rows, block=1 if len(draws) == 1 else 50)
            values[:, block] = padded[:, : block.stop - block.start]
    return values - log_jacobians(sample, scaling)


def row_scores(model: Model, params: np.ndarray, sample: Sample, scaling: Scaling) -> Iterator[tuple[Any, np.ndarray]]:
    """The gradient of each distinct row's log-likelihood, block by block."""
    if not isinstance(model, Regression):
        for block, rows in _padded_blocks(sample, scaling):
            yield block, compiled(_scores)(model, params, rows)[: block.stop - block.start]
        return
    for number, rows in enumerate(chunks_of(inner_rows(sample, scaling), _BLOCK)):
        with on_host():
            scores = model.row_scores(params, model.prepare(rows), rows.weights)
        yield slice(number * _BLOCK, number * _BLOCK + len(scores)), scores


def _scores(model: Model, params: jax.Array, rows: Rows) -> jax.Array:
    def one(row: Rows) -> jax.Array:
        return jax.grad(lambda at: model.row_log_likelihood(at, take(row, None))[0])(params)

    return jax.vmap(one)(rows)
