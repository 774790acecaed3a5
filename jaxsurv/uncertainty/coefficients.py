"""Named linear functions of an estimate, with their errors, tests and ratios."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.linalg
from scipy.special import chdtrc, fdtrc

from jaxsurv import limits
from jaxsurv.data.sample import Sample
from jaxsurv.runtime.clusters import cluster_df
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.uncertainty.bands import normal_critical, widened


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
        own_limits: Gives better limits than those from the errors, for the matrix's rows at a level.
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

    @classmethod
    def of_design(
        cls, sample: Sample, scaling: Scaling, estimate: np.ndarray, covariance: Callable[[], np.ndarray], ratio: str
    ) -> Self:
        """Those of the right-hand side. With time ratios they have an intercept; with hazard ratios, none."""
        design, first = sample.design, int(ratio == "hazard_ratio")
        width = len(design.names)
        matrix = scaling.to_user(slice(width), slice(width - 1))[first:, first:]
        offset = np.log(scaling.unit) * np.eye(width)[0, first:]
        terms = {term: [i - first for i in at] for term, at in design.terms.items() if at and at != [0]}
        return cls(design.names[first:], matrix, offset, estimate, covariance, terms, ratio, cluster_df(sample))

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
        inner, size = self.inner_covariance() if inner is None else inner, self.matrix.shape[1]
        return pd.DataFrame(self.matrix @ inner[:size, :size] @ self.matrix.T, self.names, self.names)

    def limits(self, level: float) -> pd.DataFrame:
        level, values = limits.require_between("level", level, 0, 1), self.values
        if self.own_limits:
            lower, upper = self.own_limits(self.matrix, level) + self.offset
        else:
            margin = widened(normal_critical(level), self.df) * self.errors
            lower, upper = values - margin, values + margin
        return pd.DataFrame({"coef": values, "lower": lower, "upper": upper})

    def ratios(self, level: float) -> pd.DataFrame:
        own = slice(int(self.ratio == "time_ratio"), None)  # an intercept is no ratio
        slopes = replace(self, names=self.names[own], matrix=self.matrix[own], offset=self.offset[own])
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

    def influence(self, sample: Sample, moves: np.ndarray) -> pd.DataFrame:
        """`moves` is the derivative of the leading part by each distinct row's weight."""
        moves = moves[sample.positions] * (sample.row_weights[:, None] if sample.robust else 1)
        return pd.DataFrame(moves @ self.matrix.T, sample.labels, self.names)

    def _tail(self, size: np.ndarray | int, statistic: np.ndarray) -> np.ndarray:
        return chdtrc(size, statistic) if np.isinf(self.df) else fdtrc(size, self.df, statistic / size)


def symmetric_eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a symmetric matrix."""
    # Past 25 rows NumPy's routine wakes BLAS threads, which go on spinning on the cores that the next fit needs.
    if 25 < len(matrix) <= 100:
        return scipy.linalg.eigh(matrix, driver="ev", check_finite=False)
    return np.linalg.eigh(matrix)


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """L with L Lᵀ the inverse of `precision`. A direction without curvature gets a vast variance."""
    diagonal = np.abs(np.diag(precision))
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max(initial=1e-200)))
    values, vectors = symmetric_eigen(precision * np.outer(scale, scale))
    # The symmetric root does not depend on the signs that the eigenvectors happen to have.
    return scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T


def quadratic_form(vector: np.ndarray, covariance: np.ndarray) -> float:
    """vectorᵀ covariance⁻¹ vector, whatever the scales of the entries."""
    return float(((vector @ covariance_root(covariance)) ** 2).sum())


def chi_square_table(statistic: list[float], df: list[int], index: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}, index)
