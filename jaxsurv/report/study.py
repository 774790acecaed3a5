"""The units that a report is about, in one form."""

import difflib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, Faults, first_few, heard, unheard, warn
from jaxsurv.files.findings import Findings, relabelled, with_lines
from jaxsurv.files.reading import FileTable
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.preparing import prepare, read_formula
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.selection import is_chart, read_response, response_columns
from jaxsurv.formula.terms import SPECIALS
from jaxsurv.registers.ages import Register, read_register
from jaxsurv.registers.records import check_identifiers, read_reasons
from jaxsurv.report.covariates import RateTerms, read_covariates
from jaxsurv.tables.columns import as_level
from jaxsurv.tables.frames import column, find_column, read_weights

ALL_SERVE = "The data have no column in_service, so every unit that had not failed counts as in service."
_SOUNDS_LIKE_FAILURE = re.compile("fail|fault|broke|defect|damage")


@dataclass(frozen=True)
class Study:
    """What was read.

    Attributes:
        rows: For each row `lower`, `upper`, `entry`, `weight`, `in_service` and `id`; and, where they are known,
            `subject`, `truncated_at`, `cause`, `age_at_end`, `age_in_service` and `lot`. If dates leave the ages
            at failure open, `exit` has the likeliest, which places each in the calendar. A subject's spells are in
            their order.
        planned: The `age`, `weight` and `id` of the units that have yet to start. Their ages are negative, or 0.
        covariates: What the failure rate may depend on, for the labels of both.
        is_repaired: Whether a unit goes on after a failure.
        id_name: What the identifiers are.
        account: What became of each row.
        left_out: The rows that are not used: their `file`, their `row` as the user numbers it, any `id`, `why`, their
            `units` and `failures`, and whether each `is_inside` the window, and so a loss.
        notes: How the records were read.
        cautions: What was left out or doubtful.
        alarms: What the reader must see before any number.
        until: The age up to which failures are forecast, if there is one.
        calendar_step: The length of a year, or of a chart's period.
        is_yearly: Whether most failures are dated only by their year.
        renumber: Makes a message about `rows` name them as the user's table or file does.
    """

    rows: pd.DataFrame
    planned: pd.DataFrame
    covariates: RateTerms
    is_repaired: bool
    id_name: str
    account: pd.DataFrame
    left_out: pd.DataFrame
    notes: list[str]
    cautions: list[str]
    alarms: list[str]
    until: float | None = None
    calendar_step: float = 1
    is_yearly: bool = False
    renumber: Callable[[str], str] = str

    @property
    def failed(self) -> pd.Series:
        return np.isfinite(self.rows["upper"])

    @property
    def failures(self) -> float:
        return float(self.rows["weight"] @ self.failed)

    @property
    def exits(self) -> pd.Series:
        """The last age of each row."""
        return self.rows.get("exit", self.rows["upper"]).where(self.failed, self.rows["lower"])

    @property
    def last_age(self) -> float:
        return float(self.exits.max())

    @property
    def is_whole(self) -> bool:
        """Whether all ages are whole numbers, or known no better."""
        return self.is_yearly or not (self.exits % 1).any()

    @property
    def subjects(self) -> pd.Series:
        return self.rows.get("subject", self.rows.index.to_series())

    @cached_property
    def units(self) -> pd.DataFrame:
        """Each unit's last row, with its first `entry`, its last `age` and all its `failures`."""
        rows = self.rows.assign(age=self.exits, failures=self.failed)
        if "age_in_service" in rows:  # a chart's lots grow older than its last column
            rows["age"] = rows["age"].mask(rows["in_service"], rows["age_in_service"])
        if "subject" not in rows:
            return rows
        spells = rows.groupby("subject")
        rows = rows.assign(entry=spells["entry"].transform("min"), failures=spells["failures"].transform("sum"))
        return rows.drop_duplicates("subject", keep="last")

    @cached_property
    def serving(self) -> pd.DataFrame:
        """The units to forecast for: those in service that are still covered, and those that are planned."""
        serving = self.units[self.units["in_service"] & (self.units["age"] < (self.until or np.inf))]
        return pd.concat([serving, self.planned]) if len(self.planned) else serving

    @property
    def has_repeats(self) -> bool:
        return bool(self.units["failures"].max() > 1)

    @property
    def in_service(self) -> float:
        return float(self.rows["weight"] @ self.rows["in_service"])

    @cached_property
    def rate(self) -> float:
        """The failures so far, for each unit of length and of time."""
        rows = self.rows
        return self.failures / (rows["weight"] * (self.exits - rows["entry"]) @ self.covariates.lengths[rows.index])

    def earlier(self, lag: float) -> Self:
        """The records as they stood `lag` before their end."""
        rows = self.rows[self.rows["age_at_end"] - lag > self.rows["entry"]]
        age = rows["age_at_end"] - lag
        working = (rows["lower"] >= age) & (rows["upper"] > age)
        if "exit" in rows:
            working |= self.exits[rows.index] > age
        then = {"lower": rows["lower"].clip(upper=age).mask(working, age), "upper": rows["upper"].mask(working, np.inf)}
        rows = rows.drop(columns="age_in_service", errors="ignore")
        return replace(self, rows=rows.assign(**then, in_service=working, age_at_end=age), planned=self.planned[:0])


