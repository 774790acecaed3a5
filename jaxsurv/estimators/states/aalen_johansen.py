"""The Aalen-Johansen estimate of several states, for each group.

Moves out of one state that tie are taken to strike one after another, each among the units that those before it spared.
Each then has a product-limit curve of its own. The estimate is the jumps of those, which are uncorrelated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.model import StepAges
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import Curves
from jaxsurv.curves.states import StepStates
from jaxsurv.errors import DataError
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.general import Resampled
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.steps import AtRisk, RiskSet, step_limits
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.states import REFUSED, MultistateFit
from jaxsurv.results.summary import Summary
from jaxsurv.saving.schema import saved_as

_TITLE = "Aalen-Johansen"


@dataclass(frozen=True)
class _Exits:
    """The moves out of one state in one group.

    Attributes:
        rows: The sample's rows in that state.
        times: The ages at which some leave it.
        first: For each row, the first of those at which it is at risk.
        after: And the one after the last.
        has_moved: For each move, whether each row ends in it.
    """

    rows: np.ndarray
    times: np.ndarray
    first: np.ndarray
    after: np.ndarray
    has_moved: np.ndarray

    @classmethod
    def of(cls, sample: Sample, rows: np.ndarray, destinations: list[int]) -> "_Exits":
        assert sample.states is not None
        times = np.unique(sample.lower[rows][sample.failed[rows]])
        first, after = (np.searchsorted(times, ages[rows], side="right") for ages in (sample.entry, sample.lower))
        return cls(rows, times, first, after, sample.states[rows, 1] == np.array(destinations)[:, None])

    def counts(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each move and age: the units that make it, and those that it and the moves before it spare."""
        weights, size = weights[self.rows], len(self.times) + 1
        at_risk = np.cumsum(np.bincount(self.first, weights, size) - np.bincount(self.after, weights, size))[:-1]
        events = np.array([np.bincount(self.after, weights * moved, size)[1:] for moved in self.has_moved])
        spared = at_risk - np.cumsum(events, axis=0)
        return events, np.where(spared > 1e-10 * at_risk, spared, 0)

    def shares(self, jumps: np.ndarray) -> np.ndarray:
        """From the jumps, for each row of them, to the share of the units at risk that makes each move."""
        jumps = jumps.reshape(len(jumps), len(self.has_moved), len(self.times))
        earlier = np.cumsum(np.pad(jumps[:, :-1], ((0, 0), (1, 0), (0, 0))), axis=1)
        return (np.exp(-earlier) * -np.expm1(-jumps)).reshape(len(jumps), -1)


class StateStepsRecord(NamedTuple):
    sample: Sample
    diagram: Diagram
    notes: list[str]


