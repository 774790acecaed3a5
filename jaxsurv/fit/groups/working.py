"""The likelihood as normal around a maximum, so that other covariances of the random terms need no pass over rows."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.linalg import lapack

from jaxsurv.core import Solution
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.core.regression.quadrature import apply, covariance_of, invert
from jaxsurv.fit.groups.solver import (
    LEAST_SHARE,
    MOST_SD,
    Conditional,
    GroupSolver,
    Matrix,
    dense,
    floored,
    mixed,
    unit_of,
)
from jaxsurv.fit.problem import precision_at
from jaxsurv.fit.variance import covariance_root, inverse, positive_definite, square_root

_REACH = 4  # how many times larger a standard deviation may become in one step
_MOST_STRETCH = 3.0
_AS_GOOD = 1e-3  # a loss of log marginal likelihood that does not keep a variance from 0


class Belief(NamedTuple):
    """What is known of all effects and parameters, under some covariances of the random terms.

    Attributes:
        roots: The symmetric roots of those.
        value: The log marginal likelihood, up to a constant.
        covariance: That of the parameters and the nuisance.
        finest: The finest groups' effects given those, at their mode.
        variances: For each term, the sum of its groups' posterior covariances.
        gradient: For each term, the value's derivative by its covariance.
    """

    roots: list[np.ndarray]
    value: float
    covariance: np.ndarray
    finest: Conditional
    variances: list[np.ndarray]
    gradient: list[np.ndarray]


class Hold(NamedTuple):
    """That the effects of the numbered `term` have the standard deviation `sd` along a unit vector."""

    term: int
    direction: np.ndarray
    sd: float


def positive_part(matrices: np.ndarray) -> np.ndarray:
    """Symmetric matrices along the last axis, with their negative eigenvalues taken as 0."""
    if len(matrices) == 1:
        return matrices.clip(0)
    values, vectors = np.linalg.eigh(np.moveaxis(matrices, -1, 0))
    return np.einsum("gak,gk,gbk->abg", vectors, values.clip(0), vectors)


class WorkingModel:
    """Its marginal likelihood has the true slope at the solver's covariances, and is exact for normal errors.

    Args:
        solver: One that has just found a maximum.
        solution: That maximum.
    """

    def __init__(self, solver: GroupSolver, solution: Solution) -> None:
        params, precision = np.asarray(solution.params), precision_at(solution)
        self.solver, self.roots, self.unit = solver, solver.roots, solver.unit
        assert solver.expansion is not None
        size, (point, total, sites, self.cross) = solver.size, solver.expansion
        self.origin = np.r_[params, solver.nuisance + solver.follows @ (params - solver.params)]
        prior = solver.nuisance_prior(solver.covariances)
        whole = -np.array(total.hessian)
        whole[:size, :size] = precision - whole[:size, size:] @ solver.follows
        whole[size:, size:] += prior
        whole = positive_definite(whole)
        self.scale = covariance_root(whole) if len(whole) else whole
        whole[size:, size:] -= prior

        # A likelihood that curves the wrong way would promise gains without end, so it counts as flat. The slope
        # that is lost by that is put back as `excess`.
        self.first = solver.covariances[-1]
        held = np.linalg.inv(self.first)[..., None]
        self.information = positive_part(np.asarray(sites.information))
        covariance = invert(self.information + held)[0]
        actual = covariance_of(np.asarray(sites.information) + held, held[..., 0])
        self.excess = held[..., 0] @ (actual - covariance).sum(axis=-1) @ held[..., 0] / 2
        moved = np.array([each @ (self.origin - point) for each in self.cross])
        mean = apply(actual, sites.score + apply(sites.information, sites.mean) + moved)
        self.score = apply(self.information + held, mean)
        self._fitted = whole, covariance, mean, np.r_[np.zeros(size), prior @ self.origin[size:]]
        self._couple(self.cross)
        self.noise = solver.noise()
        self.reach: list[float] = []

    def _couple(self, cross: list[Matrix]) -> None:
        """Let the finest effects' scores follow the rest by these slopes. The fit itself stays as it is."""
        precision, covariance, mean, gradient = self._fitted
        self.cross = cross
        self.curvature = precision + self._explained(mixed(covariance, cross))
        self.pull = gradient - self._pull_of(mean)

    def _explained(self, slopes: list[Matrix]) -> np.ndarray:
        return dense(sum(cross.T @ each for cross, each in zip(self.cross, slopes, strict=True)))

    def _pull_of(self, effects: np.ndarray) -> np.ndarray:
        return np.sum([cross.T @ each for cross, each in zip(self.cross, effects, strict=True)], axis=0)

    def _precision(self, covariances: list[np.ndarray], slopes: list[Matrix]) -> tuple[np.ndarray, np.ndarray]:
        """That of the parameters and the nuisance; and the nuisance's prior."""
        size, prior = self.solver.size, self.solver.nuisance_prior(covariances)
        precision = self.curvature - self._explained(slopes)
        precision[size:, size:] += prior
        return precision, prior

    def extend(self, is_far: bool = False) -> bool:
        """Make it fit for larger standard deviations: a step's, or all. Returns whether that left it as it was.

        The parameters must stay determined there, so those that would not be are made stiffer.
        """
        most, layout = MOST_SD * self.unit, self.solver.layout
        if "log_scale" in layout.names and not is_far:  # in a small group, the scale's score is far from linear
            position = np.arange(len(self.origin))
            follows = (position < layout.params["log_scale"].start) | (position >= layout.size)
            self._couple(
                [
                    each @ sparse.diags_array(follows * 1.0) if sparse.issparse(each) else each * follows
                    for each in self.cross
                ]
            )
        self.reach = [
            most if is_far else min(most, _REACH * np.sqrt((root**2).sum() + noise))
            for root, noise in zip(self.roots, self.noise, strict=True)
        ]
        widest = [
            (2 * reach * len(root)) ** 2 * np.eye(len(root)) for reach, root in zip(self.reach, self.roots, strict=True)
        ]
        covariance = invert(self.information + np.linalg.inv(widest[-1])[..., None])[0]
        precision = self._precision(widest, mixed(covariance, self.cross))[0]
        if not len(precision) or not lapack.dpotrf(precision)[1]:
            return True
        lacking = square_root(-self.scale.T @ precision @ self.scale)
        more = np.linalg.solve(self.scale.T, lacking)
        self.curvature = self.curvature + more @ more.T
        return bool(np.abs(lacking).max() ** 2 < 0.02)

    def at(self, roots: list[np.ndarray]) -> Belief:
        solver, size = self.solver, self.solver.size
        covariances = [floored(root, self.unit) for root in roots]
        priors = [np.linalg.inv(each) for each in covariances]
        own, determinants = invert(self.information + priors[-1][..., None])
        slopes, mean = mixed(own, self.cross), apply(own, self.score)
        precision, prior = self._precision(covariances, slopes)
        pull = self.pull + self._pull_of(mean)
        pull[size:] -= prior @ self.origin[size:]
        covariance = inverse(precision)
        step = covariance @ pull
        value = (mean * self.score).sum() + pull @ step - self.origin[size:] @ prior @ self.origin[size:]
        value -= np.log(determinants).sum() + np.linalg.slogdet(precision)[1]
        value -= sum(
            term.groups * np.linalg.slogdet(each)[1] for term, each in zip(solver.columns, covariances, strict=True)
        )
        finest = Conditional(self.origin + step, mean + np.array([each @ step for each in slopes]), own, slopes)

        effects, variances = [], []
        start = size + solver.runs
        for term in solver.columns[:-1]:
            places = start + np.arange(term.size).reshape(term.groups, term.width)
            effects.append(finest.point[places].T)
            variances.append(covariance[places[:, :, None], places[:, None]].sum(axis=0))
            start += term.size
        shared = [[(dense(one.T @ other) * covariance).sum() for other in slopes] for one in slopes]
        effects.append(finest.mean)
        variances.append(own.sum(axis=-1) + np.array(shared))
        gradient = [
            (held @ (each @ each.T + variance) @ held - term.groups * held) / 2
            for term, held, each, variance in zip(solver.columns, priors, effects, variances, strict=True)
        ]

        gain, level = (self.excess * (covariances[-1] - self.first)).sum(), np.trace(self.first) + self.noise[-1]
        fading = 2 * level / (level + np.trace(covariances[-1]) + self.noise[-1])
        gradient[-1] = gradient[-1] + fading * self.excess - gain * fading**2 / (2 * level) * np.eye(len(self.first))
        return Belief(roots, float(value / 2 + gain * fading), covariance, finest, variances, gradient)

    def best(self, start: list[np.ndarray], hold: Hold | None = None, without: int | None = None) -> Belief:
        """The covariances with the greatest marginal likelihood within reach, found through their Cholesky factors.

        That of the term numbered `without` stays 0.
        """
        frames = [np.eye(len(root)) for root in start]
        free = [np.tri(len(root), dtype=bool) & (at != without) for at, root in enumerate(start)]
        if hold:
            frame = np.linalg.qr(np.column_stack([hold.direction, frames[hold.term]]))[0]
            frames[hold.term], free[hold.term][0, 0] = frame, False
        factors, errors = [], []
        for frame, root, noise, term in zip(frames, start, self.noise, self.solver.columns, strict=True):
            values, axes = np.linalg.eigh(frame.T @ root @ root @ frame)
            values = np.maximum(values, 0.1 * noise / np.sqrt(term.groups))  # at 0 the slope by a factor is 0 too
            factors.append(np.linalg.cholesky((axes * values) @ axes.T))
            errors.append(np.sqrt((values.mean() + noise) / (2 * term.groups)))
        if hold:
            factors[hold.term][0, 0] = hold.sd
        if without is not None:
            factors[without] *= 0
        ends = np.cumsum([each.sum() for each in free])[:-1]
        scales = np.concatenate([np.full(each.sum(), error) for each, error in zip(free, errors, strict=True)])
        tried: list[Belief] = []

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            for factor, entries, values in zip(factors, free, np.split(point * scales, ends), strict=True):
                factor[entries] = values
            turned = [frame @ factor for frame, factor in zip(frames, factors, strict=True)]
            belief = self.at(turned)
            tried[:] = [max([*tried, belief], key=lambda each: each.value)]
            slopes = []
            for frame, factor, entries, gradient in zip(frames, turned, free, belief.gradient, strict=True):
                floor = LEAST_SHARE * np.trace(gradient) * factor if len(factor) > 1 else 0
                slopes.append((2 * frame.T @ (gradient @ factor + floor))[entries])
            return -belief.value, -np.concatenate(slopes) * scales

        point = np.concatenate([factor[entries] for factor, entries in zip(factors, free, strict=True)]) / scales
        if len(point):
            most = (
                np.concatenate([np.full(each.sum(), reach) for each, reach in zip(free, self.reach, strict=True)])
                / scales
            )
            options = {"gtol": 0.1 if hold else 0.005, "ftol": 0, "maxfun": 100}
            optimize.minimize(
                loss, point, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(-most, most), options=options
            )
        else:
            loss(point)
        belief = tried[0]._replace(roots=[square_root(factor @ factor.T) for factor in tried[0].roots])
        for at, noise in enumerate(self.noise):
            if not hold and (belief.roots[at] ** 2).sum() < noise:
                dropped = self.at([root * (other != at) for other, root in enumerate(belief.roots)])
                belief = dropped if dropped.value > belief.value - _AS_GOOD else belief
        return belief


