"""The coefficients of fits to imputed data, and their tests, by Rubin's rules."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, fdtrc, stdtr, stdtrit

from jaxsurv import caps
from jaxsurv.fit.variance import inverse
from jaxsurv.parts import Parts, parts_of
from jaxsurv.questions.groups import SD_LIMITS
from jaxsurv.questions.parameters import LABELS, coefficients_of, ratios
from jaxsurv.questions.pooling import (
    LOG,
    PLAIN,
    aligned,
    pool_contrast_tests,
    pool_p_values,
    pool_tables,
)
from jaxsurv.results.draws import Excess
from jaxsurv.results.imputations import coefficient_table

_CURVE_DF = 3  # on which a curve's p-value is read as a chi-square: its slope, and about two bends


class PooledCoefficients:
    """The part of a pooled fit that needs no curves."""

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
        """For each plain term, the test of Li, Raghunathan and Rubin that all its coefficients are 0.

        For a term with one coefficient, a group without events or a loose scale, the fits' own tests are combined.
        """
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
        each = list(map(coefficients_of, self._each))
        if skewed := {term for one in each for term in (one.terms if one.loose_scales else one.held_terms)}:
            own = pd.DataFrame([one.wald_tests()["p_value"] for one in each])
            for term in skewed:
                _, size, p_value = rows[term]
                p_value = pool_p_values(own[term].to_numpy(), size) if size > 1 else p_value
                rows[term] = chdtri(size, max(p_value, 1e-300)), size, p_value
        return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "df", "p_value"])

    def terms(self, level: float = 0.95) -> pd.DataFrame:
        """For each term its mean `edf` and a `p_value`, which for a plain term is that of `wald_tests`.

        A smooth, a `tv()` or a frailty has other parameters in each fit, so the fits' own tests of it are combined, by
        the rule of Li, Meng, Raghunathan and Rubin. That is conservative with few imputations: use 20 or more.
        """
        each = aligned([fit.terms(level) for fit in self._fits])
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
            table[SD_LIMITS] = pool_tables([one[SD_LIMITS] for one in each], level, LOG)
        return table

    @property
    def _each(self) -> list[Parts]:
        return [parts_of(fit) for fit in self._fits]

    @property
    def _coefs(self) -> pd.DataFrame:
        return pd.DataFrame([coefficients_of(parts).values for parts in self._each])

    @property
    def _within(self) -> pd.DataFrame:
        names = self._coefs.columns
        fits: list[Any] = [f.__jaxsurv_record__().source if isinstance(f, Excess) else f for f in self._fits]
        return sum(fit.covariance().loc[names, names] for fit in fits) / len(self._fits)

    @property
    def _between(self) -> pd.DataFrame:
        return self._coefs.cov() * (1 + 1 / len(self._fits))

    @cached_property
    def _each_table(self) -> list[pd.DataFrame]:
        return aligned([coefficient_table(fit) for fit in self._fits])

    @property
    def _scale(self) -> pd.DataFrame:
        table, label = self._table(0.95), LABELS["log_scale"]
        rows = table[[name.partition(": ")[0] == label for name in table.index]]
        return rows.rename(lambda name: name.partition(": ")[2] or "Intercept")

    def _table(self, level: float) -> pd.DataFrame:
        """The main terms pool the fits' own limits and tests, as `effect` and `contrast` do.

        Those know of few clusters, of a skewed likelihood and of a group without events.
        """
        table, each = self._wald_table(level), list(map(coefficients_of, self._each))
        if names := [name for name in each[0].names if name in table.index]:
            usual = np.array([named.limits(0.95).join(named.table()["p_value"]).loc[names].T for named in each])
            limits = pool_tables([named.limits(level).loc[names] for named in each], level, PLAIN)
            table.update(limits.assign(p_value=pool_contrast_tests(usual, PLAIN, limits["coef"].to_numpy())))
        return table

    def _wald_table(self, level: float) -> pd.DataFrame:
        """The degrees of freedom are Rubin's, or Barnard and Rubin's where the fits' own are finite."""
        coefs, errors = (pd.DataFrame([table[name] for table in self._each_table]) for name in ("coef", "se"))
        between = coefs.var() * (1 + 1 / len(coefs))
        coef, se = coefs.mean(), np.sqrt((errors**2).mean() + between)
        share = between / se**2
        each = map(coefficients_of, self._each)
        complete_df = min(named.df_of(named.matrix).min(initial=named.df) for named in each)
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
