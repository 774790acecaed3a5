"""Dates in the forms that registers hold them, brought to one scale."""

import datetime
import re
from collections.abc import Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, name_rows
from jaxsurv.files.findings import Findings

DAY = 86_400.0  # seconds
YEAR = 365.25 * DAY

_NUMERIC = re.compile(r"(\d{1,2})\s?[./-]\s?(\d{1,2})\s?[./-]\s?(\d{4})((?:[ T,].*)?)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}([ T].*)?|[12]\d{7}")
_NAMED_MONTH = re.compile(r"(?=.*[A-Za-z]{3})(?=.*\b\d{4}\b)(?=.*(?<![:\d])\d{1,2}(?![:\d])).*")
_YEARS = (1000, 3000)
_DAY_NUMBERS = (3001, 80_000)  # a spreadsheet's, from 1908 to 2119; smaller ones would pass for years
_DAY_ZERO = pd.Timestamp("1899-12-30")


class Written(NamedTuple):
    """Dates as the user gave them. `bound` is "start" or "end" for one date that bounds the window."""

    name: str
    values: pd.Series
    bound: str | None = None


class Moments(NamedTuple):
    """A column of dates as numbers.

    Attributes:
        seconds: Counted from a common origin. NaN where there is no date.
        day_ends: The midnight that ends each date. NaN if the column gives times of day, or years.
        step: The seconds that one date spans: a day or a year, or 0 if the column gives exact moments.
    """

    seconds: np.ndarray
    day_ends: np.ndarray
    step: float


def read_dates(columns: Sequence[Written], day_first: bool | None, findings: Findings) -> list[Moments]:
    """Read columns together, for they share their order of day and month, and their time zone."""
    columns = [column._replace(values=_blank_as_missing(column.values)) for column in columns]
    years = [_years(column.values) for column in columns]
    if all(found is not None for found in years):
        return [
            Moments(found * YEAR, np.full(len(found), np.nan), 0 if (found % 1 > 0).any() else YEAR)
            for found in years
            if found is not None
        ]
    if day_first is None:
        day_first = _settle_order(columns)
    parsed = [_parse_column(column, day_first, findings) for column in columns]
    zone = next((stamp.tzinfo for _, stamps, _ in parsed for stamp in stamps if stamp.tzinfo), None)
    moments = []
    for position, stamps, is_timed in parsed:
        seconds = [_seconds(stamp, zone) for stamp in stamps]
        day_ends = [np.nan if is_timed else _seconds(stamp, zone, days_on=1) for stamp in stamps]
        each_row = [np.array([*found, np.nan])[position] for found in (seconds, day_ends)]
        moments.append(Moments(each_row[0], each_row[1], 0 if is_timed else DAY))
    return moments


def _blank_as_missing(values: pd.Series) -> pd.Series:
    values = values.astype(object)
    return values.where([not isinstance(value, str) or bool(value.strip()) for value in values])


def _number(value: Any) -> float:
    try:
        return float(str(value)) if isinstance(value, str | Number) else np.nan
    except ValueError:
        return np.nan


def _years(values: pd.Series) -> np.ndarray | None:
    """The column as calendar years, if it holds nothing else."""
    if not all(_YEARS[0] <= _number(value) <= _YEARS[1] for value in values.dropna()):
        return None
    return np.array([_number(value) for value in values])


def _settle_order(columns: Sequence[Written]) -> bool:
    """Whether days come first. Only the register's own dates can prove it."""
    proofs: dict[bool, str] = {}
    doubtful = None
    for name, values, bound in columns:
        for value in values.dropna().unique():
            if isinstance(value, str) and (match := _NUMERIC.fullmatch(value.strip())):
                one, two = int(match[1]), int(match[2])
                if max(one, two) <= 12 and one != two:
                    doubtful = doubtful or f"{value} in {name}"
                elif min(one, two) <= 12 < max(one, two) and not (bound and (doubtful or proofs)):
                    proofs[one > 12] = f"{value} in {name}"
    if len(proofs) == 2:
        raise DataError(f"{proofs[True]} has the day first, but {proofs[False]} has the month first. Use one order.")
    if doubtful and not proofs:
        raise DataError(f"{doubtful} can be read with the day or the month first. Say which with the option day_first.")
    return True in proofs


def _parse_column(column: Written, day_first: bool, findings: Findings) -> tuple[np.ndarray, list[Any], bool]:
    """Each row's place among the distinct dates, those dates, and whether the column gives times of day."""
    name, values, bound = column
    position, distinct = pd.factorize(values)
    stamps = [_parse(value, day_first, bound) for value in distinct]
    if (bad := np.array([*(stamp is pd.NaT for stamp in stamps), False])[position]).any():
        where = "" if bound else f" in {name_rows(values.index[bad])}"
        findings.faults.append(
            f"Cannot read {values[bad].iloc[0]!s} in {name} as a date{where}. Write dates as 2020-12-31, with a "
            "four-digit year, or give all of them, start and end too, as calendar years."
        )
    if counted := [at for at, value in enumerate(distinct) if _DAY_NUMBERS[0] <= _number(value) <= _DAY_NUMBERS[1]]:
        latest = max(counted, key=stamps.__getitem__)
        # Days since 1960 or 1970, and running hours, are small numbers that land long ago.
        (findings.doubts if stamps[latest].year < 1970 else findings.notes).append(
            f"The numbers in {name} were read as a spreadsheet's days: {_number(distinct[latest]):g} is "
            f"{stamps[latest]:%Y-%m-%d}."
        )
    is_timed = any(stamp is not pd.NaT and stamp.time() != datetime.time() for stamp in stamps)
    return position, stamps, is_timed or bool(bound and any(isinstance(v, str) and ":" in v for v in distinct))


def _parse(value: Any, day_first: bool, bound: str | None) -> Any:
    """A timestamp, or NaT."""
    number = _number(value)
    if _DAY_NUMBERS[0] <= number <= _DAY_NUMBERS[1]:
        return _DAY_ZERO + pd.Timedelta(seconds=round(number * DAY))
    if bound and _YEARS[0] <= number <= _YEARS[1] and number.is_integer():
        value = f"{number:.0f}-{'01-01' if bound == 'start' else '12-31'}"
    if isinstance(value, pd.Period):
        value = value.end_time.normalize() if bound == "end" else value.start_time
    if isinstance(value, str | Number):
        value = f"{number:.0f}" if number.is_integer() and not isinstance(value, str) else str(value).strip()
        if match := _NUMERIC.fullmatch(value):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            value = f"{match[3]}-{month:0>2}-{day:0>2}{match[4]}"
        elif not (_YEAR_FIRST.fullmatch(value) or _NAMED_MONTH.fullmatch(value)):
            return pd.NaT
        if (parts := re.match(r"\d{4}[./-](\d{1,2})", value)) and int(parts[1]) > 12:  # pandas would swap them
            return pd.NaT
    try:
        return pd.Timestamp(value)
    except (ValueError, TypeError):
        return pd.NaT


def _seconds(stamp: Any, zone: Any, days_on: int = 0) -> float:
    """Seconds since 1970. A date without a zone is in that of the register, and days follow the local clock."""
    if stamp is pd.NaT:
        return np.nan
    zone = stamp.tzinfo or zone
    if zone and (days_on or not stamp.tzinfo) and 1700 < stamp.year < 2200:
        local = stamp.tz_localize(None) + pd.Timedelta(days=days_on)
        return local.tz_localize(zone, ambiguous=True, nonexistent="shift_forward").timestamp()
    return stamp.timestamp() + days_on * DAY