def recorded_until(chart: pd.DataFrame) -> float | None:
    """The age past which a chart has stopped watching some of its units, if there is one."""
    ages = chart["lower"][np.isinf(chart["upper"]) & (chart["age"] > chart["lower"])]
    return float(ages.max()) if len(ages) else None


def read_study(
    table: FileTable, formula: str | None, dates: dict[str, Any], log: FileTable | None, **options: Any
) -> Study:
    """`dates` has the arguments of `ages_from_dates`, or is empty. Warnings are also kept for the page."""
    said: list[str] = []
    try:
        with heard() as said:
            study = _read(table, formula, dates, log, **options)
    finally:
        for message in said:
            warn(message)
    in_lines = partial(with_lines, lines=table.lines, log_lines=None if log is None else log.lines, alone=True)
    notes = dict.fromkeys([*table.notes, *(log.notes if log else []), *study.notes])
    return replace(
        study,
        notes=[in_lines(note) for note in notes if note not in said],
        cautions=[in_lines(message) for message in said if message not in study.alarms],
        renumber=lambda message: in_lines(study.renumber(message)),
    )


def _read(
    table: FileTable,
    formula: str | None,
    dates: dict[str, Any],
    log: FileTable | None,
    by: list[str],
    id: str | None,
    weights: str | None,
    length: str | None,
    length_unit: str | None,
    until: float | None,
) -> Study:
    frame, written = table.frame, table.written
    if not frame.index.is_unique:
        frame, written = frame.reset_index(drop=True), written.reset_index(drop=True)
    left, data = "Interval(lower, upper)", frame
    positions = np.arange(len(frame))  # of each row of `data` in the table
    register = None
    renumber: Callable[[str], str] = str
    alarms: list[str] = []
    from_chart = not dates and is_chart(frame)
    if from_chart:
        weights, id = weights or "count", id or "lot"
    all_ids = pd.Series(_row_numbers(table), frame.index) if id is None else written[find_column(written, id)]
    if dates:
        events = None if log is None else log.frame
        register, alarms = _register(frame, dates | {"id": id, "events": events, "by_calendar": True})
        left = "Surv(exit, event, entry=entry, id=_subject)" if log else "Surv(exit, event, entry=entry)"
        has_ages = register.fleet["exit"].notna().to_numpy()  # the register has warned of the others
        data, positions = register.fleet.assign(_subject=register.rows)[has_ages], register.rows[has_ages]
        if log:
            renumber = partial(relabelled, labels=frame.index[register.rows])
    written, ids = (each.iloc[positions].set_axis(data.index) for each in (written, all_ids))

    is_planned = np.zeros(len(data), bool)
    planned = pd.DataFrame(columns=["age", "weight", "id"])
    if from_chart:
        is_planned = ((data["count"] == 0) & (data["at_risk"] > 0)).to_numpy()
        planned = pd.DataFrame({"age": data["age"], "weight": data["at_risk"], "id": ids})[is_planned]
    with _renumbered(renumber):
        side = None
        if formula is not None:
            parts = read_formula(formula, data.drop(columns="_subject", errors="ignore"), weights)[0]
            left, side = str(parts.left), RightSide.read(parts.right, {}, data.columns, parts.unused)
        covariates = read_covariates(data, written, side, by, length, length_unit)
        tidied = {
            str(find_column(data, str(name))): values for name, values in covariates.table.items() if name != "_length"
        }
        takes = (*SPECIALS, "repeated events", "truncated_at")
        sample = prepare(
            f"{left} ~ {covariates.written}", data.assign(**tidied)[~is_planned], weights, robust=False, takes=takes
        )
    if log and sample.subjects is None:
        raise DataError(f"With a log of repairs the formula must say whose each spell is: add id={id} to its Surv().")

    is_repaired = log is not None or sample.has_repeats
    rows = _rows(sample, is_repaired).assign(id=ids)
    id_name = str(id or ("Line" if len(table.lines) else table.frame.index.name) or "Row")
    if sample.subject_labels is not None and id is None:
        rows["id"], id_name = sample.subject_labels[rows["subject"]], str(sample.subject_labels.name)
    elif id is not None and not (dates or from_chart or sample.subjects is not None):
        findings = Findings()
        check_identifiers(ids, False, findings)
        findings.deliver()
    if register is not None and formula is None and "reason" in dates and not is_repaired:
        rows["cause"] = data["cause"]
    if register is not None and np.allclose(rows["lower"], data["exit"][rows.index]):  # a formula may use other times
        if register.age_at_end is not None:
            rows["age_at_end"] = register.age_at_end
        if not is_repaired and np.allclose(rows["entry"], data["entry"][rows.index]):
            rows = _with_open_ages(rows, register.possible.iloc[positions].set_axis(data.index).loc[rows.index])
    elif from_chart and formula is None:
        rows["age_at_end"] = rows["age_in_service"] = data["age"]
        lots = data["lot"].astype(str)
        rows["lot"], planned["lot"] = lots, lots[is_planned]
        rows["in_service"] = (data["at_risk"] > 0) | (np.isinf(data["upper"]) & (data["age"] < (until or 0)))

    is_unused = ~data.index.isin(rows.index) & any(note.startswith("Left out") for note in sample.notes)
    unused = pd.Series(_failed(left, data)[is_unused] if is_unused.any() else False, positions[is_unused])
    left_out = _rows_left_out(table, register, unused, id, weights)
    if register is not None and log is not None:
        lost = _events_left_out(log, register, str(dates.get("event_id", id)))
        left_out = pd.concat([left_out, lost], ignore_index=True)

    notes = [*(register.notes if register else []), *covariates.notes]
    notes = [note for note in notes if not note.startswith("The register's own")]  # which is renamed, and not used
    notes += [note for note in sample.notes if not note.startswith("Left out")]  # the warning names the rows
    if sample.in_service is None:
        notes.append(ALL_SERVE)
    if sample.lacks_ids and sample.in_service is None:
        raise DataError(
            "Rows start where others end, so it is not clear which are units in service. If they are spells, add id= "
            "to the response. If not, mark those in service in a column in_service."
        )
    if sample.has_spells and sample.subjects is None:
        warn("Rows start where others end, yet each counts as a unit. If they are spells, add id= to the response.")
    study = Study(rows, planned, covariates, is_repaired, id_name, pd.DataFrame(), left_out, notes, [], alarms, until)
    if register is None:
        return replace(study, account=_account(study))
    account = register.account.rename(columns={"Units": "Rows"} if weights else {})
    return replace(study, account=account, calendar_step=register.year, is_yearly=register.is_yearly, renumber=renumber)


