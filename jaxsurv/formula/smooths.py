"""The basis of `s()`: natural cubic splines along an axis that follows the column's quantiles, and their products.

On a column's own scale, one far value or a long tail would take up nearly all of the range, and leave the bulk of the
data no room to bend. The axis is the column itself unless that is so. The coefficients of the bends have a standard
normal prior, times one standard deviation that the fit chooses.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import stateful_transform
from scipy.special import ndtri

from jaxsurv import caps
from jaxsurv.errors import DataError
from jaxsurv.tables.columns import find_levels, in_days, is_categorical, level_codes, refuse_stray_words

State = dict[Any, Any]  # what a transform has learnt, in formulaic's own form

KNOTS = 12
_FEWEST_VALUES = 4  # distinct ones
_MOST_CURVES = 20  # of one smooth
_HEAP = 0.1  # the largest share of the quantiles that one value takes
_POINTS = (np.arange(200) + 0.5) / 200  # the quantiles that stand for the column
_DECILES = np.linspace(0, 1, 11)
_WIDEST_GAP = 5  # between two values on the axis, in usual distances between deciles
_EVEN = 0.92  # the least correlation of a column with its ranks: a normal one has 0.98, and an exponential one 0.87
_DECAY = 0.75  # the bends' variances are a cubic smoothing spline's to this power, which leaves room for a kink


class Axis(NamedTuple):
    """A rising function of a column: straight near `middle`, logarithmic far from it, and with wide gaps closed up.

    Attributes:
        middle: Where its slope is 1.
        reach: How far from there it turns logarithmic; 0 if it never does.
        edges: The values at the ends of the data, and of each gap that is closed up.
        places: Where those stand on the axis.
    """

    middle: float
    reach: float
    edges: np.ndarray
    places: np.ndarray

    @classmethod
    def learn(cls, values: np.ndarray, masses: np.ndarray) -> Self | None:
        """From the distinct values and their shares. None stands for the column itself."""
        middle, reach = _compression(values, masses)
        bent = _compressed(values, middle, reach)
        gaps = np.diff(bent)
        widest = _WIDEST_GAP * np.median(np.diff(_quantiles(bent, masses, _DECILES)))
        wide = np.flatnonzero(gaps > widest * (1 + 1e-9))
        if not (reach or len(wide)):
            return None
        places = np.r_[0, np.cumsum(np.minimum(gaps, widest))]
        median = np.searchsorted(np.cumsum(masses), 0.5)
        kept = np.unique(np.r_[0, wide, wide + 1, len(gaps)])
        return cls(middle, reach, values[kept], places[kept] - places[median] + bent[median])

    def of(self, x: np.ndarray) -> np.ndarray:
        edges, bent = (_compressed(each, self.middle, self.reach) for each in (self.edges, x))
        return _broken_line(bent, edges, self.places)

    def values_at(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `of`."""
        bent = _broken_line(places, self.places, _compressed(self.edges, self.middle, self.reach))
        return self.middle + self.reach * np.sinh((bent - self.middle) / self.reach) if self.reach else bent


def _compressed(x: np.ndarray, middle: float, reach: float) -> np.ndarray:
    return middle + reach * np.arcsinh((x - middle) / reach) if reach else x


