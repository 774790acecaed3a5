"""A population's yearly hazards by age, calendar year and group, read from the user's table and checked."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, name_rows, require_choice
from jaxsurv.tables.columns import as_level, read_columns
from jaxsurv.tables.frames import as_frame, numbers

YEARS_IN = {"years": 1.0, "months": 1 / 12, "weeks": 7 / 365.25, "days": 1 / 365.25, "hours": 1 / (24 * 365.25)}
OLDEST = 130.0  # nobody has lived so long

_MOST_UNDER_80, _MOST = 0.5, 10.0  # yearly hazards that no population has had, after infancy and at any age
_LEAST_AT_70 = 0.003  # the healthiest have twice this
_PROBABILITY = re.compile(r"n?[qp]_?x?|prob(ability)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False, repr=False)
class LifeTable:
    """What `life_table` returns.

    Attributes:
        age: The name of the column of ages.
        year: That of the calendar years, if the rates depend on them.
        by: Those of the groups.
        unit: The unit of the lifetimes.
        ages: The age from which each rate holds.
        years: The year from which it holds; a 0 if there are none.
        groups: The values of `by` in each group.
        rates: The yearly hazards, with the axes (groups, years, ages).
    """

    age: str
    year: str | None
    by: list[str]
    unit: str
    ages: np.ndarray
    years: np.ndarray
    groups: list[list[Any]]
    rates: np.ndarray

    @property
    def columns(self) -> list[str]:
        """Those that the data need."""
        return [self.age, *filter(None, [self.year]), *self.by]

    @property
    def identity(self) -> str:
        """Words that two tables share only if they hold the same."""
        numbers = np.r_[self.ages, self.years, self.rates.ravel()].astype(np.float32)
        checksum = zlib.crc32(numbers.tobytes() + repr(self.groups).encode())
        return f"{self}, for times in {self.unit}, with the checksum {checksum:08x}"

    def __str__(self) -> str:
        spans = [f"{self.age} {self.ages[0]:g} to {self.ages[-1]:g}"]
        if self.year:
            spans.append(f"{self.year} {self.years[0]:g} to {self.years[-1]:g}")
        return ", ".join([*spans, *self.by])

    def __repr__(self) -> str:
        return f"<LifeTable: {self}>"


def life_table(
    rates: Any,
    *,
    rate: str = "rate",
    age: str = "age",
    year: str | None = None,
    by: str | Sequence[str] | None = None,
    unit: str = "years",
) -> LifeTable:
    """A population's death rates, as the `background` of `parametric_aft`, `spline_hazard` or `mixture_aft`.

    The data that are fitted have columns of the same names, with each subject's values at time 0. There the age may
    be fractional, and the year fractional or a date. Each rate holds up to the next age and year, and the last go on.
    A fit refuses subjects who start over ten years after the last year, or past a last age below 85.

    Args:
        rates: A table with a row for each age, in each year and group.
        rate: Its column of hazards, in deaths for each year lived. A chance q of dying within a year is the hazard
            `-np.log1p(-q)`.
        age: Its column of ages in years, each the first of its class.
        year: Its column of calendar years, if the rates change with them.
        by: Its column or columns of groups, such as "sex".
        unit: That of the lifetimes: "years" (of 365.25 days), "months", "weeks", "days" or "hours".
    """
    require_choice("unit", unit, tuple(YEARS_IN))
    by = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]  # type: ignore[list-item]
    keys = [*by, *([] if year is None else [year]), age]
    if not all(isinstance(name, str) for name in [*keys, rate]) or len({*keys, rate}) <= len(keys):
        raise DataError("rate, age, year and by are the names of different columns of the life table.")
    table = read_columns(as_frame(rates), [*keys, rate])
    if not len(table):
        raise DataError("The life table has no rows.")
    for name, values in table.items():
        if name not in by:
            table[name] = values = pd.Series(numbers(values, name), values.index)
        if (bad := values.isna() if name in by else ~(np.isfinite(values) & (values >= 0))).any():
            fault = "missing" if name in by else "missing, negative or infinite"
            raise DataError(f"The life table's {name} is {fault} in {name_rows(table.index[bad])}.")
    if (again := table.duplicated(keys)).any():
        raise DataError(
            f"The life table has several rates for one {' and '.join(keys)}, in {name_rows(table.index[again])}. "
            "Name the columns that set them apart in year= or by=."
        )
    ages, band = _classes(table[age], age)
    years, period = _classes(table[year], year) if year else (np.zeros(1), np.zeros(len(table), int))
    if ages[-1] > OLDEST + 20:
        raise DataError(f"The life table's {age} goes up to {ages[-1]:g}. Its ages are in years, whatever the unit.")
    group = table.groupby(by, observed=True).ngroup().to_numpy() if by else np.zeros(len(table), int)
    first = np.unique(group, return_index=True)[1]
    groups = [[as_level(table[name].iloc[row]) for name in by] for row in first]
    caps.require_cells(len(groups) * len(years) * len(ages), "The life table", "Use fewer groups or wider classes.")
    grid = np.full((len(groups), len(years), len(ages)), np.nan)
    grid[group, period, band] = table[rate]
    read = LifeTable(age, year, by, unit, ages, years, groups, grid)
    _require_complete(read)
    _require_yearly_hazards(read, rate)
    return read


def _classes(values: pd.Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Their starts, and the one of each row. They may be wide, but a wide one among single years is a hole."""
    starts, position = np.unique(values.to_numpy(), return_inverse=True)
    steps = np.diff(starts)
    is_single = steps == 1
    is_hole = (steps > 1) & (np.cumsum(is_single) > 0) & (np.cumsum(is_single[::-1])[::-1] > 0)
    if is_hole.any():
        gaps = [f"between {starts[at]:g} and {starts[at + 1]:g}" for at in np.flatnonzero(is_hole)]
        raise DataError(f"The life table has single years of {name}, but lacks those {first_few(gaps)}. Add them.")
    return starts, position


