"""Values to JSON and back: arrays, labels and tables, and the records of the schema."""

import base64
import math
import zlib
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.saving.schema import BY_TAG, BY_TYPE, Code

_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def encode(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    tag, fields = (entry.tag, entry.fields(value)) if (entry := BY_TYPE.get(type(value))) else _parts(value)
    return {"type": tag, **{name: encode(part) for name, part in fields.items()}}


def decode(value: Any, code: Code) -> Any:
    if isinstance(value, list):
        return [decode(item, code) for item in value]
    if not isinstance(value, dict):
        return value
    tag, fields = value["type"], {name: decode(part, code) for name, part in value.items() if name != "type"}
    return BY_TAG[tag].build(fields, code) if tag in BY_TAG else _BUILDERS[tag](**fields)


def _parts(value: Any) -> tuple[str, dict[str, Any]]:
    """A tag and simpler values, for what JSON has no word for."""
    match value:
        case float():
            return "float", {"text": repr(value)}
        case tuple():
            return "tuple", {"items": list(value)}
        case dict():
            return "dict", {"keys": list(value), "values": list(value.values())}
        case np.ndarray() if value.dtype.kind in _DTYPES:
            dtype = _DTYPES[value.dtype.kind]
            data = base64.b64encode(zlib.compress(value.astype(dtype).tobytes(), 1)).decode()
            return "array", {"dtype": dtype, "shape": list(value.shape), "data": data}
        case pd.RangeIndex():
            return "range", {"start": value.start, "stop": value.stop, "step": value.step, "name": value.name}
        case pd.Index():
            is_numeric = isinstance(value.dtype, np.dtype) and value.dtype.kind in "fi"
            return "index", {
                "labels": value.to_numpy() if is_numeric else list(map(_label, value)),
                "names": list(value.names),
            }
        case pd.DataFrame():
            return "frame", {"index": value.index, "columns": {name: value[name].tolist() for name in value}}
        case pd.Interval():
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
        case pd.Timestamp():
            return "timestamp", {"text": value.isoformat()}
    raise DataError(f"The value {value!r} cannot be saved. Turn its column into numbers or text, and fit again.")


def _label(label: Any) -> Any:
    """Row labels only name rows, so one of an unusual type is kept as its text."""
    if isinstance(label, tuple):
        return tuple(map(_label, label))
    return label if isinstance(label, str | int | float | np.number | pd.Timestamp) else str(label)


def _array(dtype: str, shape: list[int], data: str) -> np.ndarray:
    if dtype not in _DTYPES.values() or min(shape, default=0) < 0:
        raise ValueError(f"an array has the type {dtype!r} and the shape {shape}")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(data), size + 1), dtype).reshape(shape).copy()


_BUILDERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "array": _array,
    "range": pd.RangeIndex,
    "index": lambda labels, names: pd.Index(labels, tupleize_cols=len(names) > 1).set_names(names),
    "frame": lambda index, columns: pd.DataFrame(columns, index),
    "interval": pd.Interval,
    "timestamp": lambda text: pd.Timestamp(text),
}
