"""The dates in a register on one scale, and what the window of observation shows of each unit's life."""

import datetime
import re
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, name_rows
from jaxsurv.files.findings import IN_LOG, Findings
from jaxsurv.tables.columns import as_level
from jaxsurv.tables.dates import DAY_NUMBERS, DaySpan, as_number, read_date, says_none, says_unknown, settle_order
from jaxsurv.tables.frames import as_frame, find_column

DAY = 86_400.0  # seconds
YEAR = 365.25 * DAY

Role = Literal["installed", "failed", "removed", "start", "end", "logged"]

_YEARS = (1000, 3000)
_HALF_MONTH, _UNEVEN = YEAR / 24, 4 * DAY


class Written(NamedTuple):
    """Dates as the user gave them. `is_single` says that they are one date for all units, and no column."""

    name: str
    values: pd.Series
    role: Role
    is_single: bool = False

    def where(self, rows: np.ndarray) -> str:
        """Name some of its rows, for a message."""
        if self.is_single:
            return ""
        where = f" in {name_rows(self.values.index[rows])}"
        return where + IN_LOG if self.role == "logged" else where

    def lacks(self, rows: np.ndarray) -> str:
        """Say that some rows have no date, and what they have in its place."""
        marks = [value for value in self.values[rows].dropna().unique() if str(value).strip()]
        return f"{self.name} {f'has no date, but {_listed(marks)},' if marks else 'is empty'}{self.where(rows)}"


class DateColumn(NamedTuple):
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


def read_dates(
    columns: Sequence[Written], day_first: bool | None, by_calendar: bool, findings: Findings
) -> list[DateColumn]:
    """Read columns together, for they share their order of day and month, and their time zone.

    Years throughout are numbers to subtract, unless they are whole and are wanted `by_calendar`.
    """
    cells = [_distinct(column, findings) for column in columns]
    years = [np.array([as_number(value) for value in distinct]) for _, distinct in cells]
    every = np.concatenate(years)
    needs_calendar = by_calendar and not (every % 1).any()
    if ((_YEARS[0] <= every) & (every <= _YEARS[1])).all() and not needs_calendar:
        each = [_each_row(found * YEAR, position) for found, (position, _) in zip(years, cells, strict=True)]
        return [DateColumn(s, s, s * np.nan, 0 if (y % 1).any() else YEAR) for s, y in zip(each, years, strict=True)]
    if day_first is None:
        proofs = [(c.name, distinct, not c.is_single) for c, (_, distinct) in zip(columns, cells, strict=True)]
        day_first = settle_order(sorted(proofs, key=lambda p: not p[2]), "Say which with the option day_first.")
    parsed = [_parse(column, *found, day_first, findings) for column, found in zip(columns, cells, strict=True)]
    zone = next((first.tzinfo for spans, _ in parsed for first, _ in spans if first.tzinfo), None)
    moments = []
    for (spans, is_timed), (position, _) in zip(parsed, cells, strict=True):
        first, last = ([_seconds(span[end], zone) for span in spans] for end in (0, 1))
        day_ends = [np.nan if is_timed else _seconds(span[1], zone, days_on=1) for span in spans]
        moments.append(
            DateColumn(
                _each_row(first, position),
                _each_row(last, position),
                _each_row(day_ends, position),
                0 if is_timed else DAY,
            )
        )
    return moments


def _each_row(distinct: Iterable[float], position: np.ndarray) -> np.ndarray:
    return np.array([*distinct, np.nan])[position]


def _distinct(column: Written, findings: Findings) -> tuple[np.ndarray, list[object]]:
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
    column: Written, position: np.ndarray, distinct: list[object], day_first: bool, findings: Findings
) -> tuple[list[DaySpan], bool]:
    """The first and last day of each distinct date, and whether the column gives times of day."""
    spans = [_span(value, column, day_first) for value in distinct]
    if bad := [at for at, (first, _) in enumerate(spans) if first is pd.NaT]:
        unread = [distinct[at] for at in bad]
        remedy = "Write dates as 2020-12-31, with a four-digit year."
        words = [value for value in unread if isinstance(value, str)]
        if not column.is_single and any(not re.search(r"\d", word) for word in words):
            remedy += " If there is no date, leave the cell empty, or name the word in the option missing."
        shown = _listed(unread)
        where = column.where(np.isin(position, bad))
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


def _span(value: object, column: Written, day_first: bool) -> DaySpan:
    """The window holds the whole of a year or a month that bounds it."""
    if isinstance(value, pd.Period):
        day = value.end_time.normalize() if column.is_single and column.role == "end" else value.start_time
        return day, day
    first, last = read_date(value, day_first)
    return {"start": (first, first), "end": (last, last)}.get(column.role, (first, last))


def _listed(values: Iterable[object]) -> str:
    return first_few([as_level(value) for value in values])


