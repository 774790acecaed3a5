"""AFT families with a shape besides or in place of the scale, such as the generalized gamma.

In that family q = 1 is the Weibull, q = 0 the lognormal, and q equal to the scale the gamma.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax

from jaxsurv.core.aft.families import AcceleratedLifetime, LogTimes, log_time_moments
from jaxsurv.core.aft.gamma import GammaError, exp_remainders, log_density_parts, log_ratio_parts
from jaxsurv.core.aft.jets import Jet
from jaxsurv.core.backend import Array, xp
from jaxsurv.core.likelihood import Lifetime, Rows
from jaxsurv.core.regression.derivatives import RowDerivatives
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.core.special import log1mexp, log_sigmoid, safe_log

SHAPED = {
    "gengamma": ("location", "log_scale", "q"),
    "gamma": ("location", "log_scale"),
    "gompertz": ("location", "shape"),
}
"""The predictors of each family."""


class _GammaLifetime(AcceleratedLifetime):
    """Its hazard keeps its digits far in the tail."""

    def hazard(self, time: Array) -> Array:
        log_time = xp.log(xp.maximum(time, xp.finfo(time.dtype).tiny))
        assert isinstance(self.error, GammaError)
        return xp.exp(self.error.log_hazard(self.standardize(log_time)) - self.log_scale - log_time)


class _GompertzLifetime(NamedTuple):
    """The `Lifetime` whose hazard is exp(shape * t) / (1 + exp(shape)) when time is counted in units of exp(location).

    The divisor keeps that unit near a typical life, however steeply the hazard rises.
    """

    location: Array
    shape: Array

    def _growth(self, time: Array) -> tuple[Array, Array]:
        age = xp.minimum(time * xp.exp(-self.location), xp.finfo(time.dtype).max ** 0.4)
        return age, xp.minimum(self.shape * age, 0.4 * math.log(xp.finfo(time.dtype).max))

    def hazard(self, time: Array) -> Array:
        return xp.exp(self._growth(time)[1] - self.location + log_sigmoid(-self.shape))

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        age, growth = self._growth(time)
        is_small = xp.abs(growth) < 1e-3
        series = 1 + growth / 2 * (1 + growth / 3 * (1 + growth / 4 * (1 + growth / 5)))
        log_survival = -xp.where(is_small, age * series, xp.expm1(growth) / xp.where(is_small, 1, self.shape))
        log_survival = log_survival * xp.exp(log_sigmoid(-self.shape))
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_tails(time)[1]


@jax.tree_util.register_static
@dataclass(frozen=True)
class ShapedAFT(Kernel):
    """A family of `SHAPED`. The gamma is the generalized gamma whose q equals its scale."""

    family: str = "gengamma"

    @property
    def predictors(self) -> tuple[str, ...]:
        return SHAPED[self.family]

    def lifetime_at(self, baseline: Array | None, predictors: Sequence[Array]) -> Lifetime:
        if self.family == "gompertz":
            return _GompertzLifetime(*predictors)
        location, log_scale, *q = predictors
        return _GammaLifetime(GammaError(q[0] if q else xp.exp(log_scale)), location, log_scale)

    def start_at(self, rows: Rows) -> tuple[Sequence[Array], Array]:
        mean, log_sd = log_time_moments(rows)
        start = [mean, xp.minimum(xp.exp(-log_sd), 20)] if self.family == "gompertz" else [mean, log_sd, 0 * mean + 0.5]
        return start[: len(self.predictors)], xp.zeros(0, mean.dtype)

    @property
    def is_quicker_on_host(self) -> bool:
        return self.family != "gompertz"

    def prepare_times(self, rows: Rows) -> LogTimes:
        return LogTimes.of(rows)

    def row_derivatives(self, levels: None, predictors: Sequence[Array], times: LogTimes) -> RowDerivatives:
        at = partial(_gompertz_end if self.family == "gompertz" else _gamma_end, Jet.variables(predictors))
        has_a, point = xp.isfinite(times.lower)[None], times.point[None]
        upper = xp.inf + xp.zeros_like(times.lower) if times.upper is None else times.upper
        has_b = xp.isfinite(upper)[None]
        # An absent end borrows the other one, so that the branches not taken stay finite.
        lower = xp.where(has_a, times.lower[None], xp.where(has_b, upper[None], 0))
        density, near, is_left = at(lower)
        if times.upper is None:
            larger, smaller, is_difference = near.where(has_a & ~is_left, 0.0), near, has_a & is_left
        else:
            # The chance is the larger of two outer tails less the smaller; or, across the middle, 1 less both.
            _, far, ends_left = at(xp.where(has_b, upper[None], lower))
            is_early, is_late = has_b & ends_left, has_a & ~is_left
            larger = far.where(is_early, near.where(is_late, 0.0))
            is_across = has_a & has_b & is_left & ~ends_left
            larger = near.where(is_across, -1.0).log1mexp().where(is_across, larger)
            takes_b = has_b & ~ends_left
            smaller, is_difference = far.where(takes_b, near), takes_b | (has_a & is_left)
        between = larger.plus(smaller.minus(larger).where(is_difference & ~point, -800.0).log1mexp())
        return density.where(point, between).shifted(times.constant[None]).rows()


def _gamma_end(predictors: list[Jet], log_time: Array) -> tuple[Jet, Jet, Array]:
    """The logs of the density in log time and of one tail, and whether that is the left."""
    location, log_scale, *shape = predictors
    q = shape[0] if shape else log_scale.exp()
    precision, gap = xp.exp(-log_scale.value), location.negated().shifted(log_time)
    z = gap.times(log_scale.through(precision, -precision, precision))
    density = log_density_parts(z.value, q.value)
    tail = z.through_with(q, density + log_ratio_parts(z.value, q.value))
    return z.through_with(q, density).minus(log_scale), tail, z.value < 0


def _gompertz_end(predictors: list[Jet], log_time: Array) -> tuple[Jet, Jet, Array]:
    """The same. The tail is always the right, whose logarithm keeps its digits near 0."""
    location, shape = predictors
    most = 0.4 * math.log(xp.finfo(log_time.dtype).max)
    log_age = location.negated().shifted(log_time)
    log_age = log_age.where(log_age.value < most, most)
    growth = shape.times(log_age.exp())
    growth = growth.where(growth.value < most, most)
    log_share = log_sigmoid(-shape.value)
    rest = xp.exp(log_sigmoid(shape.value))
    log_level = log_age.plus(shape.through(log_share, -rest, -rest * xp.exp(log_share)))
    tail = log_level.exp().times(growth.through(*exp_remainders(growth.value, most)[0])).negated()
    return log_level.plus(growth).plus(tail), tail, xp.zeros(tail.value.shape, bool)
