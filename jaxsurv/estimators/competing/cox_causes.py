"""The parts of competing causes with Cox models."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from jax.sharding import Mesh
from scipy.linalg import block_diag

from jaxsurv.engine.matrices import square_root
from jaxsurv.estimators.competing.side_by_side import CauseRows, Causes, slices
from jaxsurv.estimators.cox.cox_fit import CoxFit
from jaxsurv.parts import FittedRows, Parts, parts_of
from jaxsurv.prediction.cause_steps import RegressionSteps
from jaxsurv.prediction.family import CurveFamily
from jaxsurv.prediction.queries import Query
from jaxsurv.runtime.sandwich import cluster_df, sandwich_filling
from jaxsurv.uncertainty.general_limits import Normal, Resampled
from jaxsurv.uncertainty.incidence import IncidenceLimits
from jaxsurv.uncertainty.linearized import Jumps, Linearized
from jaxsurv.uncertainty.step_band import step_limits


@dataclass(frozen=True)
class CoxCauses:
    """Causes with Cox models. The estimate has all their coefficients, and then all their baselines' jumps."""

    causes: Causes
    baselines: list[Any]

    @classmethod
    def of(cls, rows: CauseRows, fits: list[CoxFit]) -> "CoxCauses":
        each, baselines = [parts_of(fit) for fit in fits], [fit.__jaxsurv_record__().baseline() for fit in fits]
        widths = [baseline.size for baseline in baselines]
        places = slices(widths + [parts.estimates.size - width for parts, width in zip(each, widths, strict=True)])
        return cls(Causes(rows, each, [np.r_[places[i], places[len(each) + i]] for i in range(len(each))]), baselines)

    def whole(self) -> Parts:
        """The parts of a failure from any cause."""
        causes, sample = self.causes, self.causes.rows.sample
        estimate = self._joined([parts.estimates for parts in causes.each])[0]
        size = sum(baseline.size for baseline in self.baselines)
        normal = Normal(estimate[:size], lambda: square_root(self._covariance()), np.asarray, df=cluster_df(sample))
        general = Linearized(estimate, self._jumps, Resampled(sample, estimate, self._refit), normal)
        family = self._family(None)
        limits = step_limits(sample, estimate, family, general, partial(self._at_risk, range(len(causes.each))))
        coefficients = causes.all_coefficients(estimate, self._covariance)
        return Parts(sample.study, estimate[None], family, limits, FittedRows(sample, self._refit), coefficients)

    def one(self, whole: Parts, position: int) -> Parts:
        """The parts of one cause."""
        family, estimate = self._family(position), whole.estimates[0]
        limits = IncidenceLimits(estimate, family, whole.general, partial(self._at_risk, [position]))
        coefficients = self.causes.coefficients(position, estimate, self._covariance)
        return self.causes.of_one(whole, position, family=family, uncertainty=limits, coefficients=coefficients)

    @cached_property
    def _times(self) -> np.ndarray:
        sample = self.causes.rows.sample
        return np.unique(sample.lower[sample.failed])

    def _family(self, position: int | None) -> CurveFamily:
        def curves(estimates: np.ndarray, x: np.ndarray) -> RegressionSteps:
            return RegressionSteps(self.causes.curves(estimates, x), self._times, position)

        return self.causes.family(curves, (len(self.causes.each) + 4) * len(self._times))

    def _joined(self, values: list[np.ndarray]) -> np.ndarray:
        """Each cause's values along the last axis, laid out as the estimate is."""
        return np.concatenate(values, axis=-1)[..., np.argsort(np.concatenate(self.causes.entries))]

    def _refit(self, weights: np.ndarray, mesh: Mesh | None = None) -> np.ndarray:
        return self._joined(self.causes.refits(weights, mesh))

    def _covariance(self) -> np.ndarray:
        """The covariance of all coefficients. Only clusters or sampling weights tie one cause's to another's."""
        rows, regressions = self.causes.rows, [baseline.regression for baseline in self.baselines]
        apart = block_diag(*(regression.covariance() for regression in regressions))
        if not rows.sample.robust:
            return apart
        dfbeta = np.hstack(
            [own.dfbeta(len(own.optimum.estimate))[at] for own, at in zip(regressions, rows.rows, strict=True)]
        )
        is_between = block_diag(*(np.ones(own.optimum.precision.shape) for own in regressions)) == 0
        return np.where(is_between, sandwich_filling(rows.sample, [(slice(None), dfbeta)]), apart)

    def _jumps(self) -> Jumps:
        each = [baseline.errors() for baseline in self.baselines]
        shared = [np.zeros((0, len(own.times))) if own.shared is None else own.shared for own in each]
        curves = [own.curves * len(each) + position for position, own in enumerate(each)]
        times, variances = (self._joined([getattr(own, name) for own in each]) for name in ("times", "variances"))
        return Jumps(times, variances, self._joined(curves), self._joined([block_diag(*shared)]))

    def _at_risk(self, positions: Any, query: Query) -> np.ndarray:
        """The least number at risk among these causes, each counted as its own model counts it."""
        causes = self.causes
        own: list[Any] = [(causes.each[i].uncertainty, causes.rows.columns[i]) for i in positions]
        return np.min([limits.band.at_risk(replace(query, x=query.x[:, columns])) for limits, columns in own], axis=0)
