"""A request for predictions, checked once and then answered in blocks of bounded size."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.smooth import AREA_COST, Curves
from jaxsurv.errors import DataError, first_few, name_rows, require_choice
from jaxsurv.formula.covariates import Covariates
from jaxsurv.formula.response import TIE
from jaxsurv.tables.frames import as_frame, find_column, matching_columns, read_column
from jaxsurv.tables.merging import distinct_rows

_Setting = tuple[tuple[str, Any], ...]  # the columns that are set, with their values

CURVES = ("survival", "cumulative_hazard", "hazard", "density")
QUANTITIES = (*CURVES, "incidence", "quantile", "mean", "time_lost")
AREAS = ("mean", "time_lost")


@dataclass(frozen=True)
class Settings(Covariates):
    """Stands in for a fit's covariates. A row of newdata is a setting, and is encoded as its number.

    Attributes:
        settable: The fit's covariates.
        seen: The number of each setting that has been asked for. The empty one leaves the population as it is.
        lock: Guards `seen`.
    """

    settable: list[str] = field(default_factory=list)
    seen: dict[_Setting, int] = field(default_factory=lambda: {(): 0})
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def columns(self) -> list[str]:
        return []

    def frame(self, newdata: Any) -> pd.DataFrame:
        return pd.DataFrame(index=pd.RangeIndex(1)) if newdata is None else as_frame(newdata)

    def without(self, frame: pd.DataFrame, name: str) -> pd.DataFrame:
        """Leave out a column that serves an option, such as `given`, unless it is a covariate too."""
        label = find_column(frame, name)
        return (
            frame
            if any(matching_columns([label], covariate) for covariate in self.settable)
            else frame.drop(columns=label)
        )

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        exact = [name for name in self.settable if name in frame.columns]
        others = [label for label in frame.columns if label not in exact]
        names = [name for name in self.settable if name in exact or matching_columns(others, name)]
        labels = [find_column(frame, name) for name in names]
        # A misspelt name would quietly leave the column as it is.
        strays = [name for name in frame.columns if name not in labels]
        if strays and names != self.settable:
            raise DataError(
                f"newdata sets {first_few(strays)}, which the fit does not use. It can set {first_few(self.settable)}."
            )
        rows = frame[labels].astype(object).to_numpy().tolist()
        with self.lock:
            numbers = [
                np.nan
                if any(map(pd.isna, row))
                else self.seen.setdefault(tuple(zip(names, row, strict=True)), len(self.seen))
                for row in rows
            ]
        return np.array(numbers, float).reshape(-1, 1)


@dataclass(frozen=True)
class Query:
    """What to predict, and for whom.

    Attributes:
        what: One of `QUANTITIES`.
        points: Times; probabilities for "quantile"; horizons for "mean" and "time_lost". Inside the package, a
            cumulative hazard or a mean may have a row of times for each row.
        x: The encoded rows, NaN where a value is missing.
        given: The age that each row has survived.
        labels: The rows' labels.
        has_rows: Whether the answer has an axis of rows.
        discount: The rate at which a mean's time after `given` loses its worth. It is one more hazard, so the
            cumulative hazard that is derived from such a query includes it.
    """

    what: str
    points: np.ndarray
    x: np.ndarray
    given: np.ndarray
    labels: pd.Index
    has_rows: bool
    discount: float = 0.0

    @classmethod
    def from_new(cls, what: str, points: np.ndarray, x: np.ndarray) -> Self:
        """For encoded rows at age 0."""
        return cls(what, points, x, np.zeros(len(x)), pd.RangeIndex(len(x)), True)

    @classmethod
    def read(
        cls, covariates: Covariates, what: str, points: ArrayLike, newdata: Any, given: Any, least: float = 0
    ) -> Self:
        """`least` is the least age that may be given."""
        require_choice("what", what, QUANTITIES)
        _refuse_tracers(points, newdata, given)
        frame = covariates.frame(newdata)
        if np.ndim(given) and (newdata is None or len(frame) == 1):  # one unit at several ages
            index = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(given))
            frame = frame.iloc[np.zeros(len(index), int)].set_axis(index)
        ages = np.zeros(len(frame)) if given is None else read_column(given, frame, "given")
        if (bad := (ages < least) | np.isinf(ages)).any():
            raise DataError(f"given is negative or infinite in {name_rows(frame.index[bad])}. It is an age survived.")
        if isinstance(given, str) and isinstance(covariates, Settings):
            frame = covariates.without(frame, given)
        values = read_points(points, point_name(what))
        if what == "time_lost" and np.isinf(values).any():
            raise DataError("The time lost is counted up to a horizon, which must be finite.")
        caps.require_cells(len(frame) * len(values), "The prediction", "Ask for fewer rows or times at once.")
        return cls(what, values, covariates.encode(frame), ages, frame.index, newdata is not None or np.ndim(given) > 0)

    def discounted(self, rate: float) -> Self:
        """The same at a user's `discount`."""
        rate = caps.require_between("discount", rate, 0, np.inf, closed=True)
        if rate and self.what != "mean":
            raise DataError(f"Only time can be discounted, so discount= belongs to the mean and not the {self.what}.")
        return replace(self, discount=rate)

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, x=self.x[rows], given=self.given[rows], labels=self.labels[rows])

    @property
    def complete(self) -> np.ndarray:
        """Which rows have no missing value."""
        return ~np.isnan(self.given + self.x.sum(axis=1))

    @property
    def ages(self) -> np.ndarray:
        """`given` with the axes of `Curves`."""
        return self.given[None, :, None]

    @property
    def times(self) -> np.ndarray:
        """The points with the axes of `Curves`, none before the age survived."""
        return np.maximum(np.atleast_2d(self.points)[None], self.ages)

    def answer(self, function: Callable[[Self], np.ndarray], layers: int, draws: int, row_cost: int = 0) -> np.ndarray:
        """Call `function` on blocks of the distinct complete rows, and put its results in the order of all rows.

        Args:
            function: Gives an array of shape (layers, rows, points) for a block.
            layers: Such as 3 for an estimate and its limits.
            draws: How many estimates it evaluates at once. With `row_cost`, this sets the size of a block.
            row_cost: The further numbers that it holds for each row.
        """
        cost = draws * (AREA_COST if self.what in AREAS else len(self.points))
        caps.require_cells(cost, "One row's draws", "Ask for fewer times or draws.")
        caps.require_cells(layers * len(self.x) * len(self.points), "The result", "Ask for fewer rows, times or draws.")
        result = np.full((layers, len(self.x), len(self.points)), np.nan)
        rows = np.flatnonzero(self.complete)
        if len(rows) and len(self.points):
            first, positions = distinct_rows([*self.x[rows].T, self.given[rows]])
            blocks = caps.blocks(len(first), cost + row_cost)
            result[:, rows] = np.hstack([function(self.take(rows[first[block]])) for block in blocks])[:, positions]
        return result if self.has_rows else result[:, 0]

    def area(self, curves: Curves, horizon: np.ndarray) -> np.ndarray:
        """The time lived from `given` to one horizon, at the discount."""
        if self.discount:
            return curves.discounted_area(self.ages, horizon, np.full((1, 1, 1), self.discount))
        return curves.area(self.ages, horizon)

    def evaluate(self, curves: Curves) -> np.ndarray:
        """The quantity under each draw."""
        if self.what == "quantile":
            with np.errstate(divide="ignore"):
                return curves.inverse(self.ages, -np.log1p(-self.points)[None, None])
        if self.what in AREAS:
            horizons = np.atleast_2d(self.points).T[:, None, :, None]
            limit = [np.maximum(self.ages, np.where(np.isinf(h), curves.end(), h)) for h in horizons]
            lived = np.concatenate([self.area(curves, horizon) for horizon in limit], axis=2)
            mean = np.minimum(self.ages, self.points) + lived
            return mean if self.what == "mean" else np.maximum(self.points - mean, 0)
        if self.what == "incidence":
            return -np.expm1(-curves.between(self.ages, self.times))
        if self.what == "survival":
            return curves.survival(self.ages, self.times)
        if self.what == "cumulative_hazard":
            hazard = curves.cumulative_hazard(self.ages, self.times)
            return hazard + self.discount * (self.times - self.ages) if self.discount else hazard
        hazard = np.where(self.points >= self.ages * (1 - TIE), curves.hazard_from(self.ages, self.times), 0)
        if self.what == "hazard":
            return hazard
        survival = curves.alive(self.ages, self.times)
        return np.where(survival > 0, hazard, 0) * survival


