"""Bell and McCaffrey's allowance for clusters that hold much of the information.

A fit is drawn towards such a cluster, so its score understates its error, and a variance that rests on a few of them is
rough. Each score is therefore enlarged, and each question gets Satterthwaite's degrees of freedom.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxsurv import caps
from jaxsurv.core import Rows
from jaxsurv.fit.variance import cluster_df, covariance_root, inverse
from jaxsurv.formula.sample import Sample

_HEAVY = 0.06  # a cluster that fixes less than this much of one parameter needs only the factor G / (G - 1)
_MOST_HEAVY, _MOST_CELLS = 64, 1 << 20
_MOST_STRATA = 10  # that have a level each
_MOST_CURVES = 100
_ALONE = 0.99  # the share from which a cluster's score says nothing of its error


class Information(NamedTuple):
    """That of some clusters, in parameters of which the first are the fit's own.

    Attributes:
        each: A matrix for each cluster.
        scores: A row for each.
        total: That of all rows.
    """

    each: np.ndarray
    scores: np.ndarray
    total: np.ndarray


class Leverage(NamedTuple):
    """How the heavy clusters share the information, along axes on which all of it is the identity.

    Attributes:
        axes: Changes of the estimate's leading part, one in each row.
        clusters: The heavy clusters' numbers.
        shares: Their shares, each a matrix.
        scores: Their scores.
        light: The share of an average other cluster.
        others: How many of those there are.
    """

    axes: np.ndarray
    clusters: np.ndarray
    shares: np.ndarray
    scores: np.ndarray
    light: np.ndarray
    others: int

    @classmethod
    def of(cls, sample: Sample, clusters: np.ndarray, information: Information, prior: np.ndarray) -> "Leverage":
        """A cluster's own likelihood can curve the wrong way, and then counts as flat."""
        prior = np.pad(prior, (0, len(information.total) - len(prior)))
        root = covariance_root(information.total + prior)
        parts = root.T @ np.stack([*information.each, information.total - information.each.sum(axis=0), prior]) @ root
        values, vectors = np.linalg.eigh(parts)
        parts = _with_eigenvalues(vectors, values.clip(0))
        again = covariance_root(parts.sum(axis=0) + 1e-9 * np.eye(len(root)))
        parts, root = again.T @ parts @ again, root @ again
        others = int(cluster_df(sample)) + 1 - len(clusters)
        return cls(root.T, clusters, parts[:-2], information.scores @ root, parts[-2] / max(others, 1), others)

    def placed(self, entries: np.ndarray) -> "Leverage":
        """For a longer estimate, which has this one at these entries."""
        entries = entries[: self.axes.shape[1]]
        axes = np.zeros((len(self.axes), entries.max(initial=-1) + 1))
        axes[:, entries] = self.axes[:, : len(entries)]
        return self._replace(axes=axes)

    def directions(self, size: int) -> np.ndarray:
        """The axes, as changes of so many entries."""
        return np.pad(self.axes[:, :size], ((0, 0), (0, max(size - self.axes.shape[1], 0))))

    @property
    def has_lone_cluster(self) -> bool:
        """Whether one cluster alone shows something, so that no variance between clusters does."""
        return bool(self._unshrinking()[1].any())

    def _unshrinking(self) -> tuple[np.ndarray, np.ndarray]:
        """What makes each score's variance unbiased among independent units; and where nothing can, as a projection."""
        values, vectors = np.linalg.eigh(self.shares)
        is_alone = values > _ALONE
        factors = np.where(is_alone, 0, (1 - values.clip(max=_ALONE)) ** -0.5)
        return _with_eigenvalues(vectors, factors), _with_eigenvalues(vectors, 1.0 * is_alone).sum(axis=0)

    def _enlarged_scores(self) -> np.ndarray:
        """Where a cluster's units share an effect, one that outweighs the others loses still more of its score.

        That gives the jackknife's score to a cluster that stands out, and changes nothing among equal ones.
        """
        unshrinking, squares = self._unshrinking()[0], self.shares @ self.shares
        kept = np.eye(len(self.axes)) - 2 * self.shares + squares.sum(axis=0) + self.others * self.light @ self.light
        values, vectors = np.linalg.eigh(unshrinking @ kept @ unshrinking)
        further = _with_eigenvalues(vectors, values.clip(1 - _ALONE, 1) ** -0.5)
        return np.einsum("gij,gj->gi", further @ unshrinking, self.scores)

    @property
    def _usual(self) -> float:
        count = len(self.clusters) + self.others
        return count / max(count - 1, 1)

    def filling(self, meat: np.ndarray, unit_weight: float) -> np.ndarray:
        """A sandwich's, with the enlarged scores. What one cluster alone shows has the model's own variance."""
        scores, alone = self._enlarged_scores(), self._unshrinking()[1]
        added = scores.T @ scores - self._usual * self.scores.T @ self.scores + unit_weight * alone
        back = np.linalg.inv(self.axes)[: len(meat)]
        return meat + back @ added @ back.T

    def enlarged(self, influence: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The clusters' influence on the estimate, so that its outer products add up to the covariance.

        `rows` gives each cluster's row, which several may share.
        """
        rows, usual = rows[self.clusters], np.sqrt(len(influence) / max(len(influence) - 1, 1))
        factors = (1 - np.einsum("gii->g", self.shares).clip(max=_ALONE * len(self.axes)) / len(self.axes)) ** -0.5
        scores = self._enlarged_scores() - factors[:, None] * self.scores
        enlarged = usual * influence
        enlarged[rows] = factors[:, None] * influence[rows]
        np.add.at(enlarged, rows, scores @ self.directions(influence.shape[1]))
        return enlarged

    def roughness(self, slopes: np.ndarray) -> np.ndarray:
        """One over the degrees of freedom of functions whose slopes along the axes are these rows, of length 1."""
        pulls = self.shares @ self._unshrinking()[0]
        roughness = self.others * ((slopes @ self.light) * slopes).sum(axis=1) ** 2
        count = len(pulls)
        for block in caps.blocks(len(slopes), count * (count + len(self.axes))):
            some = slopes[block]
            pulled = (some @ pulls).swapaxes(0, 1)
            products = pulled @ pulled.swapaxes(1, 2)
            own = np.where(np.einsum("fgg->fg", products) > 1e-12, ((some @ self.shares) * some).sum(axis=2).T, 0)
            products[:, np.arange(count), np.arange(count)] = own
            roughness[block] += (products**2).sum(axis=(1, 2))
        return roughness

    def tails(self, chances: np.ndarray, df: float) -> tuple[np.ndarray, np.ndarray]:
        """Axes that differ most in roughness; and for each chance, Student's draw over a normal one on each."""
        turned = np.linalg.eigh((self.shares @ self.shares).sum(axis=0))[1].T
        each = 1 / self.roughness(turned).clip(1 / df, 1)
        return turned, np.sqrt(each / chdtri(each, chances[:, None]))


class _OfCurve(Leverage):
    """That of a step curve without a model. Its one axis is the curve's level, whose shares hold at every age."""

    def enlarged(self, influence: np.ndarray, rows: np.ndarray) -> np.ndarray:
        factors = np.full(len(influence), np.sqrt(len(influence) / max(len(influence) - 1, 1)))
        factors[rows[self.clusters]] = self._enlarged_scores()[:, 0]
        return factors[:, None] * influence


def leverage_of_curves(
    sample: Sample, estimate: np.ndarray, members: Sequence[np.ndarray], sizes: Sequence[int]
) -> tuple[Leverage, ...]:
    """For groups with these rows, and so many of the estimate's jumps. A cluster's share is that of the risk sets."""
    if sample.clusters is None or len(members) > _MOST_CURVES:
        return ()
    found: tuple[Leverage, ...] = ()
    for rows, size, end in zip(members, sizes, np.cumsum(sizes), strict=True):
        found += leverage_of_curve(sample, rows, np.pad(estimate[end - size : end], (end - size, 0)))
    return found


def leverage_of_curve(sample: Sample, rows: np.ndarray, change: np.ndarray) -> tuple[Leverage, ...]:
    """That of the curve of these rows, whose level this `change` of the estimate raises; if a cluster is heavy."""
    assert sample.clusters is not None
    totals = np.bincount(sample.clusters[rows], _events_witnessed(sample, rows))
    shares = totals / max(totals.sum(), 1e-300)
    heavy, light = np.flatnonzero(shares > _HEAVY), shares[(shares > 0) & (shares <= _HEAVY)]
    if not len(heavy):
        return ()
    axis = np.nan_to_num(change, posinf=0)[None] / np.sqrt(sample.counts[rows] @ sample.failed[rows])
    usual = np.full((1, 1), light.sum() / max(len(light), 1))
    return (_OfCurve(axis, heavy, shares[heavy, None, None], np.ones((len(heavy), 1)), usual, len(light)),)


def _events_witnessed(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Each of some rows' weight, times that of their events while it is at risk."""
    weights, entry = sample.weights[rows], sample.entry[rows]
    ages, stop = np.unique(sample.last[rows], return_inverse=True)
    so_far = np.r_[0, np.cumsum(np.bincount(stop, weights * sample.failed[rows]))]
    return weights * (so_far[stop + 1] - so_far[np.searchsorted(ages, entry, side="right") * (entry > 0)])


def _with_eigenvalues(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2)


@np.errstate(all="ignore")
def satterthwaite(leverage: Sequence[Leverage], slopes: Sequence[np.ndarray], most: float) -> np.ndarray:
    """The degrees of freedom of functions with these slopes along each model's axes, which are the first axis."""
    squares = [(each**2).sum(axis=0) for each in slopes]
    roughness = np.zeros(squares[0].shape)
    for model, each, square in zip(leverage, slopes, squares, strict=True):
        unit = np.nan_to_num(each / np.sqrt(square), posinf=0, neginf=0).reshape(len(each), -1)
        roughness += np.nan_to_num(square / sum(squares)) * model.roughness(unit.T).reshape(square.shape)
    return np.minimum(1 / roughness.clip(max=1), most)


def levels_of_strata(rows: Rows) -> np.ndarray:
    """A column for the level of each stratum; or if they are many, one for all."""
    strata = np.asarray(rows.strata)
    return np.eye(strata.max() + 1)[strata] if strata.max() < _MOST_STRATA else np.ones((len(strata), 1))


def heavy_clusters(sample: Sample, rows: Rows, size: int) -> np.ndarray:
    """Those that may hold much of the information on `size` parameters, as a linear model's hat matrix judges it."""
    assert sample.clusters is not None
    design = np.hstack([levels_of_strata(rows), rows.x])
    weights = sample.weights * (1 + sample.failed / max(np.average(sample.failed, weights=sample.weights), 1e-12))
    hat = weights * ((design @ inverse((design.T * weights) @ design)) * design).sum(axis=1)
    traces = np.bincount(sample.clusters, hat)
    order = np.argsort(-traces, kind="stable")[: min(_MOST_HEAVY, _MOST_CELLS // (size + _MOST_STRATA) ** 2)]
    return np.sort(order[traces[order] > _HEAVY])
