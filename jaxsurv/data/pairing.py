"""Separate inputs are paired by position. Their row labels must not say otherwise."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import pandas as pd

from jaxsurv.errors import DataError, warn

_REMEDY = "Put them in one frame, or pair them by position with .to_numpy()."


def own_labels(columns: Iterable[Any], length: int) -> list[pd.Index]:
    """The row labels of those inputs that have any, and have this many rows."""
    return [part.index for part in columns if isinstance(part, pd.Series | pd.DataFrame) and len(part) == length]


def shared_index(columns: Iterable[Any], length: int) -> pd.Index:
    """The row labels of columns that are paired."""
    indexes = own_labels(columns, length)
    require_paired(indexes)
    return indexes[0] if indexes else pd.RangeIndex(length)


def require_paired(indexes: list[pd.Index]) -> None:
    """Refuse inputs whose labels put the same row in different places.

    The labels 0, 1, 2... may be mere positions. If they agree only in part with the others, that is a warning.
    """
    is_doubtful = False
    for one, other in combinations(indexes, 2):
        if one.nlevels != other.nlevels or one.equals(other):
            continue
        shared = one.isin(other)
        if (one.to_numpy(object)[shared] != other.to_numpy(object)[shared]).any():
            is_counted = any(index.equals(pd.RangeIndex(len(index))) for index in (one, other))
            if not is_counted or (shared.all() and other.isin(one).all()):
                raise DataError(f"Two inputs have the same row labels in different orders. {_REMEDY}")
            is_doubtful |= one.is_unique and other.is_unique
    if is_doubtful:
        warn(f"Two inputs were paired by position, although their row labels pair them otherwise. {_REMEDY}")
