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
    ranks = [groups, *(_ranks(table[name]) for name in table)]
    first = distinct_rows(ranks)[0]
    first = first[np.lexsort([values[first] for values in reversed(ranks)])]
    _, starts, counts = np.unique(groups[first], return_index=True, return_counts=True)
    rows = first[starts + (counts - 1) // 2]
    return {name: _plain(table[name].iloc[rows]) for name in table}


def every_profile(table: pd.DataFrame) -> Profiles | None:
    """Every combination of the columns, if there are few."""
    if table.columns.empty:
        return {}
    for rows in (table.iloc[:1000], table):  # the first rows usually settle it
        if len(distinct := rows.drop_duplicates()) > MOST_CURVES:
            return None
    order = np.lexsort([_ranks(distinct[name]) for name in reversed(table.columns)])
    return {name: _plain(distinct[name].iloc[order]) for name in table}


def typical_profiles(table: pd.DataFrame, weights: np.ndarray | None, varied: Profiles, coded: list[str]) -> Profiles:
    """Rows in which the columns of `varied` take its values, and each other column has its median or commonest value.

    If `varied` is empty, one column is chosen to vary. `coded` names the columns that a term reads as categories.
    """
    if not varied:
        few = [name for name in table if table[name].iloc[:1000].nunique() <= MOST_CURVES >= table[name].nunique()]
        name = next(iter([*few, *coded, *table]))
        values = table[name].dropna()
        if name in few or name in coded:
            varied = group_profiles(values.to_frame(), _ranks(values))
        else:
            varied = {name: list(dict.fromkeys(_typical(table[name], weights, [0.25, 0.5, 0.75])))}
    count = len(next(iter(varied.values())))
    return {name: varied.get(name) or _typical(table[name], weights, [0.5]) * count for name in table}


def _typical(values: pd.Series, weights: np.ndarray | None, shares: list[float]) -> list[Any]:
    """Quantiles of a measurement, or the most common categories."""
    if not (known := values.notna().to_numpy()).any():
        return [np.nan]
    values, weights = values[known], None if weights is None else weights[known]
    if values.dtype == np.float64:
        return np.quantile(values.to_numpy(), shares, weights=weights, method="inverted_cdf").tolist()
    ranks = _ranks(values)
    if is_categorical(values):
        chosen = np.argsort(-np.bincount(ranks, weights), kind="stable")[: len(shares)]
    else:
        chosen = np.quantile(ranks, shares, weights=weights, method="inverted_cdf")
    return _plain(values.iloc[[np.argmax(ranks == rank) for rank in chosen]])


def _ranks(values: pd.Series) -> np.ndarray:
    return pd.factorize(values, sort=True)[0]


def _plain(values: pd.Series) -> list[Any]:
    """Values that a file can hold."""
    cells = values.astype(str) if values.dtype.kind == "m" else values
    return [cell if known else np.nan for cell, known in zip(cells.tolist(), values.notna(), strict=True)]
