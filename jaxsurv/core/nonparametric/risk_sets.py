"""Risk sets with delayed entry, and the two classical estimators that are sums over them.

Sorting is apart from weighting: one `RiskSets` serves every bootstrap draw.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class RiskSets(NamedTuple):
    """Where n rows sit on the grid of their sorted exit times. A row is at risk on (entry, exit].

    Tied times repeat in the grid, and their events all count at the first repeat.

    Attributes:
        times: The sorted exit times, shape (n,).
        start: The first grid position at which each row is at risk.
        stop: The position of each row's exit, which is the last at which it is at risk.
        event: Whether each exit is an event.
    """

    times: Array
    start: Array
    stop: Array
    event: Array


def risk_sets(entry: Array, exit: Array, event: Array) -> RiskSets:
    """Place rows on their grid. Given NumPy arrays it sorts with NumPy, which is faster on a CPU."""
    xp = exit.__array_namespace__()
    times = xp.sort(exit)
    return RiskSets(times, xp.searchsorted(times, entry, side="right"), xp.searchsorted(times, exit), event)


def sum_ranges(start: Array, stop: Array, values: Array, size: int) -> Array:
    """At each of `size` positions, the sum of `values` over the rows with start <= position < stop."""
    change = jnp.zeros(size + 1, values.dtype).at[stop].add(values).at[start].add(-values)
    # Summing from the late end keeps the last, small sums free of the large ones' round-off.
    return jax.lax.cumsum(change[1:], reverse=True)


def sum_at_risk(sets: RiskSets, values: Array) -> Array:
    """Sum `values` over the rows at risk at each grid position."""
    return sum_ranges(sets.start, sets.stop + 1, values, len(sets.times))


def event_counts(sets: RiskSets, weights: Array) -> tuple[Array, Array]:
    """The weight of the events, and of the rows at risk, at each grid position.

    Where no other row is at risk the two are equal to the last bit, so a curve that ends does so at 0.
    """
    failing = jnp.where(sets.event, weights, 0)
    events = jnp.zeros_like(weights).at[sets.stop].add(failing)
    survivors = sets._replace(stop=sets.stop - sets.event)
    anyone = sum_at_risk(survivors, (weights > 0).astype(jnp.int32)) > 0
    return events, events + jnp.where(anyone, jnp.maximum(sum_at_risk(survivors, weights), 0), 0)


def hazard_jumps(sets: RiskSets, weights: Array) -> Array:
    """The share of the risk set that fails at each grid position."""
    events, at_risk = event_counts(sets, weights)
    return events / jnp.where(at_risk > 0, at_risk, 1)


def kaplan_meier(sets: RiskSets, weights: Array) -> Array:
    """The log of the product-limit survival at `sets.times`."""
    return jnp.cumsum(jnp.log1p(-hazard_jumps(sets, weights)))


def nelson_aalen(sets: RiskSets, weights: Array) -> Array:
    """The cumulative hazard at `sets.times`."""
    return jnp.cumsum(hazard_jumps(sets, weights))
