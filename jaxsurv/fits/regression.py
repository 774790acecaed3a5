"""What fits with coefficients share: standard errors, Wald tests and the check for runaway estimates."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxsurv import limits
from jaxsurv.errors import ConvergenceError, first_few
from jaxsurv.fits.bands import normal_critical
from jaxsurv.fits.fit import Fit
from jaxsurv.fits.scaling import Scaling


@dataclass(frozen=True, repr=False, eq=False)
class RegressionFit(Fit):
    """A fit with coefficients."""

    _scaling: Scaling

    _ratio: ClassVar[str]  # what exp(coef) is called
    _has_intercept: ClassVar[bool]

    @abstractmethod
    def _inner_covariance(self) -> np.ndarray:
        """The covariance of the estimate's leading part, which the coefficients come from."""

    @property
    def coef(self) -> pd.Series:
        """The coefficients, the intercept first if the model has one."""
        return self._coefficients(self._estimates).iloc[0].rename("coef")

    @property
    def se(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(np.sqrt(np.diag(self.covariance()).clip(0)), self._names, name="se")

    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return self._user_covariance(self._inner_covariance())

    def wald_tests(self) -> pd.DataFrame:
        """For each term, the test that all its coefficients are 0: `statistic`, `df` and `p_value`."""
        coef, covariance = self.coef.to_numpy(), self.covariance().to_numpy()
        terms = self._terms()
        statistic = [quadratic_form(coef[at], covariance[np.ix_(at, at)]) for at in terms.values()]
        return chi_square_table(statistic, [len(at) for at in terms.values()], list(terms))

    @property
    def _names(self) -> list[str]:
        return self._sample.design.names[1 - self._has_intercept :]

    def _terms(self) -> dict[str, list[int]]:
        """The positions in `coef` of each term but the intercept."""
        terms = self._sample.design.terms.items()
        return {term: [i - 1 + self._has_intercept for i in at] for term, at in terms if at and at != [0]}

    @property
    def _to_user(self) -> np.ndarray:
        """Maps the leading part of the estimate to the coefficients."""
        width = len(self._sample.design.names)
        transform = self._scaling.to_user(slice(width), slice(width - 1))
        return transform if self._has_intercept else transform[1:, 1:]

    def _coefficients(self, estimates: np.ndarray) -> pd.DataFrame:
        coef = estimates[:, : len(self._names)] @ self._to_user.T
        coef[:, : int(self._has_intercept)] += np.log(self._scaling.unit)
        return pd.DataFrame(coef, columns=self._names)

    def _user_covariance(self, inner: np.ndarray) -> pd.DataFrame:
        size = len(self._names)
        return pd.DataFrame(self._to_user @ inner[:size, :size] @ self._to_user.T, self._names, self._names)

    def _ratios(self, level: float) -> pd.DataFrame:
        coef, margin = self.coef, normal_critical(limits.require_between("level", level, 0, 1)) * self.se
        with np.errstate(over="ignore"):
            table = pd.DataFrame({self._ratio: coef, "lower": coef - margin, "upper": coef + margin}).transform(np.exp)
        return table.iloc[int(self._has_intercept) :]

    def _table(self) -> pd.DataFrame:
        ratios = self._ratios(0.95).rename(columns={"lower": "2.5%", "upper": "97.5%"})
        return wald_table(self.coef, self.se).join(ratios).dropna(axis=1, how="all")

    def _runaways(self, covariance: np.ndarray, first: int, inner: slice, names: list[str], unit: float) -> list[str]:
        """Covariates whose effect the data leave unbounded: the solver stopped only because the slope vanished.

        `covariance[first:]` belongs to the `inner` columns, and `unit` is the size of a large effect.
        """
        own = slice(first, first + len(names))
        block, matrix = covariance[own, own], self._scaling.matrix[:, inner]
        slopes = matrix[np.abs(matrix).sum(axis=1) > 0]
        limit = (100 * unit) ** 2 / min(1, self._sample.row_weights.mean())
        wild = ~(np.diag(slopes @ block @ slopes.T) * self._scaling.spread[inner] ** 2 < limit)
        if not wild.any():
            return []
        # Nearly collinear covariates have wild coefficients too, but leave every row's predictor tame.
        x = self._scaling.apply(self._sample.x)[:, inner]
        return [] if ((x @ block) * x).sum(axis=1).max() < limit else [n for n, w in zip(names, wild, strict=True) if w]


@dataclass(frozen=True, repr=False, eq=False)
class ScoredFit(RegressionFit):
    """A fit that maximises a likelihood.

    Attributes:
        loglik: The log-likelihood on the time scale, without any penalty; in a Cox model, the partial one.
        edf: The effective degrees of freedom.
    """

    loglik: float
    edf: float

    @property
    @abstractmethod
    def _moves(self) -> np.ndarray:
        """The derivative of the inner coefficients by each distinct row's weight."""

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf. That of a Cox model compares only with other Cox models'."""
        return 2 * self.edf - 2 * self.loglik

    def influence(self) -> pd.DataFrame:
        """How each row moves the coefficients: about `coef` less its value without one unit of that row.

        It is the derivative of the estimate by the row's weight, with any penalty held fixed. Under
        `robust=True` the unit is the whole row.
        """
        sample = self._sample
        moves = self._moves[sample.positions] * (sample.row_weights[:, None] if sample.robust else 1)
        return pd.DataFrame(moves @ self._to_user.T, sample.labels, self._names)

    def _notes(self) -> list[str]:
        return ["Standard errors are robust, for sampling weights."] if self._sample.robust else []


class TimeRatios(RegressionFit):
    """A fit whose covariates stretch time."""

    _ratio = "time_ratio"
    _has_intercept = True

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the lifetime, with its limits."""
        return self._ratios(level)


class HazardRatios(RegressionFit):
    """A fit whose covariates multiply the hazard."""

    _ratio = "hazard_ratio"
    _has_intercept = False

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the hazard, with its limits."""
        return self._ratios(level)


def runaway_error(names: list[str]) -> ConvergenceError:
    return ConvergenceError(
        f"The estimate of {first_few(names)} runs away to infinity. The likely cause is a group without events, or "
        "with only left-censored rows, or a covariate that orders the failures perfectly. Merge the group with "
        "another, or remove the term."
    )


def is_curved(hessian: jax.Array, weights: jax.Array) -> jax.Array:
    """False for a replicate whose estimate ran away: the curvature in some direction has all but vanished."""
    return jnp.linalg.eigvalsh(hessian).min() > 1e-7 * weights.mean() if len(hessian) else jnp.array(True)


def covariance_root(precision: np.ndarray) -> np.ndarray:
    """L with L Lᵀ the inverse of `precision`. A direction without curvature gets a vast variance."""
    diagonal = np.abs(np.diag(precision))
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max(initial=1e-200)))
    values, vectors = np.linalg.eigh(precision * np.outer(scale, scale))
    # The symmetric root does not depend on the signs that the eigenvectors happen to have.
    return scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T


def quadratic_form(vector: np.ndarray, covariance: np.ndarray) -> float:
    """vectorᵀ covariance⁻¹ vector, whatever the scales of the entries."""
    return float(((vector @ covariance_root(covariance)) ** 2).sum())


def chi_square_table(statistic: list[float], df: list[int], index: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}, index)


def wald_table(coef: pd.Series, se: pd.Series) -> pd.DataFrame:
    z = coef / se
    return pd.DataFrame({"coef": coef, "se": se, "z": z, "p_value": chdtrc(1, z**2)})
