"""What a likelihood model provides, and penalized maximum likelihood for any such model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fitting.approach import approach
from jaxsurv.core.fitting.newton import Derivatives, Newton, State, Status, autodiff, restrict, select
from jaxsurv.core.likelihood import Lifetime, log_likelihood
from jaxsurv.core.rows import Rows, sum_chunks


class Model(ABC):
    """A family of lifetimes indexed by one parameter vector. Subclasses are pytrees."""

    @abstractmethod
    def lifetime(self, params: Array, x: Array) -> Lifetime:
        """The lifetimes of units with covariates `x`, shape (..., p)."""

    @abstractmethod
    def start(self, rows: Rows) -> Array:
        """Parameters from which to start the solver."""

    def derivatives(self, params: Array, data: Any) -> Derivatives:
        """The weighted log-likelihood of `prepare(rows)`, with its gradient and Hessian. By default, autodiff."""

        def chunk(rows: Rows) -> Derivatives:
            return autodiff(lambda at: rows.weights @ self.row_log_likelihood(at, rows))(params)

        return sum_chunks(chunk, data, 1024, data.mesh)

    def prepare(self, rows: Rows) -> Any:
        """Do once the work on the rows that does not depend on the parameters."""
        return rows

    def sketch(self, data: Any) -> Callable[[Array], Derivatives] | None:
        """A quicker, less precise `derivatives` on these rows, if there is one. A path nears each maximum with it."""
        return None

    def roughness(self, params: Array) -> Any:
        """What the penalty multiplies: a scalar, or its `Derivatives` to spare autodiff the work."""
        return Derivatives(jnp.zeros((), params.dtype), jnp.zeros_like(params), jnp.diag(jnp.zeros_like(params)))

    def lower_bounds(self, params: Array) -> Array | None:
        """The least value of each parameter, or None if all are free."""
        return None

    def displace(self, params: Array, change: Array) -> Array:
        """Valid parameters that equal `params + change` to first order."""
        lower = self.lower_bounds(params)
        return params + change if lower is None else jnp.maximum(params + change, lower)

    def row_log_likelihood(self, params: Array, rows: Rows) -> Array:
        """Each row's log-likelihood, unweighted and by the plain route."""
        return log_likelihood(self.lifetime(params, rows.x), rows.lower, rows.upper, rows.entry)


class Solution(NamedTuple):
    """A penalized maximum likelihood estimate.

    Attributes:
        params: The estimate.
        loglik: The log-likelihood there, without the penalty.
        penalized: The objective that was minimised, minus the penalized log-likelihood, with derivatives.
        free: Which parameters are off their bounds.
        information: Minus the Hessian of the log-likelihood alone.
        edf: The effective degrees of freedom: the trace of the information over the penalized Hessian,
            on the parameters that are off their bounds.
        log_determinant: That of the penalized Hessian on the same parameters.
        steps: The solver's iterations.
        status: The solver's `Status`.
    """

    params: Array
    loglik: Array
    penalized: Derivatives
    free: Array
    information: Array
    edf: Array
    log_determinant: Array
    steps: Array
    status: Array

    @property
    def aic(self) -> Array:
        return 2 * self.edf - 2 * self.loglik


def _roughness(model: Model, params: Array) -> Derivatives:
    rough = model.roughness(params)
    return rough if isinstance(rough, Derivatives) else autodiff(model.roughness)(params)


def _objective(params: Array, model: Model, data: Any, penalty: Array) -> Derivatives:
    return model.derivatives(params, data).times(-1).plus(penalty, _roughness(model, params))


def _solution(model: Model, state: State, penalty: Array) -> Solution:
    lower, hessian = model.lower_bounds(state.params), state.derivatives.hessian
    free = jnp.ones(len(hessian), bool) if lower is None else (state.params > lower) & (jnp.diagonal(hessian) > 0)
    rough = _roughness(model, state.params).times(penalty)
    factor = jax.scipy.linalg.lu_factor(restrict(hessian, free))
    shrunk = jnp.trace(jax.scipy.linalg.lu_solve(factor, jnp.where(jnp.outer(free, free), rough.hessian, 0)))
    return Solution(
        params=state.params,
        loglik=rough.value - state.derivatives.value,
        penalized=state.derivatives,
        free=free,
        information=hessian - rough.hessian,
        edf=free.sum() - jnp.where(penalty > 0, shrunk, 0),
        log_determinant=jnp.log(jnp.abs(jnp.diagonal(factor[0]))).sum(),
        steps=state.steps,
        status=state.status,
    )


@jax.jit
def maximize(model: Model, rows: Rows, penalty: Array | float = 0.0, start: Array | None = None) -> Solution:
    """Maximise the log-likelihood less `penalty` times the roughness. Differentiable in rows and penalty."""
    start = model.start(rows) if start is None else start
    penalty = jnp.asarray(penalty, start.dtype)
    state = Newton(_objective).run(start, model, model.prepare(rows), penalty, lower=model.lower_bounds(start))
    return _solution(model, state, penalty)


@jax.jit
def penalty_path(model: Model, rows: Rows, penalties: Array) -> Solution:
    """`maximize` for each of a decreasing sequence of penalties, stacked.

    Each fit starts from the last that converged, and reuses its derivatives. A NaN penalty is skipped.
    """
    data, start = model.prepare(rows), model.start(rows)
    solver, lower = Newton(_objective), model.lower_bounds(start)
    fresh, sketch = solver.init_state(start), model.sketch(data) if lower is None else None

    def solve(params: Array, known: Derivatives, penalty: Array, bend: Array) -> tuple[State, Array]:
        if sketch is not None:
            params, bend = approach(
                lambda at: sketch(at).times(-1).plus(penalty, _roughness(model, at)), params, known, bend
            )
            known = fresh.derivatives
        return solver.run(params, model, data, penalty, lower=lower, known=known), bend

    def fit(carry: Any, penalty: Array) -> tuple[Any, Solution]:
        params, known, previous, bend = carry
        # Taking off nearly all of a penalty would leave mostly round-off, so a long fall starts afresh.
        known = select(
            previous < 100 * penalty, known.plus(penalty - previous, _roughness(model, params)), fresh.derivatives
        )
        state, bend = jax.lax.cond(
            jnp.isnan(penalty), lambda: (fresh, bend), lambda: solve(params, known, penalty, bend)
        )
        carry = select(state.status == Status.CONVERGED, (state.params, state.derivatives, penalty, bend), carry)
        return carry, _solution(model, state, penalty)

    first = (start, fresh.derivatives, jnp.asarray(jnp.inf, start.dtype), jnp.zeros_like(start))
    return jax.lax.scan(fit, first, penalties.astype(start.dtype))[1]
