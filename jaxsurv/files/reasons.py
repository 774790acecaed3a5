"""The reasons for which units were removed, and which of them are failures."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.categories import as_level, meant_level
from jaxsurv.data.value_labels import codes_of
from jaxsurv.errors import DataError, first_few

_LETTER = r"[^\W\d_]"
_PUNCTUATION = re.compile(rf"(?<={_LETTER})(?:[-–_./,]+(?={_LETTER})|\.$)")  # in codes such as 1.2 or A- it counts
_ALIKE = 0.85  # the share of letters that a typing error leaves in place


class Reasons(NamedTuple):
    """For each row: its tidied reason, empty if it has none, and whether that is a failure."""

    tidied: np.ndarray
    is_failure: np.ndarray


def read_reasons(values: pd.Series, name: str, failures: Any) -> Reasons:
    """Ignore letter case, spaces and signs between words. A failure that no row has may be mistyped, and is refused."""
    named = [failures] if isinstance(failures, str) or not isinstance(failures, Iterable) else list(failures)
    position, distinct = pd.factorize(values)
    named = [meant_level(failure, list(distinct), name) if codes_of(distinct) else failure for failure in named]
    wanted = {_key(failure): _spelling(failure).lower() for failure in reversed(named) if failure is not None}
    first_spellings = {_key(value): _spelling(value) for value in reversed(list(distinct))}
    tidy = {key: spelling.lower() for key, spelling in first_spellings.items()} | wanted
    tidied = np.array([*(tidy[_key(value)] for value in distinct), ""], object)[position]

    counts = _count(tidied)
    as_written = {tidy[key]: spelling for key, spelling in first_spellings.items()}
    known = first_few([f"{as_written[reason]!r} ({count:,})" for reason, count in counts.items()], 30) or "no reasons"
    if failures is None:
        raise DataError(f"Say which reasons are failures, with the option failures. {name} has {known}.")
    if len(counts) and (absent := [repr(reason) for reason in wanted.values() if reason not in counts]):
        raise DataError(f"No unit has the reason {first_few(absent)}, named as a failure. {name} has {known}.")
    return Reasons(tidied, pd.Series(tidied).isin(set(wanted.values()) - {""}).to_numpy())


def misspelt_failures(reasons: Reasons) -> list[str]:
    """Describe the reasons that do not count as failures, but look like rarer spellings of one that does."""
    failures, others = (_count(reasons.tidied[rows]) for rows in (reasons.is_failure, ~reasons.is_failure))
    return [
        f"{other!r} ({count:,}) beside {failure!r}"
        for other, count in others.items()
        for failure, usual in failures.items()
        if count < usual and _is_typing_error(other, failure)
    ]


def _is_typing_error(one: str, other: str) -> bool:
    """Another start, number or lone letter makes another reason: "unplanned", "stage 2" or "phase b"."""
    marks = [re.findall(r"^.|\d+|\b\w\b", text) for text in (one, other)]
    return marks[0] == marks[1] and difflib.SequenceMatcher(None, _key(one), _key(other)).ratio() >= _ALIKE


def _count(tidied: np.ndarray) -> pd.Series:
    return pd.Series(tidied).value_counts().drop("", errors="ignore")


def _spelling(value: Any) -> str:
    """A code is the same as 1, 1.0 or "1"."""
    return " ".join(unicodedata.normalize("NFKC", str(as_level(value))).split())


def _key(value: Any) -> str:
    return _PUNCTUATION.sub("", _spelling(value).casefold().replace(" ", ""))
