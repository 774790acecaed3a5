"""What `multistate` returns, its draws and its average over a population."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.curves.diagram import Diagram
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import CURVES, Query
from jaxsurv.curves.states import OccupancyFamily
from jaxsurv.errors import DataError, require_choice, unheard
from jaxsurv.limits.states import StateLimits
from jaxsurv.limits.steps import AtRisk
from jaxsurv.parts import Parts, parts_of
from jaxsurv.plotting.states import plot_prevalence
from jaxsurv.questions.prevalence import prevalence
from jaxsurv.results.draws import (
    Average,
    AverageRecord,
    Bootstrap,
    BootstrapRecord,
    Posterior,
    PosteriorRecord,
    average,
    sample,
)
from jaxsurv.results.fit import Fit
from jaxsurv.results.jax_model import JaxModel
from jaxsurv.results.predictor import Predictor, R
from jaxsurv.results.state import State, plot_of_curves, plot_states
from jaxsurv.results.summary import Summary, curve_labels, format_number, robust_notes, summarize, with_terms
from jaxsurv.saving.schema import saved_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StateParts(NamedTuple):
    """What a fit gives its states and transitions. `MultistateFit` describes the functions."""

    diagram: Diagram
    family: Callable[[int, np.ndarray], CurveFamily]
    at_risk: Callable[[int | None], AtRisk]
    of_move: Callable[[int], Parts]


def _refused(name: str) -> Callable[..., NoReturn]:
    def refuse(self: object, *arguments: object, **options: object) -> NoReturn:
        raise DataError(
            f"{name} is for fits of one lifetime, and a row here is a visit. state(name) gives the occupancy of a "
            "state, and plot('prevalence') checks the fit."
        )

    return refuse


class _OfStates(Predictor[R]):
    """Refuses the questions that would read a row as a lifetime."""

    residuals, score, performance = map(_refused, ("residuals", "score", "performance"))
    cross_validate, at_risk, forecast = map(_refused, ("cross_validate", "at_risk", "forecast"))
    replacement_age, replacement_cost = map(_refused, ("replacement_age", "replacement_cost"))


class _AllStates(_OfStates[R]):
    """A fit of several states, or what is made from one. Its own curves are those of being in no absorbing state.

    They are for a unit that is in the first state at age 0, or at the age `given`.
    """

    @property
    @abstractmethod
    def _diagram(self) -> Diagram: ...

    @abstractmethod
    def __jaxsurv_part__(self, pick: Callable[["MultistateFit"], Predictor]) -> Predictor:
        """A part of the fit, with the same draws or population as this has."""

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
        curves = self.__jaxsurv_part__(lambda fit: _Occupancy(_OccupancyRecord(fit, state, first)))
        return State(curves, diagram.states[state], diagram.states[first])

    def transition(self, origin: Any, destination: Any) -> Any:
        """One of the `transitions`, with its hazard among the units in the state `origin`, and its coefficients."""
        position = self._diagram.move((origin, destination))
        return self.__jaxsurv_part__(lambda fit: Transition(TransitionRecord(fit, position)))

    def average(self, data: Any, weights: ArrayLike | None = None) -> "MultistateAverage":
        """The curves of a population with these covariates, whose `state(name)` gives one of its states."""
        return MultistateAverage(average(self, data, weights).__jaxsurv_record__())

    def plot(self, what: str = "stacked", ax: "Axes | None" = None, **options: Any) -> Any:  # type: ignore[override]
        """Draw the states "stacked" in a panel for each row, or the "occupancy" of each with its band.

        These take `start`, `newdata`, `times`, `given` and `level`. "prevalence" checks the fit: it draws the shares
        that were seen in each state against those expected. "survival", "hazard" and the like are of reaching an
        absorbing state, and "forest" draws the coefficients.
        """
        require_choice("what", what, ("stacked", "occupancy", "prevalence", "forest", "incidence", *CURVES))
        if what in ("stacked", "occupancy"):
            start = options.pop("start", None)
            return plot_states([self.state(name, start=start) for name in self.states], what, ax, **options)
        if what == "prevalence":
            if options:
                raise DataError(
                    f"The 'prevalence' plot is of the rows that were fitted, and takes no {next(iter(options))}."
                )
            return self._plot_prevalence(ax)
        return (
            super().plot(what, ax, **options) if what == "forest" else plot_of_curves(self._parts, what, ax, **options)
        )

    def _plot_prevalence(self, ax: "Axes | None") -> Any:
        raise DataError("The 'prevalence' plot checks the fit, so ask the fit itself.")


class MultistateFit(_AllStates[R], Fit[R]):  # type: ignore[misc]  # the refusals take any arguments
    """A fit of several states. Its own predictions are of being in no absorbing state, from the first state."""

    @property
    def n(self) -> float:
        """The number of subjects, each counted by its weight."""
        rows = self._parts.sample
        assert rows.subjects is not None
        count = float(rows.weights[np.diff(rows.subjects, prepend=-1) != 0].sum())
        return round(count) if abs(count - round(count)) <= 1e-9 * count else count

    def bootstrap(self, draws: int = 1000, **options: Any) -> "MultistateBootstrap":  # type: ignore[override]
        """Refit under random weights of the subjects. The arguments are those of any fit's `bootstrap`."""
        return MultistateBootstrap(super().bootstrap(draws, **options).__jaxsurv_record__())

    def sample(self, draws: int | None = None, **options: Any) -> "MultistatePosterior":
        """Draw from the posterior. The arguments are those of a likelihood fit's, and hold for each transition."""
        if self._parts.likelihood is None:
            raise DataError(f"The {self._parts.family.title} estimate has no likelihood to sample. Use bootstrap().")
        return MultistatePosterior(sample(self, draws, **options).__jaxsurv_record__())

    def to_jax(self) -> "MultistateJaxModel":
        """A likelihood fit as pure JAX functions of its parameters, for `grad`, `vmap` and `jit`."""
        return MultistateJaxModel(self._parts)

    @abstractmethod
    def _family(self, start: int, counted: np.ndarray) -> CurveFamily:
        """The curves whose survival is the chance of the `counted` states, from the state `start`."""

    @abstractmethod
    def _at_risk(self, state: int | None) -> AtRisk:
        """The units in a state, or in any."""

    @abstractmethod
    def _of_move(self, position: int) -> Parts:
        """The parts of one transition's own hazard."""

    def __jaxsurv_part__(self, pick: Callable[["MultistateFit"], Predictor]) -> Predictor:
        return pick(self)

    def __jaxsurv_states__(self) -> StateParts:
        return StateParts(self._diagram, self._family, self._at_risk, self._of_move)

    def _review(self, query: Query, values: np.ndarray) -> np.ndarray:
        if query.what in ("hazard", "density") and np.nan_to_num(query.given).any():
            raise DataError(f"The {query.what} of the whole is from age 0, and takes no given. Ask transition(a, b).")
        return values

    def _plot_prevalence(self, ax: "Axes | None") -> Any:
        parts = self._parts
        return plot_prevalence(prevalence(parts, self._diagram), parts.study.time_name, ax)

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
        return summarize(self._parts, shared | facts, table, [*notes, *robust_notes(rows)])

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


