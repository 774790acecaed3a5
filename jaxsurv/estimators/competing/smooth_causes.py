"""The parts of competing causes with likelihood models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsurv.engine.problem import Optimum
from jaxsurv.estimators.competing.side_by_side import CauseRows, Causes, slices
from jaxsurv.parts import FittedRows, Parts, Sampling
from jaxsurv.prediction.cause_curves import CAUSE_COST, AllCauses, OneCause
from jaxsurv.runtime.user_models import UserModel
from jaxsurv.uncertainty.around_maximum import Likelihood
from jaxsurv.uncertainty.monotone import MonotoneBand


@dataclass(frozen=True)
class SmoothCauses:
    """Causes with likelihood models, whose parameters stand side by side."""

    causes: Causes
    likelihood: Likelihood
    sampling: Sampling

    @classmethod
    def of(cls, rows: CauseRows, each: list[Parts], optimum: Optimum, sampling: Sampling) -> "SmoothCauses":
        entries = [np.arange(part.start, part.stop) for part in slices(optimum.model.sizes)]
        likelihood = Likelihood(rows.sample, optimum)
        if rows.sample.is_coupled:
            each = [_with_joint_coefficients(parts, at, likelihood) for parts, at in zip(each, entries, strict=True)]
        return cls(Causes(rows, each, entries), likelihood, sampling)

    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        likelihood, causes = self.likelihood, self.causes
        sample, estimate = likelihood.sample, likelihood.optimum.estimate
        normals: list[Any] = [parts.general for parts in causes.each]
        normal = likelihood.normal(min(own.linear_from for own in normals))
        if not sample.is_coupled:  # a model's own way to valid draws starts from its own estimate
            normal = replace(normal, displace=self._displace)
        coefficients = causes.all_coefficients(estimate, likelihood.covariance)
        band, family = MonotoneBand(normal, sample.study), causes.family(self._all, 0)
        rows = FittedRows(sample, self._refit, likelihood)
        return Parts(
            sample.study, estimate[None], family, band, rows, coefficients, likelihood.fitted, sampling=self.sampling
        )

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""

        def curves(estimates: np.ndarray, x: np.ndarray) -> OneCause:
            return OneCause(self._all(estimates, x), position, (len(estimates), len(x)))

        causes = self.causes
        normal: Any = whole.general
        own: Any = causes.each[position].general
        return causes.of_one(
            whole,
            position,
            family=causes.family(curves, CAUSE_COST * len(causes.each)),
            uncertainty=MonotoneBand(replace(normal, df=own.df), whole.study),
            coefficients=causes.coefficients(position, whole.estimates[0], self.likelihood.covariance),
        )

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        if not self.likelihood.sample.is_coupled:
            return np.hstack(self.causes.refits(weights, mesh))
        for model in self.likelihood.optimum.model.models:
            if isinstance(model, UserModel):
                model.require_roughness()
        return self.likelihood.refit(weights, mesh)

    def _all(self, estimates: np.ndarray, x: np.ndarray) -> AllCauses:
        return AllCauses(self.causes.curves(estimates, x), float(np.median(self.likelihood.sample.last)))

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
