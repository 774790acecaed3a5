"""What the accelerated failure time (AFT) models share: log T = x·coef + scale * error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jaxsurv.data.response import TIE, Response
from jaxsurv.data.sample import Sample, prepare
from jaxsurv.errors import ConvergenceError, DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.results.likelihood import likelihood_parts
from jaxsurv.runtime.problem import Problem
from jaxsurv.runtime.scaling import Scaling
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.likelihood import Likelihood
from jaxsurv.uncertainty.runaways import runaway_error, runaways


def aft_problem(
    estimator: str, formula: str | Response, data: Any, weights: Any, robust: bool, scale: Any, mesh: Mesh | None
) -> tuple[Problem, int, bool]:
    """The rows made ready, the number of columns that act on the scale, and whether there is an offset.

    Strata are categories of the scale.
    """
    if not isinstance(scale, str | None):
        raise DataError(f"scale must be a right-hand side, such as 'sex', not {scale!r}.")
    second = (scale or "").strip().removeprefix("~") or None
    specials = ("strata", "cluster", "offset")
    sample = prepare(formula, data, weights, robust=robust, second=second, specials=specials, strata_as_second=True)
    problem, has_offset = Problem.of(sample, mesh, estimator), sample.covariates.has_offset
    problem = replace(problem, scaling=problem.scaling.with_offset()) if has_offset else problem
    return problem, sum(len(design.names) - 1 for design in sample.covariates.designs[1:]), has_offset


def aft_parts(title: str, likelihood: Likelihood, linear_from: float = np.inf, **more: Any) -> Parts:
    found = likelihood.optimum
    family = CurveFamily(title, likelihood.curves, has_hazard=True, starts_at_entry=False)
    coefficients = location_coefficients(likelihood.sample, found.scaling, found.estimate, likelihood.covariance)
    return likelihood_parts(likelihood, family, coefficients, linear_from, **more)


def location_coefficients(
    sample: Sample, scaling: Scaling, estimate: np.ndarray, covariance: Callable[[], np.ndarray]
) -> Coefficients:
    """The coefficients of the log lifetime. Inside, an offset is centred, so the intercept gives its mean back."""
    named = Coefficients.of_design(sample, scaling, estimate, covariance, "time_ratio")
    shift = sample.covariates.offset(scaling.centre) * np.eye(len(named.names))[0]
    return replace(named, offset=named.offset - shift)


def scale_coefficients(likelihood: Likelihood, location: Coefficients) -> Coefficients:
    """The coefficients of the log scale, which follow the location's in the estimate. The exponential has none."""
    designs, found, size = likelihood.sample.covariates.designs, likelihood.optimum, len(location.names)
    names = _scale_names(likelihood)
    own = slice(size, size + len(names))
    matrix = found.scaling.to_user(own, slice(size - 1, own.stop - 2)) if len(designs) > 1 else np.eye(len(names))
    matrix = np.pad(matrix, ((0, 0), (size, 0)))
    return replace(location, names=names, matrix=matrix, offset=np.zeros(len(names)), terms={}, ratio=None)


def aft_table(location: Coefficients, scale: Coefficients) -> pd.DataFrame:
    if not scale.names:
        return location.table()
    lower = scale.table().rename(lambda name: f"log(scale): {name}".removesuffix(": Intercept"))
    return pd.concat([location.table(), lower])


def _scale_names(likelihood: Likelihood) -> list[str]:
    designs = likelihood.sample.covariates.designs
    if len(designs) > 1:
        return designs[1].names
    return ["Intercept"] if len(likelihood.optimum.estimate) > len(designs[0].names) else []


def _least_log_scale(likelihood: Likelihood, columns: int) -> float:
    """The least log scale of any row, when `columns` covariates act on it."""
    found, size = likelihood.optimum, len(likelihood.sample.design.names)
    if not columns:
        return found.estimate[size]
    x = found.scaling.apply(likelihood.sample.x)[:, size - 1 : size - 1 + columns]
    return found.estimate[size] + (x @ found.estimate[size + 1 : size + 1 + columns]).min()


def require_settled(likelihood: Likelihood, reason: str) -> None:
    """Raise if the solver failed for `reason`, or stopped only because the likelihood went flat."""
    sample, found, names = likelihood.sample, likelihood.optimum, _scale_names(likelihood)
    size = len(sample.design.names)
    if names and _least_log_scale(likelihood, len(names) - 1) < np.log(TIE):
        raise ConvergenceError(
            "The likelihood has no maximum: it grows for ever as the spread of the lifetimes shrinks to 0. The model "
            "can pass exactly through every failure, and no unit is known to have outlived that age. More failures "
            "are needed, or fewer terms; parametric_aft with family='exponential' has no spread to estimate."
        )
    if np.isfinite(found.precision).all():
        covariance = likelihood.covariance("bayesian")
        variance = np.diag(covariance) * min(1, sample.row_weights.mean())
        scale = np.exp(found.estimate[size]) if names else 1.0
        if not names or variance[size] < 100**2:
            wild_among = partial(runaways, sample, found.scaling)
            wild = wild_among(covariance[1:, 1:], slice(size - 1), sample.design.names[1:], scale)
            wild += wild_among(
                covariance[size + 1 :, size + 1 :], slice(size - 1, size - 1 + len(names[1:])), names[1:]
            )
            if wild and scale > 1e-6:
                raise runaway_error(wild)
            if not reason and not wild and variance[0] < (100 * scale) ** 2:
                return
    raise ConvergenceError(
        f"The likelihood has no maximum ({reason or 'it is flat where the solver stopped'}). The likely cause is "
        "that the data do not fix the location or the spread of the lifetimes: too few distinct event times, "
        "intervals that all overlap, only left censoring, or entries too late to show the start of life. "
        "turnbull shows what the data do say."
    )
