"""Rubin's rules over fits to imputed data."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import fdtrc, stdtr, stdtrit

from jaxsurv import caps
from jaxsurv.core.causes.hazards import CompetingHazards
from jaxsurv.errors import DataError, each_warning_once, first_few, unheard, warn
from jaxsurv.fit.variance import inverse
from jaxsurv.formula.design import Design
from jaxsurv.parts import parts_of
from jaxsurv.questions.effects import LIMITS
from jaxsurv.questions.parameters import LABELS, coefficients_of, other_coefficients, ratios
from jaxsurv.questions.pooling import LOG, SCALES, pool_estimates, pool_limits, pooled_quantiles
from jaxsurv.results.competing import Cause
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Printed, Summary, term_labels
from jaxsurv.runtime.user_models import HazardModel, UserModel
from jaxsurv.saving.documents import save, strip_rows
from jaxsurv.saving.schema import register

# The estimators' options that are words or switches, by the names under which records, models and kernels keep them.
_OPTIONS = ("family", "ties", "shape", "tail", "kernel", "mass_at", "monotone", "enforce")


class Pooled(Printed):
    """What `pool` returns. Its methods take the arguments of a fit's, and their limits allow for the imputation.

    Probabilities are pooled on the complementary log-log scale, and other predictions on the log scale. A quantile
    is where the pooled curve reaches its share.
    """

    def __init__(self, fits: Iterable[Fit]) -> None:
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
        return pd.DataFrame(pool_limits(np.array([table.T for table in each]), level, LOG).T, each[0].index, LIMITS)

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
        return self._quantiles(p, newdata, given, None)[0]

    def cause(self, name: Any) -> "Pooled":
        """One of the causes of fits by `competing_risks`."""
        return Pooled(_cause(fit, name) for fit in self._fits)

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
                notes.append("effect() pools a smooth term at any values.")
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
    def _coefs(self) -> pd.DataFrame:
        return pd.DataFrame([fit.coef for fit in self._fits])

    @property
    def _within(self) -> pd.DataFrame:
        names = self._coefs.columns
        return sum(fit.covariance().loc[names, names] for fit in self._fits) / len(self._fits)

    @property
    def _between(self) -> pd.DataFrame:
        return self._coefs.cov() * (1 + 1 / len(self._fits))

    @cached_property
    def _each_table(self) -> list[pd.DataFrame]:
        tables = [_coefficient_table(fit) for fit in self._fits]
        shared = [name for name in tables[0].index if all(name in table.index for table in tables)]
        return [table.loc[shared] for table in tables]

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

    def _predict(self, what: str, times: ArrayLike, newdata: Any, given: ArrayLike | None) -> np.ndarray:
        with each_warning_once():
            each = np.array([getattr(fit, what)(times, newdata, given=given) for fit in self._fits])
        return pool_estimates(each, SCALES[what])

    def _quantiles(self, p: ArrayLike, newdata: Any, given: ArrayLike | None, level: float | None) -> np.ndarray:
        each = [parts_of(fit) for fit in self._fits]
        with each_warning_once():
            queries = [parts.query("quantile", p, newdata, given) for parts in each]
            quantiles = np.array(
                [np.atleast_2d(parts.predict(query)) for parts, query in zip(each, queries, strict=True)]
            )
        with unheard():  # the search goes far past what was asked
            pooled = pooled_quantiles(each, queries, quantiles, level)
            return each[0].family.review(queries[0], pooled if queries[0].has_rows else pooled[:, 0])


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
    first, *others = map(_describe, fits)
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


def _cause(fit: Fit, name: Any) -> Fit:
    if not hasattr(fit, "cause"):  # besides a `CompetingFit`, one that was saved without rows has it
        raise DataError("Only whole fits of competing_risks have causes to choose from.")
    return fit.cause(name)


def _causes(fit: Fit) -> dict[Any, Fit]:
    """Each cause by its label, if the fit is of several together."""
    parts = parts_of(fit)
    return {name: _cause(fit, name) for name in parts.study.causes} if parts.family.cause is None else {}


def _coefficient_table(fit: Fit) -> pd.DataFrame:
    """The `coef` and `se` of the main terms, and then of any other predictors."""
    parts = parts_of(fit)
    named = coefficients_of(parts)
    tables = [pd.DataFrame({"coef": named.values, "se": named.errors})]
    for name, cause in _causes(fit).items():
        tables.append(_coefficient_table(cause).iloc[len(cause.coef) :].add_prefix(f"{name}: ", axis=0))
    for other in other_coefficients(parts.regression, named) if parts.regression else []:
        entries = np.arange(len(named.estimate))[parts.entries][: other.matrix.shape[1]]
        matrix = np.zeros((len(other.matrix), entries.max() + 1))
        matrix[:, entries] = other.matrix
        placed = replace(other, matrix=matrix)
        tables.append(pd.DataFrame({"coef": placed.values, "se": placed.errors}))
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def _describe(fit: Fit) -> dict[str, set[Any]]:
    """What fits must share. The incidence of one cause rests on the models of all."""
    parts = parts_of(fit)
    study = parts.study
    whole = fit.__jaxsurv_record__().source if isinstance(fit, Cause) else fit
    formula = "".join(study.formula.split())
    described: dict[str, set[Any]] = {
        "model": {parts.family.title},
        "response": {formula.partition("~")[0]},
        "causes": set(study.causes),
        "clusters": set(re.findall(r"(?<!\w)cluster\(.*?\)", formula)),
        "weights": {"sampling weights"} if study.has_sampling_weights else set(),
    }
    described |= _describe_terms(fit)
    for name, cause in _causes(whole).items():
        described |= {f"{key} for {name}": words for key, words in _describe_terms(cause).items()}
    return described


def _describe_terms(fit: Fit) -> dict[str, set[str]]:
    parts = parts_of(fit)
    covariates = (parts.regression or parts.study).covariates
    options = dict(enumerate(covariates.predictors, 1))
    terms = {f"tv({term})" for term in covariates.varying}
    for at, part in enumerate(covariates.parts):
        role = f"{options[at].removeprefix('log_')}={{}}" if at in options else "{}"
        if type(part) is not Design:
            role = f"{type(part).__name__.lower()} {{}}"
        terms |= {role.format(term) for term in part.terms or part.text.replace(" ", "").split("+")}
    described = {
        "terms": terms,
        "categories": {name for part in covariates.parts for name in part.names},
        "options": _options(fit),
    }
    if parts.coefficients:  # without an intercept that the data may choose to give another predictor
        names = _coefficient_table(fit).index
        described["coefficients"] = {name for name in names if not name.endswith(tuple(LABELS.values()))}
    return described


def _options(fit: Fit) -> set[str]:
    parts = parts_of(fit)
    holders = [fit.__jaxsurv_record__()]
    options = set()
    if regression := parts.regression or parts.likelihood:
        model = regression.optimum.model
        kernel = getattr(model, "kernel", None)
        holders += [model, kernel]
        if regression.optimum.is_shrunk:
            options.add("shrink=True")
        if (spline := getattr(kernel, "spline", None)) is not None:
            options.add(f"degree={spline.degree}")
        for cause in model.models if isinstance(model, CompetingHazards) else [model]:
            if isinstance(cause, UserModel):  # equal functions are those that compute the same
                inner = cause.inner
                code = hash(inner.function) if isinstance(inner, HazardModel) else type(inner).__name__
                options.add(f"model= with the code {code}")
    values = ((name, getattr(holder, name, None)) for holder in holders for name in _OPTIONS)
    return options | {f"{name}={value!r}" for name, value in values if isinstance(value, str | bool)}
