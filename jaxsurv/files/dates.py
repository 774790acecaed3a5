"""The columns of dates in a register, brought to one scale."""

import datetime
import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.categories import as_level
from jaxsurv.data.date_spellings import DAY_NUMBERS, as_number, read_date, says_none, says_unknown, settle_order
from jaxsurv.errors import first_few, name_rows
from jaxsurv.files.findings import IN_LOG, Findings

DAY = 86_400.0  # seconds
YEAR = 365.25 * DAY

Role = Literal["installed", "failed", "removed", "start", "end", "logged"]

_YEARS = (1000, 3000)


class Written(NamedTuple):
    """Dates as the user gave them. `is_single` says that they are one date for all units, and no column."""

    name: str
    values: pd.Series
    role: Role
    is_single: bool = False

    def where(self, rows: np.ndarray) -> str:
        """Name some of its rows, for a message."""
        return "" if self.is_single else f" in {name_rows(self.values.index[rows])}{IN_LOG * (self.role == 'logged')}"

    def lacks(self, rows: np.ndarray) -> str:
        """Say that some rows have no date, and what they have in its place."""
        marks = [value for value in self.values[rows].dropna().unique() if str(value).strip()]
        return f"{self.name} {f'has no date, but {_listed(marks)},' if marks else 'is empty'}{self.where(rows)}"


class Moments(NamedTuple):
    """A column of dates as numbers.

    Attributes:
        seconds: Counted from a common origin. NaN where there is no date.
        latest: The same, but for a month or a year its last day, where `seconds` has its first.
        day_ends: The midnight that ends the latest day. NaN if the column gives times of day, or all dates are years.
        step: The seconds that one date spans: a day or a year, or 0 if the column gives exact moments.
    """

    seconds: np.ndarray
    latest: np.ndarray
    day_ends: np.ndarray
    step: float


def read_dates(columns: Sequence[Written], day_first: bool | None, findings: Findings) -> list[Moments]:
    """Read columns together, for they share their order of day and month, and their time zone."""
    cells = [_distinct(column, findings) for column in columns]
    years = [np.array([as_number(value) for value in distinct]) for _, distinct in cells]
    every = np.concatenate(years)
    # A log in whole years has events in the first and the last of them, so it needs the calendar.
    needs_calendar = any(column.role == "logged" for column in columns) and not (every % 1).any()
    if ((_YEARS[0] <= every) & (every <= _YEARS[1])).all() and not needs_calendar:
        each = [_each_row(found * YEAR, position) for found, (position, _) in zip(years, cells, strict=True)]
        return [Moments(s, s, s * np.nan, 0 if (y % 1).any() else YEAR) for s, y in zip(each, years, strict=True)]
    if day_first is None:
        proofs = [(c.name, distinct, not c.is_single) for c, (_, distinct) in zip(columns, cells, strict=True)]
        day_first = settle_order(sorted(proofs, key=lambda p: not p[2]), "Say which with the option day_first.")
    parsed = [_parse(column, *own, day_first, findings) for column, own in zip(columns, cells, strict=True)]
    zone = next((first.tzinfo for spans, _ in parsed for first, _ in spans if first.tzinfo), None)
    moments = []
    for (spans, is_timed), (position, _) in zip(parsed, cells, strict=True):
        first, last = ([_seconds(span[end], zone) for span in spans] for end in (0, 1))
        day_ends = [np.nan if is_timed else _seconds(span[1], zone, days_on=1) for span in spans]
        moments.append(
            Moments(
                _each_row(first, position),
                _each_row(last, position),
                _each_row(day_ends, position),
                0 if is_timed else DAY,
            )
        )
    return moments


def _each_row(distinct: Any, position: np.ndarray) -> np.ndarray:
    return np.array([*distinct, np.nan])[position]


def _distinct(column: Written, findings: Findings) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the distinct dates, and those. Blanks and placeholders have none."""
    position, distinct = pd.factorize(column.values.astype(object))
    # A failure on an unknown date is still a failure, so there the word is a fault.
    is_exit = column.role in ("failed", "removed")
    is_blank = np.array([isinstance(value, str) and not value.strip() for value in distinct], bool)
    is_placeholder = np.array([says_none(v) or (not is_exit and says_unknown(v)) for v in distinct], bool)
    is_placeholder &= ~is_blank & (not column.is_single)
    if is_exit and is_placeholder.any():
        rows = _each_row(is_placeholder, position) == 1
        findings.doubts.append(f"{column.lacks(rows)}, so those units count as not {column.role}.")
    kept = ~is_blank & ~is_placeholder
    return np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1][position], list(distinct[kept])


def _parse(
    column: Written, position: np.ndarray, distinct: list[Any], day_first: bool, findings: Findings
) -> tuple[list[tuple[Any, Any]], bool]:
    """The first and last day of each distinct date, and whether the column gives times of day."""
    spans = [_span(value, column, day_first) for value in distinct]
    if bad := [at for at, (first, _) in enumerate(spans) if first is pd.NaT]:
        remedy = "Write dates as 2020-12-31, with a four-digit year."
        if not column.is_single and any(
            isinstance(distinct[at], str) and not re.search(r"\d", distinct[at]) for at in bad
        ):
            remedy += " If there is no date, leave the cell empty, or name the word in the option missing."
        shown, where = _listed([distinct[at] for at in bad]), column.where(np.isin(position, bad))
        findings.faults.append(f"Cannot read {shown} in {column.name} as a date{where}. {remedy}")
    if counted := [at for at, value in enumerate(distinct) if DAY_NUMBERS[0] <= as_number(value) <= DAY_NUMBERS[1]]:
        latest = max(counted, key=spans.__getitem__)
        # Days since 1960 or 1970, and running hours, are small numbers that land long ago. Among years it is a slip.
        is_doubtful = spans[latest][0].year < 1970 or any(as_number(value) < DAY_NUMBERS[0] for value in distinct)
        (findings.doubts if is_doubtful else findings.notes).append(
            f"The numbers in {column.name} were read as a spreadsheet's days: {as_number(distinct[latest]):g} is "
            f"{spans[latest][0]:%Y-%m-%d}."
        )
    if any(first < last for first, last in spans):
        findings.notes.append(f"A year or a month in {column.name} stands for its middle, as far as other dates allow.")
    is_timed = any(first is not pd.NaT and first.time() != datetime.time() for first, _ in spans)
    return spans, is_timed or (column.is_single and any(isinstance(v, str) and ":" in v for v in distinct))


def _span(value: Any, column: Written, day_first: bool) -> tuple[Any, Any]:
    """The window holds the whole of a year or a month that bounds it."""
    if isinstance(value, pd.Period):
        return (value.end_time.normalize() if column.is_single and column.role == "end" else value.start_time,) * 2
    first, last = read_date(value, day_first)
    return {"start": (first, first), "end": (last, last)}.get(column.role, (first, last))


def _listed(values: Any) -> str:
    return first_few([as_level(value) for value in values])


def _seconds(stamp: Any, zone: Any, days_on: int = 0) -> float:
    """Seconds since 1970. A date without a zone is in that of the register, and days follow the local clock."""
    if stamp is pd.NaT:
        return np.nan
    zone = stamp.tzinfo or zone
    if zone and (days_on or not stamp.tzinfo) and 1700 < stamp.year < 2200:
        local = stamp.tz_localize(None) + pd.Timedelta(days=days_on)
        return local.tz_localize(zone, ambiguous=True, nonexistent="shift_forward").timestamp()
    return stamp.timestamp() + days_on * DAY
