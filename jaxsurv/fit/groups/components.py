"""How far the random terms' variances might differ: their limits, their tests, and what that adds to all errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import chdtrc, comb

from jaxsurv.core import Solution
from jaxsurv.core.regression.effects import GroupEffects
from jaxsurv.core.regression.predictors import LinearModel
from jaxsurv.core.regression.quadrature import cholesky, diagonal
from jaxsurv.fit.groups.solver import MOST_SD, GroupSolver, dense, floored, unit_of
from jaxsurv.fit.groups.working import Belief, Hold, WorkingModel
from jaxsurv.fit.problem import Linear, Optimum, failure
from jaxsurv.fit.term import MAY_VANISH
from jaxsurv.fit.terms import log_prior_volumes
from jaxsurv.fit.variance import cluster_df, inverse, positive_definite, positive_sum

# In standard errors: between the points of a profile, and to its ends. That of many groups is all but a parabola.
_FEW_GROUPS, _STEPS_FOR_FEW, _STEPS_FOR_MANY = 400, (1.3, 2.4), (2.8, 1.8)
_BEYOND_DOUBT = 10.0  # standard errors from 0, past which a term's test needs no fit without it
_UNLIKELY = 1.7  # an end of a profile that is nearer than this was a bound
_MOST_POINTS = 8  # on each side
_ENOUGH_EVENTS = 5  # for each effect, in three groups of four: then their likelihoods are nearly normal
_WORTH_MOVING = 0.01  # a gain in the log marginal likelihood
_SHARED_ERRORS = 128


class SdProfile(NamedTuple):
    """The log marginal likelihood at rising values of one standard deviation, with the others at their best.

    Between them it is interpolated in log(sd² + noise), in which it is nearly a parabola.
    """

    sds: np.ndarray
    values: np.ndarray
    noise: float

    def place(self, sds: np.ndarray) -> np.ndarray:
        return np.log(np.square(sds) + self.noise)

    def curve(self, beyond: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Standard deviations on a fine grid, and there the deviance's root, which is negative below the best.

        It goes on straight past an end that is unlikely, by the share `beyond` of the way from the best.
        """
        known = self.place(self.sds)
        places = np.interp(np.linspace(0, len(known) - 1, 200 * len(known)), np.arange(len(known)), known)
        values = _through(known, self.values, places)
        roots = np.sqrt(2 * (values.max() - values)) * np.sign(np.arange(len(values)) - values.argmax())
        roots = np.maximum.accumulate(roots)
        if beyond:
            ends, peak, more = places[[0, -1]], places[values.argmax()], np.linspace(0, beyond, 50)[1:]
            lower, upper = (more * (abs(root) > _UNLIKELY) for root in roots[[0, -1]])
            places = np.r_[ends[0] + lower[::-1] * (ends[0] - peak), places, ends[1] + upper * (ends[1] - peak)]
            roots = np.r_[roots[0] * (1 + lower[::-1]), roots, roots[-1] * (1 + upper)]
        return np.sqrt(np.maximum(np.exp(places) - self.noise, 0)), roots

    def limits(self, critical: float) -> tuple[float, float]:
        """Where the root reaches a critical value. Past the last fits it goes on straight."""
        if len(self.sds) < 2:
            return 0.0, np.inf
        sds, roots = self.curve()
        places = self.place(sds)
        ends = [-np.inf, np.inf]
        for side, (end, inner) in enumerate([(0, 100), (-1, -101)]):
            goal = (2 * side - 1) * critical
            if abs(roots[end]) >= critical:
                ends[side] = float(np.interp(goal, roots, places))
            elif abs(roots[end]) > _UNLIKELY:
                share = (goal - roots[end]) / (roots[inner] - roots[end])
                ends[side] = places[end] + share * (places[inner] - places[end])
        lower, upper = np.sqrt(np.maximum(np.exp(ends) - self.noise, 0))
        return float(lower), float(upper)


