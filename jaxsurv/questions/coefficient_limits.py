"""A regression's coefficients and ratios, with the limits of a fit or of its draws."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.fitted import FittedModel
from jaxsurv.uncertainty.coefficients import Coefficients

# What a table calls the predictors. The Gompertz's is its shape times the unit of time that the location sets.
LABELS = {"log_scale": "log(scale)", "cure": "logit(cured)", "shape": "growth"}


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
    names, matrix = ["Intercept"] * (predictor in layout.names), np.eye(int(predictor in layout.names))
    if predictor in covariates.predictors:
        design = covariates.designs[1 + covariates.predictors.index(predictor)]
        columns = covariates.place(design)
        shown = [0, *(scaling.kept[scaling.inner(columns)] - columns.start)]
        names, matrix = [design.names[at] for at in shown], scaling.to_user(columns)[shown]
    matrix = np.pad(matrix, ((0, 0), (layout.params.get(predictor, slice(0, 0)).start, 0)))
    return replace(location, names=names, matrix=matrix, offset=np.zeros(len(names)), terms={}, ratio=None)


def other_coefficients(model: FittedModel, location: Coefficients) -> list[Coefficients]:
    """Those of each predictor after the first, with the names that they have in a table of all."""
    others = []
    for predictor in model.optimum.model.layout.names[1:]:
        own, label = predictor_coefficients(model, location, predictor), LABELS.get(predictor, predictor)
        others.append(replace(own, names=[label, *(f"{label}: {name}" for name in own.names[1:])]))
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
