"""Rubin's rules over fits to imputed data."""

from collections.abc import Callable, Iterable
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtr, stdtrit

from jaxsurv import caps
from jaxsurv.engine.matrices import inverse
from jaxsurv.errors import DataError, each_warning_once, first_few, warn
from jaxsurv.parts import parts_of
from jaxsurv.questions.coefficient_limits import coefficients_of, ratios
from jaxsurv.questions.effects import LIMITS
from jaxsurv.results.fit import Fit
from jaxsurv.results.labels import term_labels
from jaxsurv.results.summary import Printed, Summary
from jaxsurv.saving.documents import save, strip_rows
from jaxsurv.saving.schema import register
from jaxsurv.uncertainty.bands import mapped, normal_critical

_LOG = np.log, np.exp
_SCALES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "survival": (lambda p: np.log(-np.log(p)), lambda z: np.exp(-np.exp(z))),
    "incidence": (lambda p: np.log(-np.log1p(-p)), lambda z: -np.expm1(-np.exp(z))),
}


class Pooled(Printed):
    """What `pool` returns. Its methods take the arguments of a fit's, and their limits allow for the imputation.

    Probabilities are pooled on the complementary log-log scale, and other predictions on the log scale.
    """

    def __init__(self, fits: Iterable[Any]) -> None:
        self._fits = tuple(fits)

    @property
    def coef(self) -> pd.Series:
        """The mean of the fits' coefficients."""
        return self._coefs.mean().rename("coef")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diag(self.covariance())), self._coefs.columns, name="se")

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
        named, rows, coef = coefficients_of(parts_of(self._fits[0])), {}, self.coef.to_numpy()
        within, between, p_values = self._within.to_numpy(), self._between.to_numpy(), self._table(0.95)["p_value"]
        for term, at in named.terms.items():
            precision, size = inverse(within[np.ix_(at, at)]), len(at)
            rise, count = max(np.trace(between[np.ix_(at, at)] @ precision) / size, 1e-6), size * (len(self._fits) - 1)
            statistic = coef[at] @ precision @ coef[at] / (1 + rise)
            few = count * (1 + 1 / size) * (1 + 1 / rise) ** 2 / 2
            df = min(4 + (count - 4) * (1 + (1 - 2 / count) / rise) ** 2 if count > 4 else few, named.df)
            rows[term] = statistic, size, fdtrc(size, df, statistic / size) if size > 1 else p_values.iloc[at[0]]
        return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p_value"])

    def effect(self, column: str, values: Any, versus: Any, *, newdata: Any = None, level: float = 0.95) -> Any:
        """As for a fit, but `versus` must be given, since a typical value differs between the imputations."""
        with each_warning_once():
            each = [fit.effect(column, values, versus, newdata=newdata, level=level) for fit in self._fits]
        return pd.DataFrame(_pool_limits(np.array([table.T for table in each]), level, *_LOG).T, each[0].index, LIMITS)

    def band(self, what: str, times: Any, newdata: Any = None, *, given: Any = None, level: float = 0.95) -> Any:
        """The estimate of a prediction with its lower and upper limits."""
        with each_warning_once():
            each = np.array([fit.band(what, times, newdata, given=given, level=level) for fit in self._fits])
        return tuple(_pool_limits(each, level, *_SCALES.get(what, _LOG)))

    def survival(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The probability of living past each time."""
        return self._predict("survival", times, newdata, given)

    def incidence(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The probability of having failed by each time."""
        return self._predict("incidence", times, newdata, given)

    def cumulative_hazard(self, times: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """Minus the logarithm of the survival."""
        return self._predict("cumulative_hazard", times, newdata, given)

    def quantile(self, p: Any, newdata: Any = None, *, given: Any = None) -> np.ndarray:
        """The age by which a share `p` has failed."""
        return self._predict("quantile", p, newdata, given)

    def cause(self, name: Any) -> "Pooled":
        """One of the causes of fits by `competing_risks`."""
        if not hasattr(self._fits[0], "cause"):
            raise DataError("Only whole fits of competing_risks have causes to choose from.")
        return Pooled(fit.cause(name) for fit in self._fits)

    def summary(self) -> Summary:
        """The coefficients, each with the share of its information that is `missing`."""
        parts, table, notes = parts_of(self._fits[0]), pd.DataFrame(), []
        if named := parts.coefficients:
            table = self._table(0.95)
            if named.ratio:
                shown = self._ratios(named.ratio, 0.95).rename(columns={"lower": "2.5%", "upper": "97.5%"})
                table = table[["coef", "se", "p_value", "missing"]].join(shown)
            notes += ["effect() pools a smooth term at any values."] * bool(parts.sample.design.smooths)
        facts = {"Formula": parts.sample.formula, "Units": f"{self._fits[0].n:,g}", "Imputations": str(len(self._fits))}
        title = f"{parts.family.title}, pooled by Rubin's rules"
        return Summary(title, facts, table, notes, term_labels(parts.sample, table.index))

    def save(self, path: str | PathLike[str], *, rows: bool = True) -> None:
        """Write all the fits to one file, as a fit's `save` does."""
        with each_warning_once():
            save(self, path, rows)

    def __jaxsurv_record__(self) -> dict[str, Any]:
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

    def _table(self, level: float) -> pd.DataFrame:
        """The degrees of freedom are Rubin's, or Barnard and Rubin's where the fits' own are finite."""
        coef, se, own = self.coef, self.se, min(coefficients_of(parts_of(fit)).df for fit in self._fits)
        share = np.diag(self._between) / se**2
        df = 1 / (share**2 / (len(self._fits) - 1) + (1 + 2 / (own + 1)) / (own * (1 - share)) + 1e-12)
        columns = {"coef": coef, "se": se, "p_value": 2 * stdtr(df, -abs(coef / se))}
        columns["missing"] = share + 2 * (1 - share) / (df + 3)
        margin = -se * stdtrit(df, (1 - level) / 2)
        return pd.DataFrame(columns | {"lower": coef - margin, "upper": coef + margin})

    def _ratios(self, kind: str, level: float) -> pd.DataFrame:
        names = ratios(parts_of(self._fits[0]), kind, caps.require_between("level", level, 0, 1)).index
        with np.errstate(over="ignore"):
            return np.exp(self._table(level).loc[names, ["coef", "lower", "upper"]]).rename(columns={"coef": kind})

    def _predict(self, what: str, times: Any, newdata: Any, given: Any) -> np.ndarray:
        with each_warning_once():
            each = np.array([[getattr(fit, what)(times, newdata, given=given)] * 3 for fit in self._fits])
        return _pool_limits(each, 0.95, *_SCALES.get(what, _LOG))[0]


register("pooled", Pooled, Pooled.__jaxsurv_record__, lambda fields, _: Pooled(**fields))
strip_rows.register(Pooled, lambda pooled: Pooled(map(strip_rows, pooled.__jaxsurv_record__()["fits"])))


def _pool_limits(each: np.ndarray, level: float, there: Any, back: Any) -> np.ndarray:
    """From each fit's estimate and limits to the pooled ones. The two sides keep their own widths.

    Where an estimate is at the end of its scale, as before the first event, the fits' widest limits serve.
    """
    count, normal = len(each), normal_critical(level)
    with np.errstate(all="ignore"):
        estimates, *ends = mapped(there, each.swapaxes(0, 1))
        centre, between = estimates.mean(axis=0), estimates.var(axis=0, ddof=1) * (1 + 1 / count)
        total = (((ends - estimates) / normal) ** 2).mean(axis=1) + between
        df = (count - 1) / np.where(total > 0, between / total, 0).clip(1e-6) ** 2
        lower, upper = -stdtrit(df, (1 - level) / 2) * np.sqrt(total)
        pooled = mapped(back, np.stack([centre, centre - lower, centre + upper]))
    return np.where(
        np.isfinite(centre), pooled, [each[:, 0].mean(axis=0), each[:, 1].min(axis=0), each[:, 2].max(axis=0)]
    )


def pool(fits: Iterable[Any]) -> Pooled:
    """Combine one model's fits to several imputations of the same data, by Rubin's rules.

    Args:
        fits: Two or more, from one estimator with the same terms.
    """
    fits = list(fits) if isinstance(fits, Iterable) else [fits]
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise DataError("pool needs a list of two or more fits, one for each imputed data set.")
    first, *others = map(_describe, fits)
    for number, other in enumerate(others, 2):
        if name := next((name for name in first if first[name] != other[name]), None):
            raise DataError(
                f"The fits 1 and {number} differ in their {name} ({first_few(sorted(first[name] ^ other[name]))}). "
                "Rubin's rules need one model, with the same categories, for every imputation."
            )
    each, cautions = [parts_of(fit) for fit in fits], []
    if len({fit.n for fit in fits}) > 1:
        cautions.append("The fits have different numbers of units, so they are not imputations of one data set.")
    if len({parts.sample.formula.partition("~")[0].replace(" ", "") for parts in each}) > 1:
        cautions.append("The fits have different responses. Pool them only if these are imputations of one outcome.")
    states = [{call: repr(state) for call, state in parts.sample.design.state.items()} for parts in each]
    learnt = [call for call in states[0] if any(state.get(call) != states[0][call] for state in states)]
    if learnt := [call for call in learnt if "bends" not in each[0].sample.design.state[call]]:
        cautions.append(
            f"{first_few(learnt)} learnt other knots or centres from each imputation, so coefficients differ in "
            "meaning between the fits. Predictions and effect() hold. Give the knots or constants yourself."
        )
    if cautions:
        warn("\n".join(cautions))
    return Pooled(fits)


def _describe(fit: Any) -> dict[str, set[str]]:
    """What fits must share."""
    parts = parts_of(fit)
    covariates = parts.sample.covariates
    terms = {f"{part.__class__.__name__.lower()} {part.text}" for part in covariates.parts if not part.terms}
    return {
        "model": {parts.family.title, getattr(fit, "family", parts.family.title), *map(str, parts.sample.causes)},
        "terms": {term for part in covariates.parts for term in part.terms}
        | terms
        | {f"tv({t})" for t in covariates.varying},
        "categories": {name for part in covariates.parts for name in part.names},
        "coefficients": set(parts.coefficients.names if parts.coefficients else ()),
    }
