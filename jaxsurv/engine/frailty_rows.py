"""The likelihood with each group's effect integrated out, by adaptive Gauss-Hermite quadrature."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsurv.core import Derivatives, Lifetime, Model, Rows, Status
from jaxsurv.core.regression.frailty import HERMITE, adapted_nodes
from jaxsurv.core.regression.kernel_regression import Design, Regression, add_up
from jaxsurv.core.rows import Inputs, take
from jaxsurv.engine.problem import Problem, Solver
from jaxsurv.runtime.compiling import on_host

_BATCH = 2048  # rows, in whole groups
_DEGREE = 7  # of the polynomials in the effect by which a group's scores vary
_MOST_ADAPTATIONS = 30


@dataclass(frozen=True)
class Integrated(Model):
    """A regression whose rows are a `FrailtySolver`, which integrates the groups' effects out of its likelihood."""

    inner: Any

    def derivatives(self, params: Any, data: "FrailtySolver") -> Derivatives:
        return data.derivatives(self.inner, params)

    def roughness(self, params: Any) -> Any:
        return self.inner.roughness(params)

    def prior(self, params: Any) -> Derivatives | None:
        return self.inner.prior(params)

    def lower_bounds(self, params: Any) -> Any:
        return self.inner.lower_bounds(params)

    def lifetime(self, params: Any, x: Any) -> Lifetime:
        return self.inner.lifetime(params, x)

    def lifetime_of(self, params: Any, inputs: Inputs) -> Lifetime:
        return self.inner.lifetime_of(params, inputs)

    def start(self, rows: Rows) -> Any:
        return self.inner.start(rows)


class FrailtySolver(Solver):
    """A solver at a given standard deviation `sd` of the groups' effects. Each group counts `multiples` times."""

    sd: float

    def __init__(self, problem: Problem, model: Any) -> None:
        self.group = problem.sample.covariates.group(problem.sample.x)
        assert problem.sample.covariates.groups
        self.groups, self.sd = len(problem.sample.covariates.groups.labels), 0.5
        self.multiples = np.ones(self.groups)
        super().__init__(problem, model)
        self.data = self

    def solve(self, model: Any, penalty: float = 0.0, start: np.ndarray | None = None) -> Any:
        solution = super().solve(Integrated(model), penalty, start)
        if solution.status == Status.STALLED:  # the last value may be that of other nodes
            solution = super().solve(Integrated(model), penalty, solution.params)
        return solution

    def path(self, model: Any, penalties: Any, start: np.ndarray | None = None) -> Any:
        return super().path(Integrated(model), penalties, start)

    def move_to(self, sd: float) -> None:
        self.sd = sd

    def derivatives(self, model: Any, params: np.ndarray) -> Derivatives:
        raise NotImplementedError

    def posterior(self, model: Any, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the variance of each effect, and the mean's derivatives by the parameters.

        Further columns of those are by standard normal errors that several groups share.
        """
        raise NotImplementedError


class _Batch(NamedTuple):
    """Some whole groups, their rows, the position of each row's group among them, and the rows prepared."""

    groups: np.ndarray
    rows: np.ndarray
    member: np.ndarray
    design: Design


class _Piece(NamedTuple):
    """One block of a batch at the nodes."""

    stratum: int
    block: Any
    member: np.ndarray
    rows: Any

    def by_group(self, values: np.ndarray, groups: int) -> np.ndarray:
        """Sums along the last axis, on which a group's rows are neighbours."""
        starts = np.flatnonzero(np.diff(self.member, prepend=-1))
        sums = values if len(starts) == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)
        if len(starts) == groups:
            return sums
        whole = np.zeros((*values.shape[:-1], groups))
        whole[..., self.member[starts]] = sums
        return whole


