"""Cox's proportional hazards model, with its residuals and the test of its assumption."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.caps import GROUPS
from jaxsurv.curves.family import CurveFamily
from jaxsurv.curves.queries import read_points
from jaxsurv.errors import ConvergenceError, DataError, each_warning_once, first_few, require_choice, warn
from jaxsurv.estimators.background import without_background
from jaxsurv.estimators.cox.baseline import Baseline
from jaxsurv.estimators.cox.model import CoxRegression, solver_without_redundancy
from jaxsurv.estimators.crowded import fit_or_shrink
from jaxsurv.estimators.groups import risk_set_notes, with_late_entry
from jaxsurv.estimators.regression import COX_TAKES, regression_coefficients, with_cautions
from jaxsurv.estimators.sharp import RowSlopes, with_sharp_features
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.regression import fit_regression
from jaxsurv.fit.terms import coefficient_matrix
from jaxsurv.fit.variance import inverse, quadratic_form, sandwich_filling
from jaxsurv.formula.preparing import prepare
from jaxsurv.formula.response import TIE, Response
from jaxsurv.formula.sample import Sample
from jaxsurv.formula.syntax import restore_names
from jaxsurv.limits.coefficients import Coefficients, chi_square_table
from jaxsurv.limits.general import Resampled, Uncertainty
from jaxsurv.limits.held import MOST_STEPS, Held, HeldSteps
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.linearized import Linearized
from jaxsurv.limits.normal import Normal
from jaxsurv.limits.steps import step_limits, step_method
from jaxsurv.parts import FittedRows, Parts, parts_of
from jaxsurv.plotting.diagnostics import Scatter, plot_residuals
from jaxsurv.questions.effects import against_terms
from jaxsurv.results.fit import Fit
from jaxsurv.results.summary import Summary, basis_terms, robust_notes, summarize, term_labels, with_terms
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tasks import strata_rows
from jaxsurv.saving.schema import register_fields, saved_as

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMEDY = "spline_hazard with tv({}) estimates the change, and strata() allows for it."


def _with_slopes(baseline: Baseline, named: Coefficients) -> Coefficients:
    """The plain coefficients, and then the slope of the straight part of each of the smooths' curves."""
    design, optimum = baseline.regression.sample.design, baseline.regression.optimum
    levels = {restore_names(call): state.get("levels") for call, state in design.state.items()}
    straight = {
        f"{term}[{levels[term][number]}]" if levels[term] else term: at
        for term, curves in design.smooths.items()
        for number, at in enumerate(curves[:, 0])
        if at in optimum.scaling.kept
    }
    slopes = coefficient_matrix(optimum.scaling, optimum.model.layout)[list(straight.values()), : named.matrix.shape[1]]
    offset = np.r_[named.offset, np.zeros(len(slopes))]
    return replace(
        named, names=[*named.names, *straight], matrix=np.vstack([named.matrix, slopes]), offset=offset, held=None
    )


def _schoenfeld_residuals(baseline: Baseline, named: Coefficients) -> pd.DataFrame:
    sample, likelihood, coef = baseline.regression.sample, baseline.likelihood, baseline.regression.solved
    rows = sample.positions[sample.failed[sample.positions]]
    rows = rows[np.argsort(sample.lower[rows], kind="stable")]
    raw = likelihood.x[rows] - baseline.risk_set_means[likelihood.sets.stop[rows]]
    scaled = coef + (sample.weights @ sample.failed) * raw @ _inverse_information(baseline)
    return pd.DataFrame(scaled @ named.matrix.T, pd.Index(sample.lower[rows], name="time"), named.names)


