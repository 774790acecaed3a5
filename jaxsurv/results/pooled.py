"""Rubin's rules over fits to imputed data: what the pooled fit predicts and draws."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.curves.queries import CURVES
from jaxsurv.curves.smooth import present_value
from jaxsurv.curves.states import OccupancyFamily
from jaxsurv.errors import DataError, each_warning_once, first_few, require_choice, unheard, warn
from jaxsurv.parts import Parts, parts_of
from jaxsurv.plotting.curves import plot_curves
from jaxsurv.plotting.style import Axes
from jaxsurv.questions.held_out import deal
from jaxsurv.questions.performance import NOT_SHARES, cross_validate
from jaxsurv.questions.pooling import (
    LOG,
    LOGIT,
    PLAIN,
    aligned,
    pool_contrast_tests,
    pool_contrasts,
    pool_estimates,
    pool_limits,
    pool_tables,
    pooled_quantiles,
    within_bands,
)
from jaxsurv.results.calibration import calibration_plot
from jaxsurv.results.charts import contrast_chart
from jaxsurv.results.draws import NoStatesError, fit_behind
from jaxsurv.results.fit import Fit
from jaxsurv.results.imputations import cause_of, describe
from jaxsurv.results.plots import Answers, effects_plot, forest_plot
from jaxsurv.results.pooled_coefficients import PooledCoefficients
from jaxsurv.results.pooled_plots import pooled_chart, refuse_simultaneous, scale_of
from jaxsurv.results.state import State
from jaxsurv.results.summary import Printed, Summary, term_labels
from jaxsurv.saving.documents import save, strip_rows
from jaxsurv.saving.schema import register


class Pooled(PooledCoefficients, Printed):
    """What `pool` returns. Its methods take the arguments of a fit's, and their limits allow for the imputation.

    Probabilities are pooled on the complementary log-log scale, and other predictions on the log scale. A quantile
    is where the pooled curve reaches its share.
    """

    def random_effects(self, column: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """As for a fit."""
        return pool_tables(aligned([fit.random_effects(column, level=level) for fit in self._fits]), level, PLAIN)

    def linear_predictor(self, newdata: Any = None) -> np.ndarray:
        """The mean of the fits' own."""
        with each_warning_once():
            return np.mean([fit.linear_predictor(newdata) for fit in self._fits], axis=0)

    def effect(
        self,
        column: str,
        values: Any,
        versus: Any,
        *,
        newdata: Any = None,
        time: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As for a fit, but `versus` must be given, since a typical value differs between the imputations."""
        with each_warning_once():
            each = [fit.effect(column, values, versus, newdata=newdata, time=time, level=level) for fit in self._fits]
        return pool_tables(each, level, LOG)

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
    ) -> tuple[np.ndarray, ...]:
        """The estimate of a prediction with its lower and upper limits."""
        refuse_simultaneous(simultaneous)
        if what == "quantile" and not discount:  # which each fit refuses
            return tuple(self._quantiles(times, newdata, given, caps.require_between("level", level, 0, 1)))
        with each_warning_once():
            each = np.array(
                [fit.band(what, times, newdata, given=given, level=level, discount=discount) for fit in self._fits]
            )
        first = self._each[0]
        band = pool_limits(each, level, scale_of(first, what))
        if what == "mean" and isinstance(first.family, OccupancyFamily):  # no state holds more time than there is
            query = first.query(what, times, newdata, given)
            band[2] = np.minimum(band[2], present_value(query.times - query.ages, discount).reshape(band[2].shape))
        return tuple(band)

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
        """The difference or the ratio of two pooled predictions, with its limits and a test that there is none."""
        refuse_simultaneous(simultaneous)
        asked = {"ratio": ratio, "given": given, "discount": discount}
        with each_warning_once():
            each = tested = [fit.contrast(what, times, newdata, versus, level=level, **asked) for fit in self._fits]
            if level != 0.95:  # on which no test may depend
                tested = [fit.contrast(what, times, newdata, versus, level=0.95, **asked) for fit in self._fits]
        scale, own = LOG if ratio else PLAIN, np.array([table.T for table in each])[:, :3]
        if what == "hazard" and ratio:  # which pools on the hazards' own scale, and needs none from Cox's model
            limits = pool_contrasts(own, level, scale, None)
        else:
            with unheard(), np.errstate(all="ignore"):
                ages = self._each[0].query(what, times, newdata, given).given
                sides = (newdata, given), (versus, None if given is None else ages if len(ages) > 1 else ages[0])
                compare = np.divide if ratio else np.subtract
                estimate = compare(*(self._predict(what, times, rows, age, discount) for rows, age in sides))
                limits = pool_contrasts(own, level, scale, np.ravel(estimate))

                def extremes() -> np.ndarray:
                    band = partial(self.band, what, times, level=level, discount=discount)
                    one, other = (np.array(band(rows, given=age)) for rows, age in sides)
                    return compare(one[1:], other[:0:-1]).reshape(2, -1)

                limits = within_bands(limits, own, extremes, scale)
        p_values = pool_contrast_tests(np.array([table.T for table in tested]), scale, limits[0])
        return pd.DataFrame(np.vstack([limits, p_values]).T, each[0].index, each[0].columns)

    @property
    def excess(self) -> "Pooled":
        """Under `background=`, the models' own part: net survival, the excess hazard and its ratios."""
        return Pooled(fit.excess for fit in self._fits)

    def average(self, data: Any, weights: ArrayLike | None = None) -> "Pooled":
        """The curve of a population, which predicts, contrasts and plots as a fit's `average` does.

        `data` is one table, or a list with each fit's imputation of it.
        """
        with each_warning_once():
            return Pooled(fit.average(rows, weights) for fit, rows in zip(self._fits, self._tables(data), strict=True))

    def performance(
        self, response: Any, data: Any = None, times: ArrayLike = (), *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """Each fit's `performance`, pooled. `data` is one table, or a list with an imputation of it for each fit."""
        with each_warning_once():
            pairs = zip(self._fits, self._tables(data), strict=True)
            each = [fit.performance(response, rows, times, level=level, **options) for fit, rows in pairs]
        return _pool_measures(each, level)

    def cross_validate(
        self, times: ArrayLike = (), folds: int = 10, seed: int = 0, *, given: float | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each fit's `cross_validate`, pooled. All imputations of a subject are in one fold.

        The imputation itself is not repeated. It saw the held-out outcomes, which flatters a model a little if much
        of a strong predictor was missing.
        """
        self._each[0].refuse_average("cross-validation")
        with each_warning_once():
            pairs = zip(self._each, deal(self._each, folds, seed), strict=True)
            each = [cross_validate(parts, times, shares, level, given) for parts, shares in pairs]
        return _pool_measures(each, level)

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
        response: Any = None,
        start: Any = None,
    ) -> Any:
        """Draw curves or their contrasts, or the "forest", "effects" or "calibration" plot, as a fit's `plot` does.

        Residuals and an estimator's own plots check one data set, so draw those from each fit.
        """
        refuse_simultaneous(simultaneous)
        first = self._each[0]
        draw = getattr(fit_behind(self._fits[0]), "__jaxsurv_plot__", None)
        if draw and what not in ("forest", "effects"):
            options = {"newdata": newdata, "times": times, "given": given, "versus": versus, "start": start}
            options |= {"ratio": ratio or None, "at_risk": at_risk, "response": response}
            options = {name: value for name, value in options.items() if value is not None}
            return draw(self, what, ax, **options, **({} if level == 0.95 else {"level": level}))
        if start is not None:
            raise DataError("start belongs to the plots of the states of multistate fits.")
        what = what or ("cumulative_hazard" if first.study.has_repeats else "survival")
        what = "incidence" if what == "survival" and first.family.cause is not None else what
        require_choice("what", what, (*CURVES, "incidence", "loglog", "forest", "effects", "calibration"))
        if what == "calibration":
            return calibration_plot(self._each, ax, response, self._tables(newdata), times, given, level)
        if response is not None:
            raise DataError("response belongs to the 'calibration' plot.")
        if ratio and versus is None:
            raise DataError("ratio needs versus, the covariates of the curve to divide by.")
        if what in ("forest", "effects"):
            if not (newdata is None and times is None and given is None and versus is None):
                raise DataError(f"The {what!r} plot takes no newdata, times, given or versus.")
            answers = Answers(
                self._limits, self.terms, self.effect, self.contrast, self.linear_predictor, self.random_effects
            )
            return (forest_plot if what == "forest" else effects_plot)(first, answers, level or 0.95, ax)
        if what == "loglog":
            first.family.require_all_causes("log-log plot")
        with each_warning_once():
            if versus is None:
                drawn = pooled_chart(self._each, what, newdata, times, given, level, at_risk, ax is None)
            else:
                drawn = contrast_chart(first, what, newdata, times, given, level, False, versus, ratio, self.contrast)
        return plot_curves(replace(drawn, title=f"{drawn.title}, pooled"), ax)

    def survival(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The probability of living past each time."""
        return self._predict("survival", times, newdata, given)

    def incidence(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The probability of having failed by each time."""
        return self._predict("incidence", times, newdata, given)

    def cumulative_hazard(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """Minus the logarithm of the survival."""
        return self._predict("cumulative_hazard", times, newdata, given)

    def hazard(self, times: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The failure rate at each time. Step estimators have none."""
        return self._predict("hazard", times, newdata, given)

    def quantile(self, p: ArrayLike, newdata: Any = None, *, given: ArrayLike | None = None) -> np.ndarray:
        """The first age by which a share `p` has failed; infinite if the pooled curve never falls that far."""
        return self._predict("quantile", p, newdata, given)

    def mean(
        self,
        newdata: Any = None,
        *,
        given: ArrayLike | None = None,
        horizon: float | None = None,
        discount: float = 0.0,
    ) -> np.ndarray:
        """The mean age at failure, or at `horizon` if that comes first."""
        with each_warning_once():
            each = [fit.mean(newdata, given=given, horizon=horizon, discount=discount) for fit in self._fits]
        return pool_estimates(np.array(each), LOG)[()]

    def cause(self, name: Any) -> "Pooled":
        """One of the causes of fits by `competing_risks`."""
        return Pooled(cause_of(fit, name) for fit in self._fits)

    @property
    def states(self) -> list[Any]:
        """The labels of the states, if the fits are from `multistate`."""
        return self._multistate[0].states

    @property
    def transitions(self) -> list[tuple[Any, Any]]:
        """Each transition's two states, if the fits are from `multistate`."""
        return self._multistate[0].transitions

    def state(self, name: Any, *, start: Any = None) -> State:
        """One of the states of fits by `multistate`."""
        each = [fit.state(name, start=start) for fit in self._multistate]
        return replace(each[0], _curves=Pooled(state.__jaxsurv_curves__() for state in each))

    def transition(self, origin: Any, destination: Any) -> "Pooled":
        """One of the transitions of fits by `multistate`."""
        return Pooled(fit.transition(origin, destination) for fit in self._multistate)

    def summary(self) -> Summary:
        """All coefficients, those of a scale, a shape or a cure too, each with the share of `missing` information."""
        parts = parts_of(self._fits[0])
        table = pd.DataFrame()
        notes = []
        if named := parts.coefficients:
            table = self._table(0.95)
            if named.ratio:
                shown = self._ratios(named.ratio, 0.95).rename(columns={"lower": "2.5%", "upper": "97.5%"})
                table = table[["coef", "se", "p_value", "missing"]].join(shown)
            if parts.study.design.smooths:
                notes.append("terms() tests a smooth term, and effect() gives it at any values.")
        fit = fit_behind(self._fits[0])
        size = {"Subjects": f"{fit.n:,g}"} if hasattr(fit, "states") else {"Units": f"{parts.study.units:,g}"}
        facts = {"Formula": parts.study.formula, **size, "Imputations": str(len(self._fits))}
        title = f"{parts.family.title}, pooled by Rubin's rules"
        return Summary(title, facts, table, notes, term_labels(parts.study.covariates, table.index))

    def save(self, path: str | PathLike[str], *, rows: bool = True) -> None:
        """Write all the fits to one file, as a fit's `save` does."""
        with each_warning_once():
            save(self, path, rows)

    def __jaxsurv_record__(self) -> dict[str, tuple[Fit, ...]]:
        return {"fits": self._fits}

    def __jaxsurv_each__(self) -> list[Parts]:
        return self._each

    @property
    def _multistate(self) -> tuple[Any, ...]:
        if not hasattr(self._fits[0], "states"):
            raise NoStatesError("Only whole fits of multistate have states and transitions to choose from.")
        return self._fits

    def _tables(self, data: Any) -> Sequence[Any]:
        """One for each fit."""
        if not (isinstance(data, list | tuple) and data and all(hasattr(each, "columns") for each in data)):
            return [data] * len(self._fits)
        if len(data) != len(self._fits):
            raise DataError(f"Pass one table, or one for each of the {len(self._fits)} fits, and not {len(data)}.")
        return data

    def _predict(self, what: str, times: ArrayLike, newdata: Any, given: Any, discount: float = 0.0) -> np.ndarray:
        if what == "quantile":
            return self._quantiles(times, newdata, given, None)[0]
        with each_warning_once():
            each = [parts.predict(parts.query(what, times, newdata, given, discount=discount)) for parts in self._each]
        return pool_estimates(np.array(each), scale_of(self._each[0], what))

    def _quantiles(self, p: ArrayLike, newdata: Any, given: ArrayLike | None, level: float | None) -> np.ndarray:
        each = self._each
        with each_warning_once():
            queries = [parts.query("quantile", p, newdata, given) for parts in each]
            quantiles = np.array(
                [np.atleast_2d(parts.predict(query)) for parts, query in zip(each, queries, strict=True)]
            )
        with unheard():  # the search goes far past what was asked
            pooled = pooled_quantiles(each, queries, quantiles, level)
            return each[0].family.review(queries[0], pooled if queries[0].has_rows else pooled[:, 0])


def _pool_measures(tables: list[pd.DataFrame], level: float) -> pd.DataFrame:
    """Each on the scale on which its limits are symmetric."""
    tables = aligned(tables)
    pooled, is_plain = pool_tables(tables, level, LOGIT), tables[0].index.isin(NOT_SHARES)
    pooled[is_plain] = pool_tables(tables, level, PLAIN)[is_plain]
    return pooled


register("pooled", Pooled, Pooled.__jaxsurv_record__, lambda fields, _: Pooled(**fields))
strip_rows.register(Pooled, lambda pooled: Pooled(map(strip_rows, pooled.__jaxsurv_record__()["fits"])))


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine one model's fits to several imputations of the same data, by Rubin's rules.

    Args:
        fits: Two or more, from one estimator with the same formula and options.
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("pool needs a list of two or more fits, one for each imputed data set.")
    first, *others = map(describe, fits)
    for number, other in enumerate(others, 2):
        if name := next((name for name in first | other if first.get(name) != other.get(name)), None):
            one, two = (described.get(name, set()) for described in (first, other))
            sides = (first_few(sorted(map(str, apart))) or "none" for apart in (one - two, two - one))
            raise DataError(
                f"The fits 1 and {number} differ in their {name} ({' against '.join(sides)}). Rubin's rules need one "
                "model: give every imputation the same column names and categories, and fit all by the same call. "
                "If only some mixtures found a cured share, pass cure='1' or cure=False."
            )
    each = [parts_of(fit) for fit in fits]
    cautions = []
    if len({round(parts.study.units, 6) for parts in each}) > 1:
        cautions.append("The fits have different numbers of units, so they are not imputations of one data set.")
    states = [{call: repr(state) for call, state in parts.study.design.state.items()} for parts in each]
    learnt = [call for call in states[0] if any(state.get(call) != states[0][call] for state in states)]
    if learnt := [call for call in learnt if "bends" not in each[0].study.design.state[call]]:
        cautions.append(
            f"{first_few(learnt)} learnt other knots or centres from each imputation, so coefficients differ in "
            "meaning between the fits. Predictions and effect() hold. Give the knots or constants yourself."
        )
    if cautions:
        warn("\n".join(cautions))
    return Pooled(fits)
