"""Noticing that a mixture is asked about a part of its error that no unit has lived to show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from jaxsurv.core import MixtureAFT
from jaxsurv.core.aft.location_scale import split_offset
from jaxsurv.data.sample import Sample
from jaxsurv.errors import warn
from jaxsurv.prediction.queries import Query
from jaxsurv.runtime.compiling import compiled
from jaxsurv.runtime.problem import Optimum

_FAR = 2.0  # times the greatest cumulative hazard that any fitted unit was seen to reach
_FEW_LEFT = 0.1  # if no more than this share lives to the end of the data, the rest matters little
_ERRORS = np.linspace(-10, 10, 201)


@dataclass(frozen=True)
class MixtureReach:
    """How far a mixture's data reach. A covariate moves that age, so it is measured in cumulative hazard."""

    sample: Sample
    optimum: Optimum

    def review(self, query: Query, values: np.ndarray) -> np.ndarray:
        """Warn if the query reaches far past the data, for units that may well live so long."""
        rows = query.complete
        if self.optimum.is_partial or not (rows.any() and len(query.points)):
            return values
        x, given, furthest = query.x[rows], query.given[rows], query.points.max()
        with np.errstate(divide="ignore"):
            spent = self._spent(self._errors(x, given)) if given.any() else np.zeros(len(x))
            exposed = spent > self._edge + np.log(_FEW_LEFT)
            if not exposed.any():
                return values
            if query.what == "quantile":
                asked = spent[exposed].max() - np.log1p(-furthest)
            else:
                asked = self._spent(self._errors(x[exposed], furthest).max(keepdims=True))[0]
        if asked > _FAR * self._edge:
            warn(
                f"This asks far past the data, which end when {-np.expm1(-self._edge):.0%} of units have failed. The "
                "mixture's tail is not known there, and its limits are too narrow. Ask about earlier ages, or use "
                "spline_hazard, whose limits widen past the data."
            )
        return values

    @cached_property
    def _edge(self) -> float:
        return self._spent(self._errors(self.sample.x, self.sample.last).max(keepdims=True))[0]

    @cached_property
    def _cumulative_hazard(self) -> np.ndarray:
        """On the grid of errors."""
        model = self.optimum.model
        log_weights = compiled(MixtureAFT.log_weights)(model, self.optimum.estimate[-model.shape_size :])
        tails = log_ndtr((model.means - _ERRORS[:, None]) / model.basis_sd)
        return -np.logaddexp.reduce(log_weights + tails, axis=1)

    def _errors(self, x: np.ndarray, ages: np.ndarray | float) -> np.ndarray:
        model, scaling, estimate = self.optimum.model, self.optimum.scaling, self.optimum.estimate
        inner, offset = split_offset(scaling.apply(x), model.has_offset)
        split = inner.shape[1] - model.scale_columns
        location = estimate[0] + offset + inner[:, :split] @ estimate[1 : split + 1]
        log_scale = estimate[split + 1] + inner[:, split:] @ estimate[split + 2 : -model.shape_size]
        return (np.log(ages / scaling.unit) - location) * np.exp(-log_scale)

    def _spent(self, errors: np.ndarray) -> np.ndarray:
        """The cumulative hazard at these errors."""
        return np.interp(errors, _ERRORS, self._cumulative_hazard)
