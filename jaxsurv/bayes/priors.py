"""The default priors, and the roughness penalty as a normal prior."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg

from jaxsurv import limits
from jaxsurv.core import MixtureAFT, Model
from jaxsurv.core.splines.slope_walk import AgeingHazard
from jaxsurv.core.stratified import StratifiedHazard
from jaxsurv.errors import DataError
from jaxsurv.uncertainty.penalties import DIFFERENCES_PRIOR, WALK_PRIOR


class _UsualLogLambda(dist.Normal):
    """Marks a prior on log λ that the user left alone."""


@dataclass(frozen=True)
class Priors:
    """Weak priors that do not depend on the unit of time or of any covariate.

    The first four are NumPyro distributions on the whole real line. Time is measured in units of the
    geometric mean of the rows' last times.

    Attributes:
        intercept: On the log lifetime of a unit with mean covariates; in the spline model, on its log hazard.
        coef: On each coefficient, per standard deviation of its column. It may have one entry for each.
        log_scale: On the log scale of an AFT model at mean covariates, and on its own coefficients as above.
        log_lambda: On log λ, where λ is the precision of the penalized differences. By default it is the
            prior that the fit itself uses: Normal(4, 2.5), or Normal(-1, 3) for the walk of a spline's slope.
        ridge: The standard deviation of the mixture's log-weights around the normal shape; a spline's
            mean slope has ten times this. It holds what the penalty leaves almost free.
        survivors: In the mixture model when every unit enters late, the data cannot tell how many fail before
            the least entry. The prior is that of this many units with mean covariates seen to reach it.
    """

    intercept: Any = field(default_factory=lambda: dist.Normal(0.0, 10.0))
    coef: Any = field(default_factory=lambda: dist.Normal(0.0, 5.0))
    log_scale: Any = field(default_factory=lambda: dist.Normal(0.0, 2.5))
    log_lambda: Any = field(default_factory=lambda: _UsualLogLambda(*DIFFERENCES_PRIOR))
    ridge: float = 5.0
    survivors: float = 5.0

    def __post_init__(self) -> None:
        limits.require_between("ridge", self.ridge, 0, np.inf)
        limits.require_between("survivors", self.survivors, 0, np.inf, closed=True)
        for name in ("intercept", "coef", "log_scale", "log_lambda"):
            prior = getattr(self, name)
            if not isinstance(prior, dist.Distribution) or prior.support != dist.constraints.real:
                raise DataError(f"The prior on {name} must be a NumPyro distribution on the whole real line.")
            if prior.batch_shape and name != "coef":
                raise DataError(f"The prior on {name} must be for one number, but its shape is {prior.batch_shape}.")


def log_lambda_prior(model: Model, priors: Priors) -> Any:
    """The user's prior on log λ, or else the one by which a fit of this model weighs its penalties."""
    is_usual = isinstance(priors.log_lambda, _UsualLogLambda)
    baseline = model.baseline if isinstance(model, StratifiedHazard) else model
    return dist.Normal(*WALK_PRIOR) if is_usual and isinstance(baseline, AgeingHazard) else priors.log_lambda


class _PackedNormal(NamedTuple):
    loc: Any
    scale: Any


def pack_normals(tree: Any) -> Any:
    """Turn normal priors into plain records. A program that takes a NumPyro distribution cannot be kept on disk."""

    def is_normal(node: Any) -> bool:
        return type(node) in (dist.Normal, _UsualLogLambda)

    return jax.tree.map(lambda n: _PackedNormal(n.loc, n.scale) if is_normal(n) else n, tree, is_leaf=is_normal)


def unpack_normals(tree: Any) -> Any:
    """The inverse of `pack_normals`."""

    def is_packed(node: Any) -> bool:
        return isinstance(node, _PackedNormal)

    return jax.tree.map(lambda n: dist.Normal(*n, validate_args=False) if is_packed(n) else n, tree, is_leaf=is_packed)


def shape_precisions(model: MixtureAFT, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """P and R in the shape's prior precision λ P + R."""
    rough = np.diff(model.shape_basis, model.order, axis=0)
    return rough.T @ rough, model.shape_basis.T @ model.shape_basis / ridge**2


def sample_shape(name: str, model: MixtureAFT | None = None, priors: Priors | None = None) -> jax.Array:
    """Inside a NumPyro model, draw the shape of a mixture error from its smoothing prior.

    The sites are `<name>_log_lambda` and the standard normal `<name>_z`, which suits NUTS unless the
    data fix the shape closely.
    """
    priors = priors or Priors()
    roughness, vectors = scipy.linalg.eigh(*shape_precisions(model or MixtureAFT(), priors.ridge))
    log_lambda = numpyro.sample(f"{name}_log_lambda", priors.log_lambda)
    z = numpyro.sample(f"{name}_z", dist.Normal().expand([len(roughness)]).to_event(1))
    return numpyro.deterministic(name, jnp.asarray(vectors) @ (z * jax.lax.rsqrt(1 + jnp.exp(log_lambda) * roughness)))
