"""The functions that a formula can call: formulaic's, some of R's, and the caller's own."""

import builtins
import importlib
import inspect
import math
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxsurv.data.categories import as_level, in_order, listed, meant_level
from jaxsurv.data.column_kinds import in_days, typed
from jaxsurv.data.frames import numbers
from jaxsurv.data.smooths import s
from jaxsurv.data.transforms import arrhenius, ns
from jaxsurv.errors import DataError, suggest


@dataclass(frozen=True)
class Categories:
    """Values that are to be read as categories, with the options of `C` and `relevel`."""

    values: Any
    contrasts: Any = None
    levels: list[Any] | None = None
    spans_intercept: bool = True
    reference: Any = None


def C(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Categories:
    return Categories(data, contrasts, None if levels is None else list(map(as_level, levels)), spans_intercept)


def factor(x: Any, levels: Any = None, labels: Any = None) -> Categories:
    if levels is None and labels is None:
        return Categories(x)
    if levels is None:
        raise DataError("factor() needs levels= beside labels=.")
    position, distinct = pd.factorize(pd.Series(x))
    known = {level: code for code, level in enumerate(levels)}
    codes = np.array([*(known.get(meant_level(value, list(levels), "factor()"), -1) for value in distinct), -1])
    return Categories(pd.Categorical.from_codes(codes[position], levels if labels is None else labels))


def relevel(x: Any, ref: Any) -> Categories:
    values = pd.Categorical(x)
    first = meant_level(ref, list(values.categories), "relevel()")
    return Categories(values.reorder_categories(sorted(values.categories, key=lambda v: v != first)), reference=ref)


def strata(*columns: Any) -> Categories:
    """One category for each combination."""
    if len(columns) == 1:
        return Categories(columns[0])
    position, cells = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    return Categories(pd.Categorical.from_codes(position, [", ".join(str(as_level(v)) for v in c) for c in cells]))


def as_number(x: Any) -> np.ndarray:
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise DataError(f"as.numeric() of the categories {listed(in_order(x.dropna().unique()))} could be their codes.")
    return numbers(in_days(typed(pd.Series(x))), "The argument of as.numeric()")


BUILT_IN = {name: transform for name, transform in TRANSFORMS.items() if name not in ("lag", "Q")} | {
    "C": C,
    "s": s,
    "strata": strata,
    "sqrt": np.sqrt,
    "exp10": lambda x: 10.0**x,
}
# These yield to a function of the caller's that has the same name.
_FURTHER = {
    **{function.__name__: function for function in (factor, relevel, as_number, ns, arrhenius)},
    **{"c": lambda *values: list(values), "ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum},
    **{"log1p": np.log1p, "pd": pd, "numpy": np, "math": math},
}
_OUR_SPELLING = {
    **dict.fromkeys(["pspline", "rcs", "nsk", "te"], "Write s(x) for a smooth effect, or ns(x, df=4) for a fixed one."),
    "ridge": "Pass shrink=True.",
    **dict.fromkeys(["mean", "sd", "median"], "Write center(x) or scale(x), or compute a column first."),
    **dict.fromkeys(["ordered", "strat"], "Write C(x) for categories, or strata(x) for strata."),
    "cut": "Write pd.cut(x, [0, 60, 70, np.inf]).",
    "interaction": "Write a:b.",
    "tt": "Write tv(x) in spline_hazard for an effect that changes, or give start-stop rows for a covariate that does.",
    "lag": "A term cannot depend on other rows: compute it as a column first.",
}


@dataclass(frozen=True)
class Module:
    """A module of the caller's, by name, so that a fit can be pickled."""

    name: str


def callers_functions(called: Iterable[str], owners: Iterable[str]) -> dict[str, Any]:
    """Find functions and modules that are not built in among the caller's own. Values always come from the data."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxsurv", "contextlib"):
        frame = frame.f_back
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    functions = {name: scope[name] for name in called if callable(scope.get(name))}
    functions |= {name: scope[name] for name in owners if isinstance(scope.get(name), ModuleType)}
    return {
        name: Module(value.__name__) if isinstance(value, ModuleType) else value
        for name, value in functions.items()
        if name not in BUILT_IN and value is not _FURTHER.get(name)
    }


def find_helper(name: str, functions: dict[str, Any]) -> Any:
    for scope in (functions, BUILT_IN, _FURTHER, vars(builtins)):
        if name in scope:
            return importlib.import_module(helper.name) if isinstance(helper := scope[name], Module) else helper
    remedy = _OUR_SPELLING.get(name) or (
        f"Write np.{name}." if hasattr(np, name) else suggest(name, BUILT_IN | _FURTHER)
    )
    raise DataError(f"There is no function {name}() for formulas. {remedy}")
