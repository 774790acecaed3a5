"""Checks on a fit's rows: the numbers at risk, residuals, lack of fit, and what right truncation leaves open."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import xlogy

from jaxsurv import caps
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.curves.queries import Query, read_points
from jaxsurv.errors import DataError, name_rows, require_choice, warn
from jaxsurv.fit.term import WEAK
from jaxsurv.formula.cautions import levels_of
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.response import TIE
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.parts import Parts
from jaxsurv.questions.groups import over_fitted_effects

_MOST_ROWS = 50_000  # on which a lack of fit is looked for
_LEAST_RATIO, _LEAST_Z = 1.4, 4  # so that neither chance nor a slight misfit gives a note

_TRUNCATION_LEVEL = 0.999  # of a normal limit, which understates how flat the likelihood is towards long lives
_TRUNCATED_ROWS = 50  # that are tried, beside those with the least and the greatest of each column


def at_risk(parts: Parts, times: ArrayLike, newdata: Any) -> np.ndarray:
    parts.require_all_rows("count those at risk")
    if not has_groups(parts.study):
        raise DataError(
            "The numbers at risk belong to groups, and this fit's covariates make none. "
            "kaplan_meier and turnbull count them for any groups."
        )
    sample = parts.sample
    if newdata is None and isinstance(sample.design, Grouping) and len(sample.design.names) > 1:
        return _count_at_risk(sample, np.arange(len(sample.design.names))[:, None], read_points(times, "times"))
    query = Query.read(sample.covariates, "survival", times, newdata, None)
    return query.answer(lambda block: _count_at_risk(sample, block.x, block.points)[None], 1, 1)[0]


def has_groups(study: StudyFacts) -> bool:
    return isinstance(study.design, Grouping) or study.covariates.discrete


def rows_with(sample: Sample, x: np.ndarray) -> np.ndarray:
    """The distinct rows that have these encoded covariates."""
    return np.flatnonzero(np.isclose(sample.x, x, rtol=1e-12, atol=1e-13).all(axis=1))


def _count_at_risk(sample: Sample, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each row of `x`, the units with entry < time <= lower end. Those seen from 0 count at 0."""
    grid, position = np.unique(times * (1 - TIE), return_inverse=True)

    def weight_from(ages: np.ndarray, weights: np.ndarray) -> np.ndarray:
        reached = np.bincount(np.searchsorted(grid, ages, side="right"), weights, len(grid) + 1)
        return np.cumsum(reached[::-1])[::-1][position + 1]

    counts = np.empty((len(x), len(times)))
    for i, rows in enumerate(rows_with(sample, row) for row in x):
        late = rows[sample.entry[rows] > 0]
        counts[i] = weight_from(sample.lower[rows], sample.counts[rows])
        counts[i] -= weight_from(sample.entry[late], sample.counts[late])
    return np.maximum(counts, 0)


def risk_table(
    sample: Sample, x: np.ndarray, has_exits: bool, cause: str | None, times: np.ndarray
) -> dict[str, np.ndarray]:
    """The numbers at risk for each row of `x`, and with `has_exits` those who left before each time, by the reason."""
    table = {"Number at risk": _count_at_risk(sample, x, times)}
    if not has_exits:
        return table
    is_event = sample.failed if cause is None else sample.cause == list(map(str, sample.causes)).index(cause)
    is_last = np.ones(len(sample.x), bool)
    if sample.subjects is not None:  # the end of any other spell is no censoring
        is_last = sample.last == pd.Series(sample.last).groupby(sample.subjects).transform("max").to_numpy()
    kinds = {"Events": is_event, "Other causes": sample.failed & ~is_event, "Censored": ~sample.failed & is_last}
    for name, kind in kinds.items():
        if name != "Other causes" or cause is not None:
            left = (sample.counts * kind)[:, None] * (sample.last[:, None] < times[None] * (1 - TIE))
            table[f"{name} so far"] = np.array([left[rows_with(sample, row)].sum(axis=0) for row in x])
    return table


def residuals(parts: Parts, kind: str) -> pd.Series:
    require_choice("kind", kind, ("martingale", "deviance", "cox_snell"))
    parts.family.require_all_causes("residual")
    parts.refuse_average("residual")
    sample = parts.sample
    with_ties = parts.fitted_rows.expected_events
    cumulative = with_ties() if with_ties else _expected_events(parts, sample)
    if (unknown := np.isnan(cumulative)[sample.positions]).any():
        warn(f"The curve ends before the times of {name_rows(sample.labels[unknown])}, so their residuals are NaN.")
    values = martingale = sample.failed - cumulative
    if kind == "deviance":
        with np.errstate(invalid="ignore"):
            values = np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + xlogy(sample.failed, cumulative)), 0))
    return pd.Series((cumulative if kind == "cox_snell" else values)[sample.positions], sample.labels, name=kind)


def _expected_events(parts: Parts, sample: Sample) -> np.ndarray:
    """The cumulative hazard that a unit of each distinct row has met; within an interval or a group, its mean."""
    total = np.zeros(len(sample.x))
    for at_node, share in over_fitted_effects(parts, sample.x):
        total += share * np.where(share > 0, _hazard_met(at_node, sample), 0)
    return total


def _hazard_met(parts: Parts, sample: Sample) -> np.ndarray:
    low, high = hazard_spans(parts, sample)
    with np.errstate(all="ignore"):
        width = high - low
        # The mean of a unit exponential that is known to be below `width`.
        within = np.where(width < 1e-6, width / 2, 1 - np.where(np.isinf(width), 0, width / np.expm1(width)))
    return low + np.where(sample.failed, within, 0)