def _through(known: np.ndarray, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The cubic spline, with its slopes limited as Hyman's are, so that it has a peak only beside the best value."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    secants, top = np.diff(values) / np.diff(known), int(values.argmax())
    least, most = 3 * secants.clip(max=0), 3 * secants.clip(0)
    around = slice(max(top - 1, 0), top + 1)
    most[around] = 3 * np.abs(secants[around]).max()
    least[around] = -most[around]
    least, most = np.pad(least, 1, "edge"), np.pad(most, 1, "edge")
    slopes = CubicSpline(known, values)(known, 1)
    slopes = slopes.clip(np.maximum(least[:-1], least[1:]), np.minimum(most[:-1], most[1:]))
    return CubicHermiteSpline(known, values, slopes)(places)


class Components(NamedTuple):
    """What a fit knows of one random term's covariance.

    Attributes:
        profiles: One for each column as it was written.
        edf: The effective degrees of freedom of the effects.
        deviance: Twice the log marginal likelihood that is lost without the term.
        design_effect: The factor by which the profiles overstate the evidence, if clusters hold several groups.
        df: The degrees of freedom of that.
    """

    profiles: tuple[SdProfile, ...]
    edf: float
    deviance: float
    design_effect: float = 1.0
    df: float = np.inf

    def p_value(self, width: int) -> float:
        """Each entry of the covariance is taken to be on its bound half of the time, if the term has no effect."""
        if not self.deviance > 0:
            return 1.0 if self.deviance == 0 else np.nan
        entries = width * (width + 1) // 2
        free = np.arange(1, entries + 1)
        return float(comb(entries, free) @ chdtrc(free, self.deviance) / 2**entries)


class _Fit(NamedTuple):
    """A maximum at some covariances, with its own log marginal likelihood in its `belief`."""

    solution: Solution
    working: WorkingModel
    belief: Belief


class _Point(NamedTuple):
    """One on a profile."""

    sd: float
    unit: float
    belief: Belief


class Survey:
    """The marginal likelihood around its maximum. Large groups' is the working model's, and small ones are refitted.

    Args:
        solver: It has just found the `solution`.
        model: With all other penalties.
        penalty: That on the baseline.
        solution: That at the covariances which were chosen.
    """

    def __init__(self, solver: GroupSolver, model: LinearModel, penalty: float, solution: Solution) -> None:
        self.solver, self.model, self.penalty, self.rule = solver, model, penalty, solver.rule
        self._map(solution)
        if self.rule is not solver.rule:  # a refit needed more nodes, and a profile must keep to one rule
            solver.rule, solver.anchor = self.rule, None
            again = solver.solve(model, penalty, solution.params)
            self._map(solution if failure(again.status) else again)

    def _map(self, solution: Solution) -> None:
        solver = self.solver
        self.best = self._of(solver, solution)
        self.is_normal = solver.few_events >= _ENOUGH_EVENTS * solver.columns[-1].width
        self.is_normal = self.is_normal and self.best.working.extend(is_far=True)
        if not self.is_normal:
            self.best = self._of(solver, solution)
            self.best.working.extend()
        self.paths = {
            (at, axis): self._trace(at, direction)
            for at, term in enumerate(solver.columns)
            for axis, direction in enumerate(np.eye(term.width))
        }
        if not self.is_normal:
            self._climb()
        self.components = self._components()

    def _of(self, solver: GroupSolver, solution: Solution) -> _Fit:
        working, value = WorkingModel(solver, solution), solver.log_marginal(solution)
        value -= log_prior_volumes(self.model, np.asarray(solution.params)[None])[0]
        return _Fit(solution, working, working.at(solver.roots)._replace(value=value))

    def _fit_at(self, expected: Belief, near: _Fit) -> _Fit | None:
        if self.rule is not self.solver.rule:
            return None
        solver = near.working.solver.at(expected.roots, expected.finest)
        solution = solver.solve(self.model, self.penalty, near.solution.params)
        self.rule = solver.rule
        if failure(solution.status) or self.rule is not self.solver.rule:
            return None
        fit = self._of(solver, solution)
        fit.working.extend()
        return fit if np.isfinite(fit.belief.value) else None

    def _trace(self, term: int, direction: np.ndarray) -> list[_Point]:
        """The profile of a term's standard deviation along a direction, in rising order."""
        best, noise = self.best, self.best.working.noise[term]
        centre = best.working.at(best.belief.roots) if self.is_normal else best.belief
        first = _Point(float(np.linalg.norm(centre.roots[term] @ direction)), self.solver.unit, centre)
        count, points = self.solver.columns[term].groups, [first]
        stride, span = _STEPS_FOR_FEW if count < _FEW_GROUPS else _STEPS_FOR_MANY
        for side in (-1, 1):
            fit, last, fall = best, first, 0.0
            step = min(stride * np.sqrt(2 / count), 1.0)
            for _ in range(_MOST_POINTS):
                if self.rule is not self.solver.rule:
                    break
                if fall > span or (last.sd < 1e-4 * np.sqrt(noise) if side < 0 else last.sd >= MOST_SD * last.unit):
                    break
                place = np.log1p(last.sd**2 / noise) + side * step
                sd = 0.0 if place < step / 3 else float(np.sqrt(noise * np.expm1(place)))
                belief, unit = fit.working.best(last.belief.roots, Hold(term, direction, sd)), first.unit
                if not self.is_normal:
                    if (found := self._fit_at(belief, fit)) is None:
                        step /= 3
                        continue
                    fit, belief, unit = found, found.belief, unit_of(self.model, found.solution.params)
                last = _Point(sd, unit, belief)
                points.append(last)
                before, fall = fall, np.sqrt(2 * (max(each.belief.value for each in points) - belief.value))
                step = min(step * np.clip(min(stride, 3 - fall) / max(fall - before, 1e-9), 0.5, 2.5), 1.5)
        return sorted(points, key=lambda point: point.sd)

    def _profile(self, term: int, points: list[_Point], scale: float = 1.0) -> SdProfile:
        sds, values = np.array([(point.sd, point.belief.value) for point in points]).T
        return SdProfile(scale * sds, values, scale**2 * self.best.working.noise[term])

    def _climb(self) -> None:
        """Small groups couple a variance to the parameters more than the working model knows, so a peak may be off."""
        moves = []
        for (term, _), points in self.paths.items():
            if len(points) < 2:
                continue
            profile = self._profile(term, points)
            sds, roots = profile.curve()
            own = next(point.sd for point in points if point.belief is self.best.belief)
            if points[0].sd == 0 < own and profile.values[0] > profile.values.max() - _WORTH_MOVING:
                moves.append((np.inf, points[0].belief.roots))
            else:
                peak = sds[np.abs(roots).argmin()]
                shares = [np.interp(peak, profile.sds, row) for row in np.eye(len(points))]
                between = [
                    np.tensordot(shares, each, 1) for each in zip(*(p.belief.roots for p in points), strict=True)
                ]
                moves.append((np.interp(own, sds, roots) ** 2 / 2, between))
        gain, target = max(moves, key=lambda move: move[0], default=(0.0, []))
        if gain > _WORTH_MOVING:
            fit = self._fit_at(self.best.working.at(target), self.best)
            if fit and fit.belief.value > self.best.belief.value - _WORTH_MOVING:
                self.best = fit

    def _components(self) -> tuple[Components, ...]:
        best, found = self.best, []
        for at, (term, root) in enumerate(zip(self.solver.columns, best.belief.roots, strict=True)):
            profiles = []
            for row in term.to_user:
                scale, axis = float(np.linalg.norm(row)), int(np.abs(row).argmax())
                if not scale:
                    profiles.append(SdProfile(np.zeros(1), np.zeros(1), 1.0))
                    continue
                points = self.paths[at, axis] if abs(row[axis]) > (1 - 1e-9) * scale else self._trace(at, row / scale)
                profiles.append(self._profile(at, points, scale))
            unexplained = np.trace(best.belief.variances[at] @ inverse(floored(root, self.solver.unit)))
            edf = max(term.size - float(unexplained), 0.0) if root.any() else 0.0
            deviance = self._deviance(at) if root.any() else 0.0
            found.append(Components(tuple(profiles), edf, deviance, *self._between_clusters(at)))
        return tuple(found)

    def _between_clusters(self, term: int) -> tuple[float, float]:
        """The design effect of a term's variance, from its groups' scores; and the degrees of freedom."""
        solver, belief = self.solver, self.best.belief
        columns, sample = solver.columns[term], solver.problem.sample
        if sample.clusters is None or columns.groups <= sample.clusters.max() + 1:
            return 1.0, np.inf
        if columns is solver.columns[-1]:
            squares = (belief.finest.mean**2 + diagonal(belief.finest.covariance)).sum(axis=0)
        else:
            start = solver.size + solver.runs + sum(each.size for each in solver.columns[:term])
            squares = (belief.finest.point**2 + np.diag(belief.covariance))[start : start + columns.size]
            squares = squares.reshape(columns.groups, -1).sum(axis=1)
        cluster, scores, df = np.zeros(columns.groups, int), squares - squares.mean(), cluster_df(sample)
        cluster[columns.group] = sample.clusters
        between = (np.bincount(cluster, scores) ** 2).sum() * (1 + 1 / df)
        return max(float(between / max(scores @ scores, 1e-300)), 1.0), df

    def _deviance(self, term: int) -> float:
        lowest = self.paths[term, 0][0]
        profile = self._profile(term, self.paths[term, 0])
        places, top = profile.place(profile.sds), profile.values.argmax()
        if top and lowest.sd:
            to_zero = (places[top] - np.log(profile.noise)) / (places[top] - places[0])
            deviance = 2 * (profile.values[top] - profile.values[0]) * to_zero**2
            if deviance > _BEYOND_DOUBT**2 and profile.values[top] > profile.values[0] + 1.5:
                return float(deviance)
        if self.is_normal or lowest.belief.roots[term].any():
            roots = [root * (at != term) for at, root in enumerate(self.best.belief.roots)]
            fit = self._fit_at(self.best.working.best(roots, without=term), self.best)
            if fit and len(roots) > 1:  # the other terms take up what they can, which may be far from here
                fit = self._fit_at(fit.working.best(fit.belief.roots, without=term), fit) or fit
            value = fit.belief.value if fit else np.nan
        else:
            value = lowest.belief.value
        return float(np.maximum(2 * (self.best.belief.value - value), 0))

    def mixture(self) -> list[tuple[float, Belief]]:
        """The best belief, and what averaging over each profile adds to it, under a smooth's prior."""
        best = self.best
        centre = best.working.at(best.belief.roots) if self.is_normal else best.belief
        weighted = [(1.0, best.belief), (-float(len(self.paths)), centre)]
        for (term, _), points in self.paths.items():
            weights = _weights(self._profile(term, points), np.array([point.unit for point in points]))
            weighted += [(weight, point.belief) for weight, point in zip(weights, points, strict=True)]
        return [(weight, belief) for weight, belief in weighted if abs(weight) > 1e-4]


def _weights(profile: SdProfile, units: np.ndarray) -> np.ndarray:
    """Those of its points under the posterior: the trapezoid rule's, corrected to give the right mean and variance."""
    if len(units) < 2:
        return np.ones(1)

    def trapezoid(sds: np.ndarray, values: np.ndarray) -> np.ndarray:
        shape, rate = MAY_VANISH
        scaled = sds / np.interp(sds, profile.sds, units)
        weights = scaled ** (shape - 1) * np.exp(values - values.max() - rate * scaled) * np.gradient(sds)
        weights = np.where(sds > 0, weights, weights / 2)
        return weights / weights.sum()

    rough = trapezoid(profile.sds, profile.values)
    sds, roots = profile.curve(beyond=1.0)
    fine = trapezoid(sds, -(roots**2) / 2)
    powers, wanted = (np.vander((each - fine @ sds) / np.ptp(sds), min(len(units), 3)) for each in (profile.sds, sds))
    tilt = np.linalg.lstsq((powers.T * rough) @ powers, fine @ wanted - rough @ powers)[0]
    weights = np.maximum(rough * (1 + powers @ tilt), 0)
    return weights / weights.sum()


def with_effects(optimum: Optimum[Linear], survey: Survey) -> tuple[Optimum[Linear], np.ndarray]:
    """The optimum with the further parameters of `GroupEffects`, and what the survey adds to the leading covariance."""
    solver, best, size = survey.best.working.solver, survey.best.belief, survey.solver.size
    lift = solver.lift()

    def roots_of(belief: Belief) -> np.ndarray:
        return np.concatenate([root[np.tril_indices(len(root))] for root in belief.roots])

    # First the parameters, the nuisance and the roots, with their covariance with the finest effects.
    solved, entries = len(best.covariance), len(roots_of(best))
    covariance = np.zeros((solved + entries,) * 2)
    cross, total = np.zeros((*best.finest.mean.shape, len(covariance))), np.zeros_like(best.finest.covariance)
    for weight, belief in survey.mixture():
        shift = np.r_[belief.finest.point - best.finest.point, roots_of(belief) - roots_of(best)]
        moved = belief.finest.mean - best.finest.mean
        covariance += weight * (np.pad(belief.covariance, (0, entries)) + np.outer(shift, shift))
        total += weight * (belief.finest.covariance + moved[:, None] * moved[None])
        for at, slopes in enumerate(belief.finest.slopes):
            spread = weight * (slopes @ belief.covariance)
            cross[at, :, :solved] += spread
            cross[at] += np.outer(weight * moved[at], shift)
            total[at] += [np.einsum("gm,gm->g", spread, dense(other)) for other in belief.finest.slopes]
    covariance[solved:, solved:] += np.diag(_of_correlations(best.roots, np.diag(covariance)[solved:], solver.unit))
    plain = np.pad(best.covariance, (0, entries))
    scale = block_diag(inverse(best.covariance), np.diag(1 / np.diag(covariance)[solved:]))
    covariance = plain + positive_sum([covariance - plain], scale)

    # Then each effect as a function of the parameters, the roots, and standard normal errors.
    order, leading = np.r_[:size, solved : solved + entries, size:solved], size + entries
    factor = np.linalg.cholesky(positive_definite(covariance[np.ix_(order, order)]))
    finest = np.array([solve_triangular(factor, each[:, order].T, lower=True).T for each in cross])
    least = diagonal(cholesky(best.finest.covariance)) ** 2 / 2
    own = cholesky(total - np.einsum("agm,bgm->abg", finest, finest), least)
    to_slopes = block_diag(np.linalg.inv(factor[:leading, :leading]), _gathering(solved - size))
    estimate = np.r_[optimum.estimate, roots_of(best), np.zeros(to_slopes.shape[1] - leading)]
    effects, start = [], solver.runs
    for term in solver.columns[:-1]:
        places = start + np.arange(term.size).reshape(term.groups, term.width)
        mean, slopes = best.finest.point[size + places], factor[leading + places] @ to_slopes
        effects.append(GroupEffects(term.basis, term.to_user, mean, slopes, estimate))
        start += term.size
    term, slopes = solver.columns[-1], np.ascontiguousarray((finest @ to_slopes).swapaxes(0, 1))
    mean, spread = np.ascontiguousarray(best.finest.mean.T), np.ascontiguousarray(np.moveaxis(own, -1, 0))
    effects.append(GroupEffects(term.basis, term.to_user, mean, slopes, estimate, spread, lift))

    errors = len(estimate) - leading + effects[-1].own_errors
    added, more = (covariance - plain)[np.ix_(order[:leading], order[:leading])], (0, entries + errors)
    return optimum._replace(
        model=replace(optimum.model, effects=tuple(effects)),
        estimate=np.pad(estimate, (0, effects[-1].own_errors)),
        edf=optimum.edf + entries,
        free=np.pad(optimum.free, more, constant_values=True),
        precision=block_diag(optimum.precision, inverse(added[size:, size:]), np.eye(errors)),
        information=np.pad(optimum.information, more),
        meat=None if optimum.meat is None else np.pad(optimum.meat, more),
        components=survey.components,
    ), added


def _of_correlations(roots: list[np.ndarray], variances: np.ndarray, unit: float) -> np.ndarray:
    """What the entries of the roots lack of their variances, since no profile runs along a correlation.

    They are those of a Wishart matrix with the same variances on its diagonal.
    """
    more = []
    for root in roots:
        own, variances = np.split(variances, [len(root) * (len(root) + 1) // 2])
        rows, columns = np.tril_indices(len(root))
        errors = np.sqrt(own[rows == columns].clip(0))
        more.append(np.where(rows == columns, 0, errors[rows] * errors[columns] / 2) + (1e-6 * unit) ** 2)
    return np.concatenate(more)


def _gathering(count: int) -> np.ndarray:
    """Deals independent errors into at most `_SHARED_ERRORS`, with random signs."""
    if count <= _SHARED_ERRORS:
        return np.eye(count)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
    return np.eye(_SHARED_ERRORS)[np.arange(count) % _SHARED_ERRORS] * signs[:, None]
