"""The non-negative B-spline hazard."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv import limits
from jaxsurv.core import (
    BSpline,
    SplineHazard,
    maximize,
)
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import ConvergenceError, DataError, require_choice
from jaxsurv.parts import Parts, Sampling
from jaxsurv.plotting.diagnostics import plot_path
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.results.likelihood import LikelihoodFit, likelihood_parts
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.devices import Pool
from jaxsurv.runtime.problem import Optimum, Problem
from jaxsurv.runtime.scores import over_draws, take
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.likelihood import Likelihood
from jaxsurv.uncertainty.penalties import Path, choose_by_aic, path_table
from jaxsurv.uncertainty.runaways import runaway_error, runaways

DEFAULT_GRID = np.arange(8.0, -5, -1)
DEFAULT_KNOTS = 20  # under a penalty their number matters little, and one number means one compilation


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
        """For each `log_penalty` tried: `loglik`, `edf`, `aic`, `converged` and, if not, the `failure`."""
        return self._record.path.table.copy()

    @property
    def knots(self) -> np.ndarray:
        """The knots, with the least entry first and the last time seen last."""
        return np.asarray(self._model.spline.breaks) * self._record.optimum.scaling.unit

    @property
    def spline_coef(self) -> np.ndarray:
        """The non-negative B-spline coefficients of the hazard of a unit with mean covariates."""
        return self._spline_coefs(self._parts.estimates)[0]

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the hazard, with its limits."""
        return self._coefficients.ratios(level)

    def summary(self) -> Summary:
        model, path, (first, last) = self._model, self._record.path, self.knots[[0, -1]]
        shape = f", {model.shape}" if model.shape else ""
        facts = {
            "Spline": f"degree {model.spline.degree}, {len(self.knots) - 2} inner knots{shape}",
            "Penalty": f"log(lambda) = {path.log_penalty:.3g}{path.chosen_how}" if model.logarithmic else "none",
        }
        start = [f"Survival is conditional on reaching age {first:.6g}, the least entry."] if first > 0 else []
        notes = [*path.notes, *start, f"The data end at age {last:.6g}; after it the hazard is held constant."]
        return self._summary(facts, self._coefficients.table() if len(self.coef) else self._curve_table(), notes)

    @property
    def _model(self) -> SplineHazard:
        return self._record.optimum.model

    def _assemble(self) -> Parts:
        sample, found, path = self._record
        likelihood, has_penalty = Likelihood(sample, found), self._model.logarithmic
        return likelihood_parts(
            likelihood,
            CurveFamily("Spline hazard", likelihood.curves, has_hazard=True),
            Coefficients.of_design(sample, found.scaling, found.estimate, likelihood.covariance, "hazard_ratio"),
            linear_from=2 if has_penalty else 1,
            sampling=Sampling(None if has_penalty else self._penalized, likelihood.unit_weight, self._variables),
            plots={"path": partial(plot_path, *path, "log λ")},
        )

    def _penalized(self) -> "SplineFit":
        return _fit(self._likelihood.problem, replace(self._model, logarithmic=True), np.exp(DEFAULT_GRID))

    def _spline_coefs(self, draws: np.ndarray) -> np.ndarray:
        return over_draws(SplineHazard.coefficients, self._model, draws) / self._record.optimum.scaling.unit

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        return {"spline_coef": pd.DataFrame(self._spline_coefs(draws)).rename_axis(columns="basis")}

    def _curve_table(self) -> pd.DataFrame:
        ages = np.linspace(self.knots[0], self.knots[-1], 6)[1:]
        survival, lower, upper = self.band("survival", ages)
        columns = {"hazard": self.hazard(ages), "survival": survival, "2.5%": lower, "97.5%": upper}
        return pd.DataFrame(columns, [f"age {age:.4g}" for age in ages])


