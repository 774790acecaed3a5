"""The non-negative B-spline hazard."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv import limits
from jaxsurv.core import SplineHazard
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.stratified import as_stratified
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import DataError, require_choice, warn
from jaxsurv.estimators.spline.knots import spline_model
from jaxsurv.estimators.spline.smoothing import fit_spline, with_baseline
from jaxsurv.estimators.spline.strata import stratify
from jaxsurv.parts import Parts, Sampling
from jaxsurv.plotting.diagnostics import plot_path
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.results.likelihood import LikelihoodFit, likelihood_parts
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.problem import Optimum, Problem
from jaxsurv.runtime.scores import over_draws
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.likelihood import Likelihood
from jaxsurv.uncertainty.penalties import SELECTIONS, Path

_TAILS = {"constant": "is held constant", "power": "goes on as a power of age, with growing doubt"}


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
        found = self._spline_coefs(self._parts.estimates).reshape(-1, self._model.spline.size)
        return found if self._record.sample.covariates.strata else found[0]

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
        return as_stratified(self._record.optimum.model).baseline

    @property
    def _has_penalty(self) -> bool:
        return self._record.optimum.penalty > 0

    def _assemble(self) -> Parts:
        sample, found, path = self._record
        likelihood, has_penalty = Likelihood(sample, found), self._has_penalty
        return likelihood_parts(
            likelihood,
            CurveFamily("Spline hazard", likelihood.curves, has_hazard=True),
            Coefficients.of_design(sample, found.scaling, found.estimate, likelihood.covariance, "hazard_ratio"),
            linear_from=2 if has_penalty else 1,
            sampling=Sampling(None if has_penalty else self._penalized, likelihood.unit_weight, self._variables),
            plots={"path": partial(plot_path, path.table, path.log_penalty, "log λ")},
        )

    def _penalized(self) -> "SplineFit":
        model = with_baseline(self._record.optimum.model, logarithmic=True)
        return SplineFit(SplineRecord(self._record.sample, *fit_spline(self._likelihood.problem, model)))

    def _spline_coefs(self, draws: np.ndarray) -> np.ndarray:
        model, unit = self._record.optimum.model, self._record.optimum.scaling.unit
        return over_draws(type(model).coefficients, model, draws).reshape(len(draws), -1) / unit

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
    select: str = "marginal",
    prior: str = "weibull",
    tail: str | None = None,
    knots: Any = None,
    spacing: str | None = None,
    degree: int = 3,
    shape: str | None = None,
    mesh: Mesh | None = None,
) -> SplineFit:
    """Fit a smooth hazard of any shape, on which covariates act proportionally. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event, entry=entry) ~ 1"`; or a `Surv` or `Interval` of arrays. It may
            hold `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        penalty: λ, the weight of the roughness: one value, or several to choose from. By default it is chosen
            from a wide grid. 0 gives the paper's estimator.
        select: "marginal" chooses by marginal likelihood, and all limits allow for that choice. With "aic" they
            take the penalty as known.
        prior: What is rough. "weibull": a change in the slope of the log hazard against log age. "smooth": the
            second differences of the log coefficients, as in release 0.1.
        tail: Past the data the hazard is a "power" of age, with growing doubt, or "constant". The first is the
            default where it is possible: with a penalty and the "weibull" prior.
        knots: The number of inner knots, or their ages. By default 24; 20 with the "smooth" prior; without a
            penalty, n^(1/3) rounded up.
        spacing: Where a number of knots go. "events" follows the failures and the age. "quantile", of the distinct
            times, is the default of the "smooth" prior, and "equal" is the default without a penalty.
        degree: That of the polynomial pieces, from 0 to 5.
        shape: "increasing" or "decreasing" constrains the hazard.
        mesh: Devices to share the rows among.
    """
    require_choice("select", select, tuple(SELECTIONS))
    require_choice("prior", prior, ("weibull", "smooth"))
    penalties = None if penalty is None else _read_penalties(penalty)
    sample = prepare(formula, data, weights, robust=robust, specials=("strata", "cluster", "offset"))
    problem = Problem.of(sample, mesh, "spline_hazard")
    used_prior = prior if penalties is None or penalties[0] > 0 else None
    baseline = spline_model(problem, used_prior, knots=knots, spacing=spacing, degree=degree, shape=shape, tail=tail)
    problem, model = stratify(problem, baseline)
    found, path = fit_spline(problem, model, penalties, select)
    for caution in path.cautions:
        warn(caution)
    return SplineFit(SplineRecord(problem.sample, found, path))


def _read_penalties(penalty: Any) -> np.ndarray:
    penalties = np.unique(limits.require_numbers(penalty, "penalty", 0, 1e20))[::-1]
    limits.require_count("The number of penalties", len(penalties), 1, limits.PENALTIES)
    if penalties[0] > 0 and penalties[-1] == 0:
        raise DataError("penalty=0 is another estimator, with other knots; it cannot be one of several penalties.")
    return penalties
