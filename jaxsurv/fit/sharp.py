"""Peaks and steps that a smooth has flattened: the search for them, and a prior that has room for them.

One penalty for a whole curve is a compromise between its quiet parts and its sharp ones. Each row's score and
information say what the data would make of any other curve, so many features are tried without another fit.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from jaxsurv.fit.term import MAY_VANISH
from jaxsurv.fit.variance import symmetric_eigen
from jaxsurv.formula.sample import Sample

_CLEAR = 2.0  # the Bayes factor for some feature from which the data show one
_LEAST_CHANGE = 0.05  # of the log hazard, as a root mean square. Very many rows show the slightest flaw of a spline
_MOST_FEATURES = 4
_HEIGHT = 1.5  # the prior standard deviation of a feature, in log hazard or an AFT model's scales
_ROUGH = 0.5  # that of the departures from its shape, as a share of its height
_PEAKS, _STEPS = (0.5, 1.0, 1.7, 3.0), (0.25, 1.0)  # their widths, in knots
_SDS = np.geomspace(0.02, 20, 13)  # of the bends


class Evidence(NamedTuple):
    """The log-likelihood of a broken line with the heights h, as `score @ h - h @ information @ h / 2`."""

    score: np.ndarray
    information: np.ndarray

    @classmethod
    def of(
        cls, sample: Sample, position: np.ndarray, fitted: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray
    ) -> Self:
        """From each row's weighted derivatives, and its `position` among knots at which the curve is `fitted`.

        Scores that scatter more than the model says, as under clusters or with an outlier, count for less.
        """
        count = len(fitted)
        left = position.astype(int).clip(0, count - 2)
        right = position - left

        def at_knots(values: np.ndarray) -> np.ndarray:
            return np.bincount(left, values * (1 - right), count) + np.bincount(left + 1, values * right, count)

        expected = at_knots(curvatures).clip(0)
        if sample.clusters is None:
            seen = at_knots(slopes**2 / sample.counts)
        else:
            cells, cell = np.unique(sample.clusters * count + np.r_[[left], [left + 1]], return_inverse=True)
            totals = np.bincount(cell.ravel(), np.r_[slopes * (1 - right), slopes * right])
            seen = 1.5 * np.bincount(cells % count, totals**2, count)  # a knot's shares have squares 2/3 of their sum
        usual = max(sample.unit_weight, seen.sum() / expected.sum() if sample.robust else 0) * expected
        trust = expected / np.maximum(usual, seen / 2).clip(1e-300)
        shared = np.bincount(left, curvatures * right * (1 - right), count - 1)
        shared = shared.clip(0, np.minimum(expected[:-1], expected[1:]) / 4)
        own = expected - np.r_[shared, 0] - np.r_[0, shared]
        information = (np.diag(own) + np.diag(shared, 1) + np.diag(shared, -1)) * np.sqrt(np.outer(trust, trust))
        return cls(trust * at_knots(slopes) + information @ fitted, information)

    def beside(self, columns: np.ndarray, sd: float) -> "Evidence":
        """With any multiples of these columns added to the heights, under a normal prior."""
        pulls = self.information @ columns
        weights = np.linalg.solve(columns.T @ pulls + np.eye(columns.shape[1]) / sd**2, pulls.T)
        return Evidence(self.score - (self.score @ columns) @ weights, self.information - pulls @ weights)


class _Scan(NamedTuple):
    """What the data say of one more feature.

    Attributes:
        odds: The log Bayes factor for there being one.
        best: The likeliest among the `_features`.
        height: Its height.
        variance: The posterior mean of the bends' variance, without a feature.
    """

    odds: float
    best: int
    height: float
    variance: float

    @classmethod
    def of(cls, evidence: Evidence, bends: np.ndarray) -> Self:
        shapes = _features(len(bends))[0]
        strengths, axes = symmetric_eigen(bends.T @ evidence.information @ bends)
        bends = bends @ axes
        scores, pulls = evidence.score @ bends, shapes @ evidence.information
        variances = 1 / (strengths.clip(0) + _SDS[:, None] ** -2)
        logs = (np.log(variances / _SDS[:, None] ** 2) + scores**2 * variances).sum(axis=1) / 2
        logs += MAY_VANISH[0] * np.log(_SDS) - MAY_VANISH[1] * _SDS
        overlaps = (pulls @ bends).T
        score = shapes @ evidence.score - (variances * scores) @ overlaps
        precision = (np.einsum("ij,ij->i", pulls, shapes) - variances @ overlaps**2).clip(0) + _HEIGHT**-2
        joint = logs[:, None] + (score**2 / precision - np.log(precision * _HEIGHT**2)) / 2
        without, with_one = np.exp(logs - logs.max()), np.exp((joint - joint.max()).clip(-50))
        odds = np.log(with_one.mean(axis=1).sum() / without.sum()) + joint.max() - logs.max()
        best = int(with_one.sum(axis=0).argmax())
        height = np.average(score[:, best] / precision[:, best], weights=with_one[:, best])
        return cls(float(odds), best, float(height), float(np.average(_SDS**2, weights=without)))


@cache
def _features(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The heights of each at so many knots, with its centre and its width."""
    shapes, places = [], []
    for widths, shape in ((_PEAKS, lambda u: np.exp(-(u**2) / 2)), (_STEPS, ndtr)):
        for width in widths:
            centres = np.arange(0, count - 0.9, 1 if width > 1 else 0.5)
            shapes.append(shape((np.arange(count) - centres[:, None]) / width))
            places.append([centres, np.full(len(centres), width)])
    centres, widths = np.hstack(places)
    return np.vstack(shapes), centres, widths


