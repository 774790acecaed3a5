"""The posterior of competing causes: each cause's own prior and coordinates, under the likelihood of all."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.bayes.density import Specification, log_likelihood
from jaxsurv.bayes.specification import specify
from jaxsurv.core import CompetingHazards
from jaxsurv.parts import Parts
from jaxsurv.runtime.compiling import compiled
from jaxsurv.runtime.scores import inner_rows
from jaxsurv.uncertainty.likelihood import Likelihood


class CausesSpecification(NamedTuple):
    """It serves the sampler as a `Specification` does, with a log λ for each cause that samples its own."""

    model: CompetingHazards
    data: Any
    causes: list[Specification]
    log_lambda: Any = 0.0  # stands in when none is sampled

    @property
    def size(self) -> int:
        return sum(self.model.sizes)

    def params(self, z: Array, log_lambda: Array) -> Array:
        return jnp.concatenate([cause.params(*point) for cause, *point in self._each(z, log_lambda)])

    def potential(self, point: dict[str, Array]) -> Array:
        z, log_lambdas = point["z"], point.get("log_lambda", self.log_lambda)
        total = log_likelihood(self.params(z, log_lambdas), self.model, self.data)
        for cause, own, log_lambda in self._each(z, log_lambdas):
            total += cause.log_prior(own, log_lambda)
            total += cause.log_lambda.log_prob(log_lambda) if cause.samples_penalty else 0
        return -total

    def _each(self, z: Array, log_lambda: Array) -> Iterator[tuple[Specification, Array, Array]]:
        sampled = 0
        for cause, (_, own) in zip(self.causes, self.model.split(z), strict=True):
            yield cause, own, log_lambda[sampled] if cause.samples_penalty else cause.log_lambda
            sampled += cause.samples_penalty


def specify_causes(parts: Parts, priors: Any, log_penalty: float | None) -> tuple[CausesSpecification, Any, Any]:
    """The density; then the fits' penalties and their units, for the causes that sample them, or None."""
    assert parts.likelihood
    found, causes, sampled, start = parts.likelihood.optimum, [], [], 0
    for own, size in zip(parts.sampling.causes, found.model.sizes, strict=True):
        block, start = slice(start, start + size), start + size
        curvature = {name: getattr(found, name)[block, block] for name in ("precision", "information")}
        centred = own.likelihood.optimum._replace(estimate=found.estimate[block], covariance=None, **curvature)
        spec = specify(replace(own, likelihood=Likelihood(own.sample, centred)), priors, log_penalty)
        causes.append(spec._replace(data=None))
        sampled += [(centred.penalty, own.sampling.penalty_unit)] * spec.samples_penalty
    data = compiled(CompetingHazards.prepare)(found.model, inner_rows(parts.sample, found.scaling))
    penalties, units = np.array(sampled).T if sampled else (None, None)
    return CausesSpecification(found.model, data, causes), penalties, units
