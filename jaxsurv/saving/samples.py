"""A sample as plain values, and back: its part of the saved format."""

from typing import Any, TypeVar

from jaxsurv.errors import DataError
from jaxsurv.formula.background import Background
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.design import Design, Grouping, Offset, Strata
from jaxsurv.formula.groups import FrailtyGroups, RandomTerm, Slopes
from jaxsurv.formula.sample import Sample
from jaxsurv.tables.columns import Kind

_Record = dict[str, Any]
D = TypeVar("D", bound=Design)

_ROWS = ("lower", "upper", "entry", "x", "weights", "counts", "labels", "positions", "row_weights")
_OPTIONAL = ("clusters", "in_service", "causes", "cause", "subjects", "subject_labels", "truncation", "rounding")
_SAMPLE = ("formula", *_ROWS, "robust", "notes", "time_name", *_OPTIONAL, "states", "ages_now", "covered_until")
_DESIGN = ("text", "levels", "names", "terms")
_SHRUNK = ("ridges", "components")  # which most designs lack
_KIND = ("name", "levels", "ordered", "zone")


def sample_record(sample: Sample) -> _Record:
    return _fields(sample, _SAMPLE) | {"covariates": covariates_record(sample.covariates)}


def sample_from(record: _Record) -> Sample:
    return Sample(**{name: record[name] for name in _SAMPLE}, covariates=covariates_from(record["covariates"]))


def covariates_record(covariates: Covariates) -> _Record:
    """Refuses a formula that could not be loaded again."""
    kinds = covariates.kinds
    return {
        "designs": [_design_record(design) for design in covariates.designs],
        "profiles": covariates.profiles,
        "discrete": covariates.discrete,
        "kinds": None if kinds is None else [{"column": name} | _kind_record(kinds[name]) for name in kinds],
        "strata": _design_record(covariates.strata) if covariates.strata else None,
        "offsets": _design_record(covariates.offsets) if covariates.offsets else None,
        "groups": [[part and _design_record(part) for part in term] for term in covariates.groups],
        "varying": covariates.varying,
        "predictors": covariates.predictors,
        "ranges": covariates.ranges,
    } | ({"background": covariates.background.table} if covariates.background else {})


def covariates_from(saved: _Record) -> Covariates:
    """Refuses a formula that would run code."""
    kinds = saved.get("kinds")
    strata, offsets, groups = saved["strata"], saved["offsets"], saved["groups"]
    return Covariates(
        [_design_from(Grouping if "cells" in design else Design, design) for design in saved["designs"]],
        saved["profiles"],
        saved["discrete"],
        None if kinds is None else {kind["column"]: _kind_from(kind) for kind in kinds},
        _design_from(Strata, strata) if strata else None,
        _design_from(Offset, offsets) if offsets else None,
        [
            RandomTerm(_design_from(FrailtyGroups, by), slopes and _design_from(Slopes, slopes))
            for by, slopes in groups or ()
        ],
        saved["varying"],
        saved["predictors"],
        saved["ranges"],
        Background(table=saved["background"]) if "background" in saved else None,
    )


def _fields(value: object, names: tuple[str, ...]) -> _Record:
    return {name: getattr(value, name) for name in names}


def _kind_record(kind: Kind) -> _Record:
    return _fields(kind, (*_KIND, "codes") if kind.codes else _KIND)


def _kind_from(record: _Record) -> Kind:
    return Kind(**{name: record[name] for name in (*_KIND, "codes") if name in record})


def _design_record(design: Design) -> _Record:
    _require_loadable(design)
    cells = {"cells": design.cells} if isinstance(design, Grouping) else {}
    shrunk = {name: value for name, value in _fields(design, _SHRUNK).items() if value}
    return _fields(design, (*_DESIGN, "as_python")) | {"state": _pack(design.state)} | cells | shrunk


def _design_from(kind: type[D], record: _Record) -> D:
    fields = {name: record[name] for name in _DESIGN} | {"state": _unpack(record["state"])}
    fields |= {name: record[name] for name in _SHRUNK if name in record}
    if issubclass(kind, Grouping):
        fields["cells"] = record["cells"]
    design = kind(**fields, as_python=record.get("as_python", True))
    _require_loadable(design)
    return design


def _pack(state: Any) -> Any:
    """Some transforms keep their state under numbers, which are stored as pairs."""
    if not isinstance(state, dict):
        return state
    packed = {key: _pack(value) for key, value in state.items()}
    return packed if all(isinstance(key, str) for key in state) else {"pairs": list(packed.items())}


def _unpack(state: Any) -> Any:
    if not isinstance(state, dict):
        return state
    return {key: _unpack(value) for key, value in state.get("pairs", state.items())}


def _require_loadable(design: Design) -> None:
    if part := design.unloadable_part() or next(iter(design.functions), None):
        raise DataError(
            f"A saved formula cannot use {part}, because loading must run no code. Make it a column and fit again."
        )
