"""From the user's table and options to a study."""

import difflib
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.categories import as_level
from jaxsurv.data.formula_terms import SPECIALS
from jaxsurv.data.frames import column, find_column
from jaxsurv.data.preparing import prepare, read_formula
from jaxsurv.data.right_side import RightSide
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError, first_few, heard, warn
from jaxsurv.files.findings import Findings, with_lines
from jaxsurv.files.identifiers import check_identifiers
from jaxsurv.files.reading import FileTable
from jaxsurv.files.reasons import read_reasons
from jaxsurv.files.register import Register, read_register
from jaxsurv.report.rate_terms import read_covariates
from jaxsurv.report.study import Study

_SOUNDS_LIKE_FAILURE = re.compile("fail|fault|broke|defect|damage")


def is_chart(frame: pd.DataFrame) -> bool:
    """Whether the table is one that `ages_from_returns` made."""
    return {"lot", "lower", "upper", "count", "in_service", "age", "at_risk"} <= set(frame.columns)


def recorded_until(chart: pd.DataFrame) -> float | None:
    """The age past which a chart has stopped watching some of its units, if there is one."""
    ages = chart["lower"][np.isinf(chart["upper"]) & (chart["age"] > chart["lower"])]
    return float(ages.max()) if len(ages) else None


def read_study(
    table: FileTable, formula: str | None, dates: dict[str, Any], log: FileTable | None, **columns: Any
) -> Study:
    """`dates` has the arguments of `ages_from_dates`, or is empty. Warnings are also kept for the page."""
    said: list[str] = []
    try:
        with heard() as said:
            study = _read(table, formula, dates if log is None else dates | {"events": log.frame}, **columns)
    finally:
        for message in said:
            warn(message)
    lines = table.lines, None if log is None else log.lines
    said = [message for message in said if message not in study.alarms]
    notes = dict.fromkeys([*table.notes, *(log.notes if log else []), *study.notes, *said])
    return replace(study, notes=[with_lines(n, *lines) for n in notes], cautions=[with_lines(n, *lines) for n in said])


def _read(
    table: FileTable,
    formula: str | None,
    dates: dict[str, Any],
    by: list[str],
    id: str | None,
    weights: str | None,
    length: str | None,
) -> Study:
    frame, written = table.frame, table.written
    if not frame.index.is_unique:
        frame, written = frame.reset_index(drop=True), written.reset_index(drop=True)
    left, data, register, alarms = "Interval(lower, upper)", frame, None, list[str]()
    if from_chart := not dates and is_chart(frame):
        weights, id = weights or "count", id or "lot"
    ids = pd.Series(table.frame.index, frame.index) if id is None else written[find_column(written, id)]
    if dates:
        register, alarms = _register(frame, dates | {"id": id})
        left = f"Surv(exit, event, entry=entry{', id=_subject' * ('events' in dates)})"
        data = register.fleet.assign(_subject=register.rows)
        written, ids = (each.iloc[register.rows].set_axis(data.index) for each in (written, ids))

    side = None
    if formula is not None:
        parts = read_formula(formula, data.drop(columns="_subject", errors="ignore"), weights)[0]
        left, side = str(parts.left), RightSide.read(parts.right, {}, data.columns, parts.unused)
    covariates = read_covariates(data, written, side, by, length)
    is_planned, planned = np.zeros(len(data), bool), pd.DataFrame(columns=["age", "weight", "id"])
    if from_chart:
        is_planned = ((data["count"] == 0) & (data["at_risk"] > 0)).to_numpy()
        planned = pd.DataFrame({"age": data["age"], "weight": data["at_risk"], "id": ids})[is_planned]
    tidied = {str(find_column(data, str(name))): own for name, own in covariates.table.items() if name != "_length"}
    takes = (*SPECIALS, "repeated events", "truncated_at")
    sample = prepare(
        f"{left} ~ {covariates.written}", data.assign(**tidied)[~is_planned], weights, robust=False, takes=takes
    )
    if "events" in dates and sample.subjects is None:
        raise DataError(f"With a log of repairs the formula must say whose each spell is: add id={id} to its Surv().")

    is_repaired = "events" in dates or sample.has_repeats
    rows = _rows(sample, is_repaired).assign(id=ids)
    id_name = str(id or table.frame.index.name or "Row")
    if sample.subject_labels is not None and id is None:
        rows["id"], id_name = sample.subject_labels[rows["subject"]], str(sample.subject_labels.name)
    elif id is not None and not (dates or from_chart or sample.subjects is not None):
        check_identifiers(ids, False, findings := Findings())
        findings.deliver()
    if register is not None and formula is None and "reason" in dates and not is_repaired:
        rows["cause"] = data["cause"]
    calendar = None if register is None else register.age_at_end
    if calendar is not None and np.allclose(rows["lower"], data["exit"][rows.index]):  # a formula may use other times
        rows["age_at_end"] = calendar
    elif from_chart and formula is None:
        rows["age_at_end"] = data["age"]

    notes = [*(register.notes if register else []), *covariates.notes]
    notes += [note for note in sample.notes if not note.startswith("Left out")]  # the warning names the rows
    if sample.in_service is None:
        notes.append("The data have no column in_service, so every unit that had not failed counts as in service.")
    if sample.lacks_ids:
        warn("Rows start where others end, yet each counts as a unit. If they are spells, add id= to the response.")
    study = Study(rows, planned, covariates, is_repaired, id_name, pd.DataFrame(), notes, [], alarms)
    if register is None:
        return replace(study, account=_account(study))
    return replace(study, account=register.account.rename(columns={"Units": "Rows"} if weights else {}))


