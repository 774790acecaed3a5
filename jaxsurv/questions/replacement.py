"""The age at which to replace a working unit, so that the cost for each unit of time is least in the long run.

A unit that is replaced at age T costs (planned S(T) + failure (1 - S(T))) / E min(life, T). One that is repaired,
and expects M(T) failures by then, costs (planned + failure M(T)) / T. It never ends by itself, so only the ages in the
data are tried.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import AREA_COST, NEW
from jaxsurv.errors import DataError, each_warning_once, warn
from jaxsurv.limits.bands import from_draws
from jaxsurv.limits.general import Percentiles
from jaxsurv.parts import Parts

_COLUMNS = ["age", "age_lower", "age_upper", "cost_rate", "saving"]
_LEAST_SAVING = 1e-6  # of the cost of running to failure; less is no reason to replace
_LEVELS = np.r_[np.geomspace(1e-9, 0.01, 40), np.geomspace(0.0107, 30, 120)]
_GRID = len(_LEVELS) + 100
_FEW_LEFT = 0.1  # a share of the units, too small to hold most of the mean life
_UNSEEN = 0.05  # of a planned replacement's cost: what failures before the least entry may add unnoticed

_Hazard = Callable[[np.ndarray], np.ndarray]  # the cumulative hazard at some ages, with the axes of `Curves`


class Costs(NamedTuple):
    """The whole cost of replacing a unit before it fails, and that of a failure."""

    planned: float
    failure: float
    is_repaired: bool = False

    @classmethod
    def read(cls, planned: object, failure: object) -> Self:
        return cls(
            caps.require_between("planned_cost", planned, 0, np.inf),
            caps.require_between("failure_cost", failure, 0, np.inf),
        )

    def rate(self, cumulative: np.ndarray, lived: np.ndarray) -> np.ndarray:
        """From the cumulative hazard at the age of replacement, and the mean life up to it."""
        with np.errstate(divide="ignore", over="ignore"):
            if self.is_repaired:
                return (self.planned + self.failure * cumulative) / lived
            return (self.planned - (self.failure - self.planned) * np.expm1(-cumulative)) / lived


def replacement_age(parts: Parts, newdata: Any, costs: Costs, level: float, seed: int) -> pd.DataFrame:
    """The best age with its limits, which are percentiles of the best ages under draws of the estimate."""
    level = caps.require_between("level", level, 0, 1)
    query = _read(parts, [0], newdata, costs)
    costs = costs._replace(is_repaired=parts.study.has_repeats)
    draws = parts.uncertainty.draws(seed)
    caps.require_work(len(draws), len(np.unique(query.x, axis=0)) * _GRID)

    def solve(block: Query) -> np.ndarray:
        hazards, grid = _hazards(parts, block, costs)
        drawn = _best(hazards(draws), grid, costs)
        fitted = drawn if parts.estimates is draws else _best(hazards(parts.estimates), grid, costs)
        age, rate, saving = np.quantile(fitted, 0.5, axis=1, method="inverted_cdf")
        lower, upper = (limit[0] for limit in from_draws(drawn[0], level, False))
        return np.stack([age, np.minimum(lower, age), np.maximum(upper, age), rate, saving])

    with each_warning_once(parts.warned):
        best = replace(query, has_rows=True).answer(solve, len(_COLUMNS), len(draws), 4 * len(draws) * _GRID)
    table = pd.DataFrame(best[..., 0].T, query.labels, _COLUMNS)
    _review(parts, table)
    return table


def replacement_cost(parts: Parts, ages: ArrayLike, newdata: Any, costs: Costs, level: float, seed: int) -> np.ndarray:
    """The cost rate of replacing at each age, with its limits from the same draws."""
    level = caps.require_between("level", level, 0, 1)
    query = _read(parts, ages, newdata, costs)
    costs = costs._replace(is_repaired=parts.study.has_repeats)
    spread = Percentiles(parts.uncertainty.draws(seed), parts.estimates[0] if len(parts.estimates) == 1 else None)
    caps.require_work(len(spread.estimates), len(query.x) * (len(query.points) + _GRID))

    def band(block: Query) -> np.ndarray:
        hazards, grid = _hazards(parts, block, costs, block.points.max() > parts.study.last_age)
        asked = np.minimum(block.points, grid[..., -1:] * (1e9 if costs.is_repaired else 1))
        every = np.concatenate([asked, grid], axis=2)
        order = np.argsort(every, axis=2, kind="stable")
        places = np.argsort(order, axis=2)[..., : len(block.points)]

        def rates(estimates: np.ndarray) -> np.ndarray:
            cumulative, lived = _walk(hazards(estimates), np.sort(every, axis=2), costs)
            return np.take_along_axis(costs.rate(cumulative, lived), places, axis=2)

        return spread.limits(Target(rates), level, False)

    return parts.family.review(query, query.answer(band, 3, len(spread.estimates), len(spread.estimates) * AREA_COST))


def _read(parts: Parts, ages: ArrayLike, newdata: Any, costs: Costs) -> Query:
    parts.family.require_hazard("hazard to plan replacements with")
    parts.family.require_all_causes("replacement age")
    if not len(parts.study.event_ages):
        raise DataError("No unit has failed, so the data give no cost of failures to plan replacements with.")
    query, first = parts.query("cumulative_hazard", ages, newdata, None), parts.study.first_entry
    if first > 0 and parts.family.starts_at_entry:
        # The failures before the least entry, had the hazard there held from age 0.
        unseen = 10 * parts.family.curves(parts.some_estimates(1), query.x).between(NEW + first, NEW + 1.1 * first)
        if costs.failure * unseen.max() > _UNSEEN * costs.planned:
            raise DataError(
                f"No unit was seen before age {first:.4g}, so this estimate says nothing of what a new unit costs "
                "until then. Use parametric_aft or mixture_aft, which cover all ages."
            )
    return query


def _hazards(
    parts: Parts, block: Query, costs: Costs, warns: bool = True
) -> tuple[Callable[[np.ndarray], _Hazard], np.ndarray]:
    """The cumulative hazards to plan with under any estimates, and the ages at which to try them.

    A hazard that keeps falling after the last failure can make the mean life vast, and so running to failure cheap.
    The plan is checked against one in which it stays level there. That one is used if few units live so long.
    """
    if costs.is_repaired:
        ages = np.tile(np.linspace(0, parts.study.last_age, 21), (1, len(block.x), 1))
        return lambda estimates: partial(parts.family.curves(estimates, block.x).expected_events, NEW), ages
    grid = _grid(parts, block)
    last = NEW + parts.study.event_ages.max()

    def hazards(estimates: np.ndarray, is_held: np.ndarray | bool) -> _Hazard:
        curves = parts.family.curves(estimates, block.x)
        if not np.any(is_held):
            return lambda ages: curves.between(NEW, ages)
        reached, rate = curves.between(NEW, last), curves.hazard(last)
        return lambda ages: np.fmax(
            curves.between(NEW, ages), is_held * (ages > last) * (reached + rate * (ages - last))
        )

    fitted, held = (
        np.median(_best(hazards(parts.some_estimates(25), flag), grid, costs), axis=1) for flag in (False, True)
    )
    rests = (np.isinf(fitted[0]) & np.isfinite(held[0])) | (held[1] > 2 * fitted[1])
    is_held = (held[1] > 2 * fitted[1]) & (np.exp(-hazards(parts.some_estimates(1), False)(last))[0] < _FEW_LEFT)
    if warns and is_held.any():
        warn(
            f"After the last failure, at age {last.item():.4g}, the fitted hazard falls so far that a few units would "
            "hold most of the mean life. This plan takes the hazard as constant from there on. "
            "Check the oldest units' dates."
        )
    elif warns and rests.any():
        warn(
            f"The cost of running to failure rests on the hazard falling on after the last failure, at age "
            f"{last.item():.4g}. Were it constant from there, the best cost rate would be {held[1][rests].max():.4g}."
        )
    return lambda estimates: hazards(estimates, is_held[None]), grid


def _grid(parts: Parts, block: Query) -> np.ndarray:
    """Ages for each row from 0 to where any draw has surely failed, close together where the estimate falls."""
    curves = parts.family.curves(parts.some_estimates(25), block.x)
    ages = np.median(curves.inverse(NEW, _LEVELS[None, None]), axis=0)
    ages = np.clip(np.where(np.isfinite(ages), ages, parts.study.last_age), 1e-200, 1e200)
    first, last = ages.min(axis=1, keepdims=True), ages.max(axis=1, keepdims=True)
    wider = [last * np.linspace(0, 1, 50), first * np.geomspace(1e-4, 0.7, 10), last * np.geomspace(1.05, 1e9, 40)]
    return np.minimum(np.sort(np.hstack([ages, *wider]))[None], curves.end()[:1])


def _walk(hazard: _Hazard, ages: np.ndarray, costs: Costs) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazard at rising ages, and the time in service from the first of them to each."""
    if costs.is_repaired:
        cumulative = hazard(ages)
        return cumulative, np.broadcast_to(ages - ages[..., :1], cumulative.shape)
    cumulative = np.minimum(hazard(ages), 700)
    rise = np.maximum(np.diff(cumulative), 1e-300)
    slices = np.diff(ages) * np.exp(-cumulative[..., :-1]) * (-np.expm1(-rise) / rise)  # exact for a constant hazard
    return cumulative, np.pad(slices.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))


