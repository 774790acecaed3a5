"""All that a fit remembers of its covariates: how to encode new rows, and which rows to plot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.design import Design, parse
from jaxsurv.data.frames import as_frame, column
from jaxsurv.data.grouping import Grouping
from jaxsurv.errors import DataError, first_few

MOST_CURVES = 8


@dataclass(frozen=True)
class Covariates:
    """One or more designs side by side (the mixture has a second one for its scale).

    Attributes:
        designs: The right-hand sides.
        profiles: The covariate values that a plot shows by default, as columns.
        discrete: Whether the profiles are every combination that the data hold.
    """

    designs: list[Design]
    profiles: dict[str, list[Any]]
    discrete: bool

    @property
    def columns(self) -> list[str]:
        """The data columns that predictions need."""
        return list(dict.fromkeys(name for design in self.designs for name in parse(design.text).columns))

    @property
    def width(self) -> int:
        return sum(1 if isinstance(design, Grouping) else len(design.names) for design in self.designs)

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
            matrix = np.asarray(newdata)
            matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 and len(self.columns) == 1 else np.atleast_2d(matrix)
            if matrix.shape[1:] != (len(self.columns),):
                raise DataError(f"newdata has shape {matrix.shape}, but needs the columns {first_few(self.columns)}.")
            return pd.DataFrame(matrix, columns=self.columns)
        return as_frame(newdata)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix of new rows. A row with a missing value keeps its place, as NaN."""
        complete = complete_rows(frame, self.columns)
        x = np.full((len(frame), self.width), np.nan)
        if complete.any():
            rows = frame if complete.all() else frame[complete]
            x[complete] = np.hstack([design.encode(rows) for design in self.designs])
        return x


def is_matrix(data: Any) -> bool:
    """Whether `data` is a bare array, without column names."""
    return isinstance(data, list | tuple) or (
        hasattr(data, "__array_namespace__") and not getattr(data.dtype, "names", None)
    )


def complete_rows(frame: pd.DataFrame, columns: list[str]) -> np.ndarray:
    complete = np.ones(len(frame), bool)
    for name in columns:
        complete &= column(frame, name).notna().to_numpy()
    return complete


def choose_profiles(frame: pd.DataFrame, columns: list[str]) -> tuple[dict[str, list[Any]], bool]:
    """Every combination if there are few; otherwise one covariate varies and the others are typical."""
    if not columns:
        return {}, True

    def table(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({name: column(rows, name).array for name in columns})

    some = table(frame.iloc[:: 1 + len(frame) // 20_000])
    counts = some.nunique()
    if counts.max() <= MOST_CURVES and len(distinct := table(frame).drop_duplicates()) <= MOST_CURVES:
        distinct = distinct.sort_values(columns, key=lambda v: v.astype(str) if v.dtype == object else v)
        return {name: distinct[name].tolist() for name in columns}, True
    varied = next((name for name in columns if counts[name] <= MOST_CURVES), columns[0])
    if counts[varied] > MOST_CURVES and some[varied].dtype == np.float64:
        shown = np.unique(np.quantile(some[varied], [0.25, 0.5, 0.75], method="lower")).tolist()
    else:
        shown = sorted(some[varied].value_counts().index[: min(counts[varied], MOST_CURVES)].tolist(), key=str)
    return {name: shown if name == varied else [_typical(some[name])] * len(shown) for name in columns}, False


def _typical(values: pd.Series) -> Any:
    if values.dtype == np.float64:
        return float(np.quantile(values, 0.5, method="lower"))
    return values.value_counts().index[:1].tolist()[0]
