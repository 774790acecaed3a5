"""From the dates in an asset register to ages."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, name_rows, require_choice
from jaxsurv.files.findings import Findings
from jaxsurv.registers.dates import DAY, YEAR, Lives, Log, Role, Written, possible_ages, read_bound, read_dates, watch
from jaxsurv.registers.records import (
    Reasons,
    check_identifiers,
    check_reach,
    cut_spells,
    find_repairs,
    find_units,
    misspelt_failures,
    read_reasons,
)
from jaxsurv.tables.frames import as_frame, column, find_column

_SECONDS = {"years": YEAR, "months": YEAR / 12, "weeks": 7 * DAY, "days": DAY, "hours": DAY / 24}


@dataclass(frozen=True)
class Register:
    """A register that has been read, with an account of every row.

    Attributes:
        fleet: What `ages_from_dates` returns.
        added: The names of the columns in it that are not the register's.
        renamed: The register's columns that gave way to those, with their new names.
        account: The `Units` of each `Reason`, and what they were `Treated as`. It adds up to the register.
        notes: Sentences on what was left out or doubtful.
        age_at_end: For each row of `fleet`, its unit's age at `end`; None if the units have ends of their own.
        rows: For each row of `fleet`, its unit's position in the register.
        events_left_out: The log's, by their positions: `why`, and whether each `is_inside` the window.
        year: Its length in the unit of the ages.
        possible: For each unit, by its position, what `possible_ages` gives.
        is_yearly: Whether most failures are dated only by their year.
    """

    fleet: pd.DataFrame
    added: list[str]
    renamed: dict[str, str]
    account: pd.DataFrame
    notes: list[str]
    age_at_end: pd.Series | None
    rows: np.ndarray
    events_left_out: pd.DataFrame
    year: float
    possible: pd.DataFrame
    is_yearly: bool


def ages_from_dates(
    data: Any,
    *,
    installed: str,
    failed: str | None = None,
    end: Any,
    start: Any = None,
    removed: str | None = None,
    reason: str | None = None,
    failures: str | Iterable[Any] | None = None,
    unit: str = "years",
    day_first: bool | None = None,
    id: str | None = None,
    events: Any = None,
    event_date: str | None = None,
    event_id: str | None = None,
) -> pd.DataFrame:
    """Add the columns `entry`, `exit` and `event` to a register, for `Surv(exit, event, entry=entry)`.

    A unit enters at its age on `start`, or at 0 if it was installed later. It exits when it fails, when it
    is removed or on `end`, whichever comes first. Units never in service inside the window are left out,
    with a warning. One that fails on its first day in the window, or is installed on the last, is given half a day.

    The column `in_service` marks the units that had neither failed nor been removed by `end`.
    With `reason`, the column `cause` holds a failure's reason in lower case, and "none" for other units.
    A column of the register that has the name of either new one gets the ending `_as_written`.

    With `events`, a unit has a row for each *spell*: one up to each of its repairs, and a last one up to its exit.
    Only that last one can be `in_service`. The `cause` of the others is "repair".

    Args:
        data: The register, one row for each unit.
        installed: The column of installation dates. Any date may also be a year, or a month such as 2001-03.
        failed: The column of failure dates, empty for units that have not failed.
        end: The last date of observation, all of which counts, or a column with each unit's own.
        start: The date from which failures were recorded, if that is not the very beginning, or a column.
        removed: The column of dates on which units were taken out of service. They were working then,
            unless `reason` says otherwise.
        reason: The column that says why a unit was removed.
        failures: The reasons that are failures. Letter case, spaces and signs between words do not matter.
        unit: The unit of the ages: "years" (of 365.25 days), "months", "weeks", "days" or "hours".
        day_first: How to read 01/02/2020. It is needed only if no date in the register settles that.
        id: The column of the units' identifiers, which are checked for repeats.
        events: The log of the failures that were repaired: a table with one row for each.
        event_date: The log's column of dates.
        event_id: The log's column of the units' identifiers, if it is not named like `id`.
    """
    return read_register(
        data,
        installed=installed,
        failed=failed,
        end=end,
        start=start,
        removed=removed,
        reason=reason,
        failures=failures,
        unit=unit,
        day_first=day_first,
        id=id,
        events=events,
        event_date=event_date,
        event_id=event_id,
    ).fleet


def read_register(
    data: Any,
    *,
    installed: str,
    end: object,
    failed: str | None = None,
    start: object = None,
    removed: str | None = None,
    reason: str | None = None,
    failures: str | Iterable[object] | None = None,
    unit: str = "years",
    day_first: bool | None = None,
    id: str | None = None,
    events: Any = None,
    event_date: str | None = None,
    event_id: str | None = None,
    by_calendar: bool = False,
) -> Register:
    """`ages_from_dates`, with the account of what was read and left out. `by_calendar` is as for `read_dates`."""
    require_choice("unit", unit, _SECONDS)
    frame = as_frame(data)
    findings = Findings()
    if taken := [name for name in ("entry", "exit", "event") if name in frame.columns]:
        raise DataError(
            f"The register already has a column {first_few(taken)}. Rename it, so that it is not overwritten."
        )
    if (events is None) != (event_date is None) or (events is not None and id is None):
        raise DataError("A log of repairs needs the options events, event_date and id together.")
    if event_id is not None and events is None:
        raise DataError("event_id names a column of the log of repairs, so it needs the option events.")
    names_no_failures = failed is None and reason is None and events is None
    if names_no_failures or (failures is not None and reason is None) or (reason and not removed):
        raise DataError(
            "Say which units failed: with the option failed, with removed, reason and failures together, or with a "
            "log of repairs as events."
        )
    reasons = Reasons(np.full(len(frame), "", object), np.zeros(len(frame), bool))
    if reason is not None:
        reasons = read_reasons(column(frame, reason), reason, failures)
    if id is not None:
        ids = frame[find_column(frame, id)]
        check_identifiers(ids, events is not None, findings)

    roles: dict[Role, str | None] = {"installed": installed, "failed": failed, "removed": removed}
    nothing = pd.Series(np.nan, frame.index)
    written = [Written(n or "", frame[find_column(frame, n)] if n else nothing, role) for role, n in roles.items()]
    written += [read_bound(start, "start", frame), read_bound(end, "end", frame)]
    if events is not None:
        logged_ids, logged = _log_columns(as_frame(events), str(event_id or id), str(event_date))
        units = find_units(ids, logged_ids, findings)
        written.append(logged)
    dates = read_dates(written, day_first, by_calendar or events is not None, findings)
    log = None if events is None else Log(dates[5], units)
    lives = watch(frame.index, written[:5], dates[:5], log, findings)
    if reason is not None:
        _check_reasons(reasons, lives, frame.index, reason, str(removed), findings)
    if findings.faults:
        findings.deliver()

    event = lives.failed | (lives.removed & reasons.is_failure)
    left_out = pd.DataFrame({"why": np.zeros(0, object), "is_inside": np.zeros(0, bool)})
    if log is not None:
        log, left_out = find_repairs(log, logged, lives, event, findings)
        check_reach(log, lives, start is not None, findings)
    lives, outside = _with_time_at_risk(lives, event, log, frame.index, findings)
    rows = np.flatnonzero(~outside)
    entry = lives.entry[~outside]
    exit = lives.exit[~outside]
    is_last = np.True_
    if log is not None:
        spells = cut_spells(log, lives, ~outside)
        rows, entry, exit, is_last = (spells[name].to_numpy() for name in ("unit", "entry", "exit", "is_last"))

    new = {"entry": entry / _SECONDS[unit], "exit": exit / _SECONDS[unit], "event": np.where(is_last, event[rows], 1)}
    if reason is not None:
        cause = np.where(event, np.where(reasons.is_failure, reasons.tidied, "failure"), "none")
        new["cause"] = np.where(is_last, cause[rows], "repair").astype(object)
    new["in_service"] = (~lives.failed & ~lives.removed)[rows] & is_last
    renamed = _make_room(frame, new, findings)
    fleet = frame.rename(columns=renamed).iloc[rows].assign(**new)
    fleet = fleet if log is None else fleet.reset_index(drop=True)
    age_at_end = pd.Series(lives.age_at_end[rows] / _SECONDS[unit], fleet.index) if written[4].is_single else None
    account = _account(reasons, lives, event, outside)
    notes = findings.deliver()
    possible = possible_ages(dates[:5], lives, event) / _SECONDS[unit]
    spans = (lives.gone_by - lives.gone_from)[event] if log is None else log.dates.latest - log.dates.seconds
    is_yearly = bool(2 * (spans > YEAR / 2).sum() > len(spans))
    year = YEAR / _SECONDS[unit]
    return Register(fleet, list(new), renamed, account, notes, age_at_end, rows, left_out, year, possible, is_yearly)


def _log_columns(log: pd.DataFrame, id: str, event_date: str) -> tuple[pd.Series, Written]:
    try:
        return log[find_column(log, id)], Written(event_date, log[find_column(log, event_date)], "logged")
    except DataError as error:
        raise DataError(
            f"The log needs the columns {id} and {event_date}. {error} If the log has its own name for the units' "
            "identifiers, give that as the option event_id."
        ) from None


def _with_time_at_risk(
    lives: Lives, event: np.ndarray, repairs: Log | None, labels: pd.Index, findings: Findings
) -> tuple[Lives, np.ndarray]:
    """The lives, with some time at risk for those that failed in none or have just begun; and those without any."""
    # To leave these out would flatter the fleet.
    at_once = event & (lives.exit == lives.entry) & (lives.seen_new | (lives.step > 0))
    if repairs is not None:
        at_once = (event | np.isin(np.arange(len(event)), repairs.units)) & (lives.exit == lives.entry)
        lives = lives._replace(step=np.full(len(event), DAY))
    is_new = (lives.exit == 0) & lives.seen_new & ~lives.failed & ~lives.removed & (lives.step > 0)
    outside = (lives.exit <= lives.entry) & ~at_once & ~is_new
    rows = at_once & (lives.step > 0)
    exit = np.where(rows | is_new, lives.entry + lives.step / 2, lives.exit)
    lives = lives._replace(exit=exit, age_at_end=np.where(is_new, exit, lives.age_at_end))
    if rows.any():
        span = "day" if lives.step[rows][0] == DAY else "year"
        edge = "installation" if lives.seen_new[rows].all() else "their entry"
        findings.doubts.append(
            f"Units that were seen only within the {span} of {edge}, and failed then, count as at risk for half a "
            f"{span} ({name_rows(labels[rows])})."
        )
    if outside.any():
        where = name_rows(labels[outside])
        findings.doubts.append(
            f"Left out {outside.sum():,} of the units, never in service inside the window ({where})."
        )
    return lives, outside


def _check_reasons(
    reasons: Reasons, lives: Lives, labels: pd.Index, name: str, removed: str, findings: Findings
) -> None:
    is_blank = reasons.tidied == ""
    undated = ~lives.has_removal & ~lives.has_failure
    rows = reasons.is_failure & undated
    if rows.any() and not findings.faults:
        findings.faults.append(
            f"{name} is a failure but {removed} is empty in {name_rows(labels[rows])}. Add the dates."
        )
    is_removal = pd.Series(reasons.tidied).isin(set(reasons.tidied[lives.has_removal])).to_numpy()
    rows = is_removal & undated & ~is_blank & ~reasons.is_failure
    if rows.any():
        findings.doubts.append(
            f"{name} is given but {removed} is empty in {name_rows(labels[rows])}, so those units count as in service."
        )
    rows = is_blank & lives.removed & ~lives.failed
    if rows.any():
        findings.doubts.append(f"{name} is empty in {name_rows(labels[rows])}, so those removals count as no failures.")
    if misspelt := misspelt_failures(reasons):
        findings.doubts.append(
            f"{name} has {first_few(misspelt)}. Only the spellings in the option failures count as failures."
        )


def _make_room(frame: pd.DataFrame, added: Iterable[str], findings: Findings) -> dict[str, str]:
    """New names for the register's columns that are named like one of those added."""

    def free(name: str) -> str:
        return free(f"{name}_") if name in frame.columns else name

    renamed = {name: free(f"{name}_as_written") for name in added if name in frame.columns}
    findings.notes.extend(f"The register's own {old} is now {name}." for old, name in renamed.items())
    return renamed


def _account(reasons: Reasons, lives: Lives, event: np.ndarray, outside: np.ndarray) -> pd.DataFrame:
    treatments = {
        "left out: never in service inside the window": outside,
        "no ages: a date is missing": np.isnan(lives.exit),
        "failure": event,
        "removed without failure": lives.removed,
        "in service at the end": np.ones(len(event), bool),
    }
    order = list(treatments)[2:] + list(treatments)[:2]
    treated = pd.Categorical(np.select(list(treatments.values()), list(treatments), ""), order)
    counts = pd.DataFrame({"treated": treated, "reason": reasons.tidied}).groupby(["treated", "reason"], observed=True)
    table = counts.size().reset_index(name="units").sort_values(["treated", "units"], ascending=[True, False])
    table = table[["reason", "units", "treated"]].astype({"treated": str}).reset_index(drop=True)
    return table.set_axis(["Reason", "Units", "Treated as"], axis=1)
