"""The saved format: each tag, the fields that go with it, and values to JSON and back.

The records that several estimators share are here. An estimator declares its own with `saved_as`. Once a format
is released, changing any of them needs a new `VERSION`, a migration, and files for it in tests/saved. A new
field with a default needs only the version, so that an older release refuses the file.
"""

import base64
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxsurv import core
from jaxsurv.core.regression.effects import GroupEffects
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import Layout
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.curves.model import FittedModel, StepAges
from jaxsurv.errors import DataError
from jaxsurv.fit.groups.components import Components, SdProfile
from jaxsurv.fit.leverage import Leverage
from jaxsurv.fit.penalties import Path
from jaxsurv.fit.problem import Drift, Optimum
from jaxsurv.fit.scaling import Scaling
from jaxsurv.fit.term import Term
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.life_tables import LifeTable
from jaxsurv.formula.sample import Sample, StudyFacts
from jaxsurv.saving.samples import covariates_from, covariates_record, sample_from, sample_record

VERSION = 4
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}

C = TypeVar("C", bound=type)
Fields = dict[str, Any]


class Code(NamedTuple):
    """What no file can hold, as the user hands it to `load`."""

    model: Any = None
    roughness: Any = None
    start: Any = None


class WrongCode(DataError):
    """The file is sound, but the code that came with it is missing or is not the fit's."""


class _Entry(NamedTuple):
    """How one kind of object becomes named fields, and is built from them again."""

    tag: str
    fields: Callable[[Any], Fields]
    build: Callable[[Fields, Code], Any]


BY_TYPE: dict[type, _Entry] = {}
BY_TAG: dict[str, _Entry] = {}


def register(tag: str, kind: type, fields: Callable[[Any], Fields], build: Callable[[Fields, Code], Any]) -> None:
    BY_TYPE[kind] = BY_TAG[tag] = _Entry(tag, fields, build)


def register_fields(tag: str, kind: type, names: str) -> None:
    """A class that is saved as the attributes that `names` lists, and takes them as keywords."""
    register(tag, kind, lambda value: {name: getattr(value, name) for name in names.split()}, lambda f, _: kind(**f))


def saved_as(tag: str, record: type, check: Callable[[Any], None] = lambda result: None) -> Callable[[C], C]:
    """Declare that a result class is built from one `record`, a named tuple, and is saved as its fields.

    `check` sees each result that is loaded.
    """

    def declare(result_class: C) -> C:
        def build(fields: Fields, _: Code) -> Any:
            result = result_class(record(**fields))
            result.__jaxsurv_parts__()  # fields that do not fit together fail now, as damage to the file
            check(result)
            return result

        register(tag, result_class, lambda result: result.__jaxsurv_record__()._asdict(), build)
        return result_class

    return declare


register("sample", Sample, sample_record, lambda fields, _: sample_from(fields))
register("encoder", Covariates, covariates_record, lambda fields, _: covariates_from(fields))
register_fields(
    "study",
    StudyFacts,
    "formula covariates time_name id_name causes weight units has_sampling_weights has_repeats first_entry event_ages "
    "censoring_ages ranking_ages",
)
register_fields("life_table", LifeTable, "age year by unit ages years groups rates")
register_fields("fitted_model", FittedModel, "covariates optimum")
register_fields("step_ages", StepAges, "times starts ends")
register_fields("scaling", Scaling, "unit centre matrix spread aliases stratum group offset walk_means slopes shifts")
register_fields(
    "optimum",
    Optimum,
    "model scaling estimate loglik penalized_loglik edf penalty free precision information meat total units is_partial "
    "covariance df terms components notes leverage drift",
)
register_fields("drift", Drift, "edge centre error")
register_fields("leverage", Leverage, "axes clusters shares scores light others")
register_fields("path", Path, "table log_penalty select cautions")
register_fields("mixture_model", core.MixtureAFT, "knots span basis_sd order")
register_fields("spline_model", core.SplineHazard, "spline logarithmic shape")
register_fields("ageing_model", AgeingHazard, "spline log_ages steps restraint shape tail")
register_fields("regression", Regression, "kernel layout precision effects")
register_fields("layout", Layout, "predictors intercepts baseline strata has_offset varying has_groups")
register_fields("term", Term, "name root sd prior_shape shares")
register_fields("group_effects", GroupEffects, "basis to_user mean slopes estimate spread lift")
register_fields("sd_profile", SdProfile, "sds values noise")
register_fields("components", Components, "profiles edf deviance design_effect df")
register_fields("bspline", core.BSpline, "breaks degree")


def encode(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if entry := BY_TYPE.get(type(value)):
        tag, fields = entry.tag, entry.fields(value)
    else:
        tag, fields = _parts(value)
    return {"type": tag, **{name: encode(part) for name, part in fields.items()}}


def decode(value: Any, code: Code) -> Any:
    if isinstance(value, list):
        return [decode(item, code) for item in value]
    if not isinstance(value, dict):
        return value
    tag, fields = value["type"], {name: decode(part, code) for name, part in value.items() if name != "type"}
    return BY_TAG[tag].build(fields, code) if tag in BY_TAG else _BUILDERS[tag](**fields)


def _parts(value: Any) -> tuple[str, Fields]:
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


def _label(label: object) -> object:
    """Row labels only name rows, so one of an unusual type is kept as its text."""
    if isinstance(label, tuple):
        return tuple(map(_label, label))
    return label if isinstance(label, str | int | float | np.number | pd.Timestamp) else str(label)


def _array(dtype: str, shape: list[int], data: str) -> np.ndarray:
    if dtype not in _DTYPES.values() or min(shape, default=0) < 0:
        raise ValueError(f"an array has the type {dtype!r} and the shape {shape}")
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(data), size + 1), dtype).reshape(shape).copy()


_BUILDERS: dict[str, Callable[..., object]] = {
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
