"""The curves of several states: the chance of being in some of them, under smooth hazards or steps.

Matrices have the axes (to, from, draws, rows, stretches of time), and chances the same without the second. They are
only from the transient states, so competing causes cost a column.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate, chain, islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxsurv import caps
from jaxsurv.core.states.graph import LOWER_ORDER, ROMBERG, Graph, panel_edges, widened
from jaxsurv.curves.family import CurveFamily, Target
from jaxsurv.curves.queries import Query
from jaxsurv.curves.smooth import FAR, NEW, NO_DISCOUNT, Curves, first_reaching, present_value
from jaxsurv.formula.response import TIE

_TOLERANCE, _FLOOR = 1e-5, 1e-9  # of a chance by a rule of lower order than the one that is used: relative, absolute
_MANY_DRAWS, _OF_DRAWS = 500, 1e-3  # the worst of so many needs no more: their percentiles are rougher by far
_MANY_CURVES = 3000  # draws times rows. Nor do these, for percentiles or slopes, and each would add its own stretches
_TAIL, _NEGLIGIBLE = 1e-4, 1e-14  # survivals
_FOREVER = 1e100  # typical ages
_LARGEST = 1e290  # a cumulative hazard
_MIXED = 100.0  # that of the slowest move among states that are never left, past which their shares have settled
_INSTANT = 1e6  # a state's cumulative hazard over a panel, past which it is left at once
_GENTLE = 0.125  # a cumulative hazard under which the states can take turns. Splitting a stiff stretch would not help
_FEW_CELLS = 2000  # with no more, a round costs more than its arithmetic, so a rough stretch is split in four
_MOST_ROUNDS, _MOST_SPLITS = 80, 1000


def lie_ahead(times: np.ndarray, given: np.ndarray | float) -> np.ndarray:
    """Which times a unit of this age has yet to survive. A new one has all before it, 0 too."""
    return (times * (1 - TIE) > given) | (given == 0)


def _product(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return _applied(later[:, :, None], earlier)


def _applied(matrices: np.ndarray, chances: np.ndarray) -> np.ndarray:
    transient = matrices.shape[1]
    after = np.einsum("ab...,b...->a...", matrices, chances[:transient])
    after[transient:] += chances[transient:]
    return after


def _carried(first: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The chances before the first of the matrices and after each. Multiplying them in pairs keeps the loop short."""
    count = matrices.shape[-1]
    chances = np.empty((len(matrices), *matrices.shape[2:-1], count + 1))
    chances[..., 0] = first
    if count > 1:
        chances[..., ::2] = _carried(first, _product(matrices[..., 1::2], matrices[..., : count - 1 : 2]))
    chances[..., 1::2] = _applied(matrices[..., ::2], chances[..., :count:2])
    return chances


def _identity(graph: Graph, more_axes: int) -> np.ndarray:
    return np.eye(graph.size, graph.transient).reshape(graph.size, -1, *[1] * more_axes)


def _halvings(cumulative: np.ndarray, most: float) -> np.ndarray:
    """How often to halve each row's hazards in each stretch, so that they are below `most`. Draws are treated alike."""
    return np.ceil(np.log2(np.clip(cumulative.sum(axis=0).max(axis=0), most, _INSTANT) / most))


