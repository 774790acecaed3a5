"""A textbook family's usual parameters, for given covariates."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from jaxsurv import caps
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query

# Each is a multiple of one of the predictors, and the function of that.
_SHAPE, _SCALE, _RATE = (-1, "log_scale", np.exp), (1, "location", np.exp), (-1, "location", np.exp)
_MU, _SIGMA = (1, "location", np.asarray), (1, "log_scale", np.exp)
_USUAL: dict[str | None, dict[str, tuple[int, str, Any]]] = {
    "weibull": {"shape": _SHAPE, "scale": _SCALE},
    "exponential": {"rate": _RATE, "scale": _SCALE},
    "lognormal": {"mu": _MU, "sigma": _SIGMA},
    "loglogistic": {"shape": _SHAPE, "scale": _SCALE},
    "gengamma": {"mu": _MU, "sigma": _SIGMA, "q": (1, "q", np.asarray)},
    "gamma": {"shape": (-2, "log_scale", np.exp), "mean": _SCALE},
    "gompertz": {"shape": (1, "shape", np.asarray), "rate": _RATE},
}
_AT_ONCE = 256


def family_name(parts: Parts) -> str | None:
    """The textbook distribution that was fitted, if it is one."""
    kernel = getattr(parts.regression.optimum.model, "kernel", None) if parts.regression else None
    return getattr(kernel, "family", None)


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
        with np.errstate(over="ignore"):
            band = transform(query.answer(limits_of, 3, 1, caps.BLOCK // _AT_ONCE).reshape(3, -1))
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), band, strict=True))
    return pd.DataFrame(columns, query.labels)


def _predictor(parts: Parts, x: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset that turn an estimate into one of each row's predictors."""
    assert parts.regression
    scaling, layout, x = parts.regression.optimum.scaling, parts.regression.optimum.model.layout, x[:, parts.columns]
    matrix, offset = np.zeros((len(x), layout.size)), np.zeros(len(x))
    matrix[:, layout.params[name]] = np.column_stack([np.ones(len(x)), scaling.apply(x).x[:, layout.columns[name]]])
    if name == "location":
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
        own = estimates[:, parts.entries][:, : shape.shape[1]]
        growth, log_unit = (own @ shape.T)[..., None], (own @ location.T + offset)[..., None]
        return growth * np.exp(-log_unit) if name == "shape" else log_expit(-growth) - log_unit

    return parts.uncertainty.limits(Target(values, is_positive=False), level, False)
