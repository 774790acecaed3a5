"""The left of a formula on a table: which rows a fit can use, and what is said of the others."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, Faults, name_rows, warn
from jaxsurv.formula.covariates import as_matrix, is_matrix
from jaxsurv.formula.evaluation import Scope, columns_in, find_functions, missing_rows, read_column_of, value_columns
from jaxsurv.formula.response import (
    TIE,
    Response,
    apply_censoring,
    doubt_direction,
    join_spells,
    read_interval,
    read_surv,
    validate,
)
from jaxsurv.formula.syntax import hide_backticks, parse, respell, source
from jaxsurv.tables.columns import read_columns, truths
from jaxsurv.tables.frames import (
    as_frame,
    as_series,
    column,
    is_records,
    matching_columns,
    own_labels,
    read_weights,
    require_paired,
)

_OPTIONS = {"entry", "cause", "id", "truncated_at"}
IN_SERVICE = "in_service"


def response_columns(text: str, columns: pd.Index) -> tuple[list[str], list[str]]:
    """The columns that the response reads; then those among them that hold the outcome, and so cannot predict it."""
    call = parse(hide_backticks(respell(text, columns)))
    if not isinstance(call, ast.Call):
        return [], []
    nodes = dict(enumerate(call.args)) | {keyword.arg: keyword.value for keyword in call.keywords}
    functions = find_functions(nodes.values(), columns)
    read = {key: columns_in([node], functions) for key, node in nodes.items()}
    starts = [0] if len(call.args) == 3 or "time2" in nodes else []
    known = {name for key, names in read.items() if key in (*starts, "entry", "id", "truncated_at") for name in names}
    # Of end - start, either may be a covariate.
    unknown = ([name for name in names if name not in known] for names in read.values())
    outcome = [names[0] for names in unknown if len(names) == 1]
    return [name for names in read.values() for name in names], outcome


def read_response(text: str, frame: pd.DataFrame, faults: Faults, labelled: bool) -> tuple[Response, list[str]]:
    """The response, and the columns that it reads. With `labelled`, the events are labels of causes."""
    call = parse(hide_backticks(respell(text, frame.columns)))
    maker = source(call.func).split(".")[-1] if isinstance(call, ast.Call) else None
    if maker == "State":
        raise DataError("State(time, state, id=subject) is for js.multistate. Here, write Surv(time, event).")
    if not isinstance(call, ast.Call) or maker not in ("Surv", "Interval"):
        raise DataError(f"The formula must start with Surv(time, event) or Interval(lower, upper), not {text!r}.")
    nodes: dict[Any, ast.expr] = dict(enumerate(call.args)) | {keyword.arg: keyword.value for keyword in call.keywords}
    style = getattr(nodes.pop("type"), "value", "") if "type" in nodes else None
    for node in nodes.values():
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value in frame.columns:
            raise DataError(f"Name the column {node.value!r} without quotation marks, or between `backticks`.")
    functions = find_functions(nodes.values(), frame.columns)
    columns = columns_in(nodes.values(), functions)
    scope = Scope(read_columns(frame, columns), functions, is_fitting=True)
    has_ends = maker == "Interval" or style in ("interval", "interval2")
    values = {}
    unknown = np.zeros(len(frame), bool)
    for key, node in nodes.items():
        with faults.gathering():
            values[key], lacking = read_argument(node, scope, is_end=has_ends and key not in _OPTIONS)
            unknown |= lacking
        if key not in values:  # so that the other faults are still found
            values[key] = pd.Series(np.nan, frame.index, name=source(node))
    given = [values.pop(position) for position in range(len(call.args))]
    if maker == "Surv":
        response = read_surv(given, values | {"type": style}, faults, labelled)
        event = nodes.get("event", call.args[-1] if call.args[1:] else None)
        if isinstance(event, ast.Name) and source(event) in columns and not (labelled or has_ends):
            doubt_direction(scope.table[source(event)])
    else:
        ends = [*given, *(values.pop(end) for end in ("lower", "upper")[len(given) :] if end in values)]
        if len(ends) != 2 or values.keys() - _OPTIONS:
            raise DataError(f"Cannot read {text!r}. Write Interval(lower, upper), with entry=... if units enter late.")
        response = read_interval(ends[0], ends[1], values, faults)
    scope.warn_of_doubts()
    time = [node for node in nodes.values() if source(node) == response.names[0]]
    if time and not has_ends and not isinstance(time[0], ast.Name):  # an expression may change the unit
        response = replace(response, time_name=source(time[0]) if len(columns_in(time, functions)) == 1 else "Time")
    return replace(response, entry=np.where(unknown, np.nan, response.entry)), columns


def read_argument(node: ast.expr, scope: Scope, is_end: bool) -> tuple[pd.Series, np.ndarray | bool]:
    """An argument's values, and the rows that it makes unusable although an end may be empty."""
    if isinstance(node, ast.Name) and columns_in([node], scope.functions):
        return scope.table[source(node)], False
    result = scope.evaluate(node)
    name = source(node)
    labels = scope.table.index
    if not columns_in([node], scope.functions) and np.ndim(result) == 0:
        return pd.Series(result, labels, name=name), False
    values = read_column_of(node, np.full(len(labels), result) if np.isscalar(result) else result, scope).rename(name)
    missing = missing_rows([node], scope)
    if not is_end:
        return values.astype(float).mask(missing) if values.dtype == bool else values.mask(missing), False
    undefined = values.isna().to_numpy() & ~missing
    if undefined.any() and not re.search("nan", name, re.IGNORECASE):
        raise DataError(f"{name} is undefined in {name_rows(labels[undefined])}.")
    # An empty end is an open one, but an empty cell that chooses between ends leaves the row unknown.
    return values, missing & missing_rows([node], scope, ignored=["", *value_columns(node, scope)])


