"""The likelihood of a Markov process that is seen at visits, and whose entries into some states are dated."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.backend import Array, is_on_host, xp
from jaxsurv.core.likelihood import Inputs, Lifetime, Rows, take
from jaxsurv.core.newton import Derivatives, autodiff
from jaxsurv.core.special import log1mexp, safe_log
from jaxsurv.core.states.graph import ROMBERG, Graph, least_chance, widened
from jaxsurv.core.states.transitions import Data, Spans, Transitions, hazards, over_panels

UNSEEN = -1  # in place of a state: alive, but not examined
_CURVE_PANELS = 64


def _carried(graph: Graph, chances: Array, cumulative: Array, is_unseen: bool) -> Array:
    return jax.lax.scan(lambda now, panel: (graph.across(now, panel, is_unseen), None), chances, cumulative)[0]


class MarkovLifetime(NamedTuple):
    """The `Lifetime` from the first state at age 0 to any absorbing one. Each move counts time in its own unit."""

    graph: Graph
    moves: tuple[Lifetime, ...]
    units: Array

    def occupancy(self, time: Array, start: int = 0, given: Array | float = 0.0) -> Array:
        """The chance of each state, along a new first axis, for a unit in the state `start` at the age `given`."""
        given = jnp.broadcast_to(given, time.shape).astype(time.dtype)
        cumulative = over_panels(self.moves, self.units, given, jnp.maximum(time, given), _CURVE_PANELS)
        first = jnp.zeros((self.graph.size, *cumulative.shape[2:]), cumulative.dtype).at[start].set(1)
        each = (weight * _carried(self.graph, first, widened(cumulative, by), False) for by, weight in ROMBERG.items())
        return jnp.clip(sum(each), 0, 1)

    def log_tails(self, time: Array) -> tuple[Array, Array]:
        log_survival = safe_log(jnp.minimum(self.occupancy(time)[self.graph.is_transient].sum(axis=0), 1))
        return log1mexp(log_survival), log_survival

    def log_density(self, time: Array) -> Array:
        origins, destinations = np.transpose(self.graph.moves)
        flows = self.occupancy(time)[origins] * hazards(self.moves, self.units, time)
        return safe_log(flows[~self.graph.is_transient[destinations]].sum(axis=0))

    def hazard(self, time: Array) -> Array:
        return jnp.exp(self.log_density(time) - self.log_tails(time)[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarkovHazards(Transitions):
    """Each row runs from its `entry` to its last finite end, with `states` at both. Equal ends date a move.

    A row that starts `UNSEEN` goes on from the row before it, and has its weight.

    Attributes:
        diagram: The states and moves.
        legs: The most rows from one known state to the next.
    """

    diagram: Graph = field(kw_only=True, metadata={"static": True})
    legs: int = field(default=1, kw_only=True, metadata={"static": True})

    @property
    def graph(self) -> Graph:
        return self.diagram

    def lifetime(self, params: Array, x: Array) -> MarkovLifetime:
        return self.lifetime_of(params, Inputs(x))

    def lifetime_of(self, params: Array, inputs: Inputs) -> MarkovLifetime:
        return MarkovLifetime(self.graph, self.lifetimes(params, inputs), self.units)

    def start(self, rows: Rows) -> Array:
        pairs = zip(self.models, self.apart(rows)[0], strict=True)
        return xp.concatenate([model.start(part) for model, part in pairs])

    def apart(self, rows: Rows) -> tuple[list[Rows], Array]:
        """A row splits if the unit can have been in no other state meanwhile."""
        start, stop, origin, destination = _ends(rows)
        splits, is_dated = self._splits(rows), rows.lower == rows.upper
        each, constant = [], xp.zeros_like(stop)
        for (a, b), inputs, unit in zip(self.graph.moves, self.split_inputs(rows.inputs), self.units, strict=True):
            is_at_risk = splits & (origin == a)
            is_move = is_at_risk & is_dated & (destination == b)
            constant = constant - xp.where(is_move, xp.log(unit), 0)
            weights, upper = xp.where(is_at_risk, rows.weights, 0), xp.where(is_move, stop / unit, xp.inf)
            each.append(
                Rows(stop / unit, upper, weights=weights, entry=start / unit, intervals=False, **inputs._asdict())
            )
        return each, constant

    def spans(self, rows: Rows) -> list[Spans]:
        start, stop, origin, destination = map(np.asarray, _ends(rows))
        firsts = np.flatnonzero(origin != UNSEEN)
        lasts = np.r_[firsts[1:], len(origin)] - 1
        is_shared = ~self._splits(rows)[firsts] & (rows.weights[firsts] != 0)
        lengths, is_dated = lasts - firsts + 1, (rows.lower == rows.upper)[lasts]
        spans = []
        for kind in np.unique((2 * lengths + is_dated)[is_shared]):
            length, dated = divmod(int(kind), 2)
            legs = firsts[is_shared & (lengths == length) & (is_dated == dated)] + np.arange(length)[:, None]
            ends = self._possible[destination[legs[-1]]].T
            spans.append(Spans(legs, start[legs], stop[legs], origin[legs[0]], ends, bool(dated)))
        return spans

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        """Given the rows before it."""
        start, stop, origin, destination = _ends(rows)
        graph, lifetimes = self.graph, self.lifetimes(params, rows.inputs)
        cumulative = over_panels(lifetimes, self.units, start, stop, self.panels)
        is_dated, possible = rows.lower == rows.upper, jnp.asarray(self._possible, stop.dtype)[destination].T
        origins, destinations = np.transpose(graph.moves)
        flows = hazards(lifetimes, self.units, stop) * possible[destinations]
        ends = jnp.where(is_dated[None], jnp.zeros_like(possible).at[origins].add(flows), possible)
        known = jax.nn.one_hot(origin, graph.size, dtype=stop.dtype, axis=0)

        def leg(firsts: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            """Each rule carries chances of its own, which are divided by the extrapolated chance so far."""
            pairs = zip(firsts, ROMBERG, strict=True)
            lasts = jnp.stack([_carried(graph, first, widened(cumulative, by), True) * ends for first, by in pairs])
            chance = jnp.asarray(list(ROMBERG.values()), stop.dtype) @ lasts.sum(axis=1)
            chance = jnp.maximum(chance, 0) + least_chance(stop.dtype)
            carried = jnp.roll(lasts / chance[None, None], 1, axis=2)
            return jnp.where(origin[None, None] == UNSEEN, carried, known[None]), chance

        # A row that is not reached yet starts anywhere, so that its derivatives are finite.
        firsts = jnp.stack([jnp.where(origin[None] == UNSEEN, 1, known)] * len(ROMBERG))
        return jnp.log(jax.lax.scan(leg, firsts, length=self.legs)[1][-1])

    def prepare(self, rows: Rows) -> Data:
        """On the host, the shared part has only the rows that need it."""
        splits = self._splits(rows)
        shared: Rows | None = replace(rows, weights=xp.where(splits, 0, rows.weights), counts=None)
        if is_on_host():
            shared = None if splits.all() else take(shared, np.flatnonzero(~splits))
        return self.prepare_apart(rows)._replace(shared=shared)

    def derivatives(self, params: Array, data: Data) -> Derivatives:
        total, rows = self.derivatives_apart(params, data), data.shared
        if rows is None:
            return total
        return total.plus(1, autodiff(lambda at: rows.weights @ self.row_log_likelihood(at, rows))(params))

    @property
    def _possible(self) -> np.ndarray:
        """For each state that a row can have, `UNSEEN` last, those in which the unit may be."""
        return np.vstack([np.eye(self.graph.size, dtype=bool), self.graph.is_transient])

    def _splits(self, rows: Rows) -> Array:
        graph, (*_, origin, destination) = self.graph, _ends(rows)
        before = np.stack([self._possible, self._possible @ graph.leads_to.T])  # the end, or what leads to a dated one
        on_the_way = graph.reaches_unseen[:, None, None] & (before @ graph.reaches_unseen.T)[None]
        is_alone = xp.asarray(on_the_way.sum(axis=-1) == 1)[origin, (rows.lower == rows.upper).astype(int), destination]
        return is_alone & (origin != UNSEEN) & (destination != UNSEEN)


def _ends(rows: Rows) -> tuple[Array, Array, Array, Array]:
    """Each row's first and last age, and its state at both."""
    assert rows.states is not None
    stop = xp.where(xp.isfinite(rows.upper), rows.upper, rows.lower)
    return rows.seen().lower, stop, rows.states[:, 0], rows.states[:, 1]
