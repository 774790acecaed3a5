"""Each column's kind: learnt once from the fitted data, and then imposed on new data."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv import caps
from jaxsurv.data.categories import as_level, composed, in_order, is_categorical, meant_level, unknown_levels
from jaxsurv.data.frames import EXACT, find_column, name_cells, numbers, plain
from jaxsurv.data.value_labels import codes_of, with_codes
from jaxsurv.errors import DataError

_TRUTHS = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "t"], 1.0),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "f"], 0.0),
}
_OFFSET = r":\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)$"


def read_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The columns that a formula names, under those names and in their own types."""
    return table_of({name: typed(frame[find_column(frame, name)]) for name in names}, frame.index)


def table_of(columns: dict[str, pd.Series], labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: values.array for name, values in columns.items()}, index=labels, copy=False)


def typed(values: pd.Series) -> pd.Series:
    """A column in the one type that stands for its kind, whichever library held it."""
    column = plain(values)
    if column.dtype == np.float64 and values.dtype.kind in "iuO":
        return _exactly(values, column)
    if column.dtype == np.float64 or column.dtype == bool:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [composed(level) for level in column.cat.categories]
        return column if levels == list(column.cat.categories) else _recode(column, levels, column.cat.ordered)
    kind = types.infer_dtype(column, skipna=True)
    if column.dtype.kind == "m" or kind.startswith("timedelta"):
        return pd.to_timedelta(column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column)
    if column.dtype.kind == "M" or kind.startswith("date"):
        return _dates(column)
    try:
        position, distinct = pd.factorize(column)
    except TypeError:
        raise DataError(f"{values.name} must hold one number or word in each cell, not lists or tables.") from None
    words = [composed(word) for word in distinct]
    return column if words == list(distinct) else _spread(words, position, column.index)


def in_days(values: pd.Series) -> pd.Series:
    """Durations as numbers of days. Other columns are left alone."""
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def as_booleans(values: pd.Series) -> pd.Series:
    """Text that says only true or false, in any case, as booleans; with empty cells, as 1 and 0. Else the column."""
    if values.dtype.kind not in "OUT" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    for cells in (values.iloc[:50], values):  # the first few rule out most columns
        words = {str(cell).strip().lower() for cell in cells.dropna()}
        if not words <= {"true", "false"}:
            return values
    if not words:
        return values
    coded = pd.Series(truths(values), values.index, name=values.name)
    return coded if coded.hasnans else coded == 1


def truths(values: pd.Series, is_boolean: bool = False) -> np.ndarray:
    """Booleans, 0/1 and yes/no words as 0 and 1. Empty cells are NaN, and anything else is -1."""
    if values.dtype.kind in "fiub":
        coded = values.to_numpy(float, na_value=np.nan)
        return np.where((coded == 0) | (coded == 1) | np.isnan(coded), coded, -1)
    position, distinct = pd.factorize(values)
    words = [str(word).strip().lower() for word in distinct]
    # F without T may as well mean "failed", unless the column is known to be boolean.
    known = _TRUTHS if is_boolean or "t" in words else _TRUTHS | {"f": -1.0}
    return np.array([*(known.get(word, -1.0) for word in words), np.nan])[position]


