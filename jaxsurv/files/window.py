"""What the window of observation shows of each unit's life."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.frames import as_frame, find_column
from jaxsurv.errors import DataError, name_rows
from jaxsurv.files.dates import Moments, Role, Written
from jaxsurv.files.findings import Findings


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
        step: The `Moments.step` of the date on which it failed or left.
        born: The moment of its installation, on the scale of `Moments`.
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

    dates: Moments
    units: np.ndarray

    def take(self, rows: np.ndarray) -> "Log":
        seconds, latest, day_ends, step = self.dates
        return Log(Moments(seconds[rows], latest[rows], day_ends[rows], step), self.units[rows])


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
    labels: pd.Index, written: Sequence[Written], dates: Sequence[Moments], log: Log | None, findings: Findings
) -> Lives:
    """Take the dates of installation, failure, removal, the start and the end, in that order."""
    installed, failed, removed, _, end = (column.name for column in written)
    first, last = (np.broadcast_to(moments.seconds, len(labels)) for moments in dates[3:])
    born, broke, left = _placed(dates, log)
    closing, gone = np.broadcast_to(dates[-1].day_ends, len(labels)), np.fmin(broke, left)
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
    is_own_end = not written[-1].is_single
    for rows, problem in (
        (precedes(dates[1], born), f"{failed} is before {installed}"),
        (precedes(dates[2], born), f"{removed} is before {installed}"),
        (precedes(dates[2], broke), f"{failed} is after {removed}"),
        (precedes(dates[4], born) & is_own_end, f"{end} is before {installed}"),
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
    if (rows := ~np.isnan(gone) & ~has_failed & ~was_removed & is_own_end).any() and is_readable:
        findings.doubts.append(f"The unit left after {end} in {name_rows(labels[rows])}, so that is not counted.")
    entry = np.maximum(np.fmax(first, born) - born, 0)
    exit = np.where(stop == gone, np.maximum(stop - born, 0), stop - born)
    return Lives(
        entry=entry,
        exit=exit,
        failed=has_failed,
        removed=was_removed,
        seen_new=~(born < first),
        has_failure=~np.isnan(broke),
        has_removal=~np.isnan(left),
        age_at_end=closed - born,
        step=np.where(gone == broke, dates[1].step, dates[2].step),
        born=born,
        gone_from=np.fmin(dates[1].seconds, dates[2].seconds),
        gone_by=np.fmin(_last_moment(dates[1]), _last_moment(dates[2])),
        watched_to=np.broadcast_to(_last_moment(dates[4]), len(labels)),
    )


def precedes(dates: Moments, moment: np.ndarray) -> np.ndarray:
    """A date without a time is not before any moment of its own day, month or year."""
    return (dates.latest < moment) & ~(moment < dates.day_ends)


def _last_moment(dates: Moments) -> np.ndarray:
    return np.fmax(dates.latest, dates.day_ends - 1e-3)


def _placed(dates: Sequence[Moments], log: Log | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moments of installation, failure and removal.

    A year or a month gives the middle of the part of it that the unit's other dates, and the window, leave open.
    """
    installed, failed, removed, start, end = dates
    first_event, last_event = np.full((2, len(installed.seconds)), np.nan)
    if log is not None:
        events, units = log.take(log.units >= 0)
        own = (events.latest >= installed.seconds[units]) & ~(
            events.seconds > np.fmin(failed.latest, removed.latest)[units]
        )
        np.fmin.at(first_event, units[own], events.latest[own])
        np.fmax.at(last_event, units[own], events.seconds[own])

    def middle(date: Moments, after: list[np.ndarray], before: list[np.ndarray]) -> np.ndarray:
        low = np.minimum(reduce(np.fmax, after, date.seconds), date.latest)
        return (low + np.maximum(reduce(np.fmin, before, date.latest), low)) / 2

    born = middle(installed, [], [first_event, failed.latest, removed.latest, end.seconds])
    broke = middle(failed, [born, last_event, start.seconds], [removed.latest, end.seconds])
    return born, broke, middle(removed, [born, broke, last_event, start.seconds], [end.seconds])
