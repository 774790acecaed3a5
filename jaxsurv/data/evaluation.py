"""The value of an expression on a table."""

import ast
import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data import transforms
from jaxsurv.data.categories import composed, refuse_stray_words
from jaxsurv.data.column_kinds import in_days
from jaxsurv.data.date_arithmetic import kind_of, on_one_scale
from jaxsurv.data.expressions import names_in, restore_names, source
from jaxsurv.data.frames import matching_columns
from jaxsurv.data.helpers import C, Categories, callers_functions, find_helper
from jaxsurv.data.operators import PYTHON, Operand, Operators
from jaxsurv.errors import DataError, warn


def find_functions(trees: Iterable[ast.expr], columns: pd.Index) -> dict[str, Any]:
    """The caller's own functions and modules that some expressions use."""
    called, owners = [], []
    for tree in trees:
        variables, helpers = names_in(tree)
        dotted = {node.value for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        called += [node.id for node in helpers]
        owners += [n.id for n in helpers if n in dotted]
        owners += [n.id for n in variables if n in dotted and not matching_columns(columns, restore_names(n.id))]
    return callers_functions(called, owners) if called or owners else {}


def columns_in(trees: Iterable[ast.expr], functions: dict[str, Any]) -> list[str]:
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
    functions: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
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
                return slice(*(part and self._value(part) for part in (start, stop, step)))
            case ast.List(items) | ast.Tuple(items):
                return (list if isinstance(node, ast.List) else tuple)(self._value(item) for item in items)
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
            if function in transforms.NUMERIC and operands:
                number = self.operators.number(operands[0])
                values[0] = number if self.as_python else _counted_in_days(number)
            return transforms.apply(function, (values, named), state, self.weights, self.table.index, source(node))
        result = function(*values, **named) if self.as_python else self._call_plain(node, function, operands, named)
        takes_rows = any(isinstance(value, pd.Series) for value in [*values, getattr(function, "__self__", None)])
        if takes_rows and np.isscalar(result) and function is not len:
            self.pooled.append(node)
        return result

    def _call_plain(self, node: ast.Call, function: Any, operands: list[Operand], named: dict[str, Any]) -> Any:
        """Give functions that compute, choose or compare what the operators would get."""
        values = [operand.value for operand in operands]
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
        elif function is transforms.arrhenius and self.is_fitting and len(values) == 1:
            transforms.require_celsius(values[0], source(node.args[0]))
        elif function is np.isin and len(values) == 2 and not named:
            return self.operators.is_among(*operands)
        elif isinstance(node.func, ast.Attribute) and isinstance(getattr(function, "__self__", None), pd.Series):
            owner = Operand(function.__self__, node.func.value)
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


_COMPARISONS = {np.equal: ast.Eq(), np.not_equal: ast.NotEq(), np.invert: ast.Invert()} | {
    np.bitwise_and: ast.BitAnd(),
    np.bitwise_or: ast.BitOr(),
    np.bitwise_xor: ast.BitXor(),
}
