"""The bootstrap's limits among few or heavy clusters.

Replicates stay between the clusters' own curves, so they cannot show how far off all of those may be. The limits also
hold those that a step curve would get: Student's, from the clusters' enlarged influence. What one cluster
alone shows has the limits of independent units.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.fit.leverage import Leverage, leverage_of_curves
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.crossings import first_crossings
from jaxsurv.limits.general import Refit, Resampled
from jaxsurv.limits.linearized import Jumps, Linearized
from jaxsurv.limits.monotone import level_of_each
from jaxsurv.limits.rare import widest
from jaxsurv.runtime.tasks import members

_NUDGE = 0.1  # of a cluster's weight: far more than the refits' tolerance
_LINEAR_FROM = 2.0  # see `bands.on_log_scale`; a smoothed hazard can all but vanish


class Leveraged(Resampled):
    """Without clusters that `find_leverage` calls heavy, it is the plain bootstrap."""

    def __init__(
        self, sample: Sample, estimate: np.ndarray, refit: Refit, find_leverage: Callable[[], tuple[Leverage, ...]]
    ) -> None:
        super().__init__(sample, estimate, refit)
        self._find_leverage = find_leverage

    @classmethod
    def of_curves(cls, sample: Sample, estimate: np.ndarray, refit: Refit, grids: Sequence[np.ndarray]) -> Self:
        """For an estimate that begins with each group's values on its grid."""
        sizes = list(map(len, grids))
        return cls(sample, estimate, refit, lambda: leverage_of_curves(sample, estimate, members(sample), sizes))

    @cached_property
    def leverage(self) -> tuple[Leverage, ...]:
        return () if self.sample.clusters is None else self._find_leverage()

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band = super().limits(target, level, simultaneous)
        for rows, linear, (some,) in self._linearized(target):
            if any(each.has_lone_cluster for each in linear.leverage()):
                band[:, rows] = widest(band[:, rows], self._unclustered.limits(some, level, simultaneous))
            if some.query and some.query.what == "quantile":
                band[:, rows] = widest(band[:, rows], _of_quantiles(linear, some, level, simultaneous))
            elif some.is_smooth:
                band[:, rows] = widest(band[:, rows], linear.limits(some, level, simultaneous))
        return band

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        table = super().difference(a, b, scale, level, simultaneous)
        for rows, linear, (one, other) in self._linearized(a, b):
            if any(each.has_lone_cluster for each in linear.leverage()):
                table[:, rows] = widest(
                    table[:, rows], self._unclustered.difference(one, other, scale, level, simultaneous)
                )
            if one.is_smooth:
                with np.errstate(all="ignore"):
                    table[:, rows] = widest(table[:, rows], linear.difference(one, other, scale, level, simultaneous))
        return table

    def _linearized(self, *targets: Target) -> Iterator[tuple[slice, Linearized, Sequence[Target]]]:
        """For the rows that rest on heavy clusters: their limits by the influence, and their part of the targets."""
        if self.leverage:
            yield slice(None), self._whole, targets

    @cached_property
    def _unclustered(self) -> Resampled:
        return Resampled(replace(self.sample, clusters=None), self.estimate, self.refit)

    @cached_property
    def _whole(self) -> Linearized:
        return self._with(self.leverage)

    def _with(self, leverage: tuple[Leverage, ...]) -> Linearized:
        centre = self.refit(self.sample.weights[None])[0]  # the replicates may be smoothed less than the estimate
        no_jumps = partial(Jumps, *np.zeros((3, 0), int))
        return Linearized(centre, no_jumps, self, linear_from=_LINEAR_FROM, leverage=lambda: leverage, nudge=_NUDGE)


class LeveragedNearby(Leveraged):
    """For a kernel, under which other clusters are heavy at each point. `near` takes some encoded rows."""

    def __init__(self, sample: Sample, refit: Refit, near: Callable[[np.ndarray], tuple[Leverage, ...]]) -> None:
        super().__init__(sample, sample.weights, refit, lambda: near(sample.x[:0]))
        self._near = near

    def _linearized(self, *targets: Target) -> Iterator[tuple[slice, Linearized, Sequence[Target]]]:
        queries = [target.plain for target in targets if target.plain]
        if self.sample.clusters is None or len(queries) < len(targets):
            yield from super()._linearized(*targets)
            return
        for row in range(len(queries[0].x)):
            rows = slice(row, row + 1)
            if leverage := self._near(np.vstack([query.x[rows] for query in queries])):
                yield rows, self._with(leverage), [_part(target, rows) for target in targets]


def _part(target: Target, rows: slice) -> Target:
    query = target.query
    assert query
    points = query.points[rows] if query.points.ndim > 1 else query.points
    return target.asking(points=points, x=query.x[rows], given=query.given[rows], labels=query.labels[rows])


def _of_quantiles(linear: Linearized, target: Target, level: float, simultaneous: bool) -> np.ndarray:
    """Where the limits of the curve reach them."""
    query, family = target.query, target.family
    assert query and family

    def limits_of(some: Query) -> np.ndarray:
        return linear.limits(family.target(some), level_of_each(query, level, simultaneous), False)[1:]

    crossings = first_crossings(
        limits_of, linear.resampled.sample.study, replace(query, what="incidence"), query.points
    )
    return np.concatenate([target.values(linear.estimate[None]), crossings])
