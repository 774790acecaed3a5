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
from jaxsurv.errors import warn
from jaxsurv.estimators.states.combining import combine_apart, combine_jointly
from jaxsurv.estimators.states.joined import JoinedCox, JoinedRows, JoinedSmooth, normal_of, starts_for_sampling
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
_HELD = {
    "hazard": (
        "The data cannot show the hazard of {} in both size and shape, so a weak prior holds it, and its far limit is "
        "assumed. The other transitions stand. Give it a simpler model, such as a constant hazard, or date more "
        "states. If it cannot happen, take it out of transitions."
    ),
    "effects": (
        "An effect on {} would run away to infinity, so a weak normal prior holds it: its size and its far limit are "
        "assumed. The usual cause is a group without that move. With terms=, it can have fewer terms."
    ),
}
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
        """The log-likelihood, given each subject's first row; for Cox's models, the sum of the partial ones."""
        optimum = self._record.optimum
        return sum(move.fit.loglik for move in self._record.moves) if optimum is None else optimum.loglik

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of all transitions."""
        optimum = self._record.optimum
        return sum(move.fit.edf for move in self._record.moves) if optimum is None else optimum.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf."""
        return 2 * self.edf - 2 * self.loglik

    def summary(self) -> Summary:
        name = "Log partial likelihood" if self._record.optimum is None else "Log-likelihood"
        facts = {name: f"{self.loglik:.3f}", "AIC": f"{self.aic:.3f} ({self.edf:.3g} degrees of freedom)"}
        notes = list(self._record.notes)
        if any(parts.regression and parts.regression.optimum.has_chosen_terms for parts in self._models.joined.each):
            notes.append("fit.transition(a, b).summary() shows a transition's penalized terms.")
        if any(getattr(move.fit, "family", "exponential") != "exponential" for move in self._record.moves):
            notes.append("fit.transition(a, b).parameters() gives a transition's shape.")
        return self._summary(facts, self._coefficients.table() if len(self.coef) else None, notes)

    @property
    def _diagram(self) -> Diagram:
        return self._record.diagram

    @cached_property
    def _models(self) -> JoinedCox | JoinedSmooth:
        sample, diagram, moves, optimum, _ = self._record
        rows, fits = _joined_rows(sample, diagram, moves), [move.fit for move in moves]
        if optimum is None:
            return JoinedCox.of(rows, fits)
        return JoinedSmooth.of(rows, fits, optimum, _is_coupled(diagram, moves))

    def _assemble(self) -> Parts:
        models, sample, graph = self._models, self._record.sample, self._diagram.graph
        family = self._family(0, graph.is_transient)
        if isinstance(models, JoinedCox):
            parts = models.parts(family)
            at_risk = self._at_risk(None)
            limits = step_limits(sample, parts.estimates[0], family, parts.general, at_risk)
            return replace(parts, uncertainty=limits, refused=_REFUSED)
        parts = models.parts(family, self._for_sampling)
        tail = Tail(parts.sample.x, sample.last, family, parts.estimates[0])
        # Each transition's errors allow for its own few events already, and a rare one should not widen all limits.
        df = min(cluster_df(sample), sum(normal_of(each).df for each in models.joined.each))
        family = replace(family, review=lambda query, values: tail.review_mean(query, self._review(query, values)))
        return replace(parts, family=family, uncertainty=replace(normal_of(parts), df=df), refused=_REFUSED)

    def _family(self, start: int, counted: np.ndarray) -> CurveFamily:
        models, sample, graph = self._models, self._record.sample, self._diagram.graph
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
        models, whole = self._models, self._parts
        joined = models.joined
        own, entries, columns = joined.each[position], joined.entries[position], joined.rows.columns[position]
        family = replace(
            whole.family,
            title=own.family.title,
            curves=lambda estimates, x: own.family.curves(estimates[:, entries], x[:, columns]),
            row_cost=own.family.row_cost,
        )
        estimate = whole.estimates[0]
        if isinstance(models, JoinedCox):
            limits = step_limits(whole.sample, estimate, family, whole.general, partial(models.at_risk, [position]))
            return joined.of_one(
                whole, position, family, limits, joined.coefficients(position, estimate, models.covariance)
            )
        normal = replace(normal_of(whole), df=normal_of(own).df)
        return joined.of_one(
            whole, position, family, normal, joined.coefficients(position, estimate, models.covariance)
        )

    def _for_sampling(self) -> "StateHazardsFit":
        sample, diagram, moves, _, notes = self._record
        starts = starts_for_sampling([move.fit for move in moves])
        if starts is None:
            return self
        moves = [move._replace(fit=fit) for move, fit in zip(moves, starts, strict=True)]
        return StateHazardsFit(StateHazardsRecord(sample, diagram, *_maximum(sample, diagram, moves)[:2], notes))


def combine(
    sample: Sample, diagram: Diagram, moves: list[Move], notes: list[str], events: list[float]
) -> StateHazardsFit:
    """The fit of all transitions, from one of each. The notes name those without `events` already."""
    moves, optimum, held = _maximum(sample, diagram, moves)
    notes = notes + [_HELD[what].format(diagram.names[at]) for at, what in held.items() if events[at]]
    if notes:
        warn("\n".join(notes))
    return StateHazardsFit(StateHazardsRecord(sample, diagram, moves, optimum, notes))


def _maximum(sample: Sample, diagram: Diagram, moves: list[Move]) -> tuple[list[Move], Optimum | None, dict[int, str]]:
    fits = [move.fit for move in moves]
    if parts_of(fits[0]).likelihood is None:
        return moves, None, {}
    assert sample.states is not None
    legs = np.diff(np.flatnonzero(np.r_[sample.states[:, 0] != UNSEEN, True])).max()
    make = partial(MarkovHazards, panels=4, diagram=diagram.graph, legs=int(legs))
    rows = _joined_rows(sample, diagram, moves)
    if _is_coupled(diagram, moves):
        made_up = [at for at, move in enumerate(moves) if move.is_made_up]
        optimum, fits, held = combine_jointly(rows, fits, make, made_up=made_up)
    else:
        optimum, fits, held = combine_apart(rows, fits, make)
        optimum = optimum._replace(total=float(sample.weights.sum()), units=float(sample.counts.sum()))
    return [move._replace(fit=fit) for move, fit in zip(moves, fits, strict=True)], optimum, held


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
