"""Limits for a step estimate from its standard errors: by a formula, or by the delta method over its jumps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from jaxsurv import caps
from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.fit.leverage import Leverage
from jaxsurv.fit.variance import cluster_df
from jaxsurv.formula.sample import Sample, require_rows
from jaxsurv.limits import bands
from jaxsurv.limits.bands import Scale, from_ellipse
from jaxsurv.limits.general import (
    BAND_DRAWS,
    NORMAL_DRAWS,
    Resampled,
    Uncertainty,
    delta_limits,
    df_along,
    loadings_along,
)

_RUNS = 64  # into which each curve's jumps are gathered
_MOST_CLUSTERS = 1000  # beyond this many, clusters are dealt into this many groups
_AT_ONCE = 32
_MOST_AGES = 1000


@dataclass(frozen=True)
class Jumps:
    """Uncorrelated errors of an estimate's jumps, and those errors that move many entries together.

    Attributes:
        times: The age of each entry of the estimate. It rises along each curve.
        variances: Each entry's own variance.
        curves: The curve that each entry belongs to.
        shared: A row for each independent error of the other kind, such as a regression's coefficients make.
        is_lone: Whether all rows of each entry's curve lie in one cluster, if their influence does not show it.
    """

    times: np.ndarray
    variances: np.ndarray
    curves: np.ndarray
    shared: np.ndarray | None = None
    is_lone: np.ndarray | None = None

    def directions(self, ages: np.ndarray) -> Iterator[np.ndarray]:
        """Blocks of rows whose outer products add up to the covariance, for a target that reads these ages.

        Neighbouring jumps move a target almost alike, so a run of them shares one direction. Runs end at the
        ages, which makes a survival's variance exact, and an area's is right to about a part in 10,000.
        """
        if self.shared is not None and len(self.shared):
            yield self.shared
        new_curve = np.diff(self.curves, prepend=-1) != 0
        first, curve = np.flatnonzero(new_curve), np.cumsum(new_curve) - 1
        share = (np.arange(len(curve)) - first[curve]) * _RUNS // np.bincount(curve)[curve]
        ages = np.unique(ages)
        span = np.searchsorted(ages[:: 1 + len(ages) // _MOST_AGES], self.times * (1 - 1e-9))
        run = np.cumsum(new_curve | (np.diff(share, prepend=0) != 0) | (np.diff(span, prepend=0) != 0)) - 1
        totals = np.bincount(run, self.variances)
        step = self.variances / np.sqrt(np.where(totals > 0, totals, 1))[run]
        used = np.flatnonzero(totals > 0)
        for start in range(0, len(used), _AT_ONCE):
            yield (run == used[start : start + _AT_ONCE, None]) * step


@dataclass(frozen=True)
class Linearized:
    """Normal limits for smooth targets. The bootstrap serves the others, sampling weights, and draws.

    Attributes:
        estimate: The fit's.
        jumps: Gives the errors when units are independent. Those of clusters come from refitting.
        bootstrap: That of the rows, if the fit has them. If it has not, the `jumps` are all that there is.
        coefficients: Serves the targets that read no age, and so only a regression's coefficients.
        influence: Gives the estimate's derivatives by the weights of each of some sets of rows, without refitting.
        hazard_errors: A formula for the standard errors of a query's cumulative hazard, shape (1, rows, times).
        leverage: Gives that of heavy clusters in each regression, whose axes move all of the estimate.
        jumps_df: The degrees of freedom of the `jumps`, if they stand for clusters whose rows are gone.
        nudge: The share of a cluster's weight that a refit takes away to find its influence.
    """

    estimate: np.ndarray
    jumps: Callable[[], Jumps]
    bootstrap: Resampled | None
    coefficients: Uncertainty | None = None
    influence: Callable[[np.ndarray, int], np.ndarray] | None = None
    hazard_errors: Callable[[Query], np.ndarray] | None = None
    linear_from: float = np.inf
    leverage: Callable[[], tuple[Leverage, ...]] = tuple
    jumps_df: float = np.inf
    nudge: float = 1e-3

    @property
    def resampled(self) -> Resampled:
        return require_rows(self.bootstrap)

    @property
    def df(self) -> float:
        if not self._is_clustered:
            return self.jumps_df
        return min(cluster_df(self.resampled.sample), max(len(self._influence) - 1, 1))

    @property
    def between_clusters(self) -> np.ndarray | None:
        """Rows whose outer products add up to the covariance, if it is from the clusters' influence."""
        return self._influence if self._is_clustered and self._has_influence else None

    @cached_property
    def within_clusters(self) -> Jumps:
        """The further errors of curves that lie in one cluster, which has no influence on them: independent units'."""
        jumps, sample = self._jumps, self.resampled.sample
        variances = jumps.variances * sample.weights.sum() / sample.counts.sum()
        if (is_lone := jumps.is_lone) is None:
            squares = (self._influence[:, : len(variances)] ** 2).sum(axis=0)
            is_lone = (np.bincount(jumps.curves, squares) < 1e-12 * np.bincount(jumps.curves, variances))[jumps.curves]
        return replace(jumps, variances=np.where(is_lone, variances, 0), shared=None)

    def df_of(self, target: Target) -> np.ndarray | float:
        return df_along(self._leverage, self.estimate, target, self.df)

    def serves(self, target: Target) -> bool:
        if not target.is_smooth:
            return False
        if self._is_clustered:
            return self._has_influence
        return self.bootstrap is None or not self.bootstrap.sample.robust

    def loadings(self, target: Target) -> np.ndarray:
        blocks: Iterable[np.ndarray]
        if self._is_clustered:
            blocks = (self._influence[i : i + _AT_ONCE] for i in range(0, len(self._influence), _AT_ONCE))
            if self.within_clusters.variances.any():
                blocks = chain(blocks, self.within_clusters.directions(target.ages))
        else:
            blocks = self._jumps.directions(target.ages)
        loadings = [loadings_along(block, self.estimate, target) for block in blocks]
        if not loadings:  # nothing varies
            return loadings_along(np.zeros((1, len(self.estimate))), self.estimate, target)
        return np.concatenate(loadings)

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        if self.hazard_errors and target.plain and self._has_formula(target.plain):
            estimate, errors = target.inner.values(self.estimate[None]), self.hazard_errors(target.plain)
            critical = bands.normal_critical(level)
            if simultaneous:
                critical = bands.critical_from_draws(target.inner.values(self.draws(0)), estimate, errors, level)
            band = bands.on_log_scale(estimate, critical * errors, np.inf)
            return bands.mapped(target.through[1], band) if target.through else band
        if self.serves(target):
            return delta_limits(self, target, level, simultaneous)
        return self.resampled.limits(target, level, simultaneous)

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        if self.coefficients and not len(a.ages):
            return self.coefficients.difference(a, b, scale, level, simultaneous)
        if self.serves(a):
            return from_ellipse(self, a, b, scale, level, simultaneous)
        return self.resampled.difference(a, b, scale, level, simultaneous)

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self.resampled.draws(seed)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return 1 if query is not None and self._has_formula(query) and not simultaneous else BAND_DRAWS

    def _has_formula(self, query: Query) -> bool:
        is_curve = query.what in ("survival", "incidence", "cumulative_hazard")
        return is_curve and self.hazard_errors is not None and not self.resampled.sample.robust

    @property
    def _is_clustered(self) -> bool:
        return self.bootstrap is not None and self.bootstrap.sample.clusters is not None

    @cached_property
    def _has_influence(self) -> bool:
        """A refit under a penalty adds the prior's share as noise, which a small nudge would magnify."""
        refit, weights = self.resampled.refit, self.resampled.sample.weights
        return bool(self.influence) or np.allclose(refit(weights[None])[0], self.estimate, 1e-5, 1e-7)

    @cached_property
    def _leverage(self) -> tuple[Leverage, ...]:
        return self.leverage()

    @cached_property
    def _jumps(self) -> Jumps:
        return self.jumps()

    @cached_property
    def _influence(self) -> np.ndarray:
        """How the estimate follows each cluster's weight: the infinitesimal jackknife."""
        sample, refit = self.resampled.sample, self.resampled.refit
        assert sample.clusters is not None
        clusters = sample.clusters.max() + 1
        count = min(clusters, _MOST_CLUSTERS, max(200, 5 * caps.BLOCK // max(len(self.estimate), 1)))
        caps.require_cells(count * len(self.estimate), "The clusters' influence", "Round the times.")
        group = (np.random.default_rng(0).permutation(clusters) % count)[sample.clusters]
        if self.influence:
            return clusters_influence(self.influence(group, count), sample, group, self._leverage)
        nudged = [
            refit(sample.weights * (1 - self.nudge * (group == np.arange(block.start, block.stop)[:, None])))
            for block in caps.blocks(count, len(group))
        ]
        with np.errstate(invalid="ignore"):
            changes = np.where(np.isinf(self.estimate), 0, self.estimate - np.concatenate(nudged)) / self.nudge
        return clusters_influence(changes, sample, group, self._leverage)


def clusters_influence(
    changes: np.ndarray, sample: Sample, group: np.ndarray, leverage: tuple[Leverage, ...]
) -> np.ndarray:
    """An estimate's derivatives by the weight of each `group` of rows, enlarged as the sandwich's scores are."""
    count = group.max() + 1
    enlarged = changes * np.sqrt(count / max(count - 1, 1))
    for model in leverage:
        sets = np.zeros(int(cluster_df(sample)) + 1, int)
        sets[sample.clusters] = group
        is_moved = model.directions(changes.shape[1]).any(axis=0)
        enlarged[:count, is_moved] = model.enlarged(changes[:count], sets)[:, is_moved]
    return enlarged
