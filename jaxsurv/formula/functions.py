"""The functions that a formula can call, and the state of those that learn from the data."""

import builtins
import importlib
import inspect
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.errors import DataError, name_rows, suggest
from jaxsurv.formula.smooths import State, s
from jaxsurv.tables.columns import (
    as_level,
    in_days,
    in_order,
    listed,
    meant_level,
    typed,
)
from jaxsurv.tables.frames import numbers, undefined_in

_Transform = Callable[..., Any]  # it gives a column, a matrix or a dict of columns
_Column: TypeAlias = pd.Series | np.ndarray

_COLDEST = 200  # in kelvin, of any usual life test
_OUR_SPELLING = {
    **dict.fromkeys(["pspline", "rcs", "nsk"], "Write s(x) for a smooth effect, or ns(x, df=4) for a fixed one."),
    **dict.fromkeys(["te", "ti", "t2"], "Write s(x, z) for a smooth surface."),
    "ridge": "ridge() is a term of the main formula of cox, spline_hazard, parametric_aft or mixture_aft.",
    **dict.fromkeys(["mean", "sd", "median"], "Write center(x) or scale(x), or compute a column first."),
    **dict.fromkeys(["ordered", "strat"], "Write C(x) for categories, or strata(x) for strata."),
    "cut": "Write pd.cut(x, [0, 60, 70, np.inf]).",
    "interaction": "Write a:b.",
    "tt": "Write tv(x) in spline_hazard for an effect that changes, or give start-stop rows for a covariate that does.",
    "lag": "A term cannot depend on other rows: compute it as a column first.",
}


@stateful_transform
def ns(x: _Column, df: int | None = None, knots: ArrayLike | None = None, _state: Any = None) -> FactorValues:
    """A natural cubic spline with the knots of R's `ns`. A coefficient is the rise from the first knot."""
    if not _state:
        _state["knots"] = _natural_knots(np.asarray(x), np.ones(len(x)), df, knots)
    low, *inner, high = _state["knots"]
    if inner:
        _, *basis = TRANSFORMS["cr"](x, knots=inner, lower_bound=low, upper_bound=high).values()
    else:
        basis = [(np.asarray(x) - low) / (high - low)]
    return FactorValues(dict(enumerate(basis, 1)), kind="numerical", spans_intercept=False)


def apply_transform(
    function: _Transform,
    given: tuple[list[Any], dict[str, Any]],
    state: State,
    weights: np.ndarray | None,
    labels: pd.Index,
    name: str,
) -> object:
    """Call a transform. With an empty state it learns, as if each row were repeated by its weight."""
    (x, *rest), named = given
    if function is s:
        return s(x, *rest, **named, _weights=weights, _state=state)
    if function not in _LEARNERS:
        return function(x, *rest, **named, _state=state)
    if isinstance(x, dict):
        parts = {key: ([part, *rest], named) for key, part in x.items()}
        return {
            key: apply_transform(function, parts[key], state.setdefault(key, {}), weights, labels, name)
            for key in parts
        }
    bound = inspect.signature(function).bind(x, *rest, **named)
    bound.apply_defaults()
    options = bound.arguments
    x = np.asarray(x, float)
    width = max(options.get("df") or 0, options.get("degree", 0) + np.size(options.get("knots", [])) - 1)
    caps.require_columns(int(width), len(x), name)
    bad = ~np.isfinite(x).reshape(len(x), -1).all(axis=1)
    if bad.any():
        raise undefined_in(name, labels[bad])
    if not state and weights is not None:
        # Weights that add up to less than the distinct values are shares, not counts.
        state |= _LEARNERS[function](function, x, weights * max(1, len(np.unique(x)) / weights.sum()), options)
    if options.get("extrapolation") == "raise" and "lower_bound" in state:
        low, high = state["lower_bound"], state["upper_bound"]
        outside = (x < low) | (x > high)
        if outside.any():
            raise DataError(
                f"{name} covers {low:g} to {high:g}, and has values beyond that in {name_rows(labels[outside])}. "
                "Fit with wider lower_bound and upper_bound, or with ns(), which goes on in a straight line."
            )
    return function(x, *rest, **named, _state=state)


