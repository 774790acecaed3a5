"""Likelihood-ratio limits where failures are few: the extremes of a function on a contour of the likelihood.

Each step solves the problem for a quadratic likelihood, as Venzon and Moolgavkar do. The function's own curvature
is learnt from its gradients on the way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import numpy as np
from scipy.linalg import lapack
from scipy.special import stdtr

from jaxsurv.core import Derivatives
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.curves.family import Target
from jaxsurv.fit.scaling import inner_rows
from jaxsurv.fit.variance import covariance_root
from jaxsurv.limits import bands
from jaxsurv.limits.bands import Scale
from jaxsurv.limits.general import Refinement, delta_limits
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.monotone import CURVE_QUANTITIES, tightened
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.rising import Rises
from jaxsurv.limits.wide import WideContours
from jaxsurv.runtime.compiling import on_host

_STEP = 1e-6  # of the forward differences, in standard errors
_CLOSE = 3e-4  # the squared length of a step, in standard errors, after which the next is negligible
_FAR = 1e4  # standard errors; a limit beyond is infinite
_MOST_STEPS = 60


MOST_ROWS = 4096  # beyond these the censored rows are thinned
_MOST_CASES = 64  # beyond these, predictions share their searches
_WIDE = 20  # parameters, from which the coefficients' limits are searched together

_Function = Callable[[np.ndarray], np.ndarray]  # of estimates, one in each row


@dataclass(frozen=True)
class _Contours:
    """A likelihood around its maximum, in coordinates in which its curvature there is the identity.

    Attributes:
        objective: Gives minus the log-likelihood with its derivatives.
        estimate: The maximum.
        root: Of the covariance.
        least: The parameters' lower bounds, if they have any.
        rises: Gives, for each row of estimates, numbers that must not be negative either.
    """

    objective: Callable[[np.ndarray], Derivatives]
    estimate: np.ndarray
    root: np.ndarray
    least: np.ndarray | None = None
    rises: _Function | None = None

    @cached_property
    def peak(self) -> Derivatives:
        return self.objective(self.estimate)

    @cached_property
    def _tilt(self) -> np.ndarray:
        """The slope at the peak, which is taken off. It is not 0 if thinned rows stand in for the real ones."""
        gradient = np.asarray(self.peak.gradient)
        return gradient if self.least is None else gradient * (self.estimate > self.least)

    def _fall(self, place: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        change = self.root @ place
        value, gradient, hessian = self.objective(self.estimate + change) if place.any() else self.peak
        fall = value - self.peak.value - self._tilt @ change
        return fall, (np.asarray(gradient) - self._tilt) @ self.root, self.root.T @ hessian @ self.root

    def _slope(self, function: _Function, place: np.ndarray) -> tuple[float, np.ndarray]:
        values = function(self.estimate + self.root @ place + _STEP * np.vstack([0 * place, self.root.T]))
        return values[0], (values[1:] - values[0]) / _STEP

    def _crossed(self, place: np.ndarray) -> set[int]:
        """The `rises` that are negative there."""
        if self.rises is None:
            return set()
        return set(np.flatnonzero(self.rises((self.estimate + self.root @ place)[None])[0] < 0))

    def _edges(self, place: np.ndarray, met: set[int]) -> tuple[np.ndarray, np.ndarray]:
        """The distance to each bound, and to the zero of each of the `rises` that were `met`; and their normals."""
        margins, normals = np.zeros(0), np.zeros((0, len(place)))
        if self.least is not None:
            margins, normals = self.estimate + self.root @ place - self.least, self.root
        if self.rises and met:
            values, slopes = self._slope(self.rises, place)
            margins, normals = np.r_[margins, np.take(values, sorted(met))], np.vstack([normals, slopes.T[sorted(met)]])
        lengths = np.linalg.norm(normals, axis=1)
        is_real = np.isfinite(margins / lengths) & np.isfinite(lengths)
        return (margins / lengths)[is_real], (normals / lengths[:, None])[is_real]

    def greatest(self, function: _Function, root: float) -> float:
        """The function's greatest value where the deviance's root is no more than this; it may be infinite."""
        return self._follow(function, root**2 / 2, None)[0]

    def root_at(self, function: _Function, value: float) -> float:
        """The least root of the deviance at which the function rises to this value; NaN if it is not found."""
        return float(np.sqrt(2 * np.maximum(self._follow(function, np.inf, value)[1], 0)))

    def _follow(self, function: _Function, goal: float, aim: float | None) -> tuple[float, float]:
        """The function and the log-likelihood's fall, where the fall is the `goal` or else the function the `aim`."""
        place = np.zeros(len(self.root))
        bend = np.zeros(self.root.shape)
        pull = 0.0
        with np.errstate(all="ignore"):
            fall, gradient, hessian = self._fall(place)
            value, slope = self._slope(function, place)
            centre, error = value, np.linalg.norm(slope)
            rise = np.inf
            radius = 3.0
            met: set[int] = set()  # a rise that never ends is far from linear, and would only shorten the steps
            for _ in range(_MOST_STEPS if 0 < error < np.inf else 0):
                edges, gap = self._edges(place, met), None if aim is None else aim - value
                step, pull = _step(*edges, gradient, hessian, pull * bend, slope, goal - fall, gap)
                tolerance = 0.02 * np.maximum(error, value - centre)
                if np.abs(step @ hessian @ step) < _CLOSE and np.abs(slope @ step) < tolerance:
                    return value + slope @ step, fall + step @ (gradient + hessian @ step / 2)
                step *= min(1, radius / np.linalg.norm(step))
                for _ in range(30):
                    trial = self._fall(place + step)
                    if np.isfinite(trial[2].sum()) and trial[0] < max(1.5 * min(goal, 2 * fall + radius**2), fall):
                        break
                    step /= 3
                else:
                    break
                if crossed := self._crossed(place + step) - met:
                    met |= crossed
                    continue
                place = place + step
                fall, gradient, hessian = trial
                last_value, last_slope = value, slope
                value, slope = self._slope(function, place)
                rise = value - last_value
                radius = max(3 * np.linalg.norm(step), 0.5)
                missed = slope - last_slope - bend @ step
                if not np.isfinite(value + slope.sum()) or max(np.linalg.norm(place), (value - centre) / error) > _FAR:
                    break
                if abs(missed @ step) > 1e-2 * np.linalg.norm(missed) * np.linalg.norm(step):
                    bend = bend + np.outer(missed, missed) / (missed @ step)
            # The likelihood never fell that far. The function has then either levelled off, or has no limit.
            is_settled = not 0 < error < np.inf or abs(rise) < 1e-3 * error or abs(fall - goal) < 0.05 * goal
            return value if is_settled and np.isfinite(value) else np.inf, np.nan