def _with_open_ages(rows: pd.DataFrame, possible: pd.DataFrame) -> pd.DataFrame:
    """With each failure in the interval of ages that its dates allow, if any of them is a year or a month."""
    failed = np.isfinite(rows["upper"])
    if not (possible["lower"] < possible["upper"])[failed].any():
        return rows
    exits = rows["lower"].clip(possible["lower"], possible["upper"])
    ages = possible.assign(lower=possible["lower"].where(failed, exits), upper=possible["upper"].where(failed, np.inf))
    return rows.assign(**ages.filter(rows.columns), exit=exits)


def _failed(left: str, data: pd.DataFrame) -> np.ndarray:
    """The rows that this response marks as failures, even if they have no age."""
    with unheard():
        response = read_response(left, data, Faults(), labelled=False)[0]
    is_marked = np.full(len(data), not response.is_interval)
    for name in set(response_columns(left, data.columns)[1]) - {response.names[0]}:
        is_marked &= column(data, name).replace("", None).notna().to_numpy()
    return np.isfinite(response.upper) | (np.isnan(response.upper) & np.isnan(response.lower) & is_marked)


def _rows_left_out(
    table: FileTable, register: Register | None, unused: pd.Series, id: str | None, weights: str | None
) -> pd.DataFrame:
    """Those that the register gave no ages, and the others that are `unused`: by position, whether each failed."""
    rows = pd.DataFrame({"file": "register", "row": _row_numbers(table), "why": "", "is_inside": True, "failures": 0.0})
    rows["id"] = table.written[find_column(table.written, id)].to_numpy(object) if id else ""
    rows["units"] = np.nan_to_num(read_weights(weights, table.frame), nan=1)
    rows.loc[unused.index, "why"] = "with a missing value, or without follow-up"
    rows.loc[unused.index[unused], "failures"] = rows["units"]
    if register is not None:
        rows["failures"] = rows["units"] * np.bincount(register.rows, register.fleet["event"], len(rows))
        rows.loc[register.rows[register.fleet["exit"].isna()], "why"] = "with a missing date"
        rows.loc[~rows.index.isin(register.rows), ["why", "is_inside"]] = "never in service inside the window", False
    return rows[(rows["why"] != "") & (rows["units"] > 0)]


