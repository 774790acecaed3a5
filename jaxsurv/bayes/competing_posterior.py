"""The posterior of competing causes: each cause's own prior and coordinates, under the likelihood of all."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.bayes.density import Point, Specification, log_likelihood
from jaxsurv.bayes.specification import specify
from jaxsurv.core import CompetingHazards
from jaxsurv.engine.row_scores import padded_rows
from jaxsurv.parts import Parts
from jaxsurv.prediction.fitted import FittedModel
from jaxsurv.runtime.compiling import compiled


class CausesSpecification(NamedTuple):
    """It serves the sampler as a `Specification` does, with a point for each cause.

    Where the likelihood splits by cause, each has its own rows, and there are no `data` here.
    """

    causes: list[Specification]
    model: CompetingHazards | None = None
    data: Any = None

    @property
    def first(self) -> list[Point]:
        return [cause.first for cause in self.causes]

    def potential(self, points: list[Point]) -> Array:
        total = jnp.stack([cause.potential(point) for cause, point in zip(self.causes, points, strict=True)]).sum()
        if self.model is None:
            return total
        return total - log_likelihood(self.record(points)["params"], self.model, self.data)

    def record(self, points: list[Point]) -> dict[str, Array]:
        each = [cause.record(point) for cause, point in zip(self.causes, points, strict=True)]
        joined = {name: jnp.hstack([own[name] for own in each]) for name in each[0]}
        return joined | {"log_prior": joined["log_prior"].sum()}


def specify_causes(parts: Parts, priors: Any, log_penalty: float | None) -> CausesSpecification:
    assert parts.likelihood
    joint, causes, start = parts.likelihood.optimum, [], 0
    if not parts.sample.is_coupled:
        return CausesSpecification([specify(own, priors, log_penalty) for own in parts.sampling.causes])
    for own, size in zip(parts.sampling.causes, joint.model.sizes, strict=True):
        block, start = slice(start, start + size), start + size
        centred = own.likelihood.optimum._replace(
            estimate=joint.estimate[block], precision=joint.precision[block, block], covariance=None
        )
        likelihood = FittedModel(own.study.covariates, centred._replace(information=joint.information[block, block]))
        causes.append(specify(replace(own, likelihood=likelihood), priors, log_penalty)._replace(data=None))
    data = compiled(CompetingHazards.prepare)(joint.model, padded_rows(parts.sample, joint.scaling))
    return CausesSpecification(causes, joint.model, data)
