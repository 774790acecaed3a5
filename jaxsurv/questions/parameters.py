"""A regression's coefficients and ratios, and a textbook family's usual parameters, with their limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from jaxsurv import caps
from jaxsurv.core.aft.families import without_cure
from jaxsurv.core.aft.known_shape import KnownShape
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.curves.family import Target
from jaxsurv.curves.model import FittedModel
from jaxsurv.curves.queries import Query
from jaxsurv.errors import DataError
from jaxsurv.limits.coefficients import Coefficients
from jaxsurv.limits.held import Held
from jaxsurv.parts import Parts

# What a table calls the predictors. The Gompertz's is its shape times the unit of time that the location sets.
LABELS = {"log_scale": "log(scale)", "cure": "logit(cured)", "shape": "growth"}

# Each is a multiple of one of the predictors, and the function of that.
_SHAPE, _SCALE, _RATE = (-1, "log_scale", np.exp), (1, "location", np.exp), (-1, "location", np.exp)
_MU, _SIGMA = (1, "location", np.asarray), (1, "log_scale", np.exp)
_USUAL: dict[str | None, dict[str, tuple[int, str, Callable[[np.ndarray], np.ndarray]]]] = {
    "weibull": {"shape": _SHAPE, "scale": _SCALE},
    "exponential": {"rate": _RATE, "scale": _SCALE},
    "lognormal": {"mu": _MU, "sigma": _SIGMA},
    "loglogistic": {"shape": _SHAPE, "scale": _SCALE},
    "gengamma": {"mu": _MU, "sigma": _SIGMA, "q": (1, "q", np.asarray)},
    "gamma": {"shape": (-2, "log_scale", np.exp), "mean": _SCALE},
    "gompertz": {"shape": (1, "shape", np.asarray), "rate": _RATE},
}
_AT_ONCE = 256


class NoCoefficientsError(DataError, AttributeError):
    """An `AttributeError` too, so that `hasattr(fit, "coef")` tells a regression from other fits."""


def coefficients_of(parts: Parts) -> Coefficients:
    if parts.coefficients is None:
        raise NoCoefficientsError(
            f"This result ({parts.family.title}) has no coefficients. contrast compares two of its curves; a "
            "regression, such as cox or spline_hazard, has coefficients."
        )
    return parts.coefficients


def predictor_coefficients(model: FittedModel, location: Coefficients, predictor: str) -> Coefficients:
    """The coefficients of another predictor, such as "log_scale". There are none if the model lacks it."""
    covariates = model.covariates
    scaling = model.optimum.scaling
    layout = model.optimum.model.layout
    names = ["Intercept"] if predictor in layout.names else []
    matrix = np.eye(len(names))
    if predictor in covariates.predictors:
        design = covariates.designs[1 + covariates.predictors.index(predictor)]
        columns = covariates.place(design)
        shown = [0, *(scaling.kept[scaling.inner(columns)] - columns.start)]
        names, matrix = [design.names[at] for at in shown], scaling.to_user(columns)[shown]
    matrix = np.pad(matrix, ((0, 0), (layout.params.get(predictor, slice(0, 0)).start, 0)))
    held = replace(location.held, matrix=matrix) if isinstance(location.held, Held) else None
    return replace(location, names=names, matrix=matrix, offset=np.zeros(len(names)), terms={}, ratio=None, held=held)


def other_coefficients(model: FittedModel, location: Coefficients) -> list[Coefficients]:
    """Those of each predictor after the first, with the names that they have in a table of all."""
    others = []
    for predictor in model.optimum.model.layout.names[1:]:
        named = predictor_coefficients(model, location, predictor)
        label = LABELS.get(predictor, predictor)
        others.append(replace(named, names=[label, *(f"{label}: {name}" for name in named.names[1:])]))
    return others


def ratios(parts: Parts, kind: str, level: float) -> pd.DataFrame:
    """exp(coefficient) with its limits, if the model's are of this `kind`: "hazard_ratio" or "time_ratio"."""
    named = coefficients_of(parts)
    if named.ratio != kind:
        if parts.study.causes and parts.family.cause is None and not named.ratio:
            raise DataError(f"Each cause has its own {kind}s, if its model has them: ask fit.cause(name).")
        other = f"It has {named.ratio}s, and contrast" if named.ratio else "contrast"
        raise DataError(f"This model has no {kind}s. {other} with ratio=True gives the ratio of any two predictions.")
    return named.ratios(level)