@saved_as("state_steps", StateStepsRecord)
class StateStepsFit(MultistateFit[StateStepsRecord]):
    """What `multistate` returns without a model."""

    @property
    def groups(self) -> list[str]:
        """The groups' names."""
        return list(self._record.sample.design.names)

    def summary(self) -> Summary:
        return self._summary({}, None, self._record.notes)

    @property
    def _diagram(self) -> Diagram:
        return self._record.diagram

    @cached_property
    def _group(self) -> np.ndarray:
        return self._record.sample.x[:, 0].astype(int)

    @cached_property
    def _exits(self) -> list[_Exits]:
        """State after state within each group, and so in the order of the estimate."""
        sample, graph = self._record.sample, self._diagram.graph
        assert sample.states is not None
        return [
            _Exits.of(
                sample,
                np.flatnonzero((self._group == group) & (sample.states[:, 0] == state)),
                [to for origin, to in graph.moves if origin == state],
            )
            for group in range(len(self.groups))
            for state in np.flatnonzero(graph.is_transient)
        ]

    @cached_property
    def _steps(self) -> StepAges:
        """A curve for each move within each group."""
        times = [exits.times for exits in self._exits for _ in exits.has_moved]
        ends = np.zeros(len(self.groups))
        np.maximum.at(ends, self._group, self._record.sample.lower)
        starts = np.cumsum([0, *map(len, times)])
        return StepAges(np.concatenate(times), starts, ends.repeat(len(self._diagram.graph.moves)))

    def _counts(self, weights: np.ndarray) -> np.ndarray:
        return np.hstack([np.reshape(exits.counts(weights), (2, -1)) for exits in self._exits])

    @np.errstate(divide="ignore", invalid="ignore")
    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        if mesh is not None:
            raise DataError("The bootstrap of this estimate takes no mesh. That of multistate with a model does.")
        return np.array(
            [np.where(moved > 0, np.log1p(moved / spared), 0) for moved, spared in map(self._counts, weights)]
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def _jumps(self) -> Jumps:
        """Greenwood's variances."""
        moved, spared = self._counts(self._record.sample.weights)
        steps = self._steps
        curves = np.repeat(np.arange(len(steps.ends)), np.diff(steps.starts))
        return Jumps(steps.times, np.where(spared > 0, moved / spared / (moved + spared), 0), curves)

    def _hazards(self, estimates: np.ndarray, x: np.ndarray) -> list[Curves]:
        """Nelson and Aalen's curve for each move."""
        ends = np.cumsum([len(exits.times) * len(exits.has_moved) for exits in self._exits])
        pairs = zip(self._exits, np.split(estimates, ends[:-1], axis=1), strict=True)
        shares, count = np.hstack([exits.shares(jumps) for exits, jumps in pairs]), len(self._diagram.graph.moves)
        return [self._steps.curves(shares, x[:, 0].astype(int) * count + move) for move in range(count)]

    def _family(self, start: int, counted: np.ndarray) -> CurveFamily:
        graph, times = self._diagram.graph, np.unique(self._steps.times)

        def curves(estimates: np.ndarray, x: np.ndarray) -> StepStates:
            moves = self._hazards(estimates, x)
            return StepStates(graph, moves, start, counted, times, moves[0].end(), are_shares=True)

        return CurveFamily(_TITLE, curves, row_cost=graph.size * len(times))

    def _at_risk(self, state: int | None) -> AtRisk:
        sample = self._record.sample
        assert sample.states is not None
        is_there = np.ones(len(self._group), bool) if state is None else sample.states[:, 0] == state

        def at_risk(query: Query) -> np.ndarray:
            counts = np.zeros(query.times.shape[1:])
            for group in np.intersect1d(query.x[:, 0], self._group[is_there]):
                units, asked = RiskSet.of(sample, is_there & (self._group == group)), query.x[:, 0] == group
                counts[asked] = units.at_risk(query.ages[0, asked], query.times[0, asked])
            return counts

        return at_risk

    def _assemble(self) -> Parts:
        sample, family = self._record.sample, self._family(0, self._diagram.graph.is_transient)
        estimate = self._refit(sample.weights[None])[0]
        general = Linearized(estimate, self._jumps, Resampled(sample, estimate, self._refit))
        limits = step_limits(sample, estimate, family, general, self._at_risk(None))
        return Parts(sample.study, estimate[None], family, limits, FittedRows(sample, self._refit), refused=REFUSED)

    def _of_move(self, position: int) -> Parts:
        whole = self._parts
        family = CurveFamily("Nelson-Aalen", lambda estimates, x: self._hazards(estimates, x)[position])
        at_risk = self._at_risk(self._diagram.graph.moves[position][0])
        limits = step_limits(whole.sample, whole.estimates[0], family, whole.general, at_risk)
        return replace(whole, family=family, uncertainty=limits)


def emptied(sample: Sample, diagram: Diagram) -> list[str]:
    """A note if all who are in the first state leave it, before some subjects join the study there."""
    assert sample.states is not None and sample.subjects is not None
    is_there, joins = sample.states[:, 0] == 0, np.diff(sample.subjects, prepend=-1) != 0
    destinations, ages = [to for origin, to in diagram.graph.moves if origin == 0], []
    for group in np.unique(sample.x[is_there, 0]):
        rows = np.flatnonzero(is_there & (sample.x[:, 0] == group))
        exits = _Exits.of(sample, rows, destinations)
        is_early = exits.times <= sample.entry[rows[joins[rows]]].max(initial=-np.inf)
        ages += exits.times[is_early & (exits.counts(sample.weights)[1][-1] == 0)].tolist()
    if not ages:
        return []
    return [
        f"Everyone at risk in {diagram.states[0]!r} has left it at age {max(ages):.6g}, before others enter, so the "
        "curves from an earlier age rest on those few. Predict with given= a later age, when enough are at risk."
    ]


def fit_aalen_johansen(sample: Sample, diagram: Diagram, notes: list[str]) -> StateStepsFit:
    return StateStepsFit(StateStepsRecord(sample, diagram, notes))
