"""Each column's kind, and its categories in any spelling: learnt from the fitted data, and imposed on new rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv import caps
from jaxsurv.errors import DataError, first_few, name_rows, warn
from jaxsurv.tables.frames import EXACT, codes_of, find_column, name_cells, name_strays, numbers, plain, with_codes

_TRUTHS = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "t"], 1.0),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "f"], 0.0),
}
_OFFSET = r":\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)$"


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


def in_order(values: Iterable[object]) -> list[Any]:
    """Numbers, then values of other types, then text."""

    def key(level: object) -> tuple[bool, str, object]:
        return isinstance(level, str), "" if isinstance(level, int | float) else type(level).__name__, level

    return sorted(map(as_level, values), key=key)


def as_level(value: object) -> Any:
    """A category as a plain Python value, whole numbers as integers."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def composed(value: Any) -> Any:
    """Text in the one Unicode form that is used for comparing. Other values are left alone."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def folded(word: str) -> str:
    """A word without its letter case and extra spaces."""
    return " ".join(word.casefold().split())


def identifier_keys(ids: pd.Series | pd.Index) -> np.ndarray:
    """Identifiers without what a spreadsheet or a typist changes: their type, case, spaces and leading zeros."""
    position, distinct = pd.factorize(ids)
    spelt = (unicodedata.normalize("NFKC", str(as_level(value))).casefold().strip() for value in distinct)
    bare = (re.sub(r"(?<![\d.])0+(?=\d)", "", re.sub(r"^(\d+)\.0$", r"\1", text)) for text in spelt)
    return np.array([*("".join(text.split()) for text in bare), ""])[position]


def sole_positions(
    known: pd.Series | pd.Index | np.ndarray, wanted: pd.Series | np.ndarray | Sequence[object]
) -> np.ndarray:
    """Where each wanted value is among the known ones, if it is there just once; otherwise -1."""
    index = pd.Index(known, dtype=object)
    single = np.flatnonzero(~index.duplicated(keep=False))
    return np.r_[single, -1][index[single].get_indexer(pd.Index(wanted, dtype=object))]


def listed(values: Iterable[object], shown: int = 5) -> str:
    """List categories for a message: `'a', 'b', 3`."""
    return first_few([repr(as_level(value)) for value in values], shown)


def level_codes(values: pd.Series, levels: Sequence[object], name: str) -> np.ndarray:
    """The position of each value among the levels. A value that is none of them is refused."""
    position, distinct = pd.factorize(values)
    known = {level: code for code, level in enumerate(levels)}
    codes = np.array([*(known.get(as_level(value), -1) for value in distinct), -1])[position]
    if (codes < 0).any():
        raise _unknown_levels(values[codes < 0], levels, name)
    return codes


def _unknown_levels(values: pd.Series, levels: Sequence[object], name: str) -> DataError:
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
    if not matches:
        matches = [label for label, code in codes_of(levels).items() if code == _reading(value)]
    if len(matches) > 1:
        raise DataError(
            f"{name} has {value!r}, which could be any of the categories {listed(matches)}. Pass it as text."
        )
    return matches[0] if matches else value


def _reading(value: object) -> float | str:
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


def read_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The columns that a formula names, under those names and in their own types."""
    return table_of({name: typed(frame[find_column(frame, name)]) for name in names}, frame.index)


def table_of(columns: dict[str, pd.Series], labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: values.array for name, values in columns.items()}, index=labels, copy=False)


def typed(values: pd.Series) -> pd.Series:
    """A column in the one type that stands for its kind, whichever library held it."""
    column = plain(values)
    if column.dtype == np.float64 and values.dtype.kind in "iuO":
        return _exactly(values, column)
    if column.dtype == np.float64 or column.dtype == bool:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [composed(level) for level in column.cat.categories]
        return column if levels == list(column.cat.categories) else _recode(column, levels, column.cat.ordered)
    kind = types.infer_dtype(column, skipna=True)
    if column.dtype.kind == "m" or kind.startswith("timedelta"):
        return pd.to_timedelta(column.astype(object) if isinstance(column.dtype, pd.ArrowDtype) else column)
    if column.dtype.kind == "M" or kind.startswith("date"):
        return _dates(column)
    try:
        position, distinct = pd.factorize(column)
    except TypeError:
        raise DataError(f"{values.name} must hold one number or word in each cell, not lists or tables.") from None
    words = [composed(word) for word in distinct]
    return column if words == list(distinct) else _spread(words, position, column.index)


