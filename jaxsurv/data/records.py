"""A sample as plain values, and back: its part of the saved format."""

from typing import Any

from jaxsurv.data.covariates import Covariates
from jaxsurv.data.design import Design
from jaxsurv.data.grouping import Grouping
from jaxsurv.data.sample import Sample
from jaxsurv.errors import DataError

Record = dict[str, Any]

_SAMPLE = "formula lower upper entry x weights counts labels positions row_weights robust notes".split()  # noqa: SIM905
_DESIGN = ("text", "levels", "state", "names", "terms")


def sample_record(sample: Sample) -> Record:
    """Refuses a formula that could not be loaded again."""
    covariates = sample.covariates
    return {name: getattr(sample, name) for name in _SAMPLE} | {
        "covariates": {
            "designs": [_design_record(design) for design in covariates.designs],
            "profiles": covariates.profiles,
            "discrete": covariates.discrete,
        }
    }


def sample_from(record: Record) -> Sample:
    """Reads what `sample_record` gives, and a sample of format 1. Refuses a formula that would run code."""
    saved = record["covariates"]
    covariates = Covariates([_design_from(design) for design in saved["designs"]], saved["profiles"], saved["discrete"])
    return Sample(**{name: record[name] for name in _SAMPLE}, covariates=covariates)


def _design_record(design: Design) -> Record:
    _require_loadable(design)
    cells = {"cells": design.cells} if isinstance(design, Grouping) else {}
    return {name: getattr(design, name) for name in _DESIGN} | cells


def _design_from(record: Record) -> Design:
    fields = {name: record[name] for name in _DESIGN}
    design = Grouping(**fields, cells=record["cells"]) if "cells" in record else Design(**fields)
    _require_loadable(design)
    return design


def _require_loadable(design: Design) -> None:
    if part := design.unloadable_part() or next(iter(design.functions), None):
        raise DataError(
            f"A saved formula cannot use {part}, because loading must run no code. Make it a column and fit again."
        )
