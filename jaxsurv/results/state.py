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
from jaxsurv.questions.pooling import pool_estimates
from jaxsurv.results.charts import chart, contrast_chart
from jaxsurv.results.pooled_plots import pooled_chart, refuse_simultaneous, scale_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AGES = 101  # at which a smooth curve is drawn; a step curve gets twice as many
_HORIZONS = 31  # for the time in a state, each of which is an integral of its own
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

    _curves: Any  # a `Predictor`, or a pool of them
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
        """Draw the "occupancy" or the "time_in" with its band.

        It takes `newdata`, `times`, `given`, `level`, `simultaneous`, `versus` and `ratio`, as a fit's `plot` does.
        """
        drawn = self.__jaxsurv_chart__(what, **options)
        return plot_curves(replace(drawn, title=f"{drawn.title}: {self.name}, from {self.start}"), ax)

    def __repr__(self) -> str:
        return f"<State {self.name!r}, from {self.start!r}: {each_parts(self._curves)[0].study.formula}>"

    def _predict(
        self, what: str, points: ArrayLike, newdata: Any, given: ArrayLike | None, discount: float = 0.0
    ) -> np.ndarray:
        fits, what = each_parts(self._curves), _quantity(what)
        with each_warning_once():
            each = [parts.predict(parts.query(what, points, newdata, given, discount=discount)) for parts in fits]
        return each[0] if len(each) == 1 else pool_estimates(np.array(each), scale_of(fits[0], what))

    def __jaxsurv_curves__(self) -> Any:
        return self._curves

    def __jaxsurv_chart__(self, what: str, **options: Any) -> Chart:
        drawn = _chart(self._curves, _quantity(what), options)
        return replace(drawn, what=what, is_step=drawn.is_step and what == "occupancy")


def each_parts(result: Any) -> list[Parts]:
    """Those of a result, or of each fit in a pool."""
    return result.__jaxsurv_each__() if hasattr(result, "__jaxsurv_each__") else [parts_of(result)]


def _quantity(what: str) -> str:
    """What the curves of a state call it."""
    require_choice("what", what, ("occupancy", "time_in"))
    return "survival" if what == "occupancy" else "mean"


def _chart(result: Any, what: str, options: dict[str, Any]) -> Chart:
    """Without the overlay and the numbers at risk, which would take each row for a lifetime."""
    if others := [name for name in options if name not in _CURVE_OPTIONS | _CONTRAST_OPTIONS]:
        raise DataError(f"This plot takes no {others[0]}, only {', '.join(_CURVE_OPTIONS | _CONTRAST_OPTIONS)}.")
    asked: dict[str, Any] = _CURVE_OPTIONS | _CONTRAST_OPTIONS | options
    parts, *others_in_pool = fits = each_parts(result)
    if asked["times"] is None:
        study = parts.study
        first = max(study.first_entry, *read_points(asked["given"] or 0, "given"))
        count = _HORIZONS if what == "mean" else _AGES if parts.family.has_hazard else 2 * _AGES - 1
        ages = np.linspace(first, max(study.last_age, 1.1 * first), count)
        asked["times"] = ages[ages > 0] if what in ("hazard", "density") else ages
    if asked["versus"] is not None:

        def compare(_: str, *arguments: Any, **more: Any) -> pd.DataFrame:
            return result.contrast(what, *arguments, simultaneous=asked["simultaneous"], **more)

        drawn = contrast_chart(parts, "survival" if what == "mean" else what, **asked, compare=compare)
        return replace(drawn, title=f"{drawn.title}, pooled") if others_in_pool else drawn
    if asked["ratio"]:
        raise DataError("ratio needs versus, the covariates of the curve to divide by.")
    newdata, times, given, level, simultaneous = (asked[name] for name in _CURVE_OPTIONS)
    if not others_in_pool:
        return chart(parts, what, newdata, times, given, level, simultaneous, overlay=False)
    refuse_simultaneous(simultaneous)
    with each_warning_once():
        drawn = pooled_chart(fits, what, newdata, times, given, level, at_risk=False, is_new=False)
    return replace(drawn, title=f"{drawn.title}, pooled")


def plot_of_curves(result: Any, what: str, ax: "Axes | None", **options: Any) -> "Axes":
    return plot_curves(_chart(result, what, options), ax)


def plot_states(states: list[State], what: str, ax: "Axes | None", **options: Any) -> Any:
    """All states "stacked", or the "occupancy" or the "time_in" of each."""
    refused = [*_CONTRAST_OPTIONS, *(["level", "simultaneous"] if what == "stacked" else [])]
    if others := [name for name in options if name in refused]:
        raise DataError(f"The {what!r} plot of all states takes no {others[0]}. Plot one: fit.state(name).plot().")
    if what == "stacked":
        options["level"] = None
    quantity = "occupancy" if what == "stacked" else what
    with each_warning_once():
        charts = {str(state.name): state.__jaxsurv_chart__(quantity, **options) for state in states}
    title = f"{next(iter(charts.values())).title}, from {states[0].start}"
    if what == "stacked":
        return plot_stacked(charts, title, ax, rest=None)
    return plot_incidences(charts, title, ax)
