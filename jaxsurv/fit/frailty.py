"""A frailty: the likelihood with each group's effect integrated out, and the search for its standard deviation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsurv.core import Derivatives, Lifetime, Model, Rows, Solution, Status
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Inputs, take
from jaxsurv.core.regression.derivatives import Levels, RowDerivatives
from jaxsurv.core.regression.kernels import Block, PreparedRows, Regression, add_up
from jaxsurv.core.regression.predictors import HERMITE, LATENT, GroupEffects, LinearModel, adapted_nodes
from jaxsurv.fit.problem import Linear, M, Optimum, Problem, Solver, failure
from jaxsurv.fit.variance import inverse
from jaxsurv.runtime.compiling import on_host

_BATCH = 2048  # rows, in whole groups
_DEGREE = 7  # of the polynomials in the effect by which a group's scores vary
_MOST_ADAPTATIONS = 30

_LEAST, _MOST = 1e-3, 12.0  # in log hazard, or an AFT model's scales. The least stands for 0
_MOST_FITS = 30
SD_PRIOR = (1.0, 0.5)  # the shape and the rate of its gamma prior, in the same units


@dataclass(frozen=True)
class Integrated(Model, Generic[M]):
    """A regression whose rows are a `FrailtySolver`, which integrates the groups' effects out of its likelihood."""

    inner: M

    def derivatives(self, params: Array, data: "FrailtySolver") -> Derivatives:
        return data.derivatives(self.inner, np.asarray(params))

    def roughness(self, params: Array) -> Array | Derivatives:
        return self.inner.roughness(params)

    def prior(self, params: Array) -> Derivatives | None:
        return self.inner.prior(params)

    def lower_bounds(self, params: Array) -> Array | None:
        return self.inner.lower_bounds(params)

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.inner.lifetime(params, x)

    def lifetime_of(self, params: Array, inputs: Inputs) -> Lifetime:
        return self.inner.lifetime_of(params, inputs)

    def start(self, rows: Rows) -> Array:
        return self.inner.start(rows)


