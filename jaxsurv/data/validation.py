"""The rules that every row of a response must obey."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.events import censored_rows
from jaxsurv.data.response import TIE, Response
from jaxsurv.errors import DataError, Faults, name_rows


def apply_censoring(response: Response, censored: Any, faults: Faults) -> Response:
    """Let the labels say which rows are censored, or check that they agree with the intervals."""
    if response.cause is None:
        raise DataError(
            "censored= needs a label for each row: write Surv(time, outcome) or Interval(lower, upper, cause=why) "
            "in a formula, and js.Surv(time, cause=labels) for arrays."
        )
    marked, empty = censored_rows(response.cause, censored), response.cause.isna().to_numpy()
    if not response.is_interval:
        return replace(response, upper=np.where(marked, np.inf, np.where(empty, np.nan, response.upper)))
    name, upper = response.cause.name, response.names[1]
    if (rows := np.isposinf(response.upper) & ~marked & ~empty).any():
        where = name_rows(response.labels[rows])
        faults.add(f"{name} gives a cause in {where}, where {upper} has no end. Give the end, or mark it as censored.")
    if (rows := np.isfinite(response.upper) & marked & ~empty).any():
        where = name_rows(response.labels[rows])
        faults.add(f"{name} marks censoring in {where}, where {upper} shows a failure. Leave an unknown cause empty.")
    return response


def validate(response: Response, faults: Faults | None = None, takes_zero: bool = False) -> Response:
    """Refuse impossible rows, of all kinds at once, or add them to `faults`.

    In the response that comes back, nearly equal times are equal, and left censoring starts at the entry. `takes_zero`
    allows events at time 0.
    """
    if response.cause is not None:
        raise DataError("cause= is for js.competing_risks(..., censored=...). Here, say only which rows failed.")
    low, high, start = response.names
    lower, upper, entry = _snap_ties(response.lower, response.upper, response.entry)
    is_bounded = (lower < upper) & np.isfinite(upper)
    is_early = (lower < entry) & ((lower > 0) | (not response.is_interval))
    negative, remove = "Times count from 0; correct or remove such rows.", "Correct or remove such rows."
    rules = [
        (lower < 0, f"{low} is negative", negative),
        (upper < 0, f"{high} is negative", negative),
        (entry < 0, f"{start} is negative", negative),
        (np.isinf(lower), f"{low} is infinite", "Give the last time at which the unit was seen."),
        (np.isinf(entry), f"{start} is infinite", "Give the age at which observation began."),
        (lower > upper, f"{low} is above {high}", "Swap the ends, or remove such rows."),
        (
            (upper == 0) & (not takes_zero),
            f"{high} puts an event at time 0",
            "This method needs positive lifetimes: give a small time, or Interval(0, first time at which it could be "
            "seen). kaplan_meier, turnbull, cox, fine_gray and compare(method='logrank') take such rows as they are.",
        ),
        (is_bounded & (upper <= entry), f"{high} is not after {start}", remove),
        (~is_bounded & is_early, f"{low} is before {start}", remove),
        (
            is_early,
            f"The interval starts before {start}",
            f"If the unit had not failed at entry, use np.maximum({low}, {start}) as the lower end.",
        ),
    ]
    gathered, named = faults or Faults(), np.zeros(len(lower), bool)
    for rows, problem, remedy in rules:
        if (rows := rows & ~named).any():  # a row's later faults follow from its first
            gathered.add(f"{problem} in {name_rows(response.labels[rows])}. {remedy}")
            named |= rows
    if faults is None:
        gathered.refuse()
    return replace(response, lower=np.where(named, np.nan, np.maximum(lower, entry)), upper=upper, entry=entry)


def _snap_ties(*columns: np.ndarray) -> list[np.ndarray]:
    """Give times that differ only by round-off the least of their values."""
    times = np.concatenate([values[(values > 0) & (values < np.inf)] for values in columns])
    times.sort()
    gap = np.diff(times)
    close = np.flatnonzero((gap > 0) & (gap <= TIE * times[1:]))
    if not len(close):
        return list(columns)
    source, target = times[close + 1], times[close]
    for i in np.flatnonzero(target[1:] == source[:-1]) + 1:  # a chain holds only while it stays near its first
        target[i] = target[i - 1] if source[i] - target[i - 1] <= 2 * TIE * source[i] else source[i]
    lookup = pd.Index(source)
    return [np.where((at := lookup.get_indexer(v)) >= 0, target[at], v) if v.any() else v for v in columns]
