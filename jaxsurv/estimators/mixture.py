"""The AFT model whose error density is a penalized Gaussian mixture."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv import limits
from jaxsurv.core import MixtureAFT, Newton
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError, require_choice, warn
from jaxsurv.estimators.aft import aft_parts, aft_problem, aft_table, require_settled, scale_coefficients
from jaxsurv.parts import Parts, Sampling
from jaxsurv.plotting.diagnostics import plot_error_density, plot_path
from jaxsurv.prediction.extrapolation import MixtureReach
from jaxsurv.results.likelihood import LikelihoodFit
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.compiling import compiled
from jaxsurv.runtime.problem import Optimum, Problem
from jaxsurv.runtime.scores import over_draws, take
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty import penalties
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.likelihood import Likelihood
from jaxsurv.uncertainty.penalties import Path, PenaltyPrior

DEFAULT_GRID = np.arange(2.0, -10, -1)
_LARGE = 100_000  # units; the best λ falls slowly as n grows, so past this the grid for λ/n goes on further
_FURTHER = np.arange(3.0, -8, -1.5)  # around a grid's last value, if that was the best


class MixtureRecord(NamedTuple):
    sample: Sample
    optimum: Optimum
    path: Path


@saved_as("mixture_aft", MixtureRecord)
class MixtureFit(LikelihoodFit[MixtureRecord]):
    """What `mixture_aft` returns."""

    @property
    def log_penalty(self) -> float:
        """The penalty that was chosen, as log(λ/n)."""
        return self._record.path.log_penalty

    @property
    def path(self) -> pd.DataFrame:
        """For each `log_penalty` tried: `loglik`, `edf`, `aic`, `converged` and, if not, the `failure`.

        If marginal likelihood chose among them, `weight` is each one's posterior probability.
        """
        return self._record.path.table.copy()

    @property
    def scale_coef(self) -> pd.Series:
        """The coefficients of the log scale. Without covariates on it, the intercept is log(scale)."""
        return self._scale.values

    @property
    def scale_se(self) -> pd.Series:
        """Their standard errors."""
        return self._scale.errors

    @property
    def mixture_weights(self) -> pd.Series:
        """The weight of each normal component of the error, by its mean."""
        shape = self._record.optimum.estimate[-self._model.shape_size :]
        log_weights = compiled(MixtureAFT.log_weights)(self._model, shape)
        return pd.Series(np.exp(log_weights), pd.Index(self._model.means, name="mean"), name="weight")

    def error_density(self, errors: Any) -> np.ndarray:
        """The fitted density of the error, which has mean 0 and variance 1."""
        u = (limits.require_numbers(errors, "errors")[:, None] - self._model.means) / self._model.basis_sd
        return np.exp(-(u**2) / 2) @ self.mixture_weights.to_numpy() / (self._model.basis_sd * np.sqrt(2 * np.pi))

    def summary(self) -> Summary:
        path = self._record.path
        facts = {
            "Penalty": f"log(lambda/n) = {path.log_penalty:g}{path.chosen_how}",
            "Limits": path.describe_limits(self._likelihood.df),
        }
        return self._summary(facts, aft_table(self._coefficients, self._scale), path.notes)

    @property
    def _model(self) -> MixtureAFT:
        return self._record.optimum.model

    @property
    def _scale(self) -> Coefficients:
        return scale_coefficients(self._likelihood, self._coefficients)

    def _assemble(self) -> Parts:
        sample, found, path = self._record
        plots = {
            "error_density": partial(plot_error_density, self.error_density),
            "path": partial(plot_path, path.table, path.log_penalty, "log(λ/n)"),
        }
        sampling = Sampling(None if path.is_averaged else self._for_sampling, found.total, self._variables)
        parts = aft_parts("Gaussian-mixture AFT", Likelihood(sample, found), 2, sampling=sampling, plots=plots)
        return replace(parts, family=replace(parts.family, review=MixtureReach(sample, found).review))

    def _for_sampling(self) -> "MixtureFit":
        # AIC often picks a rougher error than the posterior does, and its curvature would mislead NUTS.
        try:
            return MixtureFit(_fit_by_default(self._likelihood.problem, self._model))
        except ConvergenceError:
            return self

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        weights = np.exp(over_draws(MixtureAFT.log_weights, self._model, draws))
        return {
            "log_scale": self._scale.under(draws).rename_axis(columns="scale_term"),
            "mixture_weight": pd.DataFrame(weights, columns=pd.Index(self._model.means.round(10), name="mean")),
        }


def mixture_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool = False,
    log_penalty: Any = None,
    select: str = "marginal",
    scale: str | None = None,
    knots: Any = 41,
    basis_sd: float | None = None,
    order: int = 3,
    mesh: Mesh | None = None,
) -> MixtureFit:
    """Fit an accelerated failure time model with a smooth, estimated error density. Any censoring, and entry.

    Args:
        formula: Such as `"Interval(lower, upper) ~ treatment"`; or a `Surv` or `Interval` of arrays. It may
            hold `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        log_penalty: log(λ/n): one value, or several to choose from. By default 2, 1, ..., -9, and lower
            ones for a large sample.
        select: "marginal" chooses by marginal likelihood, and all limits allow for that choice and for few
            events. "aic" is the paper's rule, whose limits take the penalty as known.
        scale: A right-hand side, such as `"sex"`, for the log of the scale.
        knots: The means of the normal components: how many to spread over [-6, 6], or equally spaced values.
        basis_sd: The components' standard deviation. By default two thirds of their spacing.
        order: Penalize second or third differences of the log-weights. The third shrink towards the normal.
        mesh: Devices to share the rows among.
    """
    require_choice("select", select, tuple(penalties.SELECTIONS))
    tried = DEFAULT_GRID if log_penalty is None else limits.require_numbers(log_penalty, "log_penalty", -30, 60)
    grid = np.unique(tried)[::-1]
    limits.require_count("The number of penalties", len(grid), 1, limits.PENALTIES)
    problem, scale_columns, has_offset = aft_problem("mixture_aft", formula, data, weights, robust, scale, mesh)
    model = replace(_model(knots, basis_sd, order, scale_columns), has_offset=has_offset)
    is_default = log_penalty is None and select == "marginal"
    record = _fit_by_default(problem, model) if is_default else _fit(problem, model, grid, select)
    for caution in record.path.cautions:
        warn(caution)
    return MixtureFit(record)


def _fit_by_default(problem: Problem, model: MixtureAFT) -> MixtureRecord:
    units = problem.total / problem.unit_weight
    last = DEFAULT_GRID[-1] - max(0, round(3 * np.log10(units / _LARGE)))
    record = _fit(problem, model, np.arange(DEFAULT_GRID[0], last - 1, -1), "marginal")
    return _fit(problem, model, last + _FURTHER, "marginal") if record.path.log_penalty == last else record


def _fit(problem: Problem, model: MixtureAFT, grid: np.ndarray, select: str) -> MixtureRecord:
    # A small penalty is reached by way of larger ones, whose maxima are easy to find.
    approach = np.arange(2.0, grid[0], -1)
    solutions = take(problem.walk(model, problem.total * np.exp(np.r_[approach, grid])), slice(len(approach), None))
    least_roughness = float(compiled(_least_roughness)(model)) if model.order == 2 else 0.0
    prior = PenaltyPrior(model.shape_size, penalties.DIFFERENCES_PRIOR, least_roughness)
    least_edf = len(solutions.params[0]) - model.shape_size - 0.5
    found, path = penalties.choose_penalty(problem, model, solutions, grid, problem.total, select, prior, least_edf)
    require_settled(Likelihood(problem.sample, found._replace(covariance=None)), path.failure)
    events = penalties.count_events(problem)
    if path.is_averaged:  # in clusters, the units are worth fewer independent ones
        found = penalties.widened(found, events * found.units / (problem.total / problem.unit_weight))
    return MixtureRecord(problem.sample, found, path._replace(cautions=penalties.too_few_events(events, found.edf)))


def _least_roughness(model: MixtureAFT) -> jax.Array:
    """No error with variance 1 has second differences of 0."""
    return Newton(model.roughness).run(jax.numpy.zeros(model.shape_size)).derivatives.value


def _model(knots: Any, basis_sd: float | None, order: int, scale_columns: int) -> MixtureAFT:
    require_choice("order", order, (2, 3))
    if np.ndim(knots) == 0:
        means = np.linspace(-6, 6, limits.require_count("knots", knots, 10, limits.KNOTS))
    else:
        means = limits.require_numbers(knots, "knots")
        limits.require_count("The number of knots", len(means), 5, limits.KNOTS)
    spacing = (means[-1] - means[0]) / (len(means) - 1)
    if not np.allclose(np.diff(means), spacing) or means[0] > -2 or means[-1] < 2 or spacing >= 1.5:
        raise DataError(
            "knots must rise in equal steps below 1.5, from -2 or less to 2 or more: the error has variance 1."
        )
    basis_sd = round(2 / 3 * spacing, 12) if basis_sd is None else basis_sd
    sd = limits.require_between("basis_sd", basis_sd, spacing / 10, 1)
    if -means[means <= 0].max() * means[means >= 0].min() >= 1 - sd**2:
        raise DataError(
            "No mixture of these knots with this basis_sd has variance 1. Use more knots or a smaller basis_sd."
        )
    return MixtureAFT(len(means), (float(means[0]), float(means[-1])), sd, int(order), scale_columns)
