"""Brier's score under interval censoring, where some units' states at the time are unknown.

Such a unit counts as alive with the chance that the scored rows themselves give to units of like predicted risk. The
chance that the fit gives it would make the fit its own judge.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import ndtri

from jaxsurv.errors import DataError
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.smooths import natural_spline
from jaxsurv.parts import Parts
from jaxsurv.questions.held_out import shares_below
from jaxsurv.questions.horizons import Statistic
from jaxsurv.questions.scores import cumulative_hazards

_LEVELS = np.linspace(-3, 3, 61)  # of risk, as normal scores of its ranks
_PIECES = 60  # of age, within which the hazard is constant
_KNOTS = 5  # along the risk, and along the logarithm of age
_WIDE = 10  # the prior standard deviation of a log hazard; that of its second differences is 1
_INSTANT = 1e-6  # the relative width of the interval that stands for an exact time


def interval_briers(parts: Parts, sample: Sample, times: np.ndarray) -> list[Statistic]:
    """Those of the units that had entered by each time, each from its entry."""
    survivals = np.exp(-cumulative_hazards(parts, sample, times, None))
    risks = cumulative_hazards(parts, sample, times, sample.entry.min()) if sample.entry.any() else -survivals
    scores, seen = [], None
    for time, survival, risk in zip(times, survivals.T, risks.T, strict=True):
        has_entered = (sample.entry < time) | (sample.entry == 0)
        if not has_entered.any():
            raise DataError(f"No unit's state is known at {time:.6g}, so there is no Brier score there.")
        alive = 1.0 * (sample.upper > time * (1 + TIE))
        is_unknown = (alive > 0) & (sample.lower < time * (1 - TIE))
        if is_unknown.any():
            level = _level(risk, sample.weights)
            if seen is None or (level != seen.level).any():
                seen = _SeenHazard.of(sample, level)
            alive = np.where(is_unknown, seen.chance_alive(sample, time), alive)
        errors, total = alive * (1 - survival) ** 2 + (1 - alive) * survival**2, sample.weights @ has_entered
        mean = (sample.weights * has_entered) @ errors / total
        scores.append((mean, has_entered * (errors - mean) / total))
    return scores


def _level(risks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    scores = ndtri(shares_below(np.nan_to_num(risks), weights))
    return np.searchsorted((_LEVELS[1:] + _LEVELS[:-1]) / 2, scores)


class _SeenHazard(NamedTuple):
    """The hazard that the rows show. Its logarithm is a smooth surface over the level of risk and log age.

    Attributes:
        level: Each row's position in `_LEVELS`.
        edges: The ages at which the pieces meet.
        table: The cumulative hazard at each level and edge.
    """

    level: np.ndarray
    edges: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, sample: Sample, level: np.ndarray) -> "_SeenHazard":
        ends, weights = np.r_[sample.lower, sample.last], np.tile(sample.weights, 2)
        first, typical, last = np.quantile(ends, [0.02, 0.5, 0.98], weights=weights * (ends > 0), method="inverted_cdf")
        edges = np.r_[0, np.geomspace(first / 20, ends.max(), _PIECES)]
        second, identity = np.diff(np.eye(_KNOTS), 2, axis=0), np.eye(_KNOTS)
        by_age = natural_spline(np.linspace(np.log(first / 2), np.log(last), _KNOTS), identity, np.log(edges[1:]))
        by_level = natural_spline(np.linspace(-2, 2, _KNOTS), identity, _LEVELS)
        bends = np.vstack([np.kron(second, identity), np.kron(identity, second)])
        precision = bends.T @ bends + np.eye(_KNOTS**2) / _WIDE**2

        counts, failed = sample.weights * (sample.counts.sum() / sample.weights.sum()), sample.failed
        lower = np.where(sample.exact, sample.lower * (1 - _INSTANT), sample.lower)
        at_lower = _reading(level, edges, lower)
        outlived = counts @ (at_lower - _reading(level, edges, sample.entry))
        within = (_reading(level, edges, sample.last) - at_lower)[np.flatnonzero(failed)]

        def hazards(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """What each piece adds, and the table."""
            logs = by_level @ coef.reshape(_KNOTS, _KNOTS) @ by_age.T
            steps = np.exp(logs.clip(max=100)) * np.diff(edges) / typical
            return steps, np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))).ravel()

        def objective(coef: np.ndarray) -> tuple[float, np.ndarray]:
            steps, table = hazards(coef)
            spans = (within @ table).clip(1e-100, 700)
            value = outlived @ table - counts[failed] @ np.log(-np.expm1(-spans))
            by_table = (outlived - (counts[failed] / np.expm1(spans)) @ within).reshape(len(_LEVELS), -1)
            by_logs = steps * by_table[:, :0:-1].cumsum(axis=1)[:, ::-1]
            gradient = (by_level.T @ by_logs @ by_age).ravel() + precision @ coef
            return (value + coef @ precision @ coef / 2) / counts.sum(), gradient / counts.sum()

        coef = optimize.minimize(objective, np.zeros(_KNOTS**2), jac=True, options={"gtol": 1e-7}).x
        return cls(level, edges, hazards(coef)[1])

    def chance_alive(self, sample: Sample, time: float) -> np.ndarray:
        """For each row whose two ends lie around the time."""
        lower, now, upper = (
            _reading(self.level, self.edges, ages) @ self.table
            for ages in (sample.lower, np.clip(time, sample.lower, sample.upper), sample.last)
        )
        upper = np.where(sample.failed, upper, np.inf)
        return np.exp(lower - now) * np.expm1(now - upper) / np.expm1(lower - upper).clip(max=-1e-300)


def _reading(level: np.ndarray, edges: np.ndarray, ages: np.ndarray) -> sparse.csr_array:
    """The matrix that reads each row's cumulative hazard at its age off a table. The last piece goes on."""
    piece = np.searchsorted(edges[1:-1], ages)
    share, place = (ages - edges[piece]) / np.diff(edges)[piece], level * len(edges) + piece
    rows = np.tile(np.arange(len(ages)), 2)
    shape = len(ages), len(_LEVELS) * len(edges)
    return sparse.csr_array((np.r_[1 - share, share], (rows, np.r_[place, place + 1])), shape)
