"""Tests and limits for what a weak prior holds, such as the effect of a group without events.

The likelihood is flat at such an estimate, so Wald's test is the weaker the clearer the effect is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, fdtrc

from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import Query
from jaxsurv.fit.held import design_effects, held_functions
from jaxsurv.fit.problem import Solver, failure
from jaxsurv.fit.term import Term
from jaxsurv.fit.terms import total_precision
from jaxsurv.fit.variance import covariance_root, inverse
from jaxsurv.limits import bands
from jaxsurv.limits.general import NORMAL_DRAWS, Refinement, Uncertainty, generator
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.linearized import Jumps
from jaxsurv.limits.normal import Normal

MOST_STEPS = 20_000  # of a curve, beyond which its draws would take too much memory
_MOSTLY = 0.5  # the share of a function's variance from which it counts as held
_AT_ZERO = 1e-3  # the standard deviation of a prior that keeps a function there
_WIDE = 30  # times its estimate, from which a cumulative hazard's upper limit is checked against draws


@dataclass(frozen=True)
class Held:
    """A regression under a weak prior. `matrix` maps the estimate's leading part to its named coefficients."""

    likelihood: Likelihood
    matrix: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood, matrix: np.ndarray) -> "Held | None":
        optimum = likelihood.optimum
        return cls(likelihood, matrix) if len(held_functions(optimum)) and not optimum.is_partial else None

    def holds(self, weights: np.ndarray) -> np.ndarray:
        """For each row of weights on the coefficients, whether that sum rests on the prior.

        Where only the start of life is held, the coefficients move with the scale, but no hazard ratio does.
        """
        optimum = self.likelihood.optimum
        layout = optimum.model.layout
        holds_effects = any(held_functions(optimum)[:, layout.slopes(name)].any() for name in layout.names)
        return self._moves(weights @ self.matrix) & holds_effects

    def p_value(self, weights: np.ndarray) -> float:
        """That all such sums are 0, by the ratio of the penalized likelihoods. It is NaN if the refit fails."""
        optimum, solver = self.likelihood.optimum, self._solver
        rows = orth(self._padded(weights @ self.matrix).T).T
        precision = total_precision([*optimum.terms, Term("null", rows, _AT_ZERO)], optimum.unit_weight)
        model = replace(optimum.model, precision=precision)
        null = solver.solve(model, optimum.penalty)
        if failure(null.status):
            return np.nan
        deviance = 2 * max(float(null.penalized.value) - self._least, 0) / optimum.unit_weight
        if self.likelihood.sample.robust:  # Rao and Scott's correction, by the scores without the effect
            without = solver.optimum(model, null, optimum.penalty)
            root = covariance_root(without.precision - precision + optimum.model.precision)
            axes = root @ orth((rows @ root).T)
            seen = np.trace(axes.T @ without.meat @ axes) / len(rows) / optimum.unit_weight
            deviance /= max(seen, design_effects(optimum, self._held_changes(rows)).mean())
        size, df = len(rows), self.likelihood.df
        return float(chdtrc(size, deviance) if np.isinf(df) else fdtrc(size, df, deviance / size))

    def limits(self, usual: Callable[[np.ndarray, float], np.ndarray], matrix: np.ndarray, level: float) -> np.ndarray:
        """The `usual` ones of linear functions, but for those that are held the percentiles of the draws."""
        limits, is_held = usual(matrix, level), self._moves(matrix)
        if is_held.any():
            values = self.draws[:, : matrix.shape[1]] @ matrix[is_held].T
            limits[1:, is_held] = np.concatenate(bands.from_draws(values[..., None], level, False))[..., 0]
        return limits

    @cached_property
    def draws(self) -> np.ndarray:
        """They stop where the likelihood does."""
        return Normal.of(self.likelihood).draws(0)

    def _held_changes(self, rows: np.ndarray) -> np.ndarray:
        """For each of some functions, the change of the parameters that moves it and costs the likelihood least."""
        size = len(self.likelihood.solved)
        return rows @ inverse(self.likelihood.optimum.precision[:size, :size])

    def _moves(self, matrix: np.ndarray) -> np.ndarray:
        optimum, size = self.likelihood.optimum, len(self.likelihood.solved)
        root = covariance_root(optimum.precision[:size, :size])
        loadings = self._padded(matrix) @ root
        along = loadings @ orth((held_functions(optimum) @ root).T)
        return (along**2).sum(axis=1) > _MOSTLY * (loadings**2).sum(axis=1)

    def _padded(self, matrix: np.ndarray) -> np.ndarray:
        size = len(self.likelihood.solved)
        return np.pad(matrix[:, :size], ((0, 0), (0, max(size - matrix.shape[1], 0))))

    @cached_property
    def _solver(self) -> Solver:
        return self.likelihood.solver()

    @cached_property
    def _least(self) -> float:
        optimum = self.likelihood.optimum
        return float(self._solver.solve(optimum.model, optimum.penalty, self.likelihood.solved).penalized.value)


@dataclass(frozen=True)
class HeldApart:
    """The same tests for the coefficients of separate regressions, side by side. Each that is held has its places."""

    each: list[tuple[slice, Held]]

    def holds(self, weights: np.ndarray) -> np.ndarray:
        return np.any([held.holds(weights[:, at]) for at, held in self.each], axis=0)

    def p_value(self, weights: np.ndarray) -> float:
        """For sums within one of them."""
        return next(held.p_value(weights[:, at]) for at, held in self.each if weights[:, at].any())


@dataclass(frozen=True)
class HeldSteps(Refinement):
    """For Cox's curves. `changes` gives how the `estimate`'s jumps follow each row of changes of the parameters."""

    general: Uncertainty
    held: Held
    estimate: np.ndarray
    errors: Callable[[], Jumps]
    changes: Callable[[np.ndarray], np.ndarray]

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        band, query = self.general.limits(target, level, simultaneous), target.query
        if query is None or query.what == "quantile":
            return band
        is_weighted = self.held.likelihood.sample.has_sampling_weights  # whose bootstrap can fall far short of a wall
        if query.what == "cumulative_hazard" and not is_weighted:
            rows = np.flatnonzero((band[2] > _WIDE * band[0]).any(axis=1))
        else:
            rows = np.arange(len(query.x))
        if len(rows):
            lower, upper = bands.from_draws(target.values(self._draws)[:, rows], level, simultaneous)
            usual, width = band[2, rows] - band[1, rows], (upper - lower)[0]
            is_off = (usual > 2 * width) | (is_weighted & (2 * usual < width))
            drawn = np.concatenate([np.minimum(lower, band[0, rows]), np.maximum(upper, band[0, rows])])
            band[1:, rows] = np.where(is_off, drawn, band[1:, rows])
        return band

    def draws(self, seed: int, count: int = NORMAL_DRAWS) -> np.ndarray:
        return self._draws if seed == 0 and count == NORMAL_DRAWS else self.general.draws(seed, count)

    def size(self, query: Query | None, simultaneous: bool) -> int:
        return max(self.general.size(query, simultaneous), NORMAL_DRAWS)

    @cached_property
    def _draws(self) -> np.ndarray:
        """Each jump follows the parameters on the log scale, and has a gamma error of its own."""
        params = self.held.draws
        size = params.shape[1]
        jumps, variances = self.estimate[size:], self.errors().variances[size:]
        variances = variances * self.held.likelihood.optimum.unit_weight
        own = generator(0).gamma(jumps**2 / variances, variances / jumps, (len(params), len(jumps)))
        return np.hstack([params, own * np.exp(self.changes(params - self.estimate[:size]) / jumps)])
