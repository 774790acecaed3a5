"""Lifetimes as NumPyro distributions, and censored, truncated observations of them."""

import math
from collections.abc import Sequence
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
from jaxsurv.errors import DataError, Faults, name_rows
from jaxsurv.formula.response import Response
from jaxsurv.formula.selection import Selection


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
            `jaxsurv.core.Lifetime`. Its parameters are single numbers, or have one entry for each row.
        response: A `jaxsurv.Surv` or `jaxsurv.Interval`, which is read as a fit reads it: with `id=`, a row starts
            where its subject's last one ended. Traced data go in as a tuple `(lower, upper)` or
            `(lower, upper, entry)`, in the convention of `jaxsurv.core.Rows`.
        weights: How many units each row stands for.
    """
    truncation = None
    if isinstance(response, Response):
        response, truncation = _read(response)
    if not isinstance(response, tuple) or len(response) not in (2, 3):
        raise DataError(
            "response must be js.Surv(...), js.Interval(...) or a tuple (lower, upper) or (lower, upper, entry)."
        )
    times = [jnp.asarray(column, float) for column in response]
    rows = max((column.shape for column in times), key=math.prod)
    for column in times:
        _require_shape("A column of the response", column.shape, rows)
    _require_shape("weights", np.shape(1 if weights is None else weights), rows)
    _require_shape("The lifetime", getattr(lifetime, "batch_shape", ()), rows)
    lifetime = _as_lifetime(lifetime)
    values = core.log_likelihood(lifetime, *times)
    _require_shape("The lifetime, over the rows,", values.shape, rows)  # a `core.Lifetime` has no shape of its own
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


def _read(response: Response) -> tuple[tuple[np.ndarray, ...], np.ndarray | None]:
    """The times as `core.log_likelihood` takes them, and any truncation. A row that fits leave out adds nothing."""
    columns = (response.lower, response.upper, response.entry, response.subject, response.truncation)
    missing = np.any([pd.isna(column) for column in columns if column is not None], axis=0)
    if missing.any():
        raise DataError(f"The response is missing in {name_rows(response.labels[missing])}. Remove such rows first.")
    faults = Faults()
    rows = Selection.of(response, pd.DataFrame(index=response.labels), None, missing, None, faults, takes_zero=False)
    faults.refuse()
    rows.warn()
    lower, entry = np.tile(response.lower, (2, 1))
    upper, truncation = np.full((2, len(lower)), np.inf)
    lower[rows.keep], upper[rows.keep], entry[rows.keep] = rows.response.lower, rows.response.upper, rows.response.entry
    times = (lower, upper, entry) if entry.any() else (lower, upper)
    if rows.response.truncation is None:
        return times, None
    truncation[rows.keep] = rows.response.truncation
    return times, truncation


def _require_shape(what: str, shape: tuple[int, ...], rows: tuple[int, ...]) -> None:
    """Refuse one that would count each row several times, but along the axis of a plate or an enumeration."""
    if not rows or any(hasattr(handler, "first_available_dim") for handler in _handlers()):
        return
    plates = {handler.dim for handler in _handlers() if isinstance(handler, numpyro.plate)}
    for axis in range(-len(shape), 0):
        fits = shape[axis] == rows[axis] if -axis <= len(rows) else axis in plates
        if shape[axis] != 1 and not fits:
            raise DataError(
                f"{what} has the shape {shape}, but the response has {math.prod(rows):,} rows. It needs the shape "
                f"{rows}, or () for one that serves them all. Drop a last axis of length 1 with [..., 0]."
            )


def _handlers() -> Sequence[object]:
    return getattr(numpyro.primitives, "_PYRO_STACK", ())  # private, so a version without it must still work


def is_predicting() -> bool:
    """Whether the model runs under `Predictive`, which masks every density. A mask of the model's own hides that."""
    return numpyro.get_mask() is False or any(getattr(handler, "mask", None) is False for handler in _handlers())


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
