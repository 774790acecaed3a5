"""Aalen and Johansen's estimate for each group, of several states or of the causes that leave one.

Moves out of one state that tie are taken to strike one after another, each among the units that those before it spared.
Each then has a product-limit curve of its own. The estimate is the jumps of those, which are uncorrelated.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self, cast

import numpy as np

from jaxsurv.core import RiskSets
from jaxsurv.core.backend import Array, reverse_cumsum, xp
from jaxsurv.core.causes.counts import cause_counts
from jaxsurv.core.states.graph import Graph
from jaxsurv.core.states.transitions import slices
from jaxsurv.curves.causes import CauseSteps
from jaxsurv.estimators.groups import risk_set_notes
from jaxsurv.fit.leverage import Leverage, leverage_of_curves
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.general import Refit, Resampled, Uncertainty
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.states import Emptied
from jaxsurv.runtime.compiling import on_host, pad
from jaxsurv.runtime.tasks import Task, members, padded_sets, refit_by


@dataclass(frozen=True)
class AalenJohansen:
    """The lists have an entry for each transient state within each group.

    Attributes:
        sample: Rows with their `states`, or else with their `cause`.
        graph: The states and moves.
        estimate: The jumps, move after move within each group.
        grids: The ages at which some leave the state.
        at_risk: The units in it at those.
    """

    sample: Sample
    graph: Graph
    estimate: np.ndarray
    grids: list[np.ndarray]
    at_risk: list[np.ndarray]

    @classmethod
    def of(cls, sample: Sample, graph: Graph) -> Self:
        grids, jumps, at_risk = [], [], []
        for task in _tasks(sample, graph):
            (sets, is_there, move), moves = task.args, cast(int, task.options["moves"])
            with on_host():
                weights = pad(sample.weights[task.rows], task.size, 0)
                result, counts = map(np.asarray, _product_limits(weights, sets, is_there, move, moves))
            positions = _event_positions(sets)
            grids.append(sets.times[positions])
            jumps.append(result[:, positions].ravel())
            at_risk.append(counts[positions])
        return cls(sample, graph, np.concatenate(jumps), grids, at_risk)

    @cached_property
    def members(self) -> list[np.ndarray]:
        return members(self.sample)

    @cached_property
    def ends(self) -> list[float]:
        """Each group's last age."""
        return [float(self.sample.last[rows].max()) for rows in self.members]

    def exits(self, estimates: np.ndarray, group: int, state: int = 0) -> CauseSteps:
        """The moves out of one state, as causes that compete."""
        at = group * self.graph.transient + state
        jumps = estimates[:, self._places[at]].reshape(len(estimates), self._moves[at], len(self.grids[at]))
        return CauseSteps(self.grids[at], jumps.swapaxes(0, 1), self.ends[group], in_turn=True)

    def for_rows(self, estimates: np.ndarray, x: np.ndarray, state: int = 0) -> tuple[list[CauseSteps], np.ndarray]:
        """The `exits` of the groups among some encoded rows, and which each row has."""
        used, which = np.unique(x[:, 0].astype(int), return_inverse=True)
        return [self.exits(estimates, group, state) for group in used], which

    @cached_property
    def variances(self) -> np.ndarray:
        """Greenwood's, of each jump."""
        variances = []
        for place, moves, at_risk in zip(self._places, self._moves, self.at_risk, strict=True):
            jumps = self.estimate[place].reshape(moves, len(at_risk))
            so_far = np.cumsum(jumps, axis=0)
            variances.append(np.where(np.isinf(so_far), 0, -np.expm1(-jumps) * np.exp(so_far.clip(max=99)) / at_risk))
        return np.concatenate([each.ravel() for each in variances])

    @cached_property
    def refit(self) -> Refit:
        return refit_by(partial(_tasks, self.sample, self.graph))

    @cached_property
    def linearized(self) -> Linearized:
        resampled = Resampled(self.sample, self.estimate, self.refit)
        return Linearized(self.estimate, self._jumps, resampled, leverage=self._leverage)

    def _leverage(self) -> tuple[Leverage, ...]:
        sizes = np.reshape([place.stop - place.start for place in self._places], (len(self.members), -1))
        return leverage_of_curves(self.sample, self.estimate, self.members, sizes.sum(axis=1).tolist())

    @cached_property
    def general(self) -> Uncertainty:
        """The `linearized` limits, unless all in some state leave it before others come."""
        entries, units = [], []
        for at in np.flatnonzero([np.isinf(self.estimate[place]).any() for place in self._places]):
            group, state = divmod(int(at), self.graph.transient)
            steps, last_entry = self.exits(self.estimate[None], group, state), self._last_entry(group, state)
            for move, step in np.argwhere(np.isinf(steps.jumps[:, 0]) & (steps.times <= last_entry)):
                entries.append(self._places[at].start + move * len(steps.times) + step)
                units.append(self.at_risk[at][step] * steps.chance(move)[0, step] / self.sample.unit_weight)
        return Emptied(self.linearized, np.array(entries), np.maximum(units, 1)) if entries else self.linearized

    def notes(self, state: str = "") -> list[str]:
        """Warn if the first state empties, or nobody is in it, before some units join the study there."""
        sample, names, notes = self.sample, self.sample.design.names, []
        if not sample.entry.any():
            return []
        is_there = joins = _origins(sample) == 0
        if sample.states is not None and sample.subjects is not None:
            joins = is_there & (np.diff(sample.subjects, prepend=-1) != 0)
        for group, rows in enumerate(self.members):
            last_entry = sample.entry[rows[joins[rows]]].max(initial=0)
            steps = self.exits(self.estimate[None], group)
            emptied = steps.times[np.isinf(steps.total[0]) & (steps.times <= last_entry)]
            where = state + (f" in the group {names[group]}" if len(names) > 1 else "")
            rows = rows[is_there[rows] & (sample.entry[rows] <= last_entry)]
            notes += risk_set_notes(sample, rows, where, emptied[-1] if len(emptied) else np.inf)
        return notes

    def _last_entry(self, group: int, state: int) -> float:
        rows = self.members[group]
        return self.sample.entry[rows[_origins(self.sample)[rows] == state]].max()

    @cached_property
    def _moves(self) -> np.ndarray:
        return np.tile(np.bincount([origin for origin, _ in self.graph.moves]), len(self.members))

    @cached_property
    def _places(self) -> list[slice]:
        return slices([moves * len(grid) for moves, grid in zip(self._moves, self.grids, strict=True)])

    def _jumps(self) -> Jumps:
        curves = [grid for moves, grid in zip(self._moves, self.grids, strict=True) for _ in range(moves)]
        return Jumps(np.concatenate(curves), self.variances, np.repeat(np.arange(len(curves)), list(map(len, curves))))


