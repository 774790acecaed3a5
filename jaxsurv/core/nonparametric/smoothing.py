"""Smoothing kernels, and the local linear survival estimator of López-Montoya, Gámiz-Pérez and Martínez-Miranda.

The pilot and the risk set are step functions and the kernel is a polynomial, so each integral of the
estimator is a sum over the steps of the kernel's partial moments.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial

from jaxsurv.core.backend import Array, xp
from jaxsurv.core.likelihood import sum_chunks
from jaxsurv.core.nonparametric.stacks import prepend, running
from jaxsurv.core.risk_sets import event_counts, risk_sets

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
        shape = xp.log1p(-xp.minimum(u**2, 1)) * KERNEL_POWERS[kernel] if KERNEL_POWERS[kernel] else xp.zeros_like(u)
        log_weights = xp.where(xp.abs(u) < 1, shape, -xp.inf).sum(1)
    return xp.where(log_weights > -xp.inf, xp.exp(log_weights - log_weights.max()), 0)


def _polynomial(kernel: str) -> Polynomial:
    shape = Polynomial([1, 0, -1]) ** KERNEL_POWERS[kernel]
    return shape / shape.integ(lbnd=-1)(1)


@cache
def _primitive(order: int, kernel: str) -> Polynomial:
    return (_polynomial(kernel) * Polynomial.basis(order)).integ(lbnd=-1)


@cache
def _moment_factors(kernel: str) -> np.ndarray:
    """For orders 0 to 2, the coefficients of the partial moment, and then the whole moment."""
    primitives = [_primitive(order, kernel).coef for order in range(3)]
    return np.array([[*np.pad(coef, (0, len(primitives[-1]) - len(coef))), coef.sum()] for coef in primitives])


def _evaluate(polynomial: Polynomial, u: Array) -> Array:
    total = xp.zeros_like(u)
    for coefficient in polynomial.coef[::-1]:
        total = total * u + float(coefficient)
    return total


def _partial_moment(u: Array, order: int, kernel: str) -> Array:
    """The integral of v**order * K(v) up to u, for a polynomial kernel."""
    return _evaluate(_primitive(order, kernel), xp.clip(u, -1, 1))


def _sum_partial_moments(at: Array, places: Array, amounts: Array, kernel: str) -> Array:
    """For orders 0 to 2, the sums of `amounts` times `_partial_moment(at - places)`: shape (3, kinds, len(at)).

    `amounts` has a row for each kind. The kernel is a polynomial, so the sums follow from running sums of the powers
    of the places. Each place is measured from the whole number below it, which keeps those powers small, and a
    window then meets three such cells.
    """
    factors = _moment_factors(kernel)
    degree = factors.shape[1] - 2
    order, cell = xp.argsort(places), xp.floor(at)
    places, terms = places[order], [amounts.take(order, axis=1)]
    below = (xp.floor(places) - places)[None]
    for _ in range(degree):
        terms.append(terms[-1] * below)
    before = xp.cumsum(prepend(0, xp.stack(terms)), axis=-1)
    before = before.take(xp.searchsorted(places, xp.stack([at - 1, cell, cell + 1, at + 1])), axis=-1)
    distances = xp.stack([at - cell + 1, at - cell, at - cell - 1])[None]
    moments = list(before[:, :, 1:] - before[:, :, :-1])
    for done in range(degree):  # Pascal's triangle moves the powers' origin from each cell to `at`
        for power in range(degree, done, -1):
            moments[power] += distances * moments[power - 1]
    sums = xp.stack([*(moment.sum(axis=1) for moment in moments), before[0, :, 0]])
    return xp.tensordot(xp.asarray(factors, sums.dtype), sums, 1)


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
    events, exposed = event_counts(sets, weights)
    pilot = xp.exp(-running(events / xp.where(exposed > 0, exposed, 1)))
    times = xp.minimum(times, xp.where(weights > 0, exit, 0).max())
    falls = exposed * xp.diff(pilot)
    # The risk set, and its product with the pilot, change only at entries and exits. The pilot's
    # own fall is booked on the rows that fail, in proportion.
    failing = xp.where(event, weights, 0)
    tied = events[sets.stop]
    leaving = falls[sets.stop] * failing / xp.where(tied > 0, tied, 1) - weights * pilot[sets.stop + 1]

    amounts = xp.stack([xp.concatenate([weights, -weights]), xp.concatenate([weights * pilot[sets.start], leaving])])
    sums = _sum_partial_moments(times / bandwidth, xp.concatenate([entry, exit]) / bandwidth, amounts, kernel)
    a, g = sums[:, 0], sums[:2, 1]
    entered = xp.searchsorted(xp.sort(xp.where(weights > 0, entry, xp.inf)), times, side="right")
    at_risk = entered - xp.searchsorted(xp.sort(xp.where(weights > 0, exit, xp.inf)), times)
    determinant = a[0] * a[2] - a[1] ** 2
    smooth = (at_risk > 0) & (determinant > xp.finfo(a.dtype).eps ** 0.7 * a[0] ** 2)
    fitted = (a[2] * g[0] - a[1] * g[1]) / xp.where(smooth, determinant, 1)
    return xp.where(smooth, fitted, pilot[xp.searchsorted(sets.times, times, side="right")])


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

    return sum_chunks(chunk, (sets.times, events / xp.where(events > 0, at_risk, 1) ** 2), 256)
