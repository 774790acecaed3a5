"""The two ways to write a lifetime: `Surv` and `Interval`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.column_kinds import in_days, typed
from jaxsurv.data.events import event_indicator
from jaxsurv.data.frames import as_series, numbers
from jaxsurv.data.pairing import own_labels, shared_index
from jaxsurv.errors import DataError, Faults

TIE = 1e-9  # times this close, relatively, are one time
_OPTIONAL = ("id", "truncated_at")


@dataclass(frozen=True)
class Response:
    """Lifetimes in (lower, upper] of units seen from `entry` on. A row with NaN is missing."""

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    labels: pd.Index
    names: tuple[str, str, str]  # of the three columns, for messages
    time_name: str = "Time"
    has_labels: bool = False  # whether the labels came with the data, or only count the rows
    from_durations: bool = False  # whether the times were durations, and are now days
    is_interval: bool = False
    cause: pd.Series | None = None  # labels, among which `censored=` has yet to pick those of censoring
    subject: pd.Series | None = None  # the `id=` of each row
    is_chained: bool = False  # whether each row of a subject has yet to start where the last one ended
    truncation: np.ndarray | None = None
    has_other_events_at_zero: bool = False  # whether some rows that are censored at 0 failed of another cause

    def take(self, keep: np.ndarray) -> "Response":
        columns = ("lower", "upper", "entry", "labels", "cause", "subject", "truncation")
        return replace(self, **{name: values[keep] for name in columns if (values := getattr(self, name)) is not None})


def Surv(time: Any, event: Any = None, last: Any = None, /, *, entry: Any = None, **named: Any) -> Response:
    """Exact or right-censored lifetimes.

    Write `Surv(time, event)`, `Surv(time, event, entry=entry)` or, in R's order,
    `Surv(entry, exit, event)`. Events are 0/1, booleans or yes/no words; without them all units failed.
    For `competing_risks`, write `Surv(time, cause=labels)`. Durations are counted in days.

    `id=` names each row's subject, when one has several spells or events. Without entry times, the times are then the
    subject's ages, and each row starts where its last one ended. For gaps between events, or for units side by side,
    write `cluster()` in the formula instead. `truncated_at=` is the age by which a unit had to fail to be in the data.
    """
    given = [time, event, last]
    while len(given) > 1 and given[-1] is None:
        given.pop()
    return read_surv(given, {"entry": entry, **named})


def Interval(
    lower: Any, upper: Any, *, entry: Any = None, cause: Any = None, id: Any = None, truncated_at: Any = None
) -> Response:
    """Lifetimes known to lie in (lower, upper].

    Equal ends are an exact time. A lower end that is 0 or empty is left censoring, and an upper end
    that is empty or infinite is right censoring. `cause` gives the labels for `competing_risks`. `id` and
    `truncated_at` are as for `Surv`.
    """
    return read_interval(lower, upper, {"entry": entry, "cause": cause, "id": id, "truncated_at": truncated_at})


def read_surv(
    given: list[Any], named: dict[str, Any], faults: Faults | None = None, labelled: bool = False
) -> Response:
    """Read the arguments of `Surv`, in our spelling or R's. With `labelled`, the events are labels of causes."""
    named = {name: value for name, value in named.items() if value is not None}
    style, entry = named.pop("type", "right"), named.pop("entry", None)
    labelled, more = labelled or "cause" in named, {name: named.pop(name) for name in _OPTIONAL if name in named}
    given = [named.pop("time"), *given] if "time" in named else given
    given = [*given[:1], named.pop("time2"), *given[1:]] if "time2" in named else given
    if "cause" in named and len(given) > 1:
        raise DataError("The labels take the place of the events: write Surv(time, cause=labels, entry=entry).")
    if "event" in named or "cause" in named:
        given = [*given, named.pop("event" if "event" in named else "cause")]
    if style in ("interval2", "interval") and len(given) == 2 and not labelled and not named:
        return read_interval(given[0], given[1], {"entry": entry, **more}, faults)
    if style not in ("right", "counting", "mstate"):
        raise DataError(
            f"Surv takes no type={style!r} with these arguments. Write Interval(lower, upper), with an empty lower end "
            "for left censoring, an empty upper end for right censoring, and cause=labels for competing risks."
        )
    if named or any(value is None for value in given) or not 1 <= len(given) <= 3 - (entry is not None):
        raise DataError("Write Surv(time, event), Surv(time, event, entry=entry) or Surv(entry, exit, event).")
    if len(given) == 3:
        entry, *given = given
    columns, has_labels = _columns(time=given[0], event=given[1] if len(given) > 1 else 1, entry=entry, **more)
    response = _with_times(has_labels, columns["time"], columns["time"], columns, entry is not None, faults)
    name = str(columns["time"].name) if _is_named(given[0]) else "Time"
    response = replace(response, time_name=f"{name} (days)" if response.from_durations else name)
    if labelled and len(given) > 1:
        return replace(response, cause=columns["event"])
    failed = event_indicator(columns["event"], response.names[0], faults)
    return replace(response, upper=np.where(np.isnan(failed), np.nan, np.where(failed == 1, response.lower, np.inf)))


