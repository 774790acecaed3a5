"""The two ways to write a lifetime, and the rules that every row must obey."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data import expressions
from jaxsurv.data.frames import as_series, column, numbers, plain, shared_index
from jaxsurv.errors import DataError, first_few, name_rows

TIE = 1e-9  # times this close, relatively, are one time

_EVENT_WORDS = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "t"], 1.0),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "f"], 0.0),
}


@dataclass(frozen=True)
class Response:
    """Lifetimes in (lower, upper] of units seen from `entry` on. A row with NaN is missing."""

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    labels: pd.Index
    names: tuple[str, str, str]  # of the three columns, for messages

    def take(self, keep: np.ndarray) -> "Response":
        return Response(self.lower[keep], self.upper[keep], self.entry[keep], self.labels[keep], self.names)


def Surv(time: Any, event: Any = None, last: Any = None, /, *, entry: Any = None, **named: Any) -> Response:
    """Exact or right-censored lifetimes.

    Write `Surv(time, event)`, `Surv(time, event, entry=entry)` or, in R's order,
    `Surv(entry, exit, event)`. Events are 0/1, booleans or yes/no words; without them all units failed.
    """
    if named.keys() - {"event"} or (last is not None and (entry is not None or named)):
        raise DataError("Write Surv(time, event), Surv(time, event, entry=entry) or Surv(entry, exit, event).")
    if named:
        event, last = (named["event"], None) if event is None else (event, named["event"])
    if last is not None:
        entry, time, event = time, event, last
    given = _columns(time=time, event=1 if event is None else event, entry=0 if entry is None else entry)
    times, events, entries = given.values()
    lower, failed = numbers(times, str(times.name)), event_indicator(events, str(events.name), str(times.name))
    upper = np.where(np.isnan(failed), np.nan, np.where(failed == 1, lower, np.inf))
    names = (str(times.name), str(times.name), str(entries.name))
    return Response(lower, upper, numbers(entries, names[2]), times.index, names)


def Interval(lower: Any, upper: Any, *, entry: Any = None) -> Response:
    """Lifetimes known to lie in (lower, upper].

    Equal ends are an exact time. A lower end that is 0 or empty is left censoring, and an upper end
    that is empty or infinite is right censoring.
    """
    given = _columns(lower=lower, upper=upper, entry=0 if entry is None else entry)
    low, high, start = (numbers(values, str(values.name)) for values in given.values())
    unknown = np.isnan(low) & np.isnan(high)
    low = np.where(np.isnan(low) | (low == -np.inf), 0, low)
    high = np.where(np.isnan(high) & ~unknown, np.inf, high)
    names = (str(given["lower"].name), str(given["upper"].name), str(given["entry"].name))
    return Response(low, high, start, given["lower"].index, names)


def _columns(**given: Any) -> dict[str, pd.Series]:
    """Named columns of one length and one index; a single value serves every row."""
    columns = {name: as_series(values, name) for name, values in given.items() if np.ndim(values) > 0}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) != 1:
        raise DataError(f"The response needs columns of one length, but has {lengths or 'only single values'}.")
    index = shared_index(given.values(), max(lengths.values()))
    return {
        name: columns[name].set_axis(index).rename(columns[name].name or name)
        if name in columns
        else pd.Series(values, index=index, name=name)
        for name, values in given.items()
    }


def event_indicator(values: pd.Series, name: str, time: str = "time") -> np.ndarray:
    """Events as 1, censorings as 0 and missing values as NaN. No other coding is guessed."""
    values = plain(values)
    if values.dtype == np.float64 or values.dtype == bool:
        coded = values.to_numpy(float)
        if ((coded == 0) | (coded == 1) | np.isnan(coded)).all():
            return coded
        found = [f"{value:g}" for value in np.unique(coded[~np.isnan(coded)])[:100]]
    else:
        position, distinct = pd.factorize(values)
        meaning = [_EVENT_WORDS.get(str(word).strip().lower()) for word in distinct]
        if None not in meaning:
            return np.array([*meaning, np.nan])[position]
        found = sorted(f"{word:g}" if isinstance(word, float | int) else repr(str(word)) for word in distinct[:100])
    likely = next((w for w in found if w.strip("'").lower().startswith(("dead", "die", "fail", "event"))), found[-1])
    time, name = (
        part if part.isidentifier() or not part.replace(" ", "").isalnum() else f"`{part}`" for part in (time, name)
    )
    raise DataError(
        f"{name} must mark events as 0/1, true/false or yes/no, but holds {first_few(found)}. "
        f"Say which value is the event, as in Surv({time}, {name} == {likely})."
    )


def read_response(text: str, frame: pd.DataFrame) -> Response:
    """Evaluate the left-hand side of a formula on a table."""
    call = expressions.parse(expressions.hide_backticks(text)).body
    makers: dict[str, Any] = {"Surv": Surv, "Interval": Interval}
    if not isinstance(call, ast.Call) or (kind := ast.unparse(call.func).split(".")[-1]) not in makers:
        raise DataError(f"The formula must start with Surv(time, event) or Interval(lower, upper), not {text!r}.")
    missing = np.zeros(len(frame), bool)

    def value(node: ast.expr, may_be_empty: bool) -> pd.Series:
        source = ast.unparse(node)
        variables, functions = expressions.names_in(source)
        columns = {name: column(frame, expressions.restore_names(name)) for name in variables}
        result = expressions.evaluate(source, expressions.callers_functions(functions) | columns)
        name = expressions.restore_names(source)
        result = as_series(result, name).array if np.ndim(result) else [result] * len(frame)
        if len(result) != len(frame):
            raise DataError(f"{name} gives {len(result):,} values for {len(frame):,} rows.")
        empty = np.any([values.isna() for values in columns.values()], axis=0)
        if (undefined := pd.isna(result) & ~empty).any() and may_be_empty and "nan" not in source.lower():
            raise DataError(f"{name} is undefined in {name_rows(frame.index[undefined])}.")
        if not may_be_empty:  # a comparison would turn an empty cell into False
            missing[:] |= empty
        return pd.Series(result, index=frame.index, name=name)

    positional = [value(node, kind == "Interval") for node in call.args]
    named = {str(k.arg): value(k.value, k.arg in ("lower", "upper")) for k in call.keywords}
    if kind == "Surv" and "time" in named and not positional:
        positional = [named.pop("time")]
    try:
        response = makers[kind](*positional, **named)
    except TypeError:
        usage = "Surv(time, event)" if kind == "Surv" else "Interval(lower, upper)"
        raise DataError(f"Cannot read {text.strip()!r}. Write {usage}, with entry=... if units enter late.") from None
    return replace(response, upper=np.where(missing, np.nan, response.upper))


def validate(response: Response) -> Response:
    """Refuse impossible rows. Return the rest with ties made exact and left censoring started at entry."""
    low_name, high_name, entry_name = response.names

    def refuse(rows: np.ndarray, problem: str, remedy: str) -> None:
        if rows.any():
            raise DataError(f"{problem} in {name_rows(response.labels[rows])}. {remedy}")

    for values, name in zip((response.lower, response.upper, response.entry), response.names, strict=True):
        refuse(values < 0, f"{name} is negative", "Times count from 0; correct or remove such rows.")
    refuse(np.isinf(response.lower), f"{low_name} is infinite", "Give the last time at which the unit was seen.")
    refuse(np.isinf(response.entry), f"{entry_name} is infinite", "Give the age at which observation began.")
    lower, upper, entry = snap_ties(response.lower, response.upper, response.entry)
    refuse(lower > upper, f"{low_name} is above {high_name}", "Swap the ends, or remove such rows.")
    refuse(
        upper == 0,
        f"{high_name} puts an event at time 0",
        "Lifetimes are positive: give a small time, or Interval(0, first time at which it could be seen).",
    )
    is_interval = (lower < upper) & np.isfinite(upper)
    early = "Correct or remove such rows."
    refuse(is_interval & (upper <= entry), f"{high_name} is not after {entry_name}", early)
    refuse(~is_interval & (lower < entry) & (lower > 0), f"{low_name} is before {entry_name}", early)
    refuse((lower == 0) & (entry > 0) & (low_name == high_name), f"{low_name} is before {entry_name}", early)
    refuse(
        (lower > 0) & (lower < entry),
        f"The interval starts before {entry_name}",
        f"If the unit had not failed at entry, use np.maximum({low_name}, {entry_name}) as the lower end.",
    )
    return replace(response, lower=np.maximum(lower, entry), upper=upper, entry=entry)


def snap_ties(*columns: np.ndarray) -> list[np.ndarray]:
    """Give times that differ only by round-off the least of their values."""
    times = np.concatenate([values[(values > 0) & (values < np.inf)] for values in columns])
    times.sort()
    gap = np.diff(times)
    close = np.flatnonzero((gap > 0) & (gap <= TIE * times[1:]))
    if not len(close):
        return list(columns)
    source, target = times[close + 1], times[close]
    for i in np.flatnonzero(target[1:] == source[:-1]) + 1:  # a chain holds only while it stays near its first
        target[i] = target[i - 1] if source[i] - target[i - 1] <= 2 * TIE * source[i] else source[i]
    lookup = pd.Index(source)
    return [np.where((found := lookup.get_indexer(values)) >= 0, target[found], values) for values in columns]