class _MadeFromFit(_AllStates[R]):
    """Its record's `source` is the fit, or what is made from it."""

    _record: Any
    _plain: type[Predictor]  # the class of the same for one lifetime

    @property
    def _diagram(self) -> Diagram:
        return self.__jaxsurv_states__().diagram

    def __jaxsurv_states__(self) -> StateParts:
        return self._record.source.__jaxsurv_states__()

    def __jaxsurv_part__(self, pick: Callable[[MultistateFit], Predictor]) -> Predictor:
        return self._plain(self._record._replace(source=self._record.source.__jaxsurv_part__(pick)))


@saved_as("multistate_bootstrap", BootstrapRecord)
class MultistateBootstrap(_MadeFromFit, Bootstrap):  # type: ignore[misc]
    """Bootstrap replicates of a fit of several states, with its `state` and `transition`."""

    _plain = Bootstrap


@saved_as("multistate_posterior", PosteriorRecord)
class MultistatePosterior(_MadeFromFit, Posterior):  # type: ignore[misc]
    """Posterior draws of a fit of several states, with its `state` and `transition`."""

    _plain = Posterior


@saved_as("multistate_average", AverageRecord)
class MultistateAverage(_MadeFromFit, Average):  # type: ignore[misc]
    """The average of a fit of several states over a population, with its `state`."""

    _plain = Average
    average = Average.average

    def transition(self, origin: Any, destination: Any) -> NoReturn:
        """Refused: who is at risk of a transition differs from the population."""
        raise DataError(_NO_AVERAGE)


