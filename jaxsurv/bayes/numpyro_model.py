"""The NumPyro model of a likelihood fit."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from jaxsurv.bayes.density import Point, Specification, tilt_prior
from jaxsurv.bayes.distributions import is_predicting, record_lifetimes
from jaxsurv.bayes.priors import GivenPriors
from jaxsurv.bayes.specification import specify
from jaxsurv.core.background import OverallLifetime
from jaxsurv.errors import DataError
from jaxsurv.fit.background import expected_of
from jaxsurv.parts import Parts, Result, parts_of
from jaxsurv.runtime.process import require_jax_threads


def numpyro_model(fit: Result, priors: GivenPriors = None, log_penalty: float | None = None) -> Callable[[], None]:
    """The model that `fit.sample` samples, for any NumPyro algorithm. Run it in double precision.

    It takes no arguments. The site `z` is near 0 at the fit, and `coef` records the coefficients. Under
    `Predictive`, the site `lifetimes` holds a new lifetime for each row that was fitted, between its entry and any
    truncation. Without posterior draws, `Predictive` samples the prior.
    """
    require_jax_threads()
    parts = parts_of(fit)
    if parts.study.causes:
        raise DataError("Competing risks have no NumPyro model to hand out. Use fit.sample() or fit.bootstrap().")
    parts = parts_of(parts.sampling.start()) if parts.sampling.start else parts
    return partial(_model, specify(parts, priors, log_penalty), parts)


class _Coordinates(dist.Distribution):
    """The site of z. Its density is a factor of its own, and only `Predictive` draws it from the prior."""

    support = dist.constraints.real_vector
    pytree_data_fields = ("spec", "point")

    def __init__(self, spec: Specification, point: Point) -> None:
        self.spec, self.point = spec, point
        super().__init__(event_shape=spec.first["z"].shape)

    def log_prob(self, value: jax.Array) -> jax.Array:
        return jnp.zeros(value.shape[:-1])

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        spec = self.spec
        if spec.penalty is not None and sum(len(matrix) for _, matrix in spec.priors) != len(spec.geometry.pull):
            raise DataError("A flat prior cannot be sampled. Give each parameter of the custom model one, in priors=.")
        return jnp.broadcast_to(spec.from_prior(key, self.point), (*sample_shape, *self.event_shape))


def _model(spec: Specification, parts: Parts) -> None:
    assert parts.coefficients and parts.likelihood
    spec = jax.tree.map(jnp.asarray, spec)
    matrix = parts.coefficients.matrix
    sites = {"log_lambda": spec.log_lambda, "log_sd": None if spec.sd is None else spec.sd.to_event(1)}
    if "tilt" in spec.first:
        sites["tilt"] = tilt_prior().expand(spec.first["tilt"].shape).to_event(1)
    point = {name: numpyro.sample(name, prior) for name, prior in sites.items() if name in spec.first}
    flat = dist.Normal().expand(spec.first["z"].shape).to_event(1).mask(False)
    at = spec.unfold(point | {"z": numpyro.sample("z", _Coordinates(spec, point) if is_predicting() else flat)})
    numpyro.factor("prior", at.inner_prior + at.outer_prior)
    numpyro.deterministic("coef", matrix @ at.params[: matrix.shape[1]] + parts.coefficients.offset)
    if not is_predicting():
        numpyro.factor("lifetimes", spec.log_likelihood(at))
        return
    sample, scaling = parts.sample, parts.likelihood.optimum.scaling
    lifetime = spec.model.lifetime_of(at.estimate, jax.tree.map(jnp.asarray, scaling.apply(sample.x[sample.positions])))
    if expected := expected_of(sample.covariates, jnp.asarray(sample.x[sample.positions]), scaling.unit):
        lifetime = OverallLifetime(lifetime, expected)
    entry = jnp.asarray(sample.entry[sample.positions] / scaling.unit)
    truncation = None if sample.truncation is None else sample.truncation[sample.positions] / scaling.unit
    record_lifetimes("lifetimes", lifetime, entry, truncation, scaling.unit)
