"""The difference or the ratio of two predictions."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.grouping import Grouping
from jaxsurv.errors import DataError, each_warning_once, warn
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import Query, point_name
from jaxsurv.uncertainty.differences import from_draws, from_ellipse, from_own_limits
from jaxsurv.uncertainty.kinds import Percentiles, Resampled
from jaxsurv.uncertainty.linearized import Linearized
from jaxsurv.uncertainty.plateaus import Plateaus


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

    def of_block(block: Query) -> np.ndarray:
        """Each row of the block holds the covariates of both sides."""
        one, other = (replace(block, x=x) for x in np.split(block.x, 2, axis=1))
        with np.errstate(all="ignore"):
            found = _difference(parts, one, other, np.log if ratio else np.asarray, level, simultaneous)
        found[3] = np.where(np.isnan(found[0]), np.nan, found[3])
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


def _pair(parts: Parts, what: str, times: Any, newdata: Any, versus: Any, given: Any) -> tuple[Query, Query]:
    """Two queries with as many rows, to be compared row by row."""
    if newdata is None or versus is None:
        raise DataError("A contrast needs two sets of covariates, such as {'treated': [1]} and {'treated': [0]}.")
    first, second = parts.query(what, times, newdata, given), parts.query(what, times, versus, None)
    if len(first.x) == 1 and len(second.x) > 1:
        first = replace(first.take(np.zeros(len(second.x), int)), labels=second.labels)
    if len(second.x) not in (1, len(first.x)):
        raise DataError(f"versus has {len(second.x):,} rows. It needs one, or one for each of {len(first.x):,}.")
    ours, theirs = first.labels, second.labels
    if len(ours) == len(theirs) and ours.is_unique and not ours.equals(theirs) and set(ours) == set(theirs):
        warn("newdata and versus have the same row labels in different orders, and are paired by position.")
    return first, replace(first, x=np.broadcast_to(second.x, first.x.shape))


def _are_independent(parts: Parts) -> bool:
    """Whether two curves rest on different units: those of two groups, or of two neighbourhoods of a kernel."""
    is_local = isinstance(parts.sample.design, Grouping) or parts.unidentified is not None
    return is_local and parts.sample.clusters is None and not isinstance(parts.uncertainty, Percentiles)


def _difference(parts: Parts, one: Query, other: Query, scale: Any, level: float, simultaneous: bool) -> np.ndarray:
    """The estimate, the two limits and the p-value, by the method that suits this uncertainty."""

    def by_own_limits(points: Any = slice(None)) -> np.ndarray:
        pair = [replace(query, points=query.points[points]) for query in (one, other)]
        return from_own_limits(lambda *how: [parts.limits(query, *how) for query in pair], scale, level, simultaneous)

    if _are_independent(parts):
        return by_own_limits()
    a, b = parts.family.target(one), parts.family.target(other)
    general: Any = parts.general
    if isinstance(general, Linearized) and not general.serves(a):
        general = general.resampled
    general = general.percentiles if isinstance(general, Resampled) else general
    if isinstance(general, Percentiles):
        return from_draws(general, a, b, scale, level, simultaneous)
    found = from_ellipse(general, a, b, scale, level, simultaneous)
    has_no_ellipse = np.zeros(found.shape[1:], bool)
    if isinstance(general, Linearized):  # before a step curve's first event, and once it is 0
        has_no_ellipse = (found[1] == found[2]) | np.isnan(found[3])
    elif isinstance(parts.uncertainty, Plateaus):  # where a quantile may be infinite
        has_no_ellipse = parts.uncertainty.is_open(one, level) | parts.uncertainty.is_open(other, level)
    if (points := has_no_ellipse.any(axis=0)).any():
        found[..., points] = np.where(has_no_ellipse[:, points], by_own_limits(points), found[..., points])
    return found
