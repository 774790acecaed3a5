"""The basis of a smooth effect: a straight line, and bends whose roughness is the sum of their squared coefficients."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import stateful_transform

from jaxsurv import caps
from jaxsurv.data.categories import find_levels, is_categorical, level_codes, refuse_stray_words
from jaxsurv.data.column_kinds import in_days
from jaxsurv.errors import DataError

FEWEST_VALUES, MOST_CURVES = 4, 20


@stateful_transform
def s(x: Any, *, by: Any = None, k: int = 10, _state: Any = None) -> Any:
    """A natural cubic spline with `k` knots at quantiles of the distinct values, for each category of `by`."""
    name, x = str(getattr(x, "name", None) or "Its argument"), in_days(pd.Series(x))
    if is_categorical(x) or x.dtype.kind == "M":
        refuse_stray_words(x, name)
        raise DataError(f"s() takes numbers, and {name} holds none. Categories enter as a term, or as frailty().")
    x, by = x.to_numpy(float), None if by is None else pd.Series(getattr(by, "values", by))
    if not _state:
        _state.update(_learn(np.unique(x[np.isfinite(x)]), caps.require_count("k in s()", k, FEWEST_VALUES, 100), name))
        if by is not None and by.nunique() > MOST_CURVES:
            raise DataError(
                f"by= in s() takes up to {MOST_CURVES} categories, not {by.nunique():,}. Cut it into classes."
            )
        _state["levels"] = [] if by is None else find_levels(by.dropna(), "by= in s()", MOST_CURVES)
    basis = np.column_stack([x - _state["centre"], _natural_spline(_state["knots"], _state["bends"], x)])
    if by is not None:
        codes = level_codes(by, _state["levels"], "by= in s()")
        basis = np.hstack([basis * (codes == code)[:, None] for code in range(len(_state["levels"]))])
    return FactorValues(dict(enumerate(basis.T, 1)), kind="numerical", spans_intercept=False)


def _learn(values: np.ndarray, count: int, name: str) -> dict[str, Any]:
    """The knots, and each bend's height there. Under standard normal coefficients the bends have a mean square of 1."""
    if len(values) < FEWEST_VALUES:
        raise DataError(
            f"{name} has only {len(values)} distinct values, and a smooth needs {FEWEST_VALUES} or more. "
            "Enter it as a plain term, or as categories with C()."
        )
    knots = np.quantile(values, np.linspace(0, 1, min(count, len(values))))
    gaps = np.diff(knots) / np.ptp(knots)
    # The second derivative is a broken line, so its squared integral is a tridiagonal form in its values at the knots.
    form = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    turns = np.linalg.cholesky(form)  # the changes of slope at the inner knots, for each bend
    bends = np.pad(
        np.cumsum(np.pad(np.cumsum(turns, axis=0), ((1, 0), (0, 0))) * gaps[:, None], axis=0), ((1, 0), (0, 0))
    )
    some = np.quantile(values, np.linspace(0, 1, 200))
    heights, line = _natural_spline(knots, bends, some), np.vander((some - some.mean()) / some.std(), 2)
    straight = np.linalg.lstsq(line, heights)[0]
    size = np.sqrt(((heights - line @ straight) ** 2).sum(axis=1).mean())
    bends = (bends - np.vander((knots - some.mean()) / some.std(), 2) @ straight) / size
    return {"knots": knots, "bends": bends, "centre": float(some.mean())}


def _natural_spline(knots: np.ndarray, heights: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    curve, inside = CubicSpline(knots, heights, bc_type="natural"), np.clip(x, knots[0], knots[-1])
    return curve(inside) + curve(inside, 1) * (x - inside)[:, None]