def _step(
    margins: np.ndarray,
    normals: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
    bend: np.ndarray,
    slope: np.ndarray,
    room: float,
    gap: float | None,
) -> tuple[np.ndarray, float]:
    """The step that uses up the `room`, or closes the `gap`, and the multiplier of the function's slope in it."""
    hessian = _positive(hessian)
    held = np.zeros(len(margins), bool)
    matrix = _positive(hessian - bend, hessian / 8)
    for _ in range(3 + len(slope)):
        # A stiff spring holds the step on each edge that it would cross.
        spring = 1e8 * normals[held].T
        right = np.column_stack([-gradient - spring @ margins[held], slope])
        back, along = lapack.dgesv(matrix + spring @ normals[held], right)[2].T  # a singular one gives a bad step
        a, b = along @ hessian @ along, along @ (gradient + hessian @ back)
        if gap is None:
            pull = (np.sqrt(max(b * b - 2 * a * (back @ (gradient + hessian @ back / 2) - room), 0)) - b) / a
        else:
            pull = (gap - slope @ back) / (slope @ along)
        last, held = held, _binding(margins, normals, matrix, pull * slope - gradient)
        if (held == last).all():
            break
    return back + pull * along, pull


def _binding(margins: np.ndarray, normals: np.ndarray, matrix: np.ndarray, force: np.ndarray) -> np.ndarray:
    """The edges that stop the step `force` / `matrix`, by Lawson and Hanson's least distance. Most cross in vain."""
    if not len(margins):
        return np.zeros(0, bool)
    from scipy.optimize import nnls  # slow to import

    root = covariance_root(np.nan_to_num(matrix))
    beyond = -margins - normals @ root @ (force @ root)
    if not 0 < beyond.max() < np.inf:
        return np.zeros(len(margins), bool)
    system = np.vstack([(normals @ root).T, beyond / beyond.max()])
    return nnls(system, np.eye(len(system))[-1], maxiter=30 * len(margins))[0] > 0


