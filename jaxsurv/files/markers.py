"""The user's own markers of missing values."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsurv.data.categories import as_level
from jaxsurv.data.frames import find_column, matching_columns
from jaxsurv.errors import DataError
from jaxsurv.files.grid import Grid


class Markers:
    """The option `missing`: markers for every column, or a dict of them by column. Letter case does not matter."""

    def __init__(self, missing: Any = None) -> None:
        self.by_column = {n: _words(own) for n, own in missing.items()} if isinstance(missing, Mapping) else {}
        self.everywhere = [] if isinstance(missing, Mapping) else _words(missing)

    def of(self, name: str) -> list[str]:
        own = (words for key, words in self.by_column.items() if matching_columns([name], key))
        return [*self.everywhere, *(word for words in own for word in words)]

    def clear_cells(self, grid: Grid) -> None:
        """Empty the cells that spell a marker, so that their columns can be numbers."""
        for at, name in enumerate(grid.names):
            if words := self.of(name):
                marked = pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(grid.text[at])), pa.array(words))
                grid.text[at] = pc.if_else(marked, "", grid.text[at])
                if grid.stored:
                    grid.stored[at] = np.where(marked.to_numpy(), "", grid.stored[at])

    def clear_codes(self, codes: pd.Series, labels: dict[Any, str]) -> pd.Series:
        """Empty the codes that are markers, or whose labels are."""
        words = self.of(str(codes.name))
        words += _words([code for code, label in labels.items() if label.strip().lower() in words])
        return _without(codes, words)

    def clear(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Empty the typed values that are markers, such as -99.0 for -99."""
        for name in self.by_column:
            find_column(frame, name)
        if not (self.everywhere or self.by_column):
            return frame
        return pd.DataFrame({name: _without(values, self.of(name)) for name, values in frame.items()})


def _words(markers: Any) -> list[str]:
    markers = markers if isinstance(markers, Iterable) and not isinstance(markers, str) else [markers]
    if not all(map(pd.api.types.is_scalar, markers := list(markers))):
        raise DataError("missing must be a word or a number, a list of them, or a dict of such lists by column.")
    return [str(as_level(marker)).strip().lower() for marker in markers if marker is not None]


def _without(values: pd.Series, words: list[str]) -> pd.Series:
    if not words or values.dtype.kind == "b":
        return values
    if values.dtype.kind in "fiu":
        numbers = pd.to_numeric(words, errors="coerce")
        return values.mask(values.isin(numbers.astype(np.float32) if values.dtype == np.float32 else numbers))
    spelt = values.astype(object).map(lambda value: str(as_level(value)).strip().lower().removesuffix(" 00:00:00"))
    values = values.mask(spelt.isin(words))
    return values.cat.remove_unused_categories() if isinstance(values.dtype, pd.CategoricalDtype) else values
