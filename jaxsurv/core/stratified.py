"""A spline hazard with a baseline for each stratum, and with an offset."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.likelihood import Lifetime
from jaxsurv.core.rows import Prepared, Rows
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.splines.spline_model import SplineHazard


class StratifiedLifetime(NamedTuple):
    """The `Lifetime` of units that each take the row of `params` that their `stratum` numbers."""

    model: Model
    params: Array
    x: Array
    stratum: Array

    def _own(self, function: Callable[[Lifetime], Any]) -> Any:
        def pick(values: Array) -> Array:
            return jnp.take_along_axis(values, jnp.broadcast_to(self.stratum, (1, *values.shape[1:])), 0)[0]

        return jax.tree.map(pick, jax.vmap(lambda params: function(self.model.lifetime(params, self.x)))(self.params))

    def hazard(self, time: Array) -> Array:
        return self._own(lambda lifetime: lifetime.hazard(time))

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        return self._own(lambda lifetime: lifetime.log_tails(time))

    def log_density(self, time: Array) -> Array:
        return self._own(lambda lifetime: lifetime.log_density(time))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StratifiedHazard(Model):
    """Copies of a spline model that share its knots and its log hazard ratios. Their roughness adds up.

    The parameters are the log hazard ratios, then each stratum's own. After the covariates, `x` has a column of
    stratum numbers if there are several strata, and then the offset of the log hazard if there is one.

    Attributes:
        baseline: The model of one stratum.
        strata: Their number.
        has_offset: Whether there is an offset.
    """

    baseline: AgeingHazard | SplineHazard
    strata: int = field(default=1, metadata={"static": True})
    has_offset: bool = field(default=False, metadata={"static": True})

    @property
    def block(self) -> int:
        """The number of each stratum's own parameters."""
        return self.baseline.slope_count + 1 if isinstance(self.baseline, AgeingHazard) else self.baseline.spline.size

    def own(self, params: Any) -> Any:
        """Those parameters, with a row for each stratum."""
        return params[-self.strata * self.block :].reshape(self.strata, self.block)

    def _by_stratum(self, params: Array, for_offset: int = 1) -> Array:
        """The baseline model's parameters in each stratum. To it the offset is a covariate whose effect is 1."""
        shared = jnp.pad(params[: -self.strata * self.block], (0, int(self.has_offset)), constant_values=for_offset)
        return jnp.hstack([jnp.tile(shared[None], (self.strata, 1)), self.own(params)])

    def _split(self, x: Array) -> tuple[Array, Array]:
        if self.strata == 1:
            return x, jnp.zeros(x.shape[:-1], int)
        at = x.shape[-1] - 1 - self.has_offset
        return jnp.delete(x, at, axis=-1), jnp.round(x[..., at]).astype(int)

    def coefficients(self, params: Array) -> Array:
        """The non-negative B-spline coefficients, with a row for each stratum."""
        return jax.vmap(self.baseline.coefficients)(self.own(params))

    def lifetime(self, params: Array, x: Array) -> StratifiedLifetime:
        return StratifiedLifetime(self.baseline, self._by_stratum(params), *self._split(x))

    def start(self, rows: Rows) -> Array:
        effects = rows.x.shape[1] - (self.strata > 1) - self.has_offset
        return jnp.pad(jnp.tile(self.baseline.start(rows)[-self.block :], self.strata), (effects, 0))

    def lower_bounds(self, params: Array) -> Array | None:
        bounds = self.baseline.lower_bounds(params[-self.block :])
        if bounds is None:
            return None
        return jnp.full_like(params, -jnp.inf).at[-self.strata * self.block :].set(jnp.tile(bounds, self.strata))

    def displace(self, params: Array, change: Array) -> Array:
        own = jax.vmap(self.baseline.displace)(self.own(params), self.own(change))
        return jnp.concatenate([(params + change)[: -own.size], own.ravel()])

    def roughness(self, params: Array) -> Derivatives:
        return self._add_up(params, jax.vmap(self.baseline.roughness)(self._by_stratum(params)))

    def prepare(self, rows: Rows) -> tuple[Prepared, Array]:
        x, stratum = self._split(rows.x)
        return self.baseline.prepare(replace(rows, x=x)), stratum

    def derivatives(self, params: Array, data: tuple[Prepared, Array]) -> Derivatives:
        prepared, stratum = data

        def one(number_and_params: tuple[Array, Array]) -> Derivatives:
            rows = prepared.rows.with_weights(jnp.where(stratum == number_and_params[0], prepared.rows.weights, 0))
            return self.baseline.derivatives(number_and_params[1], replace(prepared, rows=rows))

        return self._add_up(params, jax.lax.map(one, (jnp.arange(self.strata), self._by_stratum(params))))

    def _add_up(self, params: Array, each: Derivatives) -> Derivatives:
        """From derivatives by each stratum's parameters to those of their sum. The offset's go to a spare place."""
        size = len(params)
        at = self._by_stratum(jnp.arange(size), size)
        gradient = jnp.zeros(size + 1, params.dtype).at[at].add(each.gradient)
        hessian = jnp.zeros((size + 1, size + 1), params.dtype).at[at[:, :, None], at[:, None]].add(each.hessian)
        return Derivatives(each.value.sum(), gradient[:size], hessian[:size, :size])


SplineModel = AgeingHazard | SplineHazard | StratifiedHazard


def as_stratified(model: SplineModel) -> StratifiedHazard:
    """Any spline model, as one with strata."""
    return model if isinstance(model, StratifiedHazard) else StratifiedHazard(model)
