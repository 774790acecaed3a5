"""What the estimators without coefficients share: a curve for each group, and notes on risk sets that empty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.curves.queries import Query
from jaxsurv.curves.steps import Table, TableCurves
from jaxsurv.errors import unheard, warn
from jaxsurv.formula.design import Grouping
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.gaps import Gaps
from jaxsurv.parts import Parts
from jaxsurv.runtime.tasks import members

# Groups times rows, up to which a summary has its medians' limits.
QUICK_FORMULA = 2_000_000
_QUICK_SEARCH = 5000


def risk_set_notes(sample: Sample, rows: np.ndarray | slice, where: str = "", zero_at: float = np.inf) -> list[str]:
    """Warn if the curve reaches 0, or nobody is at risk, before later units enter."""
    entry = sample.entry[rows]
    if not entry.any():
        return []
    order = np.argsort(entry)
    entry, seen = entry[order], np.maximum.accumulate(sample.last[rows][order])
    gaps = np.flatnonzero(entry[1:] > seen[:-1])
    if zero_at <= entry[-1]:
        note = (
            f"Everyone at risk{where} has failed by age {zero_at:.6g}, so the curve falls to 0 there although more "
            f"units enter later, and its limits are wide from there on. Predict with given={zero_at:.6g} "
            "or a later age."
        )
    elif len(gaps):
        start, stop = seen[gaps[0]], entry[gaps[0] + 1]
        note = (
            f"Nobody is at risk{where} between ages {start:.6g} and {stop:.6g}, so the curve counts no failures "
            f"there, and its limits allow for them. Predict with given={entry[gaps[-1] + 1]:.6g} or a later age."
        )
    else:
        return []
    warn(note)
    return [note]


def group_notes(sample: Sample, zeros: list[float] | None = None) -> list[str]:
    """`risk_set_notes` for each group."""
    names = sample.design.names
    notes = []
    for group, rows in enumerate(members(sample)):
        where = f" in the group {names[group]}" if len(names) > 1 else ""
        notes += risk_set_notes(sample, rows, where, zeros[group] if zeros else np.inf)
    return notes


def with_late_entry(parts: Parts, each: Sequence[Parts] = (), is_cause: bool = False) -> Parts:
    """A step estimate's parts, allowing for the ages at which few or none had yet entered.

    `each` has the parts of the Cox's models behind it, if any, with their `columns` among its own.
    """
    if not parts.sample.entry.any():
        return parts

    def groups(_: int, x: np.ndarray) -> np.ndarray:
        strata = [model.regression.covariates.stratum(x[:, model.columns]) for model in each if model.regression]
        return np.column_stack(strata) if each else x[:, :1]

    def alive(_: int, query: Query, until: float) -> np.ndarray:
        curves = parts.family.curves(parts.estimates, query.x)
        return curves.alive(query.ages, np.maximum(np.minimum(query.times, until), query.ages))[0]

    def risk(_: int, x: np.ndarray) -> np.ndarray:
        return np.sum([model.total_hazard(x[:, model.columns]) for model in each], axis=0)

    return parts.with_gaps(Gaps(parts.sample, [0], groups, alive if is_cause else None, risk if each else None))


def first_zero(times: np.ndarray, jumps: np.ndarray) -> float:
    """The first time with an infinite jump of the cumulative hazard."""
    return float(times[np.isinf(jumps)].min(initial=np.inf))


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
        sample = self.sample
        groups = len(self.grids)
        x = np.arange(groups)[:, None]
        zero = np.zeros((1, 1, 1))
        curves = self.curves(parts.estimates, x)
        columns = {
            "units": [sample.counts[rows].sum() for rows in self.members],
            "events": [sample.counts[rows] @ sample.failed[rows] for rows in self.members],
            "median": curves.inverse(zero, zero + np.log(2))[0, :, 0],
        }
        most_work = _QUICK_SEARCH if is_searched or sample.robust else QUICK_FORMULA
        if groups * max(len(sample.weights), 250) <= most_work:
            medians = Query("quantile", np.array([0.5]), 1.0 * x, np.zeros(groups), pd.RangeIndex(groups), True)
            with unheard():
                columns["median_lower"], columns["median_upper"] = parts.limits(medians, 0.95, False)[1:, :, 0]
        return pd.DataFrame(columns | {"last_age": self.ends}, sample.design.names)

    @property
    def notes(self) -> list[str]:
        starts = [self.sample.entry[rows].min() for rows in self.members]
        ages = ", ".join(f"{start:.6g}" for start in starts[:8])
        return [f"Survival is conditional on reaching the least entry: {ages}."] if any(starts) else []


def prepare_groups(
    formula: str | Response, data: Any, weights: str | ArrayLike | None, robust: bool | None, *takes: str
) -> Sample:
    return prepare(formula, data, weights, robust=robust, kind=Grouping, takes=("cluster", *takes))
