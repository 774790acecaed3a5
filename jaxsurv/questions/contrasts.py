"""The difference or the ratio of two predictions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core.likelihood import take
from jaxsurv.curves.family import Target
from jaxsurv.curves.queries import AREAS, CURVES, Query, point_name
from jaxsurv.errors import DataError, each_warning_once, warn
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.formula.response import TIE
from jaxsurv.limits.bands import Scale, from_own_limits
from jaxsurv.limits.gaps import GapLimits
from jaxsurv.limits.general import NORMAL_DRAWS, Percentiles
from jaxsurv.limits.held import Held, HeldApart
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.profile import Profile
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import on_host

_FAR = 0.0124  # the p-value below which draws are too few to tell
_MOST_REFITS = 32


def contrast(
    parts: Parts,
    what: str,
    times: ArrayLike,
    newdata: Any,
    versus: Any,
    ratio: bool,
    given: Any,
    level: float,
    simultaneous: bool,
    discount: float = 0.0,
) -> pd.DataFrame:
    is_cox = what == "hazard" and ratio and parts.regression is not None and not parts.family.has_hazard
    first, second = _pair(parts, "cumulative_hazard" if is_cox else what, times, newdata, versus, given, discount)

    def of_block(block: Query) -> np.ndarray:
        """Each row of the block holds the covariates of both sides."""
        one, other = (replace(block, x=x) for x in np.split(block.x, 2, axis=1))
        with np.errstate(all="ignore"):
            if is_cox:
                table = _relative_risks(parts, one, other, level)
            else:
                table = _difference(parts, one, other, np.log if ratio else np.asarray, level, simultaneous)
        table[3] = np.where(np.isnan(table[0]) | np.isnan(table[1:3]).all(axis=0), np.nan, table[3])
        is_same = (one.x == other.x).all(axis=1)[:, None]
        return np.where(is_same, np.array([0, 0, 0, 1])[:, None, None], table)

    with each_warning_once(parts.warned):
        blank = np.isnan(parts.predict(first)) | np.isnan(parts.predict(second))
        both = replace(first, x=np.hstack([first.x, second.x]))
        draws = NORMAL_DRAWS if _held(parts) or _lopsided(parts, first).any() else 0
        size = 2 * max(parts.uncertainty.size(None, simultaneous), draws)
        table = np.where(blank, np.nan, both.answer(of_block, 4, size, size * parts.family.row_cost))
        if not is_cox and (past := (_past_follow_up(parts, first) | _past_follow_up(parts, second)) & ~blank).any():
            table[1:, past] = np.nan
            warn(
                f"One of the curves ends before {first.points[past.any(axis=0)].min():.6g}, and is only held flat "
                "after its follow-up. So the contrast has no limits and no p-value there. Ask about an earlier time."
            )
    if ratio:
        with np.errstate(over="ignore"):
            table[:3] = np.exp(table[:3])
    names = ["row", point_name(what).removesuffix("s")]
    index = pd.MultiIndex.from_product([first.labels.to_flat_index(), first.points], names=names)
    return pd.DataFrame(table.reshape(4, -1).T, index, ["estimate", "lower", "upper", "p_value"])


def _pair(
    parts: Parts, what: str, times: ArrayLike, newdata: Any, versus: Any, given: Any, discount: float
) -> tuple[Query, Query]:
    """Two queries with as many rows, to be compared row by row."""
    if newdata is None or versus is None:
        raise DataError("A contrast needs two sets of covariates, such as {'treated': [1]} and {'treated': [0]}.")
    first = parts.query(what, times, newdata, given, discount=discount)
    second = parts.query(what, times, versus, None)
    if len(first.x) == 1 and len(second.x) > 1:
        first = replace(first.take(np.zeros(len(second.x), int)), labels=second.labels)
    if len(second.x) not in (1, len(first.x)):
        raise DataError(f"versus has {len(second.x):,} rows. It needs one, or one for each of {len(first.x):,}.")
    ours, theirs = first.labels, second.labels
    if len(ours) == len(theirs) and ours.is_unique and not ours.equals(theirs) and set(ours) == set(theirs):
        raise DataError(
            "newdata and versus have the same row labels in different orders. To pair them by label, pass "
            "versus.loc[newdata.index]; by position, give both .reset_index(drop=True)."
        )
    return first, replace(first, x=np.broadcast_to(second.x, first.x.shape))


def _difference(parts: Parts, one: Query, other: Query, scale: Scale, level: float, simultaneous: bool) -> np.ndarray:
    """The estimate, the two limits and the p-value."""
    uncertainty = parts.uncertainty
    a, b = parts.family.target(one), parts.family.target(other)
    table = _compared(parts, one, other, parts.family.target, scale, level, simultaneous)
    # Before a step curve's first event, once it is 0, or where a quantile may be infinite, only its own limits know.
    is_void = (table[1] == table[2]) | np.isnan(table[3])
    if one.what == "quantile":
        is_open = np.isinf([uncertainty.limits(target, level, False)[2] for target in (a, b)]).any(axis=0)
        is_void |= is_open & np.isfinite(table[1:3]).all(axis=0)
    if parts.family.has_hazard and (is_fixed := table[1] == table[2]).any():
        # Smooth predictions scatter unless they are at an end. So a contrast that does not is fixed by the model.
        inner = np.concatenate([target.inner.values(parts.some_estimates(1)) for target in (a, b)])
        is_fixed &= ((inner > 0) & np.isfinite(inner)).all(axis=0)
        table[3] = np.where(is_fixed & np.isnan(table[3]), table[0] == 0, table[3])
        is_void &= ~is_fixed
    points = is_void.any(axis=0)
    if points.any():
        a, b = (target.asking(points=one.points[points]) for target in (a, b))
        combined = from_own_limits(uncertainty.limits, a, b, scale, level, simultaneous)
        table[..., points] = np.where(is_void[:, points], combined, table[..., points])
    if (points := _lopsided(parts, one)).any():
        one, other = (replace(query, points=query.points[points]) for query in (one, other))
        table[..., points] = _by_draws(parts, one, other, table[..., points], scale, level, simultaneous)
    return table


def _lopsided(parts: Parts, query: Query) -> np.ndarray:
    """The points whose errors grow with them: quantiles, and means past the data, under a skewed likelihood."""
    normal, named = parts.general, parts.coefficients
    if not (parts.regression and named and isinstance(normal, Normal)):
        return np.zeros(len(query.points), bool)
    is_skewed = (normal.is_curved or bool(named.loose_scales)) and not isinstance(
        parts.uncertainty, Profile | GapLimits
    )
    is_far = (query.points > parts.study.last_age) & (query.what in AREAS)
    return is_skewed & (is_far | (query.what == "quantile"))


def _by_draws(
    parts: Parts, one: Query, other: Query, usual: np.ndarray, scale: Scale, level: float, simultaneous: bool
) -> np.ndarray:
    """The draws' percentiles, with the `usual` p-value where it is too small for them. A time ratio keeps its own."""
    a, b = parts.family.target(one), parts.family.target(other)
    table = usual.copy()
    is_known = _as_time_ratios(parts, one, other, table, level) if scale is np.log else np.zeros(table.shape[1:], bool)
    if not is_known.all():
        drawn = Percentiles(parts.uncertainty.draws(0), parts.estimates[0]).difference(a, b, scale, level, simultaneous)
        drawn[3] = np.where(drawn[3] < _FAR, np.fmin(drawn[3], usual[3]), drawn[3])
        table[1:] = np.where(is_known | ~np.isfinite(usual[0]) | ~(drawn[1] < drawn[2]), table[1:], drawn[1:])
    return table