def _seconds(stamp: pd.Timestamp, zone: datetime.tzinfo | None, days_on: int = 0) -> float:
    """Seconds since 1970. A date without a zone is in that of the register, and days follow the local clock."""
    if stamp is pd.NaT:
        return np.nan
    zone = stamp.tzinfo or zone
    if zone and (days_on or not stamp.tzinfo) and 1700 < stamp.year < 2200:
        local = stamp.tz_localize(None) + pd.Timedelta(days=days_on)
        return local.tz_localize(zone, ambiguous=True, nonexistent="shift_forward").timestamp()
    return stamp.timestamp() + days_on * DAY


class Lives(NamedTuple):
    """What the window shows of each unit. Ages are in seconds.

    Attributes:
        entry: The age at which it was first seen.
        exit: The age at which it was last seen.
        failed: Whether its date of failure is no later than the window's end.
        removed: The same for its date of removal.
        seen_new: Whether it was installed inside the window.
        has_failure: Whether it has a date of failure at all.
        has_removal: Whether it has a date of removal at all.
        age_at_end: Its age at the window's end, whether it was still in service or not.
        step: The `DateColumn.step` of the date on which it failed or left, or else of its installation.
        born: The moment of its installation, on the scale of `DateColumn`.
        gone_from: With `gone_by`, the first and last moment at which it may have failed or left. NaN if it did neither.
        watched_to: The last moment of its window.
    """

    entry: np.ndarray
    exit: np.ndarray
    failed: np.ndarray
    removed: np.ndarray
    seen_new: np.ndarray
    has_failure: np.ndarray
    has_removal: np.ndarray
    age_at_end: np.ndarray
    step: np.ndarray
    born: np.ndarray
    gone_from: np.ndarray
    gone_by: np.ndarray
    watched_to: np.ndarray


class Log(NamedTuple):
    """For each event of a log: its date, and its unit's position in the register, or -1."""

    dates: DateColumn
    units: np.ndarray

    def take(self, rows: np.ndarray) -> "Log":
        seconds, latest, day_ends, step = self.dates
        return Log(DateColumn(seconds[rows], latest[rows], day_ends[rows], step), self.units[rows])


def read_bound(value: Any, option: Role, frame: pd.DataFrame) -> Written:
    """`start` or `end`: one date, the name of a column, or a date for each row."""
    if np.ndim(value) > 0:
        if len(value) != len(frame):
            raise DataError(f"{option} has {len(value):,} dates for {len(frame):,} rows.")
        paired = as_frame({"rows": pd.Series(0, frame.index), option: value})  # refuses labels in another order
        return Written(option, paired[option].set_axis(frame.index), option)
    if isinstance(value, str) and value.strip():
        try:
            return Written(value, frame[find_column(frame, value)], option)
        except DataError:
            if not any(map(str.isdigit, value)):
                raise
    if option == "end" and (pd.isna(value) or not str(value).strip()):
        raise DataError("end must be the last date of observation.")
    return Written(option, pd.Series([value], dtype=object), option, is_single=True)


def watch(
    labels: pd.Index, written: Sequence[Written], dates: Sequence[DateColumn], log: Log | None, findings: Findings
) -> Lives:
    """Take the dates of installation, failure, removal, the start and the end, in that order."""
    installed, failed, removed, _, end = (column.name for column in written)
    first, last = (np.broadcast_to(moments.seconds, len(labels)) for moments in dates[3:])
    born, broke, left = _placed(dates, log)
    closing = np.broadcast_to(dates[-1].day_ends, len(labels))
    gone = np.fmin(broke, left)
    is_readable = not findings.faults

    # A last date without a time counts whole. If anything is timed within that day, all are watched to its close.
    within = [(last < moment) & (moment < closing) for moment in (born, broke, left)]
    is_extended = np.isin(last, last[np.any(within, axis=0)]) & ~np.isnan(closing)
    has_failed, was_removed = (
        np.where(np.isnan(last), ~np.isnan(moment), (moment <= last) | late)
        for moment, late in zip((broke, left), within[1:], strict=True)
    )
    closed = np.where(is_extended, closing, last)
    stop = np.fmin(gone, closed)

    if written[-2].is_single and written[-1].is_single and dates[-2].seconds[0] >= dates[-1].seconds[0]:
        shown = [column.values.iloc[0] for column in written[-2:]]
        raise DataError(f"The window is empty: start ({shown[0]}) is not before end ({shown[1]}).")
    has_unit_ends = not written[-1].is_single
    for rows, problem in (
        (precedes(dates[1], born), f"{failed} is before {installed}"),
        (precedes(dates[2], born), f"{removed} is before {installed}"),
        (precedes(dates[2], broke), f"{failed} is after {removed}"),
        (precedes(dates[4], born) & has_unit_ends, f"{end} is before {installed}"),
    ):
        if rows.any():
            findings.faults.append(f"{problem} in {name_rows(labels[rows])}. Correct the dates, or remove such rows.")
    for rows, column, outcome in (
        (np.isnan(born), written[0], "the ages there are missing"),
        (np.isnan(stop), written[4], "the ages there are missing"),
        (np.isnan(first) & (not written[3].is_single), written[3], "those units count as seen from new"),
    ):
        if rows.any() and is_readable:
            findings.doubts.append(f"{column.lacks(rows)}, so {outcome}.")
    rows = ~np.isnan(gone) & ~has_failed & ~was_removed & has_unit_ends
    if rows.any() and is_readable:
        findings.doubts.append(f"The unit left after {end} in {name_rows(labels[rows])}, so that is not counted.")
    entry = np.maximum(np.fmax(first, born) - born, 0)
    exit = np.where(stop == gone, np.maximum(stop - born, 0), stop - born)
    if all(column.step == YEAR for column in dates):  # ages are completed years, and the first year counts whole
        entry = np.where((entry > 0) & (exit >= entry), np.maximum(entry - YEAR, YEAR / 2), entry)
    return Lives(
        entry=entry,
        exit=exit,
        failed=has_failed,
        removed=was_removed,
        seen_new=~(born < first),
        has_failure=~np.isnan(broke),
        has_removal=~np.isnan(left),
        age_at_end=closed - born,
        step=np.select([stop == broke, stop == left], [dates[1].step, dates[2].step], dates[0].step),
        born=born,
        gone_from=np.fmin(dates[1].seconds, dates[2].seconds),
        gone_by=np.fmin(_last_moment(dates[1]), _last_moment(dates[2])),
        watched_to=np.broadcast_to(_last_moment(dates[4]), len(labels)),
    )


