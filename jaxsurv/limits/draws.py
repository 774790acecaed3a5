"""Draws that follow a likelihood, from normal changes of its estimate.

With few failures the likelihood is a curved ridge, which a normal change leaves. So each change is bent along the
ridge, and then lengthened or shortened until the likelihood has fallen by as much as a normal one would. For one
parameter that gives the likelihood-ratio limits. No step is random or picks among draws, so like data give like draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from jaxsurv import caps
from jaxsurv.core import Derivatives, Model, Newton, Status
from jaxsurv.core.likelihood import Inputs
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.curves.smooth import NEW, ModelCurves
from jaxsurv.fit.scaling import row_log_likelihoods
from jaxsurv.fit.term import WEAK
from jaxsurv.fit.variance import covariance_root, inverse, square_root
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.ridge import along_ridge, has_scale, straightened
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.user_models import UserModel

_ROWS = 256  # beyond these the censored rows are thinned
_PILOT = 32  # changes that tell whether the likelihood is normal
_CLOSE = 0.02  # in the log of a change's length
_LONGEST = 2.5  # times a normal change, where the likelihood hardly falls
_SLACK = 1.3  # times the foretold fall
_MOST_ROUNDS = 8
_FEW_DF = 30
_STRIDE, _REACH, _MOST_STRIDES = 0.4, 3.6, 20  # along a profile, in the root of the deviance

_Map = Callable[[np.ndarray], np.ndarray]  # of changes or draws, one in each row


def _has_known_ridge(model: Model) -> bool:
    """The generalized gamma's location and scale both bend with its shape, of which `along_ridge` knows nothing."""
    return isinstance(model, Regression) and has_scale(model) and "q" not in model.layout.names


