"""All that a fit remembers of its covariates: how to encode new rows, and which rows to plot."""

import difflib
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.column_kinds import Kind, read_columns, table_of
from jaxsurv.data.design import Design
from jaxsurv.data.frames import as_frame, column, is_records, matching_columns
from jaxsurv.data.grouping import FrailtyGroups, Offset, Strata
from jaxsurv.errors import DataError, Faults, first_few


@dataclass(frozen=True)
class Covariates:
    """The designs side by side (the formula's, then any for the scale or the cure), then strata, groups and offset.

    Attributes:
        designs: The right-hand sides.
        profiles: The covariate values that a plot shows by default, as columns.
        discrete: Whether the profiles are every combination that the data hold.
        kinds: The kind of each column, in the formula's order. A fit saved in format 1 has none.
        strata: What makes the column of stratum numbers, if there is one.
        offsets: What makes the column of the offset, if there is one.
        groups: What makes the column that numbers the groups of a frailty, if there is one.
        varying: The terms whose effect changes with time.
        predictors: What each design after the first acts on.
        ranges: The least and the greatest value of each numeric column. Files before format 3 have none.
    """

    designs: list[Design]
    profiles: dict[str, list[Any]]
    discrete: bool
    kinds: dict[str, Kind] | None = None
    strata: Strata | None = None
    offsets: Offset | None = None
    groups: FrailtyGroups | None = None
    varying: list[str] = field(default_factory=list)
    predictors: list[str] = field(default_factory=list)
    ranges: dict[str, list[float]] = field(default_factory=dict)

    @property
    def parts(self) -> list[Design]:
        """All that makes columns of `x`, in their order."""
        return [*self.designs, *filter(None, [self.strata, self.groups, self.offsets])]

    @property
    def columns(self) -> list[str]:
        """The data columns that predictions need."""
        if self.kinds is not None:
            return list(self.kinds)
        return list(dict.fromkeys(name for part in self.parts for name in part.columns))

    @property
    def optional_columns(self) -> list[str]:
        """Those that name a frailty's groups."""
        named = (name for part in self.parts if isinstance(part, FrailtyGroups) for name in part.columns)
        return [name for name in dict.fromkeys(named) if name not in self.columns]

    def place(self, part: Design) -> slice:
        """The columns of `x` that one of the `parts` makes."""
        start = sum(other.width for other in takewhile(lambda other: other is not part, self.parts))
        return slice(start, start + part.width)

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    @property
    def strata_names(self) -> list[str]:
        return self.strata.names if self.strata else []

    @property
    def has_offset(self) -> bool:
        return self.offsets is not None

    def stratum(self, x: np.ndarray) -> np.ndarray:
        """The position of each encoded row's stratum among `strata_names`; 0 without strata, or for a missing row."""
        return self._numbers(self.strata, x)

    def group(self, x: np.ndarray) -> np.ndarray:
        """The same for the groups of a frailty, with -1 for a new one."""
        return self._numbers(self.groups, x)

    def known_group(self, x: np.ndarray) -> np.ndarray:
        """The same for the frailty of any of several causes, and -1 without one."""
        groups = next((part for part in self.parts if isinstance(part, FrailtyGroups)), None)
        return self._numbers(groups, x) - (groups is None)

    def _numbers(self, part: Design | None, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(x[..., self.place(part).start]).astype(int) if part else np.zeros(x.shape[:-1], int)

    def offset(self, x: np.ndarray) -> np.ndarray:
        """The offset of each encoded row; 0 without one."""
        return x[..., -1] if self.has_offset else np.zeros(x.shape[:-1])

    def frame(self, newdata: Any) -> pd.DataFrame:
        """New rows as a frame. A bare matrix has the covariates in the formula's order."""
        if newdata is None:
            if self.columns:
                example = {name: values[:1] for name, values in self.profiles.items()}
                raise DataError(
                    f"The prediction depends on {first_few(self.columns)}. Pass newdata, such as {example}."
                )
            return pd.DataFrame(index=pd.RangeIndex(1))
        if is_matrix(newdata):
            matrix = as_matrix(newdata)
            matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 and len(self.columns) == 1 else np.atleast_2d(matrix)
            if matrix.shape[1:] != (len(self.columns),):
                raise DataError(f"newdata has shape {matrix.shape}, but needs the columns {first_few(self.columns)}.")
            return pd.DataFrame(matrix, columns=self.columns)
        name = getattr(newdata, "name", None)
        if isinstance(name, str) and [name] == self.columns and name not in getattr(newdata, "index", ()):
            return as_frame({name: newdata})  # a Series that is the one column, and not one row
        return as_frame(newdata)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix of new rows. A row with a missing value keeps its place, as NaN."""
        caps.require_cells(len(frame) * self.width, "The design matrix", "Predict for fewer rows at a time.")
        x = np.full((len(frame), self.width), np.nan)
        table = self._convert(frame)
        needed = [part for part in self.parts if not isinstance(part, FrailtyGroups)]
        complete = ~np.any([part.missing(table) for part in needed], axis=0) if len(frame) else np.zeros(0, bool)
        if complete.any():
            frame, table = (frame, table) if complete.all() else (frame[complete], self._convert(frame[complete]))
            x[complete] = np.hstack([p.encode(frame if isinstance(p, FrailtyGroups) else table) for p in self.parts])
        return x

    def _convert(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The columns that are needed, each in the kind that it had in the fit."""
        if self.kinds is None:
            return table_of({name: column(frame, name) for name in self.columns}, frame.index)
        if absent := [name for name in self.kinds if name not in frame and not matching_columns(frame.columns, name)]:
            raise DataError(self._lacking(absent, frame))
        table, converted, faults = read_columns(frame, self.kinds), {}, Faults()
        for name, kind in self.kinds.items():
            with faults.gathering():
                converted[name] = kind.convert(table[name], name)
        faults.refuse()
        return table_of(converted, frame.index)

    def _lacking(self, absent: list[str], frame: pd.DataFrame) -> str:
        message = f"There is no column {first_few([repr(name) for name in absent])} in the new data."
        spare = [str(label) for label in frame.columns if label not in self.columns]
        if nearest := difflib.get_close_matches(absent[0], spare, n=1):
            return f"{message} Did you mean {nearest[0]!r}?"
        return (
            f"{message} The prediction depends on {first_few(self.columns, 12)}. Set each of them, or average over "
            "the others with fit.average(data)."
        )


def is_matrix(data: Any) -> bool:
    """Whether `data` is a bare array, without column names."""
    return (isinstance(data, list | tuple) or hasattr(data, "__array_namespace__")) and not is_records(data)


def as_matrix(data: Any) -> np.ndarray:
    """A bare array, in which numbers stay numbers beside text and masked cells are empty."""
    if isinstance(data, np.ma.MaskedArray):
        return np.array(data.tolist(), object)
    return np.array(data, object) if isinstance(data, list | tuple) else np.asarray(data)