def _exponential(graph: Graph, cumulative: np.ndarray, halvings: np.ndarray) -> np.ndarray:
    """The matrices of constant hazards with these integrals, by squaring those of a part of them."""
    identity = _identity(graph, cumulative.ndim - 1)
    if graph.transient == 1:  # whose one turn is exact
        return graph.across(identity, cumulative, is_unseen=False)
    cumulative = cumulative.copy()
    for turn in graph.turns[len(graph.turns) // 2 :]:
        cumulative[turn.moves] /= np.maximum(cumulative[turn.moves].sum(axis=0) / _INSTANT, 1)
    matrices = graph.across(identity, cumulative / 2**halvings, is_unseen=False)
    for done in range(int(halvings.max(initial=0))):
        part = matrices[..., halvings > done]
        matrices[..., halvings > done] = _product(part, part)
    return matrices


@dataclass(frozen=True)
class StateCurves(Curves):
    """Their survival is the chance of being in one of some states, for a unit in the `start` at the age given.

    Attributes:
        graph: The states and moves.
        moves: The curves of each move's hazard.
        start: A state.
        counted: For each state, whether it is one of those.
    """

    graph: Graph
    moves: list[Curves]
    start: int
    counted: np.ndarray

    @abstractmethod
    def chances(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Those of all states, along a new first axis. Each row has one age given."""

    def between(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        if given.shape[2] > 1:
            given, times = np.broadcast_arrays(given, times)
            return np.dstack([self.between(given[..., [at]], times[..., [at]]) for at in range(times.shape[2])])
        chances = self.chances(given, times)
        inside, outside = chances[self.counted].sum(axis=0), chances[~self.counted].sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # each is precise where it is small
            return np.where(outside < 0.5, -np.log1p(-outside), -np.log(inside))

    @abstractmethod
    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray: ...

    def area(self, given: np.ndarray, horizon: np.ndarray) -> np.ndarray:
        return self.discounted_area(given, horizon, NO_DISCOUNT)

    def alive(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return replace(self, start=0, counted=self.graph.is_transient).survival(given, times)

    def starting(self, since: np.ndarray, given: np.ndarray) -> np.ndarray:
        first = 0 if self.graph.reaches[0, self.start] else self.start
        there = replace(self, start=first, counted=np.arange(self.graph.size) == self.start).survival(since, given)
        return there + 1e-200  # where nobody is there yet, all count alike

    @property
    def _first(self) -> np.ndarray:
        return np.eye(self.graph.size)[self.start, :, None, None]


class _Stretches(NamedTuple):
    """Stretches of age along a last axis, with their matrices. The last three are for the time in the counted states.

    That is what each transient state leads to, with its error, and the whole of a stretch.
    """

    low: np.ndarray
    high: np.ndarray
    matrices: np.ndarray
    errors: np.ndarray
    lived: np.ndarray
    lived_errors: np.ndarray
    worth: np.ndarray


@dataclass(frozen=True)
class SmoothStates(StateCurves):
    """`unit` is a typical age."""

    unit: float

    def chances(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._solve(given, times, None)[0]

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        chances, lived = self._solve(given, horizon, rate)
        left = chances[self.counted].sum(axis=0) * _FOREVER * self.unit
        return np.where(np.isinf(horizon) & (rate == 0) & (left > 1e-6 * lived), np.inf, lived)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """That of leaving the counted states, for a unit in the `start` at age 0."""
        chances = self.chances(NEW, times)
        flows = [
            np.where(chances[origin] > 0, move.hazard(times), 0) * chances[origin]
            for move, (origin, destination) in zip(self.moves, self.graph.moves, strict=True)
            if self.counted[origin] and not self.counted[destination]
        ]
        with np.errstate(invalid="ignore"):
            return sum(flows) / chances[self.counted].sum(axis=0)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        ages = given + self.unit * np.r_[1 / FAR[7::-1], np.exp(np.linspace(-0.75, 0.75, 7)), FAR]
        crossings = first_reaching(lambda at: self.between(given, at), levels, ages, self.between(given, ages), 1e-7)
        return np.where(levels == 0, given, np.where(np.isinf(levels), np.inf, crossings))

    def _solve(self, given: np.ndarray, times: np.ndarray, rate: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """The chances; and the time in the counted states, if that is wanted at some `rate` of discount.

        A stretch is split until it is exact in all draws and rows.
        """

        def measured(low: np.ndarray, high: np.ndarray) -> _Stretches:
            return self._stretches(low, high, given, rate)

        times = np.minimum(np.maximum(times, given), _FOREVER * self.unit)
        order = np.argsort(times, axis=2)
        edges = np.dstack([np.broadcast_to(given, times[..., :1].shape), np.take_along_axis(times, order, 2)])
        stretches = measured(edges[..., :-1], edges[..., 1:])
        marks = np.arange(1, times.shape[2] + 1)
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            chances = _carried(self._first, stretches.matrices)
            lived = None if rate is None else self._lived(stretches, chances)
            is_rough = self._is_rough(stretches, chances, lived)
            if not (rounds_left and is_rough.any() and len(is_rough) < len(marks) + _MOST_SPLITS):
                break
            pieces = 4 if chances[0].size <= _FEW_CELLS else 2
            marks += (pieces - 1) * is_rough.cumsum()[marks - 1]
            stretches = self._split(stretches, is_rough, pieces, measured)
        columns = marks[np.argsort(order, axis=2)]
        if lived is not None:
            lived = np.take_along_axis(lived, columns - 1, 2)
        return np.take_along_axis(chances, columns[None], 3), lived

    def _lived(self, stretches: _Stretches, chances: np.ndarray) -> np.ndarray:
        moving, absorbed = np.split(chances[..., :-1], [self.graph.transient])
        settled = absorbed[self.counted[len(moving) :]].sum(axis=0) * stretches.worth
        return ((stretches.lived * moving).sum(axis=0) + settled).cumsum(axis=2)

    def _is_rough(self, stretches: _Stretches, chances: np.ndarray, lived: np.ndarray | None) -> np.ndarray:
        before, alive = chances[: self.graph.transient, ..., :-1], chances[: self.graph.transient].sum(axis=0)
        # Far in the tail some moves are fast, and all digits of a chance that small would cost very many stretches.
        slack = np.sqrt(_TAIL / alive[..., :-1].clip(_NEGLIGIBLE, _TAIL)) if self.graph.transient > 1 else 1
        tolerance = _OF_DRAWS if self.graph.transient > 1 and len(alive) >= _MANY_DRAWS else _TOLERANCE
        kept, negligible = 0.2, _NEGLIGIBLE  # where a smaller share is kept, the rules may agree and be wrong
        if self.graph.transient == 1 and len(alive) > 2 and alive[..., 0].size >= _MANY_CURVES:
            tolerance, kept, negligible = _OF_DRAWS, _TAIL, _TAIL
        allowed = slack * (tolerance * chances[..., 1:] + _FLOOR * alive[..., :-1])
        is_rough = (np.abs((stretches.errors * before).sum(axis=1)) > allowed).any(axis=0)
        is_rough |= slack * alive[..., 1:] < kept * alive[..., :-1]
        is_rough &= alive[..., :-1] > negligible
        if lived is not None:
            least = _FLOOR * np.minimum(stretches.high - stretches.low, self.unit)
            is_rough |= np.abs((stretches.lived_errors * before).sum(axis=0)) > tolerance * lived + least
        return (is_rough & (stretches.high > stretches.low * (1 + TIE))).any(axis=(0, 1))

    def _split(
        self, stretches: _Stretches, which: np.ndarray, pieces: int, measured: Callable[..., _Stretches]
    ) -> _Stretches:
        low, high = stretches.low[..., which], stretches.high[..., which]
        edges = [low, high]
        while len(edges) <= pieces:
            middles = [self._middle(*ends) for ends in pairwise(edges)]
            edges = [low, *chain.from_iterable(zip(middles, edges[1:], strict=True))]
        parts = measured(np.dstack(edges[:-1]), np.dstack(edges[1:]))
        order = np.argsort(np.r_[np.flatnonzero(~which), np.tile(np.flatnonzero(which), pieces)], kind="stable")
        pairs = zip(stretches, parts, strict=True)
        return _Stretches(*(np.concatenate([old[..., ~which], new], axis=-1)[..., order] for old, new in pairs))

    def _middle(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.where(low > 0, np.sqrt(low) * np.sqrt(high), np.minimum(high / 8, self.unit)).clip(low, high)

    def _stretches(self, low: np.ndarray, high: np.ndarray, given: np.ndarray, rate: np.ndarray | None) -> _Stretches:
        edges = panel_edges(low, high, 4)
        reached = np.array([move.between(NEW, np.concatenate(edges, axis=2)) for move in self.moves])
        reached = np.moveaxis(reached.reshape(*reached.shape[:3], len(edges), -1), 3, 0).copy()
        with np.errstate(invalid="ignore"):
            cumulative = np.fmin(reached[1:] - reached[:-1], _LARGEST).clip(0)
        halvings = np.zeros(())
        if self.graph.transient > 1:
            cumulative = _slowed(self.graph, cumulative)
            # The same for all rules, whose errors then stay in order.
            halvings = _halvings(cumulative.sum(axis=0), _GENTLE)
        panels = np.concatenate([widened(cumulative, by) for by in ROMBERG]).swapaxes(0, 1).copy()
        steps, so_far = iter(np.moveaxis(_exponential(self.graph, panels, halvings), 2, 0)), {}
        for by in ROMBERG:
            products = accumulate(islice(steps, 4 // by), lambda earlier, later: _product(later, earlier))
            so_far[by] = [_identity(self.graph, 3), *products]
        matrices = _extrapolated({by: each[-1] for by, each in so_far.items()})
        if rate is None:
            return _Stretches(low, high, *matrices, low, low, low)
        worth, lived = present_value(edges - given, rate), {}
        for by, each in so_far.items():
            inside = np.array(np.broadcast_arrays(*(matrix[self.counted].sum(axis=0) for matrix in each)))
            lived[by] = np.trapezoid(inside, worth[::by, None], axis=0)
        return _Stretches(low, high, *matrices, *_extrapolated(lived), worth[-1] - worth[0])


def _slowed(graph: Graph, cumulative: np.ndarray) -> np.ndarray:
    """Among states that lead only to each other, the long run depends on the hazards' ratios, which a cap would lose.

    Panels and moves are the first axes.
    """
    is_closed = graph.is_transient & (graph.reaches <= graph.reaches.T).all(axis=1)
    origins, cumulative = [origin for origin, _ in graph.moves], cumulative.copy()
    for states in np.unique(graph.reaches[is_closed], axis=0):
        own = cumulative[:, states[origins]]
        cumulative[:, states[origins]] = own / np.maximum(own.sum(axis=0).min(axis=0) / _MIXED, 1)
    return cumulative


def _extrapolated(by_width: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Romberg's value, and the error of a lower order's. Where the first is negative, the finest rule's stands in."""
    best, rough = (sum(weight * by_width[by] for by, weight in rule.items()) for rule in (ROMBERG, LOWER_ORDER))
    return np.where(np.less(best, 0), by_width[1], best), np.subtract(best, rough)


@dataclass(frozen=True)
class StepStates(StateCurves):
    """Hazards that jump.

    Attributes:
        times: The ages at which any does.
        last: The last age observed.
        are_shares: Whether a jump is the share that moves, as in Aalen and Johansen's estimate. Otherwise a step is the
            matrix exponential of the jumps, which Cox's model needs, as its jumps can exceed 1.
    """

    times: np.ndarray
    last: np.ndarray
    are_shares: bool

    def chances(self, given: np.ndarray, times: np.ndarray) -> np.ndarray:
        columns = np.searchsorted(self.times * (1 - TIE), np.maximum(times, given), side="right")
        return np.take_along_axis(self._after_steps(given, columns.max()), columns[None], 3)

    def discounted_area(self, given: np.ndarray, horizon: np.ndarray, rate: np.ndarray) -> np.ndarray:
        count = int(np.searchsorted(self.times, horizon.max()))
        widths = np.diff(present_value(np.clip(np.r_[0, self.times[:count], np.inf], given, horizon) - given, rate))
        return (self._after_steps(given, count)[self.counted].sum(axis=0) * widths).sum(axis=2, keepdims=True)

    def inverse(self, given: np.ndarray, levels: np.ndarray) -> np.ndarray:
        left = self._after_steps(given, len(self.times))[self.counted].sum(axis=0)
        goals = np.exp(-levels * (1 - 1e-12))
        passed = np.dstack([(left > goals[..., [at]]).sum(axis=2) for at in range(goals.shape[2])])
        return np.maximum(np.r_[0, self.times, np.inf][passed], given)

    def steps(self) -> np.ndarray:
        return self.times

    def end(self) -> np.ndarray:
        return self.last

    def _after_steps(self, given: np.ndarray, count: int) -> np.ndarray:
        """The chances before the first step, and after each of so many."""
        ages = np.r_[0, self.times][None, None]
        shape = self.moves[0].between(NEW, NEW).shape[:2]
        pieces = [np.broadcast_to(self._first[..., None], (self.graph.size, *shape, 1))]
        for block in caps.blocks(count, 4 * self.graph.size**2 * shape[0] * shape[1]):
            before, at = ages[..., :-1][..., block], ages[..., 1:][..., block]
            jumps = np.array([move.between(before, at) for move in self.moves]) * lie_ahead(at, given)
            pieces.append(_carried(pieces[-1][..., -1], self._matrices(jumps))[..., 1:])
        return np.concatenate(pieces, axis=-1).clip(0)

    def _matrices(self, jumps: np.ndarray) -> np.ndarray:
        if not self.are_shares:
            return _exponential(self.graph, jumps, _halvings(jumps, 1 / 256))
        matrices = _identity(self.graph, 3) + np.zeros(jumps.shape[1:])
        for (origin, destination), jump in zip(self.graph.moves, jumps, strict=True):
            matrices[destination, origin] += jump
            matrices[origin, origin] -= jump
        return np.where(np.abs(matrices) < 1e-12, 0, matrices)  # or a state that all have left would keep round-off


@dataclass(frozen=True)
class OccupancyFamily(CurveFamily):
    """The curves of one state. Their "survival" is the occupancy, and their "mean" the time spent there.

    Limits are normal in the log of minus the log of a share: that in the state if it `is_start`, and else that outside.
    """

    is_start: bool = False

    def target(self, query: Query) -> Target:
        plain = super().target(query)
        if plain.family is not self or query.what not in ("survival", "mean"):
            return plain
        is_time = query.what == "mean"
        before = np.minimum(query.given[:, None], query.points) if is_time else 0.0
        span = present_value(query.points - before, query.discount) if is_time else np.ones(1)
        is_open = np.isinf(span)

        def values(estimates: np.ndarray) -> np.ndarray:
            return plain.values(estimates) - before

        @np.errstate(divide="ignore", invalid="ignore")
        def inner(estimates: np.ndarray) -> np.ndarray:
            asked = values(estimates)
            share = np.where(span > 0, asked / span, float(self.is_start)).clip(0, 1)
            scaled = -np.log(share) if self.is_start else -np.log1p(-share)
            return np.where(is_open, asked, np.where(scaled > 1e-13, scaled, 0))

        @np.errstate(invalid="ignore")
        def back(scaled: np.ndarray) -> np.ndarray:
            return np.where(is_open, scaled, span * (np.exp(-scaled) if self.is_start else -np.expm1(-scaled)))

        through: tuple[Target, Callable[[np.ndarray], np.ndarray]] = Target(inner, ages=plain.ages), back
        return replace(plain, values=values, through=through)
