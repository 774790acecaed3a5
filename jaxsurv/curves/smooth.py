"""Curves for some rows under some draws: what predictions ask of them, and how a smooth model answers.

Arrays here have axes (draws, rows, times); an axis of length 1 stands for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv import caps
from jaxsurv.core import Model
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Inputs, Lifetime, cumulative_hazard, take
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import LOG_WEIGHTS, MixedLifetime
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tiles import Quantity, on_tiles

NEW = np.zeros((1, 1, 1))
"""The age of a new unit."""

NO_DISCOUNT = np.zeros((1, 1, 1))

FAR = np.exp([1, 2, 3, 5, 8, 14, 25, 50, 100, 230.0])
"""Factors by which a search goes out from the ages of the data, either way."""

_LEVELS = np.r_[1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 0.004, 0.015, 0.04, np.geomspace(0.08, 8, 12), 13, 22, 40, 90, 250, 650]
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
AREA_COST = len(_LEVELS) * len(_NODES)

is_searching = ContextVar("is_searching", default=False)


@contextmanager
def searching() -> Iterator[None]:
    """For ages that a search tries and no one asked about. A user's curve that falls is then level, and not refused."""
    token = is_searching.set(True)
    try:
        yield
    finally:
        is_searching.reset(token)


def first_reaching(
    function: Callable[[np.ndarray], np.ndarray],
    goals: np.ndarray,
    ages: np.ndarray,
    values: np.ndarray,
    tolerance: float = 1e-13,
) -> np.ndarray:
    """Infinite where no age does. The function has `values` at rising `ages`, and `goals` has a last axis of its own.

    The search is in the logarithms of both, where a cumulative hazard is nearly straight.
    """
    from scipy.optimize.elementwise import find_root  # slow to import

    shape = np.broadcast_shapes(goals.shape, (*values.shape[:-1], 1))
    ages, values = (np.broadcast_to(each, (*shape[:-1], values.shape[-1])) for each in (ages, values))
    goals = np.broadcast_to(goals, shape)
    short, is_short = np.zeros(shape, int), np.ones(shape, bool)
    for column in range(values.shape[-1]):
        is_short &= values[..., column, None] < goals
        short += is_short
    ends = np.maximum(short - 1, 0), np.minimum(short, values.shape[-1] - 1)
    (low, high), (below, above) = ([np.take_along_axis(each, at, -1) for at in ends] for each in (ages, values))

    def miss(back: np.ndarray, places: np.ndarray) -> np.ndarray:
        """At log ages counted from the upper end. SciPy asks only for the open `places`, and `function` takes all."""
        is_low, is_high = back == starts.flat[places], back == 0
        reached = np.where(is_low, below.flat[places], above.flat[places])
        if (is_inside := ~is_low & ~is_high).any():
            asked = high.copy()
            asked.flat[places] *= np.exp(back)
            reached = np.where(is_inside, function(asked).flat[places], reached)
        return np.nan_to_num(np.log(np.maximum(reached, 0) / goals.flat[places]), nan=1e3, posinf=1e3, neginf=-1e3)

    with np.errstate(all="ignore"):
        starts = np.log(low / high)
        places = np.flatnonzero(starts < 0)
        tolerances = {"xatol": tolerance / 8, "fatol": tolerance}
        root = find_root(miss, (starts.flat[places], 0.0), args=(places,), tolerances=tolerances, maxiter=200)
    found = high.copy()
    found.flat[places] *= np.exp(np.where(np.abs(root.f_x) <= tolerance, root.x, root.bracket[1]))
    return np.where(short == values.shape[-1], np.inf, found)


def present_value(length: np.ndarray, rate: np.ndarray | float) -> np.ndarray:
    """That of a stretch of time that starts now."""
    if not np.any(rate):
        return length
    return -np.expm1(-rate * length) / rate


