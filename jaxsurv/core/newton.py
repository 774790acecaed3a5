"""A damped Newton minimiser with optional lower bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.backend import Array, PyTree, cho_solve, cholesky, cond, is_on_host, pad, select, while_loop, xp


class Derivatives(NamedTuple):
    """A function's value, gradient and Hessian at one point."""

    value: Array
    gradient: Array
    hessian: Array

    def plus(self, factor: Array | float, other: "Derivatives") -> "Derivatives":
        return Derivatives(self[0] + factor * other[0], self[1] + factor * other[1], self[2] + factor * other[2])

    def times(self, factor: Array | float) -> "Derivatives":
        return Derivatives(factor * self[0], factor * self[1], factor * self[2])

    def placed(self, at: slice, size: int) -> "Derivatives":
        """As a function of `size` parameters, of which these are the ones `at`."""
        if at.stop - at.start == size:
            return self
        ends = at.start, size - at.stop
        return Derivatives(self.value, pad(self.gradient, ends), pad(self.hessian, ends))


def zero_derivatives(params: Array) -> Derivatives:
    """Those of the function that is 0 everywhere."""
    return Derivatives(xp.zeros((), params.dtype), xp.zeros_like(params), xp.diag(xp.zeros_like(params)))


def quadratic(matrix: Array, params: Array) -> Derivatives:
    """Half of params·matrix·params."""
    gradient = matrix @ params
    return Derivatives(params @ gradient / 2, gradient, matrix)


def autodiff(function: Callable[..., Array]) -> Callable[..., Derivatives]:
    """Make a scalar `function(params, *args)` return its `Derivatives`."""

    def derivatives(params: Array, *args: PyTree) -> Derivatives:
        def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, slope = jax.value_and_grad(function)(point, *args)
            return slope, (value, slope)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(params)
        return Derivatives(value, slope, hessian)

    return derivatives


class Status(IntEnum):
    """Why the solver stopped."""

    RUNNING = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3  # no step lowers the value, or it is not finite
    SADDLE = 4


_RUNNING = int(Status.RUNNING)


class State(NamedTuple):
    """The best point so far, and the step to try next.

    Attributes:
        params: The point.
        derivatives: Those of the objective there.
        step: The Newton step that respects the bounds.
        decrease: What the quadratic model expects of it. It is 0 just where the KKT condition holds.
        fraction: The share of the step to try.
        steps: The iterations so far.
        status: A `Status`.
    """

    params: Array
    derivatives: Derivatives
    step: Array
    decrease: Array
    fraction: Array
    steps: Array
    status: Array


@dataclass(frozen=True)
class Newton:
    """Minimise `objective(params, *args) -> Derivatives`, under `jit` and `vmap` too.

    Negative curvature is reflected, and a step that overflows or does not descend is cut back. A step that promises
    less than `enough` is the last, even if round-off would allow more.

    The path decides which of several minima is found. On the host and without bounds, it stays the same if the
    parameters in one of the `blocks` are rotated.
    """

    objective: Callable[..., Derivatives]
    max_steps: int = 200
    enough: float = 0.0
    blocks: tuple[range, ...] = ()

    def init_state(self, params: Array, known: Derivatives | None = None) -> State:
        """Start at `params`. Derivatives that are `known` there save an evaluation."""
        zero, count = xp.zeros((), params.dtype), xp.zeros((), xp.int32)
        unknown = Derivatives(zero + xp.inf, xp.zeros_like(params), xp.diag(xp.ones_like(params)))
        return State(params, unknown if known is None else known, xp.zeros_like(params), zero, zero + 1, count, count)

    def update(self, state: State, *args: PyTree, lower: Array | None = None) -> State:
        """Try the proposed step, and propose the next."""
        trial = state.params + state.fraction * state.step
        trial = trial if lower is None else xp.maximum(trial, lower)
        old = state.derivatives
        is_known = (state.steps == 0) & xp.isfinite(old.value)
        new = cond(is_known, lambda: old, lambda: self.objective(trial, *args))
        noise = 64 * xp.finfo(trial.dtype).eps * (xp.abs(old.value) + xp.abs(new.value))
        is_finite = xp.isfinite(new.value + new.gradient.sum() + new.hessian.sum())
        accepted = is_finite & (new.value <= old.value - 1e-4 * state.fraction * state.decrease + noise)
        moved = state._replace(params=trial, derivatives=new, fraction=xp.minimum(1, 4 * state.fraction))
        shorter = state.fraction * xp.minimum(xp.maximum(state.fraction, 0.05), 0.4)
        stuck = (shorter < 1e-14) | xp.isinf(old.value)
        cut = state._replace(fraction=shorter, status=_status(stuck, Status.STALLED, Status.RUNNING))
        state = cut if is_on_host() and not accepted else select(accepted, _propose(moved, lower, self), cut)
        is_last = (state.status == _RUNNING) & (state.steps + 1 >= self.max_steps)
        return state._replace(steps=state.steps + 1, status=_status(is_last, Status.OUT_OF_STEPS, state.status))

    def run(self, params: Array, *args: PyTree, lower: Array | None = None, known: Derivatives | None = None) -> State:
        """Iterate to the end. The result is differentiable in `args` by the implicit function theorem."""
        return (_iterate if is_on_host() else _run)(self, params, args, lower, known)


