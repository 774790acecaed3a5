"""The parts of competing causes with Cox models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.estimators.competing.side_by_side import CauseRows, Causes, slices
from jaxsurv.estimators.cox.fit import CoxFit
from jaxsurv.estimators.cox.model import CoxModel
from jaxsurv.parts import Parts, parts_of
from jaxsurv.prediction.cause_steps import CauseSteps, OneStepCause, all_causes
from jaxsurv.prediction.curves import Curves
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.runtime.clusters import sandwich_filling
from jaxsurv.uncertainty.incidence import IncidenceLimits
from jaxsurv.uncertainty.kinds import Resampled
from jaxsurv.uncertainty.linearized import Jumps, Linearized
from jaxsurv.uncertainty.steps import step_limits


@dataclass(frozen=True)
class CoxCauses:
    """Causes with Cox models. The estimate has all their coefficients, and then all their baselines' jumps."""

    causes: Causes
    models: list[CoxModel]

    @classmethod
    def of(cls, rows: CauseRows, fits: list[CoxFit]) -> "CoxCauses":
        each, models = [parts_of(fit) for fit in fits], [fit.__jaxsurv_record__().model() for fit in fits]
        widths = [len(model.coef) for model in models]
        places = slices(widths + [parts.estimates.size - width for parts, width in zip(each, widths, strict=True)])
        return cls(Causes(rows, each, [np.r_[places[i], places[len(each) + i]] for i in range(len(each))]), models)

    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        causes, sample = self.causes, self.causes.rows.sample
        estimate = self._joined([parts.estimates for parts in causes.each])[0]
        general = Linearized(Resampled(sample, estimate, self._refit), self._jumps)
        family = self._family(all_causes)
        limits = step_limits(sample, estimate, family, general, partial(self._at_risk, range(len(causes.each))))
        return Parts(
            sample, estimate[None], family, limits, self._refit, causes.all_coefficients(estimate, self._covariance)
        )

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""
        family, estimate = self._family(partial(OneStepCause.of, position)), whole.estimates[0]
        limits = IncidenceLimits(estimate, family, whole.general, partial(self._at_risk, [position]))
        coefficients = self.causes.coefficients(position, estimate, self._covariance)
        return replace(whole, family=family, uncertainty=limits, coefficients=coefficients)

    @cached_property
    def _times(self) -> np.ndarray:
        sample = self.causes.rows.sample
        return np.unique(sample.lower[sample.failed])

    def _family(self, curves_of: Callable[[list[CauseSteps], np.ndarray], Curves]) -> CurveFamily:
        def curves(estimates: np.ndarray, x: np.ndarray) -> Curves:
            each, ages = self.causes.curves(estimates, x), np.r_[0, self._times][None, None]
            jumps = np.array([np.diff(cause.between(np.zeros((1, 1, 1)), ages)) for cause in each])
            ends = np.min([np.broadcast_to(cause.end(), (1, len(x), 1)).ravel() for cause in each], axis=0)
            units = [CauseSteps(self._times, jumps[:, :, row], end, in_turn=False) for row, end in enumerate(ends)]
            return curves_of(units, np.arange(len(x)))

        return self.causes.family(curves, (len(self.causes.each) + 4) * len(self._times))

    def _joined(self, values: list[np.ndarray]) -> np.ndarray:
        """Each cause's values along the last axis, laid out as the estimate is."""
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(self.causes.entries))]

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        causes = self.causes
        return self._joined([parts.refit(causes.rows.weights(i, weights), mesh) for i, parts in enumerate(causes.each)])

    def _covariance(self) -> np.ndarray:
        """The covariance of all coefficients. Only clusters or sampling weights tie one cause's to another's."""
        rows = self.causes.rows
        if not rows.sample.robust:
            return block_diag(*(model.covariance() for model in self.models))
        moves = np.hstack([model.moves[own] for model, own in zip(self.models, rows.rows, strict=True)])
        return sandwich_filling(rows.sample, [(slice(None), moves)])

    def _jumps(self) -> Jumps:
        generals: list[Any] = [parts.general for parts in self.causes.each]
        each = [general.jumps() for general in generals]
        shared = [np.zeros((0, len(own.times))) if own.shared is None else own.shared for own in each]
        curves = [own.curves * len(each) + position for position, own in enumerate(each)]
        times, variances = (self._joined([getattr(own, name) for own in each]) for name in ("times", "variances"))
        return Jumps(times, variances, self._joined(curves), self._joined([block_diag(*shared)]))

    def _at_risk(self, positions: Any, query: Query) -> np.ndarray:
        """The least number at risk among these causes, each counted as its own model counts it."""
        causes = self.causes
        own: list[Any] = [(causes.each[i].uncertainty, causes.rows.columns[i]) for i in positions]
        return np.min([limits.band.at_risk(replace(query, x=query.x[:, columns])) for limits, columns in own], axis=0)
