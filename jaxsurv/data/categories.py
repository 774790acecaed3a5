"""The categories of a column, and which of them a value means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.frames import name_strays
from jaxsurv.data.value_labels import codes_of
from jaxsurv.errors import DataError, first_few, name_rows, warn


def is_categorical(values: pd.Series) -> bool:
    """Whether it holds anything but numbers, booleans, dates or durations."""
    return bool(values.dtype.kind not in "fiubmM")


def is_text(values: pd.Series) -> bool:
    """Whether it holds words that were not declared as categories, in the type that pandas 2 or 3 gives them."""
    return is_categorical(values) and not isinstance(values.dtype, pd.CategoricalDtype)


def find_levels(values: pd.Series, name: str, limit: int) -> list[Any]:
    """The values that occur: sorted, or in the declared order of a pandas categorical."""
    distinct = values.unique()
    if len(distinct) > limit:
        raise DataError(
            f"{name} has {len(distinct):,} distinct values; the limit for categories is {limit}. "
            "An identifier cannot be a covariate, and a measurement must be cut into classes first."
        )
    words = sorted(value for value in distinct if isinstance(value, str))
    spellings = Counter(map(folded, words))
    if alike := [word for word in words if spellings[folded(word)] > 1]:
        warn(f"{name} has categories that differ only in case or spaces: {listed(alike)}.")
    if isinstance(distinct, pd.Categorical):
        return [as_level(level) for level in distinct.remove_unused_categories().categories]
    return in_order(distinct)


def in_order(values: Iterable[Any]) -> list[Any]:
    """Numbers, then values of other types, then text."""

    def key(level: Any) -> tuple[bool, str, Any]:
        return isinstance(level, str), "" if isinstance(level, int | float) else type(level).__name__, level

    return sorted(map(as_level, values), key=key)


def as_level(value: Any) -> Any:
    """A category as a plain Python value, whole numbers as integers."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def composed(value: Any) -> Any:
    """Text in the one Unicode form that is used for comparing. Other values are left alone."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def folded(word: str) -> str:
    """A word without its letter case and extra spaces."""
    return " ".join(word.casefold().split())


def identifier_keys(ids: Any) -> np.ndarray:
    """Identifiers without what a spreadsheet or a typist changes: their type, case, spaces and leading zeros."""
    position, distinct = pd.factorize(ids)
    spelt = (unicodedata.normalize("NFKC", str(as_level(value))).casefold().strip() for value in distinct)
    bare = (re.sub(r"(?<![\d.])0+(?=\d)", "", re.sub(r"^(\d+)\.0$", r"\1", text)) for text in spelt)
    return np.array([*("".join(text.split()) for text in bare), ""])[position]


def sole_positions(known: Any, wanted: Any) -> np.ndarray:
    """Where each wanted value is among the known ones, if it is there just once; otherwise -1."""
    index = pd.Index(known, dtype=object)
    single = np.flatnonzero(~index.duplicated(keep=False))
    return np.r_[single, -1][index[single].get_indexer(pd.Index(wanted, dtype=object))]


def listed(values: Iterable[Any], shown: int = 5) -> str:
    """List categories for a message: `'a', 'b', 3`."""
    return first_few([repr(as_level(value)) for value in values], shown)


def level_codes(values: pd.Series, levels: list[Any], name: str) -> np.ndarray:
    """The position of each value among the levels. A value that is none of them is refused."""
    position, distinct = pd.factorize(values)
    known = {level: code for code, level in enumerate(levels)}
    codes = np.array([*(known.get(as_level(value), -1) for value in distinct), -1])[position]
    if (codes < 0).any():
        raise unknown_levels(values[codes < 0], levels, name)
    return codes


def unknown_levels(values: pd.Series, levels: list[Any], name: str) -> DataError:
    return DataError(
        f"{name} has {listed(values.unique())}, which the fit does not know, in {name_rows(values.index)}. "
        f"Its categories are {listed(levels, 10)}."
    )


def meant_level(value: Any, levels: list[Any], name: str) -> Any:
    """The level that a value of another type stands for, as 1 does for "1" or for its label. Or else the value."""
    value = composed(as_level(value))
    if value in levels:
        return levels[levels.index(value)]
    is_word = isinstance(value, str)
    matches = [level for level in levels if isinstance(level, str) != is_word and _reading(level) == _reading(value)]
    matches = matches or [label for label, code in codes_of(levels).items() if code == _reading(value)]
    if len(matches) > 1:
        raise DataError(
            f"{name} has {value!r}, which could be any of the categories {listed(matches)}. Pass it as text."
        )
    return matches[0] if matches else value


def _reading(value: Any) -> Any:
    """What a value's text says, so that 1, "1" and "01" agree, and so do True and "TRUE"."""
    text = str(value).strip()
    for read in (int, float):
        try:
            return read(text)
        except ValueError:
            continue
    return text.lower() if text.lower() in ("true", "false") else text


def refuse_stray_words(values: pd.Series, name: str) -> None:
    """Stop a numeric column with a few words in it from passing as categories."""
    if not is_text(values):
        return
    counts = values.value_counts()
    is_number = pd.to_numeric(counts.index.astype(str).str.replace(",", "."), errors="coerce").notna()
    if counts[is_number].sum() <= counts.sum() / 2:
        return
    remedy = f"If its values are categories, write C({name})."
    if is_number.all():
        raise DataError(f"{name} holds numbers stored as text. Convert it with pd.to_numeric. {remedy}")
    stray = values[values.isin(counts.index[~is_number]).to_numpy()]
    raise DataError(f"{name} is mostly numbers, but has {name_strays(stray)} {remedy}")
