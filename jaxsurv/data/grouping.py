"""A right-hand side that names groups, for the estimators without coefficients."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.data.categories import as_level, find_levels
from jaxsurv.data.design import Design
from jaxsurv.data.expressions import restore_names
from jaxsurv.data.frames import refuse_stray_words
from jaxsurv.errors import DataError, first_few, name_rows


@dataclass(frozen=True)
class Grouping(Design):
    """Turns covariates into one column of group numbers: each distinct combination is a group.

    Attributes:
        cells: For each group, the position of its value among each factor's levels.
    """

    cells: list[list[int]] = field(default_factory=list)

    @classmethod
    def learn(cls, text: str, frame: pd.DataFrame) -> tuple[Self, np.ndarray]:
        design, factors = cls._evaluate_first(text, frame)
        for name, values in factors.items():
            if not isinstance(values, pd.Series):
                raise DataError(f"{restore_names(name)} has several columns, so it cannot name groups.")
            if values.dtype == object and name.isidentifier():
                refuse_stray_words(values, restore_names(name))
            design.levels[name] = find_levels(values, name, limits.GROUPS)
        if not factors:
            return replace(design, names=["all"], cells=[[]]), np.zeros((len(frame), 1))
        cells = sorted(map(list, design._cells(factors).unique()))
        if len(cells) > limits.GROUPS:
            raise DataError(f"{text!r} makes {len(cells):,} groups; the limit is {limits.GROUPS}.")
        names = [
            ", ".join(
                f"{restore_names(name)} = {design.levels[name][i]}" for name, i in zip(factors, cell, strict=True)
            )
            for cell in cells
        ]
        design = replace(design, names=names, cells=[[int(i) for i in cell] for cell in cells])
        return design, design.encode(frame)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        if not self.levels:
            return np.zeros((len(frame), 1))
        factors = self._evaluate(frame)
        self._require_known_levels(factors)
        groups = pd.MultiIndex.from_tuples(map(tuple, self.cells)).get_indexer(self._cells(factors))
        if (groups < 0).any():
            raise DataError(
                f"The fit has no group for the combination in {name_rows(frame.index[groups < 0])}. "
                f"Its groups are {first_few([f'({name})' for name in self.names])}."
            )
        return groups[:, None].astype(float)

    def _cells(self, factors: dict[str, Any]) -> pd.MultiIndex:
        codes = []
        for name, levels in self.levels.items():
            position, distinct = pd.factorize(factors[name])
            codes.append(np.array([levels.index(as_level(value)) for value in distinct])[position])
        return pd.MultiIndex.from_arrays(codes)
