"""Rows that belong to one subject: its spells follow one another."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.data.response import TIE, Response
from jaxsurv.errors import Faults, name_rows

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
    start = np.where(follows & response.is_chained, before, start)
    if (overlaps := follows & (start < before * (1 - TIE))).any():
        faults.add(
            f"Spells of one subject overlap: an earlier one has not stopped at the start of "
            f"{name_rows(response.labels[np.sort(order[overlaps])])}. Correct the starts and stops. For several units "
            "that are at risk side by side, write cluster() in place of id=."
        )
    is_instant = follows & (start == stop) & (before == stop)
    is_idle, repeated = is_instant & ~failed, is_instant & failed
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
