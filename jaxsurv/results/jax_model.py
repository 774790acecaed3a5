"""A likelihood fit as pure JAX functions, in the user's units."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from jaxsurv.core import Model, Rows, Status, autodiff, maximize
from jaxsurv.core.backend import Array
from jaxsurv.core.causes.hazards import CompetingHazards
from jaxsurv.core.likelihood import cumulative_hazard
from jaxsurv.core.newton import Derivatives
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.predictors import adapted_nodes
from jaxsurv.errors import DataError
from jaxsurv.fit.frailty import Integrated
from jaxsurv.fit.scaling import inner_rows, log_jacobians
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import require_jax_threads
from jaxsurv.runtime.user_models import UserModel


class JaxModel:
    """What `to_jax` returns. Every method but `encode` works under `jit`, `vmap` and `grad`. Use double precision.

    Attributes:
        params: The estimate as a vector. A regression's starts with its coefficients, one for each column that it kept,
            and a frailty's standard deviation and its groups' effects end it.
    """

    def __init__(self, parts: Parts) -> None:
        if parts.likelihood is None:
            raise DataError(
                f"The {parts.family.title} estimate has no full likelihood to hand to JAX. spline_hazard, "
                "parametric_aft, mixture_aft and custom_model have one, and jaxsurv.core has the other estimators."
            )
        parts.require_all_rows("hand its likelihood to JAX")
        require_jax_threads()
        optimum = parts.likelihood.optimum
        self._parts, self._optimum = parts, optimum
        model, estimate = optimum.model, optimum.estimate
        self._model, self._estimate = model, estimate
        if isinstance(model, CompetingHazards) and any(isinstance(c, Regression) and c.effects for c in model.models):
            raise DataError("With a frailty, hand each cause to JAX on its own: fit it with the others as censoring.")
        if isinstance(model, Regression) and model.effects:
            effects = on_host()(model.effects.of)(estimate, np.arange(len(model.effects.score)))
            self._model = _WithEffects(model.kernel, model.layout, model.precision, model.effects)
            self._estimate = np.r_[estimate[: model.layout.size + 1], effects]
        self._matrix, self._offset = _to_user(parts, len(self._estimate))
        self.params = jnp.asarray(self._matrix @ self._estimate + self._offset)

    def encode(self, newdata: Any = None) -> jax.Array:
        """A row of numbers for each row of `newdata`."""
        covariates = self._parts.study.covariates
        return jnp.asarray(covariates.encode(covariates.frame(newdata)))

    def cumulative_hazard(self, params: jax.Array, time: ArrayLike, x: jax.Array) -> jax.Array:
        """That of the unit with the encoded row `x`, at one time or several."""
        scaling = self._optimum.scaling
        time = jnp.asarray(time, params.dtype)
        x = jnp.broadcast_to(jnp.asarray(x, params.dtype), (time.size, len(x)))
        inputs = scaling.with_marks((x - scaling.centre[None]) @ scaling.matrix, x)
        lifetime = self._model.lifetime_of(self._inner(params), inputs)
        return jnp.asarray(cumulative_hazard(lifetime, time.ravel() / scaling.unit)).reshape(time.shape)

    def log_likelihood(self, params: jax.Array) -> jax.Array:
        """That of each row that was fitted, times its weight. Under a frailty it is given the group's effect."""
        values = self._model.row_log_likelihood(self._inner(params), self._rows())
        sample = self._parts.sample
        return (values - log_jacobians(sample, self._optimum.scaling))[sample.positions] * sample.row_weights

    def refit(self, weights: ArrayLike) -> jax.Array:
        """The `params` under these weights of the fitted rows, at the fit's penalties. NaN if there is no maximum."""
        sample, model = self._parts.sample, self._model
        weights = jnp.asarray(weights, float)
        if weights.shape != sample.positions.shape:
            raise DataError(f"refit takes a weight for each of the {len(sample.positions):,} rows that were fitted.")
        for cause in model.models if isinstance(model, CompetingHazards) else [model]:
            if isinstance(cause, UserModel):
                cause.require_roughness()
        rows, start = self._rows(), jnp.asarray(self._estimate)
        rows = rows.with_weights(jnp.zeros_like(rows.weights).at[sample.positions].add(weights))
        if isinstance(model, _WithEffects):
            size = model.layout.size
            marginal = _Marginal(replace(model, is_known=True), start[size + 1 :])
            solution = maximize(marginal, rows, self._optimum.penalty, start[:size])
            estimate = jnp.hstack([solution.params, start[size], marginal.means(solution.params, rows)])
        else:
            solution = maximize(model, rows, self._optimum.penalty, start)
            estimate = solution.params
        return jnp.where(solution.status == int(Status.CONVERGED), self._matrix @ estimate + self._offset, jnp.nan)

    def _rows(self) -> Rows:
        return jax.tree.map(jnp.asarray, inner_rows(self._parts.sample, self._optimum.scaling))

    def _inner(self, params: jax.Array) -> jax.Array:
        size = len(self._matrix.leading)
        leading = jnp.asarray(np.linalg.inv(self._matrix.leading), params.dtype) @ (params - self._offset)[:size]
        return jnp.concatenate([leading, params[size:]])


