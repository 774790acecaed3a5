"""Rubin's rules over fits to imputed data."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc, stdtr, stdtrit

from jaxsurv import caps
from jaxsurv.curves.queries import CURVES
from jaxsurv.errors import DataError, each_warning_once, first_few, require_choice, unheard, warn
from jaxsurv.fit.variance import inverse
from jaxsurv.parts import Parts, parts_of
from jaxsurv.plotting.curves import plot_curves
from jaxsurv.plotting.style import Axes
from jaxsurv.questions.groups import SD_LIMITS
from jaxsurv.questions.held_out import deal
from jaxsurv.questions.parameters import LABELS, coefficients_of, ratios
from jaxsurv.questions.performance import NOT_SHARES, cross_validate
from jaxsurv.questions.pooling import (
    LOG,
    LOGIT,
    PLAIN,
    SCALES,
    Scale,
    pool_contrasts,
    pool_estimates,
    pool_limits,
    pool_p_values,
    pooled_quantiles,
)
from jaxsurv.results.calibration import calibration_plot
from jaxsurv.results.charts import contrast_chart
from jaxsurv.results.fit import Fit
from jaxsurv.results.imputations import cause_of, coefficient_table, describe
from jaxsurv.results.plots import Answers, effects_plot, forest_plot
from jaxsurv.results.pooled_plots import pooled_chart
from jaxsurv.results.summary import Printed, Summary, term_labels
from jaxsurv.saving.documents import save, strip_rows
from jaxsurv.saving.schema import register

_CURVE_DF = 3  # on which a curve's p-value is read as a chi-square: its slope, and about two bends


class Pooled(Printed):
    """What `pool` returns. Its methods take the arguments of a fit's, and their limits allow for the imputation.

    Probabilities are pooled on the complementary log-log scale, and other predictions on the log scale. A quantile
    is where the pooled curve reaches its share.
    """

    def __init__(self, fits: Iterable[Any]) -> None:  # fits, or their averages
        self._fits = tuple(fits)

    @property
    def coef(self) -> pd.Series:
        """The mean of the fits' coefficients."""
        return self._coefs.mean().rename("coef")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self._coefs.columns, name="se")

    @property
    def scale_coef(self) -> pd.Series:
        """The coefficients of an AFT model's log scale."""
        return self._scale["coef"]

    @property
    def scale_se(self) -> pd.Series:
        """Their standard errors."""
        return self._scale["se"]

    def covariance(self) -> pd.DataFrame:
        """The fits' mean covariance, and that between them times 1 + 1/m."""
        return self._within + self._between

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """As for a fit."""
        return self._ratios("hazard_ratio", level)

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """As for a fit."""
        return self._ratios("time_ratio", level)

    def wald_tests(self) -> pd.DataFrame:
        """For each plain term, the test of Li, Raghunathan and Rubin that all its coefficients are 0."""
        named = coefficients_of(parts_of(self._fits[0]))
        coef = self.coef.to_numpy()
        within, between = self._within.to_numpy(), self._between.to_numpy()
        p_values = self._table(0.95)["p_value"]
        rows = {}
        for term, at in named.terms.items():
            precision, size = inverse(within[np.ix_(at, at)]), len(at)
            rise = max(np.trace(between[np.ix_(at, at)] @ precision) / size, 1e-6)
            count = size * (len(self._fits) - 1)
            statistic = coef[at] @ precision @ coef[at] / (1 + rise)
            few = count * (1 + 1 / size) * (1 + 1 / rise) ** 2 / 2
            df = min(4 + (count - 4) * (1 + (1 - 2 / count) / rise) ** 2 if count > 4 else few, named.df)
            rows[term] = statistic, size, fdtrc(size, df, statistic / size) if size > 1 else p_values.iloc[at[0]]
        return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p_value"])

    def terms(self, level: float = 0.95) -> pd.DataFrame:
        """For each term its mean `edf` and a `p_value`, which for a plain term is that of `wald_tests`.

        A smooth, a `tv()` or a frailty has other parameters in each fit, so the fits' own tests of it are combined, by
        the rule of Li, Meng, Raghunathan and Rubin. That is conservative with few imputations: use 20 or more.
        """
        each = _aligned([fit.terms(level) for fit in self._fits])
        table, wald = pd.concat(each).groupby(level=0, sort=False).mean(), self.wald_tests()["p_value"]
        covariates = self._each[0].study.covariates
        smooths = {name for parts in self._each for name in parts.study.design.smooths}
        for term in table.index:
            if term in wald and term not in smooths:
                table.loc[term, "p_value"] = wald[term]
            else:
                df = 1 if any(term == group.name for group in covariates.groups) else _CURVE_DF
                table.loc[term, "p_value"] = pool_p_values(np.array([one.loc[term, "p_value"] for one in each]), df)
        if "sd" in table:
            table[SD_LIMITS] = _pool_tables([one[SD_LIMITS] for one in each], level, LOG)
        return table

    def random_effects(self, column: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """As for a fit."""
        return _pool_tables(_aligned([fit.random_effects(column, level=level) for fit in self._fits]), level, PLAIN)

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
        return _pool_tables(each, level, LOG)

    def band(
        self,
        what: str,
        times: ArrayLike,
        newdata: Any = None,
        *,
        given: ArrayLike | None = None,
        level: float = 0.95,
        discount: float = 0.0,
    ) -> tuple[np.ndarray, ...]:
        """The estimate of a prediction with its lower and upper limits."""
        if what == "quantile" and not discount:  # which each fit refuses
            return tuple(self._quantiles(times, newdata, given, caps.require_between("level", level, 0, 1)))
        with each_warning_once():
            each = np.array(
                [fit.band(what, times, newdata, given=given, level=level, discount=discount) for fit in self._fits]
            )
        return tuple(pool_limits(each, level, SCALES.get(what, LOG)))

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
        discount: float = 0.0,
    ) -> pd.DataFrame:
        """The difference or the ratio of two pooled predictions, with its limits and a test that there is none."""
        asked = {"ratio": ratio, "given": given, "level": level, "discount": discount}
        with each_warning_once():
            each = [fit.contrast(what, times, newdata, versus, **asked) for fit in self._fits]
        estimate = None
        if not (what == "hazard" and ratio):  # which pools on the hazards' own scale, and needs none from Cox's model
            with unheard(), np.errstate(all="ignore"):
                ages = self._each[0].query(what, times, newdata, given).given
                later = None if given is None else ages if len(ages) > 1 else ages[0]
                one = self._predict(what, times, newdata, given, discount)
                other = self._predict(what, times, versus, later, discount)
                estimate = np.ravel(one / other if ratio else one - other)
        table = pool_contrasts(np.array([table.T for table in each]), level, LOG if ratio else PLAIN, estimate)
        return pd.DataFrame(table.T, each[0].index, each[0].columns)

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
        versus: Any = None,
        ratio: bool = False,
        at_risk: bool | str | None = None,
        response: Any = None,
    ) -> Any:
        """Draw curves or their contrasts, or the "forest", "effects" or "calibration" plot, as a fit's `plot` does.

        Residuals and an estimator's own plots check one data set, so draw those from each fit.
        """
        first = self._each[0]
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
        facts = {
            "Formula": parts.study.formula,
            "Units": f"{parts.study.units:,g}",
            "Imputations": str(len(self._fits)),
        }
        title = f"{parts.family.title}, pooled by Rubin's rules"
        return Summary(title, facts, table, notes, term_labels(parts.study.covariates, table.index))

    def save(self, path: str | PathLike[str], *, rows: bool = True) -> None:
        """Write all the fits to one file, as a fit's `save` does."""
        with each_warning_once():
            save(self, path, rows)

    def __jaxsurv_record__(self) -> dict[str, tuple[Fit, ...]]:
        return {"fits": self._fits}

    @property
    def _each(self) -> list[Parts]:
        return [parts_of(fit) for fit in self._fits]

    def _tables(self, data: Any) -> Sequence[Any]:
        """One for each fit."""
        if not (isinstance(data, list | tuple) and data and all(hasattr(each, "columns") for each in data)):
            return [data] * len(self._fits)
        if len(data) != len(self._fits):
            raise DataError(f"Pass one table, or one for each of the {len(self._fits)} fits, and not {len(data)}.")
        return data

    @property
    def _coefs(self) -> pd.DataFrame:
        return pd.DataFrame([coefficients_of(parts).values for parts in self._each])

    @property
    def _within(self) -> pd.DataFrame:
        names = self._coefs.columns
        return sum(fit.covariance().loc[names, names] for fit in self._fits) / len(self._fits)

    @property
    def _between(self) -> pd.DataFrame:
        return self._coefs.cov() * (1 + 1 / len(self._fits))

    @cached_property
    def _each_table(self) -> list[pd.DataFrame]:
        return _aligned([coefficient_table(fit) for fit in self._fits])

    @property
    def _scale(self) -> pd.DataFrame:
        table, label = self._table(0.95), LABELS["log_scale"]
        rows = table[[name.partition(": ")[0] == label for name in table.index]]
        return rows.rename(lambda name: name.partition(": ")[2] or "Intercept")

    def _table(self, level: float) -> pd.DataFrame:
        """The degrees of freedom are Rubin's, or Barnard and Rubin's where the fits' own are finite."""
        coefs, errors = (pd.DataFrame([table[name] for table in self._each_table]) for name in ("coef", "se"))
        between = coefs.var() * (1 + 1 / len(coefs))
        coef, se = coefs.mean(), np.sqrt((errors**2).mean() + between)
        share = between / se**2
        complete_df = min(coefficients_of(parts_of(fit)).df for fit in self._fits)
        df = 1 / (share**2 / (len(self._fits) - 1) + (1 + 2 / (complete_df + 1)) / (complete_df * (1 - share)) + 1e-12)
        columns = {"coef": coef, "se": se, "p_value": 2 * stdtr(df, -abs(coef / se))}
        columns["missing"] = share + 2 * (1 - share) / (df + 3)
        margin = -se * stdtrit(df, (1 - level) / 2)
        return pd.DataFrame(columns | {"lower": coef - margin, "upper": coef + margin})

    def _ratios(self, kind: str, level: float) -> pd.DataFrame:
        names = ratios(parts_of(self._fits[0]), kind, caps.require_between("level", level, 0, 1)).index
        with np.errstate(over="ignore"):
            return np.exp(self._table(level).loc[names, ["coef", "lower", "upper"]]).rename(columns={"coef": kind})

    def _limits(self, level: float) -> pd.DataFrame:
        """Those of the main terms' ratios, or of their coefficients if they have none."""
        named = coefficients_of(self._each[0])
        if named.ratio:
            return self._ratios(named.ratio, level)
        return self._table(level).loc[named.names, ["coef", "lower", "upper"]]

    def _predict(self, what: str, times: ArrayLike, newdata: Any, given: Any, discount: float = 0.0) -> np.ndarray:
        if what == "quantile":
            return self._quantiles(times, newdata, given, None)[0]
        with each_warning_once():
            each = [parts.predict(parts.query(what, times, newdata, given, discount=discount)) for parts in self._each]
        return pool_estimates(np.array(each), SCALES.get(what, LOG))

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


def _aligned(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """The rows that all of them have."""
    shared = [name for name in tables[0].index if all(name in table.index for table in tables)]
    return [table.loc[shared] for table in tables]


def _pool_tables(tables: list[pd.DataFrame], level: float, scale: Scale) -> pd.DataFrame:
    """Their columns are an estimate and its two limits."""
    pooled = pool_limits(np.array([table.T for table in tables]), level, scale)
    return pd.DataFrame(pooled.T, tables[0].index, tables[0].columns)


def _pool_measures(tables: list[pd.DataFrame], level: float) -> pd.DataFrame:
    """Each on the scale on which its limits are symmetric."""
    tables = _aligned(tables)
    pooled, is_plain = _pool_tables(tables, level, LOGIT), tables[0].index.isin(NOT_SHARES)
    pooled[is_plain] = _pool_tables(tables, level, PLAIN)[is_plain]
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
