"""The extreme of a function of the parameters on a contour of the likelihood: a likelihood-ratio limit.

Each step solves the problem for a quadratic likelihood, as Venzon and Moolgavkar do. The function's own curvature
is learnt from its gradients on the way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

_STEP = 1e-6  # of the forward differences, in standard errors
_CLOSE = 3e-4  # the squared length of a step, in standard errors, after which the next is negligible
_FAR = 1e4  # standard errors; a limit beyond is infinite
_MOST_STEPS = 60

Function = Callable[[np.ndarray], np.ndarray]  # of estimates, one in each row


@dataclass(frozen=True)
class Contours:
    """A likelihood around its maximum, in coordinates in which its curvature there is the identity.

    Attributes:
        objective: Gives minus the log-likelihood with its derivatives.
        estimate: The maximum.
        root: Of the covariance.
        least: The parameters' lower bounds, if they have any.
    """

    objective: Callable[[np.ndarray], Any]
    estimate: np.ndarray
    root: np.ndarray
    least: np.ndarray | None = None

    @cached_property
    def _peak(self) -> Any:
        """The slope there is not 0 if the rows are a thinned stand-in for the real ones, and is then taken off."""
        value, gradient, hessian = self.objective(self.estimate)
        return value, gradient * (True if self.least is None else self.estimate > self.least), gradient, hessian

    def _fall(self, place: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        change, (top, slope, *known) = self.root @ place, self._peak
        value, gradient, hessian = self.objective(self.estimate + change) if place.any() else (top, *known)
        return value - top - slope @ change, (gradient - slope) @ self.root, self.root.T @ hessian @ self.root

    def _slope(self, function: Function, place: np.ndarray) -> tuple[float, np.ndarray]:
        values = function(self.estimate + self.root @ place + _STEP * np.vstack([0 * place, self.root.T]))
        return values[0], (values[1:] - values[0]) / _STEP

    def greatest(self, function: Function, root: float) -> float:
        """The function's greatest value where the deviance's root is no more than this; it may be infinite."""
        return self._follow(function, root**2 / 2, None)[0]

    def root_at(self, function: Function, value: float) -> float:
        """The least root of the deviance at which the function rises to this value; NaN if it is not found."""
        return float(np.sqrt(2 * np.maximum(self._follow(function, np.inf, value)[1], 0)))

    def _follow(self, function: Function, goal: float, aim: float | None) -> tuple[float, float]:
        """The function and the log-likelihood's fall, where the fall is the `goal` or else the function the `aim`."""
        place, bend, pull = np.zeros(len(self.root)), np.zeros(self.root.shape), 0.0
        with np.errstate(all="ignore"):
            (fall, gradient, hessian), (value, slope) = self._fall(place), self._slope(function, place)
            centre, error, rise, radius = value, np.linalg.norm(slope), np.inf, 3.0
            for _ in range(_MOST_STEPS if 0 < error < np.inf else 0):
                step, pull = self._step(
                    place, gradient, hessian, pull * bend, slope, goal - fall, None if aim is None else aim - value
                )
                tolerance = 0.02 * np.maximum(error, value - centre)
                if np.abs(step @ hessian @ step) < _CLOSE and np.abs(slope @ step) < tolerance:
                    return value + slope @ step, fall + step @ (gradient + hessian @ step / 2)
                step *= min(1, radius / np.linalg.norm(step))
                for _ in range(30):
                    trial = self._fall(place + step)
                    if np.isfinite(trial[2].sum()) and trial[0] < max(1.5 * min(goal, 2 * fall + radius**2), fall):
                        break
                    step /= 3
                else:
                    break
                place, (fall, gradient, hessian), before = place + step, trial, (value, slope)
                value, slope = self._slope(function, place)
                rise, radius = value - before[0], max(3 * np.linalg.norm(step), 0.5)
                missed = slope - before[1] - bend @ step
                if not np.isfinite(value + slope.sum()) or max(np.linalg.norm(place), (value - centre) / error) > _FAR:
                    break
                if abs(missed @ step) > 1e-2 * np.linalg.norm(missed) * np.linalg.norm(step):
                    bend = bend + np.outer(missed, missed) / (missed @ step)
            # The likelihood never fell that far. The function has then either levelled off, or has no limit.
            is_settled = not 0 < error < np.inf or abs(rise) < 1e-3 * error or abs(fall - goal) < 0.05 * goal
            return value if is_settled and np.isfinite(value) else np.inf, np.nan

    def _step(
        self, place: np.ndarray, gradient: Any, hessian: Any, bend: Any, slope: Any, room: float, gap: float | None
    ) -> tuple[np.ndarray, float]:
        """The step that uses up the `room`, or closes the `gap`, and the multiplier of the function's slope in it."""
        hessian, held = _positive(hessian), np.zeros(len(place), bool)
        matrix = _positive(hessian - bend, hessian / 8)
        for _ in range(1 + len(place)):
            # A stiff spring holds each parameter that would cross its bound on it.
            spring = 1e8 * self.root[held].T / (self.root[held] ** 2).sum(axis=1)
            drawn = 0 if self.least is None else spring @ (self.estimate + self.root @ place - self.least)[held]
            right = np.column_stack([-gradient - drawn, slope])
            back, along = lapack.dgesv(matrix + spring @ self.root[held], right)[2].T  # a singular one gives a bad step
            a, b = along @ hessian @ along, along @ (gradient + hessian @ back)
            if gap is None:
                pull = (np.sqrt(max(b * b - 2 * a * (back @ (gradient + hessian @ back / 2) - room), 0)) - b) / a
            else:
                pull = (gap - slope @ back) / (slope @ along)
            step = back + pull * along
            crossing = held if self.least is None else self.estimate + self.root @ (place + step) < self.least
            if not (crossing & ~held).any():
                break
            held |= crossing
        return step, pull


def _positive(matrix: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
    """The matrix, with any eigenvalues by which it falls short of the `floor` reflected."""
    if not lapack.dpotrf(matrix - floor)[1]:
        return matrix
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix - floor))
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T + floor
