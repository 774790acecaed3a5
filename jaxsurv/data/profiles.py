"""The covariate values that a plot shows by default. They depend on neither the order nor the merging of rows."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.categories import is_categorical
from jaxsurv.data.merging import distinct_rows

MOST_CURVES = 8

Profiles = dict[str, list[Any]]


def group_profiles(table: pd.DataFrame, groups: np.ndarray) -> Profiles:
    """A row from the middle of each group's distinct rows, in the order of the groups."""
    if table.columns.empty:
        return {}
    columns = dict(table.items())
    first = _sorted_distinct([groups, *map(_ranks, columns.values())])
    _, starts, counts = np.unique(groups[first], return_index=True, return_counts=True)
    return {name: _plain(values, first[starts + (counts - 1) // 2]) for name, values in columns.items()}


def every_profile(table: pd.DataFrame) -> Profiles | None:
    """Every combination of the columns, if there are few."""
    columns = dict(table.items())
    if not columns:
        return {}
    if not all(map(_has_few, columns.values())):
        return None
    ranks = [_ranks(values) for values in columns.values()]
    first = _sorted_distinct(ranks)
    return {name: _plain(values, first) for name, values in columns.items()} if len(first) <= MOST_CURVES else None


def typical_profiles(table: pd.DataFrame, weights: np.ndarray | None, varied: Profiles, coded: list[str]) -> Profiles:
    """Rows in which the columns of `varied` take its values, and each other column has its median or commonest value.

    If `varied` is empty, one column is chosen to vary. `coded` names the columns that a term reads as categories.
    """
    columns = dict(table.items())
    if not varied:
        few = next((name for name, values in columns.items() if _has_few(values)), None)
        name = few or next(iter([*coded, *columns]))
        if few or coded:
            distinct = pd.Series(columns[name].array.unique().dropna(), dtype=columns[name].dtype)
            varied = {name: _plain(distinct, np.argsort(_ranks(distinct)))}
        else:
            varied = {name: list(dict.fromkeys(_typical(columns[name], weights, [0.25, 0.5, 0.75])))}
    count = len(next(iter(varied.values())))
    return {name: varied.get(name) or _typical(values, weights, [0.5]) * count for name, values in columns.items()}


def _has_few(values: pd.Series) -> bool:
    cells = values.array
    return all(len(part.unique().dropna()) <= MOST_CURVES for part in (cells[:1000], cells))  # the start often tells


def _typical(values: pd.Series, weights: np.ndarray | None, shares: list[float]) -> list[Any]:
    """Quantiles of a measurement, or the most common categories."""
    if not (known := ~np.asarray(values.array.isna())).any():
        return [np.nan]
    weights = None if weights is None else weights[known]
    if values.dtype == np.float64 and weights is None:  # np.quantile takes several times as long
        cells = values.to_numpy()[known]
        return [np.partition(cells, at)[at].item() for at in np.ceil(np.multiply(shares, len(cells))).astype(int) - 1]
    if values.dtype == np.float64:
        return np.quantile(values.to_numpy()[known], shares, weights=weights, method="inverted_cdf").tolist()
    ranks = _ranks(values)
    if is_categorical(values):
        chosen = np.argsort(-np.bincount(ranks[known], weights), kind="stable")[: len(shares)]
    else:
        chosen = np.quantile(ranks[known], shares, weights=weights, method="inverted_cdf")
    return _plain(values, np.array([np.argmax(ranks == rank) for rank in chosen]))


def _ranks(values: pd.Series) -> np.ndarray:
    """Each value's place in sorted order; -1 if it is missing."""
    return pd.factorize(values, sort=True)[0]


def _sorted_distinct(ranks: list[np.ndarray]) -> np.ndarray:
    """The position of one row for each combination of the ranks, in their order."""
    first = distinct_rows(ranks)[0]
    return first[np.lexsort([values[first] for values in reversed(ranks)])]


def _plain(values: pd.Series, rows: np.ndarray) -> list[Any]:
    """Some rows' values, in types that a file can hold."""
    chosen = pd.Series(values.array.take(rows))
    cells = chosen.astype(str) if chosen.dtype.kind == "m" else chosen
    return [np.nan if empty else cell for cell, empty in zip(cells.tolist(), chosen.array.isna(), strict=True)]
