"""The predictions of a model that only JAX can run, in pieces of a few shapes so that little is compiled."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv import sizes
from jaxsurv.core import Model
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Inputs, Lifetime, cumulative_hazard, take
from jaxsurv.runtime.compiling import compiled, in_double, pad
from jaxsurv.runtime.devices import accelerator, to_device

Quantity = Callable[[Lifetime, Array], Array]  # of a lifetime, at some times

_LEAST_COST = 64  # numbers held on the way to one value: a mixture has one for each component
_MOST_TIMES = 32  # in a tile that is cut to its work
_SMALL_TILES = 512  # what calls of small tiles add to the cost of a value, counted in parameters
_COUNTLESS = 1 << 30  # units, beside which the parameters take no room


class _Tile(NamedTuple):
    """The shape of one call. A unit's times share the work that does not depend on time, such as a network's."""

    draws: int
    units: int
    times: int
    cost: int = _LEAST_COST


def on_tiles(function: Quantity, model: Model, params: np.ndarray, inputs: Inputs, times: np.ndarray) -> np.ndarray:
    """`function(lifetime, times)`, with the axes (draws, rows, times). Much work goes to the accelerator."""
    result = np.empty((len(params), len(inputs.x), times.shape[2]))
    if not result.size:
        return result
    is_large = result.size * params.shape[1] > sizes.for_host().cpu_products
    tile = _tile(model, params, inputs, times.shape[2], is_large and accelerator() is not None)
    times, values = np.broadcast_to(times, (len(times), *result.shape[1:])), result
    if tile.times == 1:  # each time counts as a unit of its own, so that one shape serves any number of them
        times, values = times.reshape(len(times), -1, 1), result.reshape(len(result), -1, 1)
    repeats = values.shape[1] // len(inputs.x)

    evaluate = compiled(_over_draws, "function", "cost")
    blocks = [(place, draws, params[draws]) for place, draws in _pieces(len(params), tile.draws)]
    if is_large:
        blocks = [(place, draws, to_device(drawn)) for place, draws, drawn in blocks]
    for across, units in _pieces(values.shape[1], tile.units):
        some = take(inputs, units // repeats)
        for along, ages in _pieces(values.shape[2], tile.times):
            strip = times[:, units[:, None], ages]
            for down, draws, drawn in blocks:
                found = evaluate(function, model, drawn, some, strip[draws] if len(strip) > 1 else strip, tile.cost)
                piece = values[down, across, along]
                piece[:] = found[tuple(map(slice, piece.shape))]
    return result


def _pieces(length: int, size: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Each piece's place, and its positions padded to the full size."""
    for start in range(0, length, size):
        yield slice(start, start + size), pad(np.arange(start, min(start + size, length)), size)


def _tile(model: Model, params: np.ndarray, inputs: Inputs, times: int, is_sent: bool) -> _Tile:
    """One of the device's few shapes. Where that would cost more than a compilation, one that is cut to the work."""
    (draws, size), units = params.shape, len(inputs.x)
    device = sizes.current() if is_sent else sizes.CPU
    height, width = device.tile(draws, units * times)
    padded = math.ceil(draws / height) * height * math.ceil(units * times / width) * width
    if not is_sent and padded * (size + _SMALL_TILES) <= device.cpu_products:
        return _Tile(height, width, 1)
    cost = unit_cost(model, size, inputs)
    if is_sent and max(width * cost, height * size) <= device.block:
        return _Tile(height, width, 1, cost)
    points = max(device.block // cost, 1)
    depth = _even(times, min(_MOST_TIMES, points))
    width = 1 << min((points // depth).bit_length() - 1, (units - 1).bit_length())
    return _Tile(_even(draws, max(device.block // max(size, 8 * width * depth), 1)), width, depth, cost)


def _even(length: int, most: int) -> int:
    """The size of the fewest equal pieces of at most that size."""
    return math.ceil(length / math.ceil(length / most))


@in_double
def unit_cost(model: Model, size: int, inputs: Inputs) -> int:
    """The numbers that one unit has in the largest array on the way to its curve, as in a network's widest layer."""
    units = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_COUNTLESS, *leaf.shape[1:]), leaf.dtype), inputs)
    params, times = (jax.ShapeDtypeStruct((length,), np.float64) for length in (size, _COUNTLESS))
    return max(_largest(_curves.trace(model, params, units, times).jaxpr) // _COUNTLESS, _LEAST_COST)


@jax.jit
def _curves(model: Model, params: jax.Array, inputs: Inputs, times: jax.Array) -> Array:
    return cumulative_hazard(model.lifetime_of(params, inputs), times)


def _largest(jaxpr: Any) -> int:
    """The size of the largest array in a traced program, and in those that it calls."""
    own = [getattr(value.aval, "size", 0) for step in jaxpr.eqns for value in step.outvars]
    called = [part for step in jaxpr.eqns for part in jax.tree.leaves(step.params) if hasattr(part, "eqns")]
    return max([*own, *map(_largest, called)], default=0)


def _over_draws(
    function: Quantity, model: Model, draws: jax.Array, inputs: Inputs, times: jax.Array, cost: int
) -> jax.Array:
    """`times` has the axes (draws, units, times), with one draw if it serves all."""

    def one(draw: jax.Array) -> Array:
        lifetime = model.lifetime_of(draws[draw], inputs)
        return jax.vmap(lambda time: function(lifetime, time), 1, 1)(times[draw if len(times) > 1 else 0])

    side_by_side = min(len(draws), sizes.fitting(cost * times[0].size)) if sizes.current().together else None
    return jax.lax.map(one, jax.numpy.arange(len(draws)), batch_size=side_by_side)
