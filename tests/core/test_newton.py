import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from jaxsurv.core import Newton, Status, autodiff

pytestmark = pytest.mark.usefixtures("x64")

ROSENBROCK = Newton(autodiff(lambda p, a: (a - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2))
SQUARES = Newton(autodiff(lambda p, matrix, target: ((matrix @ p - target) ** 2).sum()))


@jax.jit
def non_negative_squares(matrix, target):
    return SQUARES.run(jnp.ones(matrix.shape[1]), matrix, target, lower=jnp.zeros(matrix.shape[1]))


def test_a_curved_valley_under_jit_and_vmap():
    a = jnp.array([1.0, -2.0, 0.5])
    states = jax.jit(jax.vmap(lambda one: ROSENBROCK.run(jnp.array([-1.2, 3.0]), one)))(a)
    assert (states.status == Status.CONVERGED).all()
    assert_allclose(states.params, np.c_[a, a**2], atol=1e-7)


@given(st.integers(0, 10_000), st.booleans())
def test_bounds_give_non_negative_least_squares(seed, singular):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(12, 8)) * 10.0 ** rng.uniform(-2, 2, 8), rng.normal(size=12)
    matrix[4:] *= not singular
    with jax.enable_x64(True):
        state = non_negative_squares(matrix, target)
        assert state.status == Status.CONVERGED and (state.params >= 0).all()
        assert_allclose(state.derivatives.value, nnls(matrix, target)[1] ** 2, atol=1e-8)


def test_the_solution_is_differentiable():
    slope = jax.jit(jax.jacrev(lambda a: ROSENBROCK.run(jnp.zeros(2), a).params))(1.5)
    assert_allclose(slope, [1, 3], atol=1e-6)


def test_a_parameter_on_its_bound_does_not_move():
    slopes = jax.jacfwd(lambda target: non_negative_squares(jnp.eye(2), target).params)(jnp.array([2.0, -1.0]))
    assert_allclose(slopes, [[1, 0], [0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("function", "start", "status"),
    [
        (lambda p: p[0] ** 2 - p[1] ** 2, [1.0, 0.0], Status.SADDLE),
        (lambda p: -jnp.log(p).sum(), [1.0, 1.0], Status.OUT_OF_STEPS),
        (lambda p: jnp.log(p).sum(), [-1.0, 1.0], Status.STALLED),
    ],
)
def test_failure_is_reported(function, start, status):
    assert jax.jit(Newton(autodiff(function), max_steps=30).run)(jnp.array(start)).status == status


def test_stepping_by_hand_equals_run():
    state, update = ROSENBROCK.init_state(jnp.zeros(2)), jax.jit(ROSENBROCK.update)
    while state.status == Status.RUNNING:
        state = update(state, 1.0)
    assert_allclose(state.params, [1, 1], atol=1e-7)
