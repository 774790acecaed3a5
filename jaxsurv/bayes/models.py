"""The NumPyro model of a likelihood fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxsurv.bayes.density import Specification
from jaxsurv.bayes.distributions import is_predicting, record_lifetimes
from jaxsurv.bayes.specification import specify
from jaxsurv.errors import DataError
from jaxsurv.parts import Parts, parts_of


def numpyro_model(fit: Any, priors: Any = None, log_penalty: float | None = None) -> Callable[[], None]:
    """The model that `fit.sample` samples, for any NumPyro algorithm. Run it in double precision.

    It takes no arguments. The site `z` is near 0 at the fit, and `coef` records the coefficients. Under
    `Predictive`, the site `lifetimes` holds a new lifetime for each row that was fitted, given its entry.
    """
    parts = parts_of(fit)
    if parts.sample.causes:
        raise DataError("Competing risks have no NumPyro model to hand out. Use fit.sample() or fit.bootstrap().")
    parts = parts_of(parts.sampling.start()) if parts.sampling.start else parts
    return partial(_model, specify(parts, priors, log_penalty), parts)


def _model(spec: Specification, parts: Parts) -> None:
    assert parts.coefficients and parts.likelihood
    spec, matrix = jax.tree.map(jnp.asarray, spec), parts.coefficients.matrix
    log_lambda = numpyro.sample("log_lambda", spec.log_lambda) if spec.samples_penalty else spec.log_lambda
    z = numpyro.sample("z", dist.Normal().expand([len(spec.geometry.pull)]).to_event(1).mask(False))
    numpyro.factor("prior", spec.log_prior(z, log_lambda))
    params = spec.params(z, log_lambda)
    numpyro.deterministic("coef", matrix @ params[: matrix.shape[1]] + parts.coefficients.offset)
    if not is_predicting():
        numpyro.factor("lifetimes", spec.log_likelihood(params))
        return
    sample, scaling = parts.sample, parts.likelihood.optimum.scaling
    lifetime = spec.model.lifetime(params, jnp.asarray(scaling.apply(sample.x[sample.positions])))
    record_lifetimes("lifetimes", lifetime, jnp.asarray(sample.entry[sample.positions] / scaling.unit), scaling.unit)
