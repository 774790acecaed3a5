"""The two ways to write a lifetime: `Surv` and `Interval`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.events import event_indicator
from jaxsurv.data.frames import as_series, numbers
from jaxsurv.data.kinds import in_days, typed
from jaxsurv.data.pairing import own_labels, shared_index
from jaxsurv.errors import DataError, Faults

TIE = 1e-9  # times this close, relatively, are one time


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

    def take(self, keep: np.ndarray) -> "Response":
        ends = {name: getattr(self, name)[keep] for name in ("lower", "upper", "entry", "labels")}
        return replace(self, **ends, cause=None if self.cause is None else self.cause[keep])


def Surv(time: Any, event: Any = None, last: Any = None, /, *, entry: Any = None, **named: Any) -> Response:
    """Exact or right-censored lifetimes.

    Write `Surv(time, event)`, `Surv(time, event, entry=entry)` or, in R's order,
    `Surv(entry, exit, event)`. Events are 0/1, booleans or yes/no words; without them all units failed.
    For `competing_risks`, write `Surv(time, cause=labels)`. Durations are counted in days.
    """
    given = [time, event, last]
    while len(given) > 1 and given[-1] is None:
        given.pop()
    return read_surv(given, {"entry": entry, **named})


def Interval(lower: Any, upper: Any, *, entry: Any = None, cause: Any = None) -> Response:
    """Lifetimes known to lie in (lower, upper].

    Equal ends are an exact time. A lower end that is 0 or empty is left censoring, and an upper end
    that is empty or infinite is right censoring. `cause` gives the labels for `competing_risks`.
    """
    return read_interval(lower, upper, entry, cause)


def read_surv(
    given: list[Any], named: dict[str, Any], faults: Faults | None = None, labelled: bool = False
) -> Response:
    """Read the arguments of `Surv`, in our spelling or R's. With `labelled`, the events are labels of causes."""
    named = {name: value for name, value in named.items() if value is not None}
    style, entry = named.pop("type", "right"), named.pop("entry", None)
    labelled = labelled or "cause" in named
    given = [named.pop("time"), *given] if "time" in named else given
    given = [*given[:1], named.pop("time2"), *given[1:]] if "time2" in named else given
    if "cause" in named and len(given) > 1:
        raise DataError("The labels take the place of the events: write Surv(time, cause=labels, entry=entry).")
    if "event" in named or "cause" in named:
        given = [*given, named.pop("event" if "event" in named else "cause")]
    if style in ("interval2", "interval") and len(given) == 2 and not labelled and not named:
        return read_interval(given[0], given[1], entry, None, faults)
    if style not in ("right", "counting", "mstate"):
        raise DataError(
            f"Surv takes no type={style!r} with these arguments. Write Interval(lower, upper), with an empty lower end "
            "for left censoring, an empty upper end for right censoring, and cause=labels for competing risks."
        )
    if named or any(value is None for value in given) or not 1 <= len(given) <= 3 - (entry is not None):
        raise DataError("Write Surv(time, event), Surv(time, event, entry=entry) or Surv(entry, exit, event).")
    if len(given) == 3:
        entry, *given = given
    columns, has_labels = _columns(time=given[0], event=given[1] if len(given) > 1 else 1, entry=entry)
    response = _with_times(has_labels, columns["time"], columns["time"], columns["entry"], faults)
    name = str(columns["time"].name) if _is_named(given[0]) else "Time"
    response = replace(response, time_name=f"{name} (days)" if response.from_durations else name)
    if labelled and len(given) > 1:
        return replace(response, cause=columns["event"])
    failed = event_indicator(columns["event"], response.names[0], faults)
    return replace(response, upper=np.where(np.isnan(failed), np.nan, np.where(failed == 1, response.lower, np.inf)))


def read_interval(lower: Any, upper: Any, entry: Any, cause: Any, faults: Faults | None = None) -> Response:
    columns, has_labels = _columns(lower=lower, upper=upper, entry=entry, cause=cause)
    ends = _with_times(has_labels, columns["lower"], columns["upper"], columns["entry"], faults)
    no_lower, no_upper = (columns[end].isna().to_numpy() for end in ("lower", "upper"))
    return replace(
        ends,
        lower=np.where(no_lower | (ends.lower == -np.inf), 0, ends.lower),
        upper=np.where(no_upper & ~no_lower, np.inf, ends.upper),
        time_name="Time (days)" if ends.from_durations else "Time",
        is_interval=True,
        cause=None if cause is None else columns["cause"],
    )


def _is_named(values: Any) -> bool:
    return isinstance(name := getattr(values, "name", None), str) and bool(name)


def _columns(**given: Any) -> tuple[dict[str, pd.Series], bool]:
    """Named columns of one length and one index, and whether it is their own. A single value serves every row."""
    columns = {name: as_series(values, name) for name, values in given.items() if np.ndim(values) > 0}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) != 1:
        raise DataError(f"The response needs columns of one length, but has {lengths or 'only single values'}.")
    index, found = shared_index(given.values(), max(lengths.values())), {}
    for name, values in given.items():
        if name in columns:
            column = typed(columns[name])
        else:
            column = typed(pd.Series(0.0 if values is None else values, index=index))
        label = values.name if _is_named(values) else name
        found[name] = pd.Series(column.array, index, column.dtype, label, copy=True)
    return found, bool(own_labels(given.values(), len(index)))


def _with_times(has_labels: bool, low: pd.Series, high: pd.Series, entry: pd.Series, faults: Faults | None) -> Response:
    columns = [low, entry] if high is low else [low, high, entry]
    times = [numbers(in_days(values), str(values.name), faults) for values in columns]
    durations = [values.name for values in columns if values.dtype.kind == "m"]
    for values, found in zip(columns, times, strict=True):
        if durations and values.dtype.kind != "m" and (np.isfinite(found) & (found != 0)).any():
            raise DataError(f"{durations[0]} holds durations, but {values.name} holds numbers. Give both in one way.")
    names = (str(low.name), str(high.name), str(entry.name))
    return Response(times[0], times[-2], times[-1], low.index, names, "Time", has_labels, bool(durations))
