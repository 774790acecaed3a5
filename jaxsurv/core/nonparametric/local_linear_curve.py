"""The local linear survival estimator of López-Montoya, Gámiz-Pérez and Martínez-Miranda.

The pilot and the risk set are step functions and the kernel is a polynomial, so each integral of the
estimator is a sum over the steps of the kernel's partial moments.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsurv.core.nonparametric.kernels import partial_moment, sum_partial_moments
from jaxsurv.core.risk_sets import event_counts, nelson_aalen, risk_sets
from jaxsurv.core.rows import sum_chunks


def local_linear(
    times: Array,
    entry: Array,
    exit: Array,
    event: Array,
    weights: Array,
    bandwidth: Array,
    kernel: str = "epanechnikov",
) -> Array:
    """The raw estimate at `times`. It may rise, or leave [0, 1].

    Where nobody is at risk it is the pilot, exp(-Nelson-Aalen), and past the last exit it stays as it ended.
    """
    sets = risk_sets(entry, exit, event)
    pilot = jnp.exp(-jnp.pad(nelson_aalen(sets, weights), (1, 0)))
    times = jnp.minimum(times, jnp.where(weights > 0, exit, 0).max())
    falls = event_counts(sets, weights)[1] * jnp.diff(pilot)
    # The risk set, and its product with the pilot, change only at entries and exits. The pilot's
    # own fall is booked on the rows that fail, in proportion.
    failing = jnp.where(event, weights, 0)
    tied = jnp.zeros_like(weights).at[sets.stop].add(failing)[sets.stop]
    leaving = falls[sets.stop] * failing / jnp.where(tied > 0, tied, 1) - weights * pilot[sets.stop + 1]

    amounts = jnp.stack([jnp.concatenate([weights, -weights]), jnp.concatenate([weights * pilot[sets.start], leaving])])
    sums = sum_partial_moments(times / bandwidth, jnp.concatenate([entry, exit]) / bandwidth, amounts, kernel)
    a, g = sums[:, 0], sums[:2, 1]
    entered = jnp.searchsorted(jnp.sort(jnp.where(weights > 0, entry, jnp.inf)), times, side="right")
    at_risk = entered - jnp.searchsorted(jnp.sort(jnp.where(weights > 0, exit, jnp.inf)), times)
    determinant = a[0] * a[2] - a[1] ** 2
    smooth = (at_risk > 0) & (determinant > jnp.finfo(a.dtype).eps ** 0.7 * a[0] ** 2)
    fitted = (a[2] * g[0] - a[1] * g[1]) / jnp.where(smooth, determinant, 1)
    return jnp.where(smooth, fitted, pilot[jnp.searchsorted(sets.times, times, side="right")])


def local_linear_variance(
    times: Array,
    entry: Array,
    exit: Array,
    event: Array,
    weights: Array,
    bandwidth: Array,
    kernel: str = "epanechnikov",
) -> Array:
    """The variance of minus the estimate's logarithm: the paper's predictable variation."""
    sets = risk_sets(entry, exit, event)
    events, at_risk = event_counts(sets, weights)

    def chunk(steps: Any) -> Array:
        return partial_moment((times[:, None] - steps[0][None]) / bandwidth, 0, kernel) ** 2 @ steps[1]

    return sum_chunks(chunk, (sets.times, events / jnp.where(events > 0, at_risk, 1) ** 2), 256)
