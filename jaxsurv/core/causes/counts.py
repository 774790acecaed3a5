"""The events of competing causes on a grid of times, and Gray's test of the incidences of groups.

`cause` numbers each row's cause from 0. It is read only where the row's exit is an event.
"""

from typing import NamedTuple

import jax

from jaxsurv.core.backend import Array, add_arrays, is_on_host, reverse_cumsum, sum_by, xp
from jaxsurv.core.risk_sets import RiskSets, event_counts


def cause_counts(sets: RiskSets, cause: Array, weights: Array, causes: int) -> tuple[Array, Array]:
    """The weight of each cause's events, shape (causes, n), and of the rows at risk, at each grid position."""
    failing = xp.where(xp.broadcast_to(sets.event, weights.shape), weights, 0)
    size = len(sets.times)
    events = sum_by(xp.maximum(cause, 0).astype(int) * size + sets.stop, failing, causes * size)
    return events.reshape(*weights.shape[:-1], causes, size), event_counts(sets, weights)[1]


class _Tallies(NamedTuple):
    """What Gray's test needs of each group, shape (groups, n). `cohort` is the risk set over the survival."""

    of_cause: Array
    other: Array
    at_risk: Array
    survival: Array
    cohort: Array
    exposed: Array  # the part of the cohort that has not had the cause

    @classmethod
    def of(cls, sets: RiskSets, is_cause: Array, weights: Array, members: Array) -> "_Tallies":
        events, at_risk = cause_counts(sets, 1 - is_cause, weights[None] * members, 2)
        of_cause, other = events[:, 0], events[:, 1]
        survival = xp.cumprod(1 - (of_cause + other) / _nonzero(at_risk), axis=1)
        alive = _before(survival, 1)
        cohort = xp.where(alive > 1e-12, at_risk / _nonzero(alive), 0)
        incidence = xp.cumsum(of_cause / _nonzero(cohort), axis=1)
        return cls(of_cause, other, at_risk, survival, cohort, cohort * (1 - _before(incidence, 0)))


def gray_score(sets: RiskSets, is_cause: Array, weights: Array, members: Array) -> Array:
    """Each group's events of one cause, less those expected if all had one incidence.

    `members` has shape (groups, n), and says which rows each group holds.
    """
    groups = _Tallies.of(sets, is_cause, weights, members)
    expected = groups.exposed * (groups.of_cause.sum(axis=0) / _nonzero(groups.exposed.sum(axis=0)))[None]
    return (groups.of_cause - expected).sum(axis=1)


def gray_covariance(sets: RiskSets, is_cause: Array, weights: Array, members: Array) -> Array:
    """The covariance of `gray_score` if all groups have one incidence, with ties drawn without replacement."""
    groups = _Tallies.of(sets, is_cause, weights, members)
    events, cohort = groups.of_cause.sum(axis=0), _nonzero(groups.cohort.sum(axis=0))
    rise = events / cohort
    spared = 1 - xp.cumsum(rise)
    rate = (rise / _nonzero(_before(spared, 1)))[None]

    def of_group(is_this: Array, this: _Tallies) -> Array:
        """An event in a group moves the scores at once, and later through that group's risk set."""
        at_once = groups.cohort * (is_this[:, None] - (this.cohort / cohort)[None])
        later = reverse_cumsum(at_once * rate) - at_once * rate
        ratio = xp.where(this.survival > 1e-12, spared / _nonzero(this.survival), 0)[None]
        by_cause, by_other = at_once + (1 - ratio) * later, ratio * later
        per_unit = xp.where(this.cohort > 0, 1 / _nonzero(this.cohort), 0)
        of_cause = rise * per_unit * _untied(events, cohort * _before(this.survival, 1))
        other = this.other * per_unit**2 * _untied(this.other, this.at_risk)
        return (by_cause * of_cause[None]) @ by_cause.T + (by_other * other[None]) @ by_other.T

    identity = xp.eye(len(members), dtype=weights.dtype)
    if is_on_host():
        return add_arrays(map(of_group, identity, map(_Tallies, *groups)))
    return jax.lax.scan(lambda total, pair: (total + of_group(*pair), None), 0 * identity, (identity, groups))[0]


def _untied(events: Array, at_risk: Array) -> Array:
    return xp.where(events > 1, 1 - (events - 1) / _nonzero(at_risk - 1), 1)


def _before(values: Array, first: float) -> Array:
    """The value at the previous grid position."""
    return xp.concatenate([xp.full_like(values[..., :1], first), values[..., :-1]], axis=-1)


def _nonzero(values: Array) -> Array:
    return xp.where(values > 0, values, 1)
