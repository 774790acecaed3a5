"""The default priors, and the roughness penalty as a normal prior."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxsurv import caps
from jaxsurv.core import MixtureAFT
from jaxsurv.core.models import DIFFERENCES_PRIOR, WALK_PRIOR
from jaxsurv.core.regression.kernels import Kernel
from jaxsurv.core.splines.ageing import AgeingHazard
from jaxsurv.core.splines.hazard import SplineKernel
from jaxsurv.errors import DataError
from jaxsurv.runtime.compiling import on_host


class _UsualLogLambda(dist.Normal):
    """Marks a prior on log λ that the user left alone."""


@dataclass(frozen=True)
class Priors:
    """Weak priors that do not depend on the unit of time or of any covariate.

    The first four are NumPyro distributions on the whole real line. Time is measured in units of the
    geometric mean of the rows' last times. A spline's strata each have their own means, and the standard deviations
    are those within strata.

    Attributes:
        intercept: On the log lifetime of a unit with mean covariates; in the spline model, on its log hazard.
        coef: On each coefficient, per standard deviation of its column. It may have one entry for each.
            A penalized term, and all under `shrink=True`, has the fit's own prior instead.
        log_scale: On the log scale of an AFT model at mean covariates, and on its own coefficients as above.
            Likewise on a family's further shape, and on the logit of a cured share.
        log_lambda: On log λ, where λ is the precision of the penalized differences. By default it is the
            prior that the fit itself uses: Normal(4, 2.5), or Normal(-1, 3) for the walk of a spline's slope.
        ridge: The standard deviation of the mixture's log-weights around the normal shape, or of the log coefficients
            of a `penalty=0` spline around their mean; the default spline's mean slope has ten times this. It holds
            what the penalty leaves almost free, without which NUTS diverges.
        survivors: In the mixture model when every unit enters late, the data cannot tell how many fail before
            the least entry. The prior is that of this many units with mean covariates seen to reach it.
    """

    intercept: dist.Distribution = field(default_factory=lambda: dist.Normal(0.0, 10.0))
    coef: dist.Distribution = field(default_factory=lambda: dist.Normal(0.0, 5.0))
    log_scale: dist.Distribution = field(default_factory=lambda: dist.Normal(0.0, 2.5))
    log_lambda: dist.Distribution = field(default_factory=lambda: _UsualLogLambda(*DIFFERENCES_PRIOR))
    ridge: float = 5.0
    survivors: float = 5.0

    def __post_init__(self) -> None:
        caps.require_between("ridge", self.ridge, 0, np.inf)
        caps.require_between("survivors", self.survivors, 0, np.inf, closed=True)
        for name in ("intercept", "coef", "log_scale", "log_lambda"):
            prior = getattr(self, name)
            if not isinstance(prior, dist.Distribution) or prior.support != dist.constraints.real:
                raise DataError(f"The prior on {name} must be a NumPyro distribution on the whole real line.")
            if prior.batch_shape and name != "coef":
                raise DataError(f"The prior on {name} must be for one number, but its shape is {prior.batch_shape}.")


GivenPriors = Priors | dict[str, dist.Distribution] | None
"""What a user passes. A custom model takes a distribution for each name."""


def log_lambda_prior(kernel: Kernel, priors: Priors) -> dist.Distribution:
    """The user's prior on log λ, or else the one by which a fit of this kernel weighs its penalties."""
    is_usual = isinstance(priors.log_lambda, _UsualLogLambda)
    return dist.Normal(*WALK_PRIOR) if is_usual and isinstance(kernel, AgeingHazard) else priors.log_lambda


@on_host()
def baseline_prior(kernel: MixtureAFT | SplineKernel, ridge_sd: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prior of precision λ P + R on one baseline, as the `root` and `spectrum` of a `Smoothing`.

    Last comes the row that gives a spline's level, which that prior leaves free.
    """
    size = kernel.baseline_size
    level = np.eye(1, size)
    if isinstance(kernel, MixtureAFT):
        rough = np.diff(kernel.shape_basis, kernel.order, axis=0)
        roughness, ridge = rough.T @ rough, kernel.shape_basis.T @ kernel.shape_basis
    else:
        roughness = np.asarray(kernel.differences.T @ kernel.differences)
        ridge = np.diag(np.arange(size) > 0) * 1.0
        if isinstance(kernel, AgeingHazard):
            ridge /= 100 * (size - 1)  # all but flat, as in the fit
        elif kernel.shape:
            ridge *= 25  # increments add up, so they get a fifth of the ridge
        else:
            ridge, level = np.eye(size) - 1 / size, np.full((1, size), 1 / size)
    values, vectors = np.linalg.eigh(ridge / ridge_sd**2)
    vectors, values = vectors[:, values > 1e-13 * values.max()], values[values > 1e-13 * values.max()]
    spectrum, turn = np.linalg.eigh((vectors / np.sqrt(values)).T @ roughness @ (vectors / np.sqrt(values)))
    return (vectors * np.sqrt(values) @ turn).T, spectrum.clip(0), level


def sample_shape(name: str, model: MixtureAFT | None = None, priors: Priors | None = None) -> jax.Array:
    """Inside a NumPyro model, draw the shape of a mixture error from its smoothing prior.

    The sites are `<name>_log_lambda` and the standard normal `<name>_z`, which suits NUTS unless the
    data fix the shape closely.
    """
    return _sample_baseline(name, model or MixtureAFT(), priors or Priors())


def sample_spline(name: str, model: AgeingHazard, priors: Priors | None = None) -> jax.Array:
    """Inside a NumPyro model, draw the parameters of a spline hazard from its smoothing prior.

    `model` comes from `jaxsurv.core.default_spline`, outside the NumPyro model. The sites are those of `sample_shape`,
    and `<name>_level` for the log hazard in mid-life. `model.lifetime_at(params, [log_risk])` is then the lifetime.
    """
    return _sample_baseline(name, model, priors or Priors())


def _sample_baseline(name: str, kernel: MixtureAFT | SplineKernel, priors: Priors) -> jax.Array:
    root, spectrum, level = baseline_prior(jax.tree.map(np.asarray, kernel), priors.ridge)
    log_lambda = numpyro.sample(f"{name}_log_lambda", log_lambda_prior(kernel, priors))
    z = numpyro.sample(f"{name}_z", dist.Normal().expand([len(root)]).to_event(1))
    values = z * jax.lax.rsqrt(1 + jnp.exp(log_lambda) * spectrum)
    if len(root) < root.shape[1]:
        root, values = np.vstack([root, level]), jnp.append(values, numpyro.sample(f"{name}_level", priors.intercept))
    return numpyro.deterministic(name, jnp.asarray(np.linalg.inv(root)) @ values)
