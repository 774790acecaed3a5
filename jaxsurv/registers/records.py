"""The identifiers of a register's units, the reasons for their removal, and the log of their repairs."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, name_rows
from jaxsurv.files.findings import IN_LOG, Findings
from jaxsurv.registers.dates import DAY, Lives, Log, Written, precedes
from jaxsurv.tables.columns import as_level, identifier_keys, listed, meant_level, sole_positions
from jaxsurv.tables.frames import codes_of

_LETTER = r"[^\W\d_]"
_PUNCTUATION = re.compile(rf"(?<={_LETTER})(?:[-–_./,]+(?={_LETTER})|\.$)")  # in codes such as 1.2 or A- it counts
_ALIKE = 0.85  # the share of letters that a typing error leaves in place
_LEAST_SPELL = 60.0  # seconds; the estimators take ages that are a few seconds apart for one
_SILENT_SHARE = 0.1  # of the time watched
_SILENT_EVENTS = 20  # that are due in that share at the mean rate


def check_identifiers(ids: pd.Series, has_log: bool, findings: Findings) -> None:
    """Report identifiers that repeat or are empty. Beside a log, a repeat is a fault: it hides whose an event is."""
    keys = identifier_keys(ids)
    is_same = ids.astype(object).duplicated(keep=False).to_numpy() & (keys != "")
    is_alike = pd.Series(keys).duplicated(keep=False).to_numpy() & (keys != "") & ~is_same
    if is_same.any():
        problem = f"{ids.name} has {_cells(ids[is_same])} more than once ({name_rows(ids.index[is_same])})."
        if has_log:
            findings.faults.append(f"{problem} To match the log, give each unit one row and its own identifier.")
        else:
            findings.doubts.append(f"{problem} Each row counts as a unit, so remove any that is a duplicate.")
    if is_alike.any():
        findings.doubts.append(
            f"{ids.name} has {_cells(ids[is_alike])} ({name_rows(ids.index[is_alike])}), which may be repeats in "
            "another spelling. Each row counts as a unit."
        )
    is_empty = keys == ""
    if is_empty.any():
        outcome = ", so no event of the log can be theirs" if has_log else ""
        findings.doubts.append(f"{ids.name} is empty in {name_rows(ids.index[is_empty])}{outcome}.")


def find_units(ids: pd.Series, logged: pd.Series, findings: Findings) -> np.ndarray:
    """The position in the register of each logged identifier, or -1. Another spelling counts if only one unit fits."""
    keys, logged_keys = identifier_keys(ids), identifier_keys(logged)
    exact = sole_positions(ids.astype(object), logged.astype(object))
    units = np.where(logged_keys == "", -1, np.where(exact >= 0, exact, sole_positions(keys, logged_keys)))
    rows = np.flatnonzero((units >= 0) & (exact < 0))
    if len(rows):
        findings.doubts.append(
            f"{logged.name} differs from the register's by type, case, spaces or leading zeros in "
            f"{name_rows(logged.index[rows])}{IN_LOG}. Those events count: {_cells(logged.iloc[rows[:1]])} was taken "
            f"for {_cells(ids.iloc[units[rows[:1]]])}."
        )
    if len(logged) and not np.isin(logged_keys, keys[keys != ""]).any():
        findings.faults.append(
            f"No {logged.name} of the log is in the register. The log has {_cells(logged)}, and the register "
            f"{_cells(ids)}. Write them alike."
        )
    elif (lost := units < 0).any():
        findings.doubts.append(
            f"Left out {lost.sum():,} of the {len(logged):,} events, whose {logged.name} names no one unit of the "
            f"register: {_cells(logged[lost])} ({name_rows(logged.index[lost])}{IN_LOG}). If those units were "
            "removed, add them to the register, or it will flatter the fleet."
        )
    return units


def _cells(ids: pd.Series) -> str:
    return listed("" if pd.isna(value) else value for value in ids.astype(object).unique())


class Reasons(NamedTuple):
    """For each row: its tidied reason, empty if it has none, and whether that is a failure."""

    tidied: np.ndarray
    is_failure: np.ndarray


def read_reasons(values: pd.Series, name: str, failures: object) -> Reasons:
    """Ignore letter case, spaces and signs between words. A failure that no row has may be mistyped, and is refused."""
    named = [failures] if isinstance(failures, str) or not isinstance(failures, Iterable) else list(failures)
    position, distinct = pd.factorize(values)
    named = [meant_level(failure, list(distinct), name) if codes_of(distinct) else failure for failure in named]
    wanted = {_key(failure): _spelling(failure).lower() for failure in reversed(named) if failure is not None}
    first_spellings = {_key(value): _spelling(value) for value in reversed(list(distinct))}
    tidy = {key: spelling.lower() for key, spelling in first_spellings.items()} | wanted
    tidied = np.array([*(tidy[_key(value)] for value in distinct), ""], object)[position]

    counts = _count(tidied)
    as_written = {tidy[key]: spelling for key, spelling in first_spellings.items()}
    known = first_few([f"{as_written[reason]!r} ({count:,})" for reason, count in counts.items()], 30) or "no reasons"
    if failures is None:
        raise DataError(f"Say which reasons are failures, with the option failures. {name} has {known}.")
    if len(counts) and (absent := [repr(reason) for reason in wanted.values() if reason not in counts]):
        raise DataError(f"No unit has the reason {first_few(absent)}, named as a failure. {name} has {known}.")
    return Reasons(tidied, pd.Series(tidied).isin(set(wanted.values()) - {""}).to_numpy())


def misspelt_failures(reasons: Reasons) -> list[str]:
    """Describe the reasons that do not count as failures, but look like rarer spellings of one that does."""
    failures, others = (_count(reasons.tidied[rows]) for rows in (reasons.is_failure, ~reasons.is_failure))
    return [
        f"{other!r} ({count:,}) beside {failure!r}"
        for other, count in others.items()
        for failure, usual in failures.items()
        if count < usual and _is_typing_error(other, failure)
    ]


def _is_typing_error(one: str, other: str) -> bool:
    """Another start, number or lone letter makes another reason: "unplanned", "stage 2" or "phase b"."""
    marks = [re.findall(r"^.|\d+|\b\w\b", text) for text in (one, other)]
    return marks[0] == marks[1] and difflib.SequenceMatcher(None, _key(one), _key(other)).ratio() >= _ALIKE


def _count(tidied: np.ndarray) -> pd.Series:
    return pd.Series(tidied).value_counts().drop("", errors="ignore")


def _spelling(value: object) -> str:
    """A code is the same as 1, 1.0 or "1"."""
    return " ".join(unicodedata.normalize("NFKC", str(as_level(value))).split())


def _key(value: object) -> str:
    return _PUNCTUATION.sub("", _spelling(value).casefold().replace(" ", ""))


def find_repairs(
    log: Log, written: Written, lives: Lives, ends_in_failure: np.ndarray, findings: Findings
) -> tuple[Log, pd.DataFrame]:
    """The events that befell a unit under watch, which then went on; and those that are left out.

    Each of the latter has its position in the log, `why` it is left out, and whether it `is_inside` the window.
    """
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
    kept = units >= 0
    parts = []
    for reason, rows in reasons.items():
        rows = rows & kept
        if rows.any():
            parts.append(f"{rows.sum():,} {reason},{written.where(rows)}")
        kept = kept & ~rows
    if parts:
        findings.doubts.append(f"Left out some of the {len(units):,} events: {'; '.join(parts)}.")
    why = np.select([units < 0, *reasons.values()], ["of no one unit of the register", *reasons], "")
    is_outside = np.char.find(why, "window") >= 0
    is_outside |= precedes(dates, np.fmin.reduce(lives.born + lives.entry, initial=np.inf))
    is_outside |= dates.seconds > np.fmax.reduce(lives.watched_to, initial=-np.inf)
    left_out = pd.DataFrame({"why": why, "is_inside": ~is_outside})[~kept]

    rows = np.flatnonzero(kept & ends_in_failure[units] & ~precedes(dates, lives.gone_from[units]))
    rows = rows[np.argsort(-dates.seconds[rows], kind="stable")]
    rows = np.sort(rows[np.unique(units[rows], return_index=True)[1]])
    if len(rows):
        findings.doubts.append(
            f"The event{written.where(rows)} has the date of its unit's last failure in the register, and counts as "
            "that failure."
        )
        kept[rows] = False
    is_repeat = pd.DataFrame({"unit": units, "date": dates.seconds}).duplicated().to_numpy()
    rows = kept & is_repeat & (dates.seconds == dates.latest)
    if rows.any():
        findings.doubts.append(
            f"A unit has a second event on one date{written.where(rows)}. Each counts, so remove any that was entered "
            "twice."
        )
    findings.notes.append(f"{kept.sum():,} of the log's {len(units):,} events count as repairs.")
    return log.take(kept), left_out


def check_reach(repairs: Log, lives: Lives, has_start: bool, findings: Findings) -> None:
    """Doubt a window that is much longer than the log, for it would count years without records as free of failures."""
    if not len(repairs.units):
        return
    opened = lives.born + lives.entry
    closed = lives.born + lives.exit
    watched = np.nansum(np.maximum(closed - opened, 0))
    before = np.minimum(closed, repairs.dates.seconds.min()) - opened
    after = closed - np.maximum(opened, repairs.dates.latest.max())
    edges = [(after, "after", "last", "end")]
    if not has_start:
        edges.insert(0, (before, "before", "first", "start"))
    for silent, side, edge, option in edges:
        share = np.nansum(np.maximum(silent, 0)) / max(watched, DAY)
        if share > _SILENT_SHARE and share * len(repairs.units) > _SILENT_EVENTS:
            findings.doubts.append(
                f"{share:.0%} of the time in service lies {side} the log's {edge} event, and counts as free of "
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
    units = table["unit"]
    by_unit = table.groupby("unit")["unit"]
    gap = np.minimum(_LEAST_SPELL, (lives.exit - lives.entry)[units] / (by_unit.transform("size") + 1))
    ahead = gap * (by_unit.cumcount() + 1)
    behind = gap * (by_unit.cumcount(ascending=False) + 1)
    ages = np.maximum((table["exit"] - ahead).groupby(units).cummax(), lives.entry[units]) + ahead
    ages = np.minimum((ages + behind)[::-1].groupby(units).cummin()[::-1], lives.exit[units]) - behind
    return pd.DataFrame({"unit": units, "exit": ages})