def hazard_spans(parts: Parts, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The cumulative hazard from each distinct row's entry to its lower and upper ends; NaN past the curve's end.

    Where a step curve falls to 0 at an exact time, the span starts just before it.
    """
    times = np.column_stack([sample.lower, sample.last, np.maximum(sample.lower * (1 - 3 * TIE), sample.entry)])
    cumulative = cumulative_hazard_at(parts, sample, times, within=True)
    low, high, before = cumulative[:, 0], cumulative[:, 1], cumulative[:, 2]
    low = np.where(sample.exact & np.isinf(low), before, low)
    return low, np.where(sample.failed, high, np.inf)


def cumulative_hazard_at(parts: Parts, sample: Sample, times: np.ndarray, within: bool = False) -> np.ndarray:
    """The cumulative hazard from each distinct row's entry to its own row of `times`.

    For a posterior it is the median. `within` gives NaN past the end of a curve, which otherwise stays flat.
    """
    draws = parts.estimates
    cumulative = np.empty(times.shape)
    for block in caps.blocks(len(times), len(draws) * (times.shape[1] + parts.family.row_cost)):
        curves, entry = parts.family.curves(draws, sample.x[block]), sample.entry[None, block, None]
        each = curves.between(entry, np.maximum(times[None, block], entry))
        is_past = within & (times[block] > curves.end() * (1 + 1e-6))
        cumulative[block] = np.median(np.where(is_past, np.nan, each), axis=0)
    return cumulative


def lack_of_fit_notes(parts: Parts) -> list[str]:
    """A note on the units that the model fits worst, if it is far off for them.

    A model should expect about as many failures of each kind of unit as there were. A proportional hazards model does
    so by its score equations. An AFT model can only stretch time, and where a covariate changes the share that ever
    fails, a flexible error lets its effect shrink to almost none, with narrow limits.
    """
    if not _may_miss(parts):
        return []
    sample = parts.sample
    if len(sample.x) > _MOST_ROWS:
        sample = sample.take(np.arange(0, len(sample.x), 1 + len(sample.x) // _MOST_ROWS))
    subsets = _subsets(sample)
    units = sample.weights * sample.counts.sum() / sample.weights.sum()
    if not subsets:
        return []
    both = units * np.array([sample.failed, _expected_events(parts, sample)])
    observed, expected = np.array([both @ rows for rows in subsets.values()]).T
    is_far = np.maximum(observed, expected) > _LEAST_RATIO * np.minimum(observed, expected)
    z = np.where(is_far, 2 * np.abs(np.sqrt(observed) - np.sqrt(expected)), 0)
    worst = z.argmax()
    if not z[worst] > _LEAST_Z:
        return []
    return [
        f"The units with {list(subsets)[worst]} have {observed[worst] / expected[worst]:.2g} times the failures that "
        "this model expects, so its curves and time ratios mislead. The covariates do not just stretch time. Compare "
        "with kaplan_meier or turnbull, and try spline_hazard, s() for a curved effect, scale=, or those covariates "
        "in cure=."
    ]


def _may_miss(parts: Parts) -> bool:
    """Whether it is an AFT model other than the Weibull, with all its rows at hand and nothing else to blame."""
    assert parts.likelihood
    optimum = parts.likelihood.optimum
    if not isinstance(optimum.model, Regression):
        return False
    kernel = optimum.model.kernel
    if kernel.predictors[0] != "location" or optimum.is_partial or optimum.is_shrunk:
        return False
    return getattr(kernel, "family", "") not in ("weibull", "exponential") and parts.sample.truncation is None


def _subsets(sample: Sample) -> dict[str, np.ndarray]:
    """Each category, and the lowest and highest quarter of each measurement."""
    subsets = levels_of(sample)
    for term, columns in sample.design.terms.items():
        if len(columns) != 1:
            continue
        values = sample.x[:, columns[0]]
        if len(np.unique(values)) > 2:
            low, high = np.quantile(values, [0.25, 0.75], weights=sample.weights, method="inverted_cdf")
            subsets |= {f"{term} up to {low:.4g}": values <= low, f"{term} from {high:.4g}": values >= high}
    return subsets


def truncation_notes(parts: Parts) -> list[str]:
    """A note, if some units may be much less likely than the fit says to fail by the greatest age that was watched."""
    sample = parts.sample
    if sample.truncation is None or not np.isfinite(sample.truncation).all():
        return []
    assert parts.likelihood
    if any(term.name == WEAK for term in parts.likelihood.optimum.terms):  # which has a note of its own
        return []
    longest = np.flatnonzero(sample.truncation == sample.truncation.max())
    row, age = longest[len(longest) // 2], sample.truncation.max()
    x = sample.x[np.r_[row, np.unique([sample.x.argmin(axis=0), sample.x.argmax(axis=0)])]]
    x = np.vstack([x, np.unique(sample.x[:: 1 + len(sample.x) // _TRUNCATED_ROWS], axis=0)])
    query = Query.from_new("cumulative_hazard", np.array([age]), x)
    share, least, _ = -np.expm1(-parts.general.limits(parts.family.target(query), _TRUNCATION_LEVEL, False)[..., 0])
    # Others than the unit that was watched longest may be extreme, and so unsure though the scale is fixed.
    is_loose = least <= share / np.r_[2, np.full(len(x) - 1, 4)]
    if not is_loose.any():
        return []
    whose = "" if is_loose[0] else " of some kinds of unit"
    return [
        f"These truncated data hardly fix the scale of life. The fit has {share[is_loose][0]:.0%}{whose} failing by "
        f"age {age:.4g}, but far fewer would explain the data about as well, so lives may be much longer than it says. "
        "If the units that have not failed are known, add them as censored rows in place of truncated_at=."
    ]