@dataclass(frozen=True)
class Follower:
    """Turns normal changes into draws. `valid` takes changes to parameters that the model allows."""

    likelihood: Likelihood
    valid: _Map

    def draws(self, changes: np.ndarray) -> np.ndarray:
        likelihood, walls = self.likelihood, self.likelihood.walls
        if not walls:
            return self._placed(self._followed(changes), self.valid)
        coordinates, rest = walls.split(changes)
        deviates = coordinates / np.linalg.norm(walls.normals @ likelihood.root, axis=1)
        followed = self._followed(rest)
        draws = likelihood.towards_walls(self._placed(followed, self.valid), walls.coordinates(deviates))
        return likelihood.anchors.holding(draws, changes - rest + followed) if likelihood.anchors else draws

    def _followed(self, changes: np.ndarray) -> np.ndarray:
        """The changes, at the lengths that the likelihood gives them."""
        likelihood = self.likelihood
        model = likelihood.optimum.model
        if isinstance(model, UserModel) and not likelihood.optimum.is_partial:
            changes = self.scaled(changes)
        elif self._is_skewed and not likelihood.sample.covariates.groups:
            changes = self.scaled(changes + self._bias)
        elif self._is_skewed and isinstance(model, Regression) and isinstance(model.kernel, AgeingHazard):
            # Groups only multiply the hazard, so the rows without them show as well which changes go too far.
            size = model.layout.size
            shortened = Follower(likelihood.without_groups(), self.valid).scaled(changes[:, :size])
            changes = np.hstack([shortened, changes[:, size:]])
        return changes

    @property
    def outruns_delta(self) -> bool:
        """Whether normal limits would face a wall, or reach where the model is far from linear."""
        likelihood, optimum = self.likelihood, self.likelihood.optimum
        is_held = any(term.name == WEAK for term in optimum.terms) and not optimum.is_partial
        is_few = self._is_skewed and not likelihood.is_plain and likelihood.has_few_failures
        return is_held or is_few or (likelihood.df < _FEW_DF and has_scale(optimum.model))

    @property
    def _is_skewed(self) -> bool:
        optimum = self.likelihood.optimum
        return isinstance(optimum.model, Regression) and self.likelihood.is_skewed and not optimum.is_partial

    @property
    def is_mixture(self) -> bool:
        model = self.likelihood.optimum.model
        return has_scale(model) and bool(model.layout.baseline)

    def _placed(self, changes: np.ndarray, valid: _Map) -> np.ndarray:
        """The draws at the ends of the changes, once those are bent."""
        likelihood = self.likelihood
        if self._profile:
            return valid(self._profile(changes))
        if self._is_skewed and self.is_mixture:
            draws = self._stretched(changes)
        else:
            draws = valid(along_ridge(likelihood.optimum.model, likelihood.root, changes))
        return likelihood.anchors.holding(draws, changes) if likelihood.anchors else draws

    @cached_property
    def _few(self) -> Likelihood:
        return self.likelihood.thinned(_ROWS // 2 if self.is_mixture else _ROWS)

    @cached_property
    def _objective(self) -> Callable[[np.ndarray], Derivatives]:
        solver, model = self._few.solver(), self.likelihood.optimum.model
        return lambda params: solver.objective(model, params)

    @cached_property
    def _peak(self) -> Derivatives:
        """Minus the log-likelihood of the few rows at the estimate, without any prior."""
        optimum = self.likelihood.optimum
        with on_host():
            prior = optimum.model.prior(optimum.estimate)
        peak = self._objective(optimum.estimate)
        return peak if prior is None else peak.plus(-1, prior)

    @property
    def _bias(self) -> np.ndarray | float:
        """A scale is estimated too small, as a variance is without n - p. Censored units lessen the slopes' part."""
        likelihood, model = self.likelihood, self.likelihood.optimum.model
        if not (likelihood.is_plain and _has_known_ridge(model)):
            return 0.0
        sample, layout = likelihood.sample, model.layout
        slopes = dict(layout.predictors)["location"] * np.sqrt(np.average(sample.failed, weights=sample.weights))
        along = likelihood.root[layout.params["log_scale"].start]
        # Late entry or a cured share can raise the scale's variance far above 1 / failures, and adds no such bias.
        excess = along @ along * (sample.weights @ sample.failed) if likelihood.anchors else 1
        share = np.interp(excess, [1, 2], [1, 0])
        return share * (4 / 3 + slopes) * likelihood.root @ along / max(1, np.linalg.norm(along))

    def scaled(self, changes: np.ndarray) -> np.ndarray:
        """Each at the length at which the likelihood has fallen by what its curvature foretells.

        Where a regression's band is normal, its draws are only shortened, and only if it has fallen clearly more.
        """
        likelihood, few = self.likelihood, self._few.sample
        optimum, (_, slope, information) = likelihood.optimum, self._peak
        # The likelihood of a network curves the wrong way in some directions, where only the penalty holds it.
        root = covariance_root(optimum.precision)
        wrong = np.linalg.solve(root.T, square_root(-root.T @ information @ root))

        def log_likelihood(draws: np.ndarray) -> np.ndarray:
            blocks = (draws[block] for block in caps.blocks(len(draws), len(few.weights)))
            return np.hstack(
                [row_log_likelihoods(optimum.model, b, few, optimum.scaling) @ few.weights for b in blocks]
            )

        def fall(some: np.ndarray) -> np.ndarray:
            draws = self._placed(some, likelihood.fitted.displace)
            return top - log_likelihood(draws) - (draws - optimum.estimate) @ slope + ((some @ wrong) ** 2).sum(axis=1)

        top = log_likelihood(optimum.estimate[None])
        goals = ((changes @ information) * changes).sum(axis=1) / 2 + ((changes @ wrong) ** 2).sum(axis=1)
        if isinstance(optimum.model, Regression) and (optimum.model.layout.baseline or not likelihood.is_plain):
            return changes * lengths_for(fall, changes, _SLACK * goals, 1.0)
        return changes * lengths_for(fall, changes, goals, _LONGEST if likelihood.lower_bounds is None else 1.0)

    @cached_property
    def _profile(self) -> _Map | None:
        """The bend of a model whose ridge has no formula: the profile of the parameter whose own is most curved."""
        likelihood, model = self.likelihood, self.likelihood.optimum.model
        estimate = likelihood.optimum.estimate
        is_unknown = isinstance(model, Regression | UserModel) and not _has_known_ridge(model) and len(estimate) > 1
        may_bend = likelihood.is_skewed or isinstance(model, UserModel)
        if not (is_unknown and may_bend and likelihood.is_plain) or likelihood.lower_bounds is not None:
            return None
        root, peak = likelihood.root, self._objective(estimate)

        def fall(place: np.ndarray) -> Derivatives:
            """In standard errors. The slope at the estimate, which thinned rows have, is taken off."""
            value, gradient, hessian = self._objective(estimate + root @ place)
            value = value - peak.value - peak.gradient @ root @ place
            return Derivatives(value, (gradient - peak.gradient) @ root, root.T @ hessian @ root)

        axes = root / np.linalg.norm(root, axis=1, keepdims=True)
        falls = np.nan_to_num([fall(2 * a).value + fall(-2 * a).value for a in axes], nan=np.inf)
        if not likelihood.is_skewed and falls.max() < 4 * _SLACK:  # a normal likelihood falls by 2 on either side
            return None
        axis = axes[falls.argmax()]
        across = null_space(axis[None])
        nodes = [*_walk(fall, -axis, across)[::-1], (0.0, 0 * axis, across), *_walk(fall, axis, across)]
        deviates = np.array([deviate * np.sign(place @ axis) for deviate, place, _ in nodes])
        if not deviates[0] < 0 < deviates[-1]:
            return None
        from scipy.interpolate import CubicSpline  # slow to import

        places, spreads = (CubicSpline(deviates, [node[part] for node in nodes]) for part in (1, 2))

        def bend(changes: np.ndarray) -> np.ndarray:
            normal = np.linalg.solve(root, changes.T).T
            along = (normal @ axis).clip(deviates[0], deviates[-1])
            return (places(along) + np.einsum("dij,dj->di", spreads(along), normal @ across)) @ root.T

        return bend

    def _stretched(self, changes: np.ndarray) -> np.ndarray:
        """A mixture's draws, whose location and scale make up for their shape.

        The data fix the cumulative hazard at their own ages, and hardly the error's mean and variance. So each draw
        is moved and stretched until its logarithm at two such ages, for mean covariates, has changed linearly.
        """
        likelihood, sample = self.likelihood, self.likelihood.sample
        model, estimate = likelihood.optimum.model, likelihood.optimum.estimate
        layout, slopes = model.layout, model.layout.slopes("location")
        used = np.r_[[layout.params[name].start for name in layout.names], layout.params["baseline"]]
        bare = Regression(model.kernel, model.kernel.layout({}))

        def curves(params: np.ndarray) -> ModelCurves:
            return ModelCurves(bare, params, Inputs(np.zeros((1, 0))), 1.0)

        levels = np.average(sample.failed, weights=sample.weights) * np.array([0.2, 1])
        ages = curves(estimate[None, used]).inverse(NEW, levels[None, None])
        if not np.isfinite(ages).all():
            return self.valid(along_ridge(model, likelihood.root, changes))
        nudged = curves(estimate[used] + 1e-6 * np.vstack([np.eye(len(used)), -np.eye(len(used))]))
        gradients = np.subtract(*np.split(np.log(nudged.between(NEW, ages)[:, 0]), 2)) / 2e-6
        linear = np.vstack([changes, likelihood.root.T])
        linear = np.hstack([linear[:, used] @ gradients, linear[:, slopes]])
        widening = (linear[:, 0] - linear[:, 1]) / np.log(levels[1] / levels[0])
        count = len(changes)
        step, straight = straightened(linear[:count], linear[count:].T, widening[:count], widening[count:])
        draws = np.array(self.valid(self._with_usual_shapes(changes)))
        draws[:, slopes] = estimate[slopes] + np.exp(step)[:, None] * straight[:, 2:]
        draws[:, used[:2]] = estimate[used[:2]]  # any start gives the same end, but a far one overflows
        with np.errstate(all="ignore"):
            goals = (levels * np.exp(straight[:, :2])).clip(1e-100, 100)
            early, late = np.log(curves(draws[:, used]).inverse(NEW, goals[:, None])[:, 0]).T
            stretch = np.log(ages[0, 0, 1] / ages[0, 0, 0]) / (late - early)
            location = np.log(ages[0, 0, 0]) + stretch * (draws[:, used[0]] - early)
            moved = np.column_stack([location, draws[:, used[1]] + np.log(stretch)])
        draws[:, used[:2]] = moved
        if (lost := ~np.isfinite(moved).all(axis=1)).any():
            ridge = estimate + along_ridge(model, likelihood.root, changes[lost])
            draws[lost, : used[1] + 1] = ridge[:, : used[1] + 1]
        return draws

    def _with_usual_shapes(self, changes: np.ndarray) -> np.ndarray:
        """Student's widening is for what the data fix. A shape far beyond its prior would be all spikes and gaps."""
        optimum = self.likelihood.optimum
        size, shape = optimum.model.layout.size, optimum.model.layout.params["baseline"]
        whitening = covariance_root(inverse(optimum.precision[:size, :size])[shape, shape])
        usual = changes.copy()
        usual[:, shape] /= np.sqrt(((changes[:, shape] @ whitening) ** 2).mean(axis=1, keepdims=True)).clip(1)
        return usual


def lengths_for(fall: _Map, changes: np.ndarray, goals: np.ndarray, longest: float) -> np.ndarray:
    """The factor on each change at which the `fall` is its goal, by the secant method in the logarithms of both."""

    def miss(rows: np.ndarray) -> np.ndarray:
        ratio = fall(np.exp(logs[rows, None]) * changes[rows]) / goals[rows]
        return np.where(np.isfinite(ratio), np.log(ratio.clip(1e-3)), np.inf)

    logs, rows = np.zeros(len(changes)), np.flatnonzero(goals > 1e-6)
    last, step = np.full((2, len(changes)), np.nan)
    with np.errstate(all="ignore"):
        is_normal = not len(rows) or (np.abs(miss(rows[:_PILOT])) < 2 * _CLOSE).all()
        for _ in range(0 if is_normal else _MOST_ROUNDS):
            missed = miss(rows)
            power = (missed - last[rows]) / step[rows]  # of the length, as which the fall grows
            power = np.where(np.isfinite(power), power.clip(0.5), 2 + missed.clip(-1, 10))
            step[rows] = np.minimum((-missed / power).clip(-1), np.log(longest) - logs[rows])
            last[rows] = missed
            logs[rows] += step[rows]
            rows = rows[(np.abs(step[rows]) > _CLOSE) | (missed > 0.5)]
            if not len(rows):
                break
    return np.exp(logs)[:, None]


@on_host()
def _walk(
    fall: Callable[[np.ndarray], Derivatives], axis: np.ndarray, across: np.ndarray
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """Points of the profile along an axis: the root of the deviance, the place, and a root of the covariance there."""

    def aside(offset: np.ndarray, origin: np.ndarray) -> Derivatives:
        value, gradient, hessian = fall(origin + across @ offset)
        return Derivatives(value, gradient @ across, across.T @ hessian @ across)

    nodes = []
    deviate, place, stride = 0.0, 0 * axis, _STRIDE * axis
    for _ in range(_MOST_STRIDES):
        state = Newton(aside, max_steps=15).run(np.zeros(across.shape[1]), place + stride)
        gain = float(np.sqrt(2 * state.derivatives.value)) - deviate
        if not (state.status == Status.CONVERGED and 1e-3 < gain < 2 * _STRIDE):
            stride = stride / 2
            continue
        stride = stride + across @ state.params
        deviate, place = deviate + gain, place + stride
        nodes.append((deviate, place, across @ covariance_root(state.derivatives.hessian)))
        if deviate > _REACH or gain < _STRIDE / 8:
            break
        stride = stride * min(_STRIDE / gain, 2)
    return nodes
