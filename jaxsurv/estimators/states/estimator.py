"""Several states: each transition's hazard by the user's estimator, or none for Aalen and Johansen's estimate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.curves.diagram import Diagram
from jaxsurv.errors import ConvergenceError, DataError, first_few, heard, unheard
from jaxsurv.estimators.background import refuse_background, without_background
from jaxsurv.estimators.cox.fit import cox
from jaxsurv.estimators.custom.fit import custom_model
from jaxsurv.estimators.sharp import rows_standing_in
from jaxsurv.estimators.states.aalen_johansen import fit_aalen_johansen
from jaxsurv.estimators.states.fit import Move, combine
from jaxsurv.estimators.states.options import (
    CONSTANT,
    SHOWS_SHAPE,
    SMOOTH,
    are_cox,
    as_plain_terms,
    bare,
    constant_hazard,
    for_each,
    more_sides,
    read_estimator,
    read_sides,
    read_terms,
    refuse_without_model,
    with_warning,
)
from jaxsurv.estimators.states.stays import NEGLIGIBLE, Lifetimes, Stays
from jaxsurv.estimators.states.visits import Visits, read_visits, subject_text
from jaxsurv.formula.covariates import RightSide
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.preparing import Formula, read_formula
from jaxsurv.formula.response import Response
from jaxsurv.limits.floor import FEW_EVENTS
from jaxsurv.parts import parts_of
from jaxsurv.results.fit import Fit
from jaxsurv.tables.columns import read_columns


@without_background
def multistate(
    formula: str,
    data: Any,
    *,
    transitions: Mapping[Any, Any] | None = None,
    exact: Any = None,
    model: Any = None,
    terms: Mapping[tuple[Any, Any], str] | None = None,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    **options: Any,
) -> Any:
    """Fit a Markov model of several states, from visits, dated moves or both.

    Args:
        formula: Such as `"State(years, state, id=patient) ~ age"`. A row is a subject seen in a state at a time. Its
            first row is where it starts, at any age. An empty state is "alive, but not examined". Covariates hold
            until the next row.
        data: A pandas or polars frame or a dict of arrays, with its rows in any order.
        transitions: For each state, those that can come next, as in `{"well": ["ill", "dead"], "ill": ["dead"]}`.
        exact: The states whose every entry has a row at its time, or "all". A later row in the same state says only
            that the subject is still there.
        model: For each transition's hazard: `spline_hazard`, `parametric_aft`, `mixture_aft` or `cox`. A dict from
            pairs of states gives each its own. Without one, the estimate is Aalen-Johansen's for each group. That and
            `cox` need `exact="all"`. Here `cox` takes Breslow's rule for ties by default.
        terms: For some transitions, a right-hand side in place of the formula's, as in `{("ill", "dead"): "1"}`.
        weights: Counts of subjects, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        **options: They go to the model's estimator.

    Returns:
        A fit whose `state(name)` and `transition(a, b)` give its parts, and whose survival is in no absorbing state.
    """
    diagram = Diagram.read(transitions, exact)
    if not isinstance(formula, str):
        raise DataError("multistate takes a formula, such as 'State(time, state, id=subject) ~ age'.")
    whole, frame = read_formula(formula, data, weights)
    if model is None:
        refuse_without_model(terms, options)
        _require_dated(diagram, "The Aalen-Johansen estimate")
        side = RightSide.read(whole.right, {}, frame.columns, whole.unused, Grouping, ("cluster",))
        sample = read_visits(whole, frame, side, diagram, weights, robust).sample
        assert sample.states is not None
        events = [sample.counts @ (sample.states == move).all(axis=1) for move in diagram.graph.moves]
        return fit_aalen_johansen(sample, diagram, with_warning(_few_moves(diagram, events)))

    estimators = _read_models(diagram, model, options)
    terms = read_terms(terms, "transition", diagram.pairs[0])
    sides = _by_move(diagram, terms, whole.right, "terms")
    rows = _Rows.read(whole, frame, [*terms.values(), *more_sides(estimators)], diagram, weights, robust)
    return rows.fit(estimators, sides)


def _by_move(diagram: Diagram, named: Mapping[Any, Any], usual: Any, option: str) -> list[Any]:
    by_move = {diagram.move(pair): value for pair, value in named.items()}
    return for_each(list(map(repr, diagram.pairs)), by_move, usual, option, "transition")


def _read_models(diagram: Diagram, model: Any, options: dict[str, Any]) -> list[partial[Any]]:
    is_named = isinstance(model, Mapping)
    chosen = _by_move(diagram, model if is_named else {}, None if is_named else model, "model")
    estimators = [read_estimator(each, options) for each in chosen]
    for estimator in estimators:
        if estimator.func is custom_model:
            raise DataError("multistate takes no model of your own. custom_model and competing_risks do.")
        if "background" in estimator.keywords:
            refuse_background("multistate")
        if estimator.keywords.get("mesh") is not None:
            raise DataError("multistate takes no mesh. The likelihood models of one lifetime and competing_risks do.")
        if {"weights", "robust"} & set(estimator.keywords):
            raise DataError("weights and robust hold for all transitions, so pass them to multistate itself.")
    if are_cox(estimators, "transition"):
        _require_dated(diagram, "cox")
        # As in R. Only under Breslow's rule are the curves of a model without covariates Nelson and Aalen's.
        for estimator in estimators:
            estimator.keywords.setdefault("ties", "breslow")
    return estimators


def _require_dated(diagram: Diagram, method: str) -> None:
    if not diagram.is_dated:
        raise DataError(
            f"{method} needs the time of every move, which is exact='all'. For states that are found at visits, "
            f"pass {SMOOTH} or js.parametric_aft."
        )


def _few_moves(diagram: Diagram, events: list[float]) -> list[str]:
    notes = []
    if unseen := [name for name, count in zip(diagram.names, events, strict=True) if not count]:
        notes.append(
            f"The data show no move {first_few(unseen, 10)}, so only an upper limit says how common it may be. If it "
            "cannot happen, take it out of transitions."
        )
    if rare := [
        f"{name} ({count:.3g})" for name, count in zip(diagram.names, events, strict=True) if 0 < count < FEW_EVENTS
    ]:
        notes.append(
            f"The data show very few moves {first_few(rare, 10)}, so those hazards and their limits are rough."
        )
    return notes


def _level_before(fit: Any, age: float) -> Any:
    """A spline hazard that is all but constant before the first age at which anybody is at risk.

    As a power of age it could be infinite at 0, where no row would show it, and every integral would have to follow.
    """
    record = fit.__jaxsurv_record__()
    optimum, kernel = record.optimum, record.optimum.model.kernel
    if not (isinstance(kernel, AgeingHazard) and age > 0):
        return fit
    early = np.minimum(kernel.log_ages - np.log(age / optimum.scaling.unit), 0)
    model = replace(optimum.model, kernel=replace(kernel, log_ages=kernel.log_ages - 0.99 * early))
    return type(fit)(record._replace(optimum=optimum._replace(model=model)))


class _Rows(NamedTuple):
    """The rows that every transition's right-hand side can use.

    Attributes:
        visits: Those rows, under all the terms together.
        table: The same, as the user's columns.
        columns: Those that some term reads.
        formula: The whole formula.
        cluster: A `cluster()` term for the independent units, if errors must be robust.
        has_cluster: Whether the formula has that term.
        diagram: The states and moves.
    """

    visits: Visits
    table: pd.DataFrame
    columns: list[str]
    formula: Formula
    cluster: str
    has_cluster: bool
    diagram: Diagram

    @classmethod
    def read(
        cls, formula: Formula, frame: pd.DataFrame, more: list[str], diagram: Diagram, weights: Any, robust: bool | None
    ) -> "_Rows":
        """`more` holds the right-hand sides besides the formula's."""
        main, *others = read_sides(formula, frame.columns, more, "transition")
        if any(side.groups for side in (main, *others)):
            raise DataError(
                "multistate takes no random effects. Write cluster() for errors that allow for the groups. cox, "
                "spline_hazard, parametric_aft and mixture_aft take them."
            )
        side = RightSide.read(formula.right, as_plain_terms(others), frame.columns, formula.unused)
        visits = read_visits(formula, frame, side, diagram, weights, robust)
        unit = main.cluster.text if main.cluster else subject_text(formula, frame.columns)
        cluster = f" + cluster({unit})" if visits.sample.robust else ""
        columns = [name for name in side.columns if name in visits.sample.covariates.columns]
        return cls(visits, frame.iloc[visits.rows], columns, formula, cluster, bool(main.cluster), diagram)

    def fit(self, estimators: list[partial[Any]], sides: list[str]) -> Fit:
        sample, diagram = self.visits.sample, self.diagram
        stays = Stays.of(sample, diagram.graph, self.visits.kinds)
        if (stays.state == stays.next_state).all():
            raise DataError(
                "No subject changes its state, so multistate has nothing to fit. Check the column of states."
            )
        moves, events, notes = [], [], []
        for move, name, estimator, side in zip(diagram.graph.moves, diagram.names, estimators, sides, strict=True):
            lifetimes = stays.lifetimes(sample, *move)
            events.append(float(sample.counts[lifetimes.rows] @ np.isfinite(lifetimes.upper)))
            try:
                fitted, said = self._fit_one(estimator, side, lifetimes)
            except (ConvergenceError, DataError) as error:
                raise type(error)(f"For the transition {name}: {error} With terms=, it can have fewer terms.") from None
            moves.append(fitted)
            # A later state is often empty for a while, which is no reason to start the curves afterwards.
            notes += [f"For the transition {name}: {note}" for note in said if not (move[0] and "Nobody is at" in note)]
        return combine(sample, diagram, moves, [*_few_moves(diagram, events), *notes], events)

    def _fit_one(self, estimator: partial[Any], side: str, lifetimes: Lifetimes) -> tuple[Move, list[str]]:
        """A transition gets a constant hazard if it has too few events, or distinct ages of them, for a shape."""
        sample, is_cox = self.visits.sample, estimator.func is cox
        table = read_columns(self.table, self.columns)
        if lifetimes.events:
            own = bare(side) if side == self.formula.right and self.has_cluster else bare(side) + self.cluster
            # Stand-in intervals may have no maximum where the visits have one. Their middles then centre a prior.
            for rows in [lifetimes] if self.diagram.is_dated else [lifetimes, lifetimes.at_middles()]:
                try:
                    with heard() as said, rows_standing_in(not self.diagram.is_dated):
                        covering = rows.covering(sample, table, not is_cox)
                        move = self._call(estimator, own, covering, sample.has_sampling_weights)
                except ConvergenceError:
                    is_last = self.diagram.is_dated or rows is not lifetimes
                    if is_cox or (is_last and len(np.unique(rows.upper)) > SHOWS_SHAPE):
                        raise
                    continue
                if self.diagram.is_dated:
                    return move, said
                optimum = move.fit.__jaxsurv_record__().optimum
                if "log_scale" in optimum.model.layout.names and lifetimes.events < FEW_EVENTS * sample.unit_weight:
                    break
                # The rows only stood in, so no more holds than what was found of the terms.
                said = [note for note in optimum.notes if "look rounded" not in note]
                fit = _level_before(move.fit, lifetimes.entry.min())
                return move._replace(fit=fit, is_made_up=rows is not lifetimes), said
        plain = RightSide.read(bare(side), {}, self.table.columns, self.formula.unused).designs[0].text
        constant = partial(cox, ties="breslow") if is_cox else constant_hazard(estimator)
        made_up = lifetimes.with_made_up_events(sample.unit_weight * (10 * NEGLIGIBLE if is_cox else 0.5))
        with unheard():
            move = self._call(constant, plain, made_up.covering(sample, table, not is_cox), False)
        return move._replace(is_made_up=True), [CONSTANT] if lifetimes.events else []

    def _call(self, estimator: partial[Any], side: str, lifetimes: Lifetimes, robust: bool) -> Move:
        table, names = self.table.iloc[lifetimes.rows], ("lower", "upper", "entry")
        time_name = self.visits.sample.time_name
        response = Response(lifetimes.lower, lifetimes.upper, lifetimes.entry, table.index, names, time_name)
        formula = Formula(f"{self.formula.left} ~ {side}", response, side, self.formula.unused, [])
        fit = estimator(formula, table, weights=lifetimes.weights, robust=robust)
        with unheard():
            x = parts_of(fit).study.covariates.encode(self.table)
        return Move(fit, x, lifetimes.rows)
