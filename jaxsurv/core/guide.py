"""A path of penalties on many rows, with few passes over them all. It runs on the host.

The maxima are found on condensed rows. What those get wrong changes slowly along the path, so a pass over all rows at
one maximum, an anchor, corrects them by a quadratic. The corrected rows lead to the next anchor, a few penalties on,
where all rows show how far astray they went. If that is little, the maxima in between take both anchors' corrections.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsurv.core.backend import Array, PyTree
from jaxsurv.core.newton import Derivatives, Newton, State, Status

_STEPS = 20  # on few rows; a maximum that takes more is left to all rows
_ENOUGH, _ENOUGH_SHARE = 2e-4, 1e-9  # the gain of an anchor's last step: 0.02 standard errors, or a share of the value
_ASTRAY = 4  # times that gain. The maxima between two anchors miss by a quarter as many standard errors as the second
_MOST_STRIDE = 4
_WORTH_A_START, _MOST_VARIANCE = 3e-3, 1e3  # a gain as a share of the value; a variance times the value

Objective = Callable[[Array, PyTree, float], Derivatives]  # of the parameters, the rows and the penalty


def rough_start(objective: Objective, start: Array, thinned: PyTree, penalty: float) -> Array:
    """The maximum on some of the rows, if they fix it and it is clearly better than `start`."""
    first = objective(start, thinned, penalty)
    end = Newton(objective, 2 * _STEPS).run(start, thinned, penalty, known=first)
    value, _, hessian = end.derivatives
    if end.status != Status.CONVERGED or first.value - value < _WORTH_A_START * np.abs(value):
        return start
    return end.params if np.linalg.eigvalsh(hessian)[0] * _MOST_VARIANCE > abs(value) else start


class _Correction(NamedTuple):
    """All rows' objective less that of the condensed ones, around an anchor."""

    anchor: Array
    there: Derivatives

    def at(self, params: Array) -> Derivatives:
        (value, gradient, hessian), step = self.there, params - self.anchor
        change = hessian @ step
        return Derivatives(value + step @ (gradient + change / 2), gradient + change, hessian)


@dataclass
class Guide:
    """Gives the maxima in turn.

    Attributes:
        objective: What is minimised.
        data: All rows.
        condense: Gives the condensed ones around a point, or None if they would not be much fewer.
        penalties: Those whose maxima have yet to be asked for.
        few: The rows, condensed around the last anchor.
        may_condense: False once that has not paid.
        stride: The number of penalties from one anchor to the next.
        found: The maxima up to the next anchor.
    """

    objective: Objective
    data: PyTree
    condense: Callable[[Array], PyTree | None]
    penalties: list[float]
    few: PyTree | None = None
    may_condense: bool = True
    stride: int = 1
    found: list[State] = field(default_factory=list)

    def solve(self, start: Array, known: Derivatives) -> State:
        """The next maximum. `known` is its objective at `start`, or infinite."""
        ahead, self.penalties = self.penalties[: self.stride], self.penalties[1:]
        if not self.found:
            if not np.isfinite(known.value):
                known = self.objective(start, self.data, ahead[0])
            self.few = self.condense(start) if self.may_condense else None
            self.may_condense = self.few is not None
            if self.may_condense:
                self.found = self._leap(start, known, ahead, min(_ENOUGH_SHARE * abs(float(known.value)), _ENOUGH))
        if self.found:
            return self.found.pop(0)
        self.stride = 1
        return Newton(self.objective).run(start, self.data, ahead[0], known=known)

    def _leap(self, start: Array, known: Derivatives, penalties: list[float], enough: float) -> list[State]:
        """The maxima at these penalties, the last of them an anchor; or none if the few rows do not lead there."""
        left = self._correction(start, known, penalties[0])
        guesses: list[State] = []
        for penalty in penalties:
            guesses.append(self._on_few(guesses[-1].params if guesses else start, penalty, enough, [(1.0, left)]))
            if guesses[-1].status != Status.CONVERGED:
                return []
        first_gain = known.value - guesses[0].derivatives.value
        guess, last, solver = guesses.pop(), penalties[-1], Newton(self.objective, enough=enough)
        exact = self.objective(guess.params, self.data, last)
        if not exact.value - guess.derivatives.value < first_gain / 2 + 1e3 * enough:  # worse than no guess
            return []
        end = solver.run(guess.params, self.data, last, known=exact)
        astray = float(exact.value - end.derivatives.value)
        # That grows as the fourth power of the distance.
        self.stride = int(np.clip(len(penalties) * (enough / max(astray, 1e-3 * enough)) ** 0.25, 1, _MOST_STRIDE))
        if guesses and astray > _ASTRAY * enough:
            guesses = [solver.run(each.params, self.data, at) for each, at in zip(guesses, penalties, strict=False)]
        elif guesses:
            right, way = self._correction(guess.params, exact, last), guess.params - start
            along = exact.hessian @ way
            for at, each in enumerate(guesses):
                share = float(np.clip((each.params - start) @ along / max(way @ along, enough), 0, 1))
                guesses[at] = self._on_few(each.params, penalties[at], enough, [(1 - share, left), (share, right)])
        states = [*guesses, end]
        return states if all(state.status == Status.CONVERGED for state in states) else []

    def _correction(self, anchor: Array, exact: Derivatives, penalty: float) -> _Correction:
        return _Correction(anchor, exact.plus(-1, self.objective(anchor, self.few, penalty)))

    def _on_few(self, start: Array, penalty: float, enough: float, shares: list[tuple[float, _Correction]]) -> State:
        def corrected(params: Array) -> Derivatives:
            total = self.objective(params, self.few, penalty)
            for share, correction in shares:
                total = total.plus(share, correction.at(params))
            return total

        return Newton(corrected, _STEPS, enough).run(start)
