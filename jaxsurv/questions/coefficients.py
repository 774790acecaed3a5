"""A regression's coefficients and ratios, with the limits of a fit or of its draws."""

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import Target
from jaxsurv.uncertainty.coefficients import Coefficients
from jaxsurv.uncertainty.kinds import Percentiles


class NoCoefficientsError(DataError, AttributeError):
    """An `AttributeError` too, so that `hasattr(fit, "coef")` tells a regression from other fits."""


def coefficients_of(parts: Parts) -> Coefficients:
    if parts.coefficients is None:
        raise NoCoefficientsError(
            f"This result ({parts.family.title}) has no coefficients. contrast compares two of its curves; a "
            "regression, such as cox or spline_hazard, has coefficients."
        )
    return parts.coefficients


def coefficient_limits(parts: Parts, level: float) -> pd.DataFrame:
    """Each `coef` with its `lower` and `upper` limits."""
    named, level = coefficients_of(parts), limits.require_between("level", level, 0, 1)
    if not isinstance(parts.uncertainty, Percentiles):
        return named.limits(level)
    target = Target(lambda draws: named.under(draws).to_numpy()[:, None], is_positive=False)
    return pd.DataFrame(parts.uncertainty.limits(target, level, False)[:, 0].T, named.names, ["coef", "lower", "upper"])


def ratios(parts: Parts, kind: str, level: float) -> pd.DataFrame:
    """exp(coefficient) with its limits, if the model's are of this `kind`: "hazard_ratio" or "time_ratio"."""
    named = coefficients_of(parts)
    if named.ratio != kind:
        if parts.sample.causes and parts.family.cause is None and not named.ratio:
            raise DataError(f"Each cause has its own {kind}s, if its model has them: ask fit.cause(name).")
        other = f"It has {named.ratio}s, and contrast" if named.ratio else "contrast"
        raise DataError(f"This model has no {kind}s. {other} with ratio=True gives the ratio of any two predictions.")
    if not isinstance(parts.uncertainty, Percentiles):
        return named.ratios(level)
    slopes = coefficient_limits(parts, level).iloc[int(kind == "time_ratio") :]  # an intercept is no ratio
    with np.errstate(over="ignore"):
        return np.exp(slopes).rename(columns={"coef": kind})
