"""The non-negative B-spline hazard."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv import caps
from jaxsurv.core import SplineHazard
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.data.heaping import spread_heaps
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.engine.penalty_path import SELECTIONS, Path
from jaxsurv.engine.problem import Optimum, Problem
from jaxsurv.errors import DataError, require_choice
from jaxsurv.estimators.processes import on_all_rows
from jaxsurv.estimators.regression import LIKELIHOOD_TAKES, regression_family, regression_parts, with_cautions
from jaxsurv.estimators.spline.knots import spline_model
from jaxsurv.estimators.spline.spline_path import fit_spline
from jaxsurv.parts import Parts, Sampling
from jaxsurv.plotting.diagnostics import plot_path
from jaxsurv.prediction.extrapolation import Tail
from jaxsurv.results.likelihood_fit import LikelihoodFit, checked
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.compiling import on_host
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.around_maximum import Likelihood

_TAILS = {"constant": "is held constant", "power": "is extrapolated as a power of age, and the limits widen"}


class SplineRecord(NamedTuple):
    sample: Sample
    optimum: Optimum
    path: Path


@saved_as("spline_hazard", SplineRecord)
class SplineFit(LikelihoodFit[SplineRecord]):
    """What `spline_hazard` returns."""

    @property
    def log_penalty(self) -> float:
        """The penalty that was chosen, as log λ; minus infinity without one."""
        return self._record.path.log_penalty

    @property
    def path(self) -> pd.DataFrame:
        """For each `log_penalty` tried: `loglik`, `edf`, `aic`, `converged` and, if not, the `failure`.

        If marginal likelihood chose among them, `weight` is each one's posterior probability.
        """
        return self._record.path.table.copy()

    @property
    def knots(self) -> np.ndarray:
        """The knots, with the least entry first and the last time seen last."""
        return np.asarray(self._model.spline.breaks) * self._record.optimum.scaling.unit

    @property
    def spline_coef(self) -> np.ndarray:
        """The non-negative B-spline coefficients of the hazard of a unit with mean covariates.

        With strata there is a row for each.
        """
        by_stratum = self._spline_coefs(self._parts.estimates).reshape(-1, self._model.spline.size)
        return by_stratum if self._record.sample.covariates.strata else by_stratum[0]

    def summary(self) -> Summary:
        model, path, (first, last) = self._model, self._record.path, self.knots[[0, -1]]
        shape = f", {model.shape}" if model.shape else ""
        facts = {
            "Spline": f"degree {model.spline.degree}, {len(self.knots) - 2} inner knots{shape}",
            "Penalty": f"log(lambda) = {path.log_penalty:.3g}{path.chosen_how}" if self._has_penalty else "none",
            "Limits": path.describe_limits(self._likelihood.df),
        }
        start = [f"Survival is conditional on reaching age {first:.6g}, the least entry."] if first > 0 else []
        tail = _TAILS[model.tail if isinstance(model, AgeingHazard) else "constant"]
        notes = [*path.notes, *start, f"The data end at age {last:.6g}; after it the hazard {tail}."]
        table = self._coefficients.table() if self._record.sample.covariates.columns else self._curve_table()
        return self._summary(facts, table, notes)

    @property
    def _model(self) -> AgeingHazard | SplineHazard:
        """The model of one stratum's baseline."""
        return self._record.optimum.model.kernel

    @property
    def _has_penalty(self) -> bool:
        return self._record.optimum.penalty > 0

    def _assemble(self) -> Parts:
        sample, optimum, path = self._record
        likelihood, has_penalty = Likelihood(sample, optimum), self._has_penalty
        family = regression_family("Spline hazard", likelihood)
        return regression_parts(
            likelihood,
            replace(family, review=Tail(sample.x, sample.last, family, optimum.estimate).review_mean),
            "hazard_ratio",
            linear_from=2 if has_penalty else 1,
            sampling=Sampling(None if has_penalty else self._penalized, optimum.unit_weight, self._variables),
            plots={"path": lambda _, ax: plot_path(path.table, path.log_penalty, "log λ", ax)},
            fit_again=self._again,
        )

    def _again(self, sample: Sample) -> "SplineFit":
        """The knots stay, and so does the unit of time in which the kernel has them."""
        _, optimum, path = self._record
        problem = Problem.of(sample, None, "spline_hazard", shrink=optimum.is_shrunk)
        problem = replace(problem, scaling=replace(problem.scaling, unit=optimum.scaling.unit))
        return _fit(problem, self._model, path.table.index.to_numpy(), path.select)

    def _penalized(self) -> "SplineFit":
        kernel = SplineHazard(self._model.spline, True, self._model.shape)
        optimum, path, _ = fit_spline(self._likelihood.problem, kernel)
        return SplineFit(SplineRecord(self._record.sample, optimum, path))

    @on_host()
    def _spline_coefs(self, draws: Any) -> np.ndarray:
        optimum = self._record.optimum
        return (
            np.reshape(self._model.coefficients(optimum.model.baselines(draws)), (len(draws), -1))
            / optimum.scaling.unit
        )

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        return {"spline_coef": pd.DataFrame(self._spline_coefs(draws)).rename_axis(columns="basis")}

    def _curve_table(self) -> pd.DataFrame:
        ages = np.linspace(self.knots[0], self.knots[-1], 6)[1:]
        what = "cumulative_hazard" if self._record.sample.has_repeats else "survival"
        estimate, lower, upper = self.band(what, ages)
        columns = {"hazard": self.hazard(ages), what: estimate, "2.5%": lower, "97.5%": upper}
        return pd.DataFrame(columns, [f"age {age:.4g}" for age in ages])


