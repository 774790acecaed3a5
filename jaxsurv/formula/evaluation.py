"""The value of an expression on a table, the rows for which it has none, and a formula's factors.

The result alone does not tell: a comparison turns an empty cell into False. Nor do the cells alone: a choice such as
`np.where(died, death, seen)` needs only one of its branches.
"""

import ast
import functools
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, warn
from jaxsurv.formula.functions import (
    NUMERIC,
    C,
    Categories,
    State,
    apply_transform,
    arrhenius,
    callers_functions,
    find_helper,
    require_celsius,
)
from jaxsurv.formula.operators import PYTHON, Operand, Operators, kind_of, on_one_scale
from jaxsurv.formula.syntax import names_in, restore_names, source, unloadable_part
from jaxsurv.tables.columns import (
    composed,
    find_levels,
    in_days,
    is_categorical,
    listed,
    meant_level,
    refuse_stray_words,
    typed,
)
from jaxsurv.tables.frames import as_series, matching_columns, plain, refuse_dates, undefined_in

_Choice = tuple[ast.expr, ast.expr, ast.expr]  # a condition, the value where it holds, and the value elsewhere

_COMPARISONS = {
    np.equal: ast.Eq(),
    np.not_equal: ast.NotEq(),
    np.invert: ast.Invert(),
    np.bitwise_and: ast.BitAnd(),
    np.bitwise_or: ast.BitOr(),
    np.bitwise_xor: ast.BitXor(),
}
# Functions and methods that are meant for empty cells, so their own result says what is still missing.
_FILLERS = {
    *["isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "fillna", "nan_to_num", "combine_first"],
    *["fmax", "fmin", "replace", "nanmax", "nanmin", "nansum", "nanmean", "ffill", "bfill", "interpolate"],
}
_NOTHING = ("np.nan", "numpy.nan", "math.nan", "None", "pd.NA", "pd.NaT", "float('nan')")


def find_functions(trees: Iterable[ast.expr], columns: pd.Index) -> dict[str, object]:
    """The caller's own functions and modules that some expressions use."""
    called, owners = [], []
    for tree in trees:
        variables, helpers = names_in(tree)
        dotted = {node.value for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        called += [node.id for node in helpers]
        owners += [n.id for n in helpers if n in dotted]
        owners += [n.id for n in variables if n in dotted and not matching_columns(columns, restore_names(n.id))]
    return callers_functions(called, owners) if called or owners else {}


def columns_in(trees: Iterable[ast.expr], functions: dict[str, object]) -> list[str]:
    """The columns that some expressions read."""
    columns = []
    for tree in trees:
        nodes = ast.walk(tree) if functions else ()
        modules = {n.value for n in nodes if isinstance(n, ast.Attribute) and source(n.value) in functions}
        columns += [restore_names(node.id) for node in names_in(tree)[0] if node not in modules]
    return list(dict.fromkeys(columns))


@dataclass
class Scope:
    """Evaluates expressions on a table of `typed` columns. A column outranks a helper, unless the name is called.

    Attributes:
        table: The columns, by their names in the formula.
        functions: The caller's own functions.
        state: What transforms such as `center` learn into, or reuse.
        weights: The units in each row, for those transforms, if not one each.
        is_fitting: Whether these are the fitted rows.
        as_python: Whether operators are Python's own, as in fits of format 1, where True + True is True.
        pooled: The calls so far that boiled the rows down to one value.
    """

    table: pd.DataFrame
    functions: dict[str, object] = field(default_factory=dict)
    state: dict[str, State] = field(default_factory=dict)
    weights: np.ndarray | None = None
    is_fitting: bool = False
    as_python: bool = False
    pooled: list[ast.Call] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.operators = Operators(self.table, self.is_fitting)
        self._helpers: set[ast.Name] = set()

    def evaluate(self, tree: ast.expr) -> Any:
        self._helpers.update(names_in(tree)[1])
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are reported by the caller, with their rows
                return self._value(tree)
        except DataError:
            raise
        except Exception as error:
            for name in columns_in([tree], self.functions):
                refuse_stray_words(self.table[name], name)
            raise DataError(f"Cannot evaluate {source(tree)}: {restore_names(str(error))}") from error

    def warn_of_doubts(self) -> None:
        if self.operators.doubts:
            warn(" ".join(dict.fromkeys(self.operators.doubts)))

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value):
                return value if self.as_python else composed(value)
            case ast.Name(name) if node not in self._helpers and restore_names(name) in self.table:
                return pd.Series(self.table[restore_names(name)].array, name=restore_names(name), copy=False)
            case ast.Name(name):
                return find_helper(name, self.functions)
            case ast.Attribute(owner, name):
                operand = self._operand(owner)
                return getattr(self.operators.number(operand) if name == "dt" else operand.value, name)
            case ast.Subscript(owner, key):
                return self._operand(owner).value[self._value(key)]
            case ast.Slice(start, stop, step):
                return slice(*(None if part is None else self._value(part) for part in (start, stop, step)))
            case ast.List(items):
                return [self._value(item) for item in items]
            case ast.Tuple(items):
                return tuple(self._value(item) for item in items)
            case ast.Call():
                return self._call(node)
            case ast.UnaryOp(sign, operand):
                return self._apply(sign, self._operand(operand))
            case ast.BinOp(left, sign, right):
                return self._apply(sign, self._operand(left), self._operand(right))
            case ast.BoolOp(sign, parts):
                operands = map(self._operand, parts)
                return functools.reduce(lambda a, b: Operand(self._apply(sign, a, b), node), operands).value
            case ast.Compare(first, signs, others):
                sides = [self._operand(side) for side in (first, *others)]
                return functools.reduce(np.logical_and, map(self._apply, signs, sides, sides[1:]))
        variables, helpers = names_in(node)  # such as a lambda or a dict
        scope = {name.id: self._value(name) for name in [*helpers, *variables]}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)

    def _operand(self, node: ast.expr) -> Operand:
        value = self._value(node)
        return Operand(pd.Series(value.values) if isinstance(value, Categories) else value, node)

    def _apply(self, sign: ast.AST, *operands: Operand) -> Any:
        if self.as_python:
            return PYTHON[type(sign)](*(operand.value for operand in operands))
        return self.operators.apply(sign, *operands)

    def _call(self, node: ast.Call) -> Any:
        function = self._value(node.func)
        if ast.unparse(node.func) == "I" and len(node.args) == 1:
            return self._value(node.args[0])
        learns = getattr(function, "__is_stateful_transform__", False)
        operands = [self._operand(argument) for argument in node.args[:1]]
        pooled = len(self.pooled)
        operands += [self._operand(argument) for argument in node.args[1:]]
        named = {str(keyword.arg): self._value(keyword.value) for keyword in node.keywords}
        if learns or function is C:  # their options are read once, at fitting
            del self.pooled[pooled:]
        values = [operand.value for operand in operands]
        if learns:
            state = self.state.setdefault(ast.unparse(node), {})
            if function in NUMERIC and operands:
                number = self.operators.number(operands[0])
                values[0] = number if self.as_python else _counted_in_days(number)
            return apply_transform(function, (values, named), state, self.weights, self.table.index, source(node))
        result = function(*values, **named) if self.as_python else self._call_plain(node, function, operands, named)
        takes_rows = any(isinstance(value, pd.Series) for value in [*values, getattr(function, "__self__", None)])
        if takes_rows and np.isscalar(result) and function is not len:
            self.pooled.append(node)
        return result

    def _call_plain(
        self, node: ast.Call, function: Callable[..., object], operands: list[Operand], named: dict[str, Any]
    ) -> Any:
        """Give functions that compute, choose or compare what the operators would get."""
        values = [operand.value for operand in operands]
        bound_to = getattr(function, "__self__", None)
        if isinstance(function, np.ufunc):
            if len(values) > function.nin or "base" in named:
                raise DataError(
                    f"{source(node)} has too many arguments. For a base, write log10(x) or log(x) / log(b)."
                )
            if function in _COMPARISONS:
                return self.operators.apply(_COMPARISONS[function], *operands)
            values = on_one_scale(function.__name__, list(map(self.operators.number, operands)))
        elif function in (np.clip, np.round) and not any(kind_of(value) == "m" for value in named.values()):
            values = on_one_scale(function.__name__, values)
        elif function is np.where and len(values) == 3:
            condition = self.operators.truth(operands[0]) if np.asarray(values[0]).dtype.kind == "O" else values[0]
            is_dated = any(kind_of(value) == "M" for value in values)
            branches = list(map(self.operators.number, operands[1:])) if is_dated else values[1:]
            values = [condition, *on_one_scale("where", branches)]
        elif function is arrhenius and self.is_fitting and len(values) == 1:
            require_celsius(values[0], source(node.args[0]))
        elif function is np.isin and len(values) == 2 and not named:
            return self.operators.is_among(*operands)
        elif isinstance(node.func, ast.Attribute) and isinstance(bound_to, pd.Series):
            owner = Operand(bound_to, node.func.value)
            if node.func.attr == "isin" and len(values) == 1:
                return self.operators.is_among(owner, *operands)
            if node.func.attr == "astype" and values in ([bool], ["bool"]) and owner.value.dtype.kind == "O":
                return self.operators.truth(owner)
            if node.func.attr in ("eq", "ne") and len(values) == 1:
                return self.operators.apply(ast.Eq() if node.func.attr == "eq" else ast.NotEq(), owner, *operands)
        return function(*values, **named)


