"""One likelihood for every kind of censoring, with delayed entry."""

import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.special import safe_log


class Lifetime(Protocol):
    """A distribution of lifetimes. Its parameters broadcast against the times."""

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        """log P(T <= time) and log P(T > time), each precise when it is the smaller."""

    def log_density(self, time: Array) -> Array:
        """The log-density on the time scale."""

    def hazard(self, time: Array) -> Array:
        """The density over the survival."""


def cumulative_hazard(lifetime: Lifetime, time: Array) -> Array:
    """Minus the log of the survival, which is 0 at time 0."""
    own = getattr(lifetime, "log_survival", None)  # which spares the other tail
    positive = xp.where(time > 0, time, 1)
    return xp.where(time > 0, -(own(positive) if own else lifetime.log_tails(positive)[1]), 0)


def as_points(lower: Array, upper: Array, entry: Array | None) -> tuple[Array, Array, Array]:
    """Treat intervals too narrow for a difference of probabilities as density times width.

    Returns which rows are points, the lower ends with points moved to their middle, and the log of the
    width to add, which is 0 for an exact time. No interval starts before its entry.
    """
    lower = lower if entry is None else xp.maximum(lower, entry)
    point = upper - lower <= 10 * math.sqrt(xp.finfo(xp.result_type(lower, float)).eps) * lower
    width = xp.where(point, upper - lower, 0)
    return point, lower + width / 2, xp.log(xp.where(width > 0, width, 1))


def log_between(low: tuple[Array, Array], high: tuple[Array, Array], has_low: Array, has_high: Array) -> Array:
    """The log-probability between two ends, from their `log_tails`. An end that is absent is infinitely far."""
    (below_low, above_low), (below_high, above_high) = low, high
    # Subtract on the side where both probabilities are small.
    early = below_high < above_low
    larger, smaller = xp.where(early, below_high, above_low), xp.where(early, below_low, above_high)
    gap = xp.where(has_low & has_high & (larger > -xp.inf), xp.minimum(smaller - larger, 0), -1)
    between = larger + safe_log(-xp.expm1(gap))
    return xp.where(has_low, xp.where(has_high, between, above_low), xp.where(has_high, below_high, 0))


def log_likelihood(lifetime: Lifetime, lower: Array, upper: Array, entry: Array | None = None) -> Array:
    """Each row's log-probability of a lifetime in (lower, upper], given survival to `entry`.

    Equal ends give the log-density. `lower` may be 0 and `upper` infinite.
    """
    point, lower, log_width = as_points(lower, upper, entry)
    has_lower, has_upper = lower > 0, xp.isfinite(upper)
    # An absent end borrows the other one, so that the branches not taken have finite gradients.
    low = xp.where(has_lower, lower, xp.where(has_upper, upper, 1))
    tails = lifetime.log_tails(low), lifetime.log_tails(xp.where(has_upper, upper, low))
    censored = log_between(*tails, has_lower, has_upper & ~point)
    value = xp.where(point, lifetime.log_density(low) + log_width, censored)
    if entry is None:
        return value
    return value - xp.where(entry > 0, lifetime.log_tails(xp.where(entry > 0, entry, low))[1], 0)


def quantile(lifetime: Lifetime, cumulative_hazard: Array) -> Array:
    """The first time at which the cumulative hazard reaches each level; infinite if it never does.

    It is found by bisection, and differentiated implicitly.
    """
    reach = 0.9 * math.log(jnp.finfo(cumulative_hazard.dtype).max)

    def shortfall(log_time: Array) -> Array:
        return cumulative_hazard + lifetime.log_tails(jnp.exp(log_time))[1]

    def bisect(function: Callable[[Array], Array], start: Array) -> Array:
        def halve(step: Array, low: Array) -> Array:
            middle = low + reach * 0.5**step
            return jnp.where(function(middle) > 0, middle, low)

        return jax.lax.fori_loop(0, 64, halve, start - reach)

    start = jnp.zeros_like(shortfall(jnp.zeros_like(cumulative_hazard)))
    log_time = jax.lax.custom_root(shortfall, start, bisect, lambda linear, b: b / linear(start + 1))
    return jnp.where(log_time > 0.999 * reach, jnp.inf, jnp.where(log_time <= -reach, 0, jnp.exp(log_time)))
