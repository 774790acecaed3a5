"""Rows that belong to one subject: its spells follow one another."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.data.response import TIE, Response
from jaxsurv.errors import Faults, name_rows

_MANY = 5  # subjects, which would not all have two rows by chance
_INSTANT = 1e-7  # as a share of the age: how far apart two events of one subject at one time are put


def join_spells(
    response: Response, usable: np.ndarray, marked: np.ndarray | None, faults: Faults
) -> tuple[Response, np.ndarray, np.ndarray]:
    """The response with every spell's start; the last spell of each subject in service; and the rows that add nothing.

    Those are last inspections on the day of an event. A subject is in service if one of its rows is `marked`, or
    without marks if its record ends in censoring.
    """
    subject, failed = pd.factorize(response.subject)[0], np.isfinite(response.upper)
    stop = np.where(failed, response.upper, response.lower)
    order = np.flatnonzero(usable)[np.lexsort([values[usable] for values in (~failed, response.entry, stop, subject)])]
    subject, failed, start, stop = subject[order], failed[order], response.entry[order], stop[order]
    follows, before = np.diff(subject, prepend=-1) == 0, np.roll(stop, 1)
    if response.is_chained and (doubt := _doubt_ages(subject, stop, failed, order)):
        name = response.subject.name if response.subject is not None else "id"
        faults.add(
            f"Without entry times, id={name} takes the times for the ages of a subject whose rows follow one another, "
            f"but {doubt[0]} ({name_rows(response.labels[np.sort(order[doubt[1]])])}). For gaps between events, or "
            f"units side by side such as a pair of eyes, leave out id= and add cluster({name}) to the formula. If the "
            f"times are ages, give each row's start, as in Surv(start, stop, event, id={name})."
        )
    start = np.where(follows & response.is_chained, before, start)
    if (overlaps := follows & (start < before * (1 - TIE))).any():
        faults.add(
            f"Spells of one subject overlap: an earlier one has not stopped at the start of "
            f"{name_rows(response.labels[np.sort(order[overlaps])])}. Correct the starts and stops. For several units "
            "that are at risk side by side, write cluster() in place of id=."
        )
    is_instant = follows & (start == stop) & (before == stop)
    is_idle, repeated = is_instant & ~failed, is_instant & failed
    is_idle |= (stop == 0) & ~failed & np.roll(follows, -1)  # the next spell is at risk at 0 in its place
    if (twice := repeated & (stop == 0)).any():
        faults.add(
            f"A subject has a second event at time 0 in {name_rows(response.labels[np.sort(order[twice])])}. Give it a "
            "small time."
        )
    if (goes_on := follows & (start == 0) & (stop > 0) & np.isin(subject, subject[failed & (stop == 0)])).any():
        start = np.where(goes_on, _INSTANT * stop[stop > 0].min(), start)  # or the subject would count twice at 0
    # Each event needs some time at risk, so those before the last at one age move an instant earlier.
    run = np.cumsum(~repeated) - 1
    shrink = 1 - _INSTANT * (np.cumsum(np.bincount(run))[run] - 1 - np.arange(len(run)))
    lower, upper, entry = response.lower.copy(), response.upper.copy(), response.entry.copy()
    lower[order], upper[order] = lower[order] * shrink, upper[order] * shrink
    entry[order] = np.where(repeated, np.roll(stop * shrink, 1), start)
    stays = ~failed & ~np.roll(follows, -1) if marked is None else marked[order]
    position = np.arange(len(run))
    last = ~is_idle & (position == pd.Series(np.where(is_idle, -1, position)).groupby(subject).transform("max"))
    in_service, idle = np.zeros((2, len(usable)), bool)
    in_service[order], idle[order] = last & np.isin(subject, subject[stays]), is_idle
    return replace(response, lower=lower, upper=upper, entry=entry, is_chained=False), in_service, idle


def _doubt_ages(
    subject: np.ndarray, stop: np.ndarray, failed: np.ndarray, position: np.ndarray
) -> tuple[str, np.ndarray] | None:
    """Why the times may not be ages on one clock for each subject, and the rows that show it.

    The rows are sorted by subject and time, and `position` is their place in the table.
    """
    follows = np.diff(subject, prepend=-1) == 0
    goes_on, is_tied = np.roll(follows, -1), follows & (stop == np.roll(stop, 1))
    if (twice := is_tied & ~failed & ~np.roll(failed, 1)).any():
        return "a subject is censored twice at one time", twice
    if not (failed & goes_on).any():  # the spells of single lives
        return None
    sizes, steps = np.unique(subject, return_counts=True)[1], (position - np.roll(position, 1))[follows & ~is_tied]
    are_pairs = len(sizes) >= _MANY and (sizes == 2).all()
    is_in_order = (steps > 0).all() or (steps < 0).all()
    if (early := ~failed & goes_on).any():
        # A log of inspections has such rows too. It is in order, and unlike gaps has several for some subject.
        is_log = is_in_order and not are_pairs and np.bincount(subject[~failed]).max() > 1
        return None if is_log else ("a subject is censored before one of its other times", early)
    is_last = follows & ~goes_on
    if not is_in_order and (failed[is_last].any() if are_pairs else failed[is_last].mean() >= 0.5):
        return "the times are out of order, and no censored row closes the record", is_last & failed
    return None