@on_all_rows
def spline_hazard(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool | None = None,
    penalty: Any = None,
    select: str = "marginal",
    tail: str | None = None,
    knots: Any = None,
    spacing: str | None = None,
    degree: int = 3,
    shape: str | None = None,
    shrink: bool = False,
    mesh: Mesh | None = None,
) -> SplineFit:
    """Fit a smooth hazard of any shape, on which covariates act proportionally. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event, entry=entry) ~ 1"`; or a `Surv` or `Interval` of arrays. It may
            hold `s()`, `tv()`, `frailty()`, `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        penalty: λ, the weight of changes in the slope of the log hazard against log age: one value, or several to
            choose from. By default it is chosen from a wide grid. 0 gives the paper's estimator.
        select: "marginal" chooses by marginal likelihood, and all limits allow for that choice. With "aic" they
            take the penalty as known.
        tail: Past the data the hazard is a "power" of age, with limits that widen, or "constant". The first needs a
            penalty, and is then the default.
        knots: The number of inner knots, or their ages. By default 24; without a penalty, n^(1/3) rounded up.
        spacing: Where a number of knots go. "events" follows the failures and the age, and "quantile" the distinct
            times. "equal" is the default without a penalty.
        degree: That of the polynomial pieces, from 0 to 5.
        shape: "increasing" or "decreasing" constrains the hazard.
        shrink: Draw the plain coefficients towards 0, by as much as the data suggest.
        mesh: Devices to share the rows among.
    """
    require_choice("select", select, tuple(SELECTIONS))
    penalties = None if penalty is None else _read_penalties(penalty)
    sample, cautions = prepare(formula, data, weights, robust=robust, takes=(*LIKELIHOOD_TAKES, "tv")), list[str]()
    has_penalty = penalties is None or bool(penalties[0] > 0)
    if has_penalty and knots is None:
        sample, cautions = spread_heaps(sample)
    problem = Problem.of(sample, mesh, "spline_hazard", shrink=shrink)
    kernel = spline_model(problem, has_penalty, knots=knots, spacing=spacing, degree=degree, shape=shape, tail=tail)
    return _fit(
        problem,
        kernel,
        np.log(penalties).round(12) if has_penalty and penalties is not None else None,
        select,
        *cautions,
    )


def _fit(problem: Problem, kernel: Any, log_penalties: np.ndarray | None, select: str, *cautions: str) -> SplineFit:
    optimum, path, more = fit_spline(problem, kernel, log_penalties, select)
    return checked(SplineFit(SplineRecord(problem.sample, with_cautions(problem, optimum, *cautions, *more), path)))


def _read_penalties(penalty: Any) -> np.ndarray:
    penalties = np.unique(caps.require_numbers(penalty, "penalty", 0, 1e20))[::-1]
    caps.require_count("The number of penalties", len(penalties), 1, caps.PENALTIES)
    if penalties[0] > 0 and penalties[-1] == 0:
        raise DataError("penalty=0 is another estimator, with other knots; it cannot be one of several penalties.")
    return penalties