def possible_ages(dates: Sequence[DateColumn], lives: Lives, event: np.ndarray) -> pd.DataFrame:
    """Each unit's `entry`, its `age_at_end`, and the ages `lower` and `upper` between which it had any `event`.

    A year or a month leaves an age open by its own length. Of two such dates the longer counts, and the other is at
    its middle. That middle must not follow from the failure, as it does in `lives`, or no unit would fail young.
    """
    installed, failed, removed, start, end = dates
    born_from, born_by = installed.seconds, np.fmin(installed.latest, end.seconds)
    gone_from = np.fmax(lives.gone_from, start.seconds)
    gone_by = np.fmin(np.fmin(failed.latest, removed.latest), end.seconds)
    middle = (gone_from + gone_by - born_from - born_by) / 2
    half = np.maximum(born_by - born_from, gone_by - gone_from) / 2
    is_open = event & (half > 0)
    lower = np.where(is_open, np.clip(middle - half, lives.entry, lives.exit), lives.exit)
    upper = np.where(is_open, np.maximum(middle + half, lives.exit), lives.exit)
    ages = pd.DataFrame({"entry": lives.entry, "lower": lower, "upper": upper, "age_at_end": lives.age_at_end})
    # Months and years differ in length. Intervals that should meet would overlap by that, and draw the failures there.
    even = (ages / _HALF_MONTH).round() * _HALF_MONTH
    even = even.where(((even - ages).abs() < _UNEVEN) & (even > 0), ages)
    return ages.mask((even["upper"] > even["entry"]) & (born_by > born_from), even, axis=0)


def precedes(dates: DateColumn, moment: np.ndarray) -> np.ndarray:
    """A date without a time is not before any moment of its own day, month or year."""
    return (dates.latest < moment) & ~(moment < dates.day_ends)


def _last_moment(dates: DateColumn) -> np.ndarray:
    return np.fmax(dates.latest, dates.day_ends - 1e-3)


def _placed(dates: Sequence[DateColumn], log: Log | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments of installation, failure and removal.

    A year or a month gives the middle of the part of it that the unit's other dates, and the window, leave open.
    """
    installed, failed, removed, start, end = dates
    first_event, last_event = np.full((2, len(installed.seconds)), np.nan)
    if log is not None:
        events, units = log.take(log.units >= 0)
        in_life = (events.latest >= installed.seconds[units]) & ~(
            events.seconds > np.fmin(failed.latest, removed.latest)[units]
        )
        np.fmin.at(first_event, units[in_life], events.latest[in_life])
        np.fmax.at(last_event, units[in_life], events.seconds[in_life])

    def middle(date: DateColumn, after: list[np.ndarray], before: list[np.ndarray]) -> np.ndarray:
        low = np.minimum(reduce(np.fmax, after, date.seconds), date.latest)
        return (low + np.maximum(reduce(np.fmin, before, date.latest), low)) / 2

    born = middle(installed, [], [first_event, failed.latest, removed.latest, end.seconds])
    broke = middle(failed, [born, last_event, start.seconds], [removed.latest, end.seconds])
    return born, broke, middle(removed, [born, broke, last_event, start.seconds], [end.seconds])
