"""Likelihood-ratio limits for a likelihood without a penalty, where there are too few failures for normal ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import stdtr

from jaxsurv.engine.row_scores import row_log_likelihoods
from jaxsurv.prediction.family import Target
from jaxsurv.runtime.compiling import in_double
from jaxsurv.uncertainty import bands
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.contours import Contours, Function
from jaxsurv.uncertainty.differences import Scale
from jaxsurv.uncertainty.general_limits import Refinement
from jaxsurv.uncertainty.monotone import CURVE_QUANTITIES, MonotoneBand, tightened

ENOUGH_FAILURES, ENOUGH_FOR_EACH = 100, 20  # in all, and for each parameter; with both, normal limits cover
MOST_ROWS = 4096  # beyond these the censored rows are thinned
MOST_CASES = 64  # beyond these, predictions share their searches


def needs_profile(likelihood: Likelihood) -> bool:
    """Whether failures are few or truncated, and the likelihood is a true one whose rows are all here."""
    sample, optimum = likelihood.sample, likelihood.optimum
    is_few = sample.weights @ sample.failed < max(ENOUGH_FAILURES, ENOUGH_FOR_EACH * len(optimum.estimate))
    is_skewed = is_few or sample.truncation is not None
    return bool(is_skewed and not (sample.robust or optimum.penalty or optimum.has_chosen_terms or optimum.is_partial))


@dataclass(frozen=True)
class Profile(Refinement):
    """Likelihood-ratio limits for any target. `general` serves where that has no slope, and gives the draws."""

    likelihood: Likelihood
    general: MonotoneBand

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        own, back = target.through or (target, np.asarray)
        normal, scale = self.general.general, np.log if own.is_positive else np.asarray
        band = (self.general if own.query and own.query.what == "quantile" else normal).limits(own, level, simultaneous)
        with np.errstate(all="ignore"):
            loadings = normal.loadings(own) / (band[0] if own.is_positive else 1)
            exact = self._limits(
                lambda *cell: _scaled(scale, own.cell(*cell)), scale(band[0]), loadings, level, simultaneous
            )
            band[1:] = np.where(np.isnan(exact), band[1:], np.exp(exact) if own.is_positive else exact)
        if target.query and target.query.what in CURVE_QUANTITIES:
            band[1:] = tightened(target.query.points, band[1:])
        return bands.mapped(back, band)

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        table, normal = self.general.difference(a, b, scale, level, simultaneous), self.general.general

        def cell(row: int, point: int) -> Function:
            one, other = _scaled(scale, a.cell(row, point)), _scaled(scale, b.cell(row, point))
            return lambda estimates: one(estimates) - other(estimates)

        loadings = normal.loadings(Target(lambda at: scale(a.values(at)) - scale(b.values(at))))
        exact = self._limits(cell, table[0], loadings, level, simultaneous)
        table[1:3] = np.where(np.isnan(exact), table[1:3], exact)
        # The test is of no difference, however that is measured, so it goes by the scale that is closest to normal.
        first, second = (target.through[0] if target.through else target for target in (a, b))
        for row, point in np.argwhere(~np.isnan(exact[0]) & (table[3] > 1e-12))[: 4 * MOST_CASES]:
            one, other = _scaled(np.log, first.cell(row, point)), _scaled(np.log, second.cell(row, point))
            sign = -np.sign(one(normal.estimate[None]) - other(normal.estimate[None]))
            root = self._contours.root_at(partial(_signed_gap, sign, one, other), 0.0)
            table[3, row, point] = table[3, row, point] if np.isnan(root) else self._p_value(root)
        return table

    def linear_limits(self, matrix: np.ndarray, level: float) -> np.ndarray:
        """The estimate and the two limits of each row of `matrix` times the estimate's leading part."""
        estimate = self.likelihood.optimum.estimate
        matrix = np.pad(matrix, ((0, 0), (0, len(estimate) - matrix.shape[1])))
        centre, loadings = (matrix @ estimate)[:, None], (matrix @ self.likelihood.root).T[..., None]
        exact = self._limits(lambda row, _: lambda at: at @ matrix[row], centre, loadings, level, False, len(estimate))
        return np.concatenate([centre[None], np.where(np.isnan(exact), centre, exact)])[..., 0]

    def _limits(
        self,
        cell: Callable[[int, int], Function],
        centre: np.ndarray,
        loadings: np.ndarray,
        level: float,
        simultaneous: bool,
        least: int = 0,
    ) -> np.ndarray:
        """Those of some functions, shape (2, rows, points). They are NaN where a function has no slope."""
        errors, limits = np.linalg.norm(loadings, axis=0), np.full((2, *centre.shape), np.nan)
        critical = bands.critical_from_loadings(loadings, level) if simultaneous else bands.normal_critical(level)
        rows, points = live = np.nonzero(np.isfinite(errors + centre) & (errors > 0))
        critical = np.broadcast_to(critical, (1, *errors.shape))[0][live]
        solved, nearest = _representatives((loadings[:, rows, points] / errors[live]).T, max(MOST_CASES, least))
        margins, in_margins = critical * errors[live], np.empty((2, len(solved)))
        for at, case in enumerate(solved):
            function, root = cell(rows[case], points[case]), self._root(critical[case])
            ends = (
                -self._contours.greatest(_scaled(np.negative, function), root),
                self._contours.greatest(function, root),
            )
            in_margins[:, at] = (np.array(ends) - centre[live][case]) / margins[case]
        limits[:, rows, points] = centre[live] + in_margins[:, nearest] * margins
        return limits

    @cached_property
    def _df(self) -> tuple[float, int]:
        """The degrees of freedom of Student's t, and those that the other parameters take.

        For a normal regression without censoring the limits are then exact. Censored units lessen the excess too, so
        the size is the geometric mean of the units and the failures.
        """
        sample, others = self.likelihood.sample, len(self.likelihood.optimum.estimate) - 1
        return max(np.sqrt(sample.weights.sum() * (sample.weights @ sample.failed)) - others, 1), others

    def _root(self, critical: np.ndarray) -> float:
        """The root of the deviance that stands for a normal critical value in a sample of this size."""
        df, others = self._df
        return float(np.sqrt((df + others) * np.log1p(bands.widened(critical, df) ** 2 / df)))

    def _p_value(self, root: float) -> float:
        df, others = self._df
        return float(2 * stdtr(df, -np.sqrt(df * np.expm1(root**2 / (df + others)))))

    @cached_property
    def _contours(self) -> Contours:
        optimum = self.likelihood.optimum
        objective = partial(self._thinned().solver().objective, optimum.model)
        least = None if hasattr(optimum.model, "kernel") else in_double(optimum.model.lower_bounds)(optimum.estimate)
        return Contours(objective, optimum.estimate, self.likelihood.root, least)

    def _thinned(self) -> Likelihood:
        """Of very many censored rows, an even selection by their share of the likelihood stands for all."""
        sample, optimum = self.likelihood.sample, self.likelihood.optimum
        room = MOST_ROWS - sample.failed.sum()
        if len(sample.weights) <= MOST_ROWS or room < MOST_ROWS / 2:
            return self.likelihood
        losses = np.abs(row_log_likelihoods(optimum.model, optimum.estimate[None], sample, optimum.scaling)[0])
        censored = np.flatnonzero(~sample.failed)
        censored = censored[np.argsort(losses[censored], kind="stable")]
        shares = sample.weights[censored] * (losses[censored] + losses[censored].mean() / 2)
        picks = np.searchsorted(np.cumsum(shares), (np.arange(room) + 0.5) / room * shares.sum())
        stands_for = np.r_[np.ones(MOST_ROWS - room), shares.sum() / room / shares[picks]]
        kept = sample.take(np.r_[np.flatnonzero(sample.failed), censored[picks]])
        return Likelihood(replace(kept, weights=kept.weights * stands_for), optimum)


def _scaled(scale: Scale, function: Function) -> Function:
    return lambda estimates: scale(function(estimates))


def _signed_gap(sign: np.ndarray, one: Function, other: Function, estimates: np.ndarray) -> np.ndarray:
    return sign * (one(estimates) - other(estimates))


def _representatives(directions: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The cases to solve, and the one among them that stands for each case.

    Of very many, some far apart are solved. A prediction that moves with the parameters in nearly the same
    direction as another has nearly the same limits, counted in its own standard errors.
    """
    if len(directions) <= most:
        return np.arange(len(directions)), np.arange(len(directions))
    from scipy.spatial import KDTree  # slow to import

    some = np.random.default_rng(0).permutation(len(directions))[: 100 * most]
    candidates, likeness, solved = directions[some], np.full(len(some), -1.0), []
    for _ in range(most if len(directions) < 20 * most else 4 * most):
        if likeness.min() > 1 - 1e-5:
            break
        solved.append(some[likeness.argmin()])
        likeness = np.maximum(likeness, candidates @ directions[solved[-1]])
    return np.array(solved), KDTree(directions[solved]).query(directions)[1]