def formula_frame(data: Any) -> pd.DataFrame:
    if data is None:
        raise DataError("A formula needs the table that holds its columns, as the second argument.")
    return as_frame(data)


def covariate_frame(response: object, data: Any, weights: Any, original: object = None) -> pd.DataFrame:
    """The covariates beside a `Response`, paired with it by position. `original` is what `data` was made from."""
    if not isinstance(response, Response):
        raise DataError(
            "The first argument must be a formula, js.Surv(...) or js.Interval(...). Name the columns of the duration "
            'and the event in the formula, as in js.cox("Surv(time, event) ~ age + sex", data).'
        )
    if data is None:
        frame = pd.DataFrame(index=response.labels)
    elif is_matrix(data):
        matrix = as_matrix(data)
        if matrix.ndim > 2:
            raise DataError(f"The covariates must be a matrix, but their shape is {matrix.shape}.")
        frame = pd.DataFrame(matrix).add_prefix("x")
    elif hasattr(data, "__array__") and not (hasattr(data, "columns") or is_records(data)) and np.ndim(data) == 1:
        frame = as_series(data, "The covariate").to_frame()
    else:
        frame = as_frame(data)
    if len(frame) != len(response.labels):
        raise DataError(f"The response has {len(response.labels):,} rows, but the covariates have {len(frame):,}.")
    original = data if original is None else original
    inputs = [*(original.values() if isinstance(original, Mapping) else [original]), weights]
    indexes = own_labels(inputs, len(frame))
    if response.has_labels:
        indexes.insert(0, response.labels)
    require_paired(indexes)
    return frame.rename(columns=str).set_axis(response.labels)


