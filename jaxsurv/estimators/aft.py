"""What the accelerated failure time (AFT) models share: log T = x·coef + scale * error."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.data.cautions import levels_of
from jaxsurv.data.preparing import prepare
from jaxsurv.data.response import TIE, Response
from jaxsurv.data.sample import Sample
from jaxsurv.engine.matrices import inverse
from jaxsurv.engine.problem import Optimum
from jaxsurv.errors import ConvergenceError, DataError, first_few
from jaxsurv.estimators.regression import LIKELIHOOD_TAKES
from jaxsurv.questions.coefficient_limits import other_coefficients
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.coefficients import Coefficients

TRUNCATED_TOO_EARLY = "Truncated data fix the scale only if the failures thin out before the truncation."


def prepare_aft(
    formula: str | Response, data: Any, weights: Any, robust: bool | None, scale: Any, cure: Any = None
) -> Sample:
    """Strata are categories of the scale."""
    more = {}
    for option, predictor, side in (("scale", "log_scale", scale), ("cure", "cure", cure)):
        if not isinstance(side, str | None):
            raise DataError(f"{option} must be a right-hand side, such as 'sex' or '1', not {side!r}.")
        if text := (side or "").strip().removeprefix("~"):
            more[predictor] = text
    return prepare(formula, data, weights, robust=robust, more=more, takes=LIKELIHOOD_TAKES, strata_as_scale=True)


def aft_table(likelihood: Likelihood, location: Coefficients) -> pd.DataFrame:
    others = [own.table() for own in other_coefficients(likelihood.fitted, location)]
    return pd.concat([location.table(), *others]) if others else location.table()


def require_maximum(sample: Sample, optimum: Optimum, reason: str) -> None:
    """Raise if the solver failed for `reason`, or stopped only because the likelihood went flat."""
    layout, is_finite = optimum.model.layout, np.isfinite(optimum.precision).all()
    covariance = inverse(optimum.precision) * min(1, sample.row_weights.mean()) if is_finite else None
    scale, flat = 1.0, np.zeros(1, bool)
    if "log_scale" in layout.names:
        own, columns = layout.params["log_scale"], layout.columns["log_scale"]
        rows = sample.x if columns.stop > columns.start else sample.x[:1]
        design = np.column_stack([np.ones(len(rows)), optimum.scaling.apply(rows).x[:, columns]])
        if (collapsed := design @ optimum.estimate[own] < np.log(TIE)).any():
            raise ConvergenceError(
                "The likelihood has no maximum: it grows for ever as the spread of the lifetimes"
                f"{_where(sample, collapsed)} shrinks to 0. The model can pass exactly through every failure there, "
                "and no unit is known to have outlived that age. More failures are needed, fewer terms or strata, "
                "or shrink=True; parametric_aft with family='exponential' has no spread to estimate."
            )
        scale = np.exp(optimum.estimate[own.start])
        flat = flat if covariance is None else ~(((design @ covariance[own, own]) * design).sum(axis=1) < 100**2)
    if covariance is not None and not (reason or flat.any()) and covariance[0, 0] < (100 * scale) ** 2:
        return
    raise ConvergenceError(
        f"The likelihood has no maximum ({reason or 'it is flat where the solver stopped'}). The likely cause is "
        f"that the data do not fix the location or the spread of the lifetimes{_where(sample, flat)}: too few distinct "
        "event times, intervals that all overlap, only left censoring, or entries too late to show the start of life. "
        + (TRUNCATED_TOO_EARLY if sample.truncation is not None else "turnbull shows what the data do say.")
    )


def _where(sample: Sample, rows: np.ndarray) -> str:
    """The strata, or the categories of the scale, that these distinct rows fill."""
    if rows.all() or not rows.any():
        return ""
    names = [name for name, members in levels_of(sample, sample.covariates.designs[1]).items() if rows[members].all()]
    return f" with {first_few(names)}" if names else " of some units"