def _best(hazard: _Hazard, ages: np.ndarray, costs: Costs) -> np.ndarray:
    """The best age, its cost rate and the share that it saves, shape (3, draws, rows, 1)."""
    cumulative, lived = _walk(hazard, ages, costs)
    rates = costs.rate(cumulative, lived)
    unplanned = rates[..., -1:]
    for _ in range(3):  # look closer between the neighbours of the best age
        around = np.clip(rates.argmin(axis=2)[..., None] + [-1, 1], 0, rates.shape[2] - 1)
        ends = np.take_along_axis(np.broadcast_to(ages, rates.shape), around, axis=2)
        ages = ends[..., :1] + np.diff(ends) * np.linspace(0, 1, 17)
        cumulative, more = _walk(hazard, ages, costs)
        lived = np.take_along_axis(lived, around[..., :1], axis=2) + more
        rates = costs.rate(cumulative, lived)
    rate, age = rates.min(axis=2, keepdims=True), np.take_along_axis(ages, rates.argmin(axis=2)[..., None], axis=2)
    saving = 1 - rate / unplanned
    pays = (saving > _LEAST_SAVING) & (costs.failure > costs.planned or costs.is_repaired)
    return np.stack([np.where(pays, age, np.inf), np.where(pays, rate, unplanned), np.where(pays, saving, 0)])


def _review(parts: Parts, table: pd.DataFrame) -> None:
    first, last = parts.study.first_entry, parts.study.last_age
    ages = table["age"][np.isfinite(table["age"])]
    cautions = []
    if (ages > last).any():
        cautions.append(
            f"The best age, {ages.max():.4g}, lies past the data, which end at {last:.4g}: it is extrapolated."
        )
    if (ages < first).any():
        cautions.append(
            f"The best age, {ages.min():.4g}, lies before the data, which start at {first:.4g}: it is extrapolated."
        )
    if cautions:
        warn(" ".join(cautions))
