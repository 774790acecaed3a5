"""The curved ridge of an AFT model's likelihood, and how to keep a draw on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxsurv.core import Model
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.states.transitions import Transitions
from jaxsurv.curves.model import FittedModel

ANCHORS = (np.arange(8) + 0.5) / 8  # shares of the failures
_SURE_SCALE = 0.1  # the error of a log scale, below which late entry hardly bends the ridge
_NUDGE = 1e-5
_LONGEST = {"location": 3.0, "log_scale": 0.5, "cure": 2.0}  # of a step; the first in units of the scale
_SETTLED, _SHORT = 0.01, 0.15  # in the log of a risk
_MOST_STEPS = 12


def along_ridge(model: Model, root: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Changes that are straight in location / scale and 1 / scale, in which an AFT model's likelihood is nearly normal.

    Of young units the data fix the share that has failed. The location that keeps that share is linear in the scale,
    not in its logarithm, and its error grows with the scale. This needs no rows, only a `root` of the covariance.
    """
    if isinstance(model, Transitions):
        pairs = zip(model.models, model.places, strict=True)
        return np.hstack([along_ridge(cause, root[at], changes[:, at]) for cause, at in pairs])
    if not has_scale(model):
        return changes
    assert isinstance(model, Regression)
    location, scale = model.layout.params["location"], model.layout.params["log_scale"].start
    bent = changes.copy()
    bent[:, scale], straight = straightened(changes[:, location], root[location], changes[:, scale], root[scale])
    bent[:, location] = np.exp(bent[:, [scale]]) * straight
    return bent


def has_scale(model: Model) -> bool:
    return isinstance(model, Regression) and "log_scale" in model.layout.names


def straightened(
    changes: np.ndarray, root: np.ndarray, widening: np.ndarray, its_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The change of a log scale, and other changes that are linear in 1 / scale as far as they go with it.

    1 / scale grows linearly and shrinks exponentially, so that it stays positive.
    """
    step = np.where(widening > 0, widening.clip(max=10), -np.log1p(np.abs(widening)))
    slopes = root @ its_root / max(its_root @ its_root, 1e-300)
    return step, changes - np.outer(np.expm1(-step) + widening, slopes)


@dataclass(frozen=True)
class Anchors:
    """Risks that the data fix well: the cumulative hazards of encoded rows `x` from their `entries` to some `ages`.

    After late entry, or beside a cured share, the data fix these and not the share that `along_ridge` keeps.
    """

    fitted: FittedModel
    root: np.ndarray  # of the covariance
    x: np.ndarray
    entries: np.ndarray
    ages: np.ndarray

    @classmethod
    def if_needed(
        cls, fitted: FittedModel, root: np.ndarray, x: np.ndarray, entries: np.ndarray, ages: np.ndarray
    ) -> Self | None:
        model = fitted.optimum.model
        if not isinstance(model, Regression) or "location" not in model.layout.names:
            return None
        error = np.linalg.norm(root[model.layout.params["log_scale"].start]) if has_scale(model) else 0.0
        is_bent = "cure" in model.layout.names or (entries.any() and error > _SURE_SCALE)
        return cls(fitted, root, x, entries, ages) if is_bent else None

    @np.errstate(all="ignore")
    def holding(self, draws: np.ndarray, changes: np.ndarray, has_walls: bool = True) -> np.ndarray:
        """The draws, moved until the risks' logarithms are as near as can be to linear in their normal `changes`.

        What the data leave loose stays as it was drawn: the cured share, or else the scale. Without walls to stop it, a
        cured share may leave no room for the risks, and is then moved too.
        """
        estimate, layout = self.fitted.optimum.estimate, self.fitted.optimum.model.layout
        if "cure" not in layout.names:
            scale = layout.params["log_scale"].start
            _, straight = straightened(changes, self.root, changes[:, scale], self.root[scale])
            return self._moved(draws, self._linear(straight), ["location"])
        goals, free = self._linear(changes), [name for name in ("location", "log_scale") if name in layout.names]
        moved = self._moved(draws, goals, free)
        if not has_walls and (is_short := (goals - self._log_risks(moved)).max(axis=1) > _SHORT).any():
            again, intercepts = moved[is_short], [layout.params[name].start for name in (*free, "cure")]
            again[:, intercepts] = estimate[intercepts]
            moved[is_short] = self._moved(again, goals[is_short], [*free, "cure"])
        return moved

    def _linear(self, changes: np.ndarray) -> np.ndarray:
        estimate = self.fitted.optimum.estimate
        centre = self._log_risks(estimate[None])
        return centre + (self._log_risks(estimate + _NUDGE * changes) - centre) / _NUDGE

    def _moved(self, draws: np.ndarray, goals: np.ndarray, names: list[str]) -> np.ndarray:
        """By Gauss-Newton steps in the intercepts of these predictors, of which the location comes first."""
        layout = self.fitted.optimum.model.layout
        scale = layout.params["log_scale"].start if "log_scale" in layout.names else None
        free, longest = [layout.params[name].start for name in names], [_LONGEST[name] for name in names]
        moved, left, reach = np.array(draws), np.arange(len(draws)), np.ones(len(draws))
        misses = goals - self._log_risks(moved)
        for _ in range(_MOST_STEPS):
            axes = np.tile(np.eye(draws.shape[1])[free][:, None], (1, len(left), 1))
            axes[0] *= np.exp(moved[left, scale, None]) if scale else 1
            nudged = [self._log_risks(moved[left] + _NUDGE * axis) for axis in axes]
            slopes = np.nan_to_num((np.dstack(nudged) - (goals - misses)[left, :, None]) / _NUDGE, posinf=0, neginf=0)
            steps = np.nan_to_num(np.linalg.pinv(slopes, 1e-4) @ misses[left, :, None], posinf=0, neginf=0)
            is_far = np.abs(slopes @ steps).max(axis=(1, 2)) > _SETTLED
            lengths = reach[left] / (np.abs(steps[..., 0]) / longest).max(axis=1).clip(1)
            trials = moved[left] + np.einsum("d,df,fdp->dp", lengths, steps[..., 0], axes)
            missed = goals[left] - self._log_risks(trials)
            is_better = (missed**2).sum(axis=1) < (misses[left] ** 2).sum(axis=1)
            moved[left[is_better]], misses[left[is_better]] = trials[is_better], missed[is_better]
            reach[left] = np.where(is_better, 1, reach[left] / 3)
            left = left[is_far]
            if not len(left):
                break
        return moved

    def _log_risks(self, params: np.ndarray) -> np.ndarray:
        curves = self.fitted.own_curves(params, self.x)
        return np.log(curves.between(self.entries[None, :, None], self.ages[None, :, None])[..., 0])
