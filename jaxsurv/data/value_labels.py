"""The value labels of Stata, SPSS and SAS, which are words that stand for codes."""

from collections.abc import Iterable
from typing import Any

import pandas as pd


class Label(str):
    """A word that remembers its code, so that `status == 1` means what it did in the package that wrote the file."""

    code: float


def with_codes(words: Iterable[str], codes: Iterable[float]) -> pd.Index:
    """Categories that are labels."""
    labels = [Label(word) for word in words]
    for label, code in zip(labels, codes, strict=True):
        label.code = float(code)
    return pd.Index(labels, dtype=object)


def codes_of(values: Iterable[Any]) -> dict[str, float]:
    """The code of each value, if all are labels."""
    codes: dict[str, float] = {}
    for value in values:
        if not isinstance(value, Label):
            return {}
        codes[value] = value.code
    return codes