class FrailtySolver(Solver[Linear]):
    """A solver at a given standard deviation `sd` of the groups' effects. Each group counts `multiples` times."""

    sd: float

    def __init__(self, problem: Problem, model: Linear) -> None:
        self.group = problem.sample.covariates.group(problem.sample.x)
        assert problem.sample.covariates.groups
        self.groups = len(problem.sample.covariates.groups.labels)
        self.sd = 0.5
        self.multiples = np.ones(self.groups)
        super().__init__(problem, model)
        self.data = self

    def solve(self, model: Model, penalty: float = 0.0, start: Array | None = None) -> Solution:
        solution = super().solve(Integrated(model), penalty, start)
        if solution.status == Status.STALLED:  # the last value may be that of other nodes
            solution = super().solve(Integrated(model), penalty, solution.params)
        return solution

    def path(self, model: Model, penalties: np.ndarray, start: Array | None = None) -> Solution:
        return super().path(Integrated(model), penalties, start)

    def move_to(self, sd: float) -> None:
        self.sd = sd

    def derivatives(self, model: Linear, params: np.ndarray) -> Derivatives:
        raise NotImplementedError

    def posterior(self, model: Linear, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean and the variance of each effect, and the mean's derivatives by the parameters.

        Further columns of those are by standard normal errors that several groups share.
        """
        raise NotImplementedError


class _Batch(NamedTuple):
    """Some whole groups, their rows, the position of each row's group among them, and the rows prepared."""

    groups: np.ndarray
    rows: np.ndarray
    member: np.ndarray
    design: PreparedRows


class _Piece(NamedTuple):
    """One block of a batch at the nodes."""

    stratum: int
    block: Block
    member: np.ndarray
    rows: RowDerivatives

    def by_group(self, values: Array, groups: int) -> Array:
        """Sums along the last axis, on which a group's rows are neighbours."""
        starts = np.flatnonzero(np.diff(self.member, prepend=-1))
        sums = values if len(starts) == values.shape[-1] else np.add.reduceat(values, starts, axis=-1)
        if len(starts) == groups:
            return sums
        whole = np.zeros((*values.shape[:-1], groups))
        whole[..., self.member[starts]] = sums
        return whole


class QuadratureSolver(FrailtySolver[Regression]):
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

    def _integrate(
        self, model: Regression, params: Array, levels: list[Levels | None], batch: _Batch
    ) -> tuple[list[_Piece], Array, np.ndarray, np.ndarray]:
        """The pieces, the nodes, their posterior weights, and each group's log-likelihood."""
        groups = batch.groups
        centre, width = self.centre[groups], self.width[groups]
        for _ in range(_MOST_ADAPTATIONS):
            nodes, logs = adapted_nodes(centre, width)
            pieces = []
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
        self, model: Regression, levels: list[Levels | None], pieces: list[_Piece], contrasts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Contrasts of each group's score over its nodes, shape (contrasts, levels, groups); and their Jacobian."""
        split = model.layout.coefficients.stop
        strata = sorted({piece.stratum for piece in pieces})
        jacobians = [model.jacobian(level, at) for at, level in enumerate(levels) if level is not None and at in strata]
        size = len(jacobians[0]) if jacobians else 0
        scores = np.zeros((len(contrasts), split + size * len(strata), contrasts.shape[2]))
        for piece in pieces:
            start = split + size * strata.index(piece.stratum)
            designs = model.designs(piece.block)
            for total, contrast in zip(scores, contrasts, strict=True):
                by_row = piece.rows.scores(designs, piece.block.weights * contrast[:, piece.member])
                by_group = piece.by_group(by_row, contrasts.shape[2])
                total[:split] += by_group[:split]
                total[start : start + size] += by_group[split:]
        return scores, block_diag(np.eye(split), *([np.vstack(jacobians)] if jacobians else []))

    def _levels(self, model: Regression, params: Array) -> list[Levels | None]:
        return [model.levels(params, stratum) for stratum in range(model.layout.strata)]

    def derivatives(self, model: Regression, params: np.ndarray) -> Derivatives:
        """The Hessian is the posterior mean of that given the effects, plus the posterior variance of the score."""
        levels = self._levels(model, params)
        value = 0.0
        variance = np.zeros((len(params),) * 2)
        totals: list[list[Derivatives]] = [[] for _ in levels]
        for batch in self.batches:
            pieces, nodes, weights, logs = self._integrate(model, params, levels, batch)
            multiples = self.multiples[batch.groups]
            value += multiples @ logs
            if not np.isfinite(value):
                return Derivatives(np.asarray(np.nan), params, variance)
            for stratum, block, member, rows in pieces:
                shares = block.weights * (multiples * weights)[:, member]
                totals[stratum].append(model.total(rows, levels[stratum], block, shares))
            scores, jacobian = self._score_variation(
                model, levels, pieces, _contrasts(nodes, weights) * np.sqrt(multiples)
            )
            variance += jacobian.T @ sum(each @ each.T for each in scores) @ jacobian
        _, gradient, hessian = add_up(
            [model.to_params(add_up(parts), levels[at], at) for at, parts in enumerate(totals) if parts]
        )
        return Derivatives(np.asarray(value), gradient, hessian + variance)

    @on_host()
    def posterior(self, model: Regression, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        levels = self._levels(model, params)
        mean, variance = np.zeros((2, self.groups))
        slopes = np.zeros((self.groups, len(params)))
        for batch in self.batches:
            pieces, nodes, weights, _ = self._integrate(model, params, levels, batch)
            mean[batch.groups] = self.sd * (weights * nodes).sum(axis=0)
            deviations = self.sd * nodes - mean[batch.groups]
            variance[batch.groups] = (weights * deviations**2).sum(axis=0)
            scores, jacobian = self._score_variation(model, levels, pieces, (weights * deviations)[None])
            slopes[batch.groups] = scores[0].T @ jacobian
        return mean, variance, slopes

    def scores(self, model: Regression, params: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each row's posterior mean score. Those of a group add up to its own."""
        for batch in self.batches:
            with on_host():
                _, nodes, weights, _ = self._integrate(model, params, self._levels(model, params), batch)
                posterior = self.sd * nodes[:, batch.member], weights[:, batch.member]
                scores = model.row_scores(params, batch.design, self.rows.weights[batch.rows], posterior)
            yield batch.rows, scores


def _contrasts(nodes: Array, weights: np.ndarray) -> np.ndarray:
    """The weights times their orthonormal polynomials. The squares of these contrasts add up to a variance."""
    before, current = np.zeros_like(nodes), np.ones_like(nodes)
    norm = 0.0
    contrasts = []
    for _ in range(_DEGREE):
        following = (nodes - (weights * nodes * current**2).sum(axis=0)) * current - norm * before
        norm = np.sqrt((weights * following**2).sum(axis=0))
        before, current = current, following / np.where(norm > 1e-9, norm, np.inf)
        contrasts.append(weights * current)
    return np.array(contrasts)


class SdProfile(NamedTuple):
    """Laplace's log marginal likelihood, with all other parameters integrated out, at rising standard deviations.

    Between them it is interpolated in log(sd² + noise), in which it is nearly a parabola. `at_zero` is its
    value without the frailty.
    """

    sds: np.ndarray
    values: np.ndarray
    noise: float
    at_zero: float = np.nan

    def place(self, sds: np.ndarray) -> np.ndarray:
        return np.log(np.square(sds) + self.noise)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Standard deviations on a fine grid, and there the deviance's root, which is negative below the best."""
        from scipy.interpolate import CubicSpline

        known = self.place(self.sds)
        places = np.interp(np.linspace(0, len(known) - 1, 200 * len(known)), np.arange(len(known)), known)
        values = CubicSpline(known, self.values)(places)
        roots = np.sqrt(2 * (values.max() - values)) * np.sign(np.arange(len(values)) - values.argmax())
        return np.sqrt(np.maximum(np.exp(places) - self.noise, 0)), np.maximum.accumulate(roots)

    def limits(self, critical: float) -> tuple[float, float]:
        """Where the root reaches a critical value. Past the last fits it goes on straight."""
        sds, roots = self.curve()
        places = self.place(sds)
        ends = [-np.inf, np.inf]
        for side, (end, inner) in enumerate([(0, 100), (-1, -101)]):
            goal = (2 * side - 1) * critical
            if abs(roots[end]) >= critical:
                ends[side] = float(np.interp(goal, roots, places))
            elif abs(roots[end]) > 2.2:
                share = (goal - roots[end]) / (roots[inner] - roots[end])
                ends[side] = places[end] + share * (places[inner] - places[end])
        lower, upper = np.sqrt(np.maximum(np.exp(ends) - self.noise, 0))
        return float(lower), float(upper)


def search_sd(
    solver: FrailtySolver, model: LinearModel, penalty: float, start: Array, unit_weight: float, is_rough: bool
) -> tuple[SdProfile, list[Solution], int]:
    """Fits around the solver's standard deviation, until they span the likely ones: the profile, the fits and the best.

    A rough search only brackets the best. The solver is left there.
    """
    unit = _unit(model, start)
    noise = unit**2 * solver.groups / max(solver.problem.events, 1)
    low, high = (np.log((unit * sd) ** 2 + noise) for sd in (_LEAST, _MOST))
    fits: dict[float, tuple[float, Solution]] = {}

    def add(place: float) -> None:
        near = sorted(fits, key=lambda other: abs(other - place))[:1]
        solver.move_to(float(np.sqrt(np.exp(place) - noise)))
        solution = solver.solve(model, penalty, fits[near[0]][1].params if near else start)
        value = -solution.penalized.value / unit_weight - solution.log_determinant / 2
        if not fits or (np.isfinite(value) and not failure(solution.status)):
            fits[place] = float(value), solution

    add(float(np.clip(np.log(solver.sd**2 + noise), low, high)))
    step = min(3 / np.sqrt(solver.groups), 0.8)
    span = 0.5 if is_rough else 2.7
    tried: set[float] = set()
    for _ in range(_MOST_FITS):
        places = np.array(sorted(fits))
        profile = SdProfile(np.sqrt(np.exp(places) - noise), np.array([fits[at][0] for at in places]), noise)
        wanted = [place for place in _wanted(profile, low, high, step, span, is_rough) if round(place, 9) not in tried]
        if not wanted or failure(fits[places[0]][1].status):
            break
        tried.add(round(wanted[0], 9))
        add(wanted[0])
    best = int(profile.values.argmax())
    if not is_rough and low not in fits:
        add(low)
    solver.move_to(float(profile.sds[best]))
    at_zero = fits[low][0] if low in fits else np.nan
    return profile._replace(at_zero=at_zero), [fits[at][1] for at in places], best


@on_host()
def _unit(model: LinearModel, params: Array) -> float:
    """That of the standard deviation: 1 in log hazard, or an AFT model's scale."""
    return float(1 / model.prior_units(params)[0]) if len(params) else 1.0


def _wanted(profile: SdProfile, low: float, high: float, step: float, span: float, is_rough: bool) -> list[float]:
    """Where to fit next: beyond an end that is still likely, or where interpolation matters and no fit is near."""
    places, fall = profile.place(profile.sds), np.sqrt(2 * (profile.values.max() - profile.values))
    ends = [
        (fall[-1], min(high, places[-1] + _stride(places[::-1], fall[::-1], step))),
        (fall[0], max(low, places[0] - _stride(places, fall, step))),
    ]
    wanted = [place for drop, place in sorted(ends) if drop < span and np.abs(places - place).min() > 1e-9]
    if wanted or len(places) < 2:
        return wanted
    if len(places) == 2:
        return [float(places.mean())]
    sds, roots = profile.curve()
    known = np.interp(places, profile.place(sds), roots)
    goals = [(0.0, 1.0)] if is_rough else [(0.0, 0.04), (-2.2, 0.8), (2.2, 0.8)]
    far = [goal for goal, near in goals if roots[0] <= goal <= roots[-1] and np.abs(known - goal).min() > near]
    return [float(np.interp(goal, roots, profile.place(sds))) for goal in far]


def _stride(places: np.ndarray, fall: np.ndarray, step: float) -> float:
    """How far to go past the first of the places: further each time, unless the likelihood is falling there already."""
    if len(places) < 2:
        return step
    gap = abs(places[1] - places[0])
    return max(step, 2 * gap) if fall[0] <= fall[1] else min(2 * gap + step, gap * (3 - fall[0]) / (fall[0] - fall[1]))


def with_frailty(
    optimum: Optimum[Linear], solver: FrailtySolver, profile: SdProfile, solutions: list[Solution], best: int
) -> tuple[Optimum[Linear], np.ndarray]:
    """The optimum with the standard deviation and the latent errors of `GroupEffects` as further parameters.

    Also what averaging over the standard deviation, under `SD_PRIOR`, adds to the covariance of the first two.
    """
    sds, roots = profile.curve()
    shape, rate = SD_PRIOR
    in_units = sds / _unit(optimum.model, optimum.estimate)
    weights = in_units ** (shape - 1) * np.exp(-rate * in_units - roots**2 / 2) * np.gradient(sds)
    weights = weights / weights.sum()
    size, unit_weight = len(optimum.estimate), optimum.unit_weight
    shares = np.array(
        [np.interp(profile.place(sds), profile.place(profile.sds), row) for row in np.eye(len(solutions))]
    )
    sd = float(profile.sds[best]) if best > 0 or roots[0] < 0 else 0.0
    shifts = np.column_stack([shares.T @ np.array([each.params for each in solutions]) - optimum.estimate, sds - sd])
    within = sum(
        share * inverse(each.penalized.hessian) for share, each in zip(shares @ weights, solutions, strict=True)
    )
    added = (shifts.T * weights) @ shifts / unit_weight
    added[:size, :size] += within - inverse(optimum.precision)

    mean, variance, slopes = solver.posterior(optimum.model, optimum.estimate)
    slopes = np.insert(slopes, size, 0, axis=1) / variance[:, None]
    shared = slopes.shape[1] - size - 1
    estimate = np.r_[optimum.estimate, sd, np.zeros(shared)]
    effects = GroupEffects(mean / variance, 1 / variance - 1 / solver.sd**2, slopes, estimate, sd, variance)
    likely = np.interp((np.arange(16) + 0.5) / 16, np.cumsum(weights), sds)
    held = effects._replace(information=np.maximum(effects.information, 0))
    errors = [v + ((v - held.shrinkage(sd)) * effects.score) ** 2 for v in map(held.shrinkage, likely)]
    # What the groups share, as Cox's model leaves their mean open, grows with the spread that their rows resolve.
    resolved = [(each**2 - held.shrinkage(each)).sum() for each in (*likely, solver.sd)]
    slopes[:, size + 1 :] *= np.sqrt(max(np.mean(resolved[:-1]) / max(resolved[-1], 1e-12), 1))
    effects = effects._replace(slopes=slopes, spread=np.sqrt(np.mean(errors, axis=0)))

    latent = unit_weight * np.eye(shared + min(solver.groups, LATENT))
    more = (0, 1 + len(latent))
    return optimum._replace(
        model=replace(optimum.model, effects=effects),
        estimate=np.pad(estimate, (0, len(latent) - shared)),
        edf=optimum.edf + 1,
        free=np.pad(optimum.free, more, constant_values=True),
        precision=block_diag(optimum.precision, 1 / added[size, size], latent),
        information=np.pad(optimum.information, more),
        meat=None if optimum.meat is None else np.pad(optimum.meat, more),
        sd_profile=profile,
    ), added