def _as_time_ratios(parts: Parts, one: Query, other: Query, table: np.ndarray, level: float) -> np.ndarray:
    """Where the `table` holds an AFT model's log time ratio, give it that one's limits and test. Returns where."""
    regression, named = parts.regression, parts.coefficients
    assert regression and named
    if named.ratio != "time_ratio" or parts.family.as_units or parts.study.causes:
        return np.zeros(table.shape[1:], bool)
    change = one.x - other.x
    matrix = change @ coefficient_matrix(regression.optimum.scaling, regression.optimum.model.layout)
    offset = regression.covariates.offset(change) + np.zeros(len(change))
    band = replace(named, own_limits=None).linear(matrix, offset, level)
    is_ratio = np.isclose(table[0], band[0, :, None], rtol=1e-6, atol=0)
    if named.held:  # what a weak prior holds goes by the draws
        is_ratio &= np.isclose(named.linear(matrix, offset, level), band).all(axis=0)[:, None]
    table[1:] = np.where(is_ratio, np.vstack([band[1:], named.p_values_of(matrix, offset)])[..., None], table[1:])
    return is_ratio


def _relative_risks(parts: Parts, one: Query, other: Query, level: float) -> np.ndarray:
    """The log ratio of two hazards in Cox's model, which has no hazards themselves."""
    assert parts.regression
    model = parts.regression.optimum.model
    scaling = parts.regression.optimum.scaling
    covariates = parts.regression.covariates
    one, other = (replace(query, x=query.x[:, parts.columns]) for query in (one, other))
    if (covariates.stratum(one.x) != covariates.stratum(other.x)).any():
        raise DataError("Cox's model gives no ratio of the hazards of two strata. spline_hazard does.")
    if ((covariates.group(one.x) < 0) | (covariates.group(other.x) < 0)).any():
        warn("The hazard ratio is that within one group of the frailty. Over all groups it fades with time.")

    def risk(query: Query) -> Target:
        inputs = take(scaling.apply(query.x), np.s_[None, :, None])
        log_risk = on_host()(model.log_risk)
        return Target(lambda estimates: np.exp(log_risk(estimates[:, None, None, parts.entries], inputs)))

    return _compared(parts, one, other, risk, np.log, level, False).repeat(len(one.points), axis=2)