def read_interval(lower: Any, upper: Any, named: dict[str, Any], faults: Faults | None = None) -> Response:
    named = {name: value for name, value in named.items() if value is not None}
    columns, has_labels = _columns(lower=lower, upper=upper, **{"entry": None} | named)
    ends = _with_times(has_labels, columns["lower"], columns["upper"], columns, "entry" in named, faults)
    no_lower, no_upper = (columns[end].isna().to_numpy() for end in ("lower", "upper"))
    return replace(
        ends,
        lower=np.where(no_lower | (ends.lower == -np.inf), 0, ends.lower),
        upper=np.where(no_upper & ~no_lower, np.inf, ends.upper),
        time_name="Time (days)" if ends.from_durations else "Time",
        is_interval=True,
        cause=columns.get("cause"),
    )


def _is_named(values: Any) -> bool:
    return isinstance(name := getattr(values, "name", None), str) and bool(name)


def _columns(**given: Any) -> tuple[dict[str, pd.Series], bool]:
    """Named columns of one length and one index, and whether it is their own. A single value serves every row."""
    columns = {name: as_series(values, name) for name, values in given.items() if np.ndim(values) > 0}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) != 1:
        raise DataError(f"The response needs columns of one length, but has {lengths or 'only single values'}.")
    index, result = shared_index(given.values(), max(lengths.values())), {}
    for name, values in given.items():
        if name in columns:
            column = typed(columns[name])
        else:
            column = typed(pd.Series(0.0 if values is None else values, index=index))
        label = values.name if _is_named(values) else name
        result[name] = pd.Series(column.array, index, column.dtype, label, copy=True)
    return result, bool(own_labels(given.values(), len(index)))


def _with_times(
    has_labels: bool,
    low: pd.Series,
    high: pd.Series,
    named: dict[str, pd.Series],
    has_entry: bool,
    faults: Faults | None,
) -> Response:
    given = {"lower": low, **({} if high is low else {"upper": high})}
    given |= {name: named[name] for name in ("entry", "truncated_at") if name in named}
    times = {name: numbers(in_days(values), str(values.name), faults) for name, values in given.items()}
    durations = [values.name for values in given.values() if values.dtype.kind == "m"]
    for name, values in given.items():
        if durations and values.dtype.kind != "m" and (np.isfinite(times[name]) & (times[name] != 0)).any():
            raise DataError(f"{durations[0]} holds durations, but {values.name} holds numbers. Give both in one way.")
    return Response(
        times["lower"],
        times.get("upper", times["lower"]),
        times["entry"],
        low.index,
        (str(low.name), str(high.name), str(named["entry"].name)),
        has_labels=has_labels,
        from_durations=bool(durations),
        subject=named.get("id"),
        is_chained="id" in named and not has_entry,
        truncation=times.get("truncated_at"),
    )
