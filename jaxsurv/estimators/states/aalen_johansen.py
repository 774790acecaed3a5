"""The result of `multistate` without a model."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.smooth import Curves
from jaxsurv.curves.states import StepStates
from jaxsurv.curves.steps import TableCurves
from jaxsurv.estimators.states.steps import AalenJohansen
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.states import in_state
from jaxsurv.limits.steps import AtRisk, step_limits
from jaxsurv.parts import FittedRows, Parts
from jaxsurv.results.states import REFUSED, MultistateFit
from jaxsurv.results.summary import Summary
from jaxsurv.saving.schema import saved_as


class StateStepsRecord(NamedTuple):
    sample: Sample
    diagram: Diagram
    estimate: np.ndarray  # this and the next two are those of `AalenJohansen`
    grids: list[np.ndarray]
    at_risk: list[np.ndarray]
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
    def _steps(self) -> AalenJohansen:
        sample, diagram, estimate, grids, at_risk, _ = self._record
        return AalenJohansen(sample, diagram.graph, estimate, grids, at_risk)

    def _hazards(self, estimates: np.ndarray, x: np.ndarray) -> list[Curves]:
        """Nelson and Aalen's curve for each move."""
        curves: list[Curves] = []
        for state in range(self._diagram.graph.transient):
            units, which = self._steps.for_rows(estimates, x, state)
            curves += [TableCurves([unit.of_hazard(at) for unit in units], which) for at in range(len(units[0].jumps))]
        return curves

    def _family(self, start: int, counted: np.ndarray) -> CurveFamily:
        graph, times = self._diagram.graph, np.unique(np.concatenate(self._record.grids))

        def curves(estimates: np.ndarray, x: np.ndarray) -> StepStates:
            moves = self._hazards(estimates, x)
            return StepStates(graph, moves, start, counted, times, moves[0].end(), are_shares=True)

        return CurveFamily("Aalen-Johansen", curves, row_cost=graph.size * len(times))

    def _at_risk(self, state: int | None) -> AtRisk:
        return in_state(self._record.sample, state, self._record.sample.x[:, 0])

    def _assemble(self) -> Parts:
        steps, family = self._steps, self._family(0, self._diagram.graph.is_transient)
        sample, estimate = steps.sample, steps.estimate
        limits = step_limits(sample, estimate, family, steps.general, self._at_risk(None), by_group=True)
        return Parts(sample.study, estimate[None], family, limits, FittedRows(sample, steps.refit), refused=REFUSED)

    def _of_move(self, position: int) -> Parts:
        steps = self._steps
        family = CurveFamily("Nelson-Aalen", lambda estimates, x: self._hazards(estimates, x)[position])
        at_risk = self._at_risk(self._diagram.graph.moves[position][0])
        limits = step_limits(steps.sample, steps.estimate, family, self._parts.general, at_risk, by_group=True)
        return replace(self._parts, family=family, uncertainty=limits)


def fit_aalen_johansen(sample: Sample, diagram: Diagram, notes: list[str]) -> StateStepsFit:
    steps = AalenJohansen.of(sample, diagram.graph)
    notes = notes + steps.notes(f" in the state {diagram.states[0]!r}")
    return StateStepsFit(StateStepsRecord(sample, diagram, steps.estimate, steps.grids, steps.at_risk, notes))