class Curves(ABC):
    """The lifetime distributions of some rows."""

    @abstractmethod
    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The cumulative hazard from age `given` to later `times`."""

    @abstractmethod
    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The first age at which `between` reaches each level; infinite if it never does."""

    @abstractmethod
    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        """The integral from `given` to `horizon` of the survival given that age."""

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """`area`, with each moment worth exp(-`rate` times the time since `given`). Step curves have their own sum."""
        return _Discounted(self, rate, 1 / rate.max()).area(given, horizon)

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

    def starting(self, since: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The chance that a unit that sets out at the age `since` is, at `given`, where the curves from then start."""
        return self.alive(since, given)

    def hazard_from(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The `hazard` of the curves from this age, on which only a population's depends."""
        return self.hazard(times)

    def expected_events(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The mean number of failures of a unit that is repaired. Only in a mixed population is it not `between`."""
        return self.cumulative_hazard(given, times)

    def dispersion(self, times: np.ndarray) -> np.ndarray:
        """The variance of that mean among the units of a mixed population, over its square."""
        return np.zeros((1, 1, 1))

    def steps(self) -> np.ndarray | None:
        """The ages at which the curves may jump, if they are step functions."""
        return None

    def end(self) -> np.ndarray:
        """The age after which the curves say nothing new."""
        return np.full((1, 1, 1), np.inf)


class SearchedCurves(Curves):
    """Curves whose quantiles are found by search and whose areas by quadrature, around a typical age `unit`."""

    unit: float

    @searching()
    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        ages = given + self.unit * np.r_[1e-250, 1 / FAR[::-1], np.exp([-0.5, 0, 0.5]), FAR]
        crossings = first_reaching(lambda times: self.between(given, times), levels, ages, self.between(given, ages))
        return np.where((levels == 0) | (crossings <= ages[..., :1]), given, crossings)

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        # Gauss-Legendre in log time, on panels that the cumulative hazard itself marks out.
        last = np.minimum(horizon, 1e100 * self.unit)
        edges = np.maximum(np.minimum(self.inverse(given, _LEVELS[None, None]), last), 1e-250 * self.unit)
        half = np.diff(np.log(edges))[..., None] / 2
        nodes = edges[..., :-1, None] * np.exp(half * (1 + _NODES))
        survival = self.survival(given, nodes.reshape(*edges.shape[:2], -1)).reshape(nodes.shape)
        body = edges[..., :1] - given + (survival * nodes * half * _NODE_WEIGHTS).sum(axis=(2, 3))[..., None]
        # What is left, if anything, decays as a power of time, or faster; too slowly, and there is no mean.
        edge = edges[..., -1:]
        power, left = edge * self.hazard(edge), edge * self.survival(given, edge)
        tail = np.where(power > 1 + 1e-9, left / np.maximum(power - 1, 1e-9), np.inf)
        return body + np.where((horizon > last) & (left != 0), tail, 0)


@dataclass(frozen=True)
class _Discounted(SearchedCurves):
    """A discount is one more hazard, and a constant one."""

    plain: Curves
    rate: np.ndarray
    unit: float

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.plain.between(given, times) + self.rate * (times - given)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.plain.hazard(times) + self.rate


@dataclass(frozen=True)
class ModelCurves(SearchedCurves):
    """The curves of a likelihood model. `params` has a row for each draw, and `inputs` are on the inner scale."""

    model: Model
    params: np.ndarray
    inputs: Inputs
    unit: float

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._rise(cumulative_hazard, given, times)

    def expected_events(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._rise(_mean_events, given, times)

    def dispersion(self, times: np.ndarray) -> np.ndarray:
        return self._map(_dispersion, times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self._map(_hazard, times) / self.unit

    def _rise(self, function: Quantity, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        reached = self._cumulative(function, times)
        with np.errstate(invalid="ignore"):
            return reached - self._cumulative(function, given) if given.any() else reached

    def _cumulative(self, function: Quantity, times: np.ndarray) -> np.ndarray:
        return self._map(function, times)

    def _map(self, function: Quantity, times: np.ndarray) -> np.ndarray:
        """`function(lifetime, times)` on the inner scale."""
        times = np.minimum(times, 1e300 * min(self.unit, 1)) / self.unit
        if not isinstance(self.model, Regression):
            return on_tiles(function, self.model, self.params, self.inputs, times)
        result = np.empty((len(self.params), len(self.inputs.x), times.shape[2]))
        with on_host():
            for rows, lifetime in self._lifetimes:
                ages = times[:, rows] if times.shape[1] > 1 else times
                cost = result[:, rows, :1].size * (1 + self.model.row_cost)
                for block in caps.blocks(times.shape[2], cost, 1 << 19):  # so that working arrays stay small
                    result[:, rows, block] = function(lifetime, ages[..., block])
        return result

    @cached_property
    def _lifetimes(self) -> list[tuple[slice | np.ndarray, Lifetime]]:
        """The rows of each stratum, and their lifetimes under all draws."""
        assert isinstance(self.model, Regression)
        stratum, draws = self.inputs.stratum, self.params[:, None, None]
        present = [0] if stratum is None else np.unique(stratum)
        members = [slice(None) if len(present) == 1 else np.flatnonzero(stratum == each) for each in present]
        return [
            (rows, self.model.lifetime_of(draws, take(self.inputs, (None, rows, None)), at))
            for at, rows in zip(present, members, strict=True)
        ]


def _hazard(lifetime: Lifetime, time: Array) -> Array:
    return lifetime.hazard(time)


def _mean_events(lifetime: Lifetime, time: Array) -> Array:
    if isinstance(lifetime, MixedLifetime):
        return cumulative_hazard(lifetime.nodes, time[..., None]) @ np.exp(LOG_WEIGHTS)
    return cumulative_hazard(lifetime, time)


def _dispersion(lifetime: Lifetime, time: Array) -> Array:
    if not isinstance(lifetime, MixedLifetime):
        return 0 * time
    each = cumulative_hazard(lifetime.nodes, time[..., None]) + 1e-100
    weights = np.exp(LOG_WEIGHTS)
    return (each**2 @ weights) / (each @ weights) ** 2 - 1
