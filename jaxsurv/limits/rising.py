"""The parameters under which a user's function is a cumulative hazard: it rises over the data's rows and ages.

Outside them the likelihood is no likelihood, and a negative hazard can raise it without bound.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv.core import Model
from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import Inputs, cumulative_hazard
from jaxsurv.curves.smooth import NEW, ModelCurves
from jaxsurv.formula.sample import Sample
from jaxsurv.limits.likelihood import Likelihood
from jaxsurv.runtime.user_models import UserModel

_COUNT = 8  # of rows, besides the extreme ones, and of each kind of age
_SLIVER = 1e-3  # of the first and the last age: a rise over so short a time is the hazard there
_LEAST_RISE = 1e-12  # below this share of the cumulative hazard, a rise is rounding


def probe(sample: Sample, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Some of the sample's rows, the extreme ones among them, and ages that span its times."""
    x = sample.x
    times = np.unique(np.r_[sample.lower, sample.last])
    times = times[times > 0]
    spread = np.linspace(0, 1, count)
    rows = np.unique(np.r_[x.argmin(axis=0), x.argmax(axis=0), (spread * (len(x) - 1)).astype(int)])
    ages = np.r_[np.quantile(times, spread), times[-1] * spread[1:], times[0] / 10]
    return np.unique(x[rows], axis=0), np.sort(ages)


class Rises(NamedTuple):
    """The steps of some rows' cumulative hazards between some ages. `units` are the estimate's; NaN where level."""

    inputs: Inputs
    ages: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self | None:
        """None for our own models, which rise under all parameters."""
        optimum = likelihood.optimum
        if not isinstance(optimum.model, UserModel):
            return None
        x, ages = probe(likelihood.sample, _COUNT)
        x = x[np.arange(_COUNT + 2 * x.shape[1]) % len(x)]  # so that like data sets share their programs
        ages = np.sort(np.r_[ages[0] * _SLIVER, ages, ages[-1] * (1 - _SLIVER)])
        plain = cls(optimum.scaling.apply(x), ages, np.ones(()))
        rises = plain.under(optimum.model, optimum.estimate[None]).reshape(len(x), -1)
        return plain._replace(units=np.where(rises > _LEAST_RISE * (1 + rises.cumsum(axis=1)), rises, np.nan))

    def under(self, model: Model, draws: np.ndarray) -> np.ndarray:
        """All steps in their units, with a row for each draw. They are NaN where a life has ended."""
        cumulative = ModelCurves(model, draws, self.inputs, 1.0).between(NEW, self.ages[None, None])
        with np.errstate(all="ignore"):
            return np.asarray(self._margins(np.diff(cumulative, prepend=0))).reshape(len(draws), -1)

    def fall(self, model: Model, params: Array) -> Array:
        """Whether any does, for compiled code."""
        lifetime = model.lifetime_of(jax.lax.stop_gradient(params), self.inputs)
        ages = jnp.broadcast_to(self.ages, self.units.shape)
        cumulative = jax.vmap(lambda age: cumulative_hazard(lifetime, age), 1, 1)(ages)
        return jnp.any(self._margins(jnp.diff(cumulative, prepend=0)) < 0)

    def _margins(self, steps: Array) -> Array:
        """Negative where a step falls by more than rounding."""
        return (steps + _LEAST_RISE) / self.units