def _held(parts: Parts) -> Held | HeldApart | None:
    """For a regression under a weak prior, unless its limits follow the likelihood or draws already."""
    limits = parts.uncertainty.general if isinstance(parts.uncertainty, GapLimits) else parts.uncertainty
    if not (parts.regression and parts.coefficients) or isinstance(limits, Profile | Percentiles):
        return None
    is_resampled = bool(parts.study.causes) and not parts.family.has_hazard  # which gives no group unseen events
    return None if is_resampled or parts.family.as_units else parts.coefficients.held


def _compared(
    parts: Parts,
    one: Query,
    other: Query,
    target: Callable[[Query], Target],
    scale: Scale,
    level: float,
    simultaneous: bool,
) -> np.ndarray:
    """Where a weak prior holds the two sides apart, draws give the limits, and the likelihood ratio a small p-value."""
    table = parts.uncertainty.difference(target(one), target(other), scale, level, simultaneous)
    if not (held := _held(parts)):
        return table
    assert parts.regression and parts.coefficients
    changes = (one.x - other.x)[:, parts.columns]
    columns = pd.Index(parts.regression.covariates.designs[0].names).get_indexer(parts.coefficients.names)
    weights = changes[:, columns]
    rows = np.flatnonzero(held.holds(weights))
    if not len(rows):
        return table
    scatter = Percentiles(parts.uncertainty.draws(0), parts.estimates[0])
    drawn = scatter.difference(target(one.take(rows)), target(other.take(rows)), scale, level, simultaneous)
    table[1:, rows] = np.where(np.isnan(table[3, rows]), table[1:, rows], drawn[1:])
    if parts.study.causes:  # an incidence rests on the other causes too
        return table
    # If the sides differ in nothing else, their predictions are equal just when that sum of coefficients is 0.
    rows = rows[~np.delete(changes[rows], columns, axis=1).any(axis=1)]
    for kind in np.unique(weights[rows], axis=0)[:_MOST_REFITS]:
        is_far = (weights == kind).all(axis=1, keepdims=True) & np.isin(np.arange(len(weights)), rows)[:, None]
        if (is_far := is_far & (table[3] < _FAR)).any() and (p_value := held.p_value(kind[None])) < _FAR:
            table[3, is_far] = p_value
    return table


def _past_follow_up(parts: Parts, query: Query) -> np.ndarray:
    """Where a curve that ends with its data is asked about a later age, although it has not reached 0."""
    past = np.zeros((len(query.x), len(query.points)), bool)
    if query.what not in (*CURVES, "incidence"):
        return past
    rows = np.flatnonzero(query.complete)
    for block in caps.blocks(len(rows), 64 + parts.family.row_cost):
        some = query.take(rows[block])
        curves = parts.family.curves(parts.estimates[:1], some.x)
        end = curves.end()
        if np.isfinite(end).any():
            is_left = curves.alive(some.ages, np.maximum(end, some.ages) * (1 + 4 * TIE)) > 1e-9
            past[rows[block]] = ((some.points > end * (1 + TIE)) & is_left)[0]
    return past