def _counted_in_days(values: Any) -> Any:
    """Durations as days, and dates as days since 1970. NumPy would count in whatever resolution the column has."""
    if getattr(values, "dtype", np.dtype(float)).kind not in "mM":
        return values
    values = pd.Series(values)
    return in_days(values - pd.Timestamp(0, tz=values.dt.tz) if values.dtype.kind == "M" else values)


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
    sign = node.op if isinstance(node, ast.BinOp | ast.BoolOp) else None
    if isinstance(sign, ast.BitOr | ast.Or | ast.BitAnd | ast.And) and is_missing.any():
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


def _as_choice(node: ast.expr) -> _Choice | None:
    if not isinstance(node, ast.Call):
        return None
    name = source(node.func)
    given = [*node.args, *(keyword.value for keyword in node.keywords)]
    if name in ("np.where", "numpy.where", "ifelse"):
        return (given[0], given[1], given[2]) if len(given) == 3 else None
    if isinstance(node.func, ast.Attribute) and node.func.attr in ("where", "mask") and given:
        kept = node.func.value
        other = given[1] if len(given) > 1 else ast.Constant(None)
        return (given[0], kept, other) if node.func.attr == "where" else (given[0], other, kept)
    match name, given:
        case "np.select", [ast.List([condition, *conditions]), ast.List([value, *values]), *default]:
            rest = ast.Call(node.func, [ast.List(conditions, ast.Load()), ast.List(values, ast.Load()), *default], [])
            return condition, value, rest if conditions else next(iter(default), ast.Constant(0))
    return None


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
    values = values.set_axis(scope.table.index)
    return plain(values) if scope.as_python else typed(values)


def read_factor(tree: ast.expr, scope: Scope, as_categories: bool = False) -> Value:
    result = scope.evaluate(tree)
    name = source(tree)
    labels = scope.table.index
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
            values = in_days(values)
            refuse_dates(values, name)
        undefined = values.isna().to_numpy()
    if undefined.any():
        raise undefined_in(name, labels[undefined | _infinite(values)])
    return Value(name, values, result)


def _infinite(values: pd.Series | np.ndarray) -> np.ndarray:
    if values.ndim == 1 and values.dtype == np.float64:
        return np.isinf(np.asarray(values))
    return np.zeros(len(values), bool)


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
