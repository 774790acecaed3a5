"""Limits and p-values from standard errors or from draws, for a prediction or the difference of two.

A band holds the estimate and its two limits, shape (3, rows, points). That of a difference holds the p-value too.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Protocol

import numpy as np
from scipy.special import ndtr, stdtr, stdtrit

from jaxsurv import caps
from jaxsurv.curves.family import Target

_SIMULATIONS = 4000

Scale = Callable[[np.ndarray], np.ndarray]  # the logarithm for a ratio

_DEVIATES = (0.5, 1.2816, 1.959964, 2.5758, 3.2905)  # at which combined limits are formed, to find a p-value
_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)
_FURTHEST = 38.0  # the normal deviate past which a p-value is 0


class Linear(Protocol):
    """An estimate with normal errors, as the delta method needs it. `Normal` describes the members."""

    @property
    def estimate(self) -> np.ndarray: ...

    @property
    def linear_from(self) -> float: ...

    def df_of(self, target: Target) -> np.ndarray | float: ...

    def loadings(self, target: Target) -> np.ndarray: ...


def normal_critical(level: float) -> np.ndarray:
    return np.array(NormalDist().inv_cdf((1 + level) / 2))


def widened(critical: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Student's quantile that leaves the same tail as a normal one."""
    return critical if np.isinf(df).all() else -stdtrit(df, ndtr(-critical))


def mapped(back: Callable[[np.ndarray], np.ndarray], band: np.ndarray) -> np.ndarray:
    """An estimate and its limits through a monotone map, which may swap the limits."""
    estimate, one, other = back(band)
    return np.stack([estimate, np.minimum(one, other), np.maximum(one, other)])


def on_log_scale(estimate: np.ndarray, margin: np.ndarray, linear_from: float) -> np.ndarray:
    """The estimate and its limits, symmetric in its logarithm.

    An estimate that can all but vanish would get a boundless upper limit, so that goes on linearly once
    the margin exceeds `linear_from` times the estimate. With 1, an estimate of 0 gets 3.4 standard errors,
    close to the 3.7 of the exponential posterior that a bound implies.
    """
    with np.errstate(all="ignore"):
        ratio = np.where(np.isfinite(estimate) & (estimate > 0), margin / estimate, 0)
        lower, upper = estimate * np.exp(-ratio), estimate * np.exp(ratio)
        chord = estimate + np.expm1(linear_from) / linear_from * margin
        upper = np.where(margin > linear_from * estimate, chord, upper)
    return np.concatenate([estimate, lower, upper])


def critical_from_loadings(loadings: np.ndarray, level: float) -> np.ndarray:
    """Each row's quantile of the largest standardized error, when errors are `loadings` times normals."""
    norm = np.linalg.norm(loadings, axis=0)
    directions = np.divide(loadings, norm, out=np.zeros_like(loadings), where=(norm > 0) & np.isfinite(norm))
    noise = np.random.default_rng(0).standard_normal((_SIMULATIONS, len(loadings)), np.float32)
    critical = np.empty(loadings.shape[1])
    for rows in caps.blocks(len(critical), _SIMULATIONS * loadings.shape[2]):
        errors = np.tensordot(directions[:, rows].astype(np.float32), noise, (0, 1))
        critical[rows] = np.quantile(np.abs(errors).max(axis=1), level, axis=1)
    return np.maximum(critical, normal_critical(level))[None, :, None]


def critical_from_draws(values: np.ndarray, estimate: np.ndarray, errors: np.ndarray, level: float) -> np.ndarray:
    """The same quantile, on the log scale, from bootstrap draws."""
    with np.errstate(all="ignore"):
        standardized = np.abs(np.log(values / estimate)) * estimate / errors
    largest = np.where(np.isfinite(standardized), standardized, 0).max(axis=2, keepdims=True)
    return np.maximum(np.quantile(largest, level, axis=0, keepdims=True), normal_critical(level))


