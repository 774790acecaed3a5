"""The likelihood of several transitions on the host: the kernels' own derivatives, chained through the spans."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import block_diag

from jaxsurv.core import Derivatives, Lifetime, Model, Rows, Solution
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import take
from jaxsurv.core.newton import zero_derivatives
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.states.graph import panel_edges
from jaxsurv.core.states.transitions import Spans, Transitions, slices
from jaxsurv.fit.problem import Problem, Solver
from jaxsurv.fit.states import passage
from jaxsurv.fit.states.legs import Hazards, Leg, prepare_leg
from jaxsurv.runtime.compiling import on_host
from jaxsurv.tables.merging import distinct_rows

_CHUNK_CELLS = 1 << 19  # of the derivatives that a chunk's spans carry
_STRAINED = 0.6  # the share of such a limit from which a good step calls for new panels
_EASY, _GROWTH = 2.0, 4.0  # a cumulative hazard over a panel may be the first, or so many times what it was
_KEPT_CELLS = 1 << 25  # beyond these the legs are not kept, but prepared chunk by chunk


class _Piece(NamedTuple):
    """One move along one leg. It has these of the inputs' `panels`."""

    move: int
    stratum: int
    panels: slice
    leg: Leg


class SharedRows:
    """The part of the likelihood that does not split by transition.

    The spans' panels suit the first parameters that are tried. Under far higher hazards the quadrature could promise
    a likelihood without bound, so there it gives none, and the solver takes a shorter step.
    """

    def __init__(self, model: Transitions, rows: Rows, spans: list[Spans]) -> None:
        self.model, self.weights = model, rows.weights
        self.regressions = cast(tuple[Regression, ...], model.models)
        self.inputs = model.split_inputs(rows.inputs)
        self.chunks = [chunk for each in spans for chunk in self._chunks(each, rows)]
        cells = sum(each.rows.size * (each.panels + 1) for each in spans) * (sum(model.sizes) + 4 * len(model.sizes))
        self.limits: list[np.ndarray] = []  # for each chunk, the greatest `_stiffness` that it allows
        self.strain = 0.0  # the greatest share of those at the last parameters
        self._kept = [self._pieces(chunk) for chunk in self.chunks] if cells <= _KEPT_CELLS else None

    def _chunks(self, spans: Spans, rows: Rows) -> Iterator[Spans]:
        """In a chunk, each leg of each move has one stratum."""
        inputs = (len(spans.rows) * spans.panels + 1) * len(self.regressions)
        cells = inputs * min(inputs, sum(self.model.sizes))
        size = int(np.clip(_CHUNK_CELLS // cells, 16, 2048))
        kinds = np.zeros(len(spans.origin), int)
        if rows.stratum is not None:
            kinds = distinct_rows([column for leg in spans.rows for column in rows.stratum[leg].T])[1]
        for kind in range(kinds.max() + 1):
            members = np.flatnonzero(kinds == kind)
            yield from map(spans.take, np.array_split(members, -(-len(members) // size)))

    def _pieces(self, spans: Spans) -> list[_Piece]:
        pieces, panels = [], spans.panels
        for leg, rows in enumerate(spans.rows):
            edges = panel_edges(spans.start[leg], spans.stop[leg], panels) if panels else spans.stop[leg][None]
            is_dated = spans.is_dated and leg == len(spans.rows) - 1
            at = slice(leg * panels, (leg + 1) * panels + is_dated)
            for move, (model, unit) in enumerate(zip(self.regressions, self.model.units, strict=True)):
                inputs = take(self.inputs[move], rows)
                stratum = 0 if inputs.stratum is None else int(inputs.stratum[0])
                pieces.append(_Piece(move, stratum, at, prepare_leg(model, inputs, edges, is_dated, unit)))
        return pieces

    def _evaluated(self, params: Array) -> Iterator[tuple[Spans, list[_Piece], list[Hazards], np.ndarray]]:
        """Each chunk with its pieces, their hazards, and those as the inputs of `passage`."""
        levels, parts = self._levels(params), [params[at] for at in self.model.places]
        for number, spans in enumerate(self.chunks):
            pieces = self._pieces(spans) if self._kept is None else self._kept[number]
            hazards = [piece.leg(np.asarray(parts[piece.move]), levels[piece.move][piece.stratum]) for piece in pieces]
            inputs = np.empty((pieces[-1].panels.stop, len(parts), len(spans.origin)))
            for piece, each in zip(pieces, hazards, strict=True):
                inputs[piece.panels, piece.move] = each.values
            yield spans, pieces, hazards, inputs

    def _levels(self, params: Array) -> list[list]:
        pairs = zip(self.regressions, self.model.places, strict=True)
        return [[model.levels(params[at], each) for each in range(model.layout.strata)] for model, at in pairs]

    def _lifts(self, params: Array) -> list[list[np.ndarray]]:
        """For each move and stratum, the derivatives of the coefficients and the levels by the move's parameters."""
        lifts = []
        for model, levels in zip(self.regressions, self._levels(params), strict=True):
            same = np.eye(model.layout.coefficients.stop)
            lifts.append(
                [block_diag(same, model.jacobian(each, at)) if each else same for at, each in enumerate(levels)]
            )
        return lifts

    def scores(self, params: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The row of each span's last leg, and the gradient of its log-likelihood."""
        lifts, places = self._lifts(params), self.model.places
        for spans, pieces, hazards, inputs in self._evaluated(params):
            gradient = passage.derivatives(self.model.graph, spans, inputs).gradient
            scores = np.zeros((len(spans.origin), len(params)))
            for piece, each in zip(pieces, hazards, strict=True):
                by_levels = np.einsum("pjn,jn->np", each.jacobian(), gradient[piece.panels, piece.move])
                scores[:, places[piece.move]] += by_levels @ lifts[piece.move][piece.stratum]
            yield np.asarray(spans.rows[-1]), scores

    def derivatives(self, params: Array) -> Derivatives:
        value = 0.0
        own: dict[tuple[int, int], Derivatives] = {}  # by move and stratum
        lifts, places, hessian = self._lifts(params), self.model.places, np.zeros((len(params),) * 2)
        for chunk, (spans, pieces, hazards, inputs) in enumerate(self._evaluated(params)):
            stiffness = _stiffness(spans, inputs)
            if chunk == len(self.limits):
                self.limits.append(np.maximum(_GROWTH * stiffness, _EASY))
            self.strain = np.max(stiffness / self.limits[chunk], initial=self.strain if chunk else 0)
            if not self.strain <= 1:
                return zero_derivatives(params).times(np.nan)
            weights = np.asarray(self.weights[spans.rows[-1]])
            found = passage.derivatives(self.model.graph, spans, inputs)
            value += float(weights @ found.values)
            slopes, keys = found.gradient * weights, sorted({piece[:2] for piece in pieces})
            widths = [len(lifts[move][stratum]) for move, stratum in keys]
            rows = dict(zip(keys, slices(widths), strict=True))
            whole, lift = np.zeros((len(inputs), sum(widths), len(weights))), np.zeros((sum(widths), len(params)))
            for piece, each in zip(pieces, hazards, strict=True):
                key, slope, jacobian = piece[:2], slopes[piece.panels, piece.move], each.jacobian()
                gradient = jacobian.reshape(len(jacobian), -1) @ slope.ravel()
                more = Derivatives(np.zeros(()), gradient, each.curvature(slope, jacobian))
                own[key] = own[key].plus(1, more) if key in own else more
                whole[piece.panels, rows[key]] = jacobian.swapaxes(0, 1)
                lift[rows[key], places[piece.move]] = lifts[piece.move][piece.stratum]
            sizes = np.bincount([move for move, _ in keys], widths).astype(int)
            hessian += lift.T @ found.hessian(weights, whole, sizes) @ lift

        levels = self._levels(params)
        total = zero_derivatives(params)._replace(value=np.array(value), hessian=hessian)
        for (move, stratum), part in own.items():
            part = self.regressions[move].to_params(part, levels[move][stratum], stratum)
            total = total.plus(1, part.placed(places[move], len(params)))
        return total


def _stiffness(spans: Spans, inputs: np.ndarray) -> np.ndarray:
    """The greatest cumulative hazard over a panel. Before a span without length, any hazard will do."""
    within = inputs[: len(inputs) - spans.is_dated].max(axis=(0, 1), initial=0)
    if not (spans.is_dated and spans.panels):
        return within
    return np.maximum(within, inputs[-1].max(axis=0) * (spans.stop[-1] - spans.start[-1]) / spans.panels)


@dataclass(frozen=True)
class WithDerivatives(Model):
    """A model whose log-likelihood is given: its data are the function from parameters to `Derivatives`."""

    model: Model

    def derivatives(self, params: Array, data: object) -> Derivatives:
        assert callable(data)
        return data(params)

    def roughness(self, params: Array) -> Array | Derivatives:
        return self.model.roughness(params)

    def prior(self, params: Array) -> Derivatives | None:
        return self.model.prior(params)

    def lower_bounds(self, params: Array) -> Array | None:
        return self.model.lower_bounds(params)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.model.lifetime(params, x)

    def start(self, rows: Rows) -> Array:
        return self.model.start(rows)


class GivenSolver(Solver):
    """One whose `placed` is the function from parameters to the derivatives of the log-likelihood."""

    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        return super().solve(WithDerivatives(model), penalty, start)

    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        return super().path(WithDerivatives(model), penalties, start)

    def objective(self, model: Model, params: Array) -> Derivatives:
        return super().objective(WithDerivatives(model), params)


class Outgrown(Exception):
    """The solver has reached `params`, at which the hazards are too high for the panels."""

    def __init__(self, params: Array) -> None:
        self.params = np.asarray(params)


def has_regressions(model: Transitions) -> bool:
    """Whether the host can run all its models."""
    return all(isinstance(each, Regression) for each in model.models)


class JointSolver(GivenSolver):
    """For transitions whose models are regressions. Their penalties may change between calls."""

    @on_host()
    def __init__(
        self, problem: Problem, model: Transitions, rows: Rows, spans: list[Spans], may_stop: bool = False
    ) -> None:
        """If it `may_stop`, it raises `Outgrown` in place of creeping up to the limits of the panels."""
        self.may_stop, self.best = may_stop, -np.inf
        self.problem, self.model, self.rows = problem, model, rows
        self.data, self.shared = model.prepare_apart(rows), SharedRows(model, rows, spans)
        self.last: tuple[Array, Derivatives] | None = None

    @property
    def placed(self) -> object:
        return self._derivatives

    def _derivatives(self, params: Array) -> Derivatives:
        if self.last is None or not np.array_equal(self.last[0], params):
            total = self.model.derivatives_apart(params, self.data).plus(1, self.shared.derivatives(params))
            self.last, self.best = (params, total), float(np.fmax(self.best, total.value))
            if self.may_stop and self.shared.strain > _STRAINED and total.value > self.best - self.problem.unit_weight:
                raise Outgrown(params)
        return self.last[1]

    def scores(self, model: Model, params: np.ndarray) -> Iterator[tuple[slice | np.ndarray, np.ndarray]]:
        weights = np.asarray(self.rows.weights)
        scores = np.zeros((len(weights), len(params)))
        with on_host():
            for regression, at, data in zip(self.shared.regressions, self.model.places, self.data.apart, strict=True):
                if data is not None:
                    scores[:, at] = regression.row_scores(params[at], data, weights)
            for rows, more in self.shared.scores(params):
                scores[rows] += more
        yield slice(None), scores
