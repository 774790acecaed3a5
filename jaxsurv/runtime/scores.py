"""A likelihood row by row: the padded rows on the inner scale, and their log-likelihoods and scores."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxsurv import sizes
from jaxsurv.core import Model, Rows
from jaxsurv.data.sample import Sample
from jaxsurv.runtime.clusters import sandwich_filling
from jaxsurv.runtime.compiling import bucket, compiled, pad
from jaxsurv.runtime.devices import Pool
from jaxsurv.runtime.scaling import Scaling


def over_draws(function: Any, model: Model, draws: np.ndarray, *args: Any, block: int = 50) -> np.ndarray:
    """`function(model, params, *args)` for each row of `draws`, in blocks of one shape."""
    if sizes.current().together and len(draws) > 1:
        block = max(block, 1024)
    blocks = (pad(draws[start : start + block], block) for start in range(0, len(draws), block))
    each = compiled(_each, "function", may_draft=block == 1)
    return np.concatenate([each(function, model, part, args) for part in blocks])[: len(draws)]


def _each(function: Any, model: Model, draws: jax.Array, args: Any) -> jax.Array:
    numbers = sum(leaf.size for leaf in jax.tree.leaves(args)) + draws.shape[1]
    side_by_side = min(len(draws), sizes.fitting(16 * numbers)) if sizes.current().together else None
    return jax.lax.map(lambda params: function(model, params, *args), draws, batch_size=side_by_side)


def take(solutions: Any, which: Any) -> Any:
    """Some of a stack of solutions."""
    return jax.tree.map(lambda leaf: leaf[which], solutions)


def inner_rows(sample: Sample, scaling: Scaling, pool: Pool | None = None) -> Rows:
    """The sample on the inner scale, padded with rows of weight 0. Competing causes are the last column of `x`."""
    pool = pool or Pool()
    length, has_entry, has_intervals = pool.stack([len(sample.lower), sample.entry.any(), sample.bounded.any()]).max(
        axis=0
    )
    size = bucket(-(-int(length) // pool.local_devices)) * pool.local_devices

    def times(values: np.ndarray) -> Any:
        return pad(values / scaling.unit, size)

    x = scaling.apply(sample.x) if sample.cause is None else np.column_stack([scaling.apply(sample.x), sample.cause])
    x, weights = pad(x, size), pad(sample.weights, size, 0)
    entry = times(sample.entry) if has_entry else None
    return Rows(times(sample.lower), times(sample.upper), x, weights, entry, bool(has_intervals), pool.mesh)


def row_blocks(sample: Sample, scaling: Scaling) -> Iterator[tuple[slice, Rows]]:
    """The inner rows in equal blocks, each with the rows of the sample that it starts with."""
    rows, length = inner_rows(sample, scaling), len(sample.lower)
    size = min(len(rows.lower), 4096)
    for start in range(0, length, size):
        yield slice(start, min(start + size, length)), take(rows, slice(start, start + size))


def row_scores(
    model: Model, params: np.ndarray, sample: Sample, scaling: Scaling
) -> Iterator[tuple[slice, np.ndarray]]:
    """The gradient of each distinct row's log-likelihood, block by block."""
    for block, rows in row_blocks(sample, scaling):
        yield block, compiled(_scores)(model, params, rows)[: block.stop - block.start]


def row_log_likelihoods(model: Model, draws: np.ndarray, sample: Sample, scaling: Scaling) -> np.ndarray:
    """Each distinct row's log-likelihood under each draw, on the user's time scale."""
    found, size = np.empty((len(draws), len(sample.weights))), 1 if len(draws) == 1 else 50
    for block, rows in row_blocks(sample, scaling):
        padded = over_draws(type(model).row_log_likelihood, model, draws, rows, block=size)
        found[:, block] = padded[:, : block.stop - block.start]
    return found - sample.exact * np.log(scaling.unit)


def score_products(model: Model, params: np.ndarray, sample: Sample, scaling: Scaling) -> np.ndarray:
    """The sum over independent units of their weighted scores' outer products."""
    return sandwich_filling(sample, row_scores(model, params, sample, scaling))


def _scores(model: Model, params: jax.Array, rows: Rows) -> jax.Array:
    def one(row: Rows) -> jax.Array:
        return jax.grad(lambda at: model.row_log_likelihood(at, take(row, None))[0])(params)

    return jax.vmap(one)(rows)