def _origins(sample: Sample) -> np.ndarray:
    return np.zeros(len(sample.weights), np.int8) if sample.states is None else sample.states[:, 0]


def _event_positions(sets: RiskSets) -> np.ndarray:
    return np.flatnonzero(np.bincount(sets.stop[sets.event]))


def _exit_numbers(sample: Sample, graph: Graph) -> np.ndarray:
    """The position of each row's move among those out of its state. It means nothing for a censored row."""
    if sample.states is None:
        return np.asarray(sample.cause)
    numbers = np.zeros((graph.size, graph.size), int)
    for state in range(graph.transient):
        destinations = [to for origin, to in graph.moves if origin == state]
        numbers[state, destinations] = range(len(destinations))
    return numbers[tuple(sample.states.T)]


def _tasks(sample: Sample, graph: Graph) -> list[Task]:
    """One for each transient state within each group. It has all the group's rows, so that it is never without any."""
    origins, numbers, tasks = _origins(sample), _exit_numbers(sample, graph), []
    for rows in members(sample):
        whole = padded_sets(sample, rows)
        size = len(whole.times)
        for state, moves in enumerate(graph.leads_to[: graph.transient].sum(axis=1).tolist()):
            is_there = pad(origins[rows] == state, size)
            sets, move = whole._replace(event=whole.event & is_there), pad(numbers[rows], size).clip(0, moves - 1)
            keep = (size * np.arange(moves)[:, None] + _event_positions(sets)).ravel()
            tasks.append(Task(_jumps, (sets, is_there, move), rows, size, keep, {"moves": moves}, passes=moves))
    return tasks


def _product_limits(weights: Array, sets: RiskSets, is_there: Array, move: Array, moves: int) -> tuple[Array, Array]:
    """The jumps of each move out of one state, and the units at risk."""
    events, at_risk = cause_counts(sets, move, weights * is_there, moves)
    survivors = at_risk - events.sum(axis=-2)
    following = xp.concatenate([events[..., 1:, :], xp.zeros_like(events[..., :1, :])], axis=-2)
    spared = reverse_cumsum(following.mT).mT + xp.where(survivors > 1e-12 * at_risk, survivors, 0)[..., None, :]
    return xp.where(events > 0, xp.log1p(events / spared), 0), at_risk


def _jumps(weights: Array, sets: RiskSets, is_there: Array, move: Array, moves: int) -> Array:
    jumps = _product_limits(weights, sets, is_there, move, moves)[0].reshape(*weights.shape[:-1], -1)
    return xp.where(weights.any(axis=-1, keepdims=True), jumps, xp.nan)
