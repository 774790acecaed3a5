"""Likelihood-ratio limits for a smooth function of the parameters of any `Model`.

A spring ties the function to an aim. Wherever the aim is, the parameters then fit best among those that give
the function their value, so Newton's method traces the profile likelihood, and only the aim is searched for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.fitting.model import Model
from jaxsurv.core.fitting.newton import Derivatives, Newton, autodiff

_STIFFNESS = 30.0  # of the spring, against the likelihood's own curvature at the estimate
_TOLERANCE = 0.01  # of the deviance's root; the last step, along the tangent, leaves about its square
_MOST_FITS = 24
_FAR = 1e4  # standard errors; a limit beyond is infinite


class Peak(NamedTuple):
    """Where a log-likelihood is greatest.

    Attributes:
        params: The estimate.
        covariance: The inverse of the information there.
        loglik: The value there.
        slope: The gradient there, which is taken off. It is not 0 if the rows are a thinned stand-in for the real ones.
    """

    params: Array
    covariance: Array
    loglik: Array
    slope: Array


class _Search(NamedTuple):
    """The last fit, the aims known to be too near and too far, and the next to try, all in standard errors."""

    params: Array
    limit: Array
    near: Array
    far: Array
    aim: Array
    fits: Array
    done: Array


def profile_limit(model: Model, data: Any, peak: Peak, function: Callable[[Array], Array], root: Array) -> Array:
    """The value of `function(params)` at which the deviance's signed root is `root`; infinite if it never is.

    `data` is `model.prepare(rows)`. A negative root gives the lower limit.
    """
    centre, gradient = jax.value_and_grad(function)(peak.params)
    unit, goal = jnp.sign(root) * jnp.sqrt(gradient @ peak.covariance @ gradient), jnp.abs(root)
    is_fixed = ~jnp.isfinite(centre + 1 / unit)

    def spring(params: Array, aim: Array) -> Array:
        stretch = aim - (function(params) - centre) / unit
        return _STIFFNESS / 2 * stretch**2 + peak.slope @ (params - peak.params) + peak.loglik

    def objective(params: Array, aim: Array) -> Derivatives:
        return autodiff(spring)(params, aim).plus(-1, model.derivatives(params, data))

    def advance(last: _Search) -> _Search:
        fit = Newton(objective, 60).run(last.params, last.aim, lower=model.lower_bounds(last.params))
        reached = (function(fit.params) - centre) / unit
        pull = _STIFFNESS * (last.aim - reached)  # which is half the deviance's slope
        found = jnp.sqrt(jnp.maximum(2 * fit.derivatives.value - pull**2 / _STIFFNESS, 0))
        step = jnp.where(pull > 0, (goal - found) * found / pull, jnp.inf)
        is_short = found < goal
        near, far = jnp.where(is_short, last.aim, last.near), jnp.where(is_short, last.far, last.aim)
        aim = jnp.minimum(reached + step + pull * goal / found / _STIFFNESS, 3 * last.aim)
        aim = jnp.where((near < aim) & (aim < far), aim, jnp.minimum((near + far) / 2, 3 * last.aim))
        is_close = (jnp.abs(found - goal) < _TOLERANCE) & (jnp.abs(step) < 0.02 * reached)
        params = jnp.where(jnp.isfinite(found), fit.params, last.params)
        limit = jnp.where(is_close, reached + step, far)
        return _Search(params, limit, near, far, aim, last.fits + 1, is_close | (near > _FAR))

    zero = jnp.zeros_like(goal)
    start = _Search(peak.params, zero, zero, zero + jnp.inf, goal, jnp.array(0), is_fixed)
    end = jax.lax.while_loop(lambda search: ~search.done & (search.fits < _MOST_FITS), advance, start)
    return jnp.where(is_fixed, centre, centre + unit * end.limit)
