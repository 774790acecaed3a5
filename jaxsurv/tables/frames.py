"""Tables and columns in the forms that users hold them, brought to one form and paired by position."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.errors import DataError, Faults, first_few, name_rows, raise_or_gather, suggest, warn
from jaxsurv.tables.dates import holds_dates

_REMEDY = "Put them in one frame, or pair them by position with .to_numpy()."
EXACT = 2**53  # beyond this, a float does not tell whole numbers apart


def own_labels(columns: Iterable[object], length: int) -> list[pd.Index]:
    """The row labels of those inputs that have any, and have this many rows."""
    return [part.index for part in columns if isinstance(part, pd.Series | pd.DataFrame) and len(part) == length]


def shared_index(columns: Iterable[object], length: int) -> pd.Index:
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


class Label(str):
    """A word that remembers its code, so that `status == 1` means what it did in the package that wrote the file."""

    code: float


def with_codes(words: Iterable[str], codes: Iterable[float]) -> pd.Index:
    """Categories that are labels."""
    labels = [Label(word) for word in words]
    for label, code in zip(labels, codes, strict=True):
        label.code = float(code)
    return pd.Index(labels, dtype=object)


def codes_of(values: Iterable[object]) -> dict[str, float]:
    """The code of each value, if all are labels."""
    codes: dict[str, float] = {}
    for value in values:
        if not isinstance(value, Label):
            return {}
        codes[value] = value.code
    return codes


def as_frame(data: Any) -> pd.DataFrame:
    """View any frame that narwhals knows, a dict of columns or a list of records as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row of a frame
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        return _from_columns(data)
    if is_records(data):
        return pd.DataFrame(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return _from_narwhals(frame.collect() if isinstance(frame, nw.LazyFrame) else frame)
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    raise DataError(f"The data must be a pandas, polars or Arrow table or a dict of arrays, not {type(data).__name__}.")


def is_records(data: object) -> bool:
    """Whether `data` is a list of dicts or a structured array."""
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Mapping)
    return isinstance(data, np.ndarray) and bool(data.dtype.names)


def _from_columns(data: Mapping[Hashable, Any]) -> pd.DataFrame:
    columns = {name: as_series(values, name) for name, values in data.items() if _dimensions(values) > 0}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}.")
    index = shared_index(data.values(), max(lengths.values(), default=1))
    return pd.DataFrame({name: columns[name].array if name in columns else data[name] for name in data}, index=index)


def _from_narwhals(table: nw.DataFrame[Any]) -> pd.DataFrame:
    try:
        frame = table.to_pandas()
    except Exception:  # a column of a type that Arrow or pandas lacks, which must not cost the others
        frame = pd.DataFrame({name: _one_column(table, name) for name in table.columns})
    is_polars = table.implementation is nw.Implementation.POLARS  # whose early versions call the rows' order an order
    for name, dtype in table.schema.items():
        if name not in frame:  # it became the index
            continue
        if dtype == nw.Categorical and (is_polars or not nw.is_ordered_categorical(table[name])):
            levels = frame[name].astype("category").cat.categories  # in the order of the rows, which means nothing
            frame[name] = pd.Categorical(frame[name], sorted(level for level in levels if level != ""))
        elif dtype.is_integer() and frame[name].dtype.kind == "f" and frame[name].abs().max() >= EXACT:
            frame[name] = np.array(table[name].to_list(), object)
    return frame


def _one_column(table: nw.DataFrame[Any], name: str) -> pd.Series:
    with suppress(Exception):
        return table.select(nw.nth(table.columns.index(name))).to_pandas()[name]
    with suppress(Exception):
        return pd.Series(pd.arrays.ArrowExtensionArray(table.get_column(name).to_arrow()))
    return pd.Series(table.get_column(name).to_list(), dtype=object)


def _dimensions(values: Any) -> int:
    """`np.ndim`, also of a column that NumPy cannot hold."""
    try:
        return len(values.shape) if hasattr(values, "shape") else np.ndim(values)
    except ValueError:  # lists of several lengths
        return 1