def _positive(matrix: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
    """The matrix, with any eigenvalues by which it falls short of the `floor` reflected."""
    if not lapack.dpotrf(matrix - floor)[1]:
        return matrix
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix - floor))
    return (vectors * np.maximum(np.abs(values), 1e-12)) @ vectors.T + floor


def needs_profile(likelihood: Likelihood) -> bool:
    """Whether failures are few or truncated, and the likelihood is a true one whose rows are all here."""
    return likelihood.is_skewed and likelihood.is_plain


@dataclass(frozen=True)
class Profile(Refinement):
    """Likelihood-ratio limits for any target. `general` serves where that has no slope, and gives the draws."""

    likelihood: Likelihood
    general: Normal

    def limits(self, target: Target, level: float, simultaneous: bool) -> np.ndarray:
        inner, back = target.through or (target, np.asarray)
        normal = self.general
        scale = np.log if inner.is_positive else np.asarray
        is_quantile = inner.query is not None and inner.query.what == "quantile"
        band = (normal.limits if is_quantile else partial(delta_limits, normal))(inner, level, simultaneous)
        with np.errstate(all="ignore"):
            loadings = normal.loadings(inner) / (band[0] if inner.is_positive else 1)
            exact = self._limits(
                lambda *cell: _scaled(scale, inner.cell(*cell)), scale(band[0]), loadings, level, simultaneous
            )
            band[1:] = np.where(np.isnan(exact), band[1:], np.exp(exact) if inner.is_positive else exact)
        if target.query and target.query.what in CURVE_QUANTITIES:
            band[1:] = tightened(target.query.points, band[1:])
        band = bands.mapped(back, band)
        if target.query and target.query.what == "mean" and np.isinf(band[0]).any():
            # No search can start from an infinite mean. Its limit is that of a long horizon, if that has levelled off.
            long = target.asking(points=normal.study.last_age * np.array([100.0, 1000]))
            near, far = self.limits(long, level, False)[1].T[..., None]
            band[1] = np.where(np.isinf(band[0]) & (far < 2 * near), far, band[1])
        return band

    def difference(self, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
        table = self.general.difference(a, b, scale, level, simultaneous)
        normal = self.general

        def cell(row: int, point: int) -> _Function:
            one, other = _scaled(scale, a.cell(row, point)), _scaled(scale, b.cell(row, point))
            return lambda estimates: one(estimates) - other(estimates)

        loadings = normal.loadings(Target(lambda at: scale(a.values(at)) - scale(b.values(at))))
        exact = self._limits(cell, table[0], loadings, level, simultaneous)
        table[1:3] = np.where(np.isnan(exact), table[1:3], exact)
        # The test is of no difference, however that is measured, so it goes by the scale that is closest to normal.
        for row, point in np.argwhere(~np.isnan(exact[0]) & (table[3] > 1e-12))[: 4 * _MOST_CASES]:
            one, other = _scaled(np.log, a.inner.cell(row, point)), _scaled(np.log, b.inner.cell(row, point))
            sign = -np.sign(one(normal.estimate[None]) - other(normal.estimate[None]))
            root = self._contours.root_at(partial(_signed_gap, sign, one, other), 0.0)
            if not np.isnan(root):
                table[3, row, point] = self._p_value(root)
        return table

    def linear_limits(self, matrix: np.ndarray, level: float) -> np.ndarray:
        """The estimate and the two limits of each row of `matrix` times the estimate's leading part."""
        estimate = self.likelihood.optimum.estimate
        matrix = np.pad(matrix, ((0, 0), (0, len(estimate) - matrix.shape[1])))
        centre, limits = matrix @ estimate, np.full((2, len(matrix)), np.nan)
        if self._wide is not None and len(matrix) <= len(estimate):
            ends = self._wide.greatest(np.vstack([-matrix, matrix]), self._root(bands.normal_critical(level)))
            limits = ends.reshape(2, -1) * [[-1], [1]]
        if (left := np.isnan(limits).any(axis=0)).any():
            rest = matrix[left]
            loadings = (rest @ self.likelihood.root).T[..., None]
            limits[:, left] = self._limits(
                lambda row, _: lambda at: at @ rest[row], centre[left, None], loadings, level, False, len(estimate)
            )[..., 0]
        return np.vstack([centre, np.where(np.isnan(limits), centre, limits)])

    def _limits(
        self,
        cell: Callable[[int, int], _Function],
        centre: np.ndarray,
        loadings: np.ndarray,
        level: float,
        simultaneous: bool,
        least: int = 0,
    ) -> np.ndarray:
        """Those of some functions, shape (2, rows, points). They are NaN where a function has no slope."""
        errors = np.linalg.norm(loadings, axis=0)
        limits = np.full((2, *centre.shape), np.nan)
        critical = bands.critical_from_loadings(loadings, level) if simultaneous else bands.normal_critical(level)
        rows, points = live = np.nonzero(np.isfinite(errors + centre) & (errors > 0))
        critical = np.broadcast_to(critical, (1, *errors.shape))[0][live]
        solved, nearest = _representatives((loadings[:, rows, points] / errors[live]).T, max(_MOST_CASES, least))
        margins = critical * errors[live]
        in_margins = np.empty((2, len(solved)))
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
        sample = self.likelihood.sample
        others = len(self.likelihood.optimum.estimate) - 1
        return max(np.sqrt(sample.weights.sum() * (sample.weights @ sample.failed)) - others, 1), others

    def _root(self, critical: np.ndarray) -> float:
        """The root of the deviance that stands for a normal critical value in a sample of this size."""
        df, others = self._df
        return float(np.sqrt((df + others) * np.log1p(bands.widened(critical, df) ** 2 / df)))

    def _p_value(self, root: float) -> float:
        df, others = self._df
        return float(2 * stdtr(df, -np.sqrt(df * np.expm1(root**2 / (df + others)))))

    @cached_property
    def _contours(self) -> _Contours:
        optimum = self.likelihood.optimum
        objective = partial(self._thinned.solver().objective, optimum.model)
        rises = Rises.of(self.likelihood)
        margins = partial(rises.under, optimum.model) if rises else None
        return _Contours(objective, optimum.estimate, self.likelihood.root, self.likelihood.lower_bounds, margins)

    @cached_property
    def _wide(self) -> WideContours | None:
        """For a regression with so many parameters that a Hessian at each step of each search would take too long."""
        sample, optimum = self.likelihood.sample, self.likelihood.optimum
        model = optimum.model
        if not isinstance(model, Regression) or model.layout.baseline or len(optimum.estimate) < _WIDE:
            return None
        with on_host():
            (blocks,) = model.prepare(inner_rows(self._thinned.sample, optimum.scaling)).strata
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), *(block.rows for block in blocks))
        is_whole = self._thinned is self.likelihood
        root = self.likelihood.root if is_whole else covariance_root(self._contours.peak.hessian)
        return WideContours(model, rows, optimum.estimate, root, sample.weights @ sample.failed)

    @cached_property
    def _thinned(self) -> Likelihood:
        return self.likelihood.thinned(MOST_ROWS)


def _scaled(scale: Scale, function: _Function) -> _Function:
    return lambda estimates: scale(function(estimates))


def _signed_gap(sign: np.ndarray, one: _Function, other: _Function, estimates: np.ndarray) -> np.ndarray:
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
    candidates = directions[some]
    likeness = np.full(len(some), -1.0)
    solved = []
    for _ in range(most if len(directions) < 20 * most else 4 * most):
        if likeness.min() > 1 - 1e-5:
            break
        solved.append(some[likeness.argmin()])
        likeness = np.maximum(likeness, candidates @ directions[solved[-1]])
    return np.array(solved), KDTree(directions[solved]).query(directions)[1]
