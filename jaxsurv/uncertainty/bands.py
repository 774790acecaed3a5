"""Limits from standard errors or from draws. Arrays have the axes (draws, rows, times)."""

from collections.abc import Callable
from statistics import NormalDist

import numpy as np
from scipy.special import ndtr, stdtrit

from jaxsurv import caps

_SIMULATIONS = 4000


def normal_critical(level: float) -> np.ndarray:
    return np.array(NormalDist().inv_cdf((1 + level) / 2))


def widened(critical: np.ndarray, df: float) -> np.ndarray:
    """Student's quantile that leaves the same tail as a normal one."""
    return critical if np.isinf(df) else -stdtrit(df, ndtr(-critical))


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
    ordered, count = np.sort(values, axis=0), np.maximum((~np.isnan(values)).sum(axis=0, keepdims=True), 1)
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
