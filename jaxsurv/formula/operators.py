"""Arithmetic, logic and comparisons on columns, dates and durations."""

import ast
import datetime
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.formula.syntax import source
from jaxsurv.tables.columns import (
    as_booleans,
    as_level,
    folded,
    is_categorical,
    listed,
    refuse_stray_words,
    truths,
    typed,
)
from jaxsurv.tables.dates import as_number, holds_dates, read_date, says_none, settle_order
from jaxsurv.tables.frames import codes_of, name_cells, numbers

_DAY = pd.Timedelta(days=1)
_KEEPING = {"usub", "uadd", "negative", "absolute", "isnat", "isnan", "isfinite"}
_SCALING = {"mult", "div", "multiply", "divide"}
_MATCHING = {"add", "sub", "subtract", "minimum", "maximum", "fmin", "fmax", "where", "clip"}
PYTHON: dict[type[ast.AST], Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.MatMult: operator.matmul},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.USub: operator.neg, ast.UAdd: operator.pos},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor, ast.Invert: operator.invert},
    **{ast.And: operator.and_, ast.Or: operator.or_, ast.Not: operator.invert},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Is: operator.is_, ast.IsNot: operator.is_not},
}
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.And, ast.Or, ast.Not)
_PLACEHOLDERS = ("?", "na", "n/a", "#n/a", "nan", "null", ".")
_SUBCLASS = re.compile(r"\d+ ?([a-z]{1,2}\d?|\+)", re.IGNORECASE)  # such as the stage 3a
_MIRRORED = {operator.lt: operator.gt, operator.le: operator.ge, operator.gt: operator.lt, operator.ge: operator.le}


