"""The methods that every fit and every set of draws has."""

from abc import ABC, abstractmethod
from dataclasses import FrozenInstanceError
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.queries import Query
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.questions.checks import at_risk, residuals
from jaxsurv.questions.contrasts import contrast
from jaxsurv.questions.effects import linear_predictor, random_effects, terms, variance_components
from jaxsurv.questions.hazard_ratios import any_effect
from jaxsurv.questions.parameters import parameters, ratios
from jaxsurv.questions.performance import performance, score
from jaxsurv.questions.replacement import Costs, replacement_age, replacement_cost
from jaxsurv.results.calibration import calibration_plot
from jaxsurv.results.charts import cost_plot
from jaxsurv.results.forecast import Forecast, forecast
from jaxsurv.results.plots import plot
from jaxsurv.results.summary import Summary
from jaxsurv.saving.documents import save

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R")


class Predictor(ABC, Generic[R]):
    """Anything that predicts lifetimes: a fit, a bootstrap, a posterior or a population's average.

    `newdata` is a frame, a dict of columns or a matrix. Results have shape `(len(times),)` without it and
    `(rows, len(times))` with it; a row with a missing value gives NaN. `given` is an age already survived:
    one for all rows, one for each, or the name of a column. Times always stay on the age scale.
    """

    _record: R  # all that the result is, and all that is saved

    def __init__(self, record: R) -> None:
        object.__setattr__(self, "_record", record)

    @abstractmethod
    def _assemble(self) -> Parts:
        """Put the parts together from the record."""

    @cached_property
    def _parts(self) -> Parts:
        return self._assemble()

    @abstractmethod
    def summary(self) -> Summary:
        """The result in brief, for a terminal or a notebook."""

    def survival(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The probability of living past each time."""
        return self._parts.predict(self._parts.query("survival", times, newdata, given))

    def incidence(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The probability of having failed by each time; for a competing cause, of having failed of it."""
        return self._parts.predict(self._parts.query("incidence", times, newdata, given))

    def time_lost(self, horizons: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The mean time before each horizon that is lost to failure: the area under the incidence."""
        return self._parts.predict(self._parts.query("time_lost", horizons, newdata, given))

    def cumulative_hazard(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """Minus the logarithm of the survival."""
        return self._parts.predict(self._parts.query("cumulative_hazard", times, newdata, given))

    def hazard(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The failure rate at each time. Step estimators have none."""
        return self._parts.predict(self._parts.query("hazard", times, newdata, given))

    def density(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The density of the lifetime at each time. Step estimators have none."""
        return self._parts.predict(self._parts.query("density", times, newdata, given))

    def quantile(self, p: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The first age by which a share `p` has failed; infinite if the curve never falls that far."""
        return self._parts.predict(self._parts.query("quantile", p, newdata, given))

    def mean(
        self,
        newdata: Any = None,
        *,
        given: ArrayLike | None = None,
        horizon: float | None = None,
        discount: float = 0.0,
    ) -> np.ndarray:
        """The mean age at failure, or at `horizon` if that comes first. One value for each row.

        A curve that ends above 0 has no mean: it is cut at its last age, with a warning. `discount` is a
        continuous rate for each unit of time, such as 0.035 for years. It acts from the age `given`.
        """
        return self._mean(newdata, given, horizon, discount)[0]

    def remaining_life(
        self, given: ArrayLike, newdata: Any = None, *, horizon: float | None = None, discount: float = 0.0
    ) -> np.ndarray:
        """The mean life left to a unit of age `given`, counted up to the age `horizon` and at any `discount`."""
        mean, query = self._mean(newdata, given, horizon, discount)
        return np.maximum(mean - (query.given if query.has_rows else query.given[0]), 0)

    def band(
        self,
        what: str,
        times: ArrayLike,
        newdata: Any = None,
        *,
        given: ArrayLike | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        discount: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimate with its lower and upper limits.

        Args:
            what: "survival", "cumulative_hazard", "hazard", "density", "quantile" or "mean"; "incidence", which is
                one less the survival; or "time_lost", which is the horizon less the mean up to it.
            times: The times; for "quantile" the probabilities, and for "mean" and "time_lost" the horizons.
            newdata: The covariates.
            given: An age already survived.
            level: The confidence or credible level.
            simultaneous: Whether each row's band should cover all of `times` at once.
            discount: For "mean", as `mean` takes it.
        """
        level = caps.require_between("level", level, 0, 1)
        query = self._parts.query(what, times, newdata, given, discount=discount)
        estimate, lower, upper = self._parts.band(query, level, simultaneous)
        return estimate, lower, upper

    def contrast(
        self,
        what: str,
        times: ArrayLike,
        newdata: Any,
        versus: Any,
        *,
        ratio: bool = False,
        given: ArrayLike | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        discount: float = 0.0,
    ) -> pd.DataFrame:
        """The difference between two predictions, with its limits and a test that there is none.

        It compares predictions. It is the effect of changing a covariate only if nothing else sets the units apart.

        Args:
            what: As for `band`. "mean" compares restricted means.
            times: As for `band`.
            newdata: The covariates of the first prediction.
            versus: The covariates of the prediction that is subtracted: one row, or one for each row of `newdata`.
            ratio: Whether to divide by the second prediction, in place of subtracting it.
            given: An age that both have survived.
            level: The confidence or credible level.
            simultaneous: Whether each row's limits should cover all of `times` at once. P-values stay pointwise.
            discount: For "mean", as `mean` takes it.

        Returns:
            `estimate`, `lower`, `upper` and the two-sided `p_value`, by row and time. Under a posterior that is
            twice the probability of the less likely sign.
        """
        level = caps.require_between("level", level, 0, 1)
        return contrast(self._parts, what, times, newdata, versus, bool(ratio), given, level, simultaneous, discount)

    @abstractmethod
    def average(self, data: Any, weights: ArrayLike | None = None) -> "Predictor":
        """The curve of a whole population: the mean of its units' curves.

        The result predicts, contrasts and plots like a fit. Its `newdata` sets some columns for everybody, which
        gives adjusted curves. Its limits carry the uncertainty of the fit, and take the population as given.

        Args:
            data: The population's covariates.
            weights: How many units each row stands for: a column name or an array.
        """

    def residuals(self, kind: str = "martingale") -> pd.Series:
        """A residual for each row that was fitted, on the data's labels. A row's weight does not multiply it.

        Args:
            kind: "martingale" is the event less the cumulative hazard from entry to exit. "cox_snell" is that
                cumulative hazard, and "deviance" a more symmetric form of the martingale residual. For a
                lifetime in an interval, the cumulative hazard is its mean given the interval.
        """
        return residuals(self._parts.for_question("residuals"), kind)

    def score(
        self,
        response: Any,
        data: Any = None,
        times: ArrayLike = (),
        *,
        weights: ArrayLike | None = None,
        given: float | None = None,
    ) -> pd.Series:
        """How well the lifetimes of some rows are predicted. Scores on the rows that were fitted flatter the fit.

        Args:
            response: Their lifetimes: a `Surv` or `Interval`, or text such as `"Surv(time, status)"`.
            data: Their covariates.
            times: The ages at which to give Brier's score.
            weights: How many units each row stands for: a column name or an array.
            given: A landmark: one age, whose survivors are scored by what is predicted from there. A subject with
                several spells keeps the covariates that it had then.

        Returns:
            The total `log_likelihood` if the model has one, Harrell's `concordance`, `brier_<time>`, and for several
            times `integrated_brier`, its mean from the first to the last.
        """
        return score(self._parts.for_question("score"), response, data, times, weights, given)

    def performance(
        self,
        response: Any,
        data: Any = None,
        times: ArrayLike = (),
        *,
        weights: ArrayLike | None = None,
        censored: Any = None,
        given: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """How well the fit predicts other units, with limits that take the fit as given.

        The first four arguments and `given` are those of `score`. For competing causes the response holds labels, and
        `censored` names those of censoring; by default it is the one label that is none of the fit's causes.

        Returns:
            `estimate`, `lower` and `upper` of Harrell's `concordance`, the `calibration_slope`, `auc_<time>` and
            `brier_<time>` weighted for censoring and late entry, `integrated_brier` for several times, and the total
            `log_likelihood` if the model has one. A warning names those that intervals, spells or right truncation
            leave undefined.
        """
        parts = self._parts.for_question("performance")
        return performance(parts, response, data, times, weights, censored, level, given)

    def at_risk(self, times: ArrayLike, newdata: Any = None) -> np.ndarray:
        """The units that had entered before each time, and are known to have lasted until it.

        `newdata` picks groups. Without it there is a row for each group, or a vector if there is only one.
        """
        return at_risk(self._parts.for_question("at_risk"), times, newdata)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the hazard, with `lower` and `upper`.

        It belongs to the proportional-hazards models, `cox` and `spline_hazard`.
        """
        return ratios(self._parts, "hazard_ratio", level)

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the lifetime, with `lower` and `upper`.

        It belongs to the accelerated-failure-time models: `parametric_aft`, `mixture_aft` and `stute_aft`.
        """
        return ratios(self._parts.for_question("time_ratios"), "time_ratio", level)

    def parameters(self, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """For `parametric_aft`, the family's usual parameters for each row, each with `_lower` and `_upper`.

        The Weibull and the log-logistic have `shape` and `scale`; the exponential `rate` and `scale`; the
        lognormal `mu` and `sigma`; the gamma `shape` and `mean`; and the generalized gamma `mu`, `sigma` and `q`.
        The Gompertz's hazard is `rate` times exp(`shape` t). Under `cure=` the share `cured` comes last.
        """
        return parameters(self._parts.for_question("parameters"), newdata, level)

    def terms(self, level: float = 0.95) -> pd.DataFrame:
        """For each term of a regression, its effective degrees of freedom `edf` and a `p_value`.

        That of `tv(x)` tests whether the effect is constant, and the others whether there is any. A frailty has its
        standard deviation `sd` too, with `sd_lower` and `sd_upper`.
        """
        return terms(self._parts.for_question("terms"), level)

    def effect(
        self,
        column: str,
        values: Any,
        versus: Any = None,
        *,
        newdata: Any = None,
        time: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The hazard or time ratio of each of a column's `values`, whatever terms hold it, with `lower` and `upper`.

        With a frailty it compares units within one group.

        Args:
            column: The name of a covariate in the data.
            values: Those to compare.
            versus: The value to compare them with; by default a typical one.
            newdata: One row with the values of any columns with which it interacts.
            time: Asks for the hazard ratio at this age. A model of your own needs it unless its hazards are
                proportional.
            level: The confidence or credible level.
        """
        return any_effect(self._parts, column, values, versus, newdata, time, level)

    def random_effects(self, column: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The effect of each group on the scale of the coefficients, with `lower` and `upper`.

        `column` names the grouping, such as "centre" or "centre:ward", if there are several. With random slopes, the
        index has the `term` too.
        """
        return random_effects(self._parts, column, level)

    def variance_components(self, level: float = 0.95) -> pd.DataFrame:
        """By `group` and `term`, the standard deviation `sd` of the random effects, with `sd_lower` and `sd_upper`.

        A slope has its correlation with each effect before it too, such as `correlation[Intercept]`. The intercept is
        the effect where the slopes' columns are 0.
        """
        return variance_components(self._parts, level)

    def linear_predictor(self, newdata: Any = None) -> np.ndarray:
        """The sum of each row's terms: a log hazard ratio, or in an AFT model the location of the log lifetime.

        It holds any offset, and the effect of a known group.
        """
        return linear_predictor(self._parts, newdata)

    def forecast(
        self,
        horizons: ArrayLike,
        newdata: Any = None,
        *,
        given: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        replace: bool = False,
        repair: bool | None = None,
        until: ArrayLike | None = None,
        by: str | pd.Series | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> Forecast:
        """How many of the units in service will fail, and which.

        Args:
            horizons: Lengths of time from now.
            newdata: The units' covariates. Without it and `given`, the units are the fit's own
                right-censored rows at their last ages: only those marked `in_service`, if the data had that column.
                With `id=` they are the subjects, each as in its last row.
            given: Each unit's age now, or the name of that column. A negative age is a unit that starts so much later.
            weights: How many units each row stands for.
            replace: Whether each failed unit gives way to a new one like it, whose failure counts too.
            repair: Whether each failed unit goes on at its age, so that all its failures count. By default it does if
                a subject in the data failed twice.
            until: Only failures up to this age count, as under a warranty. It is given as `given` is. For a
                chart's lots it is by default their warranty.
            by: Adds a forecast for each group: a column's name, or a Series on the units' labels.
            level: The level of the prediction interval, which carries both chance and the fit's uncertainty.
            seed: Seeds the simulation behind the interval.
        """
        return forecast(
            self._parts.for_question("forecast"),
            horizons,
            newdata,
            given,
            weights,
            level,
            seed,
            replace,
            by,
            repair,
            until,
        )

    def replacement_age(
        self,
        newdata: Any = None,
        *,
        planned_cost: float,
        failure_cost: float,
        level: float = 0.95,
        seed: int = 0,
        ax: "Axes | None" = None,
    ) -> pd.DataFrame:
        """The age at which to replace a working unit, so that the long-run cost per unit of time is least.

        If a subject in the data failed twice, units are repaired: a failure costs `failure_cost` and renews nothing.
        The saving is against keeping a unit to the last age in the data.

        Whether replacing pays depends on the lives past the data, and a warning says when it rests on them.
        `spline_hazard` allows that the hazard falls there, so its `age_upper` is often infinite. With
        `tail="constant"` it assumes that it does not.

        Args:
            newdata: The covariates.
            planned_cost: The cost of replacing a working unit.
            failure_cost: The whole cost of a failure, the replacement included.
            level: The level of the age's limits.
            seed: Seeds the draws from which the limits come.
            ax: Axes on which to draw the cost against the age.

        Returns:
            For each row the `age`, infinite if replacing never pays, with `age_lower` and `age_upper`; its
            `cost_rate`; and the `saving`, as a share of the cost of running to failure.
        """
        costs = Costs.read(planned_cost, failure_cost)
        best = replacement_age(self._parts.for_question("replacement_age"), newdata, costs, level, seed)
        if ax is not None:
            cost_plot(self._parts, best, newdata, costs, level, seed, ax)
        return best

    def replacement_cost(
        self,
        ages: ArrayLike,
        newdata: Any = None,
        *,
        planned_cost: float,
        failure_cost: float,
        level: float = 0.95,
        seed: int = 0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The long-run cost per unit of time of replacing at each of `ages`, with its lower and upper limits.

        An infinite age means running to failure. The other arguments are those of `replacement_age`.
        """
        parts, costs = self._parts.for_question("replacement_cost"), Costs.read(planned_cost, failure_cost)
        rate, lower, upper = replacement_cost(parts, ages, newdata, costs, level, seed)
        return rate, lower, upper

    def plot(
        self,
        what: str | None = None,
        ax: "Axes | None" = None,
        *,
        newdata: Any = None,
        times: ArrayLike | None = None,
        given: float | None = None,
        level: float | None = 0.95,
        simultaneous: bool = False,
        versus: Any = None,
        ratio: bool = False,
        at_risk: bool | str | None = None,
        marks: bool | None = None,
        response: Any = None,
    ) -> "Axes":
        """Draw curves with their bands, or one of the estimator's diagnostic plots, and return the axes.

        Args:
            what: "survival", "cumulative_hazard", "hazard", "density", "incidence" or "loglog"; "forest" for
                the coefficients and "effects" for each covariate's curve; "residuals" for a check of the fit; or a
                plot that the estimator's page lists. "weibull" and "lognormal" are probability paper; "probability"
                is the first, or the second for a lognormal fit. "life_stress" draws quantiles against a stress, out
                to those in `newdata`, with `times` as their shares. By default it is the survival, or for repeated
                events the cumulative hazard. "calibration" draws the observed against the predicted risk at one of
                `times`: for the units in `newdata`, or without them by cross-validation.
            ax: Where to draw; by default in a new figure.
            newdata: One row for each curve. By default every group, or typical values of the covariates.
            times: The ages at which to draw.
            given: An age already survived.
            level: The level of the bands; None draws none.
            simultaneous: Whether the bands should cover the whole curve at once.
            versus: Draw each curve's difference from this row's, as `contrast` gives it.
            ratio: Draw the ratio to it instead.
            at_risk: Whether to print the numbers at risk under the axis. By default a new figure of a few
                groups' survival has them. "events" adds the events and the censorings so far.
            marks: Whether to mark the censored times. By default step curves do, unless there are hundreds.
            response: For "calibration", the lifetimes of `newdata`. By default it is the fit's own left-hand side.
        """
        if what == "calibration":
            return calibration_plot([self._parts], ax, response, [newdata], times, given, level)
        if response is not None:
            raise DataError("response belongs to the 'calibration' plot.")
        return plot(self._parts, what, ax, newdata, times, given, level, simultaneous, versus, ratio, at_risk, marks)

    def save(self, path: str | PathLike[str], *, rows: bool = True) -> None:
        """Write everything, the fitted rows included, to a file that `jaxsurv.load` opens.

        With `rows=False` the file predicts with limits, but holds no time or value of fewer than five units: knots and
        ranges are rounded, and a step curve is kept on a coarse grid. A fit is refused if it cannot be made safe, or
        if the file's limits would be clearly narrower than its own.
        """
        save(self, path, rows)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._parts.study.formula}>"

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"A result cannot be changed, so {name} cannot be set.")

    def __reduce__(self) -> tuple[type, tuple[R]]:
        return type(self), (self._record,)

    def __jaxsurv_parts__(self) -> Parts:
        return self._parts

    def __jaxsurv_record__(self) -> R:
        return self._record

    def _mean(
        self, newdata: Any, given: ArrayLike | None, horizon: float | None, discount: float
    ) -> tuple[np.ndarray, Query]:
        if horizon is not None and np.ndim(horizon):
            raise DataError("horizon must be one number.")
        query = self._parts.query("mean", np.inf if horizon is None else horizon, newdata, given, discount=discount)
        return self._parts.predict(query)[..., 0][()], query
