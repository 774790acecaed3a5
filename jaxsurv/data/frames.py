"""Tables and columns in the forms that users hold them, brought to one form."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxsurv.errors import DataError, first_few, name_rows, suggest


def as_frame(data: Any) -> pd.DataFrame:
    """View a pandas or polars frame, or a dict of arrays, as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, pd.Series):  # one row of a frame
        return data.to_frame().T.infer_objects()
    if not isinstance(data, Mapping):
        raise DataError(f"The data must be a pandas or polars frame or a dict of arrays, not {type(data).__name__}.")
    columns = {name: as_series(values, name) for name, values in data.items() if np.ndim(values) > 0}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}.")
    index = shared_index(data.values(), max(lengths.values(), default=1))
    return pd.DataFrame({name: columns[name].array if name in columns else data[name] for name in data}, index=index)


def as_series(values: Any, name: object) -> pd.Series:
    """View one column of any array type as a Series."""
    if isinstance(values, pd.Series):
        return values
    if np.ndim(values) != 1:
        raise DataError(f"{name} must be one column of values, but its shape is {np.shape(values)}.")
    if hasattr(values, "to_pandas"):
        return values.to_pandas()
    if isinstance(values, np.ma.MaskedArray | list | tuple | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    return pd.Series(np.asarray(values))


def shared_index(columns: Iterable[Any], length: int) -> pd.Index:
    """The row labels of columns that are paired by position. Labels that say otherwise are refused."""
    indexes = [c.index for c in columns if isinstance(c, pd.Series | pd.DataFrame) and len(c) == length]
    for other in indexes[1:]:
        if not other.equals(indexes[0]) and other.isin(indexes[0]).all():
            raise DataError("Two inputs have the same row labels in different orders. Put them in one frame.")
    return indexes[0] if indexes else pd.RangeIndex(length)


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """One column as float64, bool, categories or text."""
    return plain(frame[find_column(frame, name)])


def find_column(frame: pd.DataFrame, name: str) -> Any:
    """A column's own label. Failing an exact match, letter case and spaces for underscores do not matter."""

    def loose(label: object) -> str:
        return "_".join(str(label).casefold().split())

    found = [label for label in frame.columns if label == name]
    found = found or [label for label in frame.columns if loose(label) == loose(name)]
    if not found:
        raise DataError(f"There is no column {name!r}. {suggest(str(name), frame.columns)}")
    if len(found) > 1:
        raise DataError(f"Several columns answer to {name!r}: {first_few(found)}. Rename all but one.")
    return found[0]


def plain(values: pd.Series) -> pd.Series:
    """Trade nullable, narrow and boxed types for NumPy's, so that no arithmetic overflows or rounds."""
    if values.dtype == np.float64 or values.dtype == bool or isinstance(values.dtype, pd.CategoricalDtype):
        return values
    kind = types.infer_dtype(values, skipna=True)
    if kind == "boolean" and not values.hasnans:
        return values.astype(bool)
    if str(values.dtype).lower().startswith(("float32", "float16", "float[")):
        # By way of the shortest decimal, so that 0.1 in single precision is 0.1 and ties with it.
        distinct, position = np.unique(values.to_numpy(np.float32, na_value=np.nan), return_inverse=True)
        return pd.Series(distinct.astype(str).astype(float)[position], index=values.index)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Series(values.to_numpy(float, na_value=np.nan), index=values.index)
    if kind == "string":
        text = values.astype(object)
        return text.where(text.notna() & (text != ""), np.nan)
    return values


def numbers(values: pd.Series, name: str) -> np.ndarray:
    """A column as float64, with NaN where it is empty. Anything else in it is an error."""
    values = plain(values)
    if values.dtype == np.float64 or values.dtype == bool:
        return values.to_numpy(float)
    refuse_dates(values, name)
    parsed = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(float)
    if (stray := np.isnan(parsed) & values.notna().to_numpy()).any():
        raise DataError(
            f"{name} must hold numbers, but has {values[stray].iloc[0]!r} in {name_rows(values.index[stray])}. "
            "Correct it, or leave the cell empty."
        )
    return parsed


def read_column(values: Any, frame: pd.DataFrame, option: str) -> np.ndarray:
    """An option that is a column name, one number for all rows or one for each."""
    if isinstance(values, str):
        return numbers(column(frame, values), values)
    if np.ndim(values) == 0:
        values = [values] * len(frame)
    if len(values) != len(frame):
        raise DataError(f"{option} has {len(values):,} values for {len(frame):,} rows.")
    shared_index([frame, values], len(frame))
    return numbers(as_series(values, option), option)


def read_weights(weights: Any, frame: pd.DataFrame) -> np.ndarray:
    if weights is None:
        return np.ones(len(frame))
    values = read_column(weights, frame, "weights")
    if (bad := (values < 0) | np.isinf(values)).any():
        raise DataError(
            f"{weights if isinstance(weights, str) else 'weights'} is negative or infinite in "
            f"{name_rows(frame.index[bad])}. Weights count units; 0 leaves a row out."
        )
    return values


def refuse_dates(values: pd.Series, name: str) -> None:
    """Dates and durations have no unit until the user picks one."""
    kind = types.infer_dtype(values, skipna=True)
    if kind.startswith("timedelta"):
        raise DataError(f"{name} holds durations. Divide it by a unit first, such as pd.Timedelta(days=1).")
    if kind.startswith(("date", "period")):
        raise DataError(f"{name} holds dates, not numbers. js.ages_from_dates turns a register into ages.")


def refuse_stray_words(values: pd.Series, name: str) -> None:
    """Stop a numeric column with a few words in it from passing as categories."""
    counts = values.value_counts()
    is_number = pd.to_numeric(counts.index.astype(str).str.replace(",", "."), errors="coerce").notna()
    if counts[is_number].sum() <= counts.sum() / 2:
        return
    remedy = f"If its values are categories, write C({name})."
    if is_number.all():
        raise DataError(f"{name} holds numbers stored as text. Convert it with pd.to_numeric. {remedy}")
    stray = values.isin(counts.index[~is_number]).to_numpy()
    raise DataError(
        f"{name} is mostly numbers, but has {values[stray].iloc[0]!r} in {name_rows(values.index[stray])}. "
        f"Correct it, or leave the cell empty. {remedy}"
    )
