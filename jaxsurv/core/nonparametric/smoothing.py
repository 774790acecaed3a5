"""Smoothing kernels, and the local linear survival estimator of López-Montoya, Gámiz-Pérez and Martínez-Miranda.

The pilot and the risk set are step functions and the kernel is a polynomial, so each integral of the
estimator is a sum over the steps of the kernel's partial moments.
"""

import math

import jax.numpy as jnp
from numpy.polynomial import Polynomial

from jaxsurv.core.backend import Array
from jaxsurv.core.likelihood import sum_chunks
from jaxsurv.core.risk_sets import event_counts, nelson_aalen, risk_sets

KERNEL_POWERS = {"uniform": 0, "epanechnikov": 1, "biweight": 2, "triweight": 3}
"""The kernels that are proportional to (1 - u²) to a power on (-1, 1)."""


def kernel_weights(x: Array, at: Array, bandwidth: Array, kernel: str = "gaussian") -> Array:
    """Product-kernel weights of rows `x`, shape (n, p), around one point. The largest is 1, or all are 0.

    They are formed in logs, so that a point far from every row still has a nearest one.
    """
    u = (x - at[None]) / bandwidth[None]
    if kernel == "gaussian":
        log_weights = -(u**2).sum(1) / 2
    else:
        shape = jnp.log1p(-jnp.minimum(u**2, 1)) * KERNEL_POWERS[kernel] if KERNEL_POWERS[kernel] else jnp.zeros_like(u)
        log_weights = jnp.where(jnp.abs(u) < 1, shape, -jnp.inf).sum(1)
    return jnp.where(log_weights > -jnp.inf, jnp.exp(log_weights - log_weights.max()), 0)


def _polynomial(kernel: str) -> Polynomial:
    shape = Polynomial([1, 0, -1]) ** KERNEL_POWERS[kernel]
    return shape / shape.integ(lbnd=-1)(1)


def _primitive(order: int, kernel: str) -> Polynomial:
    return (_polynomial(kernel) * Polynomial.basis(order)).integ(lbnd=-1)


def _evaluate(polynomial: Polynomial, u: Array) -> Array:
    total = jnp.zeros_like(u)
    for coefficient in polynomial.coef[::-1]:
        total = total * u + float(coefficient)
    return total


def _partial_moment(u: Array, order: int, kernel: str) -> Array:
    """The integral of v**order * K(v) up to u, for a polynomial kernel."""
    return _evaluate(_primitive(order, kernel), jnp.clip(u, -1, 1))


def _sum_partial_moments(at: Array, places: Array, amounts: Array, kernel: str) -> Array:
    """For orders 0 to 2, the sums of `amounts` times `_partial_moment(at - places)`: shape (3, kinds, len(at)).

    `amounts` has a row for each kind. The kernel is a polynomial, so the sums follow from running sums of the powers
    of the places. Each place is measured from the whole number below it, which keeps those powers small, and a
    window then meets three such cells.
    """
    primitives = [_primitive(order, kernel) for order in range(3)]
    order, cell = jnp.argsort(places), jnp.floor(at)
    places, amounts = places[order], amounts[:, order]
    powers = jnp.stack([(jnp.floor(places) - places) ** power for power in range(primitives[-1].degree() + 1)])
    running = jnp.cumsum(jnp.pad(powers[:, None] * amounts[None], ((0, 0), (0, 0), (1, 0))), axis=2)
    running = running[..., jnp.searchsorted(places, jnp.stack([at - 1, cell, cell + 1, at + 1]))]
    in_cells, distances = jnp.diff(running, axis=2), jnp.stack([at - cell + 1, at - cell, at - cell - 1])

    def total(primitive: Polynomial) -> Array:
        taylor = (primitive.deriv(power) / math.factorial(power) for power in range(len(powers)))
        factors = jnp.stack([_evaluate(term, distances) for term in taylor])
        return float(primitive(1)) * running[0, :, 0] + (factors[:, None] * in_cells).sum(axis=(0, 2))

    return jnp.stack([total(primitive) for primitive in primitives])


def standard_deviation(kernel: str) -> float:
    """That of the kernel as a density."""
    return 1.0 if kernel == "gaussian" else math.sqrt(1 / (2 * KERNEL_POWERS[kernel] + 3))


def reference_factor(kernel: str) -> float:
    """c in the bandwidth c * sd * n^(-1/3), which is best for smoothing a normal distribution function."""
    density = _polynomial(kernel)
    gain = 2 * (Polynomial([0, 1]) * density * density.integ(lbnd=-1)).integ(lbnd=-1)(1)
    return float(4 * math.sqrt(math.pi) * gain / standard_deviation(kernel) ** 4) ** (1 / 3)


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
    sums = _sum_partial_moments(times / bandwidth, jnp.concatenate([entry, exit]) / bandwidth, amounts, kernel)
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

    def chunk(steps: tuple[Array, Array]) -> Array:
        return _partial_moment((times[:, None] - steps[0][None]) / bandwidth, 0, kernel) ** 2 @ steps[1]

    return sum_chunks(chunk, (sets.times, events / jnp.where(events > 0, at_risk, 1) ** 2), 256)
