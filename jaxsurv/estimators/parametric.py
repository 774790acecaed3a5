"""The AFT model with a textbook distribution."""

from typing import Any, NamedTuple

import pandas as pd
from jax.sharding import Mesh

from jaxsurv.core import FAMILIES, ParametricAFT, maximize
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import require_choice, warn
from jaxsurv.estimators.aft import aft_parts, aft_table, require_settled, scale_coefficients
from jaxsurv.estimators.few_failures import limits_method, too_few_failures, with_profile
from jaxsurv.parts import Parts, Sampling
from jaxsurv.results.likelihood import LikelihoodFit
from jaxsurv.results.summary import Summary
from jaxsurv.runtime.problem import Optimum, Problem, failure
from jaxsurv.saving.schema import saved_as
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.likelihood import Likelihood


class ParametricRecord(NamedTuple):
    sample: Sample
    optimum: Optimum


@saved_as("parametric_aft", ParametricRecord)
class ParametricFit(LikelihoodFit[ParametricRecord]):
    """What `parametric_aft` returns."""

    @property
    def family(self) -> str:
        """The name of the lifetime distribution."""
        return self._record.optimum.model.family

    @property
    def scale_coef(self) -> pd.Series:
        """The coefficients of the log scale. Without covariates on it, the intercept is log(scale)."""
        return self._scale.values

    @property
    def scale_se(self) -> pd.Series:
        """Their standard errors."""
        return self._scale.errors

    def time_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one more unit of each covariate multiplies the lifetime, with its limits."""
        return self._coefficients.ratios(level)

    def summary(self) -> Summary:
        facts = {"Family": self.family, "Limits": limits_method(self._parts)}
        return self._summary(facts, aft_table(self._coefficients, self._scale), too_few_failures(self._likelihood))

    @property
    def _scale(self) -> Coefficients:
        return scale_coefficients(self._likelihood, self._coefficients)

    def _assemble(self) -> Parts:
        sampling = Sampling(
            variables=lambda draws: {"log_scale": self._scale.under(draws).rename_axis(columns="scale_term")}
        )
        return with_profile(aft_parts("Parametric AFT", Likelihood(*self._record), sampling=sampling))


def parametric_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool = False,
    family: str = "weibull",
    mesh: Mesh | None = None,
) -> ParametricFit:
    """Fit an accelerated failure time model with a textbook distribution. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` or `Interval` of arrays.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        family: "weibull", "lognormal", "loglogistic" or "exponential".
        mesh: Devices to share the rows among.
    """
    require_choice("family", family, FAMILIES)
    sample = prepare(formula, data, weights, robust=robust, specials=("cluster",))
    problem = Problem.of(sample, mesh, "parametric_aft")
    model = ParametricAFT(family)
    solution = problem.solve(maximize, model)
    record = ParametricRecord(problem.sample, problem.optimum(model, solution, 0))
    likelihood = Likelihood(*record)
    require_settled(likelihood, failure(solution.status))
    for note in too_few_failures(likelihood):
        warn(note)
    return ParametricFit(record)
