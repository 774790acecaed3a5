"""A hazard that is a non-negative combination of B-splines, after Jiang, Ye and Zhao."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.likelihood import as_points
from jaxsurv.core.rows import Prepared, Rows, sum_chunks
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.core.splines.bspline import BSpline

_KEPT_CELLS = 1 << 26  # a larger basis is not kept, but rebuilt chunk by chunk
_SLOPE_SHARE = 1e-3  # a trace of first differences, so that a few events cannot tip the hazard without end


class SplineLifetime(NamedTuple):
    """The `Lifetime` whose hazard is `exp(log_risk)` times a spline with these coefficients."""

    spline: BSpline
    coefficients: Array
    log_risk: Array

    def hazard(self, time: Array) -> Array:
        return jnp.exp(self.log_risk) * self.spline.value(time, self.coefficients)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = -jnp.exp(self.log_risk) * self.spline.integral(time, self.coefficients)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_tails(time)[1]


class _Table(NamedTuple):
    """Rows as the likelihood needs them. Both bases have shape (n, coefficients).

    `exposure` is the basis integrated over the time survived. `event` is its value at an exact time,
    its integral over a censoring interval, or 0. `interval` is None if no row is one.
    """

    exposure: Array
    event: Array
    point: Array
    interval: Array | None
    log_width: Array
    x: Array
    weights: Array

    def with_weights(self, weights: Array) -> "_Table":
        """The same rows, of which some more may have no weight."""
        interval = None if self.interval is None else self.interval & (weights > 0)
        return self._replace(point=self.point & (weights > 0), interval=interval, weights=weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplineHazard(Model):
    """A spline baseline hazard on which covariates act proportionally.

    The parameters are the covariates' log hazard ratios, then one for each B-spline.

    Attributes:
        spline: The basis.
        logarithmic: Whether those parameters are the logarithms of the coefficients. The roughness is
            defined on the logarithms; without them a coefficient can reach 0, as in the paper.
        shape: With "increasing" or "decreasing" they are the first value and non-negative increments.
    """

    spline: BSpline
    logarithmic: bool = field(default=False, metadata={"static": True})
    shape: str | None = field(default=None, metadata={"static": True})

    def _accumulate(self, values: Array) -> Array:
        """From increments to levels, along the first axis."""
        if self.shape is None:
            return values
        return jnp.cumsum(values, axis=0)[:: 1 if self.shape == "increasing" else -1]

    def coefficients(self, params: Array) -> Array:
        """The non-negative B-spline coefficients."""
        levels = self._accumulate(params[-self.spline.size :])
        return jnp.exp(levels) if self.logarithmic else levels

    def lifetime(self, params: Array, x: Array) -> SplineLifetime:
        return SplineLifetime(self.spline, self.coefficients(params), x @ params[: -self.spline.size])

    def start(self, rows: Rows) -> Array:
        failed = jnp.isfinite(rows.upper)
        entry = self.spline.breaks[0] if rows.entry is None else rows.entry
        exit = jnp.where(failed, (jnp.maximum(rows.lower, entry) + rows.upper) / 2, rows.lower)
        rate = (rows.weights @ failed) / (rows.weights @ (exit - entry))
        constant = (jnp.arange(self.spline.size) == 0) | (self.shape is None)
        return jnp.pad(jnp.where(constant, jnp.log(rate) if self.logarithmic else rate, 0), (rows.x.shape[1], 0))

    def lower_bounds(self, params: Array) -> Array | None:
        if self.logarithmic and self.shape is None:
            return None
        unbounded = len(params) - self.spline.size + self.logarithmic
        return jnp.where(jnp.arange(len(params)) < unbounded, -jnp.inf, jnp.zeros_like(params))

    def roughness(self, params: Array) -> Derivatives:
        levels = self._accumulate(jnp.eye(len(params), dtype=params.dtype)[-self.spline.size :])
        # Second differences, less those of a power of time: near age 0 many hazards are one, and bend sharply.
        bends, power = jnp.diff(levels, 2, axis=0), jnp.diff(jnp.log(self.spline.centres), 2)
        bends = bends - jnp.outer(power, power @ bends) / (power @ power + 1e-3)
        rough = jnp.concatenate([bends, _SLOPE_SHARE**0.5 * jnp.diff(levels, axis=0)])
        differences = rough @ params
        return Derivatives(differences @ differences / 2, differences @ rough, rough.T @ rough)

    def prepare(self, rows: Rows) -> Prepared:
        return Prepared(rows if len(rows.lower) * self.spline.size > _KEPT_CELLS else self._table(rows), rows.mesh)

    def _table(self, rows: Rows) -> _Table:
        basis = jnp.eye(self.spline.size, dtype=rows.lower.dtype)
        point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
        reached = self.spline.integral(lower, basis)
        exposure = reached if rows.entry is None else reached - self.spline.integral(rows.entry, basis)
        event = jnp.where(point[:, None], self.spline.value(lower, basis), 0)
        used, interval = rows.weights > 0, None  # a row without weight may sit where the hazard is 0
        if rows.intervals:
            interval = jnp.isfinite(rows.upper) & ~point & used
            within = self.spline.integral(jnp.where(interval, rows.upper, lower), basis) - reached
            event = jnp.where(interval[:, None], jnp.maximum(within, 0), event)
        return _Table(exposure, event, point & used, interval, log_width, rows.x, rows.weights)

    def derivatives(self, params: Array, data: Prepared) -> Derivatives:
        size, coefficients = self.spline.size, self.coefficients(params)

        def chunk(part: Rows | _Table) -> Derivatives:
            return _by_coefficients(params[:-size], coefficients, self._table(part) if isinstance(part, Rows) else part)

        value, gradient, hessian = sum_chunks(chunk, data.rows, 4096, data.mesh)
        identity = jnp.eye(len(params), dtype=params.dtype)
        if self.logarithmic:
            stretch = jnp.concatenate([jnp.ones_like(params[:-size]), coefficients])
            gradient = gradient * stretch
            hessian = hessian * jnp.outer(stretch, stretch) + jnp.diag(gradient.at[:-size].set(0))
        jacobian = jnp.concatenate([identity[:-size], self._accumulate(identity[-size:])])
        return Derivatives(value, gradient @ jacobian, jacobian.T @ hessian @ jacobian)


def _by_coefficients(effects: Array, coefficients: Array, rows: _Table) -> Derivatives:
    """Each row adds g(risk * event·c) - risk * exposure·c, with g = log or g(m) = log(1 - exp(-m))."""
    w, x, risk = rows.weights, rows.x, jnp.exp(rows.x @ effects)
    spent, expected = risk * (rows.exposure @ coefficients), risk * (rows.event @ coefficients)
    m = jnp.where(rows.point if rows.interval is None else rows.point | rows.interval, expected, 1)
    chance, slope, bend = m, rows.point / m, -(rows.point / m**2)
    if rows.interval is not None:
        chance = jnp.where(rows.interval, -jnp.expm1(-m), m)
        slope = jnp.where(rows.interval, jnp.exp(-m) / chance, slope)
        bend = -slope * (slope + rows.interval)
    g = jnp.log(chance) + rows.log_width

    mixed = w * (slope + m * bend)
    by_effects = (x.T * (m * mixed - w * spent)[None]) @ x
    # The gradient by the coefficients rides on the cross terms, so that each basis is read once for both.
    gained = jnp.concatenate([(w * risk * slope)[None], x.T * (risk * mixed)[None]]) @ rows.event
    lost = jnp.concatenate([(w * risk)[None], x.T * (w * risk)[None]]) @ rows.exposure
    net = gained - lost
    gradient, cross = [(w * (m * slope - spent)) @ x, net[0]], net[1:]
    by_coefficients = (rows.event * (w * risk**2 * bend)[:, None]).T @ rows.event
    hessian = jnp.block([[by_effects, cross], [cross.T, by_coefficients]])
    return Derivatives(w @ (g - spent), jnp.concatenate(gradient), hessian)
