"""The AFT model whose error density is a penalized Gaussian mixture."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike
from scipy.special import expit

from jaxsurv import caps
from jaxsurv.core import MixtureAFT, ParametricAFT
from jaxsurv.core.aft.families import CureAFT, without_cure
from jaxsurv.core.aft.mixture import DEFAULT_GRID
from jaxsurv.curves.drift import find_drift
from jaxsurv.curves.family import Tail
from jaxsurv.errors import ConvergenceError, DataError, require_choice
from jaxsurv.estimators.background import fitting_an_excess
from jaxsurv.estimators.crowded import fit_or_shrink, is_crowded
from jaxsurv.estimators.plateau import log_evidence, may_level_off, require_survivors, short_follow_up
from jaxsurv.estimators.processes import on_all_rows
from jaxsurv.estimators.regression import (
    aft_table,
    of_loose_scale,
    prepare_aft,
    regression_family,
    regression_parts,
    require_maximum,
    with_cautions,
)
from jaxsurv.estimators.sharp import with_sharp_features
from jaxsurv.fit.penalties import SELECTIONS, Path, PenaltyGrid, too_few_events, widened
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.regression import fit_regression
from jaxsurv.formula.cautions import spread_heaps
from jaxsurv.formula.life_tables import LifeTable
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import Parts, Sampling
from jaxsurv.plotting.diagnostics import plot_error_density, plot_path
from jaxsurv.questions.parameters import predictor_coefficients
from jaxsurv.results.fit import LikelihoodFit, checked
from jaxsurv.results.summary import Summary, format_number
from jaxsurv.runtime.compiling import on_host
from jaxsurv.saving.schema import saved_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Kernel = MixtureAFT | CureAFT[MixtureAFT]

_LARGE = 100_000  # units; the best λ falls slowly as n grows, so past this the grid for λ/n goes on further
_FURTHER = np.arange(3.0, -8, -1.5)  # around a grid's last value, if that was the best
_EDGE, _MANY_ON_EDGE = 5.0, 0.005  # in the error's standard deviations, and as a share of the failures
_CLEAR_GAIN = 2.0  # in the log marginal likelihood, for which the error gets mass at infinity: odds of 7 to 1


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
        return pd.Series(
            self._weights(self._parts.estimates)[0], pd.Index(self._model.means, name="mean"), name="weight"
        )

    def error_density(self, errors: ArrayLike) -> np.ndarray:
        """The fitted density of the error, which has mean 0 and variance 1, among the units that can fail."""
        return self._densities(self._parts.estimates, caps.require_numbers(errors, "errors"))[0]

    def summary(self) -> Summary:
        sample, _, path = self._record
        notes = path.notes
        facts = {}
        if self._has_cure and len(self._cure.names) == 1:
            limits = expit(self._parts.linear(self._cure.matrix, 0.0, 0.95)[:, 0])
            facts["Cured share"] = "{} (95%: {} to {})".format(*map(format_number, limits))
        if self._has_cure and "cure" not in sample.covariates.predictors:
            notes.append(
                "The survival curve levels off, so a share of the units is taken never to fail, and the terms act on "
                "the lives of the others. The data cannot show what happens after they end. Pass cure=False if every "
                "unit must fail."
            )
        facts |= {
            "Penalty": f"log(lambda/n) = {path.log_penalty:g}{path.chosen_how}",
            "Limits": path.describe_limits(self._likelihood.df) + of_loose_scale(self._parts),
        }
        return self._summary(facts, aft_table(self._likelihood, self._coefficients), notes)

    @property
    def _model(self) -> MixtureAFT:
        return without_cure(self._record.optimum.model.kernel)

    @property
    def _has_cure(self) -> bool:
        return isinstance(self._record.optimum.model.kernel, CureAFT)

    @property
    def _cure(self) -> Coefficients:
        return predictor_coefficients(self._likelihood.fitted, self._coefficients, "cure")

    @property
    def _scale(self) -> Coefficients:
        return predictor_coefficients(self._likelihood.fitted, self._coefficients, "log_scale")

    def _assemble(self) -> Parts:
        sample, optimum, path = self._record
        likelihood = Likelihood(sample, optimum)
        plots = {
            "error_density": self._plot_error_density,
            "path": lambda _, ax: plot_path(path.table, path.log_penalty, "log(λ/n)", ax),
        }
        title = "Gaussian-mixture AFT with a cured share" if self._has_cure else "Gaussian-mixture AFT"
        family = regression_family(title, likelihood, starts_at_entry=False)
        if not optimum.is_partial and "cure" not in sample.covariates.predictors:
            own = replace(family, curves=likelihood.fitted.own_curves)
            family = replace(family, review=Tail(sample.x, sample.last, own, optimum.estimate).review_mixture)
        sampling = Sampling(None if path.is_averaged else self._for_sampling, optimum.total, self._variables)
        grid = None if path.is_averaged and path.table.index[0] == DEFAULT_GRID[0] else path.table.index.to_numpy()
        again = partial(_fit, kernel=optimum.model.kernel, grid=grid, select=path.select, shrink=optimum.is_shrunk)
        return regression_parts(
            likelihood, family, "time_ratio", linear_from=2, sampling=sampling, plots=plots, fit_again=again
        )

    def _for_sampling(self) -> "MixtureFit":
        # AIC often picks a rougher error than the posterior does, and its curvature would mislead NUTS.
        try:
            return MixtureFit(_maximize(self._likelihood.problem, self._record.optimum.model.kernel, None, "marginal"))
        except ConvergenceError:
            return self

    @on_host()
    def _weights(self, draws: np.ndarray) -> np.ndarray:
        return np.exp(self._model.log_weights(self._record.optimum.model.baselines(draws)[:, 0]))

    def _densities(self, draws: np.ndarray, errors: np.ndarray) -> np.ndarray:
        u = (errors - self._model.means[:, None]) / self._model.basis_sd
        return self._weights(draws) @ np.exp(-(u**2) / 2) / (self._model.basis_sd * np.sqrt(2 * np.pi))

    def _plot_error_density(self, draws: np.ndarray, ax: "Axes | None") -> "Axes":
        ax = plot_error_density(partial(self._densities, draws), ax)
        if self._has_cure:
            ax.set_ylabel("Density among the units that can fail")
        return ax

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        weights = self._weights(draws)
        tables = {
            "log_scale": self._scale.under(draws).rename_axis(columns="scale_term"),
            "mixture_weight": pd.DataFrame(weights, columns=pd.Index(self._model.means.round(10), name="mean")),
        }
        if self._has_cure:
            tables["cure"] = self._cure.under(draws).rename_axis(columns="cure_term")
        return tables


@on_all_rows
def mixture_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    log_penalty: ArrayLike | None = None,
    select: str = "marginal",
    scale: str | None = None,
    cure: str | Literal[False] | None = None,
    knots: ArrayLike = 41,
    basis_sd: float | None = None,
    order: int = 3,
    shrink: bool = False,
    background: LifeTable | None = None,
    mesh: Mesh | None = None,
) -> MixtureFit:
    """Fit an accelerated failure time model with a smooth, estimated error density. Any censoring, and entry.

    Args:
        formula: Such as `"Interval(lower, upper) ~ treatment"`; or a `Surv` or `Interval` of arrays. It may
            hold `s()`, `frailty()`, `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        log_penalty: log(λ/n): one value, or several to choose from. By default 2, 1, ..., -9, and lower
            ones for a large sample.
        select: "marginal" chooses by marginal likelihood, and all limits allow for that choice and for few
            events. "aic" is the paper's rule, whose limits take the penalty as known.
        scale: A right-hand side, such as `"sex"`, for the log of the scale.
        cure: A right-hand side, such as `"1"`, for the log odds that a unit never fails; or False if all do. The
            formula's terms act on the lives of the others. By default there is one such share if the survival curve
            clearly levels off, and none under `log_penalty` or `select="aic"`.
        knots: The means of the normal components: how many to spread over [-6, 6], or equally spaced values.
        basis_sd: The components' standard deviation. By default two thirds of their spacing.
        order: Penalize second or third differences of the log-weights. The third shrink towards the normal.
        shrink: Draw the plain coefficients towards 0, by as much as the data suggest.
        background: A `life_table`, whose hazard is added to the model's. The fit then answers for deaths of any
            cause, and `fit.excess` for the model's own part, to which the terms belong.
        mesh: Devices to share the rows among.
    """
    require_choice("select", select, tuple(SELECTIONS))
    grid = None if select == "marginal" else DEFAULT_GRID
    if log_penalty is not None:
        grid = np.unique(caps.require_numbers(log_penalty, "log_penalty", -30, 60))[::-1]
        caps.require_count("The number of penalties", len(grid), 1, caps.PENALTIES)
    sample = prepare_aft(formula, data, weights, robust, scale, None if cure is False else cure, background)
    kernel = _model(knots, basis_sd, order)
    with fitting_an_excess(sample):
        whole: _Kernel = kernel
        if "cure" in sample.covariates.predictors:
            require_survivors(sample)
            whole = CureAFT(kernel)
        seeks_plateau = cure is None and grid is None
        return with_sharp_features(sample, lambda rows: _fit(rows, whole, grid, select, shrink, mesh, seeks_plateau))


def _fit(
    sample: Sample,
    kernel: _Kernel,
    grid: np.ndarray | None,
    select: str,
    shrink: bool,
    mesh: Mesh | None = None,
    seeks_plateau: bool = False,
) -> MixtureFit:
    sample, cautions = spread_heaps(sample)

    def maximize(problem: Problem) -> MixtureRecord:
        if is_crowded(problem):  # the lognormal is far quicker to show that the columns pass through every failure
            lognormal, path = fit_regression(problem, problem.regression(_lognormal(kernel)))
            require_maximum(sample, lognormal, path.failure)
        if seeks_plateau and isinstance(kernel, MixtureAFT) and may_level_off(problem):
            return _with_or_without_cure(problem, kernel)
        return _maximize(problem, kernel, grid, select)

    problem, record, notes = fit_or_shrink(Problem.of(sample, mesh, "mixture_aft", shrink=shrink), maximize)
    cautions += notes
    if "cure" in sample.covariates.predictors:
        cautions += short_follow_up(sample, record.optimum)
    cautions += too_few_events(problem.events, record.optimum.edf)
    return checked(MixtureFit(record._replace(optimum=with_cautions(problem, record.optimum, *cautions))))


def _with_or_without_cure(problem: Problem, kernel: MixtureAFT) -> MixtureRecord:
    """The plain fit, unless it fails or one with mass at infinity is clearly better."""
    try:
        cured = _maximize(problem, CureAFT(kernel), None, "marginal")
    except ConvergenceError:
        return _maximize(problem, kernel, None, "marginal")
    with suppress(ConvergenceError):
        plain = _maximize(problem, kernel, None, "marginal")
        with on_host():
            prior = kernel.penalty_prior()
        unit_weight = plain.optimum.unit_weight
        gain = log_evidence(cured.optimum, prior, unit_weight) - log_evidence(plain.optimum, prior, unit_weight)
        return cured if gain > _CLEAR_GAIN else plain
    return cured


def _maximize(problem: Problem, kernel: _Kernel, grid: np.ndarray | None, select: str) -> MixtureRecord:
    """Without a grid, the default one goes on for as long as its last penalty is the best."""
    if grid is None:
        last = DEFAULT_GRID[-1] - max(0, round(3 * np.log10(problem.units / _LARGE)))
        record = _maximize(problem, kernel, np.arange(DEFAULT_GRID[0], last - 1, -1), select)
        return _maximize(problem, kernel, last + _FURTHER, select) if record.path.log_penalty == last else record
    with on_host():
        prior = (kernel.base if isinstance(kernel, CureAFT) else kernel).penalty_prior()
    penalties = PenaltyGrid(grid, problem.total, prior, select, np.arange(2.0, grid[0], -1))
    model = problem.regression(kernel)
    optimum, path = fit_regression(problem, model, penalties)
    if _rests_on_edge(problem, optimum):
        lognormal, _ = fit_regression(problem, problem.regression(_lognormal(kernel)))
        if lognormal.loglik > optimum.loglik:
            start = np.pad(lognormal.estimate[model.layout.coefficients], (0, model.layout.baseline))
            again, other_path = fit_regression(problem, model, penalties, start=start)
            if not other_path.failure and again.loglik > optimum.loglik:
                optimum, path = again, other_path
    require_maximum(problem.sample, optimum, path.failure)
    is_widened = path.is_averaged or optimum.has_chosen_terms
    optimum = widened(problem, optimum) if is_widened else optimum
    if path.is_averaged and isinstance(kernel, MixtureAFT):
        optimum = optimum._replace(drift=find_drift(problem.sample, optimum))
    return MixtureRecord(problem.sample, optimum, path)


def _lognormal(kernel: _Kernel) -> ParametricAFT | CureAFT[ParametricAFT]:
    plain = ParametricAFT("lognormal")
    return CureAFT(plain) if isinstance(kernel, CureAFT) else plain


def _rests_on_edge(problem: Problem, optimum: Optimum) -> bool:
    """Whether many failures lie where the error ends. Its steep sides can hold them there, at a false maximum.

    The lognormal has only one maximum, and the mixture includes it.
    """
    sample, failed = problem.sample, problem.sample.failed
    with on_host():
        location, log_scale, *_ = optimum.model.predictors(optimum.estimate, optimum.scaling.apply(sample.x[failed]))
        errors = (np.log(sample.upper[failed] / optimum.scaling.unit) - location) / np.exp(log_scale)
    return bool(np.average(np.abs(errors) > _EDGE, weights=sample.weights[failed]) > _MANY_ON_EDGE)


def _model(knots: ArrayLike, basis_sd: float | None, order: int) -> MixtureAFT:
    require_choice("order", order, (2, 3))
    if np.ndim(knots) == 0:
        means = np.linspace(-6, 6, caps.require_count("knots", knots, 10, caps.KNOTS))
    else:
        means = caps.require_numbers(knots, "knots")
        caps.require_count("The number of knots", len(means), 5, caps.KNOTS)
    spacing = (means[-1] - means[0]) / (len(means) - 1)
    if not np.allclose(np.diff(means), spacing) or means[0] > -2 or means[-1] < 2 or spacing >= 1.5:
        raise DataError(
            "knots must rise in equal steps below 1.5, from -2 or less to 2 or more: the error has variance 1."
        )
    basis_sd = round(2 / 3 * spacing, 12) if basis_sd is None else basis_sd
    sd = caps.require_between("basis_sd", basis_sd, spacing / 10, 1)
    if -means[means <= 0].max() * means[means >= 0].min() >= 1 - sd**2:
        raise DataError(
            "No mixture of these knots with this basis_sd has variance 1. Use more knots or a smaller basis_sd."
        )
    return MixtureAFT(len(means), (float(means[0]), float(means[-1])), sd, int(order))
