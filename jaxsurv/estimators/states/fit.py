"""The result of `multistate` with a model for each transition."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxsurv.core.states.graph import Graph
from jaxsurv.core.states.markov import UNSEEN, MarkovHazards
from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.family import CurveFamily, Tail
from jaxsurv.curves.states import SmoothStates, StateCurves, StepStates
from jaxsurv.estimators.parametric import ParametricFit
from jaxsurv.estimators.states.hazards import Hazards, maximum
from jaxsurv.estimators.states.joined import JoinedCox, JoinedRows, normal_of
from jaxsurv.estimators.states.joint import covariance_of
from jaxsurv.estimators.states.options import held_note, with_warning
from jaxsurv.fit.problem import Optimum
from jaxsurv.fit.variance import cluster_df
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.states import in_state
from jaxsurv.limits.steps import AtRisk, step_limits
from jaxsurv.parts import Parts, parts_of
from jaxsurv.results.states import REFUSED, MultistateFit
from jaxsurv.results.summary import Summary
from jaxsurv.saving.schema import register_fields, saved_as

_TITLE = "Several states"
_STRETCHES = 40  # that a row's curve usually needs
_LOOSE = (
    "The data hardly show the hazard of {} in both size and shape, so its intercept means little, and it holds only at "
    "the ages seen. Give it a simpler model, such as a constant hazard."
)
_REFUSED = REFUSED | {
    name: f"Each transition has its own {name}, if its model has them: ask fit.transition(a, b)."
    for name in ("terms", "time_ratios", "parameters")
}


class Move(NamedTuple):
    """One transition's own fit.

    Attributes:
        fit: That to its lifetimes. After a joint fit, it has that one's estimate.
        x: The whole sample's rows under its covariates.
        rows: For each of its lifetimes, the whole sample's row in which that ends.
        is_made_up: Whether its events or their ages are made up, without which there would be no fit.
    """

    fit: Any
    x: np.ndarray
    rows: np.ndarray
    is_made_up: bool = False


class StateHazardsRecord(NamedTuple):
    sample: Sample  # under all transitions' terms together
    diagram: Diagram
    moves: list[Move]
    optimum: Optimum[MarkovHazards] | None  # Cox's models have none
    notes: list[str]


@saved_as("state_hazards", StateHazardsRecord)
class StateHazardsFit(MultistateFit[StateHazardsRecord]):
    """What `multistate` returns with a model. It has all transitions' coefficients, named as in "well -> ill: age"."""

    @property
    def loglik(self) -> float:
        """The log-likelihood, given each unit's entry; for Cox's models, the sum of the partial ones."""
        return self._hazards.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all the transitions."""
        return self._hazards.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    def summary(self) -> Summary:
        facts = self._hazards.likelihood_fact | {"AIC": f"{self.aic:.3f} ({self.edf:.3g} degrees of freedom)"}
        notes = list(self._record.notes)
        if self._hazards.with_chosen_terms:
            notes.append("fit.transition(a, b).summary() shows a transition's penalized terms.")
        if any(getattr(move.fit, "family", "exponential") != "exponential" for move in self._record.moves):
            notes.append("fit.transition(a, b).parameters() gives a transition's shape.")
        return self._summary(facts, self._coefficients.table() if len(self.coef) else None, notes)

    @property
    def _diagram(self) -> Diagram:
        return self._record.diagram

    @cached_property
    def _hazards(self) -> Hazards:
        sample, diagram, moves, optimum, _ = self._record
        fits, rows = [move.fit for move in moves], partial(_joined_rows, sample, diagram, moves)
        return Hazards(self, fits, optimum, _is_coupled(diagram, moves), rows, self._starting_from)

    def _starting_from(self, fits: list[Any]) -> "StateHazardsFit":
        sample, diagram, moves, _, notes = self._record
        moves, optimum, _ = _maximum(sample, diagram, _with_fits(moves, fits))
        return StateHazardsFit(StateHazardsRecord(sample, diagram, moves, optimum, notes))

    def _assemble(self) -> Parts:
        models, sample = self._hazards.models, self._record.sample
        family = self._family(0, self._diagram.graph.is_transient)
        parts = replace(self._hazards.whole(family, lambda _: self._at_risk(None)), refused=_REFUSED)
        if isinstance(models, JoinedCox):
            return parts
        tail = Tail(parts.sample.x, sample.last, family, parts.estimates[0])
        # Each transition's errors allow for its own few events already, and a rare one should not widen all limits.
        df = min(cluster_df(sample), sum(normal_of(each).df for each in models.joined.each))
        family = replace(family, review=lambda query, values: tail.review_mean(query, self._review(query, values)))
        return replace(parts, family=family, uncertainty=replace(normal_of(parts), df=df))

    def _family(self, start: int, counted: np.ndarray) -> CurveFamily:
        models, sample, graph = self._hazards.models, self._record.sample, self._diagram.graph
        times, last = np.unique(sample.upper[sample.failed]), np.full((1, 1, 1), sample.last.max())

        def curves(estimates: np.ndarray, x: np.ndarray) -> StateCurves:
            moves = models.joined.curves(estimates, x)
            if isinstance(models, JoinedCox):
                return StepStates(graph, moves, start, counted, times, last, are_shares=False)
            return SmoothStates(graph, moves, start, counted, models.typical_age)

        cost = graph.size * (len(times) if isinstance(models, JoinedCox) else _STRETCHES * graph.size)
        return replace(models.joined.family(_TITLE, curves, cost), review=lambda query, values: values)

    def _at_risk(self, state: int | None) -> AtRisk:
        return in_state(self._record.sample, state)

    def _of_move(self, position: int) -> Parts:
        joined, whole = self._hazards.models.joined, self._parts
        own, entries, columns = joined.each[position], joined.entries[position], joined.rows.columns[position]
        family = replace(
            whole.family,
            title=own.family.title,
            curves=lambda estimates, x: own.family.curves(estimates[:, entries], x[:, columns]),
            row_cost=own.family.row_cost,
        )
        return self._hazards.one(position, family, partial(step_limits, whole.sample))


def combine(
    sample: Sample, diagram: Diagram, moves: list[Move], notes: list[str], events: list[float]
) -> StateHazardsFit:
    """The fit of all transitions, from one of each. The notes name those without `events` already."""
    moves, optimum, held = _maximum(sample, diagram, moves)
    notes = notes + [held_note(what, diagram.names[at], "transition") for at, what in held.items() if events[at]]
    notes += [_LOOSE.format(diagram.names[at]) for at, move in enumerate(moves) if at not in held and _is_loose(move)]
    return StateHazardsFit(StateHazardsRecord(sample, diagram, moves, optimum, with_warning(notes)))


def _is_loose(move: Move) -> bool:
    """Whether a family's shape is open by a factor of 7 either way; or if it has none, its rate by a factor of 50."""
    if not isinstance(move.fit, ParametricFit):
        return False
    optimum = move.fit.__jaxsurv_record__().optimum
    layout, variances = optimum.model.layout, np.diag(covariance_of(optimum)) * optimum.unit_weight
    return bool(variances[layout.params["log_scale"].start] > 1 if "log_scale" in layout.names else variances[0] > 4)


