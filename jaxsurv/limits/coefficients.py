"""Named linear functions of an estimate, with their errors, tests and ratios."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from jaxsurv import caps
from jaxsurv.fit.scaling import Scaling, plain_columns
from jaxsurv.fit.variance import cluster_df, quadratic_form
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import normal_critical, widened


@dataclass(frozen=True)
class Coefficients:
    """The coefficients on the user's scale: `matrix @ estimate + offset`, on the estimate's leading part.

    Attributes:
        names: One for each row of the matrix.
        matrix: It has a column for each of the leading entries that it uses.
        offset: What the unit of time adds.
        estimate: The fit's estimate.
        inner_covariance: Gives the covariance of that, or of a leading part of it.
        terms: The positions of each term that can be tested.
        ratio: What exp(coefficient) is called, if it has a meaning.
        df: The degrees of freedom of the errors. Limits and tests are Student's where they are finite.
        own_limits: Gives the estimate and better limits than those from the errors, for a matrix's rows at a level.
        term_table: What `terms()` gives at 95%, for a fit that was saved without the means to work it out.
    """

    names: list[str]
    matrix: np.ndarray
    offset: np.ndarray
    estimate: np.ndarray
    inner_covariance: Callable[[], np.ndarray]
    terms: dict[str, list[int]] = field(default_factory=dict)
    ratio: str | None = None
    df: float = np.inf
    own_limits: Callable[[np.ndarray, float], np.ndarray] | None = None
    term_table: pd.DataFrame | None = None

    @classmethod
    def of_design(
        cls, sample: Sample, scaling: Scaling, estimate: np.ndarray, covariance: Callable[[], np.ndarray], ratio: str
    ) -> Self:
        """The plain ones of the right-hand side. With time ratios they have an intercept; with hazard ratios, none."""
        design = sample.design
        first = 1 if ratio == "hazard_ratio" else 0
        shown = [0, *np.intersect1d(plain_columns(sample), scaling.kept).astype(int).tolist()][first:]
        matrix = scaling.to_user(slice(0, design.width))[shown, first:]
        # Inside, an offset is centred, so the intercept gives its mean back.
        offset = (np.log(scaling.unit) - sample.covariates.offset(scaling.centre)) * np.equal(shown, 0)
        place = {column: at for at, column in enumerate(shown) if column}
        terms = {}
        for term, columns in design.terms.items():
            if positions := [place[column] for column in columns if column in place]:
                terms[term] = positions
        return cls(
            [design.names[at] for at in shown], matrix, offset, estimate, covariance, terms, ratio, cluster_df(sample)
        )

    def linear(self, matrix: np.ndarray, offset: np.ndarray | float, level: float) -> np.ndarray:
        """The estimate and the two limits of other linear functions of the estimate's leading part."""
        level = caps.require_between("level", level, 0, 1)
        size = matrix.shape[1]
        if self.own_limits:
            return self.own_limits(matrix, level) + offset
        errors = np.sqrt(((matrix @ self.inner_covariance()[:size, :size]) * matrix).sum(axis=1).clip(0))
        return (
            matrix @ self.estimate[:size]
            + offset
            + np.outer([0, -1, 1], widened(normal_critical(level), self.df) * errors)
        )

    def under(self, estimates: np.ndarray) -> pd.DataFrame:
        """The coefficients under each row of `estimates`."""
        return pd.DataFrame(estimates[:, : self.matrix.shape[1]] @ self.matrix.T + self.offset, columns=self.names)

    @property
    def values(self) -> pd.Series:
        return self.under(self.estimate[None]).iloc[0].rename("coef")

    @property
    def errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance()).clip(0)), self.names, name="se")

    def covariance(self, inner: np.ndarray | None = None) -> pd.DataFrame:
        if inner is None:
            inner = self.inner_covariance()
        size = self.matrix.shape[1]
        return pd.DataFrame(self.matrix @ inner[:size, :size] @ self.matrix.T, self.names, self.names)

    def limits(self, level: float) -> pd.DataFrame:
        return pd.DataFrame(self.linear(self.matrix, self.offset, level).T, self.names, ["coef", "lower", "upper"])

    def ratios(self, level: float) -> pd.DataFrame:
        shown = slice(1 if self.ratio == "time_ratio" else 0, None)  # an intercept is no ratio
        slopes = replace(self, names=self.names[shown], matrix=self.matrix[shown], offset=self.offset[shown])
        with np.errstate(over="ignore"):
            return slopes.limits(level).rename(columns={"coef": self.ratio}).transform(np.exp)

    def wald_tests(self) -> pd.DataFrame:
        values, covariance = self.values.to_numpy(), self.covariance().to_numpy()
        statistic = [quadratic_form(values[at], covariance[np.ix_(at, at)]) for at in self.terms.values()]
        sizes = np.array([len(at) for at in self.terms.values()], int)
        p_value = self._tail(sizes, np.array(statistic))
        return pd.DataFrame({"statistic": statistic, "df": sizes, "p_value": p_value}, list(self.terms))

    def table(self) -> pd.DataFrame:
        """For a summary: each coefficient with its error and test, and its ratio with limits if it has one."""
        values, errors = self.values, self.errors
        z = values / errors
        table = pd.DataFrame({"coef": values, "se": errors, "z": z, "p_value": self._tail(1, z**2)})
        if self.ratio is None:
            return table
        ratios = self.ratios(0.95).rename(columns={"lower": "2.5%", "upper": "97.5%"})
        return table.join(ratios).dropna(axis=1, how="all")

    def influence(self, sample: Sample, dfbeta: np.ndarray) -> pd.DataFrame:
        """`dfbeta` is the derivative of the leading part by each distinct row's weight."""
        dfbeta = dfbeta[sample.positions] * (sample.row_weights[:, None] if sample.robust else 1)
        return pd.DataFrame(dfbeta @ self.matrix.T, sample.labels, self.names)

    def _tail(self, size: np.ndarray | int, statistic: np.ndarray) -> np.ndarray:
        return chdtrc(size, statistic) if np.isinf(self.df) else fdtrc(size, self.df, statistic / size)


def chi_square_table(statistic: list[float], df: list[int], index: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}, index)
