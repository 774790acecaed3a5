"""A textbook family's usual parameters, for given covariates."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv import limits
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts
from jaxsurv.prediction.family import Target
from jaxsurv.prediction.queries import Query
from jaxsurv.uncertainty.kinds import Percentiles

# Each is a sign, times the location, the log scale or the shape; and whether it is then exponentiated.
_USUAL = {
    "weibull": {"shape": (-1, "log_scale", True), "scale": (1, "location", True)},
    "exponential": {"rate": (-1, "location", True), "scale": (1, "location", True)},
    "lognormal": {"mu": (1, "location", False), "sigma": (1, "log_scale", True)},
    "loglogistic": {"shape": (-1, "log_scale", True), "scale": (1, "location", True)},
    "gengamma": {"mu": (1, "location", False), "sigma": (1, "log_scale", True), "q": (1, "shape", False)},
}
_AT_ONCE = 256


def family_name(parts: Parts) -> str | None:
    """The textbook distribution that was fitted, if it is one."""
    return getattr(parts.likelihood.optimum.model, "family", None) if parts.likelihood else None


def parameters(parts: Parts, newdata: Any, level: float) -> pd.DataFrame:
    family = family_name(parts)
    if family not in _USUAL:
        raise DataError(
            f"This result ({parts.family.title}) is no textbook distribution, so it has no usual parameters. "
            "parametric_aft has them; band('quantile', ...) gives the life by which any share has failed."
        )
    level = limits.require_between("level", level, 0, 1)
    query = Query.read(parts.sample.covariates, "survival", 0, newdata, None)
    columns: dict[str, np.ndarray] = {}
    for name, (sign, which, is_logged) in _USUAL[family].items():

        def of_block(block: Query, sign: int = sign, which: str = which) -> np.ndarray:
            matrix, offset = _predictor(parts, block.x, which)
            return _linear_limits(parts, sign * matrix, sign * offset, level)[..., None]

        found = query.answer(of_block, 3, 1, limits.BLOCK // _AT_ONCE).reshape(3, -1)
        with np.errstate(over="ignore"):
            found = np.exp(found) if is_logged else found
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), found, strict=True))
    return pd.DataFrame(columns, query.labels)


def _predictor(parts: Parts, x: np.ndarray, which: str) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the offset that turn an estimate into each row's location, log scale or shape."""
    assert parts.likelihood
    found, size = parts.likelihood.optimum, len(parts.sample.design.names)
    inner, more = found.scaling.apply(x), found.model.scale_columns
    matrix, offset = np.zeros((len(x), len(found.estimate))), np.zeros(len(x))
    if which == "location":
        matrix[:, :size] = np.column_stack([np.ones(len(x)), inner[:, : size - 1]])
        offset += np.log(found.scaling.unit) + (inner[:, -1] if found.model.has_offset else 0)
    elif which == "log_scale":
        matrix[:, size : size + 1 + more] = np.column_stack([np.ones(len(x)), inner[:, size - 1 : size - 1 + more]])
    else:
        matrix[:, -1] = 1
    return matrix, offset


def _linear_limits(parts: Parts, matrix: np.ndarray, offset: np.ndarray, level: float) -> np.ndarray:
    if isinstance(parts.uncertainty, Percentiles):
        target = Target(lambda draws: (draws @ matrix.T + offset)[..., None], is_positive=False)
        return parts.uncertainty.limits(target, level, False)[..., 0]
    assert parts.coefficients
    distinct, position = np.unique(matrix, axis=0, return_inverse=True)
    names, zeros = list(map(str, range(len(distinct)))), np.zeros(len(distinct))
    table = replace(parts.coefficients, names=names, matrix=distinct, offset=zeros).limits(level)
    return table.to_numpy().T[:, position.ravel()] + offset
