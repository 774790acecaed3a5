"""What all AFT kernels share: rows in log time, and derivatives by their location and log scale."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.likelihood import as_points
from jaxsurv.core.regression.chain import RowDerivatives
from jaxsurv.core.rows import Rows
from jaxsurv.core.special import safe_log


def log_time_moments(rows: Rows, offset: Array | float) -> tuple[Array, Array]:
    """A location and a log scale that put every row within six deviations."""
    time = xp.where(xp.isfinite(rows.upper), (rows.lower + rows.upper) / 2, rows.lower)
    log_time, weights = xp.log(xp.where(time > 0, time, 1)) - offset, xp.where(time > 0, rows.weights, 0)
    centre = weights @ log_time / weights.sum()
    deviation = xp.where(weights > 0, log_time - centre, 0)
    spread = xp.maximum(xp.sqrt(weights @ deviation**2 / weights.sum()), xp.abs(deviation).max() / 6)
    return centre, xp.log(xp.where(spread > 1e-6, spread, 1))


class LogTimes(NamedTuple):
    """Rows in log time. `upper` is None if no row is an interval."""

    lower: Array
    point: Array
    upper: Array | None
    constant: Array  # what turns a point's density in log time into its likelihood

    @classmethod
    def of(cls, rows: Rows) -> Self:
        point, lower, log_width = as_points(rows.lower, rows.upper, rows.entry)
        lower, is_open = safe_log(lower), point | xp.isinf(rows.upper)
        upper = xp.where(is_open, xp.inf, xp.log(xp.where(is_open, 1, rows.upper))) if rows.intervals else None
        return cls(lower, point, upper, xp.where(point, log_width - lower, 0))

    def with_predictors(self, predictors: Sequence[Array]) -> Array:
        """The input of a row kernel."""
        return stacked(predictors, [self.lower, self.point, *[self.upper] * (self.upper is not None)])


def stacked(predictors: Sequence[Array], times: Sequence[Array]) -> Array:
    shape, dtype = predictors[0].shape, predictors[0].dtype
    if shape[0] == 1:
        return xp.concatenate([*predictors, *(time[None].astype(dtype) for time in times)])[:, None]
    return xp.stack([*predictors, *(xp.broadcast_to(time.astype(dtype), shape) for time in times)])


class Span(NamedTuple):
    """Rows whose standardized error lies in (a, b], or at a for a point. An absent end is given as 0."""

    a: Array
    b: Array | None
    has_a: Array
    has_b: Array
    point: Array
    log_scale: Array

    @classmethod
    def of(cls, inputs: Array) -> Self:
        """From `LogTimes.with_predictors`."""
        location, log_scale, lower, point, *upper = inputs

        def standardize(end: Array) -> Array:
            return (jnp.where(jnp.isfinite(end), end, location) - location) * jnp.exp(-log_scale)

        b, has_b = (standardize(upper[0]), jnp.isfinite(upper[0])) if upper else (None, jnp.zeros(len(lower), bool))
        return cls(standardize(lower), b, jnp.isfinite(lower), has_b, point > 0, log_scale)

    def derivatives(self, log_chance: Array, ends: list[tuple[Array, Array, Array]]) -> list[Array]:
        """The log-likelihood with its two first and three second derivatives, for `unstacked`.

        `ends` holds each end with the chance's first and second derivative by it, over the chance.
        """
        # Derivatives as the ends are shifted (d) or stretched (s) together. The two ends' terms are added
        # before anything is squared, or a narrow interval would lose twice the digits.
        d, s = sum(one for _, one, _ in ends), sum(z * one for z, one, _ in ends)
        dd, ds, ss = (sum(z**power * two for z, _, two in ends) for power in range(3))
        precision, point = jnp.exp(-self.log_scale), self.point.astype(log_chance.dtype)
        first = -d * precision, -s - point
        second = (dd - d * d) * precision**2, (ds - d * s + d) * precision, ss - s * s + s
        return [log_chance - point * self.log_scale, *first, *second]  # stacked, XLA would work out each afresh


def unstacked(parts: Sequence[Array], predictors: int, constant: Array | float = 0.0) -> RowDerivatives:
    """From a value, the slopes, and the lower triangle of the second derivatives."""
    starts = [1 + predictors + i * (i + 1) // 2 for i in range(predictors)]
    curvatures = [list(parts[start : start + i + 1]) for i, start in enumerate(starts)]
    return RowDerivatives(parts[0] + constant, list(parts[1 : 1 + predictors]), curvatures)
