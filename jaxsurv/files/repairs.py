"""From a log of the failures that were repaired to spells, each of which runs from one event of a unit to the next."""

import numpy as np
import pandas as pd

from jaxsurv.files.dates import DAY, Written
from jaxsurv.files.findings import Findings
from jaxsurv.files.window import Lives, Log, precedes

_LEAST_SPELL = 60.0  # seconds; the estimators take ages that are a few seconds apart for one
_SILENT_SHARE, _SILENT_EVENTS = 0.1, 20  # of the time watched, and the events that are due in it at the mean rate


def find_repairs(log: Log, written: Written, lives: Lives, ends_in_failure: np.ndarray, findings: Findings) -> Log:
    """The events that befell a unit under watch, which then went on. The others are reported, each with its reason."""
    dates, units = log
    reasons = {
        "without a date": np.isnan(dates.seconds),
        "of units whose ages are unknown": np.isnan(lives.exit[units]),
        "before their unit's installation": precedes(dates, lives.born[units]),
        "after their unit had left service": dates.seconds > lives.gone_by[units],
        "after the window's end": (dates.seconds > lives.watched_to[units]) | (lives.exit[units] < 0),
        "before the window's start": precedes(dates, (lives.born + lives.entry)[units])
        | (lives.exit < lives.entry)[units],
    }
    kept, parts = units >= 0, []
    for reason, rows in reasons.items():
        if (rows := rows & kept).any():
            parts.append(f"{rows.sum():,} {reason},{written.where(rows)}")
        kept = kept & ~rows
    if parts:
        findings.doubts.append(f"Left out some of the {len(units):,} events: {'; '.join(parts)}.")

    rows = np.flatnonzero(kept & ends_in_failure[units] & ~precedes(dates, lives.gone_from[units]))
    rows = rows[np.argsort(-dates.seconds[rows], kind="stable")]
    if len(rows := np.sort(rows[np.unique(units[rows], return_index=True)[1]])):
        findings.doubts.append(
            f"The event{written.where(rows)} has the date of its unit's last failure in the register, and counts as "
            "that failure."
        )
        kept[rows] = False
    is_repeat = pd.DataFrame({"unit": units, "date": dates.seconds}).duplicated().to_numpy()
    if (rows := kept & is_repeat & (dates.seconds == dates.latest)).any():
        findings.doubts.append(
            f"A unit has a second event on one date{written.where(rows)}. Each counts, so remove any that was entered "
            "twice."
        )
    findings.notes.append(f"{kept.sum():,} of the log's {len(units):,} events count as repairs.")
    return log.take(kept)


def check_reach(repairs: Log, lives: Lives, has_start: bool, findings: Findings) -> None:
    """Doubt a window that is much longer than the log, for it would count years without records as free of failures."""
    if not len(repairs.units):
        return
    opened, closed = lives.born + lives.entry, lives.born + lives.exit
    watched = np.nansum(np.maximum(closed - opened, 0))
    before = np.minimum(closed, repairs.dates.seconds.min()) - opened
    after = closed - np.maximum(opened, repairs.dates.latest.max())
    for silent, edge, option in ((before * (not has_start), "first", "start"), (after, "last", "end")):
        share = np.nansum(np.maximum(silent, 0)) / max(watched, DAY)
        if share > _SILENT_SHARE and share * len(repairs.units) > _SILENT_EVENTS:
            findings.doubts.append(
                f"{share:.0%} of the time in service lies beyond the log's {edge} event, and counts as free of "
                f"failures. If the log does not reach so far, give its {edge} day as the option {option}."
            )


def cut_spells(repairs: Log, lives: Lives, kept: np.ndarray) -> pd.DataFrame:
    """The spells of the `kept` units, in order: `unit`, the ages `entry` and `exit`, and `is_last`."""
    ends = pd.DataFrame({"unit": np.flatnonzero(kept), "exit": lives.exit[kept], "is_last": True})
    spells = pd.concat([_ages(repairs, lives).assign(is_last=False), ends])
    spells = spells.sort_values("unit", kind="stable", ignore_index=True)
    return spells.assign(
        entry=np.where(spells["unit"].duplicated(), spells["exit"].shift(), lives.entry[spells["unit"]])
    )


def _ages(repairs: Log, lives: Lives) -> pd.DataFrame:
    """Each repair's `unit`, and as `exit` an age that is its own and lies strictly inside the unit's service.

    A date stands for the middle of its day, month or year. The events of a unit on one date divide that span evenly,
    as far as the unit was under watch in it. That is where they are to be expected, and it adds no time at risk.
    """
    dates, units = repairs
    spans = {"first": dates.seconds - dates.step / 2, "last": dates.latest + dates.step / 2}
    ends = {end: np.clip(s - lives.born[units], lives.entry[units], lives.exit[units]) for end, s in spans.items()}
    table = pd.DataFrame({"unit": units, **ends})
    tied = table.groupby(["unit", "first", "last"])["unit"]
    span = table["last"] - table["first"]
    table["exit"] = table["first"] + span * (tied.cumcount() + 1) / (tied.transform("size") + 1)

    # Exact moments have no span, so they are moved apart: on from the entry, and then back from the exit.
    table = table.sort_values(["unit", "exit"], ignore_index=True)
    units, own = table["unit"], table.groupby("unit")["unit"]
    gap = np.minimum(_LEAST_SPELL, (lives.exit - lives.entry)[units] / (own.transform("size") + 1))
    ahead, behind = gap * (own.cumcount() + 1), gap * (own.cumcount(ascending=False) + 1)
    ages = np.maximum((table["exit"] - ahead).groupby(units).cummax(), lives.entry[units]) + ahead
    ages = np.minimum((ages + behind)[::-1].groupby(units).cummin()[::-1], lives.exit[units]) - behind
    return pd.DataFrame({"unit": units, "exit": ages})
