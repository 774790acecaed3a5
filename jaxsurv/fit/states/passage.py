"""The log-probability of spans, with its derivatives by each move's cumulative hazard over each panel.

It is that of `Graph.across`, extrapolated. A pass backwards gives the gradient. A pass forwards, which carries the
derivatives of the chances along, gives the Hessian. The last axis of every array runs over the spans.

The `inputs` have the axes (panels, moves, spans), leg after leg. For dated spans the hazards at the end come last.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from jaxsurv.core.states.graph import LOWER_ORDER, ROMBERG, Graph, Turn, least_chance, mean_survival, widened
from jaxsurv.core.states.transitions import Spans

_LEAST = least_chance(np.dtype(float))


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


def log_chances(graph: Graph, spans: Spans, inputs: np.ndarray) -> np.ndarray:
    return np.log(_chance([_Pass(graph, spans, *rule) for rule in _rules(spans, inputs)]))


def derivatives(graph: Graph, spans: Spans, inputs: np.ndarray, has_hessian: bool) -> tuple[np.ndarray, ...]:
    """The value; the gradient, shaped as the inputs; and if asked for, the Hessian, with their first two axes twice."""
    passes = [_Pass(graph, spans, *rule) for rule in _rules(spans, inputs)]
    chance = _chance(passes)
    gradient, half = passes[0].derivatives(chance, has_hessian)
    for wide, narrow in pairwise(passes):  # a wide panel's derivatives are those by each of its halves
        counts = [2] * wide.panels + [1] * spans.is_dated
        slopes, bends = narrow.derivatives(chance, has_hessian)
        gradient = slopes + np.repeat(gradient, counts, axis=0)
        if has_hessian:
            half = np.add(bends, np.repeat(np.repeat(half, counts, axis=0), counts, axis=2), out=bends)
    if not has_hessian:
        return np.log(chance), gradient
    hessian = gradient[:, :, None, None] * -gradient
    hessian += half
    hessian += half.transpose(2, 3, 0, 1, 4)
    return np.log(chance), gradient, hessian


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

    def derivatives(self, whole: np.ndarray, has_hessian: bool) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the weighted chance over the `whole`, and what makes its Hessian with its own transpose."""
        graph, shape = self.graph, self.inputs.shape
        gradient, scale = np.zeros(shape), self.weight / whole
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
        origins, destinations = np.transpose(graph.moves)
        if self.spans.is_dated:
            gradient[-1] = self.chances[origins] * self.spans.ends[destinations] * scale
        if not has_hessian:
            return gradient, np.zeros(0)

        half = np.zeros((*shape[:2], *shape))
        tangents = np.zeros((graph.size, *shape))  # the derivatives of each transient state's chance
        for step, (slopes, bends) in zip(self.steps, reversed(found), strict=True):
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
            half[:, :, -1] += np.moveaxis(tangents[origins], 0, 2) * (self.spans.ends[destinations] * scale)
        return gradient, half
