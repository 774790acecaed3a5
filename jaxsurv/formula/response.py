"""The two ways to write a lifetime, `Surv` and `Interval`: their events, causes and spells, and their rules."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.errors import DataError, Faults, first_few, name_rows, raise_or_gather, warn
from jaxsurv.tables.columns import as_level, find_levels, in_days, level_codes, listed, meant_level, truths, typed
from jaxsurv.tables.frames import as_series, numbers, own_labels, shared_index

CENSORED = -1
UNKNOWN_CAUSE = -2
TIE = 1e-9  # times this close, relatively, are one time

_NAMES_CENSORING = re.compile(r"(is|r|right|os|pfs|dfs|rfs)?(cnsr|cens(or(ed|ing|ship)?)?|csr)(fl|flag|ind)?")
_REVERSING = {"not", "non", "un"}
_OPTIONAL = ("id", "truncated_at")
_MANY = 5  # subjects, which would not all have two rows by chance
_INSTANT = 1e-7  # as a share of the age: how far apart two events of one subject at one time are put


def _event_indicator(values: pd.Series, time: str, faults: Faults | None) -> np.ndarray:
    """Events as 1, censorings as 0 and missing values as NaN."""
    coded = truths(values)
    other = coded < 0
    if not other.any():
        return coded
    time, name = (_as_written(str(part)) for part in (time, values.name))
    message = f"{name} must mark events as 0/1, true/false or yes/no, but holds {_count_values(values)}."
    if (coded == 0).any() and (coded == 1).any():
        message += f" The other values are in {name_rows(values.index[other])}."
    message += f" Say which value is the event, as in Surv({time}, {name} == VALUE)."
    if values.nunique() > 2:
        message += " If several are events, they may be competing risks: see js.competing_risks."
    raise_or_gather(message, faults)
    return np.where(other, 0, coded)


def doubt_direction(flags: pd.Series) -> None:
    """Warn of a column of events whose name says that it marks the censored."""
    words = set(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W\d_]", " ", str(flags.name)).lower().split())
    if any(map(_NAMES_CENSORING.fullmatch, words)) and not words & _REVERSING and not (truths(flags) < 0).any():
        name = flags.name if str(flags.name).isidentifier() else f"`{flags.name}`"
        no, yes = (0, 1) if flags.dtype.kind in "fiu" else (False, True)
        warn(
            f"Rows where {name} is {yes} count as events, but the name suggests that they are censored. If they are, "
            f"write {name} == {no} in its place. If they are events, as in some of R's data, write {name} == {yes}."
        )


def _count_values(values: pd.Series) -> str:
    """List values for a message, the commonest first: `'dead' (12 rows), 'well' (1 row)`."""
    counts = values.value_counts().loc[lambda counts: counts > 0]
    shown = sorted(counts.iloc[:1000].items(), key=lambda item: (-item[1], str(item[0])))[:10]
    words = [f"{as_level(value)!r} ({count:,} {'row' if count == 1 else 'rows'})" for value, count in shown]
    more = f" and {len(counts) - len(shown):,} more" if len(counts) > len(shown) else ""
    return first_few(words, 10) + more if words else "only empty cells"


def _as_written(name: str) -> str:
    return name if name.isidentifier() or not name.replace(" ", "").isalnum() else f"`{name}`"


def _censored_rows(labels: pd.Series, censored: Any) -> np.ndarray:
    """Where the label is `censored`, or one of several. Empty text or NaN stands for empty cells."""
    levels = [as_level(level) for level in labels.dropna().unique()]
    is_censored = np.zeros(len(labels), bool)
    for mark in censored if pd.api.types.is_list_like(censored) else [censored]:
        rows = labels.isna() if pd.isna(mark) or mark == "" else labels.isin([meant_level(mark, levels, "censored")])
        if not rows.any():
            raise DataError(
                f"censored={listed([mark])} does not occur in {labels.name}, which holds {_count_values(labels)}. "
                "Pass the label of the censored rows, '' if their cells are empty, or [] if there are none."
            )
        is_censored |= rows.to_numpy(bool)
    return is_censored


def number_causes(labels: pd.Series, failed: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """The causes that occur, and each row's position among them."""
    known = failed & labels.notna().to_numpy()
    name = str(labels.name)
    causes = find_levels(labels[known], name, caps.GROUPS)
    codes = np.where(failed, UNKNOWN_CAUSE, CENSORED)
    codes[known] = level_codes(labels[known], causes, name)
    return causes, codes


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
        return replace(
            self,
            lower=self.lower[keep],
            upper=self.upper[keep],
            entry=self.entry[keep],
            labels=self.labels[keep],
            cause=None if self.cause is None else self.cause[keep],
            subject=None if self.subject is None else self.subject[keep],
            truncation=None if self.truncation is None else self.truncation[keep],
        )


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
    labelled = labelled or "cause" in named
    more = {name: named.pop(name) for name in _OPTIONAL if name in named}
    if "time" in named:
        given = [named.pop("time"), *given]
    if "time2" in named:
        given = [*given[:1], named.pop("time2"), *given[1:]]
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
    most = 3 if entry is None else 2
    if named or any(value is None for value in given) or not 1 <= len(given) <= most:
        raise DataError("Write Surv(time, event), Surv(time, event, entry=entry) or Surv(entry, exit, event).")
    if len(given) == 3:
        entry, *given = given
    columns, has_labels = _columns(time=given[0], event=given[1] if len(given) > 1 else 1, entry=entry, **more)
    response = _with_times(has_labels, columns["time"], columns["time"], columns, entry is not None, faults)
    name = str(columns["time"].name) if _is_named(given[0]) else "Time"
    response = replace(response, time_name=f"{name} (days)" if response.from_durations else name)
    if labelled and len(given) > 1:
        return replace(response, cause=columns["event"])
    failed = _event_indicator(columns["event"], response.names[0], faults)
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


