"""The AFT model with a textbook distribution."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from jaxsurv import caps
from jaxsurv.core import FAMILIES, ParametricAFT
from jaxsurv.core.aft.families import CureAFT
from jaxsurv.core.aft.known_shape import KnownShape
from jaxsurv.core.aft.shaped import SHAPED, ShapedAFT
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.errors import ConvergenceError, DataError, require_choice, unheard
from jaxsurv.estimators.background import fitting_an_excess
from jaxsurv.estimators.crowded import fit_or_shrink
from jaxsurv.estimators.no_failures import NoFailuresFit, fit_without_failures
from jaxsurv.estimators.plateau import require_survivors, short_follow_up
from jaxsurv.estimators.processes import on_all_rows
from jaxsurv.estimators.regression import (
    aft_table,
    limits_method,
    prepare_aft,
    regression_family,
    regression_parts,
    require_maximum,
    too_few_failures,
    with_cautions,
    with_profile,
)
from jaxsurv.estimators.sharp import with_sharp_features
from jaxsurv.fit.penalties import widened
from jaxsurv.fit.problem import Optimum, Problem
from jaxsurv.fit.regression import fit_regression
from jaxsurv.formula.life_tables import LifeTable
from jaxsurv.formula.response import Response
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.limits.poisson import KnownShapeLimits
from jaxsurv.parts import Parts, Sampling, parts_of
from jaxsurv.questions.parameters import LABELS, known_shape, parameters, predictor_coefficients
from jaxsurv.results.fit import LikelihoodFit, checked
from jaxsurv.results.summary import Summary, curve_labels, format_number
from jaxsurv.saving.schema import register_fields, saved_as

_WILDEST_SHAPE = 8
_TWO_SCALES = "The table's log(scale) is not the Scale above: as in R, it is minus the log of the {}'s shape."
_TABLE_NOTES = {
    "weibull": _TWO_SCALES.format("Weibull"),
    "loglogistic": _TWO_SCALES.format("log-logistic"),
    "gamma": "The table's log(scale) is minus half the log of the gamma's shape.",
    "gompertz": "The hazard is Rate × exp(Shape × t). The table's growth is Shape × exp(Intercept + terms).",
}
_FACTS = {"q": "Shape q", "cured": "Cured share"}

register_fields("parametric_model", ParametricAFT, "family")
register_fields("known_shape_model", KnownShape, "shape")
register_fields("cure_model", CureAFT, "base")
register_fields("shaped_model", ShapedAFT, "family")


class ParametricRecord(NamedTuple):
    sample: Sample
    optimum: Optimum


@saved_as("parametric_aft", ParametricRecord)
class ParametricFit(LikelihoodFit[ParametricRecord]):
    """What `parametric_aft` returns."""

    @property
    def family(self) -> str:
        """The name of the lifetime distribution."""
        return self._record.optimum.model.kernel.family

    @property
    def scale_coef(self) -> pd.Series:
        """The coefficients of the log scale. Without covariates on it, the intercept is log(scale)."""
        return self._scale.values

    @property
    def scale_se(self) -> pd.Series:
        """Their standard errors."""
        return self._scale.errors

    def summary(self) -> Summary:
        usual = self._usual_facts()
        facts = {"Family": self.family, **usual, "Limits": limits_method(self._parts)}
        if shape := known_shape(self._parts):
            facts["Shape"] = f"{shape:g} (known)"
        if isinstance(self._parts.uncertainty, KnownShapeLimits):
            facts["Limits"] = "exact; se and z are Wald's"
        notes = [note for note in too_few_failures(self._likelihood) if note not in self._record.optimum.notes]
        if usual and not shape and self.family in _TABLE_NOTES:
            notes.append(_TABLE_NOTES[self.family])
        return self._summary(facts, aft_table(self._likelihood, self._coefficients), notes)

    def _usual_facts(self) -> dict[str, str]:
        """The `parameters`, and a Weibull's B10 life: of each of a few groups, or else of one typical unit."""
        own = self._own_part
        covariates = parts_of(own).study.covariates
        if self.family != "gompertz" and (covariates.groups or self._record.sample.has_repeats):
            return {}
        rows = pd.DataFrame(covariates.profiles) if covariates.profiles else pd.DataFrame(index=[0])
        if not self._record.sample.covariates.discrete or len(rows) > 4:
            rows = rows.iloc[[(len(rows) - 1) // 2]]
        labels, assumed = curve_labels(rows, covariates.columns)
        with unheard():  # a typical unit may be like no real one
            usual = parameters(parts_of(own), rows, 0.95)
            figures = {
                _FACTS.get(name, name.capitalize()): usual[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
                for name in usual.columns[::3]
            }
            if self.family == "weibull":
                figures["B10 life"] = np.hstack(own.band("quantile", 0.1, rows))
        if len(rows) == 1:
            assumed = assumed or labels[0] or ""
        facts = {"For a unit with": assumed} if assumed else {}
        for name, values in figures.items():
            is_shared = np.allclose(values, values[0], rtol=1e-9, atol=0)
            for label, numbers in zip([None] if is_shared else labels, values, strict=False):
                key = f"{name} ({label})" if label else name
                facts[key] = "{} (95%: {} to {})".format(*map(format_number, numbers))
        return facts

    @property
    def _scale(self) -> Coefficients:
        return predictor_coefficients(self._likelihood.fitted, self._coefficients, "log_scale")

    def _assemble(self) -> Parts:
        sample, optimum = self._record
        likelihood = Likelihood(sample, optimum)
        family = regression_family("Parametric AFT", likelihood, starts_at_entry=False)
        again = partial(_fit, kernel=optimum.model.kernel, shrink=optimum.is_shrunk)
        sampling = Sampling(variables=self._variables)
        parts = regression_parts(likelihood, family, "time_ratio", is_rigid=True, sampling=sampling, fit_again=again)
        return _with_exact_limits(with_profile(parts), likelihood)

    def _variables(self, draws: np.ndarray) -> dict[str, pd.DataFrame]:
        dimensions = {"log_scale": "scale_term", "cure": "cure_term"}
        tables = {}
        for name in dict.fromkeys(["log_scale", *self._record.optimum.model.layout.names[1:]]):
            table = predictor_coefficients(self._likelihood.fitted, self._coefficients, name).under(draws)
            if name in dimensions:
                tables[name] = table.rename_axis(columns=dimensions[name])
            else:
                label = LABELS.get(name, name)
                tables[label] = table.set_axis([label], axis=1).rename_axis(columns="shape_term")
        return tables


def _with_exact_limits(parts: Parts, likelihood: Likelihood) -> Parts:
    """Under a known shape and without terms, the count of failures at known ages is all that the data say."""
    sample, optimum = likelihood.sample, likelihood.optimum
    kernel, failed = optimum.model.kernel, sample.failed
    if not (isinstance(kernel, KnownShape) and len(optimum.estimate) == 1 and likelihood.is_plain):
        return parts
    if sample.truncation is not None or sample.covariates.background or (sample.lower < sample.upper)[failed].any():
        return parts
    assert parts.coefficients
    exact = KnownShapeLimits(optimum.estimate, kernel.shape, sample.weights @ failed, parts.uncertainty)
    return replace(parts, uncertainty=exact, coefficients=replace(parts.coefficients, own_limits=exact.linear_limits))


@on_all_rows
def parametric_aft(
    formula: str | Response,
    data: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    robust: bool | None = None,
    family: str = "weibull",
    shape: float | None = None,
    scale: str | None = None,
    cure: str | None = None,
    shrink: bool = False,
    background: LifeTable | None = None,
    mesh: Mesh | None = None,
) -> ParametricFit | NoFailuresFit:
    """Fit an accelerated failure time model with a textbook distribution. Any censoring, and entry.

    Args:
        formula: Such as `"Surv(time, event) ~ age + sex"`; or a `Surv` or `Interval` of arrays. It may hold
            `s()`, `ridge()`, `frailty()`, `cluster()`, `offset()` and `strata()`, for a scale in each stratum.
        data: A pandas or polars frame or a dict of arrays; without a formula, the covariate matrix.
        weights: Counts of units, or sampling weights: a column name or an array.
        robust: Whether the weights are sampling weights. By default they are if any is fractional.
        family: "weibull", "lognormal", "loglogistic", "exponential", "gamma", "gompertz", or "gengamma" for the
            generalized gamma.
        shape: The Weibull's shape, if it is known. The data may then have no failures, and give one limit.
        scale: A right-hand side, such as `"sex"`, for the log of the scale: in a Weibull, minus that of the shape.
        cure: A right-hand side, such as `"1"`, for the log odds that a unit never fails. The formula's terms then
            act on the lives of the others.
        shrink: Draw the plain coefficients towards 0, by as much as the data suggest.
        background: A `life_table`, whose hazard is added to the model's. The fit then answers for deaths of any
            cause, and `fit.excess` for the model's own part, to which the terms belong.
        mesh: Devices to share the rows among.
    """
    require_choice("family", family, (*FAMILIES, *SHAPED))
    kernel = ShapedAFT(family) if family in SHAPED else ParametricAFT(family)
    sample = prepare_aft(formula, data, weights, robust, scale, cure, background)
    if shape is not None:
        shape = caps.require_between("shape", shape, *caps.SHAPES, closed=True)
        if family != "weibull":
            raise DataError(f"Only the Weibull takes a known shape, and not the {family}.")
        if "log_scale" in sample.covariates.predictors:
            raise DataError("A known shape is the same for all units, so scale= and strata() have nothing to act on.")
        if not sample.failed.any() and background is None:
            return fit_without_failures(sample, shape)
        kernel = KnownShape(shape=shape)
    elif family in ("weibull", "exponential") and not sample.failed.any():
        raise DataError(
            "There are no events, so parametric_aft has nothing to fit. Check the event column. If no unit has failed, "
            "a Weibull of known shape=, such as 1 for the exponential, still gives a limit."
        )
    if "log_scale" in sample.covariates.predictors and "log_scale" not in kernel.predictors:
        raise DataError(f"The {family} has no scale for scale= or strata() to act on. Use family='weibull'.")
    with fitting_an_excess(sample):
        whole: Kernel = kernel
        if "cure" in sample.covariates.predictors:
            require_survivors(sample)
            whole = CureAFT(kernel)
        return with_sharp_features(sample, lambda rows: _fit(rows, whole, shrink, mesh))


def _maximize(problem: Problem, kernel: Kernel) -> Optimum:
    optimum, path = fit_regression(problem, problem.regression(kernel))
    if "q" in kernel.predictors and abs(optimum.estimate[optimum.model.layout.params["q"].start]) > _WILDEST_SHAPE:
        raise ConvergenceError(
            "The generalized gamma's shape q runs away, towards a lifetime with a sharp limit: the data do not fix "
            "three parameters. Use family='weibull' or 'lognormal', or mixture_aft."
        )
    require_maximum(problem.sample, optimum, path.failure)
    return widened(problem, optimum) if optimum.has_chosen_terms else optimum


def _fit(sample: Sample, kernel: Kernel, shrink: bool, mesh: Mesh | None = None) -> ParametricFit:
    problem = Problem.of(sample, mesh, "parametric_aft", shrink=shrink)
    problem, optimum, cautions = fit_or_shrink(problem, partial(_maximize, kernel=kernel))
    cautions += [*too_few_failures(Likelihood(sample, optimum)), *short_follow_up(sample, optimum)]
    optimum = with_cautions(problem, optimum, *cautions)
    return checked(ParametricFit(ParametricRecord(sample, optimum)))
