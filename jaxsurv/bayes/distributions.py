"""Lifetimes as NumPyro distributions, and censored, truncated observations of them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv import core
from jaxsurv.core.backend import Array
from jaxsurv.errors import DataError, name_rows
from jaxsurv.formula.response import Response, validate


class _LifetimeDistribution(dist.Distribution):
    """A `jaxsurv.core.Lifetime` in NumPyro's clothes."""

    arg_constraints: ClassVar[dict[str, dist.constraints.Constraint]] = {}
    support = dist.constraints.positive
    pytree_data_fields = ("lifetime",)

    def __init__(self, lifetime: core.Lifetime, batch_shape: tuple[int, ...]) -> None:
        self.lifetime = lifetime
        super().__init__(batch_shape)

    def _times(self, value: ArrayLike) -> Array:
        times = jnp.asarray(value, float)
        return jnp.broadcast_to(times, jnp.broadcast_shapes(jnp.shape(times), self.batch_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        """The log-density."""
        return self.lifetime.log_density(self._times(value))

    def log_survival(self, value: ArrayLike) -> Array:
        """log P(T > value), precise far into the tail."""
        return self.lifetime.log_tails(self._times(value))[1]

    def cdf(self, value: ArrayLike) -> Array:
        """P(T <= value)."""
        return jnp.exp(self.lifetime.log_tails(self._times(value))[0])

    def icdf(self, q: ArrayLike) -> Array:
        """The quantile function."""
        return core.quantile(self.lifetime, -jnp.log1p(-self._times(q)))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Lifetimes drawn by inversion."""
        return core.quantile(self.lifetime, jax.random.exponential(key, (*sample_shape, *self.batch_shape)))


class MixtureDistribution(_LifetimeDistribution):
    """The lifetime exp(location + exp(log_scale) * error), with a Gaussian-mixture error.

    Args:
        location: The mean of the log lifetime.
        log_scale: The log of its standard deviation.
        shape: One vector for all units, as `sample_shape` gives. Zeros give the lognormal.
        model: Sets the knots.
    """

    def __init__(
        self, location: ArrayLike, log_scale: ArrayLike, shape: ArrayLike, model: core.MixtureAFT | None = None
    ) -> None:
        location, log_scale = jnp.broadcast_arrays(jnp.asarray(location, float), jnp.asarray(log_scale, float))
        error = (model or core.MixtureAFT()).error(jnp.asarray(shape, float))
        super().__init__(core.AcceleratedLifetime(error, location, log_scale), location.shape)


class SplineDistribution(_LifetimeDistribution):
    """The lifetime whose hazard is exp(log_risk) times a spline.

    Args:
        knots: Increasing, with both ends. The hazard is 0 before the first and constant after the last.
        coefficients: `len(knots) - 1 + degree` non-negative numbers, one vector for all units.
        log_risk: Each unit's log hazard ratio.
        degree: That of the polynomial pieces.
    """

    def __init__(self, knots: ArrayLike, coefficients: ArrayLike, log_risk: ArrayLike = 0.0, degree: int = 3) -> None:
        spline = core.BSpline(jnp.asarray(knots, float), degree)
        coefficients = jnp.asarray(coefficients, float)
        if coefficients.shape != (spline.size,):
            raise DataError(f"These knots need {spline.size} coefficients, not an array of shape {coefficients.shape}.")
        log_risk = jnp.asarray(log_risk, float)
        super().__init__(core.SplineLifetime(spline, coefficients, log_risk), log_risk.shape)


def observe(
    name: str,
    lifetime: dist.Distribution | core.Lifetime,
    response: Response | tuple[ArrayLike, ...],
    *,
    weights: ArrayLike | None = None,
) -> Array:
    """Add censored, truncated lifetimes to a NumPyro model, and return each row's log-likelihood.

    Under `numpyro.infer.Predictive` the site holds a new, uncensored lifetime for each row, between its entry and
    any `truncated_at`.

    Args:
        name: The site's name.
        lifetime: A distribution of this module, NumPyro's `Weibull`, `LogNormal` or `Exponential`, or any
            `jaxsurv.core.Lifetime`.
        response: A `jaxsurv.Surv` or `jaxsurv.Interval`, which is validated. Traced data go in as a tuple
            `(lower, upper)` or `(lower, upper, entry)`, in the convention of `jaxsurv.core.Rows`.
        weights: How many units each row stands for.
    """
    truncation = None
    if isinstance(response, Response):
        if (missing := pd.isna(response.lower + response.entry) | np.isnan(response.upper)).any():
            raise DataError(
                f"The response is missing in {name_rows(response.labels[missing])}. Remove such rows first."
            )
        response = validate(response)
        truncation = response.truncation
        if truncation is not None and not (within := response.upper <= truncation).all():
            raise DataError(
                f"truncated_at is missing, or the unit is not known to have failed by then, in "
                f"{name_rows(response.labels[~within])}. Correct or remove such rows."
            )
        response = (response.lower, response.upper, *([response.entry] if response.entry.any() else []))
    if not isinstance(response, tuple) or len(response) not in (2, 3):
        raise DataError(
            "response must be js.Surv(...), js.Interval(...) or a tuple (lower, upper) or (lower, upper, entry)."
        )
    lifetime = _as_lifetime(lifetime)
    times = [jnp.asarray(column, float) for column in response]
    values = core.log_likelihood(lifetime, *times)
    entry = jnp.broadcast_to(times[2] if len(times) == 3 else 0.0, values.shape)
    if truncation is not None:
        values = values - core.log_likelihood(lifetime, entry, jnp.asarray(truncation, float), entry)
    if weights is not None:
        values = jnp.asarray(weights) * values
    if is_predicting():
        record_lifetimes(name, lifetime, entry, truncation)
    else:
        numpyro.factor(name, values)
    return values


def is_predicting() -> bool:
    """Whether the model runs under `Predictive`, which masks every density. A mask of the model's own hides that."""
    handlers = getattr(numpyro.primitives, "_PYRO_STACK", ())  # private, so a version without it must still work
    return numpyro.get_mask() is False or any(getattr(handler, "mask", None) is False for handler in handlers)


def record_lifetimes(
    name: str, lifetime: core.Lifetime, entry: Array, truncation: np.ndarray | None, unit: float = 1.0
) -> None:
    """Draw a lifetime from each entry to any truncation, and record it times `unit` at an observed site."""
    key = numpyro.prng_key()
    if key is not None:
        passed = jnp.where(entry > 0, -lifetime.log_tails(jnp.where(entry > 0, entry, 1))[1], 0)
        levels = jax.random.exponential(key, entry.shape)
        if truncation is not None:
            chance = jnp.exp(core.log_likelihood(lifetime, entry, jnp.asarray(truncation, float), entry))
            levels = -jnp.log1p(chance * jnp.expm1(-levels))
        drawn = unit * core.quantile(lifetime, passed + levels)
        numpyro.sample(name, dist.Delta(drawn), obs=drawn)


def _as_lifetime(given: dist.Distribution | core.Lifetime) -> core.Lifetime:
    if isinstance(given, dist.ExpandedDistribution):
        return _as_lifetime(given.base_dist)
    if isinstance(given, _LifetimeDistribution):
        return given.lifetime
    if isinstance(given, dist.Weibull):
        return core.AcceleratedLifetime(core.FAMILIES["weibull"], jnp.log(given.scale), -jnp.log(given.concentration))
    if isinstance(given, dist.Exponential):
        return core.AcceleratedLifetime(core.FAMILIES["weibull"], -jnp.log(given.rate), jnp.zeros(()))
    if isinstance(given, dist.LogNormal):
        return core.AcceleratedLifetime(core.FAMILIES["lognormal"], given.loc, jnp.log(given.scale))
    if hasattr(given, "log_tails") and hasattr(given, "log_density"):
        return given
    raise DataError(
        f"{type(given).__name__} has no log-survival that stays precise in the tail. Pass an object with the "
        "methods log_tails and log_density: see jaxsurv.core.Lifetime."
    )
