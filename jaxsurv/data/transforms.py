"""Transforms that learn from the data, such as `center` and `bs`: their limits, and what weights mean to them."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from jaxsurv import caps
from jaxsurv.data.frames import undefined_in
from jaxsurv.errors import DataError, name_rows

State = dict[Any, Any]
_COLDEST = 200  # in kelvin, of any usual life test


@stateful_transform
def ns(x: Any, df: int | None = None, knots: Any = None, _state: Any = None) -> Any:
    """A natural cubic spline with the knots of R's `ns`. A coefficient is the rise from the first knot."""
    if not _state:
        _state["knots"] = _natural_knots(np.asarray(x), np.ones(len(x)), df, knots)
    low, *inner, high = _state["knots"]
    if inner:
        _, *basis = TRANSFORMS["cr"](x, knots=inner, lower_bound=low, upper_bound=high).values()
    else:
        basis = [(np.asarray(x) - low) / (high - low)]
    return FactorValues(dict(enumerate(basis, 1)), kind="numerical", spans_intercept=False)


def apply(
    function: Any, given: tuple[list[Any], dict[str, Any]], state: State, weights: Any, labels: pd.Index, name: str
) -> Any:
    """Call a transform. With an empty state it learns, as if each row were repeated by its weight."""
    (x, *rest), named = given
    if function not in _LEARNERS:
        return function(x, *rest, **named, _state=state)
    if isinstance(x, dict):
        parts = {key: ([part, *rest], named) for key, part in x.items()}
        return {key: apply(function, parts[key], state.setdefault(key, {}), weights, labels, name) for key in parts}
    bound = inspect.signature(function).bind(x, *rest, **named)
    bound.apply_defaults()
    options, x = bound.arguments, np.asarray(x, float)
    width = max(options.get("df") or 0, options.get("degree", 0) + np.size(options.get("knots", [])) - 1)
    caps.require_columns(int(width), len(x), name)
    if (bad := ~np.isfinite(x).reshape(len(x), -1).all(axis=1)).any():
        raise undefined_in(name, labels[bad])
    if not state and weights is not None:
        # Weights that add up to less than the distinct values are shares, not counts.
        state |= _LEARNERS[function](function, x, weights * max(1, len(np.unique(x)) / weights.sum()), options)
    if options.get("extrapolation") == "raise" and "lower_bound" in state:
        low, high = state["lower_bound"], state["upper_bound"]
        if (outside := (x < low) | (x > high)).any():
            raise DataError(
                f"{name} covers {low:g} to {high:g}, and has values beyond that in {name_rows(labels[outside])}. "
                "Fit with wider lower_bound and upper_bound, or with ns(), which goes on in a straight line."
            )
    return function(x, *rest, **named, _state=state)


def quantiles(x: np.ndarray, weights: np.ndarray, count: int) -> list[float]:
    """`count` evenly spaced inner quantiles, which for whole weights are NumPy's of the repeated values."""
    order = np.argsort(x)
    x, ends = x[order], np.cumsum(weights[order])
    starts = (ends[-1] - 1) * np.linspace(0, 1, count + 2)[1:-1]
    cuts = []
    for start in starts:  # the mean of the values over one unit of weight
        first, last = np.searchsorted(ends, [start, start + 1])
        shares = np.diff(np.clip(ends[first : last + 1] - start, 0, 1), prepend=0)
        cuts.append(float(x[first] + shares @ (x[first : last + 1] - x[first])))
    return cuts


def _natural_knots(x: np.ndarray, weights: np.ndarray, df: int | None, knots: Any) -> list[float]:
    inner = quantiles(x, weights, (df or 1) - 1) if knots is None else np.atleast_1d(knots)
    return np.unique(np.r_[x.min(), inner, x.max()]).tolist()


def _learn_ns(function: Any, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    return {"knots": _natural_knots(x, weights, options["df"], options["knots"])}


def _learn_scale(function: Any, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    state, centre = {}, options.get("center", True)
    if centre is True:
        state["center"] = centre = np.average(x, axis=0, weights=weights)
    if options.get("scale", options.get("rescale")) is True:
        state["scale"] = np.sqrt(weights @ (x - centre) ** 2 / (weights.sum() - options["ddof"]))
    return state


def _learn_poly(function: Any, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    """The recurrence of the polynomials that are orthogonal under the weights."""
    alpha: State = {}
    norms: State = {}
    before, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(options["degree"] + 1):
        norms[k] = weights @ current**2
        alpha[k] = weights @ (x * current**2) / norms[k]
        before, current = current, (x - alpha[k]) * current - norms[k] / norms.get(k - 1, 1) * before
    return {"alpha": alpha, "norms2": norms}


def _learn_bs(function: Any, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    count = (options["df"] or 0) - options["degree"] - options["include_intercept"]
    if count <= 0:
        return {}
    low = x.min() if options["lower_bound"] is None else options["lower_bound"]
    high = x.max() if options["upper_bound"] is None else options["upper_bound"]
    inside = (x >= low) & (x <= high) | (options["extrapolation"] == "extend")
    knots = np.pad([low, *quantiles(x[inside], weights[inside], count), high], options["degree"], mode="edge")
    return {"lower_bound": float(low), "upper_bound": float(high), "knots": knots.tolist()}


def _learn_cubic(function: Any, x: np.ndarray, weights: np.ndarray, options: State) -> State:
    """Its knots come from the distinct values, so only the centring feels the weights."""
    if not isinstance(options["constraints"], str):
        return {}
    state: State = {}
    same = {name: options[name] for name in ("knots", "lower_bound", "upper_bound", "extrapolation")}
    free = function(x, df=options["df"] and options["df"] + 1, **same, _state=state)
    return state | {"constraints": np.average(list(free.values()), axis=1, weights=weights)[None]}


_LEARNERS: dict[Any, Callable[[Any, np.ndarray, np.ndarray, State], State]] = {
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


def require_celsius(values: Any, written: str) -> None:
    """Refuse the bare argument of `arrhenius` if its name or its size suggests another unit."""
    words = set(re.sub(r"(?<=[a-z])(?=[A-Z])|[^a-zA-Z]", " ", written).lower().split())
    if words & {"c", "degc", "celsius", "centigrade"} or re.search(r"-\s*(273|32)\b", written):
        return
    if words & {"f", "degf", "fahrenheit"}:
        problem, remedy = "Fahrenheit", f"arrhenius(celsius=({written} - 32) / 1.8)"
    elif words & {"k", "degk", "kelvin", "kelvins"} or (np.min(values) > _COLDEST and np.max(values) > 273):
        problem, remedy = "kelvin", f"arrhenius(kelvin={written})"
    else:
        return
    raise DataError(
        f"arrhenius() takes degrees Celsius, but {written}, from {np.min(values):g} to {np.max(values):g}, may be in "
        f"{problem}. Say which it is: write {remedy} or arrhenius(celsius={written})."
    )