def _refuse_tracers(*arguments: object) -> None:
    for argument in arguments:
        if isinstance(argument, jax.core.Tracer):
            raise DataError(
                "A fit's own methods run in NumPy, so jit, grad and vmap cannot trace them. fit.to_jax() gives a "
                "likelihood fit as pure JAX functions."
            )
        if isinstance(argument, dict):
            _refuse_tracers(*argument.values())
        elif isinstance(argument, list | tuple):
            _refuse_tracers(*argument[:100])


def point_name(what: str) -> str:
    """What the points of a quantity are called."""
    return "p" if what == "quantile" else "horizon" if what in AREAS else "times"


def read_points(points: ArrayLike, name: str) -> np.ndarray:
    """Times or probabilities as a vector."""
    _refuse_tracers(points)
    try:
        if np.asarray(points).dtype.kind in "mM":
            raise TypeError
        values = np.atleast_1d(np.asarray(points, float))
    except (TypeError, ValueError):
        raise DataError(f"{name} must be numbers. Covariates go in the next argument, newdata.") from None
    if values.ndim > 1:
        raise DataError(f"{name} must be a number or a list of them, but its shape is {values.shape}.")
    most = 1 if name == "p" else np.inf
    bad = ~((values >= 0) & (values <= most))
    if bad.any():
        allowed = "between 0 and 1" if name == "p" else "0 or more"
        raise DataError(f"{name} must be {allowed}, not {first_few(values[bad].tolist())}.")
    return values


def unidentified_range(soonest: Curves, latest: Curves, block: Query) -> np.ndarray:
    """The lowest and the highest survival, from the curves with all mass at the left and at the right ends."""
    # Of the interval that holds the age survived, as much or as little as possible is yet to come.
    zero = np.zeros_like(block.ages)
    passed = soonest.between(zero, block.ages), latest.between(zero, block.ages)
    with np.errstate(invalid="ignore"):
        straddling = np.nan_to_num(passed[0] - passed[1], nan=0, posinf=np.inf)
        most = soonest.between(block.ages, block.times) + np.where(block.times > block.ages, straddling, 0)
        least = np.nan_to_num(latest.between(block.ages, block.times) - straddling, nan=0, posinf=np.inf)
    lowest = np.where(block.times > soonest.end() * (1 + TIE), 0, np.exp(-most))
    return np.concatenate([lowest, np.exp(-np.maximum(least, 0))])
