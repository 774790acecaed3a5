"""The penalized Gaussian-mixture AFT model of Komárek, Lesaffre and Hilton."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.core.aft import AcceleratedLifetime, Predictors, start_coefficients
from jaxsurv.core.gaussian_mixture import GaussianMixture, Tilt, tilt
from jaxsurv.core.likelihood import as_points
from jaxsurv.core.model import Model
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.rows import Rows, sum_chunks
from jaxsurv.core.special import LOG_ROOT_2PI, mills_ratio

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
    """

    knots: int = 41
    span: tuple[float, float] = (-6.0, 6.0)
    basis_sd: float = 0.2
    order: int = 3
    scale_columns: int = 0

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
        error = self.error(params[-self.shape_size :])
        return AcceleratedLifetime(error, *Predictors.of(x, self.scale_columns).apply(params))

    def start(self, rows: Rows) -> Array:
        return jnp.pad(start_coefficients(rows, self.scale_columns), (0, self.shape_size))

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

    def derivatives(self, params: Array, data: Rows) -> Derivatives:
        tilted = self._tilt(params[-self.shape_size :])

        def chunk(rows: Rows) -> Derivatives:
            predictors = Predictors.of(rows.x, self.scale_columns)
            terms = _Terms(self, jnp.exp(tilted.log_weights), predictors, *predictors.apply(params))
            lower = rows.lower if rows.entry is None else jnp.maximum(rows.lower, rows.entry)
            point, lower, log_width = as_points(lower, rows.upper)
            total = terms.interval(rows.weights, lower, rows.upper if rows.intervals else None, point)
            total = total._replace(value=total.value + rows.weights @ log_width)
            if rows.entry is None:
                return total
            return total.plus(-1, terms.interval(rows.weights, rows.entry, None, jnp.zeros_like(point)))

        return self._to_shape(sum_chunks(chunk, data, 1024, data.mesh), tilted)

    def _to_shape(self, by_log_weights: Derivatives, tilted: Tilt) -> Derivatives:
        """Chain derivatives by (coefficients, log-weights) to (coefficients, shape)."""
        value, gradient, hessian = by_log_weights
        size = len(gradient) - self.knots
        inner = tilted.project(jnp.asarray(self.shape_basis, gradient.dtype))
        jacobian = jax.scipy.linalg.block_diag(jnp.eye(size, dtype=gradient.dtype), inner)
        bend = jnp.diag(jnp.pad(tilted.curvature(gradient[size:]), (size, 0)))
        return Derivatives(value, gradient @ jacobian, jacobian.T @ (hessian + bend) @ jacobian)


class _Terms(NamedTuple):
    """The likelihood of some rows, which is linear in the mixture weights.

    One (components, rows) table of normal densities for each end of the interval gives the value and
    all derivatives; autodiff would redo that work for every parameter.
    """

    model: MixtureAFT
    weights: Array
    predictors: Predictors
    location: Array
    log_scale: Array

    def interval(self, w: Array, lower: Array, upper: Array | None, point: Array) -> Derivatives:
        """Sum w log P(lower < T <= upper), or the log-density at `lower` for a point."""
        sd, (first, last) = self.model.basis_sd, self.model.span
        means, c = jnp.asarray(self.model.means, w.dtype)[:, None], self.weights[:, None]
        precision = jnp.exp(-self.log_scale)
        log_lower = jnp.log(jnp.where(lower > 0, lower, 1))
        a = (log_lower - self.location) * precision
        b = jnp.maximum(a, 0) + _FAR
        if upper is not None:
            bounded = jnp.isfinite(upper) & ~point
            b = jnp.where(bounded, (jnp.log(jnp.where(bounded, upper, 1)) - self.location) * precision, b)
        a = jnp.where(lower > 0, a, jnp.minimum(b, 0) - _FAR)
        # A row beyond the outermost component is scaled up, or all its terms would underflow.
        shift = (jnp.maximum(0, jnp.maximum(a - last, first - jnp.where(point, a, b))) / sd) ** 2 / 2

        def end(z: Array) -> tuple[Array, Array, Array]:
            """Each component's distance, weighted density, and weighted tail on the far side of z."""
            u = (z[None] - means) / sd
            density = c * jnp.exp(shift[None] - u**2 / 2 - LOG_ROOT_2PI)
            return u, density / sd, jnp.where(u < 0, -density, density) * mills_ratio(jnp.where(u < 0, -u, u))

        u, density, tail = end(a)
        # A component counts whole, less its two tails, when its mean lies inside the interval.
        inside = (a[None] < means) & (means <= b[None])
        mass = jnp.where(inside, c, 0) + tail
        ends = [(a, jnp.where(point[None], -u / sd, -1) * density, jnp.where(point[None], (u**2 - 1) / sd, u) * density / sd)]
        if upper is not None:
            v, upper_density, upper_tail = end(b)
            mass, ends = mass - upper_tail, [*ends, (b, upper_density, -v * upper_density / sd)]
        mass = jnp.where(point[None], density, mass)
        total = mass.sum(0)
        share = mass / total[None]

        # Derivatives of log P as the standardized ends are shifted (d) or stretched (s).
        d = s = dd = ds = ss = jnp.zeros_like(w)
        share_d = share_s = jnp.zeros_like(share)
        for z, slope, bend in ends:
            one, two = slope.sum(0) / total, bend.sum(0) / total
            d, s, dd, ds, ss = d + one, s + z * one, dd + two, ds + z * two, ss + z * z * two
            share_d, share_s = share_d + slope, share_s + z[None] * slope
        own = self.predictors.chain(
            w * (jnp.log(total) - shift - jnp.where(point, self.log_scale + log_lower, 0)),
            (-w * d * precision, -w * (s + point)),
            (w * (dd - d * d) * precision**2, w * (ds - d * s + d) * precision, w * (ss - s * s + s)),
        )
        cross = self.predictors.pull(
            (w * precision / total)[None] * (mass * d[None] - share_d), (w / total)[None] * (mass * s[None] - share_s)
        )
        gradient = share @ w
        by_weights = jnp.diag(gradient) - (share * w[None]) @ share.T
        hessian = jnp.block([[own.hessian, cross.T], [cross, by_weights]])
        return Derivatives(own.value, jnp.concatenate([own.gradient, gradient]), hessian)
