"""The nonparametric estimate that is drawn over a model's survival curve, to show how well it fits."""

import numpy as np

from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.parts import Parts
from jaxsurv.prediction.table_curves import Table
from jaxsurv.questions.at_risk import rows_with
from jaxsurv.runtime.turnbull_rows import solve_turnbull

MOST_ROWS = 200_000  # beyond this the nonparametric estimate would take longer than the fit


def has_overlay(parts: Parts) -> bool:
    """Whether the model is smooth, and its covariates make groups that each have an estimate of their own."""
    return parts.family.has_hazard and parts.study.covariates.discrete and len(parts.sample.x) <= MOST_ROWS


def turnbull_overlay(
    parts: Parts, x: np.ndarray, start: float, last: float, rows: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray] | None:
    """The ages and values of Turnbull's estimate for the rows with these covariates, or for the `rows` given.

    Under delayed entry it can only start late, and then starts from the model's survival at that age.
    """
    sample = parts.sample
    rows = rows_with(sample, x) if rows is None else rows
    if not len(rows):
        return None
    ends, jumps = solve_turnbull(sample, rows)[:2] if sample.bounded[rows].any() else _product_limit(sample, rows)
    entry, end = sample.entry[rows], min(sample.last[rows].max(), last)
    emptied = ends[np.isinf(jumps) & (ends[:, 1] <= entry.max()), 1]
    first = max(start, entry.min(), emptied.max(initial=0))
    times = np.unique(np.clip(np.r_[first, ends[jumps > 0].ravel(), end], first, max(first, end)))[None, None]
    level = np.median(parts.family.curves(parts.estimates, x[None]).survival(np.full((1, 1, 1), start), times[..., :1]))
    # Inside an innermost interval the estimate is not determined, and is drawn as a slope.
    before, after = (
        Table.of_intervals(ends, jumps[None], end, "right").between(times[..., :1], t)
        for t in (np.maximum(times * (1 - 3 * TIE), first), times)
    )
    is_exact = np.isin(times, ends[ends[:, 0] == ends[:, 1], 1])
    survival = level * np.exp(-np.stack([np.where(is_exact, before, after), after], axis=-1))
    return times.repeat(2), survival.ravel()


def _product_limit(sample: Sample, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turnbull's intervals and jumps if every failure is exact. The solver would take seconds to compile."""
    failed, weights = sample.failed[rows], sample.weights[rows]
    times, position = np.unique(sample.lower[rows][failed], return_inverse=True)
    entered, left = (
        np.bincount(np.searchsorted(times, ages[rows], "right"), weights, len(times) + 1).cumsum()[:-1]
        for ages in (sample.entry, sample.lower)
    )
    shares = np.bincount(position, weights[failed], len(times)) / (entered - left)
    with np.errstate(divide="ignore"):
        return np.column_stack([times, times]), -np.log1p(-np.where(shares < 1 - 1e-9, shares, 1))
