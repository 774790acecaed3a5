"""One right-hand side, learnt from the data once and then applied to new rows: as columns, or as groups."""

import ast
import copy
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from jaxsurv import caps
from jaxsurv.errors import DataError, Faults, first_few, name_rows
from jaxsurv.formula.components import components, powers_in
from jaxsurv.formula.evaluation import (
    Scope,
    Value,
    columns_in,
    find_functions,
    missing_rows,
    read_factor,
    require_row_wise,
)
from jaxsurv.formula.functions import Categories
from jaxsurv.formula.smooths import State, arguments_of, split_columns
from jaxsurv.formula.syntax import parse, restore_names, source, unloadable_part
from jaxsurv.formula.terms import Syntax, parse_terms
from jaxsurv.tables.columns import (
    level_codes,
    meant_level,
    refuse_stray_words,
)
from jaxsurv.tables.frames import numbers, undefined_in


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
        ridges: The terms in each `ridge()`.
        components: What is shrunk of each term, if there are products or powers. See `formula.components`.
    """

    text: str
    levels: dict[str, list[Any]] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: dict[str, list[int]] = field(default_factory=dict)
    functions: dict[str, object] = field(default_factory=dict)
    as_python: bool = False
    ridges: dict[str, list[str]] = field(default_factory=dict)
    components: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, columns: pd.Index) -> Self:
        """A design that has yet to `learn`, for a table with these columns."""
        return cls(text, functions=find_functions(parse_terms(text).factors.values(), columns))

    @property
    def syntax(self) -> Syntax:
        return parse_terms(self.text)

    @property
    def columns(self) -> list[str]:
        return columns_in(self.syntax.factors.values(), self.functions)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def smooth_states(self) -> dict[str, State]:
        """What each s() term has learnt."""
        return {restore_names(call): state for call, state in self.state.items() if "bends" in state}

    @property
    def smooths(self) -> dict[str, np.ndarray]:
        """The straight columns of each s() term, with a row for each curve or surface."""
        return {term: split_columns(state, self.terms[term])[0] for term, state in self.smooth_states.items()}

    @property
    def bends(self) -> list[tuple[str, np.ndarray]]:
        """Their other columns: those of each penalty, with its term."""
        each = self.smooth_states.items()
        return [(term, at) for term, state in each for at in split_columns(state, self.terms[term])[1]]

    def smooth_arguments(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The values of each argument of s(), by its text, in rows that this design encoded."""
        found: dict[str, np.ndarray] = {}
        for call, state in self.state.items():
            if "bends" in state and isinstance(tree := parse(call), ast.Call):
                values = arguments_of(state, x[:, self.smooths[restore_names(call)]])
                found |= dict(zip(map(source, tree.args), values, strict=True))
        return found

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        """The rows that lack a value which the design needs."""
        return missing_rows(self.syntax.factors.values(), self._scope(table))

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        """Fix the categories and transforms on complete rows, and return the rows' matrix too."""
        design, factors = self._learn_factors(table, weights)
        caps.require_columns(design.count_columns(factors), len(table), "The formula")
        matrix, names, terms = design.materialize(factors, table.index)
        x = _finite(matrix, names, table.index)
        parts = design.find_components(factors, matrix, table.index, weights)
        return replace(design, names=names, terms=terms, components=parts), x

    def within(self, strata: np.ndarray, table: pd.DataFrame, weights: np.ndarray | None) -> Self:
        """The design that was learnt on these rows, where each of their `strata` has its own baseline."""
        if not self.components:
            return self
        factors = {name: read_factor(tree, self._scope(table)) for name, tree in self.syntax.factors.items()}
        return replace(self, components=self.find_components(factors, None, table.index, weights, strata))

    def find_components(
        self,
        factors: dict[str, Value],
        matrix: np.ndarray | ModelMatrix | None,
        labels: pd.Index,
        weights: np.ndarray | None,
        strata: np.ndarray | None = None,
    ) -> dict[str, np.ndarray]:
        formula, trees = self.syntax
        if all(len(term.factors) == 1 for term in formula) and all(powers_in(t).total() < 2 for t in trees.values()):
            return {}
        if isinstance(matrix, ModelMatrix):
            crossed = matrix
        else:
            crossed = self._cross({name: self._for_formulaic(name, factors[name]) for name in factors}, len(labels))
        return components(crossed.model_spec, factors, trees, weights, strata)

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
        scope = Scope(table, self.functions, weights=weights, is_fitting=True)
        faults = Faults()
        factors: dict[str, Value] = {}
        levels = {}
        width = 0
        for name, tree in self.syntax.factors.items():
            with faults.gathering():
                factors[name] = factor_value = read_factor(tree, scope)
                require_row_wise(tree, factor_value, scope)
                known = self._learn_levels(factor_value, isinstance(tree, ast.Name))
                if known is not None:
                    levels[name] = known
                if factor_value.values.ndim == 2:
                    width += factor_value.values.shape[1] - 1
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
            alone = math.prod(len(self.levels[name]) if name in self.levels else widths.get(name, 1) for name in names)
            if alone > caps.COLUMNS:
                return alone
            choices = [(name, None) if name in self.levels else (name,) for name in names]
            spanned |= {frozenset(filter(None, chosen)) for chosen in itertools.product(*choices)}
        return sum(math.prod(widths.get(name, 1) for name in part) for part in spanned)

    def materialize(
        self, factors: dict[str, Value], labels: pd.Index
    ) -> tuple[np.ndarray | ModelMatrix, list[str], dict[str, list[int]]]:
        """The matrix, its columns' names and each term's columns."""
        values = {name: self._for_formulaic(name, factor) for name, factor in factors.items()}
        written = [":".join(factor.expr for factor in term.factors) for term in self.syntax.formula]
        columns = [np.ones(len(labels)), *(values.get(name) for name in written[1:])]
        plain = [column for column in columns if type(column) is np.ndarray and column.ndim == 1]
        if written[:1] == ["1"] and len(plain) == len(columns):
            names = [restore_names(name) for name in written]  # a sum of numbers needs no coding, and is common
            return np.column_stack(plain), ["Intercept", *names[1:]], {name: [at] for at, name in enumerate(names)}
        matrix = self._cross(values, len(labels))
        terms = {
            restore_names(":".join(factor.expr for factor in term.factors)): list(columns)
            for term, columns in matrix.model_spec.term_indices.items()
        }
        return matrix, [restore_names(name) for name in matrix.model_spec.column_names], terms

    def _cross(self, values: dict[str, object], rows: int) -> ModelMatrix:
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

    def _for_formulaic(self, name: str, factor: Value) -> object:
        if name in self.levels and not factor.encodes_itself:
            levels = self.levels[name]
            options = factor.result if isinstance(factor.result, Categories) else Categories(None)
            values = pd.Series(pd.Categorical.from_codes(level_codes(factor.values, levels, factor.name), levels))
            return C(values, options.contrasts, levels=levels, spans_intercept=options.spans_intercept)
        is_column = factor.values.ndim == 1 and not factor.encodes_itself
        return numbers(factor.values, factor.name) if is_column else factor.result


