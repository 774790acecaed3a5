"""Competing risks at the command line."""

from argparse import Namespace
from typing import Any

import pandas as pd

import jaxsurv as js
from jaxsurv.cli.arguments import MODELS
from jaxsurv.errors import DataError
from jaxsurv.parts import parts_of


def fit_causes(options: Namespace, table: pd.DataFrame, model: str, settings: dict[str, Any]) -> Any:
    """Fit competing risks. The model "kaplan_meier" asks for the Aalen-Johansen estimate."""
    estimator = None if model == "kaplan_meier" else MODELS[model]
    return js.competing_risks(
        options.formula, table, censored=options.censored, model=estimator, weights=options.weights, **settings
    )


def has_causes(result: Any) -> bool:
    return bool(parts_of(result).study.causes)


def chosen(result: Any, cause: str | None) -> Any:
    """The cause that --cause names, or else the whole result."""
    if cause is None or cause == parts_of(result).family.cause:
        return result
    if not has_causes(result) or parts_of(result).family.cause is not None:
        raise DataError("--cause picks one of the causes of a fit that was made with --censored.")
    return result.cause(cause)


def by_cause(result: Any, what: str) -> dict[str, Any]:
    """The results to ask for `what`, by the prefix of their columns: each cause for an incidence, or else the whole."""
    parts = parts_of(result)
    if what != "incidence" or not has_causes(result) or parts.family.cause is not None:
        return {"": result}
    return {f"{name}_": result.cause(name) for name in parts.study.causes}