def _is_named(values: object) -> bool:
    name = getattr(values, "name", None)
    return isinstance(name, str) and bool(name)


def _columns(**given: Any) -> tuple[dict[str, pd.Series], bool]:
    """Named columns of one length and one index, and whether it is their own. A single value serves every row."""
    columns = {name: as_series(values, name) for name, values in given.items() if np.ndim(values) > 0}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) != 1:
        raise DataError(f"The response needs columns of one length, but has {lengths or 'only single values'}.")
    index = shared_index(given.values(), max(lengths.values()))
    result = {}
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
    given = {"lower": low}
    if high is not low:
        given["upper"] = high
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


def apply_censoring(response: Response, censored: Any, faults: Faults) -> Response:
    """Let the labels say which rows are censored, or check that they agree with the intervals."""
    if response.cause is None:
        raise DataError(
            "censored= needs a label for each row: write Surv(time, outcome) or Interval(lower, upper, cause=why) "
            "in a formula, and js.Surv(time, cause=labels) for arrays."
        )
    marked = _censored_rows(response.cause, censored)
    empty = response.cause.isna().to_numpy()
    if not response.is_interval:
        return replace(response, upper=np.where(marked, np.inf, np.where(empty, np.nan, response.upper)))
    name = response.cause.name
    upper = response.names[1]
    rows = np.isposinf(response.upper) & ~marked & ~empty
    if rows.any():
        where = name_rows(response.labels[rows])
        faults.add(f"{name} gives a cause in {where}, where {upper} has no end. Give the end, or mark it as censored.")
    rows = np.isfinite(response.upper) & marked & ~empty
    if rows.any():
        where = name_rows(response.labels[rows])
        faults.add(f"{name} marks censoring in {where}, where {upper} shows a failure. Leave an unknown cause empty.")
    return response


def validate(response: Response, faults: Faults | None = None, takes_zero: bool = False) -> Response:
    """Refuse impossible rows, of all kinds at once, or add them to `faults`.

    In the response that comes back, nearly equal times are equal, and left censoring starts at the entry. `takes_zero`
    allows events at time 0.
    """
    if response.cause is not None:
        raise DataError("cause= is for js.competing_risks(..., censored=...). Here, say only which rows failed.")
    low, high, start = response.names
    lower, upper, entry = _snap_ties(response.lower, response.upper, response.entry)
    is_bounded = (lower < upper) & np.isfinite(upper)
    is_early = (lower < entry) & ((lower > 0) | (not response.is_interval))
    negative, remove = "Times count from 0; correct or remove such rows.", "Correct or remove such rows."
    rules = [
        (lower < 0, f"{low} is negative", negative),
        (upper < 0, f"{high} is negative", negative),
        (entry < 0, f"{start} is negative", negative),
        (np.isinf(lower), f"{low} is infinite", "Give the last time at which the unit was seen."),
        (np.isinf(entry), f"{start} is infinite", "Give the age at which observation began."),
        (lower > upper, f"{low} is above {high}", "Swap the ends, or remove such rows."),
        (
            (upper == 0) & (not takes_zero),
            f"{high} puts an event at time 0",
            "This method needs positive lifetimes: give a small time, or Interval(0, first time at which it could be "
            "seen). kaplan_meier, turnbull, cox, fine_gray and compare(method='logrank') take such rows as they are.",
        ),
        (is_bounded & (upper <= entry), f"{high} is not after {start}", remove),
        (~is_bounded & is_early, f"{low} is before {start}", remove),
        (
            is_early,
            f"The interval starts before {start}",
            f"If the unit had not failed at entry, use np.maximum({low}, {start}) as the lower end.",
        ),
    ]
    gathered = faults or Faults()
    named = np.zeros(len(lower), bool)
    for rows, problem, remedy in rules:
        rows = rows & ~named  # a row's later faults follow from its first
        if rows.any():
            gathered.add(f"{problem} in {name_rows(response.labels[rows])}. {remedy}")
            named |= rows
    if faults is None:
        gathered.refuse()
    return replace(response, lower=np.where(named, np.nan, np.maximum(lower, entry)), upper=upper, entry=entry)


def _snap_ties(*columns: np.ndarray) -> list[np.ndarray]:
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

    def snap(values: np.ndarray) -> np.ndarray:
        at = lookup.get_indexer(values)
        return np.where(at >= 0, target[at], values)

    return [snap(values) if values.any() else values for values in columns]


