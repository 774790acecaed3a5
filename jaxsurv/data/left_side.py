"""The left of a formula, evaluated on a table."""

import ast
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data import expressions
from jaxsurv.data.column_kinds import read_columns
from jaxsurv.data.evaluation import Scope, columns_in, find_functions
from jaxsurv.data.events import doubt_direction
from jaxsurv.data.expressions import source
from jaxsurv.data.factors import read_column_of
from jaxsurv.data.missing import missing_rows, value_columns
from jaxsurv.data.response import Response, read_interval, read_surv
from jaxsurv.data.spelling import respell
from jaxsurv.errors import DataError, Faults, name_rows

_OPTIONS = {"entry", "cause", "id", "truncated_at"}


def response_columns(text: str, columns: pd.Index) -> tuple[list[str], list[str]]:
    """The columns that the response reads; then those among them that hold the outcome, and so cannot predict it."""
    call = expressions.parse(expressions.hide_backticks(respell(text, columns)))
    if not isinstance(call, ast.Call):
        return [], []
    nodes = dict(enumerate(call.args)) | {keyword.arg: keyword.value for keyword in call.keywords}
    functions = find_functions(nodes.values(), columns)
    read: dict[Any, list[str]] = {key: columns_in([node], functions) for key, node in nodes.items()}
    starts = [0] if len(call.args) == 3 or "time2" in nodes else []
    known = {name for key in (*starts, "entry", "id", "truncated_at") for name in read.get(key, [])}
    # Of end - start, either may be a covariate.
    outcome = [names[0] for each in read.values() if len(names := [n for n in each if n not in known]) == 1]
    return [name for names in read.values() for name in names], outcome


def read_response(text: str, frame: pd.DataFrame, faults: Faults, labelled: bool) -> tuple[Response, list[str]]:
    """The response, and the columns that it reads. With `labelled`, the events are labels of causes."""
    call = expressions.parse(expressions.hide_backticks(respell(text, frame.columns)))
    if not isinstance(call, ast.Call) or (maker := source(call.func).split(".")[-1]) not in ("Surv", "Interval"):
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
    values, unknown = {}, np.zeros(len(frame), bool)
    for key, node in nodes.items():
        with faults.gathering():
            values[key], lacking = _argument(node, scope, is_end=has_ends and key not in _OPTIONS)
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


def _argument(node: ast.expr, scope: Scope, is_end: bool) -> tuple[pd.Series, Any]:
    """An argument's values, and the rows that it makes unusable although an end may be empty."""
    if isinstance(node, ast.Name) and columns_in([node], scope.functions):
        return scope.table[source(node)], False
    result, name, labels = scope.evaluate(node), source(node), scope.table.index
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
