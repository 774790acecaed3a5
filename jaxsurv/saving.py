"""Fits and draws as JSON, in the format that docs/saving.md describes.

The tags below and the fields of their classes are the format. Changing either needs a new `VERSION`, a
migration in `load`, and fixtures for it beside the old ones in tests/saved.
"""

import base64
import dataclasses
import hashlib
import json
import math
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.data.records import sample_from, sample_record
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError
from jaxsurv.estimators.aft import ParametricFit
from jaxsurv.estimators.cox import CoxFit
from jaxsurv.estimators.kernel_turnbull import KernelTurnbullFit
from jaxsurv.estimators.local_linear import LocalLinearFit
from jaxsurv.estimators.mixture import MixtureFit
from jaxsurv.estimators.nbu import NBUFit
from jaxsurv.estimators.product_limit import KaplanMeierFit, NelsonAalenFit
from jaxsurv.estimators.spline import SplineFit
from jaxsurv.estimators.stute import StuteFit
from jaxsurv.estimators.turnbull import TurnbullFit
from jaxsurv.files.writing import write_atomically
from jaxsurv.fits.draws import Bootstrap
from jaxsurv.fits.posterior import Posterior
from jaxsurv.fits.predictor import Predictor
from jaxsurv.fits.scaling import Scaling

VERSION = 1

_RECORDS: dict[str, Any] = {
    "mixture_aft": MixtureFit,
    "parametric_aft": ParametricFit,
    "spline_hazard": SplineFit,
    "cox": CoxFit,
    "stute_aft": StuteFit,
    "local_linear": LocalLinearFit,
    "kaplan_meier": KaplanMeierFit,
    "nelson_aalen": NelsonAalenFit,
    "turnbull": TurnbullFit,
    "kernel_turnbull": KernelTurnbullFit,
    "nbu": NBUFit,
    "bootstrap": Bootstrap,
    "posterior": Posterior,
    "scaling": Scaling,
    "mixture_model": core.MixtureAFT,
    "parametric_model": core.ParametricAFT,
    "spline_model": core.SplineHazard,
    "bspline": core.BSpline,
}
_TAGS = {kind: tag for tag, kind in _RECORDS.items()}
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}


def save(result: Predictor, path: str | PathLike[str]) -> None:
    content = _encode(result)
    document = {"format": "jaxsurv", "version": VERSION, "sha256": _digest(content), "content": content}
    write_atomically(path, json.dumps(document, allow_nan=False).encode())


def load(path: str | PathLike[str]) -> Any:
    """Open a fit or a set of draws that `save` wrote. No code from the file is run.

    Raises:
        DataError: If the file is damaged, is no saved fit, or comes from a newer release.
    """
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError):
        raise DataError(f"{path} is damaged or is not a saved jaxsurv fit: it is not complete JSON.") from None
    if not isinstance(document, dict) or document.get("format") != "jaxsurv":
        raise DataError(f"{path} is not a saved jaxsurv fit.")
    if type(version := document.get("version")) is not int or version < 1:
        raise DataError(f"{path} is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise DataError(f"{path} has format version {version}, newer than this release's {VERSION}. Upgrade jaxsurv.")
    try:
        if document["sha256"] != _digest(document["content"]):
            raise ValueError("its content does not match its checksum")
        result = _decode(document["content"])
        if not isinstance(result, Predictor):
            raise ValueError("it holds no fit")
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError, zlib.error) as error:
        raise DataError(f"{path} is damaged or was altered: {error}") from None
    return result


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _encode(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, Sample):
        record = sample_record(value)
        designs = [_tagged("design", design) for design in record["covariates"]["designs"]]
        return _tagged("sample", record) | {
            "covariates": _tagged("covariates", record["covariates"]) | {"designs": designs}
        }
    if tag := _TAGS.get(type(value)):
        fields = {field.name.lstrip("_"): getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        tag, fields = _parts(value)
    return _tagged(tag, fields)


def _tagged(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"type": tag, **{name: _encode(part) for name, part in fields.items()}}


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


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    tag, fields = value["type"], {name: _decode(part) for name, part in value.items() if name != "type"}
    if tag in ("sample", "covariates", "design", "grouping"):
        return sample_from(fields) if tag == "sample" else fields
    if tag not in _RECORDS:
        return _BUILDERS[tag](**fields)
    return _RECORDS[tag](**{f.name: fields[f.name.lstrip("_")] for f in dataclasses.fields(_RECORDS[tag])})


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
