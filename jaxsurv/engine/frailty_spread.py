"""The standard deviation of a frailty: its marginal likelihood, and the variance that its choice adds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxsurv.core.regression.frailty import LATENT, GroupEffects
from jaxsurv.engine.frailty_rows import FrailtySolver
from jaxsurv.engine.matrices import inverse
from jaxsurv.engine.problem import Optimum, failure
from jaxsurv.runtime.compiling import on_host

_LEAST, _MOST = 1e-3, 12.0  # in log hazard, or an AFT model's scales. The least stands for 0
_MOST_FITS = 30
SD_PRIOR = (1.0, 0.5)  # the shape and the rate of its gamma prior, in the same units


class SdProfile(NamedTuple):
    """Laplace's log marginal likelihood, with all other parameters integrated out, at rising standard deviations.

    Between them it is interpolated in log(sd² + noise), in which it is nearly a parabola. `at_zero` is its
    value without the frailty.
    """

    sds: np.ndarray
    values: np.ndarray
    noise: float
    at_zero: float = np.nan

    def place(self, sds: Any) -> np.ndarray:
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
        places, ends = self.place(sds), [-np.inf, np.inf]
        for side, (end, inner) in enumerate([(0, 100), (-1, -101)]):
            goal = (2 * side - 1) * critical
            if abs(roots[end]) >= critical:
                ends[side] = float(np.interp(goal, roots, places))
            elif abs(roots[end]) > 2.2:
                share = (goal - roots[end]) / (roots[inner] - roots[end])
                ends[side] = places[end] + share * (places[inner] - places[end])
        lower, upper = np.sqrt(np.maximum(np.exp(ends) - self.noise, 0))
        return float(lower), float(upper)


def search(
    solver: FrailtySolver, model: Any, penalty: float, start: np.ndarray, unit_weight: float, is_rough: bool
) -> tuple[SdProfile, list[Any], int]:
    """Fits around the solver's standard deviation, until they span the likely ones: the profile, the fits and the best.

    A rough search only brackets the best. The solver is left there.
    """
    unit = _unit(model, start)
    noise = unit**2 * solver.groups / max(solver.problem.events, 1)
    low, high = (np.log((unit * sd) ** 2 + noise) for sd in (_LEAST, _MOST))
    fits: dict[float, tuple[float, Any]] = {}

    def add(place: float) -> None:
        near = sorted(fits, key=lambda other: abs(other - place))[:1]
        solver.move_to(float(np.sqrt(np.exp(place) - noise)))
        solution = solver.solve(model, penalty, fits[near[0]][1].params if near else start)
        value = -solution.penalized.value / unit_weight - solution.log_determinant / 2
        if not fits or (np.isfinite(value) and not failure(solution.status)):
            fits[place] = float(value), solution

    add(float(np.clip(np.log(solver.sd**2 + noise), low, high)))
    step, span, tried = min(3 / np.sqrt(solver.groups), 0.8), 0.5 if is_rough else 2.7, set()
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
    return profile._replace(at_zero=fits.get(low, (np.nan,))[0]), [fits[at][1] for at in places], best


@on_host()
def _unit(model: Any, params: np.ndarray) -> float:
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
    if wanted or len(places) < 3:
        return wanted or [float(places.mean())] * (len(places) == 2)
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
    optimum: Optimum, solver: FrailtySolver, profile: SdProfile, solutions: list[Any], best: int
) -> tuple[Optimum, np.ndarray]:
    """The optimum with the standard deviation and the latent errors of `GroupEffects` as further parameters.

    Also what averaging over the standard deviation, under `SD_PRIOR`, adds to the covariance of the first two.
    """
    sds, roots = profile.curve()
    (shape, rate), own = SD_PRIOR, sds / _unit(optimum.model, optimum.estimate)
    weights = own ** (shape - 1) * np.exp(-rate * own - roots**2 / 2) * np.gradient(sds)
    weights, size, unit_weight = weights / weights.sum(), len(optimum.estimate), optimum.unit_weight
    shares = np.array(
        [np.interp(profile.place(sds), profile.place(profile.sds), row) for row in np.eye(len(solutions))]
    )
    sd = float(profile.sds[best]) * (best > 0 or roots[0] < 0)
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
