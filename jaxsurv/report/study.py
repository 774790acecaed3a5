"""The units that a report is about, in one form, and what their failure rate may depend on."""

import ast
import difflib
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few, heard, name_rows, warn
from jaxsurv.files.findings import Findings, with_lines
from jaxsurv.files.reading import FileTable
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.groups import FrailtyGroups
from jaxsurv.formula.preparing import prepare, read_formula
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import hide_backticks, quote_name, restore_backticks, restore_names
from jaxsurv.formula.terms import SPECIALS, Terms, parse_terms, split_specials
from jaxsurv.registers.ages import Register, read_register
from jaxsurv.registers.records import check_identifiers, read_reasons
from jaxsurv.report.plan import number
from jaxsurv.tables.columns import as_level, folded, is_categorical, listed, refuse_stray_words
from jaxsurv.tables.frames import column, find_column, numbers, refuse_dates

_CODE_NAMES = r"(?:^|[\W_])(?:id|code|no|nr|type|class|model|group|zone|site|district|lot|batch)$"
_MOST_CODES = 12  # whole numbers that count up from 0 or 1, and are taken for labels
# By the ending of a column's name: the unit to report lengths in, and how many of the column's make one.
_LENGTHS = {"m|met(?:er|re)s": ("km", 1000), "km": ("km", 1), "ft|feet": ("mile", 5280), "mi|miles": ("mile", 1)}
_SOUNDS_LIKE_FAILURE = re.compile("fail|fault|broke|defect|damage")


@dataclass(frozen=True)
class _RateTerms:
    """The columns, tidied, and how they enter the models.

    Attributes:
        table: Every column that is read.
        written: The right-hand side.
        needed: The columns that a prediction needs.
        factors: Those that make groups, each with its term. A stratum's is empty.
        length: The column of lengths, if there is one.
        length_unit: Such as "km".
        notes: How the columns were read.
    """

    table: pd.DataFrame
    written: str
    needed: list[str]
    factors: dict[str, str]
    length: str | None
    length_unit: str
    notes: list[str]

    @property
    def terms(self) -> Terms:
        return split_specials(self.written, SPECIALS)

    @property
    def lengths(self) -> pd.Series:
        """In `length_unit`. Without a column of them, all are 1."""
        return self.table.get("_length", pd.Series(1.0, self.table.index))


def _read_covariates(
    data: pd.DataFrame, as_written: pd.DataFrame, side: RightSide | None, by: list[str], length: str | None
) -> _RateTerms:
    """`side` is that of a formula. `as_written` has the rows of `data`, with their cells as a file spells them."""
    if by and side and side.columns:
        raise DataError("Name the groups either in the formula or with by, not in both.")
    table = pd.DataFrame(index=data.index)
    notes: list[str] = []
    length_unit = ""
    if side and side.columns:
        written, factors = side.written, _factors(side, data)
        needed = [name for part in side.parts if not isinstance(part, FrailtyGroups) for name in part.columns]
        for name in side.columns:
            table[name] = _labels(column(data, name), name, notes) if name in factors else column(data, name)
    else:
        needed = [
            name for name in dict.fromkeys(by) if not length or find_column(data, name) != find_column(data, length)
        ]
        terms, factors = ["1"], {}
        for name in needed:
            values = column(data, name)
            refuse_dates(values, name)
            spelt = as_written[find_column(as_written, name)]
            measured = pd.to_numeric(values.astype(object), errors="coerce")
            if _is_measured(name, measured, spelt):
                table[name] = _filled(measured.where(np.isfinite(measured)), name, "has no number")
                is_wide = 0 < 3 * table[name].min() < table[name].max()
                terms.append(f"np.log({quote_name(name)})" if is_wide else quote_name(name))
                notes.append(f"{name} is taken as a measurement: the failure rate changes steadily with it.")
            else:
                table[name] = _labels(spelt, name, notes)
                factors[name] = quote_name(name)
                terms.append(factors[name])
        written = " + ".join(terms)
    if length:
        length = next((name for name in table if find_column(data, name) == find_column(data, length)), length)
        values = pd.Series(numbers(column(data, length), length), data.index)
        length_unit, size = _length_unit(length)
        table["_length"] = _filled(values.where((values > 0) & np.isfinite(values)), length, "has no length") / size
        table[length] = table.get(length, values).where(values > 0, table["_length"] * size)
    return _RateTerms(table, written, list(dict.fromkeys(needed)), factors, length, length_unit, notes)


