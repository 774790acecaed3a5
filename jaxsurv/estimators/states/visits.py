"""From a table of `State(time, state, id=)` to rows that each run from one visit to the next."""

import ast
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.core.states.graph import Graph
from jaxsurv.core.states.markov import UNSEEN
from jaxsurv.curves.diagram import Diagram
from jaxsurv.errors import DataError, Faults, name_rows, warn
from jaxsurv.formula import cautions
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.evaluation import Scope, columns_in, find_functions
from jaxsurv.formula.preparing import Formula, are_sampling_weights
from jaxsurv.formula.response import Response, validate
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.selection import read_argument
from jaxsurv.formula.syntax import hide_backticks, parse, respell, restore_backticks, source
from jaxsurv.tables.columns import as_level, in_days, listed, meant_level, read_columns
from jaxsurv.tables.frames import numbers, read_weights

_ARGUMENTS = ("time", "state", "id")


@dataclass(frozen=True)
class _Visits:
    """Rows of the table, in the order of subject and time.

    Attributes:
        row: The position of each in the table.
        subject: Its subject's position among the `subjects`.
        time: When it was.
        state: The number of its state, or `UNSEEN`.
        kind: The number of its covariates' values; -1 if one is missing.
        subjects: The identifiers.
        labels: Those of the table's rows.
    """

    row: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    state: np.ndarray
    kind: np.ndarray
    subjects: pd.Index
    labels: pd.Index

    def take(self, keep: np.ndarray) -> Self:
        return replace(
            self, **{name: getattr(self, name)[keep] for name in ("row", "subject", "time", "state", "kind")}
        )

    @property
    def follows(self) -> np.ndarray:
        """Whether the row before each is of the same subject."""
        return np.diff(self.subject, prepend=-1) == 0

    @property
    def last_seen(self) -> np.ndarray:
        """The position of the last row up to each that has a state, or that begins its subject."""
        return np.maximum.accumulate(np.where((self.state != UNSEEN) | ~self.follows, np.arange(len(self.row)), 0))

    def whose(self, rows: np.ndarray) -> str:
        """Name subjects for a message: `subjects 'a', 'b' (rows 3, 8)`."""
        subjects = self.subjects[np.unique(self.subject[rows])]
        return (
            f"subject{'s' if len(subjects) > 1 else ''} {listed(subjects)} ({name_rows(self.labels[self.row[rows]])})"
        )


class Visits(NamedTuple):
    """The sample; and for each of its rows, the position in the table of the covariates that hold, and their kind."""

    sample: Sample
    rows: np.ndarray
    kinds: np.ndarray


def subject_text(formula: Formula, columns: pd.Index) -> str:
    """The `id=` of the formula, as it was written."""
    return restore_backticks(ast.unparse(_arguments(str(formula.left), columns)["id"]))


