"""A known hazard, read from a life table as a unit grows older and the calendar moves on."""

from typing import NamedTuple, Self

import numpy as np

from jaxsurv.core.backend import Array, gather, xp
from jaxsurv.core.likelihood import Lifetime, cumulative_hazard
from jaxsurv.core.special import log1mexp, safe_log


class Rates(NamedTuple):
    """A life table. Each rate holds from its age and year to the next, and the last ones go on.

    Attributes:
        ages: Rising, in years.
        years: The same for the calendar.
        hazards: Yearly, with the axes (groups, years, ages).
    """

    ages: np.ndarray
    years: np.ndarray
    hazards: np.ndarray

    def at(self, group: Array, period: Array, age: Array) -> tuple[Array, Array]:
        """The hazard at an age within one period, and its integral from the first age if that period went on."""
        passed = np.cumsum(self.hazards * np.r_[np.diff(self.ages), 0], axis=2)
        passed = np.concatenate([np.zeros_like(passed[..., :1]), passed[..., :-1]], axis=2)
        ages, hazards, so_far = (xp.asarray(each.ravel(), age.dtype) for each in (self.ages, self.hazards, passed))
        band = _band(ages, age)
        cell = (group * len(self.years) + period) * len(ages) + band
        return hazards[cell], so_far[cell] + hazards[cell] * (age - ages[band])


def _band(starts: Array, values: Array) -> Array:
    return xp.searchsorted(starts[1:], values, side="right")


class Expected(NamedTuple):
    """The hazards that a life table expects of some units. Their arrays broadcast against the times.

    Attributes:
        rates: The table.
        age: Each unit's at time 0.
        year: The calendar then.
        group: Its number in the table; -1 if the table is not to act on the unit.
        unit: The years in a unit of time.
        shifts: Along a last axis of periods, what turns the integral within one into the unit's own from time 0.
    """

    rates: Rates
    age: Array
    year: Array
    group: Array
    unit: float
    shifts: Array

    @classmethod
    def of(cls, rates: Rates, columns: Array, unit: float) -> Self:
        """The last axis of `columns` holds the age, the year and the group."""
        age, year, group = columns[..., :1], columns[..., 1:2], xp.round(columns[..., 2:]).astype(int)
        leading = (1,) * (columns.ndim - 1)
        periods = xp.arange(len(rates.years)).reshape(*leading, -1)
        starts = xp.asarray(rates.years, columns.dtype).reshape(*leading, -1)
        reached = age + xp.where(periods > 0, xp.maximum(starts - year, 0), 0)  # as each period begins
        known = xp.maximum(group, 0)
        before = xp.where(periods > 0, rates.at(known, xp.maximum(periods - 1, 0), reached)[1], 0)
        shifts = xp.cumsum(before - rates.at(known, periods, reached)[1], axis=-1)
        return cls(rates, age[..., 0], year[..., 0], group[..., 0], unit, shifts)

    def _at(self, time: Array) -> tuple[Array, Array]:
        years = xp.minimum(time * self.unit, 1e30)
        period = _band(xp.asarray(self.rates.years, years.dtype), self.year + years)
        hazard, so_far = self.rates.at(xp.maximum(self.group, 0), period, self.age + years)
        cumulative = xp.maximum(so_far + gather(self.shifts, period), 0)
        return xp.where(self.group < 0, 0, hazard * self.unit), xp.where((self.group < 0) | (time == 0), 0, cumulative)

    def hazard(self, time: Array) -> Array:
        return self._at(time)[0]

    def cumulative_hazard(self, time: Array) -> Array:
        return self._at(time)[1]


class OverallLifetime(NamedTuple):
    """The `Lifetime` whose hazard is the `expected` one plus that of the `excess`."""

    excess: Lifetime
    expected: Expected

    def log_survival(self, time: Array) -> Array:
        return -cumulative_hazard(self.excess, time) - self.expected.cumulative_hazard(time)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = self.log_survival(time)
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        return safe_log(self.hazard(time)) + self.log_survival(time)

    def hazard(self, time: Array) -> Array:
        return self.excess.hazard(time) + self.expected.hazard(time)