def _broken_line(x: np.ndarray, corners: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """It goes on straight at both ends."""
    slopes = np.diff(heights) / np.diff(corners)
    beyond = x - np.clip(x, corners[0], corners[-1])
    return np.interp(x, corners, heights) + beyond * np.where(beyond < 0, slopes[0], slopes[-1])


def _compression(values: np.ndarray, masses: np.ndarray) -> tuple[float, float]:
    """The `middle` and `reach` of an axis: none for a column that is even enough, or else those nearest to normal."""
    picked, counts = np.unique(np.searchsorted(np.cumsum(masses), _POINTS - 1e-9), return_counts=True)
    points, shares = values[picked], counts / len(_POINTS)
    ranks = np.cumsum(shares) - shares / 2
    order = np.arange(len(points), dtype=float)
    to_deciles = np.maximum(1 - np.abs(order[:, None] - _quantiles(order, shares, _DECILES)), 0)

    def correlation(bent: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """That of each row of points with the scores, once its gaps are closed up."""
        widest = _WIDEST_GAP * np.median(np.diff(bent @ to_deciles), axis=-1, keepdims=True)
        places = np.cumsum(np.minimum(np.diff(bent, prepend=bent[..., :1]), widest), axis=-1)
        places, scores = places - (places @ shares)[..., None], scores - scores @ shares
        return places @ (shares * scores) / np.sqrt((places**2 @ shares) * (scores**2 @ shares))

    if correlation(points, ranks) >= _EVEN:
        return 0.0, 0.0
    middles = _quantiles(values, masses, _DECILES)
    steps = np.diff(middles)
    reaches = np.geomspace(10 * np.median(steps), steps.min() / 3, 25)
    table = correlation(np.arcsinh((points - middles[:, None]) / reaches[:, None, None]), ndtri(ranks))
    reach, middle = np.unravel_index(np.argmax(table > table.max() - 1e-9), table.shape)
    return float(middles[middle]), float(reaches[reach])


def _masses(x: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values and their shares. A heap, such as the zeros of a dose, counts for a limited share only."""
    values, masses = np.unique(x, return_counts=True)
    if weights is not None:
        masses = np.bincount(np.searchsorted(values, x), weights)
    values, masses = values[masses > 0], masses[masses > 0]
    if len(values) * _HEAP <= 1:
        return values, np.ones(len(values)) / len(values)
    largest = np.sort(masses)[::-1][: round(1 / _HEAP)]
    others = masses.sum() - np.cumsum(largest) + largest
    masses = np.minimum(masses, (others / (1 / _HEAP - np.arange(len(largest)))).min())
    return values, masses / masses.sum()


def _quantiles(values: np.ndarray, masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """They rise strictly, from the least value to the greatest."""
    middles = np.cumsum(masses) - masses / 2
    return np.interp(middles[0] + shares * (middles[-1] - middles[0]), middles, values)


def axis_of(margin: State) -> Axis | None:
    """That of one column of a smooth, if it is not the column itself."""
    return Axis(**margin["axis"]) if "axis" in margin else None


def _learn_margin(x: np.ndarray, weights: np.ndarray | None, count: int, name: str) -> State:
    """The knots, and each bend's height there."""
    is_finite = np.isfinite(x)
    values, masses = _masses(x[is_finite], None if weights is None else weights[is_finite])
    if len(values) < _FEWEST_VALUES:
        raise DataError(
            f"{name} has only {len(values)} distinct values, and a smooth needs {_FEWEST_VALUES} or more. "
            "Enter it as a plain term, or as categories with C()."
        )
    axis = Axis.learn(values, masses)
    places = axis.of(values) if axis else values
    knots = _quantiles(places, masses, np.linspace(0, 1, min(count, len(values))))
    some = _quantiles(places, masses, np.linspace(0, 1, len(_POINTS)))
    bends = usual_bends(knots, some)
    margin = {"knots": knots, "bends": bends, "centre": float(some.mean()), "sd": float(some.std())}
    if axis:
        margin |= {"knots": np.r_[values[0], axis.values_at(knots[1:-1]), values[-1]], "axis": axis._asdict()}
    return margin


def usual_bends(knots: np.ndarray, some: np.ndarray) -> np.ndarray:
    """Their heights at the knots. Under standard normal coefficients they have a mean square of 1 at `some` places."""
    gaps = np.diff(knots) / np.ptp(knots)
    # The second derivative is a broken line, so its squared integral is a tridiagonal form in its values at the knots.
    form = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    turns = np.linalg.cholesky(form)  # the changes of slope at the inner knots, for each bend
    bends = np.pad(
        np.cumsum(np.pad(np.cumsum(turns, axis=0), ((1, 0), (0, 0))) * gaps[:, None], axis=0), ((1, 0), (0, 0))
    )
    bends = _principal(knots, bends, some, _DECAY)
    return bends * np.sign(bends[0])


def _principal(knots: np.ndarray, bends: np.ndarray, some: np.ndarray, power: float) -> np.ndarray:
    """The curves without their straight parts, as orthogonal ones from the largest on, with sizes to this power."""
    heights = natural_spline(knots, bends, some)
    line = np.vander((some - some.mean()) / some.std(), 2)
    straight = np.linalg.lstsq(line, heights)[0]
    bends = bends - np.vander((knots - some.mean()) / some.std(), 2) @ straight
    _, sizes, turned = np.linalg.svd((heights - line @ straight) / np.sqrt(len(some)), full_matrices=False)
    wanted = sizes**power / np.linalg.norm(sizes**power)
    return bends @ turned.T * wanted / sizes.clip(1e-300)


def knots_on_axis(margin: State) -> np.ndarray:
    knots, axis = np.asarray(margin["knots"]), axis_of(margin)
    return axis.of(knots) if axis else knots


def subdivided(knots: np.ndarray, parts: int) -> np.ndarray:
    """With each gap in so many equal parts."""
    return np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, np.arange(len(knots)), knots)


def with_prior(margin: State, knots: np.ndarray, heights: np.ndarray, count: int) -> State:
    """On other knots along the axis, with the `count` bends that carry most of the curves with these heights there."""
    ends, axis = np.asarray(margin["knots"]), axis_of(margin)
    values = np.r_[ends[0], axis.values_at(knots[1:-1]), ends[-1]] if axis else knots
    bends = _principal(knots, heights, subdivided(knots, 3), 1.0)[:, :count]
    largest = bends[np.abs(bends).argmax(axis=0), np.arange(count)]
    return margin | {"knots": values, "bends": bends * np.sign(largest)}


def natural_spline(knots: np.ndarray, heights: np.ndarray, x: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(knots, heights, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    values, beyond = curve(inside), np.flatnonzero(x != inside)
    values[beyond] += curve(inside[beyond], 1) * (x - inside)[beyond, None]
    return values


def margin_basis(margin: State, x: np.ndarray) -> np.ndarray:
    """The straight part, and then the bends from the broadest to the finest."""
    knots = np.asarray(margin["knots"])
    if axis := axis_of(margin):
        knots, x = axis.of(knots), axis.of(x)
    return np.column_stack([x - margin["centre"], natural_spline(knots, margin["bends"], x)])


def margins_of(state: State) -> list[State]:
    """What a smooth has learnt of each of its columns."""
    return [state, state["second"]] if "second" in state else [state]


def _crossed(margin: State) -> int:
    """How many of a margin's functions are multiplied by the other's."""
    return max((len(margin["knots"]) - 1) // 2, 2)


def _basis(state: State, columns: list[np.ndarray]) -> np.ndarray:
    """Each margin's own, and then the products of their broadest functions."""
    margins = margins_of(state)
    bases = list(map(margin_basis, margins, columns))
    if len(bases) == 1:
        return bases[0]
    first, second = (
        np.column_stack([basis[:, 0] / margin["sd"], basis[:, 1 : _crossed(margin)]])
        for basis, margin in zip(bases, margins, strict=True)
    )
    return np.hstack([*bases, (first[:, :, None] * second[:, None]).reshape(len(first), -1)])


def split_columns(state: State, columns: list[int]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Those without a penalty, with a row for each curve or surface; and those of each penalty.

    A surface is straight in each of its two arguments and in their product. Its penalties are on the bends in each
    argument, on those times the other's straight part, and on the products of the bends.
    """
    curves = np.reshape(columns, (len(state["levels"]) or 1, -1))
    margins = margins_of(state)
    parts = np.split(np.arange(curves.shape[1]), np.cumsum([len(margin["bends"][0]) + 1 for margin in margins]))
    bends = [part[1:] for part in parts[:-1]]
    if len(margins) == 2:
        products = parts[-1].reshape(_crossed(margins[0]), -1)
        bends += [products[1:, 0], products[0, 1:], products[1:, 1:].ravel()]
    return curves[:, [part[0] for part in parts if len(part)]], [curve[at] for curve in curves for at in bends]


def arguments_of(state: State, straight: np.ndarray) -> list[np.ndarray]:
    """The values of each, read back from the straight columns. These have the axes (rows, curves, parts)."""
    found = []
    for margin, parts in zip(margins_of(state), straight.sum(axis=1).T, strict=False):
        axis = axis_of(margin)
        found.append(axis.values_at(parts + margin["centre"]) if axis else parts + margin["centre"])
    return found


def _numbers(x: pd.Series | np.ndarray) -> tuple[np.ndarray, str]:
    if np.ndim(x) == 0:
        raise DataError(f"s() takes columns, not {x!r}. For a number of knots, write s(column, k=8).")
    name = str(getattr(x, "name", None) or "Its argument")
    column = in_days(pd.Series(x))
    if is_categorical(column) or column.dtype.kind == "M":
        refuse_stray_words(column, name)
        raise DataError(
            f"s() takes numbers, and {name} holds none. Categories enter as a term or as frailty(), and "
            "s(x, by=group) gives each its own curve."
        )
    return column.to_numpy(float), name


@stateful_transform
def s(
    x: pd.Series | np.ndarray,
    z: pd.Series | np.ndarray | None = None,
    *,
    by: Any = None,
    k: int = KNOTS,
    _weights: np.ndarray | None = None,
    _state: Any = None,
) -> FactorValues:
    """A curve in `x` with `k` knots at quantiles, or a surface in `x` and `z`, for each category of `by`."""
    columns = [_numbers(each) for each in (x, z) if each is not None]
    groups = None if by is None else pd.Series(getattr(by, "values", by))
    if not _state:
        count = caps.require_count("k in s()", k, _FEWEST_VALUES, 100)
        first, *others = (_learn_margin(values, _weights, count, name) for values, name in columns)
        if groups is not None and groups.nunique() > _MOST_CURVES:
            raise DataError(
                f"by= in s() takes up to {_MOST_CURVES} categories, not {groups.nunique():,}. Cut it into classes."
            )
        _state.update(first, levels=[] if groups is None else find_levels(groups.dropna(), "by= in s()", _MOST_CURVES))
        if others:
            _state["second"] = others[0]
        width = _basis(_state, [values[:1] for values, _ in columns]).shape[1]
        caps.require_columns(width * (len(_state["levels"]) or 1), len(x), "s()")
    basis = _basis(_state, [values for values, _ in columns])
    if groups is not None:
        codes = level_codes(groups, _state["levels"], "by= in s()")
        basis = np.hstack([basis * (codes == code)[:, None] for code in range(len(_state["levels"]))])
    return FactorValues(dict(enumerate(basis.T, 1)), kind="numerical", spans_intercept=False)
