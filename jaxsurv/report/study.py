"""The units that a report is about, in one form whether they came as dates or with a formula."""

import difflib
import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.data.categories import as_level
from jaxsurv.data.expressions import split_formula
from jaxsurv.data.frames import column, find_column
from jaxsurv.data.preparing import prepare
from jaxsurv.errors import DataError, first_few, warn
from jaxsurv.files.findings import with_lines
from jaxsurv.files.reading import FileTable
from jaxsurv.files.reasons import read_reasons
from jaxsurv.files.register import Register, read_register

_SOUNDS_LIKE_FAILURE = re.compile("fail|fault|broke|defect|damage")


@dataclass(frozen=True)
class Study:
    """What was read.

    Attributes:
        units: For each row `lower`, `upper`, `entry`, `weight`, `in_service` and `id`; and, where they are known,
            `group`, `cause` and `age_at_end`.
        covariates: Their columns, if the formula's right side is more than groups.
        terms: That right side.
        group_name: What the groups are.
        id_name: What the identifiers are.
        account: What became of each row.
        notes: What was left out or doubtful.
        alarms: What the reader must see before any number.
    """

    units: pd.DataFrame
    covariates: pd.DataFrame | None
    terms: str
    group_name: str
    id_name: str
    account: pd.DataFrame
    notes: list[str]
    alarms: list[str]

    @property
    def failed(self) -> pd.Series:
        return np.isfinite(self.units["upper"])

    @property
    def failures(self) -> float:
        return float(self.units["weight"] @ self.failed)

    @property
    def in_service(self) -> float:
        return float(self.units["weight"] @ self.units["in_service"])

    @property
    def last_age(self) -> float:
        return float(self.units["upper"].where(self.failed, self.units["lower"]).max())

    def earlier(self, lag: float) -> Self:
        """The register as it stood `lag` before its end."""
        units = self.units[self.units["age_at_end"] - lag > self.units["entry"]]
        age = units["age_at_end"] - lag
        working = units["lower"] > age
        then = units.assign(
            lower=units["lower"].clip(upper=age), upper=units["upper"].mask(working, np.inf), in_service=working
        )
        return replace(
            self, units=then, covariates=None if self.covariates is None else self.covariates.loc[then.index]
        )


def read_study(
    table: FileTable,
    formula: str | None,
    dates: dict[str, Any],
    by: list[str],
    identifier: str | None,
    weights: str | None,
) -> Study:
    """`dates` has the arguments of `ages_from_dates`, or is empty."""
    frame, written = table.frame, table.written
    if not frame.index.is_unique:
        frame, written = frame.reset_index(drop=True), written.reset_index(drop=True)
    ids = pd.Series(table.frame.index, frame.index) if identifier is None else written[find_column(written, identifier)]
    register, alarms = _register(frame, dates) if dates else (None, [])
    data = frame if register is None else register.fleet
    sample = prepare(formula or "Surv(exit, event, entry=entry) ~ 1", data, weights)
    rows, labels, columns = sample.positions, sample.labels, sample.covariates.columns
    if by and columns:
        raise DataError("Name the groups either in the formula or with by, not in both.")

    working = ~sample.failed[rows] & (True if sample.in_service is None else sample.in_service)
    ages = {name: getattr(sample, name)[rows] for name in ("lower", "upper", "entry")}
    units = pd.DataFrame({**ages, "weight": sample.row_weights, "in_service": working, "id": ids.loc[labels]}, labels)
    grouped = by or (columns if sample.covariates.discrete else [])
    if grouped:
        words = [
            _words(written[find_column(written, name)] if by else data[find_column(data, name)]) for name in grouped
        ]
        units["group"] = words[0].str.cat(words[1:], sep=", ") if words[1:] else words[0]
    if register is not None and formula is None and dates.get("reason") is not None:
        units["cause"] = data["cause"]
    if register is not None and register.age_at_end is not None and _is_on_ages(units, data):
        units["age_at_end"] = register.age_at_end

    covariates, terms = None, "1"
    if columns and not grouped:
        covariates = pd.DataFrame({name: column(data, name) for name in columns}).loc[labels]
        terms = split_formula(str(formula), "")[1]
    notes = [with_lines(note, table.lines) for note in (*table.notes, *(register.notes if register else []))]
    notes += sample.notes
    if sample.in_service is None:
        notes.append("The data have no column in_service, so every unit that had not failed counts as in service.")
    account = _account(units, len(frame)) if register is None else register.account
    if register is not None and weights is not None:
        account = account.rename(columns={"Units": "Rows"})
    id_name = str(identifier or table.frame.index.name or "Row")
    return Study(units, covariates, terms, ", ".join(grouped), id_name, account, notes, alarms)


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


def _is_on_ages(units: pd.DataFrame, fleet: pd.DataFrame) -> bool:
    """Whether the formula's times are the register's ages, so that the calendar applies to them."""
    return bool((units["lower"] == fleet["exit"].loc[units.index]).all())


def _words(values: pd.Series) -> pd.Series:
    """A column as the names of groups."""
    words = values.astype(object).map(lambda value: str(as_level(value)).strip(), na_action="ignore")
    return words.where(words.notna() & (words != ""), "(not given)").astype(object)


def _account(units: pd.DataFrame, rows: int) -> pd.DataFrame:
    failed = np.isfinite(units["upper"])
    kinds = {
        "failure": failed,
        "removed without failure": ~failed & ~units["in_service"],
        "in service at the end": units["in_service"],
    }
    counts = {name: units["weight"] @ chosen for name, chosen in kinds.items()} | {"rows left out": rows - len(units)}
    return pd.DataFrame({"Units": counts.values(), "Treated as": counts.keys()}).query("Units > 0")
