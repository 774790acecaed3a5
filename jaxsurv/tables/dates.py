"""Dates as people write them, and what they write where there is none."""

import datetime
import re
from collections.abc import Iterable
from numbers import Number

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError

DaySpan = tuple[pd.Timestamp, pd.Timestamp]  # the first and the last day that a cell may mean, or NaT twice

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
MONTH_NAME = rf"(?i:(?:{'|'.join(MONTHS)})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?)"
DAY_NUMBERS = (3001, 80_000)  # a spreadsheet's, from 1908 to 2119; smaller ones would pass for years

_YEARS = (1700, 2200)
_DAY_ZERO = pd.Timestamp("1899-12-30")
_NUMERIC = re.compile(r"(\d{1,2})\s?[./-]\s?(\d{1,2})\s?[./-]\s?(\d{4})((?:[ T,].*)?)")
_YEAR_FIRST = re.compile(r"\d{4}[./-]\d{1,2}[./-]\d{1,2}([ T].*)?|[12]\d{7}")
_COMPACT = re.compile(rf"(\d{{1,2}})-?({MONTH_NAME})-?(\d{{4}})(?:[ :T](.*))?")  # SAS's 01MAR2001:14:30:00
_NAMED_MONTH = re.compile(r"(?=.*[A-Za-z]{3})(?=.*\b\d{4}\b)(?=.*(?<![:\d])\d{1,2}(?![:\d])).*")
_PERIODS = [
    re.compile(spelling)
    for spelling in (
        r"(?P<year>\d{4})(-0?0-0?0)?",
        r"(?P<year>\d{4})(?:[/-]|-?[mM]|(?=\d\d$))(?P<month>\d{1,2})(-00)?",
        r"(?P<month>\d{1,2})[/-](?P<year>\d{4})",
        rf"(?P<month>{MONTH_NAME})[ ,./-]*(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[ ./-]*(?P<month>{MONTH_NAME})",
        r"(?P<year>\d{4})[ -]?[qQ](?P<quarter>[1-4])",
        r"[qQ](?P<quarter>[1-4])[ /-]?(?P<year>\d{4})",
    )
]
_NO_DATE = re.compile(
    r"[-–—0./: ]+|-1|-?9{2,8}|99991231|9999([./-]?99){2}|(99[./-]){2}9999|1900-01-00|1899-12-30( 00:00:00)?|none"
)
_UNKNOWN = re.compile(
    r"\?+|'--|\[?(unk(nown|n)?\.?|missing|not (known|available|applicable|recorded)|n[./]?[dk]\.?|tb[cd])\]?"
)
_NO_DAYS = (pd.NaT, pd.NaT)


def says_none(value: object) -> bool:
    """Whether a cell stands for no date, as 0, 9999 and 0000-00-00 do."""
    return bool(_NO_DATE.fullmatch(_as_text(value).lower()))


def says_unknown(value: object) -> bool:
    return bool(_UNKNOWN.fullmatch(_as_text(value).lower()))


def as_number(value: object) -> float:
    try:
        return float(str(value)) if isinstance(value, str | Number) else np.nan
    except ValueError:
        return np.nan


def settle_order(columns: Iterable[tuple[str, Iterable[object], bool]], remedy: str) -> bool:
    """Whether days come first. A column is its name, its values, and whether those can prove it for the others."""
    proofs: dict[bool, str] = {}
    doubtful = None
    for name, values, can_prove in columns:
        for value in values:
            if isinstance(value, str) and (match := _NUMERIC.fullmatch(value.strip())):
                one, two = int(match[1]), int(match[2])
                if max(one, two) <= 12 and one != two:
                    doubtful = doubtful or f"{value} in {name}"
                elif min(one, two) <= 12 < max(one, two) <= 31 and (can_prove or not (doubtful or proofs)):
                    proofs[one > 12] = f"{value} in {name}"
    if len(proofs) == 2:
        raise DataError(f"{proofs[True]} has the day first, but {proofs[False]} has the month first. Use one order.")
    if doubtful and not proofs:
        raise DataError(f"{doubtful} can be read with the day or the month first. {remedy}")
    return True in proofs


def read_date(value: object, day_first: bool) -> DaySpan:
    """The first and the last day that a cell may mean, or its moment twice. NaT if it is no date."""
    number = as_number(value)
    if DAY_NUMBERS[0] <= number <= DAY_NUMBERS[1]:
        return (_DAY_ZERO + pd.Timedelta(seconds=round(number * 86_400)),) * 2
    if isinstance(value, str | Number):
        value = _as_text(value)
        if period := next(filter(None, (spelling.fullmatch(value) for spelling in _PERIODS)), None):
            return _days_of(period.groupdict())
        if match := _NUMERIC.fullmatch(value):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            value = f"{match[3]}-{month:0>2}-{day:0>2}{match[4]}"
        elif match := _COMPACT.fullmatch(value):
            value = " ".join(filter(None, match.groups()))
        elif not (_YEAR_FIRST.fullmatch(value) or _NAMED_MONTH.fullmatch(value)):
            return _NO_DAYS
        parts = re.match(r"\d{4}[./-](\d{1,2})", value)
        if parts and int(parts[1]) > 12:  # pandas would swap them
            return _NO_DAYS
    try:
        return (pd.Timestamp(value),) * 2
    except (ValueError, TypeError):
        return _NO_DAYS


def holds_dates(values: pd.Series | np.ndarray | str) -> bool:
    """Whether a column of text starts with dates, as many as it has words or numbers."""
    cells = [
        cell for cell in pd.Series(values).dropna().head(200).unique() if not (says_none(cell) or says_unknown(cell))
    ]
    dates = [cell for cell in cells if np.isnan(as_number(cell)) and read_date(cell, True)[0] is not pd.NaT]
    dates += [cell for cell in cells if _NUMERIC.fullmatch(str(cell)) and cell not in dates]
    return 0 < len(cells) <= 2 * len(dates)


def _days_of(period: dict[str, str]) -> DaySpan:
    year = int(period["year"])
    month = 1
    months = 12
    if "quarter" in period:
        month = 3 * int(period["quarter"]) - 2
        months = 3
    elif written := period.get("month"):
        month = int(written) if written.isdigit() else MONTHS.index(written[:3].lower()) + 1
        months = 1
    if not (_YEARS[0] <= year <= _YEARS[1] and 1 <= month <= 12):
        return _NO_DAYS
    first = pd.Timestamp(year, month, 1)
    return first, first + pd.DateOffset(months=months) - datetime.timedelta(1)


def _as_text(value: object) -> str:
    return f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value).strip()