_NO_AVERAGE = "A transition's hazard is that of the units in its state, so it has no average. Average a state."


class _OccupancyRecord(NamedTuple):
    source: MultistateFit
    state: int
    start: int


class _Occupancy(_OfStates[_OccupancyRecord], Fit[_OccupancyRecord]):  # type: ignore[misc]
    """The curves behind a `State`."""

    def summary(self) -> Summary:
        return self._record.source.summary()

    def _assemble(self) -> Parts:
        fit, state, start = self._record
        whole, ((_, graph), family_of, at_risk, _) = parts_of(fit), fit.__jaxsurv_states__()
        plain = family_of(start, np.arange(graph.size) == state)
        shared = {each.name: getattr(plain, each.name) for each in fields(plain)}
        may_move = not plain.has_hazard and graph.reaches[start, state] and graph.is_transient[start]
        limits = StateLimits(whole.general, not graph.is_transient[state], at_risk(start) if may_move else None)
        family = OccupancyFamily(**shared, is_start=state == start)
        return replace(whole, family=family, uncertainty=limits, coefficients=None, warned=set())


class TransitionRecord(NamedTuple):
    source: MultistateFit
    position: int


@saved_as("transition", TransitionRecord)
class Transition(_OfStates[TransitionRecord], Fit[TransitionRecord]):  # type: ignore[misc]
    """One transition. Its `hazard`, `cumulative_hazard`, `coef`, ratios and terms are among the units in its state.

    What becomes of a unit depends on the other transitions too, so that is asked of a state.
    """

    def summary(self) -> Summary:
        parts = self._parts
        table = parts.coefficients.table() if parts.coefficients else pd.DataFrame()
        return with_terms(parts, summarize(parts, {}, table, robust_notes(parts.sample)))

    def average(self, data: Any, weights: ArrayLike | None = None) -> NoReturn:
        """Refused: who is at risk of a transition differs from the population."""
        raise DataError(_NO_AVERAGE)

    def plot(self, what: str | None = None, ax: "Axes | None" = None, **options: Any) -> Any:  # type: ignore[override]
        """Draw the "hazard" or the "cumulative_hazard", the "forest" of the coefficients, or the "effects"."""
        what = what or ("hazard" if self._parts.family.has_hazard else "cumulative_hazard")
        require_choice("what", what, ("hazard", "cumulative_hazard", "forest", "effects"))
        return plot_of_curves(self._parts, what, ax, **options) if what in CURVES else super().plot(what, ax, **options)

    def __repr__(self) -> str:
        return f"<Transition {self._name}: {self._parts.study.formula}>"

    @property
    def _name(self) -> str:
        return self._record.source.__jaxsurv_states__().diagram.names[self._record.position]

    def _assemble(self) -> Parts:
        parts = self._record.source.__jaxsurv_states__().of_move(self._record.position)
        family = replace(parts.family, title=f"{parts.family.title}: {self._name}", review=_only_hazards)
        return replace(parts, family=family, likelihood=None)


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
