"""The categories of a column."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.expressions import restore_names
from jaxsurv.errors import DataError, first_few, warn


def is_categorical(values: pd.Series) -> bool:
    return bool(values.dtype != np.float64 and values.dtype != bool)


def find_levels(values: pd.Series, name: str, limit: int) -> list[Any]:
    """The values that occur: sorted, or in the declared order of a pandas categorical."""
    distinct = values.unique()
    if len(distinct) > limit:
        raise DataError(
            f"{restore_names(name)} has {len(distinct):,} distinct values; the limit for categories is {limit}. "
            "An identifier cannot be a covariate, and a measurement must be cut into classes first."
        )
    words = pd.Series([value for value in distinct if isinstance(value, str)], dtype=object)
    if (alike := words.str.casefold().str.strip().duplicated(keep=False)).any():
        warn(
            f"{restore_names(name)} has categories that differ only in case or spaces: "
            f"{first_few(list(map(repr, words[alike])))}."
        )
    if isinstance(distinct, pd.Categorical):
        return [as_level(level) for level in distinct.remove_unused_categories().categories]
    return sorted(map(as_level, distinct), key=lambda level: (isinstance(level, str), level))


def as_level(value: Any) -> Any:
    """A category as a plain Python value, whole numbers as integers."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value
