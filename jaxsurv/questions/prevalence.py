"""A check of a fit of several states: the shares that were seen in each, beside those that it expects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from jaxsurv.core.states.markov import UNSEEN
from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.states import StateCurves
from jaxsurv.formula.sample import Sample
from jaxsurv.parts import Parts

_AGES, _BINS = 81, 10
_SUBJECTS = 300  # whose curves stand for all


class Share(NamedTuple):
    """What is expected at some `ages`, and at others what was `seen`: a row of shares, then of their 95% limits."""

    name: str
    ages: np.ndarray
    expected: np.ndarray
    seen_at: np.ndarray
    seen: np.ndarray


def prevalence(parts: Parts, diagram: Diagram) -> list[Share]:
    """Each transient state among the living, if there are several; and then the living, if any state absorbs.

    The dead are always seen, and the living only at visits. So shares among all would be too high for the dead.
    """
    sample, graph = parts.sample, diagram.graph
    assert sample.states is not None
    ages = np.linspace(sample.entry.min(), sample.last.max(), _AGES)
    chances = _expected(parts, ages)
    alive = chances[graph.is_transient].sum(axis=0)
    shares = []
    if graph.is_transient.sum() > 1:
        times, states, counts = _looks(sample, diagram, ages)
        edges = (
            np.unique(np.quantile(times, np.linspace(0, 1, _BINS + 1)[1:-1], method="higher")) if len(times) else times
        )
        bins = np.unique(np.searchsorted(edges, times), return_inverse=True)[1]
        units = np.bincount(bins, counts)
        for state in np.flatnonzero(graph.is_transient):
            with np.errstate(invalid="ignore"):
                expected = chances[state].sum(axis=0) / alive.sum(axis=0)
            seen = _with_limits(np.bincount(bins, counts * (states == state)) / units, units / sample.unit_weight)
            name = (
                f"{diagram.states[state]}, among the living"
                if not graph.is_transient.all()
                else str(diagram.states[state])
            )
            shares.append(Share(name, ages, expected, np.bincount(bins, counts * times) / units, seen))
    if not graph.is_transient.all():
        before, after = alive[:, :-1].sum(axis=0), (alive[:, 1:] * (alive[:, :-1] > 0)).sum(axis=0)
        expected = np.cumprod(np.r_[1, np.where(before > 0, after, 1) / np.where(before > 0, before, 1)])
        seen_at = np.linspace(ages[0], np.quantile(sample.last, 0.99), _BINS + 1)[1:]
        shares.append(Share("Living", ages, expected, seen_at, _kaplan_meier(sample, diagram, seen_at)))
    return shares


def _expected(parts: Parts, ages: np.ndarray) -> np.ndarray:
    """The weight of some subjects in each state at each age after their entry, from their first rows."""
    sample = parts.sample
    assert sample.states is not None and sample.subjects is not None
    firsts = np.flatnonzero(np.diff(sample.subjects, prepend=-1))
    firsts = firsts[np.argsort(sample.entry[firsts], kind="stable")][:: 1 + len(firsts) // _SUBJECTS]
    chances = []
    for start in np.unique(sample.states[firsts, 0]):
        rows = firsts[sample.states[firsts, 0] == start]
        for some in np.array_split(rows, 1 + len(rows) // 30):
            curves, entry = parts.family.curves(parts.estimates, sample.x[some]), sample.entry[None, some, None]
            assert isinstance(curves, StateCurves)
            each = replace(curves, start=start).chances(entry, ages[None, None])[:, 0]
            chances.append(each * (ages >= entry) * sample.weights[some, None])
    return np.concatenate(chances, axis=1)


def _looks(sample: Sample, diagram: Diagram, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time, state and weight of looks at the living: the visits, or with dated moves all who are followed."""
    assert sample.states is not None and sample.subjects is not None
    if diagram.is_dated:
        ages = np.linspace(ages[0], np.quantile(sample.last, 0.99), _BINS + 1)[1:]
        at, rows = np.nonzero((sample.entry < ages[:, None]) & (ages[:, None] <= sample.last))
        return ages[at], sample.states[rows, 0], sample.weights[rows]
    state = sample.states[:, 1]
    # Without an examination, a state is known only if it can be no other. Such rows would favour it.
    is_last = np.diff(sample.subjects, append=-1) != 0
    is_sure = ((diagram.graph.reaches_unseen & diagram.graph.is_transient).sum(axis=1) == 1)[sample.states[:, 0]]
    is_visit = (state != UNSEEN) & diagram.graph.is_transient[state] & ~sample.exact
    if (state[is_last] == UNSEEN).any():
        is_visit &= ~(is_last & is_sure)
    return sample.last[is_visit], state[is_visit], sample.weights[is_visit]


def _with_limits(shares: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Jeffreys's."""
    limits = betaincinv(shares * units + 0.5, (1 - shares) * units + 0.5, np.array([[0.025], [0.975]]))
    return np.stack([shares, np.minimum(limits[0], shares), np.maximum(limits[1], shares)])


def _kaplan_meier(sample: Sample, diagram: Diagram, ages: np.ndarray) -> np.ndarray:
    """The share in no absorbing state. One that is found at a visit counts from the middle of its interval."""
    assert sample.states is not None
    ended = sample.failed & ~diagram.graph.is_transient[sample.states[:, 1]]
    stop, counts = np.where(ended, (sample.lower + sample.last) / 2, sample.last), sample.weights / sample.unit_weight
    times, position = np.unique(stop[ended], return_inverse=True)
    entered, left = (
        np.bincount(np.searchsorted(times, each, "right"), counts, len(times) + 1).cumsum()[:-1]
        for each in (sample.entry, stop)
    )
    events, at_risk, columns = (
        np.bincount(position, counts[ended], len(times)),
        entered - left,
        np.searchsorted(times, ages, "right"),
    )
    survival = np.cumprod(np.r_[1, 1 - events / at_risk])[columns].clip(0)
    spread = np.cumsum(np.r_[0, events / at_risk / np.maximum(at_risk - events, 0.5)])[columns]
    with np.errstate(divide="ignore", invalid="ignore"):  # the units that a share with Greenwood's variance is worth
        return _with_limits(
            survival, np.where(survival * spread > 0, (1 - survival) / survival / spread, np.r_[at_risk, 1][0])
        )
