"""One right-hand side, learnt from the data once and then applied to new rows in the same way."""

import copy
import math
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import Formula
from formulaic.parser.types import Factor

from jaxsurv import limits
from jaxsurv.data import expressions
from jaxsurv.data.categories import as_level, find_levels, is_categorical
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.frames import column, numbers, plain, refuse_dates, refuse_stray_words
from jaxsurv.errors import DataError, first_few, name_rows


class Syntax(NamedTuple):
    """A parsed right-hand side. Quoted column names are in the form that `hide_backticks` gives them."""

    formula: SimpleFormula
    factors: list[str]
    variables: list[str]
    functions: list[str]

    @property
    def columns(self) -> list[str]:
        return [restore_names(name) for name in self.variables]


@lru_cache(maxsize=64)
def parse(text: str) -> Syntax:
    """Parse a right-hand side without evaluating any of it."""
    try:
        formula = Formula(expressions.hide_backticks(text))
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = restore_names(str(error).splitlines()[0])
        reason = "'.' does not stand for the other columns here; name them." if "`.`" in reason else reason
        raise DataError(
            f"Cannot read {text!r} in the formula: {reason} Put `backticks` around a column name with spaces or signs."
        ) from None
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"Cannot read {text!r} in the formula: it has a second '~' or a '|'.")
    used = [f for term in formula for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]
    for factor in used:
        if factor.eval_method is Factor.EvalMethod.LOOKUP and not factor.expr.isidentifier():
            raise DataError(f"Put backticks around the column name: `{factor.expr}`.")
    factors = list(dict.fromkeys(factor.expr for factor in used))
    named = [expressions.names_in(factor) for factor in factors]
    variables = list(dict.fromkeys(name for names, _ in named for name in names))
    return Syntax(formula, factors, variables, [name for _, names in named for name in names])


