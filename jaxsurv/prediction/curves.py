"""What the prediction layer asks of an estimator: curves for some rows, under one or many draws.

Arrays here have axes (draws, rows, times); an axis of length 1 stands for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsurv import sizes
from jaxsurv.core import MixtureAFT, Model, quantile
from jaxsurv.runtime.columns import widened
from jaxsurv.runtime.compiling import compiled, pad
from jaxsurv.runtime.scores import over_draws


class Curves(ABC):
    """The lifetime distributions of some rows."""

    @abstractmethod
    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The cumulative hazard from age `given` to later `times`."""

    @abstractmethod
    def reach(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The first age at which `between` reaches each level; infinite if it never does."""

    @abstractmethod
    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        """The integral from `given` to `horizon` of the survival given that age."""

    def hazard(self, times: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def survival(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.exp(-np.maximum(self.between(given, times), 0))  # a difference of vast hazards can round below 0

    def cumulative_hazard(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The integral of `hazard`, which differs from `between` for the curves of one cause."""
        return self.between(given, times)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The survival from all causes, which differs from `survival` for the curves of one cause."""
        return self.survival(given, times)

    def end(self) -> np.ndarray:
        """The age after which the curves say nothing new."""
        return np.full((1, 1, 1), np.inf)


_LEVELS = np.r_[1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 0.004, 0.015, 0.04, np.geomspace(0.08, 8, 12), 13, 22, 40, 90, 250, 650]
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
AREA_COST = len(_LEVELS) * len(_NODES)
_MANY_DRAWS = 200
_BRIEF = 1 << 16  # values; more, or many draws, are worth optimised code
_POINT_COST = 64  # numbers held on the way to one value: a mixture has one for each component


@dataclass(frozen=True)
class ModelCurves(Curves):
    """The curves of a likelihood model. `params` has a row for each draw, and `x` is on the inner scale."""

    model: Model
    params: np.ndarray
    x: np.ndarray
    unit: float

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        later = self._map(_cumulative_hazard, times / self.unit)
        return later - self._map(_cumulative_hazard, given / self.unit) if given.any() else later

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self._map(_hazard, times / self.unit) / self.unit

    def reach(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        spent = self._map(_cumulative_hazard, given / self.unit) if given.any() else 0
        return np.maximum(self._map(quantile, spent + levels) * self.unit, given)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        # Gauss-Legendre in log time, on panels that the cumulative hazard itself marks out.
        last = np.minimum(horizon, 1e100 * self.unit)
        edges = np.maximum(np.minimum(self.reach(given, _LEVELS[None, None]), last), 1e-250 * self.unit)
        half = np.diff(np.log(edges))[..., None] / 2
        nodes = edges[..., :-1, None] * np.exp(half * (1 + _NODES))
        survival = self.survival(given, nodes.reshape(*edges.shape[:2], -1)).reshape(nodes.shape)
        body = edges[..., :1] - given + (survival * nodes * half * _NODE_WEIGHTS).sum(axis=(2, 3))[..., None]
        # What is left decays as a power of time, or faster; too slowly, and there is no mean.
        edge = edges[..., -1:]
        power, left = edge * self.hazard(edge), edge * self.survival(given, edge)
        tail = np.where(power > 1 + 1e-9, left / np.maximum(power - 1, 1e-9), np.inf)
        return body + np.where(horizon > last, tail, 0)

    @cached_property
    def _log_weights(self) -> list[np.ndarray]:
        """For many draws of a mixture, its log-weights. They are slow to find, so all pieces of `_map` share them."""
        if type(self.model) is not MixtureAFT or len(self.params) < _MANY_DRAWS:
            return []
        return [over_draws(MixtureAFT.log_weights, self.model, self.params[:, -self.model.shape_size :], block=250)]

    def _map(self, function: Callable[..., Any], values: np.ndarray) -> np.ndarray:
        """Apply `function(lifetime, values)` in pieces of a few fixed shapes."""
        shape = (len(self.params), len(self.x), values.shape[2])
        flat = np.broadcast_to(np.minimum(values, 1e300), (len(values), *shape[1:])).reshape(len(values), -1)
        result = np.empty((shape[0], flat.shape[1]))
        evaluate = compiled(_over_draws, "function", may_draft=result.size <= _BRIEF and shape[0] < _MANY_DRAWS)
        height, width = sizes.current().tile(*result.shape)
        params, rows = widened(self.model, self.params, self.x)
        for start in range(0, flat.shape[1], width):
            points = pad(np.arange(start, min(start + width, flat.shape[1])), width)
            x, strip = rows[points // shape[2]], flat.take(points, axis=1)
            for first in range(0, shape[0], height):
                draws = pad(np.arange(first, min(first + height, shape[0])), height)
                some = [part[draws] for part in (params, *self._log_weights)]
                found = evaluate(function, self.model, some, x, strip[draws] if len(strip) > 1 else strip)
                piece = result[first : first + height, start : start + width]
                piece[:] = found[: piece.shape[0], : piece.shape[1]]
        return result.reshape(shape)


def _over_draws(function: Any, model: Any, draws: list[jax.Array], x: jax.Array, values: jax.Array) -> jax.Array:
    """`draws` holds the parameters, and perhaps their log-weights. `values` has a row for each, or one for all."""
    count, lifetime = len(draws[0]), model.lifetime if len(draws) == 1 else model.lifetime_with

    def one(draw: jax.Array) -> jax.Array:
        return function(lifetime(*(part[draw] for part in draws), x), values[draw if len(values) > 1 else 0])

    side_by_side = min(count, sizes.fitting(_POINT_COST * len(x))) if sizes.current().together else None
    return jax.lax.map(one, jax.numpy.arange(count), batch_size=side_by_side)


def _cumulative_hazard(lifetime: Any, time: jax.Array) -> jax.Array:
    return jax.numpy.where(time > 0, -lifetime.log_tails(time)[1], 0)


def _hazard(lifetime: Any, time: jax.Array) -> jax.Array:
    return lifetime.hazard(time)
