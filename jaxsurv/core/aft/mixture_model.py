"""The penalized Gaussian-mixture AFT model of Komárek, Lesaffre and Hilton."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.aft.families import AcceleratedLifetime
from jaxsurv.core.aft.gaussian_mixture import GaussianMixture, Tilt, tilt
from jaxsurv.core.aft.location_scale import Predictors, Span, split_offset, start_coefficients, sum_spans, take_logs
from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.rows import Prepared, Rows
from jaxsurv.core.special import LOG_ROOT_2PI, mills_ratio

_MANY_ROWS = 1 << 16  # with fewer, compiling a second likelihood costs more than it saves
_FAR = 1e3  # an absent end of an interval is put this many deviations out, where every density is 0


@jax.tree_util.register_static
@dataclass(frozen=True)
class MixtureAFT(Model):
    """An AFT model whose error is a mixture of fixed normal densities, with mean 0 and variance 1.

    The parameters are the location's intercept and coefficients, the log scale's intercept and
    coefficients, and the shape: the third differences of the log-weights. Shape 0 is the normal error.

    Attributes:
        knots: The number of equally spaced components.
        span: The first and the last component's mean.
        basis_sd: Each component's standard deviation.
        order: The differences of the log-weights that are penalized: 2 or 3.
        scale_columns: How many of the last covariates act on the log scale, not on the location.
        has_offset: Whether one more column, after all the covariates, is added to the location.
    """

    knots: int = 41
    span: tuple[float, float] = (-6.0, 6.0)
    basis_sd: float = 0.2
    order: int = 3
    scale_columns: int = 0
    has_offset: bool = False

    @property
    def shape_size(self) -> int:
        return self.knots - 3

    @property
    def means(self) -> np.ndarray:
        return np.linspace(*self.span, self.knots)

    @cached_property
    def shape_basis(self) -> np.ndarray:
        """Turns a shape into the log-weights' departure from the normal error's.

        It is a right inverse of the third differences. Taking off its normal-weighted quadratic fit
        leaves little for the tilt to do.
        """
        inverse = np.linalg.pinv(np.diff(np.eye(self.knots), 3, axis=0))
        powers, root = np.vander(self.means, 3), np.exp(-(self.means**2) / 4)[:, None]
        return inverse - powers @ np.linalg.lstsq(root * powers, root * inverse)[0]

    def _tilt(self, shape: Array) -> Tilt:
        means, basis = jnp.asarray(self.means, shape.dtype), jnp.asarray(self.shape_basis, shape.dtype)
        return tilt(basis @ shape, means, 1 - self.basis_sd**2)

    def error(self, shape: Array) -> GaussianMixture:
        """The error distribution of a shape."""
        return GaussianMixture(self._tilt(shape).log_weights, jnp.asarray(self.means, shape.dtype), self.basis_sd)

    def log_weights(self, params: Array) -> Array:
        """The components' log-weights."""
        return self._tilt(params[-self.shape_size :]).log_weights

    def lifetime(self, params: Array, x: Array) -> AcceleratedLifetime:
        return self.lifetime_with(params, self.log_weights(params), x)

    def lifetime_with(self, params: Array, log_weights: Array, x: Array) -> AcceleratedLifetime:
        """`lifetime`, for a caller that has the log-weights of these parameters already."""
        error = GaussianMixture(log_weights, jnp.asarray(self.means, params.dtype), self.basis_sd)
        x, offset = split_offset(x, self.has_offset)
        location, log_scale = Predictors.of(x, self.scale_columns).apply(params)
        return AcceleratedLifetime(error, location + offset, log_scale)

    def start(self, rows: Rows) -> Array:
        return jnp.pad(start_coefficients(rows, self.scale_columns, self.has_offset), (0, self.shape_size))

    def displace(self, params: Array, change: Array) -> Array:
        # The outer log-weights are almost free, and a normal step in them would swamp the weights that
        # the data do fix. Through asinh a large step grows a weight linearly, not exponentially.
        size, basis = self.shape_size, jnp.asarray(self.shape_basis, params.dtype)
        step = jnp.arcsinh(self._tilt(params[-size:]).project(basis) @ change[-size:])
        return params + jnp.concatenate([change[:-size], jnp.diff(step, 3)])

    def roughness(self, params: Array) -> Derivatives:
        size, shape = len(params) - self.shape_size, params[-self.shape_size :]
        if self.order == 3:
            is_shape = (jnp.arange(len(params)) >= size).astype(params.dtype)
            return Derivatives(shape @ shape / 2, is_shape * params, jnp.diag(is_shape))
        tilted = self._tilt(shape)
        differences = jnp.diff(jnp.eye(self.knots, dtype=params.dtype), 2, axis=0)
        rough, padded = differences @ tilted.log_weights, jnp.pad(differences, ((0, 0), (size, 0)))
        return self._to_shape(Derivatives(rough @ rough / 2, rough @ padded, padded.T @ padded), tilted)

    def prepare(self, rows: Rows) -> Prepared:
        return take_logs(rows, self.has_offset)

    def derivatives(self, params: Array, data: Prepared) -> Derivatives:
        return self._derivatives(params, data, params.dtype)

    def sketch(self, data: Prepared) -> Callable[[Array], Derivatives] | None:
        if len(data.rows.lower) <= _MANY_ROWS or data.rows.lower.dtype == jnp.float32:
            return None
        single = jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(jnp.float32), data)
        return partial(self._derivatives, data=single, dtype=jnp.float32)

    def _derivatives(self, params: Array, data: Prepared, dtype: Any) -> Derivatives:
        """With each chunk of rows evaluated in `dtype`."""
        tilted = self._tilt(params[-self.shape_size :])
        weights = jnp.exp(tilted.log_weights).astype(dtype)

        def by_span(span: Span) -> Derivatives:
            # Added up in single precision, thousands of chunks would drown the gradient in round-off.
            return jax.tree.map(lambda part: part.astype(jnp.result_type(part, params)), self._span(weights, span))

        return self._to_shape(sum_spans(by_span, params.astype(dtype), data, self.scale_columns, 2048), tilted)

    def _span(self, c: Array, span: Span) -> Derivatives:
        """Derivatives by the coefficients and by the logs of the mixture weights `c`.

        The chance of a span is linear in the weights, so one (components, rows) table of normal densities
        for each end, and a few products with it, give everything. Autodiff would redo that work for every
        parameter.
        """
        sd, (first, last), point = self.basis_sd, self.span, span.point
        means, w = jnp.asarray(self.means, c.dtype), span.weights
        b = jnp.where(span.has_b, span.a if span.b is None else span.b, jnp.maximum(span.a, 0) + _FAR)
        a = jnp.where(span.has_a, span.a, jnp.minimum(b, 0) - _FAR)
        # A row beyond the outermost component is scaled up, or all its terms would underflow.
        shift = (jnp.maximum(0, jnp.maximum(a - last, first - jnp.where(point, a, b))) / sd) ** 2 / 2

        def table(z: Array) -> tuple[Array, Array]:
            """Each component's density at z, and its tail on the far side of z: negative if that is the left."""
            u = (z[None] - means[:, None]) * (1 / sd)
            density = jnp.exp(shift[None] - u**2 / 2 - LOG_ROOT_2PI - math.log(sd))
            return density, density * jnp.where(u < 0, -sd, sd) * mills_ratio(jnp.where(u < 0, -u, u))

        # A component counts whole, less its two tails, when its mean lies inside the interval.
        at_a, tail = table(a)
        mass = tail + ((a[None] < means[:, None]) & (means[:, None] <= b[None]))
        at_b, upper_tail = (None, 0) if span.b is None else table(b)
        mass = jnp.where(point[None], at_a, mass - upper_tail)
        inverse = 1 / (c @ mass)

        def density_and_derivatives(z: Array, densities: Array) -> tuple[Array, Array, Array]:
            f, by_mean, by_square = (jnp.stack([c, c * means, c * means**2]) @ densities) * inverse[None]
            return f, (by_mean - z * f) / sd**2, ((z**2 - sd**2) * f - 2 * z * by_mean + by_square) / sd**4

        f, slope, bend = density_and_derivatives(a, at_a)
        ends = [(a, jnp.where(point, slope, -f), jnp.where(point, bend, -slope))]
        if at_b is not None:
            ends.append((b, *density_and_derivatives(b, at_b)[:2]))
        own, by_location, by_scale = span.derivatives(-jnp.log(inverse) - shift, ends)

        def through(location: Array, scale: Array) -> Array:
            """A table times this sums it over the rows, with these factors of their location and log scale."""
            x, z = span.predictors
            return jnp.hstack([x * location[:, None], z * scale[:, None]]) * (w * inverse)[:, None]

        precision, level = jnp.exp(-span.log_scale), jnp.where(point, a / sd**2, 1)
        both = jnp.hstack([through(level * precision, level * a), through(point * precision, point * a)])
        at_ends, at_points = jnp.split(at_a @ both, 2, axis=1)
        by_mass = mass @ jnp.hstack([through(by_location, by_scale), (w * inverse)[:, None]])
        cross = at_ends - by_mass[:, :-1] - means[:, None] / sd**2 * at_points
        if at_b is not None:
            cross -= at_b @ through(precision, b)
        cross, gradient = c[:, None] * cross, c * by_mass[:, -1]
        by_weights = jnp.diag(gradient) - jnp.outer(c, c) * ((mass * (w * inverse**2)[None]) @ mass.T)
        hessian = jnp.block([[own.hessian, cross.T], [cross, by_weights]])
        return Derivatives(own.value, jnp.concatenate([own.gradient, gradient]), hessian)

    def _to_shape(self, by_log_weights: Derivatives, tilted: Tilt) -> Derivatives:
        """Chain derivatives by (coefficients, log-weights) to (coefficients, shape)."""
        value, gradient, hessian = by_log_weights
        size = len(gradient) - self.knots
        inner = tilted.project(jnp.asarray(self.shape_basis, gradient.dtype))
        jacobian = jax.scipy.linalg.block_diag(jnp.eye(size, dtype=gradient.dtype), inner)
        bend = jnp.diag(jnp.pad(tilted.curvature(gradient[size:]), (size, 0)))
        return Derivatives(value, gradient @ jacobian, jacobian.T @ (hessian + bend) @ jacobian)
