"""Nearing a minimum with derivatives that are quick, but too rough to finish with."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.newton import Derivatives

_NEAR = 3e-3  # after a Newton step that gains less, the next is negligible


def approach(objective: Callable[[Array], Derivatives], params: Array, known: Derivatives) -> tuple[Array, Array]:
    """Take plain Newton steps, and say whether they came near a minimum. Finite `known` derivatives give the first.

    The value's round-off would mislead a line search. The steps are trusted instead for as long as the function is
    convex and each expects less than half the gain of the last. The result is a starting point, with no derivative.
    """

    def advance(carry: Any) -> Any:
        point, last, _ = carry
        is_known = jnp.isinf(last) & jnp.isfinite(known.value)
        _, gradient, hessian = jax.lax.stop_gradient(jax.lax.cond(is_known, lambda: known, lambda: objective(point)))
        step = -jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(hessian), True), gradient)
        decrease = -gradient @ step / 2
        return point + step, decrease, decrease < last / 2

    start: Any = (jax.lax.stop_gradient(params), jnp.asarray(jnp.inf, params.dtype), True)
    point, _, is_near = jax.lax.while_loop(lambda carry: carry[2] & (carry[1] > _NEAR), advance, start)
    return point, is_near
