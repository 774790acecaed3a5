"""Lee's estimators for lifetimes that are new better than used: S(x + y) <= S(x) S(y).

Each function takes a cumulative hazard on a uniform grid that starts at 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxsurv import sizes
from jaxsurv.core.backend import Array, is_on_host, xp
from jaxsurv.core.nonparametric.stacks import running

# The guides of `smoothed_hazard`: a constant hazard with some share of the total, and a Weibull's with the rest.
_STEADY, _SHAPE = (each.reshape(-1, 1) for each in np.meshgrid([0, 0.1, 0.25, 0.5], np.geomspace(1, 30, 48)))
_WIDTHS = 2.0 ** np.arange(-6, 1)  # of its kernel, as shares of the bins
_BLOCK = 1 << 15  # the numbers in one step on the host


def _least_over_shifts(values: Array, offsets: Array) -> Array:
    """At each k, the least of values[k] and all values[k + shift] - offsets[shift], with memory linear in the grid."""
    size = values.shape[-1]
    if is_on_host():
        return _least_on_host(np.asarray(values), np.asarray(offsets))
    width = min(size, sizes.current().shifts)
    padded = jnp.pad(values, (0, size), constant_values=jnp.inf)

    def shifted(shift: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(padded, shift, size) - offsets[shift]

    def lower(step: Array, least: Array) -> Array:
        if width == 1:
            return jnp.minimum(least, shifted(step))
        shifts = jnp.minimum(step * width + jnp.arange(width), size - 1)
        return jnp.minimum(least, jax.vmap(shifted)(shifts).min(axis=0))

    return jax.lax.fori_loop(0, -(-size // width), lower, values)


def _least_on_host(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    size, width = values.shape[-1], _BLOCK // values.size
    if width > 8:  # few curves, so many shifts at once
        windows = sliding_window_view(np.concatenate([values, np.full_like(values, np.inf)], axis=-1), size, axis=-1)
        least = values.copy()
        for start in range(0, size, width):
            some, reached = slice(start, min(start + width, size)), least[..., : size - start]
            np.minimum(reached, (windows[..., some, : size - start] - offsets[..., some, None]).min(-2), out=reached)
        return least
    values, offsets = np.ascontiguousarray(values.T), offsets.T  # each step then takes one block of a stack
    least = values.copy()
    for shift in range(size):
        np.minimum(least[: size - shift], values[shift:] - offsets[shift], out=least[: size - shift])
    return least.T


def _least_increment(hazard: Array) -> Array:
    """H_L(x), the least of H(x + y) - H(y). It is superadditive, and equals H if H is."""
    return _least_over_shifts(xp.asarray(hazard), xp.asarray(hazard))


def _greatest_split(hazard: Array) -> Array:
    """H_M(x), the greatest of H(x - t) + H(t)."""
    return -_least_over_shifts(-xp.flip(hazard, -1), xp.asarray(hazard))[..., ::-1]


def nbu(hazard: Array, alpha: Array | float = 0.6, enforce: bool = True) -> Array:
    """The weighted estimate H_M^alpha * H_L^(1 - alpha). `enforce` makes it exactly superadditive."""
    weighted = _greatest_split(hazard) ** alpha * _least_increment(hazard) ** (1 - alpha)
    return _least_increment(weighted) if enforce else weighted


def nbu_departure(hazard: Array) -> Array:
    """The largest S(x + y) - S(x) S(y), which is 0 for an NBU curve."""
    return (xp.exp(-hazard) - xp.exp(-_greatest_split(hazard))).max()


def smoothed_hazard(hazard: Array, at_risk: Array, edges: Array) -> Array:
    """Nelson-Aalen's `hazard` without the chance gaps between events, which `nbu` would take for the young units' lot.

    The grid's points `edges` cut it into bins. The result is the likeliest of some NBU guides, times the ratio of
    the events to those that the guide expects in the bins nearby. Leaving out each bin in turn says how near.
    """
    steps, bins = hazard.shape[-1] - 1, xp.arange(len(edges) - 1)
    tiny = xp.finfo(hazard.dtype).tiny ** 0.25
    watched = xp.diff(running(at_risk[..., 1:] + at_risk[..., :-1])[..., edges]) / xp.maximum(xp.diff(edges), 1)
    watched = watched / xp.maximum(watched.max(axis=-1, keepdims=True), tiny)
    events = watched * xp.diff(hazard[..., edges])

    def rises(steady: Array, shape: Array, points: Array) -> Array:
        return xp.diff(steady * points / steps + (1 - steady) * (points / steps) ** shape)

    steady, shape = xp.asarray(_STEADY), xp.asarray(_SHAPE)
    guides = rises(steady, shape, edges) + tiny
    fits = events @ xp.log(guides).T - events.sum(axis=-1, keepdims=True) * xp.log(watched @ guides.T + tiny)
    best = fits.argmax(axis=-1)
    expected = watched * guides[best]

    distances = (bins[:, None] - bins) / len(bins)
    kernels = xp.exp(-((distances / xp.asarray(_WIDTHS)[:, None, None]) ** 2) / 2)

    def ratios(kernels: Array) -> Array:
        return xp.tensordot(events, kernels, (-1, -1)) / (xp.tensordot(expected, kernels, (-1, -1)) + tiny**2)

    foretold = ratios(kernels * (distances != 0)) * expected[..., None, :]
    scores = (events[..., None, :] * xp.log(foretold + tiny**2) - foretold).sum(axis=-1)
    ratio = xp.take_along_axis(ratios(kernels), scores.argmax(axis=-1)[..., None, None], axis=-2)[..., 0, :]
    bin_of = xp.searchsorted(edges, xp.arange(steps), side="right") - 1
    return running(ratio[..., bin_of] * rises(steady[best], shape[best], xp.arange(steps + 1)))
