"""Limits for a smooth model: the delta method where a prediction is nearly linear, and else draws."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import chdtrc, exprel

from jaxsurv import caps
from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import AREAS, Query
from jaxsurv.curves.smooth import FAR, first_reaching, searching
from jaxsurv.fit.leverage import Leverage
from jaxsurv.formula.sample import StudyFacts
from jaxsurv.limits import bands
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.draws import Follower
from jaxsurv.limits.floor import hazard_without_events
from jaxsurv.limits.general import NORMAL_DRAWS, delta_limits, df_along, generator, loadings_along
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.monotone import CURVE_QUANTITIES, level_of_each, monotone_limits, some_event_ages, tightened

_SPREAD_AGES = 32
_PAST = np.exp(np.geomspace(0.03, 14, 32))  # times the last age
_CHANCE = 1.2  # the ratio by which a percentile of the draws may miss a wide limit of a cumulative hazard
_WIDE = 2.0  # the ratio of a cumulative hazard to its lower limit, from which the draws may know better
_SLIGHT = 2e-3  # the share of a mean that the delta method may take from survivals below 0


@dataclass(frozen=True)
class Normal:
    """An estimate with normal errors. Derivatives are central differences along the columns of their root.

    Attributes:
        estimate: The centre.
        root: Gives L, with L Lᵀ the covariance.
        displace: Turns normal changes of the estimate, one in each row, into draws.
        study: Gives the ages at which limits are compared.
        linear_from: See `bands.on_log_scale`.
        df: The degrees of freedom of the covariance. Limits are Student's where they are finite.
        is_rigid: Whether the model's shape is so fixed that a quantile's own normal limits are in order. Even then they
            cannot tell that a curve might level off before it reaches the quantile's share.
        is_curved: Whether the limits of curves and quantiles keep close to the draws' percentiles. Past the data a
            flexible model's lower limit of risk does so anyway, since its error there outgrows any normal limit.
        has_cautious_draws: Whether those percentiles are too low before the first events, as a spline's are.
        inverts_curves: Whether even a rigid model's quantiles have the limits at which its curves' limits reach them.
        leverage: That of heavy clusters, which leave some functions fewer degrees of freedom.
    """

    estimate: np.ndarray
    root: Callable[[], np.ndarray]
    displace: Callable[[np.ndarray], np.ndarray]
    study: StudyFacts
    linear_from: float = np.inf
    df: float = np.inf
    is_rigid: bool = False
    is_curved: bool = False
    leverage: tuple[Leverage, ...] = ()
    has_cautious_draws: bool = False
    inverts_curves: bool = False

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        linear_from: float = np.inf,
        is_rigid: bool = False,
        valid: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Self:
        """With draws that follow the likelihood. `valid` replaces the model's way from changes to valid parameters."""
        follower = Follower(likelihood, valid or likelihood.fitted.displace)
        estimate, study = likelihood.optimum.estimate, likelihood.sample.study
        df, is_curved = likelihood.df, follower.outruns_delta
        is_cautious = is_curved and not (is_rigid or follower.is_mixture)
        options = linear_from, df, is_rigid, is_curved, likelihood.optimum.leverage, is_cautious
        return cls(estimate, lambda: likelihood.root, follower.draws, study, *options)

    def df_of(self, target: Target) -> np.ndarray | float:
        return df_along(self.leverage, self.estimate, target, self.df)

    def loadings(self, target: Target) -> np.ndarray:
        """How the target moves along each column of the root, shape (columns, rows, points)."""
        return loadings_along(self.root().T, self.estimate, target)

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        query = target.query
        if query is None or query.what in ("hazard", "density"):
            return delta_limits(self, target, level, simultaneous)
        if query.what == "quantile":
            return self._of_quantiles(target, query, level, simultaneous)
        if query.what in CURVE_QUANTITIES:
            return self._of_curves(target, query, level, simultaneous)
        mean = self._of_means(target, query, level, simultaneous)
        return mean if query.what == "mean" else bands.mapped(lambda lived: np.maximum(query.points - lived, 0), mean)

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        return bands.from_ellipse(self, a, b, scale, level, simultaneous)

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        is_usual = caps.require_count("seed", seed, 0, 2**32 - 1) == 0 and count == NORMAL_DRAWS
        return self._usual_draws if is_usual else self._draws(seed, count)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        size = 2 * self.root().shape[1]
        if query is None or query.what in AREAS:
            return size
        size *= 1 + len(self._grid) // (2 * query.points.size + 1)
        is_past = query.what == "quantile" or query.points.max(initial=0) > self.study.last_age
        return max(size, NORMAL_DRAWS) if self.is_curved or (is_past and not self.is_rigid) else size

    @cached_property
    def _usual_draws(self) -> np.ndarray:
        return self._draws(0, NORMAL_DRAWS)

    def _draws(self, seed: int, count: int) -> np.ndarray:
        root, rng = self.root(), generator(seed)
        changes = rng.standard_normal((count, root.shape[1])) @ root.T
        if np.isfinite(self.df):
            squares = rng.chisquare(self.df, (count, 1))
            changes /= np.sqrt(squares / self.df)
            for model in self.leverage:
                turned, factors = model.tails(chdtrc(self.df, squares[:, 0]), self.df)
                axes = turned @ model.directions(len(self.estimate))
                changes += ((factors * np.sqrt(squares / self.df) - 1) * (changes @ np.linalg.pinv(axes))) @ axes
        return self.displace(changes)

    @cached_property
    def _grid(self) -> np.ndarray:
        events = some_event_ages(self.study)
        return np.unique(np.r_[events, np.geomspace(events[0] / 30, 30 * self.study.last_age, _SPREAD_AGES)])

    def _of_curves(self, target: Target, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        estimate = target.inner.values(self.estimate[None])

        def limits_of(some: Query) -> np.ndarray:
            asked = target.asking(points=some.points, x=some.x, given=some.given, labels=some.labels)
            return self._of_hazards(asked.inner, level, simultaneous)

        band = np.concatenate([estimate, monotone_limits(limits_of, query, None if simultaneous else self._grid)])
        is_lost = (band[0] > _WIDE * band[1]) & (query.points > self.study.last_age) & (not self.is_rigid)
        if self.is_curved or is_lost.any():
            percentiles = np.concatenate(bands.from_draws(target.inner.values(self.draws(0)), level, simultaneous))
            least, most = percentiles / _CHANCE, percentiles * _CHANCE
            if self.is_curved:
                band = _kept_between(band, least, np.stack([most[0], np.maximum(most[1], self._unseen(level))]))
            else:
                band[1] = np.where(is_lost, np.clip(least[0], band[1], band[0] / _WIDE), band[1])
        return bands.mapped(target.through[1], band) if target.through else band

    def _unseen(self, level: float) -> float:
        """The cumulative hazard below which the data say nothing against a flexible model's upper limit.

        That is the bound for no events where its draws are too low, and else about one event among all the units.
        """
        if self.is_rigid:
            return 0.0
        return hazard_without_events(self.study.units, level) / (1 if self.has_cautious_draws else 4)

    def _of_hazards(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        """Those of cumulative hazards. An upper one grows linearly only where it is high enough for data to object."""
        estimate, lower, upper = delta_limits(self, target, level, simultaneous)
        with np.errstate(all="ignore"):
            symmetric = np.minimum(estimate**2 / lower, self._unseen(level))
        return np.stack([lower, np.where(symmetric > upper, symmetric, upper)])

    def _of_quantiles(self, target: Target, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """The ages at which the limits of `_of_curves` reach each share."""
        band = self._linear_quantiles(target, query, level, simultaneous)

        @np.errstate(divide="ignore")
        def reaching(estimates: np.ndarray, factor: float) -> np.ndarray:
            """The ages at which they reach this multiple of the quantiles' cumulative hazards."""
            return target.asking(points=-np.expm1(factor * np.log1p(-query.points))).values(estimates)

        def percentiles(factor: float) -> np.ndarray:
            ages = reaching(self.draws(0), factor)
            return np.concatenate(bands.from_draws(ages, level_of_each(query, level, simultaneous), False))

        if self.is_curved:
            least = percentiles(1 / _CHANCE)
            least[0][:, query.points < -np.expm1(-self._unseen(level))] = 0
            return _kept_between(band, least, percentiles(_CHANCE))
        if not self.is_rigid and (band[2] > self.study.last_age).any():
            with searching():
                lost_from = np.maximum(reaching(self.estimate[None], _WIDE)[0], self.study.last_age)
                if (band[2] > lost_from).any():
                    band[2] = np.fmin(band[2], np.maximum(percentiles(_CHANCE)[1], lost_from))
        return band

    @searching()
    def _linear_quantiles(self, target: Target, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        centre = self.estimate[None]
        is_linear = self.is_rigid and not self.inverts_curves
        if is_linear and np.isfinite(target.asking(points=np.array([1 - 1e-9])).values(centre)).all():
            return delta_limits(self, target, level, simultaneous)
        level = level_of_each(query, level, simultaneous)

        def band(ages: np.ndarray) -> np.ndarray:
            return self._of_hazards(target.asking(what="incidence", points=ages).inner, level, False)

        def both(ages: np.ndarray) -> np.ndarray:
            """The upper limit at the first half of the ages, and the lower one at the second."""
            lower, upper = np.split(band(np.hstack(list(ages))), 2, axis=2)[::-1]
            return np.stack([upper[1], lower[0]])

        grid = np.r_[self._grid[0] / FAR[:2:-1], self._grid, self._grid[-1] * FAR[:-1]]
        with np.errstate(divide="ignore"):
            goals = -np.log1p(-query.points)[None, None]
        ages = np.maximum(grid, query.given[:, None])[None]
        lower, upper = first_reaching(both, goals, ages, tightened(grid, band(grid))[::-1], 1e-8)
        estimate = target.values(centre)[0]
        lower = np.where(lower <= ages[0, :, :1], query.given[:, None], lower)
        return np.stack(
            [estimate, np.minimum(lower, estimate), np.where(goals[0] > 0, np.maximum(upper, estimate), estimate)]
        )

    def _of_means(self, target: Target, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """The delta method up to the age at which it fails. From there the limits rise as the draws' percentiles do."""
        last = self.study.last_age
        ages = np.r_[self._grid[self._grid < last][::2], last, last * _PAST]
        ages = ages[: np.searchsorted(ages, query.points.max()) + 2]
        linear_to = self._linear_to(target, query, ages, level)
        band = delta_limits(
            self, target.asking(what="mean", points=np.minimum(query.points, linear_to)), level, simultaneous
        )
        rows = np.flatnonzero(linear_to < query.points.max())
        if len(rows):
            band[0] = target.asking(what="mean").values(self.estimate[None])[0]
        for block in caps.blocks(len(rows), 8 * NORMAL_DRAWS * (len(ages) + len(query.points))):
            some, start = query.take(rows[block]), linear_to[rows[block]]
            hazards = target.asking(what="incidence", points=ages, x=some.x, given=some.given, labels=some.labels)
            horizons = np.hstack([start, np.maximum(query.points, start)])
            areas = _areas(np.maximum(ages, some.given[:, None]), hazards.inner.values(self.draws(0)), horizons)
            percentiles = np.concatenate(bands.from_draws(areas, level, simultaneous))
            band[1:, rows[block]] += percentiles[..., 1:] - percentiles[..., :1]
        order = np.argsort(query.points, kind="stable")
        band[1:, :, order] = np.maximum.accumulate(band[1:, :, order], axis=2)
        return np.stack([band[0], np.minimum(band[1], band[0]), np.maximum(band[2], band[0])])

    @searching()
    def _linear_to(self, target: Target, query: Query, ages: np.ndarray, level: float) -> np.ndarray:
        """For each row, one of the ages; or infinity if the delta method holds at all of them.

        To that method a survival's limits are its estimate times 1 ± the margin of the cumulative hazard. Where the
        margin exceeds 1, the lower one is negative, and so the mean's lower limit falls. It fails too where a
        flexible hazard past the data is so loose that its limits are lopsided. Where a rigid model's curves keep to
        the draws, it fails from the start.
        """
        if self.is_curved and self.is_rigid:
            return np.maximum(ages[0], query.given[:, None])
        hazards = target.asking(what="incidence", points=ages).inner
        critical = bands.widened(bands.normal_critical(level), self.df_of(hazards))
        ages = np.maximum(ages, query.given[:, None])
        with np.errstate(all="ignore"):
            risks = hazards.values(self.estimate[None])[0]
            slices = np.exp(-risks) * np.gradient(ages, axis=1)
            margins = critical * np.linalg.norm(self.loadings(hazards), axis=0)
            is_skewed = (ages > self.study.last_age) & (_WIDE * margins > risks) & (not self.is_rigid)
            below = np.where(slices > 0, slices * np.maximum(margins - 1, is_skewed), 0)
        has_failed = ~(below.clip(0).cumsum(axis=1) <= _SLIGHT * slices.cumsum(axis=1))
        before = np.take_along_axis(ages, (has_failed.argmax(axis=1, keepdims=True) - 1).clip(0), axis=1)
        return np.where(has_failed.any(axis=1, keepdims=True), before, np.inf)


def _kept_between(band: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """A band whose two limits are moved to the draws' percentiles, as far as they differ by more than chance."""
    lower, upper = np.fmin(np.fmax(band[1:], least), most)
    return np.stack([band[0], np.minimum(lower, band[0]), np.maximum(upper, band[0])])


@np.errstate(all="ignore")
def _areas(ages: np.ndarray, hazards: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """The areas under survivals from each row's first age to its horizons, shape (draws, rows, horizons).

    The cumulative `hazards` are known at the `ages`. Between those, and after the last, survival is a power of age.
    """
    logs = np.log(ages)
    widths = np.diff(logs)
    heights = logs - np.fmax.accumulate(np.fmin(hazards, 1e6), axis=2)
    powers = np.where(widths > 0, np.diff(heights) / widths, 0)
    slices = np.exp(heights[..., :-1]) * widths * exprel(powers * widths)
    piece = ((ages[:, None] <= horizons[..., None]).sum(axis=2) - 1).clip(0, widths.shape[1] - 1)
    so_far, height, power = (
        np.take_along_axis(each, piece[None], 2) for each in (slices.cumsum(2) - slices, heights, powers)
    )
    width = np.log(horizons) - np.take_along_axis(logs, piece, axis=1)
    more = np.where(np.isinf(width), np.where(power < 0, -1 / power, np.inf), width * exprel(power * width))
    return so_far + np.where(height > -1e3, np.exp(height) * more, 0)