@dataclass(frozen=True)
class Kind:
    """What a column held when it was fitted.

    Attributes:
        name: "number", "boolean", "text", "category", "duration" or "date".
        levels: A category's levels, or the values of a text that has few.
        ordered: Whether the levels can be compared.
        zone: The time zone of dates.
        codes: The levels' codes, if they are value labels.
    """

    name: str
    levels: list[Any] = field(default_factory=list)
    ordered: bool = False
    zone: str | None = None
    codes: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = [as_level(level) for level in values.cat.categories]
            return cls("category", levels, bool(values.cat.ordered), codes=list(codes_of(levels).values()))
        if is_categorical(values):
            distinct = values.array.unique().dropna()
            levels = in_order(distinct) if len(distinct) <= caps.GROUPS else []
            return cls("text", levels, codes=list(codes_of(levels).values()))
        if values.dtype.kind == "M":
            return cls("date", zone=values.dt.tz and str(values.dt.tz))
        return cls({"b": "boolean", "m": "duration"}.get(values.dtype.kind, "number"))

    def convert(self, values: pd.Series, name: str) -> pd.Series:
        """A `typed` column of new data as this kind. What cannot be converted is refused by name."""
        match self.name:
            case "number":
                if values.dtype.kind in "fiu":
                    return values
                return _exactly(values, pd.Series(numbers(values, name), values.index))
            case "boolean":
                return _booleans(values, name)
            case "duration" | "date":
                return self._times(values, name)
        return self._categories(values, name)

    def _categories(self, values: pd.Series, name: str) -> pd.Series:
        position, distinct = pd.factorize(values)
        levels = list(with_codes(self.levels, self.codes)) if self.codes else self.levels
        meant = [meant_level(value, levels, name) for value in distinct]
        if all(isinstance(level, str) for level in levels):
            meant = [value if isinstance(value, str) else str(value) for value in meant]
        column = _spread(meant, position, values.index)
        if self.name == "text":
            return column
        unseen = [value for value in meant if value not in levels]
        if unseen and self.ordered:
            raise unknown_levels(column[column.isin(unseen)], levels, name)
        known = {level: code for code, level in enumerate(dict.fromkeys([*levels, *unseen]))}
        codes = np.array([*(known[value] for value in meant), -1])[position]
        categories = pd.Index(list(known), dtype=object if self.codes else None, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(codes, categories, self.ordered), values.index)

    def _times(self, values: pd.Series, name: str) -> pd.Series:
        is_date = self.name == "date"
        if values.dtype.kind != ("M" if is_date else "m"):
            text = values.astype(object).where(values.notna(), "").astype(str)
            text = text.where(pd.to_numeric(text, errors="coerce").isna(), "")  # a number has no unit
            if is_date:
                zoned = text.str.contains(_OFFSET).astype(bool)
                if zoned.any() and not (zoned | (text == "")).all():
                    raise DataError(f"{name} has dates with a time zone and dates without one.")
                read = pd.to_datetime(text, errors="coerce", format="ISO8601", utc=bool(zoned.any()))
            else:
                read = pd.to_timedelta(text, errors="coerce")
            if (stray := read.isna() & values.notna()).any():
                raise DataError(f"{name} held {self.name}s in the fit, but has {name_cells(values[stray])}.")
            values = read
        if not is_date:
            return values
        if (values.dt.tz is None) != (self.zone is None) and values.notna().any():
            raise DataError(f"{name} had {f'the time zone {self.zone}' if self.zone else 'no time zone'} in the fit.")
        return values.dt.tz_convert(self.zone) if values.dt.tz else values.dt.tz_localize(self.zone)


def _exactly(values: pd.Series, floats: pd.Series) -> pd.Series:
    """The floats, unless the values are long codes that floats would run together."""
    if not (np.abs(floats.to_numpy()) >= EXACT).any():
        return floats
    position, distinct = pd.factorize(values)
    if not all(re.fullmatch(r"-?\d+", str(value)) for value in distinct):
        return floats
    whole = [int(value) for value in distinct]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(whole) and max(whole) <= np.iinfo(dtype).max:
            return pd.Series(pd.array(np.array(whole, dtype)).take(position, allow_fill=True), values.index)
    return floats if floats.nunique() == len(whole) else _spread(list(map(str, whole)), position, values.index)


def _booleans(values: pd.Series, name: str) -> pd.Series:
    """New values of a boolean column. A share between 0 and 1 passes: it asks for the curve of an average unit."""
    coded = values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "fiu" else truths(values, is_boolean=True)
    if (stray := (coded < 0) | (coded > 1)).any():
        raise DataError(f"{name} was true or false in the fit, but has {name_cells(values[stray])}.")
    return pd.Series(coded == 1 if np.isin(coded, (0, 1)).all() else coded, values.index)


def _dates(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return values
    cells = values.astype(object).where(values.notna(), None)
    zones = {getattr(cell, "tzinfo", None) for cell in cells.dropna()}
    try:
        return pd.to_datetime(cells, utc=len(zones) > 1 and None not in zones)
    except ValueError as error:
        raise DataError(f"Cannot read the dates of {values.name}: {error}") from None


def _spread(distinct: list[Any], position: np.ndarray, index: pd.Index) -> pd.Series:
    """Undo `pd.factorize`, with other values in place of the distinct ones."""
    return pd.Series([*distinct, np.nan], dtype=object).take(position).set_axis(index)


def _recode(values: pd.Series, levels: list[Any], ordered: bool) -> pd.Series:
    column = _spread(levels, values.cat.codes.to_numpy(), values.index)
    return column.astype(pd.CategoricalDtype(list(dict.fromkeys(levels)), ordered))