def _factors(side: RightSide, data: pd.DataFrame) -> dict[str, str]:
    """The columns that are strata, or terms by themselves with labels or only two values."""
    terms = split_specials(side.written, SPECIALS)
    factors = {}
    syntax = parse_terms(terms.text)
    for term in (term.factors[0].expr for term in syntax.formula if len(term.factors) == 1):
        tree = syntax.factors.get(term)
        is_coded = False
        if isinstance(tree, ast.Call) and re.fullmatch(r"C\(\w+\)", term):
            is_coded = True
            tree = tree.args[0]
        if not isinstance(tree, ast.Name):
            continue
        name = restore_names(tree.id)
        values = column(data, name)
        is_alone = len(re.findall(rf"\b{tree.id}\b", hide_backticks(side.written))) == 1
        if not is_coded:
            refuse_stray_words(values, name)
        if is_categorical(values) or (is_alone and (is_coded or values.nunique() <= 2)):
            factors[name] = restore_backticks(term)
    return {name: "" for name in map(restore_names, terms.strata) if name in side.columns} | factors


def _is_measured(name: str, values: pd.Series, spelt: pd.Series) -> bool:
    """Whether a column is nearly all numbers, which do not look like codes."""
    distinct = np.sort(values.dropna().unique())
    if len(distinct) < 3 or values.count() < 0.8 * spelt.replace("", None).count():
        return False
    counts_up = distinct[0] in (0, 1) and len(distinct) <= _MOST_CODES and (np.diff(distinct) == 1).all()
    has_zeros = spelt.drop_duplicates().astype(str).str.match(r"0\d").any()
    return not (counts_up or has_zeros or re.search(_CODE_NAMES, name.lower()))


def _filled(values: pd.Series, name: str, lack: str) -> pd.Series:
    """A gap gets the median, since leaving the unit out would lower the forecast."""
    if values.isna().all():
        raise DataError(f"{name} {lack} in any row.")
    if values.isna().any():
        gaps = name_rows(values.index[values.isna()])
        warn(f"{name} {lack} in {gaps}, so the median, {number(values.median())}, stands in.")
    return values.fillna(values.median()).astype(float)