class QuadratureSolver(FrailtySolver):
    """The nodes stay put until a group's posterior leaves them, so the last steps see one smooth function."""

    def _prepare(self, model: Regression) -> None:
        self.centre, self.width = np.zeros(self.groups), np.ones(self.groups)
        stratum = np.zeros(self.groups)
        stratum[self.group] = self.rows.strata
        order = np.lexsort([self.group, stratum[self.group]])
        is_first = np.diff(self.group[order], prepend=-1) != 0
        starts = np.flatnonzero(is_first)
        cuts = starts[np.flatnonzero(np.diff(starts // _BATCH)) + 1]
        self.batches = [
            _Batch(self.group[rows[first]], rows, np.cumsum(first) - 1, model.prepare(take(self.rows, rows)))
            for rows, first in zip(np.split(order, cuts), np.split(is_first, cuts), strict=True)
        ]

    def move_to(self, sd: float) -> None:
        """The nodes go where a normal likelihood for each effect would put them."""
        information = np.maximum(self.width**-2 - 1, 0) * (sd / self.sd) ** 2
        self.centre = np.clip(self.centre / self.width**2 * (sd / self.sd) / (1 + information), -8, 8)
        self.width, self.sd = 1 / np.sqrt(1 + information), sd

    def _integrate(self, model: Regression, params: Any, levels: list[Any], batch: _Batch) -> tuple[Any, ...]:
        """The pieces, the nodes, their posterior weights, and each group's log-likelihood."""
        groups = batch.groups
        centre, width = self.centre[groups], self.width[groups]
        for _ in range(_MOST_ADAPTATIONS):
            (nodes, logs), pieces = adapted_nodes(centre, width), []
            for stratum, blocks in enumerate(batch.design.strata):
                for block in (prepared.rows for prepared in blocks):
                    member = batch.member[block.source]
                    rows = model.row_derivatives(params, levels[stratum], block, self.sd * nodes[:, member])
                    pieces.append(_Piece(stratum, block, member, rows))
                    logs = logs + pieces[-1].by_group(block.weights * rows.value, len(groups))
            top = logs.max(axis=0)
            weights = np.exp(logs - top)
            total = weights.sum(axis=0)
            weights /= total
            off = HERMITE @ weights
            spread = np.sqrt(np.maximum(HERMITE**2 @ weights - off**2, 0))
            if not np.isfinite(top).all():  # a trial step that the solver will reject
                break
            if (np.abs(off) + 2 * np.abs(spread - 1) < 0.6).all():
                self.centre[groups], self.width[groups] = centre, width
                break
            # A posterior that piles up on an outer node is further out, and may be of any width.
            centre, width = centre + off * width, width * np.where(np.abs(off) > 4.5, 1.5, np.maximum(spread, 0.3))
        return pieces, nodes, weights, top + np.log(total)

    def _score_variation(
        self, model: Regression, levels: list[Any], pieces: list[_Piece], contrasts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Contrasts of each group's score over its nodes, shape (contrasts, levels, groups); and their Jacobian."""
        split, strata = model.layout.coefficients.stop, sorted({piece.stratum for piece in pieces})
        jacobians = [model.jacobian(levels[at], at) for at in strata if levels[at] is not None]
        size = len(jacobians[0]) if jacobians else 0
        scores = np.zeros((len(contrasts), split + size * len(strata), contrasts.shape[2]))
        for piece in pieces:
            start, designs = split + size * strata.index(piece.stratum), model.designs(piece.block)
            for total, contrast in zip(scores, contrasts, strict=True):
                own = piece.rows.scores(designs, piece.block.weights * contrast[:, piece.member])
                own = piece.by_group(own, contrasts.shape[2])
                total[:split] += own[:split]
                total[start : start + size] += own[split:]
        return scores, block_diag(np.eye(split), *([np.vstack(jacobians)] if jacobians else []))

    def _levels(self, model: Regression, params: Any) -> list[Any]:
        return [model.levels(params, stratum) for stratum in range(model.layout.strata)]

    def derivatives(self, model: Regression, params: np.ndarray) -> Derivatives:
        """The Hessian is the posterior mean of that given the effects, plus the posterior variance of the score."""
        levels, value, variance = self._levels(model, params), 0.0, np.zeros((len(params),) * 2)
        totals: list[list[Derivatives]] = [[] for _ in levels]
        for batch in self.batches:
            pieces, nodes, weights, logs = self._integrate(model, params, levels, batch)
            multiples = self.multiples[batch.groups]
            value += multiples @ logs
            if not np.isfinite(value):
                return Derivatives(np.float64(np.nan), params, variance)
            for stratum, block, member, rows in pieces:
                own = block.weights * (multiples * weights)[:, member]
                totals[stratum].append(model.total(rows, levels[stratum], block, own))
            scores, jacobian = self._score_variation(
                model, levels, pieces, _contrasts(nodes, weights) * np.sqrt(multiples)
            )
            variance += jacobian.T @ sum(each @ each.T for each in scores) @ jacobian
        _, gradient, hessian = add_up(
            [model.to_params(add_up(own), levels[at], at) for at, own in enumerate(totals) if own]
        )
        return Derivatives(value, gradient, hessian + variance)

    @on_host()
    def posterior(self, model: Regression, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        levels, (mean, variance) = self._levels(model, params), np.zeros((2, self.groups))
        slopes = np.zeros((self.groups, len(params)))
        for batch in self.batches:
            pieces, nodes, weights, _ = self._integrate(model, params, levels, batch)
            mean[batch.groups] = self.sd * (weights * nodes).sum(axis=0)
            deviations = self.sd * nodes - mean[batch.groups]
            variance[batch.groups] = (weights * deviations**2).sum(axis=0)
            scores, jacobian = self._score_variation(model, levels, pieces, (weights * deviations)[None])
            slopes[batch.groups] = scores[0].T @ jacobian
        return mean, variance, slopes

    def scores(self, model: Any, params: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Each row's posterior mean score. Those of a group add up to its own."""
        for batch in self.batches:
            with on_host():
                _, nodes, weights, _ = self._integrate(model, params, self._levels(model, params), batch)
                own = self.sd * nodes[:, batch.member], weights[:, batch.member]
                scores = model.row_scores(params, batch.design, self.rows.weights[batch.rows], own)
            yield batch.rows, scores


def _contrasts(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights times their orthonormal polynomials. The squares of these contrasts add up to a variance."""
    before, current, norm, contrasts = np.zeros_like(nodes), np.ones_like(nodes), 0.0, []
    for _ in range(_DEGREE):
        following = (nodes - (weights * nodes * current**2).sum(axis=0)) * current - norm * before
        norm = np.sqrt((weights * following**2).sum(axis=0))
        before, current = current, following / np.where(norm > 1e-9, norm, np.inf)
        contrasts.append(weights * current)
    return np.array(contrasts)
