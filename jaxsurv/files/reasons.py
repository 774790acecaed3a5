"""The reasons for which units were removed, and which of them are failures."""

import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError, first_few


class Reasons(NamedTuple):
    """For each row: its tidied reason, empty if it has none, and whether that is a failure."""

    tidied: np.ndarray
    is_failure: np.ndarray


def read_reasons(values: pd.Series, name: str, failures: Any) -> Reasons:
    """Match whatever the letter case and spaces. A failure that no row has is refused, as it may be mistyped."""
    named = [failures] if isinstance(failures, str) or not isinstance(failures, Iterable) else list(failures)
    wanted = {_key(failure): _tidy(failure) for failure in named if failure is not None}
    position, distinct = pd.factorize(values)
    spellings = {_key(value): _tidy(value) for value in reversed(list(distinct))} | wanted
    tidied = np.array([*(spellings[_key(value)] for value in distinct), ""], object)[position]

    counts = pd.Series(tidied).value_counts().drop("", errors="ignore")
    as_written = {spellings[_key(value)]: _spelling(value) for value in reversed(list(distinct))}
    known = first_few([f"{as_written[reason]!r} ({count:,})" for reason, count in counts.items()], 30) or "no reasons"
    if failures is None:
        raise DataError(f"Say with failures which reasons are failures. {name} has {known}.")
    if len(counts) and (absent := [repr(reason) for reason in wanted.values() if reason not in counts]):
        raise DataError(f"No unit has the reason {first_few(absent)}, which failures names. {name} has {known}.")
    return Reasons(tidied, pd.Series(tidied).isin(set(wanted.values()) - {""}).to_numpy())


def _spelling(value: Any) -> str:
    """A code is the same as 1, 1.0 or "1"."""
    text = f"{value:.0f}" if isinstance(value, float) and value.is_integer() else str(value)
    return " ".join(unicodedata.normalize("NFKC", text).split())


def _tidy(value: Any) -> str:
    return _spelling(value).lower()


def _key(value: Any) -> str:
    return _spelling(value).casefold().replace(" ", "")