def read_visits(
    formula: Formula, frame: pd.DataFrame, side: RightSide, diagram: Diagram, weights: Any, robust: bool | None
) -> Visits:
    """Refuse what cannot have happened, and warn of what is left out."""
    nodes = _arguments(str(formula.left), frame.columns)
    functions = find_functions(nodes.values(), frame.columns)
    scope = Scope(read_columns(frame, columns_in(nodes.values(), functions)), functions, is_fitting=True)
    times, states, ids = (read_argument(nodes[name], scope, is_end=False)[0] for name in _ARGUMENTS)
    scope.warn_of_doubts()
    time = numbers(in_days(times), str(times.name))
    name = str(times.name)
    time = validate(
        Response(time, np.full(len(time), np.inf), np.zeros(len(time)), frame.index, (name, name, name))
    ).lower
    subject, subjects = pd.factorize(ids, sort=True)
    table = read_columns(frame, side.columns)
    kind = table.groupby(side.columns, dropna=False, observed=True).ngroup().to_numpy() if side.columns else 0 * subject
    kind = np.where(side.missing(table), -1, kind)
    labels = pd.Index(list(map(as_level, subjects)), name=ids.name, tupleize_cols=False)
    every = _Visits(np.arange(len(frame)), subject, time, _numbered(states, diagram), kind, labels, frame.index)

    is_placed = (subject >= 0) & ~np.isnan(time)
    order = np.lexsort([-every.state, time, subject])
    visits = every.take(order[is_placed[order]])
    weight = _subjects_weights(visits, read_weights(weights, frame))
    visits = _without_repeats(visits.take(weight[visits.subject] != 0), diagram)
    is_early = visits.state[visits.last_seen] == UNSEEN
    left_out = {
        "without a time or a subject": frame.index[~is_placed],
        "before any state": frame.index[visits.row[is_early]],
    }
    visits = visits.take(~is_early)
    _require_possible(visits, diagram)
    visits = _with_known_states(visits, diagram.graph)

    ends = np.flatnonzero(visits.follows)
    span = visits.last_seen[ends - 1]  # the rows from one known state to the next are used together, or not at all
    is_lacking = np.isin(span, span[(visits.kind[ends - 1] < 0) | np.isnan(weight[visits.subject[ends]])])
    is_alone = ~visits.follows & ~np.roll(visits.follows, -1)
    left_out["with a missing value, and the time until the next state"] = frame.index[visits.row[ends[is_lacking] - 1]]
    left_out["without follow-up"] = frame.index[visits.row[is_alone]]
    left_out = {why: rows for why, rows in left_out.items() if len(rows)}
    said = [f"Left out {len(rows):,} row{'s' if len(rows) > 1 else ''} {why}" for why, rows in left_out.items()]
    ends = ends[~is_lacking]
    if not len(ends):
        raise DataError(
            ". ".join(["No subject has two rows that can be used, so there is nothing to fit", *said]) + "."
        )
    if said:
        warn(" ".join(f"{words} ({name_rows(rows)})." for words, rows in zip(said, left_out.values(), strict=True)))

    rows = visits.row[ends - 1]
    sample = _sample(
        formula, side, read_columns(frame.iloc[rows], side.columns), visits, ends, diagram.graph, weight, robust
    )
    notes = [f"{words}." for words in said]
    if times.dtype.kind == "m":
        name, notes = f"{name} (days)", [*notes, "Durations are counted in days."]
    cautions.warn_of_outcome_as_covariate([source(nodes["state"])], sample.covariates.columns)
    return Visits(replace(sample, notes=notes, time_name=name), rows, visits.kind[ends - 1])


def _arguments(text: str, columns: pd.Index) -> dict[str, ast.expr]:
    call = parse(hide_backticks(respell(text, columns)))
    if isinstance(call, ast.Call) and source(call.func).split(".")[-1] == "State":
        nodes = dict(zip(_ARGUMENTS, call.args, strict=False)) | {str(each.arg): each.value for each in call.keywords}
        if set(nodes) == set(_ARGUMENTS) and len(call.args) + len(call.keywords) == len(_ARGUMENTS):
            if any(isinstance(node, ast.Constant) for node in nodes.values()):
                raise DataError(f"{text} must name columns: without quotation marks, or between `backticks`.")
            return nodes
    raise DataError(f"The formula of multistate must start with State(time, state, id=subject), not {text!r}.")


def _numbered(states: pd.Series, diagram: Diagram) -> np.ndarray:
    position, distinct = pd.factorize(states)
    meant = [meant_level(value, diagram.states, str(states.name)) for value in distinct]
    if strays := [at for at, value in enumerate(meant) if value not in diagram.states]:
        raise DataError(
            f"{states.name} has {listed(distinct[strays])} in {name_rows(states.index[np.isin(position, strays)])}, "
            f"but transitions has only {listed(diagram.states, 10)}. Add or correct the state. For a censoring, "
            "leave it empty, which means alive but not examined."
        )
    return np.array([*map(diagram.states.index, meant), UNSEEN])[position]


def _subjects_weights(visits: _Visits, weights: np.ndarray) -> np.ndarray:
    weights = weights[visits.row]
    each = np.full(len(visits.subjects), np.nan)
    np.fmax.at(each, visits.subject, weights)
    if (changed := weights < each[visits.subject]).any():
        raise DataError(f"The weights change within {visits.whose(changed)}. Give all rows of a subject the same one.")
    return each