def as_series(values: Any, name: object) -> pd.Series:
    """View one column of any array type as a Series."""
    if isinstance(values, pd.Series):
        return values
    if _dimensions(values) != 1:
        raise DataError(f"{name} must be one column of values, but its shape is {np.shape(values)}.")
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_narwhals(series.alias("values").to_frame())["values"].rename(series.name or None)
    if hasattr(values, "to_pandas"):
        return values.to_pandas()
    if isinstance(values, list | tuple):
        result = pd.Series(values)
        is_rounded = result.dtype.kind == "f" and result.abs().max() >= EXACT  # long codes beside a None
        return pd.Series(values, dtype=object) if is_rounded else result
    if isinstance(values, np.ma.MaskedArray | pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    return pd.Series(np.asarray(values))


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column as float64, bool, categories or text."""
    return plain(frame[find_column(frame, name)])


def matching_columns(labels: Iterable[Hashable], name: str) -> list[Any]:
    """The labels that answer to a name. Failing an exact match, case and spaces for underscores do not matter."""

    def loose(label: object) -> str:
        return "_".join(unicodedata.normalize("NFKC", str(label)).casefold().split())

    exact = [label for label in labels if label == name]
    return exact or [label for label in labels if loose(label) == loose(name)]


def find_column(frame: pd.DataFrame, name: str) -> Any:
    """A column's own label."""
    matches = matching_columns(frame.columns, name)
    if not matches:
        raise DataError(f"There is no column {name!r}. {suggest(str(name), frame.columns)}")
    if len(matches) > 1:
        raise DataError(f"Several columns answer to {name!r}: {first_few(matches)}. Rename all but one.")
    return matches[0]


def plain(values: pd.Series) -> pd.Series:
    """Trade nullable, narrow and boxed types for NumPy's, so that no arithmetic overflows or rounds."""
    if values.dtype == np.float64 or values.dtype == bool or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        return pd.Series(values.to_numpy(float), index=values.index)
    if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith("dictionary"):
        return plain(as_series(values.array.__arrow_array__(), values.name).set_axis(values.index))
    if isinstance(values.dtype, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    kind = "empty" if str(values.dtype) == "null[pyarrow]" else types.infer_dtype(values, skipna=True)
    if kind == "boolean" and not values.hasnans:
        return values.astype(bool)
    if str(values.dtype).lower().startswith(("float32", "float16", "float[")):
        # By way of the shortest decimal, so that 0.1 in single precision is 0.1 and ties with it.
        distinct, position = np.unique(values.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
        return pd.Series(distinct.astype(str).astype(float)[position], index=values.index)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "integer-na", "decimal", "empty"):
        return pd.Series(values.to_numpy(float, na_value=np.nan), index=values.index)
    if kind == "string" or str(values.dtype).startswith(("string", "large_string")):
        text = np.where(values.isna(), "", values.to_numpy(object))
        return pd.Series(np.where(text == "", np.nan, text), values.index, object, values.name)
    return values


def numbers(values: pd.Series, name: str, faults: Faults | None = None) -> np.ndarray:
    """A column as a new array of float64, with NaN where it is empty. Anything else in it is a fault."""
    values = plain(values)
    if values.dtype == np.float64 or values.dtype == bool:
        return values.to_numpy(float, copy=True)
    refuse_dates(values, name)
    parsed = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float, copy=True)
    stray = np.isnan(parsed) & values.notna().to_numpy()
    if stray.any():
        if codes := codes_of(values.dropna()):
            return values.astype(object).map(codes).to_numpy(float, copy=True)
        refuse_dates(values, name, or_text=True)
        raise_or_gather(f"{name} must hold numbers, but has {name_strays(values[stray])}", faults)
    return parsed


def name_strays(values: pd.Series) -> str:
    """Name cells that are no numbers, with the remedy. Numbers such as 1,5 are text only because of the words."""
    words = values[~values.astype(str).str.fullmatch(r"[-+−]?[\d.,'’\s]*\d").to_numpy()]
    remedy = "Correct it, leave it empty, or name it in the option missing when the file is read."
    return f"{name_cells(words if len(words) else values)}. {remedy}"


def name_cells(values: pd.Series) -> str:
    """Name cells for a message: `'?', 'n.d.' in rows 3, 8`."""
    shown = [repr(value) for value in values.astype(object).drop_duplicates()]
    return f"{first_few(shown)} in {name_rows(values.index)}"


def undefined_in(name: str, rows: pd.Index) -> DataError:
    return DataError(f"{name} is infinite or undefined in {name_rows(rows)}. Correct or remove such rows.")


def read_column(values: Any, frame: pd.DataFrame, option: str, faults: Faults | None = None) -> np.ndarray:
    """An option that is a column name, one number for all rows or one for each."""
    if isinstance(values, str):
        return numbers(column(frame, values), values, faults)
    if np.ndim(values) == 0:
        values = [values] * len(frame)
    if len(values) != len(frame):
        raise DataError(f"{option} has {len(values):,} values for {len(frame):,} rows.")
    return numbers(as_series(values, option).set_axis(shared_index([frame, values], len(frame))), option, faults)


def read_weights(weights: Any, frame: pd.DataFrame, faults: Faults | None = None) -> np.ndarray:
    if weights is None:
        return np.ones(len(frame))
    values = read_column(weights, frame, "weights", faults)
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        name = weights if isinstance(weights, str) else "weights"
        remedy = "Weights count units; 0 leaves a row out."
        raise_or_gather(f"{name} is negative or infinite in {name_rows(frame.index[bad])}. {remedy}", faults)
    return np.where(bad, 1, values)


def refuse_dates(values: pd.Series, name: str, or_text: bool = False) -> None:
    """Dates and durations have no unit until the user picks one."""
    kind = types.infer_dtype(values, skipna=True)
    if kind.startswith("timedelta"):
        raise DataError(f"{name} holds durations. Divide it by a unit first, such as pd.Timedelta(days=1).")
    if kind.startswith(("date", "period")) or (or_text and kind == "string" and holds_dates(values)):
        raise DataError(
            f"{name} holds dates, not numbers. Subtract the date of the start, "
            "or let js.ages_from_dates turn a register into ages."
        )
