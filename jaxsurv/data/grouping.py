"""A right-hand side that names groups: for the estimators without coefficients, and for strata."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsurv import caps
from jaxsurv.data.categories import as_level, identifier_keys, level_codes, listed, refuse_stray_words, sole_positions
from jaxsurv.data.column_kinds import read_columns
from jaxsurv.data.design import Design
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.factors import Value
from jaxsurv.data.frames import matching_columns
from jaxsurv.errors import DataError, first_few, name_rows, warn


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
class FrailtyGroups(Strata):
    """The argument of `frailty()`. New rows need not have it: a group that the fit does not know gets -1."""

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        design, numbers = super().learn(table, weights)
        if len(design.names) < 2:
            raise DataError(f"frailty({self.name}) has only one group, and a spread needs several. Remove the term.")
        return replace(design, names=[], cells=[]), numbers

    @property
    def name(self) -> str:
        return restore_names(next(iter(self.syntax.factors)))

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index(next(iter(self.levels.values())), name=self.name, tupleize_cols=False)

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """`table` is the new data as they came."""
        numbers = np.full((len(table), 1), -1.0)
        if all(matching_columns(table.columns, name) for name in self.columns):
            table = read_columns(table, self.columns)
            if (is_named := ~self.missing(table)).any():
                (factor,) = self._factors(table[is_named]).values()
                position, values = pd.factorize(factor.values)
                known = self.labels.get_indexer(values)
                if self.labels.empty:
                    warn(f"The fit was saved without the effects of {self.name}, so it takes every group as new.")
                if (known < 0).any():
                    known[known < 0] = self._respelt(values[known < 0])
                numbers[is_named, 0] = known[position]
        return numbers

    @cached_property
    def _keys(self) -> np.ndarray:
        return identifier_keys(self.labels)

    def _respelt(self, values: pd.Index) -> np.ndarray:
        """The groups that these name in another type or spelling, as a file gives 7 for "007"."""
        keys = identifier_keys(values)
        same_text = sole_positions(self.labels.map(str), [str(as_level(value)) for value in values])
        found = np.where(same_text >= 0, same_text, sole_positions(self._keys, keys))
        if len(doubtful := np.flatnonzero((found < 0) & np.isin(keys, self._keys))):
            rivals = self.labels[self._keys == keys[doubtful[0]]]
            raise DataError(
                f"{self.name} has {listed(values[doubtful[:1]])}, which could be any of the groups {listed(rivals)}. "
                "Write it as it was fitted."
            )
        return found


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
