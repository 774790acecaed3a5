"""What a mixture's data cannot show: its hazard past the last error at which units were seen.

There the penalty continues the error as a normal one, with more confidence than any data justify. So in each draw the
log hazard drifts from the model's, by a normal deviate times about the gap between a lognormal's tail and a Weibull's.
No likelihood depends on that deviate. It is read off the shape's last difference, which sets only the weight of the
outermost component, and is therefore noise from the prior in every kind of draw.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import exprel

from jaxsurv.core.likelihood import cumulative_hazard
from jaxsurv.curves.smooth import NEW, ModelCurves
from jaxsurv.fit.problem import Drift, Optimum
from jaxsurv.formula.sample import Sample
from jaxsurv.runtime.compiling import on_host
from jaxsurv.runtime.tiles import Quantity

_LAST_UNITS = 5  # the data end where only so many units have gone further
_MOST_DEVIATE = 3.5
# The gap in log hazard, against the log cumulative hazard past the data. It starts steeply, because the penalty already
# bends the last of the data, and it stops growing, so that a mean stays finite.
_PAST, _GAP = np.array([0, 0.1, 2.5]), np.array([0, 0.25, 1.7])


def find_drift(sample: Sample, optimum: Optimum) -> Drift:
    """That of a mixture whose covariance allows for the choice of its penalty."""
    model, estimate, scaling = optimum.model, optimum.estimate, optimum.scaling
    with on_host(), np.errstate(divide="ignore"):
        location, log_scale = model.predictors(estimate, scaling.apply(sample.x))
        errors = (np.log(sample.last / scaling.unit) - location) / np.exp(log_scale)
    furthest = np.argsort(-errors)
    row = furthest[np.searchsorted(sample.counts[furthest].cumsum()[:-1], _LAST_UNITS - 1e-6)]
    curves = ModelCurves(model, estimate[None], scaling.apply(sample.x[[row]]), scaling.unit)
    edge, last = curves.between(NEW, NEW + sample.last[row]).item(), model.layout.size - 1
    assert optimum.covariance is not None
    return Drift(max(edge, 1e-12), float(estimate[last]), float(np.sqrt(optimum.covariance[last, last])))


def with_drift(curves: ModelCurves, optimum: Optimum) -> ModelCurves:
    """The same curves, if the model has no drift or they are those of its estimate."""
    if optimum.drift is None:
        return curves
    edge, centre, error = optimum.drift
    deviates = (curves.params[:, optimum.model.layout.size - 1] - centre) / error
    if not deviates.any():
        return curves
    deviates = deviates.clip(-_MOST_DEVIATE, _MOST_DEVIATE)[:, None, None]
    return _DriftingCurves(curves.model, curves.params, curves.inputs, curves.unit, edge, deviates)


@dataclass(frozen=True)
class _DriftingCurves(ModelCurves):
    """A model's curves, whose hazards drift past the cumulative hazard `edge`, each draw's by its own deviate."""

    edge: float
    deviates: np.ndarray

    def hazard(self, times: np.ndarray) -> np.ndarray:
        gap = np.interp(self._past(self._map(cumulative_hazard, times)), _PAST, _GAP)
        return super().hazard(times) * np.exp(self.deviates * gap)

    def _cumulative(self, function: Quantity, times: np.ndarray) -> np.ndarray:
        plain = self._map(function, times)
        if not (plain > self.edge).any():
            return plain
        past, total = self._past(plain), np.minimum(plain, self.edge)
        for (start, stop), (first, last) in zip(pairwise(_PAST), pairwise(_GAP), strict=True):
            width, growth = past.clip(start, stop) - start, 1 + self.deviates * (last - first) / (stop - start)
            total += self.edge * np.exp(start + self.deviates * first) * width * exprel(growth * width)
        return total + np.maximum(plain - self.edge * np.exp(_PAST[-1]), 0) * np.exp(self.deviates * _GAP[-1])

    def _past(self, cumulative: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(cumulative, self.edge)) - np.log(self.edge)
