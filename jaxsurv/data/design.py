"""One right-hand side, learnt from the data once and then applied to new rows in the same way."""

import ast
import copy
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from jaxsurv import caps
from jaxsurv.data.categories import level_codes, meant_level, refuse_stray_words
from jaxsurv.data.evaluation import Scope, columns_in, find_functions
from jaxsurv.data.expressions import restore_names, unloadable_part
from jaxsurv.data.factors import Value, read_factor, require_row_wise
from jaxsurv.data.formula_terms import Syntax, parse
from jaxsurv.data.frames import numbers, undefined_in
from jaxsurv.data.helpers import Categories
from jaxsurv.data.missing import missing_rows
from jaxsurv.errors import DataError, Faults


@dataclass(frozen=True)
class Design:
    """Turns a table of `typed` columns into a design matrix.

    Attributes:
        text: The right-hand side.
        levels: The categories of each categorical factor, reference first.
        state: What transforms such as `center` and `bs` learnt from the data.
        names: The matrix's column names.
        terms: The columns of each term.
        functions: The user's own functions that the formula calls. A design with any cannot be saved.
        as_python: Whether it was saved in format 1, whose operators are Python's own.
    """

    text: str
    levels: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: dict[str, list[int]] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    as_python: bool = False

    @classmethod
    def of(cls, text: str, columns: pd.Index) -> Self:
        """A design that has yet to `learn`, for a table with these columns."""
        return cls(text, functions=find_functions(parse(text).factors.values(), columns))

    @property
    def syntax(self) -> Syntax:
        return parse(self.text)

    @property
    def columns(self) -> list[str]:
        return columns_in(self.syntax.factors.values(), self.functions)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def smooths(self) -> dict[str, np.ndarray]:
        """The columns of each s() term, with a row for each curve. The first of a row is its straight part."""
        states = {restore_names(call): state for call, state in self.state.items() if "bends" in state}
        return {term: np.reshape(self.terms[term], (len(state["levels"]) or 1, -1)) for term, state in states.items()}

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        """The rows that lack a value which the design needs."""
        return missing_rows(self.syntax.factors.values(), self._scope(table))

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        """Fix the categories and transforms on complete rows, and return the rows' matrix too."""
        design, factors = self._learn_factors(table, weights)
        caps.require_columns(design.count_columns(factors), len(table), "The formula")
        matrix, names, terms = design.materialize(factors, table.index)
        return replace(design, names=names, terms=terms), _finite(matrix, names, table.index)

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """The matrix of complete new rows."""
        return _finite(self.materialize(self._factors(table), table.index)[0], self.names, table.index)

    def unloadable_part(self) -> str | None:
        """The first piece of the formula that a saved file may not hold, if any."""
        return next(filter(None, map(unloadable_part, self.syntax.factors.values())), None)

    def _scope(self, table: pd.DataFrame) -> Scope:
        return Scope(table, self.functions, copy.deepcopy(self.state), as_python=self.as_python)

    def _factors(self, table: pd.DataFrame) -> dict[str, Value]:
        scope = self._scope(table)
        factors = {name: read_factor(tree, scope) for name, tree in self.syntax.factors.items()}
        scope.warn_of_doubts()
        return factors

    def _learn_factors(self, table: pd.DataFrame, weights: np.ndarray | None) -> tuple[Self, dict[str, Value]]:
        scope, faults = Scope(table, self.functions, weights=weights, is_fitting=True), Faults()
        factors: dict[str, Value] = {}
        levels, width = {}, 0
        for name, tree in self.syntax.factors.items():
            with faults.gathering():
                factors[name] = factor_value = read_factor(tree, scope)
                require_row_wise(tree, factor_value, scope)
                if (known := self._learn_levels(factor_value, isinstance(tree, ast.Name))) is not None:
                    levels[name] = known
                width += factor_value.values.shape[1] - 1 if factor_value.values.ndim == 2 else 0
            caps.require_columns(width, len(table), "The formula")
        faults.refuse()
        scope.warn_of_doubts()
        return replace(self, levels=levels, state=scope.state), factors

    def _learn_levels(self, factor: Value, is_column: bool) -> list[Any] | None:
        if not factor.is_categorical:
            if factor.values.ndim == 1 and (infinite := np.isinf(factor.values.to_numpy(float))).any():
                raise undefined_in(factor.name, factor.values.index[infinite])
            return None
        if is_column:
            refuse_stray_words(factor.values, factor.name)
        seen_levels = factor.find_levels(caps.COLUMNS)
        declared = factor.result.levels if isinstance(factor.result, Categories) else None
        return seen_levels if declared is None else [meant_level(level, seen_levels, factor.name) for level in declared]

    def count_columns(self, factors: dict[str, Value]) -> int:
        """The width of the matrix, without building it. Columns that two terms both span are counted once."""
        widths = {name: result.values[:1].size for name, result in factors.items() if result.values.ndim == 2}
        widths |= {name: len(levels) - 1 for name, levels in self.levels.items()}
        spanned = set()
        for term in self.syntax.formula:
            names = [factor.expr for factor in term.factors if factor.expr in factors and widths.get(factor.expr, 1)]
            if (alone := math.prod(widths.get(name, 1) + (name in self.levels) for name in names)) > caps.COLUMNS:
                return alone
            choices = [(name, None) if name in self.levels else (name,) for name in names]
            spanned |= {frozenset(filter(None, chosen)) for chosen in itertools.product(*choices)}
        return sum(math.prod(widths.get(name, 1) for name in part) for part in spanned)

    def materialize(self, factors: dict[str, Value], labels: pd.Index) -> tuple[Any, list[str], dict[str, list[int]]]:
        """The matrix, its columns' names and each term's columns."""
        values = {name: self._for_formulaic(name, factor) for name, factor in factors.items()}
        written = [":".join(factor.expr for factor in term.factors) for term in self.syntax.formula]
        plain: list[Any] = [np.ones(len(labels)), *(values.get(name) for name in written[1:])]
        if written[:1] == ["1"] and all(type(column) is np.ndarray and column.ndim == 1 for column in plain):
            names = [restore_names(name) for name in written]  # a sum of numbers needs no coding, and is common
            return np.column_stack(plain), ["Intercept", *names[1:]], {name: [at] for at, name in enumerate(names)}
        matrix = self._cross(values, len(labels))
        terms = {
            restore_names(":".join(factor.expr for factor in term.factors)): list(columns)
            for term, columns in matrix.model_spec.term_indices.items()
        }
        return matrix, [restore_names(name) for name in matrix.model_spec.column_names], terms

    def _cross(self, values: dict[str, Any], rows: int) -> Any:
        """Have formulaic code, cross and name the factors. It is given their values, and evaluates nothing."""
        terms = [
            Term([Factor(f.expr, eval_method="lookup") if f.expr in values else f for f in term.factors])
            for term in self.syntax.formula
        ]
        spec = ModelSpec(formula=SimpleFormula(terms), output="numpy", na_action="ignore")
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(rows)), context=values)
        except (FormulaicError, ValueError, TypeError, KeyError) as error:
            raise DataError(f"Cannot build the covariates {self.text!r}: {restore_names(str(error))}") from error

    def _for_formulaic(self, name: str, factor: Value) -> Any:
        if name in self.levels and not factor.encodes_itself:
            levels = self.levels[name]
            options = factor.result if isinstance(factor.result, Categories) else Categories(None)
            values = pd.Series(pd.Categorical.from_codes(level_codes(factor.values, levels, factor.name), levels))
            return C(values, options.contrasts, levels=levels, spans_intercept=options.spans_intercept)
        is_column = factor.values.ndim == 1 and not factor.encodes_itself
        return numbers(factor.values, factor.name) if is_column else factor.result


def _finite(matrix: Any, names: list[str], labels: pd.Index) -> np.ndarray:
    values = np.asarray(matrix, float).reshape(len(labels), len(names))
    if not (finite := np.isfinite(values)).all():
        culprit = int(np.argmin(finite.all(axis=0)))
        raise undefined_in(names[culprit], labels[~finite[:, culprit]])
    return values
