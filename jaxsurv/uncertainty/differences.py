"""Limits and p-values for the difference of two predictions, or of their logarithms for a ratio.

Each function gives the estimate, its two limits and the p-value, shape (4, rows, points).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from jaxsurv.prediction.family import Target
from jaxsurv.uncertainty.bands import critical_from_loadings, normal_critical, widened

Scale = Callable[[np.ndarray], np.ndarray]  # the logarithm for a ratio

_DEVIATES = (0.5, 1.2816, 1.959964, 2.5758, 3.2905)  # at which combined limits are formed, to find a p-value
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)


def from_ellipse(linear: Any, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
    """The extremes of the difference over the ellipse in which the two predictions are jointly normal.

    That is on the log scale of each one's own band. So the limits are skewed as the bands are, and they leave out
    0 just when the test of a coefficient would. `linear` has the `estimate`, `loadings` and so on of a `Normal`.
    """
    (first, back), (second, back_too) = (target.through or (target, np.asarray) for target in (a, b))
    both = Target(lambda at: np.concatenate([first.values(at), second.values(at)], axis=1), ages=a.ages)
    centre = both.values(linear.estimate[None])
    relative = np.where((centre > 0) & np.isfinite(centre), linear.loadings(both) / centre, 0)
    (u, v), (by_u, by_v) = np.split(centre[0], 2), np.split(relative, 2, axis=1)

    def difference(step_u: Any, step_v: Any) -> np.ndarray:
        factor_u, factor_v = _grown(step_u, linear.linear_from), _grown(step_v, linear.linear_from)
        return scale(back(u * factor_u)) - scale(back_too(v * factor_v))

    estimate, critical = difference(0.0, 0.0), normal_critical(level)
    if simultaneous:
        slopes = np.nan_to_num([difference(1e-6, 0.0) - estimate, difference(0.0, 1e-6) - estimate], posinf=0, neginf=0)
        critical = critical_from_loadings(slopes[0] * by_u + slopes[1] * by_v, level)[0]
    radius, sd = widened(critical, linear.df), np.linalg.norm(by_u, axis=0)
    along = np.where(sd > 0, (by_u * by_v).sum(axis=0) / sd, 0)
    across = np.sqrt(np.maximum((by_v**2).sum(axis=0) - along**2, 0))
    lower = upper = estimate
    peak = np.arctan2(-across, sd - along)  # where u / v is greatest
    for angle in (*_ANGLES, peak, peak + np.pi):
        around = difference(radius * sd * np.cos(angle), radius * (along * np.cos(angle) + across * np.sin(angle)))
        lower, upper = np.minimum(lower, around), np.maximum(upper, around)
    deviate = np.where(u == v, 0, np.abs(np.log(u / v)) / np.linalg.norm(by_u - by_v, axis=0))
    p_value = 2 * (ndtr(-deviate) if np.isinf(linear.df) else stdtr(linear.df, -deviate))
    return np.stack([estimate, lower, upper, np.where(np.isfinite(deviate), p_value, np.nan)])


def _grown(step: Any, linear_from: float) -> np.ndarray:
    """exp, which goes on as a chord past `linear_from`, as in `bands.on_log_scale`."""
    return np.where(step > linear_from, 1 + np.expm1(linear_from) / linear_from * step, np.exp(step))


def from_own_limits(
    limits: Callable[[Target, float, bool], np.ndarray],
    one: Target,
    other: Target,
    scale: Scale,
    level: float,
    simultaneous: bool,
) -> np.ndarray:
    """Square and add the distances to each curve's own limits, as Newcombe does for two proportions.

    So the contrast keeps what those limits know of few events, skewness and bias. The two are taken to be
    independent.
    """

    def combined(at: float, whole: bool) -> np.ndarray:
        (a, a_low, a_high), (b, b_low, b_high) = (scale(limits(target, at, whole)) for target in (one, other))
        lower, upper = a - b - np.hypot(a - a_low, b_high - b), a - b + np.hypot(a_high - a, b - b_low)
        # Beside an infinite prediction the limits are the extremes, and two infinite limits leave that side open.
        least, most = np.fmax(a_low - b_high, -np.inf), np.fmin(a_high - b_low, np.inf)
        is_finite = np.isfinite(a - b)
        table = np.stack([a - b, np.where(is_finite, lower, least), np.where(is_finite, upper, most)])
        return np.where(np.isnan(a) | np.isnan(b), np.nan, table)

    # The p-value is the level at which the nearer limit reaches 0, interpolated in the normal deviate.
    deviates = np.unique(np.r_[_DEVIATES, normal_critical(level)].round(6))
    bands = np.stack([combined(2 * ndtr(z) - 1, False) for z in deviates])
    estimate = bands[0, 0]
    clearance = np.concatenate([np.abs(estimate)[None], np.where(estimate > 0, bands[:, 1], -bands[:, 2])])
    clearance, deviates = np.minimum.accumulate(clearance), np.r_[0, deviates]
    last = np.clip((clearance > 0).sum(axis=0) - 1, 0, len(deviates) - 2)[None]
    before, after = (np.take_along_axis(clearance, at, 0)[0] for at in (last, last + 1))
    share = np.where(np.isfinite(before - after) & (before > after), before / (before - after), 0.5 + 0.5 * (after > 0))
    is_clear = (before > 0) & ((last[0] > 0) | np.isfinite(before - after))
    deviate = np.where(is_clear, deviates[last[0]] + share * np.diff(deviates)[last[0]], 0)
    p_value = np.where(np.isnan(estimate), np.nan, 2 * ndtr(-deviate))
    return np.concatenate([combined(level, simultaneous), p_value[None]])