def in_days(values: pd.Series) -> pd.Series:
    """Durations as numbers of days. Other columns are left alone."""
    return values / pd.Timedelta(days=1) if values.dtype.kind == "m" else values


def as_booleans(values: pd.Series) -> pd.Series:
    """Text that says only true or false, in any case, as booleans; with empty cells, as 1 and 0. Else the column."""
    if values.dtype.kind not in "OUT" or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    for cells in (values.iloc[:50], values):  # the first few rule out most columns
        words = {cell.strip().lower() for cell in cells.dropna().astype(str).unique()}
        if not words <= {"true", "false"}:
            return values
    if not words:
        return values
    coded = pd.Series(truths(values), values.index, name=values.name)
    return coded if coded.hasnans else coded == 1


def truths(values: pd.Series, is_boolean: bool = False) -> np.ndarray:
    """Booleans, 0/1 and yes/no words as 0 and 1. Empty cells are NaN, and anything else is -1."""
    if values.dtype.kind in "fiub":
        coded = values.to_numpy(float, na_value=np.nan)
        return np.where((coded == 0) | (coded == 1) | np.isnan(coded), coded, -1)
    position, distinct = pd.factorize(values)
    words = [str(word).strip().lower() for word in distinct]
    # F without T may as well mean "failed", unless the column is known to be boolean.
    known = _TRUTHS if is_boolean or "t" in words else _TRUTHS | {"f": -1.0}
    return np.array([*(known.get(word, -1.0) for word in words), np.nan])[position]


@dataclass(frozen=True)
class Kind:
    """What a column held when it was fitted.

    Attributes:
        name: "number", "boolean", "text", "category", "duration" or "date".
        levels: A category's levels, or the values of a text that has few.
        ordered: Whether the levels can be compared.
        zone: The time zone of dates.
        codes: The levels' codes, if they are value labels.
    """

    name: str
    levels: list[Any] = field(default_factory=list)
    ordered: bool = False
    zone: str | None = None
    codes: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, values: pd.Series) -> Self:
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = [as_level(level) for level in values.cat.categories]
            return cls("category", levels, bool(values.cat.ordered), codes=list(codes_of(levels).values()))
        if is_categorical(values):
            distinct = values.array.unique().dropna()
            levels = in_order(distinct) if len(distinct) <= caps.GROUPS else []
            return cls("text", levels, codes=list(codes_of(levels).values()))
        if values.dtype.kind == "M":
            return cls("date", zone=None if values.dt.tz is None else str(values.dt.tz))
        return cls({"b": "boolean", "m": "duration"}.get(values.dtype.kind, "number"))

    def convert(self, values: pd.Series, name: str) -> pd.Series:
        """A `typed` column of new data as this kind. What cannot be converted is refused by name."""
        match self.name:
            case "number":
                if values.dtype.kind in "fiu":
                    return values
                if values.dropna().astype(str).str.strip().str.lower().isin(["true", "false"]).all():
                    return pd.Series(truths(values), values.index)  # a file's booleans are numbers if some are missing
                return _exactly(values, pd.Series(numbers(values, name), values.index))
            case "boolean":
                return _booleans(values, name)
            case "duration" | "date":
                return self._times(values, name)
        return self._categories(values, name)

    def _categories(self, values: pd.Series, name: str) -> pd.Series:
        position, distinct = pd.factorize(values)
        levels = list(with_codes(self.levels, self.codes)) if self.codes else self.levels
        meant = [meant_level(value, levels, name) for value in distinct]
        if all(isinstance(level, str) for level in levels):
            meant = [value if isinstance(value, str) else str(value) for value in meant]
        column = _spread(meant, position, values.index)
        if self.name == "text":
            return column
        unseen = [value for value in meant if value not in levels]
        if unseen and self.ordered:
            raise _unknown_levels(column[column.isin(unseen)], levels, name)
        known = {level: code for code, level in enumerate(dict.fromkeys([*levels, *unseen]))}
        codes = np.array([*(known[value] for value in meant), -1])[position]
        categories = pd.Index(list(known), dtype=object if self.codes else None, tupleize_cols=False)
        return pd.Series(pd.Categorical.from_codes(codes, categories, self.ordered), values.index)

    def _times(self, values: pd.Series, name: str) -> pd.Series:
        is_date = self.name == "date"
        if values.dtype.kind != ("M" if is_date else "m"):
            text = values.astype(object).where(values.notna(), "").astype(str)
            text = text.where(pd.to_numeric(text, errors="coerce").isna(), "")  # a number has no unit
            if is_date:
                zoned = text.str.contains(_OFFSET).astype(bool)
                if zoned.any() and not (zoned | (text == "")).all():
                    raise DataError(f"{name} has dates with a time zone and dates without one.")
                read = pd.to_datetime(text, errors="coerce", format="ISO8601", utc=bool(zoned.any()))
            else:
                read = pd.to_timedelta(text, errors="coerce")
            stray = read.isna() & values.notna()
            if stray.any():
                raise DataError(f"{name} held {self.name}s in the fit, but has {name_cells(values[stray])}.")
            values = read
        if not is_date:
            return values
        if (values.dt.tz is None) != (self.zone is None) and values.notna().any():
            raise DataError(f"{name} had {f'the time zone {self.zone}' if self.zone else 'no time zone'} in the fit.")
        return values.dt.tz_convert(self.zone) if values.dt.tz else values.dt.tz_localize(self.zone)


