"""Stute's regression for censored and truncated lifetimes: least squares under product-limit weights."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxsurv.core.risk_sets import RiskSets, event_counts, kaplan_meier


def stute_weights(sets: RiskSets, weights: Array) -> Array:
    """Each row's share of the product-limit jump at its time. A censored row has none."""
    before = jnp.exp(jnp.pad(kaplan_meier(sets, weights)[:-1], (1, 0)))
    at_risk = event_counts(sets, weights)[1]
    return jnp.where(sets.event, weights * (before / jnp.where(at_risk > 0, at_risk, 1))[sets.stop], 0)


def stute(sets: RiskSets, x: Array, weights: Array, offset: Array | float = 0.0) -> Array:
    """The intercept and the coefficients of log time less `offset` on `x`; NaN if the events do not determine them."""
    shares = stute_weights(sets, weights)
    design = jnp.pad(x, ((0, 0), (1, 0)), constant_values=1)
    weighted = design.T * shares[None]
    gram = weighted @ design
    factor = jnp.linalg.cholesky(gram)
    coef = cho_solve((factor, True), weighted @ (jnp.log(sets.times[sets.stop]) - offset))
    pivots = jnp.diagonal(factor) ** 2 / jnp.diagonal(gram)
    return jnp.where(pivots.min() > jnp.finfo(x.dtype).eps ** 0.7, coef, jnp.nan)
