"""The likelihood of competing causes, each with a model of its own for its hazard."""

from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.causes.intervals import (
    Intervals,
    is_spline,
    log_incidence,
    log_shares,
    panel_edges,
    prepare_splines,
    spline_derivatives,
)
from jaxsurv.core.likelihood import Inputs, Lifetime, Prepared, Rows, as_points, sum_chunks, take
from jaxsurv.core.models import Model, roughness_of
from jaxsurv.core.newton import Derivatives, autodiff, zero_derivatives
from jaxsurv.core.special import log1mexp, safe_log


class CompetingLifetime(NamedTuple):
    """The `Lifetime` that ends with the first of several causes. Each counts time in its own unit."""

    causes: tuple[Lifetime, ...]
    units: Array

    def cumulative_hazards(self, time: Array) -> Array:
        """Each cause's, along a new first axis."""
        positive = jnp.where(time > 0, time, self.units[0])
        cumulative = [-cause.log_tails(positive / unit)[1] for cause, unit in zip(self.causes, self.units, strict=True)]
        return jnp.stack([jnp.where(time > 0, value, 0) for value in cumulative])

    def hazards(self, time: Array) -> Array:
        """Each cause's, along a new first axis."""
        return jnp.stack(
            [cause.hazard(time / unit) / unit for cause, unit in zip(self.causes, self.units, strict=True)]
        )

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
    reached = jax.vmap(lifetime.cumulative_hazards, out_axes=1)(panel_edges(lower, upper, panels))
    return jnp.maximum(jnp.diff(reached, axis=1), 0)