def _require_complete(table: LifeTable) -> None:
    lacking = np.argwhere(np.isnan(table.rates))
    if len(lacking):
        group, period, band = lacking[0]
        values = [f"{table.ages[band]:g}", *([f"{table.years[period]:g}"] if table.year else []), *table.groups[group]]
        cell = ", ".join(f"{name} = {value}" for name, value in zip(table.columns, values, strict=True))
        more = f" and {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
        raise DataError(f"The life table lacks the rate for {cell}{more}. Every group and year needs every age.")


def _require_yearly_hazards(table: LifeTable, name: str) -> None:
    ages, rates = table.ages, table.rates
    usual = np.median(rates, axis=(0, 1))
    adults = usual[(ages >= 5) & (ages < 80)]
    wanted = "It must hold deaths for each year lived"
    if rates.max() <= 1 and len(adults) and adults.min() > _MOST_UNDER_80:
        raise DataError(f"{name} looks like chances of surviving a year. {wanted}: take -np.log of them.")
    if rates.max() > _MOST or adults.max(initial=0) > _MOST_UNDER_80:
        raise DataError(
            f"{name} goes up to {rates.max():.4g}, so it looks like percentages, or deaths among 1,000 or 100,000. "
            f"{wanted}: divide it by that number."
        )
    is_closed = len(ages) > 1 and (rates[..., -1] == 1).all() and (rates[..., :-1] < 1).all()
    if is_closed or _PROBABILITY.fullmatch(name):
        why = "ends in 1, as chances of dying do" if is_closed else "is the name of a probability"
        raise DataError(
            f"{name} {why}. {wanted}: use the table's death rates, often called mx. Or make a column "
            "-np.log1p(-q) / years from each chance q and the years that it spans, without a last row of 1."
        )
    old = np.flatnonzero(ages >= 70)
    if len(old) and ages[old[0]] < 80 and 0 < usual[old[0]] < min(_LEAST_AT_70, usual[old[0] :].max() / 1.2):
        raise DataError(
            f"{name} is {usual[old[0]]:.2g} at age {ages[old[0]]:g}, so it looks like a rate for each day or month. "
            f"{wanted}, whatever the unit of the lifetimes: multiply it by 365.25 or 12."
        )