@on_host()
def proportionality_tests(baseline: Baseline, remedy: str = _REMEDY) -> pd.DataFrame:
    """A smooth is tested by its straight part, and a frailty's effects count as known."""
    sample, kept = baseline.regression.sample, baseline.regression.optimum.scaling.kept
    columns = sample.design.terms | {term: curves[:, 0] for term, curves in sample.design.smooths.items()}
    inner = {term: np.flatnonzero(np.isin(kept, at)) for term, at in columns.items()}
    tested = {term: at for term, at in inner.items() if len(at)}
    if not tested:
        raise DataError("A model without covariates has no proportional hazards to test.")
    likelihood = baseline.likelihood
    coef = baseline.regression.solved
    covariance = _inverse_information(baseline)
    pooled = core.risk_sets(sample.entry, sample.lower, sample.failed)
    log_survival = np.r_[0, core.kaplan_meier(pooled, likelihood.weights)]
    failed = -np.expm1(log_survival[np.searchsorted(pooled.times, likelihood.sets.times)])
    time = failed - np.average(failed, weights=likelihood.events)
    plain, once, twice = (likelihood.derivatives(coef, emphasis) for emphasis in (1.0, time, time**2))
    back = np.linalg.inv(baseline.regression.optimum.scaling.matrix[kept, : len(kept)])
    score = np.asarray(once.gradient) @ back
    variance = back.T @ (-twice.hessian - once.hessian @ covariance @ once.hessian) @ back
    tested["global"] = np.concatenate(list(tested.values()))
    if not (np.diag(variance) > -1e-10 * np.diag(back.T @ plain.hessian @ back))[tested["global"]].all():
        raise DataError("The events fall at too few distinct times to test for a change over time.")
    if sample.robust:  # each unit's or cluster's score, less what refitting the coefficients takes up
        scores = (likelihood.row_scores(coef, time) + likelihood.row_scores(coef) @ covariance @ once.hessian) @ back
        variance = sandwich_filling(sample, [(slice(None), np.asarray(scores))])
    statistic = [quadratic_form(score[at], variance[np.ix_(at, at)]) for at in tested.values()]
    table = chi_square_table(statistic, [len(at) for at in tested.values()], list(tested))
    if failing := list(table.index[:-1][table["p_value"][:-1] < 0.05]):
        warn(
            f"The effect of {first_few(failing)} changes with time, so its hazard ratio is only an average. "
            + remedy.format("x" if failing[0] in sample.design.smooths else failing[0])
        )
    return table


def _inverse_information(baseline: Baseline) -> np.ndarray:
    size = len(baseline.regression.solved)
    return inverse(baseline.regression.optimum.precision[:size, :size])


register_fields("cox_model", CoxRegression, "ties layout precision effects")


class CoxRecord(NamedTuple):
    sample: Sample
    optimum: Optimum[CoxRegression]  # of the partial likelihood
    jumps: np.ndarray  # the baseline's

    def baseline(self) -> Baseline:
        return Baseline.of(Likelihood(self.sample, self.optimum), self.jumps)


