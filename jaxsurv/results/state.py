"""One state of a fit of several: the chance of being in it, the time spent there, and their plots."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.curves.queries import read_points
from jaxsurv.errors import DataError, each_warning_once, require_choice
from jaxsurv.parts import Parts, parts_of
from jaxsurv.plotting.curves import Chart, plot_curves, plot_incidences, plot_stacked
from jaxsurv.results.charts import chart, contrast_chart
from jaxsurv.results.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AGES = 101  # at which a smooth curve is drawn; a step curve gets twice as many
_CURVE_OPTIONS = {"newdata": None, "times": None, "given": None, "level": 0.95, "simultaneous": False}
_CONTRAST_OPTIONS = {"versus": None, "ratio": False}


@dataclass(frozen=True, repr=False)
class State:
    """One state, for a unit that is in the state `start` at age 0, or at the age `given`.

    `newdata`, `given` and the shapes of the answers are as for a fit's `survival`.

    Attributes:
        name: The state's label.
        start: That of the state in which the unit starts.
    """

    _curves: Predictor
    name: Any
    start: Any

    def occupancy(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The chance of being in this state at each time."""
        return self._predict("occupancy", times, newdata, given)

    def time_in(
        self, horizons: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None, discount: float = 0.0
    ) -> np.ndarray:
        """The mean time spent in this state up to each horizon, which may be infinite.

        With `discount`, time loses its worth at that rate for each unit of time.
        """
        return self._predict("time_in", horizons, newdata, given, discount)

    def band(
        self, what: str, times: ArrayLike, newdata: Any = None, **options: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The "occupancy" or the "time_in", with its lower and upper limits. The options are as for a fit's `band`."""
        return self._curves.band(_quantity(what), times, newdata, **options)

    def contrast(self, what: str, times: ArrayLike, newdata: Any, versus: Any, **options: Any) -> pd.DataFrame:
        """The difference or the ratio of two units' "occupancy" or "time_in". See a fit's `contrast`."""
        return self._curves.contrast(_quantity(what), times, newdata, versus, **options)

    def average(self, data: Any, weights: ArrayLike | None = None) -> "State":
        """This state for a whole population, whose `newdata` sets some columns for everybody. See a fit's `average`."""
        return replace(self, _curves=self._curves.average(data, weights))

    def plot(self, what: str = "occupancy", ax: "Axes | None" = None, **options: Any) -> "Axes":
        """Draw the occupancy with its band.

        It takes `newdata`, `times`, `given`, `level`, `simultaneous`, `versus` and `ratio`, as a fit's `plot` does.
        """
        require_choice("what", what, ("occupancy",))
        drawn = self.__jaxsurv_chart__(**options)
        return plot_curves(replace(drawn, title=f"{drawn.title}: {self.name}, from {self.start}"), ax)

    def __repr__(self) -> str:
        return f"<State {self.name!r}, from {self.start!r}: {parts_of(self._curves).study.formula}>"

    def _predict(
        self, what: str, points: ArrayLike, newdata: Any, given: ArrayLike | None, discount: float = 0.0
    ) -> np.ndarray:
        parts = parts_of(self._curves)
        return parts.predict(parts.query(_quantity(what), points, newdata, given, discount=discount))

    def __jaxsurv_curves__(self) -> Predictor:
        return self._curves

    def __jaxsurv_chart__(self, **options: Any) -> Chart:
        return replace(_chart(parts_of(self._curves), "survival", options), what="occupancy")


def _quantity(what: str) -> str:
    """What the curves of a state call it."""
    require_choice("what", what, ("occupancy", "time_in"))
    return "survival" if what == "occupancy" else "mean"


def _chart(parts: Parts, what: str, options: dict[str, Any]) -> Chart:
    """Without the overlay and the numbers at risk, which would take each row for a lifetime."""
    if others := [name for name in options if name not in _CURVE_OPTIONS | _CONTRAST_OPTIONS]:
        raise DataError(f"This plot takes no {others[0]}, only {', '.join(_CURVE_OPTIONS | _CONTRAST_OPTIONS)}.")
    asked: dict[str, Any] = _CURVE_OPTIONS | _CONTRAST_OPTIONS | options
    if asked["times"] is None:
        study = parts.study
        first = max(study.first_entry, *read_points(asked["given"] or 0, "given"))
        ages = np.linspace(first, max(study.last_age, 1.1 * first), _AGES if parts.family.has_hazard else 2 * _AGES - 1)
        asked["times"] = ages[ages > 0] if what in ("hazard", "density") else ages
    if asked["versus"] is not None:
        return contrast_chart(parts, what, **asked)
    if asked["ratio"]:
        raise DataError("ratio needs versus, the covariates of the curve to divide by.")
    return chart(parts, what, **{name: asked[name] for name in _CURVE_OPTIONS}, overlay=False)


def plot_of_curves(parts: Parts, what: str, ax: "Axes | None", **options: Any) -> "Axes":
    return plot_curves(_chart(parts, what, options), ax)


def plot_states(states: list[State], what: str, ax: "Axes | None", **options: Any) -> Any:
    """All states "stacked", or the "occupancy" of each."""
    refused = [*_CONTRAST_OPTIONS, *(["level", "simultaneous"] if what == "stacked" else [])]
    if others := [name for name in options if name in refused]:
        raise DataError(f"The {what!r} plot of all states takes no {others[0]}. Plot one: fit.state(name).plot().")
    if what == "stacked":
        options["level"] = None
    with each_warning_once():
        charts = {str(state.name): state.__jaxsurv_chart__(**options) for state in states}
    title = f"{next(iter(charts.values())).title}, from {states[0].start}"
    if what == "stacked":
        return plot_stacked(charts, title, ax, rest=None)
    return plot_incidences(charts, title, ax)
