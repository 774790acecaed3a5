"""The scale on which fits work inside: uncorrelated covariates of variance 1, and times near 1."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxsurv import limits
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, first_few
from jaxsurv.runtime.devices import Pool


@dataclass(frozen=True)
class Scaling:
    """Inside, a time is `time / unit` and a row of covariates is `(x - centre) @ matrix`.

    Attributes:
        unit: A typical time.
        centre: The mean of each encoded column.
        matrix: Whitens each design on its own, and drops its intercept.
        spread: For each column that is kept, a usual distance between two of its values.
    """

    unit: float
    centre: np.ndarray
    matrix: np.ndarray
    spread: np.ndarray

    @classmethod
    def learn(cls, sample: Sample, pool: Pool | None = None) -> Self:
        """Also refuses a covariate that is constant, or a combination of the others."""
        pool, x, w = pool or Pool(), sample.x, sample.weights
        total = pool.sum(w.sum())
        centre = pool.sum(w @ x) / total
        covariance = np.zeros((x.shape[1],) * 2)
        for block in limits.blocks(len(x), x.shape[1]):
            deviation = x[block] - centre
            covariance += (deviation.T * w[block]) @ deviation
        covariance = pool.sum(covariance) / total

        parts: list[np.ndarray] = []
        kept: list[int] = []
        offset = 0
        for design in sample.covariates.designs:
            columns = offset + np.arange(1, len(design.names))
            part = np.zeros((x.shape[1], len(columns)))
            part[columns] = _whitening(covariance[np.ix_(columns, columns)], centre[columns], design.names[1:])
            parts, kept, offset = [*parts, part], [*kept, *columns], offset + len(design.names)
        some = x[:: 1 + len(x) // 2000, kept]
        distance = np.abs(some - np.median(some, axis=0))
        sd = np.sqrt(np.diag(covariance))[kept]
        spread = [np.median(d[d > 0]) if d.any() else s for d, s in zip(distance.T, sd, strict=True)]
        unit = float(np.exp(pool.sum(w @ np.log(sample.last)) / total))
        return cls(unit, centre, np.hstack(parts), pool.stack(spread).max(axis=0) if kept else np.zeros(0))

    @classmethod
    def identity(cls, sample: Sample) -> Self:
        """The user's own units, for a model that is written in them."""
        width, kept = sample.x.shape[1], len(sample.design.names)
        return cls(1.0, np.zeros(width), np.eye(width)[:, 1:kept], np.ones(kept - 1))

    def with_offset(self) -> Self:
        """Also carries the last encoded column, an offset, into a last inner one. It is centred and not scaled."""
        return replace(self, matrix=np.column_stack([self.matrix, np.eye(len(self.centre))[-1]]))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) @ self.matrix

    def to_user(self, columns: slice, inner: slice) -> np.ndarray:
        """Maps one design's intercept and coefficients inside to those on the user's scale."""
        slopes = self.matrix[columns, inner]
        transform = np.column_stack([np.zeros(len(slopes)), slopes])
        transform[0] = [1, *(-self.centre[columns] @ slopes)]
        return transform


def _whitening(covariance: np.ndarray, centre: np.ndarray, names: list[str]) -> np.ndarray:
    """Gram-Schmidt in the covariance's inner product, which names the first column that adds nothing."""
    sd = np.sqrt(np.diag(covariance))
    if (constant := sd <= 1e-13 * np.abs(centre)).any():
        raise DataError(
            f"{names[int(np.argmax(constant))]} is constant in the rows used, so its effect cannot be told from "
            "the intercept or baseline. Remove it from the formula."
        )
    correlation, basis = covariance / np.outer(sd, sd), np.eye(len(sd))
    for j, name in enumerate(names):
        basis[:, j] -= basis[:, :j] @ (basis[:, :j].T @ correlation[:, j])
        left = basis[:, j] @ correlation @ basis[:, j]
        if left < 1e-12:
            others = [other for other, weight in zip(names, basis[:j, j], strict=False) if abs(weight) > 1e-6]
            raise DataError(
                f"{name} is collinear with {first_few(others)}, so their effects cannot be told apart. "
                "Remove one from the formula."
            )
        basis[:, j] /= np.sqrt(left)
    return basis / sd[:, None]
