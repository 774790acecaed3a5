"""Nearing a minimum with derivatives that are quick, but too rough to finish with."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsurv.core.backend import Array, is_on_host, while_loop, xp
from jaxsurv.core.fitting.newton import Derivatives, Newton, State, Status

_NEAR = 3e-3  # after a Newton step that gains less, the next is negligible
_ROUND_OFF = 3e-6  # of the value, which would otherwise mislead the line search
_MOST_STEPS = 12


def approach(
    objective: Callable[[Array], Derivatives], params: Array, known: Derivatives, bend: Array
) -> tuple[Array, Array]:
    """A point near a minimum, with no derivative, and how far that is from where the first step aimed.

    Finite `known` derivatives give that step. Along a path each first step misses by much the same, so the last
    miss is passed as `bend`, and added to it. If no minimum is neared, the point is the best that was found.
    """
    hold: Any = (lambda value: value) if is_on_host() else jax.lax.stop_gradient
    solver, (params, known, bend) = Newton(lambda at: hold(objective(at)), _MOST_STEPS), hold((params, known, bend))

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, aim = carry
        value, is_first = state.derivatives.value, state.steps == 0
        lenient = state.derivatives._replace(value=value + _ROUND_OFF * xp.abs(value))
        state = solver.update(state._replace(derivatives=lenient))
        aim = xp.where(is_first, state.params + state.step, aim)
        return state._replace(step=state.step + xp.where(is_first, bend, 0)), aim

    def is_far(carry: tuple[State, Array]) -> Array:
        state = carry[0]
        return (state.status == int(Status.RUNNING)) & ((state.steps == 0) | (state.decrease > _NEAR))

    state, aim = while_loop(is_far, advance, (solver.init_state(params, known), params))
    is_near = (state.decrease <= _NEAR) & (state.status == int(Status.RUNNING))
    point = xp.where(is_near, state.params + state.step, state.params)
    return point, xp.where(is_near & xp.isfinite(known.value), point - aim, 0)
