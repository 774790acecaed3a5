"""The columns that place each row in a life table, as one more part of a fit's covariates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, name_rows
from jaxsurv.formula.design import Design
from jaxsurv.formula.life_tables import OLDEST, LifeTable
from jaxsurv.tables.columns import listed, meant_level
from jaxsurv.tables.frames import matching_columns, numbers

NO_PLACE = (0.0, 0.0, -1.0)
"""The columns of a row on which the table does not act."""

_OPEN_AGE = 85  # from here on a table's last class may well be meant for all who are older
_STALE = 10  # years for which a table's last rates can stand for later ones, which fall by 1% or 2% a year


@dataclass(frozen=True)
class Background(Design):
    """Makes three columns: the age at time 0, the calendar year then, and the number of the table's group.

    Attributes:
        table: The life table. Without one it reads nothing and gives `NO_PLACE`, so curves are the excess alone.
    """

    text: str = "1"
    table: LifeTable | None = field(default=None, compare=False)

    @classmethod
    def on(cls, table: object, columns: pd.Index) -> Self:
        """That of the user's `background`, for data with these columns."""
        if not isinstance(table, LifeTable):
            raise DataError(f"background must be what js.life_table(rates, ...) returns, not {type(table).__name__}.")
        if absent := [name for name in table.columns if not matching_columns(columns, name)]:
            raise DataError(
                f"The life table is by {listed(absent)}, which the data lack. They need a column of each name, with "
                "the values at time 0."
            )
        return cls(table=table)

    @property
    def columns(self) -> list[str]:
        return self.table.columns if self.table else []

    @property
    def width(self) -> int:
        return len(NO_PLACE)

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        return table[self.columns].isna().to_numpy(bool).any(axis=1)

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        return self, self.encode(table)

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        life = self.table
        if life is None:
            return np.tile(NO_PLACE, (len(table), 1))
        age = numbers(table[life.age], life.age)
        _require_within(age, life.ages, max(OLDEST, life.ages[-1]), life.age, table.index)
        require_reached(life, age, lambda rows: name_rows(table.index[rows]))
        year = np.zeros(len(table))
        if life.year:
            year = _calendar_years(table[life.year], life.year)
            _require_within(year, life.years, life.years[-1] + OLDEST, life.year, table.index)
        return np.column_stack([age, year, _group_numbers(life, table)])


def require_reached(life: LifeTable, ages: np.ndarray, named: Callable[[np.ndarray], str]) -> None:
    """Refuse those who start past the end of a table that stops young. `named` names some of the rows."""
    if (past := ages >= age_limit(life)).any():
        raise DataError(
            f"The life table ends at {life.age} {life.ages[-1]:g}, but those in {named(past)} start at up to "
            f"{ages.max():.4g}. Add the rates of the greater ages. If the last rate is meant for all who are older, "
            f"repeat it at {life.age} {_OPEN_AGE}."
        )


def age_limit(life: LifeTable) -> float:
    """Where the last class ends, if it is too young to be an open one."""
    return _end(life.ages) if len(life.ages) > 1 and life.ages[-1] < _OPEN_AGE else np.inf


def year_limit(life: LifeTable) -> float:
    """The calendar year from which the last rates are out of date."""
    return _end(life.years) + _STALE if life.year else np.inf


def _end(starts: np.ndarray) -> float:
    """That of the last class, if it is as wide as the one before."""
    return starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else 1)


def _require_within(values: np.ndarray, starts: np.ndarray, most: float, name: str, labels: pd.Index) -> None:
    if (early := values < starts[0]).any():
        raise DataError(
            f"{name} is as low as {values.min():g} in {name_rows(labels[early])}, but the life table starts at "
            f"{starts[0]:g}. It must reach back to time 0, so add the earlier rates."
        )
    if (late := values > most).any():
        raise DataError(
            f"{name} is as high as {values.max():g} in {name_rows(labels[late])}, far past the life table's "
            f"{starts[-1]:g}. It must be in years, whatever the unit of the lifetimes."
        )


def _calendar_years(values: pd.Series, name: str) -> np.ndarray:
    if values.dtype.kind != "M":
        return numbers(values, name)
    dates = values.dt
    return np.asarray(dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year), float)


def _group_numbers(life: LifeTable, table: pd.DataFrame) -> np.ndarray:
    if not life.by:
        return np.zeros(len(table))
    known, asked = [], []
    for at, name in enumerate(life.by):
        levels = list(dict.fromkeys(group[at] for group in life.groups))
        position, distinct = pd.factorize(table[name])
        meant = [meant_level(value, levels, name) for value in distinct]
        codes = np.array([levels.index(level) if level in levels else -1 for level in meant], int)[position]
        if (lacking := codes < 0).any():
            raise DataError(
                f"{name} has {listed(table[name][lacking].unique())} in {name_rows(table.index[lacking])}, which the "
                f"life table lacks. It has {listed(levels, 10)}: spell them alike, or add their rates."
            )
        known.append([levels.index(group[at]) for group in life.groups])
        asked.append(codes)
    groups = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(asked))
    if (groups < 0).any():
        raise DataError(
            f"The life table lacks the combination of {' and '.join(life.by)} in "
            f"{name_rows(table.index[groups < 0])}. Add its rates."
        )
    return groups
