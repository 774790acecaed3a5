"""Dates and durations in a formula. Dates may be text, as a file gives them, and a number beside either counts days."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.categories import is_categorical
from jaxsurv.data.column_kinds import typed
from jaxsurv.data.date_spellings import holds_dates, read_date, says_none, settle_order
from jaxsurv.data.frames import name_cells
from jaxsurv.errors import DataError

_DAY = pd.Timedelta(days=1)
_KEEPING = {"usub", "uadd", "negative", "absolute", "isnat", "isnan", "isfinite"}
_SCALING = {"mult", "div", "multiply", "divide"}
_MATCHING = {"add", "sub", "subtract", "minimum", "maximum", "fmin", "fmax", "where", "clip"}


def as_dates(values: pd.Series, name: str, table: pd.DataFrame) -> pd.Series:
    """Text as dates, in the order of day and month that the `table` shows. A month or a year gives its middle."""
    position, distinct = pd.factorize(values)
    others = [(str(n), c.dropna().unique(), True) for n, c in table.items() if is_categorical(c) and holds_dates(c)]
    remedy = "Write dates as 2020-12-31, or convert the columns with pd.to_datetime(..., dayfirst=...)."
    day_first = settle_order([*others, (name, distinct, False)], remedy)
    spans = [(pd.NaT, pd.NaT) if says_none(value) else read_date(value, day_first) for value in distinct]
    dates = [first + (last - first).days // 2 * _DAY if last.year < 2262 else pd.NaT for first, last in spans]
    if (stray := np.array([*(date is pd.NaT for date in dates), False])[position]).any():
        raise DataError(
            f"{name} must hold dates, but has {name_cells(values[stray])}. Write dates as 2020-12-31. Leave a cell "
            "without one empty, or name its marker in the option missing when the file is read."
        )
    return typed(pd.Series([*dates, pd.NaT], dtype=object, name=name).take(position).reset_index(drop=True))


def kind_of(value: Any) -> str:
    """NumPy's letter for the type, which is M for dates and m for durations."""
    if isinstance(value, datetime.date | datetime.timedelta):
        return "M" if isinstance(value, datetime.date) else "m"
    return str(getattr(getattr(value, "dtype", None), "kind", "O" if isinstance(value, str) else "f"))


def on_one_scale(operation: str, values: list[Any]) -> list[Any]:
    """The operands of an operator or a NumPy function, in types that it can combine."""
    kinds = [kind_of(value) for value in values]
    if not {"M", "m"} & set(kinds) or operation in _KEEPING:
        return values
    values = [_in_microseconds(value) for value in values]
    numbers = [value for value, kind in zip(values, kinds, strict=True) if kind in "fiub"]
    if operation in _SCALING or (not numbers and len(values) > 1):
        return values
    if "M" in kinds and numbers and all(np.all(pd.isna(value)) for value in numbers):  # empty cells have no type
        return [np.datetime64("NaT", "us") if kind == "f" else value for value, kind in zip(values, kinds, strict=True)]
    are_constants = operation in _MATCHING and not any(np.ndim(value) or np.isinf(value) for value in numbers)
    if operation in ("add", "sub", "subtract") if "M" in kinds else are_constants:
        return [_in_microseconds(v * _DAY) if k in "fiub" else v for v, k in zip(values, kinds, strict=True)]
    return [value / _DAY if kind == "m" else value for value, kind in zip(values, kinds, strict=True)]


def _in_microseconds(value: Any) -> Any:
    """A duration in whole seconds would be rounded when it is divided. NumPy's functions need NumPy's constants."""
    if isinstance(value, pd.Series) and value.dtype in ("m8[s]", "m8[ms]"):
        return value.dt.as_unit("us")
    if value is pd.NaT:
        return np.timedelta64("NaT", "us")
    return value.to_numpy() if isinstance(value, pd.Timedelta | pd.Timestamp) and not getattr(value, "tz", 0) else value
