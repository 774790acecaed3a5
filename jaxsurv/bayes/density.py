"""The posterior density of a likelihood fit: the fit's own likelihood, with its penalty as a prior.

All models have one form. The parameters have a normal prior of precision λ P + R on their smooth
part and the user's priors on some linear combinations. They are sampled in coordinates that would be
standard normal, whatever λ, if the likelihood were its quadratic approximation at the fit. That
preconditions NUTS and removes the funnel between λ and the smooth part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxsurv.core import MixtureAFT, Model, Rows
from jaxsurv.core.aft.mixture_table import suits_table, tabulated_log_likelihood
from jaxsurv.core.stratified import SplineModel, as_stratified

SOFTNESS = 0.25  # a monotone spline's increments are this times softplus(free value / this)


class Geometry(NamedTuple):
    """Coordinates in which the approximate posterior precision is diagonal: `fixed + λ * rough`."""

    axes: Any
    fixed: Any
    rough: Any
    pull: Any  # the precision times the mean

    def place(self, z: Array, log_lambda: Array) -> tuple[Array, Array]:
        """The free parameters at z, and the log of the map's Jacobian."""
        precision = self.fixed + jnp.exp(log_lambda) * self.rough
        return self.axes @ (self.pull / precision + z * jax.lax.rsqrt(precision)), -jnp.log(precision).sum() / 2


class Smoothing(NamedTuple):
    """The normal prior of precision λ P + R. `spectrum` holds P's eigenvalues relative to R."""

    roughness: Any
    ridge: Any
    spectrum: Any

    def log_prob(self, free: Array, log_lambda: Array) -> Array:
        weight = jnp.exp(log_lambda)
        return (jnp.log1p(weight * self.spectrum).sum() - free @ (weight * self.roughness + self.ridge) @ free) / 2


class Specification(NamedTuple):
    """All that the density needs, as arrays, so that one compilation serves many data sets."""

    model: Model
    data: Any
    geometry: Geometry
    smoothing: Smoothing
    priors: list[tuple[Any, Any]]  # a distribution, and the matrix that gives its arguments
    log_lambda: Any  # a distribution, or a fixed value
    survivors: Rows | None  # imagined rows that act as a prior
    penalty: Any = None  # the fixed weight of a user's own roughness

    @property
    def size(self) -> int:
        return len(self.geometry.pull)

    @property
    def samples_penalty(self) -> bool:
        return isinstance(self.log_lambda, dist.Distribution)

    def params(self, z: Array, log_lambda: Array) -> Array:
        return _constrain(self.model, self.geometry.place(z, log_lambda)[0])

    def log_prior(self, z: Array, log_lambda: Array) -> Array:
        """The prior density of z given λ."""
        free, total = self.geometry.place(z, log_lambda)
        total += self.smoothing.log_prob(free, log_lambda)
        for prior, matrix in self.priors:
            total += jnp.where(prior.support(matrix @ free), prior.log_prob(matrix @ free), -jnp.inf).sum()
        params = _constrain(self.model, free)
        if self.survivors is not None:
            total += log_likelihood(params, self.model, self.model.prepare(self.survivors))
        return total if self.penalty is None else total - self.penalty * self.model.roughness(params)

    def log_likelihood(self, params: Array) -> Array:
        return log_likelihood(params, self.model, self.data)

    def potential(self, point: dict[str, Array]) -> Array:
        """Minus the log posterior. It uses none of NumPyro's handlers, whose one stack all threads share."""
        z, log_lambda = point["z"], point.get("log_lambda", self.log_lambda)
        total = self.log_prior(z, log_lambda) + self.log_likelihood(self.params(z, log_lambda))
        return -(total + self.log_lambda.log_prob(log_lambda) if self.samples_penalty else total)


def log_likelihood(params: Array, model: Model, data: Any) -> Array:
    """The log-likelihood of prepared rows, by the quickest way to its gradient."""
    if isinstance(model, MixtureAFT) and suits_table(model, data):
        return tabulated_log_likelihood(model, params, data)
    return _log_likelihood(params, model, data)


@jax.custom_jvp
def _log_likelihood(params: Array, model: Model, data: Any) -> Array:
    return model.derivatives(params, data).value


@_log_likelihood.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The model's own gradient is far cheaper than autodiff's, and the compiler drops the unused Hessian."""
    params, model, data = primals
    value, gradient, _ = model.derivatives(params, data)
    return value, gradient @ tangents[0]


def increments(model: Model, size: int) -> np.ndarray:
    """Which parameters are a monotone spline's increments, or its slopes."""
    found = np.zeros(size, bool)
    if isinstance(model, SplineModel) and as_stratified(model).baseline.shape:
        found[as_stratified(model).own(np.arange(size))[:, 1:]] = True
    return found


def _constrain(model: Model, free: Array) -> Array:
    return jnp.where(increments(model, len(free)), SOFTNESS * jax.nn.softplus(free / SOFTNESS), free)