class CovarianceSteps:
    """The random terms' part in the loop that chooses all variances.

    Where groups are small, each step of the working model's falls short by about the same share. So the steps are
    stretched by the secant rule. After a turn, none is more than half as long as the one before it.
    """

    def __init__(self, solver: GroupSolver, model: LinearModel) -> None:
        self.solver, self.model = solver, model
        self.last = [0 * root for root in solver.roots]
        self.value, self.promised, self.is_stuck = -np.inf, 0.0, False
        self.stretch, self.radius = np.ones(len(solver.roots)), np.full(len(solver.roots), np.inf)

    def propose(self, solution: Solution) -> float:
        """Find the next covariances from the solver's last solution, and return what they promise."""
        before, self.value = self.value, self.solver.log_marginal(solution)
        # A variance that trades exactly with a parameter keeps promising small gains, none of which comes.
        self.is_stuck = self.is_stuck or self.solver.expansion is None or abs(self.value - before) < self.promised / 50
        if self.is_stuck:
            return 0.0
        working = WorkingModel(self.solver, solution)
        working.extend()
        self.unit = unit_of(self.model, solution.params)
        self.before, best = working.at(self.solver.roots), working.best(self.solver.roots)
        roots = []
        for at, (root, goal, last) in enumerate(zip(self.before.roots, best.roots, self.last, strict=True)):
            self.last[at] = step = goal - root
            if (step * last).sum() < 0:
                self.radius[at] = self.stretch[at] * np.linalg.norm(last) / 2
            else:
                self.radius[at] *= 1.25
            closed = max(1 - (step * last).sum() / (last**2).sum(), 1 / _MOST_STRETCH) if last.any() else 1
            within = self.radius[at] / max(np.linalg.norm(step), 1e-300)
            self.stretch[at] = min(max(self.stretch[at] / closed, 1.0 if closed < 1 else 0.0), _MOST_STRETCH, within)
            values, axes = np.linalg.eigh(root + self.stretch[at] * step if goal.any() or within < 1 else goal)
            roots.append((axes * values.clip(0, working.reach[at])) @ axes.T)
        is_plain = all(np.allclose(root, goal, 1e-9, 1e-12) for root, goal in zip(roots, best.roots, strict=True))
        self.next = best if is_plain else working.at(roots)
        self.promised = self.next.value - self.before.value
        return (best.value - self.before.value) * float(self.stretch.max())

    def advance(self) -> None:
        if not self.is_stuck:
            self.solver.unit = self.unit
            self.solver.move_to(self.next.roots, self.next.finest)
            self.solver.refine()

    def retreat(self, model: LinearModel, penalty: float, solution: Solution) -> Solution:
        """Go back to that solution after a step that failed, and take shorter ones."""
        if not self.is_stuck:
            self.solver.move_to(self.before.roots, self.before.finest)
        self.promised = 0.0
        self.radius = self.stretch * list(map(np.linalg.norm, self.last)) / 4
        self.last = [0 * step for step in self.last]
        return self.solver.solve(model, penalty, solution.params)