def _quantiles(x: np.ndarray, weights: np.ndarray, count: int) -> list[float]:
    """`count` evenly spaced inner quantiles, which for whole weights are NumPy's of the repeated values."""
    order = np.argsort(x)
    x = x[order]
    ends = np.cumsum(weights[order])
    starts = (ends[-1] - 1) * np.linspace(0, 1, count + 2)[1:-1]
    cuts = []
    for start in starts:  # the mean of the values over one unit of weight
        first, last = np.searchsorted(ends, [start, start + 1])
        shares = np.diff(np.clip(ends[first : last + 1] - start, 0, 1), prepend=0)
        cuts.append(float(x[first] + shares @ (x[first : last + 1] - x[first])))
    return cuts


def _natural_knots(x: np.ndarray, weights: np.ndarray, df: int | None, knots: ArrayLike | None) -> list[float]:
    inner = _quantiles(x, weights, (df or 1) - 1) if knots is None else np.atleast_1d(knots)
    return np.unique(np.r_[x.min(), inner, x.max()]).tolist()


def _learn_ns(function: _Transform, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    return {"knots": _natural_knots(x, weights, options["df"], options["knots"])}


def _learn_scale(function: _Transform, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    state = {}
    centre = options.get("center", True)
    if centre is True:
        state["center"] = centre = np.average(x, axis=0, weights=weights)
    if options.get("scale", options.get("rescale")) is True:
        state["scale"] = np.sqrt(weights @ (x - centre) ** 2 / (weights.sum() - options["ddof"]))
    return state


def _learn_poly(function: _Transform, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    """The recurrence of the polynomials that are orthogonal under the weights."""
    alpha: State = {}
    norms: State = {}
    before = np.zeros(len(x))
    current = np.ones(len(x))
    for k in range(options["degree"] + 1):
        norms[k] = weights @ current**2
        alpha[k] = weights @ (x * current**2) / norms[k]
        before, current = current, (x - alpha[k]) * current - norms[k] / norms.get(k - 1, 1) * before
    return {"alpha": alpha, "norms2": norms}


def _learn_bs(function: _Transform, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    count = (options["df"] or 0) - options["degree"] - options["include_intercept"]
    if count <= 0:
        return {}
    low = x.min() if options["lower_bound"] is None else options["lower_bound"]
    high = x.max() if options["upper_bound"] is None else options["upper_bound"]
    inside = (x >= low) & (x <= high) | (options["extrapolation"] == "extend")
    knots = np.pad([low, *_quantiles(x[inside], weights[inside], count), high], options["degree"], mode="edge")
    return {"lower_bound": float(low), "upper_bound": float(high), "knots": knots.tolist()}


def _learn_cubic(function: _Transform, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    """Its knots come from the distinct values, so only the centring feels the weights."""
    if not isinstance(options["constraints"], str):
        return {}
    state: State = {}
    same = {name: options[name] for name in ("knots", "lower_bound", "upper_bound", "extrapolation")}
    df = options["df"] + 1 if options["df"] else options["df"]
    free = function(x, df=df, **same, _state=state)
    return state | {"constraints": np.average(list(free.values()), axis=1, weights=weights)[None]}


_LEARNERS: dict[_Transform, Callable[[_Transform, np.ndarray, np.ndarray, State], State]] = {
    **{TRANSFORMS[name]: _learn_scale for name in ("center", "scale", "standardize")},
    **{TRANSFORMS[name]: _learn_cubic for name in ("cr", "cc")},
    TRANSFORMS["poly"]: _learn_poly,
    TRANSFORMS["bs"]: _learn_bs,
    ns: _learn_ns,
}
NUMERIC = frozenset(_LEARNERS)


def arrhenius(celsius: Any = None, *, kelvin: Any = None) -> Any:
    """1 / kT in 1/eV, so that its coefficient in an AFT model is the activation energy."""
    if (celsius is None) == (kelvin is None):
        raise DataError("Write arrhenius(celsius=column) or arrhenius(kelvin=column).")
    absolute = celsius + 273.15 if kelvin is None else kelvin
    if np.any(np.asarray(absolute, float) <= 0):
        unit = "degrees Celsius" if kelvin is None else "kelvin"
        raise DataError(f"arrhenius() takes these for {unit}, and they reach absolute zero.")
    return 1 / (8.617333262e-5 * absolute)


def require_celsius(values: _Column, written: str) -> None:
    """Refuse the bare argument of `arrhenius` if its name or its size suggests another unit."""
    words = set(re.sub(r"(?<=[a-z])(?=[A-Z])|[^a-zA-Z]", " ", written).lower().split())
    if words & {"c", "degc", "celsius", "centigrade"} or re.search(r"-\s*(273|32)\b", written):
        return
    if words & {"f", "degf", "fahrenheit"}:
        problem = "Fahrenheit"
        remedy = f"arrhenius(celsius=({written} - 32) / 1.8)"
    elif words & {"k", "degk", "kelvin", "kelvins"} or (np.min(values) > _COLDEST and np.max(values) > 273):
        problem = "kelvin"
        remedy = f"arrhenius(kelvin={written})"
    else:
        return
    raise DataError(
        f"arrhenius() takes degrees Celsius, but {written}, from {np.min(values):g} to {np.max(values):g}, may be in "
        f"{problem}. Say which it is: write {remedy} or arrhenius(celsius={written})."
    )


@dataclass(frozen=True)
class Categories:
    """Values that are to be read as categories, with the options of `C` and `relevel`."""

    values: _Column | pd.Categorical | None
    contrasts: object = None
    levels: list[Any] | None = None
    spans_intercept: bool = True
    reference: object = None


def C(
    data: _Column, contrasts: object = None, *, levels: Iterable[object] | None = None, spans_intercept: bool = True
) -> Categories:
    return Categories(data, contrasts, None if levels is None else list(map(as_level, levels)), spans_intercept)


def factor(x: _Column, levels: Sequence[object] | None = None, labels: Sequence[object] | None = None) -> Categories:
    if levels is None and labels is None:
        return Categories(x)
    if levels is None:
        raise DataError("factor() needs levels= beside labels=.")
    position, distinct = pd.factorize(pd.Series(x))
    known = {level: code for code, level in enumerate(levels)}
    codes = np.array([*(known.get(meant_level(value, list(levels), "factor()"), -1) for value in distinct), -1])
    return Categories(pd.Categorical.from_codes(codes[position], levels if labels is None else labels))


def relevel(x: _Column, ref: object) -> Categories:
    values = pd.Categorical(x)
    first = meant_level(ref, list(values.categories), "relevel()")
    return Categories(values.reorder_categories(sorted(values.categories, key=lambda v: v != first)), reference=ref)


def strata(*columns: _Column) -> Categories:
    """One category for each combination."""
    if len(columns) == 1:
        return Categories(columns[0])
    position, cells = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    return Categories(pd.Categorical.from_codes(position, [", ".join(str(as_level(v)) for v in c) for c in cells]))


def as_number(x: pd.Series) -> np.ndarray:
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise DataError(f"as.numeric() of the categories {listed(in_order(x.dropna().unique()))} could be their codes.")
    return numbers(in_days(typed(pd.Series(x))), "The argument of as.numeric()")


_BUILT_IN = {name: transform for name, transform in TRANSFORMS.items() if name not in ("lag", "Q")} | {
    "C": C,
    "s": s,
    "strata": strata,
    "sqrt": np.sqrt,
    "exp10": lambda x: 10.0**x,
}
# These yield to a function of the caller's that has the same name.
_FURTHER = {
    **{function.__name__: function for function in (factor, relevel, as_number, ns, arrhenius)},
    "c": lambda *values: list(values),
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "log1p": np.log1p,
    "pd": pd,
    "numpy": np,
    "math": math,
}


@dataclass(frozen=True)
class Module:
    """A module of the caller's, by name, so that a fit can be pickled."""

    name: str


def callers_functions(called: Iterable[str], owners: Iterable[str]) -> dict[str, object]:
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
        if name not in _BUILT_IN and value is not _FURTHER.get(name)
    }


def find_helper(name: str, functions: dict[str, object]) -> object:
    for scope in (functions, _BUILT_IN, _FURTHER, vars(builtins)):
        if name in scope:
            helper = scope[name]
            return importlib.import_module(helper.name) if isinstance(helper, Module) else helper
    if name in _OUR_SPELLING:
        remedy = _OUR_SPELLING[name]
    elif hasattr(np, name):
        remedy = f"Write np.{name}."
    else:
        remedy = suggest(name, _BUILT_IN | _FURTHER)
    raise DataError(f"There is no function {name}() for formulas. {remedy}")
