"""A likelihood fit as pure JAX functions, in the user's units."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from jaxsurv.core import Model, Rows, Status, autodiff, maximize
from jaxsurv.core.backend import Array, add_arrays
from jaxsurv.core.background import OverallLifetime
from jaxsurv.core.causes.hazards import CompetingHazards
from jaxsurv.core.likelihood import Inputs, cumulative_hazard
from jaxsurv.core.newton import Derivatives, quadratic
from jaxsurv.core.regression.kernels import Regression
from jaxsurv.core.regression.quadrature import Nodes, Rule
from jaxsurv.errors import DataError
from jaxsurv.fit.background import expected_of
from jaxsurv.fit.groups.solver import Integrated
from jaxsurv.fit.scaling import inner_rows, log_jacobians
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.process import require_jax_threads
from jaxsurv.runtime.user_models import UserModel


class JaxModel:
    """What `to_jax` returns. Every method but `encode` works under `jit`, `vmap` and `grad`. Use double precision.

    Attributes:
        params: The estimate as a vector. A regression's starts with its coefficients, one for each column that it kept,
            and random terms end it: the root of each one's covariance, which for a frailty is its standard deviation,
            and then the groups' effects. Those of slopes are for centred and whitened columns.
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
            self._model = _WithEffects(model.kernel, model.layout, model.precision, model.effects)
            self._estimate = np.hstack(
                [estimate[: self._model.first_effect], *(each.mean.ravel() for each in model.effects)]
            )
        self._matrix, self._offset = _to_user(parts, len(self._estimate))
        self.params = jnp.asarray(self._matrix @ self._estimate + self._offset)

    def encode(self, newdata: Any = None) -> jax.Array:
        """A row of numbers for each row of `newdata`."""
        covariates = self._parts.study.covariates
        return jnp.asarray(covariates.encode(covariates.frame(newdata)))

    def cumulative_hazard(self, params: jax.Array, time: ArrayLike, x: jax.Array) -> jax.Array:
        """That of the unit with the encoded row `x`, at one time or several."""
        return jnp.asarray(cumulative_hazard(*self._lifetime(params, time, x))).reshape(jnp.shape(jnp.asarray(time)))

    def _lifetime(self, params: jax.Array, time: ArrayLike, x: jax.Array) -> tuple[Any, jax.Array]:
        """That of the unit, once for each time; and the times as a vector on the inner scale."""
        scaling = self._optimum.scaling
        time = jnp.asarray(time, params.dtype)
        x = jnp.broadcast_to(jnp.asarray(x, params.dtype), (time.size, len(x)))
        inputs = scaling.with_marks(scaling.centred(x) @ scaling.matrix, x)
        lifetime = self._model.lifetime_of(self._inner(params), inputs)
        if expected := expected_of(self._parts.study.covariates, x, scaling.unit):
            lifetime = OverallLifetime(lifetime, expected)
        return lifetime, time.ravel() / scaling.unit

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
            size, first, finest = model.layout.size, model.first_effect, self._quadrature[0].centre.size
            marginal = _Marginal(replace(model, is_known=True), start[size:first], *self._quadrature)
            solution = maximize(marginal, rows, self._optimum.penalty, jnp.hstack([start[:size], start[first:-finest]]))
            estimate = marginal.with_finest(solution.params, marginal.means(solution.params, rows))
        else:
            solution = maximize(model, rows, self._optimum.penalty, start)
            estimate = solution.params
        return jnp.where(solution.status == int(Status.CONVERGED), self._matrix @ estimate + self._offset, jnp.nan)

    @cached_property
    def _quadrature(self) -> tuple[Nodes, np.ndarray, np.ndarray, float, Rule]:
        """The last fields of a `_Marginal`, from the fit's solver."""
        likelihood = Likelihood(self._parts.sample, self._optimum)
        solver = likelihood.solver()
        with on_host():
            solver.derivatives(self._optimum.model, likelihood.solved)
        precision = solver.nuisance_prior(solver.covariances)
        return solver.ideal, solver.covariances[-1], precision, solver.used_up or 0.0, solver.rule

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

    @property
    def first_effect(self) -> int:
        """Its position among the parameters."""
        return self.layout.size + sum(term.width * (term.width + 1) // 2 for term in self.effects or ())

    def known_shift(self, params: Array, inputs: Inputs) -> Array:
        assert self.effects is not None and inputs.group is not None
        shifts, start = [], self.first_effect
        for at, term in enumerate(self.effects):
            group, effects = inputs.group[..., at], params[start : start + term.mean.size].reshape(term.mean.shape)
            shifts.append(jnp.where(group >= 0, (effects[group] * term.columns(inputs)).sum(axis=-1), 0))
            start += term.mean.size
        return add_arrays(shifts)

    def new_spread(self, params: Array, inputs: Inputs) -> Array | None:
        return None if self.is_known else super().new_spread(params, inputs)

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        return Model.row_log_likelihood(replace(self, is_known=True), params, rows)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Marginal(Integrated):
    """The finest groups' effects are integrated out on the fit's nodes. Any others' follow the model's parameters."""

    roots: Array
    nodes: Nodes
    covariance: Array
    coarse_precision: Array
    used_up: Array | float  # the degrees of freedom that the other effects take from an AFT model's scale
    rule: Rule

    def with_finest(self, params: Array, effects: Array) -> Array:
        """The inner model's parameters, with finest effects of the shape (width, groups)."""
        size = self.inner.layout.size
        return jnp.hstack([params[:size], self.roots, params[size:], effects.T.ravel()])

    def _terms(self, params: Array, rows: Rows) -> tuple[Array, Array]:
        """The effects at the nodes, and there each group's log-likelihood and log-weight."""
        effects, logs = self.nodes.place(self.rule)
        logs = logs - jnp.einsum("ang,ab,bng->ng", effects, jnp.linalg.inv(self.covariance), effects) / 2
        each = jax.vmap(lambda node: self.inner.row_log_likelihood(self.with_finest(params, node), rows), 1)(effects)
        assert rows.group is not None
        return effects, jnp.asarray(logs).at[:, rows.group[:, -1]].add(each * rows.weights[None])

    def derivatives(self, params: Array, data: Any) -> Derivatives:
        coarse = slice(self.inner.layout.size, len(params))
        prior = quadratic(self.coarse_precision, params[coarse]).placed(coarse, len(params))
        unit = self.inner.log_unit(params[: coarse.start])
        if unit is not None:
            prior = prior.plus(-self.used_up, unit.placed(slice(0, coarse.start), len(params)))
        return autodiff(lambda at: jax.nn.logsumexp(self._terms(at, data)[1], axis=0).sum())(params).plus(-1, prior)

    def means(self, params: Array, rows: Rows) -> Array:
        effects, logs = self._terms(params, rows)
        return (effects * jax.nn.softmax(logs, axis=0)[None]).sum(axis=1)
