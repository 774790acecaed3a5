"""Likelihood-ratio limits for a model's coefficients, and for the logarithms of its predictions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core.fitting.model import Model
from jaxsurv.core.likelihood import quantile
from jaxsurv.core.profile import Peak, profile_limit
from jaxsurv.core.rows import Rows

_PANELS = np.r_[1e-9, 1e-5, 1e-3, np.geomspace(0.02, 650, 15)]  # cumulative hazards that cut up a mean's integral
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


def prediction_limits(
    what: str, model: Model, rows: Rows, estimate: jax.Array, covariance: jax.Array, cases: Any, roots: jax.Array
) -> jax.Array:
    """`profile_limit` for each case and root.

    For "linear", a case is the vector that multiplies the parameters. For a kind of prediction it is the
    covariates, the age survived, and the time, the horizon or the quantile's cumulative hazard.
    """
    data = model.prepare(rows)
    peak = Peak(estimate, covariance, *model.derivatives(estimate, data)[:2])

    def one(each: Any) -> jax.Array:
        case, root = each
        return profile_limit(model, data, peak, lambda params: _quantity(what, model, params, *case), root)

    return jax.lax.map(one, (cases, roots))


def _quantity(what: str, model: Model, params: jax.Array, x: jax.Array, *ages: jax.Array) -> jax.Array:
    """A linear function of the parameters, or the logarithm of a prediction given an age."""
    if what == "linear":
        return x @ params
    lifetime, (given, at) = model.lifetime(params, x[None]), (age[None] for age in ages)
    spent = jnp.where(given > 0, -lifetime.log_tails(jnp.where(given > 0, given, 1))[1], 0)
    if what == "quantile":
        return jnp.log(quantile(lifetime, spent + at))[0]
    if what == "mean":
        held, start = jax.lax.stop_gradient((params, spent))  # the integral does not depend on where it is cut
        edges = jnp.clip(quantile(model.lifetime(held, x[None]), start + _PANELS), 1e-100, jnp.minimum(at, 1e100))
        half = jnp.diff(jnp.log(edges))[:, None] / 2
        nodes = (edges[:-1, None] * jnp.exp(half * (1 + _NODES[None]))).ravel()
        survival = jnp.exp(spent + lifetime.log_tails(nodes)[1])
        return jnp.log(edges[0] + survival @ (nodes * (half * _NODE_WEIGHTS[None]).ravel()))
    if what == "cumulative_hazard":
        return jnp.log(-lifetime.log_tails(at)[1] - spent)[0]
    return (jnp.log(lifetime.hazard(at)) if what == "hazard" else lifetime.log_density(at) + spent)[0]