class _Data(NamedTuple):
    """Each model's own rows, what units of time and narrow intervals add, and the rows of the shared part."""

    apart: list[PyTree]
    constant: Array
    shared: Prepared | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CompetingHazards(Model):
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

    models: tuple[Model, ...]
    units: Array
    penalties: Array
    sizes: tuple[int, ...] = field(metadata={"static": True})
    widths: tuple[int, ...] = field(metadata={"static": True})
    panels: int = field(default=16, metadata={"static": True})
    unknown_points: bool = field(default=True, metadata={"static": True})

    def split(self, params: Array) -> list[tuple[Model, Array]]:
        """Each model with its parameters."""
        return list(zip(self.models, _cut(params, self.sizes), strict=True))

    def split_inputs(self, inputs: Inputs) -> list[Inputs]:
        """Each model's."""
        each = []
        for cause, x in enumerate(_cut(inputs.x, self.widths)):
            stratum, offset = take((inputs.stratum, inputs.offset), (..., cause))
            each.append(inputs._replace(x=x, stratum=stratum, offset=offset))
        return each

    def lifetime(self, params: Array, x: Array) -> CompetingLifetime:
        return self.lifetime_of(params, Inputs(x))

    def lifetime_of(self, params: Array, inputs: Inputs) -> CompetingLifetime:
        pairs = zip(self.split(params), self.split_inputs(inputs), strict=True)
        return CompetingLifetime(tuple(model.lifetime_of(at, part) for (model, at), part in pairs), self.units)

    def start(self, rows: Rows) -> Array:
        failed = jnp.isfinite(rows.upper)
        lower = as_points(rows.lower, rows.upper, rows.entry)[1]
        middle = jnp.where(failed, (lower + rows.upper) / 2, lower)
        apart = self._apart(replace(rows, lower=middle, upper=jnp.where(failed, middle, jnp.inf)))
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

    def prepare(self, rows: Rows) -> _Data:
        """The survival to each lower end, and an exact time of a known cause, split by cause. The rest does not."""
        apart = [model.prepare(cause_rows) for model, cause_rows in zip(self.models, self._apart(rows), strict=True)]
        point, _, log_width = as_points(rows.lower, rows.upper, rows.entry)
        cause = self._cause(rows)
        constant = rows.weights @ (log_width - jnp.where(point & (cause >= 0), jnp.log(self.units)[cause], 0))
        if not (rows.intervals or self.unknown_points):
            return _Data(apart, constant, None)
        if self.unknown_points or not all(map(is_spline, self.models)):
            return _Data(apart, constant, Prepared(rows, rows.mesh))
        bounded, lower, upper = self._intervals(rows)
        intervals = Intervals(lower, upper, _cut(rows.x, self.widths), self._cause(rows), rows.weights * bounded)
        return _Data(apart, constant, prepare_splines(self.models, self.units, self.panels, intervals, rows.mesh))

    def derivatives(self, params: Array, data: _Data) -> Derivatives:
        pairs = zip(self.split(params), data.apart, strict=True)
        total = _side_by_side([model.derivatives(part, prepared) for (model, part), prepared in pairs])
        total = total._replace(value=total.value + data.constant)
        rest = data.shared
        if rest is None:
            return total
        if not isinstance(rest.rows, Rows):
            return total.plus(1, spline_derivatives(self.split(params), self.units, self.panels, rest))

        def chunk(rows: Rows) -> Derivatives:
            return autodiff(lambda at: rows.weights @ self._shared(at, rows))(params)

        return total.plus(1, sum_chunks(chunk, rest.rows, 256, rest.mesh))

    def roughness(self, params: Array) -> Derivatives:
        pairs = zip(self.split(params), self.penalties, strict=True)
        return _side_by_side([roughness_of(model, part).times(penalty) for (model, part), penalty in pairs])

    def prior(self, params: Array) -> Derivatives | None:
        priors = [(model.prior(part), part) for model, part in self.split(params)]
        if all(prior is None for prior, _ in priors):
            return None
        return _side_by_side([zero_derivatives(part) if prior is None else prior for prior, part in priors])

    def lower_bounds(self, params: Array) -> Array | None:
        bounds = [(model.lower_bounds(part), part) for model, part in self.split(params)]
        if all(least is None for least, _ in bounds):
            return None
        return jnp.concatenate([jnp.full_like(part, -jnp.inf) if least is None else least for least, part in bounds])

    def displace(self, params: Array, change: Array) -> Array:
        pairs = zip(self.split(params), _cut(change, self.sizes), strict=True)
        return jnp.concatenate([model.displace(part, step) for (model, part), step in pairs])

    def _cause(self, rows: Rows) -> Array:
        return jnp.full(rows.lower.shape, -1) if rows.cause is None else rows.cause

    def _apart(self, rows: Rows) -> list[Rows]:
        """Each cause's rows: its own exact times, and all else censored at the lower end."""
        point, lower, _ = as_points(rows.lower, rows.upper, rows.entry)
        weights = jnp.where(lower > 0, rows.weights, 0)
        apart = []
        for cause, (inputs, unit) in enumerate(zip(self.split_inputs(rows.inputs), self.units, strict=True)):
            is_cause = point & (self._cause(rows) == cause)
            time = jnp.where(lower > 0, lower / unit, 1)
            entry = None if rows.entry is None else rows.entry / unit
            upper = jnp.where(is_cause, time, jnp.inf)
            apart.append(
                Rows(time, upper, weights=weights, entry=entry, intervals=False, mesh=rows.mesh, **inputs._asdict())
            )
        return apart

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
        """What `_apart` leaves out of each row's log-likelihood."""
        total = self._within_intervals(params, rows) if rows.intervals else jnp.zeros_like(rows.lower)
        if not self.unknown_points:
            return total
        point, lower, _ = as_points(rows.lower, rows.upper, rows.entry)
        unknown = point & (self._cause(rows) < 0)
        hazard = self.lifetime_of(params, rows.inputs).hazard(jnp.where(unknown, lower, self.units[0]))
        return total + safe_log(jnp.where(unknown, hazard, 1))


def _cut(values: Array, lengths: tuple[int, ...]) -> list[Array]:
    return [values[..., start:stop] for start, stop in pairwise(accumulate(lengths, initial=0))]


def _side_by_side(parts: list[Derivatives]) -> Derivatives:
    values, gradients, hessians = zip(*parts, strict=True)
    return Derivatives(jnp.stack(values).sum(), jnp.concatenate(gradients), block_diag(*hessians))
