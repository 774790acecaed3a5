"""Cox's proportional hazards model, with its residuals and the test of its assumption."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import require_choice
from jaxsurv.estimators.cox.checks import proportionality_tests, schoenfeld_residuals
from jaxsurv.estimators.cox.model import CoxModel
from jaxsurv.estimators.cox.solver import maximize_partial
from jaxsurv.estimators.row_checks import risk_set_notes
from jaxsurv.parts import Parts
from jaxsurv.plotting.diagnostics import Scatter, plot_residuals
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import read_points
from jaxsurv.results.fit import Fit
from jaxsurv.results.labels import term_labels
from jaxsurv.results.summary import Summary, robust_notes, summarize
from jaxsurv.runtime.batches import refit_by
from jaxsurv.runtime.rows import strata_rows
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.formula import HazardFormula
from jaxsurv.uncertainty.kinds import Resampled
from jaxsurv.uncertainty.linearized import Linearized
from jaxsurv.uncertainty.steps import step_limits, step_method


class CoxRecord(NamedTuple):
    sample: Sample
    scaling: Scaling
    ties: str
    estimate: np.ndarray  # the coefficients on the inner scale, then the baseline's jumps
    information: np.ndarray
    loglik: float
    notes: list[str]

    def model(self) -> CoxModel:
        return CoxModel(self.sample, self.scaling, self.ties, self.estimate, self.information)


@saved_as("cox", CoxRecord)
class CoxFit(Fit[CoxRecord]):
    """What `cox` returns."""

    @property
    def ties(self) -> str:
        """The rule for tied events: "efron" or "breslow"."""
        return self._record.ties

    @property
    def loglik(self) -> float:
        """The log partial likelihood."""
        return self._record.loglik

    @property
    def edf(self) -> float:
        """The number of coefficients."""
        return float(len(self._record.information))

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 loglik + 2 edf. It compares only with other Cox models'."""
        return 2 * self.edf - 2 * self.loglik

    def baseline(self, times: Any = None, *, centered: bool = False) -> pd.DataFrame:
        """The `cumulative_hazard` and `survival` with all covariates at 0, or at their means if `centered`.

        By default the times are those of the events. With strata, the index is the stratum and the time.
        """
        model, covariates = self._model, self._record.sample.covariates
        tables = {}
        for i, name in enumerate(covariates.strata_names or [""]):
            ages = model.times[model.strata == i] if times is None else read_points(times, "times")
            x = model.scaling.centre * (1 if centered else 0)
            if covariates.strata:
                x[len(covariates.regressors(x))] = i
            hazard = model.curves(model.estimate[None], x[None]).between(np.zeros((1, 1, 1)), ages[None, None])[0, 0]
            columns = {"cumulative_hazard": hazard, "survival": np.exp(-hazard)}
            tables[name] = pd.DataFrame(columns, pd.Index(ages, name="time"))
        return pd.concat(tables, names=["stratum"]) if covariates.strata else tables[""]

    def influence(self) -> pd.DataFrame:
        """How each row moves the coefficients: about `coef` less its value without one unit of that row.

        It is the derivative of the estimate by the row's weight. Under `robust=True` the unit is the whole row.
        """
        return self._coefficients.influence(self._record.sample, self._model.moves)

    def martingale_residuals(self) -> pd.Series:
        """Each row's events less those expected, for one unit. A trend against a covariate suggests a transform."""
        return self.residuals("martingale")

    def schoenfeld_residuals(self) -> pd.DataFrame:
        """The scaled residuals, indexed by event time. Their trend estimates each coefficient's own."""
        return schoenfeld_residuals(self._model, self._coefficients)

    def test_proportional_hazards(self) -> pd.DataFrame:
        """Score tests that each term's effect, and all together, stay the same over time.

        The alternative is an effect linear in the Kaplan-Meier estimate of the failed share.
        """
        return proportionality_tests(self._model, self._coefficients)

    def summary(self) -> Summary:
        facts = {"Log partial likelihood": f"{self.loglik:.3f}", "Ties": self.ties}
        facts["Limits"] = "Wald; curves by " + step_method(self._record.sample, "Tsiatis's")
        notes = [*self._record.notes, *robust_notes(self._record.sample)]
        return summarize(self._parts, facts, self._coefficients.table(), notes)

    @cached_property
    def _model(self) -> CoxModel:
        return self._record.model()

    def _assemble(self) -> Parts:
        model, refit = self._model, refit_by(self._model.tasks)
        sample, estimate = model.sample, model.estimate
        family = CurveFamily("Cox proportional hazards", model.curves, row_cost=16 * len(model.coef))
        formula = HazardFormula(model.hazard_errors, Linearized(Resampled(sample, estimate, refit), model.jumps))
        return Parts(
            sample,
            estimate[None],
            family,
            step_limits(sample, estimate, family, formula, model.at_risk),
            refit,
            Coefficients.of_design(sample, model.scaling, estimate, model.covariance, "hazard_ratio"),
            expected_events=model.expected_events,
            plots={"schoenfeld": self._plot_schoenfeld, "martingale": self._plot_martingale},
        )

    def _plot_schoenfeld(self, ax: Any) -> Any:
        sample, residuals = self._record.sample, self.schoenfeld_residuals()
        rows = np.flatnonzero(sample.failed[sample.positions])
        weights = sample.row_weights[rows[np.argsort(sample.lower[sample.positions[rows]], kind="stable")]]
        times, labels = residuals.index.to_numpy(), term_labels(sample, self.coef.index)
        scatters = [
            Scatter(
                times,
                residuals[name].to_numpy(),
                weights,
                coef,
                sample.time_name,
                f"Effect of {labels.get(name, name)}",
            )
            for name, coef in self.coef.items()
        ]
        return plot_residuals(scatters, ax)

    def _plot_martingale(self, ax: Any) -> Any:
        sample, residuals = self._record.sample, self.martingale_residuals().to_numpy()
        scatters = [
            Scatter(sample.x[sample.positions, i], residuals, sample.row_weights, 0, name, "Martingale residual")
            for i, name in enumerate(self.coef.index, 1)
        ]
        return plot_residuals(scatters, ax)


def cox(
    formula: str | Response, data: Any = None, *, weights: Any = None, robust: bool = False, ties: str = "efron"
) -> CoxFit:
    """Fit Cox's proportional hazards model. Right censoring, entry, and start-stop rows.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` of arrays. It may hold `strata()`,
            `cluster()` and `offset()`.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        ties: The rule for tied events, "efron" or "breslow".
    """
    require_choice("ties", ties, ("efron", "breslow"))
    sample = prepare(formula, data, weights, robust=robust, specials=("strata", "cluster", "offset"))
    sample.require_right_censored("cox", "spline_hazard, which fits proportional hazards to any censoring")
    sample.require_events("cox")
    scaling = Scaling.learn(sample)
    estimate, information, loglik = maximize_partial(sample, scaling, ties)
    places = [f" in the stratum {name}" for name in sample.covariates.strata_names] or [""]
    notes = [
        note for rows, at in zip(strata_rows(sample), places, strict=True) for note in risk_set_notes(sample, rows, at)
    ]
    return CoxFit(CoxRecord(sample, scaling, ties, estimate, information, loglik, notes))