def from_draws(values: np.ndarray, level: float, simultaneous: bool) -> tuple[np.ndarray, np.ndarray]:
    """Percentile limits; or the narrowest equal-tailed envelope that holds a share `level` of whole curves."""
    ordered = np.sort(values, axis=0)
    count = np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True), 1)
    depth = np.floor((count - 1) * (1 - level) / 2 + 1e-9).astype(int)

    def envelope(depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.take_along_axis(ordered, depth, 0), np.take_along_axis(ordered, count - 1 - depth, 0)

    if simultaneous:
        most, depth = depth, np.zeros_like(depth)
        for power in range(int(most.max()).bit_length(), -1, -1):
            trial = np.minimum(depth + (1 << power), most)
            lower, upper = envelope(trial)
            escaped = ((values < lower) | (values > upper)).any(axis=2, keepdims=True).mean(axis=0, keepdims=True)
            depth = np.where(escaped <= 1 - level, trial, depth)
    return envelope(depth)


def from_ellipse(linear: Linear, a: Target, b: Target, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
    """The extremes of the difference over the ellipse in which the two predictions are jointly normal.

    That is on the log scale of each one's own band. So the limits are skewed as the bands are, and the p-value
    is the level at which they reach 0.
    """
    (first, back), (second, back_too) = (target.through or (target, np.asarray) for target in (a, b))
    both = Target(lambda at: np.concatenate([first.values(at), second.values(at)], axis=1), ages=a.ages)
    centre = both.values(linear.estimate[None])
    relative = np.where((centre > 0) & np.isfinite(centre), linear.loadings(both) / centre, 0)
    (u, v), (by_u, by_v) = np.split(centre[0], 2), np.split(relative, 2, axis=1)

    def difference(step_u: np.ndarray | float, step_v: np.ndarray | float) -> np.ndarray:
        factor_u, factor_v = grown(step_u, linear.linear_from), grown(step_v, linear.linear_from)
        return scale(back(u * factor_u)) - scale(back_too(v * factor_v))

    estimate = difference(0.0, 0.0)
    critical = normal_critical(level)
    if simultaneous:
        slopes = np.nan_to_num([difference(1e-6, 0.0) - estimate, difference(0.0, 1e-6) - estimate], posinf=0, neginf=0)
        critical = critical_from_loadings(slopes[0] * by_u + slopes[1] * by_v, level)[0]
    df = linear.df_of(Target(lambda at: np.log(first.values(at) / second.values(at))))
    radius = widened(critical, df)
    sd = np.linalg.norm(by_u, axis=0)
    along = np.where(sd > 0, (by_u * by_v).sum(axis=0) / sd, 0)
    across = np.sqrt(np.maximum((by_v**2).sum(axis=0) - along**2, 0))
    lower = upper = estimate
    peak = np.arctan2(-across, sd - along)  # where u / v is greatest
    for angle in (*_ANGLES, peak, peak + np.pi):
        around = difference(radius * sd * np.cos(angle), radius * (along * np.cos(angle) + across * np.sin(angle)))
        lower, upper = np.minimum(lower, around), np.maximum(upper, around)
    deviate = np.where(u == v, 0, np.abs(np.log(u / v)) / np.linalg.norm(by_u - by_v, axis=0))
    if (
        is_bent := np.isfinite(deviate) & (deviate * np.hypot(np.maximum(sd, along), across) > linear.linear_from)
    ).any():
        ellipses = (each[is_bent] for each in (np.log(u / v), sd, along, across, peak))
        deviate[is_bent] = _radius_of_equality(linear.linear_from, *ellipses)
    p_value = 2 * (ndtr(-deviate) if np.isinf(df).all() else stdtr(df, -deviate))
    return np.stack([estimate, lower, upper, np.where(np.isfinite(deviate), p_value, np.nan)])


def _radius_of_equality(
    linear_from: float, gap: np.ndarray, sd: np.ndarray, along: np.ndarray, across: np.ndarray, peak: np.ndarray
) -> np.ndarray:
    """The least radius at which the two predictions meet on their ellipse, by bisection. `gap` is their log ratio."""
    angles = np.vstack([np.broadcast_to(_ANGLES[:, None], (len(_ANGLES), len(gap))), peak, peak + np.pi])
    steps = np.stack([sd * np.cos(angles), along * np.cos(angles) + across * np.sin(angles)])
    radius = np.full(len(gap), _FURTHEST / 2)
    for halving in range(2, 18):
        first, second = np.log(grown(radius * steps, linear_from))
        radius += np.where((gap * (gap + first - second) <= 0).any(axis=0), -_FURTHEST, _FURTHEST) / 2**halving
    return radius


def grown(step: np.ndarray | float, linear_from: float) -> np.ndarray:
    """exp, which goes on as a chord past `linear_from`, as in `on_log_scale`."""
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
    clearance = np.minimum.accumulate(clearance)
    deviates = np.r_[0, deviates]
    last = np.clip((clearance > 0).sum(axis=0) - 1, 0, len(deviates) - 2)[None]
    before, after = (np.take_along_axis(clearance, at, 0)[0] for at in (last, last + 1))
    share = np.where(np.isfinite(before - after) & (before > after), before / (before - after), 0.5 + 0.5 * (after > 0))
    is_clear = (before > 0) & ((last[0] > 0) | np.isfinite(before - after))
    deviate = np.where(is_clear, deviates[last[0]] + share * np.diff(deviates)[last[0]], 0)
    p_value = np.where(np.isnan(estimate), np.nan, 2 * ndtr(-deviate))
    return np.concatenate([combined(level, simultaneous), p_value[None]])
