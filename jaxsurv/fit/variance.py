"""Covariances from precisions that may be all but singular, and sums over a sample's independent units."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from jaxsurv import caps
from jaxsurv.core.backend import Array
from jaxsurv.formula.sample import Sample


def symmetric_eigen(matrix: Array) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a symmetric matrix."""
    # Past 25 rows NumPy's routine wakes BLAS threads, which go on spinning on the cores that the next fit needs.
    if 25 < len(matrix) <= 100:
        return scipy.linalg.eigh(matrix, driver="ev", check_finite=False)
    return np.linalg.eigh(matrix)


def covariance_root(precision: Array) -> np.ndarray:
    """L with L Lᵀ the inverse of `precision`. A direction without curvature gets a vast variance."""
    diagonal = np.abs(np.diag(precision))
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max(initial=1e-200)))
    values, vectors = symmetric_eigen(precision * np.outer(scale, scale))
    # The symmetric root does not depend on the signs that the eigenvectors happen to have.
    return scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T


def inverse(precision: Array) -> np.ndarray:
    """That covariance itself."""
    factor, failed = scipy.linalg.lapack.dpotrf(precision, lower=True) if len(precision) else (precision, True)
    if failed or not (np.diag(factor) ** 2 > 1e-12 * np.diag(precision)).all():
        root = covariance_root(precision)
        return root @ root.T
    root = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


def square_root(matrix: Array) -> np.ndarray:
    """Of a symmetric matrix, with negative eigenvalues taken as 0."""
    values, vectors = symmetric_eigen(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def positive_definite(matrix: np.ndarray) -> np.ndarray:
    """A symmetric matrix itself if it is that; or else with its negative curvature reflected."""
    if not len(matrix) or not scipy.linalg.lapack.dpotrf(matrix, lower=True)[1]:
        return matrix
    scale = np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-100))
    values, vectors = symmetric_eigen(matrix / np.outer(scale, scale))
    return (
        (vectors * np.maximum(np.abs(values), 1e-10 * np.abs(values).max(initial=1)))
        @ vectors.T
        * np.outer(scale, scale)
    )


def positive_sum(parts: list[np.ndarray], precision: np.ndarray) -> np.ndarray:
    """The sum of some changes to the leading part of a covariance, where that widens it."""
    size = max(map(len, parts))
    total = sum(np.pad(part, (0, size - len(part))) for part in parts)
    root = covariance_root(precision[:size, :size])
    spread = root @ square_root(whitened(np.asarray(total), root))
    return np.pad(spread @ spread.T, (0, len(precision) - size))


def whitened(covariance: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A covariance in the coordinates in which that of `root` is the identity."""
    return np.linalg.solve(root, np.linalg.solve(root, covariance).T)


def shortfall(covariance: np.ndarray, least: np.ndarray) -> np.ndarray:
    """What a covariance lacks of being at least another, in the directions in which that has any variance."""
    values, vectors = symmetric_eigen(least)
    real = values > 1e-10 * values.max(initial=0)
    vectors, sds = vectors[:, real], np.sqrt(values[real])
    lacking = (vectors * sds) @ square_root(np.eye(len(sds)) - (vectors / sds).T @ covariance @ (vectors / sds))
    return lacking @ lacking.T


def widening(precision: Array, covariance: np.ndarray) -> np.ndarray:
    """The linear map that stretches errors of this precision until they have this covariance."""
    root = covariance_root(precision)
    return root @ square_root(whitened(covariance, root)) @ np.linalg.inv(root)


def quadratic_form(vector: np.ndarray, covariance: np.ndarray) -> float:
    """vectorᵀ covariance⁻¹ vector, whatever the scales of the entries."""
    return float(((vector @ covariance_root(covariance)) ** 2).sum())


def cluster_df(sample: Sample) -> float:
    """The degrees of freedom of a variance between clusters; infinite without them."""
    return np.inf if sample.clusters is None else float(max(sample.clusters.max(), 1))


def repeats(sample: Sample, sds: np.ndarray, totals: np.ndarray, lengths: np.ndarray) -> float:
    """How many of some units are worth one independent unit, in a sum of terms with these `sds`. Copies count once.

    Units without events cannot show how alike those of a cluster are, so other residuals stand in: the clusters'
    weighted `totals` of them, and each row's `lengths`. If those show nothing either, a cluster is one unit.
    """
    clusters, squares = sample.clusters, sample.weights**2 / sample.counts
    assert clusters is not None

    def effect(sums: np.ndarray, each: np.ndarray) -> float:
        return max(float((sums**2).sum() / max(squares @ each**2, 1e-300)), 1)

    size, most = (effect(np.bincount(clusters, sample.weights * each), each) for each in (sds, lengths))
    seen = effect(totals, lengths)
    correlation = (seen - 1) / (most - 1) if most > 1 + 1e-9 else 1
    return max(1 + correlation * (size - 1), min(seen, size))  # copies in a large cluster hardly raise its correlation


def sandwich_filling(sample: Sample, scores: Iterable[tuple[slice | np.ndarray, np.ndarray]]) -> np.ndarray:
    """The sum of the outer products of the units' weighted scores, from those of blocks of the distinct rows.

    The totals of G clusters add up to 0, which the factor G / (G - 1) makes up for.
    """
    if sample.clusters is None:
        factor = sample.weights**2 / sample.counts
        return np.sum([(part.T * factor[block]) @ part for block, part in scores], axis=0)
    totals = np.zeros((0, 0))
    for block, part in scores:
        if not len(totals):
            caps.require_cells((sample.clusters.max() + 1) * part.shape[1], "The clusters' scores", "Use fewer terms.")
            totals = np.zeros((sample.clusters.max() + 1, part.shape[1]))
        np.add.at(totals, sample.clusters[block], part * sample.weights[block, None])
    return totals.T @ totals * (1 + 1 / cluster_df(sample))
