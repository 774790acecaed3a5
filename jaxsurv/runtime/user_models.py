"""A user's functions as a `core.Model` of one parameter vector."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core import Derivatives, Lifetime, Model, Rows
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.errors import DataError
from jaxsurv.runtime.pytrees import Layout
from jaxsurv.runtime.settings import our_settings


class Frozen:
    """A scalar function of the parameters, as it was when it was handed over.

    It is traced once, so a global that changes later cannot change a fit. Two that compute the same are
    equal, and share their compiled code.
    """

    def __init__(self, function: Callable[..., Any], layout: Layout, shapes: tuple[tuple[int, ...], ...]) -> None:
        from jax.extend.core import jaxpr_as_fun  # slow to import

        def of_vector(vector: Array, *args: Array) -> Array:
            return jnp.asarray(function(layout.unflatten(vector), *args), vector.dtype)

        with our_settings():
            arguments = (jax.ShapeDtypeStruct(shape, jnp.float64) for shape in ((layout.size,), *shapes))
            traced = jax.jit(of_vector).trace(*arguments)
            if (shape := traced.out_info.shape) not in ((), (1,)):
                raise ValueError(f"it must return one number, not an array of shape {shape}")
            self._digest = hashlib.sha256(traced.lower().as_text().encode()).digest()
        self.shapes, self._evaluate, self._source = shapes, jaxpr_as_fun(traced.jaxpr), (function, layout)

    def __call__(self, *args: Array) -> Array:
        return self._evaluate(*args)[0].reshape(())

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (*self._source, self.shapes)


class HazardLifetime(NamedTuple):
    """The `Lifetime` of a cumulative hazard. The hazard is its derivative in time."""

    function: Frozen
    params: Array
    x: Array

    def cumulative_hazard(self, time: Array) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(time), self.x.shape[:-1])
        time = jnp.broadcast_to(time, shape).ravel()
        x = jnp.broadcast_to(self.x, (*shape, self.x.shape[-1])).reshape(len(time), self.x.shape[-1])
        return jax.vmap(self.function, (None, 0, 0))(self.params, time, x).reshape(shape)

    def hazard(self, time: Array) -> Array:
        time = jnp.where(time > 0, time, 1e-150)  # the limit at 0, where a logarithm of time would give NaN
        return jax.jvp(self.cumulative_hazard, (time,), (jnp.ones_like(time),))[1]

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = -self.cumulative_hazard(time)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(jnp.maximum(self.hazard(time), 0)) - self.cumulative_hazard(time)


@jax.tree_util.register_static
@dataclass(frozen=True)
class HazardModel(Model):
    """The model whose units have this cumulative hazard."""

    function: Frozen

    def lifetime(self, params: Array, x: Array) -> HazardLifetime:
        return HazardLifetime(self.function, params, x)

    def start(self, rows: Rows) -> Array:
        raise NotImplementedError("The user gives the start.")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UserModel(Model):
    """A `HazardModel` or the user's own `core.Model`, with the structure of its parameters and a scalar roughness.

    Attributes:
        inner: The model.
        layout: How the parameter vector is shown to the user.
        rough: Replaces the inner model's roughness.
        needs_rough: Whether the fit had one. A loaded fit may lack it.
    """

    inner: Model
    layout: Layout = field(metadata={"static": True})
    rough: Frozen | None = field(metadata={"static": True})
    needs_rough: bool = field(metadata={"static": True})

    def require_roughness(self) -> None:
        if self.needs_rough and self.rough is None:
            raise DataError("This needs the fit's roughness, which no file holds. Pass it to js.load as roughness=.")

    def roughness(self, params: Array) -> Array:
        roughness = self.rough(params) if self.rough else self.inner.roughness(params)
        return _with_derivatives(params, *roughness) if isinstance(roughness, Derivatives) else roughness

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.inner.lifetime(params, x)

    def start(self, rows: Rows) -> Array:
        return self.inner.start(rows)

    def prepare(self, rows: Rows) -> Any:
        return self.inner.prepare(rows)

    def derivatives(self, params: Array, data: Any) -> Derivatives:
        return self.inner.derivatives(params, data)

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        return self.inner.row_log_likelihood(params, rows)

    def lower_bounds(self, params: Array) -> Array | None:
        return self.inner.lower_bounds(params)

    def displace(self, params: Array, change: Array) -> Array:
        return self.inner.displace(params, change)


def _with_derivatives(params: Array, value: Array, gradient: Array, hessian: Array) -> Array:
    """`value`, in a form from which autodiff recovers this gradient and Hessian."""
    step = params - jax.lax.stop_gradient(params)
    value, gradient, hessian = jax.lax.stop_gradient((value, gradient, hessian))
    return value + step @ (gradient + hessian @ step / 2)