@saved_as("cox", CoxRecord)
class CoxFit(Fit[CoxRecord]):
    """What `cox` returns."""

    @property
    def ties(self) -> str:
        """The rule for tied events: "efron" or "breslow"."""
        return self._record.optimum.model.ties

    @property
    def loglik(self) -> float:
        """The log partial likelihood, with any frailty integrated out."""
        return self._record.optimum.loglik

    @property
    def edf(self) -> float:
        """The number of coefficients, or under a penalty the effective degrees of freedom."""
        return self._record.optimum.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf. It compares only with other Cox models'."""
        return 2 * self.edf - 2 * self.loglik

    def baseline(self, times: ArrayLike | None = None, *, centered: bool = False) -> pd.DataFrame:
        """The `cumulative_hazard` and `survival` with all covariates at 0, or at their means if `centered`.

        By default the times are those of the events. With strata, the index is the stratum and the time.
        """
        baseline, covariates = self._baseline, self._record.sample.covariates
        model = baseline.regression.fitted
        scaling = model.optimum.scaling
        row = model.in_new_group(scaling.centre if centered else np.zeros(covariates.width))[0]
        log_risks = model.log_risks(baseline.estimate[None], scaling.in_each_stratum(row, len(baseline.steps.ends)))[0]
        tables = {}
        for at, name in enumerate(covariates.strata_names or [""]):
            steps = slice(*baseline.steps.starts[at : at + 2])
            ages = baseline.steps.times[steps] if times is None else read_points(times, "times")
            passed = np.searchsorted(baseline.steps.times[steps] * (1 - TIE), ages, side="right")
            with np.errstate(divide="ignore", over="ignore"):  # 0 may be far from the data
                hazard = np.exp(log_risks[at] + np.log(np.r_[0, np.cumsum(baseline.jumps[steps])][passed]))
            columns = {"cumulative_hazard": hazard, "survival": np.exp(-hazard)}
            tables[name] = pd.DataFrame(columns, pd.Index(ages, name="time"))
        return pd.concat(tables, names=["stratum"]) if covariates.strata else tables[""]

    def influence(self) -> pd.DataFrame:
        """How each row moves the coefficients: about `coef` less its value without one unit of that row.

        It is the derivative of the estimate by the row's weight. Under sampling weights the unit is the whole row.
        """
        dfbeta = self._baseline.regression.dfbeta(self._coefficients.matrix.shape[1])
        return self._coefficients.influence(self._record.sample, dfbeta)

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """The scaled residuals, indexed by event time. Their trend estimates each coefficient's own.

        A smooth has those of the slope of its straight part, by which it is tested.
        """
        return _schoenfeld_residuals(self._baseline, _with_slopes(self._baseline, self._coefficients))

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Score tests that each term's effect, and all together, stay the same over time.

        The alternative is an effect linear in the Kaplan-Meier estimate of the failed share. A test that fails
        gives a warning. Under sampling weights or clusters the variance is the sandwich's. With any weights
        R's `cox.zph` differs: its Kaplan-Meier estimate ignores them, and its variance takes them as counts.
        """
        with each_warning_once(self._parts.warned):
            return proportionality_tests(self._baseline)

    def summary(self) -> Summary:
        facts = {"Log partial likelihood": f"{self.loglik:.3f}", "Ties": self.ties}
        facts["Limits"] = "Wald; curves by " + step_method(self._record.sample, "Tsiatis's")
        notes = [*self._record.optimum.notes, *robust_notes(self._record.sample)]
        return with_terms(self._parts, summarize(self._parts, facts, self._coefficients.table(), notes))

    @cached_property
    def _baseline(self) -> Baseline:
        return self._record.baseline()

    def _assemble(self) -> Parts:
        sample, optimum, _ = self._record
        baseline = self._baseline
        row_cost = min(baseline.size, 16)
        if optimum.model.effects is not None:
            row_cost += 8
        fitted = baseline.regression.fitted
        family = CurveFamily("Cox proportional hazards", baseline.curves, row_cost=row_cost, features=fitted.features)
        again = partial(_fit, ties=self.ties, shrink=optimum.is_shrunk)
        parts = partial_parts(
            FittedRows(sample, baseline.refit, fit_again=again, expected_events=baseline.expected_events),
            baseline,
            replace(family, latent=fitted.latent(len(baseline.jumps))),
            baseline.influence,
            plots={"schoenfeld": self._plot_schoenfeld, "martingale": self._plot_martingale},
        )
        return with_late_entry(parts, each=[parts])

    def _plot_schoenfeld(self, _: np.ndarray, ax: "Axes | None") -> "Axes | np.ndarray":
        sample = self._record.sample
        residuals = self.schoenfeld_residuals()
        rows = np.flatnonzero(sample.failed[sample.positions])
        rows = rows[np.argsort(sample.lower[sample.positions[rows]], kind="stable")]
        times = residuals.index.to_numpy()
        labels = term_labels(sample.covariates, self.coef.index)
        weights, counts = (each[rows] for each in _weights_and_counts(sample))
        scatters = []
        for name, coef in _with_slopes(self._baseline, self._coefficients).values.items():
            label = f"{'Effect' if name in self._coefficients.names else 'Slope'} of {labels.get(name, name)}"
            scatters.append(Scatter(times, residuals[name].to_numpy(), weights, counts, coef, sample.time_name, label))
        return plot_residuals(scatters, ax, shows_trend=True)

    def _plot_martingale(self, _: np.ndarray, ax: "Axes | None") -> "Axes | np.ndarray":
        sample = self._record.sample
        residuals = self.residuals("martingale").to_numpy()
        scatters = [
            Scatter(values[sample.positions], residuals, *_weights_and_counts(sample), 0, name, "Martingale residual")
            for name, values in against_terms(sample, self._coefficients.names, basis_terms(self._parts)).items()
        ]
        return plot_residuals(scatters, ax)


def _weights_and_counts(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight, and the independent units that share it."""
    return sample.row_weights, sample.row_weights * (sample.counts / sample.weights)[sample.positions]


