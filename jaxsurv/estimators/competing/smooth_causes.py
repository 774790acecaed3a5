"""The parts of competing causes with likelihood models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsurv.estimators.competing.joint import is_coupled
from jaxsurv.estimators.competing.side_by_side import CauseRows, Causes, slices
from jaxsurv.parts import Parts, Sampling
from jaxsurv.prediction.causes import CAUSE_COST, AllCauses, OneCause
from jaxsurv.runtime.problem import Optimum
from jaxsurv.runtime.user_models import UserModel
from jaxsurv.uncertainty.likelihood import Likelihood


@dataclass(frozen=True)
class SmoothCauses:
    """Causes with likelihood models, whose parameters stand side by side."""

    causes: Causes
    likelihood: Likelihood
    sampling: Sampling

    @classmethod
    def of(cls, rows: CauseRows, each: list[Parts], found: Optimum, sampling: Sampling) -> "SmoothCauses":
        entries = [np.arange(part.start, part.stop) for part in slices(found.model.sizes)]
        likelihood = Likelihood(rows.sample, found)
        if is_coupled(rows.sample):
            each = [_with_joint_coefficients(parts, at, likelihood) for parts, at in zip(each, entries, strict=True)]
        return cls(Causes(rows, each, entries), likelihood, sampling)

    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        likelihood, causes = self.likelihood, self.causes
        sample, estimate = likelihood.sample, likelihood.optimum.estimate
        normals: list[Any] = [parts.general for parts in causes.each]
        normal = likelihood.normal(min(own.linear_from for own in normals))
        if not is_coupled(sample):  # a model's own way to valid draws starts from its own estimate
            normal = replace(normal, displace=self._displace)

        def refit(weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
            for model in likelihood.optimum.model.models:
                if isinstance(model, UserModel):
                    model.require_roughness()
            return likelihood.refit(likelihood.root * np.sqrt(sample.weights.mean()), weights, mesh)

        coefficients = causes.all_coefficients(estimate, likelihood.covariance)
        return Parts(
            sample, estimate[None], causes.family(self._all, 0), normal, refit, coefficients, likelihood, self.sampling
        )

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""

        def curves(estimates: np.ndarray, x: np.ndarray) -> OneCause:
            return OneCause(self._all(estimates, x), position, (len(estimates), len(x)))

        causes = self.causes
        normal: Any = whole.uncertainty
        own: Any = causes.each[position].general
        return replace(
            whole,
            family=causes.family(curves, CAUSE_COST * len(causes.each)),
            uncertainty=replace(normal, df=own.df),
            coefficients=causes.coefficients(position, whole.estimates[0], self.likelihood.covariance),
        )

    def _all(self, estimates: np.ndarray, x: np.ndarray) -> AllCauses:
        return AllCauses(self.causes.curves(estimates, x), self.likelihood.curves(estimates, x))

    def _displace(self, changes: np.ndarray) -> np.ndarray:
        pairs: Any = zip(self.causes.each, self.causes.entries, strict=True)
        return np.hstack([parts.general.displace(changes[:, entries]) for parts, entries in pairs])


def _with_joint_coefficients(first: Parts, entries: np.ndarray, joint: Likelihood) -> Parts:
    """A cause's first fit gives the coefficients' names and scales, and the joint fit their values and errors."""
    assert first.coefficients

    def covariance() -> np.ndarray:
        return joint.covariance()[np.ix_(entries, entries)]

    estimate = joint.optimum.estimate[entries]
    named = replace(first.coefficients, estimate=estimate, inner_covariance=covariance, own_limits=None)
    return replace(first, coefficients=named)
