"""Directions in which a likelihood is flat on one side and a wall on the other.

The hazard of a group without events may be as small as one likes, and so may the cured share of a group in which all
fail. The curvature at the estimate then says nothing of where the wall stands, and a normal change runs far into it.
So each wall is found, and the part of a change that faces it goes only as far as the likelihood allows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space, orth

from jaxsurv.core import Derivatives
from jaxsurv.fit.held import held_functions
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.variance import covariance_root, symmetric_eigen

_LOOSE = 1.0  # the variance of a cured share's log odds, from which it may have a wall
_REACH = 4.0  # standard errors
_FOOT = 2.0  # the deviate at which a wall is looked at
_USUAL = 1.96
_HALVINGS, _TURNS = 6, 2


class _Point(NamedTuple):
    """On a line from the estimate. The deviate is the root of twice the likelihood's fall."""

    length: float
    deviate: float
    gradient: np.ndarray


_Probe = Callable[[np.ndarray, float], _Point]  # of a direction and a length


def loose_functions(optimum: Optimum) -> np.ndarray:
    """The `held_functions`, and below them the further log odds of cure that the data hardly fix."""
    layout, held = optimum.model.layout, held_functions(optimum)
    if "cure" not in layout.names:
        return held
    root = covariance_root(optimum.precision[: layout.size, : layout.size] / optimum.unit_weight)
    cure = np.eye(layout.size)[layout.params["cure"]]
    loadings = cure @ root @ null_space(held @ root)
    variances, vectors = symmetric_eigen(loadings @ loadings.T)
    return np.vstack([held, vectors[:, variances > _LOOSE].T @ cure])


@dataclass(frozen=True)
class Walls:
    """Each has a coordinate, which is 0 at the estimate and rises towards it, in standard errors.

    Attributes:
        normals: Map a change of the parameters to these coordinates, one wall in each row.
        directions: The changes that raise one coordinate by 1 and no other.
        profiles: For each, some rising coordinates and the deviates there.
        held: How many of them, which come first, face an estimate that a weak prior holds.
    """

    normals: np.ndarray
    directions: np.ndarray
    profiles: list[tuple[np.ndarray, np.ndarray]]
    held: int

    @classmethod
    def find(
        cls, fall: Callable[[np.ndarray], Derivatives], optimum: Optimum, functions: np.ndarray | None = None
    ) -> Self:
        """One for each of the `loose_functions`, or of some that are held. `fall` is the likelihood's in a change."""
        root = covariance_root(optimum.precision / optimum.unit_weight)

        def probe(direction: np.ndarray, length: float) -> _Point:
            """In coordinates in which the covariance is the identity."""
            with np.errstate(all="ignore"):
                value, gradient, _ = fall(length * root @ direction)
                if not np.isfinite(value + gradient.sum()):
                    return _Point(length, np.inf, direction)
            return _Point(length, np.sqrt(2 * max(float(value), 0)), np.asarray(gradient) @ root)

        both = (held_functions(optimum), loose_functions(optimum)) if functions is None else (functions, functions)
        held, loose = (orth((each @ root).T) for each in both)
        normals = np.zeros((0, len(root)))
        for space in (held, loose):
            while len(normals) < space.shape[1]:
                normals = np.vstack([normals, _normal(probe, space @ null_space(normals @ space))])
        directions = np.linalg.pinv(normals).T
        profiles = [_profile(probe, direction) for direction in directions]
        return cls(np.linalg.solve(root.T, normals.T).T, directions @ root.T, profiles, held.shape[1])

    def split(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of some changes, and what is left of those, which comes no nearer to any wall."""
        coordinates = changes @ self.normals.T
        return coordinates, changes - coordinates @ self.directions

    def narrowed(self, root: np.ndarray, entries: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A `root` of a covariance whose normal 95% limits stop at the walls of what is held.

        It serves where no draws can follow the likelihood. The walls' parameters are among its rows, at the `entries`.
        """
        loadings = self.normals[: self.held] @ root[entries][: self.normals.shape[1]]
        reach = self.coordinates(np.full((1, len(self.normals)), _USUAL))[0, : self.held]
        excess = (1 - reach / (_USUAL * np.linalg.norm(loadings, axis=1))).clip(0)
        return root - root @ np.linalg.pinv(loadings) @ (excess[:, None] * loadings)

    def deviates(self, coordinates: np.ndarray) -> np.ndarray:
        return np.column_stack([_along(at, *own) for at, own in zip(coordinates.T, self.profiles, strict=True)])

    def coordinates(self, deviates: np.ndarray) -> np.ndarray:
        return np.column_stack([_along(at, *own[::-1]) for at, own in zip(deviates.T, self.profiles, strict=True)])


def _normal(probe: _Probe, space: np.ndarray) -> np.ndarray:
    """That of one wall within a space. The gradient at the foot of the nearest one points ever more straight at it."""
    direction = max(space[:, 0], -space[:, 0], key=lambda side: probe(side, _REACH).deviate)
    for _ in range(_TURNS if space.shape[1] > 1 else 1):
        normal = min(_approach(probe, direction), key=lambda point: abs(point.deviate - _FOOT)).gradient
        if not normal @ direction > 0:
            return direction
        direction = space @ (normal @ space) / np.linalg.norm(normal @ space)
    return normal / np.linalg.norm(normal)


def _approach(probe: _Probe, direction: np.ndarray) -> list[_Point]:
    """The points of a bisection for the wall's foot."""
    points, length = [], _FOOT / 2
    for halving in range(_HALVINGS):
        points.append(probe(direction, length))
        length += np.copysign(_FOOT / 4, _FOOT - points[-1].deviate) / 2**halving
    return points


def _profile(probe: _Probe, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lengths and their deviates, which never rise more slowly than a normal likelihood's. So no change grows."""
    points = _approach(probe, direction)
    points += [probe(direction, share * points[-1].length) for share in (0.4, 0.7, 0.85, 1.15, 1.4, 2)]
    known = {0.0: 0.0} | {point.length: min(point.deviate, 1e3) for point in points}
    lengths, deviates = np.array(sorted(known.items())).T
    return lengths, lengths + np.maximum.accumulate(deviates - lengths)


def _along(at: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A profile or its inverse. Both are the identity on the flat side, and go on straight past the last point."""
    slope = (values[-1] - values[-2]) / (known[-1] - known[-2])
    return np.interp(at, known, values) + at.clip(max=0) + slope * (at - known[-1]).clip(0)
