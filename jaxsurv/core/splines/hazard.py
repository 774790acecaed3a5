"""A hazard that is a non-negative combination of B-splines, after Jiang, Ye and Zhao."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax

from jaxsurv.core.backend import Array, constant, xp
from jaxsurv.core.likelihood import Lifetime, Rows, as_points
from jaxsurv.core.models import DIFFERENCES_PRIOR, PenaltyPrior
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.derivatives import Levels, RowDerivatives
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.core.splines.basis import BSpline

_KEPT_CELLS = 1 << 26  # a larger basis is not kept, but rebuilt chunk by chunk
_SLOPE_SHARE = 1e-3  # a trace of first differences, so that a few events cannot tip the hazard without end


class SplineLifetime(NamedTuple):
    """The `Lifetime` whose hazard is `exp(log_risk)` times a spline with these coefficients."""

    spline: BSpline
    coefficients: Array
    log_risk: Array

    def hazard(self, time: Array) -> Array:
        return xp.exp(self.log_risk) * self.spline.at(time, self.coefficients)

    def log_survival(self, time: Array) -> Array:
        return -xp.exp(self.log_risk) * self.spline.up_to(time, self.coefficients)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = self.log_survival(time)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_survival(time)


class _Table(NamedTuple):
    """Rows as the likelihood needs them. Both bases have shape (n, coefficients).

    `exposure` is the basis integrated over the time survived. `event` is its value at an exact time,
    its integral over a censoring interval, or 0. `interval` is None if no row is one. A known hazard adds
    `background` to the chance of each event, and its constant factor to `log_width`.
    """

    exposure: Array
    event: Array
    point: Array
    interval: Array | None
    log_width: Array
    background: Array | None


class SplineKernel(Kernel):
    """A spline baseline hazard on which covariates act proportionally.

    Its coefficients, or their logarithms, are linear in the baseline's parameters, and its roughness is quadratic.
    """

    spline: BSpline
    logarithmic: bool
    shape: str | None
    predictors = ("log_hazard",)
    has_intercepts = False
    counts_from_entry = True
    adds_background = True
    chunk = 4096

    @property
    def level_count(self) -> int:
        return self.spline.size

    @property
    @abstractmethod
    def to_levels(self) -> Array:
        """The matrix from the baseline's parameters to the coefficients or their logarithms."""

    @property
    @abstractmethod
    def differences(self) -> Array:
        """The roughness is half the sum of their squares. A quadratic form would lose it to round-off."""

    def coefficients(self, params: Array) -> Array:
        """The non-negative B-spline coefficients."""
        levels = params[..., -self.baseline_size :] @ self.to_levels.T.astype(params.dtype)
        return xp.exp(levels) if self.logarithmic else levels

    def lifetime_at(self, baseline: Array, predictors: Sequence[Array], log_factors: Array | None = None) -> Lifetime:
        return self._spline_lifetime(baseline, predictors, log_factors)

    def _spline_lifetime(
        self, baseline: Array, predictors: Sequence[Array], log_factors: Array | None
    ) -> SplineLifetime:
        coefficients = self.coefficients(baseline)
        if log_factors is not None:
            coefficients = xp.exp(log_factors) * xp.broadcast_to(coefficients, log_factors.shape)
        return SplineLifetime(self.spline, coefficients, predictors[0])

    def constant_rate(self, rows: Rows) -> Array:
        """The events for each unit of time lived."""
        failed = xp.isfinite(rows.upper)
        entry = self.spline.breaks[0] if rows.entry is None else rows.entry
        exit = xp.where(failed, (xp.maximum(rows.lower, entry) + rows.upper) / 2, rows.lower)
        return xp.where(failed, rows.weights, 0).sum() / (rows.weights @ (exit - entry))

    def roughness(self, params: Array) -> Derivatives:
        baseline = slice(len(params) - self.baseline_size, len(params))
        matrix = self.differences.astype(params.dtype)
        rough = matrix @ params[baseline]
        return Derivatives(rough @ rough / 2, rough @ matrix, matrix.T @ matrix).placed(baseline, len(params))

    def levels(self, baseline: Array) -> Levels:
        values, matrix = self.coefficients(baseline), self.to_levels.astype(baseline.dtype)
        if not self.logarithmic:
            return Levels(values, matrix, lambda gradient: xp.zeros((len(baseline),) * 2, baseline.dtype))
        jacobian = values[:, None] * matrix
        return Levels(values, jacobian, lambda gradient: (jacobian.T * gradient[None]) @ matrix)

    def prepare_times(self, rows: Rows) -> Rows | _Table:
        return replace(rows, x=rows.x[:, :0]) if len(rows.lower) * self.spline.size > _KEPT_CELLS else self._table(rows)

    def _table(self, rows: Rows) -> _Table:
        spline = self.spline
        point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
        reached = spline.integral_table(lower)
        exposure = reached if rows.entry is None else reached - spline.integral_table(rows.entry)
        event = xp.where(point[None], spline.table(lower), 0)
        used = rows.weights != 0  # a row without weight may sit where the hazard is 0
        interval = None
        if rows.intervals:
            interval = xp.isfinite(rows.upper) & ~point & used
            within = spline.integral_table(xp.where(interval, rows.upper, lower)) - reached
            event = xp.where(interval[None], xp.maximum(within, 0), event)
        if rows.background is None:
            return _Table(exposure.T, event.T, point & used, interval, log_width, None)
        log_own, log_alive = rows.background.log_weights()
        return _Table(
            exposure.T, event.T, point & used, interval, log_width + log_own, xp.exp(log_alive - log_own - log_width)
        )

    def row_derivatives(
        self, levels: Array, predictors: Sequence[Array], times: Rows | _Table, factors: Array | None = None
    ) -> RowDerivatives:
        """Each row adds g(risk * event·c) - risk * exposure·c, with g = log or g(m) = log(1 - exp(-m)).

        `factors` multiply each row's coefficients.
        """
        rows = self._table(times) if isinstance(times, Rows) else times
        risk = xp.exp(predictors[0])
        event, exposure = (table.T if factors is None else (table * factors).T for table in (rows.event, rows.exposure))
        survived, point = risk * (levels @ exposure)[None], rows.point[None]
        m = xp.where(point if rows.interval is None else point | rows.interval[None], risk * (levels @ event)[None], 1)
        chance = m if rows.interval is None else xp.where(rows.interval[None], -xp.expm1(-m), m)
        if rows.background is not None:
            chance = chance + rows.background[None]
        slope = xp.where(point, 1 / chance, 0)
        bend = -slope * slope
        if rows.interval is not None:
            slope = xp.where(rows.interval[None], xp.exp(-m) / chance, slope)
            bend = -slope * xp.where(rows.interval[None], slope + 1, slope)
        mixed, loss = slope + m * bend, -risk
        return RowDerivatives(
            value=xp.log(chance) + rows.log_width[None] - survived,
            slopes=[m * slope - survived],
            curvatures=[[m * mixed - survived]],
            tables=[event[:, None], exposure[:, None]],
            factors=[(risk * slope, risk * mixed), (loss, loss)],
            bend=risk**2 * bend,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SplineHazard(SplineKernel):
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

    @property
    def baseline_size(self) -> int:
        return self.spline.size

    @constant
    def to_levels(self) -> Array:
        identity = xp.eye(self.spline.size, dtype=xp.result_type(self.spline.breaks, 0.0))
        if self.shape is None:
            return identity
        return xp.cumsum(identity, axis=0)[:: 1 if self.shape == "increasing" else -1]

    @constant
    def differences(self) -> Array:
        # Second differences, less those of a power of time: near age 0 many hazards are one, and bend sharply.
        bends, power = xp.diff(self.to_levels, 2, axis=0), xp.diff(xp.log(self.spline.centres), 2)
        bends = bends - xp.outer(power, power @ bends) / (power @ power + 1e-3)
        return xp.concatenate([bends, _SLOPE_SHARE**0.5 * xp.diff(self.to_levels, axis=0)])

    def penalty_prior(self) -> PenaltyPrior:
        """The roughness as a prior."""
        return PenaltyPrior(self.spline.size - 1, DIFFERENCES_PRIOR)

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        rate = self.constant_rate(rows)
        is_level = (xp.arange(self.spline.size) == 0) | (self.shape is None)
        return (), xp.where(is_level, xp.log(rate) if self.logarithmic else rate, 0)

    def lower_bounds(self, params: Array) -> Array | None:
        if self.logarithmic and self.shape is None:
            return None
        unbounded = params.shape[-1] - self.spline.size + (1 if self.logarithmic else 0)
        is_free = xp.broadcast_to(xp.arange(params.shape[-1]) < unbounded, params.shape)
        return xp.where(is_free, -xp.inf, xp.zeros_like(params))