def _exactly(values: pd.Series, floats: pd.Series) -> pd.Series:
    """The floats, unless the values are long codes that floats would run together."""
    if not (np.abs(floats.to_numpy()) >= EXACT).any():
        return floats
    position, distinct = pd.factorize(values)
    if not all(re.fullmatch(r"-?\d+", str(value)) for value in distinct):
        return floats
    whole = [int(value) for value in distinct]
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(whole) and max(whole) <= np.iinfo(dtype).max:
            return pd.Series(pd.array(np.array(whole, dtype)).take(position, allow_fill=True), values.index)
    return floats if floats.nunique() == len(whole) else _spread(list(map(str, whole)), position, values.index)


def _booleans(values: pd.Series, name: str) -> pd.Series:
    """New values of a boolean column. A share between 0 and 1 passes: it asks for the curve of an average unit."""
    coded = values.to_numpy(float, na_value=np.nan) if values.dtype.kind in "fiu" else truths(values, is_boolean=True)
    stray = (coded < 0) | (coded > 1)
    if stray.any():
        raise DataError(f"{name} was true or false in the fit, but has {name_cells(values[stray])}.")
    return pd.Series(coded == 1 if np.isin(coded, (0, 1)).all() else coded, values.index)


def _dates(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.DatetimeTZDtype | np.dtypes.DateTime64DType):
        return values
    cells = values.astype(object).where(values.notna(), None)
    zones = {getattr(cell, "tzinfo", None) for cell in cells.dropna()}
    try:
        return pd.to_datetime(cells, utc=len(zones) > 1 and None not in zones)
    except ValueError as error:
        raise DataError(f"Cannot read the dates of {values.name}: {error}") from None


def _spread(distinct: Sequence[object], position: np.ndarray, index: pd.Index) -> pd.Series:
    """Undo `pd.factorize`, with other values in place of the distinct ones."""
    return pd.Series([*distinct, np.nan], dtype=object).take(position).set_axis(index)


def _recode(values: pd.Series, levels: Sequence[object], ordered: bool) -> pd.Series:
    column = _spread(levels, values.cat.codes.to_numpy(), values.index)
    return column.astype(pd.CategoricalDtype(list(dict.fromkeys(levels)), ordered))
