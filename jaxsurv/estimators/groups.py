"""What the estimators without coefficients share: one curve for each group."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.grouping import Grouping
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import unheard
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.table_curves import Table, TableCurves
from jaxsurv.runtime.sample_rows import members

QUICK_FORMULA, QUICK_SEARCH = 2_000_000, 5000  # groups times rows, up to which a summary has its medians' limits


@dataclass(frozen=True)
class Groups:
    """An estimate that is the groups' values side by side, one for each point of their grids.

    Attributes:
        sample: The rows.
        grids: Each group's points.
        table_of: Gives a group's curve from its grid, its values under each draw, and its last age.
    """

    sample: Sample
    grids: list[np.ndarray]
    table_of: Callable[[np.ndarray, np.ndarray, float], Table] = lambda grid, values, _: Table.of_lines(grid, values)

    @cached_property
    def members(self) -> list[np.ndarray]:
        return members(self.sample)

    @cached_property
    def ends(self) -> list[float]:
        return [float(self.sample.last[rows].max()) for rows in self.members]

    def split(self, estimates: np.ndarray) -> list[np.ndarray]:
        """Each group's values. Whatever follows them is left out."""
        return np.split(estimates, np.cumsum([len(grid) for grid in self.grids]), axis=-1)[:-1]

    def curves(self, estimates: np.ndarray, x: np.ndarray) -> TableCurves:
        used, which = np.unique(x[:, 0].astype(int), return_inverse=True)
        values = self.split(estimates)
        return TableCurves([self.table_of(self.grids[i], values[i], self.ends[i]) for i in used], which)

    def table(self, parts: Parts, is_searched: bool = False) -> pd.DataFrame:
        """For a summary: each group's size, median and last age.

        The median has its 95% limits unless they would be slow. `is_searched` says that each limit takes refits.
        """
        sample, zero = self.sample, np.zeros((1, 1, 1))
        x, groups = np.arange(len(self.grids))[:, None], len(self.grids)
        curves = self.curves(parts.estimates, x)
        columns = {
            "units": [sample.counts[rows].sum() for rows in self.members],
            "events": [sample.counts[rows] @ sample.failed[rows] for rows in self.members],
            "median": curves.inverse(zero, zero + np.log(2))[0, :, 0],
        }
        if groups * max(len(sample.weights), 250) <= (QUICK_SEARCH if is_searched or sample.robust else QUICK_FORMULA):
            medians = Query("quantile", np.array([0.5]), 1.0 * x, np.zeros(groups), pd.RangeIndex(groups), True)
            with unheard():
                columns["median_lower"], columns["median_upper"] = parts.limits(medians, 0.95, False)[1:, :, 0]
        return pd.DataFrame(columns | {"last_age": self.ends}, sample.design.names)

    @property
    def notes(self) -> list[str]:
        starts = [self.sample.entry[rows].min() for rows in self.members]
        ages = ", ".join(f"{start:.6g}" for start in starts[:8])
        return [f"Survival is conditional on reaching the least entry: {ages}."] if any(starts) else []


def prepare_groups(formula: str | Response, data: Any, weights: Any, robust: bool | None, *takes: str) -> Sample:
    return prepare(formula, data, weights, robust=robust, kind=Grouping, takes=("cluster", *takes))
