"""The effects of a random term's groups, as functions of a fit's parameters."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.likelihood import Inputs

OWN_ERRORS = 128  # the most standard normal errors that stand for those of the groups


class GroupEffects(NamedTuple):
    """Each group has `width` effects, which multiply uncorrelated columns of mean square 1.

    A fit's estimate holds the solver's parameters; the lower triangle of each term's `root`; the standard normal
    errors that several groups share; and last the groups' own errors. Past `OWN_ERRORS` effects, each takes all of
    those with random signs, so that neither a covariance nor a draw grows with the groups.

    Attributes:
        basis: Gives the columns from a 1 and, if the term has any, the columns of all random slopes.
        to_user: Gives the effects of the columns as they were written from those of these, shape (written, width).
        mean: The effects at the fit, shape (groups, width).
        slopes: Their derivatives by the leading parameters, shape (groups, width, len(estimate)).
        estimate: Those parameters at the fit.
        spread: The roots of the covariances of the groups' own errors. Only the finest grouping has any.
        lift: For Cox's model, what the log of each group's mean relative risk exceeds its mean effect by.
    """

    basis: Array
    to_user: Array
    mean: Array
    slopes: Array
    estimate: Array
    spread: Array | None = None
    lift: Array | None = None

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def own_errors(self) -> int:
        """The number of parameters for them."""
        return 0 if self.spread is None else min(self.mean.size, OWN_ERRORS)

    def columns(self, inputs: Inputs) -> Array:
        return term_columns(inputs, self.basis)

    def linear(self, group: Array, weights: Array) -> tuple[Array, Array]:
        """The matrix and the offset that turn the parameters into a weighted sum of each numbered group's effects."""
        mean, slopes = (xp.asarray(part)[group] for part in (self.mean, self.slopes))
        matrix = (weights[..., None] * slopes).sum(axis=-2)
        offset = (weights * mean).sum(axis=-1) - matrix @ self.estimate
        if self.spread is None:
            return matrix, offset
        loadings = (weights[..., None] * xp.asarray(self.spread)[group]).sum(axis=-2)
        if self.mean.size <= OWN_ERRORS:
            own = xp.eye(self.mean.size, dtype=loadings.dtype).reshape(*self.mean.shape, -1)[group]
            errors = (loadings[..., None] * own).sum(axis=-2)
        else:
            patterns = xp.asarray(_PATTERNS[: self.width], loadings.dtype)
            errors = (loadings @ patterns) * xp.asarray(_signs(len(self.mean)))[group].astype(loadings.dtype)
        return xp.concatenate([matrix, errors], axis=-1), offset

    def each_error(self, size: int) -> np.ndarray:
        """A few changes of `size` parameters, of which the own errors are the last. They leave out none of those.

        In standard normal multiples they give each group its own covariance.
        """
        if self.mean.size <= OWN_ERRORS:
            own = np.tile(np.eye(self.width), len(self.mean))
        else:
            count = 1 << (self.width - 1).bit_length()  # the period of the patterns in use
            own = np.maximum(np.eye(count, OWN_ERRORS) * (OWN_ERRORS / count) ** 0.5, 1e-300)
        return np.pad(own, ((0, 0), (size - own.shape[1], 0)))


_PATTERNS = hadamard(OWN_ERRORS) / OWN_ERRORS**0.5  # they keep the errors of one group's effects uncorrelated


@lru_cache(maxsize=4)
def _signs(groups: int) -> np.ndarray:
    return 2 * np.random.default_rng(0).integers(0, 2, (groups, OWN_ERRORS), np.int8) - 1


def term_columns(inputs: Inputs, basis: Array) -> Array:
    """Those of a random term with this `basis`, along a last axis."""
    level = xp.broadcast_to(basis[0], (*inputs.x.shape[:-1], basis.shape[1]))
    return level if len(basis) == 1 or inputs.slopes is None else level + inputs.slopes @ basis[1:]


def triangle(width: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its position among those of the lower triangle."""
    rows, columns = np.indices((width, width))
    larger = np.maximum(rows, columns)
    return larger * (larger + 1) // 2 + np.minimum(rows, columns)
