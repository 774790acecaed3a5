"""Rubin's rules for the curves and tests of fits to imputed data, and the quantiles of the pooled curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtri, expit, fdtrc, logit, logsumexp, ndtri, stdtr, stdtrit

from jaxsurv import caps
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import FAR, Curves, first_reaching, searching
from jaxsurv.formula.response import TIE
from jaxsurv.limits.bands import mapped, normal_critical
from jaxsurv.limits.monotone import tightened
from jaxsurv.limits.normal import Normal
from jaxsurv.parts import Parts

_ALIKE = 1.5  # the greatest ratio of two fits' standard errors at which Rubin's rules take them as they are
_GRID = 32  # ages within the data from which a search starts
_BAND_CELLS = 32  # quantiles whose limits are searched together, each row being asked about the ages of all


class Scale(NamedTuple):
    """The way to where a quantity is pooled and back, and the mean that serves at that scale's ends."""

    there: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray], np.ndarray] = lambda each: each.mean(axis=0)


PLAIN, LOG, LOGIT = Scale(np.asarray, np.asarray), Scale(np.log, np.exp), Scale(logit, expit)
_HAZARD = Scale(np.log, np.exp, lambda each: np.abs(logsumexp(-each, axis=0) - np.log(len(each))))
SCALES = {
    "survival": Scale(lambda p: np.log(-np.log(p)), lambda z: np.exp(-np.exp(z))),
    "incidence": Scale(lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z))),
    "cumulative_hazard": _HAZARD,
}


def pool_estimates(each: np.ndarray, scale: Scale) -> np.ndarray:
    """From each fit's estimates, along the first axis."""
    with np.errstate(all="ignore"):
        centre = scale.there(each).mean(axis=0)
        return np.where(np.isfinite(centre), scale.back(centre), scale.mean(each))


def pool_limits(each: np.ndarray, level: float, scale: Scale) -> np.ndarray:
    """From each fit's estimate and limits to the pooled ones. The two sides keep their own widths.

    Where an estimate is at the end of its scale, as before the first event, the fits' widest limits serve.
    """
    with np.errstate(all="ignore"):
        centre, (lower, upper) = _rubin(each, level, scale)
        pooled = mapped(scale.back, np.stack([centre, centre - lower, centre + upper]))
        widest = [scale.mean(each[:, 0]), each[:, 1].min(axis=0), each[:, 2].max(axis=0)]
    return np.where(np.isfinite(centre), pooled, widest)


