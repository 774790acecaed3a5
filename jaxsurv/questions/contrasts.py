"""The difference or the ratio of two predictions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from jaxsurv.data.grouping import Grouping
from jaxsurv.errors import DataError, DataWarning, warn
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query, point_name
from jaxsurv.uncertainty.bands import normal_critical, widened
from jaxsurv.uncertainty.kinds import Percentiles, Resampled
from jaxsurv.uncertainty.linearized import Linearized

_DEVIATES = (0.5, 1.2816, 1.959964, 2.5758, 3.2905)  # at which combined limits are formed, to find a p-value


def contrast(
    parts: Parts,
    what: str,
    times: Any,
    newdata: Any,
    versus: Any,
    ratio: bool,
    given: Any,
    level: float,
    simultaneous: bool,
) -> pd.DataFrame:
    first, second = _pair(parts, what, times, newdata, versus, given)
    combine = _from_own_limits if _are_independent(parts) else _from_the_estimate

    def of_block(block: Query) -> np.ndarray:
        one, other = (replace(block, x=x) for x in np.split(block.x, 2, axis=1))
        with np.errstate(all="ignore"):
            found = combine(parts, one, other, ratio, level, simultaneous)
        is_same = (one.x == other.x).all(axis=1)[:, None]
        return np.where(is_same, np.array([0, 0, 0, 1])[:, None, None], found)

    with each_warning_once():
        blank = np.isnan(parts.predict(first)) | np.isnan(parts.predict(second))
        both, size = replace(first, x=np.hstack([first.x, second.x])), 2 * parts.general.size(None, simultaneous)
        found = np.where(blank, np.nan, both.answer(of_block, 4, size, size * parts.family.row_cost))
    with np.errstate(over="ignore"):
        found[:3] = np.exp(found[:3]) if ratio else found[:3]
    names = ["row", point_name(what).removesuffix("s")]
    index = pd.MultiIndex.from_product([first.labels.to_flat_index(), first.points], names=names)
    return pd.DataFrame(found.reshape(4, -1).T, index, ["estimate", "lower", "upper", "p_value"])


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For a question that predicts the same rows several times."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        yield
    for message in dict.fromkeys(str(each.message) for each in caught if each.category is DataWarning):
        warn(message)


def _pair(parts: Parts, what: str, times: Any, newdata: Any, versus: Any, given: Any) -> tuple[Query, Query]:
    if newdata is None or versus is None:
        raise DataError("A contrast needs two sets of covariates, such as {'treated': [1]} and {'treated': [0]}.")
    first, second = parts.query(what, times, newdata, given), parts.query(what, times, versus, None)
    if len(first.x) == 1 and len(second.x) > 1:
        first = replace(first.take(np.zeros(len(second.x), int)), labels=second.labels)
    if len(second.x) not in (1, len(first.x)):
        raise DataError(f"versus has {len(second.x):,} rows. It needs one, or one for each of {len(first.x):,}.")
    return first, replace(first, x=np.broadcast_to(second.x, first.x.shape))


def _are_independent(parts: Parts) -> bool:
    """Whether two curves rest on different units: those of two groups, or of two neighbourhoods of a kernel."""
    is_local = isinstance(parts.sample.design, Grouping) or parts.unidentified is not None
    return is_local and parts.sample.clusters is None and not isinstance(parts.uncertainty, Percentiles)


def _from_the_estimate(
    parts: Parts, one: Query, other: Query, ratio: bool, level: float, simultaneous: bool
) -> np.ndarray:
    """The contrast as one more function of the estimate. A ratio is worked as its logarithm."""
    a, b, scale = parts.family.target(one), parts.family.target(other), np.log if ratio else np.asarray
    target = Target(lambda at: scale(a.values(at)) - scale(b.values(at)), False, is_smooth=a.is_smooth, ages=a.ages)
    general: Any = parts.general
    if isinstance(general, Linearized) and not general.serves(target):
        general = general.resampled
    if isinstance(general, Percentiles | Resampled):
        values, df = target.values(general.draws(0)), getattr(general, "percentiles", general).df
        beyond = np.minimum((values <= 0).sum(axis=0), (values >= 0).sum(axis=0))
        p_value = np.minimum(2 * (beyond + 0.5) / ((~np.isnan(values)).sum(axis=0) + 1), 1)
        if np.isfinite(df):
            p_value = 2 * stdtr(df, ndtri(p_value / 2) / np.sqrt(1 + 1 / df))
        return np.concatenate([general.limits(target, level, simultaneous), p_value[None]])
    band, df = general.limits(target, level, False), getattr(general, "df", np.inf)
    deviate = np.where(band[0] == 0, 0, np.abs(band[0]) / (band[2] - band[0]) * widened(normal_critical(level), df))
    p_value = 2 * (ndtr(-deviate) if np.isinf(df) else stdtr(df, -deviate))
    return np.concatenate([general.limits(target, level, True) if simultaneous else band, p_value[None]])


def _from_own_limits(
    parts: Parts, one: Query, other: Query, ratio: bool, level: float, simultaneous: bool
) -> np.ndarray:
    """Square and add the distances to each curve's own limits, as Newcombe does for two proportions.

    So the contrast keeps what those limits know of few events, skewness and bias.
    """

    def combined(at: float, whole: bool) -> np.ndarray:
        bands = (parts.limits(query, at, whole) for query in (one, other))
        (a, a_low, a_high), (b, b_low, b_high) = (np.log(band) if ratio else band for band in bands)
        lower, upper = a - b - np.hypot(a - a_low, b_high - b), a - b + np.hypot(a_high - a, b - b_low)
        is_finite = np.isfinite(a - b)
        return np.stack([a - b, np.where(is_finite, lower, a_low - b_high), np.where(is_finite, upper, a_high - b_low)])

    # The p-value is the level at which the nearer limit reaches 0, interpolated in the normal deviate.
    deviates = np.unique(np.r_[_DEVIATES, normal_critical(level)].round(6))
    bands = np.stack([combined(2 * ndtr(z) - 1, False) for z in deviates])
    estimate = bands[0, 0]
    clearance = np.concatenate([np.abs(estimate)[None], np.where(estimate > 0, bands[:, 1], -bands[:, 2])])
    clearance, deviates = np.minimum.accumulate(clearance), np.r_[0, deviates]
    last = np.clip((clearance > 0).sum(axis=0) - 1, 0, len(deviates) - 2)[None]
    before, after = (np.take_along_axis(clearance, at, 0)[0] for at in (last, last + 1))
    share = np.where(np.isfinite(before - after) & (before > after), before / (before - after), 0.5 + 0.5 * (after > 0))
    deviate = np.where(before > 0, deviates[last[0]] + share * np.diff(deviates)[last[0]], 0)
    p_value = np.where(np.isnan(estimate), np.nan, 2 * ndtr(-deviate))
    return np.concatenate([combined(level, simultaneous), p_value[None]])
