"""How many panels the quadrature needs in each span."""

from typing import NamedTuple

import numpy as np

from jaxsurv import caps
from jaxsurv.core import Rows
from jaxsurv.core.likelihood import take
from jaxsurv.core.states.graph import panel_edges, widened
from jaxsurv.core.states.transitions import Spans, Transitions
from jaxsurv.curves.smooth import NEW, ModelCurves
from jaxsurv.fit.states import passage
from jaxsurv.runtime.compiling import on_host

DRIFT = 0.05  # the most that the quadrature may move an estimate, in standard errors
_SPAN_ERROR, _TOTAL_ERROR = 5e-5, 0.01  # in the log-likelihood
_FEWEST, _MOST = 2, 64
_PROBED = 4096  # spans that stand for all with as many panels


class Panels(NamedTuple):
    """They are doubled until a span's log-likelihood hardly changes, which bounds the change of any estimate.

    Attributes:
        spans: In sets that need the same number, each with that.
        for_all: A number that would serve all spans together, as compiled code needs.
        drift: A bound on what doubling them once more would add to an estimate, in standard errors.
    """

    spans: list[Spans]
    for_all: int
    drift: float

    def by_row(self, rows: int) -> np.ndarray:
        """The number of each span at its last row."""
        panels = np.zeros(rows, int)
        for each in self.spans:
            panels[each.rows[-1]] = each.panels
        return panels


def needed_panels(model: Transitions, params: np.ndarray, rows: Rows, least: np.ndarray | None = None) -> Panels:
    """`least` has those in use, as `by_row` gives them. No span gets fewer."""
    with on_host():
        spans = model.spans(rows)
    counts = rows.weights if rows.counts is None else rows.counts
    done = [each for each in spans if not (each.stop > each.start).any()]
    waiting = [each for each in spans if (each.stop > each.start).any()]
    panels, for_all, squares = _FEWEST, 4, 0.0
    while waiting:
        left, errors = [], np.zeros(2)
        for each in waiting:
            change, last = _changes(model, params, rows, each._replace(panels=panels), 2), each.rows[-1]
            errors += counts[last] @ change**2, counts[last] @ change
            is_rough = (np.abs(change) > _SPAN_ERROR) | (least is not None and least[last] > panels)
            is_rough &= panels < _MOST
            squares += counts[last] @ (change * ~is_rough) ** 2
            done.append(each.take(~is_rough)._replace(panels=panels))
            if is_rough.any():
                left.append(each.take(is_rough))
        if errors[0] > DRIFT**2 or abs(errors[1]) > max(_TOTAL_ERROR, _SPAN_ERROR * counts.sum() / 5):
            for_all = max(for_all, 2 * panels)
        waiting, panels = left, 2 * panels
    return Panels([each for each in done if len(each.origin)], for_all, squares**0.5)


def are_stale(model: Transitions, params: np.ndarray, rows: Rows, spans: list[Spans]) -> bool:
    """Whether panels that were chosen for other parameters are clearly too few."""
    squares, count = 0.0, 0
    for each in filter(lambda each: 0 < each.panels < _MOST, spans):
        squares += len(each.origin) * np.mean(_changes(model, params, rows, _probed(each), 2) ** 2)
        count += len(each.origin)
    return bool(squares > _SPAN_ERROR**2 * count)


def correction(model: Transitions, params: np.ndarray, rows: Rows, spans: list[Spans]) -> float:
    """What far more panels add to the log-likelihood. Errors that move no estimate still add up over the spans."""
    total = 0.0
    for each in filter(lambda each: each.panels, spans):
        some = _probed(each)
        change = np.average(_changes(model, params, rows, some, 4), weights=rows.weights[some.rows[-1]])
        total += change * rows.weights[each.rows[-1]].sum()
    return float(total)


def _probed(spans: Spans) -> Spans:
    return spans.take(slice(None, None, 1 + len(spans.origin) // _PROBED))


def _changes(model: Transitions, params: np.ndarray, rows: Rows, spans: Spans, factor: int) -> np.ndarray:
    """What so many times its panels add to the log-likelihood of each span."""
    panels = factor * spans.panels
    moves = list(zip(model.split(params), model.split_inputs(rows.inputs), model.units, strict=True))
    values = []
    for block in caps.blocks(len(spans.origin), len(spans.rows) * panels * len(moves), 1 << 17):
        some, inputs = spans.take(block), []
        for leg, start, stop in zip(some.rows, some.start, some.stop, strict=True):
            curves = [ModelCurves(one, np.asarray(at)[None], take(x, leg), float(unit)) for (one, at), x, unit in moves]
            edges = np.asarray(panel_edges(start, stop, panels)).T[None]
            inputs.append(np.stack([np.diff(move.between(NEW, edges))[0].T.clip(0) for move in curves], axis=1))
        fine = np.concatenate(inputs)
        ends = [np.stack([move.hazard(edges[..., -1:])[0].T for move in curves], axis=1)] if some.is_dated else []
        with np.errstate(all="ignore"):
            exact = passage.log_chances(model.graph, some._replace(panels=panels), np.concatenate([fine, *ends]))
            rough = passage.log_chances(model.graph, some, np.concatenate([widened(fine, factor), *ends]))
            values.append(np.nan_to_num(exact - rough))
    return np.concatenate(values)