def _as_dates(values: pd.Series, name: str, table: pd.DataFrame) -> pd.Series:
    """Text as dates, in the order of day and month that the `table` shows. A month or a year gives its middle."""
    position, distinct = pd.factorize(values)
    others = [(str(n), c.dropna().unique(), True) for n, c in table.items() if is_categorical(c) and holds_dates(c)]
    remedy = "Write dates as 2020-12-31, or convert the columns with pd.to_datetime(..., dayfirst=...)."
    day_first = settle_order([*others, (name, distinct, False)], remedy)
    spans = [(pd.NaT, pd.NaT) if says_none(value) else read_date(value, day_first) for value in distinct]
    dates = [first + (last - first).days // 2 * _DAY if last.year < 2262 else pd.NaT for first, last in spans]
    stray = np.array([*(date is pd.NaT for date in dates), False])[position]
    if stray.any():
        raise DataError(
            f"{name} must hold dates, but has {name_cells(values[stray])}. Write dates as 2020-12-31. Leave a cell "
            "without one empty, or name its marker in the option missing when the file is read."
        )
    return typed(pd.Series([*dates, pd.NaT], dtype=object, name=name).take(position).reset_index(drop=True))


def kind_of(value: object) -> str:
    """NumPy's letter for the type, which is M for dates and m for durations."""
    if isinstance(value, datetime.date | datetime.timedelta):
        return "M" if isinstance(value, datetime.date) else "m"
    return str(getattr(getattr(value, "dtype", None), "kind", "O" if isinstance(value, str) else "f"))


def on_one_scale(operation: str, values: list[Any]) -> list[Any]:
    """The operands of an operator or a NumPy function, in types that it can combine."""
    kinds = [kind_of(value) for value in values]
    if not {"M", "m"} & set(kinds) or operation in _KEEPING:
        return values
    values = [_in_microseconds(value) for value in values]
    numbers = [value for value, kind in zip(values, kinds, strict=True) if kind in "fiub"]
    if operation in _SCALING or (not numbers and len(values) > 1):
        return values
    if "M" in kinds and numbers and all(np.all(pd.isna(value)) for value in numbers):  # empty cells have no type
        return [np.datetime64("NaT", "us") if kind == "f" else value for value, kind in zip(values, kinds, strict=True)]
    are_constants = operation in _MATCHING and not any(np.ndim(value) or np.isinf(value) for value in numbers)
    numbers_are_days = operation in ("add", "sub", "subtract") if "M" in kinds else are_constants
    if numbers_are_days:
        return [_in_microseconds(v * _DAY) if k in "fiub" else v for v, k in zip(values, kinds, strict=True)]
    return [value / _DAY if kind == "m" else value for value, kind in zip(values, kinds, strict=True)]


def _in_microseconds(value: object) -> object:
    """A duration in whole seconds would be rounded when it is divided. NumPy's functions need NumPy's constants."""
    if isinstance(value, pd.Series) and value.dtype in ("m8[s]", "m8[ms]"):
        return value.dt.as_unit("us")
    if value is pd.NaT:
        return np.timedelta64("NaT", "us")
    if isinstance(value, pd.Timedelta) or (isinstance(value, pd.Timestamp) and value.tz is None):
        return value.to_numpy()
    return value


class Operand(NamedTuple):
    value: Any
    node: ast.expr


@dataclass
class Operators:
    """Applies operators to the rows of a table.

    Attributes:
        table: The columns. Messages name its rows.
        is_fitting: Whether these are the fitted rows, among which a word that is compared with should occur.
        doubts: What deserves a warning.
    """

    table: pd.DataFrame
    is_fitting: bool
    doubts: list[str] = field(default_factory=list)

    def apply(self, sign: ast.AST, *operands: Operand) -> Any:
        if isinstance(sign, ast.In):
            return self.is_among(*operands)
        if isinstance(sign, ast.NotIn):
            return ~self.is_among(*operands)
        function = PYTHON[type(sign)]
        values = [operand.value for operand in operands]
        if isinstance(sign, ast.cmpop):
            return self._compare(function, *operands)
        if isinstance(sign, _LOGICAL):
            is_bitwise = isinstance(sign, ast.operator) and all(np.asarray(v).dtype.kind in "iu" for v in values)
            return function(*(values if is_bitwise else (self.truth(operand, sign) for operand in operands)))
        if isinstance(sign, ast.Add) and all(map(_is_text, values)) and not all(map(_spells_truths, values)):
            self._require_words(*operands)
            return function(*(value.astype(object) if isinstance(value, pd.Series) else value for value in values))
        if isinstance(sign, ast.Pow) and all(isinstance(value, int) for value in values) and abs(values[1]) > 64:
            return float(values[0]) ** values[1]
        return function(*on_one_scale(type(sign).__name__.lower(), list(map(self.number, operands))))

    def number(self, operand: Operand) -> Any:
        """Booleans count as 0 and 1, value labels as their codes, and other text must spell numbers or dates."""
        value = operand.value
        if _spells_dates(value):
            dates = _as_dates(
                self._labelled(value) if np.ndim(value) else pd.Series([value]), source(operand.node), self.table
            )
            return dates if np.ndim(value) else dates[0]
        if not isinstance(value, pd.Series | np.ndarray) or value.ndim != 1 or len(value) != len(self.table):
            return value
        if value.dtype.kind in "fmM" or (isinstance(value.dtype, np.dtype) and value.dtype.kind in "iu"):
            return value
        return pd.Series(numbers(as_booleans(self._labelled(value).astype(object)), source(operand.node)))

    def truth(self, operand: Operand, sign: ast.AST | None = None) -> pd.Series | np.bool_:
        """Booleans, 0/1 or yes/no words as booleans. Empty cells are false here, and are accounted for apart."""
        if np.ndim(operand.value) == 0 and operand.value in (0, 1):
            return np.bool_(operand.value)
        values = self._labelled(operand.value)
        coded = truths(values)
        stray = coded < 0
        if stray.any():
            remedy = "Write ** for a power." if isinstance(sign, ast.BitXor) else "Compare it with a value first."
            raise DataError(
                f"{source(operand.node)} must be true or false, but has {name_cells(values[stray])}. {remedy}"
            )
        return pd.Series(coded == 1)

    def is_among(self, operand: Operand, choices: Operand) -> pd.Series:
        wanted = (
            [choices.value] if np.ndim(choices.value) == 0 and not isinstance(choices.value, set) else choices.value
        )
        values, wanted = self._alike(operand, list(wanted))
        return pd.Series(values).isin(wanted)

    def _compare(self, function: Callable[..., Any], left: Operand, right: Operand) -> Any:
        is_ordering = function not in (operator.eq, operator.ne)
        if np.ndim(left.value) == np.ndim(right.value) == 0:
            return function(left.value, right.value)
        if np.ndim(left.value) == 0:
            return self._compare(_MIRRORED.get(function, function), right, left)
        if _need_dates(left.value, right.value, is_ordering):
            one, other = on_one_scale("compare", [self.number(left), self.number(right)])
        elif np.ndim(right.value) == 0:
            one, (other,) = self._alike(left, [right.value], is_ordering)
        elif _is_text(left.value) != _is_text(right.value):
            one, other = self.number(left), self.number(right)
        else:
            one, other = left.value, right.value
        if is_ordering and _is_text(one) and not isinstance(one.dtype, pd.CategoricalDtype):
            self._require_words(left, right)
            one, other = (pd.Series(side).fillna("") if np.ndim(side) else side for side in (one, other))
        result = function(one, other)
        return result.fillna(False).astype(bool) if getattr(result, "dtype", None) == "boolean" else result

    def _alike(self, operand: Operand, wanted: list[Any], is_ordering: bool = False) -> tuple[Any, list[Any]]:
        """A column and the constants that it is compared with, both as text or both as numbers."""
        values = operand.value
        name = source(operand.node)
        words = [value for value in wanted if isinstance(value, str)]
        if _is_text(values):
            if not words and all(isinstance(value, bool) for value in wanted):
                return self.truth(operand), wanted
            if not words and not pd.isna(wanted).all():
                codes = self._codes(operand, wanted)
                if codes is not None:
                    return codes, wanted
                return self.number(operand) if is_ordering else self._numbers_among_words(operand), wanted
            if pd.api.types.infer_dtype(values).startswith("mixed"):  # as a worksheet gives them
                values = pd.Series(values).map(lambda value: str(as_level(value)), na_action="ignore")
                wanted = words = [str(as_level(value)) for value in wanted]
            if not is_ordering:
                self._doubt_spellings(pd.Series(values), words, name)
        elif words and pd.Series(values).dtype.kind not in "mM":
            spelt = [{"true": 1, "false": 0}.get(str(value).lower(), value) for value in wanted]
            read = pd.to_numeric(spelt, errors="coerce")
            if pd.isna(read).any():
                raise DataError(f"{name} holds no text, so it cannot be compared with {listed(words)}.")
            return values, list(read)
        return values, wanted

    def _codes(self, operand: Operand, wanted: list[Any]) -> pd.Series | None:
        """The codes under value labels, unless the labels are themselves numbers, such as 10, 20 and 30+."""
        values = pd.Series(operand.value)
        name = source(operand.node)
        codes = codes_of(values.dropna().unique())
        if not codes:
            return None
        spelt = {label: as_number(label) for label in codes}
        are_numbers = all(not np.isnan(spelt[label]) or _SUBCLASS.fullmatch(label) for label in codes)
        rivals = [label for label, code in codes.items() if code != spelt[label]]
        if rivals := [label for label in rivals if (codes if are_numbers else spelt)[label] in wanted]:
            self.doubts.append(
                f"{name} is compared by its {'labels' if are_numbers else 'codes'}, and {rivals[0]!r} has the code "
                f"{codes[rivals[0]]:g}. To be sure, name the label, as in {name} == {rivals[0]!r}."
            )
        return None if are_numbers else values.astype(object).map(codes).astype(float)

    def _numbers_among_words(self, operand: Operand) -> pd.Series:
        """Codes such as 1, 2 and "3a", where a word equals no number. A word that may mean "unknown" is not let by."""
        values = self._labelled(operand.value).astype(object)
        read = pd.to_numeric(values, errors="coerce").astype(float)
        words = values[read.isna() & values.notna()].astype(str)
        strays = words[[not _SUBCLASS.fullmatch(word.strip()) for word in words]]
        if len(strays):
            is_text = self.is_fitting and all(isinstance(value, str) for value in values.dropna().unique())
            if is_text or any(folded(word) in _PLACEHOLDERS for word in strays.unique()):
                return self.number(operand)
            name = source(operand.node)
            self.doubts.append(f"{name} has {name_cells(strays)}, which equals no number. Leave unknown cells empty.")
        return read.reset_index(drop=True)

    def _doubt_spellings(self, values: pd.Series, words: list[str], name: str) -> None:
        others = sorted({str(value) for value in values.dropna().unique()})
        absent = [word for word in words if word not in others]
        others = [other for other in others if other not in words]
        if near := [other for other in others if folded(other) in map(folded, words)]:
            self.doubts.append(f"{name} also has {listed(near)}, which does not count as {listed(words)}.")
        elif absent and self.is_fitting:
            self.doubts.append(f"{name} never has the value {listed(absent)}. It holds {listed(others, 10)}.")
        if blank := [other for other in others if folded(other) in _PLACEHOLDERS]:
            self.doubts.append(f"{name} has {listed(blank)}, which counts as a value. Leave unknown cells empty.")

    def _require_words(self, *operands: Operand) -> None:
        """Numbers stored as text would be joined or sorted as words."""
        if self.is_fitting and all(np.ndim(operand.value) for operand in operands):
            for operand in operands:
                refuse_stray_words(self._labelled(operand.value), source(operand.node))

    def _labelled(self, values: pd.Series | np.ndarray) -> pd.Series:
        return pd.Series(values).set_axis(self.table.index)


def _need_dates(left: Any, right: Any, is_ordering: bool) -> bool:
    """Whether two sides are to be compared as dates or durations. Text such as 2020-12-31 sorts rightly as it is."""
    if any(kind_of(side) in "mM" for side in (left, right)):
        return not isinstance(right, str) or _spells_dates(right)
    if not (is_ordering and _spells_dates(left) and _spells_dates(right)):
        return False
    cells = (cell for side in (left, right) for cell in pd.Series(side).dropna().unique())
    return not all(re.match(r"\d{4}-\d\d(-\d\d|$)", str(cell)) for cell in cells)


def _spells_truths(value: Any) -> bool:
    return np.ndim(value) == 1 and not _is_text(as_booleans(pd.Series(value, dtype=object)))


def _spells_dates(value: Any) -> bool:
    return _is_text(value) and np.ndim(value) < 2 and holds_dates(value)


def _is_text(value: object) -> bool:
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return any(isinstance(level, str) for level in dtype.categories)
    return isinstance(value, str) or (dtype is not None and dtype.kind in "OUT")