def _labels(values: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """A column as the names of groups. Spellings that differ only in case or spaces become the commonest of them."""
    position, distinct = pd.factorize(values)
    words = pd.Series([*(str(as_level(value)) for value in distinct), ""])
    counts = np.bincount(position % len(words), minlength=len(words))
    keys = words.map(lambda word: folded(word).replace(" ", ""))
    usual = words.iloc[np.argsort(-counts, kind="stable")].groupby(keys).transform("first").sort_index()
    merged = [listed(spellings) for key, spellings in words.groupby(keys) if key and len(spellings) > 1]
    if merged:
        notes.append(f"Spellings of {name} that differ only in case or spaces are one group: {'; '.join(merged[:8])}.")
    usual = usual.str.split().str.join(" ")
    is_bare = pd.to_numeric(usual.str.replace(",", "."), errors="coerce").notna() | keys.isin(["true", "false"])
    usual = usual.mask(is_bare, f"{name} " + usual).mask(keys == "", "(not given)")
    return pd.Series(usual.to_numpy(object)[position], values.index, object)


def _length_unit(name: str) -> tuple[str, float]:
    known = (unit for ending, unit in _LENGTHS.items() if re.search(rf"(?:^|[\W_])(?:{ending})\W?$", name.lower()))
    return next(known, ("unit of length", 1))


@dataclass(frozen=True)
class Study:
    """What was read.

    Attributes:
        rows: For each row `lower`, `upper`, `entry`, `weight`, `in_service` and `id`; and, where they are known,
            `subject`, `truncated_at`, `cause`, `age_at_end` and `age_in_service`. A subject's spells are in
            their order.
        planned: The `age`, `weight` and `id` of the units that have yet to start. Their ages are negative, or 0.
        covariates: What the failure rate may depend on, for the labels of both.
        is_repaired: Whether a unit goes on after a failure.
        id_name: What the identifiers are.
        account: What became of each row.
        notes: What was left out or doubtful.
        cautions: The warnings among those.
        alarms: What the reader must see before any number.
    """

    rows: pd.DataFrame
    planned: pd.DataFrame
    covariates: _RateTerms
    is_repaired: bool
    id_name: str
    account: pd.DataFrame
    notes: list[str]
    cautions: list[str]
    alarms: list[str]

    @property
    def failed(self) -> pd.Series:
        return np.isfinite(self.rows["upper"])

    @property
    def failures(self) -> float:
        return float(self.rows["weight"] @ self.failed)

    @property
    def exits(self) -> pd.Series:
        """The last age of each row."""
        return self.rows["upper"].where(self.failed, self.rows["lower"])

    @property
    def last_age(self) -> float:
        return float(self.exits.max())

    @property
    def is_whole(self) -> bool:
        """Whether all ages are whole numbers."""
        return not (self.exits % 1).any()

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
        """The units to forecast for: those in service, and those that are planned."""
        serving = self.units[self.units["in_service"]]
        return pd.concat([serving, self.planned]) if len(self.planned) else serving

    @property
    def has_repeats(self) -> bool:
        return bool(self.units["failures"].max() > 1)

    @property
    def in_service(self) -> float:
        return float(self.rows["weight"] @ self.rows["in_service"])

    def earlier(self, lag: float) -> Self:
        """The records as they stood `lag` before their end."""
        rows = self.rows[self.rows["age_at_end"] - lag > self.rows["entry"]]
        age = rows["age_at_end"] - lag
        working = (rows["lower"] >= age) & (rows["upper"] > age)
        then = {"lower": rows["lower"].clip(upper=age), "upper": rows["upper"].mask(working, np.inf)}
        rows = rows.drop(columns="age_in_service", errors="ignore")
        return replace(self, rows=rows.assign(**then, in_service=working), planned=self.planned[:0])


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
    left, data = "Interval(lower, upper)", frame
    register = None
    alarms: list[str] = []
    from_chart = not dates and is_chart(frame)
    if from_chart:
        weights, id = weights or "count", id or "lot"
    ids = pd.Series(table.frame.index, frame.index) if id is None else written[find_column(written, id)]
    if dates:
        register, alarms = _register(frame, dates | {"id": id})
        left = "Surv(exit, event, entry=entry, id=_subject)" if "events" in dates else "Surv(exit, event, entry=entry)"
        data = register.fleet.assign(_subject=register.rows)
        written, ids = (each.iloc[register.rows].set_axis(data.index) for each in (written, ids))

    side = None
    if formula is not None:
        parts = read_formula(formula, data.drop(columns="_subject", errors="ignore"), weights)[0]
        left, side = str(parts.left), RightSide.read(parts.right, {}, data.columns, parts.unused)
    covariates = _read_covariates(data, written, side, by, length)
    is_planned = np.zeros(len(data), bool)
    planned = pd.DataFrame(columns=["age", "weight", "id"])
    if from_chart:
        is_planned = ((data["count"] == 0) & (data["at_risk"] > 0)).to_numpy()
        planned = pd.DataFrame({"age": data["age"], "weight": data["at_risk"], "id": ids})[is_planned]
    tidied = {
        str(find_column(data, str(name))): values for name, values in covariates.table.items() if name != "_length"
    }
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
        findings = Findings()
        check_identifiers(ids, False, findings)
        findings.deliver()
    if register is not None and formula is None and "reason" in dates and not is_repaired:
        rows["cause"] = data["cause"]
    calendar = None if register is None else register.age_at_end
    if calendar is not None and np.allclose(rows["lower"], data["exit"][rows.index]):  # a formula may use other times
        rows["age_at_end"] = calendar
    elif from_chart and formula is None:
        rows["age_at_end"] = rows["age_in_service"] = data["age"]
        rows["in_service"] = data["at_risk"] > 0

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
