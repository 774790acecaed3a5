"""AFT families with a shape besides or in place of the scale. Their row kernel is autodiff of the plain likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsurv.core.aft.generalized_gamma import GammaError, GammaLifetime
from jaxsurv.core.aft.location_scale import log_time_moments, stacked, unstacked
from jaxsurv.core.backend import Array, on_tiles, xp
from jaxsurv.core.likelihood import Lifetime, log_likelihood
from jaxsurv.core.regression.chain import RowDerivatives
from jaxsurv.core.regression.kernel_regression import Kernel
from jaxsurv.core.rows import Rows
from jaxsurv.core.special import log1mexp, log_sigmoid, safe_log

SHAPED = {
    "gengamma": ("location", "log_scale", "q"),
    "gamma": ("location", "log_scale"),
    "gompertz": ("location", "shape"),
}
"""The predictors of each family."""


class GompertzLifetime(NamedTuple):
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
            return GompertzLifetime(*predictors)
        location, log_scale, *q = predictors
        return GammaLifetime(GammaError(q[0] if q else xp.exp(log_scale)), location, log_scale)

    def start_at(self, rows: Rows, offset: Array | float) -> tuple[Sequence[Array], Array]:
        mean, log_sd = log_time_moments(rows, offset)
        start = [mean, xp.minimum(xp.exp(-log_sd), 20)] if self.family == "gompertz" else [mean, log_sd, 0 * mean + 0.5]
        return start[: len(self.predictors)], xp.zeros(0, mean.dtype)

    def prepare_times(self, rows: Rows) -> tuple[Array, Array]:
        return rows.lower if rows.entry is None else xp.maximum(rows.lower, rows.entry), rows.upper

    def row_derivatives(self, levels: None, predictors: Sequence[Array], times: Sequence[Array]) -> RowDerivatives:
        return unstacked(on_tiles(_row_kernel, (256, 4096), stacked(predictors, times), self), len(predictors))


def _row_kernel(inputs: Array, kernel: ShapedAFT) -> list[Array]:
    predictors, (lower, upper) = inputs[:-2], inputs[-2:]

    def values(at: Array) -> Array:
        return log_likelihood(kernel.lifetime_at(None, list(at)), lower, upper)

    def with_slopes(at: Array) -> tuple[Array, Array]:
        value, pull = jax.vjp(values, at)
        return value, pull(jnp.ones_like(value))[0]

    # Each row depends on its own predictors only, so one direction for each gives all rows' second derivatives.
    count, ((value, slopes), linearized) = len(predictors), jax.linearize(with_slopes, predictors)
    seconds = jax.vmap(linearized)(jnp.eye(count, dtype=inputs.dtype)[..., None] * jnp.ones_like(lower)[None, None])[1]
    return [value, *slopes, *(seconds[i, j] for i in range(count) for j in range(i + 1))]