@dataclass(frozen=True)
class _Leading:
    """A matrix that is the identity after its `leading` block."""

    leading: np.ndarray

    def __matmul__(self, vector: Array) -> jax.Array:
        size = len(self.leading)
        return jnp.concatenate([jnp.asarray(self.leading) @ vector[:size], jnp.asarray(vector[size:])])


def _to_user(parts: Parts, size: int) -> tuple[_Leading, np.ndarray]:
    """The map from the inner parameters to the user's. It changes only a regression's coefficients."""
    if parts.regression is None or parts.study.causes:
        return _Leading(np.eye(0)), np.zeros(size)
    scaling, layout = parts.regression.optimum.scaling, parts.regression.optimum.model.layout
    blocks = []
    for columns in (layout.columns[name] for name in layout.names):
        slopes = scaling.matrix[scaling.kept[columns], columns]
        whole = block_diag(1.0, slopes)
        whole[0, 1:] = -scaling.centre[scaling.kept[columns]] @ slopes
        blocks.append(whole if layout.intercepts else slopes)
    shift = np.log(scaling.unit) - parts.study.covariates.offset(scaling.centre)
    offset = np.eye(1, size)[0] * shift if layout.intercepts else np.zeros(size)
    return _Leading(block_diag(*blocks)), offset


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WithEffects(Regression):
    """Each group's effect is a parameter. `is_known` promises that no row is of a new group."""

    is_known: bool = field(default=False, metadata={"static": True})

    def frailty(self, params: Array, group: Array) -> tuple[Array, Array | None]:
        size = self.layout.size
        shift = jnp.where(group >= 0, params[size + 1 :][group], 0)
        return shift, None if self.is_known else jnp.where(group >= 0, 0, params[size])

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        return Model.row_log_likelihood(replace(self, is_known=True), params, rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Marginal(Integrated):
    """The effects are integrated out on nodes around their fitted `centres`."""

    centres: Array

    def _terms(self, params: Array, rows: Rows) -> tuple[Array, Array]:
        """The effects at the nodes, and there each group's log-likelihood and log-weight."""
        effects, group = self.inner.effects, rows.group
        sd = jnp.maximum(effects.sd, 1e-6)
        nodes, logs = adapted_nodes(self.centres / sd, jnp.sqrt(effects.shrinkage(sd)) / sd)
        each = jax.vmap(lambda node: self.inner.row_log_likelihood(jnp.hstack([params, sd, node]), rows))(sd * nodes)
        return sd * nodes, jnp.asarray(logs).at[:, group].add(each * rows.weights[None])

    def derivatives(self, params: Array, data: Any) -> Derivatives:
        return autodiff(lambda at: jax.nn.logsumexp(self._terms(at, data)[1], axis=0).sum())(params)

    def means(self, params: Array, rows: Rows) -> Array:
        nodes, logs = self._terms(params, rows)
        return (nodes * jax.nn.softmax(logs, axis=0)).sum(axis=0)
