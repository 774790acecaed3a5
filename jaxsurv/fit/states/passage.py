"""The log-probability of spans, with its derivatives by each move's cumulative hazard over each panel.

It is that of `Graph.across`, extrapolated. A pass backwards gives the gradient. A pass forwards, which carries the
chances' derivatives along, gives the Hessian: those by the inputs or by the parameters, whichever are fewer. The last
axis of every array runs over the spans.

The `inputs` have the axes (panels, moves, spans), leg after leg. For dated spans the hazards at the end come last.
"""

from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

import numpy as np

from jaxsurv.core.states.graph import LOWER_ORDER, ROMBERG, Graph, Turn, least_chance, mean_survival, widened
from jaxsurv.core.states.transitions import Spans, slices

_LEAST = least_chance(np.dtype(float))
_FEW_INPUTS = 1.5  # for each parameter


class _Leaving(NamedTuple):
    """A turn's cumulative `hazards`, the chance to `stay`, and the `mean` survival with its two derivatives."""

    hazards: np.ndarray
    stay: np.ndarray
    mean: np.ndarray
    slope: np.ndarray
    bend: np.ndarray

    @classmethod
    def in_panels(cls, hazards: np.ndarray) -> list["_Leaving"]:
        total = hazards.sum(axis=1)
        stay, mean, is_small, large = np.exp(-total), mean_survival(total), total < 1e-3, np.maximum(total, 1e-3)
        slope = np.where(is_small, total * (1 / 3 - total / 8) - 1 / 2, (stay - mean) / large)
        bend = np.where(is_small, 1 / 3 - total / 4, -(stay + 2 * slope) / large)
        return list(map(cls, hazards, stay, mean, slope, bend))


class _Step(NamedTuple):
    """A turn in one panel, with the chance of its state before it, and its moves that count with their destinations."""

    panel: int
    turn: Turn
    leaving: _Leaving
    present: np.ndarray
    arrivals: list[tuple[int, int]]


