"""Transitions that each have a model of their hazard, and share one likelihood."""

from abc import abstractmethod
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.core.backend import Array, PyTree, is_on_host, linalg, xp
from jaxsurv.core.likelihood import Inputs, Lifetime, Rows, take
from jaxsurv.core.models import Model, roughness_of
from jaxsurv.core.newton import Derivatives, quadratic, zero_derivatives
from jaxsurv.core.states.graph import Graph, panel_edges


class Spans(NamedTuple):
    """Stretches of time whose likelihood does not split by transition. The last axis runs over them.

    Each has the same number of legs, with a row of covariates for each. The unit is alive at the end of a leg.

    Attributes:
        rows: The row of each leg.
        start: The age at which each leg begins.
        stop: And ends.
        origin: The state at the start.
        ends: For each state, whether it may be the one at the end.
        is_dated: Whether that is entered just then.
        panels: Of the quadrature in each leg: 2, or a multiple of 4. Spans without length have none.
    """

    rows: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    origin: np.ndarray
    ends: np.ndarray
    is_dated: bool
    panels: int = 0

    def take(self, which: Array | slice) -> "Spans":
        rows, start, stop, origin, ends = (np.asarray(values)[..., which] for values in self[:5])
        return Spans(rows, start, stop, origin, ends, self.is_dated, self.panels)


class Data(NamedTuple):
    """Each model's own prepared rows, if it has any; what units of time add; and the rows of the shared part."""

    apart: list[PyTree]
    constant: Array
    shared: PyTree


@dataclass(frozen=True)
class Transitions(Model):
    """The parameters are the models' side by side, and so are the columns of `x`.

    Attributes:
        models: One for each transition.
        units: The unit of time of each model, in that of the rows.
        penalties: The weight of each model's roughness in this one's.
        sizes: The number of parameters of each model.
        widths: The number of its columns.
        panels: Of the quadrature in each interval: a multiple of 4.
        held: The precision and the mean of a normal prior on what the rows cannot show, or None.
    """

    models: tuple[Model, ...]
    units: Array
    penalties: Array
    sizes: tuple[int, ...] = field(metadata={"static": True})
    widths: tuple[int, ...] = field(metadata={"static": True})
    panels: int = field(default=16, metadata={"static": True})
    held: tuple[Array, Array] | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def graph(self) -> Graph:
        """Its moves are in the order of the models."""

    @abstractmethod
    def apart(self, rows: Rows) -> tuple[list[Rows], Array]:
        """What splits by transition: each model's lifetimes, and what their units of time add to each row's term."""

    @abstractmethod
    def spans(self, rows: Rows) -> list[Spans]:
        """All that `apart` leaves out, for rows in NumPy."""

    @property
    def places(self) -> list[slice]:
        """Those of each model's parameters."""
        return slices(self.sizes)

    def split(self, params: Array) -> list[tuple[Model, Array]]:
        """Each model with its parameters."""
        return [(model, params[..., at]) for model, at in zip(self.models, self.places, strict=True)]

    def split_inputs(self, inputs: Inputs) -> list[Inputs]:
        """Each model's."""
        each = []
        for move, columns in enumerate(slices(self.widths)):
            stratum, offset = take((inputs.stratum, inputs.offset), (..., move))
            each.append(inputs._replace(x=inputs.x[..., columns], stratum=stratum, offset=offset))
        return each

    def lifetimes(self, params: Array, inputs: Inputs) -> tuple[Lifetime, ...]:
        """Each model's, in its own unit of time."""
        pairs = zip(self.split(params), self.split_inputs(inputs), strict=True)
        return tuple(model.lifetime_of(at, part) for (model, at), part in pairs)

    def prepare_apart(self, rows: Rows) -> Data:
        """`prepare` without the shared part."""
        each, constants = self.apart(rows)
        prepared = [
            None if is_on_host() and not part.weights.any() else model.prepare(part)
            for model, part in zip(self.models, each, strict=True)
        ]
        return Data(prepared, rows.weights @ constants, None)

    def derivatives_apart(self, params: Array, data: Data) -> Derivatives:
        pairs = zip(self.split(params), data.apart, strict=True)
        total = side_by_side(
            [zero_derivatives(at) if rows is None else model.derivatives(at, rows) for (model, at), rows in pairs]
        )
        return total._replace(value=total.value + data.constant)

    def roughness(self, params: Array) -> Derivatives:
        pairs = zip(self.split(params), self.penalties, strict=True)
        return side_by_side([roughness_of(model, part).times(penalty) for (model, part), penalty in pairs])

    def prior(self, params: Array) -> Derivatives | None:
        priors = [(model.prior(part), part) for model, part in self.split(params)]
        if self.held is None and all(prior is None for prior, _ in priors):
            return None
        total = side_by_side([zero_derivatives(part) if prior is None else prior for prior, part in priors])
        return total if self.held is None else total.plus(1, quadratic(self.held[0], params - self.held[1]))

    def lower_bounds(self, params: Array) -> Array | None:
        bounds = [(model.lower_bounds(part), part) for model, part in self.split(params)]
        if all(least is None for least, _ in bounds):
            return None
        return xp.concatenate([xp.full_like(part, -xp.inf) if least is None else least for least, part in bounds])

    def displace(self, params: Array, change: Array) -> Array:
        pairs = zip(self.split(params), self.places, strict=True)
        return xp.concatenate([model.displace(part, change[..., at]) for (model, part), at in pairs], axis=-1)


def slices(lengths: tuple[int, ...] | list[int]) -> list[slice]:
    """The places of parts of these lengths, side by side."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def side_by_side(parts: list[Derivatives]) -> Derivatives:
    values, gradients, hessians = zip(*parts, strict=True)
    return Derivatives(xp.stack(values).sum(), xp.concatenate(gradients), linalg.block_diag(*hessians))


def cumulative_hazards(lifetimes: tuple[Lifetime, ...], units: Array, time: Array) -> Array:
    """Each lifetime's, along a new first axis."""
    positive = xp.where(time > 0, time, units[0])
    each = [-lifetime.log_tails(positive / unit)[1] for lifetime, unit in zip(lifetimes, units, strict=True)]
    return xp.stack([xp.where(time > 0, value, 0) for value in each])


def hazards(lifetimes: tuple[Lifetime, ...], units: Array, time: Array) -> Array:
    """Each lifetime's, along a new first axis."""
    return xp.stack([lifetime.hazard(time / unit) / unit for lifetime, unit in zip(lifetimes, units, strict=True)])


def over_panels(lifetimes: tuple[Lifetime, ...], units: Array, lower: Array, upper: Array, panels: int) -> Array:
    """Their cumulative hazards over the panels between two finite ages, with the axes (panels, lifetimes, ...)."""
    reached = jax.vmap(lambda time: cumulative_hazards(lifetimes, units, time))(panel_edges(lower, upper, panels))
    return xp.maximum(xp.diff(reached, axis=0), 0)
