"""The AFT model with a textbook distribution."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv.core import FAMILIES, ParametricAFT, maximize
from jaxsurv.core.aft.generalized_gamma import GeneralizedGammaAFT
from jaxsurv.data.response import Response
from jaxsurv.data.sample import Sample
from jaxsurv.errors import ConvergenceError, DataError, require_choice, warn
from jaxsurv.estimators.aft import aft_parts, aft_problem, aft_table, require_settled, scale_coefficients
from jaxsurv.estimators.few_failures import limits_method, too_few_failures, with_profile
from jaxsurv.parts import Parts, Sampling
from jaxsurv.questions.parameters import parameters
from jaxsurv.results.labels import curve_labels
from jaxsurv.results.likelihood import LikelihoodFit
from jaxsurv.results.summary import Summary, format_number
from jaxsurv.runtime.problem import Optimum, failure
from jaxsurv.saving.schema import register_fields, saved_as
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.likelihood import Likelihood

WILDEST_SHAPE = 8
_TWO_SCALES = "The table's log(scale) is not the Scale above: as in R, it is minus the log of the Weibull's shape."

register_fields("parametric_model", ParametricAFT, "family scale_columns has_offset")
register_fields("gengamma_model", GeneralizedGammaAFT, "scale_columns has_offset")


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

    def summary(self) -> Summary:
        table = aft_table(self._coefficients, self._scale)
        if self.family == "gengamma":
            last = np.eye(len(self._record.optimum.estimate))[-1:]
            table = pd.concat([table, replace(self._scale, names=["q"], matrix=last, offset=np.zeros(1)).table()])
        facts = {"Family": self.family, **self._weibull_facts(), "Limits": limits_method(self._parts)}
        notes = [_TWO_SCALES] if self.family == "weibull" else []
        return self._summary(facts, table, [*too_few_failures(self._likelihood), *notes])

    def _weibull_facts(self) -> dict[str, str]:
        """The shape, the scale and the B10 life: of each of a few groups, or else of one typical unit."""
        covariates = self._record.sample.covariates
        if self.family != "weibull":
            return {}
        rows = pd.DataFrame(covariates.profiles or None, index=None if covariates.profiles else [0])
        rows = rows if covariates.discrete and len(rows) <= 4 else rows.iloc[[(len(rows) - 1) // 2]]
        labels, assumed = curve_labels(rows, covariates.columns)
        usual = parameters(self._parts, rows, 0.95).to_numpy()
        figures = {
            "Shape": usual[:, :3],
            "Scale": usual[:, 3:],
            "B10 life": np.hstack(self.band("quantile", 0.1, rows)),
        }
        facts = {"For a unit with": assumed} if assumed else {}
        for name, values in figures.items():
            is_shared = name == "Shape" and len(covariates.designs) == 1
            for label, numbers in zip([None] if is_shared else labels, values, strict=False):
                facts[f"{name} ({label})" if label else name] = "{} (95%: {} to {})".format(
                    *map(format_number, numbers)
                )
        return facts

    @property
    def _scale(self) -> Coefficients:
        return scale_coefficients(self._likelihood, self._coefficients)

    def _assemble(self) -> Parts:
        sampling = Sampling(variables=self._variables)
        return with_profile(aft_parts("Parametric AFT", Likelihood(*self._record), sampling=sampling))

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        tables = {"log_scale": self._scale.under(draws).rename_axis(columns="scale_term")}
        if self.family == "gengamma":
            tables["q"] = pd.DataFrame({"q": draws[:, -1]}).rename_axis(columns="shape_term")
        return tables


def parametric_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: Any = None,
    robust: bool = False,
    family: str = "weibull",
    scale: str | None = None,
    mesh: Mesh | None = None,
) -> ParametricFit:
    """Fit an accelerated failure time model with a textbook distribution. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` or `Interval` of arrays. It may hold
            `cluster()`, `offset()` and `strata()`, which gives each stratum its own scale.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: How many units each row stands for: a column name or an array.
        robust: Treat the weights as sampling weights, and give sandwich errors.
        family: "weibull", "lognormal", "loglogistic", "exponential", or "gengamma" for the generalized gamma.
        scale: A right-hand side, such as `"sex"`, for the log of the scale: in a Weibull, minus that of the shape.
        mesh: Devices to share the rows among.
    """
    require_choice("family", family, (*FAMILIES, "gengamma"))
    problem, scale_columns, has_offset = aft_problem("parametric_aft", formula, data, weights, robust, scale, mesh)
    if family == "exponential" and len(problem.sample.covariates.designs) > 1:
        raise DataError("The exponential has no scale for scale= or strata() to act on. Use family='weibull'.")
    kind: Any = GeneralizedGammaAFT if family == "gengamma" else partial(ParametricAFT, family)
    model = kind(scale_columns, has_offset)
    solution = problem.solve(maximize, model)
    if family == "gengamma" and abs(solution.params[-1]) > WILDEST_SHAPE:
        raise ConvergenceError(
            "The generalized gamma's shape q runs away, towards a lifetime with a sharp limit: the data do not fix "
            "three parameters. Use family='weibull' or 'lognormal', or mixture_aft."
        )
    record = ParametricRecord(problem.sample, problem.optimum(model, solution, 0))
    likelihood = Likelihood(*record)
    require_settled(likelihood, failure(solution.status))
    for note in too_few_failures(likelihood):
        warn(note)
    return ParametricFit(record)