class Passage(NamedTuple):
    """The log-probabilities of the `spans` as `values`, and their `gradient`, which is shaped as the inputs."""

    spans: Spans
    passes: list["_Pass"]
    values: np.ndarray
    gradient: np.ndarray

    def hessian(self, weights: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """That of their weighted sum by some parameters, if the inputs were linear in those.

        The moves have so many parameters, side by side. The `jacobian` has each move's derivatives by its own, so it is
        shaped as the inputs with parameters in place of moves.
        """
        if self.gradient[..., 0].size <= _FEW_INPUTS * sizes.sum():
            half = self._through_inputs(weights, jacobian, sizes)
            return half + half.T
        scores = np.einsum("jpn,jpn->pn", jacobian, np.repeat(self.gradient, sizes, axis=1))
        pairs = zip(self.passes, _rules(self.spans, jacobian), strict=True)
        half = np.sum([each.by_parameters(weights, wide, sizes) for each, (_, wide) in pairs], axis=0)
        return half + half.T - (scores * weights) @ scores.T

    def _through_inputs(self, weights: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """With each span's Hessian by its inputs, whose cost grows as the square of the panels."""
        half = self.passes[0].by_inputs()
        for wide, narrow in pairwise(self.passes):
            half = narrow.by_inputs() + np.repeat(np.repeat(half, wide.halves, axis=0), wide.halves, axis=2)
        bends = self.gradient[:, :, None, None] * -self.gradient
        bends += half
        bends += half.transpose(2, 3, 0, 1, 4)
        bends *= weights
        places, total = slices(sizes.tolist()), np.zeros((sizes.sum(),) * 2)
        own = [np.ascontiguousarray(jacobian[:, at].swapaxes(0, 1)) for at in places]
        for a, b in combinations_with_replacement(range(len(own)), 2):
            bent = np.einsum("ijn,pjn->pin", bends[:, a, :, b], own[b])
            total[places[a], places[b]] = np.tensordot(own[a], bent, ((1, 2), (1, 2))) / (2 if a == b else 1)
        return total


def log_chances(graph: Graph, spans: Spans, inputs: np.ndarray) -> np.ndarray:
    return np.log(_chance([_Pass(graph, spans, *rule) for rule in _rules(spans, inputs)]))


def derivatives(graph: Graph, spans: Spans, inputs: np.ndarray) -> Passage:
    passes = [_Pass(graph, spans, *rule) for rule in _rules(spans, inputs)]
    chance = _chance(passes)
    gradient = passes[0].gradient(chance)
    for wide, narrow in pairwise(passes):  # a wide panel's derivatives are those by each of its halves
        gradient = narrow.gradient(chance) + np.repeat(gradient, wide.halves, axis=0)
    return Passage(spans, passes, np.log(chance), gradient)


def _chance(passes: list["_Pass"]) -> np.ndarray:
    """The chances themselves are extrapolated, so that they add up to 1 even where the panels are far too wide."""
    return np.sum([each.weight * each.chance for each in passes], axis=0).clip(0) + _LEAST


def _rules(spans: Spans, inputs: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """From the widest panels on, each rule's weight and its inputs."""
    count = len(inputs) - spans.is_dated
    if not count:
        return [(1.0, inputs)]
    rule = ROMBERG if spans.panels > 2 else LOWER_ORDER
    return [(rule[by], np.concatenate([widened(inputs[:count], by), inputs[count:]])) for by in reversed(rule)]


class _Pass:
    """One rule, on its own panels."""

    def __init__(self, graph: Graph, spans: Spans, weight: float, inputs: np.ndarray) -> None:
        self.graph, self.spans, self.weight, self.inputs = graph, spans, weight, inputs
        self.panels = len(inputs) - spans.is_dated
        self.halves = [2] * self.panels + [1] * spans.is_dated  # what each input is in the next narrower rule
        last_leg = self.panels - self.panels // len(spans.rows)  # before it, the unit was seen not to be absorbed
        turns = {turn.state: turn for turn in graph.turns}
        leavings = {
            at: _Leaving.in_panels(turn.share * inputs[: self.panels, turn.moves]) for at, turn in turns.items()
        }
        arrivals = {at: list(graph.arrivals(turn, is_unseen=True)) for at, turn in turns.items()}
        self.steps: list[_Step] = []
        chances = list((spans.origin == np.arange(graph.size)[:, None]).astype(float))
        for panel, turn in product(range(self.panels), graph.turns):
            leaving, present = leavings[turn.state][panel], chances[turn.state]
            counted = [(at, to) for at, to in arrivals[turn.state] if panel >= last_leg or to in turns]
            exposed = present * leaving.mean
            for number, state in counted:
                chances[state] = chances[state] + exposed * leaving.hazards[number]
            chances[turn.state] = present * leaving.stay
            self.steps.append(_Step(panel, turn, leaving, present, counted))
        self.chances, self.ends = np.array(chances), spans.ends.astype(float)
        if spans.is_dated:
            self.ends = np.zeros_like(self.ends)
            for move, (origin, destination) in enumerate(graph.moves):
                self.ends[origin] += inputs[-1, move] * spans.ends[destination]
        self.chance = (self.chances * self.ends).sum(axis=0)

    def gradient(self, whole: np.ndarray) -> np.ndarray:
        """That of the weighted chance over the `whole`. It keeps what the Hessian needs."""
        gradient, scale = np.zeros(self.inputs.shape), self.weight / whole
        worth = list(self.ends * scale)  # of being in each state
        found = []
        for panel, (state, moves, share), (hazards, stay, mean, slope, bend), present, arrivals in reversed(self.steps):
            ahead = np.zeros(hazards.shape)
            for number, destination in arrivals:
                ahead[number] = worth[destination]
            by_leaving, by_staying = (hazards * ahead).sum(axis=0), stay * worth[state]
            slopes = share * (mean * ahead + (slope * by_leaving - by_staying))
            gradient[panel, moves] += present * slopes
            found.append((slopes, share**2 * present * (slope * ahead + (by_staying + bend * by_leaving) / 2)))
            worth[state] = by_staying + mean * by_leaving
        origins, destinations = np.transpose(self.graph.moves)
        self.found, self.last_worth = found[::-1], self.spans.ends[destinations] * scale
        if self.spans.is_dated:
            gradient[-1] = self.chances[origins] * self.last_worth
        return gradient

    def by_inputs(self) -> np.ndarray:
        """What makes, with its own transpose, each span's Hessian of that which `gradient` was of."""
        graph, shape = self.graph, self.inputs.shape
        half = np.zeros((*shape[:2], *shape))
        tangents = np.zeros((graph.size, *shape))  # the derivatives of each transient state's chance
        for step, (slopes, bends) in zip(self.steps, self.found, strict=True):
            panel, (state, moves, share), (hazards, stay, mean, slope, _), present, arrivals = step
            so_far, present = tangents[state, : panel + 1], share * present
            half[: panel + 1, :, panel, moves] += so_far[:, :, None] * slopes
            half[panel, moves, panel, moves] += bends
            for number, destination in arrivals:
                if graph.is_transient[destination]:
                    tangents[destination, : panel + 1] += so_far * (hazards[number] * mean)
                    tangents[destination, panel, moves] += present * hazards[number] * slope
                    tangents[destination, panel, moves.start + number] += present * mean
            so_far *= stay
            so_far[panel, moves] -= present * stay
        if self.spans.is_dated:
            half[:, :, -1] += np.moveaxis(tangents[[origin for origin, _ in graph.moves]], 0, 2) * self.last_worth
        return half

    def by_parameters(self, weights: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The same for their weighted sum, and by the parameters."""
        graph, edges, owners = self.graph, np.r_[0, sizes.cumsum()], np.repeat(np.arange(len(sizes)), sizes)
        half = np.zeros((len(owners),) * 2)
        tangents = np.zeros((graph.transient, *jacobian.shape[1:]))  # the derivatives of each state's chance
        for step, (slopes, bends) in zip(self.steps, self.found, strict=True):
            panel, (state, moves, share), (hazards, stay, mean, slope, _), present, arrivals = step
            at = slice(edges[moves.start], edges[moves.stop])
            so_far, present, own, whose = (
                tangents[state],
                share * present,
                jacobian[panel, at],
                owners[at] - moves.start,
            )
            half[:, at] += so_far @ (own * (weights * slopes)[whose]).T
            half[at, at] += own @ (own * (weights * bends)[whose]).T
            for number, destination in arrivals:
                if graph.is_transient[destination]:
                    its = slice(*edges[moves.start + number :][:2])
                    tangents[destination] += so_far * (hazards[number] * mean)
                    tangents[destination, at] += own * (present * hazards[number] * slope)
                    tangents[destination, its] += jacobian[panel, its] * (present * mean)
            so_far *= stay
            so_far[at] -= own * (present * stay)
        for move, (origin, _) in enumerate(graph.moves if self.spans.is_dated else ()):
            its = slice(edges[move], edges[move + 1])
            half[:, its] += tangents[origin] @ (jacobian[-1, its] * (weights * self.last_worth[move])).T
        return half