def _events_left_out(log: FileTable, register: Register, id: str) -> pd.DataFrame:
    events = register.events_left_out
    ids = log.written[find_column(log.written, id)].to_numpy(object)[events.index]
    return events.assign(file="log", row=_row_numbers(log)[events.index], id=ids, units=0.0, failures=1.0)


def _row_numbers(table: FileTable) -> pd.Index:
    """What the user knows each row by: its line in the file, or else its label."""
    return pd.Index(table.lines) if len(table.lines) == len(table.frame) else table.frame.index.to_flat_index()


@contextmanager
def _renumbered(renumber: Callable[[str], str]) -> Iterator[None]:
    """Pass a block's warnings and its error on, with their rows renumbered."""
    said: list[str] = []
    try:
        with heard() as said:
            yield
    except DataError as error:
        raise DataError(renumber(str(error))) from None
    finally:
        for message in said:
            warn(renumber(message))


def _rows(sample: Sample, is_repaired: bool) -> pd.DataFrame:
    """The table's rows that the sample used."""
    ages = {"lower": sample.lower, "upper": sample.upper, "entry": sample.entry}
    columns = ages | {"subject": sample.subjects, "truncated_at": sample.truncation}
    rows = pd.DataFrame(
        {name: values[sample.positions] for name, values in columns.items() if values is not None}, sample.labels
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
