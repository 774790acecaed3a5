"""The methods that every fit and every set of draws has."""

from abc import ABC, abstractmethod
from dataclasses import FrozenInstanceError
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from jaxsurv import limits
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.queries import Query
from jaxsurv.results.figures import plot
from jaxsurv.results.forecast import Forecast, forecast
from jaxsurv.results.summary import Summary
from jaxsurv.saving.documents import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R")


class Predictor(ABC, Generic[R]):
    """Anything that predicts lifetimes: a fit, a bootstrap or a posterior.

    `newdata` is a frame, a dict of columns or a matrix. Results have shape `(len(times),)` without it and
    `(rows, len(times))` with it; a row with a missing value gives NaN. `given` is an age already survived:
    one for all rows, one for each, or the name of a column. Times always stay on the age scale.
    """

    _record: R  # all that the result is, and all that is saved

    def __init__(self, record: R) -> None:
        vars(self)["_record"] = record

    @abstractmethod
    def _assemble(self) -> Parts:
        """Put the parts together from the record."""

    @cached_property
    def _parts(self) -> Parts:
        return self._assemble()

    @abstractmethod
    def summary(self) -> Summary:
        """The result in brief, for a terminal or a notebook."""

    def survival(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The probability of living past each time."""
        return self._parts.predict(self._parts.query("survival", times, newdata, given))

    def cumulative_hazard(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """Minus the logarithm of the survival."""
        return self._parts.predict(self._parts.query("cumulative_hazard", times, newdata, given))

    def hazard(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The failure rate at each time. Step estimators have none."""
        return self._parts.predict(self._parts.query("hazard", times, newdata, given))

    def density(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The density of the lifetime at each time. Step estimators have none."""
        return self._parts.predict(self._parts.query("density", times, newdata, given))

    def quantile(self, p: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The first age by which a share `p` has failed; infinite if the curve never falls that far."""
        return self._parts.predict(self._parts.query("quantile", p, newdata, given))

    def mean(self, newdata: Any = None, *, given: Any = None, horizon: float | None = None) -> np.ndarray:
        """The mean age at failure, or at `horizon` if that comes first. One value for each row.

        A curve that ends above 0 has no mean: it is cut at its last age, with a warning.
        """
        return self._mean(newdata, given, horizon)[0]

    def remaining_life(self, given: Any, newdata: Any = None, *, horizon: float | None = None) -> np.ndarray:
        """The mean life left to a unit of age `given`, counted up to the age `horizon`."""
        mean, query = self._mean(newdata, given, horizon)
        return np.maximum(mean - (query.given if query.has_rows else query.given[0]), 0)

    def band(
        self,
        what: str,
        times: Any,
        newdata: Any = None,
        *,
        given: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate with its lower and upper limits.

        Args:
            what: "survival", "cumulative_hazard", "hazard", "density", "quantile" or "mean".
            times: The times; for "quantile" the probabilities, and for "mean" the horizons.
            newdata: The covariates.
            given: An age already survived.
            level: The confidence or credible level.
            simultaneous: Whether each row's band should cover all of `times` at once.
        """
        level = limits.require_between("level", level, 0, 1)
        estimate, lower, upper = self._parts.band(self._parts.query(what, times, newdata, given), level, simultaneous)
        return estimate, lower, upper

    def forecast(
        self,
        horizons: Any,
        newdata: Any = None,
        *,
        given: Any = None,
        weights: Any = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> Forecast:
        """How many of the units in service will fail, and which.

        Args:
            horizons: Lengths of time from now.
            newdata: The units' covariates. Without it and `given`, the units are the fit's own
                right-censored rows at their last ages.
            given: Each unit's age now, or the name of that column.
            weights: How many units each row stands for.
            level: That of the prediction interval, which carries both chance and the fit's uncertainty.
            seed: Seeds the simulation behind the interval.
        """
        return forecast(self._parts, horizons, newdata, given, weights, level, seed)

    def plot(
        self,
        what: str = "survival",
        ax: "Axes | None" = None,
        *,
        newdata: Any = None,
        times: Any = None,
        given: float | None = None,
        level: float | None = 0.95,
        simultaneous: bool = False,
    ) -> "Axes":
        """Draw curves with their bands, or one of the estimator's diagnostic plots, and return the axes.

        Args:
            what: "survival", "cumulative_hazard", "hazard", "density", "loglog", or a diagnostic that the
                estimator's page lists.
            ax: Where to draw; by default in a new figure.
            newdata: One row for each curve. By default every group, or typical values of the covariates.
            times: The ages at which to draw.
            given: An age already survived.
            level: That of the bands; None draws none.
            simultaneous: Whether the bands should cover the whole curve at once.
        """
        return plot(self._parts, what, ax, newdata, times, given, level, simultaneous)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything, the fitted rows included, to a file that `jaxsurv.load` opens."""
        save(self, path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._parts.sample.formula}>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A result cannot be changed, so {name} cannot be set.")

    def __reduce__(self) -> tuple[type, tuple[R]]:
        return type(self), (self._record,)

    def __jaxsurv_parts__(self) -> Parts:
        return self._parts

    def __jaxsurv_record__(self) -> R:
        return self._record

    def _mean(self, newdata: Any, given: Any, horizon: float | None) -> tuple[np.ndarray, Query]:
        if horizon is not None and np.ndim(horizon):
            raise DataError("horizon must be one number.")
        query = self._parts.query("mean", np.inf if horizon is None else horizon, newdata, given)
        return self._parts.predict(query)[..., 0][()], query
