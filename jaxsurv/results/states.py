"""What `multistate` returns, and each of its transitions."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.curves.causes import AllCauses
from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import CURVES, Query
from jaxsurv.curves.states import OccupancyFamily
from jaxsurv.errors import DataError, require_choice, unheard
from jaxsurv.limits.floor import BinomialFloor
from jaxsurv.limits.gaps import Gaps
from jaxsurv.limits.incidence import at_outset
from jaxsurv.limits.states import StateLimits, subjects_if_few
from jaxsurv.limits.steps import AtRisk, StepBand
from jaxsurv.parts import Parts, parts_of
from jaxsurv.plotting.states import plot_prevalence
from jaxsurv.questions.prevalence import prevalence
from jaxsurv.results.draws import NO_AVERAGE, Posterior, sample
from jaxsurv.results.fit import Fit
from jaxsurv.results.jax_model import JaxModel
from jaxsurv.results.predictor import Predictor, R
from jaxsurv.results.state import State, each_parts, plot_of_curves, plot_states
from jaxsurv.results.summary import (
    Summary,
    curve_labels,
    format_number,
    limits_of_states,
    robust_notes,
    summarize,
    with_terms,
)
from jaxsurv.saving.schema import saved_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_STATES = ("stacked", "occupancy", "time_in")
_OF_LIFETIMES = "residuals score performance cross_validate at_risk forecast replacement_age replacement_cost"
REFUSED = {
    name: f"{name} is for fits of one lifetime, and a row here is a visit. state(name) gives the occupancy of a "
    "state, and plot('prevalence') checks the fit."
    for name in _OF_LIFETIMES.split()
}


class StateParts(NamedTuple):
    """What a fit gives its states and transitions. `MultistateFit` describes the functions."""

    diagram: Diagram
    family: Callable[[int, np.ndarray], CurveFamily]
    at_risk: Callable[[int | None], AtRisk]
    of_move: Callable[[int], Parts]


class MultistateFit(Fit[R]):
    """A fit of several states. Its own curves are those of being in no absorbing state.

    They are for a unit that is in the first state at age 0, or at the age `given`. Its `bootstrap`, `sample` and
    `average` have `state` too.
    """

    @property
    def states(self) -> list[Any]:
        """The labels of the states."""
        return list(self._diagram.states)

    @property
    def transitions(self) -> list[tuple[Any, Any]]:
        """Each transition's two states."""
        return self._diagram.pairs

    def state(self, name: Any, *, start: Any = None) -> State:
        """One of the `states`, for a unit that starts in the state `start`: by default the first of `transitions`."""
        diagram = self._diagram
        state, first = diagram.state(name), 0 if start is None else diagram.state(start)
        curves = _Occupancy(_OccupancyRecord(self, state, first))
        return State(curves, diagram.states[state], diagram.states[first])

    def transition(self, origin: Any, destination: Any) -> "Transition":
        """One of the `transitions`, with its hazard among the units in the state `origin`, and its coefficients."""
        return Transition(TransitionRecord(self, self._diagram.move((origin, destination))))

    def plot(self, what: str | None = None, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw the states "stacked" in a panel for each row, which is the default, or each's "occupancy" or "time_in".

        These take `start`, `newdata`, `times`, `given` and `level`. "prevalence" checks the fit: it draws the shares
        that were seen in each state against those expected. "survival", "hazard" and the like are of reaching an
        absorbing state, and "forest" draws the coefficients.
        """
        return self.__jaxsurv_plot__(self, what, ax, **options)

    @property
    def n(self) -> float:
        """The number of subjects, each counted by its weight."""
        rows = self._parts.sample
        assert rows.subjects is not None
        count = float(rows.weights[np.diff(rows.subjects, prepend=-1) != 0].sum())
        return round(count) if abs(count - round(count)) <= 1e-9 * count else count

    def sample(self, draws: int | None = None, **options: Any) -> Posterior:
        """Draw from the posterior. The arguments are those of a likelihood fit's, and hold for each transition."""
        if self._parts.likelihood is None:
            raise DataError(f"The {self._parts.family.title} estimate has no likelihood to sample. Use bootstrap().")
        return sample(self, draws, **options)

    def to_jax(self) -> "MultistateJaxModel":
        """A likelihood fit as pure JAX functions of its parameters, for `grad`, `vmap` and `jit`."""
        return MultistateJaxModel(self._parts)

    @cached_property
    def _parts(self) -> Parts:
        return _with_gaps(self._assemble(), self, np.flatnonzero(self._diagram.graph.is_transient), 0)

    @property
    @abstractmethod
    def _diagram(self) -> Diagram: ...

    @abstractmethod
    def _family(self, start: int, counted: np.ndarray) -> CurveFamily:
        """The curves whose survival is the chance of the `counted` states, from the state `start`."""

    @abstractmethod
    def _at_risk(self, state: int | None) -> AtRisk:
        """The units in a state, or in any."""

    @abstractmethod
    def _of_move(self, position: int) -> Parts:
        """The parts of one transition's own hazard."""

    def __jaxsurv_plot__(self, result: Any, what: str | None, ax: "Axes | None", **options: Any) -> Any:
        """The plot of this fit, or of a `result` that is made from it: draws, an average or a pool."""
        what, parts = what or "stacked", each_parts(result)[0]
        require_choice("what", what, (*_OF_STATES, "prevalence", "forest", "incidence", *CURVES))
        if what in _OF_STATES:
            start = options.pop("start", None)
            return plot_states([result.state(name, start=start) for name in self.states], what, ax, **options)
        if what == "forest":
            return Predictor.plot(result, what, ax, **options)
        if what != "prevalence":
            return plot_of_curves(result, what, ax, **options)
        if result is not self:
            raise DataError("The 'prevalence' plot checks the fit, so ask the fit itself.")
        if options:
            raise DataError(f"The 'prevalence' plot is of the fitted rows, and takes no {next(iter(options))}.")
        return plot_prevalence(prevalence(parts, self._diagram), parts.study.time_name, ax)

    def __jaxsurv_states__(self) -> StateParts:
        return StateParts(self._diagram, self._family, self._at_risk, self._of_move)

    def _review(self, query: Query, values: np.ndarray) -> np.ndarray:
        if query.what in ("hazard", "density") and np.nan_to_num(query.given).any():
            raise DataError(f"The {query.what} of the whole is from age 0, and takes no given. Ask transition(a, b).")
        return values

    def _summary(self, facts: dict[str, str], table: pd.DataFrame | None, notes: list[str]) -> Summary:
        """Without a table of coefficients, there is one of the occupancies."""
        rows, (states, graph) = self._parts.sample, self._diagram
        assert rows.states is not None
        known = rows.states[np.maximum.accumulate(np.where(rows.states[:, 0] < 0, 0, np.arange(len(rows.states)))), 0]
        seen = pd.Series(rows.counts[rows.failed]).groupby([known[rows.failed], rows.states[rows.failed, 1]]).sum()
        dated = [str(state) for at, state in enumerate(states) if graph.exact[at]]
        shared = {
            "Changes seen": ", ".join(f"{format_number(n)} {states[a]} -> {states[b]}" for (a, b), n in seen.items()),
            "Dated": "all moves" if self._diagram.is_dated else ", ".join(dated) or "no state",
        }
        table = self._occupancy_table() if table is None else table
        return summarize(
            self._parts, shared | facts | limits_of_states(self._parts), table, [*notes, *robust_notes(rows)]
        )

    def _occupancy_table(self) -> pd.DataFrame:
        study = self._parts.study
        ages = np.linspace(study.first_entry, study.last_age, 6)[1:-1]
        profiles = pd.DataFrame(study.covariates.profiles) if study.covariates.columns else None
        with unheard():
            columns = {
                name: self.state(name).occupancy(ages, profiles, given=study.first_entry).ravel()
                for name in self.states
            }
        groups = (
            [""] if profiles is None else [f"{name}, " for name in curve_labels(profiles, study.covariates.columns)[0]]
        )
        return pd.DataFrame(columns, [f"{group}age {age:.4g}" for group in groups for age in ages])


class _OccupancyRecord(NamedTuple):
    source: MultistateFit
    state: int
    start: int


class _Occupancy(Fit[_OccupancyRecord]):
    """The curves behind a `State`."""

    def summary(self) -> Summary:
        return self._record.source.summary()

    def _assemble(self) -> Parts:
        fit, state, start = self._record
        whole, ((_, graph), family_of, at_risk, _) = parts_of(fit), fit.__jaxsurv_states__()
        plain = family_of(start, np.arange(graph.size) == state)
        shared = {each.name: getattr(plain, each.name) for each in fields(plain)}
        may_move = not plain.has_hazard and graph.reaches[start, state] and graph.is_transient[start]
        general, units = whole.general, at_risk(start) if may_move else None
        if units and graph.transient == 1 and state != start:  # it is a cause's incidence
            units = partial(at_outset, whole.study, whole.estimates[0], plain, units)
        is_ahead = state != start and graph.reaches[start, state]
        few = subjects_if_few(whole.sample, general, None, state) if is_ahead else None
        band, is_absorbing, is_start = None, not graph.is_transient[state], state == start
        if units and (before := _before_reaching(fit, state, start)):
            is_counted = whole.coefficients is None
            band = StepBand(whole.study, whole.estimates[0], before, general, units, False, is_counted, not is_start)
        only_falls = is_start and graph.reaches[:, start][graph.reaches[start]].sum() == 1
        limits = StateLimits(general, is_absorbing, units, few, band, is_start, is_absorbing or only_falls)
        family = OccupancyFamily(**shared, is_start=is_start)
        parts = replace(whole, family=family, uncertainty=limits, coefficients=None, warned=set())
        on_the_way = graph.reaches[start] & graph.reaches[:, state] & graph.is_transient
        return _with_gaps(parts, fit, np.flatnonzero(on_the_way), start)


def _before_reaching(fit: MultistateFit, state: int, start: int) -> CurveFamily | None:
    """The curves of the time until a unit is in a state or a later one, other than its `start`.

    If it can come back, they are those of its first move. That is a rough bound, which only clusters' limits may pass.
    """
    (_, graph), family_of, _, of_move = fit.__jaxsurv_states__()
    onward = graph.reaches[state] & (np.arange(graph.size) != start)
    if not graph.reaches[onward, start].any():
        return family_of(start, ~onward)
    if parts_of(fit).sample.clusters is None:
        return None
    moves = [of_move(at).family for at, (origin, _) in enumerate(graph.moves) if origin == start]
    unit = parts_of(fit).study.last_age
    return CurveFamily("First move", lambda at, x: AllCauses([move.curves(at, x) for move in moves], unit))


def _with_gaps(parts: Parts, fit: MultistateFit, states: np.ndarray, start: int | None) -> Parts:
    """Step curves allow for the ages at which nobody is in one of these states. A transition's have no `start`."""
    if parts.family.has_hazard:
        return parts
    diagram, family_of, _, of_move = fit.__jaxsurv_states__()

    @cache
    def moves_from(state: int) -> list[Parts]:
        return [of_move(at) for at, (origin, _) in enumerate(diagram.graph.moves) if origin == state]

    def groups(state: int, x: np.ndarray) -> np.ndarray:
        strata = [
            move.regression.covariates.stratum(x[:, move.columns]) for move in moves_from(state) if move.regression
        ]
        return np.column_stack(strata) if strata else x[:, :1]

    def occupancy(state: int, query: Query, until: float) -> np.ndarray:
        curves = family_of(start or 0, np.arange(diagram.graph.size) == state).curves(parts.estimates, query.x)
        return curves.survival(query.ages, np.maximum(np.minimum(query.times, until), query.ages))[0]

    def risk(state: int, x: np.ndarray) -> np.ndarray:
        return np.sum([move.total_hazard(x) for move in moves_from(state)], axis=0)

    there = None if start is None else occupancy
    return parts.with_gaps(Gaps(parts.sample, states.tolist(), groups, there, risk, diagram.states))


class TransitionRecord(NamedTuple):
    source: MultistateFit
    position: int


@saved_as("transition", TransitionRecord)
class Transition(Fit[TransitionRecord]):
    """One transition. Its `hazard`, `cumulative_hazard`, `coef`, ratios and terms are among the units in its state.

    What becomes of a unit depends on the other transitions too, so that is asked of a state.
    """

    def summary(self) -> Summary:
        parts = self._parts
        table = parts.coefficients.table() if parts.coefficients else pd.DataFrame()
        return with_terms(parts, summarize(parts, limits_of_states(parts), table, robust_notes(parts.sample)))

    def plot(self, what: str | None = None, ax: "Axes | None" = None, **options: Any) -> Any:
        """Draw the "hazard" or the "cumulative_hazard", the "forest" of the coefficients, or the "effects"."""
        return self.__jaxsurv_plot__(self, what, ax, **options)

    def __jaxsurv_plot__(self, result: Predictor, what: str | None, ax: "Axes | None", **options: Any) -> Any:
        """The plot of this transition, or of its draws."""
        what = what or ("hazard" if self._parts.family.has_hazard else "cumulative_hazard")
        require_choice("what", what, ("hazard", "cumulative_hazard", "forest", "effects"))
        if what in CURVES:
            return plot_of_curves(result, what, ax, **options)
        return Predictor.plot(result, what, ax, **options)

    def __repr__(self) -> str:
        return f"<Transition {self._name}: {self._parts.study.formula}>"

    @property
    def _name(self) -> str:
        return self._record.source.__jaxsurv_states__().diagram.names[self._record.position]

    def _assemble(self) -> Parts:
        fit, position = self._record
        (_, graph), _, _, of_move = fit.__jaxsurv_states__()
        parts = of_move(position)
        family = replace(parts.family, title=f"{parts.family.title}: {self._name}", review=_only_hazards)
        parts = replace(parts, family=family, likelihood=None, refused=REFUSED | {"average": NO_AVERAGE})
        if subjects := subjects_if_few(parts.sample, parts.general, *graph.moves[position]):
            parts = replace(parts, uncertainty=BinomialFloor(parts.uncertainty, subjects))
        return _with_gaps(parts, fit, np.array(graph.moves[position][:1]), None)


def _only_hazards(query: Query, values: np.ndarray) -> np.ndarray:
    if query.what not in ("hazard", "cumulative_hazard"):
        raise DataError(
            f"A transition has a hazard and a cumulative hazard, but no {query.what.replace('_', ' ')} of its own. Ask "
            "state(name) for its occupancy or the time in it, or the whole fit for the survival."
        )
    return values


class MultistateJaxModel(JaxModel):
    """What `to_jax` returns for several states. Its `cumulative_hazard` is of reaching an absorbing state.

    `log_likelihood` and `refit` have a value for each row after a subject's first, in the order of subject and time.
    """

    def occupancy(
        self, params: jax.Array, time: ArrayLike, x: jax.Array, start: int = 0, given: float = 0.0
    ) -> jax.Array:
        """The chances of the `states`, along a first axis, for the unit `x` in that numbered `start` at `given`."""
        lifetime, ages = self._lifetime(params, time, x)
        return lifetime.occupancy(ages, start, given / self._optimum.scaling.unit).reshape(-1, *np.shape(time))
