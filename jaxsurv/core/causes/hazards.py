"""The likelihood of competing causes, each with a model of its own for its hazard."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.causes.intervals import (
    Intervals,
    is_spline,
    log_incidence,
    log_shares,
    prepare_splines,
    spline_derivatives,
)
from jaxsurv.core.likelihood import Inputs, Lifetime, Prepared, Rows, as_points, sum_chunks
from jaxsurv.core.newton import Derivatives, autodiff
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.core.states.graph import Graph
from jaxsurv.core.states.transitions import Data, Spans, Transitions, cumulative_hazards, hazards, over_panels


class CompetingLifetime(NamedTuple):
    """The `Lifetime` that ends with the first of several causes. Each counts time in its own unit."""

    causes: tuple[Lifetime, ...]
    units: Array

    def cumulative_hazards(self, time: Array) -> Array:
        """Each cause's, along a new first axis."""
        return cumulative_hazards(self.causes, self.units, time)

    def hazards(self, time: Array) -> Array:
        """Each cause's, along a new first axis."""
        return hazards(self.causes, self.units, time)

    def incidence(self, lower: Array, upper: Array, panels: int = 32) -> Array:
        """The chance of each cause by the finite age `upper`, for a unit alive at `lower`."""
        cumulative = _over_panels(self, lower, upper, panels)
        return -jnp.expm1(-cumulative.sum(axis=(0, 1)))[None] * jnp.exp(log_shares(cumulative))

    def hazard(self, time: Array) -> Array:
        return self.hazards(time).sum(axis=0)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = -self.cumulative_hazards(time).sum(axis=0)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_tails(time)[1]


