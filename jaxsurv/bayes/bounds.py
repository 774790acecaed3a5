"""Priors that rule out some values, as of one sign. NUTS moves on the whole line, which is mapped into them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
import scipy.optimize

from jaxsurv.core.backend import Array
from jaxsurv.core.newton import autodiff
from jaxsurv.runtime.compiling import compiled, in_double

_FLATTEST = 0.01  # the least curvature that is believed of an unbounded value


class Bounds(NamedTuple):
    """The map from free parameters to those that the priors allow.

    Attributes:
        priors: Each with the positions of its parameters.
        carry: How every parameter follows the bounded ones, by its regression on them at the fit.
    """

    priors: list[tuple[dist.Distribution, Array]]
    carry: Array

    @property
    def places(self) -> Array:
        return jnp.concatenate([at for _, at in self.priors])

    def inside(self, free: Array) -> tuple[Array, Array]:
        """The parameters, and the log of the map's Jacobian."""
        values, log_jacobian = [], jnp.zeros(())
        for prior, at in self.priors:
            transform = dist.biject_to(prior.support)
            values.append(transform(free[at]))
            log_jacobian += transform.log_abs_det_jacobian(free[at], values[-1]).sum()
        return jnp.asarray(free).at[self.places].set(0) + self.carry @ jnp.concatenate(values), log_jacobian

    def unbounded(self, params: Array) -> Array:
        """The way back. It is not finite for a parameter that a prior rules out."""
        values = [dist.biject_to(prior.support).inv(params[at]) for prior, at in self.priors]
        return jnp.asarray(params - self.carry @ params[self.places]).at[self.places].set(jnp.concatenate(values))


def within_supports(
    priors: list[tuple[dist.Distribution, np.ndarray]], estimate: np.ndarray, root: np.ndarray
) -> tuple[Bounds | None, np.ndarray, np.ndarray]:
    """The map, if a prior needs one; and the centre and a root of the covariance of the free parameters.

    Each prior has a matrix that picks its parameters. The likelihood is taken as normal, around the `estimate`.
    """
    bounded, is_taken = [], np.zeros(len(estimate), bool)
    for prior, matrix in priors:
        at = matrix.argmax(axis=1)
        if _is_bounded(prior, len(at)) and not is_taken[at].any():
            bounded.append((prior, at))
            is_taken[at] = True
    if not bounded:
        return None, estimate, root
    places = np.concatenate([at for _, at in bounded])
    errors = np.linalg.norm(root[places], axis=1)
    turned = root[places] / errors[:, None]
    whitening = np.linalg.pinv(turned) / errors
    carry = root @ whitening
    carry[places] = np.eye(len(places))
    bounds = Bounds(bounded, carry)
    centre = estimate - carry @ estimate[places]
    centre[places], curvature = _mode(bounds, estimate, whitening, places)
    values, vectors = np.linalg.eigh(curvature)
    axes = np.hstack([np.zeros(carry.shape), root @ scipy.linalg.null_space(turned)])
    axes[places] = np.pad(vectors / np.sqrt(values.clip(_FLATTEST)), ((0, 0), (0, len(estimate) - len(places))))
    return bounds, centre, axes


def _is_bounded(prior: dist.Distribution, size: int) -> bool:
    """Whether its support is a part of the space that the whole can be mapped onto, as a simplex is not."""
    support = prior.support
    if support.is_discrete or getattr(support, "base_constraint", support) == dist.constraints.real:
        return False
    return dist.biject_to(support).inverse_shape((size,)) == (size,)


def _mode(
    bounds: Bounds, estimate: np.ndarray, whitening: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """That of the bounded parameters' free values, and the curvature there."""

    def derivatives(values: np.ndarray) -> tuple[np.ndarray, ...]:
        return compiled(_derivatives)(values, bounds, estimate, whitening)

    start = in_double(bounds.unbounded)(estimate)[places]
    found = scipy.optimize.minimize(
        lambda values: derivatives(values)[:2],
        np.where(np.abs(start) < 30, start, 0),
        method="trust-exact",
        jac=True,
        hess=lambda values: derivatives(values)[2],
    )
    return found.x, found.hess


def _derivatives(values: jax.Array, bounds: Bounds, estimate: jax.Array, whitening: jax.Array) -> tuple[Array, ...]:
    def potential(at: Array) -> Array:
        params, log_jacobian = bounds.inside(estimate.at[bounds.places].set(at))
        distance = whitening @ (params - estimate)[bounds.places]
        return distance @ distance / 2 - log_jacobian - sum(p.log_prob(params[own]).sum() for p, own in bounds.priors)

    return autodiff(potential)(values)
