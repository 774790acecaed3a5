"""The states of a model under the user's labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.core.states.graph import Graph
from jaxsurv.errors import DataError, first_few, suggest
from jaxsurv.tables.columns import as_level, listed, meant_level

_MOST_MOVES = 50
_EXAMPLE = "{'well': ['ill', 'dead'], 'ill': ['dead']}"


class Diagram(NamedTuple):
    """The labels of the states, and their graph."""

    states: list[Any]
    graph: Graph

    @classmethod
    def read(cls, transitions: Any, exact: Any) -> Self:
        if not isinstance(transitions, Mapping):
            raise DataError(f"transitions is a dict from each state to those that can come next, such as {_EXAMPLE}.")
        pairs = [(as_level(origin), as_level(to)) for origin, each in transitions.items() for to in _several(each)]
        states = list(dict.fromkeys([*(origin for origin, _ in pairs), *(to for _, to in pairs)]))
        if not 0 < len(pairs) <= _MOST_MOVES:
            raise DataError(f"transitions must have 1 to {_MOST_MOVES} moves, as in {_EXAMPLE}, not {len(pairs):,}.")
        if any(map(pd.isna, states)):
            raise DataError(
                "A state in transitions is empty. In the data, an empty state is 'alive, but not examined'."
            )
        if staying := [origin for origin, to in pairs if origin == to]:
            raise DataError(
                f"transitions has a move from {listed(staying)} to itself. Staying needs none: take it out."
            )
        if exact is None:
            raise DataError(
                "Say which states have a known time of entry: exact=['dead'] if the others are found at visits, "
                "exact='all' if every move is dated, or exact=[] if none is."
            )
        moves = tuple(dict.fromkeys((states.index(origin), states.index(to)) for origin, to in pairs))
        undated = cls(states, Graph(moves, (False,) * len(states)))
        dated = range(len(states)) if isinstance(exact, str) and exact == "all" else map(undated.state, _several(exact))
        return cls(states, Graph(moves, tuple(np.isin(range(len(states)), list(dated)).tolist())))

    def state(self, name: Any) -> int:
        """The number of the state with this label."""
        if np.ndim(name) or (level := meant_level(name, self.states, "The state")) not in self.states:
            raise DataError(
                f"There is no state {name!r} among {listed(self.states, 10)}. {suggest(str(name), self.states)}"
            )
        return self.states.index(level)

    def move(self, pair: Any) -> int:
        """The number of the move between the states with these two labels."""
        if not (isinstance(pair, tuple) and len(pair) == 2):
            raise DataError(f"A transition is a pair of states, such as {self.pairs[0]!r}, not {pair!r}.")
        if (move := (self.state(pair[0]), self.state(pair[1]))) not in self.graph.moves:
            raise DataError(
                f"There is no transition from {pair[0]!r} to {pair[1]!r}, only {first_few(self.names, 10)}."
            )
        return self.graph.moves.index(move)

    @property
    def pairs(self) -> list[tuple[Any, Any]]:
        return [(self.states[origin], self.states[to]) for origin, to in self.graph.moves]

    @property
    def names(self) -> list[str]:
        """Those of the moves."""
        return [f"{origin} -> {to}" for origin, to in self.pairs]

    @property
    def is_dated(self) -> bool:
        """Whether every move is."""
        return all(self.graph.exact[to] for _, to in self.graph.moves)


def _several(labels: Any) -> list[Any]:
    return list(labels) if pd.api.types.is_list_like(labels) else [labels]