def _maximum(sample: Sample, diagram: Diagram, moves: list[Move]) -> tuple[list[Move], Optimum | None, dict[int, str]]:
    assert sample.states is not None
    legs = np.diff(np.flatnonzero(np.r_[sample.states[:, 0] != UNSEEN, True])).max()
    make = partial(MarkovHazards, panels=4, diagram=diagram.graph, legs=int(legs))
    rows, is_coupled = partial(_joined_rows, sample, diagram, moves), _is_coupled(diagram, moves)
    made_up = [at for at, move in enumerate(moves) if move.is_made_up]
    optimum, fits, held = maximum(rows, [move.fit for move in moves], make, is_coupled, made_up=made_up)
    if optimum and not is_coupled:
        optimum = optimum._replace(total=float(sample.weights.sum()), units=float(sample.counts.sum()))
    return _with_fits(moves, fits), optimum, held


def _with_fits(moves: list[Move], fits: list[Any]) -> list[Move]:
    return [move._replace(fit=fit) for move, fit in zip(moves, fits, strict=True)]


def _is_coupled(diagram: Diagram, moves: list[Move]) -> bool:
    """Whether the transitions' own fits are not the maximum."""
    return not diagram.is_dated or any(move.is_made_up for move in moves)


def _joined_rows(sample: Sample, diagram: Diagram, moves: list[Move]) -> JoinedRows:
    samples, shares = [parts_of(move.fit).sample for move in moves], []
    if diagram.is_dated:  # or nothing is refitted on its own
        for move, own in zip(moves, samples, strict=True):
            entries = own.row_weights / sample.weights[move.rows], (move.rows, own.positions)
            shares.append(csr_array(entries, shape=(len(sample.weights), len(own.weights))))
    return JoinedRows.of(sample, diagram.names, samples, [move.x for move in moves], shares)


register_fields("graph", Graph, "moves exact")
register_fields("diagram", Diagram, "states graph")
register_fields("move", Move, "fit x rows is_made_up")
register_fields("markov_model", MarkovHazards, "models units penalties sizes widths panels held diagram legs")