@dataclass(frozen=True)
class Design:
    """Turns covariates into a design matrix.

    Attributes:
        text: The right-hand side.
        levels: The categories of each categorical factor, reference first.
        state: What transforms such as `center` and `bs` learnt from the data.
        names: The matrix's column names.
        terms: The columns of each term.
        functions: The user's own functions that the formula calls. A design with any cannot be saved.
    """

    text: str
    levels: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: dict[str, list[int]] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame) -> tuple[Self, np.ndarray]:
        """Fix the categories and transforms on complete rows, and return the rows' matrix too."""
        design, factors = cls._evaluate_first(text, frame)
        for name, values in factors.items():
            if isinstance(values, pd.Series) and is_categorical(values):
                if values.dtype == object and name.isidentifier():
                    refuse_stray_words(values, restore_names(name))
                design.levels[name] = find_levels(values, name, limits.COLUMNS)
        design._require_size(factors, len(frame))
        matrix = design._materialize(frame)
        spec = matrix.model_spec
        for name in design.levels:  # `C(x, levels=...)` has the last word on the order
            design.levels[name] = [as_level(level) for level in spec.encoder_state[name][1]["categories"]]
        design._require_known_levels(factors)
        names = [restore_names(name) for name in spec.column_names]
        terms = {restore_names(str(term)): list(columns) for term, columns in spec.term_indices.items()}
        design = replace(design, names=names, terms=terms)
        return design, design._finite(matrix, frame)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """The matrix of complete new rows."""
        limits.require_cells(len(frame) * len(self.names), "The design matrix", "Predict for fewer rows at a time.")
        self._require_known_levels(self._evaluate(frame))
        return self._finite(self._materialize(frame), frame)

    def unloadable_part(self) -> str | None:
        """The first piece of the formula that a saved file may not hold, if any."""
        return next(filter(None, map(expressions.unloadable_part, parse(self.text).factors)), None)

    @classmethod
    def _evaluate_first(cls, text: str, frame: pd.DataFrame) -> tuple[Self, dict[str, Any]]:
        design = cls(text, functions=expressions.callers_functions(parse(text).functions))
        factors = design._evaluate(frame)
        for name, values in factors.items():
            if isinstance(values, pd.Series):
                refuse_dates(values, restore_names(name))
                if values.hasnans:
                    raise _undefined(name, frame.index[values.isna().to_numpy()])
            if not name.isidentifier():
                design._require_row_wise(name, values, frame)
        return design, factors

    def _scope(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """The columns by their names in the formula, indexed by position."""
        scope = {}
        for name in parse(self.text).variables:
            values = column(frame, restore_names(name))
            is_numeric = name in parse(self.text).factors and self.names and name not in self.levels
            if is_numeric and is_categorical(values):
                values = pd.Series(numbers(values, restore_names(name)))
            scope[name] = values.reset_index(drop=True)
        return scope

    def _evaluate(self, frame: pd.DataFrame) -> dict[str, Any]:
        scope = self.functions | self._scope(frame)
        return {name: self._factor(name, scope, frame.index) for name in parse(self.text).factors}

    def _factor(self, name: str, scope: dict[str, Any], index: pd.Index) -> Any:
        """A factor's value: a Series, or a matrix if it has several columns."""
        value = expressions.evaluate(name, scope, self.state)
        metadata = getattr(value, "__formulaic_metadata__", None)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, dict):
            value = np.column_stack([part for key, part in value.items() if not str(key).startswith("__")])
        if np.ndim(value) == 0 or len(value) != len(index):
            raise DataError(f"{restore_names(name)} must give one value for each row.")
        if np.ndim(value) > 1:
            return np.asarray(value)
        values = plain(pd.Series(value).set_axis(index))
        return values.astype("category") if metadata and metadata.kind is Factor.Kind.CATEGORICAL else values

    def _require_row_wise(self, name: str, values: Any, frame: pd.DataFrame) -> None:
        """A factor such as `x - x.mean()` would quietly mean something else on new rows."""
        for row in {0, len(frame) // 2, len(frame) - 1}:
            one = frame.iloc[[row]]
            try:
                alone = np.asarray(self._factor(name, self.functions | self._scope(one), one.index))
            except DataError:
                alone = np.array([np.nan])
            among = np.asarray(values.iloc[[row]] if isinstance(values, pd.Series) else values[[row]])
            numeric = alone.dtype.kind == among.dtype.kind == "f"
            if not (np.allclose(alone, among, equal_nan=True) if numeric else np.array_equal(alone, among)):
                raise DataError(
                    f"{restore_names(name)} depends on the other rows, so it would differ on new data. "
                    "Use center(), scale(), poly() or bs(), or compute it as a column first."
                )

    def _require_size(self, factors: dict[str, Any], rows: int) -> None:
        widths = {name: len(self.levels.get(name, ())) or values[:1].size for name, values in factors.items()}
        total = sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in parse(self.text).formula)
        if total > limits.COLUMNS:
            raise DataError(
                f"The formula expands to {total:,} columns; the limit is {limits.COLUMNS}. Use fewer terms."
            )
        limits.require_cells(total * rows, "The design matrix", "Use fewer terms or categories.")

    def _require_known_levels(self, factors: dict[str, Any]) -> None:
        for name, levels in self.levels.items():
            if unseen := [value for value in map(as_level, factors[name].unique()) if value not in levels]:
                raise DataError(
                    f"{restore_names(name)} has {first_few([repr(value) for value in unseen])}, which the fit "
                    f"does not know. Its categories are {first_few([repr(level) for level in levels], 10)}."
                )

    def _materialize(self, frame: pd.DataFrame) -> Any:
        scope = self._scope(frame)
        for name in self.levels.keys() & scope.keys():
            scope[name] = scope[name].astype("category").cat.remove_unused_categories()
        spec = ModelSpec(
            formula=parse(self.text).formula,
            output="numpy",
            na_action="ignore",
            transform_state=copy.deepcopy(self.state),
            encoder_state={name: (Factor.Kind.CATEGORICAL, {"categories": v}) for name, v in self.levels.items()},
        )
        try:
            with np.errstate(all="ignore"), _quiet_mismatch():
                table = pd.DataFrame(scope, index=pd.RangeIndex(len(frame)), copy=False)
                return spec.get_model_matrix(table, context=expressions.BUILT_IN | self.functions)
        except (FormulaicError, ValueError, TypeError, KeyError) as error:
            raise DataError(f"Cannot build the covariates {self.text!r}: {restore_names(str(error))}") from error

    def _finite(self, matrix: Any, frame: pd.DataFrame) -> np.ndarray:
        try:
            values = np.asarray(matrix, float).reshape(len(frame), len(self.names))
        except (ValueError, TypeError):
            raise DataError(f"{self.text!r} does not give numbers. Wrap a categorical term in C(...).") from None
        if not (finite := np.isfinite(values)).all():
            culprit = int(np.argmin(finite.all(axis=0)))
            raise _undefined(self.names[culprit], frame.index[~finite[:, culprit]])
        return values


def _undefined(name: str, rows: pd.Index) -> DataError:
    return DataError(
        f"{restore_names(name)} is infinite or undefined in {name_rows(rows)}. Correct or remove such rows."
    )


def _quiet_mismatch() -> warnings.catch_warnings:
    """formulaic only warns of a category that it does not know; we raise for it ourselves."""
    return warnings.catch_warnings(action="ignore", category=DataMismatchWarning)