def join_spells(
    response: Response, usable: np.ndarray, marked: np.ndarray | None, faults: Faults
) -> tuple[Response, np.ndarray, np.ndarray]:
    """The response with every spell's start; the last spell of each subject in service; and the rows that add nothing.

    Those are last inspections on the day of an event. A subject is in service if one of its rows is `marked`, or
    without marks if its record ends in censoring.
    """
    subject = pd.factorize(response.subject)[0]
    failed = np.isfinite(response.upper)
    stop = np.where(failed, response.upper, response.lower)
    order = np.flatnonzero(usable)[np.lexsort([values[usable] for values in (~failed, response.entry, stop, subject)])]
    subject, failed, start, stop = subject[order], failed[order], response.entry[order], stop[order]
    follows = np.diff(subject, prepend=-1) == 0
    before = np.roll(stop, 1)
    if response.is_chained and (doubt := _doubt_ages(subject, stop, failed, order)):
        name = response.subject.name if response.subject is not None else "id"
        faults.add(
            f"Without entry times, id={name} takes the times for the ages of a subject whose rows follow one another, "
            f"but {doubt[0]} ({name_rows(response.labels[np.sort(order[doubt[1]])])}). For gaps between events, or "
            f"units side by side such as a pair of eyes, leave out id= and add cluster({name}) to the formula. If the "
            f"times are ages, give each row's start, as in Surv(start, stop, event, id={name})."
        )
    start = np.where(follows & response.is_chained, before, start)
    overlaps = follows & (start < before * (1 - TIE))
    if overlaps.any():
        faults.add(
            f"Spells of one subject overlap: an earlier one has not stopped at the start of "
            f"{name_rows(response.labels[np.sort(order[overlaps])])}. Correct the starts and stops. For several units "
            "that are at risk side by side, write cluster() in place of id=."
        )
    is_instant = follows & (start == stop) & (before == stop)
    is_idle = is_instant & ~failed
    repeated = is_instant & failed
    is_idle |= (stop == 0) & ~failed & np.roll(follows, -1)  # the next spell is at risk at 0 in its place
    twice = repeated & (stop == 0)
    if twice.any():
        faults.add(
            f"A subject has a second event at time 0 in {name_rows(response.labels[np.sort(order[twice])])}. Give it a "
            "small time."
        )
    goes_on = follows & (start == 0) & (stop > 0) & np.isin(subject, subject[failed & (stop == 0)])
    if goes_on.any():
        start = np.where(goes_on, _INSTANT * stop[stop > 0].min(), start)  # or the subject would count twice at 0
    # Each event needs some time at risk, so those before the last at one age move an instant earlier.
    run = np.cumsum(~repeated) - 1
    shrink = 1 - _INSTANT * (np.cumsum(np.bincount(run))[run] - 1 - np.arange(len(run)))
    lower, upper, entry = response.lower.copy(), response.upper.copy(), response.entry.copy()
    lower[order], upper[order] = lower[order] * shrink, upper[order] * shrink
    entry[order] = np.where(repeated, np.roll(stop * shrink, 1), start)
    stays = ~failed & ~np.roll(follows, -1) if marked is None else marked[order]
    position = np.arange(len(run))
    last = ~is_idle & (position == pd.Series(np.where(is_idle, -1, position)).groupby(subject).transform("max"))
    in_service, idle = np.zeros((2, len(usable)), bool)
    in_service[order] = last & np.isin(subject, subject[stays])
    idle[order] = is_idle
    return replace(response, lower=lower, upper=upper, entry=entry, is_chained=False), in_service, idle


def _doubt_ages(
    subject: np.ndarray, stop: np.ndarray, failed: np.ndarray, position: np.ndarray
) -> tuple[str, np.ndarray] | None:
    """Why the times may not be ages on one clock for each subject, and the rows that show it.

    The rows are sorted by subject and time, and `position` is their place in the table.
    """
    follows = np.diff(subject, prepend=-1) == 0
    goes_on = np.roll(follows, -1)
    is_tied = follows & (stop == np.roll(stop, 1))
    twice = is_tied & ~failed & ~np.roll(failed, 1)
    if twice.any():
        return "a subject is censored twice at one time", twice
    if not (failed & goes_on).any():  # the spells of single lives
        return None
    sizes = np.unique(subject, return_counts=True)[1]
    steps = (position - np.roll(position, 1))[follows & ~is_tied]
    are_pairs = len(sizes) >= _MANY and (sizes == 2).all()
    is_in_order = (steps > 0).all() or (steps < 0).all()
    early = ~failed & goes_on
    if early.any():
        # A log of inspections has such rows too. It is in order, and unlike gaps has several for some subject.
        is_log = is_in_order and not are_pairs and np.bincount(subject[~failed]).max() > 1
        return None if is_log else ("a subject is censored before one of its other times", early)
    is_last = follows & ~goes_on
    if not is_in_order and (failed[is_last].any() if are_pairs else failed[is_last].mean() >= 0.5):
        return "the times are out of order, and no censored row closes the record", is_last & failed
    return None
