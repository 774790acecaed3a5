"""Risk sets with delayed entry, the two classical estimators on them, and the chance of escaping censoring.

Sorting is apart from weighting: one `RiskSets` serves every bootstrap draw.
"""

from typing import NamedTuple

from jaxsurv.core.backend import Array, is_on_host, reverse_cumsum, sum_by, xp


class RiskSets(NamedTuple):
    """Where n rows sit on the grid of their sorted exit times. A row is at risk on (entry, exit].

    One that enters at 0 is at risk at 0 too. Tied times repeat in the grid, and their events all
    count at the first repeat.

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
    library = exit.__array_namespace__()
    times = library.sort(exit)
    start = library.where(entry == 0, 0, library.searchsorted(times, entry, side="right"))
    return RiskSets(times, start, library.searchsorted(times, exit), event)


def sum_ranges(start: Array, stop: Array, values: Array, size: int) -> Array:
    """At each of `size` positions, the sum of `values` over the rows with start <= position < stop."""
    change = sum_by(stop, values, size + 1)
    if not is_on_host() or start.any():
        change = change - sum_by(start, values, size + 1)
    # Summing from the late end keeps the last, small sums free of the large ones' round-off.
    return reverse_cumsum(change[..., 1:])


def sum_at_risk(sets: RiskSets, values: Array) -> Array:
    """Sum `values` over the rows at risk at each grid position."""
    return sum_ranges(sets.start, sets.stop + 1, values, len(sets.times))


def sum_while_at_risk(sets: RiskSets, values: Array) -> Array:
    """For each row, sum `values` over the grid positions at which it is at risk. Positions are the last axis."""
    passed = xp.concatenate([xp.zeros_like(values[..., :1]), xp.cumsum(values, axis=-1)], axis=-1)
    return passed[..., sets.stop + 1] - passed[..., sets.start]


def event_counts(sets: RiskSets, weights: Array) -> tuple[Array, Array]:
    """The weight of the events, and of the rows at risk, at each grid position.

    Where no other row is at risk the two are equal to the last bit, so a curve that ends does so at 0.
    """
    failing = xp.where(xp.broadcast_to(sets.event, weights.shape), weights, 0)
    events = sum_by(sets.stop, failing, len(sets.times))
    survivors = sets._replace(stop=sets.stop - sets.event.astype(sets.stop.dtype))
    anyone = sum_at_risk(survivors, (weights > 0).astype(xp.int32)) > 0
    return events, events + xp.where(anyone, xp.maximum(sum_at_risk(survivors, weights), 0), 0)


def hazard_jumps(sets: RiskSets, weights: Array) -> Array:
    """The share of the risk set that fails at each grid position."""
    events, at_risk = event_counts(sets, weights)
    return events / xp.where(at_risk > 0, at_risk, 1)


def kaplan_meier(sets: RiskSets, weights: Array) -> Array:
    """The log of the product-limit survival at `sets.times`."""
    return xp.cumsum(xp.log1p(-hazard_jumps(sets, weights)))


def nelson_aalen(sets: RiskSets, weights: Array) -> Array:
    """The cumulative hazard at `sets.times`."""
    return xp.cumsum(hazard_jumps(sets, weights))


def uncensored(sets: RiskSets, weights: Array) -> Array:
    """Kaplan-Meier's estimate of that chance at the exit of each row that was not censored, and 1 for the others.

    The events of `sets` are the censorings.
    """
    censored, at_risk = event_counts(sets, weights)
    hazard = xp.where(at_risk > censored, censored / at_risk, 0)
    return xp.where(sets.event, 1, xp.exp(sum_while_at_risk(sets, xp.log1p(-hazard))))


def censoring_influence(sets: RiskSets, weights: Array, slopes: Array) -> Array:
    """A statistic's derivative by each row's weight, so far as it acts through `uncensored`.

    `slopes` are the statistic's derivatives by the logarithm of each row's chance. Rows are on the last axis.
    """
    censored, at_risk = event_counts(sets, weights)
    later = xp.where(at_risk > censored, sum_at_risk(sets, xp.where(sets.event, 0, slopes)) / (at_risk - censored), 0)
    hazard = censored / xp.where(at_risk > 0, at_risk, 1)
    return sum_while_at_risk(sets, later * hazard) - sets.event * later[..., sets.stop]
