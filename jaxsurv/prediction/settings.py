"""The `newdata` of a population's average, each row of which sets some columns for everybody."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.frames import as_frame, find_column, matching_columns
from jaxsurv.errors import DataError, first_few

Setting = tuple[tuple[str, Any], ...]  # the columns that are set, with their values


@dataclass(frozen=True)
class Settings(Covariates):
    """Stands in for a fit's covariates. A row of newdata is a setting, and is encoded as its number.

    Attributes:
        settable: The fit's covariates.
        seen: The number of each setting that has been asked for. The empty one leaves the population as it is.
        lock: Guards `seen`.
    """

    settable: list[str] = field(default_factory=list)
    seen: dict[Setting, int] = field(default_factory=lambda: {(): 0})
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def columns(self) -> list[str]:
        return []

    def frame(self, newdata: Any) -> pd.DataFrame:
        return pd.DataFrame(index=pd.RangeIndex(1)) if newdata is None else as_frame(newdata)

    def without(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        """Leave out a column that serves an option, such as `given`, unless it is a covariate too."""
        label = find_column(frame, name)
        return frame if any(matching_columns([label], own) for own in self.settable) else frame.drop(columns=label)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        exact = [name for name in self.settable if name in frame.columns]
        others = [label for label in frame.columns if label not in exact]
        names = [name for name in self.settable if name in exact or matching_columns(others, name)]
        labels = [find_column(frame, name) for name in names]
        # A misspelt name would quietly leave the column as it is.
        if names != self.settable and (strays := [name for name in frame.columns if name not in labels]):
            raise DataError(
                f"newdata sets {first_few(strays)}, which the fit does not use. It can set {first_few(self.settable)}."
            )
        rows = frame[labels].astype(object).to_numpy().tolist()
        with self.lock:
            numbers = [
                np.nan
                if any(map(pd.isna, row))
                else self.seen.setdefault(tuple(zip(names, row, strict=True)), len(self.seen))
                for row in rows
            ]
        return np.array(numbers, float).reshape(-1, 1)
