"""The value of one factor of a formula, and the check that a row's value is its own."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.categories import find_levels, is_categorical, listed, meant_level
from jaxsurv.data.column_kinds import in_days, typed
from jaxsurv.data.evaluation import Scope, columns_in
from jaxsurv.data.expressions import source, unloadable_part
from jaxsurv.data.frames import as_series, plain, refuse_dates, undefined_in
from jaxsurv.data.helpers import Categories
from jaxsurv.errors import DataError


@dataclass(frozen=True)
class Value:
    """A factor on some rows.

    Attributes:
        name: The factor as the user knows it.
        values: A Series on the rows' labels, or a matrix if the factor has several columns.
        result: What the expression gave, with any options for its encoding.
    """

    name: str
    values: Any
    result: Any

    @property
    def encodes_itself(self) -> bool:
        """Whether it comes from a categorical transform of formulaic's, such as `hashed`."""
        return bool(getattr(getattr(self.result, "__formulaic_metadata__", None), "encoder", None))

    @property
    def is_categorical(self) -> bool:
        is_declared = isinstance(self.result, Categories) or self.encodes_itself
        return is_declared or (self.values.ndim == 1 and is_categorical(self.values))

    def find_levels(self, limit: int) -> list[Any]:
        levels = find_levels(self.values, self.name, limit)
        reference = self.result.reference if isinstance(self.result, Categories) else None
        if reference is not None and meant_level(reference, levels, self.name) not in levels:
            raise DataError(f"{self.name} has no category {reference!r}. Choose from {listed(levels, 10)}.")
        return levels


def read_column_of(tree: ast.expr, result: Any, scope: Scope) -> pd.Series:
    """An expression's result as a `typed` column on the table's labels."""
    if isinstance(tree, ast.Name):
        return pd.Series(result.array, scope.table.index, result.dtype, result.name, copy=False)
    result = result.values if isinstance(result, Categories) else result
    if np.ndim(result) == 0 or len(result) != len(scope.table):
        raise DataError(f"{source(tree)} must give one value for each row.")
    values = as_series(result, source(tree))
    if not values.index.equals(pd.RangeIndex(len(values))):
        raise DataError(f"{source(tree)} puts the rows in another order. Compute it as a column first.")
    return (plain if scope.as_python else typed)(values.set_axis(scope.table.index))


def read_factor(tree: ast.expr, scope: Scope, as_categories: bool = False) -> Value:
    result, name, labels = scope.evaluate(tree), source(tree), scope.table.index
    inner = getattr(result, "__wrapped__", result)
    if isinstance(inner, dict):
        inner = np.column_stack([part for key, part in inner.items() if not str(key).startswith("__")])
    if not isinstance(inner, Categories) and np.ndim(inner) == 2 and len(inner) == len(labels):
        try:
            values = np.asarray(inner, float)
        except (TypeError, ValueError):
            raise DataError(f"{name} does not give numbers. Wrap a categorical term in C(...).") from None
        undefined = ~np.isfinite(values).all(axis=1)
    else:
        values = read_column_of(tree, inner, scope)
        if not as_categories and not isinstance(inner, Categories):
            refuse_dates(values := in_days(values), name)
        undefined = values.isna().to_numpy()
    if undefined.any():
        raise undefined_in(name, labels[undefined | _infinite(values)])
    return Value(name, values, result)


def _infinite(values: Any) -> Any:
    return values.ndim == 1 and values.dtype == np.float64 and np.isinf(values.to_numpy())


def require_row_wise(tree: ast.expr, whole: Value, scope: Scope) -> None:
    """Refuse a factor such as `x - x.mean()`, which would quietly mean something else on new rows."""
    text = ast.unparse(tree)
    if not (unloadable_part(tree) or scope.functions or any(n in text for n in ("cut", "isin", "digitize", "interp"))):
        return
    is_pooled = any(node in scope.pooled for node in ast.walk(tree))
    if is_pooled or not all(_is_same(tree, whole, scope, rows) for rows in _telling_rows(tree, whole, scope)):
        raise DataError(
            f"{whole.name} depends on the other rows, so it would differ on new data. "
            "Use center(), scale(), poly() or bs(), write its numbers out, or compute it as a column first."
        )


def _telling_rows(tree: ast.expr, whole: Value, scope: Scope) -> list[list[int]]:
    """Single rows, with the extremes and empty cells of the inputs and the result, and then a few in reverse."""
    length = len(scope.table)
    rows = {0, length // 2, length - 1}
    result = whole.values if whole.values.ndim == 1 else pd.Series(whole.values[:, 0])
    for values in [result, *(scope.table[name] for name in columns_in([tree], scope.functions))]:
        values = values.reset_index(drop=True)
        rows.add(int(values.isna().argmax()))
        if is_categorical(values):
            rows.update(values.drop_duplicates().index[:4])
        elif values.notna().any():
            rows.update([values.argmin(), values.argmax()])
    return [*([row] for row in rows), sorted(rows, reverse=True)]


def _is_same(tree: ast.expr, whole: Value, scope: Scope, rows: list[int]) -> bool:
    try:
        alone = np.asarray(read_factor(tree, replace(scope, table=scope.table.iloc[rows], is_fitting=False)).values)
    except DataError:
        return False
    among = np.asarray(whole.values.take(rows, axis=0))
    if alone.shape == among.shape and alone.dtype.kind == among.dtype.kind == "f":
        return bool(np.allclose(alone, among, rtol=1e-9, atol=1e-9 * np.abs(among[np.isfinite(among)]).max(initial=0)))
    return np.array_equal(alone, among)
