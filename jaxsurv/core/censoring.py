"""The chance of escaping censoring, by whose inverse the units that were followed stand for those that were not."""

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.risk_sets import RiskSets, event_counts, sum_at_risk, sum_while_at_risk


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
