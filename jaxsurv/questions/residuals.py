"""Residuals under any censoring, from the cumulative hazard that each row has met."""

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxsurv import caps
from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.errors import name_rows, require_choice, warn
from jaxsurv.parts import Parts

MOST_DRAWS = 200  # of a posterior, for a quantity that is worked out for every row


def residuals(parts: Parts, kind: str) -> pd.Series:
    require_choice("kind", kind, ("martingale", "deviance", "cox_snell"))
    parts.family.require_all_causes("residual")
    parts.refuse_average("residual")
    sample, own = parts.sample, parts.fitted_rows.expected_events
    cumulative = own() if own else expected_events(parts, sample)
    if (unknown := np.isnan(cumulative)[sample.positions]).any():
        warn(f"The curve ends before the times of {name_rows(sample.labels[unknown])}, so their residuals are NaN.")
    values = martingale = sample.failed - cumulative
    if kind == "deviance":
        with np.errstate(invalid="ignore"):
            values = np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + xlogy(sample.failed, cumulative)), 0))
    return pd.Series((cumulative if kind == "cox_snell" else values)[sample.positions], sample.labels, name=kind)


def expected_events(parts: Parts, sample: Sample) -> np.ndarray:
    """The cumulative hazard that a unit of each distinct row has met; within an interval, its mean."""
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


def some_draws(parts: Parts) -> np.ndarray:
    """The fit's one estimate, or an even selection of a posterior's draws."""
    return parts.estimates[:: -(-len(parts.estimates) // MOST_DRAWS)]


def cumulative_hazard_at(parts: Parts, sample: Sample, times: np.ndarray, within: bool = False) -> np.ndarray:
    """The cumulative hazard from each distinct row's entry to its own row of `times`.

    For a posterior it is the median. `within` gives NaN past the end of a curve, which otherwise stays flat.
    """
    draws, cumulative = some_draws(parts), np.empty(times.shape)
    for block in caps.blocks(len(times), len(draws) * (times.shape[1] + parts.family.row_cost)):
        curves, entry = parts.family.curves(draws, sample.x[block]), sample.entry[None, block, None]
        each = curves.between(entry, np.maximum(times[None, block], entry))
        is_past = within & (times[block] > curves.end() * (1 + 1e-6))
        cumulative[block] = np.median(np.where(is_past, np.nan, each), axis=0)
    return cumulative
