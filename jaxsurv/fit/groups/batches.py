"""The solver of random terms for a model with a kernel, whose rows go in batches of whole groups."""

from functools import cached_property

import numpy as np

from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import take
from jaxsurv.core.regression.integrated import (
    Batch,
    Integral,
    Piece,
    Settings,
    batch_posterior,
    regression_integral,
)
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.quadrature import RULES
from jaxsurv.fit.groups.columns import GroupedColumns, require_spare_rows
from jaxsurv.fit.groups.solver import GroupSolver
from jaxsurv.fit.leverage import Information
from jaxsurv.fit.problem import Optimum
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.devices import accelerator, to_device

_BATCH, _DEVICE_BATCH = 30_000, 1 << 22  # rows times nodes, in whole groups


class RegressionGroups(GroupSolver[Regression]):
    """On a CPU a batch stays in the cache."""

    @cached_property
    def placed(self) -> list[Batch]:
        return to_device(self.data) if self._is_for_device else self.data

    def _prepare_groups(self, model: Regression, finest: GroupedColumns) -> list[Batch]:
        if model.layout.baseline:
            require_spare_rows(self.problem, finest)
        self._is_for_device = self.problem.repays_compiling(model.kernel) and accelerator() is not None
        stratum = np.zeros(finest.groups)
        stratum[finest.group] = self.rows.strata
        order = np.lexsort([finest.group, stratum[finest.group]])
        is_first = np.diff(finest.group[order], prepend=-1) != 0
        starts = np.flatnonzero(is_first)
        most = _DEVICE_BATCH if self._is_for_device else _BATCH
        cuts = starts[np.flatnonzero(np.diff(starts * RULES[finest.width].size // most)) + 1]
        batches = []
        for rows, first in zip(np.split(order, cuts), np.split(is_first, cuts), strict=True):
            member = np.cumsum(first) - 1
            strata = {
                at: [
                    Piece(
                        block._replace(source=rows[block.source]),
                        member[block.source],
                        finest.values[:, rows[block.source]],
                    )
                    for block in (prepared.rows for prepared in blocks)
                ]
                for at, blocks in enumerate(model.prepare(take(self.rows, rows)).strata)
                if blocks
            }
            batches.append(Batch(finest.group[rows[first]], strata))
        return batches

    def _integral(
        self, model: Regression, params: np.ndarray, settings: Settings, guess: Array
    ) -> tuple[Integral, float]:
        return self.on_rows(regression_integral, Regression(model.kernel, model.layout), params, settings), 0.0

    @on_host()
    def posterior(self, model: Regression, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The finest effects at their nodes, shape (nodes, groups, width), and each node's probability in its group."""
        self.derivatives(model, params)
        settings = self._settings(np.r_[params, self.nuisance], self.nodes, 0)
        effects = np.moveaxis(np.asarray(self.nodes.place(self.rule)[0]), 0, -1)
        weights = np.zeros(effects.shape[:2])
        for batch in self.data:
            weights[:, batch.groups] = batch_posterior(batch, model, params, settings).weights
        return effects, weights

    @on_host()
    def _information(self, optimum: Optimum[Regression], members: list[np.ndarray]) -> Information:
        """A cluster holds whole groups, so its likelihood is that in which only those count."""
        model, size, finest = optimum.model, self.size, self.columns[-1]
        solver, params = RegressionGroups(self.problem, model), optimum.estimate[:size]
        scores = next(solver.scores(model, params))[1] * self.problem.sample.weights[:, None]
        each = []
        for rows in members:
            solver.multiples[-1][:] = np.isin(np.arange(finest.groups), finest.group[rows])
            hessian = solver._expand(model, np.r_[params, solver.nuisance])[0].total.hessian
            each.append(-hessian[:size, :size] - hessian[:size, size:] @ solver.follows)
        by_cluster = np.array([scores[rows].sum(axis=0) for rows in members])
        return Information(np.array(each), by_cluster, optimum.information[:size, :size])

    def _row_scores(self, model: Regression, params: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
        weights, split = self.problem.sample.weights, model.layout.coefficients.stop
        scores, slopes = np.zeros((len(weights), self.size)), np.zeros(len(weights))
        for batch in self.data:
            posterior = batch_posterior(batch, model, params, settings)
            for stratum, pieces in batch.strata.items():
                levels = model.levels(params, stratum)
                for (block, member, _), rows in zip(pieces, posterior.found.rows[stratum], strict=True):
                    shares = block.weights / weights[block.source] * posterior.weights[:, member]
                    by_row = rows.scores(model.designs(block), shares).T
                    rest = by_row[:, split:] if levels is None else by_row[:, split:] @ model.jacobian(levels, stratum)
                    scores[block.source] += np.hstack([by_row[:, :split], rest])
                    slopes[block.source] += (shares * rows.slopes[0]).sum(axis=0)
        return scores, slopes