def spline_hazard(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool = False,
    penalty: Any = None,
    knots: Any = None,
    spacing: str | None = None,
    degree: int = 3,
    shape: str | None = None,
    mesh: Mesh | None = None,
) -> SplineFit:
    """Fit a smooth hazard of any shape, on which covariates act proportionally. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event, entry=entry) ~ 1"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        penalty: λ, the weight of the roughness of the log coefficients: one value, or several to choose
            from. By default it is chosen from e⁸, e⁷, ..., e⁻⁴. 0 gives the paper's estimator.
        knots: The number of inner knots, or their ages. By default 20; without a penalty, n^(1/3) rounded up.
        spacing: Where a number of knots go: "quantile" (of the distinct times) or "equal". By default the
            first with a penalty and the second without.
        degree: That of the polynomial pieces, from 0 to 5.
        shape: "increasing" or "decreasing" constrains the hazard.
        mesh: Devices to share the rows among.
    """
    require_choice("shape", shape, (None, "increasing", "decreasing"))
    require_choice("spacing", spacing, (None, "equal", "quantile"))
    degree = limits.require_count("degree", degree, 0, 5)
    tried = np.exp(DEFAULT_GRID) if penalty is None else limits.require_numbers(penalty, "penalty", 0, 1e20)
    penalties = np.unique(tried)[::-1]
    limits.require_count("The number of penalties", len(penalties), 1, limits.PENALTIES)
    penalized = bool(penalties[0] > 0)
    if penalized and penalties[-1] == 0:
        raise DataError("penalty=0 is another estimator, with other knots; it cannot be one of several penalties.")
    problem = Problem.of(prepare(formula, data, weights, robust=robust), mesh, "spline_hazard")

    if knots is None:
        knots = DEFAULT_KNOTS if penalized else paper_knots(problem.total / problem.unit_weight)
    breaks = place_knots(problem.sample, knots, spacing or ("quantile" if penalized else "equal"), problem.pool)
    model = SplineHazard(BSpline(breaks / problem.scaling.unit, degree), penalized, shape)
    return _fit(problem, model, penalties)


def _fit(problem: Problem, model: SplineHazard, penalties: np.ndarray) -> SplineFit:
    if model.logarithmic:
        approach = np.arange(DEFAULT_GRID[0], np.log(penalties[0]) + 1e-9, -2)
        walked = problem.walk(model, problem.unit_weight * np.r_[np.exp(approach), penalties])
        solutions, grid = take(walked, slice(len(approach), None)), np.log(penalties).round(12)
    else:
        solutions, grid = take(problem.solve(maximize, model), None), np.array([-np.inf])
    table = path_table(solutions, grid, least_edf=0)
    best = choose_by_aic(table, problem)
    found = problem.optimum(model, take(solutions, best), problem.unit_weight * penalties[best])
    _require_settled(Likelihood(problem.sample, found), table["failure"].iloc[best])
    return SplineFit(SplineRecord(problem.sample, found, Path(table, float(grid[best]))))


def _require_settled(likelihood: Likelihood, reason: str) -> None:
    sample, found = likelihood.sample, likelihood.optimum
    model, names = found.model, sample.design.names[1:]
    if np.isfinite(found.precision).all() and (
        wild := runaways(sample, found.scaling, likelihood.covariance("bayesian"), slice(len(names)), names)
    ):
        raise runaway_error(wild)
    level = np.ones(model.spline.size) if model.shape is None else np.eye(model.spline.size)[0]
    curvature = level @ found.information[len(names) :, len(names) :] @ level
    if not reason and model.logarithmic and curvature < 1e-4 * min(1, sample.row_weights.mean()):
        reason = "it is flat where the solver stopped"
    if reason:
        raise ConvergenceError(
            f"The likelihood has no maximum ({reason}). The likely cause is that no unit is seen to survive "
            "the ages at which others fail, or that there are too few events for the knots. Use a penalty or "
            "fewer knots; turnbull shows what the data do say."
        )


def paper_knots(units: float) -> int:
    """The paper's number of inner knots."""
    return min(math.ceil(units ** (1 / 3) - 1e-9), limits.KNOTS)


def place_knots(sample: Sample, knots: Any, spacing: str, pool: Pool) -> np.ndarray:
    """The inner knots, between the least entry and the last time seen."""
    first, last = pool.stack(sample.entry.min()).min(), pool.stack(sample.last.max()).max()
    if np.ndim(knots):
        inner = np.unique(limits.require_numbers(knots, "knots"))
        limits.require_count("The number of knots", len(inner), 0, limits.KNOTS)
        if ((inner < first) | (inner > last)).any():
            raise DataError(f"knots must lie between the least entry, {first:.6g}, and the last time, {last:.6g}.")
        return np.unique(np.r_[first, inner, last])
    shares = np.linspace(0, 1, limits.require_count("knots", knots, 0, limits.KNOTS) + 2)
    if spacing == "equal":
        return np.r_[first + (last - first) * shares[:-1], last]
    times = pool.distinct(np.r_[first, sample.lower, sample.upper[sample.bounded]])
    return np.interp(shares * (len(times) - 1), np.arange(len(times)), times)
