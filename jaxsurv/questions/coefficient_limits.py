"""A regression's coefficients and ratios, with the limits of a fit or of its draws."""

import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.uncertainty.coefficients import Coefficients


class NoCoefficientsError(DataError, AttributeError):
    """An `AttributeError` too, so that `hasattr(fit, "coef")` tells a regression from other fits."""


def coefficients_of(parts: Parts) -> Coefficients:
    if parts.coefficients is None:
        raise NoCoefficientsError(
            f"This result ({parts.family.title}) has no coefficients. contrast compares two of its curves; a "
            "regression, such as cox or spline_hazard, has coefficients."
        )
    return parts.coefficients


def ratios(parts: Parts, kind: str, level: float) -> pd.DataFrame:
    """exp(coefficient) with its limits, if the model's are of this `kind`: "hazard_ratio" or "time_ratio"."""
    named = coefficients_of(parts)
    if named.ratio != kind:
        if parts.sample.causes and parts.family.cause is None and not named.ratio:
            raise DataError(f"Each cause has its own {kind}s, if its model has them: ask fit.cause(name).")
        other = f"It has {named.ratio}s, and contrast" if named.ratio else "contrast"
        raise DataError(f"This model has no {kind}s. {other} with ratio=True gives the ratio of any two predictions.")
    return named.ratios(level)
