"""What the estimators without coefficients share: one curve for each group, and checks on the risk set."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.core import risk_sets
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import warn
from jaxsurv.fits.compiling import bucket, pad
from jaxsurv.fits.curves import Curves
from jaxsurv.fits.fit import Fit
from jaxsurv.fits.tables import Table, TableCurves


@dataclass(frozen=True, repr=False, eq=False)
class GroupFit(Fit):
    """A fit with one curve for each group.

    The estimate is the groups' values side by side, one for each point of their grids.
    """

    _grids: list[np.ndarray]
    _warnings: list[str]

    @abstractmethod
    def _group_table(self, group: int, values: np.ndarray) -> Table:
        """One group's curve under each row of `values`."""

    @property
    def groups(self) -> list[str]:
        """The groups' names."""
        return list(self._sample.design.names)

    @cached_property
    def _members(self) -> list[np.ndarray]:
        return members(self._sample)

    @cached_property
    def _ends(self) -> list[float]:
        return [float(self._sample.last[rows].max()) for rows in self._members]

    def _split(self, estimates: np.ndarray) -> list[np.ndarray]:
        return np.split(estimates, np.cumsum([len(grid) for grid in self._grids])[:-1], axis=-1)

    def _curves(self, estimates: np.ndarray, x: np.ndarray) -> Curves:
        used, which = np.unique(x[:, 0].astype(int), return_inverse=True)
        parts = self._split(estimates)
        return TableCurves([self._group_table(group, parts[group]) for group in used], which)

    def _table(self) -> pd.DataFrame:
        sample, zero = self._sample, np.zeros((1, 1, 1))
        curves = GroupFit._curves(self, self._estimates, np.arange(len(self.groups))[:, None])
        columns = {
            "units": [sample.weights[rows].sum() for rows in self._members],
            "events": [sample.weights[rows] @ sample.failed[rows] for rows in self._members],
            "median": curves.reach(zero, zero + np.log(2))[0, :, 0],
            "last_age": self._ends,
        }
        return pd.DataFrame(columns, self.groups)

    def _notes(self) -> list[str]:
        starts = [self._sample.entry[rows].min() for rows in self._members]
        ages = ", ".join(f"{start:.6g}" for start in starts[:8])
        return [
            *self._warnings,
            *([f"Survival is conditional on reaching the least entry: {ages}."] if any(starts) else []),
        ]


def prepare_groups(formula: str | Response, data: Any, weights: Any, robust: bool) -> Sample:
    return prepare(formula, data, weights, robust=robust, kind=Grouping)


def members(sample: Sample) -> list[np.ndarray]:
    """The rows of each group."""
    group = sample.x[:, 0].astype(np.int16)
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def padded_times(sample: Sample, rows: Any) -> list[Any]:
    """The entries, exits and event marks of some rows, padded to a bucket."""
    size = bucket(len(sample.lower[rows]))
    return [pad(values[rows], size) for values in (sample.entry, sample.lower, sample.failed)]


def padded_sets(sample: Sample, rows: Any) -> Any:
    return risk_sets(*padded_times(sample, rows))


def risk_set_notes(sample: Sample, rows: Any, where: str = "", zero_at: float = np.inf) -> list[str]:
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
            f"units enter later, and the likelihood has no maximum that uses them. Predict with given={zero_at:.6g} "
            "or a later age."
        )
    elif len(gaps):
        start, stop = seen[gaps[0]], entry[gaps[0] + 1]
        note = (
            f"Nobody is at risk{where} between ages {start:.6g} and {stop:.6g}, so the curve counts no failures "
            f"there. Predict with given={entry[gaps[-1] + 1]:.6g} or a later age."
        )
    else:
        return []
    warn(note)
    return [note]


def group_notes(sample: Sample, zeros: list[float] | None = None) -> list[str]:
    """`risk_set_notes` for each group."""
    names, notes = sample.design.names, []
    for group, rows in enumerate(members(sample)):
        where = f" in the group {names[group]}" if len(names) > 1 else ""
        notes += risk_set_notes(sample, rows, where, zeros[group] if zeros else np.inf)
    return notes


def first_zero(times: np.ndarray, jumps: np.ndarray) -> float:
    """The first time with an infinite jump of the cumulative hazard."""
    return float(times[np.isinf(jumps)].min(initial=np.inf))