def family_name(parts: Parts) -> str | None:
    """The textbook distribution that was fitted, if it is one."""
    model = parts.regression.optimum.model if parts.regression else None
    return getattr(model.kernel, "family", None) if isinstance(model, Regression) else None


def known_shape(parts: Parts) -> float | None:
    """The shape that a Weibull was given, if it was."""
    model = parts.regression.optimum.model if parts.regression else None
    kernel = without_cure(model.kernel) if isinstance(model, Regression) else None
    return kernel.shape if isinstance(kernel, KnownShape) else None


def parameters(parts: Parts, newdata: Any, level: float) -> pd.DataFrame:
    family = family_name(parts)
    if family not in _USUAL:
        raise DataError(
            f"This result ({parts.family.title}) is no textbook distribution, so it has no usual parameters. "
            "parametric_aft has them; band('quantile', ...) gives the life by which any share has failed."
        )
    level = caps.require_between("level", level, 0, 1)
    query = Query.read(parts.study.covariates, "survival", 0, newdata, None)
    columns: dict[str, np.ndarray] = {}
    assert parts.regression
    cure = {"cured": (1, "cure", expit)} if "cure" in parts.regression.optimum.model.layout.names else {}
    for name, (sign, which, transform) in (_USUAL[family] | cure).items():
        limits_of = partial(_linear_limits, parts, sign, which, level)
        if family == "gompertz" and name != "cured":
            limits_of = partial(_gompertz_limits, parts, name, level)
        if name == "shape" and (shape := known_shape(parts)):
            band = np.full((3, len(query.labels)), shape)
        else:
            with np.errstate(over="ignore"):
                band = transform(query.answer(limits_of, 3, 1, caps.BLOCK // _AT_ONCE).reshape(3, -1))
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), band, strict=True))
    return pd.DataFrame(columns, query.labels)


def _predictor(parts: Parts, x: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset that turn an estimate into one of each row's predictors."""
    assert parts.regression
    scaling, layout = parts.regression.optimum.scaling, parts.regression.optimum.model.layout
    x = x[:, parts.columns]
    matrix, offset = np.zeros((len(x), layout.size)), np.zeros(len(x))
    matrix[:, layout.params[name]] = np.column_stack([np.ones(len(x)), scaling.apply(x).x[:, layout.columns[name]]])
    if name == "location":
        matrix, offset = parts.regression.with_known_effects(matrix, x)
        offset += np.log(scaling.unit) + parts.regression.covariates.offset(x - scaling.centre)
    return matrix, offset


def _linear_limits(parts: Parts, sign: int, name: str, level: float, block: Query) -> np.ndarray:
    matrix, offset = _predictor(parts, block.x, name)
    distinct, position = np.unique(matrix, axis=0, return_inverse=True)
    return (parts.linear(sign * distinct, 0.0, level)[:, position.ravel()] + sign * offset)[..., None]


def _gompertz_limits(parts: Parts, name: str, level: float, block: Query) -> np.ndarray:
    """The usual shape, and the log of the rate, are not linear in the fitted ones."""
    (shape, _), (location, offset) = (_predictor(parts, block.x, each) for each in ("shape", "location"))

    def values(estimates: np.ndarray) -> np.ndarray:
        params = estimates[:, parts.entries]
        growth = (params[:, : shape.shape[1]] @ shape.T)[..., None]
        log_unit = (params[:, : location.shape[1]] @ location.T + offset)[..., None]
        return growth * np.exp(-log_unit) if name == "shape" else log_expit(-growth) - log_unit

    return parts.uncertainty.limits(Target(values, is_positive=False), level, False)
