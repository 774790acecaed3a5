"""A B-spline hazard whose slope against age, on logarithmic axes, is a random walk."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.rows import Prepared, Rows
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.core.splines.bspline import BSpline
from jaxsurv.core.splines.spline_model import SplineHazard, SplineLifetime

# Past the data the walk takes one step in the middle of each of these stretches of log age.
_STRETCHES = np.array([0, 0.08, 0.25, 0.6, 1.3, 3])
_TURNS = np.r_[0, (_STRETCHES[:-1] + _STRETCHES[1:]) / 2]


class PowerTailLifetime(NamedTuple):
    """A `SplineLifetime` that goes on past its last knot as powers of age, one for each stretch."""

    body: SplineLifetime
    powers: Array

    def _past(self, time: Array) -> tuple[Array, Array]:
        """The hazard and its integral from the last knot, for a hazard of 1 there."""
        last, turns = self.body.spline.breaks[-1], jnp.asarray(_TURNS, self.powers.dtype)
        most = 0.4 * math.log(jnp.finfo(turns.dtype).max)

        def area(level: Array, start: Array, power: Array, length: Array) -> Array:
            growth = (power + 1) * length
            is_small = jnp.abs(growth) < 1e-6
            mean = jnp.expm1(jnp.minimum(growth, most)) / jnp.where(is_small, 1, jnp.minimum(growth, most))
            return jnp.exp(jnp.minimum(level + start, most)) * length * jnp.where(is_small, 1 + growth / 2, mean)

        levels = jnp.pad(jnp.cumsum(self.powers[:-1] * jnp.diff(turns)), (1, 0))
        areas = jnp.pad(jnp.cumsum(area(levels[:-1], turns[:-1], self.powers[:-1], jnp.diff(turns))), (1, 0))
        age = jnp.log(jnp.clip(time / last, 1, jnp.finfo(turns.dtype).max))
        piece = jnp.searchsorted(turns[1:], age, method="compare_all")
        level, start, power = levels[piece], turns[piece], self.powers[piece]
        hazard = jnp.exp(jnp.minimum(level + power * (age - start), 2 * most))
        return hazard, last * (areas[piece] + area(level, start, power, age - start))

    def hazard(self, time: Array) -> Array:
        return self.body.hazard(time) * self._past(time)[0]

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        spline, coefficients, log_risk = self.body
        within = spline.integral(jnp.minimum(time, spline.breaks[-1]), coefficients)
        log_survival = -jnp.exp(log_risk) * (within + coefficients[-1] * self._past(time)[1])
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_tails(time)[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AgeingHazard(Model):
    """A spline baseline hazard, drawn towards a Weibull's, on which covariates act proportionally.

    The parameters are the covariates' log hazard ratios, the log of the middle coefficient, and the slopes of the
    log coefficients against log age. With a power tail the slopes past the data come last. The likelihood does not
    depend on those, so the penalty alone gives their estimate and their doubt. A penalty λ is the prior that
    the slope is a random walk, with variance 1/λ for each unit of its clock and then of log age.

    Attributes:
        spline: The basis.
        log_ages: Where each coefficient stands, rising.
        steps: The time on the walk's clock from each slope between two coefficients to the next.
        restraint: The weight in the roughness of the squared slope itself, for data that do not bound it.
        shape: With "increasing" the slopes are not negative. With "decreasing" they are not positive, and the
            parameters hold them with the sign changed.
        tail: Past the last knot the hazard is a "power" of age, or "constant".
    """

    spline: BSpline
    log_ages: Array
    steps: Array
    restraint: Array | float = 0.0
    shape: str | None = field(default=None, metadata={"static": True})
    tail: str = field(default="power", metadata={"static": True})

    @property
    def slope_count(self) -> int:
        """How many of the last parameters are slopes."""
        return self.spline.size - 1 + (len(_TURNS) - 1) * (self.tail == "power")

    @property
    def _sign(self) -> int:
        return -1 if self.shape == "decreasing" else 1

    @property
    def _plain(self) -> SplineHazard:
        return SplineHazard(self.spline, logarithmic=True)

    def _flatten(self, params: Array) -> Array:
        """The log hazard ratios and the log coefficients, which are linear in the parameters."""
        first, size = len(params) - self.slope_count, self.spline.size
        rises = self._sign * params[first : first + size - 1] * jnp.diff(self.log_ages)
        levels = jnp.pad(jnp.cumsum(rises), (1, 0))
        return jnp.concatenate([params[: first - 1], params[first - 1] + levels - levels[size // 2]])

    def coefficients(self, params: Array) -> Array:
        """The non-negative B-spline coefficients."""
        return self._plain.coefficients(self._flatten(params))

    def lifetime(self, params: Array, x: Array) -> SplineLifetime | PowerTailLifetime:
        body = self._plain.lifetime(self._flatten(params), x)
        if self.tail == "constant":
            return body
        return PowerTailLifetime(body, self._sign * jnp.asarray(params[-len(_TURNS) :]))

    def start(self, rows: Rows) -> Array:
        return jnp.pad(self._plain.start(rows)[: rows.x.shape[1] + 1], (0, self.slope_count))

    def lower_bounds(self, params: Array) -> Array | None:
        if self.shape is None:
            return None
        return jnp.where(jnp.arange(len(params)) < len(params) - self.slope_count, -jnp.inf, jnp.zeros_like(params))

    def displace(self, params: Array, change: Array) -> Array:
        # Early slopes add up over many units of log age, and a normal step in them can raise the first coefficients
        # far beyond what the failures seen allow. So past a factor of e they grow linearly, not exponentially.
        first, middle = len(params) - self.slope_count, self.spline.size // 2
        early, gaps = slice(first, first + middle), self._sign * jnp.diff(self.log_ages)[:middle]
        rises = -jax.lax.cumsum(change[early] * gaps, reverse=True)
        rises = jnp.minimum(rises, 1) + jnp.log(jnp.maximum(rises, 1))
        slopes = jnp.diff(jnp.pad(rises, (0, 1))) / gaps
        return super().displace(params, jnp.asarray(change).at[early].set(slopes))

    def roughness(self, params: Array) -> Derivatives:
        slopes = jnp.eye(len(params), dtype=params.dtype)[-self.slope_count :]
        steps = jnp.concatenate([self.steps, jnp.asarray(np.diff(_STRETCHES), params.dtype)])[: self.slope_count - 1]
        middle = jnp.sqrt(self.restraint) * slopes[(self.spline.size - 1) // 2]
        rough = jnp.concatenate([jnp.diff(slopes, axis=0) * jax.lax.rsqrt(steps)[:, None], middle[None]])
        differences = rough @ params
        return Derivatives(differences @ differences / 2, differences @ rough, rough.T @ rough)

    def prepare(self, rows: Rows) -> Prepared:
        return self._plain.prepare(rows)

    def derivatives(self, params: Array, data: Prepared) -> Derivatives:
        value, gradient, hessian = self._plain.derivatives(self._flatten(params), data)
        jacobian = jax.jacfwd(self._flatten)(params)
        return Derivatives(value, gradient @ jacobian, jacobian.T @ hessian @ jacobian)
