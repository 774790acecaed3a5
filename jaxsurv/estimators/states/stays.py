"""Each subject's stays in the states, and from those the lifetimes of each transition alone.

Dated moves give the stays as they were. Between visits a subject is taken to go the shortest way, at an even pace.
That is good only for placing knots and starting the joint fit.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import shortest_path

from jaxsurv.core.states.graph import Graph
from jaxsurv.core.states.markov import UNSEEN
from jaxsurv.formula.sample import Sample
from jaxsurv.tables.columns import is_categorical

NEGLIGIBLE = 1e-7  # the weight, against the usual one, of a row that is there only to be spanned or encoded
_FEW_VALUES = 20  # a column of numbers with no more may be read as categories
_MADE_UP = 200  # rows


class Lifetimes(NamedTuple):
    """Rows for one of the estimators. Each has the covariates of one of the sample's `rows`."""

    rows: np.ndarray
    entry: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray

    @property
    def events(self) -> float:
        return float(self.weights @ np.isfinite(self.upper))

    def plus(self, rows: np.ndarray, entry: ArrayLike, lower: ArrayLike, upper: ArrayLike, weight: float) -> Self:
        more = np.broadcast_arrays(rows, entry, lower, upper, weight)
        return type(self)(*map(np.concatenate, zip(self, more, strict=True)))

    def covering(self, sample: Sample, table: pd.DataFrame, spans_ages: bool) -> Self:
        """With negligible rows, so that the model knows every category in the `table`, and if asked for every age."""
        rows = [int(self.rows[0])] if spans_ages else []
        for _, values in table.items():
            codes, distinct = pd.factorize(values)
            if is_categorical(values) or len(distinct) <= _FEW_VALUES:
                first = np.unique(codes, return_index=True)[1]
                rows += first[~np.isin(codes[first], codes[self.rows])].tolist()
        ages = sample.entry.min(), sample.last.max(), np.inf
        return self.plus(np.array(rows, int), *ages, NEGLIGIBLE * sample.weights.min())

    def at_middles(self) -> Self:
        """With each event in the middle of its interval."""
        middle = (self.lower + self.upper) / 2
        return self._replace(lower=np.where(np.isfinite(middle), middle, self.lower), upper=middle)

    def with_made_up_events(self, events: float) -> Self:
        """For a transition without any, so that it has a model at all."""
        some = slice(None, None, 1 + len(self.rows) // _MADE_UP)
        end = np.where(np.isfinite(self.upper), self.upper, self.lower)[some]
        return self.plus(self.rows[some], self.entry[some], end, end, events / len(end))


class Stays(NamedTuple):
    """Stays in a state with the same covariates. The last axis runs over them, in the order of subject and time.

    Attributes:
        rows: The sample's row in which each ends.
        state: Where it is.
        entry: When it begins.
        exit: And ends.
        next_state: Where it leads; the same state if it is censored.
        margin: How much earlier or later that move may have been.
    """

    rows: np.ndarray
    state: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    next_state: np.ndarray
    margin: np.ndarray

    @classmethod
    def of(cls, sample: Sample, graph: Graph, kinds: np.ndarray) -> Self:
        """`kinds` number the rows' covariates."""
        assert sample.states is not None and sample.subjects is not None
        first, destination = sample.states.T
        origin = first[np.maximum.accumulate(np.where(first == UNSEEN, 0, np.arange(len(first))))]
        pairs = origin * graph.size + np.where(sample.failed, destination, origin)
        pieces = []
        for pair in np.unique(pairs):
            rows = np.flatnonzero(pairs == pair)
            way = _shortest_way(graph, *divmod(int(pair), graph.size))
            if not graph.exact[way[-1]] or len(way) == 1:
                way.append(way[-1])
            start, stop = sample.entry[rows], sample.last[rows]
            edges = np.linspace(start, stop, len(way))
            for at, (state, next_state) in enumerate(pairwise(way)):
                margin = 0 if state == next_state or graph.exact[next_state] else (stop - start) / (len(way) - 1)
                if graph.is_transient[state]:
                    pieces.append(np.broadcast_arrays(rows, state, edges[at], edges[at + 1], next_state, margin))
        stays = cls(*map(np.concatenate, zip(*pieces, strict=True)))
        stays = stays.take(np.lexsort([stays.entry, stays.rows]))
        goes_on = (stays.state == stays.next_state)[:-1] & (stays.exit[:-1] == stays.entry[1:])
        goes_on &= (np.diff(sample.subjects[stays.rows]) == 0) & (np.diff(kinds[stays.rows]) == 0)
        return stays.take(~np.r_[goes_on, False])._replace(entry=stays.entry[~np.r_[False, goes_on]])

    def take(self, which: np.ndarray) -> Self:
        return type(self)(*(values[which] for values in self))

    def lifetimes(self, sample: Sample, origin: int, destination: int) -> Lifetimes:
        """Those of one move. If nobody is seen at risk, all stays stand in, worth one unit for the whole time."""
        stays = self.take(self.state == origin)
        if not len(stays.rows):
            share = (self.exit.max() - self.entry.min()) / (self.exit - self.entry).sum()
            return Lifetimes(
                self.rows, self.entry, self.exit, np.full(len(self.rows), np.inf), np.full(len(self.rows), share)
            )
        has_moved = stays.next_state == destination
        lower = np.where(has_moved, np.maximum(stays.exit - stays.margin, stays.entry), stays.exit)
        upper = np.where(has_moved, np.minimum(stays.exit + stays.margin, sample.last[stays.rows]), np.inf)
        return Lifetimes(stays.rows, stays.entry, lower, upper, sample.weights[stays.rows])


def _shortest_way(graph: Graph, origin: int, destination: int) -> list[int]:
    """The states on it, of which only the last is one whose entry would have been seen."""
    is_open = ~np.array(graph.exact) | (np.arange(graph.size) == destination)
    before = shortest_path(graph.leads_to & is_open, return_predecessors=True, unweighted=True, indices=origin)[1]
    way = [destination]
    while way[0] != origin:
        way.insert(0, int(before[way[0]]))
    return way
