"""The derivatives that all AFT likelihoods share: through each row's location and log scale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fitting.newton import Derivatives
from jaxsurv.core.likelihood import as_points
from jaxsurv.core.rows import Prepared, Rows, sum_chunks
from jaxsurv.core.special import safe_log


class Predictors(NamedTuple):
    """The designs of the location and of the log scale, intercepts included."""

    location: Array
    scale: Array

    @classmethod
    def of(cls, x: Array, scale_columns: int) -> "Predictors":
        """The last `scale_columns` of x act on the log scale, and the others on the location."""
        ones, split = jnp.ones((*x.shape[:-1], 1), x.dtype), x.shape[-1] - scale_columns
        return cls(jnp.concatenate([ones, x[..., :split]], -1), jnp.concatenate([ones, x[..., split:]], -1))

    def apply(self, params: Array) -> tuple[Array, Array]:
        """Location and log scale, from the leading parameters."""
        p, k = self.location.shape[-1], self.scale.shape[-1]
        return self.location @ params[:p], self.scale @ params[p : p + k]

    def pull(self, by_location: Array, by_scale: Array) -> Array:
        """Chain derivatives by each row's location and log scale, shape (..., n), to the coefficients."""
        return jnp.concatenate([by_location @ self.location, by_scale @ self.scale], -1)

    def chain(self, value: Array, first: tuple[Array, Array], second: tuple[Array, Array, Array]) -> Derivatives:
        """Sum rows. `second` is by location twice, by both, and by log scale twice."""
        twice, both, scale_twice = (part[None] for part in second)
        top = self.pull(self.location.T * twice, self.location.T * both)
        bottom = self.pull(self.scale.T * both, self.scale.T * scale_twice)
        return Derivatives(value.sum(), self.pull(*first), jnp.concatenate([top, bottom]))


def split_offset(x: Any, has_offset: bool) -> tuple[Any, Any]:
    """The covariates, and the last column if that is an offset to the location."""
    return (x[..., :-1], x[..., -1]) if has_offset else (x, 0.0)


def start_coefficients(rows: Rows, scale_columns: int, has_offset: bool = False) -> Array:
    """No effects, and a location and scale that put every row within six deviations."""
    time = jnp.where(jnp.isfinite(rows.upper), (rows.lower + rows.upper) / 2, rows.lower)
    x, offset = split_offset(rows.x, has_offset)
    log_time = jnp.log(jnp.where(time > 0, time, 1)) - offset
    weights = jnp.where(time > 0, rows.weights, 0)
    centre = weights @ log_time / weights.sum()
    deviation = jnp.where(weights > 0, log_time - centre, 0)
    spread = jnp.maximum(jnp.sqrt(weights @ deviation**2 / weights.sum()), jnp.abs(deviation).max() / 6)
    start = jnp.zeros(x.shape[1] + 2, log_time.dtype).at[0].set(centre)
    return start.at[-1 - scale_columns].set(jnp.log(jnp.where(spread > 1e-6, spread, 1)))


class LogRows(NamedTuple):
    """Rows in log time. `upper` is None if no row is an interval, and `entry` if none enters late."""

    lower: Array
    upper: Array | None
    entry: Array | None
    point: Array
    constant: Array  # what turns a point's density in log time into its likelihood
    x: Array
    weights: Array


def take_logs(rows: Rows, has_offset: bool = False) -> Prepared:
    point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
    lower, is_open = safe_log(lower), point | jnp.isinf(rows.upper)
    upper = jnp.where(is_open, jnp.inf, jnp.log(jnp.where(is_open, 1, rows.upper))) if rows.intervals else None
    entry = None if rows.entry is None else safe_log(rows.entry)
    constant = jnp.where(point, log_width - lower, 0)
    x, offset = split_offset(rows.x, has_offset)
    if has_offset:
        lower, upper, entry = jax.tree.map(lambda end: end - offset, (lower, upper, entry))
    return Prepared(LogRows(lower, upper, entry, point, constant, x, rows.weights), rows.mesh)


class Span(NamedTuple):
    """Weighted rows whose standardized error lies in (a, b], or at a for a point. An absent end is given as 0."""

    a: Array
    b: Array | None
    has_a: Array
    has_b: Array
    point: Array
    weights: Array
    predictors: Predictors
    log_scale: Array

    def derivatives(
        self, log_chance: Array, ends: list[tuple[Array, Array, Array]]
    ) -> tuple[Derivatives, Array, Array]:
        """The weighted sum of `log_chance` with its derivatives, and each row's by location and by log scale.

        `ends` holds each end with the chance's first and second derivative by it, over the chance.
        """
        # Derivatives as the ends are shifted (d) or stretched (s) together. The two ends' terms are added
        # before anything is squared, or a narrow interval would lose twice the digits.
        d, s = sum(one for _, one, _ in ends), sum(z * one for z, one, _ in ends)
        dd, ds, ss = (sum(z**power * two for z, _, two in ends) for power in range(3))
        w, precision = self.weights, jnp.exp(-self.log_scale)
        total = self.predictors.chain(
            w * (log_chance - jnp.where(self.point, self.log_scale, 0)),
            (-w * d * precision, -w * (s + self.point)),
            (w * (dd - d * d) * precision**2, w * (ds - d * s + d) * precision, w * (ss - s * s + s)),
        )
        return total, -d * precision, -jnp.asarray(s)


def sum_spans(
    function: Callable[[Span], Derivatives], params: Array, data: Prepared, scale_columns: int, size: int
) -> Derivatives:
    """The log-likelihood: `function` of the rows' intervals, less that of the time after their entries."""

    def chunk(rows: LogRows) -> Derivatives:
        predictors = Predictors.of(rows.x, scale_columns)
        location, log_scale = predictors.apply(params)

        def standardize(end: Array) -> Array:
            return (jnp.where(jnp.isfinite(end), end, location) - location) * jnp.exp(-log_scale)

        def span(lower: Array, upper: Array | None, point: Array) -> Span:
            b, has_b = (None, jnp.zeros_like(point)) if upper is None else (standardize(upper), jnp.isfinite(upper))
            return Span(standardize(lower), b, jnp.isfinite(lower), has_b, point, rows.weights, predictors, log_scale)

        total = function(span(rows.lower, rows.upper, rows.point))
        total = total._replace(value=total.value + rows.weights @ rows.constant)
        if rows.entry is None:
            return total
        return total.plus(-1, function(span(rows.entry, None, jnp.zeros_like(rows.point))))

    return sum_chunks(chunk, data.rows, size, data.mesh)
