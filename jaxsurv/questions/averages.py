"""A fit's curves averaged over a population, in which some covariates may be set for everybody."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.categories import sole_positions
from jaxsurv.data.design import Design
from jaxsurv.data.frames import find_column, matching_columns, read_weights
from jaxsurv.data.merging import distinct_rows
from jaxsurv.errors import DataError, name_rows
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.pooling import pool
from jaxsurv.prediction.populations import Population, PopulationCurves
from jaxsurv.prediction.queries import Query
from jaxsurv.prediction.settings import Settings
from jaxsurv.questions.units import subjects_in

_ONE_ROW = "Pass one row for each subject, such as its first; the curves hold those values fixed."
_CLASSES = 200  # of like units, on which draws are evaluated
_EXACT = 30_000_000  # units times the steps of each one's own curve; beyond this the estimate itself is from classes


def read_population(parts: Parts, data: Any, weights: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates and the weights of the rows that count. A subject with several spells counts once."""
    covariates = parts.study.covariates
    if data is None:
        raise DataError("average needs the population's covariates, such as the data that were fitted.")
    frame = covariates.frame(data)
    counts = read_weights(weights, frame)
    frame, counts = frame[counts != 0], counts[counts != 0]
    x = covariates.encode(frame)
    if (missing := np.isnan(x.sum(axis=1) + counts)).any():
        raise DataError(
            f"A value is missing in {name_rows(frame.index[missing])}, and the average would be another "
            "population's without those units. Fill it in, or remove the rows, as with "
            f"data.dropna(subset={covariates.columns})."
        )
    if not len(frame):
        raise DataError("The population has no row with a positive weight.")
    if (subjects := _subjects(parts, frame, x)) is not None:
        first = _one_for_each(subjects, np.column_stack([x, counts]), frame.index)
        frame, counts = frame[first], counts[first]
    groups = [name for name in covariates.optional_columns if matching_columns(frame.columns, name)]
    columns = {name: frame[find_column(frame, name)].array.copy() for name in (*covariates.columns, *groups)}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame))), counts


def _subjects(parts: Parts, frame: pd.DataFrame, x: np.ndarray) -> np.ndarray | None:
    """The subject of each row: by the column of `id=`, or as it was fitted if these are the fitted rows."""
    if (ids := subjects_in(parts.study, frame)) is not None:
        codes = pd.factorize(ids)[0]
        return np.where(codes < 0, -1 - np.arange(len(codes)), codes)
    if parts.rows is None or not parts.sample.has_spells:
        return None
    sample = parts.sample
    at = np.arange(len(frame)) if frame.index.equals(sample.labels) else sole_positions(sample.labels, frame.index)
    rows = sample.positions[at[at >= 0]]
    if (at >= 0).mean() < 0.9 or not np.allclose(x[at >= 0], sample.x[rows]):
        return None
    if sample.subjects is not None:
        subjects = -1 - np.arange(len(frame))
        subjects[at >= 0] = sample.subjects[rows]
        return subjects
    if sample.take(np.unique(rows)).has_spells:
        raise DataError(
            f"The rows are spells, and the average would count each as a subject. {_ONE_ROW} Or say whose they are, "
            "as in Surv(start, stop, event, id=subject)."
        )
    return None


def _one_for_each(subjects: np.ndarray, values: np.ndarray, labels: pd.Index) -> np.ndarray:
    """Marks each subject's first row, if all its rows have the same values."""
    _, first, which = np.unique(subjects, return_index=True, return_inverse=True)
    if (changed := ~np.isclose(values, values[first[which]], rtol=1e-12).all(axis=1)).any():
        raise DataError(
            f"A subject has several rows, whose covariates or weights change in {name_rows(labels[changed])}, so it "
            f"has no one curve. {_ONE_ROW}"
        )
    return first[which] == np.arange(len(subjects))


def averaged(parts: Parts, population: pd.DataFrame, weights: np.ndarray) -> Parts:
    """The parts of a fit whose curves are the means of this fit's over the population."""
    inner, family = parts.study.covariates, parts.family
    settings = Settings([Design("1")], {}, False, settable=[*inner.columns, *inner.optional_columns])

    @lru_cache(maxsize=16)
    def units(number: int) -> tuple[np.ndarray, np.ndarray]:
        """The population's distinct encoded rows under a setting, and the weight of each."""
        setting = list(settings.seen)[number]
        x = inner.encode(population.assign(**{name: [value] * len(population) for name, value in setting}))
        if np.isnan(x).any():
            raise DataError(f"With {dict(setting)} some covariate of the population is undefined.")
        first, positions = distinct_rows(list(x.T))
        x, totals = x[first], np.bincount(positions, weights)
        if family.features and len(x) * family.row_cost > _EXACT and len(x) > 20 * _CLASSES:
            return pool(x, totals, family.features(x), 10 * _CLASSES)[:2]
        return x, totals

    @lru_cache(maxsize=16)
    def classes(number: int) -> tuple[np.ndarray, np.ndarray]:
        x, totals = units(number)
        return (
            pool(x, totals, family.features(x), _CLASSES)[:2]
            if family.features and len(x) > 2 * _CLASSES
            else (x, totals)
        )

    def as_units(query: Query) -> tuple[CurveFamily, Query] | None:
        each = [units(int(number))[0] for number in query.x[:, 0]]
        return (family, replace(query, x=np.vstack(each))) if each and all(len(x) == 1 for x in each) else None

    def curves(estimates: np.ndarray, x: np.ndarray) -> PopulationCurves:
        numbers = x[:, 0].astype(int).tolist()
        return PopulationCurves([Population(family, estimates, *units(at), partial(classes, at)) for at in numbers])

    def review(query: Query, values: np.ndarray) -> np.ndarray:
        """The fit's own review, as if each population were its most common unit."""
        if query.what == "cumulative_hazard":
            family.require_all_causes("cumulative hazard of a population")
        common = [x[counts.argmax()] for x, counts in map(units, np.nan_to_num(query.x[:, 0]).astype(int).tolist())]
        return family.review(replace(query, x=np.reshape(common, (-1, inner.width))), values)

    title = f"{family.title}: population average"
    averages = replace(family, title=title, curves=curves, row_cost=0, review=review, features=None, as_units=as_units)
    return Parts(replace(parts.study, covariates=settings), parts.estimates, averages, parts.uncertainty, rows=None)
