"""Random terms: lme4's way to write them, their groups, and the columns of their slopes."""

import ast
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, warn
from jaxsurv.formula.design import Design, Strata
from jaxsurv.formula.syntax import parse, restore_backticks, restore_names
from jaxsurv.formula.terms import as_term, split_specials
from jaxsurv.tables.columns import as_level, identifier_keys, listed, read_columns, sole_positions
from jaxsurv.tables.frames import matching_columns


@dataclass(frozen=True)
class FrailtyGroups(Strata):
    """The groups of a random term. New rows need not name them: a group that the fit does not know gets -1.

    Only the groups of several factors have `cells`. Those of one are its levels.
    """

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        design, numbers = super().learn(table, weights)
        if len(design.names) < 2:
            raise DataError(f"frailty({self.name}) has only one group, and a spread needs several. Remove the term.")
        return replace(design, names=[], cells=design.cells if len(design.levels) > 1 else []), numbers

    @property
    def name(self) -> str:
        return ":".join(map(restore_names, self.syntax.factors))

    @cached_property
    def _levels(self) -> list[pd.Index]:
        return [pd.Index(levels, name=restore_names(name), tupleize_cols=False) for name, levels in self.levels.items()]

    @cached_property
    def _cells(self) -> np.ndarray:
        return np.array(self.cells, int).reshape(-1, len(self.levels)).T

    @cached_property
    def labels(self) -> pd.Index:
        if len(self.levels) == 1:
            return self._levels[0]
        return pd.MultiIndex.from_arrays([each[codes] for each, codes in zip(self._levels, self._cells, strict=True)])

    def only(self, groups: np.ndarray) -> Self:
        """With just the numbered groups."""
        if len(self.levels) > 1:
            return replace(self, cells=[self.cells[at] for at in groups])
        return replace(self, levels={name: [levels[at] for at in groups] for name, levels in self.levels.items()})

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """`table` is the new data as they came."""
        numbers = np.full((len(table), 1), -1.0)
        if not all(matching_columns(table.columns, name) for name in self.columns):
            return numbers
        table = read_columns(table, self.columns)
        is_named = ~self.missing(table)
        if is_named.any():
            if self.labels.empty:
                warn(f"The fit was saved without the effects of {self.name}, so it takes every group as new.")
            codes = [self._codes(at, each.values) for at, each in enumerate(self._factors(table[is_named]).values())]
            if len(codes) > 1:
                codes = [pd.MultiIndex.from_arrays(self._cells).get_indexer(pd.MultiIndex.from_arrays(codes))]
            numbers[is_named, 0] = codes[0]
        return numbers

    def _codes(self, factor: int, values: pd.Series) -> np.ndarray:
        position, distinct = pd.factorize(values)
        known = self._levels[factor].get_indexer(distinct)
        if (known < 0).any():
            known[known < 0] = self._respelt(factor, distinct[known < 0])
        return known[position]

    @cached_property
    def _keys(self) -> list[np.ndarray]:
        return list(map(identifier_keys, self._levels))

    def _respelt(self, factor: int, values: pd.Index) -> np.ndarray:
        """The levels that these name in another type or spelling, as a file gives 7 for "007"."""
        levels, known, keys = self._levels[factor], self._keys[factor], identifier_keys(values)
        same_text = sole_positions(levels.map(str), [str(as_level(value)) for value in values])
        found = np.where(same_text >= 0, same_text, sole_positions(known, keys))
        doubtful = np.flatnonzero((found < 0) & np.isin(keys, known))
        if len(doubtful):
            rivals = levels[known == keys[doubtful[0]]]
            raise DataError(
                f"{levels.name} has {listed(values[doubtful[:1]])}, which could be any of the groups {listed(rivals)}. "
                "Write it as it was fitted."
            )
        return found


@dataclass(frozen=True)
class Slopes(Design):
    """What stands before the bar of a random term. Its matrix has no column for the level."""

    @property
    def has_level(self) -> bool:
        return "1" in map(str, self.syntax.formula)

    def learn(self, table: pd.DataFrame, weights: np.ndarray | None = None) -> tuple[Self, np.ndarray]:
        design, matrix = super().learn(table, weights)
        first = int(self.has_level)
        terms = {term: [at - first for at in columns if at >= first] for term, columns in design.terms.items()}
        return replace(design, names=design.names[first:], terms=terms), matrix[:, first:]

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        whole = Design(self.text, self.levels, self.state, self.written, functions=self.functions)
        return whole.encode(table)[:, int(self.has_level) :]

    @property
    def written(self) -> list[str]:
        """The names of the columns, with the level's."""
        return ["Intercept", *self.names] if self.has_level else self.names


class RandomTerm(NamedTuple):
    """Each group of the `grouping` has normal effects: on the columns of the `slopes`, or else a level alone."""

    grouping: FrailtyGroups
    slopes: Slopes | None = None

    @classmethod
    def of(cls, arguments: str, columns: pd.Index) -> Self:
        """From those of frailty(), as `split_specials` gives them."""
        call = parse(f"frailty({arguments})")
        assert isinstance(call, ast.Call)
        grouping = FrailtyGroups.of(" + ".join(as_term(ast.unparse(each)) for each in call.args), columns)
        if not call.keywords:
            return cls(grouping)
        text = split_specials(restore_backticks(ast.literal_eval(call.keywords[0].value)), ()).text
        slopes = Slopes.of(text, columns)
        if not (slopes.syntax.factors or slopes.has_level):
            raise DataError(f"({text} | {grouping.name}) gives the groups no effect. Write (1 | {grouping.name}).")
        return cls(grouping, slopes if slopes.syntax.factors else None)

    @property
    def name(self) -> str:
        if self.slopes is None:
            return f"frailty({self.grouping.name})"
        terms = [restore_names(str(term)) for term in self.slopes.syntax.formula]
        return f"({' + '.join(terms if self.has_level else ['0', *terms])} | {self.grouping.name})"

    @property
    def has_level(self) -> bool:
        return self.slopes is None or self.slopes.has_level

    @property
    def effect_names(self) -> list[str]:
        return self.slopes.written if self.slopes else ["Intercept"]

    @property
    def labels(self) -> pd.Index:
        return self.grouping.labels


def random_parts(terms: list[RandomTerm]) -> list[Design]:
    """All that makes the terms' columns of `x`, in their order."""
    return [part for term in terms for part in term if part]