def _rubin(each: np.ndarray, level: float, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """On the scale, the pooled estimate, and how far below and above it the limits lie."""
    count, margins = len(each), []
    estimates, *ends = mapped(scale.there, each.swapaxes(0, 1))
    for side, limits in zip((-1, 1), ends, strict=True):
        centres = _centres(estimates, limits, side)
        between = centres.var(axis=0, ddof=1) * (1 + 1 / count)
        total = (((limits - centres) / normal_critical(level)) ** 2).mean(axis=0) + between
        df = (count - 1) / np.where(total > 0, between / total, 0).clip(1e-6) ** 2
        margins.append(side * (centres - estimates).mean(axis=0) - stdtrit(df, (1 - level) / 2) * np.sqrt(total))
    return estimates.mean(axis=0), np.stack(margins)


def _centres(estimates: np.ndarray, limits: np.ndarray, side: np.ndarray | int) -> np.ndarray:
    """The fits' estimates, as they bear on the pooled limit below (-1) or above (1).

    Rubin's rules take the fits to be normal, and about equally precise. One with few events or none may have a sharp
    limit and an estimate that lies anywhere far from it, which is no variance between the imputations. Such a fit keeps
    its limit, and its estimate is drawn towards that of the most precise fit until their widths are alike.
    """
    widths = np.abs(limits - estimates)
    best = np.take_along_axis(side * estimates, widths.argmin(axis=0)[None], axis=0)
    drawn = np.minimum(side * limits - _ALIKE * widths.min(axis=0), best)
    return side * np.fmax(side * estimates, np.where(np.isfinite(estimates), drawn, np.nan))


def aligned(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """The rows that all of them have."""
    shared = [name for name in tables[0].index if all(name in table.index for table in tables)]
    return [table.loc[shared] for table in tables]


def pool_tables(tables: list[pd.DataFrame], level: float, scale: Scale) -> pd.DataFrame:
    """Their columns are an estimate and its two limits."""
    pooled = pool_limits(np.array([table.T for table in tables]), level, scale)
    return pd.DataFrame(pooled.T, tables[0].index, tables[0].columns)


def pool_contrasts(each: np.ndarray, level: float, scale: Scale, estimate: np.ndarray | None) -> np.ndarray:
    """From each fit's estimate and limits to the pooled ones.

    They are centred on any `estimate`, the contrast of the pooled predictions.
    """
    with np.errstate(all="ignore"):
        centre, (lower, upper) = _rubin(each, level, scale)
        is_regular = np.isfinite(centre) & (lower > 0) & (upper > 0)
        if estimate is not None:
            centre = np.where(np.isfinite(scale.there(estimate)), scale.there(estimate), centre)
        pooled = scale.back(np.stack([centre, centre - lower, centre + upper]))
    return np.where(is_regular, pooled, pool_limits(each, level, scale))


def within_bands(pooled: np.ndarray, each: np.ndarray, extremes: Callable[[], np.ndarray], scale: Scale) -> np.ndarray:
    """A `pooled` contrast that goes no further than `each` fit's own, or the `extremes` of the two pooled bands.

    Rubin's rules spread it alike to both sides, even where a prediction is near the end of its range. Whether the
    limits leave out no effect is still for those rules to say, as the p-value is.
    """
    estimate, lower, upper = pooled
    least, most = each[:, 1].min(axis=0), each[:, 2].max(axis=0)
    if not ((lower < least) | (upper > most)).any():
        return pooled
    ends = extremes()
    least, most = np.minimum(least, ends[0]), np.maximum(most, ends[1])
    none = scale.back(np.zeros(1))
    lower = np.where((lower < least) & ((lower > none) | (least < none)), least, lower)
    upper = np.where((upper > most) & ((upper < none) | (most > none)), most, upper)
    return np.stack([estimate, lower, upper])


def pool_contrast_tests(each: np.ndarray, scale: Scale, estimate: np.ndarray) -> np.ndarray:
    """The p-value of a pooled `estimate`, from each fit's estimate, 95% limits and p-value.

    The limits nearer to 0 say how the fits' variances compare. Their size is that at which they give the fits' own
    p-values, which know of skewness and of few clusters; or their own, if the pooled limits would else disagree.
    """
    count = len(each)
    with np.errstate(all="ignore"):
        estimates, lower, upper = scale.there(each[:, :3].swapaxes(0, 1))
        centre = scale.there(estimate)
        nearer = np.asarray(np.where(centre > 0, lower, upper))
        centres = _centres(estimates, nearer, np.where(centre > 0, -1, 1))
        centre, estimates = centre + np.nan_to_num(centres - estimates).mean(axis=0), centres
        squares = (estimates - nearer) ** 2
        are_known = (np.isfinite(squares) & (squares > 0)).all(axis=0)
        squares, deviates = np.where(are_known, squares, 1), ndtri(each[:, 3].clip(1e-300) / 2)
        factors = (estimates**2 / squares).sum(axis=0) / (deviates**2).sum(axis=0), normal_critical(0.95) ** -2
        within = squares.mean(axis=0) * np.stack(np.broadcast_arrays(*factors))
        between = estimates.var(axis=0, ddof=1) * (1 + 1 / count)
        df = (count - 1) / (between / (within + between)).clip(1e-6) ** 2
        p_values, by_limits = 2 * stdtr(df, -np.abs(centre) / np.sqrt(within + between))
    p_values = np.where(are_known & ((p_values - 0.05) * (by_limits - 0.05) < 0), by_limits, p_values)
    return np.where(np.isnan(p_values), each[:, 3].max(axis=0), p_values)


def pool_p_values(each: np.ndarray, df: float) -> float:
    """The test of Li, Meng, Raghunathan and Rubin, from the fits' p-values read as chi-squares on `df`.

    It needs no coefficients, so it serves where their meaning differs between the fits, as a smooth's does.
    """
    count, statistics = len(each), chdtri(df, each.clip(1e-300, 1))
    rise = max((1 + 1 / count) * np.sqrt(statistics).var(ddof=1), 1e-6)
    statistic = (statistics.mean() / df - rise * (count + 1) / (count - 1)) / (1 + rise)
    return float(fdtrc(df, df ** (-3 / count) * (count - 1) * (1 + 1 / rise) ** 2, np.maximum(statistic, 0)))


def pooled_quantiles(fits: list[Parts], queries: list[Query], each: np.ndarray, level: float | None) -> np.ndarray:
    """The first ages at which the pooled curve reaches each share; with a `level`, those of its band too.

    `each` holds each fit's quantiles, with the axes (fits, rows, shares). The pooled one lies among them.
    """
    result = np.full((1 if level is None else 3, *each.shape[1:]), np.nan)
    rows = np.flatnonzero(queries[0].complete)
    shares = each.shape[2]
    if not shares:
        return result
    if level is None:
        blocks = caps.blocks(len(rows), len(fits) * (shares + 2 * _GRID + fits[0].family.row_cost))
    else:
        blocks = caps.blocks(len(rows), shares, _BAND_CELLS)
    for block in blocks:
        some = rows[block]
        among = np.where(
            np.isnan(each[:, some]), np.inf, each[:, some]
        )  # past the horizon of an estimator that has one
        search = _Search(fits, [query.take(some) for query in queries])
        result[0, some] = estimate = search.estimate().clip(among.min(axis=0), among.max(axis=0))
        if level is not None:
            lower, upper = search.limits(estimate, level)
            result[1:, some] = np.minimum(lower, estimate), np.maximum(upper, estimate)
    return result


@dataclass(frozen=True)
class _Search:
    """Some complete rows, as each fit encodes them."""

    fits: Sequence[Parts]
    queries: Sequence[Query]

    def estimate(self) -> np.ndarray:
        given = self.queries[0].ages

        def hazard(ages: np.ndarray) -> np.ndarray:
            each = [curves.between(given, np.maximum(self._probe(ages), given)) for curves in self._curves]
            return pool_estimates(np.maximum(each, 0), _HAZARD)

        return self._crossings(hazard, 1e-13)[0]

    def limits(self, estimate: np.ndarray, level: float) -> np.ndarray:
        if self._are_rigid():  # such a fit's limits are not its band's crossings either
            pooled = self._band(level, LOG)
            return pooled[1:] * np.divide(estimate, pooled[0], out=np.ones_like(estimate), where=self._is_inner)
        known: dict[float, np.ndarray] = {}

        def hazards(ages: np.ndarray) -> np.ndarray:
            """The upper limit, which crosses first, at the first layer of the ages, and the lower at the second."""
            ages = self._probe(ages)
            new = np.setdiff1d(ages, list(known))
            if len(new):
                known.update(zip(new, np.moveaxis(self._hazard_limits(new, level), 2, 0), strict=True))
            asked = np.sort(list(known))
            table = tightened(asked, np.stack([known[age] for age in asked], axis=2))[::-1]
            return np.take_along_axis(table, np.searchsorted(asked, ages), axis=2)

        return self._crossings(hazards, 1e-9 if self._steps is None else 1e-13)

    def _band(self, level: float, scale: Scale, **asked: Any) -> np.ndarray:
        pairs = zip(self.fits, self.queries, strict=True)
        return pool_limits(
            np.array([fit.limits(replace(query, **asked), level, False) for fit, query in pairs]), level, scale
        )

    def _hazard_limits(self, ages: np.ndarray, level: float) -> np.ndarray:
        """Those of minus the logarithm of one less the incidence, which for a cause is not its cumulative hazard."""
        if self.fits[0].family.cause is None:
            return self._band(level, _HAZARD, what="cumulative_hazard", points=ages)[1:]
        with np.errstate(divide="ignore"):
            return -np.log1p(-self._band(level, SCALES["incidence"], what="incidence", points=ages)[1:])

    @property
    def _is_inner(self) -> np.ndarray:
        return (self.queries[0].points > 0) & (self.queries[0].points < 1)

    def _are_rigid(self) -> bool:
        if not all(isinstance(fit.uncertainty, Normal) and fit.uncertainty.is_rigid for fit in self.fits):
            return False
        nearly_all = np.full((1, 1, 1), -np.log(1e-9))
        return all(np.isfinite(curves.inverse(self.queries[0].ages, nearly_all)).all() for curves in self._curves)

    @searching()
    def _crossings(self, function: Callable[[np.ndarray], np.ndarray], tolerance: float) -> np.ndarray:
        query = self.queries[0]
        last = np.concatenate([fit.study.exit_ages for fit in self.fits])
        within = np.unique(np.quantile(last[last > 0], np.linspace(0, 1, _GRID)))
        beyond = np.union1d(np.geomspace(1.2, 30, _GRID // 2), FAR[:-1])
        grid = np.r_[within[0] / FAR[::-1], within, within[-1] * beyond][None, None]
        with np.errstate(divide="ignore"):
            goals = -np.log1p(-query.points)[None, None] * (1 - 1e-12)  # a step may end exactly on a share
        found = first_reaching(function, goals, grid, function(grid), tolerance)
        found = np.where(found <= grid[0, 0, 0], 0, found)
        return np.maximum(np.where(np.isinf(found), found, self._snap(found)), query.ages)

    @cached_property
    def _curves(self) -> list[Curves]:
        return [fit.family.curves(fit.estimates, query.x) for fit, query in zip(self.fits, self.queries, strict=True)]

    @cached_property
    def _steps(self) -> np.ndarray | None:
        """The ages at which step curves or their limits may change."""
        each = [curves.steps() for curves in self._curves]
        steps = [ages for ages in each if ages is not None]
        seen = [fit.study.exit_ages for fit in self.fits]
        seen += [fit.sample.lower for fit in self.fits if fit.unidentified]  # where Turnbull's intervals begin
        return np.unique(np.concatenate([[0], *steps, *seen])) if steps else None

    def _snap(self, ages: np.ndarray) -> np.ndarray:
        return ages if self._steps is None else self._steps[np.searchsorted(self._steps, ages, side="right") - 1]

    def _probe(self, ages: np.ndarray) -> np.ndarray:
        """One age for all those on a step: just past its start, since Turnbull's curve may fall only then."""
        if self._steps is None:
            return ages
        return np.maximum(self._snap(ages) * (1 + 2 * TIE), 1e-12 * self._steps[1])
