"""Covariates padded with columns of zeros, so that a model with one more term needs no new program."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv import core
from jaxsurv.core import Derivatives, Lifetime, Model, Rows, Solution
from jaxsurv.core.aft.generalized_gamma import GeneralizedGammaAFT
from jaxsurv.core.splines.slope_walk import AgeingHazard

_STEP = 4
_MOST_ROWS = 512  # with more, the extra columns would cost a loop of fits more than they save
# Where the first covariate's coefficient stands among the parameters. Other models are not padded.
_FIRST_EFFECT: dict[type, int] = {
    core.ParametricAFT: 1,
    GeneralizedGammaAFT: 1,
    core.MixtureAFT: 1,
    core.SplineHazard: 0,
    AgeingHazard: 0,
}


def spare_columns(x: Any) -> int:
    """How many columns to add. A model without covariates is padded too."""
    rows, columns = x.shape
    return 0 if rows > _MOST_ROWS else max(_STEP - columns, -columns % _STEP)


def widen(values: np.ndarray, count: int, at: int = 0) -> Any:
    """Insert zeros along the last axis."""
    return np.concatenate([values[..., :at], np.zeros((*values.shape[:-1], count)), values[..., at:]], axis=-1)


def widened(model: Model, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Padded parameters and covariates, of which the model makes the same lifetimes."""
    if type(model) not in _FIRST_EFFECT:
        return params, x
    count = spare_columns(x)
    return widen(params, count, _FIRST_EFFECT[type(model)]), widen(x, count)


def solve_widened(solver: Any, model: Model, rows: Rows, *args: Any) -> Solution:
    """`solver(model, rows, *args)` by way of padded covariates. The other arguments must hold no parameters."""
    if type(model) not in _FIRST_EFFECT or rows.mesh is not None or len(rows.x) > _MOST_ROWS:
        return solver(model, rows, *args)
    at, count = _FIRST_EFFECT[type(model)], spare_columns(rows.x)
    spare = np.arange(at, at + count)
    wide = replace(rows, x=widen(np.asarray(rows.x), count))
    found = solver(_Pinned(model, np.int64(at), np.int64(at + count)), wide, *args)

    def vector(values: np.ndarray) -> Any:
        return np.delete(values, spare, -1)

    def matrix(values: np.ndarray) -> Any:
        return np.delete(vector(values), spare, -2)

    value, gradient, hessian = found.penalized
    is_free = found.free[..., spare]
    return found._replace(
        params=vector(found.params),
        penalized=Derivatives(value, vector(gradient), matrix(hessian)),
        free=vector(found.free),
        information=matrix(found.information),
        edf=found.edf - is_free.sum(-1),
        log_determinant=found.log_determinant - np.log(np.where(is_free, hessian[..., spare, spare], 1)).sum(-1),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pinned(Model):
    """A model whose parameters from `first` up to `stop` have no effect, and are given a curvature to stay at 0."""

    inner: Model
    first: Any
    stop: Any

    def derivatives(self, params: Array, data: Any) -> Derivatives:
        found, position = self.inner.derivatives(params, data), jnp.arange(len(params))
        # The solver's tolerances go by the greatest curvature, so that must not change.
        curvature = jnp.maximum(jnp.abs(jnp.diagonal(found.hessian)).max(), 1e-300)
        pins = jnp.where((self.first <= position) & (position < self.stop), curvature, 0)
        return found._replace(hessian=found.hessian - jnp.diag(pins))

    def lifetime(self, params: Array, x: Array) -> Lifetime:
        return self.inner.lifetime(params, x)

    def start(self, rows: Rows) -> Array:
        return self.inner.start(rows)

    def prepare(self, rows: Rows) -> Any:
        return self.inner.prepare(rows)

    def roughness(self, params: Array) -> Any:
        return self.inner.roughness(params)

    def lower_bounds(self, params: Array) -> Array | None:
        return self.inner.lower_bounds(params)
