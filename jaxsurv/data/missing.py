"""The rows for which an expression has no value, because a cell that it needs is empty.

The result alone does not tell: a comparison turns an empty cell into False. Nor do the cells alone: a choice such as
`np.where(died, death, seen)` needs only one of its branches.
"""

import ast
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from jaxsurv.data.evaluation import Scope, columns_in
from jaxsurv.data.expressions import source
from jaxsurv.data.operators import Operand

# Functions and methods that are meant for empty cells, so their own result says what is still missing.
_FILLERS = {
    *["isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "fillna", "nan_to_num", "combine_first"],
    *["fmax", "fmin", "replace", "nanmax", "nanmin", "nansum", "nanmean", "ffill", "bfill", "interpolate"],
}
_NOTHING = ("np.nan", "numpy.nan", "math.nan", "None", "pd.NA", "pd.NaT", "float('nan')")

Choice = tuple[ast.expr, ast.expr, ast.expr]  # a condition, the value where it holds, and the value elsewhere


def missing_rows(trees: Iterable[ast.expr], scope: Scope, ignored: Collection[str] = ()) -> np.ndarray:
    """Where any of the expressions lacks a value. Empty cells of the `ignored` columns do not count."""
    is_missing = np.zeros(len(scope.table), bool)
    for tree in trees:
        is_missing |= _missing(tree, scope, ignored)
    return is_missing


def value_columns(tree: ast.expr, scope: Scope) -> list[str]:
    """The columns whose values can reach the result, which leaves out those that only choose."""
    if choice := _as_choice(tree):
        return [name for branch in choice[1:] for name in value_columns(branch, scope)]
    parts = _parts(tree)
    return [name for part in parts for name in value_columns(part, scope)] if parts else _columns(tree, scope)


def _missing(node: ast.expr, scope: Scope, ignored: Collection[str]) -> np.ndarray:
    columns = _columns(node, scope)
    if not columns:
        return np.zeros(len(scope.table), bool)
    if isinstance(node, ast.Name):
        return np.asarray(scope.table[columns[0]].array.isna()) & (columns[0] not in ignored)
    if scope.as_python or isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
        return scope.table[[name for name in columns if name not in ignored]].isna().any(axis=1).to_numpy()
    if choice := _as_choice(node):
        condition, *branches = choice
        one, other = (
            not ignored if source(branch) in _NOTHING else _missing(branch, scope, ignored) for branch in branches
        )
        undecided = _missing(condition, scope, ignored)
        return undecided | np.where(_holds(condition, scope), one, other) if np.any(one | other) else undecided
    if isinstance(node, ast.Call) and source(node.func).split(".")[-1] in _FILLERS and not ignored:
        return np.broadcast_to(pd.isna(scope.evaluate(node)), len(scope.table))
    parts = _parts(node)
    each = [_missing(part, scope, ignored) for part in parts]
    is_missing = np.any(each, axis=0)
    if isinstance(sign := getattr(node, "op", None), ast.BitOr | ast.Or | ast.BitAnd | ast.And) and is_missing.any():
        settling = isinstance(sign, ast.BitOr | ast.Or)  # true or unknown is true; false and unknown is false
        for part, unknown in zip(parts, each, strict=True):
            is_missing &= unknown | (_holds(part, scope) != settling)
    return is_missing


def _columns(node: ast.expr, scope: Scope) -> list[str]:
    return [name for name in columns_in([node], scope.functions) if name in scope.table]


def _parts(node: ast.expr) -> list[ast.expr]:
    """The expressions that a node is computed from. The name of a function is none."""
    parts = [child.value if isinstance(child, ast.keyword) else child for child in ast.iter_child_nodes(node)]
    called = node.func if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None
    return [part for part in parts if isinstance(part, ast.expr) and part is not called]


def _holds(condition: ast.expr, scope: Scope) -> np.ndarray:
    value = scope.evaluate(condition)
    is_text = np.asarray(value).dtype.kind == "O"
    return np.asarray(scope.operators.truth(Operand(value, condition)) if is_text else value, bool)


def _as_choice(node: ast.expr) -> Choice | None:
    if not isinstance(node, ast.Call):
        return None
    name, given = source(node.func), [*node.args, *(keyword.value for keyword in node.keywords)]
    if name in ("np.where", "numpy.where", "ifelse"):
        return (given[0], given[1], given[2]) if len(given) == 3 else None
    if isinstance(node.func, ast.Attribute) and node.func.attr in ("where", "mask") and given:
        kept, other = node.func.value, given[1] if len(given) > 1 else ast.Constant(None)
        return (given[0], kept, other) if node.func.attr == "where" else (given[0], other, kept)
    match name, given:
        case "np.select", [ast.List([condition, *conditions]), ast.List([value, *values]), *default]:
            rest = ast.Call(node.func, [ast.List(conditions, ast.Load()), ast.List(values, ast.Load()), *default], [])
            return condition, value, rest if conditions else next(iter(default), ast.Constant(0))
    return None
