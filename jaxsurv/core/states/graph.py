"""The states of a Markov process, and how the chances of them are carried across a stretch of time.

A stretch is cut into panels. Within one, the states take turns to empty: each loses the share that its cumulative
hazards say, and that divides among its moves as they do. The turns go there and back, as in Strang's splitting, so the
error is even in the panels' width, and Romberg's extrapolation removes its first two orders. No hazard is evaluated,
so one that is infinite at age 0 does no harm; and no chance can be negative.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.core.backend import Array, SameArray

ROMBERG = {1: 64 / 45, 2: -20 / 45, 4: 1 / 45}  # the weight of the rule whose panels are so many times as wide
LOWER_ORDER = {1: 4 / 3, 2: -1 / 3}


class Turn(NamedTuple):
    """A `state` empties through its `moves`, under this `share` of a panel's cumulative hazards."""

    state: int
    moves: slice
    share: float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Graph:
    """States, numbered from 0 with the absorbing ones last, and the moves between them.

    Attributes:
        moves: Each move's origin and destination, in the order of the origins.
        exact: For each state, whether every entry into it is seen when it happens.
    """

    moves: tuple[tuple[int, int], ...]
    exact: tuple[bool, ...]

    @classmethod
    @cache
    def of_causes(cls, causes: int) -> "Graph":
        """Competing causes: one state, and an absorbing one for each."""
        return cls(tuple((0, cause + 1) for cause in range(causes)), (False,) * (causes + 1))

    @property
    def size(self) -> int:
        return len(self.exact)

    @property
    def transient(self) -> int:
        """The number of the states that can be left."""
        return self.moves[-1][0] + 1

    @cached_property
    def is_transient(self) -> np.ndarray:
        return np.arange(self.size) < self.transient

    @cached_property
    def leads_to(self) -> np.ndarray:
        """Whether there is a move from each state to each."""
        matrix = np.zeros((self.size, self.size), bool)
        matrix[tuple(np.transpose(self.moves))] = True
        return matrix

    @cached_property
    def reaches(self) -> np.ndarray:
        """Whether each state is, or can become, each."""
        return _closure(self.leads_to)

    @cached_property
    def reaches_unseen(self) -> np.ndarray:
        """The same between two rows, when no exact state is entered."""
        return _closure(self.leads_to & ~np.array(self.exact))

    @cached_property
    def turns(self) -> list[Turn]:
        origins = [origin for origin, _ in self.moves]
        *outer, inner = (
            Turn(state, slice(origins.index(state), origins.index(state) + origins.count(state)), 0.5)
            for state in dict.fromkeys(origins)
        )
        return [*outer, inner._replace(share=1.0), *outer[::-1]]

    def arrivals(self, turn: Turn, is_unseen: bool) -> Iterator[tuple[int, int]]:
        """The number of each move within the turn, and its destination. If `is_unseen`, none that would be seen."""
        for number, (_, state) in enumerate(self.moves[turn.moves]):
            if not (is_unseen and self.exact[state]):
                yield number, state

    def across(self, chances: SameArray, cumulative: SameArray, is_unseen: bool) -> SameArray:
        """The chances of the states after a panel with these cumulative hazards. States and moves are first axes."""
        xp, each = cumulative.__array_namespace__(), list(chances)
        for turn in self.turns:
            hazards = turn.share * cumulative[turn.moves]
            total = hazards.sum(axis=0)
            exposed = each[turn.state] * mean_survival(total)
            for number, state in self.arrivals(turn, is_unseen):
                each[state] = each[state] + exposed * hazards[number]
            each[turn.state] = each[turn.state] * xp.exp(-total)
        return xp.stack(xp.broadcast_arrays(*each))


def _closure(leads_to: np.ndarray) -> np.ndarray:
    return np.linalg.matrix_power(leads_to | np.eye(len(leads_to), dtype=bool), len(leads_to))


def mean_survival(total: SameArray) -> SameArray:
    """That over a panel with a constant hazard and this cumulative one."""
    xp = total.__array_namespace__()
    large = xp.where(total > 1e-5, total, 1)
    return xp.where(total > 1e-5, -xp.expm1(-large) / large, 1 - total / 2 * (1 - total / 3))


def panel_edges(lower: SameArray, upper: Array, panels: int) -> SameArray:
    """Ages from `lower` to `upper` along a new first axis, even in their cube root, and so graded towards 0."""
    xp = lower.__array_namespace__()
    steps = xp.asarray(np.arange(1, panels) / panels, dtype=lower.dtype).reshape(-1, *[1] * lower.ndim)
    low = xp.where(lower > 0, xp.where(lower > 0, lower, 1) ** (1 / 3), 0)
    inner = (low[None] + steps * (upper ** (1 / 3) - low)[None]) ** 3
    return xp.concatenate([lower[None], xp.clip(inner, lower[None], upper[None]), upper[None]])


def widened(panels: SameArray, width: int) -> SameArray:
    """The sums of so many panels at a time, along the first axis."""
    return panels.__array_namespace__().sum(panels.reshape(-1, width, *panels.shape[1:]), axis=1)


def least_chance(dtype: np.dtype) -> float:
    """What is added to a chance, so that one of 0 has a logarithm with finite derivatives."""
    return float(np.finfo(dtype).tiny) ** 0.4
