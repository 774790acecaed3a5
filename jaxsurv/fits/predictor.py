"""The methods that every fit and every set of draws has."""

from abc import ABC, abstractmethod
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxsurv import limits
from jaxsurv.data.response import TIE
from jaxsurv.errors import DataError, name_rows, warn
from jaxsurv.fits.curves import Curves
from jaxsurv.fits.queries import Query
from jaxsurv.fits.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsurv.fits.draws import Draws
    from jaxsurv.fits.fit import Fit
    from jaxsurv.fits.forecast import Forecast


class Predictor(ABC):
    """Anything that predicts lifetimes: a fit, a bootstrap or a posterior.

    `newdata` is a frame, a dict of columns or a matrix. Results have shape `(len(times),)` without it and
    `(rows, len(times))` with it; a row with a missing value gives NaN. `given` is an age already survived:
    one for all rows, one for each, or the name of a column. Times always stay on the age scale.
    """

    _averages_draws: ClassVar[bool] = False

    @property
    @abstractmethod
    def _fit(self) -> "Fit":
        """The fit that knows the data and how to turn estimates into curves."""

    @property
    @abstractmethod
    def _estimates(self) -> np.ndarray:
        """One row for each draw; a fit has just one."""

    @abstractmethod
    def _band(self, query: Query, level: float, simultaneous: bool) -> np.ndarray:
        """The estimate and the two limits, stacked."""

    @abstractmethod
    def _forecast_draws(self, seed: int) -> "Draws":
        """Draws that carry the uncertainty of the fit."""

    @abstractmethod
    def summary(self) -> Summary:
        """The result in brief, for a terminal or a notebook."""

    def survival(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The probability of living past each time."""
        return self._predict(self._query("survival", times, newdata, given))

    def cumulative_hazard(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """Minus the logarithm of the survival."""
        return self._predict(self._query("cumulative_hazard", times, newdata, given))

    def hazard(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The failure rate at each time. Step estimators have none."""
        return self._predict(self._query("hazard", times, newdata, given))

    def density(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The density of the lifetime at each time. Step estimators have none."""
        return self._predict(self._query("density", times, newdata, given))

    def quantile(self, p: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The first age by which a share `p` has failed; infinite if the curve never falls that far."""
        return self._predict(self._query("quantile", p, newdata, given))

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
        query = self._query(what, times, newdata, given)
        estimate, lower, upper = self._fit._restrict(query, self._band(query, level, simultaneous))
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
    ) -> "Forecast":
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
        from jaxsurv.fits.forecast import forecast

        return forecast(self, horizons, newdata, given, weights, level, seed)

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
        from jaxsurv.plotting import plot

        return plot(self, what, ax, newdata, times, given, level, simultaneous)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything, the fitted rows included, to a file that `jaxsurv.load` opens."""
        from jaxsurv.saving import save

        save(self, path)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._fit._sample.formula}>"

    def _query(self, what: str, points: Any, newdata: Any, given: Any) -> Query:
        if what in ("hazard", "density"):
            self._fit._require_hazard(what)
        return Query.read(self._fit._sample.covariates, what, points, newdata, given)

    def _values(self, block: Query) -> np.ndarray:
        """The quantity under each draw, shape (draws, rows, points)."""
        curves = self._fit._curves(self._estimates, block.x)
        if len(self._estimates) == 1:
            _check_reach(curves, block)
        return block.evaluate(curves)

    def _predict(self, query: Query) -> np.ndarray:
        return self._fit._restrict(query, self._answer(query, self._centre, 1))[0]

    def _centre(self, block: Query) -> np.ndarray:
        return self._values(block)

    def _answer(self, query: Query, function: Any, layers: int, draws: int | None = None) -> np.ndarray:
        draws = draws or len(self._estimates)
        return query.answer(function, layers, draws, draws * self._fit._row_cost)

    def _mean(self, newdata: Any, given: Any, horizon: float | None) -> tuple[np.ndarray, Query]:
        if horizon is not None and np.ndim(horizon):
            raise DataError("horizon must be one number.")
        query = self._query("mean", np.inf if horizon is None else horizon, newdata, given)
        return self._predict(query)[..., 0][()], query


def _check_reach(curves: Curves, block: Query) -> None:
    """A table of the past says nothing about the ages after its end."""
    end = curves.end()
    if np.isinf(end).all():
        return
    if (late := (block.ages > end * (1 + TIE))[0, :, 0]).any():
        raise DataError(
            f"given is past the last age that the estimate reaches ({end.max():.6g}) in "
            f"{name_rows(block.labels[late])}. Only a model such as spline_hazard can extrapolate."
        )
    if block.what != "mean":
        return
    left = curves.survival(block.ages, np.maximum(end, block.ages) * (1 + 4 * TIE))
    if ((block.points.max() > end * (1 + TIE)) & (left > 1e-9)).any():
        action = "cut there" if np.isinf(block.points).any() else "continued flat to the horizon"
        warn(f"The curve has not reached 0 at its last age, {end.max():.6g}, and is {action}. Give an earlier horizon.")