def _without_repeats(visits: _Visits, diagram: Diagram) -> _Visits:
    """A row may repeat another of the same time, or say less."""
    is_again = visits.follows & (np.diff(visits.time, prepend=np.nan) == 0)
    before = np.maximum.accumulate(np.where(is_again, 0, np.arange(len(is_again))))
    is_other = is_again & (visits.state != UNSEEN) & (visits.state != visits.state[before])
    if is_other.any():
        at = is_other.argmax()
        both = listed([diagram.states[visits.state[row]] for row in (at, before[at])])
        raise DataError(
            f"There are two states at one time, such as {both}, for {visits.whose(is_other)}. Keep the later state, "
            "or put the earlier one a little before."
        )
    is_last = visits.time == visits.time[np.searchsorted(visits.subject, visits.subject, side="right") - 1]
    if (is_unlike := is_again & (visits.kind != visits.kind[before]) & ~is_last).any():
        raise DataError(f"There are two sets of covariates at one time for {visits.whose(is_unlike)}. Keep one row.")
    return visits.take(~is_again)


def _require_possible(visits: _Visits, diagram: Diagram) -> None:
    states, graph = diagram
    origin, state = np.roll(visits.state[visits.last_seen], 1), visits.state
    faults = Faults()
    is_late = visits.follows & ~graph.is_transient[origin]
    for end in np.unique(origin[is_late]):
        faults.add(
            f"There is a row after {states[end]!r}, which cannot be left, for "
            f"{visits.whose(is_late & (origin == end))}. Remove it, or correct the times."
        )
    is_allowed = graph.reaches_unseen | (np.array(graph.exact) & (graph.reaches_unseen @ graph.leads_to))
    is_barred = visits.follows & ~is_late & (state != UNSEEN) & ~is_allowed[origin, state]
    for a, b in np.unique(np.c_[origin, state][is_barred], axis=0):
        who = visits.whose(is_barred & (origin == a) & (state == b))
        remedy = "transitions has no way there. Correct the row, or add the move"
        if graph.reaches[a, b]:
            remedy = "every way there enters an exact state, which needs a row. Add it, or take that state out of exact"
        faults.add(f"There is a move from {states[a]!r} to {states[b]!r} for {who}, but {remedy}.")
    faults.refuse()


def _with_known_states(visits: _Visits, graph: Graph) -> _Visits:
    """Fill in the empty states that can be only one, and drop the empty rows that the next row implies."""
    last = visits.state[visits.last_seen]
    is_alone = (graph.reaches_unseen & graph.is_transient).sum(axis=1) == 1
    visits = replace(visits, state=np.where((visits.state == UNSEEN) & is_alone[last], last, visits.state))
    shows_life = np.r_[graph.is_transient | graph.exact, True][np.roll(visits.state, -1)] & np.roll(visits.follows, -1)
    return visits.take(~((visits.state == UNSEEN) & shows_life & (visits.kind == np.roll(visits.kind, 1))))


def _sample(
    formula: Formula,
    side: RightSide,
    table: pd.DataFrame,
    visits: _Visits,
    ends: np.ndarray,
    graph: Graph,
    subjects_weights: np.ndarray,
    robust: bool | None,
) -> Sample:
    """A row for each of the `ends`, from the visit before it."""
    used, subjects = np.unique(visits.subject[ends], return_inverse=True)
    weights = subjects_weights[used][subjects]
    robust = are_sampling_weights(weights, robust)
    clusters = side.clusters(table)
    if clusters is not None and (moved := (np.diff(clusters) != 0) & (np.diff(subjects) == 0)).any():
        raise DataError(f"The cluster changes within {visits.whose(ends[1:][moved] - 1)}. A subject stays in one.")
    if clusters is None and robust:
        clusters = subjects  # which were sampled whole
    covariates, x = side.learn(table, None if robust or (weights == 1).all() else weights)
    start, stop, state = visits.time[ends - 1], visits.time[ends], visits.state[ends]
    has_moved = (state != UNSEEN) & (state != visits.state[visits.last_seen[ends - 1]])
    return Sample(
        formula=formula.text,
        lower=np.where(has_moved & ~np.array(graph.exact)[state], start, stop),
        upper=np.where(has_moved, stop, np.inf),
        entry=start,
        x=x,
        weights=weights,
        counts=np.ones(len(ends)) if robust else weights,
        covariates=covariates,
        labels=visits.labels[visits.row[ends]],
        positions=np.arange(len(ends)),
        row_weights=weights,
        robust=clusters is not None,
        notes=[],
        clusters=clusters,
        subjects=subjects,
        subject_labels=visits.subjects[used],
        states=np.column_stack([visits.state[ends - 1], state]),
    )