@without_background
def cox(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    ties: str = "efron",
    shrink: bool = False,
) -> CoxFit:
    """Fit Cox's proportional hazards model. Right censoring, entry, and start-stop rows.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` of arrays. It may hold `s()`,
            `frailty()`, `strata()`, `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        ties: The rule for tied events, "efron" or "breslow".
        shrink: Draw the plain coefficients towards 0, by as much as the data suggest.
    """
    require_choice("ties", ties, ("efron", "breslow"))
    sample = prepare(formula, data, weights, robust=robust, takes=COX_TAKES)
    sample.require_right_censored("cox", "spline_hazard, which fits proportional hazards to any censoring")
    return with_sharp_features(sample, lambda rows: _fit(rows, ties, shrink), _row_slopes)


def _row_slopes(fit: CoxFit) -> RowSlopes:
    """Those of a Poisson regression with the same expected events."""
    rows = parts_of(fit).fitted_rows
    assert rows.expected_events is not None
    sample = rows.sample
    expected = sample.weights * rows.expected_events()
    return sample.weights * sample.failed - expected, expected


def _fit(sample: Sample, ties: str, shrink: bool) -> CoxFit:
    return CoxFit(CoxRecord(sample, *fit_partial(sample, ties, shrink, "cox", CoxRegression)))


def fit_partial(
    sample: Sample, ties: str, shrink: bool, estimator: str, kind: type[CoxRegression]
) -> tuple[Optimum[CoxRegression], np.ndarray]:
    """The maximum of a partial likelihood, and the jumps of its baseline."""

    def maximize(problem: Problem) -> tuple[Any, Optimum[CoxRegression]]:
        problem = replace(problem, scaling=replace(problem.scaling, unit=1.0))
        solver, model = solver_without_redundancy(problem, ties, kind)
        optimum, path = fit_regression(solver.problem, model, solver=solver)
        if path.failure:
            raise ConvergenceError(
                f"The partial likelihood has no maximum ({path.failure}). The likely cause is too few events for so "
                "many terms. Pass shrink=True, or use fewer."
            )
        return solver, optimum

    _, (solver, optimum), cautions = fit_or_shrink(Problem.of(sample, None, estimator, shrink=shrink), maximize)
    optimum = with_cautions(solver.problem, optimum, *cautions)
    names = sample.covariates.strata_names
    if len(names) <= GROUPS:
        places = [f" in the stratum {name}" for name in names] if names else [""]
        gaps = [
            note
            for rows, at in zip(strata_rows(sample), places, strict=False)
            for note in risk_set_notes(sample, rows, at)
        ]
        optimum = optimum._replace(notes=(*optimum.notes, *gaps))
    jumps = on_host()(solver.likelihood_of(optimum.model).jumps)(optimum.estimate[: optimum.model.layout.size])
    return optimum, np.asarray(jumps[:-1])


def partial_parts(
    rows: FittedRows,
    baseline: Baseline,
    family: CurveFamily,
    influence: Callable[[np.ndarray, int], np.ndarray] | None,
    **more: Any,
) -> Parts:
    """The parts of a fit by partial likelihood. `influence` is as for `Linearized`, and `more` holds further parts."""
    sample, regression, estimate = rows.sample, baseline.regression, baseline.estimate
    resampled = Resampled(sample, estimate, baseline.refit)
    linearized = Linearized(
        estimate, baseline.errors, resampled, Normal.of(regression), influence, leverage=baseline.leverage
    )
    usual: Uncertainty = linearized
    if regression.optimum.model.effects is None:
        usual = replace(linearized, hazard_errors=baseline.hazard_errors)
    coefficients = regression_coefficients(regression, "hazard_ratio")
    if isinstance(coefficients.held, Held) and len(estimate) < MOST_STEPS:
        usual = HeldSteps(usual, coefficients.held, estimate, baseline.errors, baseline.jump_changes)
    limits = step_limits(sample, estimate, family, usual, baseline.at_risk)
    return Parts(sample.study, estimate[None], family, limits, rows, coefficients, regression=regression.fitted, **more)