def _over_panels(lifetime: CompetingLifetime, lower: Array, upper: Array, panels: int) -> Array:
    """Each cause's cumulative hazard over each panel between two finite ages."""
    return over_panels(lifetime.causes, lifetime.units, lower, upper, panels).swapaxes(0, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompetingHazards(Transitions):
    """Causes whose hazards add up. A failure in an interval contributes its cause's incidence there.

    The parameters are the models' side by side, and so are the columns of `x`. The rows' `cause` numbers each
    failure's from 0. A negative number, or None for all rows, is an unknown cause, and adds over all.

    Attributes:
        models: One for each cause.
        units: The unit of time of each model, in that of the rows.
        penalties: The weight of each model's roughness in this one's.
        sizes: The number of parameters of each model.
        widths: The number of its columns.
        panels: Of the quadrature in each interval: a multiple of 4.
        unknown_points: False promises that every exact time has a known cause, which saves work.
    """

    unknown_points: bool = field(default=True, metadata={"static": True})

    @property
    def graph(self) -> Graph:
        return Graph.of_causes(len(self.models))

    def lifetime(self, params: Array, x: Array) -> CompetingLifetime:
        return self.lifetime_of(params, Inputs(x))

    def lifetime_of(self, params: Array, inputs: Inputs) -> CompetingLifetime:
        return CompetingLifetime(self.lifetimes(params, inputs), self.units)

    def start(self, rows: Rows) -> Array:
        failed = jnp.isfinite(rows.upper)
        lower = as_points(rows.lower, rows.upper, rows.entry)[1]
        middle = jnp.where(failed, (lower + rows.upper) / 2, lower)
        apart = self.apart(replace(rows, lower=middle, upper=jnp.where(failed, middle, jnp.inf)))[0]
        return jnp.concatenate([model.start(cause_rows) for model, cause_rows in zip(self.models, apart, strict=True)])

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
        lifetime, cause = self.lifetime_of(params, rows.inputs), self._cause(rows)
        entered = 0 if rows.entry is None else lifetime.log_tails(rows.entry)[1]
        counted = (cause[None] == jnp.arange(len(self.models))[:, None]) | (cause[None] < 0)
        hazard = jnp.where(counted, lifetime.hazards(jnp.where(point, lower, self.units[0])), 0).sum(axis=0)
        failure = safe_log(jnp.where(point, hazard, 1)) + log_width
        if rows.intervals:
            failure += self._within_intervals(params, rows)
        return lifetime.log_tails(lower)[1] - entered + failure

    def prepare(self, rows: Rows) -> Data:
        data = self.prepare_apart(rows)
        if not (rows.intervals or self.unknown_points):
            return data
        if self.unknown_points or not all(map(is_spline, self.models)):
            return data._replace(shared=Prepared(rows, rows.mesh))
        bounded, lower, upper = self._intervals(rows)
        x = [inputs.x for inputs in self.split_inputs(rows.inputs)]
        intervals = Intervals(lower, upper, x, self._cause(rows), rows.weights * bounded)
        return data._replace(shared=prepare_splines(self.models, self.units, self.panels, intervals, rows.mesh))

    def derivatives(self, params: Array, data: Data) -> Derivatives:
        total, rest = self.derivatives_apart(params, data), data.shared
        if rest is None:
            return total
        if not isinstance(rest.rows, Rows):
            return total.plus(1, spline_derivatives(self.split(params), self.units, self.panels, rest))

        def chunk(rows: Rows) -> Derivatives:
            return autodiff(lambda at: rows.weights @ self._shared(at, rows))(params)

        return total.plus(1, sum_chunks(chunk, rest.rows, 256, rest.mesh))

    def apart(self, rows: Rows) -> tuple[list[Rows], Array]:
        """Each cause has its own exact times, and all else censored at the lower end."""
        point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
        weights, causes = xp.where(lower > 0, rows.weights, 0), self._cause(rows)
        apart = []
        for cause, (inputs, unit) in enumerate(zip(self.split_inputs(rows.inputs), self.units, strict=True)):
            time = xp.where(lower > 0, lower / unit, 1)
            entry = None if rows.entry is None else rows.entry / unit
            upper = xp.where(point & (causes == cause), time, xp.inf)
            apart.append(
                Rows(time, upper, weights=weights, entry=entry, intervals=False, mesh=rows.mesh, **inputs._asdict())
            )
        return apart, log_width - xp.where(point & (causes >= 0), xp.log(self.units)[xp.maximum(causes, 0)], 0)

    def spans(self, rows: Rows) -> list[Spans]:
        """The intervals; and the exact times of unknown cause, as dated spans without length."""
        point, lower, _ = map(np.asarray, as_points(rows.lower, rows.upper, rows.entry))
        cause, states = self._cause(rows), np.arange(-1, len(self.models))[:, None]
        spans = []
        for kind, is_dated in ((np.isfinite(rows.upper) & ~point, False), (point & (cause < 0), True)):
            at = np.flatnonzero(kind & (rows.weights != 0))
            ends = ((states == cause[at]) | (cause[at] < 0)) & (states >= 0)
            stop = np.asarray(lower if is_dated else rows.upper)[at]
            spans.append(Spans(at[None], lower[at][None], stop[None], np.zeros(len(at), int), ends, is_dated))
        return [each for each in spans if len(each.origin)]

    def _cause(self, rows: Rows) -> Array:
        return xp.full(rows.lower.shape, -1) if rows.cause is None else rows.cause

    def _intervals(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Which rows are intervals, and their ends. The other rows borrow harmless ones."""
        point, lower, _ = as_points(rows.lower, rows.upper, rows.entry)
        bounded = jnp.isfinite(rows.upper) & ~point
        return bounded, jnp.where(bounded, lower, self.units[0] / 2), jnp.where(bounded, rows.upper, self.units[0])

    def _within_intervals(self, params: Array, rows: Rows) -> Array:
        bounded, lower, upper = self._intervals(rows)
        cumulative = _over_panels(self.lifetime_of(params, rows.inputs), lower, upper, self.panels)
        return jnp.where(bounded, log_incidence(jnp.where(bounded[None, None], cumulative, 1), self._cause(rows)), 0)

    def _shared(self, params: Array, rows: Rows) -> Array:
        """What `apart` leaves out of each row's log-likelihood."""
        total = self._within_intervals(params, rows) if rows.intervals else jnp.zeros_like(rows.lower)
        if not self.unknown_points:
            return total
        point, lower, _ = as_points(rows.lower, rows.upper, rows.entry)
        unknown = point & (self._cause(rows) < 0)
        hazard = self.lifetime_of(params, rows.inputs).hazard(jnp.where(unknown, lower, self.units[0]))
        return total + safe_log(jnp.where(unknown, hazard, 1))