def _iterate(
    solver: Newton, params: Array, args: tuple[PyTree, ...], lower: Array | None, known: Derivatives | None
) -> State:
    return while_loop(
        lambda state: state.status == _RUNNING,
        lambda state: solver.update(state, *args, lower=lower),
        solver.init_state(params, known),
    )


# `custom_root` sits inside a derivative rule so that a plain fit does not pay for tracing it.
_run = jax.custom_jvp(_iterate, nondiff_argnums=(0,))


@_run.defjvp
def _(solver: Newton, primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[State, State]:
    end = _run(solver, *primals)
    optimum = jax.lax.stop_gradient(end.params)

    def solution(args: tuple[PyTree, ...], lower: Array | None) -> State:
        def condition(params: Array) -> Array:
            gradient = solver.objective(params, *args).gradient
            return gradient if lower is None else jnp.where(optimum <= lower, params - lower, gradient)

        params = jax.lax.custom_root(
            condition, optimum, lambda _, root: root, lambda linear, b: jnp.linalg.solve(jax.jacfwd(linear)(optimum), b)
        )
        return jax.lax.stop_gradient(end)._replace(params=params, derivatives=solver.objective(params, *args))

    return jax.jvp(solution, primals[1:3], tangents[1:3])


def _status(condition: Array, chosen: Array | Status, otherwise: Array | Status) -> Array:
    return select(condition, xp.int32(chosen), xp.int32(otherwise))


def _propose(state: State, lower: Array | None, solver: Newton) -> State:
    """Find the next step. One that is too small to matter is taken without a look, and ends the run."""
    value, gradient, hessian = state.derivatives
    eps = float(xp.finfo(gradient.dtype).eps)
    curvature = xp.abs(xp.diagonal(hessian))
    scale = 1 / xp.sqrt(xp.maximum(curvature, eps**2 * curvature.max()))
    scale = xp.where(xp.isfinite(scale), scale, 1)
    matrix, slope = hessian * scale[:, None] * scale[None], gradient * scale
    if lower is None:
        matrix, factor, convex = _make_positive(matrix)
        if solver.blocks and is_on_host() and not convex:
            reflected = _reflect_by_blocks(hessian, scale, solver.blocks)
            matrix, factor, _ = _make_positive(reflected * scale[:, None] * scale[None])
        move = -cho_solve(factor, slope)
        target = state.params + scale * move
    else:
        free = (state.params > lower) | (gradient < 0)
        matrix, _, convex = _make_positive(restrict(matrix, free))
        slope = xp.where(free, slope, 0)
        move, bound = _bounded_quadratic(matrix, slope, (lower - state.params) / scale)
        target = xp.where(bound, lower, state.params + scale * move)
    step, decrease = target - state.params, -move @ (slope + matrix @ move / 2)

    # In a large sum the last digits are round-off. The cap keeps an estimate that runs away recognisable.
    negligible = eps**0.6 * xp.minimum(1, xp.maximum(curvature.max(), xp.abs(value)))
    done = decrease <= xp.maximum(negligible + solver.enough, xp.minimum(1e-11 * xp.abs(value), 1e-6))
    last = Derivatives(value - decrease, gradient + hessian @ step, hessian)
    params, derivatives = select(done, (target, last), (state.params, state.derivatives))
    status = _status(done, _status(convex, Status.CONVERGED, Status.SADDLE), Status.RUNNING)
    return state._replace(params=params, derivatives=derivatives, step=step, decrease=decrease, status=status)


def restrict(matrix: Array, free: Array) -> Array:
    """The matrix on its free coordinates, and the identity on the others."""
    return xp.where(xp.outer(free, free), matrix, xp.eye(len(free), dtype=matrix.dtype))


def _make_positive(matrix: Array) -> tuple[Array, Array, Array]:
    """A positive definite stand-in, its Cholesky factor, and whether the matrix was all but that."""
    eps = float(xp.finfo(matrix.dtype).eps)
    ridge = eps**0.8 * xp.eye(len(matrix), dtype=matrix.dtype)
    factor = cholesky(matrix + ridge)

    def reflect(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        values, vectors = xp.linalg.eigh(carry[0] - ridge)
        positive = (vectors * xp.abs(values)[None]) @ vectors.T + ridge * xp.abs(values).max()
        return positive, cholesky(positive), values.min() > -(eps**0.4), xp.array(True)

    # A loop of at most one turn. Under `vmap` a `cond` would always pay for the eigenvalues, and would run
    # them beside the first factorization: two batched LAPACK calls at once can deadlock JAX's CPU threads.
    start = (matrix + ridge, factor, xp.array(True), xp.isfinite(factor).all())
    positive, factor, convex, _ = while_loop(lambda carry: ~carry[3], reflect, start)
    return positive, factor, convex


def _reflect_by_blocks(hessian: Array, scale: Array, blocks: tuple[range, ...]) -> Array:
    """Each block is scaled by its whole curvature, since its diagonal alone would depend on the axes."""
    inward, outward = np.diag(scale), np.diag(1 / scale)
    for block in blocks:
        at = np.ix_(block, block)
        values, vectors = np.linalg.eigh(hessian[at])
        if values.any():
            roots = np.sqrt(np.maximum(np.abs(values), 1e-10 * np.abs(values).max()))
            inward[at], outward[at] = (vectors / roots) @ vectors.T, (vectors * roots) @ vectors.T
    return outward @ _make_positive(inward @ hessian @ inward)[0] @ outward


def _bounded_quadratic(matrix: Array, slope: Array, least: Array) -> tuple[Array, Array]:
    """Minimise slope·x + x·matrix·x / 2 over x >= least by an active set. Returns x and which bounds hold."""
    position = xp.arange(len(slope))

    def advance(carry: PyTree) -> PyTree:
        x, bound, _, count = carry
        factor = cholesky(restrict(matrix, ~bound))
        move = -cho_solve(factor, xp.where(bound, 0, slope + matrix @ x))
        room = xp.where(move < 0, xp.minimum(least - x, 0) / move, xp.inf)
        blocked = room.min() < 1
        x = x + xp.minimum(room.min(), 1) * move
        pull = xp.where(bound, slope + matrix @ x, 0)
        release = ~blocked & (pull.min() < 0)
        bound = (bound | (blocked & (room == room.min()))) & ~(release & (position == pull.argmin()))
        return x, bound, blocked | release, count + 1

    start = (xp.zeros_like(slope), (least >= 0) & (slope >= 0), True, 0)
    return while_loop(lambda carry: carry[2] & (carry[3] < 4 * len(slope)), advance, start)[:2]
