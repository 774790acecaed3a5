"""The numbers at risk."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.grouping import Grouping
from jaxsurv.data.response import TIE
from jaxsurv.data.sample import Sample
from jaxsurv.data.study import StudyFacts
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import Query, read_points


def at_risk(parts: Parts, times: Any, newdata: Any) -> np.ndarray:
    parts.require_all_rows("count those at risk")
    if not has_groups(parts.study):
        raise DataError(
            "The numbers at risk belong to groups, and this fit's covariates make none. "
            "kaplan_meier and turnbull count them for any groups."
        )
    sample = parts.sample
    if newdata is None and isinstance(sample.design, Grouping) and len(sample.design.names) > 1:
        return count_at_risk(sample, np.arange(len(sample.design.names))[:, None], read_points(times, "times"))
    query = Query.read(sample.covariates, "survival", times, newdata, None)
    return query.answer(lambda block: count_at_risk(sample, block.x, block.points)[None], 1, 1)[0]


def has_groups(study: StudyFacts) -> bool:
    return isinstance(study.design, Grouping) or study.covariates.discrete


def rows_with(sample: Sample, x: np.ndarray) -> np.ndarray:
    """The distinct rows that have these encoded covariates."""
    return np.flatnonzero(np.isclose(sample.x, x, rtol=1e-12, atol=1e-13).all(axis=1))


def count_at_risk(sample: Sample, x: np.ndarray, times: np.ndarray) -> np.ndarray:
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


def risk_table(sample: Sample, x: np.ndarray, has_exits: bool, cause: str | None, times: np.ndarray) -> dict[str, Any]:
    """The numbers at risk for each row of `x`, and with `has_exits` those who left before each time, by the reason."""
    table = {"Number at risk": count_at_risk(sample, x, times)}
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
