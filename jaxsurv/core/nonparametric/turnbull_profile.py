"""Likelihood-ratio limits for the cumulative hazard between two ages, without a model.

An imagined unit that enters at the first age and is last seen at the second pulls that hazard down if it
survives, and up if it fails. Whatever its weight, the estimate is the best fit to the real rows among the
curves with its hazard. So the usual solver traces the profile likelihood, and only the weight is searched for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.turnbull_solver import Cover, solve_jumps
from jaxsurv.core.special import log1mexp

_TOLERANCE = 0.03  # of the deviance; the last step, along the tangent, leaves about an eighth of its square
_MOST_FITS = 40
_HEAVIEST = 1e4  # the imagined unit's weight over that of all rows


class _Search(NamedTuple):
    """The last fit, the log weights known to pull too little and too much, and the next to try."""

    jumps: Array
    limit: Array
    log_weight: Array
    miss: Array  # the log of the deviance over the cutoff
    light: Array
    heavy: Array
    proposal: Array
    fits: Array
    done: Array


def turnbull_limit(cover: Cover, weights: Array, jumps: Array, loglik: Array, cutoff: Array) -> Array:
    """The hazard over the imagined unit's ages at which the deviance reaches `cutoff`; NaN if the solver fails.

    Args:
        cover: The rows, with the imagined unit first. If it fails the limit is the upper one.
        weights: Their `usable_weights`. The first is not used.
        jumps: The estimate from the real rows, on the positions of `cover`.
        loglik: Its log-likelihood.
        cutoff: Twice the log-likelihood that may be lost.
    """
    position, fails = jnp.arange(len(jumps)), cover.stop[0] > cover.first[0]
    window = (position >= cover.start[0]) & (position < cover.stop[0])
    most = jnp.log(_HEAVIEST * jnp.maximum(weights[1:].sum(), 1))

    def advance(last: _Search) -> _Search:
        log_weight = jnp.minimum(last.proposal, most)
        weight = jnp.exp(log_weight)
        fit = solve_jumps(cover, weights.at[0].set(weight), len(jumps), near=last.jumps)
        hazard = jnp.where(window, fit.jumps, 0).sum()
        deviance = 2 * (loglik - fit.loglik + weight * jnp.where(fails, log1mexp(-hazard), -hazard))
        slope = 2 * weight * jnp.where(fails, 1 / jnp.expm1(hazard), -1)
        miss = jnp.log(jnp.maximum(deviance / cutoff, 1e-3))
        light, heavy = jnp.where(miss < 0, log_weight, last.light), jnp.where(miss < 0, last.heavy, log_weight)
        # The deviance grows about as a power of the weight: the square, unless the last two fits say otherwise.
        power = jnp.where(last.fits > 0, jnp.clip((miss - last.miss) / (log_weight - last.log_weight), 0.5, 8), 2)
        proposal = log_weight - jnp.clip(miss / power, -2, 2)
        stalls = (last.fits > 5) & jnp.isfinite(light + heavy)
        proposal = jnp.where((light < proposal) & (proposal < heavy) & ~stalls, proposal, (light + heavy) / 2)
        # Nothing may hold the hazard back from 0 or infinity. Where the profile is straight, the bracket closes.
        is_free = jnp.isinf(hazard) | ((hazard == 0) & (miss < 0))
        # Where only light rows hold it back, the deviance grows as the log of the weight, and the tangent must do.
        is_exhausted = (miss < 0) & (log_weight >= most)
        done = is_free | is_exhausted | (jnp.abs(miss) < _TOLERANCE) | (heavy - light < 1e-3) | ~fit.converged
        limit = jnp.where(is_free, hazard, jnp.maximum(hazard + (cutoff - deviance) / slope, 0))
        limit = jnp.where(fit.converged, limit, jnp.nan)
        return _Search(fit.jumps, limit, log_weight, miss, light, heavy, proposal, last.fits + 1, done)

    # The first weight would be right for a binomial share near a half.
    zero, guess = jnp.zeros_like(loglik), jnp.log(cutoff * weights[1:].sum() / 4) / 2
    start = _Search(jumps, zero, zero, zero, zero - jnp.inf, zero + jnp.inf, guess, jnp.array(0), jnp.array(False))
    return jax.lax.while_loop(lambda search: ~search.done & (search.fits < _MOST_FITS), advance, start).limit