@dataclass(frozen=True)
class Selection:
    """The usable rows of a table.

    Attributes:
        keep: Whether each row of the table is used. The next five are of those rows.
        response: The validated lifetimes.
        weights: The rows' weights.
        cause: The labels of competing causes, if there are any.
        in_service: The table's column of that name, if it holds booleans. With `id=` it marks only last spells.
        ages_now: For a chart of returns, the age of each row's lot, which may be past the last that was recorded.
        covered_until: The age at which that lot's warranty ends, if the chart says.
        left_out: The labels of the rows that are left out, by reason.
        columns: The columns that the response reads.
    """

    keep: np.ndarray
    response: Response
    weights: np.ndarray
    cause: pd.Series | None
    in_service: np.ndarray | None
    ages_now: np.ndarray | None
    covered_until: np.ndarray | None
    left_out: dict[str, pd.Index]
    columns: list[str]

    @classmethod
    def of(
        cls,
        left: str | Response,
        frame: pd.DataFrame,
        weights: Any,
        lacking: np.ndarray,
        censored: Any,
        faults: Faults,
        takes_zero: bool = True,
    ) -> Self:
        """`lacking` marks the rows that miss a covariate. Impossible rows are kept, and added to `faults`.

        Unless the method `takes_zero`, an event at time 0 is one of those.
        """
        if isinstance(left, str):
            response, columns = read_response(left, frame, faults, labelled=censored is not None)
        else:
            response = left
            columns = []
            weights = weights.array if isinstance(weights, pd.Series) else weights  # `covariate_frame` paired them
        cause = None
        if censored is not None:
            if response.cause is not None and response.cause.isna().all():
                faults.refuse()  # the labels could not be read
            cause = response.cause
            response = replace(apply_censoring(response, censored, faults), cause=None)
        row_weights = read_weights(weights, frame, faults)
        absent = np.isnan(response.lower) | np.isnan(response.upper) | np.isnan(response.entry + row_weights)
        if response.truncation is not None:
            absent |= np.isnan(response.truncation)
        in_service = read_in_service(frame)
        ages_now = covered_until = None
        if is_chart(frame) and response.subject is None and np.array_equal(response.lower, frame["lower"]):
            in_service, ages_now = frame["at_risk"].to_numpy() > 0, frame["age"].to_numpy(float)
            covered_until = read_covered_until(frame)
        is_redundant = np.zeros(len(frame), bool)
        if response.subject is not None:
            absent |= response.subject.isna().to_numpy()
            response, in_service, is_redundant = join_spells(response, ~absent, in_service, faults)
        # After a fault, the rows that it emptied are still searched for other faults.
        missing = (lacking if faults.messages else lacking | absent) & (row_weights != 0) & ~is_redundant
        keep = ~missing & (row_weights != 0) & ~is_redundant
        response = _truncated(validate(response if keep.all() else response.take(keep), faults, takes_zero), faults)
        idle = (response.lower == response.entry) & ((response.upper == response.entry) | np.isinf(response.upper))
        if response.has_other_events_at_zero or (response.upper == 0).any():
            idle &= response.entry > 0  # the units that were censored at 0 were at risk then
        left_out = {"with a missing value": frame.index[missing], "without follow-up": response.labels[idle]}
        if idle.any():
            keep[keep] = ~idle
            response = response.take(~idle)
        return cls(
            keep,
            response,
            row_weights[keep],
            None if cause is None else cause[keep],
            None if in_service is None else in_service[keep],
            None if ages_now is None else ages_now[keep],
            None if covered_until is None else covered_until[keep],
            {why: rows for why, rows in left_out.items() if len(rows)},
            [*columns, weights] if isinstance(weights, str) else columns,
        )

    @property
    def notes(self) -> list[str]:
        """What a summary repeats. It is saved, so it names no row."""
        notes = self._left_out(named=False)
        if self.response.from_durations:
            notes.append("Durations are counted in days.")
        return notes

    def warn(self, covariates: pd.DataFrame | None = None) -> None:
        """A column of the `covariates` that is often empty is named."""
        for message in self._left_out(named=True):
            shares = pd.Series() if covariates is None else covariates.isna().mean()
            culprits = [
                f" {name} is empty in {share:.0%} of the rows." for name, share in shares.items() if share > 0.2
            ]
            warn(message + "".join(culprits[:3]))

    def require_some(self, frame: pd.DataFrame, columns: list[str], faults: Faults) -> None:
        if self.keep.any():
            return
        faults.refuse()
        used = dict.fromkeys([*self.columns, *columns])
        empty = [f"The column {name!r} is empty." for name in used if len(frame) and column(frame, name).isna().all()]
        raise DataError(" ".join(["No rows with a positive weight are left to fit.", *self._left_out(True), *empty]))

    def _left_out(self, named: bool) -> list[str]:
        parts = [
            f"{len(rows):,} {'row' if len(rows) == 1 else 'rows'} {why}{f' ({name_rows(rows)})' if named else ''}"
            for why, rows in self.left_out.items()
        ]
        return [f"Left out {' and '.join(parts)}."] if parts else []


def _truncated(response: Response, faults: Faults) -> Response:
    """A unit that is in the data only because it failed by some age did so, even if it was last seen working."""
    if response.truncation is None:
        return response
    limit = response.truncation * (1 + TIE)
    failed = np.isfinite(response.upper)
    late = (response.lower > limit) | (~failed & (response.lower >= response.truncation))
    if late.any():
        faults.add(
            f"{response.names[0]} is past truncated_at in {name_rows(response.labels[late])}. That is the age by which "
            "a unit had to fail to be in the data, so correct or remove such rows."
        )
    censored = ~failed & np.isfinite(limit) & ~late
    if censored.any():
        faults.add(
            f"The unit is censored in {name_rows(response.labels[censored])}, yet truncated_at says that it failed by "
            "then. If units that did not fail are in the data, leave truncated_at out. If it did fail, write an "
            "Interval that ends at that age."
        )
    truncation = np.maximum(response.truncation, response.lower)
    return replace(response, upper=np.minimum(response.upper, truncation), truncation=truncation)


def read_covered_until(frame: pd.DataFrame) -> np.ndarray | None:
    """The age at which each row's warranty ends, if this is a chart that says."""
    return (
        frame["covered_until"].fillna(np.inf).to_numpy(float) if is_chart(frame) and "covered_until" in frame else None
    )


def is_chart(frame: pd.DataFrame) -> bool:
    """Whether the table is one that `ages_from_returns` made."""
    return {"lot", "lower", "upper", "count", IN_SERVICE, "age", "at_risk"} <= set(frame.columns)


def read_in_service(frame: pd.DataFrame) -> np.ndarray | None:
    """Which rows are in service, if a column says so."""
    if len(matching_columns(frame.columns, IN_SERVICE)) != 1:
        return None
    coded = truths(column(frame, IN_SERVICE))
    return None if (coded < 0).any() or np.isnan(coded).all() else coded == 1
