"""Named linear functions of an estimate, with their errors, tests and ratios."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc, ndtr, ndtri

from jaxsurv import caps
from jaxsurv.fit.leverage import Leverage, satterthwaite
from jaxsurv.fit.scaling import Scaling, plain_columns
from jaxsurv.fit.variance import cluster_df
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.bands import normal_critical, widened
from jaxsurv.limits.fieller import LooseScale, chi_square, margins, scale_moments
from jaxsurv.limits.held import Held, HeldApart

_FEW, _MOST_REFINEMENTS = 20, 5
_FAR = 2.5  # the normal deviate past which draws are too few to tell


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
        leverage: That of heavy clusters, which leave some functions fewer degrees of freedom.
        held: Tests those that a weak prior holds, if there are any.
        loose_scales: Those of AFT models, whose effects then have Fieller's limits and tests in place of Wald's.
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
    leverage: tuple[Leverage, ...] = ()
    held: Held | HeldApart | None = None
    loose_scales: tuple[LooseScale, ...] = ()

    @classmethod
    def of_design(
        cls, sample: Sample, scaling: Scaling, estimate: np.ndarray, covariance: Callable[[], np.ndarray], ratio: str
    ) -> Self:
        """The plain ones of the right-hand side. With time ratios they have an intercept; with hazard ratios, none."""
        design = sample.design
        first = 1 if ratio == "hazard_ratio" else 0
        shown = [0, *np.intersect1d(plain_columns(sample), scaling.kept).astype(int).tolist()][first:]
        matrix = scaling.to_user(slice(0, design.width))[shown, first:]
        if scaling.walk_means is not None:
            size = scaling.walk_means.shape[1]
            matrix = np.pad(matrix, ((0, 0), (0, size - matrix.shape[1]))) + scaling.mean_changes(size)[shown]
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

    def under_weak_prior(self, held: Held | None) -> Self:
        """With the limits and the tests that such a prior calls for."""
        if held is None:
            return self
        return replace(
            self, own_limits=partial(held.limits, lambda rows, level: self.linear(rows, 0.0, level)), held=held
        )

    def linear(self, matrix: np.ndarray, offset: np.ndarray | float, level: float) -> np.ndarray:
        """The estimate and the two limits of other linear functions of the estimate's leading part."""
        level = caps.require_between("level", level, 0, 1)
        size = matrix.shape[1]
        if self.own_limits:
            return self.own_limits(matrix, level) + offset
        covariance, critical = self.inner_covariance(), widened(normal_critical(level), self.df_of(matrix))
        errors = np.sqrt(((matrix @ covariance[:size, :size]) * matrix).sum(axis=1).clip(0))
        values = matrix @ self.estimate[:size] + offset
        moments = scale_moments(self.loose_scales, matrix, covariance)
        return np.vstack([values, values + margins(errors, *moments, critical)])

    def p_values_of(self, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Wald's or Fieller's, that each of some linear functions is 0."""
        covariance, size = self.inner_covariance(), matrix.shape[1]
        values, own = matrix @ self.estimate[:size] + offset, ((matrix @ covariance[:size, :size]) * matrix).sum(axis=1)
        shared, variances = scale_moments(self.loose_scales, matrix, covariance)
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = values**2 / own.clip(0)
        for at in np.flatnonzero(variances):
            squares[at] = chi_square(values[[at]], own[[at], None], shared[[at]], variances[at])
        return _tail(1, squares, self.df_of(matrix))

    def df_of(self, matrix: np.ndarray) -> np.ndarray:
        """The degrees of freedom of the errors of some linear functions."""
        slopes = [model.directions(matrix.shape[1]) @ matrix.T for model in self.leverage]
        return satterthwaite(self.leverage, slopes, self.df) if slopes else np.full(len(matrix), self.df)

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
        level = caps.require_between("level", level, 0, 1)
        limits = self._usual_limits if level == 0.95 else self.linear(self.matrix, self.offset, level)
        return pd.DataFrame(limits.T, self.names, ["coef", "lower", "upper"], copy=True)

    def ratios(self, level: float) -> pd.DataFrame:
        shown = slice(1 if self.ratio == "time_ratio" else 0, None)  # an intercept is no ratio
        with np.errstate(over="ignore"):
            return self.limits(level)[shown].rename(columns={"coef": self.ratio}).transform(np.exp)

    def wald_tests(self) -> pd.DataFrame:
        """A term that a weak prior holds has the likelihood ratio's, with the chi-square of that p-value."""
        table = self._wald_tests()
        for term in self.held_terms:
            at = self.terms[term]
            assert self.held
            p_value = self._p_values[at[0]] if len(at) == 1 else self.held.p_value(np.eye(len(self.names))[at])
            table.loc[term, ["statistic", "p_value"]] = chdtri(len(at), max(p_value, 1e-300)), p_value
        return table

    @cached_property
    def are_held(self) -> np.ndarray:
        """For each coefficient, whether it rests on a weak prior."""
        return self.held.holds(np.eye(len(self.names))) if self.held else np.zeros(len(self.names), bool)

    @property
    def held_terms(self) -> list[str]:
        return [term for term, at in self.terms.items() if self.are_held[at].any()]

    def _wald_tests(self) -> pd.DataFrame:
        values, covariance = self.values.to_numpy(), self.covariance().to_numpy()
        shared, variances = scale_moments(self.loose_scales, self.matrix, self.inner_covariance())
        statistic = [
            chi_square(values[at], covariance[np.ix_(at, at)], shared[at], variances[at[0]])
            for at in self.terms.values()
        ]
        sizes = np.array([len(at) for at in self.terms.values()], int)
        each = self.df_of(self.matrix)
        df = np.array([each[at].min() for at in self.terms.values()])
        spare = np.maximum(df - sizes + 1, 1) if self.leverage else df  # Hotelling's, as few clusters give the matrix
        p_value = _tail(sizes, np.array(statistic) * (spare / df if self.leverage else 1), spare)
        return pd.DataFrame({"statistic": statistic, "df": sizes, "p_value": p_value}, list(self.terms))

    def table(self) -> pd.DataFrame:
        """For a summary: each coefficient with its error and test, and its ratio with limits if it has one."""
        values, errors = self.values, self.errors
        z = values / errors
        table = pd.DataFrame({"coef": values, "se": errors, "z": z, "p_value": self._p_values})
        if self.ratio is None:
            return table
        ratios = self.ratios(0.95).rename(columns={"lower": "2.5%", "upper": "97.5%"})
        return table.join(ratios).dropna(axis=1, how="all")

    def term_p_values(self) -> pd.Series:
        """That of its coefficient for a term with one, so that it agrees with the limits; else that of `wald_tests`."""
        p_values = self.wald_tests()["p_value"]
        if self.own_limits:
            p_values.update({term: self._p_values[at[0]] for term, at in self.terms.items() if len(at) == 1})
        return p_values

    @cached_property
    def _usual_limits(self) -> np.ndarray:
        return self.linear(self.matrix, self.offset, 0.95)

    @cached_property
    def _p_values(self) -> np.ndarray:
        """One less the level at which a limit reaches 0.

        Under `own_limits` that level is interpolated from those at 95%, and for a few coefficients then refined.
        That cannot reach far out for one that a weak prior holds, so the likelihood ratio takes over there.
        """
        if not self.own_limits:
            return self.p_values_of(self.matrix, self.offset)
        errors = self.errors.to_numpy()
        usual = float(normal_critical(0.95))
        deviates = _reaching_zero(self._usual_limits, errors, usual)
        ratio_deviates = np.full(len(deviates), np.nan)
        if self.held:
            each = np.eye(len(deviates))
            for at in np.flatnonzero(self.are_held & (deviates > usual)):
                far = -ndtri(self.held.p_value(each[[at]]) / 2)
                if far > _FAR:
                    ratio_deviates[at] = far
        for at in (
            np.flatnonzero(np.isnan(ratio_deviates) & (deviates > 0.05) & (deviates < 5))
            if len(deviates) <= _FEW
            else ()
        ):
            side = (usual, np.inf) if deviates[at] > usual else (0, usual)
            for _ in range(_MOST_REFINEMENTS):
                tried = min(deviates[at], 6)
                limits = self.linear(self.matrix[[at]], self.offset[[at]], 2 * ndtr(tried) - 1)
                deviates[at] = _reaching_zero(limits, errors[[at]], tried).clip(*side).item()
                if not abs(deviates[at] - tried) > 0.01:
                    break
        return 2 * ndtr(-np.where(np.isnan(ratio_deviates), deviates, ratio_deviates))

    def influence(self, sample: Sample, dfbeta: np.ndarray) -> pd.DataFrame:
        """`dfbeta` is the derivative of the leading part by each distinct row's weight."""
        dfbeta = dfbeta[sample.positions] * (sample.row_weights[:, None] if sample.robust else 1)
        return pd.DataFrame(dfbeta @ self.matrix.T, sample.labels, self.names)


def _tail(size: np.ndarray | int, statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    return chdtrc(size, statistic) if np.isinf(df).all() else fdtrc(size, df, statistic / size)


def _reaching_zero(limits: np.ndarray, errors: np.ndarray, deviate: float) -> np.ndarray:
    """The normal deviates at which the nearer limits would be 0, from the estimates and the limits at one `deviate`.

    Near the estimate a limit moves by the standard error, and past the known one in proportion.
    """
    estimate, lower, upper = limits
    with np.errstate(all="ignore"):
        z, share = np.abs(estimate) / errors, estimate / (estimate - np.where(estimate > 0, lower, upper))
        return np.where(np.abs(share) < 1, z / (1 + z / deviate - share), deviate * np.abs(share))


def chi_square_table(statistic: list[float], df: list[int], index: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}, index)