def features_tried(knots: np.ndarray) -> int:
    return len(_features(len(knots))[0])


def _around(count: int, scan: _Scan) -> np.ndarray:
    """Columns for a feature, and for a rough curve that fades away from it, as its shape and place are uncertain."""
    shape, centre, width = (each[scan.best] for each in _features(count))
    knots, width = np.arange(count), max(width, 0.8)
    window = np.exp(-(((knots - centre) / (2 * width)) ** 2) / 2)
    apart = np.abs(knots - knots[:, None]) / width
    rough = window[:, None] * np.linalg.cholesky((1 + apart) * np.exp(-apart))
    return abs(scan.height) * np.column_stack([shape, _ROUGH * rough])


def _beside_a_line(evidence: Evidence, knots: np.ndarray) -> Evidence:
    return evidence.beside(np.vander((knots - knots.mean()) / knots.std(), 2), 100.0)


def shows_feature(evidence: Evidence, knots: np.ndarray, bends: np.ndarray) -> bool:
    """Whether the data clearly ask for more than these `bends`, which are heights at the knots."""
    free = _beside_a_line(evidence, knots)
    scan = _Scan.of(free, bends)
    if not scan.odds > np.log(_CLEAR):
        return False
    columns = np.hstack([100 * np.vander((knots - knots.mean()) / knots.std(), 2), scan.variance**0.5 * bends])
    wider = np.hstack([columns, _around(len(knots), scan)])
    before, after = (
        each @ np.linalg.solve(each.T @ evidence.information @ each + np.eye(each.shape[1]), evidence.score @ each)
        for each in (columns, wider)
    )
    return bool(np.average((after - before) ** 2, weights=np.diag(evidence.information)) > _LEAST_CHANGE**2)


def looser_prior(evidence: Evidence, knots: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Heights at the knots, whose coefficients are standard normal: for these `bends`, and for each feature."""
    found: list[np.ndarray] = []
    evidence = _beside_a_line(evidence, knots)
    scan = _Scan.of(evidence, bends)
    while len(found) < _MOST_FEATURES and scan.odds > (np.log(_CLEAR) if found else 0):
        found.append(_around(len(knots), scan))
        evidence = evidence.beside(found[-1], 1.0)
        scan = _Scan.of(evidence, bends)
    return np.hstack([scan.variance**0.5 * bends, *found])
