"""Likelihood-ratio limits for the coefficients of a wide regression, all searched at once and with no new Hessian.

Towards the limit of one category, most rows hardly move. They keep the quadratic likelihood that they have at the
maximum, and only the others are evaluated again. Each search takes Newton's steps within a few directions: that of
its own function, and the gradients that it has met on the way.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxsurv import caps
from jaxsurv.core import Derivatives
from jaxsurv.core.likelihood import take
from jaxsurv.core.regression.kernels import Block, Regression
from jaxsurv.runtime.compiling import on_host

# A predictor's move is counted in units in which one failure has the information 1.
_STILL = 0.02  # a row that moves less keeps its quadratic
_STRIDE = 2.0  # no step moves a row by more than this, or than some row has moved already

_CLOSE = 2e-3  # the squared length of a step, in standard errors, after which the next is negligible
_LAST = 0.05  # the most standard errors by which that last step may change the limit
_MOST_STEPS = 20


class _Rows(NamedTuple):
    """Some rows' weighted minus log-likelihoods, with their derivatives by the predictors. Rows are the last axis."""

    value: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray


@dataclass(frozen=True)
class WideContours:
    """A regression's likelihood around its maximum, in coordinates in which its curvature there is the identity.

    Attributes:
        model: It has no baseline and no frailty, so each row depends on the parameters only by its predictors.
        rows: All the prepared rows.
        estimate: The maximum.
        root: Of the inverse of the curvature there, the prior's included.
        failures: Their total weight.
    """

    model: Regression
    rows: Block
    estimate: np.ndarray
    root: np.ndarray
    failures: float

    @on_host()
    def greatest(self, matrix: np.ndarray, critical: float) -> np.ndarray:
        """Of each row times the parameters, where the deviance's root is `critical`; NaN if it is not found."""
        loadings = matrix @ self.root
        errors = np.linalg.norm(loadings, axis=1)
        with np.errstate(all="ignore"):
            blocks = caps.blocks(len(matrix), 8 * self._predictors.size)
            reached = [self._search(loadings[block] / errors[block, None], critical) for block in blocks]
        return matrix @ self.estimate + errors * np.concatenate([np.zeros(0), *reached])

    def _search(self, directions: np.ndarray, critical: float) -> np.ndarray:
        """How far the contour reaches along each unit vector."""
        reached, active = np.full(len(directions), np.nan), np.arange(len(directions))
        basis = directions[:, None]  # (searches, vectors, parameters), orthonormal
        along = [self._moves(directions)]  # of each vector
        place, step, furthest = np.zeros((len(basis), 1)), np.full((len(basis), 1), critical), np.zeros(len(basis))
        moves = np.zeros_like(along[0])
        for _ in range(_MOST_STEPS):
            sizes = step.T[..., None].astype(np.float32)
            further = reduce(np.add, map(np.multiply, along, sizes))
            share = np.minimum(np.maximum(furthest, _STRIDE) / self._distances(further).max(axis=1), 1)
            place = place + share[:, None] * step
            moves += share[:, None].astype(np.float32) * further
            distances = self._distances(moves)
            moved = np.flatnonzero(distances > _STILL)
            search, row = np.divmod(moved, distances.shape[1])
            at = (place[:, None] @ basis)[:, 0]
            fall, gradient, bends = self._fall(at, search, row, _picked(moves, moved).astype(float))

            new = _orthonormal(gradient, basis)
            basis, place = np.concatenate([basis, new[:, None]], axis=1), np.pad(place, ((0, 0), (0, 1)))
            along.append(self._moves(new))
            forms = _summed_forms(np.array([_picked(each, moved) for each in along]), bends, search, len(basis))
            step, length = _step(
                (basis @ gradient[..., None])[..., 0], np.eye(len(along)) + forms, critical**2 / 2 - fall
            )

            is_done = (length < _CLOSE) & (np.abs(step[:, 0]) < _LAST)
            reached[active[is_done]] = (place + step)[is_done, 0]
            furthest, left = distances.max(axis=1), ~is_done & np.isfinite(length)
            if not left.any():
                break
            if not left.all():
                active, basis, place, step, furthest = (each[left] for each in (active, basis, place, step, furthest))
                moves, *along = (each.compress(left, axis=1) for each in (moves, *along))
        return reached

    def _fall(
        self, places: np.ndarray, search: np.ndarray, row: np.ndarray, moves: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-likelihood's fall at each place and its gradient, and the change of each moved row's curvatures."""
        now = self._evaluate(row, self._predictors.take(row, axis=1) + moves)
        value, slopes, curvatures = (part.take(row, axis=-1) for part in self._peak)
        linear = np.einsum("ijr,jr->ir", curvatures, moves)
        excess = now.value - value - ((slopes + linear / 2) * moves).sum(axis=0)
        fall, pull = self._prior_excess(places @ self.root.T)
        for (part, design), extra in zip(self._designs(), now.slopes - slopes - linear, strict=True):
            pull[:, part] += csr_array((extra.astype(np.float32), (search, row)), (len(places), len(design))) @ design
        fall += (places**2).sum(axis=1) / 2 + np.bincount(search, excess, len(places))
        return fall, places + pull @ self.root, now.curvatures - curvatures

    def _prior_excess(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the prior and its gradient exceed their quadratic by, since the prior counts in units of the scale."""
        if self._prior is None:
            return np.zeros(len(changes)), np.zeros(changes.shape)
        value, gradient, hessian = self._prior
        params, scale = self.estimate + changes, self.model.layout.params["log_scale"].start
        units = np.where(np.arange(params.shape[1]) < scale, np.exp(-params[:, scale, None]), 1)
        slopes = (params * units) @ self.model.precision * units
        values = (slopes * params).sum(axis=1) / 2
        slopes[:, scale] -= (slopes * params)[:, :scale].sum(axis=1)
        linear = changes @ hessian
        return values - value - ((gradient + linear / 2) * changes).sum(axis=1), slopes - gradient - linear

    @cached_property
    def _prior(self) -> Derivatives | None:
        """The prior at the maximum, unless it is quadratic."""
        return self.model.prior(self.estimate) if "log_scale" in self.model.layout.names else None

    def _evaluate(self, row: np.ndarray, predictors: np.ndarray) -> _Rows:
        rows = self.model.kernel_derivatives((), list(predictors[:, None]), take(self.rows.times, row))
        count, weights = len(predictors), -np.asarray(self.rows.weights)[row]
        curvatures = [[rows.curvatures[max(i, j)][min(i, j)][0] for j in range(count)] for i in range(count)]
        return _Rows(weights * rows.value[0], weights * np.concatenate(rows.slopes), weights * np.array(curvatures))

    def _designs(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each predictor's parameters, and its columns."""
        return zip(map(self.model.layout.params.__getitem__, self.model.layout.names), self._columns, strict=True)

    def _moves(self, places: np.ndarray) -> np.ndarray:
        """The predictors' changes, shape (predictors, places, rows). Single precision does for a correction."""
        changes = (places @ self.root.T).astype(np.float32)
        moves = np.empty((len(self._predictors), len(places), len(self.rows.weights)), np.float32)
        for (part, design), out in zip(self._designs(), moves, strict=True):
            np.dot(changes[:, part], design.T, out=out)
        return moves

    def _distances(self, moves: np.ndarray) -> np.ndarray:
        return np.tensordot(self._units.astype(np.float32), np.abs(moves), 1)

    @cached_property
    def _columns(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(design.T, np.float32) for design in self.model.designs(self.rows)]

    @cached_property
    def _predictors(self) -> np.ndarray:
        return np.array(self.model.block_predictors(self.estimate, self.rows))

    @cached_property
    def _peak(self) -> _Rows:
        return self._evaluate(np.arange(len(self.rows.weights)), self._predictors)

    @cached_property
    def _units(self) -> np.ndarray:
        """A move of the cured share or of a shape tells little, and yet is no more linear than one of a logarithm."""
        return np.sqrt(np.abs(np.diagonal(self._peak.curvatures)).sum(axis=0) / self.failures).clip(1)


def _orthonormal(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The direction that each vector adds to its basis; 0 if it adds none."""
    rest = vectors - np.einsum("sv,svp->sp", np.einsum("svp,sp->sv", basis, vectors), basis)
    length = np.linalg.norm(rest, axis=1, keepdims=True)
    return np.where(length > 1e-8 * np.linalg.norm(vectors, axis=1, keepdims=True), rest / length, 0)


def _summed_forms(along: np.ndarray, bends: np.ndarray, search: np.ndarray, count: int) -> np.ndarray:
    """Each search's sum over its rows of `along` times `bends` times `along` transposed. `search` is sorted."""
    left = np.einsum("vir,ijr->jvr", along, bends.astype(np.float32))
    right = along.transpose(1, 2, 0)
    ends = np.searchsorted(search, np.arange(count + 1))
    return np.array([(left[..., start:stop] @ right[:, start:stop]).sum(axis=0) for start, stop in pairwise(ends)])


def _picked(moves: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Each predictor's moves at some positions in the flattened searches and rows."""
    return moves.reshape(len(moves), -1).take(moved, axis=1)


def _step(gradient: np.ndarray, hessian: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps furthest along the first axis that use up the `room`, and their squared lengths."""
    is_finite = np.isfinite(hessian).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(is_finite[:, None, None], hessian, 0))
    inverse = (vectors / np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1)
    back = -np.einsum("svw,sw->sv", inverse, gradient)
    pull = np.sqrt(np.maximum(2 * room - (gradient * back).sum(axis=1), 0) / inverse[:, 0, 0])
    step = back + pull[:, None] * inverse[:, 0]
    return step, pull * step[:, 0] - (gradient * step).sum(axis=1)