def _finite(matrix: np.ndarray | ModelMatrix, names: list[str], labels: pd.Index) -> np.ndarray:
    values = np.asarray(matrix, float).reshape(len(labels), len(names))
    finite = np.isfinite(values)
    if not finite.all():
        culprit = int(np.argmin(finite.all(axis=0)))
        raise undefined_in(names[culprit], labels[~finite[:, culprit]])
    return values


@dataclass(frozen=True)
class Grouping(Design):
    """Turns covariates into one column of group numbers: each distinct combination is a group.

    Attributes:
        cells: For each group, the position of its value among each factor's levels.
    """

    cells: list[list[int]] = field(default_factory=list)
    most: ClassVar[int] = caps.GROUPS

    @property
    def width(self) -> int:
        return 1

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        design, factors = self._learn_factors(table, weights)
        if not factors:
            return replace(design, names=["all"], cells=[[]]), np.zeros((len(table), 1))
        codes = design.codes(factors)
        groups = np.zeros(len(table), int)
        for levels, code in zip(design.levels.values(), codes, strict=True):
            groups, distinct = pd.factorize(groups * len(levels) + code, sort=True)
            if len(distinct) > self.most:
                raise DataError(f"{self.text!r} makes {len(distinct):,} groups or more; the limit is {self.most:,}.")
        members = np.empty(len(distinct), int)
        members[groups] = np.arange(len(groups))
        cells = np.column_stack([code[members] for code in codes]).tolist()
        names = [
            ", ".join(f"{factors[name].name} = {design.levels[name][i]}" for name, i in zip(factors, cell, strict=True))
            for cell in cells
        ]
        return replace(design, names=names, cells=cells), groups[:, None].astype(float)

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        if not self.levels:
            return np.zeros((len(table), 1))
        cells = pd.MultiIndex.from_arrays(self.codes(self._factors(table)))
        groups = pd.MultiIndex.from_tuples(map(tuple, self.cells)).get_indexer(cells)
        if (groups < 0).any():
            raise DataError(
                f"The fit has no group for the combination in {name_rows(table.index[groups < 0])}. "
                f"Its groups are {first_few([f'({name})' for name in self.names])}."
            )
        return groups[:, None].astype(float)

    def _learn_levels(self, factor: Value, is_column: bool) -> list[Any]:
        if factor.values.ndim > 1:
            raise DataError(f"{factor.name} has several columns, so it cannot name groups.")
        if is_column:
            refuse_stray_words(factor.values, factor.name)
        return factor.find_levels(self.most)

    def codes(self, factors: dict[str, Value]) -> list[np.ndarray]:
        """For each factor, the position of each row's value among its levels."""
        return [level_codes(factor.values, self.levels[name], factor.name) for name, factor in factors.items()]


@dataclass(frozen=True)
class Strata(Grouping):
    """The arguments of `strata()`, which are categories even if they look like numbers."""

    most = caps.STRATA

    def _learn_levels(self, factor: Value, is_column: bool) -> list[Any]:
        return super()._learn_levels(factor, is_column=False)


@dataclass(frozen=True)
class Offset(Design):
    """The arguments of `offset()`, added up to one column."""

    @property
    def width(self) -> int:
        return 1

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        design, matrix = super().learn(table, weights)
        return design, matrix.sum(axis=1, keepdims=True)

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        return super().encode(table).sum(axis=1, keepdims=True)

    def _learn_levels(self, factor: Value, is_column: bool) -> None:
        if factor.is_categorical or factor.values.ndim > 1:
            if is_column:
                refuse_stray_words(factor.values, factor.name)
            raise DataError(f"offset({factor.name}) must give one number for each row.")
        super()._learn_levels(factor, is_column)
