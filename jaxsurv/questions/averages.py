"""A fit's curves averaged over a population, in which some covariates may be set for everybody."""

import threading
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.data.frames import as_frame, find_column, matching_columns, read_weights
from jaxsurv.data.merging import distinct_rows
from jaxsurv.errors import DataError, first_few, name_rows
from jaxsurv.parts import Parts
from jaxsurv.prediction.populations import Population, PopulationCurves
from jaxsurv.prediction.queries import Query

Setting = tuple[tuple[str, Any], ...]  # the columns that are set for everybody, with their values


def read_population(parts: Parts, data: Any, weights: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates and the weights of the rows that count."""
    covariates = parts.sample.covariates
    if data is None:
        raise DataError("average needs the population's covariates, such as the data that were fitted.")
    frame = covariates.frame(data)
    counts = read_weights(weights, frame)
    frame, counts = frame[counts != 0], counts[counts != 0]
    if (missing := np.isnan(covariates.encode(frame).sum(axis=1) + counts)).any():
        raise DataError(
            f"A value is missing in {name_rows(frame.index[missing])}, and the average would be another "
            "population's without those units. Fill it in, or remove the rows."
        )
    if not len(frame):
        raise DataError("The population has no row with a positive weight.")
    columns = {name: frame[find_column(frame, name)].array.copy() for name in covariates.columns}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame))), counts


@dataclass(frozen=True)
class Settings(Covariates):
    """Stands in for a fit's covariates. A row of newdata is a setting, and is encoded as its number."""

    settable: list[str] = field(default_factory=list)
    seen: dict[Setting, int] = field(default_factory=lambda: {(): 0})
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def columns(self) -> list[str]:
        return []

    def frame(self, newdata: Any) -> pd.DataFrame:
        return pd.DataFrame(index=pd.RangeIndex(1)) if newdata is None else as_frame(newdata)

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


def averaged(parts: Parts, population: pd.DataFrame, weights: np.ndarray) -> Parts:
    inner, family = parts.sample.covariates, parts.family
    settings = Settings([Design("1")], {}, False, settable=inner.columns)

    @lru_cache(maxsize=16)
    def units(number: int) -> tuple[np.ndarray, np.ndarray]:
        setting = list(settings.seen)[number]
        x = inner.encode(population.assign(**{name: [value] * len(population) for name, value in setting}))
        if np.isnan(x).any():
            raise DataError(f"With {dict(setting)} some covariate of the population is undefined.")
        first, positions = distinct_rows(list(x.T))
        return x[first], np.bincount(positions, weights)

    def curves(estimates: np.ndarray, x: np.ndarray) -> PopulationCurves:
        return PopulationCurves([Population(family, estimates, *units(int(number))) for number in x[:, 0]])

    def review(query: Query, values: np.ndarray) -> np.ndarray:
        """The fit's own review, as if each population were its most common unit."""
        if query.what == "cumulative_hazard":
            family.require_all_causes("cumulative hazard of a population")
        common = [x[counts.argmax()] for x, counts in map(units, np.nan_to_num(query.x[:, 0]).astype(int).tolist())]
        return family.review(replace(query, x=np.reshape(common, (-1, inner.width))), values)

    return Parts(
        replace(parts.sample, covariates=settings, x=np.zeros((len(parts.sample.x), 1))),
        parts.estimates,
        replace(family, title=f"{family.title}: population average", curves=curves, row_cost=0, review=review),
        parts.general,
        parts.refit,
    )
