"""Penalized maximum likelihood for any model, at one penalty or along a path of them."""

from typing import Any, NamedTuple

import jax

from jaxsurv.core.backend import Array, cond, is_on_host, linalg, scan, select, xp
from jaxsurv.core.fitting.model import Model, penalty_of, roughness_of
from jaxsurv.core.fitting.newton import Derivatives, Newton, State, Status, restrict
from jaxsurv.core.rows import Rows

_NEAR = 3e-8  # of the value: after a Newton step that gains less, the next is negligible
_SKETCHED_STEPS = 12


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


def _objective(params: Array, model: Model, data: Any, penalty: Array) -> Derivatives:
    return penalty_of(model, params, penalty).plus(-1, model.derivatives(params, data))


def _solution(model: Model, state: State, penalty: Array) -> Solution:
    lower, hessian = model.lower_bounds(state.params), state.derivatives.hessian
    taken = penalty_of(model, state.params, penalty)
    free, matrix, rough = xp.ones(len(hessian), bool), hessian, taken.hessian
    if lower is not None:
        free = (state.params > lower) & (xp.diagonal(hessian) > 0)
        matrix, rough = restrict(hessian, free), xp.where(xp.outer(free, free), rough, 0)
    factor = linalg.lapack.dgetrf(matrix)[:2] if is_on_host() else linalg.lu_factor(matrix)  # neither warns if singular
    shrunk = xp.trace(linalg.lu_solve(factor, rough, check_finite=False))
    return Solution(
        params=state.params,
        loglik=taken.value - state.derivatives.value,
        penalized=state.derivatives,
        free=free,
        information=hessian - taken.hessian,
        edf=free.sum(dtype=hessian.dtype) - xp.where((rough != 0).any(), shrunk, 0),
        log_determinant=xp.log(xp.abs(xp.diagonal(factor[0]))).sum(),
        steps=state.steps,
        status=state.status,
    )


def solve(model: Model, data: Any, penalty: Array | float, start: Array) -> Solution:
    """`maximize` on rows that are prepared already."""
    penalty = xp.asarray(penalty, start.dtype)
    if not len(start):  # Cox's model without covariates
        at_start, zero = _objective(start, model, data, penalty), 0 * penalty
        status, hessian = zero + int(Status.CONVERGED), at_start.hessian
        return Solution(start, -at_start.value, at_start, start > 0, hessian, zero, zero, zero, status)
    state = Newton(_objective).run(start, model, data, penalty, lower=model.lower_bounds(start))
    return _solution(model, state, penalty)


def solve_path(model: Model, data: Any, penalties: Array, start: Array) -> Solution:
    """`penalty_path` on rows that are prepared already."""
    solver, lower = Newton(_objective), model.lower_bounds(start)
    fresh, sketch = solver.init_state(start), model.sketch(data) if is_on_host() and lower is None else None

    def fit(carry: Any, penalty: Array) -> tuple[Any, Solution]:
        params, known, previous = carry
        # Taking off nearly all of a penalty would leave mostly round-off, so a long fall starts afresh.
        known = select(
            previous < 100 * penalty, known.plus(penalty - previous, roughness_of(model, params)), fresh.derivatives
        )
        if sketch:
            params, known = _approach(model, sketch, penalty, params, known)
        state = cond(
            xp.isnan(penalty), lambda: fresh, lambda: solver.run(params, model, data, penalty, lower=lower, known=known)
        )
        carry = select(state.status == int(Status.CONVERGED), (state.params, state.derivatives, penalty), carry)
        return carry, _solution(model, state, penalty)

    return scan(fit, (start, fresh.derivatives, xp.asarray(xp.inf, start.dtype)), penalties.astype(start.dtype))


def _approach(model: Model, sketch: Any, penalty: Array, params: Array, known: Derivatives) -> tuple[Array, Any]:
    """A point near the maximum, by steps with a `sketch`. If these fail, the start and what is `known` there."""
    solver = Newton(lambda at: penalty_of(model, at, penalty).plus(-1, sketch(at)), max_steps=_SKETCHED_STEPS)
    state = solver.update(solver.init_state(params, known))
    while state.status == Status.RUNNING and state.decrease > _NEAR * abs(value := state.derivatives.value):
        lenient = state.derivatives._replace(value=value + 3e-6 * abs(value))  # round-off must not refuse a step
        state = solver.update(state._replace(derivatives=lenient))
    if state.status == Status.RUNNING:
        return state.params + state.step, None
    return (state.params, None) if state.status == Status.CONVERGED else (params, known)


@jax.jit
def maximize(model: Model, rows: Rows, penalty: Array | float = 0.0, start: Array | None = None) -> Solution:
    """Maximise the log-likelihood less `penalty` times the roughness. Differentiable in rows and penalty."""
    return solve(model, model.prepare(rows), penalty, model.start(rows) if start is None else start)


@jax.jit
def penalty_path(model: Model, rows: Rows, penalties: Array) -> Solution:
    """`maximize` for each of a decreasing sequence of penalties, stacked.

    Each fit starts from the last that converged, and reuses its derivatives. A NaN penalty is skipped.
    """
    return solve_path(model, model.prepare(rows), penalties, model.start(rows))