def _rows(sample: Sample, is_repaired: bool) -> pd.DataFrame:
    """The table's rows that the sample used."""
    columns = {name: getattr(sample, name) for name in ("lower", "upper", "entry")}
    columns |= {"subject": sample.subjects, "truncated_at": sample.truncation}
    rows = pd.DataFrame(
        {name: own[sample.positions] for name, own in columns.items() if own is not None}, sample.labels
    )
    marked = True if sample.in_service is None else sample.in_service
    rows = rows.assign(weight=sample.row_weights, in_service=(np.isinf(rows["upper"]) | is_repaired) & marked)
    return rows.sort_values(["subject", "lower"]) if "subject" in rows else rows


def _register(frame: pd.DataFrame, dates: dict[str, Any]) -> tuple[Register, list[str]]:
    """The register, and any alarm about it.

    If nothing has failed yet, no row has a reason that `failures` names. That gives an alarm in place of the usual
    error, unless some reason resembles those names or sounds like a failure.
    """
    reason, failures = dates.get("reason"), dates.get("failures")
    named = [failures] if isinstance(failures, str) else failures if isinstance(failures, list | tuple) else []
    if reason is not None and named:
        present = sorted(set(read_reasons(column(frame, reason), reason, []).tidied) - {""})
        words = [str(as_level(name)).lower() for name in named]
        is_near = any(difflib.get_close_matches(word, present) for word in words)
        if present and not is_near and not any(map(_SOUNDS_LIKE_FAILURE.search, present)):
            alarm = (
                f"No unit has the reason {first_few([repr(name) for name in named])}. Check that none of the reasons "
                f"in the register is a failure: {first_few([repr(name) for name in present], 30)}."
            )
            warn(alarm)
            without: dict[str, Any] = {**dates, "failures": []}
            return read_register(frame, **without), [alarm]
    return read_register(frame, **dates), []


def _account(study: Study) -> pd.DataFrame:
    units = study.units
    failed = np.isfinite(units["upper"]) & ~units["in_service"]
    kinds = {
        "failure": failed,
        "no longer watched, without failure": ~failed & ~units["in_service"],
        "in service at the end": units["in_service"],
    }
    counts = {name: units["weight"] @ chosen for name, chosen in kinds.items()}
    counts["yet to start"] = study.planned["weight"].sum()
    return pd.DataFrame({"Units": counts.values(), "Treated as": counts.keys()}).query("Units > 0")
